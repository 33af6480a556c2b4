"""Where to call f next when it has one input.

On a line cones can tile exactly, and any sliver left between two costs a whole further call. So each cone
is laid against the edge of what is already proved.
"""

from __future__ import annotations

import numpy as np

from ..problem.arrays import Bools, Floats, Ints
from .aims import Aim
from .bracket import COMPUTED
from .forecast import Forecast

#: The part of a cone's predicted reach that is counted on.
TRUST = 0.98
#: A cone is laid against an edge if it then settles at least this part of what it could elsewhere.
EDGE_WORTH = 0.5
#: For this many calls, a gap that would take more than this many cones is first halved.
SURVEY_CALLS, SURVEY_CONES = 16, 4


class _Side:
    """One aim over the draws in order, each of which is also a possible centre."""

    def __init__(self, forecast: Forecast, aim: Aim, order: Ints) -> None:
        z, spacing = forecast.z[order, 0], forecast.spacing[order]
        weights = np.zeros(len(z))
        weights[aim.draws] = aim.weights
        self.weights, self.needed = weights[order], aim.worth
        self.margins = aim.margins(forecast.guess[order], forecast.error)
        steps = np.array([[-1.0, 1.0]])
        slopes = forecast.bound.scale * np.ones(2) + aim.sign * forecast.bound.drift @ steps
        with np.errstate(over="ignore"):
            left, right = (TRUST * self.margins / slope if slope > 0 else np.inf for slope in slopes)
        # A draw stands for the stretch up to its neighbours, so a cone must reach that far to cover it.
        self.first = np.searchsorted(np.maximum.accumulate(z - spacing), z - left)
        self.last = np.searchsorted(np.maximum.accumulate(z + spacing), z + right, "right")
        own = np.arange(len(z))
        self.first = np.where(self.margins > 0, np.minimum(self.first, own), own)
        self.last = np.where(self.margins > 0, np.maximum(self.last, own + 1), own)
        self._breaks = np.diff(z) > 2 * (spacing[1:] + spacing[:-1])

    def gains(self) -> Floats:
        sums = np.append(0, self.weights.cumsum())
        return np.minimum(sums[self.last] - sums[self.first], max(self.needed, 1e-6))

    def touching_edge(self, centre: int) -> Bools:
        """The centres that reach the easier end of the unproved stretch nearest to this one."""
        unproved, own = self.weights > 0, np.arange(len(self.weights))
        joined = unproved[1:] & unproved[:-1] & ~self._breaks
        starts, ends = own[unproved & ~np.append(False, joined)], own[unproved & ~np.append(joined, False)]
        heaviest = self.first[centre] + self.weights[self.first[centre] : self.last[centre]].argmax()
        stretch = np.searchsorted(ends, heaviest)
        edge = max(starts[stretch], ends[stretch], key=self.margins.__getitem__)
        return (self.first <= edge) & (edge < self.last)

    def lay(self, centre: int) -> None:
        covered = self.weights[self.first[centre] : self.last[centre]]
        self.needed -= covered.sum()
        covered[:] = 0


def _surveys(forecast: Forecast, order: Ints, sides: list[_Side], usable: Bools) -> list[int]:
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


def plan_line(forecast: Forecast, aims: list[Aim], horizon: int, least: int) -> tuple[Floats, int]:
    """As `plan_space`."""
    order = np.argsort(forecast.z[:, 0], kind="stable")
    sides, usable = ([_Side(forecast, aim, order) for aim in aims], forecast.likely_to_succeed(forecast.z[order]))
    chosen = _surveys(forecast, order, sides, usable)[:horizon]
    needed = horizon if chosen else 0
    for centre in chosen:
        for side in sides:
            side.lay(centre)
    while len(chosen) < horizon:
        short = any(side.needed > 1e-12 for side in sides)
        each = np.array([side.gains() for side in sides]) * usable
        gains = each.sum(axis=0)
        best = int(gains.argmax())
        if gains[best] <= 0 or (not short and len(chosen) >= least):
            break
        at_edge = gains * sides[each[:, best].argmax()].touching_edge(best)
        if at_edge.max() >= EDGE_WORTH * gains[best]:
            best = int(at_edge.argmax())
        for side in sides:
            side.lay(best)
        chosen.append(best)
        needed += short
    return forecast.z[order[chosen]], needed
