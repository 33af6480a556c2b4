"""Random problems whose law of f(X) is known exactly, and the check of a result against it.

Each f is a random broken line g, with plateaus, of a statistic s(X) whose law is known. Both f and that law
are computed in 80 digits, so a bound that is wrong by one ulp is caught.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import mpmath
import numpy as np
from scipy import stats

import lipquant_dask as lq

mp = mpmath.mp.clone()
mp.dps = 80
ALPHAS = (0.5, 0.25, 1 / 3, 0.9, 0.99, 0.001, 1e-12, 1 - 1e-12)


@dataclass
class Statistic:
    law: Any
    value: Callable[[list[Any]], Any]
    #: The range of each partial derivative, and the Euclidean constant.
    slopes: np.ndarray
    constant: float
    #: Its distribution function, or else its atoms and their masses.
    cdf: Callable[[Any], Any] | None = None
    atoms: list[tuple[Any, Any]] | None = None


def _linear(weights: np.ndarray, origin: np.ndarray) -> dict[str, Any]:
    def value(x: list[Any]) -> Any:
        return mp.fdot(weights.tolist(), [mp.mpf(a) - b for a, b in zip(x, origin.tolist(), strict=True)])

    constant = float(mp.norm(weights.tolist()))
    return {"value": value, "slopes": np.column_stack([weights, weights]), "constant": constant}


def _normal_sum(rng: np.random.Generator, loc: np.ndarray, scale: np.ndarray) -> Statistic:
    weights, d = rng.normal(size=len(loc)) / scale, len(loc)
    if 1e-6 < scale.min() < scale.max() < min(1e3 * scale.min(), 1e6) and rng.random() < 0.8:
        factor = scale[:, None] * (np.eye(d) + 0.4 * rng.normal(size=(d, d)))
        covariance = factor @ factor.T
        law, w = stats.multivariate_normal(loc, covariance, allow_singular=True), mp.matrix(weights.tolist())
        deviation = mp.sqrt((w.T * mp.matrix(covariance.tolist()) * w)[0])
    else:
        newer = rng.random() < 0.3
        law = [stats.Normal(mu=m, sigma=s) if newer else stats.norm(m, s) for m, s in zip(loc, scale, strict=True)]
        deviation = mp.norm([mp.mpf(w) * s for w, s in zip(weights.tolist(), scale.tolist(), strict=True)])
    return Statistic(law, **_linear(weights, loc), cdf=lambda t: mp.ncdf(t / deviation))


def _largest(rng: np.random.Generator, loc: np.ndarray, scale: np.ndarray) -> Statistic:
    families = [
        (stats.uniform, lambda t: min(max(t, 0), 1)),
        (stats.expon, lambda t: -mp.expm1(-max(t, 0))),
        (stats.logistic, lambda t: 1 / (1 + mp.exp(-t))),
        (stats.cauchy, lambda t: 0.5 + mp.atan(t) / mp.pi),
        (stats.arcsine, lambda t: 2 / mp.pi * mp.asin(mp.sqrt(min(max(t, 0), 1)))),
        (
            lambda m, s: stats.truncnorm(-1, 4, m, s),
            lambda t: (mp.ncdf(min(max(t, -1), 4)) - mp.ncdf(-1)) / (mp.ncdf(4) - mp.ncdf(-1)),
        ),
    ]
    chosen = [families[k] for k in rng.integers(len(families), size=len(loc))]
    return Statistic(
        [family(m, s) for (family, _), m, s in zip(chosen, loc, scale, strict=True)],
        lambda x: max(_standardized(x, loc, scale)),
        np.column_stack([0 * scale, 1 / scale]),
        1 / scale.min(),
        cdf=lambda t: mp.fprod(cdf(t) for _, cdf in chosen),
    )


def _table(rng: np.random.Generator, loc: np.ndarray, scale: np.ndarray) -> Statistic:
    rows = loc + scale * rng.normal(size=(rng.choice([1, 4, 12, 100]), len(loc))).round(rng.integers(3))
    if len(loc) >= 10 and len(rows) < len(loc):  # It would look transposed. Repeated, its rows have the same law.
        rows = np.tile(rows, (len(loc), 1))
    form = _linear(rng.normal(size=len(loc)) / scale, loc)
    return Statistic(rows, **form, atoms=[(form["value"](row), mp.mpf(1) / len(rows)) for row in rows.tolist()])


def _counts(rng: np.random.Generator, loc: np.ndarray, scale: np.ndarray) -> Statistic:
    trials, shift = rng.integers(1, 5, size=len(loc)).tolist(), rng.choice([0, 0.1, -7])
    form = _linear(rng.normal(size=len(loc)), np.full(len(loc), shift + 1))
    atoms = [
        (
            form["value"]([k + shift for k in ks]),
            mp.fprod(mp.binomial(n, k) / 2**n for n, k in zip(trials, ks, strict=True)),
        )
        for ks in itertools.product(*(range(n + 1) for n in trials))
    ]
    return Statistic([stats.binom(n, 0.5, loc=shift) for n in trials], **form, atoms=atoms)


def _gamma_cdf(shape: Any, t: Any) -> Any:
    return mp.gammainc(shape, 0, min(max(t, 0), 10**4), regularized=True)


def _standardized(x: list[Any], loc: np.ndarray, scale: np.ndarray) -> list[Any]:
    return [(mp.mpf(a) - m) / s for a, m, s in zip(x, loc.tolist(), scale.tolist(), strict=True)]


def _sum_of_scaled(rng: np.random.Generator, loc: np.ndarray, scale: np.ndarray) -> Statistic:
    """Uniform, gamma or Cauchy inputs, or the sizes of Laplace ones. The last sum is itself a cone."""
    d, shapes, kind = len(loc), rng.choice([0.5, 1, 1, 3], len(loc)).tolist(), rng.integers(4)

    def irwin_hall(t: Any) -> Any:
        t = min(max(t, 0), d)
        return mp.fsum((-1) ** k * mp.binomial(d, k) * (t - k) ** d for k in range(int(t) + 1)) / mp.factorial(d)

    families, mean, cdf = [
        ([stats.uniform] * d, d / 2, irwin_hall),
        ([partial(stats.gamma, shape) for shape in shapes], sum(shapes), partial(_gamma_cdf, sum(shapes))),
        ([stats.cauchy] * d, 0, lambda t: 0.5 + mp.atan(t / d) / mp.pi),
        ([stats.laplace] * d, d, partial(_gamma_cdf, d)),
    ][kind]
    return Statistic(
        [family(m, s) for family, m, s in zip(families, loc, scale, strict=True)],
        lambda x: mp.fsum(_standardized(x, loc, scale), absolute=kind == 3) - mean,
        np.column_stack([(-1 if kind == 3 else 1) / scale, 1 / scale]),
        float(mp.norm((1 / scale).tolist())),
        cdf=lambda t: cdf(t + mean),
    )


def _radius(rng: np.random.Generator, loc: np.ndarray, scale: np.ndarray) -> Statistic:
    """The distance of normal inputs from their mean, which is a Euclidean cone."""
    d, scale = len(loc), np.full(len(loc), scale.max())
    return Statistic(
        [stats.norm(m, s) for m, s in zip(loc, scale, strict=True)],
        lambda x: mp.norm(_standardized(x, loc, scale)) - d**0.5,
        np.column_stack([-1 / scale, 1 / scale]),
        1 / scale[0],
        cdf=lambda t: _gamma_cdf(d / 2, max(t + d**0.5, 0) ** 2 / 2),
    )


def _sum_of_counts(rng: np.random.Generator, loc: np.ndarray, scale: np.ndarray) -> Statistic:
    """Each count is added or taken away. Either way the sum is a binomial count, shifted."""
    trials, signs = rng.integers(1, 6, size=len(loc)), rng.choice([-1.0, 1.0], len(loc))
    n = int(trials.sum())
    atoms = [(k - mp.mpf(n) / 2, mp.binomial(n, k) / mp.mpf(2) ** n) for k in range(n + 1)]
    return Statistic([stats.binom(each, 0.5) for each in trials], **_linear(signs, trials / 2), atoms=atoms)


FEW = [_normal_sum, _largest, _largest, _table, _counts]
MANY = [_normal_sum, _normal_sum, _sum_of_scaled, _sum_of_scaled, _radius, _sum_of_counts, _largest, _table]


def _any_form(rng: np.random.Generator, least: float, most: float) -> Any:
    """An entry of `lipschitz` that this range implies."""
    sign = "increasing" if least >= 0 else "decreasing" if most <= 0 else "unknown"
    return [(least, most), max(-least, most), (least, np.inf), (-np.inf, most), sign][rng.integers(5)]


class Case:
    """With `many`, it has 4 to 30 inputs. Half of those have a straight g, so that their bounds can be tight.

    `lipschitz` is finite. `mixed` has entries of every form, where the law allows signs.
    """

    def __init__(self, seed: int, many: bool = False) -> None:
        rng = np.random.default_rng(seed)
        self.d = int(rng.choice([4, 5, 6, 8, 12, 20, 30] if many else [1, 1, 2, 2, 3]))
        scale = 10.0 ** (rng.choice([0, 0, 0, -100, 100, 9]) + rng.uniform(-1, 1, self.d) * rng.choice([1, 1, 9]))
        loc = scale * rng.normal(size=self.d) * rng.choice([0, 1, 1e6])
        kinds = MANY if many else FEW
        self.statistic = kinds[rng.integers(len(kinds))](rng, loc, scale)
        size = 10.0 ** rng.choice([0, 0, 0, -150, 150, 8])
        self._knots = np.sort(rng.uniform(-1.5, 2, max(rng.integers(-3 * many, 5), 0))).tolist()
        gradients = rng.choice([-1, 0, 1, 1, 1], len(self._knots) + 1) * rng.choice([1, 1, 0.3], len(self._knots) + 1)
        self._gradients, self._offset = (size * gradients).tolist(), size * float(rng.choice([0, 0, 1, 1e6]))
        self.f_error = size * float(rng.choice([0, 0, 0, 1e-3]))
        self.alpha = float(rng.choice([*ALPHAS, rng.uniform(0.01, 0.99)]))
        self.threshold = float(self._g(mp.mpf(rng.uniform(0, 1))))
        # A factor of just over 1 leaves the constant tight but for its own rounding.
        margin = rng.choice([1 + 1e-15, 1 + 1e-15, 1.5, 4])
        products = np.multiply.outer(self.statistic.slopes, self._gradients).reshape(self.d, -1)
        sizes = np.abs(products).max(axis=1)
        ranges = np.column_stack([products.min(axis=1), products.max(axis=1)]) + np.outer(
            sizes, [1 - margin, margin - 1]
        )
        euclidean = margin * self.statistic.constant * max(map(abs, self._gradients))
        self.lipschitz = [euclidean, margin * sizes, ranges][rng.integers(3)]
        chance = min(rng.choice([1, 2 / self.d]), 1) * (not hasattr(self.statistic.law, "cov"))
        self.mixed = [_any_form(rng, *ends) if rng.random() < chance else tuple(ends) for ends in ranges.tolist()]

    def f(self, x: np.ndarray) -> float:
        s = self.statistic.value(x.tolist())
        return float(self._g(s) + (self.f_error and 0.999 * self.f_error * mp.sin(1000 * s)))

    def run(self, probability: bool = False, **options: Any) -> lq.Result:
        ask, level = (lq.probability, self.threshold) if probability else (lq.quantile, self.alpha)
        stated = {"lipschitz": self.lipschitz, "f_error": self.f_error, "progress": False}
        return ask(options.pop("f", self.f), self.statistic.law, level, **stated | options)

    def holds(self, result: lq.Result, lower: float, upper: float) -> bool:
        """Whether the true answer to the result's question lies within these bounds."""
        tiny = mp.mpf(10) ** -70
        if result.alpha is None:
            return lower - tiny <= 1 - self._mass_up_to(result.threshold, True) <= upper + tiny
        return self._mass_up_to(lower, False) < result.alpha - tiny <= self._mass_up_to(upper, True)

    def _g(self, s: Any) -> Any:
        bends = zip(self._knots, itertools.pairwise(self._gradients), strict=True)
        return self._offset + self._gradients[0] * s + mp.fsum((mp.mpf(b) - a) * max(s - k, 0) for k, (a, b) in bends)

    def _mass_up_to(self, t: Any, inclusive: bool) -> Any:
        def within(value: Any) -> bool:
            return bool(value <= t if inclusive else value < t)

        if self.statistic.atoms is not None:
            # At the rows of a table, f with no error is the double that it returns.
            as_given = float if isinstance(self.statistic.law, np.ndarray) and not self.f_error else mp.mpf
            return mp.fsum(mass for s, mass in self.statistic.atoms if within(as_given(self._g(s))))
        assert self.statistic.cdf is not None
        total = mp.mpf(0)
        for (a, b), gradient in zip(itertools.pairwise([-mp.inf, *self._knots, mp.inf]), self._gradients, strict=True):
            anchor = mp.mpf(min(max(0, a), b))
            if gradient:
                crossing = min(max(anchor + (t - self._g(anchor)) / gradient, a), b)
                a, b = (a, crossing) if gradient > 0 else (crossing, b)
            if gradient or within(self._g(anchor)):
                total += self._cdf(b) - self._cdf(a)
        return total

    def _cdf(self, s: Any) -> Any:
        assert self.statistic.cdf is not None
        return self.statistic.cdf(min(max(mp.mpf(s), -(mp.mpf(10) ** 75)), mp.mpf(10) ** 75))
