"""A tolerance stack: the end play that 20 parts on a shaft leave in their housing, hot or cold, for 9,999 in 10,000."""

import numpy as np
from scipy import stats

import lipquant_dask as lq

#: Each kind of part: how many there are, its length and tolerance in mm, and its expansion for each kelvin.
PARTS = [(4, 12.0, 0.02, 11.5e-6), (6, 8.0, 0.03, 23e-6), (6, 1.5, 0.015, 18e-6), (4, 20.0, 0.05, 11.5e-6)]
LENGTH, TOLERANCE, EXPANSION = np.repeat([part[1:] for part in PARTS], [part[0] for part in PARTS], axis=0).T
HOUSING, HOUSING_EXPANSION = LENGTH.sum() + 0.3, 10.5e-6

LAW = [
    *(stats.truncnorm(-3, 3, length, tolerance / 3) for length, tolerance in zip(LENGTH, TOLERANCE, strict=True)),
    stats.uniform(HOUSING - 0.05, 0.1),
    stats.triang(0.4, -40, 140),  # warming from 20 C, in kelvins
    stats.uniform(0, 0.01),  # the shaft's tilt, in radians
]


def play(x: np.ndarray) -> float:
    *lengths, housing, warming, tilt = x
    return housing * (1 + HOUSING_EXPANSION * warming) - (1 + EXPANSION * warming) @ lengths / np.cos(tilt)


def slope_ranges() -> list[np.ndarray]:
    """From the formula's derivatives, with every factor at its least and at its greatest."""
    (*lengths, housing, warming, tilt) = np.array([each.support() for each in LAW])
    growth, secant = 1 + np.outer(EXPANSION, warming), 1 / np.cos(tilt)
    stack, swelling = (growth * lengths).sum(axis=0), EXPANSION @ lengths
    return [
        *(-growth * secant)[:, ::-1],
        1 + HOUSING_EXPANSION * warming,
        HOUSING_EXPANSION * housing - (swelling * secant)[::-1],
        -(stack * secant * np.tan(tilt))[::-1],
    ]


if __name__ == "__main__":
    print(lq.quantile(play, LAW, 1e-4, lipschitz=slope_ranges(), method="envelope", budget=24, batch=4, progress=False))
