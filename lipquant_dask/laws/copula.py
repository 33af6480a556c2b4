"""Dependent inputs, from their own laws and their correlations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Floats, real_array
from ..errors import suggestion
from .nataf import correlations_of_scores
from .scipy_adapter import Distribution

KINDS = {"spearman": "rank", "pearson": "Pearson"}


class Joint:
    """Inputs joined by the Gaussian copula that has the given correlations. It needs ``confidence=`` or kriging.

    Parameters
    ----------
    marginals : list of SciPy distributions
    correlation : (d, d) array
        The correlation of each pair.
    kind : {"spearman", "pearson"}
        Spearman's is that of the ranks, and ties lessen it for a discrete input. Pearson's is that of the values, and
        is met by Nataf's transformation.
    names : list of str, optional
        Those of the inputs.
    """

    kind = "spearman"  # For one that was pickled by release 0.2.0.

    def __init__(
        self, marginals: Sequence[Any], correlation: Any, kind: str = "spearman", names: Sequence[str] | None = None
    ) -> None:
        if not isinstance(kind, str) or kind not in KINDS:
            raise ValueError(f"The kind of correlation cannot be {kind!r:.80}. {suggestion(kind, KINDS)}")
        self.marginals, self.correlation, self.kind = list(marginals), real_array(correlation, "correlation"), kind
        matrix, d = self.correlation, len(self.marginals)
        names = names or [f"marginals[{j}]" for j in range(d)]
        self._inputs = [Distribution(each, name) for name, each in zip(names, self.marginals, strict=True)]
        if matrix.shape != (d, d):
            raise ValueError(f"With {d} marginals, correlation must have the shape ({d}, {d}), not {matrix.shape}.")
        if max(np.abs(matrix - matrix.T).max(), np.abs(np.diag(matrix) - 1).max(), np.abs(matrix).max() - 1) > 1e-9:
            raise ValueError("correlation must be symmetric, with ones on its diagonal and no entry beyond -1 or 1.")
        if kind == "pearson":
            variances, vectors = np.linalg.eigh(correlations_of_scores(self.marginals, matrix, names))
        else:
            variances, vectors = np.linalg.eigh(2 * np.sin(np.pi / 6 * matrix))
        if variances.min() < -1e-9:
            raise ValueError(
                f"No Gaussian copula has all these {KINDS[kind]} correlations at once. Weaken the strongest."
            )
        # The symmetric root, since eigenvectors may change sign from one machine to the next.
        self._root = vectors * np.sqrt(variances.clip(0)) @ vectors.T

    @property
    def doubt(self) -> float:
        return sum(each.doubt for each in self._inputs)

    def __repr__(self) -> str:
        return f"Joint({len(self.marginals)} marginals, correlation={self.correlation.tolist()}, kind={self.kind!r})"

    def dependent_scores(self, u: Floats) -> Floats:
        """Each input's own normal score, from rows of independent ones."""
        return u @ self._root

    def rvs(self, size: int = 1, random_state: Any = None) -> Floats:
        """`size` draws, as rows."""
        scores = self.dependent_scores(np.random.default_rng(random_state).normal(size=(size, len(self._inputs))))
        return np.column_stack([each.from_normal(u) for each, u in zip(self._inputs, scores.T, strict=True)])
