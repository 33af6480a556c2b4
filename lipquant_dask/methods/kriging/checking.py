"""The record of one round of importance sampling on f, with the surrogate's distribution that it corrects.

Here y is f or -f, so that the tail is where y exceeds the *level*. The *total* is the sum over that tail which decides
the answer: its probability, or for a shortfall the mean excess of y over the level.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...common.arrays import LARGEST, Floats
from ...problem.formulas.tree import Node

#: In the logarithm of the tail probability, a summary's bin is as wide as this fraction of its distance from the level.
#: Within about the second distance, the bins narrow no further.
BIN_FRACTION, FINEST_DISTANCE = 0.05, 0.1


class Summary(NamedTuple):
    """The surrogate's distribution of y, as the rising mean `values` of narrow bins, and their `masses`."""

    values: Floats
    masses: Floats
    #: This is the relative standard error of the total, from the simulation.
    error: float = 0.0

    @classmethod
    def of(cls, y: Floats, masses: Floats, level: float, error: float) -> Summary:
        """Summarise a weighted sample. No bin spans the level, and equal values share a bin."""
        y, which = np.unique(y, return_inverse=True)
        masses = np.bincount(which, masses).clip(1e-300)
        above = masses[::-1].cumsum()[::-1]
        ranks = np.log(max(masses[y > level].sum(), above[-1]) / (above - masses / 2))
        _, bins = np.unique(
            2 * np.floor(np.arcsinh(ranks / FINEST_DISTANCE) / BIN_FRACTION) + (y > level), return_inverse=True
        )
        totals, firsts = np.bincount(bins, masses).astype(float), y[np.searchsorted(bins, np.arange(bins[-1] + 1))]
        return cls(firsts + np.bincount(bins, masses * (y - firsts[bins])) / totals, totals, error)

    def mass_above(self, level: float) -> float:
        return float(self.masses[self.values > level].sum())

    def error_at(self, level: float, own_level: float) -> float:
        """Return the total's relative standard error at `level`, which may split a bin unless it is `own_level`."""
        if level == own_level or not (self.mass_above(level) and self.mass_above(own_level)):
            return self.error
        distance = math.log(self.mass_above(level) / self.mass_above(own_level))
        return math.hypot(self.error, BIN_FRACTION * math.hypot(distance, FINEST_DISTANCE) / 2)

    def total(self, level: float, is_a_shortfall: bool) -> float:
        return float(self.masses @ self.score(level, 0.0, is_a_shortfall, self.values))

    def score(self, level: float, bandwidth: float, is_a_shortfall: bool, y: Floats) -> Floats:
        """Return the score s(y), whose mean is the total: 1 if y exceeds the level, or for a shortfall the excess.

        For a probability, the step at the level is smoothed, so that a call counts by its residual and not only by its
        side. The score rises from 0 to 1 as the tail probability falls from exp(`bandwidth`) times that at the level to
        exp(-`bandwidth`) times it.
        """
        if is_a_shortfall:
            return np.maximum(y.clip(-LARGEST, LARGEST) - level, 0)
        if not bandwidth or not (tail := self.mass_above(level)):
            return (y > level).astype(float)
        is_above, beyond = self.values > level, self.masses[::-1].cumsum()[::-1]
        heights = (0.5 + np.log(tail / (beyond - is_above * self.masses).clip(1e-300)) / (2 * bandwidth)).clip(0, 1)
        upper = np.interp(y, [level, *self.values[is_above]], [0.5, *heights[is_above]])
        is_below = self.values < level
        at_level = heights[self.values == level].min(initial=0.5)
        return np.where(y > level, upper, np.interp(y, [*self.values[is_below], level], [*heights[is_below], at_level]))


class CheckRound(NamedTuple):
    """One round of importance sampling. All of it is recorded before its calls are made."""

    #: This identifies the question and the input distribution.
    question: str
    #: This is 1 if y is f, and -1 if it is -f.
    side: int
    level: float
    bandwidth: float
    #: This is the rescaled formula whose value the surrogate predicts, or None if it predicts f itself.
    formula: Node | None
    summary: Summary
    #: This is the relative standard error of the total, by the surrogate's own posterior.
    surrogate_error: float
    #: These are the two parts of the predicted variance of the round's correction, over all the points that it could
    #: have drawn: from those where y is lower than predicted, and from those where it is higher.
    variances: Floats
    points: Floats
    #: For each point, these are the predicted y and the importance weight.
    predicted: Floats
    weights: Floats
    #: This is true if the particles were a coarse model's `ImportanceSample`, whose error all such rounds share.
    is_resampled: bool = False

    def as_plain_data(self) -> dict[str, Any]:
        formula = self.formula and _as_tuples(self.formula)
        fields = self._asdict() | self.summary._asdict() | {"formula": formula}
        del fields["summary"]
        return {name: tuple(x.ravel().tolist()) if isinstance(x, np.ndarray) else x for name, x in fields.items()}

    @classmethod
    def of(cls, record: Mapping[str, Any], d: int) -> CheckRound:
        """Return the round that `as_plain_data` turned into this record, for a problem with `d` inputs."""
        fields = {name: record[name] for name in cls._fields if name != "summary"}
        fields |= {name: np.array(record[name], float) for name in ("variances", "predicted", "weights")}
        fields["points"] = np.reshape(record["points"], (-1, d))
        fields["formula"] = record["formula"] and _as_node(record["formula"])
        return cls(summary=Summary(np.array(record["values"]), np.array(record["masses"]), record["error"]), **fields)


def _as_tuples(node: Node) -> tuple[Any, ...]:
    return node.op, tuple(map(_as_tuples, node.args)), node.label


def _as_node(stored: Sequence[Any]) -> Node:
    return Node(stored[0], tuple(map(_as_node, stored[1])), stored[2])
