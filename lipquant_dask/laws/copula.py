"""Dependent inputs, from their own laws and their rank correlations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Floats, real_array
from .scipy_adapter import Distribution


class Joint:
    """Inputs joined by the Gaussian copula that has the given rank correlations. It needs ``confidence=``.

    Parameters
    ----------
    marginals : list of SciPy distributions
    correlation : (d, d) array
        Spearman's correlation of each pair. Ties lessen that of a discrete input.
    """

    def __init__(self, marginals: Sequence[Any], correlation: Any) -> None:
        self.marginals, self.correlation = list(marginals), real_array(correlation, "correlation")
        self._inputs = [Distribution(each, f"marginals[{j}]") for j, each in enumerate(self.marginals)]
        ranks, d = self.correlation, len(self.marginals)
        if ranks.shape != (d, d):
            raise ValueError(f"With {d} marginals, correlation must have the shape ({d}, {d}), not {ranks.shape}.")
        if (
            np.abs(ranks - ranks.T).max() > 1e-9
            or np.abs(np.diag(ranks) - 1).max() > 1e-9
            or np.abs(ranks).max() > 1 + 1e-9
        ):
            raise ValueError("correlation must be symmetric, with ones on its diagonal and no entry beyond -1 or 1.")
        variances, vectors = np.linalg.eigh(2 * np.sin(np.pi / 6 * ranks))
        if variances.min() < -1e-9:
            raise ValueError("No Gaussian copula has all these rank correlations at once. Weaken the strongest.")
        # The symmetric root, since eigenvectors may change sign from one machine to the next.
        self._root = vectors * np.sqrt(variances.clip(0)) @ vectors.T

    @property
    def doubt(self) -> float:
        return sum(each.doubt for each in self._inputs)

    def __repr__(self) -> str:
        return f"Joint({len(self.marginals)} marginals, correlation={self.correlation.tolist()})"

    def rvs(self, size: int = 1, random_state: Any = None) -> Floats:
        """`size` draws, as rows."""
        normals = np.random.default_rng(random_state).normal(size=(size, len(self._inputs))) @ self._root
        return np.column_stack([each.from_normal(u) for each, u in zip(self._inputs, normals.T, strict=True)])
