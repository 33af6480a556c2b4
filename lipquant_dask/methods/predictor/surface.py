"""Gaussian process regression on the most useful evaluations, with leave-one-out estimates of its error."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from ...common.arrays import Floats, Ints
from .kernel import Kernel, cholesky
from .posterior import Posterior
from .scales import Scale

#: MAX_FIT_POINTS limits the evaluations used to fit the hyperparameters, and CENTRES limits those on which the process
#: is conditioned (its centres). The fit's time grows as the cube of the first, and each prediction's time grows with
#: the second.
MAX_FIT_POINTS, CENTRES = 250, 500


class TrainingData:
    """The evaluations, transformed for a fit: `x` is `of_inputs(z)`, and `y` is `of_values(values)` less the `prior`.

    If there is a `trend`, which predicts f roughly, the prior mean is the least-squares line of the values on it.
    """

    def __init__(
        self,
        z: Floats,
        values: Floats,
        of_inputs: Callable[[Floats], Floats],
        of_values: Scale,
        trend: Callable[[Floats], Floats] | None = None,
    ) -> None:
        self.values, self.of_inputs, self.of_values = values, of_inputs, of_values
        self.x, self.scaled_values, self._trend = of_inputs(z), of_values(values), trend
        self._line = np.linalg.lstsq(self._regressors(z), self.scaled_values)[0] if trend else None
        self.y = self.scaled_values - self.prior(z)
        self.order = np.random.default_rng(len(values)).permutation(len(values))
        self._fit_rows = self.order[:MAX_FIT_POINTS]

    def prior(self, z: Floats) -> Floats | float:
        """Return the prior mean at these points, in the transformed units of the values."""
        return 0.0 if self._line is None else self._regressors(z) @ self._line

    def _regressors(self, z: Floats) -> Floats:
        assert self._trend is not None
        return np.column_stack([np.ones(len(z)), self.of_values(self._trend(z))])

    @property
    def fit_subset(self) -> tuple[Floats, Floats]:
        """Return the random subset of the scaled points and values on which the hyperparameters are fitted."""
        return self.x[self._fit_rows], self.y[self._fit_rows]

    @property
    def log_jacobian(self) -> float:
        """Return the log Jacobian of the values' transformation, over the subset that fits the hyperparameters.

        Subtracting it from a negative log likelihood makes fits on different scales comparable.
        """
        return float(self.of_values.log_derivatives(self.values[self._fit_rows]).sum())


class Surface:
    """A response surface: a Gaussian process regression of f with a given kernel.

    If there are more than `most_centres` evaluations, the process is conditioned on those that matter most for accuracy
    where f is near the value `level`.

    Attributes
    ----------
    left_out : (n,) array
        The leave-one-out prediction at each evaluation.
    start : array
        The hyperparameters and other state from which a later fit can be warm-started.
    """

    def __init__(
        self, data: TrainingData, kernel: Kernel, level: float, start: Floats, most_centres: int = CENTRES
    ) -> None:
        self._of_inputs, self._of_values, self._kernel, self.start = data.of_inputs, data.of_values, kernel, start
        x, y, order, values, self._prior = data.x, data.y, data.order, data.scaled_values, data.prior
        first = order[: most_centres if len(y) <= most_centres else most_centres // 2]
        errors = self._condition_on(first, x, y)
        if len(y) > most_centres:
            # Add the evaluations whose prediction errors are largest relative to their distance from the level.
            gaps = np.abs(values - self._of_values(np.array([level])))
            priority = np.abs(errors) / (gaps + np.median(np.abs(errors)) + 1e-12)
            priority[first] = np.inf
            errors = self._condition_on(np.argsort(-priority, kind="stable")[:most_centres], x, y)
        self.left_out = self._of_values.inverse_transform(values - errors)
        #: This is the median absolute leave-one-out error, as a fraction of the values' spread.
        self.relative_error = np.median(np.abs(errors)) / (np.abs(values - np.median(values)).mean() or 1)

    def __call__(self, z: Floats) -> Floats:
        return self._of_values.inverse_transform(self.scaled(z))

    def scaled(self, z: Floats) -> Floats:
        """Return the posterior mean in the transformed units of the fit, and not in the units of f."""
        return self._prior(z) + self._posterior.mean(self._of_inputs(z))

    def _moments(self, z: Floats) -> tuple[Floats, Floats]:
        """Return the posterior mean and standard deviation, in the transformed units of the fit."""
        mean, deviation = self._posterior.moments(self._of_inputs(z))
        return self._prior(z) + mean, deviation

    def shifted(self, z: Floats, deviations: Floats | float) -> Floats:
        """Return the prediction moved by `deviations` posterior standard deviations, in the units of f."""
        mean, deviation = self._moments(z)
        return self._of_values.inverse_transform(mean + deviations * deviation)

    def margins(self, z: Floats, level: Floats | float) -> tuple[Floats, Floats]:
        """Return the posterior mean minus `level`, and the standard deviation, both in the fit's transformed units."""
        mean, deviation = self._moments(z)
        return mean - self._of_values(np.atleast_1d(level)), deviation

    def deviations(self, z: Floats) -> Floats:
        """Return the posterior standard deviation at each point, with the noise, in the fit's transformed units."""
        return self._posterior.moments(self._of_inputs(z))[1]

    def covariance(self, z: Floats) -> Floats:
        """Return the posterior covariance of these points, without the noise, in the fit's transformed units."""
        return self._posterior.covariance(self._of_inputs(z))

    def observation_variance(self, z: Floats) -> Floats:
        """Return the noise variance of a new evaluation at each point."""
        return self.noise_variance(z)

    def noise_variance(self, z: Floats) -> Floats:
        """Return the noise variance at each point, which no number of further evaluations can remove."""
        return np.full(len(z), self.noise)

    @property
    def noise(self) -> float:
        return self._posterior.noise

    @property
    def degrees_of_freedom(self) -> float:
        """Return the degrees of freedom of the estimate of the process variance."""
        count, d = self._posterior.centres.shape
        return max(count - d - 1, count / 2, 3)

    def _condition_on(self, centres: Ints, x: Floats, y: Floats) -> Floats:
        """Condition the process on the rows `centres`. Return every row's error, by leave-one-out at the centres."""
        root = cholesky(self._kernel.noisy_covariance(x[centres]))
        whitening = linalg.solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False).T
        weights = linalg.cho_solve((root, True), y[centres], check_finite=False)
        variance = abs(y[centres] @ weights) / len(centres)
        self._posterior = Posterior(self._kernel, x[centres], weights, whitening, variance)
        errors = y - self._posterior.mean(x)
        errors[centres] = weights / np.square(whitening).sum(axis=1)
        return errors
