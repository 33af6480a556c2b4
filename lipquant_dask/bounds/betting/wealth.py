"""One side's bets against many claims at once, and the bound that the claims still standing give.

Wealth is counted in parts of the goal. It begins at the risk, and a claim is refuted once its wealth reaches 1.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special, stats

from ...arrays import Floats, Ints
from .stakes import Bet, plain_stakes

#: Just over 1, for the rounding of the sums and products.
GOAL = 1 + 1e-9
#: A claim with under this part of its first wealth is given up: it stands for good, and so do all weaker ones.
HOPELESS = 1e-9


@dataclass(frozen=True, eq=False)
class Wealth:
    """Claim k is P(y >= t[k]) >= m[k], and the claims grow stronger with k.

    For a quantile it stands for all t above that of claim k - 1, since no value has yet fallen between the two.
    The wealth is in two accounts. In plain sampling one is `aimed` at the horizon, where it is all won or all lost.
    The other makes `steady` bets, which give the bounds on the way and are left for a run that is extended.
    """

    risk: float
    t: Floats
    m: Floats
    #: The bound, if this is the strongest claim that stands.
    limit: Floats
    steady: Floats
    aimed: Floats
    #: The most values beyond t, from now to the horizon, at which the binomial test refutes.
    allowed: Floats

    @classmethod
    def against(cls, claims: Floats, risk: float) -> Wealth:
        """As `Question.claims` gives them."""
        (t, m, limit), ones = claims, np.ones(claims.shape[1])
        return cls(risk, t, m, limit, risk * ones, 0 * ones, -ones)

    @property
    def bound(self) -> float:
        return float(self.limit[-1]) if len(self.limit) else -math.inf

    @property
    def total(self) -> Floats:
        return self.steady + self.aimed

    def cut_at(self, places: Floats) -> Wealth:
        """For a quantile: more claims, each with the wealth of the one that has so far stood for it."""
        t = np.union1d(self.t, places[places < self.bound])
        return replace(self._take(np.searchsorted(self.t, t)), t=t, limit=t)

    def aimed_anew(self, horizon: int | None) -> Wealth:
        """Shared out anew, for plain sampling that ends after so many more calls. With None, all is steady."""
        total, never = self.total, np.full(len(self.t), -1.0)
        if horizon is None:
            return replace(self, steady=total, aimed=0 * total, allowed=never)
        # The largest binomial test that the wealth pays for. At first that is the test of the order statistics.
        affordable = np.minimum(total, 1) * (1 - 1e-7)
        allowed = np.nan_to_num(stats.binom.ppf(affordable, horizon, self.m), nan=-1)
        allowed -= _at_most(allowed, horizon, self.m) > affordable
        allowed = np.where(_at_most(allowed, horizon, self.m) <= affordable, allowed, never)
        aimed = _at_most(allowed, horizon, self.m)
        return replace(self, steady=total - aimed, aimed=aimed, allowed=allowed)

    def after_plain(self, tops: Floats, left: int, calls: int) -> Wealth:
        """`tops` are at least y at draws that were all called. Then `left` of the run's `calls` remain.

        The aimed wealth is the chance, were P(y >= t) just m, that the test will refute. That is a martingale.
        """
        beyond = len(tops) - np.searchsorted(np.sort(tops), self.t)
        stakes = plain_stakes(self.m, -math.log(self.risk), calls)
        gain = beyond * np.log1p(-stakes) - len(tops) * np.log1p(-stakes * self.m)
        allowed = self.allowed - beyond
        aimed = _at_most(allowed, left, self.m)
        return replace(self, steady=grown(self.steady, gain), aimed=aimed, allowed=allowed)._standing()

    def after_strata(self, bet: Bet, stretch: Ints, uncalled: Ints, called: Ints, tops: Floats, calls: int) -> Wealth:
        """A block with so many `uncalled` draws in each stratum, and calls in these strata, where y <= `tops`.

        `stretch` is each claim's row in the `bet`, and the run has so many `calls`.
        """
        needed = -math.log(self.risk)
        stake = self._stakes(bet, needed, calls)
        factors = bet.factors
        of_uncalled = (bet.by_kind(uncalled) * factors.uncalled[stake]).sum(axis=1)
        entries = stake[:, None], bet.kinds[:, called]
        beyond, below = factors.beyond[entries][stretch], factors.below[entries][stretch]
        gain = of_uncalled[stretch] + np.where(tops >= self.t[:, None], beyond, below).sum(axis=1)
        gain -= (uncalled.sum() + len(called)) * np.log1p(-bet.stakes[stake[stretch]] * self.m)
        is_placed = bet.is_worth_placing(stake, stretch, self.m, needed, calls)
        return replace(self, steady=grown(self.steady, np.where(is_placed, gain, 0)))._standing()

    def _stakes(self, bet: Bet, needed: float, calls: int) -> Ints:
        return bet.best(needed, calls)

    def _standing(self) -> Wealth:
        """Without the claims above the strongest that stands. The wealth need not grow with the claim."""
        total = self.total
        standing, hopeless = np.flatnonzero(~(total >= GOAL)), np.flatnonzero(total < HOPELESS * self.risk)
        if not len(standing):
            return self._take(standing)
        kept = self._take(np.arange(hopeless.max(initial=0), standing[-1] + 1))
        if len(hopeless):
            kept.steady[..., 0], kept.aimed[0], kept.allowed[0] = 0, 0, -1
        return kept

    def _take(self, rows: Ints) -> Wealth:
        columns: dict[str, Any] = {name: x[..., rows] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return replace(self, **columns)


def _at_most(count: Floats, trials: int, chance: Floats) -> Floats:
    """The binomial distribution function."""
    return np.where(count < 0, 0.0, special.bdtr(count.clip(0, trials), trials, chance))


def grown(wealth: Floats, gain: Floats) -> Floats:
    """Giving some away is always allowed, and keeps the numbers finite."""
    return np.minimum(wealth * np.exp(np.minimum(gain, 600)), 1e6)
