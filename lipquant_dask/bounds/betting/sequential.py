"""Bets for a verdict. They have no horizon, since the run ends as soon as one claim is refuted."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats, Ints
from .factors import GREATEST_STAKE
from .stakes import Bet
from .wealth import Wealth, grown

#: Each account's stake in plain sampling, and its part of the wealth. The first is for an f that never fails.
STAKES = np.array([GREATEST_STAKE, 0.75, 0.5, 0.25, 0.12, 0.06, 0.03, 0.015])[:, None]
SHARES = np.array([0.45, 0.17, 0.16, 0.1, 0.05, 0.03, 0.02, 0.02])[:, None]


@dataclass(frozen=True, eq=False)
class SequentialWealth(Wealth):
    """`steady` has a row for each account. Their sum is a mixture of likelihood ratios, as in Wald's test."""

    #: The m of the weakest claim that the verdict must refute.
    rate: float = 0.0

    @classmethod
    def for_a_verdict(cls, claims: Floats, risk: float, rate: float) -> SequentialWealth:
        plain = Wealth.against(claims, risk)
        return cls(**vars(plain) | {"steady": SHARES * plain.steady}, rate=rate)

    @property
    def total(self) -> Floats:
        return self.steady.sum(axis=0)

    def aimed_anew(self, horizon: int | None) -> Wealth:
        return self

    def after_plain(self, tops: Floats, left: int, calls: int) -> Wealth:
        beyond = len(tops) - np.searchsorted(np.sort(tops), self.t)
        gain = beyond * np.log1p(-STAKES) - len(tops) * np.log1p(-STAKES * self.m)
        return replace(self, steady=grown(self.steady, gain))._standing()

    def _stakes(self, bet: Bet, needed: float, calls: int) -> Ints:
        """Kelly's, where that claim is predicted to be false."""
        stakes, gains = bet.fastest(self.rate)
        return np.where(gains > 0, stakes, bet.best(needed, calls))
