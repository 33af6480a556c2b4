"""Draw the manual's figures into docs/figures: python docs/tools/figures.py"""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import lipquant_dask as lq

FOLDER = Path(__file__).parents[1] / "figures"
QUIET: dict[str, Any] = {"journal": False, "progress": False}


def save(figure: Figure, name: str) -> None:
    figure.savefig(FOLDER / f"{name}.png", dpi=90)


def calls_and_bounds(name: str, result: lq.Result, height: float = 3.6) -> None:
    """Draw where the model was called, beside the bounds against the number of calls."""
    figure = Figure(figsize=(12, height), layout="constrained")
    for kind, ax in zip(("points", "bounds"), figure.subplots(1, 2), strict=True):
        result.plot(kind, ax)
    save(figure, name)


def sag(load: float, height: float) -> float:
    return 4 * load * 1000**3 / (210e3 * 40 * height**3)


def hill(x: np.ndarray) -> float:
    return np.sin(3 * x[0]) + x[1] ** 2


def wave(x: np.ndarray) -> float:
    return x[0] + 0.3 * np.sin(12 * x[0])


def bent(x: np.ndarray) -> float:
    return x[0] + 0.5 * np.sin(3 * x[1])


def bracket_inputs(size: float) -> dict[str, Any]:
    return {"load": stats.norm(1000, 100), "thickness": stats.norm(size, 0.02), "strength": stats.norm(400, 25)}


def main() -> None:
    beam = {"load": lq.law("gumbel", mean=2000, cov=0.12), "height": lq.law("uniform", nominal=50, tolerance=3)}
    signs = {"load": "increasing", "height": "decreasing"}
    calls_and_bounds("beam", lq.probability(sag, beam, 14, lipschitz=signs, budget=60, **QUIET), height=2.8)
    square, plane = [stats.uniform()] * 2, [stats.norm()] * 2
    calls_and_bounds("levels", lq.quantile(hill, square, 0.8, lipschitz=[3, 2], budget=3_000, **QUIET))
    calls_and_bounds("envelope", lq.quantile(wave, square[:1], 0.7, lipschitz=5, method="envelope", budget=14, **QUIET))
    calls_and_bounds("sampling", lq.quantile(bent, plane, 0.9, confidence=0.95, budget=400, **QUIET))
    calls_and_bounds("kriging", lq.probability(bent, plane, 3.5, method="kriging", rtol=0.2, **QUIET))
    options = QUIET | {"over": {"size": (1.6, 2.05)}, "rtol": 0.4, "at_most": 1e-4}
    curve = lq.curve(lambda load, thickness: load / thickness**2, bracket_inputs, "f > strength", **options)
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    curve.plot(figure.subplots())
    save(figure, "curve")


if __name__ == "__main__":
    main()
