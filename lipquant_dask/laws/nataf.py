"""Nataf's transformation: the correlations of the normal scores that give inputs their Pearson correlations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import optimize

from ..arrays import Floats
from .independent import Independent

SCORES, TERMS = np.linspace(-8, 8, 16_001), 300
#: An input has no variance to speak of if this part of it lies beyond this score.
HEAVY, FAR = 1e-3, 7


def correlations_of_scores(marginals: Sequence[Any], pearson: Floats, names: Sequence[str]) -> Floats:
    """By Mehler's formula, two inputs' correlation is a power series in that of their scores."""
    found, pairs = np.eye(len(marginals)), np.argwhere(np.triu(pearson, 1)).tolist()
    series = {j: _hermite_series(marginals[j], names[j]) for j in np.unique(pairs).astype(int).tolist()}
    for i, j in pairs:
        correlation = np.polynomial.Polynomial(series[i] * series[j])
        least, most = correlation(-1), correlation(1)
        if not least - 1e-6 <= pearson[i, j] <= most + 1e-6:
            raise ValueError(
                f"With the laws of {names[i]} and {names[j]}, Pearson's correlation can only lie from {least:.3f} to "
                f"{most:.3f}, and it is given as {pearson[i, j]:g}. Weaken it, or give a rank correlation."
            )
        root = optimize.brentq(correlation - np.clip(pearson[i, j], least, most), -1, 1)
        found[i, j] = found[j, i] = round(root, 8)  # So that every machine draws from the same law.
    return found


def _hermite_series(marginal: Any, name: str) -> Floats:
    """The standardized input as a function of its score, in orthonormal Hermite polynomials."""
    x, weights = Independent([marginal], 1e-15).at_scores(SCORES[:, None])[:, 0], np.exp(-(SCORES**2) / 2)
    weights /= weights.sum()
    x = (x - x[0]) / (np.ptp(x) or 1)
    x -= weights @ x
    squares = weights * x**2
    if not squares[np.abs(SCORES) > FAR].sum() < HEAVY * squares.sum():
        raise ValueError(
            f"{name} is constant or has tails too heavy for a Pearson correlation. Give a rank correlation, or none."
        )
    before, polynomial, series = 0 * x, np.ones(len(x)), []
    for k in range(TERMS):
        series.append(weights * x @ polynomial)
        before, polynomial = polynomial, (SCORES * polynomial - k**0.5 * before) / (k + 1) ** 0.5
    return np.array(series) / squares.sum() ** 0.5
