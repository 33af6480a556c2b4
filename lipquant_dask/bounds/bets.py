"""Bounds that hold with a stated probability, from bets on a stream of draws. docs/guarantee.md has the proof.

Each bet is on one side, for which y is f or -f, and against the claim P(y >= t) >= m. Whatever chose the stake, the
chances and the guesses, each factor has a mean of at most 1 if the claim is true, so long as they were all fixed
before the block was drawn.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats

#: No draw takes more of the wealth than leaves this part of it.
LEAST_FACTOR = 1e-3
#: Added to the logarithm of the wealth that refutes a claim, for the rounding of its sum.
ROUNDING = 1e-6


class Block(NamedTuple):
    """Draws in the order of the stream, as one side sees them."""

    #: The probability with which f was to be called, and whether it was.
    chance: Floats
    called: Bools
    #: At least y, where f was called. It is infinite where the call failed.
    value: Floats
    #: At least y, by the stated slopes, or else infinite.
    ceiling: Floats
    #: A guess at y; and at P(y >= t), for t up to the guess and for t beyond it.
    guess: Floats
    credit_within: Floats
    credit_beyond: Floats

    def take(self, which: Bools) -> Block:
        return Block(*(column[which] for column in self))  # type: ignore[arg-type]


def safe_stake(stake: float, m: float) -> float:
    """A score of 1 must leave some wealth."""
    return min(stake, (1 - LEAST_FACTOR) / (1 - m))


def scores(block: Block, t: Floats | float, stake: float, m: float) -> Floats:
    """For each draw a number Z whose mean, over the choice to call, is at least ``1{y >= t}``.

    The credit is raised where the chance is too small for the stake, so that ``1 - stake * (Z - m)`` stays positive.
    """
    chance, greatest = block.chance, m + (1 - LEAST_FACTOR) / stake
    least_credit = 1 - max(greatest - 1, 0) * chance / np.maximum(1 - chance, 1e-300)
    credit = np.maximum(np.where(t <= block.guess, block.credit_within, block.credit_beyond), least_credit).clip(0, 1)
    surprise = np.divide((block.value >= t) - credit, chance, out=np.zeros(len(chance)), where=block.called)
    return np.where(t <= block.ceiling, credit + surprise, 0.0)


def log_factors(block: Block, t: Floats | float, stake: float, m: float) -> Floats:
    return np.log1p(-stake * (scores(block, t, stake, m) - m))


class QuantileBet:
    """`bound` is the greatest t at which P(y >= t) >= m stands. That is true at the quantile."""

    def __init__(self, m: float, risk: float) -> None:
        self._m, self._goal = m, math.log(1 / risk) + ROUNDING
        self.bound = math.inf
        # The logarithm of the wealth is a step function of t. It is `_start` at the least t still in question,
        # and moves by each of `_jumps` just beyond its place.
        self._start = 0.0
        self._places: Floats = np.empty(0)
        self._jumps: Floats = np.empty(0)

    def play(self, block: Block, stake: float, least: float) -> None:
        """`least` is the other side's bound, below which t no longer matters. It may only rise."""
        stake = safe_stake(stake, self._m)
        if stake > 0:
            self._start += float(log_factors(block, least, stake, self._m).sum())
            self._add_jumps(block, stake, least)
        passed = self._places < least
        self._start += float(self._jumps[passed].sum())
        kept = ~passed & (self._places < self.bound)
        self._places, which = np.unique(self._places[kept], return_inverse=True)
        self._jumps = np.bincount(which, self._jumps[kept], len(self._places)).astype(float)
        # The wealth is not monotone in t, so take the end of the last stretch that stands, not of the first.
        standing = np.flatnonzero(self._start + np.append(0, self._jumps.cumsum()) < self._goal)
        self.bound = float(np.append(self._places, self.bound)[standing[-1]]) if len(standing) else least

    def _add_jumps(self, block: Block, stake: float, least: float) -> None:
        """A draw's factor can change only where t passes its guess, its ceiling or its value."""
        guess, ceiling, value = block.guess, block.ceiling, block.value
        is_new = (True, ceiling != guess, block.called & (value != guess) & (value != ceiling))
        for places, new in zip((guess, ceiling, value), is_new, strict=True):
            matters = new & (least <= places) & (places < self.bound) & np.isfinite(places)
            draws, t = block.take(matters), places[matters]
            before, after = (log_factors(draws, at, stake, self._m) for at in (t, np.nextafter(t, np.inf)))
            self._places, self._jumps = np.append(self._places, t), np.append(self._jumps, after - before)


class ProbabilityBet:
    """`bound` is the greatest m at which P(y >= t) >= m stands. That is true at the probability itself."""

    def __init__(self, t: float, risk: float) -> None:
        self._t, self._goal = t, math.log(1 / risk) + ROUNDING
        self.bound = 1.0
        #: Three rows: each distinct score of each block, how often it came, and its stake.
        self._tally = np.empty((3, 0))

    def play(self, block: Block, stake: float, least: float) -> None:
        stake = safe_stake(stake, 0.0)  # It must be safe for every m.
        if stake > 0:
            values, counts = np.unique(scores(block, self._t, stake, 0.0), return_counts=True)
            self._tally = np.hstack([self._tally, [values, counts, np.full(len(values), stake)]])
        # The wealth grows with m, so bisect.
        levels, times, stakes = self._tally
        for _ in range(80):
            middle = least / 2 + self.bound / 2
            if times @ np.log1p(-stakes * (levels - middle)) >= self._goal:
                self.bound = middle
            else:
                least = middle
