"""A Gaussian process's covariance, and learning it from data by the marginal likelihood.

It is Matern's 5/2 kernel or the Gaussian one on features, plus a plane and a nugget. The features are each input times
a weight, which is how idle inputs drop out, and a few free combinations of the inputs, which follow a ridge in any
direction.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize

from ...arrays import Floats

COMBINATIONS = 2
LEAST_NUGGET = 1e-7
#: Steps of learning from nothing, and from an earlier fit.
COLD_STEPS, WARM_STEPS = 40, 12


class Kernel(NamedTuple):
    log_weights: Floats
    combinations: Floats
    #: Both are relative to the variance of the part that depends on the features.
    log_plane: float
    log_nugget: float
    #: The Gaussian kernel errs half as much on a smooth f, and more on one with kinks or jumps.
    gaussian: bool = False

    @classmethod
    def guesses(cls, x: Floats, y: Floats) -> list[Kernel]:
        """A smooth one and a wavy one, with the slope of the best plane as their first combination."""
        d = x.shape[1]
        slope = linalg.solve(x.T @ x + np.eye(d), x.T @ (y - y.mean()), assume_a="pos")
        combinations = np.random.default_rng(0).normal(size=(d, COMBINATIONS)) * 0.1 / d**0.5
        combinations[:, 0] = 0.3 * slope / (np.linalg.norm(slope) or 1)
        return [cls(np.full(d, usual_log_weight(d) + more), combinations, -1.0, -6.0) for more in (0, 1.5)]

    @classmethod
    def unpacked(cls, numbers: Floats, gaussian: bool) -> Kernel:
        d = (len(numbers) - 2) // (1 + COMBINATIONS)
        return cls(numbers[:d], numbers[d:-2].reshape(d, -1), numbers[-2], numbers[-1], gaussian)

    def packed(self) -> Floats:
        return np.concatenate([self.log_weights, self.combinations.ravel(), [self.log_plane, self.log_nugget]])

    def features(self, x: Floats) -> Floats:
        return np.hstack([x * np.exp(self.log_weights), x @ self.combinations])

    def plane(self, x: Floats, other: Floats) -> Floats:
        return 1 + np.exp(self.log_plane) * (x @ other.T)

    def correlation(self, r: Any) -> Any:
        return np.exp(r * r / -6) if self.gaussian else (1 + r * (1 + r / 3)) * np.exp(-r)

    def __call__(self, x: Floats, other: Floats) -> Floats:
        return self.correlation(distances(self.features(x), self.features(other))) + self.plane(x, other)

    def among(self, x: Floats) -> Floats:
        """With the nugget."""
        return self(x, x) + np.exp(self.log_nugget) * np.eye(len(x))

    def differentiable(self, x: Floats) -> tuple[Floats, Callable[[Floats], Floats]]:
        """As `among`, with a function that turns a gradient by that matrix into one by the `packed` numbers."""
        features, plane, nugget, d = self.features(x), self.plane(x, x), np.exp(self.log_nugget), x.shape[1]
        r = distances(features, features)
        decay = np.exp(r * r / -6 if self.gaussian else -r)

        def chain_rule(by_covariance: Floats) -> Floats:
            by_squares = by_covariance * (1 if self.gaussian else 1 + r) * decay / -6
            by_features = 4 * (by_squares.sum(axis=1)[:, None] * features - by_squares @ features)
            return Kernel(
                (by_features[:, :d] * features[:, :d]).sum(axis=0),
                x.T @ by_features[:, d:],
                (by_covariance * (plane - 1)).sum(),
                np.trace(by_covariance) * nugget,
            ).packed()

        correlation = decay if self.gaussian else (1 + r * (1 + r / 3)) * decay
        return correlation + plane + nugget * np.eye(len(x)), chain_rule


def distances(a: Any, b: Any) -> Any:
    squares = a @ (-2 * b.T)
    squares += np.square(a).sum(axis=1)[:, None]
    squares += np.square(b).sum(axis=1)
    return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)


def cholesky(covariance: Floats) -> Floats:
    """The lower factor. Rounding may have left the matrix short of positive, which a jitter mends."""
    root, failed = linalg.lapack.dpotrf(covariance, lower=True)
    for jitter in np.geomspace(1e-12, 1, 7) * covariance.max() if failed else ():
        root, failed = linalg.lapack.dpotrf(covariance + jitter * np.eye(len(covariance)), lower=True)
        if not failed:
            break
    return root


def inverse(covariance: Floats) -> tuple[Floats, float]:
    """With the logarithm of the determinant."""
    root = cholesky(covariance)
    half = linalg.lapack.dpotri(root, lower=True)[0]
    return half + np.tril(half, -1).T, 2 * np.log(np.diag(root)).sum()


def learn(x: Floats, y: Floats, start: Kernel, steps: int, least_nugget: float = LEAST_NUGGET) -> tuple[float, Kernel]:
    """The misfit and the kernel after so many steps of L-BFGS."""
    d = x.shape[1]
    limits = [(-9, 3)] * d + [(-8, 8)] * (d * COMBINATIONS) + [(-12, 6), (np.log(least_nugget), 4)]
    found = optimize.minimize(
        _misfit, start.packed(), (x, y, start.gaussian), "L-BFGS-B", True, bounds=limits, options={"maxfun": steps}
    )
    return found.fun, Kernel.unpacked(found.x, start.gaussian)


def usual_log_weight(d: int) -> float:
    return np.log(0.5 / d**0.5)


def _misfit(numbers: Floats, x: Floats, y: Floats, gaussian: bool) -> tuple[float, Floats]:
    """The negative logarithm of the posterior, at the best overall variance, and its gradient."""
    kernel, (n, d) = Kernel.unpacked(numbers, gaussian), x.shape
    covariance, chain_rule = kernel.differentiable(x)
    precision, log_determinant = inverse(covariance)
    weights = precision @ y
    variance = max(y @ weights / n, 1e-30)
    # The priors keep a few points from claiming much: weights near the usual, and small combinations.
    offsets = (kernel.log_weights - usual_log_weight(d)) / 3
    prior = offsets @ offsets + d * np.square(kernel.combinations).sum()
    gradient = chain_rule((precision - np.outer(weights, weights / variance)) / 2)
    gradient += Kernel(offsets / 3, d * kernel.combinations, 0, 0).packed()
    return (n * np.log(variance) + log_determinant + prior) / 2, gradient
