"""f as a mixture of experts: a surface for each regime, and a classifier for where each but the usual one lies."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ...arrays import Floats
from .process import Process, Regression
from .validation import UNTRIED


class Constant:
    """The surface of a regime that has one value, or too few to fit."""

    freedom, skewness, start = 1e6, (0.0, 0.0), np.empty(0)

    def __init__(self, value: float) -> None:
        self.value = value

    def __call__(self, z: Floats) -> Floats:
        return np.full(len(z), self.value)

    def shifted(self, z: Floats, deviations: Floats | float) -> Floats:
        return self(z)

    def margins(self, z: Floats, level: Floats | float) -> tuple[Floats, Floats]:
        return np.where(self(z) > level, 1e3, -1e3), self.deviations(z)

    def covariance(self, z: Floats) -> Floats:
        return np.zeros((len(z), len(z)))

    def deviations(self, z: Floats) -> Floats:
        return np.full(len(z), 1e-9)

    def noise_at(self, z: Floats) -> Floats:
        return np.zeros(len(z))

    def call_noise(self, z: Floats) -> Floats:
        return np.ones(len(z))


class Regime(NamedTuple):
    surface: Regression
    #: None for the usual regime.
    gate: Process | None = None


class Mixture:
    """A later regime overrides the earlier ones. The errors of all its `processes` are independent.

    They are each regime's surface, and then each gate. `inflations` multiply their deviations, and only the usual
    surface has been tried.
    """

    def __init__(self, regimes: Sequence[Regime], inflation: float) -> None:
        self.regimes, self.gates = list(regimes), [each.gate for each in regimes if each.gate]
        self.processes: list[Process] = [*(each.surface for each in regimes), *self.gates]
        self.inflations = np.array([inflation] + [UNTRIED] * len(self.gates) + [1.0] * len(self.gates))

    def with_regime(self, regime: Regime) -> "Mixture":
        return Mixture([*self.regimes, regime], self.inflations[0])

    def __call__(self, z: Floats) -> Floats:
        """The value in the likeliest regime."""
        values = self.regimes[0].surface(z)
        for regime, gate in zip(self.regimes[1:], self.gates, strict=True):
            values = np.where(gate(z) > 0, regime.surface(z), values)
        return values

    def shifted(self, z: Floats, deviations: Floats) -> Floats:
        """The same, moved by so many of its inflated deviations."""
        values = self.regimes[0].surface.shifted(z, self.inflations[0] * deviations)
        for regime, gate in zip(self.regimes[1:], self.gates, strict=True):
            values = np.where(gate(z) > 0, regime.surface.shifted(z, UNTRIED * deviations), values)
        return values

    def margins(self, z: Floats, level: float) -> tuple[Floats, Floats]:
        """A row for each process: how far it is above `level`, or a gate above zero; and its inflated deviation."""
        gaps, deviations = np.moveaxis(np.array([each.margins(z, level) for each in self.processes]), 1, 0)
        return gaps, deviations * self.inflations[:, None]

    def chance(self, of_each: Sequence[Floats] | Floats) -> Floats:
        """That f is on some side of a level, from the chance that each surface is, and that each gate is positive."""
        count, chance = len(self.regimes), of_each[0]
        for own, gate in zip(of_each[1:count], of_each[count:], strict=True):
            chance = gate * own + (1 - gate) * chance
        return chance

    def chance_above(self, z: Floats, level: float) -> Floats:
        return self.chance(special.ndtr(np.divide(*self.margins(z, level))))

    def conditions(self, regime: int, sign: int) -> dict[int, int]:
        """By process, the signs with which f is in this regime and on this side of a level. Its surface comes first."""
        count = len(self.regimes)
        return {regime: sign} | {count + k - 1: 1 if k == regime else -1 for k in range(max(regime, 1), count)}
