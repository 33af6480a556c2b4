"""The surface of a model that gives gradients: gradient-enhanced kriging, with settings chosen by cross-validation.

The exact posterior variance would take a time that grows as the square of calls times inputs, at every point. So the
variance is that of the same process given the values alone, scaled to match the errors of cross-validation.
"""

import itertools
import math
from collections.abc import Iterable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from ...common.arrays import Floats, Ints
from ..predictor.gradient_enhanced import GradientEnhanced, Metric
from ..predictor.kernel import Kernel, cholesky
from ..predictor.posterior import Posterior
from ..predictor.scales import Scale
from ..predictor.surface import Surface
from .selection import RESTART_GROWTH, Fitted, input_scales, value_scales

#: A fit uses the gradients if at least this many calls have one.
MIN_GRADIENTS = 4
#: Cross-validation has this many folds, and uses at most this many calls.
FOLDS, MAX_VALIDATED = 4, 60
#: The process is conditioned on at most this many calls: those of the validation, and those nearest the level.
MAX_CENTRES = 250
#: These are the candidates for the powers `by_input` and `by_direction` of a `Metric`, for its `spread`, and for the
#: logarithm of the nugget.
POWERS, SPREADS, LOG_NUGGETS = ((0, 0), (0.5, 0), (1, 0), (0, 1)), (0.4, 1.0, 2.5), (-20, -12, -6, -3)
#: A setting is changed only for this gain in log likelihood, since a few calls would otherwise choose at random.
MIN_GAIN = 1.0
#: A scale of the inputs is differentiated with this step, as a fraction of each input's range.
RELATIVE_STEP = 1e-6


class Settings(NamedTuple):
    """The settings of a fit. The first two are keys of `input_scales` and `value_scales`."""

    of_inputs: int = 0
    of_values: int = 0
    by_input: float = 0
    by_direction: float = 0
    spread: float = 1.0
    gaussian: bool = True
    log_nugget: float = -12


class ScaledCalls(NamedTuple):
    """The calls after the scales have been applied to their inputs and values, and by the chain rule to gradients."""

    x: Floats
    y: Floats
    gradients: Floats

    @classmethod
    def of(cls, z: Floats, values: Floats, gradients: Floats, of_inputs: Scale, of_values: Scale) -> "ScaledCalls":
        steps = RELATIVE_STEP * np.maximum(np.ptp(z, axis=0), 1e-3 * np.abs(z).max(axis=0)).clip(1e-290)
        rates = ((of_inputs(z + steps) - of_inputs(z - steps)) / (2 * steps)).clip(1e-300)
        factors = np.exp(of_values.log_derivatives(values))[:, None]
        return cls(of_inputs(z), of_values(values), (gradients * factors / rates).clip(-1e100, 1e100))

    def process(self, rows: Ints, settings: Settings) -> tuple[Metric, GradientEnhanced, Posterior]:
        """Fit these rows. Return the metric, and in that metric the mean and the errors' process of unit variance."""
        x, y, gradients = (each[rows] for each in self)
        known = gradients[~np.isnan(gradients[:, 0])]
        metric = Metric.of(x, known if len(known) else 0 * x, settings.by_input, settings.by_direction, settings.spread)
        u, (n, d), nugget = metric(x), x.shape, math.exp(settings.log_nugget)
        mean = GradientEnhanced(u, y, metric.of_gradients(gradients), settings.gaussian, nugget)
        kernel = Kernel(np.zeros(d), np.empty((d, 0)), -math.inf, settings.log_nugget, settings.gaussian)
        whitening = linalg.solve_triangular(cholesky(kernel.noisy_covariance(u)), np.eye(n), lower=True).T
        return metric, mean, Posterior(kernel, u, np.zeros(n), whitening, 1.0)

    def validated(self, rows: Ints, settings: Settings) -> tuple[Floats, Floats]:
        """Return the error at each of these rows when its fold is left out, and its relative standard deviation."""
        errors, deviations, folds = np.empty(len(rows)), np.empty(len(rows)), np.arange(len(rows)) % FOLDS
        for is_out in (folds == k for k in range(FOLDS)):
            metric, mean, posterior = self.process(rows[~is_out], settings)
            u = metric(self.x[rows[is_out]])
            errors[is_out], deviations[is_out] = self.y[rows[is_out]] - mean(u), posterior.moments(u)[1]
        return errors, deviations


class GradientSurface(Surface):
    """A `Surface` that is fitted to gradients too. `errors` and `deviations` are those of the cross-validation."""

    def __init__(
        self,
        calls: ScaledCalls,
        scales: tuple[Scale, Scale],
        centres: Ints,
        start: Floats,
        errors: Floats,
        deviations: Floats,
    ) -> None:
        metric, self._mean, posterior = calls.process(centres, _settings_in(start))
        self._posterior = posterior._replace(variance=_variance_of(errors, deviations))
        self._of_inputs = lambda z: metric(scales[0](z[:, : calls.x.shape[1]]))
        self._of_values, self.start = scales[1], start
        self.relative_error = np.median(np.abs(errors)) / (np.abs(calls.y - np.median(calls.y)).mean() or 1)

    def scaled(self, z: Floats) -> Floats:
        return self._mean(self._of_inputs(z))

    def _moments(self, z: Floats) -> tuple[Floats, Floats]:
        return self._mean(u := self._of_inputs(z)), self._posterior.moments(u)[1]

    @property
    def degrees_of_freedom(self) -> float:
        return min(len(self._posterior.centres), MAX_VALIDATED) - 1


def has_enough(gradients: Floats) -> bool:
    """Return whether enough of these rows are gradients, and not NaN, for a fit to use them."""
    return int(np.count_nonzero(~np.isnan(gradients[:, 0]))) >= MIN_GRADIENTS


def fit_with_gradients(
    draws: Floats, z: Floats, values: Floats, gradients: Floats, level: float, start: Floats | None, learns: bool = True
) -> Fitted:
    """Fit a `GradientSurface`. The inputs are scaled by these `draws` of them, since the calls may be very few.

    `start` is an earlier `GradientSurface.start`: the number of calls when the settings were last chosen, and then the
    settings. They are chosen again only if the calls have grown enough since, and `learns` is true.
    """
    z, n = z[:, : gradients.shape[1]], len(z)
    of_inputs, of_values = input_scales(np.vstack([draws[:, : z.shape[1]], z])), value_scales(values, level)
    order = np.random.default_rng(n).permutation(n)
    rows = order[np.argsort(np.isnan(gradients[order, 0]), kind="stable")][:MAX_VALIDATED]

    @cache
    def scaled(i: int, j: int) -> ScaledCalls:
        return ScaledCalls.of(z, values, gradients, of_inputs[i], of_values[j])

    @cache
    def validated(settings: Settings) -> tuple[Floats, Floats]:
        return scaled(*settings[:2]).validated(rows, settings)

    def loss(settings: Settings) -> float:
        """Return the negative log likelihood of the values that were left out, in the units of f."""
        errors, deviations = validated(settings)
        jacobian = of_values[settings.of_values].log_derivatives(values[rows]).sum()
        found = len(rows) * math.log(_variance_of(errors, deviations)) / 2 + np.log(deviations).sum() - jacobian
        return float(np.nan_to_num(found, nan=math.inf))

    best, chosen_at = Settings(), 0.0
    if start is not None and len(start) == 1 + len(best):
        earlier = _settings_in(start)
        if earlier.of_inputs in of_inputs and earlier.of_values in of_values:
            best, chosen_at = earlier, start[0]
    if n >= RESTART_GROWTH * chosen_at and (learns or not chosen_at):
        choices: dict[tuple[str, ...], Iterable[Any]] = {
            ("of_inputs", "of_values"): itertools.product(of_inputs, of_values),
            ("by_input", "by_direction"): POWERS,
            ("spread", "gaussian"): itertools.product(SPREADS, (True, False)),
            ("log_nugget",): zip(LOG_NUGGETS),
        }
        for names, candidates in choices.items():
            rival = min((best._replace(**dict(zip(names, each, strict=True))) for each in candidates), key=loss)
            best = rival if loss(rival) < loss(best) - MIN_GAIN else best
        chosen_at = n
    gaps = np.abs(values - level)
    gaps[rows] = -1
    centres, scales = np.argsort(gaps)[:MAX_CENTRES], (of_inputs[best.of_inputs], of_values[best.of_values])
    surface = GradientSurface(scaled(*best[:2]), scales, centres, np.array([chosen_at, *best]), *validated(best))
    return Fitted(surface, loss(best) * n / len(rows))


def _settings_in(start: Floats) -> Settings:
    i, j, by_input, by_direction, spread, gaussian, log_nugget = start[1:].tolist()
    return Settings(int(i), int(j), by_input, by_direction, spread, bool(gaussian), log_nugget)


def _variance_of(errors: Floats, deviations: Floats) -> float:
    """Return the process variance under which these errors, with these relative deviations, are likeliest."""
    return max(float(np.mean(np.square(errors / deviations))), 1e-24)
