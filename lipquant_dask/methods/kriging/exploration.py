"""Points that owe nothing to the predictor, and so can show it to be wrong."""

import numpy as np
from scipy import special, stats
from scipy.spatial.distance import cdist

from ...arrays import Floats
from ...laws.base import Law
from .doubt import Doubt
from .scores import inputs_at, moving, widened

#: The first points are spread so that they reach a tail of about this reliability index.
USUAL_INDEX = 3.5
#: Outlying points lie where a plane of failure would add this part to the tail.
NEGLIGIBLE = 0.1
#: They are chosen from so many on a sphere of normal scores, or from so many plain draws.
ON_THE_SPHERE, DRAWS = 1_000, 20_000
#: Wide draws have normal scores between so many times the law's own.
WIDTHS = 1.0, 4.0
#: A neighbour's scores are a part of the tail's between these, plus so many times a plain draw's.
NEARER, SCATTER = (0.4, 0.9), 1.6


def initial_design(law: Law, count: int, rng: np.random.Generator) -> Floats:
    """A Latin hypercube, wider than the law, that begins at its median."""
    if not law.has_normal_scores:
        draws = law.draw(rng, DRAWS)
        return np.vstack([draws[: (count + 1) // 2], _farthest(draws, draws[: (count + 1) // 2], draws, count // 2)])
    u = special.ndtri(stats.qmc.LatinHypercube(len(law.lower), rng=rng).random(count))
    u[0] = 0
    return inputs_at(law, widened(law, u, min((1 + USUAL_INDEX**2 / moving(law).sum()) ** 0.5, 2)))


def wide_draws(law: Law, called: Floats, count: int, rng: np.random.Generator) -> Floats:
    """For as long as nothing can be fitted."""
    if not law.has_normal_scores:
        return _outlying(law, 0, called, count, rng)
    return inputs_at(law, widened(law, rng.normal(size=(count, len(law.lower))), rng.uniform(*WIDTHS, count)))


def explorers(law: Law, doubt: Doubt, called: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Outlying points can fill a few inputs. In more, most are neighbours of the limit state."""
    if doubt.scores is None:
        return _outlying(law, doubt.total, called, count, rng)
    beside, weights = rng.binomial(count, max(1 - 2 / law.dimension, 0)), doubt.misplaced().sum(axis=0) + 1e-300
    neighbours = _neighbouring(law, doubt.scores[rng.choice(len(weights), beside + 1, p=weights / weights.sum())], rng)
    return np.vstack([neighbours[:beside], _outlying(law, doubt.total, called, count - beside, rng)])


def _outlying(law: Law, tail: float, called: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Points a little further out than a tail of this mass, and far from those `called` and from each other."""
    if not law.has_normal_scores:
        draws = law.draw(rng, DRAWS)
        return _farthest(draws, called, draws, count)
    u, index = rng.normal(size=(ON_THE_SPHERE, len(law.lower))), -special.ndtri(NEGLIGIBLE * max(tail, 1e-14))
    # A draw from such a tail has this score along one direction, and usual ones along all the others.
    widths = (index**2 + moving(law).sum() - 1) ** 0.5 / np.linalg.norm(u[:, moving(law)], axis=1)
    return _farthest(inputs_at(law, widened(law, u, widths)), called, inputs_at(law, u), count)


def _neighbouring(law: Law, scores: Floats, rng: np.random.Generator) -> Floats:
    """Around these normal scores at the limit state, but nearer the median and more widely scattered.

    A second way to fail mostly shares some causes with the first, such as a large load.
    """
    scatter = widened(law, rng.normal(size=scores.shape), SCATTER)
    return inputs_at(law, scores * moving(law) * rng.uniform(*NEARER, (len(scores), 1)) + scatter)


def _farthest(candidates: Floats, called: Floats, plain: Floats, count: int) -> Floats:
    """By the maximin distance, in units of the spread of some `plain` draws. Heavy tails count by their logarithm."""
    middle = np.median(plain, axis=0)
    spread = 3 * np.abs(plain - middle).mean(axis=0)
    spread = np.where(spread > 0, spread, np.ptp(np.vstack([candidates, called]), axis=0)).clip(1e-300)
    places, taken = (np.arcsinh(((z - middle) / spread).clip(-1e9, 1e9)) for z in (candidates, called))
    distance, chosen = cdist(places, taken[-2_000:]).min(axis=1, initial=np.inf), []
    for _ in range(count):
        chosen.append(best := int(distance.argmax()))
        distance = np.minimum(distance, np.linalg.norm(places - places[best], axis=1))
    return candidates[chosen]
