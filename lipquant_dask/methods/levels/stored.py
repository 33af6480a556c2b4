"""On another processor a law's box may differ in its last bits, and so may every centre. That must cost no call."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ...arrays import Floats, row_keys
from ...problem.problem import Problem

#: A stored point serves for a centre if it is within this part of the box of it, and within this part of its cell.
OF_THE_BOX, OF_A_CELL = 1e-9, 1e-3


class StoredPoints:
    """The bounds are worked out from the point that is used, so its distance from the centre is allowed for."""

    def __init__(self, problem: Problem, points: Floats) -> None:
        self._points, self._keys = points[problem.is_in_domain(points)], set(row_keys(points))
        self._corner, self._sides = problem.box[0], np.maximum(problem.box[1] - problem.box[0], 1e-300)

    def in_place_of(self, centres: Floats, level: int) -> Floats:
        if not len(self._points):
            return centres
        if not len(rows := np.flatnonzero([key not in self._keys for key in row_keys(centres)])):
            return centres
        near = min(OF_THE_BOX, OF_A_CELL / 3.0 ** min(level, 600))
        distances, nearest = self._tree.query(self._scaled(centres[rows]), p=np.inf, distance_upper_bound=near)
        points, found = centres.copy(), np.isfinite(distances)
        points[rows[found]] = self._points[nearest[found]]
        return points

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._scaled(self._points), balanced_tree=False)

    def _scaled(self, points: Floats) -> Floats:
        return (points - self._corner) / self._sides
