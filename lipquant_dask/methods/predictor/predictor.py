"""The predictor that the envelope and the sampling method share."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...arrays import LARGEST, Floats
from .patches import Patches
from .surface import Surface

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
        self._smooth = smooth
        self._trend = trend if trend is not None and trend.any() else None
        if self._trend is not None:
            values = values - (z - z[0]) @ self._trend
            level = float(np.median(values))
        self._z, self.values, self._level, self._start = z, values, level, start
        few = weights is not None and np.count_nonzero(weights) <= FEW_INPUTS
        self._patches = Patches(z, values, weights) if weights is not None and few else None

    @cached_property
    def surface(self) -> Surface:
        data, gaps = (self._z, self.values, self._level), np.abs(self.values - self._level)
        plain = Surface(*data, self._start, self._smooth)
        near, far = np.quantile(gaps, [0.4, 0.9])
        # Large values far from the level can drown what happens near it.
        if not 0 < 30 * near < far or np.median(np.abs(plain.left_out - self.values)[gaps <= near]) < near:
            return plain
        return min(plain, Surface(*data, None, self._smooth, focus=near), key=self._misplaced)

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
