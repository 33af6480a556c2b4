"""Correlated normal inputs, represented as a linear map of independent standard normals."""

import numpy as np
from scipy import stats

from ..common.arrays import EPS, Bools, Floats
from .base import Law
from .definition import Definition, in_digits
from .independent import Independent


class Correlated(Independent):
    """A multivariate normal distribution, written as ``mean + axes @ z`` with z independent and standard normal.

    SciPy's multivariate ``cdf`` is not used: it is a randomized estimate, so it cannot give guaranteed bounds.
    """

    axes: Floats

    def __init__(self, mean: Floats, covariance: Floats, tail_mass: float) -> None:
        # Factor the correlation matrix, since the covariances may mix very different units, such as pascals and metres.
        deviations = np.sqrt(np.diag(covariance))
        self._scales = np.where(deviations > 0, deviations, 1.0)
        variances, vectors = np.linalg.eigh(covariance / self._scales / self._scales[:, None])
        kept = variances > 4 * len(mean) * EPS
        if not kept.any():
            raise ValueError("The covariance of the distribution is zero: no input varies.")
        factor = self._scales[:, None] * vectors[:, kept] * np.sqrt(variances[kept])
        # Rotating z does not change the distribution of z. This rotation makes the columns of `axes` orthogonal, so
        # that a Euclidean Lipschitz constant loses nothing when it is carried over to z.
        self.axes = factor @ np.linalg.svd(factor, full_matrices=False)[2].T
        self._mean, self._covariance = mean, covariance
        self._inverse = np.linalg.pinv(self.axes / self._scales[:, None])
        super().__init__([stats.norm()] * int(kept.sum()), tail_mass)
        # A direction whose variance was dropped as rounding error may still move each input by this much.
        self._dropped_spread = 0.0 if kept.all() else 4 * self.upper[0] * np.sqrt(len(mean) * EPS) * deviations
        # The factorization is exact for correlations within a few ulps of the stated ones. `magnitude` allows for that.
        self.magnitude = np.full(len(self.lower), len(mean) * self.upper[0] / variances[kept].min())

    @property
    def definition(self) -> Definition:
        return ["multivariate normal", in_digits(self._mean), in_digits(self._covariance)]

    def to_inputs(self, z: Floats) -> Floats:
        # A matrix product is avoided, because its rounding depends on the number of rows.
        return self._mean + sum(z[:, [k]] * axis for k, axis in enumerate(self.axes.T))

    def from_inputs(self, x: Floats) -> tuple[Floats, Floats]:
        z = np.einsum("nj,kj->nk", (x - self._mean) / self._scales, self._inverse)
        size = np.abs(self._mean) + np.einsum("nk,jk->nj", np.abs(z), np.abs(self.axes))
        return z, np.abs(x - self.to_inputs(z)) + (len(self.lower) + 1) * EPS * size + self._dropped_spread

    def part(self, inputs: Bools) -> Law:
        return Correlated(self._mean[inputs], self._covariance[np.ix_(inputs, inputs)], self.outside)

    def completed(self, inputs: Bools, x: Floats, draws: Floats) -> Floats:
        """Return the draws, each moved by the least change of z that makes the selected inputs equal to x."""
        units = self._scales[inputs]
        change = np.linalg.lstsq(self.axes[inputs] / units[:, None], ((x - draws[:, inputs]) / units).T, rcond=1e-7)[0]
        return draws + (self.axes @ change).T

    @property
    def has_atoms(self) -> Bools:
        return np.zeros(len(self._mean), bool)

    def input_box(self) -> Floats:
        reach = np.abs(self.axes) @ np.maximum(self.upper, -self.lower)
        return np.array([self._mean - reach, self._mean + reach])

    def _restricted_box(self, inputs: Floats) -> tuple[Floats, Floats]:
        """Return the corners of the box in z, scaled down until all its inputs x lie within the corners `inputs`."""
        reach = self.input_box()[1] - self._mean
        room = np.minimum(self._mean - inputs[0], inputs[1] - self._mean)
        factor = np.divide(room, reach, out=np.where(room >= 0, 1.0, 0.0), where=reach > 0).clip(0, 1).min()
        return self.lower * factor * (1 - 1e-9), self.upper * factor * (1 - 1e-9)
