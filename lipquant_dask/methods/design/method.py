"""The loop of curves and optima: learn one surrogate, search once for unseen regions, and check with real calls.

A *case* is one event at one design. A subclass says which cases its answer rests on, as `Target`s.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.stats import qmc

from ...bounds.betting.stream import digest_of, name_by_draws
from ...bounds.standing import Standing
from ...common.arrays import Bools, Floats, points_from_keys
from ...common.options import Options
from ...laws.parametric import Design, Parametric
from ...problem.evaluations import Evaluations
from ...problem.questions.design import DesignQuestion
from ...problem.questions.limit import Limit
from ..kriging.assessment import Assessment
from ..kriging.checks import FEW_CHECKS, Checks, checks_needed
from ..kriging.choice import MIN_VALUES, exploring_points, initial_size
from ..kriging.coverage import plain_draws, unexplored_inputs
from ..kriging.exploration import initial_design, wide_draws
from ..kriging.formula_fit import FormulaFit
from ..kriging.surrogate import Surrogate
from ..method import Method
from ..stopping import FLAT_CALLS
from ..tolerance import Tolerance
from .case import Case, Target
from .search import SearchOverDesigns

#: A round adds this fraction of the calls so far, but at least this many calls.
GROWTH, FEWEST_IN_A_ROUND = 0.15, 3
#: This fraction of the calls explores while the surrogate learns.
EXPLORING_FRACTION = 0.15
#: The surrogate learns for this fraction of the budget, but no fewer calls than the second fraction of it up to the
#: first number, and no more than the second number. After that, real calls narrow the ranges.
LEARNING_FRACTION, SMALL_BUDGET_FRACTION, LEARNING_CALLS = 0.4, 0.7, (100, 300)
#: An assessment judges whether failed calls matter by this relative tolerance, if the user gave none.
USUAL_RTOL = 0.2


class DesignMethod(Method):
    """Active-learning kriging over the designs of a `Parametric` distribution.

    Its answer depends only on the evaluations, the seed and its records. One record, of the kind "design", holds the
    `_state`: the cases that are checked, the search, and the design from which an optimisation starts.
    """

    _MOST_CALLS = 1_000

    def __init__(self, evaluations: Evaluations, options: Options) -> None:
        super().__init__(evaluations, options)
        law, question = self._problem.law, self._problem.question
        assert isinstance(law, Parametric)
        assert isinstance(question, DesignQuestion)
        self._laws, self._space, self._question, self._seed = law, law.space, question, options.seed
        self._events = list(map(self._problem.of_an_event, question.events))
        self._surrogate = Surrogate(evaluations, None)
        key = digest_of(name_by_draws(law, options.seed), question.events, question.cost is None)
        stored = [each for each in evaluations.table.records_of("design") if each["stream"] == key]
        self._state: dict[str, Any] = {"kind": "design", "stream": key, "index": 0}
        self._state |= stored[-1] if stored else {"start": law.space.centre, "checked": (), "search": ()}
        self._checks = {(event, design): self._checks_of(event, design) for event, design in self._state["checked"]}
        self._fit: FormulaFit | None = None
        self._cases: dict[tuple[int, Design], Case] = {}
        self._targets: list[Target] = []
        #: This becomes true once no new point can be found to evaluate, as can happen with discrete inputs.
        self._is_exhausted = False
        self._plain_draws = plain_draws(self._problem)
        self._update_records()

    @abstractmethod
    def _review(self, is_precise: bool) -> list[Target]:
        """Work out the answer from the current fit, and return the cases that it rests on.

        The simulations need to be precise only if `is_precise`, which is when the run may end.
        """

    @abstractmethod
    def _places_to_search(self) -> list[tuple[Design, float]]:
        """Return the designs at which an unseen region would matter, each with the probability that it would add to."""

    def _has_designs_to_explore(self) -> bool:
        """Return whether a design other than those of the targets may change the answer."""
        return False

    def _points_at_other_designs(self, count: int, chosen: Floats) -> Floats:
        """Return `count` points that teach the surrogate about such a design, given the points already `chosen`."""
        return chosen[:0]

    def _case(self, event: int, design: Design) -> Case:
        """Return the case by the current fit. Each is assessed once."""
        if (event, design) not in self._cases:
            assert self._fit is not None
            problem, (tol, rtol, _) = self._events[event].under(self._laws.at(design)), self.stopping.tolerance
            tolerance = Tolerance(tol, rtol or USUAL_RTOL, Limit.of(self._question.limits[event], None))
            values, validation = self._surrogate.values, self._surrogate.validation
            assessment = Assessment(problem, self._fit.under(problem), values, validation, tolerance, self._seed)
            self._cases[event, design] = Case(
                event, design, assessment, self._checks.get((event, design)), self._is_last
            )
        return self._cases[event, design]

    def _checked_designs(self, event: int) -> list[Design]:
        """Return the designs at which checks of this event have begun, the earliest first."""
        return [design for own, design in self._checks if own == event]

    def _checks_of(self, event: int, design: Design) -> Checks:
        law, name = self._laws.at(design), f"{self._events[event].root} at {self._space.text(design)}"
        evaluations = self._evaluations.of(self._events[event].under(law))
        return Checks(evaluations, name, name_by_draws(law, 0), self._surrogate.told)

    def _update_records(self, **changes: Any) -> None:
        self._state = self._state | {"checked": tuple(self._checks)} | changes
        of_checks = (record for each in self._checks.values() for record in each.records)
        self.records = [*self._surrogate.records, *of_checks, self._state]

    def may_fail(self) -> set[bytes]:
        return self._surrogate.may_fail()

    def tell(self, points: Floats, values: Floats) -> None:
        table, values = self._evaluations.table, values.copy()
        for row in np.flatnonzero(np.isinf(values)):
            failure = table.failure_at(self._evaluations.keys(points[[row]])[0])
            if any(each.value_for(failure) != values[row] for each in self._events):
                values[row] = math.nan  # One surrogate cannot count a failed call for some events and not for others.
        self._surrogate.tell(points, values)
        self._calls, self._failures = len(self._surrogate.told), self._surrogate.failures
        self._assess()

    @property
    def _initial_size(self) -> int:
        return self._surrogate.initial_size(initial_size(self._laws)) + len(self._space.names)

    @property
    def _is_last(self) -> bool:
        return self._calls >= self.stopping.budget or self._is_exhausted

    def _assess(self) -> None:
        """Fit the surrogate, work out the answer, and set `status` if the run ends."""
        if self._can_fit():
            fit = self._surrogate.fit(self._surrogate.values)
            assert isinstance(fit, FormulaFit)
            self._fit, self._cases = fit, {}
            self._targets = self._review(is_precise=False)
            if self._is_last or not self._is_learning:
                self._targets = self._review(is_precise=True)
            self.standing = Standing(*max(self._targets, key=lambda each: each.excess).found, None)
            self.status = self._reason_to_stop()
        elif self._failures >= MIN_VALUES and self._options.on_error == "raise":
            self.status = "failures"
        elif self.stopping.has_no_budget and self._calls >= FLAT_CALLS:
            self.status = "precision"
        if not self.status and self._is_last:
            self.status = "exhausted" if self._is_exhausted else "budget"

    def _can_fit(self) -> bool:
        """Return whether enough calls have succeeded, with different values, all over the designs' distributions."""
        values = np.array(list(self._surrogate.values.values()))
        called, known = points_from_keys(self._surrogate.values, self._problem.d), values[~np.isnan(values)]
        if len(known) < (MIN_VALUES if not self._is_exhausted else 2) or not np.isfinite(known).any():
            return False
        is_covered = self._calls >= self._initial_size and not unexplored_inputs(self._plain_draws, called).any()
        outputs = self._evaluations.outputs_at(called[np.isfinite(values)])
        return (is_covered or self._is_last) and bool(np.ptp(outputs, axis=0).any() or np.isinf(known).any())

    @property
    def _is_learning(self) -> bool:
        """Return whether the next calls should improve the surrogate, and not yet check it."""
        budget, (few, most) = self.stopping.budget, LEARNING_CALLS
        if any(each.case.assessment.has_regions_to_locate for each in self._targets):
            return True
        if self._calls >= min(max(LEARNING_FRACTION * budget, min(SMALL_BUDGET_FRACTION * budget, few)), most):
            return False
        return self._has_designs_to_explore() or any(each.surrogate_excess > 1 for each in self._targets)

    def _reason_to_stop(self) -> str | None:
        """Return the status with which the run ends before its budget is spent, or None if it goes on."""
        if self._options.on_error == "raise" and any(x.case.assessment.failures_matter for x in self._targets):
            return "failures"
        if self._is_learning or self._checks_due(FEW_CHECKS) or self._surrogate.was_surprised:
            return None
        if not (search := self._search_made()) or len(search.due(self._surrogate.surprises())):
            return None
        return "failures" if any(each.excess > 1 for each in self._targets) and self._failures else "resolved"

    def _checks_due(self, size: int) -> list[tuple[Target, int]]:
        """Return the targets that need more checking calls, each with its number of them in a round of about `size`."""
        required = [each for each in self._targets if each.must_be_checked]
        assert self._fit is not None
        needed = max(math.ceil(checks_needed(self._fit, self._laws.dimension) / len(required)), FEW_CHECKS)
        if due := [
            (x, max(needed - x.case.checking_calls, FEW_CHECKS)) for x in required if x.case.checking_calls < needed
        ]:
            return due
        wide = sorted((each for each in self._targets if self._can_be_narrowed(each)), key=lambda each: -each.excess)
        # A range that is wide because a checked neighbour's is, narrows with the neighbour's.
        waiting = {each.case.event for each in wide if each.case.checked}
        wide = [each for each in wide if each.case.checked or each.case.event not in waiting][: size // FEW_CHECKS or 1]
        return [(each, max(size // len(wide), FEW_CHECKS)) for each in wide]

    @staticmethod
    def _can_be_narrowed(target: Target) -> bool:
        """Return whether the range is too wide, and not only because of failed calls or a tail that is out of reach."""
        assessment = target.case.assessment
        if assessment.extremes and np.ptp([*assessment.extremes, target.case.own.value]) > target.allowed:
            return False
        return target.excess > 1 and not (assessment.estimate.is_unresolved and target.surrogate_excess <= 1)

    def _search_made(self) -> SearchOverDesigns | None:
        """Return the recorded search for unseen regions, unless there is none or it no longer serves the answer."""
        if not self._state["search"]:
            return None
        search = SearchOverDesigns(self._problem, self._laws, self._seed, self._state["search"])
        return search if search.serves(self._places_to_search()) else None

    def ask(self, slots: int, count: int | None) -> Floats:
        """Return a round of points, and record what the surrogate predicts there."""
        rng, batch = np.random.default_rng([self._seed, self._calls, 1]), self._options.batch
        wanted = max(self._initial_size - self._calls, int(GROWTH * self._calls), FEWEST_IN_A_ROUND)
        size = min(batch or slots * math.ceil(wanted / slots), self._calls_left)
        none = np.empty((0, self._problem.d))
        searching, checking, learning = none, none, none
        if self._fit is None:
            exploring = self._first_points(size, rng)
        elif len(unsent := np.vstack([none, *(each.unsent() for each in self._checks.values())])):
            checking, exploring = unsent, none
        else:
            if not self._is_learning:
                searching = self._search_points()
                checking = self._checking_points(max(size - len(searching), FEW_CHECKS), len(searching), rng)
            due = len(searching) + len(checking)
            size = min(batch or slots * math.ceil((due or size) / slots), self._calls_left)
            exploring, learning = self._learning_points(size - due, np.vstack([searching, checking]), rng)
        parts = checking, searching, exploring, learning
        points, kinds = self._problem.lattice.written(np.vstack(parts)), np.repeat(range(4), list(map(len, parts)))
        fresh = self._uncalled(points)[:size]
        self._record(points[fresh], kinds[fresh] == 1, kinds[fresh] < 3)
        if not fresh:
            self._is_exhausted = True
            self._assess()
        return points[fresh]

    def _uncalled(self, points: Floats) -> list[int]:
        """Return the first row for each call that these points need, and that has not been made."""
        rows = {key: k for k, key in reversed(list(enumerate(self._evaluations.keys(points))))}
        return sorted(k for key, k in rows.items() if key not in self._surrogate.told)

    def _record(self, points: Floats, is_searched: Bools, explores: Bools) -> None:
        """Record the predictions at these points, and the method's state."""
        outputs = [output for each in self._events for output in each.root.outputs]
        # A far call is left out of the fit if it falls on the predicted side of an output's level. An output that
        # several events use has several levels, so its calls must all be fitted.
        is_far = is_searched & (len(set(outputs)) == len(outputs))
        if len(points):
            self._surrogate.record(points, self._fit, 0.0, is_far, explores, ("", 0.0))
        self._update_records()

    def _first_points(self, size: int, rng: np.random.Generator) -> Floats:
        """Return candidates for use before there is a fit: a Latin hypercube in designs and inputs, and wide draws."""
        space, count = self._space, self._initial_size
        positions = qmc.LatinHypercube(len(space.names), rng=self._seed).random(count)
        laws = [self._laws.at(design) for design in (space.centre, *map(space.design_at, positions[1:]))]
        design = np.array([initial_design(x, count, np.random.default_rng(self._seed))[k] for k, x in enumerate(laws)])
        wide = np.vstack([wide_draws(law, design, 2 * size, rng) for law in laws])
        return np.vstack([design, rng.permutation(wide)])

    def _learning_points(self, size: int, chosen: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return about `size` points in all: those that explore, and those that most improve the surrogate."""
        if size <= 0:
            return chosen[:0], chosen[:0]
        called, targets = points_from_keys(self._surrogate.values, self._problem.d), self._targets
        excess = np.array([each.surrogate_excess for each in targets]).clip(1e-6, 1e6)
        weights = np.log(excess).clip(0, 3) + 0.3 * (excess > 1) if (excess > 1).any() else excess
        count = int(EXPLORING_FRACTION * (self._calls + size)) - int(EXPLORING_FRACTION * self._calls)
        around = targets[rng.choice(len(targets), p=weights / weights.sum())].case
        exploring = exploring_points(around.assessment, np.vstack([called, chosen]), count, rng)
        chosen, first = np.vstack([chosen, exploring]), len(chosen) + count
        if self._has_designs_to_explore():
            own = (size - count + 1) // 2 if (excess > 1).any() else size - count
            chosen = np.vstack([chosen, self._points_at_other_designs(own, chosen)])
        left = size - count - len(chosen) + first
        counts = np.diff(np.floor(left * weights.cumsum() / weights.sum() + rng.random()), prepend=0).astype(int)
        for target, own in zip(targets, counts.tolist(), strict=True):
            if own:
                chosen = np.vstack([chosen, target.case.assessment.informative_points(own, chosen, rng)])
        spare = self._laws.at(around.design).draw(rng, 10 * size)
        return exploring, np.vstack([chosen[first:], spare])

    def _search_points(self) -> Floats:
        """Return the points that the search for unseen regions still needs, after planning it if need be."""
        if not (search := self._search_made()):
            search = SearchOverDesigns.planned(self._problem, self._laws, self._seed, self._places_to_search())
            self._update_records(search=search.rays)
        return search.due(self._surrogate.surprises())

    def _checking_points(self, size: int, others: int, rng: np.random.Generator) -> Floats:
        """Draw and record the rounds of checking calls that are due and fit the budget, beside `others` calls."""
        points = np.empty((0, self._problem.d))
        for (case, _, allowed, _), count in self._checks_due(size):
            if (count := min(count, self._calls_left - len(points) - others * bool(len(points)))) < FEW_CHECKS:
                break
            if (case.event, case.design) not in self._checks:
                self._checks[case.event, case.design] = self._checks_of(case.event, case.design)
            tol = min(allowed, max(case.own.value, 1e-300))
            points = np.vstack(
                [points, self._checks[case.event, case.design].draw(case.assessment, count, tol, rng)[0]]
            )
        return points

    def _common_fields(self, ranges: Sequence[Sequence[float]]) -> dict[str, Any]:
        """Return the fields of a result that sum up these `ranges` of probabilities, and the checks."""
        checked = sum(each.case.checking_calls for each in self._targets)
        ends = {"lower": min(each[1] for each in ranges), "upper": max(each[2] for each in ranges)}
        is_searched = self._fit and (search := self._search_made()) and not len(search.due(self._surrogate.surprises()))
        return {"value": math.nan, **ends, "checked": checked, "is_searched": bool(is_searched)}
