"""The method for a curve: the probability of each event against one parameter, and where it crosses its limit.

The *nodes* are the values of the parameter at which the surrogate is simulated. More nodes cost no call of f.
"""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special

from ...common.options import Options
from ...laws.parametric import Design, DesignSpace
from ...problem.evaluations import Evaluations
from ..kriging.estimation import Range
from .case import LEAST, NEGLIGIBLE, Target
from .interpolation import ProbabilityCurve
from .method import DesignMethod

#: A curve begins with this many evenly spaced nodes, and adds others up to the maximum, no closer than this fraction of
#: the range except at a crossing.
FIRST_NODES, MOST_NODES, LEAST_SPACING = 9, 45, 1 / 600
#: A node is added where the interpolation's error takes more than this fraction of the allowed width.
INTERPOLATION_FRACTION = 0.5
#: A crossing has a node within this fraction of the range, and a checked node within the second.
NODE_AT_A_CROSSING, CHECK_AT_A_CROSSING = 1 / 64, 1 / 24
#: However steep the curve, the probits of those two nodes are within these distances of the limit's, and the
#: interpolation's error there is under the third.
PROBITS_AT_A_CROSSING = 0.3, 1.0, 0.02
#: If the whole curve is wanted, each node with a small probability has a checked node within this fraction of the
#: range.
CHECK_SPACING = 0.3
#: A crossing is resolved once its range is this fraction of the parameter's. But the probability there need not be
#: known more closely than the first relative width, and must be known within the second.
CROSSING_WIDTH, RELATIVE_WIDTHS_AT_A_CROSSING = 0.016, (0.08, 1.0)
#: With neither a tolerance nor a limit, the curve is resolved to this relative width.
DEFAULT_RTOL = 0.2


def first_nodes(space: DesignSpace) -> list[float]:
    return [space.rounded(x)[0] for x in np.linspace(space.lows, space.highs, FIRST_NODES)]


class CurveMethod(DesignMethod):
    """The method that resolves a whole curve for each event or, given only limits, the crossings of those."""

    def __init__(self, evaluations: Evaluations, options: Options) -> None:
        super().__init__(evaluations, options)
        self._span, self._curves = self._space.highs[0] - self._space.lows[0], list[ProbabilityCurve]()

    def _wants_the_whole(self, curve: ProbabilityCurve) -> bool:
        return curve.limit is None or self.stopping.tolerance.at(1.0) is not None

    def _review(self, is_precise: bool) -> list[Target]:
        self._curves, targets = [], []
        for event in range(len(self._events)):
            checked = (design[0] for design in self._checked_designs(event))
            nodes = {*first_nodes(self._space), *self._question.values, *checked}
            while True:
                curve, own = self._curve_through(event, sorted(nodes))
                if is_precise and [each for each in own if each.case.refine(each.allowed)]:
                    continue
                if not (new := [*self._further_nodes(curve)][: max(MOST_NODES - len(nodes), 0)]):
                    break
                nodes.update(new)
            required = self._nodes_to_check(event, curve)
            self._curves.append(curve)
            targets += [each._replace(must_be_checked=each.case.design[0] in required) for each in own]
        return targets

    def _curve_through(self, event: int, nodes: list[float]) -> tuple[ProbabilityCurve, list[Target]]:
        """Return the curve of an event through these nodes, and a target for each node."""
        cases = [self._case(event, (x,)) for x in nodes]
        ranges = [each.range_given(cases, self._space) for each in cases]
        curve = self._curve_of(event, nodes, ranges, [each.checking_calls for each in cases])
        weights = np.zeros(len(nodes))
        for crossing in curve.crossings:
            weights = np.maximum(weights, [np.interp(crossing.value, nodes, each) for each in np.eye(len(nodes))])
        allowed = itertools.starmap(lambda x, weight: self._allowed(curve, x, weight), zip(nodes, weights, strict=True))
        return curve, list(map(Target, cases, ranges, allowed))

    def _curve_of(self, event: int, nodes: list[float], ranges: list[Range], checks: list[int]) -> ProbabilityCurve:
        question = self._question
        names, limit = (question.events[event], self._space.names[0]), (question.limits[event], question.is_at_least)
        return ProbabilityCurve(*names, tuple(nodes), tuple(ranges), tuple(checks), *limit)

    def _allowed(self, curve: ProbabilityCurve, x: float, weight: float) -> float:
        """Return the allowed width of the range at x, which has this `weight` in the interpolation at a crossing."""
        value, lower, upper = curve.at(x)
        allowed = (self.stopping.tolerance.at(value) or DEFAULT_RTOL * value) if self._wants_the_whole(curve) else 1.0
        if curve.limit is not None and lower <= curve.limit <= upper:
            weight = 1.0
        if weight:
            ends = np.clip(x + CROSSING_WIDTH * self._span * np.array([-0.5, 0.5]), curve.nodes[0], curve.nodes[-1])
            change = float(np.ptp(curve.on_grid(ends)[0])) * CROSSING_WIDTH * self._span / float(np.ptp(ends))
            least, most = (min(value, 1 - value) * each for each in RELATIVE_WIDTHS_AT_A_CROSSING)
            allowed = min(allowed, min(max(change, least), most) / math.sqrt(weight))
        return max(allowed, NEGLIGIBLE)

    def _further_nodes(self, curve: ProbabilityCurve) -> Iterator[float]:
        """Yield nodes to add: at crossings that have none nearby, or else where the interpolation is too rough."""
        nodes = np.array(curve.nodes)
        wanted = [x for each in curve.crossings if (x := self._node_for_a_crossing(curve, each.value)) is not None]
        wanted = wanted or [x for k, x in enumerate((nodes[:-1] + nodes[1:]) / 2) if self._is_too_rough(curve, k, x)]
        yield from (x for each in wanted if (x := self._space.rounded(np.array([each]))[0]) not in curve.nodes)

    def _node_for_a_crossing(self, curve: ProbabilityCurve, x: float) -> float | None:
        """Return where to add a node so that the crossing near x is located, or None if it needs none."""
        k = int(curve.interval_of(np.array(x)))
        if curve.has_no_probit[k]:
            return (curve.nodes[k] + curve.nodes[k + 1]) / 2
        nearest = min(k, k + 1, key=lambda each: abs(curve.nodes[each] - x))
        value, lower, upper = _probit(curve.probabilities[nearest])
        is_near = abs(curve.nodes[nearest] - x) <= NODE_AT_A_CROSSING * self._span
        is_near &= abs(value - _probit(curve.limit)) <= max(PROBITS_AT_A_CROSSING[0], (upper - lower) / 2)
        is_smooth = curve.interpolation_error(np.array(x)) <= max(PROBITS_AT_A_CROSSING[2], (upper - lower) / 4)
        return None if is_near and is_smooth else x

    def _is_too_rough(self, curve: ProbabilityCurve, k: int, x: float) -> bool:
        """Return whether the interval k needs a node at its middle x, since the interpolation is too rough there."""
        (value, lower, upper), allowed = curve.at(x), INTERPOLATION_FRACTION * self._allowed(curve, x, 0.0)
        if x - curve.nodes[k] < LEAST_SPACING * self._span or upper <= NEGLIGIBLE:
            return False
        if curve.has_no_probit[k]:
            return upper - lower > max(allowed, 1_000 * NEGLIGIBLE)
        width = np.ptp(special.ndtr(_probit(value) + curve.interpolation_error(np.array(x)) * np.array([-1, 1])))
        # While the nodes themselves are more uncertain than the interpolation, another would not help.
        of_nodes = value * min(each.width / max(each.value, LEAST) for each in curve.probabilities[k : k + 2])
        return bool(width > max(allowed, of_nodes / 2))

    def _nodes_to_check(self, event: int, curve: ProbabilityCurve) -> set[float]:
        """Return the nodes that real calls must check. Nodes whose checks have begun are preferred."""
        begun, chosen = [design[0] for design in self._checked_designs(event)], set[float]()
        values = dict(zip(curve.nodes, (each.value for each in curve.probabilities), strict=True))

        def require(x: float, radius: float, probits: float = math.inf) -> None:
            near = [each for each in (*chosen, *begun) if abs(each - x) <= radius * self._span]
            near = [each for each in near if abs(_probit(values[each]) - _probit(curve.at(x).value)) <= probits]
            chosen.add(min(near or curve.nodes, key=lambda each: abs(each - x)))

        for crossing in curve.crossings:
            require(crossing.value, CHECK_AT_A_CROSSING, PROBITS_AT_A_CROSSING[1])
        if self._wants_the_whole(curve):
            least = max(NEGLIGIBLE, self.stopping.tolerance.absolute or 0.0)
            small = sorted((x for x in values if least < values[x] < 0.5), key=values.__getitem__)
            for k, x in enumerate(small):
                require(x, CHECK_SPACING if k else CHECK_SPACING / 2)
        if not chosen:
            require(min(values, key=lambda x: abs(_probit(values[x]) - _probit(curve.limit or 0.5))), 1.0)
        return chosen

    def _places_to_search(self) -> list[tuple[Design, float]]:
        """Return the first nodes at which a probability is small enough for an unseen region to change the answer."""
        places: list[tuple[Design, float]] = []
        for x in first_nodes(self._space):
            tails = [
                max(each.at(x).value, NEGLIGIBLE if self._wants_the_whole(each) else each.limit or 0.0)
                for each in self._curves
                if each.at(x).value < (0.5 if self._wants_the_whole(each) else 3 * (each.limit or 0.0))
            ]
            places += [((x,), min(tails))] if tails else []
        return places or [((x,), 0.5) for x in first_nodes(self._space)]

    def result_fields(self) -> dict[str, Any]:
        ends, unknown = [self._space.lows[0], self._space.highs[0]], [Range(math.nan, 0.0, 1.0)] * 2
        curves = self._curves or [self._curve_of(k, ends, unknown, [0, 0]) for k in range(len(self._events))]
        return self._common_fields([x for each in curves for x in each.probabilities]) | {"curves": tuple(curves)}


def _probit(probabilities: Any) -> Any:
    return special.ndtri(np.clip(probabilities, LEAST, 1 - LEAST))
