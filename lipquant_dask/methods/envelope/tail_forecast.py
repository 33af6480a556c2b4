"""A forecast whose draws are concentrated in the surrogate's tail. It needs no boxes, and so suits many inputs.

A *forecast* is a weighted Monte Carlo sample of the inputs, with a prediction of f at each draw. It also holds the
lower and upper *envelopes* there, which are the tightest bounds on f that the evaluations and the Lipschitz bound give.
"""

import numpy as np

from ...bounds.evidence import Evidence
from ...bounds.partition import Partition
from ...bounds.upper_envelope import UpperEnvelope
from ...common.arrays import Floats
from ...problem.problem import Problem
from ...problem.subset_simulation import subset_simulation
from ..predictor import Predictor
from .forecast import Forecast


class TailForecast(Forecast):
    """A forecast from subset simulation on the surrogate."""

    def __init__(
        self,
        problem: Problem,
        partition: Partition,
        predictor: Predictor,
        evidence: Evidence,
        failed: Floats,
        count: int,
    ) -> None:
        self.problem = problem
        super().__init__(partition, predictor, evidence, 1.0, failed, count)

    def envelopes(self, z: Floats) -> tuple[Floats, Floats]:
        """Return the lower and the upper envelope of f at `z`.

        Where signs of slopes leave an envelope infinite, the partition's finite stand-in for infinity replaces it.
        """
        below, above = (UpperEnvelope.of(self.bound, sign, self.partition.cones)(z) for sign in (-1, 1))
        return np.maximum(-below, self.partition.limits[0]), np.minimum(above, self.partition.limits[1])

    def _draw(self, count: int) -> tuple[Floats, Floats, Floats, Floats]:
        self.bracket = self.partition.new_bracket()
        z, _, mass, *_ = subset_simulation(self.law, self.predict, self.problem.question, count, self.rng)
        return z, np.tile(mass, (3, 1)), *self.envelopes(z)
