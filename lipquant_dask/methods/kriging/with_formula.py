"""Kriging of a formula. Its points are of all the inputs, and a call serves every point that has the model's."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import LARGEST, Floats, points_of
from ...formulas.tree import Node
from ...options import Options
from ...problem.problem import Problem
from .formula_fit import FormulaFit
from .kriging import Kriging
from .validation import Predictions, Validation

#: Discrete inputs may leave no new call to make. So a run ends with this many points for each call, and some more.
POINTS_EACH, SPARE_POINTS = 3, 200


class FormulaKriging(Kriging):
    """The formula's predictions are recorded, to test its answer; and each output's, which serve any formula."""

    def __init__(self, problem: Problem, options: Options) -> None:
        assert problem.limit_state is not None
        self._state = state = problem.limit_state
        super().__init__(
            problem, replace(options, response=f"of {state.root} in {', '.join(state.names[state.count :])}")
        )
        self._of_outputs = {node: Validation(state.count, name_of_records(node)) for node in state.outputs}
        self._calls: dict[bytes, float] = {}
        self.plans = []

    def recall(self, plans: Sequence[dict[str, Any]]) -> None:
        for validation in (self._validation, *self._of_outputs.values()):
            validation.recall(plans)
        self._gather()

    def tolerated(self) -> set[bytes]:
        return set().union(*(each.marked("may_fail") for each in self._of_outputs.values()))

    def learn(self, points: Floats, values: Floats) -> None:
        """Each call is taken at the points that were predicted of it, if there are any."""
        state, told = self._state, dict(zip(self._state.keys(points), values.tolist(), strict=True))
        self._calls |= told
        predicted = np.vstack([points[:0], *(each.points for each in self._validation.rounds)])
        keys = state.keys(predicted)
        others = told.keys() - set(keys)
        points = np.vstack(
            [predicted[[key in told for key in keys]], points[[x in others for x in state.keys(points)]]]
        )
        values = np.array([told[key] for key in state.keys(points)])
        super().learn(points, np.where(np.isfinite(values), state.at(points), values))

    def fit(self, values: Mapping[bytes, float]) -> FormulaFit:
        keys = self._state.keys(points_of(values, self.problem.d))
        return FormulaFit(self.problem, dict(zip(keys, values.values(), strict=True)), self._of_outputs)

    @property
    def has_fitted_before(self) -> bool:
        return all(each.state for each in self._of_outputs.values())

    @property
    def _has_run_out(self) -> bool:
        return len(self._values) > POINTS_EACH * self.calls + SPARE_POINTS

    def _count(self, values: Floats) -> None:
        self.calls, self.failures = len(self._calls), int(np.isnan(list(self._calls.values())).sum())

    def _record(self, predictions: Predictions) -> None:
        super()._record(predictions)
        z, fit = predictions.points, self._now and self._now.regimes
        shared = predictions._replace(points=z[:, : self._state.count], tests="", search=("", 0.0))
        for output, validation in self._of_outputs.items():
            if not isinstance(fit, FormulaFit):
                validation.add(shared)
                continue
            own, level = fit.fits[output], fit.levels[output]
            likely = np.array([own.usual.shifted(z, way) for way in (-1, 0, 1)]).clip(-LARGEST, LARGEST)
            validation.add(
                shared._replace(likely=likely, level=level, above=own.mixture.chance_above(z, level), state=own.state)
            )
        self._gather()

    def _gather(self) -> None:
        self.plans = [record for each in (self._validation, *self._of_outputs.values()) for record in each.records]


class AnyKriging(Kriging):
    @classmethod
    def build(cls, problem: Problem, options: Options) -> Kriging:
        return (FormulaKriging if problem.limit_state else Kriging)(problem, options)


def name_of_records(output: Node) -> str:
    """That under which an output's predictions are kept."""
    return str(output) if output.args else output.label
