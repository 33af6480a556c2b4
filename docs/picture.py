"""Draws the README's picture: python docs/picture.py"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import lipquant_dask as lq

law = [stats.norm(0, 0.3), stats.uniform(0, 1)]
result = lq.quantile(lambda x: np.sin(3 * x[0]) + x[1] ** 2, law, 0.99, lipschitz=[3, 2], method="envelope", tol=0.05)
figure = Figure(figsize=(10, 3.6), layout="constrained")
for kind, ax in zip(("points", "bounds"), figure.subplots(1, 2, width_ratios=[1, 1]), strict=True):
    result.plot(kind, ax)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=90)
