"""A cantilever beam in physical units: first with a bound on each slope, then with each slope's range."""

import numpy as np
from scipy import stats

import lipquant_dask as lq

LAW = [
    stats.beta(0.9, 3.5, 65e9, 10e9),  # Young's modulus, in Pa
    stats.truncnorm(-5, 5, 300, 30),  # load, in N
    stats.uniform(2.5, 0.1),  # length, in m
    stats.beta(2.5, 4, 1.3e-7, 0.4e-7),  # second moment of area, in m^4
]
POWERS = np.array([-1, 1, 3, -1])


def deflection(x: np.ndarray) -> float:
    modulus, load, length, moment = x
    return load * length**3 / (3 * modulus * moment)


def slope_ranges() -> np.ndarray:
    """df/dxj is power * f / xj, itself a product of powers, so it is extreme at corners of the box."""
    corners = np.stack(np.meshgrid(*(each.support() for each in LAW)), axis=-1).reshape(-1, len(LAW))
    slopes = np.array([POWERS * deflection(corner) / corner for corner in corners])
    return np.column_stack([slopes.min(axis=0), slopes.max(axis=0)])


if __name__ == "__main__":
    ranges = slope_ranges()
    for title, lipschitz in (("Bounds on the slopes' sizes", abs(ranges).max(axis=1)), ("Ranges of slopes", ranges)):
        result = lq.quantile(
            deflection, LAW, 0.99, lipschitz=lipschitz, method="envelope", budget=48, batch=8, progress=False
        )
        print(f"{title}:\n{result}\n")
