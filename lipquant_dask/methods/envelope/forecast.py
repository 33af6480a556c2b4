"""Monte Carlo draws from the undecided region of the inputs, with the bounds on f and its prediction at each.

A region is *undecided* while the range of f on it still matters to the answer. The bounds on f are its lower and upper
*envelopes*: the tightest bounds that the evaluations and the Lipschitz bound give. A *mass* is a probability.
"""

from abc import ABC, abstractmethod

import numpy as np

from ...bounds.allowance import arithmetic_errors
from ...bounds.evidence import Evidence
from ...bounds.partition import Partition
from ...common.arrays import Floats
from ...laws.base import Law
from ...problem.lipschitz import Lipschitz
from ..hazard import Hazard
from ..predictor import Predictor

#: The draws are compared with the pending points in chunks of this size, which limits the memory.
DRAWS_AT_ONCE = 2_000


def axis_weights(law: Law, bound: Lipschitz) -> Floats:
    """Return a scale for each axis that makes f about equally steep along all. No axis that varies gets zero."""
    sides = np.where(law.varies, law.upper - law.lower, np.inf)
    return np.maximum(bound.steepness / bound.unit * law.varies, 1e-3 / sides)


class Forecast(ABC):
    """A weighted sample of about `count` points that represents the probability mass which is still undecided.

    It holds the envelopes and the surrogate's prediction at each point, and serves to plan calls and to estimate the
    answer. No guaranteed bound depends on the sample.

    Attributes
    ----------
    z, mass : (n, d) and (3, n) arrays
        The draws, in the distribution's coordinates, and the least, computed and greatest mass that each represents.
    low, guess, high : (n,) arrays
        The lower envelope, the prediction and the upper envelope.
    reached : (float, float)
        An estimate of the bounds from the exact envelopes, without the loss due to the size of the boxes.
    called : (m, d) array
        The points called so far, with the failed ones at the end.
    error, rounding : float
        The likely uncertainty of f at a newly evaluated point, and the part of it due to floating-point arithmetic.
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
        self.reached = self.bracket.bounds(self.low, self.high, self.mass)
        # Estimate the errors at the draws, since the points called may lie where the numbers are far larger.
        places = self.law.to_inputs(self.z) if len(self.z) else evidence.points
        values = self.guess if len(self.z) else evidence.values
        # A huge value elsewhere can spoil the guesses, so none is taken as larger than the bounds on the answer.
        sizes = np.abs(values).clip(0, np.abs(self.reached).max() if partition.question.level_is_unknown else np.inf)
        places = places[:: len(places) // 200 + 1]
        position_errors = factor * evidence.position_errors(places)
        self.rounding = float(np.median(arithmetic_errors(sizes)) + np.median(position_errors))
        allowed = evidence.allowance.errors_of_new_values(evidence.values_near(float(np.median(values))))
        self.error = self.rounding + float(allowed.max(initial=0))
        self.error += factor * float(np.median(evidence.input_rounding_errors(places)))

    @abstractmethod
    def _draw(self, count: int) -> tuple[Floats, Floats, Floats, Floats]:
        """Return about `count` draws, their masses, and the lower and the upper envelope of f at each."""

    @property
    def value(self) -> float:
        """Return the estimate of the answer that the predictions at the draws give."""
        return self.bracket.estimate(self.guess, self.mass)

    @property
    def level(self) -> float:
        """Return the value of f that decides the answer: the threshold, or the predicted quantile."""
        return self.bracket.level(self.guess, self.mass)

    def assume_pending(self, pending: Floats) -> None:
        """Tighten the envelopes at the draws as if f had its predicted values at the `pending` points.

        This affects only the planning of calls, and never the partition or the reported bounds.
        """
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
        """Estimate the bounds that would remain if f were evaluated at every point."""
        low, high = (np.maximum(self.guess - self.error, self.low), np.minimum(self.guess + self.error, self.high))
        return self.bracket.bounds(low, high, self.mass)

    def predict(self, z: Floats) -> Floats:
        """Return the surrogate's predictions at `z`, clipped to a finite range set by the values and the slopes."""
        return np.fmin(np.fmax(self.predictor(z), self._extremes[0]), self._extremes[1])
