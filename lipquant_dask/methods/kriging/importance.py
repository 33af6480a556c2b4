"""Importance sampling in normal scores, from a mixture of normals around what a subset simulation has found."""

from collections.abc import Callable

import numpy as np
from scipy import special

from ...arrays import Bools, Floats
from ...problem.subset_simulation import Tail

#: The draws that give centres, and the most evaluations that their gradients may take, by steps of this size.
CENTRES, EVALUATIONS, STEP = 80, 4_000, 0.3
#: The parts of the draws that have no shift, and that have the mean of the tail for theirs.
PLAIN, AT_THE_MEAN = 0.1, 0.2
#: The normal score around which rare values are looked for.
RARE = 4.0


def centres_for(found: Tail, excess: Callable[[Floats], Floats], discrete: Bools, rng: np.random.Generator) -> Floats:
    """For some draws at which `excess` is positive: the nearest point of the plane through each, across its gradient.

    So each region has centres in proportion to its mass, which have none of the draws' scatter along idle inputs.
    A `discrete` score has no slope, and is kept if the draw owes something to it.
    """
    d, weights = found.z.shape[1], found.mass * (found.guess > 0)
    count = int(np.clip(EVALUATIONS // d, 10, CENTRES))
    u = found.z[rng.choice(len(weights), count, p=weights / weights.sum())]
    changes = np.array([excess(x + np.diag(np.where(discrete, -x, STEP))) - excess(x[None]) for x in u])
    slopes = np.where(discrete, 0, changes)
    centres = slopes * (np.sum(u * slopes, axis=1) / np.square(slopes).sum(axis=1).clip(1e-300))[:, None]
    centres += u * (discrete & (changes < -np.abs(slopes).max(axis=1, keepdims=True)))
    mean = weights @ found.z / weights.sum()
    return np.vstack([centres, np.repeat([0 * mean, mean], [round(count * PLAIN), round(count * AT_THE_MEAN)], axis=0)])


def with_rare_values(centres: Floats, discrete: Bools) -> Floats:
    """Nothing leads a subset simulation to a rare value of a discrete input. So add centres at both ends of each."""
    ends = RARE * np.eye(len(discrete))[discrete]
    added = np.vstack([ends, -ends]) + ~discrete * centres[-1] / 2
    return np.vstack([centres, np.repeat(added, len(centres) // len(added) + 1, axis=0)])


def importance_sampling(
    centres: Floats, excess: Callable[[Floats], Floats], count: int, rng: np.random.Generator
) -> Tail:
    """About `count` independent draws, as many around each centre."""
    u = np.repeat(centres, count // len(centres) + 1, axis=0)
    u += rng.normal(size=u.shape)
    log_ratio = special.logsumexp(u @ centres.T - np.square(centres).sum(axis=1) / 2, axis=1) - np.log(len(centres))
    return Tail(u, excess(u), np.exp(-log_ratio) / len(u), np.arange(len(u)))
