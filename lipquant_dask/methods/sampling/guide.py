"""What the evaluations before a block say of f at its draws: a guess, and what stated slopes make certain."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...bounds.allowance import arithmetic_errors
from ...bounds.interval import ceilings
from ...problem.problem import Problem
from ..corners import greedy_cover
from ..predictor import Predictor

#: Each draw is measured against so many evaluations for each side, chosen on so many trial draws.
CONES, TRIAL_DRAWS = 200, 3_000
#: A simulated value takes its error from among this part of the evaluations, those whose predictions are nearest.
NEIGHBOURS = 0.15
#: The spread of a log-normal factor on that error, since the worst errors have not been seen.
FATTENING = 0.5


class Seen(NamedTuple):
    """Evaluations, sorted, so that nothing depends on their order of arrival."""

    points: Floats
    values: Floats


class Guesses(NamedTuple):
    guess: Floats
    floor: Floats
    ceiling: Floats


class Guide:
    """With no `predictor`, every guess is zero."""

    def __init__(self, problem: Problem, seen: Seen, predictor: Predictor | None, level: float) -> None:
        self._problem, self._seen, self.predictor, self.level = problem, seen, predictor, level
        self._cones: dict[int, tuple[Floats, Floats]] = {}

    def choose_cones(self, rng: np.random.Generator) -> None:
        """From now on use the stated slopes, with the evaluations that settle most. Their errors are added later."""
        problem = self._problem
        points, values = problem.in_domain(*self._seen)
        trial = problem.law.draw(rng, 6 * TRIAL_DRAWS)
        below = self._predict(trial) <= self.level
        for sign, spots in ((1, trial[below][:TRIAL_DRAWS]), (-1, trial[~below][:TRIAL_DRAWS])):
            near = np.flatnonzero(sign * (values - self.level) < 0)[: 2 * TRIAL_DRAWS]
            if len(near) and len(spots):
                tops = sign * values[near] + 2 * arithmetic_errors(values[near])
                covers = problem.on_inputs.rises_of(sign, points[near], spots) < (sign * self.level - tops)[:, None]
                rows, _ = greedy_cover(covers, np.ones(len(spots)), CONES, 0.5)
                self._cones[sign] = points[near[rows]], tops[rows]

    def cone_values(self, sign: int) -> Floats:
        return sign * self._cones[sign][1] if sign in self._cones else np.empty(0)

    def __call__(self, draws: Floats) -> Guesses:
        guess = self._predict(draws)
        limits = {1: np.full(len(draws), np.inf), -1: np.full(len(draws), np.inf)}
        for sign, cones in self._cones.items():
            rows = np.flatnonzero(sign * (guess - self.level) < 0)  # Elsewhere this side's cones settle nothing.
            limits[sign][rows] = ceilings(self._problem, sign, *cones, draws[rows])
        return Guesses(guess, -limits[-1], limits[1])

    def simulate(self, guesses: Guesses, rng: np.random.Generator) -> Floats:
        """What f might be at these draws: the guess, plus the predictor's error at an evaluation like it."""
        assert self.predictor is not None
        order = np.argsort(left_out := self.predictor.surface.left_out)
        errors, count = np.nan_to_num(self._seen.values - left_out)[order], len(order)
        width = min(max(int(NEIGHBOURS * count), 30), count)
        first = np.clip(np.searchsorted(left_out[order], guesses.guess) - width // 2, 0, count - width)
        error = errors[first + rng.integers(width, size=len(first))] * rng.lognormal(0, FATTENING, len(first))
        return np.clip(guesses.guess + error, guesses.floor, guesses.ceiling)

    def _predict(self, draws: Floats) -> Floats:
        return np.nan_to_num(self.predictor(draws), posinf=0, neginf=0) if self.predictor else np.zeros(len(draws))
