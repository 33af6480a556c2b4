"""Kriging on rare failures: python -m benchmarks.reliability [PART ...]"""

from __future__ import annotations

import resource
import time
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from scipy import stats

import lipquant_dask as lq

from .black_boxes import BLACK_BOXES, RELIABILITY
from .hard_failures import HARD_FAILURES
from .tables import header, main, row

OPTIONS: dict[str, Any] = {"method": "kriging", "budget": 300, "vectorized": True, "progress": False}
SEEDS, FEWER_SEEDS = range(5_000, 5_005), range(5_000, 5_003)


def _run(problem: Any, seed: int, options: dict[str, Any]) -> tuple[float, bool, int, bool, float]:
    """The value over the truth, whether the range holds it, the calls, whether it stopped on rtol, and the time."""
    start = time.process_time()
    result = lq.probability(problem.model, problem.law, problem.threshold, rtol=0.4, seed=seed, **OPTIONS | options)
    truth, seconds = problem.probability, time.process_time() - start
    return result.value / truth, result.lower <= truth <= result.upper, result.calls, result.status == "rtol", seconds


def table(problems: Iterable[Any], seeds: range, factor: float = 1.2, **options: Any) -> None:
    """Each problem has the attributes of a `RareFailure`."""
    figures = "median calls", "value / truth", f"within {factor}", "range holds", "on rtol", "most seconds a call"
    header("problem", "d", "probability", *figures)
    with ProcessPoolExecutor(2) as pool:
        runs = [(problem, [pool.submit(_run, problem, seed, options) for seed in seeds]) for problem in problems]
        every = []
        for problem, futures in runs:
            every += (own := [future.result() for future in futures])
            row(problem.name, problem.d, problem.probability, *_summary(own, factor))
    row("all", "", "", *_summary(every, factor))
    print(f"\nStopped on rtol while more than twice off: {sum(run[3] and not 0.5 <= run[0] <= 2 for run in every)}")
    megabytes = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss // 1024
    print(f"The driver took {sum(run[4] for run in every):.0f} s in all, and so far at most {megabytes} MB.")


def _summary(runs: list[tuple[float, bool, int, bool, float]], factor: float) -> list[Any]:
    ratios, holds, calls, stopped, seconds = np.array(runs).T
    counts = [
        f"{each.sum():.0f} of {len(runs)}" for each in ((1 / factor <= ratios) & (ratios <= factor), holds, stopped)
    ]
    return [
        float(np.median(calls)),
        f"{ratios.min():.2f} to {ratios.max():.2f}",
        *counts,
        f"{max(seconds / calls):.2f}",
    ]


def reference() -> None:
    """The problems of reliability.json, with rtol=0.4 and a budget of 300."""
    table(RELIABILITY.values(), SEEDS)


def hard() -> None:
    """Those of hard_failures.py."""
    table(HARD_FAILURES.values(), FEWER_SEEDS)


def slots() -> None:
    """The rounds waited for. One slot waits for each call, and sixteen for each batch of sixteen."""
    header("problem", "calls in batches of 16", "rounds", "value / truth")
    with ProcessPoolExecutor(2) as pool:
        for name, future in {
            name: pool.submit(_run, each, SEEDS[0], {"batch": 16}) for name, each in RELIABILITY.items()
        }.items():
            ratio, _, calls, *_ = future.result()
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
