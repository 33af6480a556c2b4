"""Ranges of slopes with infinite ends. A sign is one: "increasing" is the range from 0 to infinity.

Such an f may jump, so a step in a direction that has no bound allows any change, however short the step is.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import EPS, Bools, Floats
from .lipschitz import Constant, Lipschitz


@dataclass(frozen=True)
class OpenEnded(Lipschitz):
    """`finite` bounds each step in a direction that has a bound. The inherited fields only guide the search."""

    finite: Lipschitz
    #: The axes whose greatest slope is infinite, and those whose least is.
    no_greatest: Bools
    no_least: Bools
    #: As `Law.magnitude`.
    magnitude: Floats

    @classmethod
    def of_ranges(cls, ranges: Constant, sides: Floats, magnitude: Floats) -> OpenEnded:
        ends = np.array(ranges)
        infinite = np.isinf(ends)
        closed = np.where(infinite, np.where(infinite[:, ::-1], 0, ends[:, ::-1]), ends)
        finite = Lipschitz.of(tuple(map(tuple, closed)), sides)
        even = np.divide(1, sides, out=np.zeros(len(sides)), where=sides > 1e-290)
        return cls(np.zeros(len(sides)), even, 1, 1.0, finite, infinite[:, 1], infinite[:, 0], magnitude)

    def times(self, factor: float) -> Lipschitz:
        return self

    def finite_part(self) -> Lipschitz:
        return self.finite

    def unbounded_way(self, sign: int) -> Floats:
        return sign * (self.no_greatest.astype(float) - self.no_least)

    def along(self, axis: int) -> Lipschitz:
        ends = self.no_greatest[[axis]], self.no_least[[axis]], self.magnitude[[axis]]
        return OpenEnded(self.drift[[axis]], self.scale[[axis]], 1, self.unit, self.finite.along(axis), *ends)

    def greatest_change(self, sizes: Floats) -> Floats:
        """Of the finite part alone. `over_boxes` covers rounding in the other directions."""
        return self.finite.greatest_change(sizes)

    def over_boxes(self, lower: Floats, upper: Floats, z: Floats) -> tuple[Floats, Floats]:
        # A face may have been moved by rounding. One that is exact is open, so the next double is the first inside.
        shift = 4 * EPS * (np.abs(z) + self.magnitude[:, None]) * (self.magnitude[:, None] > 0)
        backwards, forwards = np.nextafter(lower, np.inf) - shift < z, upper + shift > z
        return self._opened(*self.finite.over_boxes(lower, upper, z), backwards, forwards)

    def farthest(self, start: Floats, end: Floats) -> tuple[Floats, Floats]:
        return self._opened(*self.finite.farthest(start, end), start < 0, end > 0)

    def nearest(self, start: Floats, end: Floats) -> tuple[Floats, Floats]:
        return self._opened(*self.finite.nearest(start, end), end < 0, start >= 0)

    def rises(self, starts: Floats, ends: Floats) -> Floats:
        unbounded = np.zeros((len(starts), len(ends)), bool)
        for axis in np.flatnonzero(self.no_greatest):
            unbounded |= np.less.outer(starts[:, axis], ends[:, axis])
        for axis in np.flatnonzero(self.no_least):
            unbounded |= np.greater.outer(starts[:, axis], ends[:, axis])
        return np.where(unbounded, np.inf, self.finite.rises(starts, ends) if self.finite.steepness.any() else 0.0)

    def head_start(self, lower: Floats, upper: Floats, mine: Floats, rival: Floats) -> Floats:
        return np.full(lower.shape[1], np.inf)

    def _opened(self, fall: Floats, rise: Floats, backwards: Bools, forwards: Bools) -> tuple[Floats, Floats]:
        """Make infinite what steps in these directions leave with no bound."""
        may_fall = backwards[self.no_greatest].any(axis=0) | forwards[self.no_least].any(axis=0)
        may_rise = forwards[self.no_greatest].any(axis=0) | backwards[self.no_least].any(axis=0)
        return np.where(may_fall, np.inf, fall), np.where(may_rise, np.inf, rise)
