"""Several questions in one run, tables of scenarios and heavy tails. Run with python -m benchmarks.several."""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import lipquant_dask as lq

from .tables import header, main, row

LEVELS, SEEDS = [0.5, 0.9, 0.99], range(5_000, 5_006)
NORMALS, SLOPES = [stats.norm()] * 3, [(0.5, 1.5), (-1, 1), (-0.5, 0.5)]


def curved(x: np.ndarray) -> float:
    return x[0] + np.sin(x[1]) + 0.5 * np.hypot(x[2], 1)


def plane(x: np.ndarray) -> float:
    return x[0] + 2 * x[1]


def _calls_and_rounds(alpha: Any, **options: Any) -> tuple[int, int]:
    rounds: list[Any] = []
    result = lq.quantile(curved, NORMALS, alpha, progress=rounds.append, **options)
    return result.new_calls, len(rounds)


def three_levels() -> None:
    """The 0.5, 0.9 and 0.99 quantiles in one run, against three runs on one journal. Means over the seeds."""
    header("Method", "Calls", "Calls of three runs", "Rounds", "Rounds of the slowest")
    for name, options in {
        "Levels": {"lipschitz": SLOPES, "tol": 1.5},
        "Envelope": {"lipschitz": SLOPES, "tol": 0.4, "method": "envelope"},
        "Sampling": {"confidence": 0.95, "tol": 0.4},
        "Sampling with slopes": {"lipschitz": SLOPES, "confidence": 0.95, "tol": 0.2},
        "Kriging": {"method": "kriging", "tol": 0.1},
    }.items():
        found = []
        for seed in [{"seed": each} for each in SEEDS] if name.startswith(("Sampling", "Kriging")) else [{}]:
            with tempfile.TemporaryDirectory() as folder:
                apart = [_calls_and_rounds(x, journal=Path(folder, "j.jsonl"), **options, **seed) for x in LEVELS]
            calls, rounds = _calls_and_rounds(LEVELS, **options, **seed)
            found.append((calls, sum(n for n, _ in apart), rounds, max(n for _, n in apart)))
        row(name, *(round(each) if each > 100 else each for each in np.mean(found, axis=0).tolist()))


def scenarios() -> None:
    """Calls until the 0.99 quantile of 750 rows in five inputs is exact, with each slope known to within a half."""
    calls = []
    for seed in range(100, 120):
        rng = np.random.default_rng(seed)
        rows = rng.standard_t(4, (750, 5)) @ np.linalg.cholesky(0.4 + 0.6 * np.eye(5)).T
        weights, phases = rng.uniform(0.5, 2, 5) * rng.choice([-1, 1], 5), rng.uniform(0, 6, 5)

        def loss(x: np.ndarray, weights: np.ndarray = weights, phases: np.ndarray = phases) -> float:
            return float(weights @ (x + 0.4 * np.sin(x + phases)))

        slopes = np.sort([0.5 * weights, 1.5 * weights], axis=0).T
        result = lq.quantile(loss, rows, 0.99, lipschitz=slopes, budget=750, progress=False)
        assert result.is_exact
        assert result.value == sorted(map(loss, rows))[742]
        calls.append(result.calls)
    header("Tables", "Median calls", "Most calls")
    row(len(calls), float(np.median(calls)), max(calls))


def heavy_tails() -> None:
    """The level method's width for x1 + 2 x2 at 0.99 with 1,000 calls, against the best of ten values of tail_mass."""
    header("Inputs", "Slopes", "Default", "Best tail_mass", "Farthest input called")
    laws = {"t(3)": stats.t(3), "t(5)": stats.t(5), "Lognormal(1)": stats.lognorm(1), "Pareto(2)": stats.pareto(2)}
    for name, law in (laws | {"Normal": stats.norm()}).items():
        for slopes in [1.5, 3], None:
            options: dict[str, Any] = {"lipschitz": slopes, "budget": 1_000, "progress": False}
            own, *others = (
                lq.quantile(plane, [law] * 2, 0.99, tail_mass=mass, **options)
                for mass in (None, *np.geomspace(5e-3, 1e-5, 10))
            )
            best, farthest = min(each.upper - each.lower for each in others), float(np.abs(own.points).max())
            row(name, "stated" if slopes else "unknown", own.upper - own.lower, best, farthest)


def _reused(journal: str, budget: int) -> None:
    """Print the calls, and then the seconds and the peak megabytes after a run, its rebound, and its reopening."""
    import resource

    def run() -> lq.Result:
        law = [stats.uniform()] * 2
        return lq.quantile(plane, law, 0.9, lipschitz=5**0.5, budget=budget, journal=journal, progress=False)

    start, result = time.perf_counter(), run()
    print(result.calls, time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    for step in result.rebound, run:
        start = time.perf_counter()
        step()
        print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def many_calls() -> None:
    """A level run in two inputs with a journal, then its rebound, then the reopening of its journal."""
    header("Calls", "Rebound's time over the run's", "Its memory over the run's", "Seconds to reopen")
    for budget in 30_000, 200_000:
        with tempfile.TemporaryDirectory() as folder:
            code = f"from benchmarks.several import _reused; _reused({str(Path(folder, 'j.jsonl'))!r}, {budget})"
            output = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout
        calls, seconds, memory, again, more_memory, reopening, _ = map(float, output.split())
        row(int(calls), again / seconds, more_memory / memory, reopening)


if __name__ == "__main__":
    main(three_levels, scenarios, heavy_tails, many_calls)
