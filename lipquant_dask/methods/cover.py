"""Choosing few cones that settle much mass: a weighted partial cover, greedy and then improved by swaps."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ..problem.arrays import Floats, Ints, ranges

BLOCK = 96
SWAP_PASSES = 3


def incidence(centres: Floats, offers: Floats, spots: Floats, rooms: Floats, order: int) -> sparse.csr_array:
    """Which centres (columns) cover which spots (rows): those within ``offer + room`` of each other."""
    if not len(spots):
        return sparse.csr_array((0, len(centres)), dtype=bool)
    arrangement, columns, counts = KDTree(spots, leafsize=BLOCK // 2).indices, [], []
    across = centres.T.copy()
    for begin in range(0, len(spots), BLOCK):
        rows = arrangement[begin : begin + BLOCK]
        block, room = spots[rows], rooms[rows]
        gaps = across - np.clip(across, block.min(axis=0)[:, None], block.max(axis=0)[:, None])
        near = np.flatnonzero(np.linalg.norm(gaps, order, axis=0) <= offers + room.max())
        covers = cdist(block, centres[near], "minkowski", p=order) - offers[near] <= room[:, None]
        columns.append(np.broadcast_to(near.astype(np.int32), covers.shape)[covers])
        counts.append(np.count_nonzero(covers, axis=1))
    indices, starts = np.concatenate(columns), np.append(0, np.cumsum(np.concatenate(counts)))
    matrix = sparse.csr_array((np.ones(len(indices), bool), indices, starts), shape=(len(spots), len(centres)))
    return matrix[np.argsort(arrangement)]


class Cover:
    """Spots of two sides, one for each bound. A side is done when the weights covered on it reach its need."""

    def __init__(self, sides: list[sparse.csr_array], weights: list[Floats], needs: list[float]) -> None:
        self._by_spot = sparse.vstack(sides, format="csr")
        self._by_centre = self._by_spot.tocsc()
        self._weight = np.concatenate(weights)
        self._side = np.repeat([0, 1], [len(weight) for weight in weights])
        self._gains = np.array([weight @ side for side, weight in zip(sides, weights, strict=True)])
        self._times_covered = np.zeros(len(self._weight), np.intp)
        self._needed = np.array(needs)
        self.chosen: list[int] = []

    def extend(self, most: int, beyond: bool = False) -> None:
        """Add centres up to `most`, while a side is not done; or, `beyond` that, while any gains."""
        while len(self.chosen) < most:
            gains = self._gains.sum(axis=0) if beyond else self._useful_gains()
            best = int(gains.argmax())
            if gains[best] <= 1e-12:
                return
            self._toggle(best, +1)
            self.chosen.append(best)

    def improve(self) -> None:
        """Put in each centre's place the best given all the others, and drop those that are not needed."""
        for _ in range(SWAP_PASSES):
            kept = []
            for centre in self.chosen:
                self._toggle(centre, -1)
                gains = self._useful_gains(capped=False)
                if gains[best := int(gains.argmax())] > 1e-12:
                    self._toggle(best, +1)
                    kept.append(best)
            self.chosen = kept

    def best_first(self) -> Ints:
        """The chosen centres, by the weight that each alone would cover."""
        alone = self._weight @ self._by_centre[:, self.chosen]
        return np.array(self.chosen, np.intp)[np.argsort(-alone, kind="stable")]

    def _useful_gains(self, capped: bool = True) -> Floats:
        needed = np.maximum(self._needed, 0)
        return np.minimum(self._gains, needed[:, None]).sum(axis=0) if capped else (needed > 0) @ self._gains

    def _toggle(self, centre: int, step: int) -> None:
        spots = self._by_centre.indices[self._by_centre.indptr[centre] : self._by_centre.indptr[centre + 1]]
        self._times_covered[spots] += step
        changed = spots[self._times_covered[spots] == (step > 0)]
        starts = self._by_spot.indptr[changed]
        counts = self._by_spot.indptr[changed + 1] - starts
        side, weight = self._side[changed], step * self._weight[changed]
        cells = self._by_spot.indices[ranges(starts, counts)] + (side * self._gains.shape[1]).repeat(counts)
        np.subtract.at(self._gains.reshape(-1), cells, weight.repeat(counts))
        self._needed -= np.bincount(side, weight, minlength=2)
