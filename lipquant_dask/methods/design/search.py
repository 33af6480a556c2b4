"""One search for unseen regions of failure that serves all designs. Each pair of rays is at a design of its own."""

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from ...common.arrays import Floats
from ...laws.parametric import Design, Parametric
from ...problem.problem import Problem
from ..kriging.scores import inputs_at
from ..kriging.search import MAX_INDEX_GROWTH, Search, index_sought

#: The search has at most this many pairs of rays. The calls at other designs also cover the inputs, so it has fewer
#: than the search for one probability.
MOST_PAIRS = 8
#: A search serves the designs within this fraction of each parameter's range from one of its own.
REACH = 0.2


class SearchOverDesigns(Search):
    """A search whose pairs of rays take the entries of `rays` in turn: a design, and the index to reach there."""

    def __init__(self, problem: Problem, laws: Parametric, seed: int, rays: Sequence[tuple[Design, float]]) -> None:
        super().__init__(problem.under(laws.at(laws.space.centre)), seed, MOST_PAIRS, len(rays))
        self._laws, self.rays = laws, tuple(rays)
        self._of_each_ray = [rays[k // 2 % len(rays)] for k in range(len(self))]

    @classmethod
    def planned(cls, problem: Problem, laws: Parametric, seed: int, places: Sequence[tuple[Design, float]]) -> Self:
        """Return a search at evenly chosen `places`, each of which is a design with its tail probability."""
        chosen = np.unique(np.linspace(0, len(places) - 1, MOST_PAIRS).round().astype(int))
        return cls(problem, laws, seed, [(places[k][0], index_sought(places[k][1])) for k in chosen])

    def serves(self, places: Sequence[tuple[Design, float]]) -> bool:
        """Return whether most of these places are near a ray that reaches about as far as they need."""
        distance = self._laws.space.distance
        served = [
            any(
                distance(design, own) <= REACH and index_sought(tail) <= far + MAX_INDEX_GROWTH
                for own, far in self.rays
            )
            for design, tail in places
        ]
        return 2 * sum(served) >= len(served)

    def due(self, surprises: Mapping[bytes, bool | None]) -> Floats:
        """Return the points to evaluate next. `surprises` is as in `advance`."""
        return self.advance(np.array([index for _, index in self._of_each_ray]), surprises)[0]

    def _inputs_at(self, scores: Floats) -> Floats:
        pairs = zip(self._of_each_ray, scores, strict=True)
        return np.vstack([inputs_at(self._laws.at(design), row[None]) for (design, _), row in pairs])
