"""One round's conclusions from the calls so far: the fit, the estimate, and whether failed calls affect it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...common.arrays import LARGEST, Floats
from ...problem.problem import Problem
from ...problem.questions import Quantile
from ...problem.subset_simulation import in_normal_scores
from ..tolerance import Tolerance
from .estimation import Estimate
from .formula_fit import FormulaFit
from .learning import points_for_gate, points_for_uncertain_region
from .mixture import Constant, Regime
from .predictive import Predictive
from .regimes import COUNTED, SAFE, Regimes
from .scores import inputs_at
from .validation import Validation

#: The range from the surrogate's uncertainty may use this fraction of the tolerance. The rest is for simulation error.
TOLERANCE_FRACTION = 0.92
#: Normal scores cannot resolve a probability more finely than this.
UNRESOLVED_WIDTH = 1e-15
#: If skipped failures affect the answer, their region is explored until the tail probability, with that region counted,
#: is known within a factor of `FAILURE_RANGE_RATIO`. Exploring also ends after `MAX_FAILURES` failed calls, plus two
#: for each input.
FAILURE_RANGE_RATIO, MAX_FAILURES = 2.5, 8
#: This many draws estimate the share of counted failures in an event that is likelier than not.
PLAIN_DRAWS = 10_000
#: A tail has no mean if its index (the shape of a generalised Pareto distribution) is at least 1. This allows for the
#: error of estimating that from the quantiles at these multiples of the tail probability.
MAX_TAIL_INDEX, TAIL_MULTIPLES = 0.95, np.array([1e-3, 1e-5, 1e-7])


class Assessment:
    """The estimate that a fitted surrogate gives, and whether it is precise enough. It is rebuilt after each round.

    Attributes
    ----------
    estimate, if_counted : Estimate
        The answer; and, if some calls failed and were skipped, the answer if those calls counted as in the tail.
    extremes : list of float
        For a verdict against a limit: the answers with all skipped calls on one side of the level, and on the other.
    is_narrow : bool
        Whether the range is narrow enough, so that more calls are needed only to test it.
    failures_matter : bool
        Whether counting the skipped calls would move the whole range by more than half the tolerance.
    """

    def __init__(
        self,
        problem: Problem,
        regimes: Regimes | FormulaFit,
        values: Mapping[bytes, float],
        validation: Validation,
        tolerance: Tolerance,
        seed: int,
    ) -> None:
        self.regimes, y = regimes, np.array(list(values.values()))
        self._failing_side = problem.question.failing_side or 1
        self.rng = rng = np.random.default_rng([seed, len(values)])
        law, question = regimes.space.law, regimes.question_for(problem.question, y)
        error = problem.f_error
        if question != problem.question and np.nanmin(y) == problem.question.level(np.nan):
            # f is flat at the threshold, and that plateau may end anywhere between it and the shifted threshold.
            error += 0.99 * (question.level(np.nan) - np.nanmin(y))
        self.estimate = estimate = Estimate(law, question, regimes.mixture, error, rng)
        tol = tolerance.at(estimate.range.value)
        is_within = tol is not None and estimate.band.width <= TOLERANCE_FRACTION * tol + 2 * law.outside
        is_within |= not question.level_is_unknown and estimate.band.width <= UNRESOLVED_WIDTH
        self.is_narrow = self._is_precise = is_within or tolerance.decides(estimate.band.lower, estimate.band.upper)
        self.has_no_mean = question.needs_its_whole_tail and _has_no_mean(estimate.predictive, rng)
        self.if_counted, self.failures_matter, self._are_failures_judged = None, False, True
        self.extremes: list[float] = []
        if regimes.skipped:
            failed = Regime(Constant(question.failed_value(y[np.isfinite(y)].clip(-LARGEST, LARGEST))), regimes.skipped)
            self.if_counted = worst = Estimate(law, question, regimes.mixture.with_regime(failed), error, rng)
            if tolerance.limit:
                safe = Regime(Constant(-(question.failing_side or 1) * LARGEST), regimes.skipped)
                best = Estimate(law, question, regimes.mixture.with_regime(safe), error, rng)
                self.extremes = [worst.range.value, best.range.value]
            margin = (tolerance.margin(estimate.range.value) or estimate.range.width) / 2
            lower, upper = estimate.range.lower - margin, estimate.range.upper + margin
            self.failures_matter = worst.range.lower > upper or worst.range.upper < lower
            is_harmless = lower <= worst.range.lower and worst.range.upper <= upper
            has_tried = np.isnan(y).sum() >= MAX_FAILURES + 2 * law.dimension
            self._are_failures_judged = (
                is_harmless or has_tried or (self.failures_matter and worst.range_ratio < FAILURE_RANGE_RATIO)
            )
            self.is_narrow &= bool(self._are_failures_judged)
        rounds = [(each.state, len(each.points)) for each in validation.rounds]
        self._undersampled_gates = regimes.undersampled_gates(estimate.predictive.edge, rounds)
        self.is_narrow &= not self._undersampled_gates

    @property
    def has_regions_to_locate(self) -> bool:
        """Return whether a jump or a region of failed calls has too few calls for the surrogate to say where it is."""
        return bool(self._undersampled_gates) or not self._are_failures_judged

    def informative_points(self, count: int, pending: Floats, rng: np.random.Generator) -> Floats:
        """Choose about `count` points whose values would most reduce the uncertainty of the answer.

        The points avoid the region where calls are predicted to fail, unless that region is what must be learnt.
        """
        space, skipped, widest = self.regimes.space, self.regimes.skipped, self.if_counted or self.estimate
        is_turn_of_gates = self._is_precise or rng.random() < 0.5
        if self._undersampled_gates and is_turn_of_gates:
            tail = widest.tails[1 + widest.predictive.mixture.gates.index(self._undersampled_gates[0])]
            return points_for_gate(self._undersampled_gates[0], tail, space, count, pending, rng)
        if not self._are_failures_judged and is_turn_of_gates:
            return points_for_uncertain_region(widest.uncertain_region, space, count, pending, rng)
        uncertain_region = self.estimate.uncertain_region
        return points_for_uncertain_region(
            uncertain_region.avoiding(skipped) if skipped else uncertain_region, space, count, pending, rng
        )

    def fields(self) -> dict[str, Any]:
        """Return the fields that this assessment contributes to a `Record`."""
        share = self._share_of_counted_failures() if COUNTED in self.regimes.labels else None
        if_counted = self.if_counted and self.if_counted.range.value
        return {"draws": self.estimate.draws, "failed_share": share, "if_counted": if_counted}

    def _share_of_counted_failures(self) -> float:
        """Return the fraction of the asked tail's probability in which calls fail and are counted."""
        estimate, side = self.estimate, self._failing_side
        if estimate.predictive.sign == side:
            return float(estimate.shares[-2 if SAFE in self.regimes.labels else -1])
        # The other side is the rarer, and only that has been simulated. Plain draws suffice for the likelier one.
        values = side * self.regimes.checked_mixture(self.regimes.space.law.draw(np.random.default_rng(0), PLAIN_DRAWS))
        return min(float(np.mean(values >= LARGEST)) / (1 - estimate.tail_probability), 1.0)


def _has_no_mean(predictive: Predictive, rng: np.random.Generator) -> bool:
    """Return whether the surrogate's tail is too heavy to have a mean, by the estimator of Pickands (1975)."""
    law, sign, masses = predictive.law, predictive.sign, (predictive.rare.tail * TAIL_MULTIPLES).clip(1e-14)
    if not law.has_normal_scores:
        return False
    tail = in_normal_scores(
        len(law.lower), lambda u: -sign * predictive.mixture(inputs_at(law, u)), Quantile(masses[-1]), 2_000, rng
    )
    near, middle, far = (-tail.answer(Quantile(mass)) for mass in masses)
    return bool(
        middle > near > sign * predictive.level
        and far - middle > (middle - near) * (masses[0] / masses[1]) ** MAX_TAIL_INDEX
    )
