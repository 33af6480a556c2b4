"""The learning function: the points whose values would most improve the predictor's own answer."""

from collections.abc import Callable

import numpy as np

from ...arrays import Floats, Ints
from ...laws.base import Law
from ...problem.subset_simulation import Tail
from ..predictor.classifier import Classifier
from .doubt import Doubt
from .process import Process
from .scores import inputs_at, moving
from .screening import Subspace

#: The draws among which to choose the next points.
CANDIDATES = 300
#: A boundary is looked for at these distances, in normal scores, along a gradient that is taken by this step.
DISTANCES, STEP, BISECTIONS = (0.5, 2, 5, 12), 0.2, 9
#: Until a gate is explained, the inputs that were screened out are drawn so many times as wide.
WIDTH = 3.0


def about_the_doubt(doubt: Doubt, space: Subspace, count: int, pending: Floats, rng: np.random.Generator) -> Floats:
    """Each process has a part of the `count` in proportion to the mass that it may misplace."""
    misplaced = doubt.misplaced()
    misplaced[0] += 1e-250
    shares = misplaced.sum(axis=1).cumsum() / misplaced.sum()
    counts, points = np.diff(np.floor(count * shares + rng.random()), prepend=0).astype(int), []
    for process, masses, own in zip(doubt.mixture.processes, misplaced, counts, strict=True):
        if own:
            rows, weights = thinned(masses, max(CANDIDATES, 4 * own), rng)
            targets = Tail(doubt.z, masses, masses, scores=doubt.scores).at(rows)._replace(mass=weights)
            points.append(space.completed(_about(process, targets, space, own, pending), 1.0, rng))
    return np.vstack([pending[:0], *points])


def about_a_gate(
    gate: Process, tail: Tail, space: Subspace, count: int, pending: Floats, rng: np.random.Generator
) -> Floats:
    """However little mass seems to lie beyond it. `tail` is a simulation that went towards it."""
    targets = tail.at(np.argsort(gate(tail.z))[-max(CANDIDATES, 4 * count) :])
    points = _about(gate, targets._replace(mass=np.ones(len(targets.z))), space, count, pending)
    return space.completed(points, WIDTH, rng)


def _about(process: Process, targets: Tail, space: Subspace, count: int, pending: Floats) -> Floats:
    """A call tells a gate most where either label is as likely. So most of its candidates are moved to its boundary."""
    candidates = targets.z
    if isinstance(process, Classifier) and targets.scores is not None:
        moved = inputs_at(space.law, on_the_boundary(process, space.law, targets.scores))
        candidates = np.vstack([moved, targets.z[::3]])
    return candidates[most_instructive(process, targets.z, targets.mass, candidates, space.narrowed(pending), count)]


def most_instructive(
    process: Process, targets: Floats, weights: Floats, candidates: Floats, pending: Floats, count: int
) -> list[int]:
    """The candidates whose values would remove the greatest part of the variance at the weighted targets."""
    z = np.vstack([candidates, pending] if candidates is targets else [candidates, pending, targets])
    columns = slice(len(targets)) if candidates is targets else slice(-len(targets), None)
    covariance, noise, own = process.covariance(z), process.call_noise(z), len(candidates)
    before, chosen = (np.diag(covariance).clip(0) + process.noise_at(z)).clip(1e-300), list[int]()
    for k in range(len(pending) + min(count, own)):
        variance = np.maximum(np.diag(covariance), 1e-9 * before)
        if k < len(pending):
            best = own + k
        else:
            removed = np.minimum(covariance[:own, columns] ** 2 / (variance + noise)[:own, None], variance[columns])
            gain = removed @ (weights / before[columns])
            gain[chosen] = -1
            chosen.append(best := int(gain.argmax()))
        # Whatever its value, a call lessens the doubt about its neighbours. Rounding must not make it grow.
        step = (covariance[best] / np.sqrt(variance[best] + noise[best])).clip(-np.sqrt(variance), np.sqrt(variance))
        covariance -= np.outer(step, step)
    return chosen


def thinned(masses: Floats, count: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
    """About `count` rows, the heavier the likelier, and the part of all the mass that each stands for."""
    share = masses / masses.sum()
    chance = np.minimum(count * np.sqrt(share) / np.sqrt(share).sum() + 1 / len(share), 1)
    rows = np.flatnonzero((rng.random(len(share)) < chance) | (share == share.max()))[: 2 * count]
    return rows, share[rows] / chance[rows]


def on_the_boundary(function: Callable[[Floats], Floats], law: Law, scores: Floats) -> Floats:
    """Each row of normal scores, moved along the function's gradient to where that changes its sign, if it does."""

    def at(u: Floats) -> Floats:
        return function(inputs_at(law, u))

    own = at(scores)
    slopes = np.transpose([at(scores + step) - own for step in STEP * np.diag(moving(law))])
    ways = -np.sign(own)[:, None] * slopes / np.linalg.norm(slopes, axis=1, keepdims=True).clip(1e-300)
    near, far = scores, scores
    for distance in DISTANCES[::-1]:
        far = np.where(((at(scores + distance * ways) > 0) != (own > 0))[:, None], scores + distance * ways, far)
    for _ in range(BISECTIONS):
        stays = ((at(middle := (near + far) / 2) > 0) == (own > 0))[:, None]
        near, far = np.where(stays, middle, near), np.where(stays, far, middle)
    return near
