"""Bounds from evaluations that lie anywhere, at no further calls to f.

Every evaluation puts a cone above f and one below it. The lowest upper cone is the envelope u, the highest
lower cone is l, and their quantiles are the tightest bounds that the data allow. A partition into boxes
closes in on those quantiles from the safe side.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..problem.arrays import Bools, Floats, Ints, ranges
from ..problem.lipschitz import Lipschitz
from ..problem.problem import Problem
from .bracket import COMPUTED, Bracket, new_bracket
from .evidence import Cones

#: How far, from a bound to its likely limit, lies the level at which boxes are split.
LEAD = 0.6
#: With more cones than this on one side of a box, it pays to look for those that can never be best.
CROWD = 3
PAIRS_AT_ONCE = 16_000
#: The work of making a box, in units of the work of measuring one cone over it.
BOX_WORK = 4
#: With more cones than this, a sample of them first brackets the answer, so that most are soon dropped.
MANY_CONES = 4_000


@dataclass
class Boxes:
    """Boxes as columns, each with the list of cones that can still matter on it."""

    lower: Floats
    upper: Floats
    mass: Floats
    #: Four rows: the least and the most of l on each box, and the least and the most of u.
    #: The outer two are certified, and enclose f. The inner two only guide the splitting.
    ends: Floats
    counts: Ints
    cones: Ints

    def __len__(self) -> int:
        return len(self.counts)

    def take(self, which: Ints) -> Boxes:
        lower, upper, mass, ends = (x.take(which, axis=1) for x in (self.lower, self.upper, self.mass, self.ends))
        starts, counts = (np.cumsum(self.counts) - self.counts).take(which), self.counts.take(which)
        return Boxes(lower, upper, mass, ends, counts, self.cones.take(ranges(starts, counts)))

    def where(self, mask: Bools) -> Boxes:
        return self if mask.all() else self.take(np.flatnonzero(mask))

    def joined(self, other: Boxes) -> Boxes:
        return Boxes(*(np.concatenate([mine, vars(other)[name]], axis=-1) for name, mine in vars(self).items()))


class Partition:
    """The live boxes, with the bracket that holds the mass of all others."""

    def __init__(
        self, problem: Problem, bound: Lipschitz, cones: Cones, work: float, bracket: Bracket | None = None
    ) -> None:
        self.law, self.bound, self.cones = problem.law, bound, cones
        self._z, self._values, self._errors = cones.z.T.copy(), cones.values, cones.errors
        self.bracket, self.work = bracket or new_bracket(problem), 0
        if len(cones.values) > MANY_CONES and bracket is None:
            rough = Partition(problem, bound, Cones(*(column[::6] for column in cones)), work / 6).bracket
            self.bracket.lower, self.bracket.upper = rough.lower, rough.upper
        lower, upper = self.law.lower[:, None], self.law.upper[:, None]
        ends, count = np.array([[-np.inf], [-np.inf], [np.inf], [np.inf]]), len(cones.values)
        whole = Boxes(lower, upper, self.law.masses(lower.T, upper.T), ends, np.array([count]), np.arange(count))
        self._narrow(self._measure(whole))
        self.refine(work, slack=0.02)

    def refine(self, work: float, slack: float) -> None:
        """Split until `work` is done, or the bounds are within `slack` of their width from their limits."""
        while self.work < work:
            bracket, (low, most_low, least_high, high) = self.bracket, self.boxes.ends
            gaps = self._gaps(self.likely_bounds())
            if min(gaps) <= 0 or sum(gaps) <= slack * bracket.width:
                # Over a few large boxes the estimate can miss a gap. The limits themselves cannot.
                gaps = self._gaps(bracket.bounds(most_low, least_high, self.boxes.mass)) / 3
                if sum(gaps) <= slack * bracket.width:
                    return
            # Only a box on which an envelope crosses the level to which its bound is moving can move it.
            bottom, top = bracket.band(bracket.lower + LEAD * gaps[0], bracket.upper - LEAD * gaps[1])
            crossing = (low <= bottom) & (most_low > bottom), (high >= top) & (least_high < top)
            mass = self.boxes.mass[COMPUTED] * self._divisible(self.boxes)
            worth = np.zeros(len(mass))
            for gap, crosses in zip(gaps, crossing, strict=True):
                if total := mass @ crosses:
                    worth += gap / bracket.width * (mass / total) * crosses
            if not worth.any():
                return
            self._split(worth >= 0.5 * worth.sum() / np.count_nonzero(worth))

    def even_out(self, count: int) -> None:
        """Split until no live box has more than 1/`count` of the live mass, so its density is about even."""
        for _ in range(60):
            mass = self.boxes.mass[COMPUTED]
            heavy = (mass > mass.sum() / count) & self._divisible(self.boxes)
            if not heavy.any():
                return
            self._split(heavy)

    def likely_bounds(self) -> tuple[float, float]:
        """An estimate of the bounds that endless splitting would reach."""
        low, most_low, least_high, high = self.boxes.ends
        return self.bracket.bounds(low / 2 + most_low / 2, least_high / 2 + high / 2, self.boxes.mass)

    def envelope(self, boxes: Ints, z: Floats) -> tuple[Floats, Floats]:
        """l and u at one point in each of these boxes, so far as they lie within the band."""
        spots = self.boxes.take(boxes)
        spots.lower = spots.upper = z.T.copy()
        ends = self._measure(spots).ends
        return ends[0], ends[3]

    def _gaps(self, inner: tuple[float, float]) -> Floats:
        return np.array([inner[0] - self.bracket.lower, self.bracket.upper - inner[1]])

    def _divisible(self, boxes: Boxes) -> Bools:
        return self._rises(boxes).max(axis=0) > 0

    def _rises(self, boxes: Boxes) -> Floats:
        """How far f can move along each side, or zero for a side too short to halve."""
        sides = boxes.upper - boxes.lower
        halvable = sides > 2.0**-51 * (np.abs(boxes.upper) + self.law.blur[:, None]) + 1e-323
        return sides * halvable * self.bound.steepness[:, None]

    def _split(self, chosen: Bools) -> None:
        parts = self._halves(self.boxes.where(chosen))
        # A pass over a few boxes costs as much as one over a hundred.
        for _ in range(4):
            if len(parts) > 48 or len(parts.cones) > PAIRS_AT_ONCE or not self._divisible(parts).all():
                break
            parts = self._halves(parts)
        self._narrow(self.boxes.where(~chosen).joined(self._measure(parts)))

    def _halves(self, boxes: Boxes) -> Boxes:
        """Each box cut across the side along which f can move most. Empty halves are dropped."""
        axis, first = self._rises(boxes).argmax(axis=0), 2 * np.arange(len(boxes))
        halves = boxes.take(np.arange(len(boxes)).repeat(2))
        middle = halves.lower[axis, first] / 2 + halves.upper[axis, first] / 2
        halves.upper[axis, first] = halves.lower[axis, first + 1] = middle
        halves.mass = self.law.masses(halves.lower.T, halves.upper.T)
        empty = halves.mass[COMPUTED] == 0
        self.bracket.write_off(halves.mass[:, empty])
        halves = halves.where(~empty)
        lower, upper = self.law.trim(halves.lower.T, halves.upper.T)
        halves.lower, halves.upper = np.ascontiguousarray(lower.T), np.ascontiguousarray(upper.T)
        return halves

    def _measure(self, boxes: Boxes) -> Boxes:
        """Tighten each box's ends from its cones, and drop the cones that can matter on no part of it.

        Any subset of the cones gives true ends, so the dropping needs no proof.
        """
        owners = np.arange(len(boxes)).repeat(boxes.counts)
        heights = np.empty((4, len(owners)))
        for begin in range(0, len(owners), PAIRS_AT_ONCE):
            part = slice(begin, begin + PAIRS_AT_ONCE)
            heights[:, part] = self._cone_ends(boxes, owners[part], boxes.cones[part])
        ends = boxes.ends[[0, 0, 3, 3]]
        for row, tighter in enumerate((np.maximum, np.maximum, np.minimum, np.minimum)):
            tighter.at(ends[row], owners, heights[row])
        bottom, top = self.bracket.band(self.bracket.lower, self.bracket.upper)
        floor, ceiling = np.maximum(ends[0], bottom).take(owners), np.minimum(ends[3], top).take(owners)
        under = self._unbeaten(boxes, owners, heights[1] >= floor, -heights[0] - heights[1], -1)
        over = self._unbeaten(boxes, owners, heights[2] <= ceiling, heights[2] + heights[3], +1)
        matters = under | over
        self.work += len(owners) + BOX_WORK * len(boxes)
        counts = np.bincount(owners[matters], minlength=len(boxes))
        return Boxes(boxes.lower, boxes.upper, boxes.mass, ends, counts, boxes.cones[matters])

    def _unbeaten(self, boxes: Boxes, owners: Ints, pairs: Bools, heights: Floats, sign: int) -> Bools:
        """Those of the `pairs` whose cone passes the box's best somewhere in it.

        Where f is nearly as steep as its bound, hundreds of cones run side by side through a box.
        """
        crowded = np.flatnonzero(pairs & (np.bincount(owners[pairs], minlength=len(boxes)) > CROWD).take(owners))
        best, leader = np.full(len(boxes), np.inf), np.zeros(len(boxes), np.intp)
        np.minimum.at(best, owners[crowded], heights[crowded])
        leading = crowded[heights[crowded] == best[owners[crowded]]]
        leader[owners[leading]] = boxes.cones[leading]
        for begin in range(0, len(crowded), PAIRS_AT_ONCE):
            part = crowded[begin : begin + PAIRS_AT_ONCE]
            box, cone = owners[part], boxes.cones[part]
            rival = leader[box]
            z, rival_z = self._z.take(cone, axis=1), self._z.take(rival, axis=1)
            behind = sign * (self._values[cone] - self._values[rival] - self.bound.drift @ (z - rival_z))
            corners = boxes.lower.take(box, axis=1), boxes.upper.take(box, axis=1)
            pairs[part] = (cone == rival) | (behind < self.bound.head_start(*corners, z, rival_z))
        return pairs

    def _cone_ends(self, boxes: Boxes, owners: Ints, cones: Ints) -> list[Floats]:
        """The four `Boxes.ends` that one cone gives on one box, for each pair."""
        z = self._z.take(cones, axis=1)
        start, end = boxes.lower.take(owners, axis=1) - z, boxes.upper.take(owners, axis=1) - z
        most_fall, most_rise = self.bound.farthest(start, end)
        least_fall, least_rise = self.bound.nearest(start, end)
        values, errors = self._values.take(cones), self._errors.take(cones)
        lows, highs = values - errors, values + errors
        return [lows - most_fall, lows - least_fall, highs + least_rise, highs + most_rise]

    def _narrow(self, boxes: Boxes) -> None:
        self.boxes: Boxes = boxes.where(self.bracket.narrow(boxes.ends[0], boxes.ends[3], boxes.mass))
