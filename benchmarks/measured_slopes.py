"""How well a survey measures slopes: python -m benchmarks.measured_slopes"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import stats

import lipquant_dask as lq

from .problems import REFERENCE
from .slopes import SLOPES
from .tables import header, main, row


def true_slopes(problem: Any, box: np.ndarray) -> np.ndarray:
    """The least and the greatest central difference at 60,000 points in the box, on its faces and at its corners."""
    rng, d, steps = np.random.default_rng(0), box.shape[1], 1e-6 * np.diag(np.ptp(box, axis=0))
    is_at_an_end = rng.random((60_000, d)) < rng.choice([0, 0.5, 1], (60_000, 1))
    places = np.where(is_at_an_end, rng.integers(2, size=(60_000, d)), rng.random((60_000, d))).clip(1e-5, 1 - 1e-5)
    x = box[0] + places * np.ptp(box, axis=0)
    slopes = np.array([(problem.model(x + step) - problem.model(x - step)) / (2 * step.sum()) for step in steps])
    return np.array([slopes.min(axis=1), slopes.max(axis=1)])


def surveys() -> None:
    """With the command's default budget and margin, on the problems with known slopes in up to 12 inputs."""
    header("Problem", "Inputs", "Calls", "Inputs whose pasted range holds", "Worst shortfall of a measured slope")
    for name, problem in (REFERENCE | SLOPES).items():
        if isinstance(problem.law, list) and (d := len(problem.law)) <= 12:
            found = lq.slopes(problem.model, problem.law, budget=12 * d + 36, vectorized=True, progress=False)
            least, greatest, *box = np.transpose([each[:4] for each in found.by_response["f"].values()])
            truth, pasted = true_slopes(problem, np.array(box)), np.transpose(list(found.lipschitz.values()))
            holds = (pasted[0] <= truth[0]) & (truth[1] <= pasted[1])
            shortfall = np.maximum(least - truth[0], truth[1] - greatest) / np.abs(truth).max(axis=0)
            row(name, d, found.calls, int(holds.sum()), f"{max(shortfall.max(), 0):.0%}")


def suspects() -> None:
    """30 inputs with slopes known to within a fifth, of which one has the wrong sign. 20 such functions."""
    header("Runs", "Errors that name that input", "Median calls", "Most calls")
    is_named, calls = np.transpose(list(map(one_wrong_slope, range(100, 120))))
    row(len(calls), int(is_named.sum()), float(np.median(calls)), int(calls.max()))


def one_wrong_slope(seed: int, **options: Any) -> tuple[bool, int]:
    """Whether the error of a run names the input whose slopes are wrong, and the calls of that run."""
    rng = np.random.default_rng(seed)
    weights, wrong = rng.uniform(0.5, 2, 30), int(rng.integers(30))
    law = {f"part{k}": stats.uniform() for k in range(30)}
    stated = {name: (0.8 * weight, 1.2 * weight) for name, weight in zip(law, weights, strict=True)}
    weights[wrong] *= -8

    def f(x: np.ndarray) -> float:
        return weights @ (x + 0.02 * np.sin(5 * x))

    try:
        lq.quantile(
            f, law, 0.99, **{"method": "envelope", "lipschitz": stated, "budget": 200, "progress": False} | options
        )
    except lq.LipschitzError as error:
        return f"along part{wrong}." in str(error), error.partial.calls
    return False, 200


if __name__ == "__main__":
    main(surveys, suspects)
