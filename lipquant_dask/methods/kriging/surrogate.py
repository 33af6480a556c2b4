"""Kriging's surrogate of f: the calls, a fit to each output of the model, and the record of what those predicted."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...common.arrays import LARGEST, Bools, Floats, points_from_keys, row_keys
from ...problem.evaluations import Evaluations
from ...problem.formulas.tree import Node
from .choice import MIN_VALUES
from .coarse import coarse_trend, coarse_values
from .coarse_sample import ImportanceSample
from .formula_fit import FormulaFit
from .gradient_fit import has_enough
from .regimes import Regimes, regimes_of
from .validation import SURPRISE_PROBABILITY, Predictions, Validation

#: Sums of squares of larger values than this would overflow in a fit.
LARGEST_FITTED = 1e90
#: Once f has this fraction as many calls as a coarse model's sample has draws, fresh draws serve better.
MAX_SAMPLE_FRACTION = 0.5


class Surrogate:
    """The fitting of f, with the predictions that were recorded before each call.

    `validation` has the predictions of f, which test the answer. `by_output` has those of each output of the model,
    which any other formula can reuse. If f is the model's output, the two are the same.

    `told` maps the key of each call that has ended to its value, and `values` does so for each point in all the inputs,
    including the formula's own. A failed call has NaN, or an infinity if it counts on one side.
    """

    def __init__(self, evaluations: Evaluations, response: str | None) -> None:
        self._evaluations, problem, records = evaluations, evaluations.problem, evaluations.table.records
        self.name = name = f"of {problem.root} in {', '.join(problem.formula_inputs)}" if problem.formula else response
        self.validation = Validation(problem.d, name, records)
        self.by_output = {
            node: Validation(problem.model_inputs, name_in_records(node), records)
            if problem.formula
            else self.validation
            for node in problem.outputs
        }
        self.told: dict[bytes, float] = {}
        self.values: dict[bytes, float] = {}

    def tell(self, points: Floats, values: Floats) -> None:
        """Take in new calls. Each is assigned to the points that had recorded predictions for it, if there are any."""
        keys, told = self._evaluations.keys, dict(zip(self._evaluations.keys(points), values.tolist(), strict=True))
        predicted = np.vstack([points[:0], *(each.points for each in self.validation.rounds)])
        others = told.keys() - set(keys(predicted))
        points = np.vstack(
            [predicted[[x in told for x in keys(predicted)]], points[[x in others for x in keys(points)]]]
        )
        values = np.array([told[key] for key in keys(points)])
        values = np.where(np.isfinite(values), self._evaluations.at(points), values)
        self.values.update(zip(row_keys(points), values.tolist(), strict=True))
        self.told |= told

    @property
    def failures(self) -> int:
        """Return the number of calls that failed and are skipped."""
        return int(np.isnan(list(self.told.values())).sum())

    def initial_size(self, usual: int, sample: ImportanceSample | None = None) -> int:
        """Return the number of calls that the first fit needs: fewer than `usual` with gradients or a coarse model.

        Those are trusted to help until `MIN_VALUES` calls can show whether they do, for every output.
        """
        evaluations, table = self._evaluations, self._evaluations.table
        if not table.records_of("gradient_check", "coarse") or len(self.told) >= usual:
            return usual
        z = evaluations.points_of(list(self.told))
        # The calls that checked the gradients lie close together, and so are no part of a design.
        needed = MIN_VALUES + sum(len(set(each["points"])) for each in table.records_of("gradient_check"))
        is_aided = (
            len(z) < MIN_VALUES
            or self.on_the_sample(sample)
            or all(
                has_enough(evaluations.gradients_at(z, output)) or coarse_trend(evaluations, output, z, values)
                for output, values in zip(evaluations.problem.outputs, evaluations.outputs_at(z).T, strict=True)
            )
        )
        return min(usual, needed) if is_aided else usual

    def on_the_sample(self, sample: ImportanceSample | None) -> Evaluations | None:
        """Return the evaluations with a coarse model's `sample` as their distribution, or None unless that can serve.

        It serves while the coarse model has a real value at every call of f, and those values follow f's. So a call
        elsewhere ends its use, such as one that follows a surprise in the search for unseen regions.
        """
        if sample is None or not 0 < len(self.told) < MAX_SAMPLE_FRACTION * sample.samples:
            return None
        evaluations = self._evaluations.of(self._evaluations.problem.under(sample))
        z = evaluations.points_of(list(self.told))
        far = set(evaluations.keys(points_from_keys(self.validation.marked("far"), evaluations.problem.d)))
        is_near = np.array([key not in far for key in self.told])
        for output, values in zip(evaluations.problem.outputs, evaluations.outputs_at(z).T, strict=True):
            if np.isnan(coarse_values(evaluations, output, z)).any():
                return None
            if not coarse_trend(evaluations, output, z[is_near], values[is_near]):
                return None
        return evaluations

    def may_fail(self) -> set[bytes]:
        """Return the calls whose failure does not by itself end the run, such as exploratory ones."""
        return set().union(*(each.marked("may_fail") for each in self.by_output.values()))

    def surprises(self) -> dict[bytes, bool]:
        """Return whether the call at each point failed, or fell on a very unlikely side of the level."""
        chances = self.validation.chances(self.values)
        return {key: math.isnan(y) or chances.get(key, 1) < SURPRISE_PROBABILITY for key, y in self.values.items()}

    @property
    def was_surprised(self) -> bool:
        """Return whether a call of the latest round fell on a side of the level that was thought very unlikely."""
        return any((each.chances(self.values) < SURPRISE_PROBABILITY).any() for each in self.validation.rounds[-1:])

    @property
    def validations(self) -> list[Validation]:
        """Return the distinct histories of predictions."""
        return list(dict.fromkeys([self.validation, *self.by_output.values()]))

    @property
    def records(self) -> list[dict[str, Any]]:
        return [record for each in self.validations for record in each.records]

    @property
    def has_fitted_before(self) -> bool:
        """Return whether the recorded predictions hold an earlier fit from which to warm-start."""
        return all(each.state for each in self.by_output.values())

    def fit(self, values: Mapping[bytes, float], on_a_sample: Evaluations | None = None) -> Regimes | FormulaFit:
        """Fit the surrogate to these values of f, which are given by the keys of their points."""
        evaluations = on_a_sample or self._evaluations
        problem = evaluations.problem
        self._check_magnitudes(values)
        if problem.formula is None:
            return regimes_of(evaluations, problem, values, self.validation)
        keys = evaluations.keys(points_from_keys(values, problem.d))
        return FormulaFit(evaluations, dict(zip(keys, values.values(), strict=True)), self.by_output)

    def _check_magnitudes(self, values: Mapping[bytes, float]) -> None:
        """Raise if the usual values of f, or the threshold, are too large for a fit. A huge penalty value is not."""
        problem = self._evaluations.problem
        called = points_from_keys(values, problem.d)[np.isfinite(list(values.values()))]
        usual = np.nanmedian(np.abs(self._evaluations.outputs_at(called)), axis=0).max()
        if (size := np.fmax(usual, abs(problem.question.level(math.nan)))) > LARGEST_FITTED:
            raise ValueError(
                f"Kriging cannot fit numbers as large as {size:.3g}. Have f return them in a larger unit, or their "
                f"logarithms, so that they are under {LARGEST_FITTED:g}."
            )

    def record(
        self,
        z: Floats,
        fit: Regimes | FormulaFit | None,
        level: float,
        is_far: Bools,
        explores: Bools,
        search: tuple[str, float],
    ) -> None:
        """Record what the `fit` predicts of f and of each output at the points z, before they are evaluated.

        A call may fail without ending the run if it `explores`, unless it is the very first; or if the surrogate has
        any classifier of regimes or of failures. The other arguments are as in `Predictions`.
        """
        if fit is None:
            may_fail = explores & (np.arange(len(z)) + len(self.told) + len(self._evaluations.pending) > 0)
            nothing = np.zeros((3, len(z))), 0.0, np.full(len(z), 0.5), np.zeros(len(z), bool)
            predictions = Predictions(z, *nothing, may_fail, search, {})
        else:
            kept, may_fail = fit.space.narrowed(z), explores | bool(fit.skipped or fit.mixture.gates)
            above, level = fit.mixture.chance_above(kept, level), min(max(level, -LARGEST), LARGEST)
            predictions = Predictions(z, likely_range(fit, kept), level, above, is_far, may_fail, search, fit.state)
        self.validation.add(predictions)
        shared = predictions._replace(points=z[:, : self._evaluations.table.d], search=("", 0.0))
        for output, validation in self.by_output.items():
            if isinstance(fit, FormulaFit):
                own, level = fit.fits[output], fit.levels[output]
                above = own.mixture.chance_above(z, level)
                validation.add(shared._replace(likely=likely_range(own, z), level=level, above=above, state=own.state))
            elif validation is not self.validation:
                validation.add(shared)


def likely_range(fit: Regimes | FormulaFit, z: Floats) -> Floats:
    """Return three rows: the main regime's prediction less one standard deviation, itself, and itself plus one."""
    return np.array([fit.mixture.regimes[0].surface.shifted(z, way) for way in (-1, 0, 1)]).clip(-LARGEST, LARGEST)


def name_in_records(output: Node) -> str:
    """Return the name under which an output's predictions are recorded."""
    return str(output) if output.args else output.label
