"""One SciPy distribution, of either kind, as masses of intervals with bounds on their rounding."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import stats

from .arrays import EPS, Floats, just_below

#: The relative error allowed to SciPy's ``cdf`` and ``sf``, beyond a shift of their argument by `blur`.
TAIL_ACCURACY = 32 * EPS
#: The same for a ``cdf`` that SciPy gets by quadrature, whose default absolute tolerance is 1.5e-8.
QUADRATURE_ACCURACY = 1e-6
MOST_REMEMBERED = 200_000


def is_distribution(candidate: object) -> bool:
    return hasattr(candidate, "support") and (hasattr(candidate, "sf") or hasattr(candidate, "ccdf"))


def _survival(distribution: Any, x: Floats) -> Floats:
    return distribution.sf(x) if hasattr(distribution, "sf") else distribution.ccdf(x)


class Marginal:
    """A continuous distribution on (lower, upper], which leaves out a mass of at most `outside`."""

    def __init__(self, distribution: Any, tail_mass: float) -> None:
        classic = hasattr(distribution, "sf")
        self._distribution = distribution
        ppf = distribution.ppf if classic else distribution.icdf
        self._support = np.asarray(distribution.support(), dtype=float)
        quartiles = np.asarray(ppf(np.array([0.25, 0.5, 0.75])), dtype=float)
        self._median = quartiles[1]
        ends = self._support
        if not np.isfinite(ends).all():
            # Both ends are cut: a log-normal has no mass near 0, where models tend to be steepest.
            isf = distribution.isf if classic else distribution.iccdf
            ends = np.array([ppf(tail_mass / 2), isf(tail_mass / 2)], dtype=float)
        if not np.isfinite(ends[1] - ends[0]):
            raise ValueError(
                f"SciPy finds no finite range that leaves out a mass of {tail_mass:g} of an input. "
                "Raise tail_mass, or truncate the law."
            )
        self._accuracy = self._measure_accuracy(distribution, quartiles)
        self._remembered = np.array([np.inf]), np.zeros((2, 1))
        self.lower, self.upper = self._enclose(ends)
        # SciPy rounds (x - loc) / scale, which moves x by a few ulps of numbers of this size.
        self.blur = float(np.abs([*quartiles, *self._support[np.isfinite(self._support)]]).max())
        tail, error = self._tails(np.array([self.lower, self.upper]))
        self.outside = float(np.abs(tail).sum() + error.sum())

    def masses(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The mass of each (lower, upper], and a bound on its error."""
        (start, start_error), (end, end_error) = self._tails(lower), self._tails(upper)
        mass = np.maximum(end - start + ((lower < self._median) & (upper >= self._median)), 0)
        return mass, start_error + end_error + EPS * mass

    def trim(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        return lower, upper

    def _cdf(self, x: Floats) -> Floats:
        return self._distribution.cdf(x)

    def _sf(self, x: Floats) -> Floats:
        return _survival(self._distribution, x)

    def _enclose(self, ends: Floats) -> tuple[float, float]:
        return float(ends[0]), float(ends[1])

    def _measure_accuracy(self, distribution: Any, probes: Floats) -> float:
        family = type(getattr(distribution, "dist", distribution))
        if getattr(family, "_cdf", None) is stats.rv_continuous._cdf:
            return QUADRATURE_ACCURACY
        return max(TAIL_ACCURACY, 8 * float(np.abs(self._cdf(probes) + self._sf(probes) - 1).max()))

    def _tails(self, x: Floats) -> Floats:
        """`_compute_tails`, remembered: cells share few edges, and a call to SciPy is slow."""
        edges, tails = self._remembered
        place = np.searchsorted(edges, x)
        missing = edges[place] != x
        if missing.any():
            new = np.unique(x[missing])
            at = np.searchsorted(edges, new)
            edges, tails = np.insert(edges, at, new), np.insert(tails, at, self._compute_tails(new), axis=1)
            place = np.searchsorted(edges, x)
            if len(edges) <= MOST_REMEMBERED:
                self._remembered = edges, tails
        return tails.take(place, axis=1)

    def _compute_tails(self, x: Floats) -> Floats:
        """Two rows: P(X <= x) below the median and -P(X > x) from it on; and a bound on the error."""
        tail = np.zeros(len(x))
        inside = (x > self._enclose(self._support)[0]) & (x < self._support[1])
        for side, function, sign in ((x < self._median, self._cdf, 1), (x >= self._median, self._sf, -1)):
            if (side & inside).any():
                tail[side & inside] = sign * function(x[side & inside])
        if not np.isfinite(tail).all():
            raise ValueError(f"The law's cdf is not a number at {x[~np.isfinite(tail)][0]!r}.")
        # A tail that was got as 1 - p is a multiple of 2**-54, and its error is absolute, not relative.
        cancelled = (np.ldexp(tail, 54) % 1 == 0) | (self._accuracy >= QUADRATURE_ACCURACY)
        return np.array([tail, inside * self._accuracy * (np.abs(tail) + cancelled / 16)])


class Discrete(Marginal):
    """A distribution on the integers, or on a table of values, moved by `shift`."""

    def __init__(self, distribution: Any, tail_mass: float) -> None:
        family = getattr(distribution, "dist", distribution)
        self._shift = 0.0
        if family is not distribution:
            shapes, keywords = distribution.args[: family.numargs], dict(distribution.kwds)
            self._shift = float(keywords.pop("loc", sum(distribution.args[family.numargs :])))
            self._unshifted = family(*shapes, **keywords)
        else:
            self._unshifted = distribution
        self._table = np.asarray(family.xk, dtype=float) if hasattr(family, "xk") else None
        super().__init__(distribution, tail_mass)

    def masses(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        mass, error = super().masses(lower, upper)
        return mass, error * (self._rank(upper) > self._rank(lower))

    def trim(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        first, last = self._atom(self._rank(lower) + 1), self._atom(self._rank(upper))
        return just_below(first + self._shift), last + self._shift

    def _cdf(self, x: Floats) -> Floats:
        # Ask SciPy only at unshifted atoms: between them some laws interpolate, and x - loc rounds.
        return self._unshifted.cdf(self._atom(self._rank(x)))

    def _sf(self, x: Floats) -> Floats:
        return _survival(self._unshifted, self._atom(self._rank(x)))

    def _enclose(self, ends: Floats) -> tuple[float, float]:
        return float(just_below(ends[0])), float(ends[1])

    def _measure_accuracy(self, distribution: Any, probes: Floats) -> float:
        # Discrete tails are long sums, or special functions with large parameters.
        summed = 0 if self._table is None else 16 * EPS * len(self._table)
        return max(summed, 32 * super()._measure_accuracy(distribution, probes))

    def _rank(self, x: Floats) -> Floats:
        """The number of the last atom at or below x."""
        if self._table is not None:
            return np.searchsorted(self._table + self._shift, x, side="right") - 1.0
        rank = np.floor(x - self._shift)
        return rank - (rank + self._shift > x) + (rank + 1 + self._shift <= x)

    def _atom(self, rank: Floats) -> Floats:
        return rank if self._table is None else self._table.take(rank.astype(int), mode="clip")


def as_marginal(distribution: Any, tail_mass: float, name: str) -> Marginal:
    if not is_distribution(distribution) or isinstance(distribution, type):
        raise TypeError(
            f"{name} must be a SciPy distribution of one input, such as stats.norm(0, 1), "
            f"not {distribution!r:.80}."
        )
    try:
        support = np.asarray(distribution.support(), dtype=float)
    except TypeError:
        raise TypeError(f"{name} lacks its parameters: write stats.beta(2, 3), not stats.beta.") from None
    if support.shape != (2,):
        raise ValueError(f"{name} has arrays as parameters. Give a list with one distribution for each input.")
    if np.isnan(support).any():
        raise ValueError(f"{name} has parameters that SciPy refuses, such as a scale that is not positive.")
    family = type(getattr(distribution, "dist", distribution))
    discrete = any(base.__name__ in ("rv_discrete", "DiscreteDistribution") for base in family.__mro__)
    return (Discrete if discrete else Marginal)(distribution, tail_mass)
