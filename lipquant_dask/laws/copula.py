"""Dependent inputs, built from their marginal distributions and their correlations by a Gaussian or a t copula."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..common.arrays import Floats, real_array
from ..common.text import match_each
from ..errors import suggestion
from . import student_copula
from .choice import texts_in
from .nataf import correlations_of_scores
from .scipy_adapter import Distribution, is_number
from .seed import Seed

#: The kinds of correlation that `Joint` accepts, each with the word for it in error messages.
KINDS = {"spearman": "rank", "pearson": "Pearson", "untied": "rank", "copula": "copula"}
COPULAS = "gaussian", "t"


class Joint:
    """Inputs joined by the Gaussian or t copula that has the given correlations. It needs ``confidence=`` or kriging.

    Parameters
    ----------
    marginals : list of distributions, constants or choices, in the order of the model's inputs; or a dict by name
    correlation : (d, d) array or DataFrame
        The correlation of each pair. A DataFrame's labels are matched to the names of the inputs.
    kind : {"spearman", "pearson", "untied", "copula"}
        Spearman's correlation is that of the ranks, with tied values at their mean rank, and Pearson's is that of the
        values. Either is matched, or an error is raised. "untied" is the copula's own rank correlation, which ties in
        a discrete input weaken. "copula" is the copula's own parameter, as a fit of the copula gives it.
    names : list of str, optional
        The names of the inputs.
    copula : {"gaussian", "t"}
        With "t", inputs are extreme together more often, even those whose correlation is 0. Only a text and a `Seed`
        stay independent.
    df : float
        The t copula's degrees of freedom, at least 1. The fewer, the stronger is the dependence in the tails.
    """

    def __init__(
        self,
        marginals: Any,
        correlation: Any,
        kind: str = "spearman",
        names: Sequence[str] | None = None,
        *,
        copula: str = "gaussian",
        df: float | None = None,
    ) -> None:
        self.copula, self.df = copula, _degrees_of_freedom(copula, df)
        if not isinstance(kind, str) or kind not in KINDS:
            raise ValueError(f"The kind of correlation cannot be {kind!r:.80}. {suggestion(kind, KINDS)}")
        if isinstance(marginals, Mapping) or _string_labels(getattr(marginals, "index", None)):
            names, marginals = list(marginals.keys()), [marginals[name] for name in marginals.keys()]  # noqa: SIM118
        elif hasattr(marginals, "_fields"):
            names = marginals._fields
        correlation = correlation.to_pandas() if hasattr(correlation, "coords") else correlation
        rows = _string_labels(getattr(correlation, "index", None))
        #: `names` are the input names that came with the marginals. `labels` are those on the correlation matrix, which
        #: identify the inputs only if there are no `names`.
        self.names, self.labels = names and tuple(names), _string_labels(getattr(correlation, "columns", None)) or rows
        if self.labels:
            rows, order = rows or self.labels, self.names or self.labels
            correlation = np.asarray(correlation)[
                np.ix_(_label_positions(order, rows), _label_positions(order, self.labels))
            ]
        self.marginals, self.correlation, self.kind = list(marginals), real_array(correlation, "correlation"), kind
        matrix, d = self.correlation, len(self.marginals)
        names = names or [f"marginals[{j}]" for j in range(d)]
        self._inputs = [Distribution(each, name) for name, each in zip(names, self.marginals, strict=True)]
        if matrix.shape != (d, d):
            raise ValueError(f"With {d} marginals, correlation must have the shape ({d}, {d}), not {matrix.shape}.")
        if max(np.abs(matrix - matrix.T).max(), np.abs(np.diag(matrix) - 1).max(), np.abs(matrix).max() - 1) > 1e-9:
            raise ValueError("correlation must be symmetric, with ones on its diagonal and no entry beyond -1 or 1.")
        for name, each, row in zip(names, self.marginals, matrix, strict=True):
            if texts_in(each) and np.count_nonzero(row) > 1:
                raise ValueError(f"{name} is text, which has no order, so it can have no correlation.")
        #: These inputs share the t copula's random scale.
        self._shares_the_scale = np.array([not texts_in(x) and not isinstance(x, Seed) for x in self.marginals])
        if self.df and np.count_nonzero(matrix[~self._shares_the_scale]) > np.count_nonzero(~self._shares_the_scale):
            raise ValueError("With the t copula, a seed can have no correlation.")
        score_correlations = self._copula_parameters(names)
        variances, vectors = np.linalg.eigh(score_correlations)
        if variances.min() < -1e-9:
            copula = "t" if self.df else "Gaussian"
            raise ValueError(
                f"No {copula} copula has all these {KINDS[kind]} correlations at once. Weaken the strongest."
            )
        # Use the symmetric square root, since eigenvectors may change sign from one machine to the next.
        self._root = vectors * np.sqrt(variances.clip(0)) @ vectors.T

    def _copula_parameters(self, names: Sequence[str]) -> Floats:
        """Return the copula's matrix of parameters, at which the inputs have the stated correlations."""
        matrix, kind = self.correlation, self.kind
        has_ties = np.array(
            [kind == "spearman" and each.discrete and np.ptp(each.support) > 0 for each in self._inputs]
        )
        is_tied = np.logical_or.outer(has_ties, has_ties)
        if kind == "copula":
            return matrix
        if self.df and (kind == "pearson" or np.triu(matrix * is_tied, 1).any()):
            raise ValueError(
                "The t copula cannot be matched to Pearson's correlations, or to Spearman's of a discrete input. "
                'Give its own rank correlations with kind="untied", or its own parameters with kind="copula".'
            )
        if self.df:
            return student_copula.parameters_for_ranks(matrix, self.df)
        if kind == "pearson":
            return correlations_of_scores(self.marginals, matrix, names)
        tied = correlations_of_scores(self.marginals, matrix * is_tied, names, of_ranks=True)
        return np.where(is_tied, tied, 2 * np.sin(np.pi / 6 * matrix))

    def for_inputs(self, names: Sequence[str]) -> Joint:
        """Return the same distribution with its inputs in the order of these names."""
        own = self.names or self.labels or ()
        if not own or list(own) == list(names):
            return self
        places = _label_positions(names, own)
        if not self.names and places != list(range(len(own))):
            raise ValueError(
                f"The marginals of the Joint could be in the order of its matrix, {list(own)}, or in that of the "
                f"inputs, {list(names)}. Give them as a dict by name."
            )
        marginals = [self.marginals[k] for k in places]
        return Joint(
            marginals, self.correlation[np.ix_(places, places)], self.kind, names, copula=self.copula, df=self.df
        )

    @property
    def doubt(self) -> float:
        """Return a bound on the total variation error, which is the sum of the marginals' bounds."""
        return sum(each.doubt for each in self._inputs)

    @property
    def copula_definition(self) -> str:
        """Return text that identifies the copula by its correlation matrix, rounded to ten decimal places."""
        return (
            f"{f't {self.df}' if self.df else 'Gaussian'} copula {((self._root @ self._root).round(10) + 0.0).tolist()}"
        )

    def __repr__(self) -> str:
        copula = f", copula='t', df={self.df:g}" if self.df else ""
        correlation = f"correlation={self.correlation.tolist()}, kind={self.kind!r}"
        return f"Joint({len(self.marginals)} marginals, {correlation}{copula})"

    def dependent_scores(self, u: Floats) -> Floats:
        """Map rows of independent standard normals to the dependent normal scores of the inputs."""
        if not self.df:
            return u @ self._root
        scores, shared = u.copy(), self._shares_the_scale
        t = student_copula.spherical_t(u[:, shared], self.df) @ self._root[np.ix_(shared, shared)]
        scores[:, shared] = student_copula.normal_scores(t, self.df)
        return scores

    def rvs(self, size: int = 1, random_state: Any = None) -> Floats:
        """Return `size` random draws, one in each row."""
        scores = self.dependent_scores(np.random.default_rng(random_state).normal(size=(size, len(self._inputs))))
        return np.column_stack([each.from_normal(u) for each, u in zip(self._inputs, scores.T, strict=True)])


def _degrees_of_freedom(copula: Any, df: Any) -> float | None:
    """Return the t copula's validated degrees of freedom, or None for the Gaussian copula."""
    if copula not in COPULAS:
        raise ValueError(f"copula cannot be {copula!r:.80}. {suggestion(copula, COPULAS)}")
    if (copula == "t") != (df is not None):
        raise ValueError(
            'The t copula, and no other, takes degrees of freedom: give both copula="t" and df, such as 4.'
        )
    if df is not None and not (is_number(df) and 1 <= df < np.inf):
        raise ValueError(f"The t copula's df must be a finite number of at least 1, not {df!r:.80}.")
    return df and float(df)


def _string_labels(axis: Any) -> tuple[str, ...] | None:
    """Return the labels of a DataFrame's rows or columns if they are all strings, and else None."""
    is_named = hasattr(axis, "__len__") and all(isinstance(label, str) for label in axis)
    return tuple(axis) if is_named else None


def _label_positions(names: Sequence[str], labels: Sequence[str]) -> list[int]:
    """Return the position of each name among the labels. Raise if one is missing or a label is repeated."""
    places = match_each(names, labels)
    if None in places or len(set(labels)) < len(labels):
        raise ValueError(
            f"The correlations are of {list(labels)}, and the inputs are {list(names)}. Give each one row."
        )
    return [place for place in places if place is not None]
