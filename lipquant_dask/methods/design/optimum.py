"""The method for the cheapest design at which each event's probability is at most its limit."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...common.arrays import Floats
from ...common.options import Options
from ...laws.parametric import Design
from ...problem.evaluations import Evaluations
from ...problem.questions.limit import verdict_on
from ..kriging.estimation import Range
from ..kriging.learning import by_variance_reduction
from .case import LEAST, Case, Target
from .method import DesignMethod
from .sora import Solution, Sora

#: With no tolerance given, the range of a binding limit's probability may be this fraction of the limit wide.
DEFAULT_RTOL = 0.25
#: The hopeful design is the optimum if the surrogate errs by this many standard deviations towards safety. It is
#: explored while it is cheaper by this fraction, or while its worst reliability index is higher by this much.
HOPE, WORTHWHILE_SAVING, WORTHWHILE_INDEX = 2.0, 0.01, 0.1
#: Checks at one design also serve those within this fraction of each parameter's range, if their
#: probabilities are within this factor.
CHECK_REACH, CHECK_RATIO = 0.05, 20
#: Real calls check each limit whose range reaches this fraction of it.
CHECKED_FROM = 0.05
#: The design is moved, at most this many times, until the upper end of each binding range lies between this fraction of
#: its limit and the limit itself. Each move aims at the last fraction.
MOST_MOVES, NEAR_ENOUGH, AIM = 6, 0.85, 0.95
#: A limit is said to bind if its range reaches this fraction of it.
BINDS_FROM = 0.7


class LimitAtDesign(NamedTuple):
    """The probability of an `event` at the chosen design, with its likely range and its `limit`.

    `checked` is the number of real calls that checked it, at that design or at one very near.
    """

    event: str
    limit: float
    value: float
    lower: float
    upper: float
    checked: int

    @property
    def binds(self) -> bool:
        """Whether this limit keeps the design from being cheaper, or is broken."""
        return math.isfinite(self.value) and self.upper >= BINDS_FROM * self.limit

    @property
    def verdict(self) -> str | None:
        """Whether the limit "holds", "fails" or is "undecided", by the range."""
        return verdict_on(self.lower, self.upper, self.limit, None)


@dataclass(frozen=True)
class ChosenDesign:
    """The design that an optimisation chose within the `ranges` of the parameters, with its cost and its limits."""

    parameters: dict[str, float]
    ranges: dict[str, tuple[float, float]]
    cost: float
    cost_text: str
    limits: tuple[LimitAtDesign, ...]
    #: This is true if the surrogate's error leaves room for a design that is notably cheaper, or nearer to passing.
    may_be_bettered: bool


class OptimumMethod(DesignMethod):
    """The method that learns the surrogate at its own optimum, and wherever its error may hide a better one.

    The chosen design meets each limit with the upper end of its range, and not only with its estimate.
    """

    def __init__(self, evaluations: Evaluations, options: Options) -> None:
        super().__init__(evaluations, options)
        assert self._question.cost is not None
        self._cost, self._limits = self._question.cost, np.array(self._question.limits, float)
        self._design: Design = self._state["start"]
        self._sora: Sora
        #: This is the hopeful design, while it is worth exploring.
        self._hopeful: Solution | None = None
        self._found: list[LimitAtDesign] = []

    def _review(self, is_precise: bool) -> list[Target]:
        if is_precise:
            self._design = self._adjusted_to_the_ranges()
        else:
            assert self._fit is not None
            mixtures = [self._fit.under(each).checked_mixture for each in self._events]
            self._sora = Sora(self._laws, self._cost, mixtures, self._limits.tolist(), self._seed)
            best = self._sora.solve(self._state["start"])
            hopeful = self._sora.minimise(HOPE, is_global=True)
            is_cheaper = best.cost - hopeful.cost > WORTHWHILE_SAVING * self._sora.cost_scale and not hopeful.worst
            is_safer = bool(best.worst) and (not hopeful.worst or hopeful.worst < best.worst - WORTHWHILE_INDEX)
            self._design, self._hopeful = (
                self._near_the_checks(best).design,
                hopeful if is_cheaper or is_safer else None,
            )
        return self._targets_at(self._design, is_precise)

    def _near_the_checks(self, best: Solution) -> Solution:
        """Return the best design that the latest checks serve, if it is nearly as good as the `best` of all.

        Near an optimum the cost is flat, so the least error of a fit can move the best design out of their reach.
        """
        if not self._checks:
            return best
        sora, anchor = self._sora, self._space.position_of([*self._checks][-1][1])
        whole, sora.bounds = sora.bounds, np.clip(anchor + 0.99 * CHECK_REACH * np.array([[-1], [1]]), 0, 1)
        near = sora.minimise()
        is_as_safe = near.worst <= best.worst + WORTHWHILE_INDEX / 2 * bool(best.worst)
        if is_as_safe and (best.worst or near.cost - best.cost <= WORTHWHILE_SAVING / 2 * sora.cost_scale):
            return near
        sora.bounds = whole
        return best

    def _targets_at(self, design: Design, is_precise: bool) -> list[Target]:
        """Return a target for each event at this design, and then one for each nearby design whose checks serve it."""
        own, anchors, self._found = [], [], []
        for event, (text, limit) in enumerate(zip(self._question.events, self._limits.tolist(), strict=True)):
            case = self._case(event, design)
            anchor = self._anchor_of(case)
            for each in (case, anchor) if is_precise else ():
                each.refine(self._allowed(limit, each.own))
            found, there = (each.range_given([anchor], self._space) for each in (case, anchor))
            own.append(Target(case, found, self._allowed(limit, found)))
            anchors.append(
                Target(anchor, there, self._allowed(limit, found) * max(there.value / (found.value or 1), 1))
            )
            self._found.append(LimitAtDesign(text, limit, found.value, found.lower, found.upper, anchor.checking_calls))
        uses = np.array([each.upper / each.limit for each in self._found])
        for event in np.flatnonzero(uses >= min(CHECKED_FROM, uses.max())).tolist():
            if anchors[event].case is own[event].case:
                own[event] = own[event]._replace(must_be_checked=True)
            else:
                own.append(anchors[event]._replace(must_be_checked=True))
        return own

    def _anchor_of(self, case: Case) -> Case:
        """Return the latest checked case that is near this one in its design and its probability, or else this case."""
        checked = self._checked_designs(case.event)
        near = [
            x for x in checked if self._space.distance(x, case.design) <= CHECK_REACH and case.design not in checked
        ]
        latest = self._case(case.event, near[-1]) if near else case
        values = np.clip([case.own.value, latest.own.value], CHECKED_FROM * self._limits[case.event] / CHECK_RATIO, 1)
        return latest if values.max() <= CHECK_RATIO * values.min() else case

    def _allowed(self, limit: float, found: Range) -> float:
        """Return the allowed width of a range. Far from its limit, it need only stay clear of that."""
        return max(self.stopping.tolerance.at(limit) or DEFAULT_RTOL * limit, 0.8 * abs(found.value - limit))

    def _adjusted_to_the_ranges(self) -> Design:
        """Move the design until precise simulations and the checks put the binding ranges just under their limits."""
        sora, passing = self._sora, []
        best = sora.minimise()
        for _ in range(MOST_MOVES):
            uppers = np.array([each.found.upper for each in self._targets_at(best.design, True)][: len(self._limits)])
            is_broken, is_active = uppers > self._limits, best.shortfalls > -WORTHWHILE_INDEX / 5
            passing += [] if is_broken.any() else [best]
            if not (is_off := is_broken | (is_active & (uppers < NEAR_ENOUGH * self._limits))).any():
                break
            measured = special.ndtri(uppers.clip(LEAST, 1 - LEAST)) - special.ndtri(AIM * self._limits)
            sora.allowances += is_off * (measured - np.sinh(best.shortfalls)).clip(-1, 1)
            if (moved := sora.minimise()).design == best.design:
                break
            best = moved
        return min(passing, key=lambda each: each.cost, default=best).design

    def _has_designs_to_explore(self) -> bool:
        return self._hopeful is not None

    def _points_at_other_designs(self, count: int, chosen: Floats) -> Floats:
        """Return points at the hopeful design, for the events that are likeliest to break their limits there."""
        assert self._hopeful is not None
        particles = [self._sora.particles_at(k, self._hopeful.design) for k in range(len(self._events))]
        events = np.flatnonzero(self._hopeful.shortfalls >= self._hopeful.shortfalls.max() - WORTHWHILE_INDEX)
        points = chosen
        for event in np.resize(np.roll(events, self._calls), count):
            z, process = particles[event], self._sora.margins[event].mixture.processes[0]
            points = np.vstack([points, z[by_variance_reduction(process, z, np.ones(len(z)), z, points, 1)]])
        return points[len(chosen) :]

    def _places_to_search(self) -> list[tuple[Design, float]]:
        return [(self._design, float(self._limits.min()))]

    def ask(self, slots: int, count: int | None) -> Floats:
        self._update_records(start=self._design)
        return super().ask(slots, count)

    def result_fields(self) -> dict[str, Any]:
        space, pairs = self._space, zip(self._question.events, self._limits.tolist(), strict=True)
        limits = self._found or [LimitAtDesign(event, limit, math.nan, 0.0, 1.0, 0) for event, limit in pairs]
        chosen = ChosenDesign(
            parameters=space.named(self._design),
            ranges=dict(zip(space.names, zip(space.lows, space.highs, strict=True), strict=True)),
            cost=self._cost(self._design),
            cost_text=self._cost.text,
            limits=tuple(limits),
            may_be_bettered=self._hopeful is not None or not self._found,
        )
        return self._common_fields([each[2:5] for each in limits]) | {"chosen": chosen}
