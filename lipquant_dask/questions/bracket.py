"""The one place where cells become bounds.

Each cell has a mass and an interval [low, high] that holds f on it. Masses come as the three rows of
`Law.masses`, and each sum takes the row, and rounds the way, that widens the bounds.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ..arrays import EPS, Bools, Floats

LEAST, COMPUTED, MOST = range(3)
OUTWARDS = np.array([-EPS, 0, EPS])


def add_masses(total: Floats, mass: Floats) -> Floats:
    if not mass.size:
        return total
    return (total + mass.sum(axis=1) * (1 + mass.shape[1] * OUTWARDS)) * (1 + OUTWARDS)


class Extent(NamedTuple):
    """What is known of ``y = sign * f`` with no cells at all."""

    #: y is at least `floor` everywhere, and at most `ceiling` in the box.
    floor: float = -np.inf
    ceiling: float = np.inf
    #: At least the mean of what y has above the ceiling.
    excess: float = 0.0
    #: Whether these are not of y, but of y capped at the ceiling. Then only `Bracket.within` gives true bounds.
    stands_in: bool = False

    def finite(self, cap: float) -> "Extent":
        """With a ceiling of at most `cap` and a finite excess, so that bounds can be seen to move."""
        is_true = self.ceiling <= cap and self.excess < np.inf
        return self if is_true else Extent(self.floor, min(self.ceiling, cap), stands_in=True)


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

    def level(self, values: Floats, mass: Floats) -> float:
        """The value of f that would decide that estimate."""
        return self.band(value := self.estimate(values, mass), value)[0]

    def improvable(self, sign: int, outer: Floats, inner: Floats, goal: float) -> Floats:
        """What each cell's mass would do to bring a bound to this `goal`, if its `outer` end moved to the `inner`."""
        level = sign * self.band(goal, goal)[sign > 0]
        return ((sign * outer >= level) & (sign * inner < level)).astype(float)

    @property
    def width(self) -> float:
        return self.upper - self.lower

    def within(self, limits: tuple[float, float]) -> tuple[float, float]:
        """The present bounds, where these `limits` have stood in for infinite values of f."""
        return self.lower, self.upper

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
