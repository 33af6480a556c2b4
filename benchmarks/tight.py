"""Cases in which the sampling method's confidence is nearly tight: python -m benchmarks.tight [RUNS]

In `coverage.py` the bounds miss far less often than they may, so an interval that is slightly too narrow would pass.
Here each run has one bound, and a budget at which the exact binomial test uses nearly all of the risk.
"""

from __future__ import annotations

import secrets
import sys
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import lipquant_dask as lq

from .coverage import most_misses
from .tables import header, row
from .traps import CONFIDENCE, LAW, TRAPS

#: To show how sensitive the check is, each bound is also moved this fraction of the way to the estimate.
NARROWING = 0.1
NOISE, SMOOTH = TRAPS["noise"], TRAPS["smooth"]


class Case(NamedTuple):
    """The 0.8 quantile of f, or the probability beyond it, with one bound from `budget` calls."""

    f: Any
    quantile: float
    side: str
    budget: int
    is_a_probability: bool = False


def tightest_budget(budgets: range, tail: float) -> int:
    """Return the budget at which an exact one-sided test of a probability `tail` comes closest to its risk."""

    def risk_used(calls: int) -> float:
        risks = stats.binom(calls, tail).cdf(np.arange(calls))
        return float(risks[risks <= 1 - CONFIDENCE].max(initial=0))

    return max(budgets, key=risk_used)


CASES = {
    "upper bound on a quantile": Case(NOISE.f, NOISE.truth, "upper", tightest_budget(range(10, 30), 0.2)),
    "lower bound on a quantile": Case(NOISE.f, NOISE.truth, "lower", tightest_budget(range(10, 30), 0.8)),
    "upper bound on a probability": Case(NOISE.f, NOISE.truth, "upper", tightest_budget(range(10, 30), 0.2), True),
    "upper bound, in several blocks": Case(NOISE.f, NOISE.truth, "upper", tightest_budget(range(50, 70), 0.2)),
    "upper bound, with a good surrogate": Case(SMOOTH.f, SMOOTH.truth, "upper", 150),
}


def misses(case: Case, seed: int) -> tuple[bool, bool]:
    """Return whether the bound excludes the truth, and whether it would if it were narrowed."""
    options: dict[str, Any] = {"confidence": CONFIDENCE, "side": case.side, "budget": case.budget, "seed": seed}
    options |= {"vectorized": True, "progress": False, "journal": False}
    if case.is_a_probability:
        result, truth = lq.probability(case.f, LAW, case.quantile, **options), 0.2
    else:
        result, truth = lq.quantile(case.f, LAW, 0.8, **options), case.quantile
    bound, sign = (result.upper, 1) if case.side == "upper" else (result.lower, -1)
    narrowed = (1 - NARROWING) * bound + NARROWING * result.value
    return sign * bound < sign * truth, sign * narrowed < sign * truth


if __name__ == "__main__":
    runs, is_broken = int(sys.argv[1] if sys.argv[1:] else 2_000), False
    first = secrets.randbelow(2**31)
    print(f"The seeds begin at {first}.")
    header("case", "calls", "runs", "misses", "binomial bound", f"misses if narrowed by {NARROWING:.0%}")
    with ProcessPoolExecutor(2) as pool:
        for name, case in CASES.items():
            seeds = range(first, first + runs)
            missed, if_narrowed = np.sum(list(pool.map(misses, [case] * runs, seeds, chunksize=20)), axis=0)
            row(name, case.budget, runs, int(missed), most_misses(runs), int(if_narrowed))
            is_broken |= missed > most_misses(runs)
    sys.exit(bool(is_broken))
