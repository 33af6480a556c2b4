"""One block of the stream, drawn as its plan says."""

from __future__ import annotations

import numpy as np

from ...arrays import Floats, row_keys
from ...bounds import bets
from ...bounds.interval import writing_errors
from ...problem.problem import Problem
from . import odds
from .guide import Guesses, Guide
from .plan import Plan, generator

#: Draws are made so many at a time, for each call still to be found; and at most so many for each call in all.
DRAWS_AT_ONCE, MOST_DRAWS = 30_000, 3 * odds.MOST_DRAWS


class Block:
    """The stream up to the draw at which f is called for the `plan.size`-th time; or, if `thinned`, as far as before.

    Attributes
    ----------
    points : (k, d) array
        The draws at which f is to be called.
    calls : dict
        Those and the plan's helpers, by key.
    lots : list of int
        How many draws were made at a time.
    """

    def __init__(self, plan: Plan, problem: Problem, guide: Guide, thinned: bool = False) -> None:
        rng = generator(plan.stream, plan.index, plan.digest, "stream")
        parts, points, calls, draws = [], [], 0, 0
        self.lots: list[int] = []
        while draws < plan.draws if thinned else calls < plan.size and draws < MOST_DRAWS * plan.size:
            expected = int(np.clip((plan.size - calls) * (draws + 1) / (calls + 1) * 1.1, 2 * plan.size, DRAWS_AT_ONCE))
            self.lots.append(plan.lots[len(self.lots)] if thinned else expected)
            drawn = problem.law.draw(rng, self.lots[-1])
            x = problem.lattice.written(drawn)
            guesses = guide(x)
            chance = plan.chance(*guesses)
            called = rng.random(len(x)) < chance
            end = plan.draws - draws if thinned else int(np.searchsorted(called.cumsum(), plan.size - calls)) + 1
            parts.append(np.array([*guesses, chance, called, writing_errors(problem, drawn)])[:, :end])
            points.append(x[:end][called[:end]])
            calls, draws = calls + len(points[-1]), draws + len(x)
        guess, floor, ceiling, self.chance, called, self._writing_errors = np.hstack(parts)
        self.plan, self.guide, self.guesses, self.called = plan, guide, Guesses(guess, floor, ceiling), called > 0
        self.points: Floats = np.concatenate(points)
        every = np.vstack([np.reshape(plan.helpers, (-1, self.points.shape[1])), self.points])
        self.calls = dict(zip(row_keys(every), every, strict=True))

    def as_seen_by(self, sign: int, tops: Floats, slack: float, wager: odds.Wager) -> bets.Block:
        """`tops` bound ``sign * f`` at `points`, and `slack` the errors of the values that gave the ceilings."""
        value = np.full(len(self.chance), np.inf)
        value[self.called] = np.where(np.isnan(tops), np.inf, tops) + self._writing_errors[self.called]
        boldness = wager.stake / np.maximum(self.chance, 1e-12)
        rate = wager.rates[np.searchsorted(wager.edges, self.guesses.guess)]
        within, beyond = (odds.credit(pick(rate, 1 - rate), boldness) for pick in (np.maximum, np.minimum))
        if not self.plan.guided:  # There is no guess.
            within = beyond = odds.credit(rate, boldness)
        ceiling = (self.guesses.ceiling if sign > 0 else -self.guesses.floor) + slack + self._writing_errors
        return bets.Block(self.chance, self.called, value, ceiling, sign * self.guesses.guess, within, beyond)
