"""Lipschitz bounds, which limit how far the model f can rise or fall over a step in its inputs.

The user states one of three forms: a Euclidean Lipschitz constant, a bound on the size of each partial derivative, or a
range for each partial derivative. `Lipschitz` represents all three.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy.spatial.distance import cdist

from ..common.arrays import EPS, Floats, real_array
from ..errors import suggestion

#: A user writes a Lipschitz bound as one number, as one number per input, or as a (least, greatest) slope per input.
Constant: TypeAlias = float | tuple[float, ...] | tuple[tuple[float, float], ...]


#: This maps each *sign*, which is a word that states how f is monotone in an input, to its range of slopes.
SIGNS = {"increasing": (0.0, math.inf), "decreasing": (-math.inf, 0.0), "unknown": (-math.inf, math.inf)}


def slope_range(entry: Any) -> tuple[float, float]:
    """Return the (least, greatest) slope along one input, from that input's entry in `lipschitz`.

    The entry is a word in `SIGNS`, a bound on the absolute value of the slope, or a (least, greatest) pair.
    """
    if isinstance(entry, str):
        if entry.strip().lower() not in SIGNS:
            raise ValueError(
                f"lipschitz must hold real numbers or signs, not {entry!r:.60}. {suggestion(entry, SIGNS)}"
            )
        return SIGNS[entry.strip().lower()]
    ends = np.asarray(entry)
    if ends.dtype.kind not in "iuf" or ends.shape not in ((), (2,)):
        raise TypeError(f"An entry of lipschitz must be a sign, a number or a pair of numbers, not {entry!r:.60}.")
    if not ends.ndim and np.isinf(ends):
        raise ValueError("A bound on a slope must be finite. Give each input a sign, or a pair such as (0, inf).")
    if not ends.ndim and ends < 0:
        raise ValueError("lipschitz cannot be negative. For signed slopes, give (least, greatest) pairs.")
    least, most = ends.astype(float).tolist() if ends.ndim else (0 - float(ends), float(ends))
    if not least <= most or least == math.inf or most == -math.inf:
        raise ValueError("Each pair of lipschitz must be (least slope, greatest slope), in that order.")
    return least, most


def is_open_ended(constant: Any) -> bool:
    """Return whether a `lipschitz` argument contains a sign, such as "increasing", or an infinite slope."""
    if isinstance(constant, list | tuple) or (isinstance(constant, np.ndarray) and constant.ndim):
        return any(map(is_open_ended, constant))
    return isinstance(constant, str) or (isinstance(constant, float) and math.isinf(constant))


def as_constant(value: Any, d: int) -> Constant:
    """Validate a user's `lipschitz` argument for `d` inputs, and return it as a float or as tuples."""
    mixed = isinstance(value, list | tuple) and 0 < sum(map(np.isscalar, value)) < len(value)
    if is_open_ended(value) or mixed:
        pairs = tuple(map(slope_range, [value] * d if np.isscalar(value) else value))
        if len(pairs) != d:
            raise ValueError(f"The distribution has {d} input(s), and lipschitz has {len(pairs)} entries.")
        return pairs
    array = real_array(value, "lipschitz")
    if array.shape not in ((), (d,), (d, 2)):
        raise ValueError(
            f"The distribution has {d} input(s), so lipschitz must be one number, {d} number(s) or {d} pair(s) "
            f"(least slope, greatest slope). It has the shape {array.shape}."
        )
    if array.ndim == 2:
        if (array[:, 0] > array[:, 1]).any():
            raise ValueError("Each pair of lipschitz must be (least slope, greatest slope), in that order.")
        return tuple((least, most) for least, most in array.tolist())
    if (array < 0).any():
        raise ValueError("lipschitz cannot be negative. For signed slopes, give (least, greatest) pairs.")
    return tuple(array.tolist()) if array.ndim else float(array)


@dataclass(frozen=True)
class Lipschitz:
    """A bound on the change in f over a step in its inputs.

    ``f(x + step) - f(x)`` lies within ``norm(scale * step, order)`` of ``drift @ step``. A Euclidean Lipschitz constant
    has order 2. Ranges of slopes have order 1, with their midpoints as `drift` and their half widths as `scale`. Arrays
    of steps have the shape (d, n), which NumPy sums fastest.
    """

    drift: Floats
    scale: Floats
    order: int
    #: This is a power of two near f's greatest change across the box. Dividing by it keeps squares from overflowing.
    unit: float

    @classmethod
    def of(cls, constant: Constant, sides: Floats) -> Lipschitz:
        """Return the bound that the user's `constant` states, for a box whose side lengths are `sides`."""
        array = np.asarray(constant, dtype=float)
        if array.ndim == 2:
            least, most = array.T / 2
            return cls._rounded_up(most + least, most - least, 1, sides)
        return cls._rounded_up(np.zeros(len(sides)), np.broadcast_to(array, len(sides)), 2 - array.ndim, sides)

    @classmethod
    def _rounded_up(cls, drift: Floats, scale: Floats, order: int, sides: Floats) -> Lipschitz:
        """Build a bound with `scale` enlarged slightly, to cover the rounding errors of computing with the bound."""
        # The margin covers every rounding error in `farthest` that is proportional to the step.
        scale = scale + (len(scale) + 8) * EPS * (scale + np.abs(drift))
        with np.errstate(over="ignore"):
            rise = ((scale + np.abs(drift)) * np.maximum(sides, 1e-290)).sum()
        if not rise < 1e306:
            raise ValueError("lipschitz times the range of the inputs overflows. Rescale f or the inputs.")
        return cls(drift, scale, order, float(np.ldexp(1.0, np.frexp(rise)[1])))

    def through(self, axes: Floats, sides: Floats) -> Lipschitz:
        """Return the bound on ``z -> f(axes @ z)``, which is f after a linear change of variables."""
        if self.order == 1:
            rounding = len(axes) * EPS * np.abs(self.drift)
            return self._rounded_up(self.drift @ axes, (self.scale + rounding) @ np.abs(axes), 1, sides)
        stretched = self.scale[:, None] / self.unit * axes
        lengths = np.linalg.norm(stretched, axis=0)
        skew = np.linalg.norm(stretched / np.where(lengths > 0, lengths, 1), 2) * (1 + 8 * len(axes) * EPS)
        return self._rounded_up(np.zeros(len(sides)), skew * lengths * self.unit, 2, sides)

    def times(self, factor: float) -> Lipschitz:
        """Return the bound with all its slopes multiplied by `factor`."""
        return Lipschitz(self.drift * factor, self.scale * factor, self.order, self.unit * (factor or 1))

    def finite_part(self) -> Lipschitz:
        """Return the bound for steps in the directions in which the slope is finite."""
        return self

    def unbounded_direction(self, sign: int) -> Floats:
        """Return, for each axis, the direction in which ``sign * f`` can rise without bound.

        An entry is +1 if it can do so only forwards, -1 if only backwards, and otherwise 0.
        """
        return np.zeros(len(self.scale))

    def along(self, axis: int) -> Lipschitz:
        """Return the one-dimensional bound for steps along `axis`.

        The `order`-th power of the rise over any step is the sum of the `order`-th powers of the rises along the axes.
        """
        return Lipschitz(self.drift[[axis]], self.scale[[axis]], self.order, self.unit)

    @property
    def steepness(self) -> Floats:
        """Return the bound on the absolute value of each partial derivative."""
        return np.abs(self.drift) + self.scale

    def stretch(self, steps: Floats) -> Floats:
        """Rescale `steps`, of shape (n, d), so that the bound without its drift is `unit` times their norm.

        That norm is the unweighted 1-norm or 2-norm, as `order` says.
        """
        return steps * self.scale / self.unit

    def greatest_change(self, sizes: Floats) -> Floats:
        """Return the most that f can change, up or down, over a step of at most `sizes` along each axis."""
        return self._norm(sizes * self.steepness[:, None])

    def farthest(self, start: Floats, end: Floats) -> tuple[Floats, Floats]:
        """Return the most that f can fall, and the most that it can rise, over any step from `start` to `end`.

        `start` and `end` are the lower and upper corners of a box of steps.
        """
        scale = self.scale[:, None]
        if not self.drift.any():
            reach = self._norm(np.maximum(-start, end) * scale)
            return reach, reach
        # The bound is a sum of convex terms, one for each axis, so each is greatest at an end.
        drift, a, b = self.drift[:, None], np.abs(start) * scale, np.abs(end) * scale
        start, end = start * drift, end * drift
        return np.maximum(a - start, b - end).sum(axis=0), np.maximum(a + start, b + end).sum(axis=0)

    def over_boxes(self, lower: Floats, upper: Floats, z: Floats) -> tuple[Floats, Floats]:
        """Return the most that f can fall, and the most it can rise, from each point `z` to anywhere in its box."""
        return self.farthest(lower - z, upper - z)

    def rises(self, starts: Floats, ends: Floats) -> Floats:
        """Return a matrix of the most that f can rise from each row of `starts` to each row of `ends`."""
        origin = starts[0] if len(starts) else 0.0
        starts, ends = starts - origin, ends - origin
        rises = cdist(self.stretch(starts), self.stretch(ends), "cityblock" if self.order == 1 else "euclidean")
        rises *= self.unit
        # Each distance is a difference of two steps from a common origin, and carries the rounding of both.
        margins = [4 * (len(self.scale) + 2) * EPS * self.greatest_change(np.abs(x).T) for x in (starts, ends)]
        rises += (margins[0] - starts @ self.drift)[:, None]
        rises += margins[1] + ends @ self.drift
        return rises

    def rises_of(self, sign: int, starts: Floats, ends: Floats) -> Floats:
        """Return a matrix of the most that ``sign * f`` can rise from each row of `starts` to each row of `ends`."""
        return self.rises(starts, ends) if sign > 0 else self.rises(ends, starts).T

    def nearest(self, start: Floats, end: Floats) -> tuple[Floats, Floats]:
        """Return the minima of the bounds on f's fall and rise, over the box of steps from `start` to `end`.

        These minima only guide the choice of points. No guaranteed bound depends on them.
        """
        scale = self.scale[:, None]
        if not self.drift.any():
            reach = self._norm(np.maximum(np.maximum(start, -end), 0) * scale)
            return reach, reach
        steps = np.array([start, end, np.clip(0, start, end)])
        spread, shift = np.abs(steps) * scale, steps * self.drift[:, None]
        return (spread - shift).min(axis=0).sum(axis=0), (spread + shift).min(axis=0).sum(axis=0)

    def head_start(self, lower: Floats, upper: Floats, mine: Floats, rival: Floats) -> Floats:
        """Return an upper bound on ``distance(x, rival) - distance(x, mine)`` over all the points x of each box.

        The boxes have the corners `lower` and `upper`, and `mine` and `rival` hold one point for each box. Distance is
        measured in the norm of the Lipschitz bound, without its drift.
        """
        scale = self.scale[:, None] / self.unit
        if self.order == 1:
            # Along one axis the difference of two distances is monotone.
            end = np.where(mine > rival, upper, lower)
            return ((np.abs(end - rival) - np.abs(end - mine)) * scale).sum(axis=0) * self.unit
        # A distance lies above its tangent plane at the centre, by at most half**2 / (2 * distance).
        half = (upper - lower) / 2
        mine, rival, half = (lower + half - mine) * scale, (lower + half - rival) * scale, half * scale
        near, far, size = (np.sqrt(np.einsum("jn,jn->n", x, x)) + 1e-150 for x in (mine, rival, half))
        tilt = (np.abs(rival / far - mine / near) * half).sum(axis=0)
        return (far - near + tilt + size * np.minimum(size / far / 2, 2)) * self.unit

    def _norm(self, terms: Floats) -> Floats:
        """Return the 1-norm or the 2-norm, as `order` says, of each column of the non-negative `terms`."""
        if self.order == 1:
            return terms.sum(axis=0)
        terms = terms / self.unit
        # Adding 1e-300 makes up for any square that underflows.
        return np.sqrt(np.einsum("jn,jn->n", terms, terms) + 1e-300) * self.unit
