"""Bounds for an input distribution that is a table of samples.

No boxes are needed. Each row is a cell, on which f lies between the lower and upper Lipschitz envelopes at that row.

A *cone* is the bound on f that one evaluation and the Lipschitz bound give, and the *envelopes* are the tightest of the
cones. A row is *decided* once the range of f there no longer matters to the answer.
"""

import math
from functools import partial

import numpy as np

from ..common.arrays import Floats, row_keys
from ..problem.lipschitz import Lipschitz
from ..problem.problem import Problem
from .betting.outcomes import Outcomes
from .evidence import Cones
from .extent import extent_of
from .upper_envelope import UpperEnvelope

#: The first batch has at least this many cones. It is small, so that most rows are decided before the large batches.
FIRST_BATCH_SIZE = 8


class Rows:
    """The bounds on f at the rows of a table of samples, and the bounds on the answer that they give.

    `z` has the rows that are still undecided, `low` and `high` bound f there, and `mass` has their probabilities.
    `bracket` holds the bounds on the answer, and the probability of all the decided rows.
    """

    def __init__(self, problem: Problem, bound: Lipschitz, cones: Cones, most_pairs: float = math.inf) -> None:
        law, self._bound = problem.law, bound
        assert law.samples is not None
        self.bracket = problem.question.bracket(law, partial(extent_of, problem, bound, cones))
        self.all_rows = self.z = law.rows
        self.mass = law.row_masses
        self.low, self.high = np.full(len(self.z), -np.inf), np.full(len(self.z), np.inf)
        self._used_cone_keys: set[bytes] = set()
        self.take(cones, most_pairs)

    def rests_on(self, cones: Cones) -> bool:
        """Return whether every evaluation used so far is among `cones`, with the same value and error bound."""
        return self._used_cone_keys <= set(_keys(cones))

    def take(self, cones: Cones, most_pairs: float = math.inf) -> None:
        """Tighten the bounds with the cones not yet used, in batches that double in size.

        Stop before the number of evaluations of a cone at a row would exceed `most_pairs`.
        """
        below, above = (UpperEnvelope.of(self._bound, sign, cones) for sign in (-1, 1))
        keys, size = _keys(cones), max(FIRST_BATCH_SIZE, len(self._used_cone_keys))
        waiting = np.random.default_rng(0).permutation(
            np.flatnonzero([key not in self._used_cone_keys for key in keys])
        )
        while len(waiting) and (most_pairs := most_pairs - min(size, len(waiting)) * len(self.z)) >= 0:
            lot, waiting, size = waiting[:size], waiting[size:], 2 * size
            self.narrow(-below.take(lot)(self.z), above.take(lot)(self.z))
            self._used_cone_keys.update(keys[k] for k in lot)

    def narrow(self, low: Floats, high: Floats) -> None:
        """Intersect the bounds on f at the undecided rows with these, and drop the rows that are then decided."""
        low, high = np.maximum(self.low, low), np.minimum(self.high, high)
        low, high = np.minimum(low, high), np.maximum(low, high)  # Rounding inside f may cross them by a few ulps.
        kept = self.bracket.narrow(low, high, self.mass)
        self.z, self.low, self.high, self.mass = self.z[kept], low[kept], high[kept], self.mass[:, kept]


def bounds_at_called_rows(outcomes: Outcomes, rows: Floats) -> tuple[Floats, Floats, Floats]:
    """Return a lower bound on f, its value and an upper bound at each row, from that row's own call alone.

    At a row with no value, the value is NaN and the bounds are infinite.
    """
    values, errors = outcomes.at_draws(rows)
    is_unknown = np.isnan(values)
    return np.where(is_unknown, -np.inf, values - errors), values, np.where(is_unknown, np.inf, values + errors)


def _keys(cones: Cones) -> list[bytes]:
    """Return a hashable key for each cone, made of its point, its value and its error bound."""
    return row_keys(np.column_stack(cones))
