"""Random events whose probability is known exactly, and verdicts on limits that are as near the truth as can be."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from scipy import stats

import lipquant_dask as lq

from .cases import Case, mp

#: Each with the margins at whose zeros it can change. a is a `Case`'s f, and b a multiple of its statistic.
EVENTS = {
    "a > A or b < B": ["a - A", "b - B"],
    "not B <= b <= C": ["b - B", "b - C"],
    "B < b < C": ["b - B", "b - C"],
    "a - 0.5 * b > A - 0.5 * B and b >= B": ["a - 0.5 * b - A + 0.5 * B", "b - B"],
    "abs(b - B) > C - B": ["b - C", "b - 2 * B + C"],
    "max(a - A, b - C) > W * (own - 1)": ["a - A - W * (own - 1)", "b - C - W * (own - 1)"],
    "a >= A and b > B or not b > 2 * B - C": ["a - A", "b - B", "b - 2 * B + C"],
    "b + W * own**2 < C": ["b + W * own**2 - C"],
}
OWN = {0: 0.25, 1: 0.5, 2: 0.25}


class EventCase(Case):
    """Both responses are functions of the one statistic, so the event is a union of intervals of that."""

    def __init__(self, seed: int, many: bool = False) -> None:
        super().__init__(seed, many)
        rng, size = np.random.default_rng([seed, 1]), max(map(abs, self._gradients)) or 1.0
        self._size, self._has_own = 2.0 ** np.round(np.log2(size)), isinstance(self.statistic.law, list)
        places = np.sort(rng.choice([rng.uniform(-2, 2, 2), rng.choice(5, 2, replace=False) / 2 - 1]))
        numbers = {"A": self.threshold, "B": self._size * places[0], "C": self._size * places[1], "W": self._size / 2}
        self._numbers = {name: float(x) for name, x in numbers.items()}
        self._event = list(EVENTS)[rng.integers(len(EVENTS))]

    def f(self, x: np.ndarray) -> Any:
        return {"a": super().f(x), "b": float(self._size * self.statistic.value(x.tolist()))}

    def run(self, probability: bool = True, **options: Any) -> lq.Result:
        def f(x: np.ndarray) -> Any:
            return self.f(x)

        law, event = self.statistic.law, self._event
        for name, x in self._numbers.items():
            event = event.replace(name, f"({x!r})")
        if self._has_own and "own" in event:
            vars(f)["input_names"] = names = [f"x{j}" for j in range(self.d)]
            law = dict(zip(names, law, strict=True)) | {"own": stats.binom(2, 0.5)}
        else:
            event = event.replace("own", "1")
        slopes = self._size * (self.statistic.slopes + np.abs(self.statistic.slopes) * [-1e-15, 1e-15])
        stated = {"lipschitz": {"a": options.pop("lipschitz", self.lipschitz), "b": slopes}, "progress": False}
        return lq.probability(f, law, event, f_error={"a": self.f_error, "b": 0}, **stated | options)

    def holds(self, result: lq.Result, lower: float, upper: float) -> bool:
        tiny = mp.mpf(10) ** -70
        return bool(lower - tiny <= self.probability() <= upper + tiny)

    def probability(self) -> Any:
        return mp.fsum(mass * self._given(own) for own, mass in (OWN if self._has_own else {1: 1}).items())

    def _given(self, own: int) -> Any:
        def at(text: str, s: Any) -> Any:
            numbers = {name: mp.mpf(x) for name, x in self._numbers.items()}
            return eval(text, numbers | {"a": self._g(s), "b": self._size * s, "own": own})

        if self.statistic.atoms is not None:
            return mp.fsum(mass for s, mass in self.statistic.atoms if at(self._event, s))
        cuts = {mp.mpf(x) for x in (-(10**30), *self._knots, 10**30)}
        for (p, q), margin in itertools.product(list(itertools.pairwise(sorted(cuts))), EVENTS[self._event]):
            if (first := at(margin, p)) * (last := at(margin, q)) < 0:
                cuts.add(p + (q - p) * first / (first - last))
        return mp.fsum(
            self._cdf(q) - self._cdf(p) for p, q in itertools.pairwise(sorted(cuts)) if at(self._event, (p + q) / 2)
        )


def nearest_limit(case: Case, result: lq.Result) -> float | None:
    """The least double that is at least the true answer, if the result's bounds can serve to find it."""
    low, high = result.lower, result.upper
    if not -np.inf < low <= high < np.inf:
        return None
    for _ in range(64):
        middle = low / 2 + high / 2
        low, high = (low, middle) if case.holds(result, result.lower, middle) else (middle, high)
    return high if result.alpha or 0 < high < 1 else None
