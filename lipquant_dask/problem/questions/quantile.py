"""The quantile ``inf {t : P(f(X) <= t) >= alpha}``, and its guaranteed bounds.

A *mass* is a probability. The bounds come from the cells of a partition of the input space, each of which has a mass
and an interval that contains f. A cell is *retired* once that interval lies wholly below or above the bounds on the
quantile, and only its mass is then kept. The other cells are *live*.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...common.arrays import Bools, Floats, Ints, just_below
from ...laws.base import Law
from .bracket import LEAST, MOST, OUTWARDS, Bracket, Extent
from .limit import Limit
from .probability import Probability
from .question import Question, require_level


@dataclass(frozen=True)
class Quantile(Question):
    """The question that asks for the alpha-quantile of f(X)."""

    alpha: float
    level_is_unknown = True

    @classmethod
    def of(cls, alpha: Any) -> Quantile:
        """Return the question for this alpha, after checking that it lies strictly between 0 and 1."""
        if not 0 < (level := require_level(alpha, "alpha")) < 1:
            raise ValueError(f"alpha must lie strictly between 0 and 1, as 0.99 does, not {alpha!r}.")
        return cls(level)

    @property
    def nominal_cdf_level(self) -> float:
        return self.alpha

    def name(self, response: str) -> str:
        return f"The {self.alpha!r} quantile of {response}"

    def default_tail_mass(self, d: int) -> float:
        """Return a power of 1,000 that is at most 1e-4 of the tail's probability, or 1e-7 of it for one input."""
        digits = (7 if d == 1 else 4) - math.log10(self.tail)
        return 10.0 ** (-3 * math.ceil(digits / 3 - 1e-3))

    def bracket(self, law: Law, extent: Callable[[int], Extent] | None = None) -> Bracket:
        return QuantileBracket(law.outside, law.alphas(self.alpha))

    def claims(self, law: Law, sign: int, limit: Limit | None = None) -> Floats:
        """Return the hypotheses ``P(sign * f >= t) >= m`` to test, which all have the same m and differ in t.

        At the true quantile q, P(f >= q) >= 1 - alpha and P(-f >= -q) >= alpha, even if f(X) has atoms.
        """
        t = [limit.times(sign).under, math.inf] if limit else [math.inf]
        return np.array([t, [self.rate_at(law, sign, limit)] * len(t), t])

    def rate_at(self, law: Law, sign: int, limit: Limit | None) -> float:
        """Return 1 - alpha if `sign` is 1, or else alpha, reduced to allow for errors in the distribution's masses."""
        low, high = law.alphas(self.alpha)
        return math.nextafter(1 - high, 0) if sign > 0 else low

    def as_a_probability(self, law: Law, limit: Limit) -> tuple[Question, Limit]:
        """Restate a limit on the quantile as a limit on a probability.

        The quantile is at most t exactly when P(f <= t) >= alpha. The smaller tail is used, to avoid cancellation.
        """
        low, high = law.alphas(self.alpha)
        if low >= 0.5:
            return Probability(limit.under), Limit(1 - high, 1 - low)
        return Probability(limit.under, below=True), Limit(*just_below([low, high]).tolist())

    def bounds_by_claims(self, law: Law, standing: dict[int, float]) -> tuple[float, float]:
        """Return both confidence bounds, given for each sign an upper bound on `sign` times the quantile."""
        return -standing[-1], standing[1]

    def on_the_cdf(self, lower: float, upper: float) -> tuple[tuple[float, float], tuple[float, float]] | None:
        return (lower, upper), (self.alpha, self.alpha)

    def answer(self, values: Floats, masses: Floats) -> float:
        return self._tail_quantile(self.tail, values, masses)

    def answer_by_signed_masses(self, values: Floats, masses: Floats) -> float:
        order = np.argsort(values, kind="stable")
        short = int(np.count_nonzero(masses[order].cumsum() < self.alpha * masses.sum()))
        return float(values[order[min(short, len(order) - 1)]])

    def answers_within(self, values: Floats, masses: Floats, factor: float) -> tuple[float, float]:
        near, far = (self._tail_quantile(self.tail * each, values, masses) for each in (factor, 1 / factor))
        if self.tail / factor < masses.min():
            far = self.rarer_side(values) * math.inf
        return min(near, far), max(near, far)

    def _tail_quantile(self, mass: float, values: Floats, masses: Floats) -> float:
        """Return the value at which the cumulative mass, summed inwards from the rarer tail, reaches `mass`."""
        order = np.argsort(values)[:: -(side := self.rarer_side(values))]
        # If a sum of masses equals `mass` up to rounding, the quantile is the lesser of the two values.
        count = int(np.searchsorted(masses[order].cumsum(), mass * (1 + side * 1e-9)))
        return float(values[order[min(count, len(order) - 1)]])

    def in_tail(self, values: Floats, masses: Floats) -> Bools:
        return self.rarer_side(values) * (values - self.level_of(values, masses)) >= 0

    def rarer_side(self, values: Floats | float) -> int:
        return 1 if self.alpha > 0.5 else -1


class QuantileBracket(Bracket):
    """Guaranteed bounds on a quantile.

    The quantile of the cells' lower bounds on f is a lower bound, and that of their upper bounds is an upper bound.
    """

    def __init__(self, outside: float, alphas: tuple[float, float]) -> None:
        super().__init__(outside)
        self.lower, self.upper = -np.inf, np.inf
        self._alphas = alphas

    def bound(self, sign: int, ends: Floats, mass: Floats) -> float:
        return self._quantile(ends, mass, self._alphas[sign > 0], downwards=sign < 0, unknown=self.mass_unknown)

    def row(self, sign: int) -> int:
        return MOST if (sign > 0) == (self._alphas[sign > 0] > 0.5) else LEAST

    def estimate(self, values: Floats, mass: Floats) -> float:
        # With the errors taken so as to lower the result, a sum that equals alpha up to rounding counts as reaching
        # alpha, as the infimum in the definition of the quantile requires.
        return self._quantile(values, mass, self._alphas[0], downwards=True, unknown=0.0)

    def band(self, lower: float, upper: float) -> tuple[float, float]:
        return lower, upper

    def within(self, limits: tuple[float, float]) -> tuple[float, float]:
        return self.lower if self.lower > limits[0] else -np.inf, self.upper if self.upper < limits[1] else np.inf

    def _quantile(self, ends: Floats, mass: Floats, alpha: float, downwards: bool, unknown: float) -> float:
        """Return the alpha-quantile of the cells' `ends`, which is ``inf {t : P(end <= t) >= alpha}``.

        If `downwards` is true, the errors in the masses and the `unknown` mass are taken so as to lower the result, and
        otherwise so as to raise it. Retired cells count as -inf or +inf, which changes nothing between the current
        bounds.
        """
        # Sum from the nearer tail, because a tail of 1e-12 keeps only four digits when it is subtracted from 1.
        if alpha <= 0.5:
            order = np.argsort(ends)
            sums = _running_sums(self.mass_below, mass, order, MOST if downwards else LEAST, unknown)
            # This is the fewest cells that bring the sum up to alpha.
            count = int(np.searchsorted(sums, alpha))
            if count == 0:
                return self.lower
            if count > len(ends):
                return self.upper
        else:
            order = np.argsort(ends)[::-1]
            sums = _running_sums(self.mass_above, mass, order, LEAST if downwards else MOST, unknown)
            # This is the fewest cells that take the sum above 1 - alpha.
            count = int(np.searchsorted(sums, 1 - alpha, "right"))
            if count == 0:
                return self.upper
            if count > len(ends):
                return self.lower
        return self._clip(float(ends[order[count - 1]]))


def _running_sums(retired: Floats, mass: Floats, order: Ints, row: int, unknown: float) -> Floats:
    """Return bounds on the cumulative mass of the retired cells plus the first 0, 1, 2, ... live cells in `order`.

    They are lower bounds if `row` is `LEAST`. If it is `MOST` they are upper bounds, and include the `unknown` mass.
    """
    start = retired[row] + (unknown if row == MOST else 0.0)
    live = np.append(0, np.cumsum(mass[row].take(order))) * (1 + len(order) * OUTWARDS[row])
    return (start + live) * (1 + 2 * OUTWARDS[row])
