"""Kriging on rare failures: python -m benchmarks.reliability [PART ...]"""

from __future__ import annotations

import time
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from scipy import stats

import lipquant_dask as lq

from .black_boxes import BLACK_BOXES, RELIABILITY, RareFailure
from .hard_failures import HARD_FAILURES
from .tables import header, main, row

OPTIONS: dict[str, Any] = {"method": "kriging", "budget": 300, "vectorized": True, "progress": False}
SEEDS, FEWER_SEEDS = range(100, 105), range(100, 103)


def _run(problem: RareFailure, seed: int, batch: int | None = None) -> tuple[float, bool, int, bool]:
    """The value over the truth, whether the range holds it, the calls, and whether it stopped on rtol."""
    result = lq.probability(problem.model, problem.law, problem.threshold, rtol=0.4, seed=seed, batch=batch, **OPTIONS)
    truth = problem.probability
    return result.value / truth, result.lower <= truth <= result.upper, result.calls, result.status == "rtol"


def _table(problems: Iterable[RareFailure], seeds: range) -> None:
    header("problem", "d", "probability", "median calls", "value / truth", "within 1.2", "range holds", "on rtol")
    with ProcessPoolExecutor(2) as pool:
        runs = [(problem, [pool.submit(_run, problem, seed) for seed in seeds]) for problem in problems]
        every = []
        for problem, futures in runs:
            every += (own := [future.result() for future in futures])
            row(problem.name, problem.d, problem.probability, *_summary(own))
    row("all", "", "", *_summary(every))
    print(f"\nStopped on rtol while more than twice off: {sum(run[3] and not 0.5 <= run[0] <= 2 for run in every)}")


def _summary(runs: list[tuple[float, bool, int, bool]]) -> list[Any]:
    ratios, holds, calls, stopped = np.array(runs).T
    counts = (np.maximum(ratios, 1 / ratios) <= 1.2, holds, stopped)
    spread = f"{ratios.min():.2f} to {ratios.max():.2f}"
    return [float(np.median(calls)), spread, *(f"{each.sum():.0f} of {len(runs)}" for each in counts)]


def reference() -> None:
    """The problems of reliability.json, with rtol=0.4 and a budget of 300."""
    _table(RELIABILITY.values(), SEEDS)


def hard() -> None:
    """Those of hard_failures.py."""
    _table(HARD_FAILURES.values(), FEWER_SEEDS)


def slots() -> None:
    """The rounds waited for. One slot waits for each call, and sixteen for each batch of sixteen."""
    header("problem", "calls in batches of 16", "rounds", "value / truth")
    with ProcessPoolExecutor(2) as pool:
        for name, future in {name: pool.submit(_run, each, SEEDS[0], 16) for name, each in RELIABILITY.items()}.items():
            ratio, _, calls, _ = future.result()
            row(name, calls, -(-calls // 16), ratio)


def _quantile(name: str) -> tuple[Any, ...]:
    problem = BLACK_BOXES[name]
    spread = float(
        np.std(problem.model(np.transpose([law.rvs(20_000, random_state=j) for j, law in enumerate(problem.law)])))
    )
    result = lq.quantile(problem.model, problem.law, problem.alpha, tol=0.2 * spread, seed=SEEDS[0], **OPTIONS)
    holds = result.lower - problem.quantile_error <= problem.quantile <= result.upper + problem.quantile_error
    error, width = (result.value - problem.quantile) / spread, (result.upper - result.lower) / spread
    return name, problem.d, result.calls, error, width, "yes" if holds else "no"


def quantiles() -> None:
    """Those of black-boxes.json, with a tol of 0.2 and all figures in standard deviations of f(X)."""
    header("problem", "d", "calls", "error", "width", "range holds")
    with ProcessPoolExecutor(2) as pool:
        for cells in pool.map(_quantile, BLACK_BOXES):
            row(*cells)


def _timed(method: str) -> tuple[str, float, float]:
    start, options = time.perf_counter(), OPTIONS | {"method": method, "budget": 150}
    result = lq.probability(lambda x: x.sum(axis=1), [stats.lognorm(0.2)] * 40, 46, **options)
    return method, time.perf_counter() - start, result.value


def driver() -> None:
    """The driver's seconds for 150 calls on a sum of 40 lognormals."""
    header("method", "seconds", "value")
    with ProcessPoolExecutor(2) as pool:
        for cells in pool.map(_timed, ("kriging", "envelope")):
            row(*cells)


if __name__ == "__main__":
    main(reference, hard, slots, quantiles, driver)
