"""A Gaussian process through the evaluations that matter most, which knows how wrong it tends to be."""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, Ints
from .kernel import Kernel, distances, inverse, learn

#: The evaluations from which the kernel is learnt, and those through which the surface passes. Time grows as the
#: cube of the first, and each prediction's with the second.
LEARNT_FROM, CENTRES = 250, 500
#: Steps of learning from nothing, and from an earlier fit.
COLD_STEPS, WARM_STEPS = 40, 12
#: Inputs and values count in full up to this many spreads from the middle, and by their logarithm beyond.
OUTLYING = 6
PAIRS_AT_ONCE = 40_000


class _Scale:
    """Puts numbers on a common scale, on which a few outliers cannot ruin a fit."""

    def __init__(self, numbers: Floats) -> None:
        low, self.middle, high = np.quantile(numbers, [0.1, 0.5, 0.9], axis=0)
        whole = np.ptp(numbers, axis=0)
        spread = np.where(high > low, (high - low) / 2.5, np.where(whole > 0, whole, np.abs(self.middle)))
        self.spread = np.maximum(spread, 1e-300)

    def __call__(self, numbers: Floats) -> Floats:
        with np.errstate(over="ignore"):
            scaled = np.clip((numbers - self.middle) / self.spread, -1e300, 1e300)
        far = np.abs(scaled) > OUTLYING
        scaled[far] = np.sign(scaled[far]) * OUTLYING * (1 + np.log(np.abs(scaled[far]) / OUTLYING))
        return scaled

    def undone(self, scaled: Floats) -> Floats:
        beyond = np.clip(np.abs(scaled) / OUTLYING - 1, 0, 20)
        return self.middle + self.spread * np.where(beyond > 0, np.sign(scaled) * OUTLYING * np.exp(beyond), scaled)


class _Focus:
    """A scale for values that span orders of magnitude: even within `spread` of the level, and logarithmic beyond."""

    def __init__(self, level: float, spread: float) -> None:
        self._level, self._spread = level, spread

    def __call__(self, numbers: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.arcsinh(np.clip((numbers - self._level) / self._spread, -1e300, 1e300))

    def undone(self, scaled: Floats) -> Floats:
        return self._level + self._spread * np.sinh(scaled.clip(-100, 100))


class Surface:
    """See `Predictor` for the parameters. With `focus`, it is fitted closely only within that much of the level.

    Attributes
    ----------
    left_out : (n,) array
        The prediction at each evaluation, made without it.
    start : array
        The count of evaluations at the last fresh start, and the kernel's numbers.
    """

    def __init__(
        self, z: Floats, values: Floats, level: float, start: Floats | None, smooth: bool, focus: float = 0.0
    ) -> None:
        self._of_inputs = _Scale(z)
        self._of_values = _Focus(level, focus) if focus else _Scale(values)
        x, y = self._of_inputs(z), self._of_values(values)
        order = np.random.default_rng(len(y)).permutation(len(y))
        self._learn(x[order[:LEARNT_FROM]], y[order[:LEARNT_FROM]], start, smooth, len(y))
        first = order[: CENTRES if len(y) <= CENTRES else CENTRES // 2]
        errors = self._pass_through(first, x, y)
        if len(y) > CENTRES:
            # Then add the evaluations that it gets most wrong, beside their distance from the level.
            gaps = np.abs(y - self._of_values(np.array([level])))
            wrong = np.abs(errors) / (gaps + np.median(np.abs(errors)) + 1e-12)
            wrong[first] = np.inf
            errors = self._pass_through(np.argsort(-wrong, kind="stable")[:CENTRES], x, y)
        self.left_out = self._of_values.undone(y - errors)

    def __call__(self, z: Floats) -> Floats:
        return self._of_values.undone(self._mean(self._of_inputs(z)))

    def doubts(self, z: Floats, level: float) -> tuple[Floats, Floats]:
        """How far the prediction at each point lies from `level`, and the covariance of its errors, on one scale."""
        x = self._of_inputs(z)
        across = self._kernel(x, self._x)
        covariance = self._variance * (self._kernel(x, x) - across @ self._precision @ across.T)
        return self._mean(x) - self._of_values(np.array([level])), covariance

    def _learn(self, x: Floats, y: Floats, start: Floats | None, smooth: bool, count: int) -> None:
        """An earlier kernel may be stuck where few points left it, so start afresh whenever they have doubled."""
        families = (False, True) if smooth else (False,)
        fits = [] if start is None else [learn(x, y, Kernel.unpacked(start[1:], each), WARM_STEPS) for each in families]
        fresh_at = 0 if start is None else start[0]
        if count >= 2 * fresh_at:
            guesses = [guess._replace(gaussian=each) for guess in Kernel.guesses(x, y) for each in families]
            fits += [learn(x, y, guess, COLD_STEPS) for guess in guesses]
            fresh_at = count
        self._kernel: Kernel = min(fits, key=lambda fit: fit[0])[1]
        self.start = np.append(fresh_at, self._kernel.packed())

    def _pass_through(self, centres: Ints, x: Floats, y: Floats) -> Floats:
        """Fit to these rows. Returns the error at every row, with each centre left out in turn."""
        self._x = x[centres]
        self._precision = inverse(self._kernel.among(self._x))[0]
        self._weights = self._precision @ y[centres]
        self._variance = abs(y[centres] @ self._weights) / len(centres)
        errors = y - self._mean(x)
        errors[centres] = self._weights / np.diag(self._precision)
        return errors

    def _mean(self, x: Floats) -> Floats:
        mean = self._weights.sum() + np.exp(self._kernel.log_plane) * (x @ (self._x.T @ self._weights))
        # Single precision is three times as fast, and serves unless large weights cancel.
        kind = np.float32 if np.linalg.norm(self._weights) < 1e4 else np.float64
        features, centres, weights = (
            a.astype(kind) for a in (*map(self._kernel.features, (x, self._x)), self._weights)
        )
        size = PAIRS_AT_ONCE // len(centres) + 1
        for begin in range(0, len(x), size):
            mean[begin : begin + size] += (
                self._kernel.correlation(distances(features[begin : begin + size], centres)) @ weights
            )
        return mean
