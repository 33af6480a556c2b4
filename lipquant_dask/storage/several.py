"""The results of a run that was asked several questions, as plain data. `Results` adds the methods that show them."""

from dataclasses import replace
from typing import Any, TypeVar

from ..problem.questions.limit import joint_verdict
from .record import INCOMPLETE_STATUSES, Record

AnyRecord = TypeVar("AnyRecord", bound=Record, covariant=True)


class Several(tuple[AnyRecord, ...]):
    """The results of one run, in the order in which they were asked for. Each holds all the run's calls."""

    @property
    def calls(self) -> int:
        """Return the number of points that the whole run used."""
        return self[0].calls

    @property
    def new_calls(self) -> int:
        """Return the number of those points at which this run called f."""
        return self[0].new_calls

    @property
    def certified(self) -> bool:
        """Return whether all the bounds are certain."""
        return all(each.certified for each in self)

    @property
    def verdict(self) -> str | None:
        """Return "fails" if any limit fails, else "undecided" if any is, else "holds". With no limit, return None."""
        return joint_verdict(each.verdict for each in self)

    @property
    def status(self) -> str:
        """Return why the run stopped: the status of the result that is furthest from its tolerance or its verdict."""
        statuses = [each.status for each in self]
        unmet = [each for each in statuses if each not in ("tol", "rtol", "verdict")]
        return next(
            each
            for each in ("refuted", *INCOMPLETE_STATUSES, "failures", "budget", *unmet, *statuses)
            if each in statuses
        )


#: A run gives one result for a single question, and several for a list.
Answers = Record | Several[Record]
AnyAnswers = TypeVar("AnyAnswers", bound=Answers)


def each_of(answers: AnyRecord | Several[AnyRecord]) -> tuple[AnyRecord, ...]:
    """Return the results of a run as a tuple, even if there is only one."""
    return tuple(answers) if isinstance(answers, Several) else (answers,)


def with_fields(answers: AnyAnswers, **changes: Any) -> AnyAnswers:
    """Return a copy in which every result has these fields changed."""
    own: Any = answers
    changed: Any = (
        type(own)(replace(x, **changes) for x in own) if isinstance(own, Several) else replace(own, **changes)
    )
    return changed
