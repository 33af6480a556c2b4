"""Where to call f next when it has one input.

On a line cones can tile exactly, and any sliver left between two costs a whole further call. Trying every draw as a
centre takes 5% fewer calls than the planner for many inputs, and 40% less time.
"""

import numpy as np

from ...arrays import Bools, Floats, Ints
from ...questions.bracket import COMPUTED
from .aims import Aim
from .box_forecast import BoxForecast

#: For this many calls, a gap that would take more than this many cones is first halved.
SURVEY_CALLS, SURVEY_CONES = 16, 4


class _Side:
    """One aim over the draws in order, each of which is also a possible centre."""

    def __init__(self, forecast: BoxForecast, aim: Aim, order: Ints) -> None:
        z, spacing = forecast.z[order, 0], forecast.spacing[order]
        weights = np.zeros(len(z))
        weights[aim.draws] = aim.weights
        self.weights, self.needed = weights[order], aim.worth
        self.margins = aim.margins(forecast.guess[order], forecast.error)
        steps = np.array([[-1.0, 1.0]])
        slopes = forecast.bound.scale * np.ones(2) + aim.sign * forecast.bound.drift @ steps
        with np.errstate(over="ignore"):
            left, right = (self.margins / slope if slope > 0 else np.inf for slope in slopes)
        # A draw stands for the stretch up to its neighbours, so a cone must reach that far to cover it.
        self.first = np.searchsorted(np.maximum.accumulate(z - spacing), z - left)
        self.last = np.searchsorted(np.maximum.accumulate(z + spacing), z + right, "right")
        own = np.arange(len(z))
        self.first = np.where(self.margins > 0, np.minimum(self.first, own), own)
        self.last = np.where(self.margins > 0, np.maximum(self.last, own + 1), own)

    def gains(self) -> Floats:
        sums = np.append(0, self.weights.cumsum())
        return np.minimum(sums[self.last] - sums[self.first], max(self.needed, 1e-6))

    def lay(self, centre: int) -> None:
        covered = self.weights[self.first[centre] : self.last[centre]]
        self.needed -= covered.sum()
        covered[:] = 0


def _surveys(forecast: BoxForecast, order: Ints, sides: list[_Side], usable: Bools) -> list[int]:
    """At first, the middles of the gaps between calls that would take many cones, the heaviest first.

    Cones laid before the answer is roughly known are spaced for the wrong level, and leave a sliver each.
    """
    if len(forecast.called) >= SURVEY_CALLS:
        return []
    mass = forecast.mass[COMPUTED, order]
    sums = np.append(0, mass.cumsum())
    cone_mass = np.max([sums[side.last] - sums[side.first] for side in sides], axis=0)
    gap = np.searchsorted(np.sort(forecast.called[:, 0]), forecast.z[order, 0])
    masses = np.bincount(gap, mass * usable)
    gaps = [(masses[k], np.flatnonzero((gap == k) & usable)) for k in np.argsort(-masses, kind="stable") if masses[k]]
    return [int(rows[len(rows) // 2]) for total, rows in gaps if total > SURVEY_CONES * np.median(cone_mass[rows])]


def plan_line(forecast: BoxForecast, aims: list[Aim], horizon: int, least: int) -> tuple[Floats, int]:
    """As `planner.plan`."""
    order = np.argsort(forecast.z[:, 0], kind="stable")
    sides, usable = ([_Side(forecast, aim, order) for aim in aims], forecast.hazard.is_safe(forecast.z[order]))
    chosen = _surveys(forecast, order, sides, usable)[:horizon]
    needed = horizon if chosen else 0
    for centre in chosen:
        for side in sides:
            side.lay(centre)
    while len(chosen) < horizon:
        short = any(side.needed > 1e-12 for side in sides)
        gains = np.sum([side.gains() for side in sides], axis=0) * usable
        best = int(gains.argmax())
        if gains[best] <= 0 or (not short and len(chosen) >= least):
            break
        for side in sides:
            side.lay(best)
        chosen.append(best)
        needed += 1 if short else 0
    return forecast.z[order[chosen]], needed
