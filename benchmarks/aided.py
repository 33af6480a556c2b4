"""Kriging with gradients and with coarse models: python -m benchmarks.aided [PART ...]"""

from __future__ import annotations

import resource
import time
from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats

import lipquant_dask as lq

from .hard import HARD, flow_by_cell, seepage, strips, table
from .tables import header, main, row

SEEDS = range(6_000, 6_010)
#: The runs stop on rtol=0.4, unless they first spend this budget.
BUDGET = 400


def strips_with_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
    resistances = np.exp(-x.reshape(8, 8))
    conductivities = 1 / resistances.mean(axis=1, keepdims=True)
    return strips(x), (conductivities**2 * resistances / 8 / conductivities.sum()).ravel()


def seepage_with_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
    return float((by_cell := flow_by_cell(x, 32)).sum()), by_cell


def coarse_strips(x: np.ndarray) -> float:
    """Strips of four cells, each of which has the geometric mean of the conductivities of two."""
    return strips(x.reshape(32, 2).mean(axis=1).repeat(2))


def unrelated(x: np.ndarray, threshold: float) -> float:
    """A model with a tail like f's, which depends on differences between cells, and so has nothing to do with f."""
    contrast = x[::2].sum() - x[1::2].sum() + 3 * (x[:8].sum() - x[-8:].sum()) / 8
    return float(threshold * (contrast + np.sin(x[3])) / 15)


def gradients() -> None:
    """With gradient=True. The calls include those that check the gradient."""
    models = {"strips": strips_with_gradient, "seepage": seepage_with_gradient}
    table([HARD[name]._replace(model=f) for name, f in models.items()], 1.25, SEEDS, budget=BUDGET, gradient=True)


def coarse() -> None:
    """With up to 2,000 calls of a coarse model: strips of four cells, and seepage on an 8 by 8 mesh."""
    for name, model in ("strips", coarse_strips), ("seepage", partial(seepage, n=8)):
        table([HARD[name]], 1.25, SEEDS, budget=BUDGET, coarse=model, coarse_budget=2_000)


def misled() -> None:
    """With a coarse model that has nothing to do with f."""
    for problem in HARD["strips"], HARD["seepage"]:
        model = partial(unrelated, threshold=problem.threshold)
        table([problem], 1.25, SEEDS, budget=BUDGET, coarse=model, coarse_budget=2_000)


def unaided() -> None:
    """With neither."""
    table([HARD["strips"], HARD["seepage"]], 1.25, SEEDS, budget=BUDGET)


def many_inputs() -> None:
    """The driver's own work with gradients in 1,000 inputs, on a parabolic limit state whose probability is known."""
    along, across = np.linalg.qr(np.random.default_rng(0).normal(size=(1_000, 2)))[0].T

    def model(x: np.ndarray) -> tuple[float, np.ndarray]:
        return x @ along + 0.1 * (x @ across) ** 2, along + 0.2 * (x @ across) * across

    truth = stats.norm.expect(lambda u: special.ndtr(0.1 * u * u - 3.5))
    options: dict[str, Any] = {"method": "kriging", "rtol": 0.4, "journal": False, "progress": False}
    start = time.process_time()
    result = lq.probability(model, [stats.norm()] * 1_000, 3.5, budget=BUDGET, gradient=True, seed=SEEDS[0], **options)
    cost = (time.process_time() - start) / result.calls, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    header("calls", "value / truth", "range / truth", "seconds a call", "MB")
    row(result.calls, result.value / truth, f"{result.lower / truth:.2f} to {result.upper / truth:.2f}", *cost)


if __name__ == "__main__":
    main(gradients, coarse, misled, unaided, many_inputs)
