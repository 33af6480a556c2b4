"""One bound: the choice of the boxes, of their cones and of the grids, and the bound that they give."""

import math
from functools import partial

import numpy as np

from ...arrays import Floats, just_below
from ...problem.lipschitz import Lipschitz
from ...problem.problem import Problem
from ...problem.subset_simulation import LEAST_MASS, subset_simulation
from ...questions import Question
from ...questions.bracket import COMPUTED
from ..evidence import Cones
from ..extent import extent_of
from ..open_ends import far_limits, without_its_skin
from ..upper_envelope import UpperEnvelope
from .cone_law import ConeBoxes, ConeLaw
from .frontier import Frontier, Goal
from .tree import ConeTree

#: For each unit of effort, in eight inputs: the draws at each step of subset simulation, and the cells of all grids.
#: More inputs need longer grids, which leaves room for fewer boxes, which need fewer draws.
DRAWS, CELLS = 1_500, 130_000
#: The most cones that are tried, at an effort of 1. They grow about as the root of the effort.
CONES = 100
#: The cells for each input: the fewest, and the most that its `Tabulated` law can resolve.
SHORTEST_GRID, LONGEST_GRID = 50, 16_000
#: Grids are no finer than makes their rounding this part of the gap between the two envelopes.
FINE_ENOUGH = 2e-3
#: Under this mass the convolutions are plain sums, whose cost grows as the square. So the grids are cut to this part.
FAR_TAIL, FAR_CELLS = 1e-8, 1 / 4
#: The parts of the tail that may be given up to shorten the grids. The large ones serve laws with heavy tails.
#: An answer that needs its whole tail must take that mass at the box's highest, and so can spare less.
NEGLIGIBLE, NEGLIGIBLE_OF_A_WHOLE = (1e-3, 1e-2, 1e-1), (1e-4,)
#: A goal's level, beyond the envelope's, and its blur, in mean gaps between the cones in use and the envelope.
#: And the least blur, as `Frontier.blur` takes it. With none, narrow ranges of slopes lose 7% to the draws' noise.
LEAD, BLUR, LEAST_BLUR = 0.3, 2.4, 7.5
#: The levels at which masses are gathered, about the envelope's, in units of the grids' rounding.
LEVELS = np.sinh(np.linspace(-25, 25, 2**16 + 1))


class Side:
    """The upper bound, or with `sign` -1 the lower. Its time is about in proportion to `effort`.

    Attributes
    ----------
    rounding : float
        An estimate of how far the grids move the bound.
    """

    def __init__(
        self, problem: Problem, question: Question, bound: Lipschitz, cones: Cones, sign: int, effort: float
    ) -> None:
        self._law = law = without_its_skin(problem)
        self._sign, self._bracket = sign, question.bracket(law, partial(extent_of, problem, bound, cones))
        self._negligible = NEGLIGIBLE_OF_A_WHOLE if question.needs_its_whole_tail else NEGLIGIBLE
        #: It guides all choices.
        self._question = question = question.at_one_level
        #: In all estimates, this height stands in for an infinite one.
        self._cap = sign * far_limits(problem, cones.values)[sign > 0]
        self._highest = float((sign * cones.values).max())
        envelope = self._most_used(UpperEnvelope.of(bound, sign, cones), int(CONES * max(effort, 1) ** 0.6))
        draws = DRAWS * effort * min(8 / law.dimension, 1) if len(envelope) > 1 else 0
        z, self._frontier = self._draw(envelope, max(int(draws), DRAWS // 3))
        frontier, near = self._frontier, z[self._frontier.near]

        limit = frontier.bound(frontier.heights)
        tail = max(question.tail_at(limit), law.outside, LEAST_MASS)
        shortening = FAR_CELLS if tail < FAR_TAIL else 1
        self._cells = CELLS * effort * min(max(law.dimension / 8, 1), 2) * shortening
        self._longest = LONGEST_GRID * law.dimension * shortening

        few = near[:: len(near) // 300 + 1]
        first = np.minimum(envelope.heights(few), self._cap).mean(axis=1).argmin()
        goal = self._goal(envelope.heights(z, first[None])[0])
        tree = ConeTree(law.factors(), envelope, z, frontier, goal)
        self._cone_law = self._cone_law_for(tree, bound, tail)
        self._boxes, self._loss = self._grow(tree, patience=1 + int(np.abs(bound.unbounded_way(sign)).sum()))
        if problem.open_ended:  # Where a box's cone is infinite, another may yet bound f.
            ceiling = UpperEnvelope.of(bound, sign, cones).over_boxes(*self._boxes.corners(law.factors()))
            self._boxes = self._boxes._replace(ceiling=ceiling)
        self.rounding = abs(frontier.bound(frontier.heights + self._loss) - limit)

        gap = float(np.median(envelope(few) + UpperEnvelope.of(bound, -sign, cones)(few)))
        needed = self._loss / (FINE_ENOUGH * gap) if self._loss < FINE_ENOUGH * gap < math.inf else 1
        self._length = max(int(self._length_for(len(self._boxes.height)) * needed), SHORTEST_GRID * law.dimension)

    def bound(self) -> float:
        level, row = self._frontier.level, self._bracket.row(self._sign)
        with np.errstate(over="ignore"):
            levels = np.unique(np.append(level + self._loss * LEVELS, [just_below(level), np.inf]))
        # The bracket reads this row alone. The others say nothing, so that they could not mislead it.
        mass = np.array([0.0, 0.0, 1.0]).repeat(len(levels)).reshape(3, -1)
        mass[row] = self.masses(levels, row)
        return self._bracket.bound(self._sign, self._sign * levels, mass)

    def masses(self, levels: Floats, row: int) -> Floats:
        """As `ConeLaw.masses`, for the `LEAST` or the `MOST`."""
        return self._cone_law.masses(self._boxes, self._length, levels, row - COMPUTED)

    def _draw(self, envelope: UpperEnvelope, count: int) -> tuple[Floats, Frontier]:
        sign, rng = self._sign, np.random.default_rng(0)
        z, values, mass, *_ = subset_simulation(
            self._law, lambda z: sign * np.minimum(envelope(z), self._cap), self._question, count, rng
        )
        return z, Frontier(self._question, self._question.bracket(self._law), sign, mass, sign * values, count // 5)

    def _most_used(self, envelope: UpperEnvelope, most: int) -> UpperEnvelope:
        """The cones that are most often the lowest at draws near the level, or short of it."""
        if len(envelope) <= most:
            return envelope
        z, frontier = self._draw(envelope, 4 * most)
        weights = np.where(frontier.heights <= frontier.level, 1.0, 0.1)
        weights[frontier.near] = 4
        parts = np.array_split(z, len(envelope) // 200 + 1)
        lowest = np.concatenate([envelope.heights(part).argmin(axis=0) for part in parts])
        return envelope.take(np.argsort(-np.bincount(lowest, weights, len(envelope)), kind="stable")[:most])

    def _grow(self, tree: ConeTree, patience: int) -> tuple[ConeBoxes, float]:
        """Cut until the coarser grids have lost more than that gained, so many times in a row.

        Returns the best boxes, and what their grids add to a height.
        """
        frontier, setbacks = self._frontier, 0
        best = rounded = self._rounded(tree, self._cone_law)
        while True:
            exact = np.minimum(tree.heights[frontier.near], self._cap)
            goal = self._goal(tree.heights)
            if rounded is best or frontier.mass @ (goal.credit(rounded) - goal.credit(best)) > 0:
                boxes, best, setbacks = tree.boxes, rounded, 0
                loss = frontier.mean(rounded[frontier.near] - exact)
            elif (setbacks := setbacks + 1) >= patience:
                break
            if not tree.grow(goal):
                break
            rounded = self._rounded(tree, self._cone_law)
        return boxes, max(loss, 1e-9 * goal.blur, math.ulp(frontier.level))

    def _goal(self, heights: Floats) -> Goal:
        """`heights` are those of the cones in use."""
        frontier, near = self._frontier, heights[self._frontier.near]
        gap = frontier.mean(np.where(near < self._cap, near - frontier.heights[frontier.near], 0))
        if not self._question.seeks_its_level:
            return Goal(frontier.level, frontier.blur(BLUR * gap, LEAST_BLUR))
        if self._cap < math.inf:  # Under signs, what a cone leaves infinite costs more than its gap elsewhere.
            gap = max(gap, self._sign * frontier.bound(np.minimum(heights, self._highest)) - frontier.level)
        return Goal(frontier.level + LEAD * gap, frontier.blur(BLUR * gap, LEAST_BLUR))

    def _length_for(self, boxes: int) -> int:
        return int(min(self._cells / boxes, self._longest)) + 1

    def _rounded(self, tree: ConeTree, cone_law: ConeLaw, boxes_for_each: int = 1) -> Floats:
        """About the height at each draw of its box's cone, once that is rounded up to the box's grid."""
        boxes, owners = tree.boxes, tree.owners
        steps, tops = cone_law.steps(boxes, self._length_for(len(tree) * boxes_for_each)), boxes.height[owners]
        return np.minimum(tops + cone_law.rounded_up(tree.heights - tops, steps[owners]), self._cap)

    def _cone_law_for(self, tree: ConeTree, bound: Lipschitz, tail: float) -> ConeLaw:
        """More mass is given up only if that halves the grids' steps, and seems to narrow the bound from ten boxes."""
        options = []
        for part in self._negligible:
            cone_law = ConeLaw(self._law.factors(), bound, self._sign, part * tail)
            promise = self._sign * self._frontier.bound(self._rounded(tree, cone_law, 10), part * tail)
            options.append((cone_law.steps(tree.boxes, self._length_for(1))[0], promise, cone_law))
        step, promise, chosen = options[0]
        for option in options[1:]:
            if option[0] < step / 2 and option[1] < promise:
                step, promise, chosen = option
        return chosen
