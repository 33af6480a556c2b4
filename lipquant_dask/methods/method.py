"""What the driver sees of a method, and the rules for stopping that all methods share."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from ..problem.arrays import EPS, Floats
from ..problem.lipschitz import Constant
from ..problem.problem import Problem
from .bracket import new_bracket
from .evidence import Evidence

#: With no stated constant, a run does not stop on values that show no slope before it has seen this many.
FLAT_CALLS = 200
#: A run stops when no number of calls could take more than this part off its width.
STALLED = 0.01


@dataclass(frozen=True)
class Candidate:
    """One guess at an unknown constant, as it stands after a level."""

    lipschitz: Constant
    #: Its part of the budget, and what it would have spent alone.
    share: int
    calls: int
    #: "live", or "retired" when its next level exceeded its share.
    fate: str
    #: Whether the values seen so far contradict it.
    refuted: bool


@dataclass(frozen=True)
class Standing:
    """The answer after a round."""

    value: float
    lower: float
    upper: float
    #: The constant under which the bounds hold.
    lipschitz: Constant | None
    #: With the level method and no stated constant: each guess, and the calls that sharing points saved.
    candidates: tuple[Candidate, ...] = ()
    saved: int = 0


class Method(ABC):
    """The driver calls `learn` once, then `ask` and `tell` in turn until `status` is set."""

    #: Whether every evaluation given to `learn` is used, and so counts against the budget.
    uses_any_point = False
    #: The budget when only `tol` is given.
    most_calls = 10_000_000

    def __init__(self, problem: Problem, budget: int | None, tol: float | None) -> None:
        self.problem, self.tol = problem, tol
        self.open_ended = budget is None
        self.budget = self.most_calls if budget is None else budget
        self.evidence = Evidence(problem)
        self.calls = self.failures = 0
        self.status: str | None = None
        #: The least budget that would buy another level, where the next does not fit.
        self.next_budget: int | None = None
        nothing = new_bracket(problem)
        self.standing = self._ignorance = Standing(math.nan, nothing.lower, nothing.upper, problem.constant)
        self._milestone = 0, math.inf

    def learn(self, points: Floats, values: Floats) -> None:
        """Hear of evaluations that were not asked for."""
        self.verify(points, values)

    def verify(self, points: Floats, values: Floats) -> None:
        """Even evaluations that go unused can refute the constant."""
        if self.problem.constant is not None:
            Evidence(self.problem).take(*self.problem.in_domain(points, values))

    @abstractmethod
    def ask(self, slots: int) -> Floats:
        """The next points, (n, d), for `slots` calls at once. If there are none, this sets `status`."""

    @abstractmethod
    def tell(self, values: Floats) -> None:
        """The values at the points last asked for, with NaN where f failed."""

    def calls_needed(self) -> float:
        """A rough forecast of the calls in all that `tol` will take, for the time left."""
        width, d = self.standing.upper - self.standing.lower, len(self.problem.law.lower)
        if self.tol is None or d > 20 or not self.tol < width < 1e12 * self.tol:
            return math.inf
        # Widths fall as calls**(-1 / (d - 1)), and in d = 1 by a third with every few calls.
        return self.calls * (width / self.tol) ** (d - 1) + 6 * math.log(width / self.tol)

    def _count(self, values: Floats) -> None:
        self.calls += len(values)
        self.failures += int(np.isnan(values).sum())

    def _may_stop(self) -> bool:
        return self.problem.constant is not None or self.evidence.steepest > 0 or self.calls >= FLAT_CALLS

    def _judge(self, floor: float, rounding: float) -> None:
        """Set `status` if the bounds are narrow enough, or if more calls cannot narrow them.

        `floor` is the width that would be left if f were known at every point, and `rounding` the part of
        a cell's interval that is there for rounding.
        """
        if self.problem.constant is None and len(self.evidence) < 2:
            # One value shows no slope, and bounds for a constant of zero would only mislead.
            self.standing = replace(self._ignorance, value=self.standing.value)
        width = self.standing.upper - self.standing.lower
        if not self._may_stop() or not len(self.evidence):
            return
        if self.tol is not None and width <= self.tol:
            self.status = "tol"
            return
        if self.problem.question.alpha is None:
            rounding = EPS * self.standing.upper
        # With a `tol` out of reach, stop well short of the floor, where each step costs the most.
        nearness = STALLED if self.tol is None else 0.25 if floor > (1 - STALLED) * self.tol else 0
        if width < math.inf and width - floor <= max(nearness * width, 8 * rounding):
            self.status = self._obstacle(width, rounding)
        elif self.open_ended and self.failures and self.calls >= max(4 * self._milestone[0], FLAT_CALLS):
            # The floor cannot foresee where f fails, so watch for bounds that have ceased to move.
            if 0.9 * self._milestone[1] < width < math.inf:
                self.status = "failures"
            self._milestone = self.calls, width

    def _obstacle(self, width: float, rounding: float) -> str:
        """What holds the bounds apart once more calls cannot help."""
        problem = self.problem
        if problem.question.alpha is None:
            tail, inexact = width < 2 * problem.law.outside, problem.f_error > 0
        else:
            inexact = problem.f_error > max(width / 4, rounding)
            tail = not inexact and problem.law.outside > 0 and width > 1e3 * rounding
        return "tail_mass" if tail else "f_error" if inexact else "precision"
