"""Kriging's surrogate of f: a fit to each output of the model, and the record of what those fits predicted."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...common.arrays import LARGEST, Floats, points_from_keys
from ...problem.evaluations import Evaluations
from ...problem.formulas.tree import Node
from .formula_fit import FormulaFit
from .regimes import Regimes, regimes_of
from .validation import Predictions, Validation


class Surrogate:
    """The fitting of f, with the predictions that were recorded before each call.

    `validation` has the predictions of f, which test the answer. `by_output` has those of each output of the model,
    which any other formula can reuse. If f is the model's output, the two are the same.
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

    def fit(self, values: Mapping[bytes, float]) -> Regimes | FormulaFit:
        """Fit the surrogate to these values of f, which are given by the keys of their points."""
        problem = self._evaluations.problem
        if problem.formula is None:
            return regimes_of(problem, values, self.validation)
        keys = self._evaluations.keys(points_from_keys(values, problem.d))
        return FormulaFit(self._evaluations, dict(zip(keys, values.values(), strict=True)), self.by_output)

    def record(self, predictions: Predictions, fit: Regimes | FormulaFit | None) -> None:
        """Record the predictions of f, and each output's own predictions at the same points."""
        self.validation.add(predictions)
        z = predictions.points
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
