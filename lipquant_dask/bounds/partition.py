"""Bounds from evaluations that lie anywhere, at no further calls to f.

Every evaluation puts a cone above f and one below it. The lowest upper cone is the envelope u, the highest
lower cone is l, and their quantiles are the tightest bounds that the data allow. A partition into boxes
closes in on those quantiles from the safe side.
"""

from collections.abc import Mapping

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..formulas.tree import Node
from ..problem.lipschitz import Lipschitz
from ..problem.problem import Problem
from ..questions.bracket import COMPUTED, Bracket, Extent
from ..questions.limit import Limit
from .boxes import PAIRS_AT_ONCE, Boxes, Gauge
from .evidence import Cones
from .extent import extent_of
from .joint_gauge import JointGauge
from .open_ends import far_limits, without_its_skin

#: How far, from a bound to its likely limit, lies the level at which boxes are split. Short runs save 4% of the calls.
LEAD = 0.6
#: Among many boxes a pass costs more than its splits do. So it looks further ahead, which takes a quarter less time.
MANY_BOXES, LONG_LEAD = 100_000, 1.0
#: The work of making a box, in units of the work of measuring one cone over it.
BOX_WORK = 4
#: Lists are cut short where they would hold more than this part of the work, over d**3. In many dimensions
#: a large box meets so many cones that the work would be gone before any box was small.
LISTED = 1 / 4
#: Boxes are few if the others are so many times more. Evening those out apart saves a quarter of a long last round.
FEW = 100


class Partition:
    """The live boxes, with the bracket that holds the mass of all others.

    With a `limit` on the answer, it works on each bound by how near that could come to deciding it.
    """

    def __init__(
        self,
        problem: Problem,
        bound: Lipschitz,
        cones: Cones,
        work: float,
        bracket: Bracket | None = None,
        limit: Limit | None = None,
    ) -> None:
        self.limit = limit and limit.times(problem.question.direction)
        self.law = without_its_skin(problem)
        self.bound, self.cones = bound, cones
        #: Signs leave f unbounded on many boxes. The bracket is then that of f clipped to these limits, whose
        #: quantile is f's own, clipped.
        self.limits = far_limits(problem, cones.values)
        self._problem, self.question = problem, problem.question
        self.bracket = bracket or self.new_bracket()
        self._gauge = self._new_gauge()
        self.bracket.mass_unknown = self.law.outside
        self._made, self._listed = 0, int(LISTED * work / self.law.dimension**3)
        lower, upper, count = self.law.lower[:, None], self.law.upper[:, None], self._gauge.count
        mass, ends = self.law.masses(lower.T, upper.T), self._gauge.first_ends
        whole = Boxes(lower, upper, mass, ends, np.zeros(1, bool), np.array([count]), np.arange(count))
        self._narrow(self._measure(whole, 1))
        self.refine(work, slack=0.02)

    def new_bracket(self) -> Bracket:
        """One that has seen no cell, for f within the `limits`."""
        return self.question.bracket(self.law, self._extent)

    def _extent(self, sign: int) -> Extent:
        return extent_of(self._problem, self.bound, self.cones, sign).finite(sign * self.limits[sign > 0])

    def _new_gauge(self) -> Gauge | JointGauge:
        return Gauge(self.bound, self.cones, self.limits)

    @property
    def work(self) -> int:
        return self._gauge.pairs + BOX_WORK * self._made

    @property
    def bounds(self) -> tuple[float, float]:
        return self.bracket.within(self.limits)

    @property
    def width(self) -> float:
        return self.bounds[1] - self.bounds[0]

    @property
    def side(self) -> int:
        """That of the limit on which the bracket lies, or 0."""
        return self.limit.side(*self.bounds) if self.limit else 0

    def refine(self, work: float, slack: float) -> None:
        """Split until `work` is done, or the bounds are within `slack` of their width from their limits."""
        while self.work < work:
            gaps = self._gaps(slack)
            if self._parts(gaps).sum() <= slack:
                return
            worth = self._worth(gaps)
            if not worth.any():
                return
            self._split(worth >= 0.5 * worth[worth > 0].mean())

    def even_out(self, count: int) -> None:
        """Split until no live box has more than 1/`count` of the live mass, so its density is about even."""
        for _ in range(60):
            mass = self.boxes.mass[COMPUTED]
            heavy = self._heavier(self.boxes, most := mass.sum() / count)
            if not heavy.any():
                return
            if np.count_nonzero(heavy) * FEW < len(heavy):
                self._split_down(heavy, most)
            else:
                self._split(heavy)

    def _heavier(self, boxes: Boxes, most: float) -> Bools:
        heavy = boxes.mass[COMPUTED] > most
        heavy[heavy] = self._divisible(boxes.where(heavy))
        return heavy

    def _split_down(self, chosen: Bools, most: float) -> None:
        """Split these and their parts until none is heavier than `most`, with only one pass over all the boxes."""
        parts = self.boxes.where(chosen)
        for _ in range(60):
            if not (heavy := self._heavier(parts, most)).any():
                break
            parts = parts.where(~heavy).joined(self._measure(self._halves(parts.where(heavy)), len(self.boxes)))
        self._narrow(self.boxes.where(~chosen).joined(parts))

    def sampled_bounds(self) -> tuple[float, float]:
        """An estimate of the bounds that endless splitting would reach, from one random point in each box."""
        lower, upper = self.boxes.lower.T, self.boxes.upper.T
        z = lower + np.random.default_rng(0).random(lower.shape) * (upper - lower)
        return self.bracket.bounds(*self.envelope(np.arange(len(z)), z), self.boxes.mass)

    def envelope(self, boxes: Ints, z: Floats) -> tuple[Floats, Floats]:
        """l and u at one point in each of these boxes, so far as they lie within the band."""
        spots = self.boxes.take(boxes)
        spots.lower = spots.upper = z.T.copy()
        ends = self._measure(spots, 1).ends
        return ends[0], ends[3]

    def _gaps(self, slack: float) -> Floats:
        """An estimate of how far splitting can move the lower and the upper bound."""
        low, most_low, least_high, high = self.boxes.ends[:4]
        # The envelopes' mid-values give the better estimate, which saves a tenth of the calls in four dimensions.
        gaps = self._gaps_to(low / 2 + most_low / 2, least_high / 2 + high / 2)
        if gaps.min() > 0 and self._parts(gaps).sum() > slack:
            return gaps
        # Over a few large boxes they can miss a gap. The extremes cannot.
        return self._gaps_to(most_low, least_high) / 3

    def _parts(self, gaps: Floats) -> Floats:
        """As parts of the width, or of the way that each bound has to go."""
        ways = np.full(2, self.bracket.width)
        if self.limit and not self.side:
            ways = np.abs(np.subtract(self.bounds, self.limit.under))
        with np.errstate(over="ignore"):  # A bound may be within a few doubles of a limit of zero.
            return np.divide(gaps, ways, out=np.zeros(2), where=(ways > 0) & (ways < np.inf)).clip(-1e100, 1e100)

    def _gaps_to(self, low: Floats, high: Floats) -> Floats:
        lower, upper = self.bracket.bounds(low, high, self.boxes.mass)
        return np.array([lower - self.bracket.lower, self.bracket.upper - upper])

    def _worth(self, gaps: Floats) -> Floats:
        """Each bound's gap, shared among the boxes by what their splitting could do to bring it to a goal ahead."""
        bracket, (low, most_low, least_high, high) = self.bracket, self.boxes.ends[:4]
        ahead = (LONG_LEAD if len(low) > MANY_BOXES else LEAD) * gaps
        for_lower = bracket.improvable(-1, low, most_low, bracket.lower + ahead[0])
        for_upper = bracket.improvable(+1, high, least_high, bracket.upper - ahead[1])
        mass = self.boxes.mass[COMPUTED] * self._divisible(self.boxes)
        worth = np.zeros(len(mass))
        for part, gains in zip(self._parts(gaps), (for_lower, for_upper), strict=True):
            if total := mass @ gains:
                worth += part * (mass / total) * gains
        return worth

    def _divisible(self, boxes: Boxes) -> Bools:
        return self._rises(boxes).max(axis=0) > 0

    def _rises(self, boxes: Boxes) -> Floats:
        """How far f can move along each side, or zero for a side too short to halve."""
        sides = boxes.upper - boxes.lower
        halvable = sides > 2.0**-51 * (np.abs(boxes.upper) + self.law.magnitude[:, None]) + 1e-323
        return sides * halvable * self._gauge.steepness(boxes)

    def _split(self, chosen: Bools) -> None:
        parts = self._halves(self.boxes.where(chosen))
        # A pass over a few boxes costs as much as one over a hundred.
        for _ in range(4):
            if len(parts) > 48 or len(parts.cones) > PAIRS_AT_ONCE or not self._divisible(parts).all():
                break
            parts = self._halves(parts)
        self._narrow(self.boxes.where(~chosen).joined(self._measure(parts, len(self.boxes))))

    def _halves(self, boxes: Boxes) -> Boxes:
        """Each box cut across the side along which f can move most. Empty halves are dropped."""
        lower, upper, mass = self.law.halves(boxes.lower.T, boxes.upper.T, self._rises(boxes).argmax(axis=0))
        halves = boxes.take(np.arange(len(boxes)).repeat(2))
        halves.lower, halves.upper, halves.mass = np.ascontiguousarray(lower.T), np.ascontiguousarray(upper.T), mass
        empty = mass[COMPUTED] == 0
        self.bracket.write_off(mass[:, empty])
        return halves.where(~empty)

    def _measure(self, boxes: Boxes, among: int) -> Boxes:
        self._made += len(boxes)
        band = self.bracket.band(self.bracket.lower, self.bracket.upper)
        return self._gauge.measure(boxes, band, self._listed // among)

    def _narrow(self, boxes: Boxes) -> None:
        self.boxes: Boxes = boxes.where(self.bracket.narrow(boxes.ends[0], boxes.ends[3], boxes.mass))


class JointPartition(Partition):
    """For a formula whose branches have partitions of their own. It takes their bounds on slopes, and their cones."""

    def __init__(
        self,
        problem: Problem,
        tree: Node,
        branches: Mapping[Node, tuple[Lipschitz, Cones]],
        work: float,
        limit: Limit | None,
    ) -> None:
        gauges = {
            node: Gauge(bound, cones, far_limits(problem.of_a_part(node), cones.values))
            for node, (bound, cones) in branches.items()
        }
        self._joint_gauge = JointGauge(tree, gauges, problem.question.level(np.nan))
        super().__init__(problem, *next(iter(branches.values())), work, limit=limit)

    def _new_gauge(self) -> JointGauge:
        return self._joint_gauge
