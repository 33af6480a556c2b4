"""The sampling method for problems whose stated slopes also give certain bounds, which may be the narrower.

The *slopes* are the user's Lipschitz bound. *Certain* bounds are the deterministic ones that the envelope method
computes from the slopes and the evaluations.
"""

import math
from dataclasses import replace

import numpy as np

from ...bounds.standing import Standing
from ...common.arrays import Floats
from ...common.options import Options
from ...problem.evaluations import Evaluations
from ...problem.problem import Problem
from ..envelope.choice import ENVELOPE
from ..envelope.envelope import Envelope
from ..method import Method, MethodKind
from .sampling import Sampling

#: The certain bounds are computed with full effort only if a trial puts their width within this multiple of the
#: confidence interval's.
CERTAIN_WIDTH_RATIO = 1.5


class SamplingWithSlopes(Sampling):
    """The sampling method, with its final interval intersected with the certain bounds from the same calls.

    Once the slopes make a call unnecessary at every draw of a block, as they soon do for a rare tail, the envelope
    method chooses the remaining calls.
    """

    _envelope: Method | None = None

    @property
    def retractions(self) -> int:
        return super().retractions + (self._envelope.retractions if self._envelope else 0)

    def ask(self, slots: int, count: int | None) -> Floats:
        """Return the sampling method's points until its draws bring no new ones, and then the envelope method's."""
        if self._envelope is None:
            points = super().ask(slots, count)
            if self.status != "exhausted":
                return points
            self._envelope = ENVELOPE.build(self._evaluations, self._options)
            self._envelope.tell(*self._outcomes.arrays())
        points = np.empty((0, self._problem.d)) if self._envelope.status else self._envelope.ask(slots, count)
        self._score()
        return points

    def tell(self, points: Floats, values: Floats) -> None:
        if self._envelope:
            self._envelope.tell(points, values)
        super().tell(points, values)

    def _may_draw(self) -> bool:
        """Return whether to allow another block of draws. The first block with no new point ends the sampling."""
        return not self._blocks.blocks_without_new_points() and super()._may_draw()

    def _score(self) -> None:
        """Update the confidence interval, and intersect it with the certain bounds if they exist or the run ends."""
        super()._score()
        sampled = self.standing
        if self._envelope:
            self.status = self.status or self._envelope.status
            self._narrow_to(self._envelope.standing, sampled)
        # An envelope method that has spent its budget has already refined its bounds in full.
        if self.status and not (self._envelope and self._envelope.status == "budget"):
            self._end_within_certain_bounds(sampled)

    def _end_within_certain_bounds(self, sampled: Standing) -> None:
        """Compute the envelope method's certain bounds from all the calls, and narrow the final answer to them."""
        points, values = self._outcomes.successes()
        width = CERTAIN_WIDTH_RATIO * self._width(sampled) * (2 / len(self._interval.signs))
        if len(values) and 0 < width < math.inf and self._envelope is None:
            trial = Envelope(self._evaluations, Options(budget=len(values) + 1, tol=width))
            trial.tell(points, values)
            self._narrow_to(trial.standing, sampled)
            if trial.standing.width > width:
                return
        if len(values):
            final = Envelope(self._evaluations, Options(budget=len(values)))
            final.tell(points, values)
            self._narrow_to(final.standing, sampled)

    def _narrow_to(self, certain: Standing, sampled: Standing) -> None:
        """Intersect the answer with the `certain` bounds, and choose between their estimate and the `sampled` one."""
        both = self.standing.within_certain(certain)
        is_sharper = certain.width < sampled.width and len(self._interval.signs) == 2
        value = certain.value if is_sharper or not both.lower <= sampled.value <= both.upper else sampled.value
        self.standing = replace(both, value=min(max(value, both.lower), both.upper))


def has_certain_bounds(problem: Problem) -> bool:
    """Return whether the stated slopes give certain bounds, for the same input distribution as is sampled.

    If signs of slopes are stated and an input file rounds the inputs, the sampled bounds are for the rounded inputs and
    the certain bounds are not, so the two cannot be combined.
    """
    is_rounded = problem.open_ended and any(problem.lattice.formats)
    same_law = not is_rounded and np.array_equal(problem.domain, problem.box)
    return problem.constant is not None and problem.why_no_certain_bounds() is None and same_law


def _build(evaluations: Evaluations, options: Options) -> Method:
    return (SamplingWithSlopes if has_certain_bounds(evaluations.problem) else Sampling)(evaluations, options)


def _why_not(problem: Problem) -> str | None:
    """Return a sentence that says why the sampling method cannot solve this problem, or None if it can."""
    if problem.question.needs_its_whole_tail:
        return (
            "A shortfall has no bounds with a confidence: f may be so large, on a mass too small for any draw "
            "to meet, that the shortfall is anything at all."
        )
    return problem.why_no_draws()


SAMPLING = MethodKind(
    _build,
    _why_not,
    takes=frozenset({"batch", "seed", "confidence", "side", "known_drawn", "coarse", "coarse_budget"}),
    needs={"confidence": 0.95},
    draws_points=True,
    # This method needs a box only as the region where stated slopes hold. One box for all questions lets them share
    # their calls.
    kept_tail_mass=1e-9,
)
