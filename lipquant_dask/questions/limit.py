"""What is required of the answer, and whether bounds on it prove that or refute it."""

from __future__ import annotations

import math
from typing import NamedTuple


class Limit(NamedTuple):
    """An answer is under the limit if it is at most `under`, and over it if it is more than `over`."""

    under: float
    over: float

    @classmethod
    def of(cls, at_most: float | None, at_least: float | None) -> Limit | None:
        """An answer that equals the limit meets it."""
        if at_least is not None:
            at_most = math.nextafter(at_least, -math.inf)
        return None if at_most is None else cls(at_most, at_most)

    def side(self, lower: float, upper: float) -> int:
        """-1 if these bounds put the answer under it, 1 if over it, and else 0."""
        return int(lower > self.over) - int(upper <= self.under)

    def times(self, sign: int) -> Limit:
        """The same limit for ``sign * answer``."""
        if sign > 0:
            return self
        return Limit(-math.nextafter(self.over, math.inf), -math.nextafter(self.under, math.inf))

    def nearest(self, side: int) -> tuple[float, float]:
        """The widest bounds that put the answer on this side."""
        lower = math.nextafter(self.over, math.inf) if side > 0 else -math.inf
        return lower, self.under if side < 0 else math.inf


def verdict_on(lower: float, upper: float, at_most: float | None, at_least: float | None) -> str | None:
    if (limit := Limit.of(at_most, at_least)) is None:
        return None
    wanted = -1 if at_least is None else 1
    return {wanted: "holds", -wanted: "fails", 0: "undecided"}[limit.side(lower, upper)]
