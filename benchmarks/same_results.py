"""Digests of a fixed set of runs: python -m benchmarks.same_results > FILE

A change that is meant to compute nothing new must leave the file as it was, on one machine.
"""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

import lipquant_dask as lq

U, N = stats.uniform(), stats.norm()
ROWS = np.random.default_rng(0).normal(size=(300, 2))
QUESTIONS = {"high": {"alpha": 0.9}, "low": {"alpha": 0.05}, "above": {"threshold": 1.5}}
QUESTIONS["below"] = {"threshold": 0.4, "below": True}


def f(x: np.ndarray) -> float:
    return float(x.sum() + 0.1 * np.sin(3 * x[0]))


def failing(x: np.ndarray) -> float:
    return np.nan if 0.3 < x[0] < 0.33 else f(x)


SAMPLED, KRIGED = {"confidence": 0.9, "budget": 60}, {"method": "kriging", "budget": 22, "rtol": 0.5, "batch": 4}
ENVELOPE = {"method": "envelope", "budget": 10, "batch": 5}
#: The model, the law and the options. The first few are asked every question, and the others two in turn.
RUNS: dict[str, tuple[Any, Any, dict[str, Any]]] = {
    "levels": (f, [U, U], {"lipschitz": 2, "budget": 400}),
    "levels, no constant": (f, [U, N], {"budget": 400}),
    "envelope": (f, [U, U], ENVELOPE | {"lipschitz": [1.3, 1]}),
    "sampling": (f, [U, N], SAMPLED),
    "kriging": (f, [N, N], KRIGED),
    "levels to f_error": (f, N, {"lipschitz": 1.3, "tol": 1e-2, "f_error": 4e-3}),
    "levels to tail_mass": (f, N, {"lipschitz": 1.3, "tol": 1e-7, "tail_mass": 1e-3}),
    "levels with failures": (failing, [U, U], {"lipschitz": 2, "rtol": 0.05, "on_error": "skip"}),
    "envelope, no constant": (f, [U, N], ENVELOPE | {"budget": 25}),
    "envelope, signs": (f, [U, U], ENVELOPE | {"lipschitz": "increasing"}),
    "envelope, a table": (f, ROWS, ENVELOPE | {"lipschitz": 2, "discrete": True}),
    "envelope, six inputs": (f, [N] * 6, ENVELOPE | {"lipschitz": [(0.7, 1.3)] + [(1, 1)] * 5}),
    "sampling, one side": (f, [U, U], SAMPLED | {"side": "upper", "seed": 3, "tol": 0.01}),
    "sampling, slopes": (f, [U, U], SAMPLED | {"lipschitz": 2}),
    "sampling, a copula": (f, lq.Joint([U, N], [[1, 0.5], [0.5, 1]]), SAMPLED | {"lipschitz": "increasing"}),
    "sampling, known": (f, [N, N], SAMPLED | {"known": (ROWS[:30], list(map(f, ROWS[:30]))), "known_drawn": True}),
    "kriging, a table": (f, ROWS, KRIGED | {"seed": 2}),
}


def digest(result: lq.Result) -> str:
    rounds = [(each.calls, each.value, each.lower, each.upper, each.certified) for each in (*result.history, result)]
    content = result.points.tobytes() + result.box.tobytes() + repr((rounds, result.lipschitz)).encode()
    return (
        f"{result.status} {result.calls} {result.lower!r} {result.upper!r} {hashlib.sha256(content).hexdigest()[:12]}"
    )


def outcomes(model: Any, law: Any, options: dict[str, Any], question: dict[str, Any]) -> Iterator[str]:
    ask = lq.quantile if "alpha" in question else lq.probability
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        result, resumed = (ask(model, law, **question, **options, journal="j", progress=False) for _ in range(2))
    yield from (digest(result), digest(resumed))
    for changes in ({"threshold": 1.0} if "alpha" in question else {"alpha": 0.7}, {"lipschitz": 4}):
        try:
            yield digest(result.rebound(**changes))
        except ValueError:
            yield "refused"
    if result.method == "kriging":
        yield repr((result.influence(), result.design_points()))


if __name__ == "__main__":
    turns = itertools.cycle([("high", "below"), ("low", "above")])
    for k, (name, run) in enumerate(RUNS.items()):
        for asked in QUESTIONS if k < 5 else next(turns):
            for outcome in outcomes(*run, QUESTIONS[asked]):
                print(f"{name}, {asked}: {outcome}", flush=True)
