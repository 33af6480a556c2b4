"""The covariance kernel of the Gaussian process, and the fitting of its hyperparameters by marginal likelihood.

The kernel is a Matern 5/2 or a Gaussian kernel on features, plus a constant, a linear term and a nugget (white noise).
The features are each input times its inverse length scale, which lets inputs with no effect drop out, and a few free
linear combinations of the inputs, which can follow a ridge in any direction. See Rasmussen and Williams, "Gaussian
Processes for Machine Learning" (2006).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize

from ...common.arrays import Floats

#: The features include this many linear combinations of the inputs. Each adds one hyperparameter for every input.
COMBINATIONS = 2
#: This default lower limit on the nugget keeps the covariance matrix well enough conditioned to factorise.
MIN_NUGGET = 1e-7
#: These limit the L-BFGS evaluations that fit a kernel: from an initial guess, and from an earlier fit, which is
#: already close.
COLD_START_STEPS, WARM_START_STEPS = 40, 12


class Kernel(NamedTuple):
    """A covariance function with its hyperparameters. Calling it gives the covariances between two sets of points."""

    log_inverse_length_scales: Floats
    combinations: Floats
    #: The variances of the linear term and of the nugget are relative to that of the Matern or Gaussian term.
    log_linear_variance: float
    log_nugget: float
    #: True selects the Gaussian kernel. Its prediction error is half that of the Matern kernel on a smooth f, and
    #: larger on kinks or jumps.
    gaussian: bool = False

    @classmethod
    def initial_guesses(cls, x: Floats, y: Floats) -> list[Kernel]:
        """Return two kernels from which to start a fit: one with long length scales, and one with short ones.

        In both, the first linear combination lies along the slope of a ridge regression of `y` on `x`.
        """
        d = x.shape[1]
        slope = linalg.solve(x.T @ x + np.eye(d), x.T @ (y - y.mean()), assume_a="pos")
        combinations = np.random.default_rng(0).normal(size=(d, COMBINATIONS)) * 0.1 / d**0.5
        combinations[:, 0] = 0.3 * slope / (np.linalg.norm(slope) or 1)
        return [cls(np.full(d, prior_log_inverse_scale(d) + more), combinations, -1.0, -6.0) for more in (0, 1.5)]

    @classmethod
    def unpacked(cls, parameters: Floats, gaussian: bool) -> Kernel:
        """Build a kernel from the flat vector of hyperparameters that `packed` returns."""
        d = (len(parameters) - 2) // (1 + COMBINATIONS)
        return cls(parameters[:d], parameters[d:-2].reshape(d, -1), parameters[-2], parameters[-1], gaussian)

    def packed(self) -> Floats:
        """Return the hyperparameters as one flat vector, for the optimiser."""
        return np.concatenate(
            [self.log_inverse_length_scales, self.combinations.ravel(), [self.log_linear_variance, self.log_nugget]]
        )

    def features(self, x: Floats) -> Floats:
        """Return the coordinates in which distance is measured: the scaled inputs, and their linear combinations."""
        return np.hstack([x * np.exp(self.log_inverse_length_scales), x @ self.combinations])

    def linear_term(self, x: Floats, other: Floats) -> Floats:
        """Return the constant and linear terms of the covariance between two sets of points."""
        return 1 + np.exp(self.log_linear_variance) * (x @ other.T)

    def correlation(self, r: Any) -> Any:
        """Return the Gaussian or Matern 5/2 correlation at the distance `r` between features."""
        return np.exp(r * r / -6) if self.gaussian else (1 + r * (1 + r / 3)) * np.exp(-r)

    def __call__(self, x: Floats, other: Floats) -> Floats:
        return self.correlation(distances(self.features(x), self.features(other))) + self.linear_term(x, other)

    def noisy_covariance(self, x: Floats) -> Floats:
        """Return the covariance matrix of observations at the points `x`, with the nugget on its diagonal."""
        return self(x, x) + np.exp(self.log_nugget) * np.eye(len(x))

    def covariance_with_chain_rule(self, x: Floats) -> tuple[Floats, Callable[[Floats], Floats]]:
        """Return the matrix of `noisy_covariance`, and a function that applies the chain rule through it.

        The function turns a gradient with respect to that matrix into one with respect to the `packed` vector.
        """
        features, linear_term, nugget, d = self.features(x), self.linear_term(x, x), np.exp(self.log_nugget), x.shape[1]
        r = distances(features, features)
        decay = np.exp(r * r / -6 if self.gaussian else -r)

        def chain_rule(by_covariance: Floats) -> Floats:
            by_squares = by_covariance * (1 if self.gaussian else 1 + r) * decay / -6
            by_features = 4 * (by_squares.sum(axis=1)[:, None] * features - by_squares @ features)
            return Kernel(
                (by_features[:, :d] * features[:, :d]).sum(axis=0),
                x.T @ by_features[:, d:],
                (by_covariance * (linear_term - 1)).sum(),
                np.trace(by_covariance) * nugget,
            ).packed()

        correlation = decay if self.gaussian else (1 + r * (1 + r / 3)) * decay
        return correlation + linear_term + nugget * np.eye(len(x)), chain_rule


def distances(a: Any, b: Any) -> Any:
    """Return the matrix of Euclidean distances between the rows of `a` and the rows of `b`."""
    squares = a @ (-2 * b.T)
    squares += np.square(a).sum(axis=1)[:, None]
    squares += np.square(b).sum(axis=1)
    return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)


def cholesky(covariance: Floats) -> Floats:
    """Return the lower Cholesky factor, adding diagonal jitter if rounding left the matrix not positive definite."""
    root, failed = linalg.lapack.dpotrf(covariance, lower=True)
    for jitter in np.geomspace(1e-12, 1, 7) * covariance.max() if failed else ():
        root, failed = linalg.lapack.dpotrf(covariance + jitter * np.eye(len(covariance)), lower=True)
        if not failed:
            break
    return root


def inverse_and_log_det(covariance: Floats) -> tuple[Floats, float]:
    """Return the inverse of a covariance matrix, and the logarithm of its determinant."""
    root = cholesky(covariance)
    half = linalg.lapack.dpotri(root, lower=True)[0]
    return half + np.tril(half, -1).T, 2 * np.log(np.diag(root)).sum()


def fit_hyperparameters(
    x: Floats, y: Floats, start: Kernel, steps: int, least_nugget: float = MIN_NUGGET
) -> tuple[float, Kernel]:
    """Fit the hyperparameters by L-BFGS from `start`, with a budget of about `steps` evaluations of the objective.

    Return the negative log posterior that was reached, and the fitted kernel.
    """
    d = x.shape[1]
    limits = [(-9, 3)] * d + [(-8, 8)] * (d * COMBINATIONS) + [(-12, 6), (np.log(least_nugget), 4)]
    found = optimize.minimize(
        _negative_log_posterior,
        start.packed(),
        (x, y, start.gaussian),
        "L-BFGS-B",
        True,
        bounds=limits,
        options={"maxfun": steps},
    )
    return found.fun, Kernel.unpacked(found.x, start.gaussian)


def fit_isotropic(x: Floats, y: Floats, gaussian: bool, least_nugget: float) -> tuple[float, Kernel]:
    """Fit a kernel with one length scale for all inputs, and no linear combinations. Return its loss too."""
    d = x.shape[1]

    def packed(three: Floats) -> Floats:
        return Kernel(np.full(d, three[0]), np.zeros((d, COMBINATIONS)), three[1], three[2]).packed()

    def objective(three: Floats) -> tuple[float, Floats]:
        loss, gradient = _negative_log_posterior(packed(three), x, y, gaussian)
        return loss, np.array([gradient[:d].sum(), *gradient[-2:]])

    limits, start = [(-9, 3), (-12, 6), (np.log(least_nugget), 4)], [prior_log_inverse_scale(d) + 0.5, -3.0, -6.0]
    found = optimize.minimize(
        objective, start, (), "L-BFGS-B", True, bounds=limits, options={"maxfun": WARM_START_STEPS}
    )
    return found.fun, Kernel.unpacked(packed(found.x), gaussian)


def prior_log_inverse_scale(d: int) -> float:
    """Return the prior mean of each log inverse length scale, for `d` standardised inputs."""
    return np.log(0.5 / d**0.5)


def _negative_log_posterior(parameters: Floats, x: Floats, y: Floats, gaussian: bool) -> tuple[float, Floats]:
    """Return the negative log posterior of the hyperparameters and its gradient, at the best process variance."""
    kernel, (n, d) = Kernel.unpacked(parameters, gaussian), x.shape
    covariance, chain_rule = kernel.covariance_with_chain_rule(x)
    precision, log_determinant = inverse_and_log_det(covariance)
    weights = precision @ y
    variance = max(y @ weights / n, 1e-30)
    # Gaussian priors keep a fit to few points from overfitting. They favour length scales near the default, and small
    # linear combinations.
    offsets = (kernel.log_inverse_length_scales - prior_log_inverse_scale(d)) / 3
    prior = offsets @ offsets + d * np.square(kernel.combinations).sum()
    gradient = chain_rule((precision - np.outer(weights, weights / variance)) / 2)
    gradient += Kernel(offsets / 3, d * kernel.combinations, 0, 0).packed()
    return (n * np.log(variance) + log_determinant + prior) / 2, gradient
