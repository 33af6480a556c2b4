"""A rehearsal of the next block on draws of its own, with simulated values of f."""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, Ints
from ...problem.problem import Question
from .guide import Guesses
from .odds import Strata

#: The strata on each side of the answer. Their masses grow geometrically away from it.
STRATA = 10
#: With a predictor, each bound is expected at this many times its margin, plus so many of the rehearsal's errors.
WIDER, NOISES = 1.3, 3


class Outlook:
    """`values` are simulated. `least_rate` is the chance that f surprises us where the simulation never does.

    Attributes
    ----------
    levels : dict
        For each side, the value of f at which its bound is expected to end.
    """

    def __init__(
        self, question: Question, guesses: Guesses, values: Floats, margins: dict[int, float], least_rate: float
    ) -> None:
        self.guesses, self._values, self._least_rate, self._signs = guesses, values, least_rate, list(margins)
        if question.alpha is None:
            assert question.threshold is not None
            self.levels = dict.fromkeys((1, -1), question.threshold)
        else:
            # Preparing for too wide an interval costs little. Too narrow a one can cost a block its whole gain.
            reach = {sign: margins.get(sign, 0.0) for sign in (1, -1)}
            if np.ptp(guesses.guess):
                noise = np.sqrt(question.tail / len(values))
                reach = {sign: WIDER * margin + NOISES * noise for sign, margin in reach.items()}
            ranks = {sign: question.alpha + sign * reach[sign] for sign in reach}
            self.levels = {sign: float(np.quantile(values, np.clip(rank, 0, 1))) for sign, rank in ranks.items()}

    def edges(self) -> Floats:
        guess = np.sort(self.guesses.guess)
        if guess[0] == guess[-1]:
            return np.empty(0)
        low, high = np.searchsorted(guess, [self.levels[-1], self.levels[1]])
        below = low - np.geomspace(min(8, low + 1), low + 1, STRATA)[:-1]
        above = high + np.geomspace(min(8, len(guess) - high + 1), len(guess) - high + 1, STRATA)[:-1]
        ranks = np.concatenate([below, np.linspace(low, high, 4)[1:-1], above]).clip(0, len(guess) - 1)
        return np.unique([*guess[ranks.astype(np.intp)], *self.levels.values()])

    def strata(self, number: Ints, count: int) -> Strata:
        """`number` puts each draw in one of `count` strata."""
        sizes = np.bincount(number, minlength=count)
        rates = {}
        for sign in self._signs:
            hits = np.bincount(number, sign * self._values >= sign * self.levels[sign], count)
            # A stratum too thin to judge takes the side on which its neighbours lie.
            rate = np.interp(np.arange(count), np.flatnonzero(sizes), hits[sizes > 0] / sizes[sizes > 0])
            rates[sign] = rate.clip(self._least_rate, 1 - self._least_rate)
        return Strata(np.maximum(sizes, 0.1) / len(number), rates)
