"""For a shortfall: how far whole functions from the posterior differ in their mean excess over the quantile."""

import numpy as np

from ...arrays import Floats
from ...problem.subset_simulation import Tail
from .doubt import FUNCTIONS, Doubt
from .predictive import Predictive

#: A process's effect at a draw is judged from errors of so many deviations, either way.
NODES = np.array([[1.0], [2.5]])


class ExcessDoubt(Doubt):
    """Its draws lie all over the tail, and not only at its edge."""

    def __init__(self, predictive: Predictive, tails: list[Tail], count: int, rng: np.random.Generator) -> None:
        self._sign, self._level = predictive.sign, predictive.edge
        super().__init__(predictive, tails, count, rng)
        # Each tail's draws have errors of their own, so this is a mean over the posterior too.
        self._mean = sum(float(tail.mass @ self._excess_of(tail.guess)) for tail in tails)

    def factors(self, rng: np.random.Generator) -> Floats:
        if not self._mean:
            return np.ones(FUNCTIONS)
        errors, everywhere = [], np.ones(len(self.z), bool)
        for k, deviations in enumerate(self.deviations):
            own, widths = self._errors_drawn(k, everywhere, rng)
            errors.append((own * widths + self._noise[k] * rng.normal(size=len(self.z))) / deviations)
        means = self._excess(self.z, errors) @ self.mass
        return 1 + (means - np.median(means)) / self._mean

    def misplaced(self) -> Floats:
        curable = np.array([self._curable(k) for k in range(len(self.signs))]) / self.deviations
        return self.mass * curable * self._effects(self.z) / (self._mean or 1)

    def _spreads(self, predictive: Predictive, z: Floats, chance: Floats) -> Floats:
        effects = self._effects(z).sum(axis=0)
        return effects / (effects.max() or 1)

    def _effects(self, z: Floats) -> Floats:
        """For each process and draw, about what one deviation of that process does to the excess."""
        count, rows = len(self.mixture.processes), []
        for k in range(count):
            errors = [np.vstack([NODES, -NODES]) * float(j == k) for j in range(count)]
            up, down = np.split(self._excess(z, errors), 2)
            rows.append((np.abs(up - down) / (2 * NODES)).mean(axis=0))
        return np.array(rows)

    def _excess(self, z: Floats, errors: list[Floats]) -> Floats:
        """A row for each function. `errors` are each process's, in its inflated deviations."""
        mixture, count = self.mixture, len(self.mixture.regimes)
        values = mixture.regimes[0].surface.shifted(z, mixture.inflations[0] * errors[0])
        for k, gate in enumerate(mixture.gates, 1):
            gap, deviation = gate.margins(z, 0.0)
            own = mixture.regimes[k].surface.shifted(z, mixture.inflations[k] * errors[k])
            values = np.where(gap + deviation * errors[count + k - 1] > 0, own, values)
        return np.broadcast_to(self._excess_of(values), (len(errors[0]), len(z)))

    def _excess_of(self, values: Floats) -> Floats:
        return np.maximum(self._sign * (values - self._level), 0)
