"""The Nataf transformation: find the correlations of the normal scores that give the inputs stated correlations.

See Liu and Der Kiureghian, "Multivariate distribution models with prescribed marginals and covariances", 1986.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import fft, optimize, special

from ..common.arrays import Floats
from .independent import Independent

#: The quadrature grid of standard normal values, and the number of terms in each input's Hermite expansion.
SCORES, HERMITE_TERMS = np.linspace(-8, 8, 16_001), 300
#: The finer grid on which a correlation is integrated directly, where the series is not accurate enough.
FINE_SCORES = np.linspace(-8, 8, 2**17 + 1)
#: An input's variance is taken as infinite if at least this share of it comes from normal scores beyond this size.
HEAVY_TAIL_SHARE, FAR_SCORE = 1e-3, 7
#: A correlation of size r counts as attained if its error is at most this fraction of ``r (1 - r)``, plus this absolute
#: allowance for rounding.
RELATIVE_TOLERANCE, ABSOLUTE_TOLERANCE = 5e-3, 1e-6


def correlations_of_scores(
    marginals: Sequence[Any], pearson: Floats, names: Sequence[str], of_ranks: bool = False
) -> Floats:
    """Return the correlation matrix of the normal scores that gives the inputs the Pearson correlations `pearson`.

    With `of_ranks`, `pearson` holds the correlations of the inputs' mean ranks instead, which are Spearman's.
    """
    found, pairs = np.eye(len(marginals)), np.argwhere(np.triu(pearson, 1)).tolist()
    inputs = {j: _Standardized(marginals[j], names[j], of_ranks) for j in np.unique(pairs).astype(int).tolist()}
    for i, j in pairs:
        found[i, j] = found[j, i] = _score_correlation(inputs[i], inputs[j], float(pearson[i, j]))
    return found


class _Standardized:
    """An input that is scaled to zero mean and unit variance, as a function of its normal score."""

    def __init__(self, marginal: Any, name: str, of_ranks: bool) -> None:
        self.name, self.of_ranks, self._law = name, of_ranks, Independent([marginal], 1e-15)
        x, weights = self._values_and_weights(SCORES)
        squares = weights * x**2
        if not squares[np.abs(SCORES) > FAR_SCORE].sum() < HEAVY_TAIL_SHARE * squares.sum():
            raise ValueError(
                f"{name} is constant or has tails too heavy for a Pearson correlation. "
                "Give a rank correlation, or none."
            )
        before, polynomial, series = 0 * x, np.ones(len(x)), []
        for k in range(HERMITE_TERMS):
            series.append(weights * x @ polynomial)
            before, polynomial = polynomial, (SCORES * polynomial - k**0.5 * before) / (k + 1) ** 0.5
        #: `series` holds the coefficients in orthonormal Hermite polynomials, and `remainder` the variance that they
        #: omit.
        self.series = np.array(series)
        self.remainder = max(1 - float(self.series @ self.series), 0.0)

    @cached_property
    def on_a_fine_grid(self) -> tuple[Floats, Floats]:
        return self._values_and_weights(FINE_SCORES)

    def _values_and_weights(self, scores: Floats) -> tuple[Floats, Floats]:
        """Return the standardized input at these normal scores, and the quadrature weights of the scores."""
        x, weights = self._law.at_scores(scores[:, None])[:, 0], np.exp(-(scores**2) / 2)
        weights /= weights.sum()
        if self.of_ranks:
            ties = np.unique(x, return_inverse=True)[1]
            masses = np.bincount(ties, weights)
            x = (masses.cumsum() - masses / 2)[ties]
        x = (x - x[0]) / (np.ptp(x) or 1)
        x -= weights @ x
        return x / ((weights @ x**2) ** 0.5 or 1), weights


def _score_correlation(first: _Standardized, second: _Standardized, wanted: float) -> float:
    """Return the correlation of two inputs' normal scores at which the inputs have the correlation `wanted`.

    By Mehler's formula, the inputs' correlation is a power series in that of their scores. If both inputs have jumps,
    the series converges slowly near -1 and 1, and the correlation is integrated instead.
    """
    tolerance = RELATIVE_TOLERANCE * abs(wanted) * (1 - abs(wanted)) + ABSOLUTE_TOLERANCE
    series, integral = (
        np.polynomial.Polynomial(first.series * second.series),
        partial(_integrate_correlation, first, second),
    )
    # The root is rounded so that every machine draws from the same distribution.
    root = round(_solve_for_rho(series, wanted), 8)
    truncation_error = (first.remainder * second.remainder) ** 0.5 * abs(root) ** HERMITE_TERMS
    if abs(series(root) - wanted) + truncation_error <= tolerance or abs(integral(root) - wanted) <= tolerance:
        return root
    root = round(_solve_for_rho(integral, wanted), 12)
    if abs((reached := integral(root)) - wanted) <= tolerance:
        return root
    kind, other = ("Spearman's", 'kind="untied"') if first.of_ranks else ("Pearson's", "a rank correlation")
    raise ValueError(
        f"With the distributions of {first.name} and {second.name}, {kind} correlation can only lie from "
        f"{integral(-1):.3f} to {integral(1):.3f}. It is given as {wanted:g}, and the nearest that can be reached is "
        f"{reached:.6g}. Weaken it, or give {other}."
    )


def _solve_for_rho(correlation: Callable[[float], Any], wanted: float) -> float:
    """Solve ``correlation(rho) = wanted`` for rho in [-1, 1], or return the nearer end if there is no solution."""
    wanted = np.clip(wanted, correlation(-1), correlation(1))
    return optimize.brentq(lambda rho: correlation(rho) - wanted, -1, 1)


def _integrate_correlation(first: _Standardized, second: _Standardized, rho: float) -> float:
    """Return the correlation of two inputs whose normal scores have the correlation rho, by numerical integration.

    Given the first score u, the second is normal with the mean ``rho * u``. So each increment of the second input has a
    known probability, and its conditional mean is a convolution, which is computed by FFT.
    """
    (x, weights), (y, _), count = first.on_a_fine_grid, second.on_a_fine_grid, len(FINE_SCORES)
    lags = (np.arange(1 - count, count) - 0.5) * (FINE_SCORES[1] - FINE_SCORES[0])
    probabilities = special.ndtr(lags / max(1 - rho**2, 1e-300) ** 0.5)
    size = fft.next_fast_len(2 * count, real=True)
    rises = fft.irfft(fft.rfft(np.diff(y), size) * fft.rfft(probabilities, size), size)[count - 1 : 2 * count - 1]
    return float(weights * x @ np.interp(rho * FINE_SCORES, FINE_SCORES, y[0] + rises))
