"""The recognition of heavy-tailed inputs, whose range in a distribution's box is far wider than their usual range."""

import numpy as np

from ..common.arrays import Bools, Floats
from .base import Law

#: An input's tail is heavy if its quantile at the normal score `FAR_SCORE` is `HEAVY_RATIO` times as far from the
#: median as its quantile at `NEAR_SCORE`. The ratio is 1.5 for a normal input and 2.1 for an exponential one.
NEAR_SCORE, FAR_SCORE, HEAVY_RATIO = 3.3, 5.0, 2.5
#: The usual range of an input runs between its quantiles at plus and minus this normal score.
USUAL_SCORE = 2.0


def heavy_ends(law: Law) -> Bools:
    """Return which tails of the inputs are heavy, in a row for the lower tails and one for the upper."""
    if not (law.outside and law.has_independent_inputs and law.has_normal_scores):
        return np.zeros(law.input_box().shape, bool)
    near, far = (np.abs(_quantiles(law, score) - _quantiles(law, 0)) for score in (NEAR_SCORE, FAR_SCORE))
    return (far > HEAVY_RATIO * near) & (near > 0)


def usual_box(law: Law) -> Floats:
    """Return the corners of the inputs' box, with each heavy-tailed input's range replaced by its usual range."""
    is_heavy = heavy_ends(law).any(axis=0)
    return np.where(is_heavy, _quantiles(law, USUAL_SCORE), law.input_box()) if is_heavy.any() else law.input_box()


def _quantiles(law: Law, score: float) -> Floats:
    """Return two rows: each input's quantile at minus this normal score, and at the score itself."""
    return law.from_normal(np.outer([-score, score], np.ones(len(law.lower))))
