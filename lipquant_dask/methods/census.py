"""The census, which calls f at every row of a table of samples, and the rule for when it replaces another method.

Once every row has a value, the answer is exact and certain, and nothing need be known of f.
"""

import math
from typing import Any

import numpy as np

from ..bounds.betting.blocks import is_seen_to_repeat, points_to_repeat
from ..bounds.betting.outcomes import Outcomes
from ..bounds.rows import bounds_at_called_rows
from ..bounds.standing import Standing
from ..common.arrays import Floats, points_from_keys, row_keys
from ..common.options import Options
from ..problem.evaluations import Evaluations
from ..problem.problem import Problem
from .method import Method, MethodKind, Outlook

#: The rows of a table are converted to calls in chunks of this size, so that a large table is read only if need be.
ROWS_AT_ONCE = 10_000


class Census(Method):
    """The method that calls f at all the rows of a table, in a fixed random order.

    Its bounds are certain at every stage, since f counts as unknown at each row that has no value. A run that was asked
    for a `confidence` must hold even for a noisy f, so it gives no bounds until f has been seen to repeat its values.
    """

    def __init__(self, evaluations: Evaluations, options: Options) -> None:
        super().__init__(evaluations, options)
        law, self._outcomes = self._problem.law, Outcomes(evaluations)
        self._rows, self._masses = law.rows, law.row_masses
        self._uncalled = dict.fromkeys(
            row_keys(self._problem.to_call(np.random.default_rng(0).permutation(self._rows)))
        )
        self.stopping.budget = options.budget or max(self.stopping.budget, 2 * len(self._uncalled))
        self._awaits_repeats = False

    def ask(self, slots: int, count: int | None) -> Floats:
        evaluations, d = self._evaluations, self._problem.d
        pending = set(row_keys(self._problem.completed(points_from_keys(evaluations.pending, d))))
        most = min(count or self._options.batch or math.inf, max(self._calls_left, 0))
        return points_from_keys([key for key in self._uncalled if key not in pending][: int(most)], d)

    def tell(self, points: Floats, values: Floats) -> None:
        problem, question = self._problem, self._problem.question
        self._count(values)
        self._outcomes.add(points := problem.completed(points), values)
        for key in row_keys(points):
            self._uncalled.pop(key, None)
        low, at_rows, high = bounds_at_called_rows(self._outcomes, self._rows)
        has_value, bracket = ~np.isnan(at_rows), question.bracket(problem.law)
        masses = self._masses[:, has_value] / (self._masses[1, has_value].sum() if not has_value.all() else 1)
        value = bracket.estimate(at_rows[has_value], masses) if has_value.any() else math.nan
        found = Standing.from_bracket(question, value, *bracket.bounds(low, high, self._masses), None)
        found = found.with_finite_tail_bound(at_rows)
        status = self._reason_to_stop(found)
        is_trusted = not self._options.confidence or is_seen_to_repeat(self._evaluations)
        self._awaits_repeats = bool(status) and not is_trusted and bool(np.isfinite(at_rows).any())
        self.standing = found if is_trusted else self._initial_standing
        self.status = None if self._awaits_repeats else status

    def _reason_to_stop(self, found: Standing) -> str | None:
        if met := self.stopping.tolerance.met_by(found.lower, found.upper, found.value):
            return met
        if not self._uncalled:
            return "failures" if self._failures and found.width > 0 else "exhausted"
        return "budget" if self._calls >= self.stopping.budget else None

    def to_repeat(self) -> Floats:
        """Return the rows whose values are nearest the answer's level, if f has yet to be checked for noise."""
        if not self._awaits_repeats:
            return super().to_repeat()
        points = np.unique(self._problem.to_call(self._rows), axis=0)
        values = self._outcomes.at(points)
        points, values = points[np.isfinite(values)], values[np.isfinite(values)]
        nearest = np.argsort(np.abs(values - self._problem.question.level_among(values)), kind="stable")
        return points_to_repeat(points[nearest], self._evaluations)

    def outlook(self) -> Outlook:
        return Outlook(self._calls + len(self._uncalled))

    def result_fields(self) -> dict[str, Any]:
        return {"rounding": self._outcomes.errors_near(self._problem.question.level(self.standing.value))[1]}


class CensusRule:
    """The rule that says when to stop using a method on a table of samples, and to call all its remaining rows."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self._problem, self._budget, self._rows = problem, options.budget, problem.law.rows
        self._wants_the_narrowest = not (options.tol or options.rtol or options.limits)
        #: These are the keys of the calls that the first `_rows_read` rows need.
        self._keys, self._rows_read = set[bytes](), 0

    def is_due(self, called: set[bytes], has_given_up: bool, is_met: bool) -> bool:
        """Return whether finishing the table is affordable, and better than going on, after the calls in `called`.

        With only a budget, it is better at once. With a tolerance or a limit that is not yet met, it is better once the
        method has stopped (`has_given_up`), or once finishing would at most double the calls.
        """
        affordable = 0 if is_met else len(called) if self._budget is None else max(self._budget - len(called), 0)
        most = affordable if self._wants_the_narrowest or has_given_up else min(affordable, len(called))
        while self._rows_read < len(self._rows) and len(self._keys) <= len(called) + most:
            chunk, self._rows_read = self._rows[self._rows_read :][:ROWS_AT_ONCE], self._rows_read + ROWS_AT_ONCE
            self._keys.update(row_keys(self._problem.to_call(chunk)[:, : self._problem.model_inputs]))
        return len(self._keys) <= len(called) + most and len(self._keys - called) <= most


CENSUS = MethodKind(
    Census, lambda problem: None, draws_points=True, reasons={"exhausted": "f has been called at every row."}
)
