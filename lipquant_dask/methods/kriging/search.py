"""The search for regions of failure that no call has seen: rays from the median, in opposite pairs.

In many inputs a far point in a random direction lies beyond a given plane with a chance that depends only on how many
times wider than the law it is. In a few, rays that are evenly spread need not go so far.
"""

from collections.abc import Mapping

import numpy as np
from scipy import special

from ...arrays import Floats, row_keys
from ...laws.marginal_masses import NORMAL_SCORES
from ...problem.problem import Problem
from .scores import inputs_at, moving

#: The part of all planes at a distance that the rays must cross, and the planes by which that is measured.
POWER, PLANES = 0.95, 2_000
#: The pairs for each input, and the most.
PAIRS_EACH, MOST_PAIRS = 3, 12
#: It looks for a region with this part of the tail's mass, whose reliability index lies between these.
SOUGHT, INDICES = 0.25, (2.5, 7.5)
#: It is made again if the index to be sought has grown by more than this.
STALE = 0.4
#: A point is far if it lies so many times further out than a draw from the tail.
FAR = 1.25
#: A ray that ends in a surprise is halved so many times.
BISECTIONS = 3


def index_sought(tail: float) -> float:
    return float(np.clip(-special.ndtri(SOUGHT * min(tail, 1)), *INDICES))


class Search:
    """Its points follow from the seed and an `index`, which is the distance of the planes that they are to cross."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self._problem, self._moves, rng = problem, moving(problem.law), np.random.default_rng([seed, 2])
        self._d = d = int(self._moves.sum())
        pairs = min(PAIRS_EACH * d, MOST_PAIRS) if d > 1 else 1
        half = _spread_out(rng.normal(size=(pairs, d)))
        self._directions = np.stack([half, -half], axis=1).reshape(-1, d)
        self._others = rng.normal(size=(2 * pairs, len(self._moves)))
        self._normals = _unit(rng.normal(size=(PLANES, d)))
        self._stretch = 1 / self._reach(self._directions)

    def __len__(self) -> int:
        return len(self._directions)

    def points(self, index: float | Floats) -> Floats:
        """One on each ray."""
        scores = self._others.copy()
        scores[:, self._moves] = np.reshape(index, (-1, 1)) * self._stretch * self._directions
        return self._problem.lattice.written(inputs_at(self._problem.law, scores))

    def is_far(self, index: float) -> bool:
        return index * self._stretch > FAR * (index**2 + self._d - 1) ** 0.5

    def follow(self, index: float, surprises: Mapping[bytes, bool | None]) -> tuple[Floats, Floats]:
        """The points that are due next, and the index out to which each ray is known to hold no surprise.

        `surprises` says of each point called whether it was one, with None while it is pending.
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
        """That of the planes which rays out to these indices are likely to cross."""
        # The law's box cuts a ray short, where it ends before the scores do.
        limit = min(-special.ndtri(self._problem.law.outside / 2 / self._d), NORMAL_SCORES[-1])
        return float(
            special.ndtr(-self._reach((indices[:, None] * self._stretch * self._directions).clip(-limit, limit)))
        )

    def _reach(self, scores: Floats) -> float:
        return float(np.quantile((self._normals @ scores.T).max(axis=1), 1 - POWER))


def _unit(rows: Floats) -> Floats:
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _spread_out(rows: Floats) -> Floats:
    """Lines through the origin, after they have repelled each other."""
    rows = _unit(rows)
    for _ in range(200):
        cosines = rows @ rows.T - np.eye(len(rows))
        rows = _unit(rows - 0.2 * cosines**5 @ rows)
    return rows
