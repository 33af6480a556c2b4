"""A probability as a function of one parameter, from its estimates at some values of that parameter (the *nodes*).

The interpolation is in the *probit*, the standard normal quantile of the probability. That is minus the reliability
index, and is nearly linear in most parameters.
"""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize, special
from scipy.interpolate import Akima1DInterpolator

from ...common.arrays import Bools, Floats, Ints
from ..kriging.estimation import Range
from .case import LEAST

#: Crossings are located on a grid with this many steps between each two nodes.
STEPS = 128
#: A positive parameter is interpolated in its logarithm if its highest value is this many times its lowest.
LOGARITHMIC_RATIO = 5
#: The interpolation's error between two nodes is taken as this fraction of its error at a node that is left out. That
#: halves the spacing, which divides the error by 16 for a smooth curve and by 2 at a kink.
ERROR_FRACTION = 0.25
#: A lognormal fit is poor if it misses a probability by more than this.
POOR_FIT = 0.05


class Fragility(NamedTuple):
    """The lognormal curve ``Phi(log(intensity / median) / dispersion)`` that fits a curve best, by least squares.

    `misfit` is the greatest difference between the two probabilities. The fit `is_poor` if that is over 0.05, or if the
    median lies outside the parameter's range.
    """

    median: float
    dispersion: float
    misfit: float
    is_poor: bool


@dataclass(frozen=True)
class ProbabilityCurve:
    """The probability of an `event` against a `parameter`, with a range at each of the rising `nodes`."""

    event: str
    parameter: str
    nodes: tuple[float, ...]
    probabilities: tuple[Range, ...]
    #: These are the numbers of real calls that checked each node.
    checks: tuple[int, ...]
    limit: float | None = None
    is_at_least: bool = False
    #: If this is true, the ranges are guaranteed bounds at the nodes, and say nothing of the values between those.
    is_pointwise: bool = False

    def at(self, x: float) -> Range:
        """Return the probability and its range at one value of the parameter."""
        return Range(*self.on_grid(np.array([x]))[:, 0].tolist())

    def on_grid(self, x: Floats) -> Floats:
        """Return three rows: the probability at these values of the parameter, and its lower and upper ends."""
        nodes, stated = np.array(self.nodes), np.array(self.probabilities).T
        found = np.array([[math.nan], [0.0], [1.0]]).repeat(len(x), axis=1)
        if not np.isnan(stated[0]).any():
            middle = self._spline(np.arange(len(nodes)))(self._abscissae(x))
            down, up = (
                np.interp(self._abscissae(x), self._abscissae(nodes), np.abs(end - self._probits[0]))
                for end in self._probits[1:]
            )
            error = self.interpolation_error(x)
            found[0] = special.ndtr(middle)
            if not self.is_pointwise:
                found[1:] = special.ndtr([middle - np.hypot(down, error), middle + np.hypot(up, error)])
                k = self.interval_of(x)
                hull = np.minimum(stated[1, k], stated[1, k + 1]), np.maximum(stated[2, k], stated[2, k + 1])
                found[1:] = np.where(self.has_no_probit[k], hull, found[1:])
                found[0] = found[0].clip(*found[1:])
        nearest = np.abs(x[:, None] - nodes).argmin(axis=1)
        return np.where(np.abs(x - nodes[nearest]) <= 1e-12 * np.ptp(nodes), stated[:, nearest], found)

    def interval_of(self, x: Floats) -> Ints:
        """Return the index of the node that begins the interval in which each value lies."""
        return np.clip(np.searchsorted(self.nodes, x, "right") - 1, 0, len(self.nodes) - 2)

    @cached_property
    def has_no_probit(self) -> Bools:
        """Return, for each interval, whether the probability at an end is too near 0 or 1 to be interpolated from.

        The range there is that of the two ends together.
        """
        is_extreme = np.array([min(each.value, 1 - each.value) < 100 * LEAST for each in self.probabilities])
        return is_extreme[:-1] | is_extreme[1:]

    def interpolation_error(self, x: Floats) -> Floats:
        """Estimate the error of the probit at these values. It is greatest halfway between two nodes."""
        place, before = np.interp(x, self.nodes, np.arange(len(self.nodes))), self.interval_of(x)
        worst = np.maximum(self._errors_when_left_out[before], self._errors_when_left_out[before + 1])
        return ERROR_FRACTION * worst * 4 * (place - before) * (1 + before - place)

    @cached_property
    def _errors_when_left_out(self) -> Floats:
        """Return the error of the probit at each inner node when the others are interpolated, and 0 at the ends."""
        every, x = np.arange(len(self.nodes)), self._abscissae(np.array(self.nodes))
        errors = [abs(self._spline(np.delete(every, k))(x[k]) - self._probits[0, k]) for k in every[1:-1]]
        return np.array([0, *errors, 0])

    @cached_property
    def _probits(self) -> Floats:
        return special.ndtri(np.clip(self.probabilities, LEAST, 1 - LEAST)).T

    def _abscissae(self, x: Floats) -> Floats:
        low, high = self.nodes[0], self.nodes[-1]
        return np.log(x / low) if 0 < LOGARITHMIC_RATIO * low <= high else (x - low) / (high - low)

    def _spline(self, kept: Ints) -> Akima1DInterpolator:
        """Return the modified Akima interpolant through these nodes, which does not overshoot beside a flat part."""
        x = self._abscissae(np.array(self.nodes)[kept])
        return Akima1DInterpolator(x, self._probits[0, kept], method="makima", extrapolate=True)

    @cached_property
    def grid(self) -> Floats:
        """Return closely spaced values of the parameter, which include the nodes."""
        return np.unique([np.linspace(a, b, STEPS + 1) for a, b in itertools.pairwise(self.nodes)])

    def sides(self, lower: Floats, upper: Floats) -> Ints:
        """Return 1 where these ranges meet the limit, -1 where they break it, and 0 where they are undecided."""
        limit = math.nan if self.limit is None else self.limit
        holds, fails = (lower >= limit, upper < limit) if self.is_at_least else (upper <= limit, lower > limit)
        return holds.astype(int) - fails

    def stretches(self, side: int) -> list[tuple[int, int]]:
        """Return the first and the last index in `grid` of each stretch on which `sides` has this value."""
        is_in = np.pad(self.sides(*self.on_grid(self.grid)[1:]) == side, 1)
        edges = np.flatnonzero(is_in[1:] != is_in[:-1]).tolist()
        return [(first, after - 1) for first, after in zip(edges[::2], edges[1::2], strict=True)]

    @cached_property
    def crossings(self) -> tuple[Range, ...]:
        """Return each value of the parameter at which the probability crosses the limit, with its range.

        That range is the stretch on which the limit is undecided. If the estimate wavers about the limit there, it
        counts as crossing once, or twice if it ends on the side on which it began.
        """
        x, (values, lower, upper) = self.grid, self.on_grid(self.grid)
        if self.limit is None or np.isnan(values).any():
            return ()
        sides, gaps = self.sides(lower, upper), special.ndtri(values.clip(LEAST, 1 - LEAST)) - special.ndtri(self.limit)
        decided, found = np.unique([0, *np.flatnonzero(sides), len(x) - 1]), []
        for first, last in itertools.pairwise(decided):
            steps = first + np.flatnonzero(np.diff(gaps[first : last + 1] > 0))
            if not len(steps) or (self.is_pointwise and sides[first] * sides[last] >= 0):
                continue
            for k in [steps[len(steps) // 2]] if len(steps) % 2 else steps[[0, -1]]:
                value = x[k] + (x[k + 1] - x[k]) * gaps[k] / (gaps[k] - gaps[k + 1])
                found.append(Range(float(value), float(x[first]), float(x[last])))
        return tuple(found)

    def why_no_fragility(self) -> str | None:
        """Return the reason why no lognormal curve can be fitted, or None if one can."""
        first, *_, last = (each.value for each in self.probabilities)
        if self.nodes[0] < 0:
            return f"A lognormal curve needs an intensity that is not negative, and {self.parameter} may be."
        return None if last > first else f"A lognormal curve rises, and this one does not rise with {self.parameter}."

    def fragility(self) -> Fragility:
        """Fit a lognormal distribution function to the curve, at the nodes and halfway between them."""
        x = self.grid[:: STEPS // 2]
        logs, values = np.log(x[x > 0]), self.on_grid(x[x > 0])[0]

        def misfits(parameters: Floats) -> Floats:
            return special.ndtr((logs - parameters[0]) / np.exp(parameters[1])) - values

        # A line through the probits gives the start. Their weights make it close to the fit of the probabilities.
        probits = special.ndtri(values.clip(LEAST, 1 - LEAST))
        slope, intercept = np.polyfit(logs, probits, 1, w=np.exp(-(probits**2) / 2) + 1e-6)
        start = [-intercept / slope, -math.log(slope)] if slope > 1e-3 else [logs.mean(), 0.0]
        found = optimize.least_squares(misfits, np.clip(start, -600, 600), bounds=(-700, 700))
        (median, dispersion), misfit = np.exp(found.x).tolist(), float(np.abs(found.fun).max())
        return Fragility(median, dispersion, misfit, misfit > POOR_FIT or not x[0] <= median <= x[-1])
