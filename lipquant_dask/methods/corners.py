"""Points whose value, with the stated signs or slopes, would settle much of the law.

Under signs, a point just short of the level settles all that it dominates. So it pays to push the inputs that matter
little to their far corner, and to come back to the level along those that matter much.
"""

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..problem.problem import Problem
from .predictor import Predictor

#: Candidate points, and the bisections that bring each to the level.
CANDIDATES, BISECTIONS = 600, 14


def greedy_cover(covers: Bools, weights: Floats, most: int, least_gain: float) -> tuple[Ints, Floats]:
    """The rows of `covers` that, one after another, cover the most weight of its columns; and what each gains."""
    matrix, left = covers.astype(np.float32), weights.astype(np.float32)
    gains, gained = matrix @ left, []
    rows: list[int] = []
    while len(rows) < most and len(gains) and gains[best := int(gains.argmax())] > least_gain:
        rows.append(best)
        gained.append(gains[best])
        new = np.flatnonzero(covers[best] & (left > 0))
        gains -= matrix[:, new] @ left[new]
        gains[best] = left[new] = 0
    return np.array(rows, np.intp), np.array(gained, float)


def candidates(
    problem: Problem, predictor: Predictor, sign: int, level: float, spots: Floats, rng: np.random.Generator
) -> Floats:
    """Points at which ``sign * f`` is predicted just short of ``sign * level`` and which may settle these `spots`."""
    low, high = spots.min(axis=0), spots.max(axis=0)
    sides = high - low
    effects = predictor.slopes(spots[:100], 0.01 * sides).mean(axis=0) * sides
    uphill, strength = np.where(sign * effects >= 0, 1.0, -1.0), np.abs(effects) / (np.abs(effects).max() or 1)
    start = spots[rng.integers(len(spots), size=CANDIDATES)]
    # Each input goes a random part of the way to its far end, and the weaker it is the further.
    corner = np.clip(np.where(uphill > 0, high, low) + 0.02 * uphill * sides, *problem.box)
    start = start + (corner - start) * np.exp(
        -strength * rng.lognormal(1, 1.5, (CANDIDATES, 1)) * rng.random(start.shape)
    )
    direction = uphill * sides * (strength**2 + 1e-9) * rng.exponential(size=start.shape)
    short, long = np.full(CANDIDATES, -3.0), np.full(CANDIDATES, 3.0)
    for _ in range(BISECTIONS):
        middle = (short + long) / 2
        under = sign * (predictor(np.clip(start + middle[:, None] * direction, *problem.box)) - level) < 0
        short, long = np.where(under, middle, short), np.where(under, long, middle)
    # Under slopes a point further from the level may reach further, so some stay back.
    short -= rng.exponential(0.1, CANDIDATES) * (rng.random(CANDIDATES) < 0.3)
    return np.clip(start + short[:, None] * direction, np.nextafter(problem.box[0], np.inf), problem.box[1])
