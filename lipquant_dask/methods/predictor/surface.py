"""A Gaussian process through the evaluations that matter most, which knows how wrong it tends to be."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from ...arrays import Floats, Ints
from .kernel import LEAST_NUGGET, Kernel, cholesky, distances
from .scales import Scale

#: The evaluations from which the kernel is learnt, and those through which the surface passes. Time grows as the
#: cube of the first, and each prediction's with the second.
LEARNT_FROM, CENTRES = 250, 500
PAIRS_AT_ONCE = 40_000


class Data:
    """Evaluations on the scales of a fit."""

    def __init__(self, z: Floats, values: Floats, of_inputs: Callable[[Floats], Floats], of_values: Scale) -> None:
        self.values, self.of_inputs, self.of_values = values, of_inputs, of_values
        self.x, self.y = of_inputs(z), of_values(values)
        self.order = np.random.default_rng(len(values)).permutation(len(values))

    @property
    def to_learn_from(self) -> tuple[Floats, Floats]:
        return self.x[self.order[:LEARNT_FROM]], self.y[self.order[:LEARNT_FROM]]

    @property
    def log_jacobian(self) -> float:
        """Taken from a misfit, it makes those on different scales comparable."""
        return float(self.of_values.log_slopes(self.values[self.order[:LEARNT_FROM]]).sum())


class Surface:
    """Of many evaluations, it keeps those that it needs to be accurate near `level`.

    Attributes
    ----------
    left_out : (n,) array
        The prediction at each evaluation, made without it.
    start : array
        What a later fit needs to begin from this one.
    """

    def __init__(self, data: Data, kernel: Kernel, level: float, start: Floats) -> None:
        self._of_inputs, self._of_values, self._kernel, self.start = data.of_inputs, data.of_values, kernel, start
        x, y, order = data.x, data.y, data.order
        first = order[: CENTRES if len(y) <= CENTRES else CENTRES // 2]
        errors = self._pass_through(first, x, y)
        if len(y) > CENTRES:
            # Then add the evaluations that it gets most wrong, beside their distance from the level.
            gaps = np.abs(y - self._of_values(np.array([level])))
            wrong = np.abs(errors) / (gaps + np.median(np.abs(errors)) + 1e-12)
            wrong[first] = np.inf
            errors = self._pass_through(np.argsort(-wrong, kind="stable")[:CENTRES], x, y)
        self.left_out = self._of_values.undone(y - errors)

    def __call__(self, z: Floats) -> Floats:
        return self._of_values.undone(self._mean(self._of_inputs(z)))

    def shifted(self, z: Floats, deviations: float) -> Floats:
        """The prediction, moved by so many standard deviations of its error."""
        mean, deviation = self._posterior(z)
        return self._of_values.undone(mean + deviations * deviation)

    def margins(self, z: Floats, level: float) -> tuple[Floats, Floats]:
        """How far each prediction lies above `level`, and the deviation of its error, on the scale of the fit."""
        mean, deviation = self._posterior(z)
        return mean - self._of_values(np.array([level])), deviation

    def covariance(self, z: Floats) -> Floats:
        """That of the errors at these points, on the same scale."""
        x = self._of_inputs(z)
        explained = self._kernel(x, self._x) @ self._whitening
        return self._variance * (self._kernel.among(x) - explained @ explained.T)

    def _posterior(self, z: Floats) -> tuple[Floats, Floats]:
        x, kernel = self._of_inputs(z), self._kernel
        mean, explained, size = np.empty(len(x)), np.empty(len(x)), PAIRS_AT_ONCE // len(self._x) + 1
        for rows in (slice(begin, begin + size) for begin in range(0, len(x), size)):
            across = kernel(x[rows], self._x)
            whitened = across @ self._whitening
            mean[rows], explained[rows] = across @ self._weights, np.einsum("ij,ij->i", whitened, whitened)
        prior = 2 + np.exp(kernel.log_plane) * np.einsum("ij,ij->i", x, x)
        return mean, np.sqrt(self._variance * ((prior - explained).clip(0) + np.exp(kernel.log_nugget))).clip(1e-150)

    def _pass_through(self, centres: Ints, x: Floats, y: Floats) -> Floats:
        """Fit to these rows. Returns the error at every row, with each centre left out in turn."""
        self._x = x[centres]
        root = cholesky(self._kernel.among(self._x))
        #: A root of the precision. The precision itself would lose all the digits of a small variance.
        self._whitening = linalg.solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False).T
        self._weights = linalg.cho_solve((root, True), y[centres], check_finite=False)
        self._variance = abs(y[centres] @ self._weights) / len(centres)
        errors = y - self._mean(x)
        errors[centres] = self._weights / np.square(self._whitening).sum(axis=1)
        return errors

    def _mean(self, x: Floats) -> Floats:
        mean = self._weights.sum() + np.exp(self._kernel.log_plane) * (x @ (self._x.T @ self._weights))
        # Single precision is three times as fast, and serves unless large weights cancel or the fit is very close.
        closeness = max((LEAST_NUGGET / np.exp(self._kernel.log_nugget)) ** 0.5, 1)
        kind = np.float32 if np.linalg.norm(self._weights) * closeness < 1e4 else np.float64
        features, centres, weights = (
            a.astype(kind) for a in (*map(self._kernel.features, (x, self._x)), self._weights)
        )
        size = PAIRS_AT_ONCE // len(centres) + 1
        for begin in range(0, len(x), size):
            mean[begin : begin + size] += (
                self._kernel.correlation(distances(features[begin : begin + size], centres)) @ weights
            )
        return mean
