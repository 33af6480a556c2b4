"""Draws from the undecided region, with what is known and what is predicted of f at each."""

from __future__ import annotations

import numpy as np
from scipy import special

from ...arrays import Floats, Ints, ranges
from ...bounds.allowance import arithmetic_errors
from ...bounds.bracket import COMPUTED
from ...bounds.evidence import Evidence
from ...bounds.partition import Partition
from ...laws.base import Law
from ...problem.lipschitz import Lipschitz
from ..predictor import Predictor
from .hazard import Hazard

#: Boxes are split until each holds about this many draws, so that the draws follow laws of any kind.
DRAWS_PER_BOX = 6
FEW_BOXES = 50
DRAWS_AT_ONCE = 2_000
#: Over a side of so many normal scores, the density is about even.
EVEN_SPAN = 0.1


def axis_weights(law: Law, bound: Lipschitz) -> Floats:
    """Distances in which f is about as steep along every axis, and no axis that varies is ignored."""
    sides = np.where(law.varies, law.upper - law.lower, np.inf)
    return np.maximum(bound.steepness / bound.unit * law.varies, 1e-3 / sides)


class Forecast:
    """About `count` weighted draws that stand in for the live boxes.

    Attributes
    ----------
    z, sides : (n, d) arrays
        The draws, and the sides of their boxes.
    mass, volume, spacing
        What each draw stands for: its mass, its volume up to a common factor, and its length on a line.
    low, guess, high : (n,) arrays
        The lower envelope, the prediction and the upper envelope.
    reached : (float, float)
        The bounds that the evaluations so far allow, without the loss to the boxes' size.
    called : (m, d) array
        The points called so far, those that failed last.
    error, rounding : float
        What a new value is likely to leave in doubt at its own point, and the arithmetic's part of that.
    """

    def __init__(
        self, partition: Partition, predictor: Predictor, evidence: Evidence, factor: float, failed: Floats, count: int
    ) -> None:
        partition.even_out(count // DRAWS_PER_BOX)
        self.partition, self.bracket = partition, partition.bracket
        self.law, self.bound = partition.law, partition.bound
        cones, boxes = partition.cones, partition.boxes
        self.rng = np.random.default_rng([len(cones.values), len(failed)])
        self.called = np.concatenate([cones.z, failed])
        self._extremes = cones.values.min() - self.bound.unit, cones.values.max() + self.bound.unit
        self.hazard, self.predictor = Hazard(cones.z, failed, axis_weights(self.law, self.bound)), predictor

        order = np.argsort(boxes.ends[0] / 2 + boxes.ends[3] / 2, kind="stable")
        draws, self.mass = self._allot(boxes.mass[:, order], count)
        chosen, slices = order.repeat(draws), draws.repeat(draws)
        lower, upper = boxes.lower.T[chosen], boxes.upper.T[chosen]
        self.sides = upper - lower
        self.spacing = self.sides[:, 0] / slices
        self.volume = (self.sides / self.sides.max(axis=0, initial=5e-324)).prod(axis=1) / slices
        # Within a box, one draw falls in each of equal slices along the first axis.
        fractions = self.rng.random(upper.shape)
        fractions[:, 0] = (ranges(np.zeros_like(draws), draws) + fractions[:, 0]) / slices
        self.z = np.clip(self._placed(lower, upper, fractions), np.nextafter(lower, np.inf), upper)
        self.low, self.high = partition.envelope(chosen, self.z)
        self.guess = np.clip(self.predict(self.z), self.low, self.high)
        # At the draws, not at the points called, which may lie where the numbers are far larger.
        places = self.law.to_inputs(self.z) if len(self.z) else evidence.points
        values = self.guess if len(self.z) else evidence.values
        places = places[:: len(places) // 200 + 1]
        position_errors = factor * evidence.position_errors(places)
        self.rounding = float(np.median(arithmetic_errors(values)) + np.median(position_errors))
        self.error = self.rounding + evidence.allowance_near(float(np.median(values)))
        self.error += factor * float(np.median(evidence.writing_errors(places)))
        self.reached = self.bracket.bounds(self.low, self.high, self.mass)

    @property
    def value(self) -> float:
        return self.bracket.estimate(self.guess, self.mass)

    @property
    def level(self) -> float:
        """The value of f that decides the answer."""
        return self.bracket.band(value := self.value, value)[0]

    def assume(self, pending: Floats) -> None:
        """Plan as if f had its predicted values at these points. The partition and the bounds know nothing of it."""
        if not len(pending):
            return
        values = self.predict(pending)[:, None]
        for begin in range(0, len(self.z), DRAWS_AT_ONCE):
            rows = slice(begin, begin + DRAWS_AT_ONCE)
            high = (values + self.bound.rises_of(1, pending, self.z[rows])).min(axis=0) + self.error
            low = (values - self.bound.rises_of(-1, pending, self.z[rows])).max(axis=0) - self.error
            self.high[rows] = np.clip(high, self.guess[rows], self.high[rows])
            self.low[rows] = np.clip(low, self.low[rows], self.guess[rows])
        self.reached = self.bracket.bounds(self.low, self.high, self.mass)

    def attainable(self) -> tuple[float, float]:
        """The bounds that would be left if f were called everywhere."""
        low, high = (np.maximum(self.guess - self.error, self.low), np.minimum(self.guess + self.error, self.high))
        return self.bracket.bounds(low, high, self.mass)

    def predict(self, z: Floats) -> Floats:
        """Finite, and within the bound's reach of the data, whatever the predictor says."""
        return np.fmin(np.fmax(self.predictor(z), self._extremes[0]), self._extremes[1])

    def _placed(self, lower: Floats, upper: Floats, fractions: Floats) -> Floats:
        """The points with these fractions of their box's mass above them, along each axis."""
        even = upper - fractions * self.sides
        if not self.law.has_normal_scores:
            return even
        start, end = self.law.to_normal(lower), self.law.to_normal(upper)
        sign = np.where(start + end > 0, -1, 1)  # Work in the nearer tail.
        ranks = fractions * special.ndtr(sign * start) + (1 - fractions) * special.ndtr(sign * end)
        return np.where(end - start > EVEN_SPAN, self.law.from_normal(sign * special.ndtri(ranks)), even)

    def _allot(self, mass: Floats, count: int) -> tuple[Ints, Floats]:
        """Systematic sampling: the number of draws in each box, and the mass of each draw."""
        step = mass[COMPUTED].sum() / count or 1.0
        light = mass[COMPUTED] < step
        # A few light boxes get a draw each, since the answer may lie in one: a rare value of a discrete input.
        light &= np.count_nonzero(light) > FEW_BOXES
        marks = np.floor(np.cumsum(mass[COMPUTED] * light) / step + self.rng.random())
        draws = np.where(light, np.diff(marks, prepend=0), np.round(mass[COMPUTED] / step).clip(1)).astype(np.intp)
        # A heavy box keeps its exact mass, which matters for atoms. The light ones share theirs.
        shared = mass[:, light].sum(axis=1, keepdims=True) / max(draws[light].sum(), 1)
        return draws, np.where(light, shared, mass / np.maximum(draws, 1)).repeat(draws, axis=1)
