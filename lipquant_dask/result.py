"""What a run returns, and what it shows on the way."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from .display import words
from .errors import Failure
from .options import checked
from .problem.arrays import Floats

if TYPE_CHECKING:
    from .methods.method import Candidate, Method
    from .problem.lipschitz import Constant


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
    budget: int | None = field(default=None, compare=False)
    seconds: float = field(default=0.0, compare=False)
    seconds_left: float | None = field(default=None, compare=False)
    #: Calls under way, and the number that the cluster can run at once.
    busy: int = field(default=0, compare=False)
    slots: int = field(default=1, compare=False)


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
class Result:
    """Bounds on a quantile or a probability, with the evaluations behind them.

    Attributes
    ----------
    value, lower, upper : float
        The estimate, and the bounds that enclose both it and the true answer.
    certified : bool
        Whether the bounds follow from what the caller stated. If not, they hold if `lipschitz` does.
    status : str
        Why the run stopped; `message` says it in words.
    calls, new_calls : int
        The points used, failed ones included, and those at which this run called f.
    points, values : (n, d) and (n,) arrays
        The evaluations that succeeded. The others are in `failures`.
    history : tuple of Round
    lipschitz
        The constant, stated or assumed. It has to hold on `box`.
    box : (2, d) array
        The lower and upper corner of the inputs considered. A mass of at most `outside` lies beyond it.
    samples : int or None
        The number of rows, if the bounds are for the law of a table of samples.
    next_budget : int or None
        The least budget that buys the level method another level.
    seconds : float
        The time spent in f, summed over the calls and over resumed runs.
    """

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

    @property
    def message(self) -> str:
        """Why the run stopped, and what to do next."""
        return words.advice(self)

    def __repr__(self) -> str:
        return words.summary(self)

    def _repr_html_(self) -> str:
        return words.html_summary(self)

    def rebound(
        self,
        *,
        alpha: float | None = None,
        threshold: float | None = None,
        lipschitz: Any = None,
        law: Any = None,
        f_error: float | None = None,
    ) -> Result:
        """Bounds from the same evaluations for another question, constant or law. f is not called.

        What is left out stays as it was. Stating `lipschitz` certifies a run that had no constant.
        A law that reaches beyond the old one's support needs `lipschitz` again to stay certified.

        Raises
        ------
        LipschitzError
            If the evaluations refute the constant.
        """
        from .problem.problem import Question
        from .rebound import rebound

        if alpha is None and threshold is None:
            alpha, threshold = self.alpha, self.threshold
        f_error = self.f_error if f_error is None else checked("f_error", f_error)
        return rebound(self, Question.of(alpha, threshold), law, lipschitz, f_error)

    def plot(self, kind: str = "bounds", ax: Any = None) -> Any:
        """Draw on Matplotlib axes, and return them.

        Parameters
        ----------
        kind : {"bounds", "points", "distribution", "constant"}
            The bounds against calls; where the points went; the band around the distribution function;
            the bounds against the assumed constant.
        ax : Axes, optional
            For "points" with d > 2, a (d - 1, d - 1) array of them.
        """
        from .display.plots import plot

        return plot(self, kind, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, with its evaluations, as versioned JSON."""
        from .storage import save

        save(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Result:
        """Read what `save` wrote."""
        from .storage import load

        return load(path)


def answer_of(method: Method, status: str) -> dict[str, Any]:
    """The fields of a `Result` that come from the method and its problem."""
    problem, standing = method.problem, method.standing
    return {
        "value": standing.value,
        "lower": standing.lower,
        "upper": standing.upper,
        "lipschitz": standing.lipschitz,
        "certified": problem.constant is not None and status != "refuted",
        "status": status,
        "next_budget": method.next_budget,
        "alpha": problem.question.alpha,
        "threshold": problem.question.threshold,
        "f_error": problem.f_error,
        "box": problem.domain,
        "outside": float(problem.law.outside),
        "samples": problem.law.samples,
        "law": problem.source,
        "tail_mass": problem.tail_mass,
    }
