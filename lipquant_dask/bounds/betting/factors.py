"""One draw's bet against the claim P(y >= t) >= m, where y is f or -f.

The wealth is multiplied by ``(1 - stake * Z) / (1 - stake * m)``. The score Z has a mean, over the choice to call, of
at least ``1{y >= t}``. So if the claim is true the factor has a mean of at most 1, whatever the stake and the credit.
"""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats

#: No draw leaves less than this of ``1 - stake * Z``.
LEAST_FACTOR = 1e-3
GREATEST_STAKE = 1 - LEAST_FACTOR


class LogFactors(NamedTuple):
    """The logarithm of ``1 - stake * Z``: if f is not called, if it is and y < t, and if it is and y >= t."""

    uncalled: Floats
    below: Floats
    beyond: Floats


def log_factors(stake: Floats, chance: Floats, credit: Floats) -> LogFactors:
    """Z is ``credit + called / chance * (1{y >= t} - credit)``. The credit is any guess at P(y >= t).

    It is raised where the chance is too small for the stake, so that the factor stays positive: to 1 at a chance of 0.
    """
    with np.errstate(divide="ignore"):
        least = 1 - (GREATEST_STAKE / stake - 1) * (chance / (1 - chance)).clip(max=1e100)
    credit = np.maximum(credit, least).clip(0, 1)
    weight = np.divide(1, chance, out=np.zeros_like(chance), where=chance > 0)
    scores = credit, credit - weight * credit, credit + weight * (1 - credit)
    return LogFactors(*(np.log1p(-stake * score) for score in scores))
