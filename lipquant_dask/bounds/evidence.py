"""Store the evaluations of f, and check that they are consistent with the stated Lipschitz bound."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ..common.arrays import EPS, Floats, Ints
from ..errors import LipschitzError
from ..problem.evaluations import Evaluations
from .allowance import Allowance, arithmetic_errors
from .propagation import allowance_for
from .refutation import refutation_by

#: This relative error in f's values and inputs is put down to rounding inside f, and violates no Lipschitz bound.
ROUNDING_TOLERANCE = 32 * EPS
#: Pairs of evaluations are compared in chunks of about this size, to limit the memory used.
PAIRS_AT_ONCE = 500_000
#: At most this many pairs are compared when evaluations arrive together.
MOST_PAIRS = 2e7


class Cones(NamedTuple):
    """Evaluations of f with their error bounds. Each is the apex of two Lipschitz cones.

    A *cone* is the upper or the lower bound on f that one evaluation and the Lipschitz bound give at all other points.

    The points `z` are in the coordinates of the input distribution. They are sorted, so that no result depends on the
    order in which the calls finished.
    """

    z: Floats
    values: Floats
    errors: Floats


class Evidence:
    """The successful evaluations of f, which are checked against the stated Lipschitz bound as they arrive.

    Attributes
    ----------
    steepest : float
        The least multiple of the Lipschitz bound that fits all pairs compared so far, after allowing for rounding.
    observed : float
        The multiple that the steepest pair needs if only `f_error`, and no rounding, is allowed for.
    """

    def __init__(self, evaluations: Evaluations, allowance: Allowance | None = None) -> None:
        self._problem = problem = evaluations.problem
        self.allowance = allowance or allowance_for(evaluations)
        self.points, self.values = np.empty((0, problem.d)), np.empty(0)
        self.steepest = self.observed = 0.0
        self._steepest_pair = [0, -1]
        #: Two values of f can differ by this much through their own errors alone.
        self._value_noise = 0.0
        #: Rounding of the inputs inside f can change its value by this much.
        self._input_noise = (
            ROUNDING_TOLERANCE * problem.on_inputs.greatest_change(np.abs(problem.box).max(axis=0)[:, None])[0]
        )

    def __len__(self) -> int:
        return len(self.values)

    def add(self, points: Floats, values: Floats) -> Ints:
        """Store the evaluations that are not NaN, unchecked, and return the row of each, or -1 for a failed call."""
        good = ~np.isnan(values)
        rows = np.where(good, len(self) + np.cumsum(good) - 1, -1)
        self.points = np.concatenate([self.points, points[good]])
        self.values = np.concatenate([self.values, values[good]])
        self.allowance.see(points[good], values[good])
        self._value_noise = (2 * self.allowance(self.values) + ROUNDING_TOLERANCE * np.abs(self.values)).max(initial=0)
        return rows

    def take(self, points: Floats, values: Floats) -> None:
        """Store those evaluations that lie in the domain, and check them against `f_range` and the Lipschitz bound.

        If there are too many pairs to compare, each new point is compared only with its nearest neighbours, and
        with the points of the least and the greatest value.
        """
        start = len(self)
        self.add(*self._problem.in_domain(points, values))
        self._check_range()
        if len(self) == start or self.check_all(start, MOST_PAIRS):
            return
        low, high = self._problem.box
        scaled = (self.points - low) / np.where(high > low, high - low, 1)
        _, near = KDTree(scaled, balanced_tree=False).query(scaled[start:], k=2 * self._problem.d + 2)
        extremes = np.tile([self.values.argmin(), self.values.argmax()], (len(near), 1))
        for column in np.hstack([near, extremes]).T:
            self.check(np.arange(start, len(self)), column)

    def _check_range(self) -> None:
        """Raise `LipschitzError` if a Lipschitz bound is stated and a value lies outside the stated `f_range`."""
        least, greatest = self._problem.f_range
        beyond = np.maximum(least - self.values, self.values - greatest)
        if self._problem.constant is not None and beyond.max(initial=0) > self._value_noise / 2:
            x, y = self.points[worst := int(beyond.argmax())], float(self.values[worst])
            error = LipschitzError(f"The values refute f_range={least, greatest}: f({x.tolist()}) = {y!r}. Widen it.")
            error.points, error.values, error.slope = np.array([x, x]), np.array([y, y]), math.nan
            raise error

    def check_all(self, start: int, most_pairs: float) -> bool:
        """Check each row from `start` on against all other rows, and return True.

        If that would compare more than `most_pairs` pairs, check nothing and return False.
        """
        if (len(self) - start) * len(self) > most_pairs:
            return False
        for first, second in self._steepest_partners(start):
            self.check(first, second)
        return True

    def check(self, first: Ints, second: Ints) -> None:
        """Compare row `first[i]` with row `second[i]`, and raise `LipschitzError` if they violate the stated bound."""
        both = (first >= 0) & (second >= 0)
        first, second = first[both], second[both]
        if not len(first):
            return
        bound = self._problem.on_inputs
        steps = self.points.take(second, axis=0) - self.points.take(first, axis=0)
        if self._problem.open_ended:
            fall, rise = bound.farthest(steps.T, steps.T)
            difference = self.values[second] - self.values[first]
            change, allowed = np.maximum(difference - rise, -difference - fall), np.zeros(len(steps))
        else:
            change = np.abs(self.values[second] - self.values[first] - steps @ bound.drift)
            allowed = np.linalg.norm(bound.stretch(steps), bound.order, axis=1) * bound.unit
        factors = self._slope_ratios(change, allowed)
        worst = int(np.argmax(factors))
        if factors[worst] > self.steepest:
            self.steepest, self._steepest_pair = float(factors[worst]), [first[worst], second[worst]]
            net = float(change[worst] - 2 * self._problem.f_error)
            self.observed = net / (allowed[worst] or self._input_noise or 1)
            if self._problem.constant is not None and self.steepest > 1:
                raise self.refutation()

    def value_errors(self, values: Floats) -> Floats:
        """Return the error bound of each value, including floating-point rounding."""
        return self.allowance(values) + arithmetic_errors(values)

    def errors_near(self, level: float) -> tuple[float, float]:
        """Return the largest error bound of the values nearest to `level`, and the part of it inferred from digits."""
        return self.allowance.at_most(self.values_near(level))

    def values_near(self, level: float) -> Floats:
        """Return the ten stored values of f that are nearest to `level`."""
        return self.values[np.argsort(np.abs(self.values - level))[:10]]

    def position_errors(self, points: Floats) -> Floats:
        """Return the most that f can change through rounding of these points and of the cell faces near them."""
        problem = self._problem
        z, residual = problem.law.from_inputs(points)
        from_faces = problem.on_cells.greatest_change(2 * EPS * (np.abs(z) + problem.law.magnitude).T)
        return from_faces + problem.on_inputs.greatest_change(residual.T)

    def input_rounding_errors(self, points: Floats) -> Floats:
        """Return the most that f can change when each point is rounded to the precision of the model's input file.

        Discrete inputs are first moved to their nearest possible values.
        """
        return self._problem.input_rounding_errors(self._problem.lattice.at_atoms(points))

    def cones(self, factor: float) -> Cones:
        """Return the evaluations as `Cones`, with error bounds that hold for `factor` times the Lipschitz bound."""
        order = np.lexsort(self.points.T)
        points, values = self.points[order], self.values[order]
        errors = self.value_errors(values) + factor * self.position_errors(points)
        return Cones(self._problem.law.from_inputs(points)[0], values, errors)

    def _slope_ratios(self, change: Floats, allowed: Floats) -> Floats:
        """Return the ratio of each observed `change` in f to the change `allowed`, after discounting rounding."""
        with np.errstate(over="ignore"):
            return np.maximum(change - self._value_noise, 0) / (allowed + self._input_noise + math.ulp(0.0))

    def _steepest_partners(self, start: int) -> Iterator[tuple[Ints, Ints]]:
        """Yield, in chunks, the rows from `start` on, and for each the row with which it has the steepest slope."""
        bound = self._problem.on_inputs
        steps = self.points - self.points[-1:]
        stretched, level = bound.stretch(steps), self.values - steps @ bound.drift
        size = PAIRS_AT_ONCE // max(len(self), 1) + 1
        for begin in range(start, len(self), size):
            end = min(begin + size, len(self))
            if self._problem.open_ended:
                new, old = self.points[begin:end], self.points[:end]
                difference = self.values[:end] - self.values[begin:end, None]
                excess = np.maximum(difference - bound.rises(new, old), -difference - bound.rises(old, new).T)
                yield np.arange(begin, end), excess.argmax(axis=1)
                continue
            allowed = cdist(stretched[begin:end], stretched[:end], "minkowski", p=bound.order) * bound.unit
            factors = self._slope_ratios(np.abs(level[begin:end, None] - level[:end]), allowed)
            yield np.arange(begin, end), factors.argmax(axis=1)

    def refutation(self) -> LipschitzError:
        """Return a `LipschitzError` that reports the pair of evaluations with the steepest slope."""
        pair = np.array(self._steepest_pair) % len(self)
        return refutation_by(self._problem, self.points, self.values, pair, self.steepest > 1)
