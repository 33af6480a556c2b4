"""Laws on a grid of whole numbers, and the law of a sum of independent ones.

The masses are either the least or the most that they can be. `outwards` is -1 or +1, and every rounding goes that way.
"""

import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from ...arrays import EPS, Floats

#: A convolution by FFT is off, in each entry, by under 11 EPS log2(size) times the Euclidean norms of both vectors.
FFT_ERROR = 16 * EPS
#: More than all the mass that can underflow in one convolution.
UNDERFLOW = 1e-300


class GridLaw(NamedTuple):
    """One law in each row. The variable is at most ``offset + k`` on `mass[:, k]`, and has no bound on `beyond`."""

    offset: Floats
    mass: Floats
    beyond: Floats


def summed(terms: Sequence[GridLaw], outwards: int, negligible: float) -> GridLaw:
    """The shortest are added first. A mass of about `negligible`, over all rows, may be given up to save work."""
    share = negligible / len(terms)
    queue = [(term.mass.shape[1], k, term) for k, term in enumerate(terms)]
    heapq.heapify(queue)
    while len(queue) > 1:
        (_, k, first), (_, _, second) = heapq.heappop(queue), heapq.heappop(queue)
        total = _added(first, second, outwards, share)
        heapq.heappush(queue, (total.mass.shape[1], k, total))
    return queue[0][2]


def _added(a: GridLaw, b: GridLaw, outwards: int, negligible: float) -> GridLaw:
    bounded_a, bounded_b = a.mass.sum(axis=1), b.mass.sum(axis=1)
    beyond = a.beyond * (bounded_b + b.beyond) + bounded_a * b.beyond
    # The masses in a row are those of the whole box only once all terms are in. Until then they are larger.
    total = _clipped(GridLaw(a.offset + b.offset, convolved(a.mass, b.mass, outwards, negligible), beyond), negligible)
    # No number here is a sum of more positive products than this, twice over.
    factor = 1 + outwards * EPS * (2 * (a.mass.shape[1] + b.mass.shape[1]) + 8)
    return GridLaw(total.offset, total.mass * factor, total.beyond * factor + (UNDERFLOW if outwards > 0 else 0))


def convolved(a: Floats, b: Floats, outwards: int, negligible: float) -> Floats:
    """Row by row. An FFT's error is absolute, so it serves only where that is negligible; a plain sum's is relative."""
    length = a.shape[1] + b.shape[1] - 1
    size = fft.next_fast_len(length, real=True)
    error = FFT_ERROR * math.log2(2 * size) * _norms(a) * _norms(b)
    if error.sum() * length > negligible:
        return np.array([np.convolve(*pair) for pair in zip(a, b, strict=True)])
    product = fft.irfft(fft.rfft(a, size) * fft.rfft(b, size), size)[:, :length]
    return np.maximum(product + outwards * error[:, None], 0)


def _norms(rows: Floats) -> Floats:
    """The constant makes up for squares that underflow."""
    return np.sqrt(np.einsum("nk,nk->n", rows, rows) + UNDERFLOW)


def _clipped(law: GridLaw, negligible: float) -> GridLaw:
    """Both far tails are moved up: the lower to the first column that is kept, and the upper beyond."""
    columns = law.mass.sum(axis=0)
    start = min(int(np.searchsorted(columns.cumsum(), negligible / 2)), len(columns) - 1)
    end = max(len(columns) - int(np.searchsorted(columns[::-1].cumsum(), negligible / 2)), start + 1)
    mass = law.mass[:, start:end].copy()
    mass[:, 0] += law.mass[:, :start].sum(axis=1)
    return GridLaw(law.offset + start, mass, law.beyond + law.mass[:, end:].sum(axis=1))
