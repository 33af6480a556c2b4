"""The cones above ``sign * f``, and the lowest of them, at single points."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from ..problem.lipschitz import Lipschitz
from .evidence import Cones

PAIRS_AT_ONCE = 100_000


@dataclass(frozen=True)
class UpperEnvelope:
    bound: Lipschitz
    sign: int
    apexes: Floats
    #: At least ``sign * f`` at each apex.
    tops: Floats

    @classmethod
    def of(cls, bound: Lipschitz, sign: int, cones: Cones) -> UpperEnvelope:
        return cls(bound, sign, cones.z, sign * cones.values + cones.errors)

    def __len__(self) -> int:
        return len(self.tops)

    def take(self, cones: Ints | slice) -> UpperEnvelope:
        return UpperEnvelope(self.bound, self.sign, self.apexes[cones], self.tops[cones])

    def heights(self, z: Floats, cones: Ints | slice = slice(None)) -> Floats:
        """A row for each cone, and a column for each point."""
        return self.tops[cones, None] + self.bound.rises_of(self.sign, self.apexes[cones], z)

    def over_boxes(self, lower: Floats, upper: Floats) -> Floats:
        """At least ``sign * f`` on the whole of each box. Their corners are rows."""
        lowest = np.full(len(lower), np.inf)
        for apex, top in zip(self.apexes, self.tops, strict=True):
            lowest = np.minimum(lowest, top + self.bound.over_boxes(lower.T, upper.T, apex[:, None])[self.sign > 0])
        return lowest

    def __call__(self, z: Floats) -> Floats:
        """At least ``sign * f`` at each point."""
        lowest, size = np.full(len(z), np.inf), PAIRS_AT_ONCE // max(len(self), 1) + 1
        for begin in range(0, len(z) if len(self) else 0, size):
            lowest[begin : begin + size] = self.heights(z[begin : begin + size]).min(axis=0)
        return lowest
