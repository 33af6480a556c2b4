"""Certain bounds in many inputs: python -m benchmarks.slopes [PART ...]

The parts are ranges, exact and rare. Each prints a Markdown table.
"""

from __future__ import annotations

import json
import math
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

import lipquant_dask as lq

from .cost import alone, gigabytes
from .envelope import sampled, solve
from .problems import Reference
from .tables import header, main, row

_STORED = json.loads(Path(__file__).with_name("slopes.json").read_text())
SLOPES = {entry["name"]: Reference(**entry, target={}) for entry in _STORED["problems"]}
#: The envelopes' quantiles are taken from so many draws in the tail.
IN_THE_TAIL = 20_000


def envelopes(points: np.ndarray, values: np.ndarray, ranges: Any, x: np.ndarray) -> np.ndarray:
    """The lowest and the highest function that fit the values and the ranges of slopes, at each row of x."""
    middle, half = np.mean(ranges, axis=1), np.diff(ranges, axis=1)[:, 0] / 2
    level, reach = values - points @ middle, cdist(x * half, points * half, "cityblock")
    return x @ middle + np.array([(level - reach).max(axis=1), (level + reach).min(axis=1)])


def limit(problem: Reference, result: lq.Result) -> float:
    """The width between the quantiles of the two envelopes, by sampling. No method could certify less."""
    rng, found = np.random.default_rng(0), []
    for _ in range(round(IN_THE_TAIL / (1 - problem.alpha) / 50_000)):
        x = np.column_stack([law.rvs(50_000, random_state=rng) for law in problem.law])
        x = x[envelopes(result.points[::20], result.values[::20], problem.lipschitz, x)[1] >= result.lower]
        found.append(envelopes(result.points, result.values, problem.lipschitz, x))
    lowest, highest = np.sort(np.hstack(found), axis=1)[:, -IN_THE_TAIL]
    return float(highest - lowest)


def _run(name: str) -> tuple[lq.Result, float, float]:
    start = time.process_time()
    return solve(SLOPES[name], "envelope", budget=200), time.process_time() - start, gigabytes()


def ranges() -> None:
    """200 calls with ranges of slopes, beside the limit of the same points and Monte Carlo's 95% interval."""
    header("problem", "d", "width", "limit", "width / limit", "Monte Carlo, 200", "1,000", "driver, s", "GB")
    for problem in SLOPES.values():
        result, seconds, memory = alone(_run, problem.name)
        width, least = result.upper - result.lower, limit(problem, result)
        theirs = (sampled(problem, size)[0] for size in (200, 1000))
        row(problem.name, problem.d, width, least, width / least, *theirs, seconds, memory)


def exact() -> None:
    """Sums with exact slopes, and a budget of three calls."""
    header("inputs", "alpha", "calls", "width / standard deviation", "driver, s")
    correlated = stats.multivariate_normal(np.zeros(20), 0.5 ** np.abs(np.subtract.outer(range(20), range(20))))
    sums = [
        ("10 normals", [stats.norm()] * 10, 1 - 1e-7, stats.norm(0, 10**0.5)),
        ("60 normals", [stats.norm()] * 60, 1 - 1e-7, stats.norm(0, 60**0.5)),
        ("30 normals", [stats.norm()] * 30, 1e-12, stats.norm(0, 30**0.5)),
        ("20 correlated normals", correlated, 0.999, stats.norm(0, correlated.cov.sum() ** 0.5)),
        ("20 exponentials", [stats.expon()] * 20, 1e-4, stats.gamma(20)),
        ("20 exponentials", [stats.expon()] * 20, 1 - 1e-4, stats.gamma(20)),
        ("12 Poissons", [stats.poisson(3)] * 12, 0.99, stats.poisson(36)),
        ("10 normals about 1e9", [stats.norm(1e9)] * 10, 0.99, stats.norm(1e10, 10**0.5)),
    ]
    for name, law, alpha, total in sums:
        start, d = time.process_time(), len(law) if isinstance(law, list) else law.dim
        options = {"method": "envelope", "budget": 3, "f_error": 0, "progress": False}
        result = lq.quantile(math.fsum, law, alpha, lipschitz=[(1, 1)] * d, **options)
        assert result.lower <= total.ppf(alpha) <= result.upper, f"{name}: a false certificate"
        row(name, repr(alpha), result.calls, (result.upper - result.lower) / total.std(), time.process_time() - start)


def rare() -> None:
    """P(sum > 5 sqrt(10)) = 2.87e-7 for ten normals, with slopes from 0.9 to 1.1 and a budget of 30 calls."""
    header("run with", "calls", "lower", "upper", "driver, s")
    for name, option in (("method", "envelope"), ("confidence", 0.95)):
        start, options = time.process_time(), {name: option, "budget": 30, "progress": False}
        result = lq.probability(np.sum, [stats.norm()] * 10, 5 * 10**0.5, lipschitz=[(0.9, 1.1)] * 10, **options)
        assert result.lower <= stats.norm.sf(5) <= result.upper
        row(f"{name}={option!r}", result.calls, result.lower, result.upper, time.process_time() - start)


if __name__ == "__main__":
    main(ranges, exact, rare)
