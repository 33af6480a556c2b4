"""Laws of one input, from the parameters by which engineers quote them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from .choice import Choice
from .seed import Seed

#: A normal part's tolerance is so many standard deviations.
DEVIATIONS = 3
#: The shapes among which a Weibull law is sought. Their coefficients of variation run from 430 down to 1.3e-4.
WEIBULL_SHAPES = 0.1, 1e4


def _normal(mean: float, std: float, low: float = -math.inf, high: float = math.inf) -> Any:
    if math.isinf(low) and math.isinf(high):
        return stats.norm(mean, std)
    return stats.truncnorm((low - mean) / std, (high - mean) / std, mean, std)


def _normal_part(nominal: float, tolerance: float, low: float = -math.inf, high: float = math.inf) -> Any:
    return _normal(nominal, tolerance / DEVIATIONS, low, high)


def _lognormal(mean: float, std: float) -> Any:
    spread = math.log1p((std / _positive(mean)) ** 2)
    return stats.lognorm(math.sqrt(spread), 0, mean * math.exp(-spread / 2))


def _gumbel(mean: float, std: float) -> Any:
    scale = std * math.sqrt(6) / math.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def _gumbel_of_minima(mean: float, std: float) -> Any:
    scale = std * math.sqrt(6) / math.pi
    return stats.gumbel_l(mean + np.euler_gamma * scale, scale)


def _weibull(mean: float, std: float) -> Any:
    def excess(shape: float) -> float:
        """Of the logarithm of the mean square over the squared mean."""
        k = np.arange(2, 30)
        if shape > 10:  # The two logarithms would cancel, so their series is taken.
            moments = float(special.zeta(k) * (2.0**k - 2) / k @ (-1 / shape) ** k)
        else:
            moments = special.gammaln(1 + 2 / shape) - 2 * special.gammaln(1 + 1 / shape)
        return moments - math.log1p((std / mean) ** 2)

    if not (_positive(mean) and excess(WEIBULL_SHAPES[0]) > 0 > excess(WEIBULL_SHAPES[1])):
        raise ValueError("A Weibull law's std must be from 0.0002 to 400 times its mean. Give its shape and scale.")
    shape = optimize.brentq(excess, *WEIBULL_SHAPES, xtol=1e-15)
    return stats.weibull_min(shape, 0, mean / math.gamma(1 + 1 / shape))


def _triangular(low: float, mode: float, high: float) -> Any:
    if not low <= mode <= high:
        raise ValueError("mode must lie from low to high.")
    return stats.triang((mode - low) / (high - low), low, high - low)


def _integer(low: int, high: int) -> Any:
    if low % 1 or high % 1:
        raise ValueError("low and high must be whole numbers.")
    return stats.randint(int(low), int(high) + 1)


def _positive(mean: float) -> float:
    if not mean > 0:
        raise ValueError("The mean of this law must be positive.")
    return mean


#: Each family's forms. A form's parameters are those of its function.
FAMILIES: dict[str, list[Callable[..., Any]]] = {
    "normal": [_normal, _normal_part],
    "lognormal": [_lognormal],
    "gumbel": [_gumbel],
    "gumbel_min": [_gumbel_of_minima],
    "uniform": [
        lambda low, high: stats.uniform(low, high - low),
        lambda nominal, tolerance: stats.uniform(nominal - tolerance, 2 * tolerance),
    ],
    "integer": [_integer],
    "triangular": [_triangular, lambda nominal, tolerance: stats.triang(0.5, nominal - tolerance, 2 * tolerance)],
    "beta": [lambda a, b, low=0, high=1: stats.beta(a, b, low, high - low)],
    "gamma": [lambda mean, std: stats.gamma((_positive(mean) / std) ** 2, 0, std**2 / mean)],
    "exponential": [lambda mean: stats.expon(0, _positive(mean))],
    "weibull": [lambda shape, scale: stats.weibull_min(shape, 0, scale), _weibull],
    "choice": [lambda values, weights=None: Choice(values, weights)],
    "seed": [lambda: Seed()],
}
#: Those that are not continuous.
UNCUT = ("integer", "choice", "seed")
