"""A Gaussian process of which only the sign is seen, by expectation propagation (Minka)."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize, special

from ...arrays import Bools, Floats
from .kernel import COMBINATIONS, Kernel, cholesky, usual_log_weight
from .posterior import Posterior

#: Steps of learning the kernel from nothing, and from an earlier one.
COLD_STEPS, WARM_STEPS = 20, 6
#: The sites are all updated at once, and so only by this part. They are settled when none would move the mean by
#: more than this part of its deviation.
DAMPING, SETTLED, MOST_SWEEPS = 0.6, 0.03, 40
#: A call tells one bit, so the priors are firmer than a surface's. The deviations of the logarithms: of the weights
#: from their mean, of that mean, of the plane and of the nugget.
SPREADS = 1.5, 1.5, 1.0, 3.0
#: A hint's slope is expected to be so many times that along all the inputs.
EMPHASIS = 2.0
#: Of more calls, it keeps so many.
CENTRES = 500


class Classifier:
    """It is positive where the `labels` are true. `start` is what a later fit needs to begin from this one.

    The last columns `of_inputs` are `hints`, with which it is likely to rise or fall steadily.
    """

    def __init__(
        self, z: Floats, labels: Bools, of_inputs: Callable[[Floats], Floats], start: Floats | None, hints: int = 0
    ) -> None:
        order = np.random.default_rng(0).permutation(len(z))
        rows = order[np.argsort(np.where(labels[order], labels[order].cumsum(), (~labels[order]).cumsum()))][:CENTRES]
        d = of_inputs(z[:1]).shape[1]
        #: The factor on each column in the plane.
        self._emphasis = np.where(np.arange(d) < d - hints, 1, EMPHASIS * d**0.5)
        self._of_inputs = lambda z: of_inputs(z) * self._emphasis
        self._x, self._signs = self._of_inputs(z[rows]), np.where(labels[rows], 1.0, -1.0)
        # A plane of this slope is as likely to lie three deviations out as one.
        self._usual = np.append(np.full(d, usual_log_weight(d) - 0.5), [np.log(0.15 / d), -10])
        #: Each call stands for a normal observation: its precision, and that times its mean.
        self._sites = np.zeros((2, len(rows)))
        first, steps = (start, WARM_STEPS) if start is not None and len(start) == d + 2 else (self._usual, COLD_STEPS)
        limits = [(-7, 0.3)] * (d - hints) + [(-7, -1.5)] * hints + [(-12, 2), (-14, 2)]
        found = optimize.minimize(self._misfit, first, (), "L-BFGS-B", True, bounds=limits, options={"maxfun": steps})
        self.start, kernel = found.x, self._kernel(found.x)
        _, weights, whitening = self._propagate(covariance := kernel.among(self._x))
        # No sign tells the process's size, and a normal law would let that come near zero, where any label may be
        # anywhere. So fix it: take as known the sum of the process at the calls, each with its sign.
        size = self._signs - whitening @ (whitening.T @ (covariance @ self._signs))
        variance = max(float(self._signs @ covariance @ size), 1e-12)
        size /= variance**0.5
        #: The doubt about that sum becomes doubt about the size of the errors, as with so many degrees of freedom.
        self.freedom = max(float(self._signs @ covariance @ weights) ** 2 / variance / 2, 6)
        self._posterior = Posterior(kernel, self._x, weights, np.column_stack([whitening, size]), 1.0)
        self.noise = self._posterior.noise

    def __call__(self, z: Floats) -> Floats:
        return self._posterior.mean(self._of_inputs(z))

    def margins(self, z: Floats, level: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """The mean and the deviation. No level of f moves its boundary."""
        return self._posterior.moments(self._of_inputs(z))

    def covariance(self, z: Floats) -> Floats:
        return self._posterior.covariance(self._of_inputs(z))

    def noise_at(self, z: Floats) -> Floats:
        return np.full(len(z), self.noise)

    def call_noise(self, z: Floats) -> Floats:
        """The variance of a measurement that would tell as much as the sign at each point."""
        mean, deviation = self.margins(z)
        score = (mean / deviation).clip(-10, 10)
        return self.noise + deviation**2 * (1 / (_hazard(score) * _hazard(-score)) - 1)

    def _kernel(self, numbers: Floats) -> Kernel:
        return Kernel(
            numbers[:-2] - np.log(self._emphasis), np.zeros((len(numbers) - 2, COMBINATIONS)), numbers[-2], numbers[-1]
        )

    def _misfit(self, numbers: Floats) -> tuple[float, Floats]:
        """The negative logarithm of the posterior, and its gradient."""
        covariance, chain_rule = self._kernel(numbers).differentiable(self._x)
        evidence, weights, whitening = self._propagate(covariance)
        gradient = chain_rule((whitening @ whitening.T - np.outer(weights, weights)) / 2)
        offsets, d = numbers - self._usual, len(numbers) - 2
        common = offsets[:d].mean()
        of_weights = (offsets[:d] - common) / SPREADS[0] ** 2 + common / d / SPREADS[1] ** 2
        pull = np.append(of_weights, offsets[d:] / np.square(SPREADS[2:]))
        return offsets @ pull / 2 - evidence, np.append(gradient[:d], gradient[-2:]) + pull

    def _propagate(self, covariance: Floats) -> tuple[float, Floats, Floats]:
        """Settle the sites. Returns the logarithm of the evidence, and a `Posterior`'s weights and whitening."""
        for _ in range(MOST_SWEEPS):
            precision, pull = self._sites
            scale = np.sqrt(precision)
            root = cholesky(np.eye(len(scale)) + scale[:, None] * covariance * scale)
            whitening = (linalg.lapack.dtrtri(root, lower=True)[0] * scale).T
            weights = pull - whitening @ (whitening.T @ (covariance @ pull))
            explained = linalg.blas.dtrmm(1.0, whitening.T, covariance.T, lower=True)
            mean, variance = covariance @ weights, (np.diag(covariance) - np.square(explained).sum(axis=0)).clip(1e-12)
            # The cavity is what all the other calls say at each one. The site makes it fit the sign there.
            cavity = 1 / np.maximum(1 / variance - precision, 1 / np.diag(covariance))
            cavity_mean = cavity * (mean / variance - pull)
            score = self._signs * cavity_mean / np.sqrt(cavity)
            hazard = _hazard(score)
            fitted = cavity * (1 - hazard * (hazard + score)).clip(1e-3, 1)
            fitted_mean = cavity_mean + self._signs * np.sqrt(cavity) * hazard
            if (np.abs(fitted_mean - mean) < SETTLED * np.sqrt(cavity)).all():
                break
            new = np.array([(1 / fitted - 1 / cavity).clip(0), fitted_mean / fitted - cavity_mean / cavity])
            self._sites = self._sites + DAMPING * (new - self._sites)
        of_sites = np.log1p(precision * cavity) + cavity_mean**2 / cavity - mean**2 / variance + pull * mean
        return (special.log_ndtr(score) + of_sites / 2 - np.log(np.diag(root))).sum(), weights, whitening


def _hazard(score: Floats) -> Floats:
    """The normal density over the normal distribution function."""
    return np.sqrt(2 / np.pi) / special.erfcx(-score.clip(max=30) / np.sqrt(2))
