"""Draws the README's picture, of the tutorial's beam: python docs/picture.py"""

from pathlib import Path

from matplotlib.figure import Figure

import lipquant_dask as lq


def sag(load: float, height: float) -> float:
    return 4 * load * 1000**3 / (210e3 * 40 * height**3)


law = {"load": lq.law("gumbel", mean=2000, cov=0.12), "height": lq.law("uniform", nominal=50, tolerance=3)}
result = lq.probability(sag, law, 14, lipschitz={"load": "increasing", "height": "decreasing"}, budget=60)
figure = Figure(figsize=(11, 2.8), layout="constrained")
for kind, ax in zip(("points", "bounds"), figure.subplots(1, 2), strict=True):
    result.plot(kind, ax)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=90)
