"""Cuts the law's box into parts, and gives each the one cone that proves most there.

Draws make these choices, as they would for a decision tree. Any choice is sound, so long as the parts make up the box.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...laws.tabulated import Tabulated
from ..upper_envelope import UpperEnvelope
from .cone_law import ConeBoxes
from .frontier import Frontier, Goal

#: Cuts are tried at so many ranks of the draws along each axis.
CUTS = 7
#: The most draws on which a box is judged, and the fewest: on less, a cut would only fit their noise.
MOST_DRAWS, FEWEST_DRAWS, FEWEST_DRAWS_AT_APEX = 1_500, 30, 8
#: A part keeps so many of its box's best cones, beside those that are lowest at one of its draws.
BEST_CONES = 12


class _Cut(NamedTuple):
    gain: float
    axis: int
    edge: int
    #: For the part on each side: the cones that it keeps, and the best.
    cones: tuple[Ints, Ints]
    best: tuple[int, int]


@dataclass
class _Box:
    start: Ints
    end: Ints
    draws: Ints
    cones: Ints
    best: int
    #: The best cut, if any gains, and the level for which it was sought.
    cut: _Cut | None = None
    sought_for: float = math.nan


class ConeTree:
    """It begins as one box, with the cone that proves most of the `goal`. `frontier` is the envelope's at `z`.

    Attributes
    ----------
    heights : (n,) array
        The height at each draw of the cone of its box.
    """

    def __init__(
        self, factors: list[Tabulated], envelope: UpperEnvelope, z: Floats, frontier: Frontier, goal: Goal
    ) -> None:
        self._factors, self._envelope, self._z, self._frontier = factors, envelope, z, frontier
        self._rng, self._open_way = np.random.default_rng(0), envelope.bound.unbounded_way(envelope.sign)
        #: The edges of all axes, end to end.
        self._places = np.concatenate([factor.edges for factor in factors])
        self._first_place = np.cumsum([0] + [len(factor.edges) for factor in factors])
        draws, cones = np.arange(len(z)), np.arange(len(envelope))
        self.heights = np.full(len(z), np.inf)
        rows, weights = self._sample(draws, goal)
        best = int(((goal.credit(envelope.heights(z[rows])) - 1) @ weights).argmax())
        self._boxes = [_Box(np.zeros(len(factors), np.intp), np.array(list(map(len, factors))), draws, cones, best)]
        self.heights = envelope.heights(z, np.array([best]))[0]

    def __len__(self) -> int:
        return len(self._boxes)

    @property
    def boxes(self) -> ConeBoxes:
        start, end = np.array([(box.start, box.end) for box in self._boxes]).swapaxes(0, 1)
        best = [box.best for box in self._boxes]
        return ConeBoxes(start, end, self._envelope.apexes[best], self._envelope.tops[best], np.full(len(best), np.inf))

    @property
    def owners(self) -> Ints:
        """The number of each draw's box."""
        owners = np.empty(len(self._z), np.intp)
        for number, box in enumerate(self._boxes):
            owners[box.draws] = number
        return owners

    def grow(self, goal: Goal) -> bool:
        """Cut the boxes that gain most by it. Returns whether any does."""
        for box in self._boxes:
            if not abs(box.sought_for - goal.level) < goal.blur / 3:
                box.cut, box.sought_for = self._best_cut(box, goal), goal.level
        gains = [box.cut.gain for box in self._boxes if box.cut]
        if not gains:
            return False
        least, boxes = 0.5 * float(np.mean(gains)), []
        for box in self._boxes:
            boxes += self._parts(box, box.cut) if box.cut and box.cut.gain >= least else [box]
        self._boxes = boxes
        return True

    def _parts(self, box: _Box, cut: _Cut) -> list[_Box]:
        at_cut = np.arange(len(box.start)) == cut.axis
        below = self._z[box.draws, cut.axis] <= self._factors[cut.axis].edges[cut.edge]
        parts = [
            _Box(box.start, np.where(at_cut, cut.edge, box.end), box.draws[below], cut.cones[0], cut.best[0]),
            _Box(np.where(at_cut, cut.edge, box.start), box.end, box.draws[~below], cut.cones[1], cut.best[1]),
        ]
        for part in parts:
            if part.best != box.best:
                self.heights[part.draws] = self._envelope.heights(self._z[part.draws], np.array([part.best]))[0]
        return parts

    def _sample(self, draws: Ints, goal: Goal) -> tuple[Ints, Floats]:
        """Those on which any cone could prove the goal, with their weights. Of many, mostly the ones not yet proved."""
        draws = draws[self._frontier.heights[draws] < goal.level + goal.blur]
        mass = self._frontier.mass[draws]
        if len(draws) <= MOST_DRAWS:
            return draws, mass
        unproved = mass * (1 - goal.credit(self.heights[draws] + goal.blur))
        chance = np.minimum(MOST_DRAWS * (0.7 * unproved / (unproved.sum() or 1) + 0.3 / len(draws)), 1)
        kept = self._rng.random(len(draws)) < chance
        return draws[kept], mass[kept] / chance[kept]

    def _best_cut(self, box: _Box, goal: Goal) -> _Cut | None:
        rows, weights = self._sample(box.draws, goal)
        if len(rows) < (FEWEST_DRAWS_AT_APEX if self._open_way.any() else FEWEST_DRAWS) or len(box.cones) < 2:
            return None
        z, unit = self._z[rows], weights.max()
        heights = self._envelope.heights(z, box.cones)
        # Rows are cones, and columns are draws or cuts. Full credit counts as 0, so the bulk cannot swamp a rare tail.
        credit = (goal.credit(heights) - 1) * (weights / unit).astype(np.float32)
        whole, present = credit.sum(axis=1), np.searchsorted(box.cones, box.best)
        axes, edges, hoped = self._cut_at_an_apex(box, z, credit - credit[present])
        if not len(axes) and len(rows) >= FEWEST_DRAWS:
            axes, edges = self._cuts_at_ranks(z)
        inside = (box.start[axes] < edges) & (edges < box.end[axes])
        if not inside.any():
            return None
        axes, edges = axes[inside], edges[inside]
        is_below = z[:, axes] <= self._places[self._first_place[axes] + edges]
        below = credit @ is_below.astype(np.float32)
        above = whole[:, None] - below
        choice = int((below.max(axis=0) + above.max(axis=0)).argmax())
        scores, cones = (below[:, choice], above[:, choice]), [box.cones, box.cones]
        gain = max(float(scores[0].max() + scores[1].max() - whole[present]), hoped)
        if not gain > -1e-4 * whole[present]:
            return None
        if len(box.draws) <= MOST_DRAWS and len(box.cones) > 2 * BEST_CONES:
            lowest, side = heights.argmin(axis=0), is_below[:, choice]
            for k, there in enumerate((side, ~side)):
                cones[k] = box.cones[np.union1d(np.argsort(-scores[k], kind="stable")[:BEST_CONES], lowest[there])]
        best = [int(box.cones[x.argmax()]) if x.max() > x[present] else box.best for x in scores]
        kept = [np.union1d(each, [one]) for each, one in zip(cones, best, strict=True)]
        return _Cut(gain * unit, int(axes[choice]), int(edges[choice]), (kept[0], kept[1]), (best[0], best[1]))

    def _cuts_at_ranks(self, z: Floats) -> tuple[Ints, Ints]:
        places = np.sort(z, axis=0)[np.arange(1, CUTS + 1) * len(z) // (CUTS + 1)]
        edges = [np.searchsorted(factor.edges, column) for factor, column in zip(self._factors, places.T, strict=True)]
        return np.arange(z.shape[1]).repeat(CUTS), np.concatenate(edges)

    def _cut_at_an_apex(self, box: _Box, z: Floats, advantage: Floats) -> tuple[Ints, Ints, float]:
        """Under signs a cone may gain nothing until all of the box beyond its apex is cut away, axis by axis.

        Returns the next such cut, if there is one, for the cone that would then gain most; and that gain.
        """
        axes = np.flatnonzero(self._open_way)
        if not len(axes):
            return axes, axes, 0.0
        gains = np.maximum(advantage, 0).sum(axis=1)
        apex, ways = self._envelope.apexes[box.cones[gains.argmax()], axes], self._open_way[axes]
        places = zip(axes, apex[:, None], ways[:, None] > 0, strict=True)
        edges = np.concatenate([self._factors[axis].edges_short_of(at, forwards) for axis, at, forwards in places])
        beyond = ((z[:, axes] - apex) * ways > 0).sum(axis=0) + 1
        beyond *= (box.start[axes] < edges) & (edges < box.end[axes])
        if not beyond.any():
            return axes[:0], axes[:0], 0.0
        return axes[[beyond.argmax()]], edges[[beyond.argmax()]], float(gains.max())
