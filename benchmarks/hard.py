"""Kriging on problems that no surrogate fits well: python -m benchmarks.hard [PART ...]"""

from __future__ import annotations

import contextlib
import functools
import math
import resource
import time
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special, stats
from scipy.spatial.distance import cdist

import lipquant_dask as lq

from .ignition import IGNITION
from .simulators import SIMULATORS
from .tables import header, main, row

SEEDS = range(5_000, 5_010)
_CENTRES = (np.indices((8, 8)).reshape(2, -1).T + 0.5) / 8
FIELD = stats.multivariate_normal(np.zeros(64), np.exp(-cdist(_CENTRES, _CENTRES) / 0.3))


class Hard(NamedTuple):
    """P(model > threshold), where a call that fails counts."""

    name: str
    model: Any
    law: Any
    threshold: float
    probability: float


def strips(x: np.ndarray) -> float:
    """The logarithm of the conductivity of eight parallel strips, each of eight cells in series."""
    return float(np.log(np.mean(1 / np.exp(-x.reshape(8, 8)).mean(axis=1))))


@functools.cache
def _mesh(n: int = 32) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each entry of each bilinear element's stiffness: its two nodes, its value, and the element's cell."""
    i, j = np.indices((n, n)).reshape(2, -1)
    nodes = (i * (n + 1) + j)[:, None] + [0, 1, n + 2, n + 1]
    pairs = np.array([np.repeat(nodes, 4, axis=1).ravel(), np.tile(nodes, 4).ravel()])
    return (
        pairs,
        np.tile(linalg.circulant([4, -1, -2, -1]).ravel() / 6, n * n),
        np.repeat(i * 8 // n * 8 + j * 8 // n, 16),
    )


def seepage(x: np.ndarray, n: int = 32) -> float:
    """The flow across the unit square under a unit drop of head, where x is the log of each cell's conductivity."""
    return float(flow_by_cell(x, n).sum())


def flow_by_cell(x: np.ndarray, n: int) -> np.ndarray:
    """The power that each cell dissipates on an n by n mesh. The flow is their sum, and they are its gradient."""
    (rows, columns), stiffness, cells = _mesh(n)
    entries, side, size = stiffness * np.exp(x)[cells], n + 1, (n + 1) ** 2
    head = np.append(np.ones(side), np.zeros(size - side))
    is_free = (rows <= columns) & (rows >= side) & (columns < size - side)
    band = np.zeros((side + 2, size - 2 * side))
    np.add.at(band, (side + 1 + (rows - columns)[is_free], columns[is_free] - side), entries[is_free])
    head[side:-side] = linalg.solveh_banded(band, -np.bincount(rows, entries * head[columns], size)[side:-side])
    return np.bincount(cells, entries * head[rows] * head[columns])


def plateau(x: np.ndarray) -> float:
    """The output of two wind farms, which levels off at their rated speed."""
    return float(50 + ((x[:2] ** 3 - 27) / 1701).clip(0, 1) @ [20, 29.5] - 7 * (x[2] - 0.75))


def two_branches(x: np.ndarray) -> float:
    """Minus the limit state of Waarts, which jumps."""
    a, b, c = x
    return float(b + c - a if c <= 5 else b - c)


_WIND = stats.weibull_min(2, scale=8)
HARD = {
    problem.name: problem
    for problem in (
        *(Hard(*each) for each in SIMULATORS),
        Hard("strips", strips, FIELD, 1.75, 7.95e-5),
        Hard("seepage", seepage, FIELD, 6, 2.09e-4),
        Hard("plateau", plateau, [_WIND, _WIND, stats.norm(0.75, 0.045)], 100, 6.35e-4),
        Hard("two-branches", two_branches, [stats.norm(10, 0.5), stats.norm(), stats.norm(4)], 0, 2.69e-7),
    )
}


def run(problem: Hard, seed: int, options: dict[str, Any]) -> list[float]:
    """The value and both ends over the truth, the calls, whether it stopped on rtol, and the processor's time."""
    start = time.process_time()
    options = {"method": "kriging", "rtol": 0.4, "on_error": "count", "journal": False, "progress": False} | options
    result = lq.probability(problem.model, problem.law, problem.threshold, seed=seed, **options)
    ratios = [each / problem.probability for each in (result.value, result.lower, result.upper)]
    return [*ratios, result.calls, result.status == "rtol", time.process_time() - start]


def table(problems: Iterable[Hard], factor: float, seeds: range = SEEDS, **options: Any) -> None:
    figures = "value / truth", "mean", f"within {factor}", "range holds", "median width", "stopped below the truth"
    header("problem", "median calls", *figures, "seconds")
    with ProcessPoolExecutor(2) as pool:
        futures = {each.name: [pool.submit(run, each, seed, options) for seed in seeds] for each in problems}
        every: list[list[float]] = []
        for name, own in futures.items():
            every += (runs := [future.result() for future in own])
            row(name, *_summary(runs, factor))
    row("all", *_summary(every, factor))


def _summary(runs: list[list[float]], factor: float) -> list[Any]:
    value, lower, upper, calls, stopped, seconds = np.transpose(runs)
    near, holds = (1 / factor <= value) & (value <= factor), (lower <= 1) & (upper >= 1)
    counts = [f"{each.sum()} of {len(runs)}" for each in (near, holds, (stopped > 0) & (upper < 1))]
    spans = f"{value.min():.2f} to {value.max():.2f}", f"{value.mean():.2f}"
    return [
        float(np.median(calls)),
        *spans,
        *counts[:2],
        f"{np.median((upper - lower) / value):.2f}",
        counts[2],
        f"{np.median(seconds):.0f}",
    ]


def small() -> None:
    """With rtol=0.4 and a budget of 400."""
    table(HARD.values(), 1.5, budget=400)


def large() -> None:
    """With rtol=0.4, a budget of 1,500 and rounds of 100."""
    table(HARD.values(), 1.25, budget=1_500, batch=100)


def apart() -> None:
    """A model that played no part in choosing the settings, with both budgets."""
    table([Hard(*IGNITION)], 1.5, budget=400)
    table([Hard(*IGNITION)], 1.25, budget=1_500, batch=100)


def _by_openturns(problem: Hard, seed: int) -> tuple[float, int]:
    """The value over the truth, and the calls, of subset simulation with about 1,500 calls in all."""
    import openturns as ot

    marginals = problem.law.values() if isinstance(problem.law, dict) else problem.law
    d = len(FIELD.cov) if problem.law is FIELD else len(marginals)
    calls = 0

    def excess(u: Any) -> list[float]:
        nonlocal calls
        calls += 1
        with contextlib.suppress(RuntimeError):
            if problem.law is FIELD:
                return [problem.model(_field_root() @ u)]
            return [problem.model(np.array([law.isf(special.ndtr(-x)) for law, x in zip(marginals, u, strict=True)]))]
        return [1e9]

    ot.RandomGenerator.SetSeed(seed)
    response = ot.CompositeRandomVector(ot.PythonFunction(d, 1, excess), ot.RandomVector(ot.Normal(d)))
    method = ot.SubsetSampling(ot.ThresholdEvent(response, ot.Greater(), problem.threshold), 2.0, 0.1)
    method.setBlockSize(10)
    method.setMaximumOuterSampling(150 // math.ceil(-math.log10(problem.probability)))
    with contextlib.suppress(RuntimeError, TypeError):  # It raises if its levels stop short of the threshold.
        method.run()
        return method.getResult().getProbabilityEstimate() / problem.probability, calls
    return 0.0, calls


@functools.cache
def _field_root() -> np.ndarray:
    return np.linalg.cholesky(FIELD.cov)


def _peer_runs(name: str) -> np.ndarray:
    return np.transpose([_by_openturns(HARD[name], seed) for seed in SEEDS])


def peer() -> None:
    """OpenTURNS' subset simulation, with as many draws in each level as give about 1,500 calls."""
    header("problem", "median calls", "value / truth", "within 1.25")
    with ProcessPoolExecutor(2) as pool:
        for name, (value, calls) in zip(HARD, pool.map(_peer_runs, HARD), strict=True):
            near = f"{np.sum((value >= 0.8) & (value <= 1.25))} of {len(value)}"
            row(name, int(np.median(calls)), f"{value.min():.2f} to {value.max():.2f}", near)


def scale() -> None:
    """Large rounds: the frame as on 256 slots, and the driver's own work at 10,000 calls."""
    header("problem", "calls", "batch", "rounds", "value / truth", "range / truth", "seconds a call", "MB so far")
    for name, budget, batch in ("frame", 1_500, 256), ("strips", 10_000, 256), ("plateau", 10_000, 256):
        (_, model, law, threshold, truth), start = HARD[name], time.process_time()
        options: dict[str, Any] = {"method": "kriging", "on_error": "count", "journal": False, "progress": False}
        result = lq.probability(model, law, threshold, budget=budget, batch=batch, seed=SEEDS[0], **options)
        ends = f"{result.lower / truth:.2f} to {result.upper / truth:.2f}"
        cost = (time.process_time() - start) / budget, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
        row(name, result.calls, batch, len(result.history), result.value / truth, ends, *cost)


if __name__ == "__main__":
    main(small, large, apart, peer, scale)
