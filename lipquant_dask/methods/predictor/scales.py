"""The scales on which inputs and values are fitted."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...arrays import Floats

#: Inputs and values count in full up to this many spreads from the middle, and by their logarithm beyond.
OUTLYING = 6


class Robust:
    """Puts numbers on a common scale, on which a few outliers cannot ruin a fit."""

    def __init__(self, numbers: Floats, outlying: float = OUTLYING) -> None:
        low, self.middle, high = np.quantile(numbers, [0.1, 0.5, 0.9], axis=0)
        whole = np.ptp(numbers, axis=0)
        spread = np.where(high > low, (high - low) / 2.5, np.where(whole > 0, whole, np.abs(self.middle)))
        self.spread, self._outlying = np.maximum(spread, 1e-300), outlying

    def __call__(self, numbers: Floats) -> Floats:
        with np.errstate(over="ignore"):
            scaled = np.clip((numbers - self.middle) / self.spread, -1e300, 1e300)
        far = np.abs(scaled) > self._outlying
        scaled[far] = np.sign(scaled[far]) * self._outlying * (1 + np.log(np.abs(scaled[far]) / self._outlying))
        return scaled

    def undone(self, scaled: Floats) -> Floats:
        beyond = np.clip(np.abs(scaled) / self._outlying - 1, 0, 20)
        return self.middle + self.spread * np.where(
            beyond > 0, np.sign(scaled) * self._outlying * np.exp(beyond), scaled
        )

    def log_slopes(self, numbers: Floats) -> Floats:
        return -np.log(self.spread) - np.clip(np.abs(self(numbers)) / self._outlying - 1, 0, None)


class Focus:
    """A scale for values that span orders of magnitude: even within `spread` of the level, and logarithmic beyond."""

    def __init__(self, level: float, spread: float) -> None:
        self._level, self._spread = level, spread

    def __call__(self, numbers: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.arcsinh(np.clip((numbers - self._level) / self._spread, -1e300, 1e300))

    def undone(self, scaled: Floats) -> Floats:
        return self._level + self._spread * np.sinh(scaled.clip(-100, 100))

    def log_slopes(self, numbers: Floats) -> Floats:
        return -np.log(np.hypot(numbers - self._level, self._spread))


class Logarithmic:
    """The logarithm of each column whose numbers have one sign, on a `Robust` scale. A power law is then a plane."""

    def __init__(self, numbers: Floats) -> None:
        self.columns = (numbers > 0).all(axis=0) | (numbers < 0).all(axis=0)
        #: Well within this of zero the scale is even, so that it serves any number.
        self._near_zero = np.where(self.columns, 1e-2 * np.abs(numbers).min(axis=0), 1.0).clip(1e-300)
        self._robust = Robust(self._logarithms(numbers))

    def __call__(self, numbers: Floats) -> Floats:
        return self._robust(self._logarithms(numbers))

    def undone(self, scaled: Floats) -> Floats:
        """For one column that has one sign."""
        return self._near_zero * np.sinh(self._robust.undone(scaled).clip(-100, 100))

    def log_slopes(self, numbers: Floats) -> Floats:
        return self._robust.log_slopes(self._logarithms(numbers)) - np.log(np.hypot(numbers, self._near_zero))

    def _logarithms(self, numbers: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.where(self.columns, np.arcsinh((numbers / self._near_zero).clip(-1e300, 1e300)), numbers)


class Reciprocal:
    """For values of one sign that grow without bound near a collapse. Beyond that pole they stay large."""

    def __init__(self, numbers: Floats) -> None:
        self._sign, self._least = np.sign(numbers[0]), 1e-2 * np.abs(numbers).min()
        self._robust = Robust(self._reciprocals(numbers))

    def __call__(self, numbers: Floats) -> Floats:
        return self._robust(self._reciprocals(numbers))

    def undone(self, scaled: Floats) -> Floats:
        return self._sign * self._least / (-self._sign * self._robust.undone(scaled)).clip(1e-30)

    def log_slopes(self, numbers: Floats) -> Floats:
        return self._robust.log_slopes(self._reciprocals(numbers)) + np.log(self._least) - 2 * np.log(np.abs(numbers))

    def _reciprocals(self, numbers: Floats) -> Floats:
        return -self._sign * self._least / (self._sign * numbers).clip(self._least)


class OfFeatures:
    """A scale for the `features` of the inputs, and not for the inputs themselves."""

    def __init__(self, scale: Scale, features: Callable[[Floats], Floats]) -> None:
        self._scale, self._features = scale, features

    def __call__(self, x: Floats) -> Floats:
        return self._scale(self._features(x))


Scale = Robust | Focus | Logarithmic | Reciprocal
