"""The probability of one event at one design, by the surrogate and by the real calls that check it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ...common.arrays import Floats
from ...laws.parametric import Design, DesignSpace
from ..kriging.assessment import Assessment
from ..kriging.checks import Checks
from ..kriging.estimation import Range
from ..tolerance import Tolerance

#: A probability under this is not resolved further.
NEGLIGIBLE = 1e-12
#: Probabilities are clipped to this distance from 0 and 1 before they are transformed.
LEAST = 1e-16
#: The surrogate learns until its own range takes this fraction of the allowed width. The checks need the rest.
LEARNING_FRACTION = 0.6
#: A first round of checks gives a range about this many times as wide as the probability that the surrogate may
#: misclassify. A learning call serves all designs, so it pays to learn until that range would be narrow enough.
CHECKED_WIDTH = 8.0


class Case:
    """An event, given by its index, at one design.

    Attributes
    ----------
    checked : Range or None
        The importance sampling estimate, if real calls have checked this case. It rests on `checking_calls` calls.
    """

    def __init__(
        self, event: int, design: Design, assessment: Assessment, checks: Checks | None, is_last: bool
    ) -> None:
        self.event, self.design, self.assessment, self._is_refined = event, design, assessment, False
        found = checks.corrected(assessment) if checks else None
        if checks and is_last and not found:
            found = checks.disputed(assessment.estimate)
        self.checked: Range | None = found[0] if found else None
        self.checking_calls = found[1] if found else 0

    @property
    def own(self) -> Range:
        """Return the surrogate's own estimate and range."""
        return self.assessment.estimate.range

    def refine(self, allowed: float) -> bool:
        """Simulate the surrogate precisely enough for a range of the width `allowed`. Return whether that was new."""
        was_rough, self._is_refined = not self._is_refined, True
        if was_rough:
            self.assessment.estimate.simulate_further(Tolerance(allowed))
        return was_rough

    def range_given(self, neighbours: Sequence["Case"], space: DesignSpace) -> Range:
        """Return the estimate and its range, given the `neighbours`: the same event at other designs, in rising order.

        A case that has no checks of its own takes the correction of the nearest checked neighbour on each side, in log
        odds and weighted by the inverse square of their distance. Its range allows for that correction being wrong by
        its whole size, and is at least as wide as theirs.
        """
        found = self.checked or self.own
        lenders = [each for each in neighbours if each.checked and each.checked.upper > NEGLIGIBLE]
        lenders = [x for x in lenders if x.design < self.design][-1:] + [x for x in lenders if x.design > self.design][
            :1
        ]
        if lenders and not self.checked and self.own.value > 0:
            weights = np.array([space.distance(self.design, each.design) ** -2 for each in lenders])
            checked = np.array([_log_odds(each.checked) for each in lenders if each.checked])
            shifts = checked[:, 0] - [_log_odds(each.own)[0] for each in lenders]
            shift, size, theirs = (
                np.average(each, 0, weights) for each in (shifts, np.abs(shifts), np.abs(checked - checked[:, :1]))
            )
            own = _log_odds(self.own)
            distances = np.maximum(np.hypot(own - own[0], size), theirs)
            found = Range(*special.expit(own[0] + shift + [0, -1, 1] * distances).tolist())
        # A verdict must not rest on the surrogate's guess at calls that failed.
        ends = [found.lower, found.upper, *self.assessment.extremes]
        return Range(found.value, min(ends), max(ends))


class Target(NamedTuple):
    """A case that the answer rests on, with its range `found`, and the width that this range may have."""

    case: Case
    found: Range
    allowed: float
    #: This is true if the run may not stop until real calls have checked this case itself.
    must_be_checked: bool = False

    @property
    def excess(self) -> float:
        """Return the width of the range over the allowed width."""
        return self.found.width / max(self.allowed, NEGLIGIBLE)

    @property
    def surrogate_excess(self) -> float:
        """Return the width that the surrogate's uncertainty is expected to cause, over the allowed width."""
        estimate = self.case.assessment.estimate
        width = estimate.band.width / LEARNING_FRACTION
        if self.must_be_checked:
            width = max(width, CHECKED_WIDTH * float(estimate.uncertain_region.misclassified_mass().sum()))
        excess = width / max(self.allowed, NEGLIGIBLE)
        return max(excess, 2.0) if self.case.assessment.has_regions_to_locate else excess


def _log_odds(probabilities: Range) -> Floats:
    return special.logit(np.clip(probabilities, LEAST, 1 - LEAST))
