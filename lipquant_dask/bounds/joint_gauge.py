"""The interval of a formula on a box, from those of its branches. The maximum and the minimum rise with each."""

from collections.abc import Mapping

import numpy as np

from ..arrays import Bools, Floats
from ..formulas.arithmetic import value_of
from ..formulas.tree import Node
from .boxes import Boxes, Gauge


class JointGauge:
    """As a `Gauge`. After the formula's four ends come four for each branch. Their cones are numbered end to end."""

    def __init__(self, tree: Node, gauges: Mapping[Node, Gauge], level: float) -> None:
        self._tree, self._nodes, self._gauges, self._level = tree, list(gauges), list(gauges.values()), level
        self._firsts = np.cumsum([0, *(gauge.count for gauge in self._gauges)])
        self.count, self.first_ends = int(self._firsts[-1]), np.tile(self._gauges[0].first_ends, (len(gauges) + 1, 1))

    @property
    def pairs(self) -> int:
        return sum(gauge.pairs for gauge in self._gauges) // len(self._gauges)

    def steepness(self, boxes: Boxes) -> Floats:
        pairs = zip(self._gauges, self._of_each(boxes), strict=True)
        return np.sum([gauge.steepness(boxes) * self._is_open(ends) for gauge, ends in pairs], axis=0)

    def measure(self, boxes: Boxes, band: tuple[float, float], longest: int) -> Boxes:
        owners, cut_short = np.arange(len(boxes)).repeat(boxes.counts), np.zeros(len(boxes), bool)
        branch, found, pairs = np.searchsorted(self._firsts, boxes.cones, "right") - 1, [], []
        for k, (gauge, ends) in enumerate(zip(self._gauges, self._of_each(boxes), strict=True)):
            counts, cones = np.bincount(owners[branch == k], minlength=len(boxes)), boxes.cones[branch == k]
            own = Boxes(boxes.lower, boxes.upper, boxes.mass, ends, boxes.cut_short, counts, cones - self._firsts[k])
            own = gauge.measure(own, band, longest)
            is_open, new_owners = self._is_open(own.ends), np.arange(len(boxes)).repeat(own.counts)
            cut_short |= own.cut_short & is_open
            found.append(own.ends)
            pairs.append((new_owners * self.count + own.cones + self._firsts[k])[is_open[new_owners]])
        owners, cones = np.divmod(np.sort(np.concatenate(pairs)), self.count)
        ends = np.vstack([value_of(self._tree, dict(zip(self._nodes, found, strict=True))), *found])
        return Boxes(
            boxes.lower, boxes.upper, boxes.mass, ends, cut_short, np.bincount(owners, minlength=len(boxes)), cones
        )

    def _of_each(self, boxes: Boxes) -> list[Floats]:
        return np.split(boxes.ends[4:], len(self._gauges))

    def _is_open(self, ends: Floats) -> Bools:
        return (ends[0] <= self._level) & (self._level <= ends[3])
