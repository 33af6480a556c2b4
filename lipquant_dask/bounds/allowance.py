"""How far each value may be from the true f."""

import math

import numpy as np

from ..arrays import EPS, Floats
from ..problem.problem import Problem
from .known_points import known_errors, value_errors_from_points
from .rounding import Rounding

#: One short value is no sign of rounding if its last digit is under this part of f's rise across the box.
NEGLIGIBLE = 1e-4


def arithmetic_errors(values: Floats) -> Floats:
    """The rounding of each double, and of a sum with it."""
    return 2 * EPS * np.abs(values) + 4 * math.ulp(0.0)


class Allowance:
    """The stated `f_error`, or else the rounding that f's values show, and the caller's known ones."""

    def __init__(self, problem: Problem, is_a_part: bool = False) -> None:
        """No rounding is negligible in a value that `is_a_part` of a formula."""
        self._f_error, printed, known = problem.accuracy
        rise = problem.on_inputs.unit if problem.constant is not None else math.inf
        self._own = Rounding(printed, 0.0 if is_a_part else NEGLIGIBLE * rise)
        points, values = known or (np.empty((0, problem.d)), np.empty(0))
        self._known_values, which = np.unique(values, return_inverse=True)
        of_points = value_errors_from_points(problem, points, values)
        #: Whether the caller's points may have been rounded; and what is allowed for each of their values.
        self.has_rounded_points, self._known_errors = bool(of_points.any()), np.zeros(len(self._known_values))
        np.maximum.at(self._known_errors, which, known_errors(printed, points, values) + of_points)
        #: How often bounds had to be taken back, because values that had seemed exact turned out to be rounded.
        self.retractions = 0

    @property
    def settled(self) -> bool:
        return self._f_error is not None or self._own.settled

    def at_most(self, values: Floats) -> tuple[float, float]:
        """The most that is allowed for any of these values; and the same, if that is for the digits that they show."""
        most = float(self(values).max(initial=0))
        return most, most if self._f_error is None else 0.0

    def see(self, points: Floats, values: Floats) -> None:
        if self._f_error is None and not self._own.exact:
            own = ~np.isin(values, self._known_values)
            self.retractions += self._own.see(points[own], values[own])

    def of_new(self, values: Floats) -> Floats:
        """If f itself were to return them."""
        if self._f_error is not None:
            return np.full(len(values), self._f_error * (1 + 4 * EPS))
        return self._own.errors(values)

    def __call__(self, values: Floats) -> Floats:
        if self._f_error is not None or not len(self._known_values):
            return self.of_new(values)
        place = np.searchsorted(self._known_values, values).clip(max=len(self._known_values) - 1)
        return np.where(self._known_values[place] == values, self._known_errors[place], self._own.errors(values))
