"""The surrogate of f that the envelope method and the sampling method share.

The *level* is the value of f that decides the answer: the threshold, or the estimated quantile.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...common.arrays import LARGEST, Floats
from .kernel import COLD_START_STEPS, WARM_START_STEPS, Kernel, fit_hyperparameters
from .patches import LocalInterpolator
from .scales import ArcsinhScale, FeatureScale, RobustScale, Scale
from .surface import Surface, TrainingData

#: With up to this many inputs, local interpolation is more accurate than a Gaussian process once the points are dense,
#: and costs far less to fit.
FEW_INPUTS = 4


class Predictor:
    """A surrogate of f: a Gaussian process (`Surface`), or for fine detail in a few inputs a `LocalInterpolator`.

    Parameters
    ----------
    z, values
        The evaluated points, and the values of f there.
    level : float
        The value of f near which the surrogate must be most accurate.
    weights : (d,) array, optional
        Factors on the inputs that make f about equally steep along every axis. If they are given, and at most
        `FEW_INPUTS` of them are not zero, local interpolation is used.
    start : array, optional
        The `Surface.start` of an earlier fit to some of the same evaluations, as a warm start.
    smooth : bool
        Whether to try the Gaussian kernel as well as Matern's, which doubles the time of a fit.
    trend : (d,) array, optional
        Slopes that f is known to have roughly. Only the residual is fitted, so that a few calls serve many inputs.
    coarse : function, optional
        The surrogate of a coarse model, which takes the rows of `z`. The Gaussian process has it as its trend.
    features : function, optional
        The function that turns rows of `z` into the coordinates of the Gaussian process.
    """

    def __init__(
        self,
        z: Floats,
        values: Floats,
        level: float,
        weights: Floats | None = None,
        start: Floats | None = None,
        trend: Floats | None = None,
        smooth: bool = False,
        coarse: Callable[[Floats], Floats] | None = None,
        features: Callable[[Floats], Floats] = lambda z: z,
    ) -> None:
        values, level = values.clip(-LARGEST, LARGEST), min(max(level, -LARGEST), LARGEST)
        self._gaussian_options = [False, True] if smooth else [False]
        self._coarse, self._features = coarse, features
        self._trend = trend if trend is not None and trend.any() else None
        if self._trend is not None:
            values = values - (z - z[0]) @ self._trend
            level = float(np.median(values))
        self._z, self.values, self._level, self._start = z, values, level, start
        few = weights is not None and np.count_nonzero(weights) <= FEW_INPUTS
        self._interpolator = LocalInterpolator(z, values, weights) if weights is not None and few else None

    @cached_property
    def surface(self) -> Surface:
        """Return the Gaussian process, fitted on whichever scale of the values serves better near the level."""
        plain, gaps = self._fit(RobustScale(self.values), self._start), np.abs(self.values - self._level)
        near, far = np.quantile(gaps, [0.4, 0.9])
        # Large values far from the level can dominate the fit. If they seem to, try an arcsinh scale as well.
        if not 0 < 30 * near < far or np.median(np.abs(plain.left_out - self.values)[gaps <= near]) < near:
            return plain
        return min(plain, self._fit(ArcsinhScale(self._level, near), None), key=self._count_misclassified)

    def _fit(self, of_values: Scale, start: Floats | None) -> Surface:
        """Fit a Gaussian process on this scale of the values, from the warm start `start` if there is one.

        An earlier kernel may be stuck in a local optimum that suited few points. So the fit also restarts from the
        initial guesses whenever the number of points has doubled.
        """
        of_inputs, families = FeatureScale(RobustScale(self._features(self._z)), self._features), self._gaussian_options
        data = TrainingData(self._z, self.values, of_inputs, of_values, self._coarse)
        x, y = data.fit_subset
        fits = (
            []
            if start is None
            else [fit_hyperparameters(x, y, Kernel.unpacked(start[1:], each), WARM_START_STEPS) for each in families]
        )
        count_at_restart = 0 if start is None else start[0]
        if len(self.values) >= 2 * count_at_restart:
            initial_guesses = [
                guess._replace(gaussian=each) for guess in Kernel.initial_guesses(x, y) for each in families
            ]
            fits += [fit_hyperparameters(x, y, guess, COLD_START_STEPS) for guess in initial_guesses]
            count_at_restart = len(self.values)
        kernel = min(fits, key=lambda fit: fit[0])[1]
        return Surface(data, kernel, self._level, np.append(count_at_restart, kernel.packed()))

    def _count_misclassified(self, surface: Surface) -> int:
        """Count the evaluations whose leave-one-out prediction is on the wrong side of the level."""
        return int(np.count_nonzero((surface.left_out > self._level) != (self.values > self._level)))

    def __call__(self, z: Floats) -> Floats:
        fitted = self._interpolator(z) if self._interpolator else self.surface(z)
        return fitted if self._trend is None else fitted + (z - self._z[0]) @ self._trend

    def slopes(self, z: Floats, steps: Floats) -> Floats:
        """Return the surrogate's forward-difference gradient at each point, with one of the `steps` for each axis."""
        base = self(z)
        return np.column_stack([(self(z + move) - base) / (move.sum() or 1) for move in np.diag(steps)])
