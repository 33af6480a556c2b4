"""The search for regions of failure that no call has seen, along rays from the median in opposite pairs.

A region is modelled as a half-space in normal scores, whose distance from the origin is its reliability index. In many
inputs, the chance that a far point in a random direction lies in a given half-space depends only on how many times
wider than the distribution it is drawn. In a few inputs, evenly spread rays need not go so far.
"""

from collections.abc import Mapping

import numpy as np
from scipy import special

from ...common.arrays import Floats, row_keys
from ...laws.marginal_masses import NORMAL_SCORES
from ...problem.problem import Problem
from .scores import active_scores, inputs_at

#: The rays must cross the fraction `DETECTION_POWER` of all hyperplanes at a given distance. That fraction is measured
#: on `TEST_PLANES` random hyperplanes.
DETECTION_POWER, TEST_PLANES = 0.95, 2_000
#: There are this many pairs of rays for each input, up to a maximum, since each ray costs a call.
PAIRS_PER_INPUT, MAX_PAIRS = 3, 12
#: The search looks for a region with this fraction of the tail probability. Its reliability index is clipped to this
#: range.
TARGET_TAIL_FRACTION, INDEX_RANGE = 0.25, (2.5, 7.5)
#: The search is repeated only if the reliability index that it should reach has grown by more than this.
MAX_INDEX_GROWTH = 0.4
#: A search point counts as far, and may be left out of the fit, if it is this many times further out than a typical
#: draw from the tail.
FAR_FACTOR = 1.25
#: A ray whose end gives an unexpected result is bisected this many times, at one call each, to locate the boundary.
BISECTIONS = 3


def index_sought(tail: float) -> float:
    """Return the reliability index that the search must reach, given the estimated tail probability."""
    return float(np.clip(-special.ndtri(TARGET_TAIL_FRACTION * min(tail, 1)), *INDEX_RANGE))


class Search:
    """A fixed set of rays from the median, on which f is evaluated to find regions of failure that were missed.

    The points depend only on the seed and an `index`: the distance, in normal scores, of the hyperplanes that the rays
    must cross. The number of pairs grows with the number of inputs, from `fewest` to `most`.
    """

    def __init__(self, problem: Problem, seed: int, most: int = MAX_PAIRS, fewest: int = 1) -> None:
        self._problem, self._is_active, rng = problem, active_scores(problem.law), np.random.default_rng([seed, 2])
        self._d = d = int(self._is_active.sum())
        pairs = max(min(PAIRS_PER_INPUT * d, most) if d > 1 else 1, fewest)
        half = _spread_directions(rng.normal(size=(pairs, d)))
        self._directions = np.stack([half, -half], axis=1).reshape(-1, d)
        self._inactive_scores = rng.normal(size=(2 * pairs, len(self._is_active)))
        self._normals = _unit_vectors(rng.normal(size=(TEST_PLANES, d)))
        self._stretch = 1 / self._detection_distance(self._directions)

    def __len__(self) -> int:
        return len(self._directions)

    def points(self, index: float | Floats) -> Floats:
        """Return one point on each ray, far enough out to cross most hyperplanes at the distance `index`."""
        scores = self._inactive_scores.copy()
        scores[:, self._is_active] = np.reshape(index, (-1, 1)) * self._stretch * self._directions
        return self._problem.lattice.written(self._inputs_at(scores))

    def _inputs_at(self, scores: Floats) -> Floats:
        return inputs_at(self._problem.law, scores)

    def is_far(self, index: float) -> bool:
        """Return whether the rays for this index end well beyond a typical draw from a tail with that index."""
        return index * self._stretch > FAR_FACTOR * (index**2 + self._d - 1) ** 0.5

    def advance(self, index: float | Floats, surprises: Mapping[bytes, bool | None]) -> tuple[Floats, Floats]:
        """Return the points to evaluate next, and the index out to which each ray is known to hold no surprise.

        A surprise is a call that failed or contradicted the surrogate. `surprises` says whether each called point was
        one, with None while it is pending.
        """
        near, far, due = np.zeros(len(self)), np.full(len(self), index), []
        is_open, places = np.ones(len(self), bool), far
        for _ in range(1 + BISECTIONS):
            points = self.points(places)
            keys = row_keys(points)
            due += [x for x, key, opened in zip(points, keys, is_open, strict=True) if opened and key not in surprises]
            found = np.array([surprises.get(key) for key in keys], float)
            near, far = np.where(is_open & (found == 0), places, near), np.where(is_open & (found == 1), places, far)
            is_open &= ~np.isnan(found) & (near < index)
            places = (np.maximum(near, far / 4) + far) / 2
            if not is_open.any():
                break
        return np.reshape(due, (-1, self._problem.d)), near

    def least_mass(self, indices: Floats) -> float:
        """Return the probability of the smallest half-space that rays out to these indices are likely to detect."""
        # The distribution's bounding box cuts a ray short if it ends before the range of the normal scores does.
        limit = min(-special.ndtri(self._problem.law.outside / 2 / self._d), NORMAL_SCORES[-1])
        return float(
            special.ndtr(
                -self._detection_distance((indices[:, None] * self._stretch * self._directions).clip(-limit, limit))
            )
        )

    def _detection_distance(self, scores: Floats) -> float:
        """Return the distance at which these points lie beyond the fraction `DETECTION_POWER` of all hyperplanes."""
        return float(np.quantile((self._normals @ scores.T).max(axis=1), 1 - DETECTION_POWER))


def _unit_vectors(rows: Floats) -> Floats:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _spread_directions(rows: Floats) -> Floats:
    """Return unit vectors whose lines through the origin are evenly spread, by letting the lines repel each other."""
    rows = _unit_vectors(rows)
    for _ in range(200 if rows.shape[1] > 1 else 0):
        cosines = rows @ rows.T - np.eye(len(rows))
        rows = _unit_vectors(rows - 0.2 * cosines**5 @ rows)
    return rows
