"""What the package itself costs in one process: python -m benchmarks.overhead [PART ...]"""

from __future__ import annotations

import json
import resource
import tempfile
import time
import timeit
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from scipy import stats

import lipquant_dask as lq
from lipquant_dask.execution import journal as journals

from .problems import REFERENCE
from .tables import header, main, row


def _gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def _levels(name: str, budget: int, journal: Path | None = None) -> tuple[int, float, float]:
    problem, start = REFERENCE[name], time.perf_counter()
    options = {"lipschitz": problem.lipschitz, "vectorized": True, "progress": False, "journal": journal}
    result = lq.quantile(problem.model, problem.law, problem.alpha, budget=budget, **options)
    return result.calls, time.perf_counter() - start, _gigabytes()


def levels() -> None:
    """The level method with a vectorized f, each run in a process of its own."""
    doubles = np.random.default_rng(0).random(10**6)
    sort = min(timeit.repeat(lambda: np.sort(doubles), number=1, repeat=9))
    header("problem", "calls", "seconds", "sorts a million calls", "GB", "time for ten times the calls")
    for name, budgets in (
        ("paper-2d", (160_000, 1_500_000)),
        ("four-branch", (90_000, 10**6)),
        ("ishigami", (10**5, 1_500_000)),
    ):
        with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
            (few, short, _), (many, long, memory) = pool.map(_levels, [name] * 2, budgets)
        row(name, many, long, long / many * 1e6 / sort, memory, 10 ** (np.log(long / short) / np.log(many / few)))


def _load(path: Path) -> tuple[int, float, float]:
    start = time.perf_counter()
    count = len(journals.stored(path).evaluations.values)
    seconds, memory, lines = time.perf_counter() - start, _gigabytes(), path.read_text().splitlines()
    start = time.perf_counter()
    for line in lines:
        json.loads(line)
    return count, seconds / (time.perf_counter() - start), memory


def journal() -> None:
    """The journal: what it adds to 21 calls of 1 s, and loading it."""

    def slow(x: np.ndarray) -> float:
        time.sleep(1)
        return x[0]

    def timed(path: Path | None) -> float:
        start = time.perf_counter()
        lq.quantile(slow, stats.uniform(), 0.3, lipschitz=1, budget=21, journal=path, progress=False)
        return time.perf_counter() - start

    with tempfile.TemporaryDirectory(dir=".") as folder, ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        without = timed(None)
        added = timed(Path(folder, "slow.jsonl")) / without - 1
        pool.submit(_levels, "paper-2d", 1_500_000, large := Path(folder, "large.jsonl")).result()
        header("time added", "records", "loading / json.loads", "GB")
        row(f"{added:.2%}", *pool.submit(_load, large).result())


if __name__ == "__main__":
    main(levels, journal)
