"""Points that owe nothing to the predictor, and so can show it to be wrong."""

import numpy as np
from scipy import special, stats
from scipy.spatial.distance import cdist

from ...arrays import Floats
from ...laws.base import Law

#: The first points are spread so that they reach a tail of about this reliability index.
USUAL_INDEX = 3.5
#: Outlying points lie where a plane of failure would add this part to the tail.
NEGLIGIBLE = 0.1
#: They are chosen from so many on a sphere of normal scores, or from so many plain draws.
ON_THE_SPHERE, DRAWS = 1_000, 20_000


def initial_design(law: Law, count: int, rng: np.random.Generator) -> Floats:
    """A Latin hypercube, wider than the law, that begins at its median."""
    if not law.has_normal_scores:
        draws = law.draw(rng, DRAWS)
        return np.vstack([draws[: (count + 1) // 2], _farthest(draws, draws[: (count + 1) // 2], draws, count // 2)])
    u = special.ndtri(stats.qmc.LatinHypercube(len(law.lower), rng=rng).random(count))
    u[0] = 0
    return _at_scores(law, u * min((1 + USUAL_INDEX**2 / law.dimension) ** 0.5, 2))


def outlying(law: Law, tail: float, called: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Points a little further out than a tail of this mass, and far from those `called` and from each other."""
    if not law.has_normal_scores:
        draws = law.draw(rng, DRAWS)
        return _farthest(draws, called, draws, count)
    u, index = rng.normal(size=(ON_THE_SPHERE, len(law.lower))), -special.ndtri(NEGLIGIBLE * max(tail, 1e-14))
    plain = _at_scores(law, u)
    # A draw from such a tail has this score along one direction, and usual ones along all the others.
    radius = (index**2 + law.dimension - 1) ** 0.5
    candidates = _at_scores(
        law, u * radius / np.linalg.norm(u * (law.varies | ~law.varies.any()), axis=1, keepdims=True)
    )
    return _farthest(candidates, called, plain, count)


def _at_scores(law: Law, u: Floats) -> Floats:
    return law.to_inputs(law.at_scores(u))


def _farthest(candidates: Floats, called: Floats, plain: Floats, count: int) -> Floats:
    """By the maximin distance, in units of the spread of some `plain` draws. Heavy tails count by their logarithm."""
    middle = np.median(plain, axis=0)
    spread = 3 * np.abs(plain - middle).mean(axis=0).clip(1e-300)
    places, taken = (np.arcsinh(((z - middle) / spread).clip(-1e9, 1e9)) for z in (candidates, called))
    distance, chosen = cdist(places, taken[-2_000:]).min(axis=1, initial=np.inf), []
    for _ in range(count):
        chosen.append(best := int(distance.argmax()))
        distance = np.minimum(distance, np.linalg.norm(places - places[best], axis=1))
    return candidates[chosen]
