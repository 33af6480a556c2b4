"""How far each value may be from the true f."""

from __future__ import annotations

import math

import numpy as np

from ..arrays import EPS, Floats
from ..problem.problem import Problem
from .rounding import Rounding

#: One short value is no sign of rounding if its last digit is under this part of f's rise across the box.
NEGLIGIBLE = 1e-4


def arithmetic_errors(values: Floats) -> Floats:
    """The rounding of each double, and of a sum with it."""
    return 2 * EPS * np.abs(values) + 4 * math.ulp(0.0)


class Allowance:
    """The stated `f_error`, or else the rounding that f's values show, and the caller's known ones."""

    def __init__(self, problem: Problem) -> None:
        self._f_error, printed, known = problem.accuracy
        rise = problem.on_inputs.unit if problem.constant is not None else math.inf
        self._own, self._known = Rounding(printed, NEGLIGIBLE * rise), Rounding(printed=False)
        self._known_values = np.empty(0) if known is None else known[1]
        if known is not None:
            self._known.see(*known)
        #: How often bounds had to be taken back, because values that had seemed exact turned out to be rounded.
        self.retractions = 0

    @property
    def settled(self) -> bool:
        return self._f_error is not None or self._own.settled

    def see(self, points: Floats, values: Floats) -> None:
        if self._f_error is None and not self._own.exact:
            own = ~np.isin(values, self._known_values)
            self.retractions += self._own.see(points[own], values[own])

    def __call__(self, values: Floats) -> Floats:
        if self._f_error is not None:
            return np.full(len(values), self._f_error * (1 + 4 * EPS))
        if not len(self._known_values):
            return self._own.errors(values)
        return np.where(np.isin(values, self._known_values), self._known.errors(values), self._own.errors(values))
