"""Draws from the undecided region, with what is known and what is predicted of f at each."""

from __future__ import annotations

import numpy as np

from ..problem.arrays import Floats, ranges
from .bracket import COMPUTED
from .partition import Partition
from .predictor import Predictor


class Forecast:
    """About `count` weighted draws that stand in for the live boxes.

    Attributes
    ----------
    z, sides : (n, d) arrays
        The draws, and the sides of their boxes.
    low, guess, high : (n,) arrays
        The lower envelope, the prediction and the upper envelope.
    """

    def __init__(self, partition: Partition, predictor: Predictor, count: int, rng: np.random.Generator) -> None:
        partition.even_out(count // 6)
        self.bracket, self.predictor, boxes = partition.bracket, predictor, partition.boxes
        # Systematic sampling along the boxes in order of their envelopes: a draw for each `step` of mass.
        order = np.argsort(boxes.ends[0] / 2 + boxes.ends[3] / 2, kind="stable")
        mass = boxes.mass[:, order]
        step = mass[COMPUTED].sum() / count or 1.0
        light = mass[COMPUTED] < step
        marks = np.floor(np.cumsum(mass[COMPUTED] * light) / step + rng.random())
        draws = np.where(light, np.diff(marks, prepend=0), np.round(mass[COMPUTED] / step)).astype(np.intp)
        # A heavy box keeps its exact mass, which matters for atoms. The light ones share theirs.
        shared = mass[:, light].sum(axis=1, keepdims=True) / max(draws[light].sum(), 1)
        self.mass: Floats = np.where(light, shared, mass / np.maximum(draws, 1)).repeat(draws, axis=1)
        chosen = order.repeat(draws)
        lower, upper = boxes.lower.T[chosen], boxes.upper.T[chosen]
        self.sides = upper - lower
        # Within a box, one draw falls in each of equal slices along the first axis.
        fractions, slices = rng.random(upper.shape), draws.repeat(draws)
        fractions[:, 0] = (ranges(np.zeros_like(draws), draws) + fractions[:, 0]) / slices
        self.spacing = self.sides[:, 0] / slices
        self.z = np.maximum(upper - fractions * self.sides, np.nextafter(lower, np.inf))
        self.low, self.high = partition.envelope(chosen, self.z)
        self.guess = np.fmin(np.fmax(predictor(self.z), self.low), self.high)

    @property
    def value(self) -> float:
        return self.bracket.estimate(self.guess, self.mass)

    def attainable(self, error: float) -> tuple[float, float]:
        """The bounds that would be left if f were known, to within `error`, everywhere."""
        low, high = np.maximum(self.guess - error, self.low), np.minimum(self.guess + error, self.high)
        return self.bracket.bounds(low, high, self.mass)
