"""How much to stake on a block, and on what credit. Any choice is sound, since none looks at the block's draws."""

import numpy as np
from scipy import special

from ...arrays import Bools, Floats, Ints
from .block import ERROR_SCORES, Strata
from .factors import GREATEST_STAKE, LogFactors, log_factors

#: The stakes on offer, for each expected call. And the rates P(y >= t) to which a stratum's is rounded, as logits.
STAKES, LOGITS = np.geomspace(0.03, 3e4, 80), np.linspace(-10, 10, 41)
#: No stake is over so many times the greatest chance. Beyond that only a rare call could win it back.
BOLDNESS = 4
#: The surprises expected in as many calls as have been made, where the predictor has never erred.
SURPRISES = 0.03
#: The greatest stake on a draw in plain sampling, so that one value beyond t does not take all.
PLAIN_STAKE = 0.8
#: Chances that suit a claim cost it, over a run, about as much wealth as it needs. Those that cost it so many times
#: that were chosen for another question or side.
UNSUITED = 3


def plain_stakes(m: Floats, needed: float, calls: float) -> Floats:
    """The fixed stakes that gain `needed`, as a logarithm, from the narrowest margin over so many calls."""
    gain = np.sqrt(2 * needed / calls / (m * (1 - m) + 1e-300))
    return np.minimum(gain / (1 + gain * m), np.maximum(PLAIN_STAKE, 1 - (1 - m) / 2).clip(max=GREATEST_STAKE))


def best_credit(rate: Floats, boldness: Floats) -> Floats:
    """The credit at which the wealth grows fastest. `boldness` is the stake over the chance."""
    return (np.sqrt((1 - boldness) ** 2 + 4 * rate * boldness) + boldness - 1) / (2 * boldness)


def likely_values(strata: Strata) -> Floats:
    """For each stratum a row of f's quantiles at `ERROR_SCORES`: its bin, spread by the predictor's errors."""
    guesses, widths = strata.guesses, np.resize(np.pad(np.diff(strata.edges), 1), len(strata))
    errors = np.column_stack([np.interp(guesses, strata.zones, column) for column in strata.errors.T])
    return guesses[:, None] + errors + np.outer(widths, special.ndtr(ERROR_SCORES) - 0.5)


def rates_at(levels: Floats, likely: Floats, sign: int, seen: int) -> Floats:
    """An estimate of P(sign * f >= level), with a row for each level and a column for each row of `likely`."""
    ends, rows = np.sort(sign * likely, axis=1), np.arange(len(likely))
    after = (ends < levels[:, None, None]).sum(axis=2).clip(1, len(ERROR_SCORES) - 1)
    low, high = ends[rows, after - 1], ends[rows, after]
    with np.errstate(over="ignore"):
        part = (levels[:, None] - low) / np.maximum(high - low, 1e-300)
    least = SURPRISES / (seen + 30)
    return special.ndtr(-ERROR_SCORES[after - 1] - part * (ERROR_SCORES[1] - ERROR_SCORES[0])).clip(least, 1 - least)


class Bet:
    """The bets on offer for one block and one side.

    Each row of `rates` and of `settled` serves the t of one stretch, and each column is a stratum. A draw that is
    `settled` has y < t for certain, and scores 0.

    Attributes
    ----------
    stakes : (k,) array
    kinds : array of the shape of `rates`
        Strata of one kind have the same chance and credit.
    factors : LogFactors
        With a row for each stake and a column for each kind.
    """

    def __init__(self, chances: Floats, mass: Floats, rates: Floats, settled: np.ndarray) -> None:
        self._draws_per_call = 1 / max(float(mass @ chances), 1e-6)
        self.stakes = np.unique(np.minimum(STAKES / self._draws_per_call, min(BOLDNESS * chances.max(), 0.5)))
        distinct, which = np.unique(chances, return_inverse=True)
        nearest = np.searchsorted(LOGITS[1:] / 2 + LOGITS[:-1] / 2, special.logit(rates))
        used, kinds = np.unique(np.where(settled, -1, which * len(LOGITS) + nearest), return_inverse=True)
        self.kinds: Ints = kinds.reshape(rates.shape)
        chance, rate = distinct[used // len(LOGITS)], special.expit(LOGITS[used % len(LOGITS)])
        stakes = self.stakes[:, None]
        factors = log_factors(stakes, chance, best_credit(rate, stakes / np.maximum(chance, 1e-12)))
        self.factors = LogFactors(*(np.where(used < 0, 0.0, each) for each in factors))
        uncalled, below, beyond = self.factors
        self._growth = self.by_kind(mass) @ ((1 - chance) * uncalled + chance * (below + rate * (beyond - below))).T
        #: For each stretch: the mass that can only score 1, and the predicted P(y >= t).
        self._unseen, self._predicted = ((chances == 0) & ~settled) @ mass, np.where(settled, 0, rates) @ mass

    def by_kind(self, counts: Floats | Ints) -> Floats:
        """Numbers for each stratum, summed by kind, with a row for each stretch."""
        rows, size = len(self.kinds), self.factors.uncalled.shape[1]
        places = self.kinds + size * np.arange(rows)[:, None]
        return np.bincount(places.ravel(), np.tile(counts, rows), rows * size).astype(float).reshape(rows, size)

    def best(self, needed: float, calls: float) -> Ints:
        """For each stretch, by its number: the stake that gains `needed` in these calls against the weakest claim."""
        return (-np.expm1(self._growth - needed / (calls * self._draws_per_call)) / self.stakes).argmin(axis=1)

    def fastest(self, m: float) -> tuple[Ints, Floats]:
        """For each stretch: the number of the stake that gains most on each draw against this claim, and that gain."""
        gains = self._growth - np.log1p(-self.stakes * m)
        return gains.argmax(axis=1), gains.max(axis=1)

    def is_worth_placing(self, stake: Ints, stretch: Ints, m: Floats, needed: float, calls: float) -> Bools:
        """For each claim. Where the calls are too sparse to refute it, a bet would only ruin it for later blocks."""
        growth, stakes = self._growth[np.arange(len(stake)), stake], self.stakes[stake]
        cost = (np.log1p(-stakes * self._predicted) - growth) * calls * self._draws_per_call
        gains = growth[stretch] > np.log1p(-stakes[stretch] * m)
        return (self._unseen[stretch] < m) & (gains | (cost[stretch] <= UNSUITED * needed))
