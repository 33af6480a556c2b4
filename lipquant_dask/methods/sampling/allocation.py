"""How many calls to spend in each stratum, for the narrowest interval at the horizon.

A stratum of mass w that gets `density` calls for each unit of mass, on a side whose stakes sum to `total`, adds
``w * (total * (m - r) - density * cost(r, total / density))`` to the logarithm of the wealth, where r is its chance of
y >= t. So the claims that fall are those with ``m - P(y >= t)`` beyond ``(needed + costs) / total``. That margin is
what is made small.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ...arrays import Floats
from ...bounds.betting.stakes import best_credit

#: The most draws for each call. They cost the driver a few microseconds each, and too few add their own noise.
MOST_DRAWS = 1_000
#: What is searched: densities over the first side's total; the second side's total over it; and the price of a call.
DENSITIES, RATIOS, PRICES = np.geomspace(1e-4, 1e4, 129), np.geomspace(1e-3, 1e3, 31), np.geomspace(1e-6, 3, 24)


class Allocation(NamedTuple):
    chances: Floats
    margins: dict[int, float]


def allocate(mass: Floats, rates: dict[int, Floats], needed: float, calls: float) -> Allocation:
    """`rates` has, for each side, each stratum's chance of y >= t. Strata with like rates are treated alike."""
    kinds = np.column_stack([special.logit(each).round() for each in rates.values()])
    kind = np.unique(kinds, axis=0, return_inverse=True)[1].ravel()
    together = np.bincount(kind, mass)
    rates = {sign: np.bincount(kind, mass * each) / together for sign, each in rates.items()}
    chances, margins = _allocated(together.astype(float), rates, needed, calls)
    return Allocation(chances[kind], margins)


def _allocated(mass: Floats, rates: dict[int, Floats], needed: float, calls: float) -> Allocation:
    first, *others = rates
    ratios = RATIOS if others else np.ones(1)
    totals = {first: np.ones(len(ratios))} | {sign: ratios for sign in others}
    # Axes: ratio, stratum, density. Each side's cost is for each unit of its own total.
    boldness = {sign: totals[sign][:, None, None] / DENSITIES for sign in totals}
    costs = {sign: _cost(rates[sign][:, None], boldness[sign]) / boldness[sign] for sign in totals}
    choice = (sum(costs.values()) + PRICES[:, None, None, None] * DENSITIES).argmin(axis=-1)
    scale = calls / (DENSITIES[choice] @ mass)  # Axes: price, ratio.
    spreads, margins = {sign: _spread(mass, rates[sign]) for sign in totals}, {}
    for sign, relative in totals.items():
        total = scale * relative
        cost = np.take_along_axis(costs[sign][None], choice[..., None], axis=-1)[..., 0] @ mass
        margins[sign] = needed / total + cost + total * spreads[sign] / (2 * MOST_DRAWS * calls)
    price, ratio = np.unravel_index(np.sum(list(margins.values()), axis=0).argmin(), scale.shape)
    density = DENSITIES[choice[price, ratio]] * scale[price, ratio]
    # Enough draws that their noise costs each side a twentieth of a unit of wealth.
    noise = max((scale[price, ratio] * totals[sign][ratio]) ** 2 * spreads[sign] for sign in totals)
    chances = np.minimum(density / np.clip(10 * noise, 30 * calls, MOST_DRAWS * calls), 1)
    return Allocation(chances, {sign: float(each[price, ratio]) for sign, each in margins.items()})


def _cost(rate: Floats, boldness: Floats) -> Floats:
    """What a call takes from the logarithm of the wealth, on average, at the best credit."""
    below = 1 + boldness * best_credit(rate, boldness)  # The factor of a call that gives y < t.
    beyond = np.maximum(below - boldness, 1e-300)
    return np.maximum(below - 1 - boldness * rate - rate * np.log(beyond) - (1 - rate) * np.log(below), 0)


def _spread(mass: Floats, rates: Floats) -> float:
    """The variance of the rate from draw to draw, which more calls do not lessen but more draws do."""
    mean = mass @ rates
    return float(min(mass @ rates**2 - mean**2, mass @ (1 - rates) ** 2 - (mass.sum() - mean) ** 2))
