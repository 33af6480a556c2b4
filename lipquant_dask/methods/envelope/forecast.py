"""Draws from the undecided region, with what is known and what is predicted of f at each."""

from abc import ABC, abstractmethod

import numpy as np

from ...arrays import Floats
from ...bounds.allowance import arithmetic_errors
from ...bounds.evidence import Evidence
from ...bounds.partition import Partition
from ...laws.base import Law
from ...problem.lipschitz import Lipschitz
from ..hazard import Hazard
from ..predictor import Predictor

DRAWS_AT_ONCE = 2_000


def axis_weights(law: Law, bound: Lipschitz) -> Floats:
    """Distances in which f is about as steep along every axis, and no axis that varies is ignored."""
    sides = np.where(law.varies, law.upper - law.lower, np.inf)
    return np.maximum(bound.steepness / bound.unit * law.varies, 1e-3 / sides)


class Forecast(ABC):
    """About `count` weighted draws that stand in for the mass that `bracket` has not retired.

    Attributes
    ----------
    z, mass : (n, d) and (3, n) arrays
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
        self.partition, self.bracket = partition, partition.bracket
        self.law, self.bound, cones = partition.law, partition.bound, partition.cones
        self.rng = np.random.default_rng([len(cones.values), len(failed)])
        self.called = np.concatenate([cones.z, failed])
        within_reach = cones.values.min() - self.bound.unit, cones.values.max() + self.bound.unit
        self._extremes = partition.limits if np.isfinite(partition.limits[0]) else within_reach
        self.hazard, self.predictor = Hazard(cones.z, failed, axis_weights(self.law, self.bound)), predictor
        self.z, self.mass, self.low, self.high = self._draw(count)
        self.guess = np.clip(self.predict(self.z), self.low, self.high)
        # At the draws, not at the points called, which may lie where the numbers are far larger.
        places = self.law.to_inputs(self.z) if len(self.z) else evidence.points
        values = self.guess if len(self.z) else evidence.values
        places = places[:: len(places) // 200 + 1]
        position_errors = factor * evidence.position_errors(places)
        self.rounding = float(np.median(arithmetic_errors(values)) + np.median(position_errors))
        allowed = evidence.allowance.of_new(evidence.values_near(float(np.median(values))))
        self.error = self.rounding + float(allowed.max(initial=0))
        self.error += factor * float(np.median(evidence.writing_errors(places)))
        self.reached = self.bracket.bounds(self.low, self.high, self.mass)

    @abstractmethod
    def _draw(self, count: int) -> tuple[Floats, Floats, Floats, Floats]:
        """`z`, `mass`, `low` and `high`."""

    @property
    def value(self) -> float:
        return self.bracket.estimate(self.guess, self.mass)

    @property
    def level(self) -> float:
        """The value of f that decides the answer."""
        return self.bracket.level(self.guess, self.mass)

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
