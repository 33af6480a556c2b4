"""The kriging method: learn the limit state where it matters, and test the answer before stopping."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ...arrays import LARGEST, Floats, points_of, row_keys
from ...bounds.betting.stream import name_by_draws
from ...laws.base import MOST_PREDICTED_TEXTS
from ...options import Options
from ...problem.problem import Problem
from ...problem.subset_simulation import Tail
from ...record import Record
from ..hazard import Hazard
from ..method import FLAT_CALLS, Method, Standing
from .estimation import Estimate
from .exploration import initial_design, outlying
from .learning import most_instructive
from .selection import fit_surface
from .validation import Validation

REASONS = {
    "precision": "More calls cannot narrow the range: the tail is at the end of what the simulation can resolve.",
    "rebound": "This estimate comes from earlier evaluations, and no call has tested it. To test it, run again.",
}
#: From fewer values, a fit cannot know how wrong it is.
FEWEST_VALUES = 10
#: A round's calls as a part of those so far, and the part of all calls that explores.
GROWTH, EXPLORATION = 0.06, 0.15
#: Draws at each step of subset simulation: to choose points, and to judge whether the range is narrow enough.
DRAWS, JUDGING_DRAWS = 500, 2_500
#: The surface's band may take up this part of the tolerance. It is judged once it seems within this factor of that.
SHARE, SLACK = 0.6, 1.3


class Kriging(Method):
    """Its standing is a function of the evaluations, the seed and the records of its predictions."""

    takes: ClassVar[set[str]] = {"batch", "seed"}
    uses_slopes, draws_points, most_calls = False, True, 1_000
    #: No call is made beyond the box.
    own_tail_mass = 1e-15
    caveat = (
        "an unseen region of failure can make this wrong",
        "the errors of a predictor fitted to the calls, and of a simulation on it",
    )

    @classmethod
    def why_not(cls, problem: Problem) -> str | None:
        if problem.law.seeds.any():
            return "Kriging cannot predict f along a seed."
        if (texts := max(map(len, problem.law.choices))) > MOST_PREDICTED_TEXTS:
            return f"Kriging can predict f over a choice of {MOST_PREDICTED_TEXTS} texts at most, not of {texts:,}."
        return problem.why_no_draws()

    @classmethod
    def why_it_stopped(cls, result: Record) -> str:
        return REASONS.get(result.status) or super().why_it_stopped(result)

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        self._batch, self._seed, self._d = options.batch, options.seed, problem.law.dimension
        self._validation = Validation(problem.d, options.response)
        self.plans = self._validation.records
        #: By point, with NaN for a call that failed.
        self._values: dict[bytes, float] = {}
        self._pending: dict[bytes, None] = {}
        self._estimate: Estimate | None = None
        #: Whether the surface's own range is narrow enough, so that only the tests are left.
        self._is_narrow = False
        self._is_exhausted = False

    def recall(self, plans: Sequence[dict[str, Any]]) -> None:
        self._validation.recall(plans)

    def learn(self, points: Floats, values: Floats) -> None:
        self._count(values)
        self._values.update(zip(row_keys(points), values.tolist(), strict=True))
        self._pending = {key: None for key in self._pending if key not in self._values}
        self._assess()
        if not self.status and self.calls >= self.budget:
            self.status = "budget"

    def ask(self, slots: int, count: int | None) -> Floats:
        problem, rng = self.problem, np.random.default_rng([self._seed, self.calls, len(self._pending), 1])
        size = min(count or self._round_size(slots), self.budget - self.calls - len(self._pending))
        if self._is_narrow:
            size = min(size, max(self._tests_left(), 0 if self._pending else size))
        if size <= 0:
            return np.empty((0, problem.d))
        choices = self._choose(size, rng) if self._estimate else self._first_points(size, rng)
        points = problem.lattice.written(choices)
        rows = {key: k for k, key in reversed(list(enumerate(row_keys(points))))}
        fresh = sorted(k for key, k in rows.items() if key not in self._values and key not in self._pending)[:size]
        if fresh and self._estimate:
            tests = self._name if self._is_narrow else ""
            self._validation.add(self._surface, points[fresh], tests, self._estimate.level)
        self._pending |= dict.fromkeys(row_keys(points[fresh]))
        if not self._pending:
            self._is_exhausted = True
            self._assess()
            self.status = self.status or "exhausted"
        return points[fresh]

    def answer(self, status: str) -> dict[str, Any]:
        draws = self._estimate.draws if self._estimate else None
        return super().answer(status) | {"seed": self._seed, "plans": tuple(self.plans), "draws": draws}

    def calls_needed(self) -> float:
        return self.calls + self._tests_left() if self._is_narrow else math.inf

    @cached_property
    def _name(self) -> str:
        """That of the question and the law."""
        return "{alpha} {threshold} ".format(**self.problem.question.fields) + name_by_draws(self.problem.law, 0)

    @property
    def _initial_size(self) -> int:
        return max(FEWEST_VALUES, min(2 * self._d, self._d + 4, 44))

    def _tests_left(self) -> int:
        needed = min(4 + 2 * self._d, 12)
        return needed - self._validation.passed(self._name, self._values) - len(self._pending)

    def _round_size(self, slots: int) -> int:
        if self._batch:
            return self._batch
        if self._estimate is None:
            wanted = max(self._initial_size - self.calls, GROWTH * self.calls, 1)
        else:
            wanted = self._tests_left() if self._is_narrow else GROWTH * self.calls
        return slots * math.ceil(max(int(wanted), 1) / slots)

    def _called(self) -> Floats:
        return points_of(self._values | self._pending, self.problem.d)

    def _first_points(self, size: int, rng: np.random.Generator) -> Floats:
        law = self.problem.law
        design = initial_design(law, self._initial_size, np.random.default_rng(self._seed))
        further = outlying(law, 10 ** -rng.uniform(1, 7), np.vstack([self._called(), design]), 2 * size, rng)
        return np.vstack([design, further, law.draw(rng, 100 * size)])

    def _choose(self, size: int, rng: np.random.Generator) -> Floats:
        """Points in order of preference."""
        assert self._estimate is not None
        estimate, law, called = self._estimate, self.problem.law, self._called()
        share = 0.6 if self._is_narrow else EXPLORATION
        count = int(share * (len(called) + size)) - int(share * len(called))
        explorers, pending = outlying(law, estimate.tail, called, count, rng), called[len(self._values) :]
        tails = [safe for tail in estimate.tails if len((safe := self._safe_part(tail)).z)] or estimate.tails
        near = most_instructive(
            tails, self._surface, estimate.level, self._inflation, size, np.vstack([pending, explorers]), rng
        )
        return np.vstack([explorers[self._hazard.is_safe(explorers)], near, rng.permutation(tails[0].z)[: 100 * size]])

    def _safe_part(self, tail: Tail) -> Tail:
        safe = self._hazard.is_safe(tail.z)
        return Tail(tail.z[safe], tail.guess[safe], tail.mass[safe])

    def _assess(self) -> None:
        """Fit, estimate, and decide whether to stop."""
        problem, keys = self.problem, sorted(self._values)
        z, values = points_of(keys, problem.d), np.array([self._values[k] for k in keys])
        good, is_last = ~np.isnan(values), self.calls >= self.budget
        failed, z, values = z[~good], z[good], values[good].clip(-LARGEST, LARGEST)
        if not len(values) or (len(values) < self._initial_size and not is_last and not self._is_exhausted):
            return
        if values.min() == values.max():
            self._stand_on_one_value(float(values[0]))
            return
        question = problem.question.off_a_plateau(values)
        level = question.level_among(values)
        self._surface = fit_surface(problem.law, z, values, level, self._validation.fit)
        self._hazard = Hazard(z, failed, 1 / np.where(np.ptp(z, axis=0) > 0, z.std(axis=0), np.inf))
        self._inflation = self._validation.inflation(self._values)
        rng = np.random.default_rng([self._seed, self.calls])
        for count, slack in [(JUDGING_DRAWS, 1.0)] if is_last else [(DRAWS, SLACK), (JUDGING_DRAWS, 1.0)]:
            estimate = Estimate(problem, question, self._surface, self._inflation, count, rng)
            tol = self.tolerance.at(estimate.range.value)
            self._is_narrow = tol is not None and estimate.band.width <= slack * SHARE * tol
            if not self._is_narrow:
                break
        is_tested = self._is_narrow and not self._pending and self._tests_left() <= 0
        if is_tested or is_last or self._is_exhausted:
            estimate.simulate_further(self.tolerance)
        self._estimate, self.standing = estimate, Standing(*estimate.range, None)
        if len(values) < FEWEST_VALUES and not self._is_exhausted:
            self.standing = replace(self._ignorance, value=self.standing.value)
        if is_tested:
            self.status = self.tolerance.met_by(self.standing.width, self.standing.value)
            if not self.status and estimate.band.width <= self.standing.width / 4:
                self.status = "precision"
            self._is_narrow = False
        elif self._failures_hold_it_back():
            self.status = "failures"

    def _stand_on_one_value(self, value: float) -> None:
        """Nothing can be fitted, and the calls go on exploring."""
        self.standing = replace(self._ignorance, value=self.problem.question.answer(np.array([value]), np.ones(1)))
        if self.has_no_budget and self.calls >= FLAT_CALLS:
            self.status = "precision"
