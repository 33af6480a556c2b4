"""The expected shortfall: the mean of the quantiles beyond alpha, in the nearer tail."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..arrays import EPS, Bools, Floats
from ..laws.base import Law
from .bracket import COMPUTED, LEAST, MOST, Bracket, Extent
from .quantile import Quantile
from .question import one_number

#: The shortfall is near the quantile beyond which this part of its tail lies.
TYPICAL = 0.4


@dataclass(frozen=True)
class Shortfall(Quantile):
    """It needs all of the tail, so it comes with what is stated of f beyond the law's box."""

    f_range: tuple[float, float] | None = None
    slopes_everywhere: bool = False
    needs_its_whole_tail = True

    @classmethod
    def of(cls, alpha: Any, f_range: Any = None, slopes_everywhere: Any = False) -> Shortfall:
        if Quantile.of(alpha).alpha == 0.5:
            raise ValueError("At 0.5 neither tail is the nearer. Give a level on the side that you mean, as 0.975 is.")
        if not isinstance(slopes_everywhere, bool | np.bool_):
            raise TypeError(f"slopes_everywhere must be true or false, not {slopes_everywhere!r:.80}.")
        return cls(float(alpha), None if f_range is None else _as_a_range(f_range), bool(slopes_everywhere))

    @property
    def fields(self) -> dict[str, Any]:
        return super().fields | {"shortfall": self.alpha}

    @property
    def at_one_level(self) -> Quantile:
        return Quantile(1 - TYPICAL * self.tail if self.alpha > 0.5 else TYPICAL * self.tail)

    def name(self, response: str) -> str:
        side = "above" if self.alpha > 0.5 else "below"
        return f"The expected shortfall of {response} {side} its {self.alpha!r} quantile"

    def why_none_may_count(self) -> str:
        return "A failed call that counted would make the shortfall infinite."

    def failed_value(self, values: Floats) -> float:
        """The worst that was seen."""
        return float(values.max() if self.alpha > 0.5 else values.min())

    def bracket(self, law: Law, extent: Callable[[int], Extent] | None = None) -> Bracket:
        return ShortfallBracket(law, self, extent(self.failing_side) if extent else Extent())

    def on_the_cdf(self, lower: float, upper: float) -> None:
        return None

    def level_of(self, values: Floats, masses: Floats) -> float:
        return super().answer(values, masses)

    def answer(self, values: Floats, masses: Floats) -> float:
        excess = float(masses @ self.contributions(values, masses)) / self.tail
        return self.level_of(values, masses) + self.failing_side * excess

    def answers_within(self, values: Floats, masses: Floats, factor: float) -> tuple[float, float]:
        """The factor is on the mean excess over the quantile."""
        level = self.level_of(values, masses)
        near, far = self.answer(values, masses / factor), level + factor * (self.answer(values, masses) - level)
        return min(near, far), max(near, far)

    def contributions(self, values: Floats, masses: Floats) -> Floats:
        return np.maximum(self.failing_side * (values - self.level_of(values, masses)), 0)


def _as_a_range(given: Any) -> tuple[float, float]:
    if not isinstance(given, list | tuple | np.ndarray) or np.shape(given) != (2,):
        raise TypeError(f"f_range must be (least, greatest), where an end may be infinite, not {given!r:.80}.")
    least, greatest = (one_number(end, "Each end of f_range") for end in given)
    if not least < greatest:
        raise ValueError(f"f_range must be (least, greatest), in that order, not {given!r}.")
    return least, greatest


class _Tail(NamedTuple):
    quantile: float
    mean: float


class ShortfallBracket(Bracket):
    """Let y be f or -f, so that the tail is its upper one. For any t up to y's quantile, the shortfall of y is

        t + the integral from t upwards of min(P(y > v) / tail, 1) dv.

    The lows and their least masses bound each P(y > v) from below, and the highs and their most from above.
    """

    def __init__(self, law: Law, question: Shortfall, extent: Extent) -> None:
        super().__init__(law.outside)
        self.lower, self.upper = -np.inf, np.inf
        self._side, self._doubt, self._extent = question.failing_side, law.doubt, extent
        #: By the way in which y is bounded. People mean the decimal alpha, which is within an ulp of the double.
        self._tails = {way: max(question.tail - way * math.ulp(question.alpha), question.tail / 2) for way in (-1, 1)}
        #: The quantiles of the lows and of the highs. The first is that t: no cell under it bears on either bound.
        self._levels = {-1: extent.floor, 1: extent.floor}

    def bound(self, sign: int, ends: Floats, mass: Floats) -> float:
        way = sign * self._side
        mean = self._tail(way, ends, mass[self.row(sign)]).mean
        if way > 0 and self._extent.excess:
            mean = math.nextafter(mean + self._extent.excess / self._tails[way] * (1 + 2 * EPS), math.inf)
        return self._clip(self._side * mean)

    def row(self, sign: int) -> int:
        return MOST if sign == self._side else LEAST

    def estimate(self, values: Floats, mass: Floats) -> float:
        return self._clip(self._side * self._tail(-1, values, mass[COMPUTED]).mean)

    def level(self, values: Floats, mass: Floats) -> float:
        return self._side * self._tail(-1, values, mass[COMPUTED]).quantile

    def band(self, lower: float, upper: float) -> tuple[float, float]:
        return (self._levels[-1], np.inf) if self._side > 0 else (-np.inf, -self._levels[-1])

    def improvable(self, sign: int, outer: Floats, inner: Floats, goal: float) -> Floats:
        level, ceiling = self._levels[sign * self._side], self._extent.ceiling
        return np.abs((self._side * outer).clip(level, ceiling) - (self._side * inner).clip(level, ceiling))

    def within(self, limits: tuple[float, float]) -> tuple[float, float]:
        least, most = sorted((self._side * self.lower, self._side * self.upper))
        if self._levels[-1] <= min(self._side * limits[0], self._side * limits[1]):
            least = self._extent.floor
        if self._extent.stands_in:
            most = np.inf
        return (least, most) if self._side > 0 else (-most, -least)

    def narrow(self, low: Floats, high: Floats, mass: Floats) -> Bools:
        for sign, ends in (-1, low), (1, high):
            self._levels[sign * self._side] = self._tail(sign * self._side, ends, mass[self.row(sign)]).quantile
        return super().narrow(low, high, mass)

    def _tail(self, way: int, ends: Floats, mass: Floats) -> _Tail:
        """That of y, capped at the ceiling, with all doubt resolved upwards, or with `way` -1 downwards."""
        heights, level = np.minimum(self._side * ends, self._extent.ceiling), self._levels[-1]
        order = np.flatnonzero(heights > level)
        order = order[np.argsort(-heights[order])]
        steps = np.concatenate([[max(self._extent.ceiling, level)], heights[order], [level]])
        # Between one step and the next, P(y > v) is this part of the tail.
        sums = np.append(0, mass[order].cumsum()) * (1 + way * (len(order) + 2) * EPS)
        sums += (self.mass_unknown + self._doubt) * (1 + 2 * EPS) if way > 0 else -self._doubt
        parts = sums / self._tails[way] * (1 + way * 4 * EPS)
        first, last = int(np.searchsorted(parts, 0, "right")), int(np.searchsorted(parts, 1))
        quantile = float(steps[last])
        with np.errstate(over="ignore", invalid="ignore"):
            excess = float((steps[first:last] - steps[first + 1 : last + 1]) @ parts[first:last])
        rounding = (last + 4) * (EPS * excess + math.ulp(0.0)) + 2 * EPS * abs(quantile)
        mean = quantile + excess + way * rounding
        return _Tail(quantile, mean if math.isfinite(mean) else way * math.inf)
