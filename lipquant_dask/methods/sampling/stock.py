"""The evaluations at hand, from which each block takes those that it may use."""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, points_of, row_keys
from ...bounds.allowance import Allowance
from ...problem.problem import Problem
from .guide import Seen
from .plan import Plan, digest_of

#: Whole numbers below this are taken as counts, not as rounded.
COUNTS = 10_000


class Stock:
    """`outcomes` holds every point's value, or NaN. Successes that were not given as known are kept in order."""

    def __init__(self, problem: Problem) -> None:
        self.outcomes: dict[bytes, float] = {}
        self._points, self._values = np.empty((0, problem.d)), np.empty(0)
        self._known = problem.accuracy.known or (self._points, self._values)
        self._known_keys = set(row_keys(self._known[0]))
        self._allowance, self._all_counts = Allowance(problem), problem.accuracy.f_error is None

    def __len__(self) -> int:
        return len(self._values)

    def add(self, points: Floats, values: Floats) -> bool:
        """Returns whether the earlier values now need a larger allowance than they had."""
        keys, earlier = row_keys(points), self._values
        before = self.errors(earlier)
        self.outcomes.update(zip(keys, values.tolist(), strict=True))
        own = ~np.isnan(values) & np.array([key not in self._known_keys for key in keys], bool)
        self._points, self._values = np.vstack([self._points, points[own]]), np.append(earlier, values[own])
        self._allowance.see(points[own], values[own])
        self._all_counts &= bool(((np.abs(values[own]) < COUNTS) & (values[own] % 1 == 0)).all())
        return bool((self.errors(earlier) > before).any())

    def all(self) -> tuple[Floats, Floats]:
        return points_of(self.outcomes, self._points.shape[1]), np.array(list(self.outcomes.values()))

    def errors(self, values: Floats) -> Floats:
        """What is allowed for the error of each value, and of a sum with it."""
        errors = np.zeros(len(values)) if self._all_counts else self._allowance(np.nan_to_num(values))
        return errors + np.where(errors > 0, np.spacing(np.abs(np.nan_to_num(values))), 0)

    def first(self, count: int, with_known: bool = True) -> Seen:
        points, values = self._points[:count], self._values[:count]
        if with_known:
            points, values = np.vstack([self._known[0], points]), np.append(self._known[1], values)
        order = np.lexsort(points.T)
        return Seen(points[order], values[order])

    def named_by(self, plan: Plan) -> Seen | None:
        """None if they are no longer at hand. Known values may have been given only since the plan was made."""
        options = (self.first(plan.seen, with_known) for with_known in (True, False))
        return next((seen for seen in options if digest_of(seen.points) == plan.digest), None)
