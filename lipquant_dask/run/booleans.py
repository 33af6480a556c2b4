"""True and False as values of f. They stand for 1 and 0 only where they cannot be f's way to say that it failed."""

import math
from collections.abc import Iterable

from ..calls.call import Fault, Outcome
from ..problem.problem import Problem

REFUSED = (
    "f returned True or False, not a number. That serves only a probability with a threshold such as 0.5, "
    "with no lipschitz, and of an f that returns nothing else"
)
MIXED = "f returned True or False, taken as 1 and 0, and later other numbers. If False meant a failure, raise instead."


class Booleans:
    """`earlier` are the values that f is known to have given."""

    def __init__(self, problem: Problem, earlier: Iterable[float]) -> None:
        self._are_welcome = (
            problem.constant is None and 0 <= problem.question.level(math.nan) < 1 and _are_bits(earlier)
        )
        self._were_taken = False

    @property
    def notes(self) -> tuple[str, ...]:
        return (MIXED,) if self._were_taken and not self._are_welcome else ()

    def judged(self, outcomes: list[Outcome]) -> list[Outcome]:
        """With a failure for each that is not welcome."""
        self._are_welcome = self._are_welcome and all(_are_bits(each.values) for each in outcomes)
        if self._are_welcome:
            self._were_taken |= any(each.is_boolean for each in outcomes)
            return outcomes
        return [part for each in outcomes for part in (_refused(each) if each.is_boolean else [each])]


def _are_bits(values: Iterable[float]) -> bool:
    return all(y in (0, 1) or math.isnan(y) for y in values)


def _refused(outcome: Outcome) -> list[Outcome]:
    failed = outcome._replace(values=[math.nan] * len(outcome.values), fault=Fault("value", REFUSED), responses=None)
    return [failed.only(k) for k in range(len(outcome.values))]
