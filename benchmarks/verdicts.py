"""The calls that a verdict takes: python -m benchmarks.verdicts [PART ...]"""

from __future__ import annotations

import math
import time
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from scipy import stats

import lipquant_dask as lq

from .problems import REFERENCE
from .slopes import SLOPES
from .tables import header, main, row

PROBLEMS = REFERENCE | SLOPES
#: Thresholds beyond which lies a third of 1 - alpha, and three times that.
THRESHOLDS = {
    "branin": (193.35, 112.689),
    "ridge-3d": (0.875472, 0.734967),
    "beam": (0.228671, 0.210121),
    "borehole": (188.017, 129.281),
    "wing-weight": (379.488, 319.42),
}
BUDGET = 600
QUIET: dict[str, Any] = {"vectorized": True, "progress": False}


def _calls(name: str, threshold: float, by_callback: bool) -> tuple[int, str, float]:
    problem, start = PROBLEMS[name], time.process_time()
    options, limit = QUIET | {"method": "envelope", "lipschitz": problem.lipschitz, "budget": BUDGET}, 1 - problem.alpha
    options |= {"progress": lambda now: not now.lower <= limit < now.upper} if by_callback else {"at_most": limit}
    result = lq.probability(problem.model, problem.law, threshold, **options)
    return result.calls, str(result.verdict), time.process_time() - start


def _table(by_callback: bool) -> None:
    header("problem", "threshold", "calls", "verdict", "driver, s")
    cases = [(name, threshold) for name, pair in THRESHOLDS.items() for threshold in pair]
    with ProcessPoolExecutor(2) as pool:
        futures = [pool.submit(_calls, *case, by_callback) for case in cases]
        for case, future in zip(cases, futures, strict=True):
            row(case[0], str(case[1]), *future.result())
    row("geometric mean", "", float(stats.gmean([future.result()[0] for future in futures])), "", "")


def certain() -> None:
    """The envelope method, with at_most = 1 - alpha."""
    _table(by_callback=False)


def by_callback() -> None:
    """The same with no at_most: a budget of 600, and a callback that stops the run once the bounds decide."""
    _table(by_callback=True)


def _sampled(name: str, seed: int) -> tuple[int, bool]:
    problem = PROBLEMS[name]
    options = QUIET | {"confidence": 0.95, "at_most": 2 * (1 - problem.alpha), "seed": seed}
    result = lq.probability(problem.model, problem.law, problem.quantile, **options)
    return result.calls, result.verdict == "holds"


def _wald(limit: float, rng: np.random.Generator) -> int:
    """The draws that the sequential probability ratio test takes, if it is told that the truth is half the limit."""
    fails = rng.random(int(1_000 / limit)) < limit / 2
    ratios = np.where(fails, math.log(0.5), math.log((1 - limit / 2) / (1 - limit))).cumsum()
    return int((ratios >= math.log(20)).argmax()) + 1


def sampled() -> None:
    """With 95% confidence and no slopes, where the truth is half the limit. Ten seeds."""
    header("problem", "limit", "median calls", "most", "holds", "Wald's test, median")
    rng = np.random.default_rng(0)
    with ProcessPoolExecutor(2) as pool:
        for name in THRESHOLDS:
            calls, holds = zip(*pool.map(_sampled, [name] * 10, range(5_000, 5_010)), strict=True)
            limit = 2 * (1 - PROBLEMS[name].alpha)
            wald = np.median([_wald(limit, rng) for _ in range(500)])
            row(name, limit, float(np.median(calls)), max(calls), f"{sum(holds)} of 10", float(wald))


if __name__ == "__main__":
    main(certain, by_callback, sampled)
