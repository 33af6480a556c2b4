"""The rounds of real calls that check kriging's answer to one question: their records, and which calls they lack."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...bounds.betting.stream import digest_of
from ...common.arrays import LARGEST, Bools, Floats, points_from_keys
from ...laws.base import Law
from ...problem.evaluations import Evaluations
from ...problem.formulas.arithmetic import value_of
from ...problem.formulas.tree import Node
from .assessment import Assessment
from .checking import CheckRound, Summary
from .correction import Correction, Draws, current_rounds
from .estimation import DEFAULT_RELATIVE_ERROR, Estimate, Range
from .formula_fit import FormulaFit
from .proposal import Proposal
from .rare_values import rare_values_of
from .regimes import Regimes
from .support import support_of

#: The step at the level is smoothed over this range of the logarithm of the tail probability, to each side. After this
#: many checking calls the range shrinks as their cube root, so that its bias falls faster than the standard error.
BANDWIDTH, CALLS_AT_FULL_BANDWIDTH = 0.7, 30
#: The simulation's standard error aims at this fraction of the width that the tolerance allows.
SIMULATION_FRACTION = 0.05
#: Fewer checking calls than this do not correct an estimate.
FEW_CHECKS = 6
#: A run stops only after `FEW_CHECKS` checking calls. If the surrogate is not almost exact, it needs two for each
#: input, up to this many.
MANY_CHECKS = 20
#: A surrogate is taken as almost exact if its median error is under this fraction of the values' spread.
ALMOST_EXACT_ERROR = 0.005


def is_almost_exact(fit: Regimes | FormulaFit) -> bool:
    return fit.relative_error < ALMOST_EXACT_ERROR


def checks_needed(fit: Regimes | FormulaFit | None, inputs: int) -> int:
    """Return the fewest checking calls after which a run may stop."""
    return FEW_CHECKS if fit and is_almost_exact(fit) else min(max(2 * inputs, FEW_CHECKS), MANY_CHECKS)


class Checks:
    """The rounds of importance sampling on the response `name`, under the distribution with the key `law`.

    `told` maps the key of each call that has ended to its value, as the method was told it. The caller updates it.
    """

    def __init__(self, evaluations: Evaluations, name: str | None, law: str, told: Mapping[bytes, float]) -> None:
        self._evaluations, self._name, fields = evaluations, name, evaluations.problem.question.fields
        of_law = f"{law} {_key_of_tails(evaluations.problem.law)}"
        #: This identifies the question and the distribution in the records.
        self.question = f"{fields['alpha']} {fields['threshold']} {fields['shortfall']} {of_law}"
        self._told = told
        self.records: list[dict[str, Any]] = []
        #: This is the latest assessment that was corrected, with the summary of its surrogate.
        self._latest: tuple[Assessment, Summary] | None = None
        self._rounds: list[CheckRound] = []
        self.take_in(evaluations.table.records)

    def take_in(self, records: list[dict[str, Any]]) -> None:
        """Keep the records of this response's rounds, and load those that checked this question."""
        own = [x for x in records if x["kind"] == "importance" and x.get("response") == self._name]
        self.records += own
        for record in (record for record in own if record.get("question") == self.question):
            with contextlib.suppress(KeyError, TypeError, ValueError):  # A damaged record costs only its own round.
                self._rounds.append(CheckRound.of(record, self._evaluations.problem.d))

    def draw(
        self, assessment: Assessment, count: int, tol: float | None, rng: np.random.Generator
    ) -> tuple[Floats, Bools]:
        """Record a new round of `count` draws. Return those that need a call, and which are far from the level."""
        estimate, done = assessment.estimate, sum(len(each.points) for each in self._rounds)
        bandwidth = BANDWIDTH * min(CALLS_AT_FULL_BANDWIDTH / (done + count), 1) ** (1 / 3)
        aim = min(SIMULATION_FRACTION * tol / estimate.width_per_relative_error, 0.1) if tol else DEFAULT_RELATIVE_ERROR
        new, is_far = Proposal(assessment.regimes, estimate, self.observed, rng).draw(
            count, bandwidth, aim, self.question
        )
        self._rounds.append(new := new._replace(points=self._evaluations.problem.lattice.written(new.points)))
        self.records.append(
            {"kind": "importance", "response": self._name, "index": len(self.records), **new.as_plain_data()}
        )
        is_new = self._is_untold(new.points)
        return new.points[is_new], is_far[is_new]

    def _is_untold(self, points: Floats) -> Bools:
        return np.array([key not in self._told for key in self._evaluations.keys(points)], bool)

    @property
    def is_waiting(self) -> bool:
        """Return whether a round has calls that have not ended."""
        return any(self._is_untold(each.points).any() for each in self._rounds)

    @property
    def has_any_round_ended(self) -> bool:
        """Return whether all the calls have ended of the first round on this response, whatever question it checked."""
        d = self._evaluations.problem.d
        return any(not self._is_untold(np.reshape(each["points"], (-1, d))).any() for each in self.records[:1])

    def unsent(self) -> Floats:
        """Return the draws of the recorded rounds whose calls have neither ended nor are pending."""
        evaluations = self._evaluations
        pending = points_from_keys(evaluations.pending, evaluations.problem.d)
        points, sent = (
            np.vstack([pending[:0], *(each.points for each in self._rounds)]),
            {*evaluations.keys(pending), *self._told},
        )
        return points[np.array([key not in sent for key in evaluations.keys(points)], bool)]

    def observed(self, formula: Node | None, points: Floats) -> Floats:
        """Return the `formula`, or else f, at these points. It is NaN where no call has ended, or one is skipped."""
        evaluations, problem = self._evaluations, self._evaluations.problem
        told = np.array([self._told.get(key, math.nan) for key in evaluations.keys(points)])
        values = value_of(formula or problem.root, problem.leaves(points, evaluations.outputs_at(points).T))
        return np.where(np.isfinite(told), values, told)

    def corrected(self, assessment: Assessment) -> tuple[Range, int] | None:
        """Return the importance sampling estimate with its range, and the number of calls that it rests on.

        Rounds that the current surrogate shows to be outdated are left out. Return None if too few calls remain.
        """
        estimate = assessment.estimate
        if not (rounds := self._complete_rounds(estimate)):
            return None
        latest = self._summary_of(assessment)
        return self._corrected_by(rounds, estimate, latest, estimate.relative_spread, estimate.tail_level)

    def disputed(self, estimate: Estimate) -> tuple[Range, int] | None:
        """Return the answer of a run that ends just as its surrogate outdates every round, and its number of calls.

        No call is left to show whether that fit has found a new region or has gone wrong. So the estimate is that of
        the rounds that counted before, and the range also covers the surrogate's own.
        """
        if not (rounds := self._complete_rounds(estimate)):
            return None
        last = rounds[-1]
        if not (found := self._corrected_by(rounds, estimate, last.summary, last.surrogate_error, last.level)):
            return None
        (value, lower, upper), calls = found
        return Range(value, min(lower, estimate.range.lower), max(upper, estimate.range.upper)), calls

    def _complete_rounds(self, estimate: Estimate) -> list[CheckRound]:
        """Return the rounds on this estimate's tail whose calls have all ended, so that slow calls cause no bias."""
        own = (each for each in self._rounds if each.side == estimate.predictive.sign and len(each.points))
        return [each for each in own if not self._is_untold(each.points).any()]

    def _corrected_by(
        self, rounds: list[CheckRound], estimate: Estimate, latest: Summary, error: float, level: float
    ) -> tuple[Range, int] | None:
        """Correct the estimate with the `rounds` that follow the last outdated one, or return None if too few do.

        `latest`, `error` and `level` describe the surrogate against which `is_outdated` compares each round.
        """
        rare = estimate.predictive.rare
        kept = current_rounds(
            rounds, latest, error, None if rare.level_is_unknown else level, rare.needs_its_whole_tail
        )
        if sum(len(each.points) for each in kept) < FEW_CHECKS:
            return None
        has_noise = bool(self._evaluations.problem.law.seeds.any())
        correction = Correction(list(map(self._draws, kept)), rare.needs_its_whole_tail, has_noise)
        return estimate.corrected(correction), correction.calls

    def _summary_of(self, assessment: Assessment) -> Summary:
        """Return the summary of this assessment's surrogate, which is simulated only once."""
        if not self._latest or self._latest[0] is not assessment:
            proposal = Proposal(assessment.regimes, assessment.estimate, self.observed, assessment.rng)
            self._latest = assessment, proposal.summary()
        return self._latest[1]

    def _draws(self, drawn: CheckRound) -> Draws:
        """Return a complete round with its values."""
        rare = self._evaluations.problem.question.of_the_tail(drawn.side)
        y = drawn.side * self.observed(drawn.formula, drawn.points).clip(-LARGEST, LARGEST)
        if not rare.level_is_unknown:
            # The surrogate's level may have been moved off a plateau of f, but a call's side is that of the threshold.
            is_in = rare.in_tail(self.observed(None, drawn.points), drawn.weights)
            y = np.where(is_in, np.maximum(y, np.nextafter(drawn.level, np.inf)), np.minimum(y, drawn.level))
        return Draws(drawn, np.where(np.isnan(y), drawn.predicted, y))


def _key_of_tails(law: Law) -> str:
    """Return a key that identifies what plain draws do not show of a distribution: its far tails and rare values."""
    parts: list[Any] = []
    if support := support_of(law):
        parts += [np.log(support.masses.clip(1e-300)).sum(), *np.abs(support.points).sum(axis=0)]
    elif law.has_normal_scores:
        parts += law.at_scores(np.outer([-7, -5, -4, 4, 5, 7], np.ones(len(law.lower)))).ravel().tolist()
        if rare := rare_values_of(law):
            parts += np.hstack(list(rare.intervals.values())).ravel().tolist()
    return digest_of([f"{x:.8g}" for x in parts])
