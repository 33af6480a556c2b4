"""Boxes, and the cones that bound f on each."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Bools, Floats, Ints, ranges
from ..problem.lipschitz import Lipschitz
from .evidence import Cones

#: So many pairs of a box and a cone fit the processor's cache.
PAIRS_AT_ONCE = 16_000
#: With more cones than this on one side of a box, it pays to look for those that can never be best.
CROWD = 3
#: A list that is cut short keeps at least this many cones on each side, and is topped up with this many.
SHORTEST_LIST, NEIGHBOURS = 6, 12


@dataclass
class Boxes:
    """Boxes as columns, each with the list of cones that can still matter on it."""

    lower: Floats
    upper: Floats
    mass: Floats
    #: Four rows: the least and the most of l on each box, and the least and the most of u.
    #: The outer two are certified, and enclose f. The inner two only guide the splitting. A gauge may add more rows.
    ends: Floats
    #: Whether a box's list may lack cones near it.
    cut_short: Bools
    counts: Ints
    cones: Ints

    def __len__(self) -> int:
        return len(self.counts)

    def take(self, which: Ints) -> Boxes:
        lower, upper, mass, ends = (x.take(which, axis=1) for x in (self.lower, self.upper, self.mass, self.ends))
        starts, counts = (np.cumsum(self.counts) - self.counts).take(which), self.counts.take(which)
        return Boxes(lower, upper, mass, ends, self.cut_short[which], counts, self.cones.take(ranges(starts, counts)))

    def where(self, mask: Bools) -> Boxes:
        return self if mask.all() else self.take(np.flatnonzero(mask))

    def joined(self, other: Boxes) -> Boxes:
        return Boxes(*(np.concatenate([mine, vars(other)[name]], axis=-1) for name, mine in vars(self).items()))


class Gauge:
    """Measures cones over boxes. Any subset of the cones gives true ends, so their choice needs no proof."""

    def __init__(self, bound: Lipschitz, cones: Cones, limits: tuple[float, float]) -> None:
        self._limits = limits
        self._bound, self._z, self._values, self._errors = bound, cones.z.T.copy(), cones.values, cones.errors
        #: The number of times that a cone has been measured over a box.
        self.pairs = 0
        #: The number of cones; and the `Boxes.ends` of a box of which nothing is known.
        self.count, self.first_ends = len(cones.values), np.array([[-np.inf], [-np.inf], [np.inf], [np.inf]])

    def steepness(self, boxes: Boxes) -> Floats:
        """How fast f can move along each axis, as a part of its rise across the law's box."""
        return self._weights[:, None]

    def measure(self, boxes: Boxes, band: tuple[float, float], longest: int) -> Boxes:
        """The boxes with tighter ends, and with at most `longest` cones on each side that can reach the band."""
        owners, cones, cut_short = self._topped_up(boxes)
        self.pairs += len(owners)
        heights = np.empty((4, len(owners)))
        for begin in range(0, len(owners), PAIRS_AT_ONCE):
            part = slice(begin, begin + PAIRS_AT_ONCE)
            heights[:, part] = self._cone_ends(boxes, owners[part], cones[part])
        if np.isfinite(self._limits[0]):
            heights = heights.clip(*self._limits)
        ends = boxes.ends[[0, 0, 3, 3]]
        for row, tighter in enumerate((np.maximum, np.maximum, np.minimum, np.minimum)):
            tighter.at(ends[row], owners, heights[row])
        floor, ceiling = np.maximum(ends[0], band[0]).take(owners), np.minimum(ends[3], band[1]).take(owners)
        matters = np.zeros(len(owners), bool)
        for sign, pairs, middles in (
            (-1, heights[1] >= floor, -heights[0] - heights[1]),
            (+1, heights[2] <= ceiling, heights[2] + heights[3]),
        ):
            self._drop_beaten(pairs, boxes, owners, cones, middles, sign)
            cut_short |= _drop_beyond(max(longest, SHORTEST_LIST), pairs, owners, middles, len(boxes))
            matters |= pairs
        counts = np.bincount(owners[matters], minlength=len(boxes))
        return Boxes(boxes.lower, boxes.upper, boxes.mass, ends, cut_short, counts, cones[matters])

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._z.T * self._weights, balanced_tree=False)

    @property
    def _weights(self) -> Floats:
        return self._bound.steepness / self._bound.unit

    def _topped_up(self, boxes: Boxes) -> tuple[Ints, Ints, Bools]:
        """Each pair of a box and a cone, with the nearest cones added to lists that were cut short."""
        owners, short = np.arange(len(boxes)).repeat(boxes.counts), np.flatnonzero(boxes.cut_short)
        cut_short, count = boxes.cut_short.copy(), len(self._values)
        if not len(short):
            return owners, boxes.cones, cut_short
        lower, upper = boxes.lower.T[short] * self._weights, boxes.upper.T[short] * self._weights
        distances, near = self._tree.query(lower / 2 + upper / 2, np.arange(min(NEIGHBOURS, count)) + 1, eps=0.3)
        # Once the neighbours reach well beyond a box, its parts will have no others.
        cut_short[short] = distances[:, -1] < np.linalg.norm(upper - lower, axis=1)
        pairs = np.sort(np.append(owners * count + boxes.cones, short[:, None] * count + near))
        return *np.divmod(pairs[np.diff(pairs, prepend=-1) > 0], count), cut_short

    def _cone_ends(self, boxes: Boxes, owners: Ints, cones: Ints) -> list[Floats]:
        """The four `Boxes.ends` that one cone gives on one box, for each pair."""
        z = self._z.take(cones, axis=1)
        lower, upper = boxes.lower.take(owners, axis=1), boxes.upper.take(owners, axis=1)
        most_fall, most_rise = self._bound.over_boxes(lower, upper, z)
        least_fall, least_rise = self._bound.nearest(lower - z, upper - z)
        values, errors = self._values.take(cones), self._errors.take(cones)
        lows, highs = values - errors, values + errors
        return [lows - most_fall, lows - least_fall, highs + least_rise, highs + most_rise]

    def _drop_beaten(self, pairs: Bools, boxes: Boxes, owners: Ints, cones: Ints, heights: Floats, sign: int) -> None:
        """Drop the `pairs` whose cone nowhere passes the box's best.

        Where f is nearly as steep as its bound, hundreds of cones run side by side through a box.
        """
        crowded = np.flatnonzero(pairs & (np.bincount(owners[pairs], minlength=len(boxes)) > CROWD).take(owners))
        best, leader = np.full(len(boxes), np.inf), np.zeros(len(boxes), np.intp)
        np.minimum.at(best, owners[crowded], heights[crowded])
        leading = crowded[heights[crowded] == best[owners[crowded]]]
        leader[owners[leading]] = cones[leading]
        for begin in range(0, len(crowded), PAIRS_AT_ONCE):
            part = crowded[begin : begin + PAIRS_AT_ONCE]
            box, cone = owners[part], cones[part]
            rival = leader[box]
            z, rival_z = self._z.take(cone, axis=1), self._z.take(rival, axis=1)
            behind = sign * (self._values[cone] - self._values[rival] - self._bound.drift @ (z - rival_z))
            corners = boxes.lower.take(box, axis=1), boxes.upper.take(box, axis=1)
            pairs[part] = (cone == rival) | (behind < self._bound.head_start(*corners, z, rival_z))


def _drop_beyond(longest: int, pairs: Bools, owners: Ints, heights: Floats, count: int) -> Bools:
    """Drop all but the lowest `longest` of each box's `pairs`, and say which boxes lost any."""
    lengths = np.bincount(owners[pairs], minlength=count)
    long = lengths > longest
    rows = np.flatnonzero(pairs & long.take(owners))
    places = ranges(np.zeros_like(lengths[long]), lengths[long])
    pairs[rows[np.lexsort((heights[rows], owners[rows]))][places >= longest]] = False
    return long
