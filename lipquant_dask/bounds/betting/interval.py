"""The confidence interval, computed only from the records of the blocks of draws and the values of f at their points.

A claim is a null hypothesis P(y >= t) >= m, where y is f or -f. It is tested by betting against it: its *wealth* is a
test supermartingale, and the claim is refuted when the wealth grows large. The interval holds the answers whose claims
have not been refuted. A *block* is a batch of draws that share one sampling design.
"""

import copy
import math
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
from scipy import special

from ...common.arrays import LARGEST, Floats, just_below
from ...problem.problem import Problem
from ...problem.questions.limit import Limit
from ..known_points import known_errors
from .block import ERROR_SCORES, Block, Strata
from .outcomes import Outcomes
from .sequential import SequentialWealth
from .stakes import Bet, likely_values, rates_at
from .stream import slopes_name
from .wealth import Wealth

#: For each choice of `side`, these are the signs of y to bet on: y = f for the upper bound, and y = -f for the lower.
#: For the probability P(f <= threshold), the two signs are swapped.
SIDES = {"both": (1, -1), "upper": (1,), "lower": (-1,)}
#: For a quantile, the range of t is cut at no more than this many points, and also at the limit, if the quantile is
#: tested against one. All claims in one *stretch* between cuts share their bet size and control variates, which limits
#: the work.
MOST_CUTS = 100
#: If the strata were built for another response, a stratum's values are predicted from the earlier calls whose
#: predictions are nearest in rank to that stratum. NEIGHBOURS is the fraction of those calls that is used, and
#: FEWEST_NEIGHBOURS the least number.
NEIGHBOURS, FEWEST_NEIGHBOURS = 0.3, 40


def latest(records: Iterable[Mapping[str, Any]], stream: str) -> list[Mapping[str, Any]]:
    """Return the block records of this `stream`, one for each index, in the order of their indices.

    Two different records with one index come from different runs, and may share draws. So the later record replaces the
    earlier one, and the records with higher indices read so far are dropped. A block whose record is lost is simply not
    bet on.
    """
    chosen: dict[int, Mapping[str, Any]] = {}
    for record in records:
        if record.get("stream") == stream and isinstance(index := record.get("index"), int):
            if index >= 0 and chosen.get(index, record) != record:
                chosen = {k: each for k, each in chosen.items() if k < index}
            chosen[index] = record
    return [chosen[index] for index in sorted(chosen)]


class Interval:
    """A confidence sequence: a shrinking interval that, with probability `confidence`, always contains the answer.

    If the answer is tested against a `limit`, each side gets the whole error probability. A two-sided interval is then
    widened to reach the limit, so that only the bound on the answer's side of the limit can exclude the answer.
    """

    def __init__(
        self, problem: Problem, confidence: float, side: str, response: str | None, limit: Limit | None = None
    ) -> None:
        self._problem, self._response, self._slopes = problem, response, slopes_name(problem)
        self.signs = SIDES[side] if side == "both" else (problem.question.direction * SIDES[side][0],)
        self.risk, self.limit = (1 - confidence) / (1 if limit else len(self.signs)), limit
        self._wealth = {sign: self._initial_wealth(sign) for sign in (1, -1)}
        #: This holds the values of the last block's calls and, for each sign that bet on its strata, the predicted P(y
        #: >= t) in each stratum.
        self._last: tuple[Floats, dict[int, Floats]] = np.empty(0), {}
        #: `calls` counts the calls so far that suit this question. `_horizon` counts those left until the run's planned
        #: end, if any.
        self.calls = 0
        self._horizon: int | None = None
        #: The three rows hold each past call's rank among the predictions, its value, and its sampling weight.
        self._past_calls = np.empty((3, 0))

    def _initial_wealth(self, sign: int) -> Wealth:
        """Return the initial wealth against the claims about ``sign * f``."""
        question, law = self._problem.question, self._problem.law
        claims = question.claims(law, sign, self.limit)
        if self.limit is None:
            return Wealth.against(claims, self.risk)
        return SequentialWealth.for_a_verdict(claims, self.risk, question.rate_at(law, sign, self.limit))

    @property
    def bounds(self) -> tuple[float, float]:
        """Return the lower and upper confidence bounds on the answer."""
        standing = {sign: wealth.bound for sign, wealth in self._wealth.items()}
        lower, upper = self._problem.question.bounds_by_claims(self._problem.law, standing)
        if self.limit and len(self.signs) > 1:
            lower, upper = min(lower, self.limit.nearest(1)[0]), max(upper, self.limit.under)
        if lower <= upper:
            return lower, upper
        # The bounds have crossed, so one of them is already wrong, and any interval keeps the stated confidence.
        finite = [end for end in (upper, lower) if math.isfinite(end)] or [-math.inf, math.inf]
        return finite[0], finite[-1]

    def after(self, block: Block, outcomes: Outcomes) -> Self:
        """Return a new interval that includes the bets on one more block.

        A call with no value counts as y = +inf for each sign, which is the worst case for the bound.
        """
        if len(block.given) and block.response != self._response:
            return self
        values, errors = self._values(block, outcomes)
        horizon = block.horizon if block.firm and block.strata is None else None
        new = copy.copy(self)
        new._wealth, new._last = dict(self._wealth), (values, {})
        for sign in self.signs:
            with np.errstate(over="ignore"):
                tops = np.where(np.isnan(values), np.inf, sign * values + errors)
            wealth = (
                self._wealth[sign] if horizon == self._horizon else self._wealth[sign].reallocated_for_horizon(horizon)
            )
            wealth = wealth.cut_at(tops) if self._problem.question.level_is_unknown else wealth
            if block.strata is None:
                wealth = wealth.after_plain(tops, block.horizon - len(block), self.calls + block.horizon)
            elif len(wealth.t):
                wealth, new._last[1][sign] = self._after_strata(wealth, sign, block, tops, outcomes)
            new._wealth[sign] = wealth
        new.calls = self.calls + len(block) * self._is_for_this_question(block)
        new._horizon = horizon and horizon - len(block)
        if len(block):
            new._past_calls = np.hstack([self._past_calls, _ranked_calls(block, values)])
        return new

    def _is_for_this_question(self, block: Block) -> bool:
        """Return whether the block is plain Monte Carlo, or has strata that were designed for this question."""
        return block.question in (None, self._problem.question.name(""))

    def _values(self, block: Block, outcomes: Outcomes) -> tuple[Floats, Floats]:
        """Return the value at each of the block's calls, and a bound on that value's error as f at the draw."""
        if len(block.given):
            values, errors = block.given
            if self._problem.accuracy.f_error is None:  # The rows may come from a journal, and no longer from `known`.
                errors = np.maximum(errors, known_errors(self._problem.accuracy.printed, block.draws, values))
            return values, np.maximum(errors, outcomes.errors(values))
        return outcomes.at_draws(block.draws.reshape(-1, self._problem.d))

    def _after_strata(
        self, wealth: Wealth, sign: int, block: Block, tops: Floats, outcomes: Outcomes
    ) -> tuple[Wealth, Floats]:
        """Return the wealth after betting on a stratified block, and the predicted P(y >= t) that the bets used.

        `tops` are upper bounds on ``y = sign * f`` at the block's calls.
        """
        strata, is_own = block.strata, block.response == self._response
        assert strata is not None
        mass, chances = strata.expected / strata.expected.sum(), strata.all_chances
        # The strata's upper bounds on y hold only for the response and the Lipschitz bound that gave them. They are
        # raised if the error bound on that response's values has grown since.
        slack = max(float(outcomes.errors(np.array([strata.largest]))[0]) - strata.slack, 0) if strata.slopes else 0.0
        ceilings = strata.ceilings(sign) + (
            slack if is_own and self._slopes and strata.slopes == self._slopes else np.inf
        )
        likely = likely_values(strata) if is_own else self._likely_values_by_rank(strata)
        if self._problem.question.level_is_unknown:
            marks = sign * strata.edges + slack if is_own else sign * self._past_calls[1]
            cuts = self._stretch_boundaries(marks, mass, sign * likely, float(wealth.m[0]), self._wealth[sign].bound)
            cuts = np.union1d(cuts, [self.limit.times(sign).under] if self.limit else [])
            wealth, starts = wealth.cut_at(cuts), np.append(-np.inf, cuts)
            levels = np.append(cuts, cuts[-1]) / 2 + np.append(cuts[0], cuts) / 2
        else:
            levels = wealth.t[:1]
            starts = just_below(levels)
        rates = rates_at(levels, likely, sign, strata.seen)
        bet = Bet(chances, mass, rates, ceilings <= starts[:, None], self._is_for_this_question(block))
        called, stretch = block.called.astype(np.intp), np.searchsorted(starts[1:], wealth.t)
        wealth = wealth.after_strata(bet, stretch, block.uncalled, called, tops, self.calls + block.horizon)
        return wealth, rates

    def _stretch_boundaries(self, marks: Floats, mass: Floats, likely: Floats, m: float, bound: float) -> Floats:
        """Return the values of t at which the bets change, chosen from the candidates `marks`.

        The values lie between a low estimate of the quantile of y and the quantile's current upper `bound`. For each
        stratum, `mass` has its probability and `likely` has estimated quantiles of y. `m` is that of the claims.
        """
        middles = np.median(likely, axis=1)
        order = np.argsort(-middles)
        reach = m + 2 * math.sqrt(m * (1 - m) / (self.calls + 10))
        lowest = middles[order[min(int(np.searchsorted(mass[order].cumsum(), reach)), len(order) - 1)]]
        marks = np.unique(np.append(marks[(lowest < marks) & (marks < bound)], lowest))
        return marks[np.unique(np.linspace(0, len(marks) - 1, MOST_CUTS).round().astype(np.intp))]

    def _likely_values_by_rank(self, strata: Strata) -> Floats:
        """Return estimated quantiles of f in each stratum, for a response that the strata do not predict.

        They come from the earlier calls whose predictions had a similar rank, and have the form of `likely_values`.
        """
        ranks, values, weights = self._past_calls[:, ~np.isnan(self._past_calls[1])]
        if not len(values):
            return np.zeros((len(strata), len(ERROR_SCORES)))
        values, count = values.clip(-LARGEST, LARGEST), max(int(NEIGHBOURS * len(values)), FEWEST_NEIGHBOURS)
        zones, table = special.ndtr(np.linspace(-2.5, 2.5, 9)), []
        for zone in zones:
            near = np.argsort(np.nan_to_num(np.abs(ranks - zone), nan=1), kind="stable")[:count]
            shares = special.ndtr(ERROR_SCORES)
            quantiles = np.quantile(values[near], shares, weights=weights[near], method="inverted_cdf")
            table.append(quantiles + 0.1 * ERROR_SCORES * (quantiles[8] - quantiles[4]))
        return np.column_stack([np.interp(_stratum_ranks(strata), zones, column) for column in np.transpose(table)])


def _stratum_ranks(strata: Strata) -> Floats:
    """Return each stratum's mid-rank: the estimated probability of all lower bins, plus half that of its own."""
    bins = strata.expected.reshape(-1, len(strata.chances)).sum(axis=0) / strata.expected.sum()
    return np.resize(bins.cumsum() - bins / 2, len(strata))


def _ranked_calls(block: Block, values: Floats) -> Floats:
    """Return three rows for a block's calls: the rank of each one's stratum, its value, and its sampling weight."""
    if block.strata is None:
        return np.array([np.full(len(values), np.nan), values, np.ones(len(values))])
    weights = 1 / block.strata.chances[block.called]
    return np.array([_stratum_ranks(block.strata)[block.called], values, weights / weights.mean()])
