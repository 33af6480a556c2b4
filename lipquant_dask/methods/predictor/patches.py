"""Local interpolation, for where the evaluations are dense."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree

from ...arrays import Floats

#: Evaluations that share one interpolant, and the evaluations around them to which it is fitted.
PATCH, SUPPORT = 24, 96


class Patches:
    """Cubic radial basis interpolants on overlapping patches, so that the cost is linear in the data."""

    def __init__(self, z: Floats, values: Floats, weights: Floats) -> None:
        self._origin, self._weights, self._values = z[0], weights, values
        self._tree = KDTree(self._places(z), leafsize=PATCH)
        self._support = min(SUPPORT + 8 * self._tree.m, len(z))
        self._patch_of = np.zeros(len(z), np.intp)
        if len(z) > self._support:
            self._patch_of[self._tree.indices] = np.arange(len(z)) // PATCH
        self._fits: dict[int, Callable[[Floats], Floats]] = {}

    def __call__(self, z: Floats) -> Floats:
        places = self._places(z)
        patches = self._patch_of[self._tree.query(places, eps=0.5)[1]]
        order = np.argsort(patches, kind="stable")
        guesses = np.empty(len(z))
        for rows in np.split(order, np.flatnonzero(np.diff(patches[order])) + 1) if len(z) else ():
            patch = int(patches[rows[0]])
            if patch not in self._fits:
                self._fits[patch] = self._fit(patch)
            guesses[rows] = self._fits[patch](places[rows])
        return guesses

    def _places(self, z: Floats) -> Floats:
        """Without the inputs that are constant, unless all are."""
        return ((z - self._origin) * self._weights).compress((self._weights > 0) | ~self._weights.any(), axis=1)

    def _fit(self, patch: int) -> Callable[[Floats], Floats]:
        members = np.flatnonzero(self._patch_of == patch)
        distances, near = self._tree.query(self._tree.data[members], k=np.arange(1, self._support + 1))
        # The nearest neighbours of all members first, then their second nearest, and so on.
        by_rank = near.T.ravel()
        rows = by_rank[np.sort(np.unique(by_rank, return_index=True)[1])[: self._support]]
        centre, size = self._tree.data[members[0]], distances.max() or 1.0
        places, values = (self._tree.data[rows] - centre) / size, self._values[rows]
        level, spread = values[0], np.ptp(values) or 1.0
        # A plane needs points that span the space. Without one, the linear kernel still interpolates.
        spans = np.linalg.matrix_rank(places - places[0], tol=1e-9) == places.shape[1]
        kernel, degree = ("cubic", 1) if spans else ("linear", 0)
        try:
            fit = RBFInterpolator(places, (values - level) / spread, kernel=kernel, degree=degree, smoothing=1e-13)
        except np.linalg.LinAlgError:
            return lambda at: np.full(len(at), level)
        return lambda at: level + spread * fit((at - centre) / size)
