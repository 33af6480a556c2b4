"""A formula of several fitted surfaces, as one process. Its errors follow from theirs by the delta method."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...formulas.arithmetic import value_of
from ...formulas.tree import Node
from ...problem.limit_state import LimitState
from ..predictor.surface import Surface
from .mixture import Constant

WAYS = np.array([[0.0], [-1.0], [1.0]])


class Part(NamedTuple):
    """One output's fit."""

    #: Its prediction at some points, moved by so many deviations; and the surface whose correlations those have.
    shifted: Callable[[Floats, Floats], Floats]
    surface: Surface | Constant
    f_error: float


class Composite:
    """The errors of the `parts` are taken as independent. Its own deviation is at least `least`."""

    skewness = 0.0, 0.0

    def __init__(self, node: Node, state: LimitState, parts: Mapping[Node, Part], least: float) -> None:
        self._node, self._parts = node, {output: parts[output] for output in node.outputs}
        self._inputs, self._least = state.root.having("input"), least
        self.freedom = min((part.surface.freedom for part in self._parts.values()), default=Constant.freedom)

    def __call__(self, z: Floats) -> Floats:
        return self._at(z, {output: part.shifted(z, WAYS[0]) for output, part in self._parts.items()})

    def shifted(self, z: Floats, deviations: Floats | float) -> Floats:
        mean, deviation = self.margins(z, 0.0)
        return mean + deviations * deviation

    def margins(self, z: Floats, level: Floats | float) -> tuple[Floats, Floats]:
        mean, changes, biases = self._effects(z)
        return mean - level, np.sqrt(np.square([*changes, *biases, 0 * mean + self._least]).sum(axis=0))

    def covariance(self, z: Floats) -> Floats:
        (_, changes, biases), total = self._effects(z), np.zeros((len(z), len(z)))
        for part, change in zip(self._parts.values(), changes, strict=True):
            factors = change / part.surface.deviations(z)
            total += np.outer(factors, factors) * part.surface.covariance(z)
        return total + sum(np.outer(bias, bias) for bias in biases)

    def noise_at(self, z: Floats) -> Floats:
        pairs = zip(self._parts.values(), self._effects(z)[1], strict=True)
        each = [(change / part.surface.deviations(z)) ** 2 * part.surface.noise_at(z) for part, change in pairs]
        return np.sum([*each, np.full(len(z), self._least**2)], axis=0)

    def call_noise(self, z: Floats) -> Floats:
        return self.noise_at(z)

    def _effects(self, z: Floats) -> tuple[Floats, list[Floats], list[Floats]]:
        """The prediction; what one deviation of each part does to it; and half of what each stated `f_error` does."""
        rows = {output: np.broadcast_to(part.shifted(z, WAYS), (3, len(z))) for output, part in self._parts.items()}
        means = {output: row[0] for output, row in rows.items()}

        def effect(output: Node, low: Floats, high: Floats) -> Floats:
            return ((self._at(z, means | {output: high}) - self._at(z, means | {output: low})) / 2).clip(-1e100, 1e100)

        halves = {output: part.f_error / 2 for output, part in self._parts.items() if part.f_error}
        biases = [effect(output, means[output] - half, means[output] + half) for output, half in halves.items()]
        return self._at(z, means), [effect(output, *row[1:]) for output, row in rows.items()], biases

    def _at(self, z: Floats, outputs: Mapping[Node, Floats]) -> Floats:
        leaves = {node: z[:, node.label[1]] for node in self._inputs} | dict(outputs)
        return np.nan_to_num(value_of(self._node, leaves), nan=-1e100).clip(-1e100, 1e100)


class Gate(Composite):
    """One that is positive where its regime holds, whatever the level."""

    def margins(self, z: Floats, level: Floats | float) -> tuple[Floats, Floats]:
        return super().margins(z, 0.0)
