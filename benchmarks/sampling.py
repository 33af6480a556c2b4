"""The sampling method against Monte Carlo: python -m benchmarks.sampling [PART ...]

The parts are widths, one-sided, extended, knowledge and driver. Each prints a Markdown table, using two processes.
"""

from __future__ import annotations

import itertools
import math
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import lipquant_dask as lq

from .black_boxes import BLACK_BOXES, BlackBox
from .cost import alone, gigabytes
from .tables import header, main, row

#: The seeds. The settings were tried on seeds below 100.
FIRST_SEED = 5_000


def run(name: str, seed: int, **options: Any) -> lq.Result:
    problem, common = BLACK_BOXES[name], {"confidence": 0.95, "vectorized": True, "progress": False}
    return lq.quantile(problem.model, problem.law, problem.alpha, seed=seed, **common, **options)


def over_seeds(function: Any, count: int) -> list[Any]:
    with ProcessPoolExecutor(2) as pool:
        return list(pool.map(function, range(FIRST_SEED, FIRST_SEED + count)))


def _width(problem: BlackBox, lower: float, upper: float, side: str) -> float:
    """With one side, how far the bound lies above the quantile."""
    return upper - (lower if side == "both" else problem.quantile)


def _order_statistics(problem: BlackBox, values: np.ndarray, side: str) -> float:
    test = stats.quantile_test(values, p=problem.alpha, alternative="two-sided" if side == "both" else "less")
    width = _width(problem, *test.confidence_interval(0.95), side)
    return math.inf if math.isnan(width) else width


def _ratio(problem: BlackBox, calls: int, side: str) -> float | str:
    """Theirs is the median of 1,001 samples. But where every run was plain sampling, it is from the same draws."""
    rng = np.random.default_rng(0)
    values = problem.model(np.column_stack([law.rvs(1001 * calls, random_state=rng) for law in problem.law]))
    theirs = float(np.median([_order_statistics(problem, x, side) for x in values.reshape(-1, calls)]))
    if theirs == math.inf:
        return "none"
    results = over_seeds(partial(run, problem.name, budget=calls, side=side), 8 if calls <= 300 else 4)
    if not any("strata" in plan for result in results for plan in result.plans):
        theirs = float(np.median([_order_statistics(problem, result.values, side) for result in results]))
    return theirs / float(np.median([_width(problem, result.lower, result.upper, side) for result in results]))


def _table(budgets: list[int], side: str) -> None:
    header("problem", "d", *(f"{budget:,} calls" for budget in budgets))
    ratios = []
    for problem in BLACK_BOXES.values():
        ratios.append([_ratio(problem, budget, side) for budget in budgets])
        row(problem.name, problem.d, *ratios[-1])
    columns = ([x for x in column if isinstance(x, float)] for column in zip(*ratios, strict=True))
    row("geometric mean", "", *(float(stats.gmean(column)) for column in columns))


def widths() -> None:
    """Monte Carlo's median 95% width over ours."""
    _table([100, 300, 1000], "both")


def one_sided() -> None:
    """How far Wilks' 95% upper bound lies above the quantile, over how far ours does. Both are medians."""
    _table([59, 93, 124, 300, 1000], "upper")


def _extension(name: str, seed: int) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        journal, other = Path(folder, "begun.jsonl"), Path(folder, "extended.jsonl")
        times = [time.process_time()]
        for _ in range(2):
            begun = run(name, seed, budget=1000, journal=journal)
            times.append(time.process_time())
        longer = [run(name, seed, budget=budget, journal=other) for budget in (300, 1000)][1]
        lines = journal.read_text().splitlines()
    size = sum(map(len, lines)) / sum(len(line) for line in lines if line.startswith('{"x"'))
    return [(longer.upper - longer.lower) / (begun.upper - begun.lower), np.divide(*np.diff(times)[::-1]), size]


def extended() -> None:
    """A run of 1,000 calls: extended from 300, and opened again. Geometric means over two seeds."""
    header("problem", "width if extended", "time to open again", "journal / its values")
    found = []
    for name in BLACK_BOXES:
        found.append(stats.gmean(over_seeds(partial(_extension, name), 2)).tolist())
        row(name, *found[-1])
    row("geometric mean", *stats.gmean(found).tolist())


def slope_ranges(problem: BlackBox) -> np.ndarray:
    """By complex steps, at the corners of the box and at many points within it, widened by a hundredth."""
    ends = np.array([law.support() for law in problem.law])
    inside = np.random.default_rng(0).uniform(*ends.T, size=(100_000, problem.d))
    x = np.vstack([list(itertools.product(*ends)), inside])
    slopes = np.array([problem.model(x + 1e-30j * axis).imag / 1e-30 for axis in np.eye(problem.d)])
    ranges = np.column_stack([slopes.min(axis=1), slopes.max(axis=1)])
    return ranges + 0.01 * np.abs(ranges) * [-1, 1]


def knowledge() -> None:
    """borehole at 1,000 calls, with more and more stated of f."""
    ranges = slope_ranges(BLACK_BOXES["borehole"])
    signs = ["increasing" if least > 0 else "decreasing" for least, _ in ranges]
    header("stated", "median width", "gain")
    found = []
    for name, lipschitz in (("nothing", None), ("signs", signs), ("ranges of slopes", ranges)):
        results = over_seeds(partial(run, "borehole", budget=1000, lipschitz=lipschitz), 4)
        found.append(float(np.median([result.upper - result.lower for result in results])))
        row(name, found[-1], found[0] / found[-1])


def _cost(budget: int) -> tuple[float, float]:
    start = time.process_time()
    run("sum-20d", 0, budget=budget)
    return time.process_time() - start, gigabytes()


def driver() -> None:
    """The driver's own work on sum-20d, each run in a process of its own."""
    (few, _), (many, memory) = (alone(_cost, budget) for budget in (400, 4000))
    header("ms a call at 4,000", "GB", "time at 4,000 / time at 400")
    row(many / 4, memory, many / few)


if __name__ == "__main__":
    main(widths, one_sided, extended, knowledge, driver)
