"""Choosing few cones that settle much mass: a weighted partial cover, made greedily."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ...arrays import Floats, ranges

#: Spots that are tested at once against the centres near them.
BLOCK = 96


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
        self._covered = np.zeros(len(self._weight), bool)
        self._needed = np.array(needs)
        self.chosen: list[int] = []

    def extend(self, most: int, beyond: bool = False) -> None:
        """Add centres up to `most`, while a side is not done; or, `beyond` that, while any gains."""
        while len(self.chosen) < most:
            useful = self._gains if beyond else np.minimum(self._gains, self._needed[:, None])
            gains = useful.sum(axis=0)
            best = int(gains.argmax())
            if gains[best] <= 1e-12:
                return
            self._choose(best)

    def _choose(self, centre: int) -> None:
        self.chosen.append(centre)
        spots = self._by_centre.indices[self._by_centre.indptr[centre] : self._by_centre.indptr[centre + 1]]
        spots = spots[~self._covered[spots]]
        self._covered[spots] = True
        # Every centre that covers one of these spots gains that much less from now on.
        starts = self._by_spot.indptr[spots]
        counts = self._by_spot.indptr[spots + 1] - starts
        side, weight = self._side[spots], self._weight[spots]
        cells = self._by_spot.indices[ranges(starts, counts)] + (side * self._gains.shape[1]).repeat(counts)
        np.subtract.at(self._gains.reshape(-1), cells, weight.repeat(counts))
        self._needed = np.maximum(self._needed - np.bincount(side, weight, minlength=2), 0)
