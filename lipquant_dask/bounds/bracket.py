"""The one place where cells become bounds.

Each cell has a mass and an interval [low, high] that holds f on it. Masses come as the three rows of
`Law.masses`, and each sum takes the row, and rounds the way, that widens the bounds.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ..arrays import EPS, Bools, Floats, Ints
from ..laws.base import Law
from ..problem.problem import Question

LEAST, COMPUTED, MOST = range(3)
OUTWARDS = np.array([-EPS, 0, EPS])


def add_masses(total: Floats, mass: Floats) -> Floats:
    if not mass.size:
        return total
    return (total + mass.sum(axis=1) * (1 + mass.shape[1] * OUTWARDS)) * (1 + OUTWARDS)


class Bracket(ABC):
    """Bounds that only shrink, and the mass of the cells that have been retired.

    The cells given to any call, with `mass_below`, `mass_above` and `mass_unknown`, must make up the law.
    """

    lower: float
    upper: float

    def __init__(self, outside: float) -> None:
        self.mass_below, self.mass_above = np.zeros(3), np.zeros(3)
        #: Mass on which f may be anything: outside the box, or in cells too light to measure.
        self.mass_unknown = outside

    @abstractmethod
    def bound(self, sign: int, ends: Floats, mass: Floats) -> float:
        """The upper bound from the cells' highs, or with `sign` -1 the lower from their lows. Nothing is changed."""

    @abstractmethod
    def row(self, sign: int) -> int:
        """The one row of the masses that `bound` reads: `LEAST` or `MOST`."""

    @abstractmethod
    def estimate(self, values: Floats, mass: Floats) -> float:
        """The answer if f were constant on each cell."""

    @abstractmethod
    def band(self, lower: float, upper: float) -> tuple[float, float]:
        """The values of f that leave a cell undecided, were these the bounds."""

    @property
    def width(self) -> float:
        return self.upper - self.lower

    def bounds(self, low: Floats, high: Floats, mass: Floats) -> tuple[float, float]:
        """The bounds that these cells give, each within the present ones."""
        return self.bound(-1, low, mass), self.bound(+1, high, mass)

    def narrow(self, low: Floats, high: Floats, mass: Floats) -> Bools:
        """Tighten the bounds, retire the cells that miss the band, and say which are kept."""
        self.lower, self.upper = self.bounds(low, high, mass)
        bottom, top = self.band(self.lower, self.upper)
        # One class for each cell, so that no mass is lost or counted twice on the edge of the band.
        below = high < bottom
        above = ~below & (low > top)
        self.mass_below = add_masses(self.mass_below, mass[:, below])
        self.mass_above = add_masses(self.mass_above, mass[:, above])
        return ~(below | above)

    def write_off(self, mass: Floats) -> None:
        """Drop cells whose computed mass is zero. What rounding may have hidden in them is unknown."""
        self.mass_unknown = float(add_masses(np.full(3, self.mass_unknown), mass)[MOST])

    def _clip(self, bound: float) -> float:
        return min(max(bound, self.lower), self.upper)


class QuantileBracket(Bracket):
    """The quantile of the lows is a lower bound, and that of the highs an upper bound."""

    def __init__(self, outside: float, alphas: tuple[float, float]) -> None:
        super().__init__(outside)
        self.lower, self.upper = -np.inf, np.inf
        self._alphas = alphas

    def bound(self, sign: int, ends: Floats, mass: Floats) -> float:
        return self._quantile(ends, mass, self._alphas[sign > 0], downwards=sign < 0, unknown=self.mass_unknown)

    def row(self, sign: int) -> int:
        return MOST if (sign > 0) == (self._alphas[sign > 0] > 0.5) else LEAST

    def estimate(self, values: Floats, mass: Floats) -> float:
        # Erring downwards makes a sum that equals alpha but for rounding count as reaching it: the inf form.
        return self._quantile(values, mass, self._alphas[0], downwards=True, unknown=0.0)

    def band(self, lower: float, upper: float) -> tuple[float, float]:
        return lower, upper

    def _quantile(self, ends: Floats, mass: Floats, alpha: float, downwards: bool, unknown: float) -> float:
        """``inf {t : P(end <= t) >= alpha}``, with all doubt about the masses resolved `downwards` or up.

        Retired cells count as -inf or +inf, which changes nothing between the present bounds.
        """
        # Sum from the nearer end: beside 1, a tail of 1e-12 has only four digits.
        if alpha <= 0.5:
            order = np.argsort(ends)
            sums = _running_sums(self.mass_below, mass, order, MOST if downwards else LEAST, unknown)
            count = int(np.searchsorted(sums, alpha))  # So many cells first bring the sum to alpha.
            if count == 0:
                return self.lower
            if count > len(ends):
                return self.upper
        else:
            order = np.argsort(ends)[::-1]
            sums = _running_sums(self.mass_above, mass, order, LEAST if downwards else MOST, unknown)
            count = int(np.searchsorted(sums, 1 - alpha, "right"))  # So many first bring it beyond 1 - alpha.
            if count == 0:
                return self.upper
            if count > len(ends):
                return self.lower
        return self._clip(float(ends[order[count - 1]]))


def _running_sums(retired: Floats, mass: Floats, order: Ints, row: int, unknown: float) -> Floats:
    """The least or the most mass of the retired cells with none, one, two, ... of the live ones, in `order`."""
    start = retired[row] + (unknown if row == MOST else 0.0)
    live = np.append(0, np.cumsum(mass[row].take(order))) * (1 + len(order) * OUTWARDS[row])
    return (start + live) * (1 + 2 * OUTWARDS[row])


class ProbabilityBracket(Bracket):
    """P(f > threshold) is at least the mass of the lows above it, and at most that of the highs.

    P(f <= threshold) is bracketed by its negative. That too rises with f, and unlike 1 - P keeps a rare one's digits.
    """

    def __init__(self, outside: float, question: Question, doubt: float = 0.0) -> None:
        super().__init__(outside)
        self.lower, self.upper = sorted((0.0, float(question.direction)))
        self._question, self._doubt = question, doubt

    def bound(self, sign: int, ends: Floats, mass: Floats) -> float:
        counted, direction = float(self._counted(ends, mass)[self.row(sign)]), self._question.direction
        if self.row(sign) == LEAST:
            return self._clip(direction * (counted - self._doubt) * (1 - EPS))
        return self._clip(direction * (counted + self.mass_unknown + self._doubt) * (1 + 2 * EPS))

    def row(self, sign: int) -> int:
        return MOST if sign == self._question.direction else LEAST

    def estimate(self, values: Floats, mass: Floats) -> float:
        return self._clip(self._question.direction * float(self._counted(values, mass)[COMPUTED]))

    def band(self, lower: float, upper: float) -> tuple[float, float]:
        return self._question.level(lower), self._question.level(upper)

    def _counted(self, ends: Floats, mass: Floats) -> Floats:
        retired = self.mass_below if self._question.below else self.mass_above
        return add_masses(retired, mass[:, self._question.counts(ends)])


def new_bracket(question: Question, law: Law) -> Bracket:
    if question.alpha is not None:
        return QuantileBracket(law.outside, law.alphas(question.alpha))
    return ProbabilityBracket(law.outside, question, law.doubt)


def as_asked(question: Question, lower: float, upper: float) -> tuple[float, float]:
    """A bracket's bounds as bounds on the answer."""
    return (abs(upper), abs(lower)) if question.below else (lower, upper)
