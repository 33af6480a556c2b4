"""The learning function: the points whose values would most improve the predictor's own answer."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ...arrays import Floats
from ...problem.subset_simulation import Tail
from ..predictor.surface import Surface

#: The draws among which to choose the next points.
CANDIDATES = 400


def misplaced_mass(tail: Tail, surface: Surface, level: float, inflation: float) -> Floats:
    """For each draw, its mass times the chance that f there is on the other side of `level` than predicted."""
    gap, deviation = surface.margins(tail.z, level)
    return tail.mass * special.ndtr(-np.abs(gap) / (inflation * deviation))


def most_instructive(
    tails: Sequence[Tail],
    surface: Surface,
    level: float,
    inflation: float,
    count: int,
    pending: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Draws whose values would remove most of the variance at the misplaced mass. Each of `tails` has an equal say."""
    z, weights = _in_doubt(tails, surface, level, inflation, max(CANDIDATES, 4 * count), rng)
    covariance = surface.covariance(np.vstack([z, pending]))
    before, weights = np.diag(covariance).clip(1e-300), np.append(weights, np.zeros(len(pending)))
    chosen: list[int] = []
    for k in range(len(pending) + min(count, len(z))):
        variance = np.maximum(np.diag(covariance), 1e-9 * before)
        if k < len(pending):
            best = len(z) + k
        else:
            gain = np.minimum(covariance**2 / variance[:, None], variance) @ (weights / before)
            gain[chosen] = -1
            best = int(gain[: len(z)].argmax())
        chosen.append(best)
        # Whatever its value, a call lessens the doubt about its neighbours. Rounding must not make it grow.
        step = (covariance[best] / np.sqrt(variance[best])).clip(-np.sqrt(variance), np.sqrt(variance))
        covariance -= np.outer(step, step)
    return z[chosen[len(pending) :]]


def _in_doubt(
    tails: Sequence[Tail], surface: Surface, level: float, inflation: float, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """About `count` draws, taken in proportion to their misplaced mass, and the part of it that each stands for."""
    shares = [misplaced_mass(tail, surface, level, inflation) + 1e-200 * tail.mass for tail in tails]
    share = np.concatenate([each / each.sum() for each in shares])
    chance = np.minimum(count * np.sqrt(share) / np.sqrt(share).sum() + 1 / len(share), 1)
    kept = (rng.random(len(share)) < chance) | (share == share.max())
    rows = np.flatnonzero(kept)[: 2 * count]
    return np.vstack([tail.z for tail in tails])[rows], share[rows] / chance[rows]
