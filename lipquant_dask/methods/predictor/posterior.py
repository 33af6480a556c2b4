"""A Gaussian process once it has seen its data."""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from .kernel import LEAST_NUGGET, Kernel, distances

PAIRS_AT_ONCE = 40_000


class Posterior(NamedTuple):
    """Its points `x` are on the scale of the fit."""

    kernel: Kernel
    centres: Floats
    weights: Floats
    #: A root of the precision. The precision itself would lose all the digits of a small variance.
    whitening: Floats
    variance: float

    @property
    def noise(self) -> float:
        """The variance that no number of calls can remove."""
        return self.variance * np.exp(self.kernel.log_nugget)

    def mean(self, x: Floats) -> Floats:
        kernel = self.kernel
        mean = self.weights.sum() + np.exp(kernel.log_plane) * (x @ (self.centres.T @ self.weights))
        # Single precision is three times as fast, and serves unless large weights cancel or the fit is very close.
        closeness = max((LEAST_NUGGET / np.exp(kernel.log_nugget)) ** 0.5, 1)
        kind = np.float32 if np.linalg.norm(self.weights) * closeness < 1e4 else np.float64
        features, centres, weights = (a.astype(kind) for a in (*map(kernel.features, (x, self.centres)), self.weights))
        for rows in self._parts(len(x)):
            mean[rows] += kernel.correlation(distances(features[rows], centres)) @ weights
        return mean

    def moments(self, x: Floats) -> tuple[Floats, Floats]:
        """The mean, and the standard deviation with the noise."""
        kernel, mean, explained = self.kernel, np.empty(len(x)), np.empty(len(x))
        for rows in self._parts(len(x)):
            across = kernel(x[rows], self.centres)
            whitened = across @ self.whitening
            mean[rows], explained[rows] = across @ self.weights, np.einsum("ij,ij->i", whitened, whitened)
        prior = 2 + np.exp(kernel.log_plane) * np.einsum("ij,ij->i", x, x)
        return mean, np.sqrt(self.variance * ((prior - explained).clip(0) + np.exp(kernel.log_nugget))).clip(1e-150)

    def covariance(self, x: Floats) -> Floats:
        """Without the noise."""
        explained = self.kernel(x, self.centres) @ self.whitening
        return self.variance * (self.kernel(x, x) - explained @ explained.T)

    def _parts(self, count: int) -> list[slice]:
        size = PAIRS_AT_ONCE // len(self.centres) + 1
        return [slice(begin, begin + size) for begin in range(0, count, size)]
