"""The expected shortfall of a book of scenarios: python -m benchmarks.shortfall [envelope] [kriging] [million]"""

from __future__ import annotations

import sys
import time
from typing import Any

import numpy as np
from scipy import stats

import lipquant_dask as lq

ALPHA, SEEDS = 0.975, range(3)


class Book:
    """Scenarios from Student's law, and a loss each of whose slopes is known to within a half."""

    def __init__(self, d: int, rows: int = 10_000, seed: int = 0) -> None:
        shape = 0.36 + 0.64 * np.eye(d)
        self.rows = stats.multivariate_t(np.zeros(d), shape, df=5).rvs(rows, random_state=seed)
        self.weights, self.signs = np.resize([1.0, 2.0, 3.0], d), np.resize([1.0, -1.0], d)
        self.truth = float(np.sort(self.loss(self.rows))[round(ALPHA * rows) :].mean())

    def loss(self, x: np.ndarray) -> Any:
        return -(x + self.signs * (np.sqrt(x**2 + 1) - 1) / 2) @ self.weights

    def run(self, **options: Any) -> lq.Result:
        slopes = {} if "method" in options else {"lipschitz": np.outer(self.weights, [-1.5, -0.5])}
        result = lq.shortfall(self.loss, self.rows, ALPHA, progress=False, **slopes, **options)
        assert not result.certified or result.lower <= self.truth <= result.upper
        return result


def envelope() -> None:
    print("| inputs | seed | 50 calls | 100 | 200 | exact after |")
    for d in 4, 10:
        for seed in SEEDS:
            book = Book(d, seed=seed)
            results = [book.run(budget=budget) for budget in (50, 100, 200, 1_000)]
            *widths, last = ((each.upper - each.lower) / book.truth for each in results)
            cells = " | ".join(f"{width:.3f}" for width in widths)
            print(f"| {d} | {seed} | {cells} | {results[-1].calls}, to {last:.0e} |", flush=True)


def kriging() -> None:
    print("| inputs | seed | error at 100 calls | range over the truth |")
    for d in 4, 10:
        for seed in SEEDS:
            book = Book(d, seed=seed)
            result = book.run(method="kriging", budget=100, seed=5_000 + seed)
            value, lower, upper = np.array([result.value, result.lower, result.upper]) / book.truth
            print(f"| {d} | {seed} | {value - 1:+.2%} | [{lower:.3f}, {upper:.3f}] |", flush=True)


def million() -> None:
    print("| inputs | method | calls | width over the truth | seconds |")
    for d in 4, 10:
        book = Book(d, 1_000_000)
        for options in {"budget": 400}, {"budget": 100, "method": "kriging"}:
            start, result = time.perf_counter(), book.run(**options)
            width, seconds = (result.upper - result.lower) / book.truth, time.perf_counter() - start
            print(f"| {d} | {result.method} | {result.calls} | {width:.3f} | {seconds:.0f} |", flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:] or ["envelope", "kriging", "million"]:
        {"envelope": envelope, "kriging": kriging, "million": million}[name]()
