"""A required limit on the answer, and the verdict on whether bounds prove that it is met or that it is violated."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple


class Limit(NamedTuple):
    """A limit with which the answer is compared.

    The answer is under the limit if ``answer <= under``, and over the limit if ``answer > over``. The two numbers are
    equal unless the limit itself is known only to within an error.
    """

    under: float
    over: float

    @classmethod
    def of(cls, at_most: float | None, at_least: float | None) -> Limit | None:
        """Return the limit that `at_most` or `at_least` sets, or None if neither is given.

        An answer that equals the stated value meets the requirement.
        """
        if at_least is not None:
            at_most = math.nextafter(at_least, -math.inf)
        return None if at_most is None else cls(at_most, at_most)

    def side(self, lower: float, upper: float) -> int:
        """Return -1 if these bounds prove the answer to be under the limit, 1 if over it, and otherwise 0."""
        return int(lower > self.over) - int(upper <= self.under)

    def times(self, sign: int) -> Limit:
        """Return the equivalent limit on ``sign * answer``."""
        if sign > 0:
            return self
        return Limit(-math.nextafter(self.over, math.inf), -math.nextafter(self.under, math.inf))

    def nearest(self, side: int) -> tuple[float, float]:
        """Return the widest bounds that put the answer over the limit if `side` is 1, or under it if `side` is -1."""
        lower = math.nextafter(self.over, math.inf) if side > 0 else -math.inf
        return lower, self.under if side < 0 else math.inf


def verdict_on(lower: float, upper: float, at_most: float | None, at_least: float | None) -> str | None:
    """Return "holds", "fails" or "undecided" for the requirement given these bounds, or None if there is none."""
    if (limit := Limit.of(at_most, at_least)) is None:
        return None
    wanted = -1 if at_least is None else 1
    return {wanted: "holds", -wanted: "fails", 0: "undecided"}[limit.side(lower, upper)]


def joint_verdict(verdicts: Iterable[str | None]) -> str | None:
    """Return "fails" if any verdict is that, else "undecided" if any is, else "holds". With no verdict, return None."""
    found = set(verdicts)
    return next((each for each in ("fails", "undecided", "holds") if each in found), None)
