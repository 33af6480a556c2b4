"""How far an input lies beyond an end of its box, on average. That is the integral of its tail from there on."""

import contextlib
import math

import numpy as np

from .marginal_masses import Marginal

#: The tail is taken at distances that grow by this factor, so many at once, until it underflows or they overflow.
GROWTH, AT_ONCE = 2**0.25, 8
#: A tail that was last seen under this has underflowed. One that was not may have been lost in a subtraction from 1.
RESOLVED = 1e-30
#: The integral has converged if its last term is under this part of it. The factor covers what is left.
CONVERGED, SAFETY = 1e-9, 2


def mean_overshoot(marginal: Marginal, sign: int) -> float:
    """At least that beyond the upper end, or with `sign` -1 the lower. It is infinite until shown otherwise."""
    edge, end = marginal.upper if sign > 0 else marginal.lower, float(marginal.reach[int(sign > 0)])
    if math.isfinite(end):
        return SAFETY * (marginal.outside + marginal.doubt) * max(sign * (end - edge), 0)
    if marginal.doubt:
        return math.inf
    tails, terms = _upper_sum(marginal, edge, sign)
    is_whole = len(terms) and tails[-1] < RESOLVED and terms[-1] <= CONVERGED * sum(terms)
    return SAFETY * sum(terms) if is_whole else math.inf


def _upper_sum(marginal: Marginal, edge: float, sign: int) -> tuple[list[float], list[float]]:
    """The tail at the near end of each interval, where it is greatest; and that times the interval's length."""
    tails, terms = list[float](), list[float]()
    first = reach = max(abs(edge - marginal.median), marginal.spread)
    # Far out, SciPy may overflow or give no number. The sum then ends, and is judged by what it has.
    with np.errstate(all="ignore"), contextlib.suppress(ArithmeticError, ValueError):
        while reach < 1e300:
            reaches = reach * GROWTH ** np.arange(AT_ONCE + 1)
            signed, errors = marginal.tails(edge + sign * (reaches[:-1] - first))
            for tail, error, length in zip(np.abs(signed), errors, np.diff(reaches), strict=True):
                if math.ldexp(tail, 54) % 1 == 0:  # Zero, or 1 - p, which can show no more.
                    return tails, terms
                tails.append(float(tail))
                terms.append(float((tail + error) * length))
            reach = reaches[-1]
    return tails, terms
