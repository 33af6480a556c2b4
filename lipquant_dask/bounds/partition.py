"""Bound the answer from evaluations at arbitrary points, by branch and bound over boxes, with no more calls of f.

With the Lipschitz bound, every evaluation gives an upper and a lower bound on f at all other points, called its
*cones*. The minimum of the upper cones is the upper envelope u, and the maximum of the lower cones is the lower
envelope l. Their quantiles are the tightest bounds that the data allow. Refining a partition into boxes approaches
those quantiles from the conservative side. A box is *live*, or undecided, while the range of f on it still matters to
the answer.
"""

from collections.abc import Mapping

import numpy as np

from ..common.arrays import Bools, Floats, Ints
from ..problem.formulas.tree import Node
from ..problem.lipschitz import Lipschitz
from ..problem.problem import Problem
from ..problem.questions.bracket import COMPUTED, Bracket, Extent
from ..problem.questions.limit import Limit
from .boxes import PAIRS_AT_ONCE, Boxes, Gauge
from .evidence import Cones
from .extent import extent_of
from .joint_gauge import JointGauge
from .open_ends import law_without_boundary_layer, substitutes_for_infinity

#: Splitting aims to move each bound by this fraction of the estimated distance to its best possible value. Such short
#: steps save 4% of the calls.
TARGET_FRACTION = 0.6
#: With more than MANY_BOXES boxes, a pass over them costs more than its splits do. So splitting then aims to move each
#: bound by the larger fraction LONG_TARGET_FRACTION, which takes a quarter less time.
MANY_BOXES, LONG_TARGET_FRACTION = 100_000, 1.0
#: Creating a box costs this much *work*, where the unit is the evaluation of one cone over one box.
BOX_WORK = 4
#: The boxes' lists of cones are truncated to a total length of about this fraction of the work budget, divided by d**3.
#: In many dimensions a large box meets so many cones that the budget would be spent before any box was small.
CONE_LIST_FRACTION = 1 / 4
#: If fewer than one box in this many has too much probability, `even_out` splits those boxes separately from the rest,
#: which saves a quarter of the time of a long last round.
FEW = 100


class Partition:
    """An adaptive partition of the input domain into boxes, which gives bounds on the answer.

    `boxes` are the live boxes, on which f may still lie on either side of the value that decides the answer. `bracket`
    holds the bounds, and the probability of all the other boxes. If the answer is tested against a `limit`, the
    splitting favours the bound that could come nearest to deciding that test. `work` is the budget for the first
    refinement, counted in evaluations of one cone over one box. Refinement stops at `most_boxes` live boxes.
    """

    def __init__(
        self,
        problem: Problem,
        bound: Lipschitz,
        cones: Cones,
        work: float,
        bracket: Bracket | None = None,
        limit: Limit | None = None,
        most_boxes: float = np.inf,
    ) -> None:
        self._most_boxes = most_boxes
        self.limit = limit and limit.times(problem.question.direction)
        self.law = law_without_boundary_layer(problem)
        self.bound, self.cones = bound, cones
        #: Monotonicity leaves f unbounded on many boxes. The bracket then bounds f clipped to these limits. The
        #: quantile of the clipped f is the clipped quantile of f.
        self.limits = substitutes_for_infinity(problem, cones.values)
        self._problem, self.question = problem, problem.question
        self.bracket = bracket or self.new_bracket()
        self._gauge = self._new_gauge()
        self.bracket.mass_unknown = self.law.outside
        self._boxes_made, self._cone_list_budget = 0, int(CONE_LIST_FRACTION * work / self.law.dimension**3)
        lower, upper, count = self.law.lower[:, None], self.law.upper[:, None], self._gauge.count
        mass, ends = self.law.masses(lower.T, upper.T), self._gauge.initial_ends
        whole = Boxes(lower, upper, mass, ends, np.zeros(1, bool), np.array([count]), np.arange(count))
        self._narrow(self._measure(whole, 1))
        self.refine(work, slack=0.02)

    def new_bracket(self) -> Bracket:
        """Return a fresh `Bracket`, with no cells counted yet, for f clipped to `limits`."""
        return self.question.bracket(self.law, self._extent)

    def _extent(self, sign: int) -> Extent:
        """Return the bounds on ``sign * f`` that hold regardless of the boxes, capped so that they are finite."""
        return extent_of(self._problem, self.bound, self.cones, sign).finite(sign * self.limits[sign > 0])

    def _new_gauge(self) -> Gauge | JointGauge:
        return Gauge(self.bound, self.cones, self.limits)

    @property
    def work(self) -> int:
        """Return the work done so far, in units of one evaluation of a cone over a box."""
        return self._gauge.pairs + BOX_WORK * self._boxes_made

    @property
    def bounds(self) -> tuple[float, float]:
        return self.bracket.within(self.limits)

    @property
    def width(self) -> float:
        return self.bounds[1] - self.bounds[0]

    @property
    def side(self) -> int:
        """Return -1 if the bounds put the answer under `limit`, 1 if over it, and 0 if undecided or with no limit."""
        return self.limit.side(*self.bounds) if self.limit else 0

    def refine(self, work: float, slack: float) -> None:
        """Split boxes until the total work reaches `work`, or until more splitting would gain too little.

        Splitting gains too little if the bounds can move by at most the fraction `slack` of their width.
        """
        while self.work < work and len(self.boxes) < self._most_boxes:
            gaps = self._possible_gains(slack)
            if self._relative_gains(gaps).sum() <= slack:
                return
            worth = self._split_priorities(gaps)
            if not worth.any():
                return
            self._split(worth >= 0.5 * worth[worth > 0].mean())

    def even_out(self, count: int) -> None:
        """Split until no live box has more than 1/`count` of the total probability of the live boxes.

        The density within each box is then roughly uniform.
        """
        for _ in range(60):
            mass = self.boxes.mass[COMPUTED]
            heavy = self._divisible_above_mass(self.boxes, most := mass.sum() / count)
            if not heavy.any():
                return
            if np.count_nonzero(heavy) * FEW < len(heavy):
                self._split_to_mass(heavy, most)
            else:
                self._split(heavy)

    def _divisible_above_mass(self, boxes: Boxes, most: float) -> Bools:
        """Return a mask of the boxes that have a probability above `most` and are large enough to halve."""
        heavy = boxes.mass[COMPUTED] > most
        heavy[heavy] = self._divisible(boxes.where(heavy))
        return heavy

    def _split_to_mass(self, chosen: Bools, most: float) -> None:
        """Halve the `chosen` boxes repeatedly until none has a probability above `most`.

        The boxes that are not chosen are processed only once, at the end.
        """
        parts = self.boxes.where(chosen)
        for _ in range(60):
            if not (heavy := self._divisible_above_mass(parts, most)).any():
                break
            parts = parts.where(~heavy).joined(self._measure(self._halves(parts.where(heavy)), len(self.boxes)))
        self._narrow(self.boxes.where(~chosen).joined(parts))

    def sampled_bounds(self) -> tuple[float, float]:
        """Estimate the bounds that unlimited splitting would reach, from one random point in each box."""
        lower, upper = self.boxes.lower.T, self.boxes.upper.T
        z = lower + np.random.default_rng(0).random(lower.shape) * (upper - lower)
        return self.bracket.bounds(*self.envelope(np.arange(len(z)), z), self.boxes.mass)

    def envelope(self, boxes: Ints, z: Floats) -> tuple[Floats, Floats]:
        """Return the lower and upper Lipschitz envelopes of f at the points `z`, one in each of the indexed `boxes`.

        The envelopes are accurate only within the range of values of f that still matters to the answer, since each box
        has dropped the cones that do not reach that range.
        """
        spots = self.boxes.take(boxes)
        spots.lower = spots.upper = z.T.copy()
        ends = self._measure(spots, 1).ends
        return ends[0], ends[3]

    def _possible_gains(self, slack: float) -> Floats:
        """Estimate how far further splitting can move the lower bound and the upper bound."""
        low, most_low, least_high, high = self.boxes.ends[:4]
        # The midpoint of each envelope's range on a box gives the better estimate, which saves a tenth of the calls in
        # four dimensions.
        gaps = self._gains_with(low / 2 + most_low / 2, least_high / 2 + high / 2)
        if gaps.min() > 0 and self._relative_gains(gaps).sum() > slack:
            return gaps
        # With a few large boxes the midpoints can miss a possible improvement. The envelopes' extremes cannot.
        return self._gains_with(most_low, least_high) / 3

    def _relative_gains(self, gaps: Floats) -> Floats:
        """Return the `gaps` as fractions of the bounds' width, or of each bound's distance to an undecided limit."""
        ways = np.full(2, self.bracket.width)
        if self.limit and not self.side:
            ways = np.abs(np.subtract(self.bounds, self.limit.under))
        with np.errstate(over="ignore"):  # A bound may be within a few doubles of a limit of zero.
            return np.divide(gaps, ways, out=np.zeros(2), where=(ways > 0) & (ways < np.inf)).clip(-1e100, 1e100)

    def _gains_with(self, low: Floats, high: Floats) -> Floats:
        """Return how far the lower and the upper bound would move if f lay between `low` and `high` on each box."""
        lower, upper = self.bracket.bounds(low, high, self.boxes.mass)
        return np.array([lower - self.bracket.lower, self.bracket.upper - upper])

    def _split_priorities(self, gaps: Floats) -> Floats:
        """Return each box's priority for splitting.

        Each bound's possible improvement, in `gaps`, is shared among the boxes in proportion to how much splitting them
        could help to move that bound to a nearby target.
        """
        bracket, (low, most_low, least_high, high) = self.bracket, self.boxes.ends[:4]
        ahead = (LONG_TARGET_FRACTION if len(low) > MANY_BOXES else TARGET_FRACTION) * gaps
        for_lower = bracket.improvable(-1, low, most_low, bracket.lower + ahead[0])
        for_upper = bracket.improvable(+1, high, least_high, bracket.upper - ahead[1])
        mass = self.boxes.mass[COMPUTED] * self._divisible(self.boxes)
        worth = np.zeros(len(mass))
        for part, gains in zip(self._relative_gains(gaps), (for_lower, for_upper), strict=True):
            if total := mass @ gains:
                worth += part * (mass / total) * gains
        return worth

    def _divisible(self, boxes: Boxes) -> Bools:
        """Return a mask of the boxes that have a side which is long enough to halve and along which f can vary."""
        return self._variation_along_sides(boxes).max(axis=0) > 0

    def _variation_along_sides(self, boxes: Boxes) -> Floats:
        """Return how much f can vary along each side of each box, or zero for a side that is too short to halve."""
        sides = boxes.upper - boxes.lower
        halvable = sides > 2.0**-51 * (np.abs(boxes.upper) + self.law.magnitude[:, None]) + 1e-323
        return sides * halvable * self._gauge.steepness(boxes)

    def _split(self, chosen: Bools) -> None:
        """Halve the `chosen` boxes, bound f on the halves, and update the bounds on the answer."""
        parts = self._halves(self.boxes.where(chosen))
        # A pass over a few boxes costs as much as a pass over a hundred, so a few boxes are halved several times.
        for _ in range(4):
            if len(parts) > 48 or len(parts.cones) > PAIRS_AT_ONCE or not self._divisible(parts).all():
                break
            parts = self._halves(parts)
        self._narrow(self.boxes.where(~chosen).joined(self._measure(parts, len(self.boxes))))

    def _halves(self, boxes: Boxes) -> Boxes:
        """Return the halves of each box, cut across the side along which f can vary most. Drop empty halves."""
        lower, upper, mass = self.law.halves(
            boxes.lower.T, boxes.upper.T, self._variation_along_sides(boxes).argmax(axis=0)
        )
        halves = boxes.take(np.arange(len(boxes)).repeat(2))
        halves.lower, halves.upper, halves.mass = np.ascontiguousarray(lower.T), np.ascontiguousarray(upper.T), mass
        empty = mass[COMPUTED] == 0
        self.bracket.add_to_unknown_mass(mass[:, empty])
        return halves.where(~empty)

    def _measure(self, boxes: Boxes, among: int) -> Boxes:
        """Return the boxes with tighter bounds on f. Each box's list of cones gets 1/`among` of the budget."""
        self._boxes_made += len(boxes)
        band = self.bracket.band(self.bracket.lower, self.bracket.upper)
        return self._gauge.measure(boxes, band, self._cone_list_budget // among)

    def _narrow(self, boxes: Boxes) -> None:
        """Update the bounds on the answer from these boxes, and keep only the boxes that are still undecided."""
        self.boxes: Boxes = boxes.where(self.bracket.narrow(boxes.ends[0], boxes.ends[3], boxes.mass))


class JointPartition(Partition):
    """A partition for an and/or event, each of whose operands (*branches*) has its own Lipschitz bound and cones."""

    def __init__(
        self,
        problem: Problem,
        tree: Node,
        branches: Mapping[Node, tuple[Lipschitz, Cones]],
        work: float,
        limit: Limit | None,
    ) -> None:
        gauges = {
            node: Gauge(bound, cones, substitutes_for_infinity(problem.of_a_part(node), cones.values))
            for node, (bound, cones) in branches.items()
        }
        self._joint_gauge = JointGauge(tree, gauges, problem.question.level(np.nan))
        super().__init__(problem, *next(iter(branches.values())), work, limit=limit)

    def _new_gauge(self) -> JointGauge:
        return self._joint_gauge
