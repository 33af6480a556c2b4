"""What a run shows on the way and leaves at the end, as plain data. `Result` adds what can be done with it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .arrays import Floats
from .codes import Choices, decoded, texts_of
from .errors import Failure
from .fields import Formats
from .matching.order import law_in_order, slopes_in_order
from .problem.accuracy import Accuracy
from .problem.lipschitz import Constant
from .problem.problem import Problem
from .questions import Question, question_of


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
class Round:
    """A run as it stands after a round. Two rounds are equal if all but their times and workers are."""

    calls: int
    value: float
    lower: float
    upper: float
    certified: bool
    lipschitz: Constant | None
    failures: int = 0
    #: The level method with no stated constant: each guess's fate, and the calls saved by sharing points.
    candidates: tuple[Candidate, ...] = ()
    saved: int = 0
    confidence: float | None = None
    budget: int | None = field(default=None, compare=False)
    seconds: float = field(default=0.0, compare=False)
    seconds_left: float | None = field(default=None, compare=False)
    #: Calls under way, and the number that the cluster can run at once.
    busy: int = field(default=0, compare=False)
    slots: int = field(default=1, compare=False)


@dataclass(frozen=True)
class Influence:
    """One input's estimated part in the tail; and its median under the law, and in the tail, or its commonest text."""

    name: str
    share: float
    usual: float | str
    in_tail: float | str


@dataclass(frozen=True)
class DesignPoint:
    """An estimate of the likeliest point of one region of the tail."""

    #: By the inputs' names, in their own units.
    point: dict[str, float | str]
    #: From the origin, in normal scores: FORM's reliability index for this region.
    distance: float
    #: The region's part of the tail.
    share: float

    def __repr__(self) -> str:
        place = ", ".join(
            f"{name} = {x:.4g}" if isinstance(x, float) else f"{name} = {x}" for name, x in self.point.items()
        )
        return (
            f"<Estimated design point: {place}; at a distance of {self.distance:.2f}, for {self.share:.0%} of the tail>"
        )


class ReliabilityIndex(NamedTuple):
    """Minus the standard normal quantile of a probability. Its `lower` bound comes from the probability's upper."""

    value: float
    lower: float
    upper: float


class Watcher:
    """Follows a run. By default it does nothing."""

    def tick(self, now: Round) -> None:
        """Called a few times a second while calls are under way."""

    def round(self, now: Round) -> bool:
        """Called after each round. True stops the run."""
        self.tick(now)
        return False

    def close(self) -> None:
        """Called when the run ends, however it does."""


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """The attributes of a `Result`, which describes them."""

    value: float
    lower: float
    upper: float
    certified: bool
    status: str
    calls: int
    new_calls: int
    points: Floats
    values: Floats
    failures: tuple[Failure, ...]
    history: tuple[Round, ...]
    alpha: float | None
    threshold: float | None
    method: str
    lipschitz: Constant | None
    f_error: float
    box: Floats
    outside: float
    samples: int | None
    next_budget: int | None
    seconds: float
    #: The names of the inputs, the law and `tail_mass`, as the caller gave them.
    names: tuple[str, ...]
    law: Any
    tail_mass: float | None
    rounding: float = 0.0
    notes: tuple[str, ...] = ()
    confidence: float | None = None
    side: str = "both"
    seed: int = 0
    #: For `rebound`: the records of the sampling method's blocks, or of kriging's predictions.
    plans: tuple[dict[str, Any], ...] = ()
    #: For `rebound`: whether `f_error` was stated, whether a program printed the values, and the rows of `points`
    #: that came from `known`.
    f_error_stated: bool = False
    printed: bool = False
    known_rows: tuple[int, ...] = ()
    #: The codes of the deck's fields for each input, if it has any.
    formats: Formats = ()
    #: The response that is bounded, if f has several; and each one's values at `points`, with NaN where it has none.
    response: str | None = None
    responses: dict[str, Floats] | None = None
    #: With sampling: the calls that its blocks asked for, and the draws that took the value of an earlier one.
    scored: int | None = None
    repeats: int = 0
    #: The rows of `known` that were stated to be draws from the law, and are scored.
    known_drawn: int = 0
    #: Whether the probability is that of f <= threshold.
    below: bool = False
    #: With kriging: the plain draws behind the estimate, if the law has no normal scores.
    draws: int | None = None
    #: The texts that each input can be, if any can. In `points` a code stands for each.
    choices: Choices = ()

    def inputs(self, point: Iterable[float]) -> dict[str, float | str]:
        """A row of `points`, or a failure's `point`, by the inputs' names and with any text in place of its code."""
        return dict(zip(self.names, decoded(map(float, point), texts_of(self.choices)), strict=True))

    @property
    def question(self) -> Question:
        return question_of(self.alpha, self.threshold, self.below)

    @property
    def guarantee(self) -> str:
        """Which of three the bounds have: "certain", "confidence" or "none"."""
        if self.certified:
            return "certain"
        return "none" if self.confidence is None else "confidence"

    @property
    def is_kriged(self) -> bool:
        """Whether the bounds are kriging's likely range. `rebound` with slopes leaves only the `method` as it was."""
        return self.method == "kriging" and self.lipschitz is None

    @property
    def reliability_index(self) -> ReliabilityIndex | None:
        """None for a quantile."""
        index = self.question.reliability_index(self.value, self.lower, self.upper)
        return ReliabilityIndex(*index) if index else None

    def influence(self) -> tuple[Influence, ...]:
        raise NotImplementedError

    def design_points(self) -> tuple[DesignPoint, ...]:
        raise NotImplementedError

    def sampled_quantiles(self, alphas: Sequence[float]) -> Floats:
        """For a plot of a sampled result. Three rows: the lower bound, the estimate and the upper bound of each."""
        raise NotImplementedError

    def problem(
        self,
        question: Question,
        law: Any,
        lipschitz: Any,
        f_error: float | None = None,
        usual_tail_mass: float | None = None,
    ) -> Problem:
        """A problem for these evaluations to answer."""
        if f_error is None and (self.f_error_stated or self.f_error):
            f_error = self.f_error
        known = self.points[list(self.known_rows)], self.values[list(self.known_rows)]
        law, lipschitz = law_in_order(law, self.names, "law"), slopes_in_order(lipschitz, self.names)
        accuracy = Accuracy(f_error, self.printed, known)
        problem = Problem(
            question, law, lipschitz, accuracy, self.tail_mass, formats=self.formats, usual_tail_mass=usual_tail_mass
        )
        if problem.d != len(self.names):
            raise ValueError(f"The law has {problem.d} input(s), and the evaluations {len(self.names)}.")
        return problem
