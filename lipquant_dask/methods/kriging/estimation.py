"""The answer that a fitted surrogate gives, with a range from its posterior or from the calls that check it."""

import math
from typing import NamedTuple

import numpy as np

from ...common.arrays import LARGEST
from ...laws.base import Law
from ...problem.questions import Question
from ...problem.subset_simulation import Tail
from ..tolerance import Tolerance
from .correction import STANDARD_ERRORS, Correction
from .doubt import UncertainRegion
from .excess_doubt import UncertainExcess
from .mixture import Mixture
from .predictive import Predictive
from .simulation import PLAIN_DRAWS, joined, pooled, relative_error
from .support import support_of

#: These are the draws per subset simulation step: in an ordinary round, and in each batch of the final simulation. The
#: final one checks its precision after each of the `BATCH_COUNTS`, so that it stops early if it can.
DRAWS, BATCH_DRAWS, BATCH_COUNTS = 400, 2_000, (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96)
#: Simulation error may use this fraction of the tolerance. With no tolerance, the simulation aims at this relative
#: error of the tail probability.
TOLERANCE_FRACTION, DEFAULT_RELATIVE_ERROR = 0.3, 0.02
#: A fixed sample may have at most this relative error, and may use this fraction of the tolerance.
MAX_SAMPLE_ERROR, SAMPLE_FRACTION = 0.15, 0.9
#: Normal scores cannot resolve a smaller tail probability than this, so more simulation would not help.
MIN_TAIL_PROBABILITY = 1e-15
#: The range allows for this many standard deviations of the simulation's error on each side.
SIMULATION_STDS = 2.5
#: Until real calls have checked it, the range spans the posterior sample paths between these quantiles.
PATH_QUANTILES = 0.025, 0.975
#: Posterior sample paths are evaluated at about this many points at most, since the cost grows as the cube.
MAX_PATH_POINTS = 500


class Range(NamedTuple):
    """An estimate with its lower and upper ends."""

    value: float
    lower: float
    upper: float

    @property
    def width(self) -> float:
        return self.upper - self.lower if self.upper > self.lower else 0.0

    def unbounded_towards(self, sign: int) -> "Range":
        """Return the range with its estimate, and its end on the side `sign`, made infinite."""
        return Range(math.inf, self.lower, math.inf) if sign > 0 else Range(-math.inf, -math.inf, self.upper)


class Estimate:
    """The answer and its likely range, from the spread of the answers of posterior sample paths.

    Attributes
    ----------
    band, range : Range
        The answer to the question as it was asked: without the simulation's error, and with it.
    factors : Range
        The ratios of the sample paths' tail probabilities, or of their mean excesses, to the posterior mean.
    shares : array
        Each regime's fraction of the tail probability.
    """

    def __init__(
        self,
        law: Law,
        question: Question,
        mixture: Mixture,
        f_error: float,
        rng: np.random.Generator,
    ) -> None:
        self._law, self._question, self._f_error = law, question, f_error
        self.predictive = predictive = Predictive(law, mixture, question, rng)
        self.tails = predictive.draw(DRAWS)
        if question.level_is_unknown:
            predictive.set_level(joined(self.tails).level(predictive.rare))
            self.tails = predictive.draw(DRAWS)
        self.uncertain_region = (UncertainExcess if question.needs_its_whole_tail else UncertainRegion)(
            predictive, self.tails, MAX_PATH_POINTS, rng
        )
        lower, middle, upper = (
            np.quantile(self.uncertain_region.factors(rng), [PATH_QUANTILES[0], 0.5, PATH_QUANTILES[1]])
            .clip(1e-6)
            .tolist()
        )
        self.factors = Range(middle, lower, upper)
        self._update_ranges(self.tails)

    @property
    def tail_probability(self) -> float:
        """Return the estimated probability of the rarer side of the level."""
        return self.uncertain_region.mean_tail_probability * self.factors.value

    @property
    def least_tail_probability(self) -> float:
        """Return the lower end of the posterior's range for the probability of the rarer side."""
        return self.uncertain_region.mean_tail_probability * self.factors.lower

    @property
    def range_ratio(self) -> float:
        """Return the ratio of the largest likely tail probability to the smallest."""
        return self.factors.upper / self.factors.lower

    @property
    def relative_spread(self) -> float:
        """Return the relative standard error of the tail probability, from the posterior and the simulation."""
        return math.hypot(math.log(self.range_ratio) / 4, min(self._error, 1))

    @property
    def width_per_relative_error(self) -> float:
        """Return about how much the answer changes for each unit of relative change in the tail probability."""
        width = self._range(Range(1, 1, 1), 0.1 / SIMULATION_STDS).width - self._range(Range(1, 1, 1), 0.0).width
        return width / 0.2 if 0 < width < math.inf else math.ulp(0.0)

    def can_meet(self, tolerance: Tolerance) -> bool:
        """Return whether the simulation's error leaves room in the tolerance, if no more draws can be had."""
        own = self._range(Range(1, 1, 1), self._error * STANDARD_ERRORS / SIMULATION_STDS)
        allowed = SAMPLE_FRACTION * (tolerance.margin(own.value) or math.inf)
        return 0 < self._error <= MAX_SAMPLE_ERROR and own.width <= allowed

    @property
    def is_unresolved(self) -> bool:
        """Return whether the tail is so rare that the simulation has next to no draws in it."""
        return self.tail_probability <= MIN_TAIL_PROBABILITY or self._error > 0.5

    @property
    def tail_level(self) -> float:
        """Return the value above which ``sign * f`` is in the tail."""
        edge = self.predictive.edge
        return edge if self.predictive.sign > 0 else math.nextafter(-edge, -math.inf)

    def corrected(self, correction: Correction) -> Range:
        """Return the range that real calls give."""
        rare, sign = self.predictive.rare, self.predictive.sign
        if rare.level_is_unknown:
            # If a sum of masses equals the tail's up to rounding, the quantile is the lesser of the two values.
            tail = rare.tail * (1 + sign * 1e-9)
            found = correction.shortfalls(rare.tail) if rare.needs_its_whole_tail else correction.quantiles(tail)
            found = np.where(np.abs(found) < LARGEST, found, np.copysign(np.inf, found))
            found = sign * (found + self._f_error * np.array([0, -1, 1]))
            return Range(float(found[0]), float(found.min()), float(found.max()))
        if (totals := correction.probabilities()) is None:
            return self.range
        # The error of f moves each end by the factor by which it moves the surrogate's own probability.
        _, values, masses, *_ = self._tail
        own, less, more = (rare.answer(values + way * sign * self._f_error, masses) for way in (0, -1, 1))
        return self._as_asked(*(totals * [1, less / own, more / own] if own else totals).tolist())

    def simulate_further(self, tolerance: Tolerance) -> None:
        """Add batches of draws until the simulation's error is small beside the tolerance or the surrogate's error.

        It also stops at the limit on batches, or if the tail is too rare to resolve. A table is predicted whole.
        """
        law, batches = self._law, list[list[Tail]]()
        if support := support_of(law):
            self._update_ranges(self.predictive.draw(len(support.points) // PLAIN_DRAWS + 1))
            return
        for number in BATCH_COUNTS if law.has_normal_scores else BATCH_COUNTS[:4]:
            width, tol = self._range(Range(1, 1, 1), self._error).width, tolerance.margin(self.range.value)
            is_unresolvable = not self.tail_probability > MIN_TAIL_PROBABILITY and law.has_normal_scores
            if (
                is_unresolvable
                or width <= self.band.width / 3
                or (width <= TOLERANCE_FRACTION * tol if tol else self._error <= DEFAULT_RELATIVE_ERROR)
            ):
                return
            while len(batches) < number:
                batches.append(self._without_points(self.predictive.draw(BATCH_DRAWS)))
            self._update_ranges([pooled(each) for each in zip(*batches, strict=True)])

    @staticmethod
    def _without_points(tails: list[Tail]) -> list[Tail]:
        """Return the simulations without their points and normal scores, to save memory."""
        return [tail._replace(z=np.empty((len(tail.z), 0)), scores=None) for tail in tails]

    def _update_ranges(self, tails: list[Tail]) -> None:
        """Compute `band`, `range`, `shares` and `draws` from these simulations, one for each regime."""
        self._tail, rare = (tail := joined(self._without_points(tails))), self.predictive.rare
        self._error = relative_error(tail, rare, self._law)
        self.band, self.range = self._range(self.factors, 0.0), self._range(self.factors, self._error)
        regime = np.repeat(np.arange(len(tails)), [len(each.z) for each in tails])
        masses = np.bincount(regime, tail.mass * rare.in_tail(tail.guess, tail.mass))
        self.shares = masses / (masses.sum() or 1)
        #: `draws` counts the Monte Carlo draws or table rows behind the estimate, for an unweighted distribution with
        #: no normal scores.
        is_plain = not self._law.has_normal_scores and not self._law.is_weighted
        self.draws = round(1 / float(tail.mass.min())) if is_plain else None

    def _range(self, factors: Range, error: float) -> Range:
        """Return the range of the answer if the tail probability is uncertain by these `factors`.

        The range also allows for a simulation with the relative standard error `error`, and for the error of f.
        """
        rare, (_, values, masses, *_), middle = self.predictive.rare, self._tail, factors.value
        value, ends = rare.answer(values, middle * masses), []
        for way, factor in (-1, factors.lower), (1, factors.upper):
            beyond = math.exp(math.hypot(math.log(factor / middle), min(SIMULATION_STDS * error, 30)))
            moved = values + way * self.predictive.sign * self._f_error
            within = (
                rare.answers_within(moved, middle * masses, beyond)
                if beyond > 1
                else [rare.answer(moved, middle * masses)]
            )
            ends.append(max(within) if way * self.predictive.sign * rare.direction > 0 else min(within))
        value, lower, upper = (x * math.inf if abs(x) >= LARGEST else x for x in (value, min(ends), max(ends)))
        return Range(value, lower, upper) if rare.level_is_unknown else self._as_asked(value, lower, upper)

    def _as_asked(self, value: float, lower: float, upper: float) -> Range:
        """Return the range of the probability that was asked for, given that of the rarer side."""
        if support := support_of(self._law):  # A point that has not been called may be in the tail.
            upper = max(upper, float(support.masses.min()))
        value, lower, upper = min(value, 1.0), min(lower, 1.0), min(upper + self._law.outside, 1.0)
        is_the_rarer = self.predictive.rare == self._question
        return Range(value, lower, upper) if is_the_rarer else Range(1 - value, 1 - upper, 1 - lower)
