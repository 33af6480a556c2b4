"""The value at each point, wherever it came from, and what is allowed for its error."""

import numpy as np

from ...arrays import EPS, Floats, points_of, row_keys
from ...problem.problem import Problem
from ..allowance import Allowance

#: Whole numbers below this are taken as counts, not as rounded.
COUNTS = 10_000


class Outcomes:
    """`by_point` holds NaN for a call that failed, or an infinity if that counts."""

    def __init__(self, problem: Problem) -> None:
        self.by_point: dict[bytes, float] = {}
        self._d, self._allowance = problem.d, Allowance(problem)
        self._all_counts = problem.accuracy.f_error is None and not self._allowance.has_rounded_points
        #: The caller's whole numbers may have been rounded, until f has given one itself.
        self._known = set(row_keys(problem.accuracy.known[0])) if problem.accuracy.known else set()
        self._has_own = not self._known

    def add(self, points: Floats, values: Floats) -> Floats:
        """Returns the change in what is allowed for each earlier value."""
        earlier = self.arrays()[1]
        before, good = self.errors(earlier), np.isfinite(values)
        self.by_point.update(zip(row_keys(points), values.tolist(), strict=True))
        self._allowance.see(points[good], values[good])
        self._has_own |= not self._known.issuperset(row_keys(points[good]))
        self._all_counts &= bool(((np.abs(values[good]) < COUNTS) & (values[good] % 1 == 0)).all())
        return self.errors(earlier) - before

    def arrays(self) -> tuple[Floats, Floats]:
        """In their order of arrival."""
        return points_of(self.by_point, self._d), np.array(list(self.by_point.values()))

    def successes(self) -> tuple[Floats, Floats]:
        """With the failures that count. They are sorted, so that nothing depends on their order of arrival."""
        points, values = self.arrays()
        order = np.lexsort(points.T)
        order = order[~np.isnan(values[order])]
        return points[order], values[order]

    def at(self, points: Floats) -> Floats:
        """NaN where there is no value."""
        return np.array([self.by_point.get(key, np.nan) for key in row_keys(points)])

    def errors(self, values: Floats) -> Floats:
        """What is allowed for the error of each value, and of a sum with it."""
        values = np.where(np.isfinite(values), values, 0)
        errors = np.zeros(len(values)) if self._all_counts and self._has_own else self._allowance(values)
        return errors + np.where(errors > 0, EPS * np.abs(values), 0)

    @property
    def largest_error(self) -> float:
        return float(self.errors(self.arrays()[1]).max(initial=0))
