"""Choose the parameters of the bets on one block of draws, which test the hypotheses (*claims*) P(y >= t) >= m.

Here y is f or -f. Each draw multiplies a claim's test statistic, the *wealth*, by a factor (see `factors.py`), and a
large wealth refutes the claim. The *stake* is the size of the bet, and the *credit* is a stratum's control variate. A
*rate* is a predicted P(y >= t), and a *chance* is the probability that f is called at a draw. A *stretch* is a range of
t whose claims share one bet. Any stakes and credits give a valid interval, because none depends on the block's own
draws.
"""

import numpy as np
from scipy import special

from ...common.arrays import Bools, Floats, Ints
from .block import ERROR_SCORES, Strata
from .factors import GREATEST_STAKE, LogFactors, log_factors

#: STAKES are the candidate stakes, in units of the expected calls per draw. Each stratum's predicted P(y >= t) is
#: rounded to one of LOGITS on the logit scale, so that strata can share their betting factors.
STAKES, LOGITS = np.geomspace(0.03, 3e4, 80), np.linspace(-10, 10, 41)
#: No stake exceeds this multiple of the greatest probability of a call. With a larger stake, only a rare call could win
#: back the losses on the uncalled draws.
MAX_STAKE_PER_CHANCE = 4
#: Even a surrogate that has never erred is expected to misclassify this many draws in as many calls as have been made.
#: This keeps the predicted probabilities away from 0 and 1.
PRIOR_MISCLASSIFICATIONS = 0.03
#: In plain Monte Carlo the stake is capped at this, or at (1 + m) / 2 if that is more, so that one value beyond t does
#: not lose all the wealth.
MAX_PLAIN_STAKE = 0.8
#: Calling f at only some draws adds variance, which lowers the expected log wealth. In a design that suits a claim,
#: this loss over a run is about the log wealth needed to refute the claim. A loss of over this many times as much shows
#: that the design was made for another question, or for the other side of the interval.
MAX_COST_RATIO = 3


def plain_stakes(m: Floats, needed: float, calls: float) -> Floats:
    """Return the constant stake against each claim `m`, for plain Monte Carlo with this many `calls`.

    The stake approximately minimizes how far the true probability must be under m for the log wealth to grow by
    `needed`.
    """
    gain = np.sqrt(2 * needed / calls / (m * (1 - m) + 1e-300))
    return np.minimum(gain / (1 + gain * m), np.maximum(MAX_PLAIN_STAKE, 1 - (1 - m) / 2).clip(max=GREATEST_STAKE))


def best_credit(rate: Floats, boldness: Floats) -> Floats:
    """Return the credit (control variate) that makes the wealth grow fastest if P(y >= t) is `rate`.

    `boldness` is the stake divided by the probability of a call.
    """
    return (np.sqrt((1 - boldness) ** 2 + 4 * rate * boldness) + boldness - 1) / (2 * boldness)


def likely_values(strata: Strata) -> Floats:
    """Return estimated quantiles of f at `ERROR_SCORES`, with a row for each stratum.

    The quantiles are those of the stratum's bin of predicted values, widened by the surrogate's errors.
    """
    guesses, widths = strata.guesses, np.resize(np.pad(np.diff(strata.edges), 1), len(strata))
    errors = np.column_stack([np.interp(guesses, strata.zones, column) for column in strata.errors.T])
    return guesses[:, None] + errors + np.outer(widths, special.ndtr(ERROR_SCORES) - 0.5)


def rates_at(levels: Floats, likely: Floats, sign: int, seen: int) -> Floats:
    """Estimate P(sign * f >= t), with a row for each t in `levels` and a column for each stratum.

    `likely` has a row of f's quantiles for each stratum, which were estimated from `seen` values.
    """
    ends, rows = np.sort(sign * likely, axis=1), np.arange(len(likely))
    after = (ends < levels[:, None, None]).sum(axis=2).clip(1, len(ERROR_SCORES) - 1)
    low, high = ends[rows, after - 1], ends[rows, after]
    with np.errstate(over="ignore"):
        part = (levels[:, None] - low) / np.maximum(high - low, 1e-300)
    least = PRIOR_MISCLASSIFICATIONS / (seen + 30)
    return special.ndtr(-ERROR_SCORES[after - 1] - part * (ERROR_SCORES[1] - ERROR_SCORES[0])).clip(least, 1 - least)


class Bet:
    """The candidate bets on one block of draws, for one side of the interval.

    Each row of `rates` and of `settled` serves one stretch, which is a range of t, and each column is a stratum.
    `rates` are the predicted P(y >= t). `settled` marks the strata in which the Lipschitz bound proves y < t, so that a
    draw's estimate of ``1{y >= t}`` is 0.

    Attributes
    ----------
    stakes : (k,) array
        The candidate stakes, in increasing order.
    kinds : array of the shape of `rates`
        The group, or kind, of each entry. Entries of one kind have the same probability of a call and the same credit.
    factors : LogFactors
        The logarithms of the betting factors' numerators, with a row for each stake and a column for each kind.
    """

    def __init__(
        self, chances: Floats, mass: Floats, rates: Floats, settled: np.ndarray, is_for_this_question: bool = True
    ) -> None:
        self._max_cost_ratio = MAX_COST_RATIO if is_for_this_question else -np.inf
        self._draws_per_call = 1 / max(float(mass @ chances), 1e-6)
        self.stakes = np.unique(
            np.minimum(STAKES / self._draws_per_call, min(MAX_STAKE_PER_CHANCE * chances.max(), 0.5))
        )
        distinct, which = np.unique(chances, return_inverse=True)
        nearest = np.searchsorted(LOGITS[1:] / 2 + LOGITS[:-1] / 2, special.logit(rates))
        used, kinds = np.unique(np.where(settled, -1, which * len(LOGITS) + nearest), return_inverse=True)
        self.kinds: Ints = kinds.reshape(rates.shape)
        chance, rate = distinct[used // len(LOGITS)], special.expit(LOGITS[used % len(LOGITS)])
        stakes = self.stakes[:, None]
        factors = log_factors(stakes, chance, best_credit(rate, stakes / np.maximum(chance, 1e-12)))
        self.factors = LogFactors(*(np.where(used < 0, 0.0, each) for each in factors))
        uncalled, below, beyond = self.factors
        self._expected_log_factor = (
            self.by_kind(mass) @ ((1 - chance) * uncalled + chance * (below + rate * (beyond - below))).T
        )
        #: For each stretch, the first is the probability of the draws at which f is never called and y is not proved to
        #: be under t, which must count as y >= t. The second is the predicted P(y >= t) over all strata.
        self._never_called_mass, self._predicted = (
            ((chances == 0) & ~settled) @ mass,
            np.where(settled, 0, rates) @ mass,
        )

    def by_kind(self, counts: Floats | Ints) -> Floats:
        """Sum the per-stratum `counts` over the strata of each kind, and return a row for each stretch of t."""
        rows, size = len(self.kinds), self.factors.uncalled.shape[1]
        places = self.kinds + size * np.arange(rows)[:, None]
        return np.bincount(places.ravel(), np.tile(counts, rows), rows * size).astype(float).reshape(rows, size)

    def best(self, needed: float, calls: float) -> Ints:
        """Return, for each stretch of t, the index of the stake that is predicted to refute the smallest m.

        A claim is refuted by gaining the log wealth `needed` within this many `calls`.
        """
        return (-np.expm1(self._expected_log_factor - needed / (calls * self._draws_per_call)) / self.stakes).argmin(
            axis=1
        )

    def fastest(self, m: float) -> tuple[Ints, Floats]:
        """Return, for each stretch of t, the index of the growth-optimal stake against the claim with this `m`.

        Also return that stake's predicted gain in log wealth per draw.
        """
        gains = self._expected_log_factor - np.log1p(-self.stakes * m)
        return gains.argmax(axis=1), gains.max(axis=1)

    def is_worth_placing(self, stake: Ints, stretch: Ints, m: Floats, needed: float, calls: float) -> Bools:
        """Return a mask of the claims that are worth betting against in this block.

        If f is called too rarely to refute a claim, a bet would only lose the wealth that later blocks could use. In
        a block that was designed for another question, a claim is bet against only if its wealth is predicted to grow.
        """
        growth, stakes = self._expected_log_factor[np.arange(len(stake)), stake], self.stakes[stake]
        cost = (np.log1p(-stakes * self._predicted) - growth) * calls * self._draws_per_call
        gains = growth[stretch] > np.log1p(-stakes[stretch] * m)
        return (self._never_called_mass[stretch] < m) & (gains | (cost[stretch] <= self._max_cost_ratio * needed))
