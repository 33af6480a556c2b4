"""Draws from the undecided region, with what is known and what is predicted of f at each."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from ..problem.arrays import Bools, Floats, Ints, ranges
from .bracket import COMPUTED
from .partition import Partition
from .predictor import Predictor

DRAWS_PER_BOX = 6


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
    error : float
        What a new value is likely to leave in doubt at its own point.
    """

    def __init__(self, partition: Partition, failed: Floats, count: int) -> None:
        partition.even_out(count // DRAWS_PER_BOX)
        self.partition, self.bracket = partition, partition.bracket
        self.law, self.bound = partition.law, partition.bound
        cones, boxes = partition.cones, partition.boxes
        self.rng = np.random.default_rng([len(cones.values), len(failed)])
        self.error = float(np.median(cones.errors))
        self.called, self._successes = np.concatenate([cones.z, failed]), len(cones.z)
        self._extremes = cones.values.min() - self.bound.unit, cones.values.max() + self.bound.unit
        self._weights = self._axis_weights()
        self._predictor = Predictor(cones.z, cones.values, self._weights)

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
        self.z = np.maximum(upper - fractions * self.sides, np.nextafter(lower, np.inf))
        self.low, self.high = partition.envelope(chosen, self.z)
        self.guess = np.clip(self.predict(self.z), self.low, self.high)
        self.reached = self.bracket.bounds(self.low, self.high, self.mass)

    @property
    def value(self) -> float:
        return self.bracket.estimate(self.guess, self.mass)

    def attainable(self) -> tuple[float, float]:
        """The bounds that would be left if f were called everywhere."""
        low, high = (np.maximum(self.guess - self.error, self.low), np.minimum(self.guess + self.error, self.high))
        return self.bracket.bounds(low, high, self.mass)

    def predict(self, z: Floats) -> Floats:
        """Finite, and within the bound's reach of the data, whatever the predictor says."""
        return np.fmin(np.fmax(self._predictor(z), self._extremes[0]), self._extremes[1])

    def likely_to_succeed(self, z: Floats) -> Bools:
        """Whether each point is nearer to a call that succeeded than to one that failed."""
        if len(self.called) == self._successes or not len(z):
            return np.ones(len(z), bool)
        return KDTree(self.called * self._weights).query(z * self._weights)[1] < self._successes

    def _axis_weights(self) -> Floats:
        """Distances in which f is about as steep along every axis, and no axis that varies is ignored."""
        sides = np.where(self.law.varies, self.law.upper - self.law.lower, np.inf)
        return np.maximum(self.bound.steepness / self.bound.unit * self.law.varies, 1e-3 / sides)

    def _allot(self, mass: Floats, count: int) -> tuple[Ints, Floats]:
        """Systematic sampling: the number of draws in each box, and the mass of each draw."""
        step = mass[COMPUTED].sum() / count or 1.0
        light = mass[COMPUTED] < step
        marks = np.floor(np.cumsum(mass[COMPUTED] * light) / step + self.rng.random())
        draws = np.where(light, np.diff(marks, prepend=0), np.round(mass[COMPUTED] / step)).astype(np.intp)
        # A heavy box keeps its exact mass, which matters for atoms. The light ones share theirs.
        shared = mass[:, light].sum(axis=1, keepdims=True) / max(draws[light].sum(), 1)
        return draws, np.where(light, shared, mass / np.maximum(draws, 1)).repeat(draws, axis=1)
