"""The probabilities (masses) of intervals under the distribution of one input, with bounds on their errors."""

import contextlib
import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ..common.arrays import EPS, Floats, just_below
from .scipy_adapter import Distribution

#: The relative error that SciPy's ``cdf`` and ``sf`` are assumed to have, apart from the rounding of their argument,
#: which `magnitude` covers.
#: A discrete distribution is allowed more, because its tail probabilities are long sums.
CDF_ACCURACY, DISCRETE_ACCURACY = 32 * EPS, 1024 * EPS
#: The safety factor on any further error that the check against the density finds, since it probes only some points.
SAFETY_FACTOR = 8
#: The most points whose tail probabilities a marginal caches, which limits its memory.
MAX_CACHED_POINTS = 200_000
#: The standard normal values at which quantiles are tabulated. A mass of about 1e-15 lies beyond them.
NORMAL_SCORES = np.linspace(-8, 8, 641)


class Marginal:
    """A continuous univariate distribution, restricted to (lower, upper]. At most the mass `outside` is left out."""

    def __init__(self, distribution: Distribution, tail_mass: float, accuracy: float) -> None:
        self.distribution, self._accuracy = distribution, accuracy
        self.support = self._to_input(distribution.support)
        quartiles = self._to_input(distribution("ppf", np.array([0.25, 0.5, 0.75])))
        self.median, self.spread = (quartiles[1], max(quartiles[2] - quartiles[0], float(distribution.discrete)))
        # If either end is infinite, both are cut: a log-normal has almost no mass near 0, where models tend to be
        # steepest.
        ends = self.support if np.isfinite(self.support).all() else [self._cutoff(s, tail_mass / 2) for s in (-1, 1)]
        self.lower, self.upper = self._open_lower_end(ends[0]), float(ends[1])
        if not np.isfinite(self.upper - self.lower):
            raise ValueError(f"No finite range leaves out only {tail_mass:g} of an input. Truncate its distribution.")
        if self.lower >= self.upper:
            raise ValueError(f"An input's range is lost in the rounding of {self.upper!r}. Give it as a constant.")
        # Half the mass may lie within an ulp of the lower end. `between` needs that end to lie under the median.
        self.median = max(self.median, np.nextafter(self.lower, self.upper))
        # SciPy rounds (x - loc) / scale, which moves x by a few ulps of numbers of this size.
        sizes = np.abs([*quartiles, distribution.loc, *self.support[np.isfinite(self.support)]])
        # A discrete distribution is evaluated only at its atoms, so its argument is not rounded.
        self.magnitude = 0.0 if distribution.discrete else float(sizes.max())
        self.magnitude += distribution.derived.magnitude if distribution.derived else 0.0
        self._measured_errors = 0.0, 0.0
        self.doubt = distribution.doubt
        if not distribution.quadrature:
            self._measured_errors = self._measure_tail_errors()
        self._tail_cache = np.array([np.inf]), np.zeros((2, 1))
        tail, error = self._cached_tails(np.array([self.lower, self.upper]))
        self.outside = float(np.abs(tail).sum() + error.sum())
        #: The ends beyond which the true distribution certainly has no mass.
        self.reach = self.support if distribution.reach is None else np.array(distribution.reach)
        if self.reach[0] < self.support[0] or self.reach[1] > self.support[1]:
            # `doubt` already covers the mass beyond the support, but a bound on a mean needs `outside` to be positive
            # whenever there is such mass.
            self.outside = max(self.outside, math.ulp(0.0))

    def masses(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Return the mass of each interval (lower, upper], and a bound on its error."""
        return self.between(lower, upper, self._cached_tails(lower), self._cached_tails(upper))

    def trim(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Shrink each interval around its atoms, and return the new ends. A continuous one is unchanged."""
        return lower, upper

    def nearest_atom(self, x: Floats) -> Floats:
        """Return the nearest value that a discrete input can take. A continuous input's x is unchanged."""
        return x

    @cached_property
    def at_normal_scores(self) -> Floats:
        """Return the quantile at each of `NORMAL_SCORES`, clipped to the box.

        The table only guides searches, and no bound depends on it.
        """
        inside = np.abs(NORMAL_SCORES) < -special.ndtri(max(self.outside / 4, 1e-300))
        x = np.where(NORMAL_SCORES < 0, self.lower, self.upper)
        x[inside] = self.distribution.from_normal(NORMAL_SCORES[inside])
        return np.maximum.accumulate(np.clip(np.where(np.isnan(x), self.lower, x), self.lower, self.upper))

    def between(self, lower: Floats, upper: Floats, start: Floats, end: Floats) -> tuple[Floats, Floats]:
        """Return the mass of each (lower, upper] and its error bound, given the results of `tails` at both ends."""
        mass = np.maximum(end[0] - start[0] + ((lower < self.median) & (upper >= self.median)), 0)
        return mass, start[1] + end[1] + EPS * mass

    def _to_input(self, x: Floats) -> Floats:
        """Convert a point that SciPy returned to a value of the input. Only a discrete input needs a shift by `loc`."""
        return x

    def _open_lower_end(self, lower: float) -> float:
        """Return an open lower end for an interval that must contain all the mass at and above `lower`."""
        return float(lower)

    def _cdf_or_sf(self, method: str, x: Floats) -> Floats:
        """Evaluate "cdf" or "sf", as `method` says, at the input values x."""
        return self.distribution(method, x)

    def _cutoff(self, sign: int, mass: float) -> float:
        """Return a point beyond which lies about `mass`, in the upper tail if `sign` is 1 and else in the lower."""
        with contextlib.suppress(ArithmeticError, RuntimeError, TypeError, ValueError):
            end = float(self._to_input(self.distribution("isf" if sign > 0 else "ppf", mass)))
            if np.isfinite(end):
                return end
        # Many distributions compute `isf` as ``ppf(1 - mass)``, which fails below 1e-16. Step outwards instead.
        end, step = self.median, self.spread
        while np.isfinite(end) and self._cdf_or_sf("sf" if sign > 0 else "cdf", np.array([end]))[0] > max(
            mass, 4 * EPS
        ):
            end, step = float(self.median) + sign * float(step), 1.25 * float(step)
        return float(np.clip(end, *self.support))

    def _measure_tail_errors(self) -> tuple[float, float]:
        """Return the further relative and absolute error of the tail probabilities, found by checking the density.

        Most distributions show no such error. Some do: far out, the tails of ``gamma(1e7)`` are off by 3%.
        """
        offsets = self.spread * np.geomspace(0.2, 2e5, 37)
        probes = np.concatenate([self.median - offsets, self.median + offsets, np.linspace(self.lower, self.upper, 24)])
        if not self.distribution.discrete and np.isfinite(self.support).all():
            # Near a finite end, a formula such as sqrt(1 - x**2) loses half its digits.
            steps = (self.upper - self.lower) * np.geomspace(1e-12, 1e-2, 40)
            probes = np.concatenate([probes, self.lower + steps, self.upper - steps])
        lower, upper, expected, slack = self._reference_masses(np.unique(np.clip(probes, self.lower, self.upper)))
        start, end = self.tails(lower.ravel()), self.tails(upper.ravel())
        mass, error = (x.reshape(lower.shape) for x in self.between(lower.ravel(), upper.ravel(), start, end))
        with np.errstate(all="ignore"):
            excess = np.nan_to_num((np.abs(mass - expected) - error - slack) / np.maximum(mass, expected), posinf=0)
        # Each probe has an interval on either side. The one with the smaller error counts, since a kink in the density
        # can spoil the other's quadrature.
        relative = SAFETY_FACTOR * np.maximum(excess, 0).min(axis=0)
        tail = np.abs(start[0]).reshape(lower.shape).max(axis=0) + np.nan_to_num(expected, posinf=0).min(axis=0)
        return float(relative.max(initial=0)), float((relative * tail).max(initial=0))

    def _reference_masses(self, x: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Integrate the density over a short interval on either side of each interior probe x.

        Return the intervals' lower ends, upper ends and masses, and an estimate of the error of those masses.
        """
        x, length = x[1:-1], np.minimum(np.diff(x)[1:], np.diff(x)[:-1]) / 16
        lower, upper = np.array([x - length, x]), np.array([x, x + length])
        rules = []
        for nodes, weights in map(np.polynomial.legendre.leggauss, (4, 7)):
            density = self.distribution("pdf", lower[..., None] + (upper - lower)[..., None] * (nodes + 1) / 2)
            rules.append(density @ weights * (upper - lower) / 2)
        shift = 4 * EPS * (np.abs(x) + self.magnitude) * density.max(axis=-1, initial=0)
        return lower, upper, rules[1], 10 * np.abs(rules[1] - rules[0]) + shift

    def _cached_tails(self, x: Floats) -> Floats:
        """Return `tails` through a cache, since many cells have the same edges and a call to SciPy is slow."""
        edges, tails = self._tail_cache
        place = np.searchsorted(edges, x)
        missing = edges[place] != x
        if missing.any():
            new = np.unique(x[missing])
            at = np.searchsorted(edges, new)
            edges, tails = np.insert(edges, at, new), np.insert(tails, at, self.tails(new), axis=1)
            place = np.searchsorted(edges, x)
            if len(edges) <= MAX_CACHED_POINTS:
                self._tail_cache = edges, tails
        return tails.take(place, axis=1)

    def tails(self, x: Floats) -> Floats:
        """Return two rows: the signed tail probability at each x, and a bound on its error.

        The first row is P(X <= x) below the median, and -P(X > x) from the median on, so small tails keep their digits.
        """
        tail, inherited = np.zeros((2, len(x)))
        inside = (x > self._open_lower_end(self.support[0])) & (x < self.support[1])
        for side, method, sign in ((x < self.median, "cdf", 1), (x >= self.median, "sf", -1)):
            if (side & inside).any():
                tail[side & inside] = sign * self._cdf_or_sf(method, x[side & inside])
                if derived := self.distribution.derived:
                    inherited[side & inside] = derived.tail_errors(x[side & inside], sign > 0)
        if not np.isfinite(tail).all():
            raise ValueError(f"The distribution's cdf is not a number at {x[~np.isfinite(tail)][0]}.")
        # A tail that was computed as 1 - p is a multiple of 2**-54, and its error is absolute, not relative.
        cancelled = np.ldexp(tail, 54) % 1 == 0
        relative, absolute = self._measured_errors
        found = np.minimum(relative * np.where(cancelled, 1, np.abs(tail)), absolute)
        return np.array([tail, inside * (self._accuracy * (np.abs(tail) + cancelled / 16) + found + inherited)])


class Discrete(Marginal):
    """A discrete distribution on the integers or on a table of values, shifted by its `loc`."""

    def masses(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Return the mass of each interval (lower, upper] and its error bound, which is 0 if it holds no atom."""
        mass, error = super().masses(lower, upper)
        return mass, error * (self._atom_index(upper) > self._atom_index(lower))

    def trim(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        first, last = self._atom(self._atom_index(lower) + 1), self._atom(self._atom_index(upper))
        return just_below(self._to_input(first)), self._to_input(last)

    def nearest_atom(self, x: Floats) -> Floats:
        x = np.clip(x, np.nextafter(self.lower, np.inf), self.upper)
        below, above = (self._to_input(self._atom(self._atom_index(x) + step)) for step in (0, 1))
        return np.where(np.abs(above - x) < x - below, above, below)

    def at_scores(self, u: Floats) -> Floats:
        """Map standard normal values u to the atoms that have the same ranks."""
        x = np.interp(u, *self._score_table)
        return self._to_input(self._atom(self._atom_index(just_below(x)) + 1))

    @cached_property
    def _score_table(self) -> tuple[Floats, Floats]:
        """Return the normal scores of the cdf at a selection of atoms, and those atoms, for interpolation.

        Any atom that lies between the selected ones has little mass.
        """
        ranks = self._atom_index(self.nearest_atom(self.at_normal_scores))
        atoms = self._to_input(self._atom(np.union1d(ranks, np.maximum(ranks - 1, ranks[0]))))
        tails = self.tails(atoms)[0]
        return np.where(atoms < self.median, 1, -1) * special.ndtri(np.abs(tails)).clip(-40), atoms

    def _to_input(self, x: Floats) -> Floats:
        return x + self.distribution.loc

    def _open_lower_end(self, lower: float) -> float:
        return float(just_below(lower))

    def _cdf_or_sf(self, method: str, x: Floats) -> Floats:
        # Evaluate SciPy's function only at atoms, because some distributions interpolate between them.
        return self.distribution(method, self._atom(self._atom_index(x)))

    def _reference_masses(self, x: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """Return an interval around the atom at or below each probe, its mass by the pmf, and that mass's error."""
        atoms = self._atom(np.unique(self._atom_index(x[1:])))[None]
        mass = self.distribution("pmf", atoms)
        return just_below(self._to_input(atoms)), self._to_input(atoms), mass, self._accuracy * mass

    def _atom_index(self, x: Floats) -> Floats:
        """Return the index of the last atom at or below x."""
        table = self.distribution.table
        if table is not None:
            return np.searchsorted(self._to_input(table), x, side="right").astype(float) - 1
        rank = np.floor(x - self.distribution.loc)
        return rank - (self._to_input(rank) > x) + (self._to_input(rank + 1) <= x)

    def _atom(self, rank: Floats) -> Floats:
        """Return the atom that has this index, before the shift by `loc`."""
        table = self.distribution.table
        return rank if table is None else table.take(rank.astype(int), mode="clip")


def as_marginal(source: Any, tail_mass: float, name: str) -> Marginal:
    """Wrap one input's distribution as a `Marginal` or a `Discrete`. Error messages call the input `name`."""
    distribution = Distribution(source, name)
    if distribution.discrete:
        terms = 0 if distribution.table is None else len(distribution.table)
        return Discrete(distribution, tail_mass, max(DISCRETE_ACCURACY, 16 * EPS * terms))
    return Marginal(distribution, tail_mass, max(CDF_ACCURACY, 16 * EPS * distribution.bins))
