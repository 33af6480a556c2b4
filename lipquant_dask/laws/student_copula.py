"""Student's t copula, whose inputs are extreme together more often than those of a Gaussian copula.

See McNeil, Frey and Embrechts, "Quantitative Risk Management", on normal variance mixtures. A vector of this copula is
a correlated normal vector times the square root of W, where df / W has the chi-squared distribution.
"""

from functools import partial

import numpy as np
from scipy import optimize, special

from ..common.arrays import Floats

#: Spearman's correlation is integrated with this many Gauss-Legendre nodes in each of three variables.
NODES = 32


def spherical_t(u: Floats, df: float) -> Floats:
    """Map rows of independent standard normals to rows of the uncorrelated multivariate t, by rescaling each row."""
    d, squares = u.shape[1], (u**2).sum(axis=1, keepdims=True)
    # For the multivariate t, df / (df + |t|**2) has a beta distribution. Its lower tail is that of the far rows.
    ratio = special.betaincinv(df / 2, d / 2, special.chdtrc(d, squares)).clip(1e-300)
    return u * np.sqrt(df * (1 - ratio) / ratio / squares.clip(1e-300))


def normal_scores(t: Floats, df: float) -> Floats:
    """Return the standard normal values that have the same ranks as these values of Student's t."""
    return -np.sign(t) * special.ndtri(special.stdtr(df, -np.abs(t)).clip(1e-300))


def parameters_for_ranks(spearman: Floats, df: float) -> Floats:
    """Return the copula's correlation parameters at which it has these Spearman's correlations.

    Spearman's correlation is ``6 / pi * E[arcsin(rho * W / sqrt((W + W1) * (W + W2)))]``, for independent copies of W.
    """
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    w = 1 / special.chdtri(df, (nodes + 1) / 2)
    roots = np.sqrt(w[:, None] / (w[:, None] + w))
    ratios, masses = (roots[:, :, None] * roots[:, None, :]).ravel(), np.einsum("i,j,k", *[weights] * 3).ravel()

    def excess(wanted: float, rho: float) -> float:
        return float(masses @ np.arcsin(rho * ratios) / (masses @ np.arcsin(ratios))) - wanted

    distinct, which = np.unique(spearman.clip(-1, 1), return_inverse=True)
    # Each root is rounded so that every machine draws from the same distribution.
    found = [x if abs(x) in (0, 1) else round(optimize.brentq(partial(excess, x), -1, 1), 8) for x in distinct.tolist()]
    return np.array(found)[which].reshape(spearman.shape)
