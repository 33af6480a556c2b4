"""From a fitted surface to an answer, with a range that covers the surface's error and the simulation's."""

import numpy as np

from ...arrays import Floats
from ...problem.problem import Problem
from ...problem.subset_simulation import Tail
from ...questions import Quantile, Question
from ..method import Tolerance
from ..predictor.surface import Surface
from .simulation import DEVIATIONS, RESOLVED, Range, at_every_row, likely_range, pooled, relative_error, simulate

#: The last simulation comes in lots of so many draws at each step. Their number is checked at each of these.
LOT, LOTS = 5_000, (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96)
#: It may take up this part of the tolerance. With none, this relative error of the tail's mass is enough.
SHARE, USUAL_ERROR = 0.3, 0.025
#: Beyond this mass the normal scores end.
LEAST_MASS = 1e-15


class Estimate:
    """The answers of the surface and of a band around it, whose deviations are multiplied by `inflation`.

    Attributes
    ----------
    tails : list of Tail
        Draws that reach all the mass which may be in the tail; and if those do not, the mass predicted to be.
    band : Range
        The three answers. They come from common draws, so their ratios have little of the simulation's error.
    simulated : Range
        The surface's own answer, with the simulation's error. For a probability both are of the rarer side.
    """

    def __init__(
        self,
        problem: Problem,
        question: Question,
        surface: Surface,
        inflation: float,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        self._law, self._question, self._surface, self._rng = (law := problem.law), question, surface, rng
        sign = question.rarer_side(simulate(law, surface, Quantile(0.5), 100, rng).answer(Quantile(0.5)))
        self._rare = rare = question.of_the_tail(sign)

        def shifted(z: Floats, way: int) -> Floats:
            return surface.shifted(z, way * DEVIATIONS * inflation) + way * problem.f_error

        cautious = simulate(law, lambda z: shifted(z, sign), rare, count, rng)
        self.tails, usual = [cautious], cautious._replace(guess=surface(cautious.z))
        if (
            np.count_nonzero(rare.in_tail(usual.guess, usual.mass)) < RESOLVED * count
            and cautious.ancestors is not None
        ):
            self.tails.append(usual := simulate(law, surface, rare, count, rng))
        answers = [each.answer(rare) for each in (usual, cautious, usual._replace(guess=shifted(usual.z, -sign)))]
        self.band = Range(answers[0], min(answers), max(answers))
        self._take(usual)

    @property
    def level(self) -> float:
        return self._question.level(self.band.value)

    @property
    def tail(self) -> float:
        """About the mass on the rarer side."""
        return self._rare.tail if self._rare.seeks_its_level else max(self.band.value, self.band.upper / 100)

    @property
    def range(self) -> Range:
        """With both errors, for the question as it was asked."""
        band, (value, lower, upper) = self.band, self.simulated
        if not self._rare.seeks_its_level and band.value > 0 and value > 0:
            lower, upper = lower * band.lower / band.value, upper * band.upper / band.value
        else:
            lower, upper = lower - (band.value - band.lower), upper + (band.upper - band.value)
        if not self._rare.seeks_its_level:
            lower, upper = max(lower, 0.0), min(upper + self._law.outside, 1.0)
        return Range(value, lower, upper) if self._rare == self._question else Range(1 - value, 1 - upper, 1 - lower)

    def simulate_further(self, tolerance: Tolerance) -> None:
        """Until the simulation's error is small beside the tolerance or the band, or the draws reach no further."""
        law, rare, lots = self._law, self._rare, list[Tail]()
        if law.samples is not None:
            self._take(at_every_row(law, self._surface))
            return
        for number in LOTS if law.has_normal_scores else LOTS[:4]:
            while len(lots) < number:
                lot = simulate(law, self._surface, rare, LOT, self._rng)
                lots.append(lot._replace(z=np.empty((len(lot.z), 0)), scores=None))
            self._take(tail := pooled(lots))
            tol = tolerance.at(self.range.value)
            is_void = not rare.seeks_its_level and self.simulated.upper < LEAST_MASS
            is_enough = self.simulated.width <= SHARE * tol if tol else relative_error(tail, rare) <= USUAL_ERROR
            if is_enough or is_void or self.simulated.width <= self.band.width / 4:
                return

    def _take(self, tail: Tail) -> None:
        self.simulated = likely_range(tail, self._rare)
        #: The plain draws or the rows that it rests on, if the law has no normal scores.
        self.draws = None if self._law.has_normal_scores else round(1 / float(tail.mass.min()))
