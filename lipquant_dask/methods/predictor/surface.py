"""A Gaussian process through the evaluations that matter most, which knows how wrong it tends to be."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from ...arrays import Floats, Ints
from .kernel import Kernel, cholesky
from .posterior import Posterior
from .scales import Scale

#: The evaluations from which the kernel is learnt, and those through which the surface passes. Time grows as the
#: cube of the first, and each prediction's with the second.
LEARNT_FROM, CENTRES = 250, 500


class Data:
    """Evaluations on the scales of a fit."""

    def __init__(
        self,
        z: Floats,
        values: Floats,
        of_inputs: Callable[[Floats], Floats],
        of_values: Scale,
        learnt_from: int = LEARNT_FROM,
    ) -> None:
        self.values, self.of_inputs, self.of_values = values, of_inputs, of_values
        self.x, self.y = of_inputs(z), of_values(values)
        self.order = np.random.default_rng(len(values)).permutation(len(values))
        self._learnt_from = self.order[:learnt_from]

    @property
    def to_learn_from(self) -> tuple[Floats, Floats]:
        return self.x[self._learnt_from], self.y[self._learnt_from]

    @property
    def log_jacobian(self) -> float:
        """Taken from a misfit, it makes those on different scales comparable."""
        return float(self.of_values.log_slopes(self.values[self._learnt_from]).sum())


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
        #: Its usual error, as a part of the values' spread.
        self.relative_error = np.median(np.abs(errors)) / (np.abs(y - np.median(y)).mean() or 1)

    def __call__(self, z: Floats) -> Floats:
        return self._of_values.undone(self.scaled(z))

    def scaled(self, z: Floats) -> Floats:
        """The prediction on the scale of the fit."""
        return self._posterior.mean(self._of_inputs(z))

    def shifted(self, z: Floats, deviations: Floats | float) -> Floats:
        """The prediction, moved by so many standard deviations of its error."""
        mean, deviation = self._posterior.moments(self._of_inputs(z))
        return self._of_values.undone(mean + deviations * deviation)

    def margins(self, z: Floats, level: Floats | float) -> tuple[Floats, Floats]:
        """How far each prediction lies above `level`, and the deviation of its error, on the scale of the fit."""
        mean, deviation = self._posterior.moments(self._of_inputs(z))
        return mean - self._of_values(np.atleast_1d(level)), deviation

    def deviations(self, z: Floats) -> Floats:
        return self._posterior.moments(self._of_inputs(z))[1]

    def covariance(self, z: Floats) -> Floats:
        """That of the errors at these points, on the same scale and without the noise."""
        return self._posterior.covariance(self._of_inputs(z))

    def call_noise(self, z: Floats) -> Floats:
        """The variance of what a call at each point would tell."""
        return self.noise_at(z)

    def noise_at(self, z: Floats) -> Floats:
        """The variance that no number of calls can remove."""
        return np.full(len(z), self.noise)

    @property
    def noise(self) -> float:
        return self._posterior.noise

    @property
    def freedom(self) -> float:
        """The degrees of freedom behind its variance."""
        count, d = self._posterior.centres.shape
        return max(count - d - 1, count / 2, 3)

    @property
    def skewness(self) -> tuple[float, float]:
        """That of its errors when each evaluation is left out, and the standard error of that."""
        scores = (self._scores - self._scores.mean()) / (self._scores.std() or 1)
        terms = scores**3 - 3 * scores
        return float(terms.mean()), (max(terms.var(), 6) / len(terms)) ** 0.5

    def _pass_through(self, centres: Ints, x: Floats, y: Floats) -> Floats:
        """Fit to these rows. Returns the error at every row, with each centre left out in turn."""
        root = cholesky(self._kernel.among(x[centres]))
        whitening = linalg.solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False).T
        weights = linalg.cho_solve((root, True), y[centres], check_finite=False)
        variance = abs(y[centres] @ weights) / len(centres)
        self._posterior = Posterior(self._kernel, x[centres], weights, whitening, variance)
        errors = y - self._posterior.mean(x)
        errors[centres] = weights / np.square(whitening).sum(axis=1)
        self._scores = weights / np.linalg.norm(whitening, axis=1)
        return errors
