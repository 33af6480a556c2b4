"""The kriging method's loop: learn the limit state, search for unseen regions, and check the answer with real calls."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...bounds.betting.stream import name_by_draws
from ...bounds.standing import Standing
from ...common.arrays import Bools, Floats, points_from_keys, row_keys
from ...common.options import Options
from ...laws.base import MOST_PREDICTED_TEXTS
from ...problem.evaluations import Evaluations
from ...problem.problem import Problem
from ..method import Method, MethodKind, Outlook
from ..stopping import FLAT_CALLS
from .assessment import Assessment
from .checks import FEW_CHECKS, Checks, checks_needed, is_almost_exact
from .choice import MIN_VALUES, exploring_points, first_points, initial_size, learning_points
from .coarse import coarse_record, coarse_sample
from .coarse_sample import ImportanceSample
from .coverage import plain_draws, unexplored_inputs
from .estimation import Range
from .search import MAX_INDEX_GROWTH, MAX_PAIRS, Search, index_sought
from .support import support_of
from .surrogate import Surrogate

REASONS = {
    "tol": "The range is within tol.",
    "rtol": "The range is within rtol.",
    "precision": "More calls cannot narrow the range: the tail lies beyond what the simulation can resolve.",
    "resolved": "The precision that was asked for has been reached.",
    "exhausted": "f has been called at every point that could be found.",
    "rebound": "This estimate comes from earlier evaluations, with no new call.",
}
HEAVY_TAIL_NOTE = "The tail of f(X) appears to be so heavy that it has no mean, and then the shortfall is infinite."
#: A round adds this fraction of the calls so far: while the surrogate learns, and while real calls check it. The latter
#: is larger because each check has to simulate the surrogate precisely.
LEARNING_GROWTH, CHECKING_GROWTH = 0.1, 0.2
#: This fraction of the calls explores: while the surrogate learns, once its range is narrow, and while real calls check
#: a range that is not.
EXPLORING_FRACTIONS = {"learning": 0.2, "narrow": 0.34, "checking": 0.05}
#: Real calls begin to check the answer once the surrogate's range is narrow, or else after the first fraction of the
#: budget. But they leave the surrogate the second fraction, up to the first number of calls, and at most the second.
CHECKING_FROM, SMALL_BUDGET_FRACTION, LEARNING_CALLS = 0.3, 0.7, (100, 200)
#: The search for unseen regions of failure needs the tail probability to set its distance. So it waits until that is
#: known within a factor of `SEARCH_RANGE_RATIO`, or until `SEARCH_BUDGET_FRACTION` of the budget is spent.
SEARCH_RANGE_RATIO, SEARCH_BUDGET_FRACTION = 3.0, 0.4
#: A finite distribution of at most this many points is called whole, which gives the exact answer.
FEW_POINTS = 20
#: Discrete inputs may leave no new call to make, though a formula's own inputs give new points. So a run ends once its
#: points exceed this many for each call, plus a fixed allowance.
MAX_POINTS_PER_CALL, SPARE_POINTS = 3, 200


class Kriging(Method):
    """Active-learning kriging, which joins a `Surrogate`, a choice of points, and the `Checks` of its answer.

    Its estimate and range depend only on the evaluations, the seed and its records.
    """

    _MOST_CALLS = 1_000

    def __init__(self, evaluations: Evaluations, options: Options) -> None:
        super().__init__(evaluations, options)
        problem, law = self._problem, self._problem.law
        self._batch, self._seed, self._d = options.batch, options.seed, law.dimension
        self._surrogate = Surrogate(evaluations, options.response)
        self._validation, self._support = self._surrogate.validation, support_of(law)
        self._checks = Checks(evaluations, self._surrogate.name, self._law_key, self._surrogate.told)
        self.records = self._surrogate.records + self._checks.records
        self._search = Search(problem, options.seed) if law.has_normal_scores and not self._support else None
        self._values, self._pending = self._surrogate.values, evaluations.pending
        self._assessment: Assessment | None = None
        #: These count the calls at the latest fit, and the calls that have checked the current answer.
        self._calls_at_fit = self._checking_calls = 0
        #: This is true while the run would stop if no call were pending.
        self._is_done = False
        #: This becomes true once no new point can be found to evaluate, as can happen with discrete inputs.
        self._is_exhausted = False

    def may_fail(self) -> set[bytes]:
        return self._surrogate.may_fail()

    def take_in(self, records: list[dict[str, Any]]) -> None:
        for validation in self._surrogate.validations:
            validation.take_in(records)
        self._checks.take_in(records)
        self.records = self._surrogate.records + self._checks.records

    def tell(self, points: Floats, values: Floats) -> None:
        self._surrogate.tell(points, values)
        self._calls, self._failures = len(self._surrogate.told), self._surrogate.failures
        self._assess()
        if not self.status and self._calls >= self.stopping.budget:
            self.status = "budget"

    def ask(self, slots: int, count: int | None) -> Floats:
        """Return the next points to evaluate, and record what the surrogate predicts there."""
        problem, rng = self._problem, np.random.default_rng([self._seed, self._calls, len(self._pending), 1])
        index, unsent = self._index_to_search(), self._checks.unsent()
        due = self._due_points(index)
        size = min(count or self._round_size(slots, len(due) + len(unsent)), self._calls_left)
        if self._pending and (self._is_done or (self._phase == "narrow" and self._checks.is_waiting)):
            size = min(size, len(due) + len(unsent))
        if size <= 0:
            return np.empty((0, problem.d))
        further, explores = self._further_points(size - len(due) - len(unsent), len(due) + len(unsent), rng)
        points, kinds = np.vstack([unsent, due, further]), np.repeat([0, 1, 2], [len(unsent), len(due), len(further)])
        rows = {key: k for k, key in reversed(list(enumerate(row_keys(points))))}
        fresh = sorted(k for key, k in rows.items() if key not in self._values and key not in self._pending)[:size]
        points, explores = points[fresh], np.append(np.ones(len(unsent) + len(due), bool), explores)[fresh]
        if fresh:
            fit = self._assessment.regimes if self._assessment else None
            level = self._assessment.estimate.predictive.edge if self._assessment else 0.0
            is_far = (kinds[fresh] == 1) & bool(self._search and self._search.is_far(index))
            self._surrogate.record(points, fit, level, is_far, explores, (self._law_and_seed, index))
        self.records = self._surrogate.records + self._checks.records
        if not (fresh or self._pending) or len(self._values) > MAX_POINTS_PER_CALL * self._calls + SPARE_POINTS:
            self._is_exhausted = True
            self._assess()
            self.status = self.status or "exhausted"
        return points

    def _further_points(self, size: int, others: int, rng: np.random.Generator) -> tuple[Floats, Bools]:
        """Return candidates for `size` calls in order of preference, and whether each is exploratory.

        The round has `others` calls besides. A round of checking draws is recorded whole, even if it exceeds `size`.
        """
        law, written, assessment = self._problem.law, self._problem.lattice.written, self._assessment
        pending = points_from_keys(self._pending, self._problem.d)
        called = np.vstack([points_from_keys(self._values, self._problem.d), pending])
        if size <= 0:
            return called[:0], np.zeros(0, bool)
        if assessment is None:
            of_sample = self._sample.design(MIN_VALUES) if self._sample else called[:0]
            points = written(np.vstack([of_sample, first_points(law, called, size, self._seed, rng)]))
            return points, np.full(len(points), law.has_normal_scores)
        share, phase = self._exploring_fraction, self._phase
        count = int(share * (len(called) + size)) - int(share * len(called))
        exploring, draws, is_far = exploring_points(assessment, called, count, rng), called[:0], np.zeros(0, bool)
        if phase != "learning" and count < size:
            planned = max(
                size - count, FEW_CHECKS - self._checking_calls, self._checks_per_round if self._pending else 0
            )
            margin = self.stopping.tolerance.margin(self.standing.value)
            draws, is_far = self._checks.draw(assessment, min(planned, self._calls_left - others - count), margin, rng)
        spare = size - len(draws) - count
        near = learning_points(assessment, np.vstack([pending, exploring]), spare, rng) if spare > 0 else called[:0]
        points = written(np.vstack([exploring, draws, near]))
        return points, np.concatenate([np.ones(len(exploring), bool), is_far, np.zeros(len(near), bool)])

    @property
    def _initial_size(self) -> int:
        return self._surrogate.initial_size(initial_size(self._problem.law), self._sample)

    @property
    def _phase(self) -> str:
        """Return a key of `EXPLORING_FRACTIONS`, which says what the next calls are for."""
        budget, (few, most) = self.stopping.budget, LEARNING_CALLS
        if not self._assessment or self._assessment.has_regions_to_locate:
            return "learning"
        if self._assessment.is_narrow and self._checking_calls < self._checks_needed:
            return "narrow"
        start = min(max(CHECKING_FROM * budget, min(SMALL_BUDGET_FRACTION * budget, few)), most)
        return "checking" if self._assessment.is_narrow or self._calls + len(self._pending) >= start else "learning"

    @property
    def _is_almost_exact(self) -> bool:
        return self._assessment is not None and is_almost_exact(self._assessment.regimes)

    @property
    def _is_on_the_sample(self) -> bool:
        return self._assessment is not None and self._assessment.regimes.space.law is self._sample

    @property
    def _exploring_fraction(self) -> float:
        """Return the fraction of the next calls that explores.

        The search is enough for an almost exact surrogate, and for one on a coarse model's sample, which has explored.
        """
        is_trusted = self._is_on_the_sample or (self._phase == "narrow" and self._is_almost_exact)
        return 0.0 if is_trusted and self._search is not None else EXPLORING_FRACTIONS[self._phase]

    @property
    def _checks_needed(self) -> int:
        """Return the fewest checking calls after which the run may stop."""
        return checks_needed(self._assessment.regimes if self._assessment else None, self._d)

    @property
    def _checks_per_round(self) -> int:
        if self._phase == "narrow":
            return self._checks_needed - self._checking_calls
        return max(int(CHECKING_GROWTH * self.share * self._calls), FEW_CHECKS)

    @property
    def _waits_for_other_questions(self) -> bool:
        """Return whether to ask for nothing in a round in which another question has already asked for calls.

        Those are the initial design, or the first calls that check and search. They improve a rough surrogate so much
        that checks which are drawn afterwards are far fewer.
        """
        is_early = self._phase != "learning" and not self._is_almost_exact and not self._checks.has_any_round_ended
        return self._assessment is None or is_early

    def _round_size(self, slots: int, due: int) -> int:
        """Return the number of calls in the next round, of which `due` have been chosen already."""
        if self._batch:
            return self._batch
        if self._pending and self._waits_for_other_questions:
            return 0
        if self._phase == "learning":
            wanted = max(self._initial_size - self._calls, LEARNING_GROWTH * self.share * self._calls, due)
        elif self._is_done:
            wanted = due
        else:
            wanted = due + math.ceil(self._checks_per_round / (1 - self._exploring_fraction))
        return slots * math.ceil(max(int(wanted), 1) / slots)

    def result_fields(self) -> dict[str, Any]:
        own = self._assessment.fields() if self._assessment else {}
        if self._search and (reached := self._advance_search(self._index_searched)[1]).any():
            own["searched"] = self._search.least_mass(reached)
        if self._assessment:
            own |= {"checked": self._checking_calls, "unchecked_value": self._assessment.estimate.range.value}
            own |= {"notes": (HEAVY_TAIL_NOTE,)} if self._assessment.has_no_mean else {}
        return own

    def outlook(self) -> Outlook:
        """Forecast the total number of calls. It is infinite until only the search and a few checks are left."""
        if self._phase != "narrow":
            return Outlook()
        return Outlook(self._calls + self._checks_per_round + len(self._due_points(self._index_to_search())))

    @cached_property
    def _plain_draws(self) -> Floats:
        return plain_draws(self._problem)

    @cached_property
    def _sample(self) -> ImportanceSample | None:
        """Return the draws with which a coarse model's run checked the same question, if there are enough."""
        return None if self._support else coarse_sample(self._evaluations, self._surrogate.name, self._checks.question)

    @cached_property
    def _law_key(self) -> str:
        """Return a key that identifies the input distribution."""
        return name_by_draws(self._problem.law, 0)

    @property
    def _law_and_seed(self) -> str:
        return f"{self._law_key} {self._seed}"

    @property
    def _index_searched(self) -> float:
        """Return the largest reliability index of any recorded search with this distribution and seed, or 0."""
        searches = (each.search for each in self._validation.rounds)
        return max((index for name, index in searches if name == self._law_and_seed), default=0.0)

    def _index_to_search(self) -> float:
        """Return the reliability index out to which to search for unseen regions, or 0 until a search is due."""
        assessment, searched = self._assessment, self._index_searched
        if not self._search or not assessment:
            return searched
        is_known = assessment.estimate.range_ratio < SEARCH_RANGE_RATIO or (
            not searched and self._calls >= SEARCH_BUDGET_FRACTION * self.stopping.budget
        )
        is_due = assessment.is_narrow or (is_known and 3 * len(self._search) <= self.stopping.budget)
        limit, question = self.stopping.tolerance.limit, self._problem.question
        sought = index_sought(max(assessment.estimate.tail_probability, question.tail_at(limit.under) if limit else 0))
        if not is_due or sought <= searched + MAX_INDEX_GROWTH:
            return searched
        # Where a coarse model has searched, its real values make the comparison with f sharp.
        of_coarse = coarse_record(self._evaluations).get("searches", {}).get(self._law_and_seed, 0.0)
        return of_coarse if self._is_on_the_sample and sought <= of_coarse + MAX_INDEX_GROWTH else sought

    def _advance_search(self, index: float) -> tuple[Floats, Floats]:
        """Return the search's next points, and the index to which each ray is clear, as `Search.advance` does."""
        if not self._search or not index:
            return np.empty((0, self._problem.d)), np.zeros(0)
        return self._search.advance(index, self._pending | self._surrogate.surprises())

    def _due_points(self, index: float) -> Floats:
        """Return the uncalled points of the search for unseen regions. A finite distribution has its extreme points."""
        if not self._support:
            return self._advance_search(index)[0]
        points = self._support.points
        if len(points) > FEW_POINTS:
            points = self._support.extremes(2 * MAX_PAIRS if self._assessment else 0)
        points = self._problem.lattice.written(points)
        return points[[key not in self._values and key not in self._pending for key in row_keys(points)]]

    def _assess(self) -> None:
        """Fit the surrogate if that is due, update the estimate and its range, and set `status` if the run ends."""
        values = np.array(list(self._values.values()))
        is_last = self._calls >= self.stopping.budget or self._is_exhausted
        if (
            self._answer_exactly()
            or not np.isfinite(values).any()
            or (self._calls < self._initial_size and not is_last)
        ):
            return
        called = points_from_keys(self._values, self._problem.d)
        if not self._is_exhausted and unexplored_inputs(self._plain_draws, called).any():
            return
        if (known := values[~np.isnan(values)]).min() == known.max():
            self._handle_constant_values(float(known[0]))
            return
        # While calls are running, a fit after each would leave the workers idle.
        if not (self._assessment and self._pending) or self._calls >= (1 + LEARNING_GROWTH) * self._calls_at_fit:
            self._assessment, self._calls_at_fit = self._new_assessment(), self._calls
        assessment, tolerance = self._assessment, self.stopping.tolerance
        assert assessment is not None
        if not (corrected := self._checks.corrected(assessment)) and is_last:
            assessment.estimate.simulate_further(tolerance)
            corrected = self._checks.disputed(assessment.estimate)
        found, self._checking_calls = corrected or (assessment.estimate.range, 0)
        if assessment.has_no_mean:
            found = found.unbounded_towards(assessment.estimate.predictive.sign)
        # A verdict must not rest on the surrogate's guess at calls that failed.
        ends = [found.lower, found.upper, *assessment.extremes]
        self.standing = Standing(found.value, min(ends), max(ends), None).with_finite_tail_bound(values)
        if len(known) < MIN_VALUES and not self._is_exhausted:
            self.standing = replace(self._initial_standing, value=self.standing.value)
        status = self._reason_to_stop(assessment, found)
        self._is_done = status is not None
        if assessment.failures_matter and self._options.on_error == "raise":
            self.status = "failures"
        elif status and not self._pending and not len(self._due_points(self._index_to_search())):
            self.status = status
        elif self.stopping.is_stalled_by_failures(self._calls, self._failures, self.standing.width):
            self.status = "failures"

    def _new_assessment(self) -> Assessment:
        """Fit the surrogate, and estimate on a coarse model's sample if it is precise enough, else by simulation."""
        given = self._values, self._validation, self.stopping.tolerance, self._seed
        if on_the_sample := self._surrogate.on_the_sample(self._sample):
            found = Assessment(self._problem, self._surrogate.fit(self._values, on_the_sample), *given)
            if found.estimate.can_meet(self.stopping.tolerance):
                return found
        return Assessment(self._problem, self._surrogate.fit(self._values), *given)

    def _reason_to_stop(self, assessment: Assessment, found: Range) -> str | None:
        """Return the status with which the run can end once its search is complete, or None if it must go on."""
        tolerance, standing = self.stopping.tolerance, self.standing
        if assessment.has_no_mean:
            return "precision" if self._calls >= 3 * self._initial_size else None
        is_surprised = assessment.is_narrow and self._surrogate.was_surprised
        if self._checking_calls < self._checks_needed or assessment.has_regions_to_locate or is_surprised:
            return None
        if math.isinf(standing.value):
            return "failures"
        if met := tolerance.met_by(standing.lower, standing.upper, standing.value, found.width):
            return met
        if tolerance.decides(found.lower, found.upper):
            return "failures"
        return "precision" if assessment.is_narrow and assessment.estimate.is_unresolved else None

    def _answer_exactly(self) -> bool:
        """If f is known at every point of a finite distribution, end with the exact answer and return True."""
        support, problem = self._support, self._problem
        if support is None or self._pending or (len(support.points) > 10 * FEW_POINTS * self._calls):
            return False
        if np.isnan(values := self._checks.observed(None, problem.lattice.written(support.points))).any():
            return False
        value, *ends = (problem.question.answer(values + x * problem.f_error, support.masses) for x in (0, -1, 1))
        self.standing = Standing(value, min(ends), max(ends), None).with_finite_tail_bound(values)
        self.status, self._assessment = self.stopping.tolerance.met_by(min(ends), max(ends), value) or "exhausted", None
        return True

    def _handle_constant_values(self, value: float) -> None:
        """Set the estimate when all calls gave one value. Nothing can be fitted, so the calls go on exploring.

        The run stops if too many calls have failed, or after `FLAT_CALLS` calls if it has no budget.
        """
        self.standing = replace(
            self._initial_standing, value=self._problem.question.answer(np.array([value]), np.ones(1))
        )
        if self._failures >= MIN_VALUES and self._options.on_error == "raise":
            self.status = "failures"
        elif self.stopping.has_no_budget and self._calls >= FLAT_CALLS:
            self.status = "precision"


def _why_not(problem: Problem) -> str | None:
    if (texts := max(map(len, problem.law.choices))) > MOST_PREDICTED_TEXTS:
        return f"Kriging can predict f over a choice of {MOST_PREDICTED_TEXTS} texts at most, not of {texts:,}."
    return problem.why_no_draws()


KRIGING = MethodKind(
    Kriging,
    _why_not,
    takes=frozenset({"batch", "seed", "coarse", "coarse_budget"}),
    uses_slopes=False,
    draws_points=True,
    own_tail_mass=1e-15,  # Calls stay inside the box, so it must leave out next to nothing.
    caveat=(
        "an unseen region of failure can make this wrong",
        "the error of a surrogate fitted to the calls, and of sampling it",
    ),
    first_round=MIN_VALUES,
    reasons=REASONS,
)
