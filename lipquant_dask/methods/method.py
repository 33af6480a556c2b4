"""The contract between a campaign and a method.

A *method* chooses points and computes the answer. A *campaign* runs it: the campaign has the model f called at those
points, and stores the calls in the *table*. A point is *pending* from when it is asked for until its value arrives.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..bounds.standing import Standing
from ..common.arrays import Floats
from ..common.options import Options
from ..problem.evaluations import Evaluations
from ..problem.problem import Problem
from .stopping import StoppingRule


class Outlook(NamedTuple):
    """A rough forecast of the work that a run has left, from which its remaining time is estimated."""

    #: This is the total number of calls that the tolerance will need.
    calls: float = math.inf
    #: This is the final round's computing time, as a multiple of the latest round's.
    last_effort: float = 1.0


class Method(ABC):
    """A method chooses the points at which to call f, and turns the values into an answer.

    A subclass implements `ask` and `tell`, which a campaign calls in turn until `status` is set. The first call is to
    `tell` if the table already has calls and the method `uses_any_point`. A method reads the table, the pending points
    and the records of earlier runs through its `Evaluations`, and changes none of them. Its answer must not depend on
    the order in which calls end. It knows nothing of files, Dask or clocks.

    Attributes
    ----------
    standing : Standing
        The current answer.
    status : str or None
        The reason why the run has ended, or None until it has.
    stopping : StoppingRule
        The budget and the tolerance.
    records : list of dict
        The records of the method's choices that a resumed run needs. They are stored before their calls are made.
    history : list of (int, Standing)
        The number of calls and the answer after each recorded choice, if the method can recover those.
    level : int or None
        The refinement level of the points last asked for, if the method has levels.
    share : float
        The fraction of a round that is for this method's question. The campaign sets it.
    """

    #: This budget applies when the user gives none.
    _MOST_CALLS = 100_000

    def __init__(self, evaluations: Evaluations, options: Options) -> None:
        self._evaluations, self._problem, self._options = evaluations, evaluations.problem, options
        self._calls = self._failures = 0
        self.standing = self._initial_standing = Standing.before_any_call(self._problem)
        self.status: str | None = None
        self.stopping = StoppingRule(options, self._MOST_CALLS)
        self.records: list[dict[str, Any]] = []
        self.history: list[tuple[int, Standing]] = []
        self.level: int | None = None
        self.share = 1.0

    @abstractmethod
    def ask(self, slots: int, count: int | None) -> Floats:
        """Return the next points to evaluate, as an (n, d) array.

        There are at most `count` points or, if that is None, a whole round sized for `slots` simultaneous calls. If
        there are no points and none is pending, this sets `status`.
        """

    @abstractmethod
    def tell(self, points: Floats, values: Floats) -> None:
        """Take in values of f, and update `standing` and `status`.

        A failed call has the value NaN, or an infinity if the user chose to count failed calls as lying in the tail.
        Unless the method `overlaps`, the points are a whole round, in the order in which they were asked for.
        """

    @property
    def retractions(self) -> int:
        """Return how many times the earlier bounds were withdrawn, as when values prove less exact than they seemed."""
        return 0

    def take_in(self, records: list[dict[str, Any]]) -> None:
        """Take in the new records of the methods that answer the run's other questions. By default they are ignored."""
        return

    def may_fail(self) -> set[bytes]:
        """Return the keys of the calls whose failure does not end the run, whatever `on_error` says."""
        return set()

    def to_repeat(self) -> Floats:
        """Return the points at which f must be seen to repeat its values before the run goes on."""
        return np.empty((0, self._problem.d))

    def result_fields(self) -> dict[str, Any]:
        """Return the fields of a result that are particular to this method."""
        return {}

    def outlook(self) -> Outlook:
        """Return a rough forecast of the work that is left. By default the number of calls is unknown."""
        return Outlook()

    def _count(self, values: Floats) -> None:
        """Add these values to the count of calls, and those that are NaN to the count of failures."""
        self._calls += len(values)
        self._failures += int(np.isnan(values).sum())

    @property
    def _calls_left(self) -> int:
        """Return the number of calls in the budget that are neither made nor pending."""
        return self.stopping.budget - self._calls - len(self._evaluations.pending)


@dataclass(frozen=True)
class MethodKind:
    """An entry in the registry of methods: how to build one, and the facts that are needed before it runs."""

    build: Callable[[Evaluations, Options], Method]
    #: This returns a sentence that says why the method cannot solve a problem, or None if it can.
    why_not: Callable[[Problem], str | None]
    #: `takes` names the method-specific options that the method accepts. `needs` maps each option that it requires to a
    #: typical value.
    takes: frozenset[str] = frozenset({"batch"})
    needs: Mapping[str, Any] = field(default_factory=dict)
    #: This raises if nothing in the options could end the run.
    check_stopping: Callable[[Problem, Options], None] = lambda problem, options: None
    #: This says whether the method can use the slopes that the user states in `lipschitz`.
    uses_slopes: bool = True
    #: This says whether the method answers the problem's question. A trial call and a survey of slopes do not.
    answers: bool = True
    #: This says whether the points are drawn from the input distribution. Otherwise they may lie anywhere in the box.
    draws_points: bool = False
    #: This says whether the method uses every stored call, which then counts against the budget.
    uses_any_point: bool = True
    #: This says whether `ask` may be called while calls are pending, and `tell` with any that have ended.
    overlaps: bool = True
    #: These override the question's default `tail_mass`, the probability left outside the input box. `kept_tail_mass`
    #: also applies when `rebound` recomputes the bounds from the same calls, whereas `own_tail_mass` applies to this
    #: method alone.
    kept_tail_mass: float | None = None
    own_tail_mass: float | None = None
    #: A method whose bounds are only a likely range has two texts: what can make that range wrong, and what the range
    #: does cover.
    caveat: tuple[str, str] | None = None
    #: This is the fewest calls from which the method can give any answer.
    first_round: int = 2
    #: These sentences replace the usual ones that explain a status.
    reasons: Mapping[str, str] = field(default_factory=dict)
