"""Bounds under the law of a table. It needs no boxes: each row is a cell, with the envelopes there as its interval."""

from __future__ import annotations

import numpy as np

from ..arrays import EPS
from ..laws.base import with_error
from ..problem.lipschitz import Lipschitz
from ..problem.problem import Problem
from .evidence import Cones
from .upper_envelope import UpperEnvelope

FIRST_CONES = 8


def bounds_at_rows(problem: Problem, bound: Lipschitz, cones: Cones, most_pairs: float) -> tuple[float, float]:
    """The cones come in ever larger lots, while the pairs of a cone and a row allow. Settled rows are retired."""
    law, bracket = problem.law, problem.question.bracket(problem.law)
    assert law.samples is not None
    rows, each = law.rows, with_error(np.array([1 / law.samples]), EPS / law.samples)
    envelopes = [UpperEnvelope.of(bound, sign, cones) for sign in (-1, 1)]
    heights = np.full((2, len(rows)), np.inf)
    waiting, size = np.random.default_rng(0).permutation(len(cones.values)), FIRST_CONES
    while len(waiting) and (most_pairs := most_pairs - min(size, len(waiting)) * len(rows)) >= 0:
        lot, waiting, size = waiting[:size], waiting[size:], 2 * size
        heights = np.minimum(heights, [envelope.take(lot)(rows) for envelope in envelopes])
        kept = bracket.narrow(-heights[0], heights[1], np.broadcast_to(each, (3, len(rows))))
        rows, heights = rows[kept], heights[:, kept]
    return bracket.lower, bracket.upper
