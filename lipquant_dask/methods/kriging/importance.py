"""Importance sampling in normal scores, from a Gaussian mixture centred on the regions that subset simulation found."""

from collections.abc import Callable

import numpy as np
from scipy import special

from ...common.arrays import Bools, Floats
from ...problem.subset_simulation import Tail
from .rare_values import RareValues

#: At most `MAX_CENTRES` draws become mixture centres. Their number shrinks, to no fewer than 10, to keep their
#: gradients within `GRADIENT_BUDGET` surrogate evaluations. The finite differences use `DIFFERENCE_STEP`.
MAX_CENTRES, GRADIENT_BUDGET, DIFFERENCE_STEP = 80, 4_000, 0.3
#: Further centres are put at the origin, which bounds the importance weights, and at the mean of the tail. These are
#: their numbers, as fractions of the number of other centres.
FRACTION_AT_ORIGIN, FRACTION_AT_MEAN = 0.1, 0.2


def importance_centres(
    found: Tail, excess: Callable[[Floats], Floats], discrete: Bools, rng: np.random.Generator
) -> Floats:
    """Return the centres of the importance density, from a resample of the draws at which `excess` is positive.

    Each centre is the point nearest the origin on the hyperplane through a draw, normal to the gradient there. So each
    region of failure has centres in proportion to its probability, free of the draws' scatter along inputs with no
    effect. A `discrete` coordinate has no gradient, and keeps its value if that adds much to the excess.
    """
    d, weights = found.z.shape[1], found.mass * (found.guess > 0)
    if not weights.any():
        return np.zeros((1, d))
    count = int(np.clip(GRADIENT_BUDGET // d, 10, MAX_CENTRES))
    u = found.z[rng.choice(len(weights), count, p=weights / weights.sum())]
    moved = u[:, None] + np.where(discrete, -u, DIFFERENCE_STEP)[:, None] * np.eye(d)
    changes = excess(moved.reshape(-1, d)).reshape(count, d) - excess(u)[:, None]
    slopes = np.where(discrete, 0, changes)
    centres = slopes * (np.sum(u * slopes, axis=1) / np.square(slopes).sum(axis=1).clip(1e-300))[:, None]
    centres += u * (discrete & (changes < -np.abs(slopes).max(axis=1, keepdims=True)))
    mean = weights @ found.z / weights.sum()
    return np.vstack(
        [
            centres,
            np.repeat([0 * mean, mean], [round(count * FRACTION_AT_ORIGIN), round(count * FRACTION_AT_MEAN)], axis=0),
        ]
    )


def importance_sampling(
    centres: Floats, rare: RareValues | None, excess: Callable[[Floats], Floats], count: int, rng: np.random.Generator
) -> Tail:
    """Return about `count` independent draws with their importance weights, equally many around each centre.

    If some inputs have `rare` values, every second draw takes those inputs from that density instead.
    """
    u = np.repeat(centres, 2 * (count // len(centres) // 2 + 1), axis=0)
    u += rng.normal(size=u.shape)
    if rare:
        u[::2, rare.columns] = rare.draw(len(u) // 2, rng)
    log_ratio = _log_ratio(u, centres)
    if rare:
        of_the_others = _log_ratio(*(np.delete(each, rare.columns, axis=1) for each in (u, centres)))
        log_ratio = np.logaddexp(log_ratio, of_the_others + rare.log_ratio(u[:, rare.columns])) - np.log(2)
    return Tail(u, excess(u), np.exp(-log_ratio) / len(u), np.arange(len(u)))


def _log_ratio(u: Floats, centres: Floats) -> Floats:
    """Return the logarithm of the Gaussian mixture's density over the standard normal one."""
    return special.logsumexp(u @ centres.T - np.square(centres).sum(axis=1) / 2, axis=1) - np.log(len(centres))
