"""The random problems of `cases`, with their true expected shortfall."""

from __future__ import annotations

import itertools
from functools import cached_property
from typing import Any

import numpy as np
from scipy import integrate

import lipquant_dask as lq

from .cases import Case, mp

FAR = mp.mpf(10) ** 30
#: A truth that is an integral is right to this part of f's change over a unit of the statistic.
ACCURACY = 1e-9


class ShortfallCase(Case):
    """Here y is f or -f, so that its upper tail is meant. Each case's slopes hold everywhere, and most say so."""

    def __init__(self, seed: int, many: bool = False) -> None:
        super().__init__(seed, many)
        self.alpha = 0.975 if self.alpha == 0.5 else self.alpha
        self._side = 1 if self.alpha > 0.5 else -1
        self._tail = min(mp.mpf(self.alpha), 1 - mp.mpf(self.alpha))
        self.stated: dict[str, Any] = {"slopes_everywhere": seed % 4 > 0}
        if seed % 3 and (ends := self._range())[0] < ends[1]:
            self.stated["f_range"] = ends

    def run(self, probability: bool = False, **options: Any) -> lq.Result:
        stated = {"lipschitz": self.lipschitz, "f_error": self.f_error, "progress": False} | self.stated
        return lq.shortfall(self.f, self.statistic.law, self.alpha, **stated | options)

    def holds(self, result: lq.Result, lower: float, upper: float) -> bool:
        if mp.isinf(self.truth):
            return self.truth in (lower, upper)
        slack = mp.mpf(10) ** -60 * abs(self.truth)
        slack += (
            0 if self.statistic.atoms else ACCURACY * (max(map(abs, self._gradients)) + abs(self.truth - self._offset))
        )
        return bool(lower - slack <= self.truth <= upper + slack)

    @cached_property
    def truth(self) -> Any:
        """By Rockafellar and Uryasev: the quantile, and the mean excess over it by the mass of the tail."""
        if self.statistic.atoms:
            atoms = [(self._side * self._g(s), mass) for s, mass in self.statistic.atoms]
            means = (t + mp.fsum(mass * max(y - t, 0) for y, mass in atoms) / self._tail for t, _ in atoms)
            return self._side * min(means)
        low, high = mp.mpf(-80), mp.mpf(80)
        unit = max(map(abs, self._gradients)) or 1
        for _ in range(110):
            middle = (low + high) / 2
            is_short = self._mass_up_to(self._offset + unit * mp.sinh(middle), True) < self.alpha
            low, high = (middle, high) if is_short else (low, middle)
        quantile = self._offset + unit * mp.sinh(high)
        return quantile + self._side * self._mean_excess(quantile) / self._tail

    def _range(self) -> tuple[float, float]:
        """Rounded outwards."""
        values = [self._g(s) for s in (-FAR, *map(mp.mpf, self._knots), 0, FAR)]
        values += [way * k * mp.inf for way, k in ((-1, self._gradients[0]), (1, self._gradients[-1])) if k]
        return float(np.nextafter(float(min(values)), -np.inf)), float(np.nextafter(float(max(values)), np.inf))

    def _mean_excess(self, t: Any) -> Any:
        """Piece by piece of g. On each, the excess is its least value and a multiple of the distance from there."""
        total = mp.mpf(0)
        for (a, b), gradient in zip(itertools.pairwise([-mp.inf, *self._knots, mp.inf]), self._gradients, strict=True):
            anchor, slope = mp.mpf(min(max(0, a), b)), self._side * gradient
            start, end = (a, b) if slope >= 0 else (b, a)
            if slope:
                start = anchor = min(max(anchor + (t - self._g(anchor)) / gradient, a), b)
            total += max(self._side * (self._g(anchor) - t), 0) * abs(self._cdf(end) - self._cdf(start))
            total += abs(slope) * self._mean_distance(start, end) if slope and start != end else 0
        return total

    def _mean_distance(self, start: Any, end: Any) -> Any:
        """That of the statistic from `start`, where it lies between the two."""
        way, last = mp.sign(end - start), self._cdf(end)
        if mp.isinf(end) and FAR * abs(last - self._cdf(way * FAR)) > 1e-6:
            return mp.inf
        cuts = np.unique(np.minimum([0, *np.geomspace(1e-14, 1, 8), 2, 4, 8, 20, 200], float(abs(end - start))))
        pieces = (
            integrate.quad(lambda x: float(abs(last - self._cdf(start + way * x)) / self._tail), a, b, epsabs=1e-12)
            for a, b in itertools.pairwise(cuts)
        )
        return self._tail * sum(value for value, _ in pieces)
