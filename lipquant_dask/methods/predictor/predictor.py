"""The predictor that the envelope and the sampling method share."""

from functools import cached_property

import numpy as np

from ...arrays import LARGEST, Floats
from .kernel import COLD_STEPS, WARM_STEPS, Kernel, learn
from .patches import Patches
from .scales import Focus, Robust, Scale
from .surface import Data, Surface

#: With up to this many inputs, local interpolation wins once the points are dense, and costs far less to fit.
FEW_INPUTS = 4


class Predictor:
    """A `Surface`, which learns what matters; or, to resolve fine detail in a few inputs, `Patches`.

    Parameters
    ----------
    z, values
        The evaluations.
    level : float
        The value of f near which it must be most accurate.
    weights : (d,) array, optional
        Distances in which f is about as steep along every axis. If these are given, a few inputs are interpolated.
    start : array, optional
        The `Surface.start` of a fit to some of the same evaluations, to begin from.
    smooth : bool
        Whether to try the Gaussian kernel too, which doubles the time of a fit.
    trend : (d,) array, optional
        Slopes that f is known to have roughly. Only the rest is fitted, so that a few calls serve many inputs.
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
    ) -> None:
        values, level = values.clip(-LARGEST, LARGEST), min(max(level, -LARGEST), LARGEST)
        self._families = [False, True] if smooth else [False]
        self._trend = trend if trend is not None and trend.any() else None
        if self._trend is not None:
            values = values - (z - z[0]) @ self._trend
            level = float(np.median(values))
        self._z, self.values, self._level, self._start = z, values, level, start
        few = weights is not None and np.count_nonzero(weights) <= FEW_INPUTS
        self._patches = Patches(z, values, weights) if weights is not None and few else None

    @cached_property
    def surface(self) -> Surface:
        plain, gaps = self._fit(Robust(self.values), self._start), np.abs(self.values - self._level)
        near, far = np.quantile(gaps, [0.4, 0.9])
        # Large values far from the level can drown what happens near it.
        if not 0 < 30 * near < far or np.median(np.abs(plain.left_out - self.values)[gaps <= near]) < near:
            return plain
        return min(plain, self._fit(Focus(self._level, near), None), key=self._misplaced)

    def _fit(self, of_values: Scale, start: Floats | None) -> Surface:
        """An earlier kernel may be stuck where few points left it, so start afresh whenever they have doubled."""
        data, families = Data(self._z, self.values, Robust(self._z), of_values), self._families
        x, y = data.to_learn_from
        fits = [] if start is None else [learn(x, y, Kernel.unpacked(start[1:], each), WARM_STEPS) for each in families]
        fresh_at = 0 if start is None else start[0]
        if len(self.values) >= 2 * fresh_at:
            guesses = [guess._replace(gaussian=each) for guess in Kernel.guesses(x, y) for each in families]
            fits += [learn(x, y, guess, COLD_STEPS) for guess in guesses]
            fresh_at = len(self.values)
        kernel = min(fits, key=lambda fit: fit[0])[1]
        return Surface(data, kernel, self._level, np.append(fresh_at, kernel.packed()))

    def _misplaced(self, surface: Surface) -> int:
        """How many evaluations it puts on the wrong side of the level, when each is left out."""
        return int(np.count_nonzero((surface.left_out > self._level) != (self.values > self._level)))

    def __call__(self, z: Floats) -> Floats:
        fitted = self._patches(z) if self._patches else self.surface(z)
        return fitted if self._trend is None else fitted + (z - self._z[0]) @ self._trend

    def slopes(self, z: Floats, steps: Floats) -> Floats:
        """The slope along each axis at each point, over these steps."""
        base = self(z)
        return np.column_stack([(self(z + move) - base) / (move.sum() or 1) for move in np.diag(steps)])
