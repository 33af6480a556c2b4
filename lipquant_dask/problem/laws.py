"""The laws that callers may give, each as a `Law`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from .arrays import EPS, Floats, real_array
from .distribution import is_distribution
from .law import Law, with_error
from .marginals import as_marginal
from .samples import Samples

MULTIVARIATE_NORMAL = type(stats.multivariate_normal())


class Independent(Law):
    def __init__(self, distributions: Sequence[Any], tail_mass: float) -> None:
        share = tail_mass / len(distributions)
        self._marginals = [as_marginal(each, share, f"law[{j}]") for j, each in enumerate(distributions)]
        self.lower, self.upper, self.blur = np.array([(m.lower, m.upper, m.blur) for m in self._marginals]).T
        self.outside = sum(marginal.outside for marginal in self._marginals)

    def masses(self, lower: Floats, upper: Floats) -> Floats:
        product = np.ones((3, len(lower)))
        for marginal, a, b in zip(self._marginals, lower.T, upper.T, strict=True):
            product *= with_error(*marginal.masses(a, b))
        return product

    def marginal(self, axis: int, lower: Floats, upper: Floats) -> Floats:
        return self._marginals[axis].masses(lower, upper)[0]

    def trim(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        ends = [m.trim(a, b) for m, a, b in zip(self._marginals, lower.T, upper.T, strict=True)]
        return np.column_stack([a for a, _ in ends]), np.column_stack([b for _, b in ends])

    def support(self) -> Floats:
        return np.column_stack([marginal.support for marginal in self._marginals])


class Correlated(Independent):
    """A multivariate normal as ``mean + axes @ z``, with z independent and standard.

    SciPy's multivariate ``cdf`` is a randomized estimate, so it cannot carry a certificate.
    """

    axes: Floats

    def __init__(self, mean: Floats, covariance: Floats, tail_mass: float) -> None:
        # Factor the correlations, not the covariances, whose entries may be in pascals and in metres.
        deviations = np.sqrt(np.diag(covariance))
        self._units = np.where(deviations > 0, deviations, 1.0)
        variances, vectors = np.linalg.eigh(covariance / self._units / self._units[:, None])
        real = variances > 4 * len(mean) * EPS
        if not real.any():
            raise ValueError("The covariance of the law is zero: no input varies.")
        factor = self._units[:, None] * vectors[:, real] * np.sqrt(variances[real])
        # Turning z leaves its law alone. This turn makes the axes orthogonal, so no constant is lost.
        self.axes = factor @ np.linalg.svd(factor, full_matrices=False)[2].T
        self._mean = mean
        self._inverse = np.linalg.pinv(self.axes / self._units[:, None])
        super().__init__([stats.norm()] * int(real.sum()), tail_mass)
        # A direction that was dropped as rounding may yet have had this much spread.
        self._dropped = (not real.all()) * 4 * self.upper[0] * np.sqrt(len(mean) * EPS) * deviations
        # The factor is exact for correlations within a few ulps of the stated ones.
        self.blur = np.full(len(self.lower), len(mean) * self.upper[0] / variances[real].min())

    def to_inputs(self, z: Floats) -> Floats:
        # Not a matrix product, whose rounding depends on the number of rows.
        return self._mean + sum(z[:, [k]] * axis for k, axis in enumerate(self.axes.T))

    def from_inputs(self, x: Floats) -> tuple[Floats, Floats]:
        z = np.einsum("nj,kj->nk", (x - self._mean) / self._units, self._inverse)
        size = np.abs(self._mean) + np.einsum("nk,jk->nj", np.abs(z), np.abs(self.axes))
        return z, np.abs(x - self.to_inputs(z)) + (len(self.lower) + 1) * EPS * size + self._dropped

    def input_box(self) -> Floats:
        reach = np.abs(self.axes) @ np.maximum(self.upper, -self.lower)
        return np.array([self._mean - reach, self._mean + reach])

    def support(self) -> Floats:
        return np.outer([-np.inf, np.inf], np.ones(len(self._mean)))


class Custom(Law):
    """A caller's object with ``box`` and ``mass(lower, upper)``, and perhaps ``mass_error``."""

    def __init__(self, source: Any) -> None:
        box = real_array(source.box() if callable(source.box) else source.box, "law.box")
        if box.ndim not in (1, 2) or len(box) != 2 or not (box[0] < box[1]).all():
            raise ValueError("law.box must be (lower, upper): two corners, with lower < upper in each input.")
        self._source = source
        self._error = abs(float(getattr(source, "mass_error", 1e-15)))
        self.lower, self.upper = box.reshape(2, -1)
        self.blur = np.maximum(np.abs(self.lower), np.abs(self.upper))
        lower, upper = np.tile(self.lower, (3, 1)), np.tile(self.upper, (3, 1))
        upper[1, 0] = lower[2, 0] = lower[0, 0] + 0.4 * (upper[0, 0] - lower[0, 0])
        least, (whole, left, right), _ = self.masses(lower, upper)
        if abs(left + right - whole) > 3 * self._error + 1e-12:
            raise ValueError(
                f"law.mass does not add up: the box has {whole:.17g}, its two parts {left + right:.17g}. "
                "Mend it, or state its error as law.mass_error."
            )
        self.outside = max(1 - float(least[0]), 0.0)

    def masses(self, lower: Floats, upper: Floats) -> Floats:
        mass = real_array(self._source.mass(lower.copy(), upper.copy()), "The result of law.mass")
        if mass.shape != (len(lower),) or (np.abs(mass - 0.5) > 0.5 + self._error + 1e-12).any():
            raise ValueError("law.mass(lower, upper) must take two (n, d) arrays and give n probabilities.")
        return with_error(np.maximum(mass, 0), self._error)


def as_law(source: Any, tail_mass: float) -> Law:
    """The `Law` of whatever the caller gave. An unbounded one leaves about `tail_mass` outside its box."""
    if hasattr(source, "box") and hasattr(source, "mass"):
        return Custom(source)
    if isinstance(source, MULTIVARIATE_NORMAL):
        return Correlated(real_array(source.mean, "law.mean"), real_array(source.cov, "law.cov"), tail_mass)
    if is_distribution(source):
        return Independent([source], tail_mass)
    if isinstance(source, list | tuple) and any(map(is_distribution, source)):
        return Independent(source, tail_mass)
    if not isinstance(source, list | tuple) and not hasattr(source, "__array__"):
        raise TypeError(
            "law must be a SciPy distribution, a list of them, a stats.multivariate_normal, an (n, d) array "
            f"of samples or an object with box and mass, not {source!r:.80}."
        )
    rows = real_array(source, "law, as an array of samples,")
    if rows.ndim not in (1, 2) or not rows.size:
        raise ValueError(f"law must list distributions or have the shape (n, d), not {rows.shape}.")
    return Samples(rows.reshape(len(rows), -1))
