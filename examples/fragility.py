"""Fragility curves of the frame in frame.py: how likely is each state of damage, against the earthquake's intensity?

With the argument --brute-force, it also counts the damage in 2,000 random analyses at each of three intensities.
"""

import sys

import numpy as np
from frame import LAW, drift
from scipy import stats

import lipquant_dask as lq

#: Each state of damage begins at this drift of a storey. A collapse counts as the worst damage.
DAMAGE = {"moderate": 0.01, "extensive": 0.02}
INTENSITIES, ANALYSES = (0.15, 0.3, 0.5), 2_000


def law(intensity: float) -> dict[str, object]:
    """The intensity is the median of the ground's peak acceleration, in g."""
    return LAW | {"peak": stats.lognorm(0.25, scale=intensity)}


def drift_or_collapse(x: np.ndarray) -> float:
    try:
        return drift(x)
    except RuntimeError:
        return np.inf


if __name__ == "__main__":
    curves = lq.curve(
        drift, law, list(DAMAGE.values()), over={"intensity": (0.1, 0.8)}, tol=0.15, budget=400, on_error="count"
    )
    print(curves)
    for intensity in INTENSITIES if "--brute-force" in sys.argv else ():
        rng = np.random.default_rng(0)
        points = np.column_stack([each.rvs(ANALYSES, random_state=rng) for each in law(intensity).values()])
        drifts = np.array(list(map(drift_or_collapse, points)))
        for (state, limit), curve in zip(DAMAGE.items(), curves, strict=True):
            value, lower, upper = curve.at(intensity)
            counted = np.mean(drifts > limit)
            print(f"At {intensity} g, {state}: {value:.3f} in [{lower:.3f}, {upper:.3f}]; brute force {counted:.4f}")
