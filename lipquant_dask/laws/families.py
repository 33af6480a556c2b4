"""Univariate distributions, built from the parameters by which engineers quote them, such as mean and std."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from .choice import Choice
from .seed import Seed

#: The tolerance of a normally distributed dimension is this many standard deviations, by the three-sigma convention.
SIGMAS_PER_TOLERANCE = 3
#: The range in which a Weibull shape parameter is sought. It covers coefficients of variation from 430 down to 1.3e-4.
WEIBULL_SHAPE_RANGE = 0.1, 1e4
#: When a shape parameter is fitted to two quantiles, its logarithm is sought within this distance of zero.
MAX_LOG_SHAPE = 25.0

#: The lower and the upper tolerance limit of a dimension, as offsets from its nominal value.
Deviations = tuple[float, float]
#: Two quantiles, each keyed by its cumulative probability, in increasing order.
Fractiles = dict[float, float]


def _normal(mean: float, std: float, low: float = -math.inf, high: float = math.inf) -> Any:
    if math.isinf(low) and math.isinf(high):
        return stats.norm(mean, std)
    return stats.truncnorm((low - mean) / std, (high - mean) / std, mean, std)


def _normal_from_tolerance(
    nominal: float, tolerance: Deviations, low: float = -math.inf, high: float = math.inf
) -> Any:
    """Return the normal distribution for a toleranced dimension. As is usual, its mean is midway between the limits."""
    lower, upper = tolerance
    return _normal(nominal + (lower + upper) / 2, (upper - lower) / 2 / SIGMAS_PER_TOLERANCE, low, high)


def _uniform_from_tolerance(nominal: float, tolerance: Deviations) -> Any:
    return stats.uniform(nominal + tolerance[0], tolerance[1] - tolerance[0])


def _triangular_from_tolerance(nominal: float, tolerance: Deviations) -> Any:
    lower, upper = tolerance
    if not lower <= 0 <= upper:
        raise ValueError("nominal lies outside its own limits, so it cannot be the peak. Give low, mode and high.")
    return stats.triang(-lower / (upper - lower), nominal + lower, upper - lower)


def _lognormal(mean: float, std: float, shift: float = 0) -> Any:
    log_variance = math.log1p((std / _unshifted_mean(mean, shift)) ** 2)
    return stats.lognorm(math.sqrt(log_variance), shift, (mean - shift) * math.exp(-log_variance / 2))


def _gamma(mean: float, std: float, shift: float = 0) -> Any:
    return stats.gamma((_unshifted_mean(mean, shift) / std) ** 2, shift, std**2 / (mean - shift))


def _gumbel(mean: float, std: float) -> Any:
    scale = std * math.sqrt(6) / math.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def _gumbel_of_minima(mean: float, std: float) -> Any:
    scale = std * math.sqrt(6) / math.pi
    return stats.gumbel_l(mean + np.euler_gamma * scale, scale)


def _weibull(mean: float, std: float, shift: float = 0) -> Any:
    """Return the Weibull distribution with this mean and standard deviation, by solving for its shape parameter."""
    mean = _unshifted_mean(mean, shift)

    def residual(shape: float) -> float:
        """Return ``log(E[X**2] / E[X]**2)`` for this shape, minus the value that the mean and std require."""
        k = np.arange(2, 30)
        if shape > 10:  # The two log-gamma terms would nearly cancel, so their power series is summed instead.
            moments = float(special.zeta(k) * (2.0**k - 2) / k @ (-1 / shape) ** k)
        else:
            moments = special.gammaln(1 + 2 / shape) - 2 * special.gammaln(1 + 1 / shape)
        return moments - math.log1p((std / mean) ** 2)

    if not residual(WEIBULL_SHAPE_RANGE[0]) > 0 > residual(WEIBULL_SHAPE_RANGE[1]):
        raise ValueError(
            "A Weibull distribution's std must be from 0.0002 to 400 times its mean. Give its shape and scale."
        )
    shape = optimize.brentq(residual, *WEIBULL_SHAPE_RANGE, xtol=1e-15)
    return stats.weibull_min(shape, shift, mean / math.gamma(1 + 1 / shape))


def _triangular(low: float, mode: float, high: float) -> Any:
    if not low <= mode <= high:
        raise ValueError("mode must lie from low to high.")
    return stats.triang((mode - low) / (high - low), low, high - low)


def _student(mean: float, std: float, df: float) -> Any:
    if not df > 2:
        raise ValueError("Student's t has a standard deviation only if df is above 2. Give loc and scale instead.")
    return stats.t(df, mean, std * math.sqrt((df - 2) / df))


def _beta(mean: float, std: float, low: float = 0, high: float = 1) -> Any:
    if not low < mean < high or math.isinf(high - low):
        raise ValueError(f"mean must lie between low and high, which must be finite. They are {low:g} and {high:g}.")
    if not (total := (mean - low) * (high - mean) / std**2 - 1) > 0:
        raise ValueError(f"With this mean and range, std must be under {math.sqrt((mean - low) * (high - mean)):.6g}.")
    return stats.beta(total * (mean - low) / (high - low), total * (high - mean) / (high - low), low, high - low)


def _pert(low: float, mode: float, high: float) -> Any:
    """Return the beta distribution whose mean is (low + 4 mode + high) / 6."""
    if not low <= mode <= high:
        raise ValueError("mode must lie from low to high.")
    return stats.beta(1 + 4 * (mode - low) / (high - low), 1 + 4 * (high - mode) / (high - low), low, high - low)


def _integer(low: int, high: int) -> Any:
    if low % 1 or high % 1:
        raise ValueError("low and high must be whole numbers.")
    return stats.randint(int(low), int(high) + 1)


def _unshifted_mean(mean: float, shift: float) -> float:
    """Return ``mean - shift``, and raise unless it is positive."""
    if not mean > shift:
        raise ValueError(
            f"The mean or median of this distribution must be {'above its shift' if shift else 'positive'}."
        )
    return mean - shift


def _location_scale_fitter(family: Any) -> Callable[..., Any]:
    """Return a function that fits the location and the scale of this family to two given quantiles."""

    def build(fractiles: Fractiles) -> Any:
        (low, high), (first, last) = family.ppf(list(fractiles)), fractiles.values()
        return family(first - low * (scale := (last - first) / (high - low)), scale)

    return build


def _shape_scale_fitter(family: Any) -> Callable[..., Any]:
    """Return a function that fits the shape and the scale of this family to two given quantiles.

    The ratio of the two quantiles is monotone in the shape, so a root search finds the shape.
    """

    def build(fractiles: Fractiles, shift: float = 0) -> Any:
        levels, (first, last) = list(fractiles), fractiles.values()
        if not first > shift:
            raise ValueError(
                f"The fractiles of this distribution must be {'above its shift' if shift else 'positive'}."
            )

        def residual(log_shape: float) -> float:
            with np.errstate(all="ignore"):
                ratio = np.nan_to_num(np.diff(np.log(family.ppf(levels, math.exp(log_shape))))[0], nan=1e300)
            return min(ratio, 1e300) - math.log((last - shift) / (first - shift))

        if not np.sign(residual(-MAX_LOG_SHAPE)) * np.sign(residual(MAX_LOG_SHAPE)) < 0:
            raise ValueError("No distribution of this family has these fractiles.")
        shape = math.exp(optimize.brentq(residual, -MAX_LOG_SHAPE, MAX_LOG_SHAPE, xtol=1e-15))
        return family(shape, shift, (first - shift) / family.ppf(levels[0], shape))

    return build


#: For each family, one builder function for each parameterization. Its arguments are the parameters that users give.
FAMILIES: dict[str, list[Callable[..., Any]]] = {
    "normal": [_normal, _normal_from_tolerance, _location_scale_fitter(stats.norm)],
    "lognormal": [_lognormal, _shape_scale_fitter(stats.lognorm)],
    "gumbel": [_gumbel, _location_scale_fitter(stats.gumbel_r)],
    "gumbel_min": [_gumbel_of_minima, _location_scale_fitter(stats.gumbel_l)],
    "uniform": [lambda low, high: stats.uniform(low, high - low), _uniform_from_tolerance],
    "integer": [_integer],
    "triangular": [_triangular, _triangular_from_tolerance],
    "beta": [lambda a, b, low=0, high=1: stats.beta(a, b, low, high - low), _beta],
    "pert": [_pert],
    "t": [_student],
    "gamma": [_gamma, _shape_scale_fitter(stats.gamma), lambda shape, scale, shift=0: stats.gamma(shape, shift, scale)],
    "exponential": [lambda mean, shift=0: stats.expon(shift, _unshifted_mean(mean, shift))],
    "weibull": [
        lambda shape, scale, shift=0: stats.weibull_min(shape, shift, scale),
        _weibull,
        _shape_scale_fitter(stats.weibull_min),
    ],
    "choice": [lambda values, weights=None: Choice(values, weights)],
    "seed": [lambda: Seed()],
}
#: The families that are not continuous, and so cannot be truncated.
DISCRETE_FAMILIES = ("integer", "choice", "seed")
