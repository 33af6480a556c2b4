"""The envelope method against the level method and Monte Carlo: python -m benchmarks.envelope [PART ...]

The parts are the functions named on the last line. Each prints a Markdown table.
"""

from __future__ import annotations

import math
import time
from typing import Any

import numpy as np
from scipy import stats

import lipquant_dask as lq

from .cost import alone, gigabytes
from .problems import HELD_OUT, REFERENCE, Reference, ridge
from .tables import header, main, row

_default_calls: dict[str, int] = {}


def solve(problem: Reference, method: str, **options: Any) -> lq.Result:
    options |= {"lipschitz": problem.lipschitz, "method": method, "vectorized": True, "progress": False}
    result = lq.quantile(problem.model, problem.law, problem.alpha, **options)
    assert problem.holds(result.lower, result.upper), f"{problem.name}: a false certificate"
    return result


def by_levels(problem: Reference) -> tuple[lq.Result, float]:
    """The level method's run to the target width, and a width that it certifies with just those calls."""
    result = solve(problem, "levels", tol=problem.target["width"] * (1 + 1e-5))
    return result, min(problem.target["width"], result.upper - result.lower)


def default_calls(problem: Reference, width: float) -> int:
    if problem.name not in _default_calls:
        result = solve(problem, "envelope", tol=width)
        assert result.status == "tol"
        _default_calls[problem.name] = result.calls
    return _default_calls[problem.name]


def calls() -> None:
    """Calls to certify a width."""
    for problems in (REFERENCE, HELD_OUT):
        header("problem", "d", "width", "levels", "envelope", "levels / envelope")
        gains = []
        for problem in problems.values():
            levels, width = by_levels(problem)
            gains.append(levels.calls / (ours := default_calls(problem, width)))
            row(problem.name, problem.d, width, levels.calls, ours, gains[-1])
        row("geometric mean", *[""] * 4, stats.gmean(gains))


def batches() -> None:
    """The same widths with batches of 64."""
    header("problem", "levels: rounds", "calls", "batch=64: rounds", "calls", "calls / default")
    for problem in (each for each in REFERENCE.values() if each.d >= 2):
        levels, width = by_levels(problem)
        ours = solve(problem, "envelope", tol=width, batch=64)
        ratio = ours.calls / default_calls(problem, width)
        row(problem.name, len(levels.history), levels.calls, len(ours.history), ours.calls, ratio)


def sampled(problem: Reference, size: int) -> tuple[float, float]:
    """Monte Carlo's 95% width and its error, each the median of 21 draws."""
    rng, widths, errors = np.random.default_rng(0), [], []
    for _ in range(21):
        values = problem.model(np.column_stack([law.rvs(size, random_state=rng) for law in problem.law]))
        low, high = stats.quantile_test(values, p=problem.alpha).confidence_interval(0.95)
        widths.append(math.inf if math.isnan(high - low) else high - low)
        errors.append(abs(np.quantile(values, problem.alpha, method="inverted_cdf") - problem.quantile))
    return float(np.median(widths)), float(np.median(errors))


def monte_carlo() -> None:
    """A budget of 2,000 calls, beside Monte Carlo's."""
    header("problem", "d", "calls", "width", "Monte Carlo", "narrower", "error", "Monte Carlo", "ms a point")
    for problem in [*REFERENCE.values(), *(ridge(d, 0) for d in (4, 6, 8))]:
        start = time.process_time()
        result = solve(problem, "envelope", budget=2000)
        each = 1000 * (time.process_time() - start) / result.calls
        (their_width, their_error), width = sampled(problem, 2000), result.upper - result.lower
        error = abs(result.value - problem.quantile)
        shown = error if error > problem.quantile_error else f"< {2 * problem.quantile_error:.2g}"
        winner = "ours" if width < their_width else "**theirs**"
        row(problem.name, problem.d, result.calls, width, their_width, winner, shown, their_error, each)


def _cost(name: str, budget: int) -> tuple[float, float]:
    start = time.process_time()
    result = solve(REFERENCE[name], "envelope", budget=budget)
    return 1000 * (time.process_time() - start) / result.calls, gigabytes()


def driver() -> None:
    """The driver's own work, each run in a process of its own."""
    header("problem", "ms a point at 2,000", "at 20,000", "ratio", "GB at 20,000")
    for name in ("branin", "beam"):
        (few, _), (many, memory) = (alone(_cost, name, budget) for budget in (2000, 20_000))
        row(name, few, many, many / few, memory)


def known() -> None:
    """30,000 earlier runs in four inputs, which must not swamp the partition."""
    problem, start = ridge(4, 0), time.process_time()
    points = np.random.default_rng(0).normal(size=(30_000, 4))
    result = solve(problem, "envelope", known=(points, problem.model(points)), budget=len(points))
    width = result.upper - result.lower
    assert width < 0.382, "wider than the level method's bounds after 397,041 calls"
    header("problem", "known", "width", "driver, s")
    row(problem.name, len(points), width, time.process_time() - start)


def tables() -> None:
    """100 calls with a table of normal samples as the law, beside the normal law itself."""
    header("d", "rows", "ms a point", "over the normal law's")
    for d in (2, 5):
        laws = {size: np.random.default_rng(0).normal(size=(size, d)) for size in (10**5, 10**6)}
        options = {"lipschitz": [1] * d, "method": "envelope", "budget": 100, "progress": False}
        seconds = []
        for law in ([stats.norm()] * d, *laws.values()):
            start = time.process_time()
            lq.quantile(lambda x: np.sin(x[0]) + x[1:].sum(), law, 0.99, **options)
            seconds.append(time.process_time() - start)
        for size, spent in zip(laws, seconds[1:], strict=True):
            row(d, size, 10 * spent, spent / seconds[0])


def failures() -> None:
    """80 calls to a sum of uniform inputs that fails in a region which the 0.9 quantile's level crosses."""
    header("region", "d", "failed, with slopes", "with signs", "with no constant")
    regions = {
        "an interval": (1, lambda x: 0.85 < x[0] < 0.95),
        "a disc": (2, lambda x: math.dist(x, (0.8, 0.75)) < 0.15),
        "a corner": (2, lambda x: x[0] > 0.8 and x[1] > 0.6),
        "a slab": (3, lambda x: x[0] > 0.8),
    }
    for name, (d, fails) in regions.items():

        def f(x: np.ndarray, fails: Any = fails) -> float:
            return math.nan if fails(x) else x.sum()

        options = {"method": "envelope", "budget": 80, "on_error": "skip", "progress": False}
        runs = (lq.quantile(f, [stats.uniform()] * d, 0.9, lipschitz=x, **options) for x in (2, "increasing", None))
        row(name, d, *(f"{len(each.failures)} of {each.calls}" for each in runs))


if __name__ == "__main__":
    main(calls, batches, monte_carlo, driver, known, tables, failures)
