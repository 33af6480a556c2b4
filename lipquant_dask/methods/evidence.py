"""The evaluations that a method has seen, and the steepest slope among them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ..errors import LipschitzError
from ..problem.arrays import EPS, Floats, Ints
from ..problem.problem import Problem

#: Rounding inside f, in ulps of its values and inputs, that does not refute a constant.
NOISE = 32 * EPS
PAIRS_AT_ONCE = 500_000


class Cones(NamedTuple):
    """Evaluations in the law's coordinates, sorted, so that nothing depends on the order of arrival."""

    z: Floats
    values: Floats
    errors: Floats


class Evidence:
    """Successful evaluations, checked against the stated constant as they come.

    Attributes
    ----------
    steepest : float
        The least factor on the problem's bound that fits the pairs compared, after allowing for rounding.
    observed : float
        The factor on the steepest pair with no allowance for rounding.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.points, self.values = np.empty((0, problem.d)), np.empty(0)
        self.steepest = self.observed = 0.0
        self._fuzz = NOISE * problem.on_inputs.swing(np.abs(problem.box).max(axis=0)[:, None])[0]

    def __len__(self) -> int:
        return len(self.values)

    def add(self, points: Floats, values: Floats) -> Ints:
        """Keep the values that are numbers, unchecked. Returns the row of each, or -1 for a failure."""
        good = ~np.isnan(values)
        rows = np.where(good, len(self) + np.cumsum(good) - 1, -1)
        self.points = np.concatenate([self.points, points[good]])
        self.values = np.concatenate([self.values, values[good]])
        return rows

    def take(self, points: Floats, values: Floats) -> None:
        """Add and check evaluations that lie anywhere."""
        start = len(self)
        self.add(points, values)
        if len(self) == start or self.check_all(start, most_pairs=1e9):
            return
        low, high = self._problem.box
        scaled = (self.points - low) / np.where(high > low, high - low, 1)
        _, near = KDTree(scaled, balanced_tree=False).query(scaled[start:], k=2 * self._problem.d + 2)
        for column in near.T:
            self.check(np.arange(start, len(self)), column)

    def check_all(self, start: int, most_pairs: float) -> bool:
        """Compare the rows from `start` on with every other, unless that makes too many pairs."""
        if (len(self) - start) * len(self) > most_pairs:
            return False
        for first, second in self._steepest_partners(start):
            self.check(first, second)
        return True

    def check(self, first: Ints, second: Ints) -> None:
        """Compare these pairs of rows. Raises `LipschitzError` if one refutes a stated constant."""
        both = (first >= 0) & (second >= 0)
        first, second = first[both], second[both]
        if not len(first):
            return
        bound = self._problem.on_inputs
        steps = self.points.take(second, axis=0) - self.points.take(first, axis=0)
        change = np.abs(self.values[second] - self.values[first] - steps @ bound.drift)
        allowed = np.linalg.norm(bound.stretch(steps), bound.order, axis=1) * bound.unit
        factors = self._factors(change, allowed)
        worst = int(np.argmax(factors))
        if factors[worst] > self.steepest:
            self.steepest = float(factors[worst])
            self.observed = float(change[worst] - 2 * self._problem.f_error) / (allowed[worst] or self._fuzz or 1)
            if self._problem.constant is not None and self.steepest > 1:
                raise self._refutation([first[worst], second[worst]])

    def value_errors(self, values: Floats) -> Floats:
        """`f_error`, and the rounding of each value and of a sum with it."""
        return self._problem.f_error * (1 + 4 * EPS) + 2 * EPS * np.abs(values) + 4 * math.ulp(0.0)

    def wobble(self, points: Floats) -> Floats:
        """The change in f that the rounding of these points and of the faces near them can cause."""
        problem = self._problem
        z, slip = problem.law.from_inputs(points)
        blurred = problem.on_cells.swing(2 * EPS * (np.abs(z) + problem.law.blur).T)
        return blurred + problem.on_inputs.swing(slip.T)

    def cones(self, factor: float) -> Cones:
        order = np.lexsort(self.points.T)
        points, values = self.points[order], self.values[order]
        errors = self.value_errors(values) + factor * self.wobble(points)
        return Cones(self._problem.law.from_inputs(points)[0], values, errors)

    def _factors(self, change: Floats, allowed: Floats) -> Floats:
        noise = 2 * self._problem.f_error + NOISE * np.abs(self.values).max()
        with np.errstate(over="ignore"):
            return np.maximum(change - noise, 0) / (allowed + self._fuzz + math.ulp(0.0))

    def _steepest_partners(self, start: int) -> Iterator[tuple[Ints, Ints]]:
        bound = self._problem.on_inputs
        steps = self.points - self.points[-1:]
        stretched, level = bound.stretch(steps), self.values - steps @ bound.drift
        size = PAIRS_AT_ONCE // max(len(self), 1) + 1
        for begin in range(start, len(self), size):
            end = min(begin + size, len(self))
            allowed = cdist(stretched[begin:end], stretched[:end], "minkowski", p=bound.order) * bound.unit
            factors = self._factors(np.abs(level[begin:end, None] - level[:end]), allowed)
            yield np.arange(begin, end), factors.argmax(axis=1)

    def _refutation(self, rows: list[int]) -> LipschitzError:
        points, values = self.points[rows], self.values[rows]
        (a, b), (fa, fb) = points.tolist(), values.tolist()
        slope = abs(fb - fa) / math.dist(a, b) if a != b else math.inf
        error = LipschitzError(
            f"The values refute lipschitz={self._problem.constant}: f({a}) = {fa!r} and f({b}) = {fb!r}, "
            f"a slope of {slope:.6g}. State a wider bound on the slopes, or set f_error if f's values are "
            "inexact."
        )
        error.points, error.values, error.slope = points, values, slope
        return error
