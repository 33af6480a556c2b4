"""Gradient-enhanced kriging: the posterior mean of a Gaussian process, given values and gradients.

See Morris, Mitchell and Ylvisaker, "Bayesian design and analysis of computer experiments: use of derivatives in surface
prediction" (1993). For a kernel k(r) of the distance r = |D|, where D = u - v, the covariances are

    cov(f(u), f(v)) = k,    cov(f(u), grad f(v)) = a D,    cov(grad f(u), grad f(v)) = a I - b D D',

with a = -k'(r) / r and b = -a'(r) / r. So a product with the covariance matrix of n calls in d inputs takes only
O(n^2 d) operations, although that matrix has n (d + 1) rows.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, cg

from ...common.arrays import Floats
from .kernel import cholesky, distances, inverse_and_log_det

#: A system of at most this many rows is factorised. A larger one is solved by conjugate gradients, to this relative
#: residual or for this many iterations.
MAX_ROWS_FACTORISED, RESIDUAL, MAX_ITERATIONS = 600, 1e-4, 600
#: In a metric that follows the gradients, the inputs that have no effect make up about this fraction of a distance.
IDLE_FRACTION = 0.1


class Metric(NamedTuple):
    """A linear map of the inputs, after which f should be about equally curved in all directions.

    It multiplies each input by its entry of `scales`, and then stretches along the orthonormal columns of `directions`.
    """

    scales: Floats
    directions: Floats
    stretches: Floats

    @classmethod
    def of(cls, x: Floats, gradients: Floats, by_input: float, by_direction: float, spread: float) -> Self:
        """Return the metric in which the points `x` have the root-mean-square distance `spread` from their mean.

        The gradients scatter most in the directions in which f is most curved. `by_input` is the power to which each
        input's scale follows that scatter, and `by_direction` does the same for the scatter's principal directions.
        """
        scatter, d = gradients - gradients.mean(axis=0), x.shape[1]

        def stretches(sizes: Floats, power: float) -> Floats:
            return np.hypot(1, sizes * d**0.5 / (IDLE_FRACTION * sizes.max(initial=1e-300))) ** power

        _, sizes, rows = np.linalg.svd(scatter if by_direction else scatter[:0], full_matrices=False)
        metric = cls(stretches(np.linalg.norm(scatter, axis=0), by_input), rows.T, stretches(sizes, by_direction))
        return metric._replace(scales=metric.scales * spread / (metric(x).var(axis=0).sum() ** 0.5 or 1))

    def __call__(self, x: Floats) -> Floats:
        return self._stretched(x * self.scales, self.stretches)

    def of_gradients(self, gradients: Floats) -> Floats:
        """Return the gradients with respect to the mapped inputs."""
        return self._stretched(gradients / self.scales, 1 / self.stretches)

    def _stretched(self, rows: Floats, factors: Floats) -> Floats:
        return rows + (rows @ self.directions * (factors - 1)) @ self.directions.T if len(factors) else rows


class GradientEnhanced:
    """The posterior mean of f about the plane of its mean gradient, given `values` and `gradients` at the `centres`.

    A row of `gradients` is NaN if that call gave none. The kernel is that of `Kernel.correlation`, and `nugget` is the
    relative variance of the noise in each value and each derivative.
    """

    def __init__(self, centres: Floats, values: Floats, gradients: Floats, gaussian: bool, nugget: float) -> None:
        self._origin, self._is_gaussian = centres.mean(axis=0), gaussian
        self._centres, has_gradient = centres - self._origin, ~np.isnan(gradients[:, 0])
        self._slope = gradients[has_gradient].sum(axis=0) / max(has_gradient.sum(), 1)
        self._constant = float((about_the_plane := values - self._centres @ self._slope).mean())
        data = np.column_stack([about_the_plane - self._constant, gradients - self._slope])
        self._is_observed, self._terms = ~np.isnan(data), self._kernel_terms(self._centres)
        self._weights = self._as_rows(self._solve(data[self._is_observed], nugget))

    def __call__(self, u: Floats) -> Floats:
        u = u - self._origin
        k, a, _ = self._kernel_terms(u)
        return self._constant + u @ self._slope + k @ self._weights[:, 0] + (a * self._along(u, self._weights)).sum(1)

    def _kernel_terms(self, u: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the matrices k, a and b between the points `u` and the centres."""
        r = distances(u, self._centres)
        decay = np.exp(r * r / -6 if self._is_gaussian else -r)
        if self._is_gaussian:
            return decay, decay / 3, decay / 9
        return (1 + r * (1 + r / 3)) * decay, (1 + r) * decay / 3, decay / 3

    def _along(self, u: Floats, weights: Floats) -> Floats:
        """Return the product of D, from each centre to each point `u`, with that centre's weights of its gradient."""
        return u @ weights[:, 1:].T - np.einsum("ij,ij->i", self._centres, weights[:, 1:])

    def _as_rows(self, weights: Floats) -> Floats:
        """Return the weights of the observations with a row for each centre, and zeros for the missing gradients."""
        rows = np.zeros(self._is_observed.shape)
        rows[self._is_observed] = weights
        return rows

    def _solve(self, data: Floats, nugget: float) -> Floats:
        """Return the weights for which the process reproduces the `data`, up to the noise."""
        if (size := len(data)) <= MAX_ROWS_FACTORISED:
            return linalg.cho_solve((cholesky(self._covariance() + nugget * np.eye(size)), True), data)
        system = LinearOperator((size, size), lambda x: self._covariance_times(x) + nugget * x, dtype=float)
        return cg(system, data, rtol=RESIDUAL, maxiter=MAX_ITERATIONS, M=self._preconditioner(nugget))[0]

    def _preconditioner(self, nugget: float) -> LinearOperator:
        """Return the inverse of the covariance without its terms in D: that of the values, and that of each axis."""
        (k, a, _), has, size = self._terms, self._is_observed[:, 1], int(self._is_observed.sum())
        of_values, of_axes = (inverse_and_log_det(x + nugget * np.eye(len(x)))[0] for x in (k, a[np.ix_(has, has)]))

        def times(residuals: Floats) -> Floats:
            rows = self._as_rows(residuals)
            rows[:, 0], rows[has, 1:] = of_values @ rows[:, 0], of_axes @ rows[has, 1:]
            return rows[self._is_observed]

        return LinearOperator((size, size), times, dtype=float)

    def _covariance(self) -> Floats:
        """Return the covariance matrix of the observed values and derivatives."""
        (k, a, b), (calls, axes) = self._terms, np.nonzero(self._is_observed)
        pairs, is_value = np.ix_(calls, calls), axes == 0
        padded = np.column_stack([np.zeros(len(k)), self._centres])
        # Entry (p, q) is the component of D, from the call of row p to that of row q, along the axis of row p.
        steps = padded[calls][:, axes].T - padded[calls, axes][:, None]
        with_values = a[pairs] * steps * is_value
        alike = np.where(is_value, k[pairs], a[pairs]) * (axes[:, None] == axes)
        return alike + with_values + with_values.T + b[pairs] * steps * steps.T

    def _covariance_times(self, weights: Floats) -> Floats:
        """Return the product of `_covariance` with a vector, without forming that matrix."""
        (k, a, b), u, rows = self._terms, self._centres, self._as_rows(weights)
        along = self._along(u, rows)
        factors = a * rows[:, 0] + b * along
        gradients = a @ rows[:, 1:] + factors @ u - factors.sum(axis=1)[:, None] * u
        return np.column_stack([k @ rows[:, 0] + (a * along).sum(axis=1), gradients])[self._is_observed]
