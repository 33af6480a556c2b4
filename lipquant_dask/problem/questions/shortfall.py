"""The expected shortfall (CVaR), which is the mean of the quantiles beyond alpha in the nearer tail, and its bounds.

The bounds come from the cells of a partition of the input space, each of which has a probability (its *mass*) and an
interval that contains f. The *ceiling* is an upper bound on f in the distribution's box, or on -f for the lower tail.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...common.arrays import EPS, Bools, Floats
from ...laws.base import Law
from .bracket import COMPUTED, LEAST, MOST, Bracket, Extent
from .quantile import Quantile
from .question import require_level, require_number

#: The shortfall is typically near the quantile that has this fraction of the tail beyond it. For an exponential tail
#: the fraction is exactly 1/e.
TYPICAL_TAIL_FRACTION = 0.4


@dataclass(frozen=True)
class Shortfall(Quantile):
    """The question that asks for the expected shortfall of f(X) at the level alpha.

    It depends on the whole tail, so it carries the user's assumptions about f outside the distribution's box.
    """

    f_range: tuple[float, float] | None = None
    slopes_everywhere: bool = False
    needs_its_whole_tail = True

    @classmethod
    def of(cls, alpha: Any, f_range: Any = None, slopes_everywhere: Any = False) -> Shortfall:
        """Return the question for these arguments, after validating them."""
        if Quantile.of(alpha).alpha == 0.5:
            raise ValueError("At 0.5 neither tail is the nearer. Give a level on the side that you mean, as 0.975 is.")
        if not isinstance(slopes_everywhere, bool | np.bool_):
            raise TypeError(f"slopes_everywhere must be true or false, not {slopes_everywhere!r:.80}.")
        return cls(
            require_level(alpha, "alpha"),
            None if f_range is None else _validated_range(f_range),
            bool(slopes_everywhere),
        )

    @property
    def fields(self) -> dict[str, Any]:
        return super().fields | {"shortfall": self.alpha}

    @property
    def at_one_level(self) -> Quantile:
        """Return the question for a quantile that typically lies near this shortfall."""
        return Quantile(
            1 - TYPICAL_TAIL_FRACTION * self.tail if self.alpha > 0.5 else TYPICAL_TAIL_FRACTION * self.tail
        )

    def name(self, response: str) -> str:
        side = "above" if self.alpha > 0.5 else "below"
        return f"The expected shortfall of {response} {side} its {self.alpha!r} quantile"

    def why_failures_cannot_count(self) -> str:
        return "A failed call that counted would make the shortfall infinite."

    def failed_value(self, values: Floats) -> float:
        """Return the most extreme of these values in the direction of the tail, to substitute for a failed call."""
        return float(values.max() if self.alpha > 0.5 else values.min())

    def bracket(self, law: Law, extent: Callable[[int], Extent] | None = None) -> Bracket:
        return ShortfallBracket(law, self, extent(self.failing_side) if extent else Extent())

    def on_the_cdf(self, lower: float, upper: float) -> None:
        """Return None, since bounds on a shortfall fix no point of the distribution function."""
        return None

    def level_of(self, values: Floats, masses: Floats) -> float:
        """Return the alpha-quantile of these weighted values, at which the tail begins."""
        return super().answer(values, masses)

    def answer(self, values: Floats, masses: Floats) -> float:
        excess = float(masses @ self.contributions(values, masses)) / self.tail
        return self.level_of(values, masses) + self.failing_side * excess

    def answers_within(self, values: Floats, masses: Floats, factor: float) -> tuple[float, float]:
        """Return the range of the shortfall, if the mean excess over the quantile may be off by this factor."""
        level = self.level_of(values, masses)
        near, far = self.answer(values, masses / factor), level + factor * (self.answer(values, masses) - level)
        return min(near, far), max(near, far)

    def contributions(self, values: Floats, masses: Floats) -> Floats:
        """Return how far each value lies beyond the quantile, or 0 if it is not in the tail."""
        return np.maximum(self.failing_side * (values - self.level_of(values, masses)), 0)


def _validated_range(given: Any) -> tuple[float, float]:
    """Validate the argument `f_range`, and return it as (least, greatest)."""
    if not isinstance(given, list | tuple | np.ndarray) or np.shape(given) != (2,):
        raise TypeError(f"f_range must be (least, greatest), where an end may be infinite, not {given!r:.80}.")
    least, greatest = (require_number(end, "Each end of f_range") for end in given)
    if not least < greatest:
        raise ValueError(f"f_range must be (least, greatest), in that order, not {given!r}.")
    return least, greatest


class _Tail(NamedTuple):
    """The quantile at which a tail begins, and the mean over that tail."""

    quantile: float
    mean: float


class ShortfallBracket(Bracket):
    """Guaranteed bounds on an expected shortfall.

    Let y be f or -f, so that the tail is its upper one. For any t up to y's quantile, the shortfall of y is

        t + the integral from t upwards of min(P(y > v) / tail, 1) dv.

    The cells' lower bounds on y and on their masses bound each P(y > v) from below, and their upper bounds from above.
    """

    def __init__(self, law: Law, question: Shortfall, extent: Extent) -> None:
        super().__init__(law.outside)
        self.lower, self.upper = -np.inf, np.inf
        self._side, self._doubt, self._extent = question.failing_side, law.doubt, extent
        #: The tail probability to use for the lower (-1) and the upper (1) bound on y's shortfall. Each is moved by an
        #: ulp of alpha so as to widen the bounds, because users mean the decimal alpha, which is within an ulp of the
        #: double.
        self._tail_masses = {
            way: max(question.tail - way * math.ulp(question.alpha), question.tail / 2) for way in (-1, 1)
        }
        #: The quantiles of the cells' lower (-1) and upper (1) bounds on y. The first serves as t in the formula above,
        #: so a cell that lies below it affects neither bound.
        self._levels = {-1: extent.floor, 1: extent.floor}

    def bound(self, sign: int, ends: Floats, mass: Floats) -> float:
        y_sign = sign * self._side
        mean = self._quantile_and_mean(y_sign, ends, mass[self.row(sign)]).mean
        if y_sign > 0 and self._extent.excess:
            mean = math.nextafter(mean + self._extent.excess / self._tail_masses[y_sign] * (1 + 2 * EPS), math.inf)
        return self._clip(self._side * mean)

    def row(self, sign: int) -> int:
        return MOST if sign == self._side else LEAST

    def estimate(self, values: Floats, mass: Floats) -> float:
        return self._clip(self._side * self._quantile_and_mean(-1, values, mass[COMPUTED]).mean)

    def level(self, values: Floats, mass: Floats) -> float:
        """Return the alpha-quantile that f would have if it were constant on each cell, with these values."""
        return self._side * self._quantile_and_mean(-1, values, mass[COMPUTED]).quantile

    def band(self, lower: float, upper: float) -> tuple[float, float]:
        """Return the range of f that may lie in the tail, given the current bounds on the quantile."""
        return (self._levels[-1], np.inf) if self._side > 0 else (-np.inf, -self._levels[-1])

    def improvable(self, sign: int, outer: Floats, inner: Floats, goal: float) -> Floats:
        """Return how far the end of each cell's interval would move within the tail, from `outer` to `inner`."""
        level, ceiling = self._levels[sign * self._side], self._extent.ceiling
        return np.abs((self._side * outer).clip(level, ceiling) - (self._side * inner).clip(level, ceiling))

    def within(self, limits: tuple[float, float]) -> tuple[float, float]:
        least, most = sorted((self._side * self.lower, self._side * self.upper))
        if self._levels[-1] <= min(self._side * limits[0], self._side * limits[1]):
            least = self._extent.floor
        if self._extent.is_capped:
            most = np.inf
        return (least, most) if self._side > 0 else (-most, -least)

    def narrow(self, low: Floats, high: Floats, mass: Floats) -> Bools:
        """Update both bounds on the quantile at which the tail begins, and then narrow as `Bracket.narrow` does."""
        for sign, ends in (-1, low), (1, high):
            self._levels[sign * self._side] = self._quantile_and_mean(
                sign * self._side, ends, mass[self.row(sign)]
            ).quantile
        return super().narrow(low, high, mass)

    def _quantile_and_mean(self, rounding_sign: int, ends: Floats, mass: Floats) -> _Tail:
        """Return the quantile and the tail mean of y capped at the ceiling, from the cells' `ends` and masses.

        Every error is taken so as to raise the result if `rounding_sign` is 1, and so as to lower it if that is -1.
        """
        heights, level = np.minimum(self._side * ends, self._extent.ceiling), self._levels[-1]
        order = np.flatnonzero(heights > level)
        order = order[np.argsort(-heights[order])]
        steps = np.concatenate([[max(self._extent.ceiling, level)], heights[order], [level]])
        # Between consecutive steps P(y > v) is constant, and `fractions` bounds its ratio to the tail probability.
        sums = np.append(0, mass[order].cumsum()) * (1 + rounding_sign * (len(order) + 2) * EPS)
        sums += (self.mass_unknown + self._doubt) * (1 + 2 * EPS) if rounding_sign > 0 else -self._doubt
        fractions = sums / self._tail_masses[rounding_sign] * (1 + rounding_sign * 4 * EPS)
        first, last = int(np.searchsorted(fractions, 0, "right")), int(np.searchsorted(fractions, 1))
        quantile = float(steps[last])
        with np.errstate(over="ignore", invalid="ignore"):
            excess = float((steps[first:last] - steps[first + 1 : last + 1]) @ fractions[first:last])
        rounding = (last + 4) * (EPS * excess + math.ulp(0.0)) + 2 * EPS * abs(quantile)
        mean = quantile + excess + rounding_sign * rounding
        return _Tail(quantile, mean if math.isfinite(mean) else rounding_sign * math.inf)
