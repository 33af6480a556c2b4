"""Error bounds on the values of the model f. The allowance of a value is how far it may be from the true f."""

import math

import numpy as np

from ..common.arrays import EPS, LARGEST, Floats, holds_several_doubles
from ..problem.evaluations import Evaluations
from ..problem.formulas.tree import Node
from ..problem.problem import Problem
from .known_points import known_errors, value_errors_from_moves, value_errors_from_points
from .rounding import ENOUGH_VALUES, Rounding


def arithmetic_errors(values: Floats) -> Floats:
    """Return a bound on the floating-point rounding error of each value, and of one addition to it."""
    return 2 * EPS * np.abs(values) + 4 * math.ulp(0.0)


def rounding_of_calls(problem: Problem, of_zero: float = 1.0) -> Rounding:
    """Return a new tracker of the precision of the values that f itself gives."""
    law, count, printed = problem.law, problem.model_inputs, problem.accuracy.printed
    if not (law.has_atoms | ~holds_several_doubles(*law.input_box()))[:count].all() or not law.has_draws:
        return Rounding(printed, None, of_zero)
    return Rounding(printed, law.draw(np.random.default_rng(0), 3 * ENOUGH_VALUES)[:, :count], of_zero)


def error_of_zero(problem: Problem, output: Node) -> float:
    """Return the error of an output's first values while they are all 0, which shows no digits.

    It is the most that the output can vary over the box: if it were rounded to a larger unit, it would be constant.
    """
    if problem.constant is None:
        return 1.0
    own = problem.of_an_output(output, with_slopes=True)
    if own.constant is None or own.open_ended:
        return LARGEST**0.25
    return max(1.0, float(own.on_inputs.greatest_change(np.diff(own.box, axis=0).T).max()))


class ErrorsByValue:
    """A lookup of error bounds by value. If several calls gave one value, the greatest of their bounds applies."""

    def __init__(self, values: Floats, errors: Floats) -> None:
        self.values, which = np.unique(values, return_inverse=True)
        self.errors = np.zeros(len(self.values))
        np.maximum.at(self.errors, which, errors)

    def __call__(self, values: Floats, default: Floats) -> Floats:
        """Return the stored error bound of each value, or its entry of `default` if the value is not stored."""
        if not len(self.values):
            return default
        place = np.searchsorted(self.values, values).clip(max=len(self.values) - 1)
        return np.where(self.values[place] == values, self.errors[place], default)


class Allowance:
    """A callable that returns an error bound for each value of f.

    The bound is the stated `f_error`. If none is stated, it is inferred from the number of digits that the values show,
    separately for f's own values and for those that the caller supplied in `known`. For a value that the user computed
    and passed to `tell`, the bound covers the rounding of the table that held the value, and the effect on f of
    rounding the inputs. `of_zero` is the error of f's first values while they are all 0.
    """

    def __init__(self, evaluations: Evaluations, of_zero: float = 1.0) -> None:
        problem = evaluations.problem
        (self._f_error, printed), self._model_rounding = problem.accuracy, rounding_of_calls(problem, of_zero)
        points, values = evaluations.known(problem.root)
        of_points = value_errors_from_points(problem, points, values)
        self._known = ErrorsByValue(values, known_errors(printed, points, values) + of_points)
        points, moves, errors = evaluations.rounded(problem.root)
        values, of_moves = evaluations.outputs_at(points)[:, 0], value_errors_from_moves(problem, points, moves)
        self._told, self._moved = ErrorsByValue(values, errors), ErrorsByValue(values, of_moves)
        #: This says whether the bounds allow for the rounding of any point.
        self.has_rounded_points = bool(of_points.any() or of_moves.any())
        #: This counts the times that bounds were withdrawn because values that had seemed exact proved to be rounded.
        self.retractions = 0

    @property
    def settled(self) -> bool:
        """Return whether further values are unlikely to change the error bounds."""
        return self._f_error is not None or self._model_rounding.settled

    def at_most(self, values: Floats) -> tuple[float, float]:
        """Return the largest error bound among these values, and the part of it that was inferred from digits.

        The second number is 0 if the user stated `f_error`, and otherwise equals the first.
        """
        most = float(self(values).max(initial=0))
        return most, most if self._f_error is None else 0.0

    def see(self, points: Floats, values: Floats) -> None:
        """Update the inferred precision with new evaluations, ignoring the values that the caller supplied."""
        if self._f_error is None:
            own = ~np.isin(values, self._known.values)
            self.retractions += self._model_rounding.see(points[own], values[own])

    def errors_of_new_values(self, values: Floats) -> Floats:
        """Return the error bounds that these values would have if they came from new calls of f, not from `known`."""
        if self._f_error is not None:
            return np.full(len(values), self._f_error * (1 + 4 * EPS))
        return self._model_rounding.errors(values)

    def __call__(self, values: Floats) -> Floats:
        errors, zeros = self.errors_of_new_values(values), np.zeros(len(values))
        if self._f_error is None:
            errors = np.maximum(self._known(values, errors), self._told(values, zeros))
        return errors + self._moved(values, zeros)
