"""How many calls to spend where, and how much to stake, for the narrowest interval at the horizon.

The law is cut into strata by the prediction. One of mass w that gets `density` calls for each unit of mass, on a side
whose stakes sum to `total`, adds ``w * (total * (m - r) - density * cost(r, total / density))`` to the logarithm of
the wealth, where r is its chance of y >= t. So the claims that fall are those with
``m - P(y >= t)`` beyond ``(goal + costs) / total``, and that margin is what is made small.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Floats

#: The most draws for each call. They cost the driver a few microseconds each, and too few add their own noise.
MOST_DRAWS = 1_000
#: What is searched: densities over the first side's total; the second side's total over it; and the price of a call.
DENSITIES, RATIOS, PRICES = np.geomspace(1e-4, 1e4, 129), np.geomspace(1e-3, 1e3, 31), np.geomspace(1e-6, 3, 24)


class Strata(NamedTuple):
    mass: Floats
    #: For each side that is bet on, each stratum's chance of y >= t.
    rates: dict[int, Floats]


class Wager(NamedTuple):
    """One side's bet on a block."""

    stake: float
    #: Its expected cost for each draw; and the chance of y >= t in each stratum that `edges` cut out.
    cost: float
    edges: Floats
    rates: Floats


@dataclass
class Account:
    """One side's bets so far: the sum of its stakes, and the wealth that it must gain, costs included."""

    total: float
    needed: float

    def margin(self, total: Floats, cost: Floats) -> Floats:
        return (self.needed + cost) / (self.total + total)


def _pivot(rate: Floats, boldness: Floats) -> Floats:
    """The factor of a call that gives y < t, at the best credit. `boldness` is the stake over the chance."""
    return (1 + boldness + np.sqrt((1 - boldness) ** 2 + 4 * rate * boldness)) / 2


def credit(rate: Floats, boldness: Floats) -> Floats:
    """The credit at which the wealth grows fastest. For a timid stake it is the rate itself."""
    return (_pivot(rate, boldness) - 1) / boldness


def _cost(rate: Floats, boldness: Floats) -> Floats:
    pivot = _pivot(rate, boldness)
    surprised = np.maximum(pivot - boldness, 1e-300)
    return np.maximum(pivot - 1 - boldness * rate - rate * np.log(surprised) - (1 - rate) * np.log(pivot), 0)


def _spread(strata: Strata, sign: int) -> float:
    """The variance of the rate from draw to draw, which more calls do not lessen but more draws do."""
    rates = strata.rates[sign]
    mean = strata.mass @ rates
    return float(
        min(strata.mass @ rates**2 - mean**2, strata.mass @ (1 - rates) ** 2 - (strata.mass.sum() - mean) ** 2)
    )


def best_chances(strata: Strata, accounts: dict[int, Account], calls: int) -> Floats:
    """The chance of a call in each stratum, for `calls` further calls."""
    first, *others = strata.rates
    ratios = RATIOS if others else np.ones(1)
    totals = {first: np.ones(len(ratios))} | {sign: ratios for sign in others}
    # Axes: ratio, stratum, density. Each side's cost is for each unit of its own total.
    boldness = {sign: totals[sign][:, None, None] / DENSITIES for sign in totals}
    costs = {sign: _cost(strata.rates[sign][:, None], boldness[sign]) / boldness[sign] for sign in totals}
    choice = (sum(costs.values()) + PRICES[:, None, None, None] * DENSITIES).argmin(axis=-1)
    scale = calls / (DENSITIES[choice] @ strata.mass)  # Axes: price, ratio.
    margins = np.zeros_like(scale)
    for sign, relative in totals.items():
        total = scale * relative
        cost = total * (np.take_along_axis(costs[sign][None], choice[..., None], axis=-1)[..., 0] @ strata.mass)
        margins += accounts[sign].margin(total, cost + total**2 * _spread(strata, sign) / (2 * MOST_DRAWS * calls))
    price, ratio = np.unravel_index(margins.argmin(), margins.shape)
    density = DENSITIES[choice[price, ratio]] * scale[price, ratio]
    # Enough draws that their noise costs each side a twentieth of a unit of wealth.
    noise = max((scale[price, ratio] * totals[sign][ratio]) ** 2 * _spread(strata, sign) for sign in totals)
    return np.minimum(density / np.clip(10 * noise, 30 * calls, MOST_DRAWS * calls), 1)


def best_stake(strata: Strata, chances: Floats, sign: int, account: Account, calls: int) -> tuple[float, float, float]:
    """The stake on each draw, its expected cost, and the margin that it would leave after `calls` further calls."""
    open_ = chances > 0
    mass, chances, rates = strata.mass[open_], chances[open_], strata.rates[sign][open_]
    per_draw = max(float(mass @ chances), 1e-9)
    stakes = per_draw * np.geomspace(1e-3, 1e4, 300)
    costs = _cost(rates, stakes[:, None] / chances) @ (mass * chances) + stakes**2 * max(_spread(strata, sign), 0) / 2
    margins = account.margin(stakes * calls / per_draw, costs * calls / per_draw)
    best = margins.argmin()
    return float(stakes[best]), float(costs[best]), float(margins[best])
