"""The two sides' bets as one interval, and what stated slopes say of f at single draws."""

from __future__ import annotations

import math

import numpy as np

from ..arrays import EPS, Floats
from ..problem.problem import Problem
from .bets import Block, ProbabilityBet, QuantileBet
from .upper_envelope import UpperEnvelope

#: The signs of y that each choice of `side` bets on: f for the upper bound, and -f for the lower.
SIDES = {"both": (1, -1), "upper": (1,), "lower": (-1,)}


class Interval:
    """It only shrinks, and with probability `confidence` it never loses the true answer."""

    def __init__(self, problem: Problem, confidence: float, side: str) -> None:
        self.signs, self._doubt = SIDES[side], problem.law.doubt
        self.risk = (1 - confidence) / len(self.signs)
        alpha, threshold = problem.question.alpha, problem.question.threshold
        self._bets: dict[int, QuantileBet | ProbabilityBet]
        if alpha is not None:
            # At the quantile q, P(f >= q) >= 1 - alpha and P(-f >= -q) >= alpha, atoms or none.
            low, high = problem.law.alphas(alpha)
            self._bets = {1: QuantileBet(math.nextafter(1 - high, 0), self.risk), -1: QuantileBet(low, self.risk)}
        else:
            assert threshold is not None
            just_above = math.nextafter(threshold, math.inf)
            self._bets = {1: ProbabilityBet(just_above, self.risk), -1: ProbabilityBet(-threshold, self.risk)}
        self._is_quantile = alpha is not None

    def play(self, sign: int, block: Block, stake: float) -> None:
        other = self._bets[-sign].bound
        self._bets[sign].play(block, stake, -other if self._is_quantile else 1 - other)

    @property
    def bounds(self) -> tuple[float, float]:
        upper, of_the_opposite = self._bets[1].bound, self._bets[-1].bound
        if self._is_quantile:
            return -of_the_opposite, upper
        return max(1 - of_the_opposite - self._doubt - EPS, 0.0), min(upper + self._doubt + EPS, 1.0)


def writing_errors(problem: Problem, draws: Floats) -> Floats:
    """How far f at each draw can be from f at the point that the deck's fields hold.

    Without finite slopes nothing limits that, so the bounds are then for f at the rounded inputs, and say so.
    """
    if problem.constant is None or problem.open_ended:
        return np.zeros(len(draws))
    errors = problem.writing_errors(draws)
    return np.where((errors > 0) & ~problem.is_in_domain(draws), np.inf, errors) if errors.any() else errors


def ceilings(problem: Problem, sign: int, points: Floats, values: Floats, draws: Floats) -> Floats:
    """At least ``sign * f`` at each draw, given that it is at most `values` at `points`, which lie in the domain."""
    ceiling, inside = np.full(len(draws), np.inf), problem.is_in_domain(draws)
    ceiling[inside] = UpperEnvelope(problem.on_inputs, sign, points, values)(draws[inside])
    return ceiling
