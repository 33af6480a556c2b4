"""What the evaluations before a block say of f at its draws: a prediction, and what stated slopes make certain."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ...arrays import Floats, Ints
from ...bounds.allowance import arithmetic_errors
from ...bounds.betting.block import ERROR_SCORES
from ...bounds.betting.stream import ceilings, strata_of, writing_errors
from ...problem.problem import Problem
from ..corners import greedy_cover
from ..predictor import Predictor

#: Each draw is measured against so many evaluations for each side, chosen on so many trial draws.
CONES, TRIAL_DRAWS = 200, 3_000
#: The errors near a prediction are those at this part of the evaluations, or so many, whose predictions are nearest.
NEIGHBOURS, FEWEST_NEIGHBOURS, ZONES = 0.15, 30, 9
#: The spread of a log-normal factor on those errors, since the worst have not been seen.
FATTENING = 0.5
#: A fit to few values flatters itself many times over, and one bet on that can lose the run. So a normal error is
#: added: this part of the values' spread, times the square of the inputs for each value; or, if that is more, this
#: part of what the last fit's errors turned out to be.
UNPROVED, LAST = 0.5, 0.4


class Prediction(NamedTuple):
    """At some draws. The `floor` and the `ceiling` allow nothing for errors, and `shift` is a deck's writing error."""

    guess: Floats
    floor: Floats
    ceiling: Floats
    shift: Floats

    def strata(self, edges: Floats, open_range: tuple[float, float] | None, slack: float) -> Ints:
        """Each draw's stratum. It is settled if f there is outside the `open_range` for certain."""
        if open_range is None:
            return np.searchsorted(edges, self.guess)
        settled = np.where(self.ceiling < open_range[0], 1, np.where(self.floor > open_range[1], -1, 0))
        limit = np.where(settled > 0, self.ceiling + (slack + self.shift), self.floor - (slack + self.shift))
        return strata_of(edges, self.guess, settled, limit)


class Surrogate:
    """It is fitted most closely near `level`, and is blind to seeds. `start` is an earlier `fit`."""

    def __init__(
        self, problem: Problem, points: Floats, values: Floats, level: float, start: Floats | None, smooth: bool = True
    ) -> None:
        self._problem, self._points, self.values, self.level = problem, points, values, level
        self._features = (features := problem.law.features(points)).shape[1]
        self.predictor = Predictor(features, values, level, start=start, smooth=smooth)
        self.largest = float(np.abs(values).max())
        self.fit = self.predictor.surface.start
        self._cones: dict[int, tuple[Floats, Floats]] = {}

    def __len__(self) -> int:
        return len(self.values)

    def __call__(self, draws: Floats) -> Prediction:
        x = self._problem.lattice.written(draws)
        guess, limits = self.guess(x), {sign: np.full(len(x), np.inf) for sign in (1, -1)}
        for sign, cones in self._cones.items():
            rows = np.flatnonzero(sign * (guess - self.level) < 0)  # Elsewhere this side's cones settle nothing.
            limits[sign][rows] = ceilings(self._problem, sign, *cones, x[rows])
        return Prediction(guess, -limits[-1], limits[1], writing_errors(self._problem, draws))

    def guess(self, x: Floats) -> Floats:
        guess = self.predictor(self._problem.law.features(x))
        return np.nan_to_num(guess, posinf=0, neginf=0)

    def on_its_scale(self, draws: Floats, values: Floats, limits: tuple[float, float]) -> Floats:
        """These values of f as it would predict them. A failure that counts is at one of the `limits`."""
        return values.clip(*limits)

    def choose_cones(self, rng: np.random.Generator) -> None:
        """From now on use the stated slopes, with the evaluations that settle most."""
        problem = self._problem
        points, values = problem.in_domain(self._points, self.values)
        trial = problem.law.draw(rng, 6 * TRIAL_DRAWS)
        below = self.guess(trial) <= self.level
        for sign, spots in ((1, trial[below][:TRIAL_DRAWS]), (-1, trial[~below][:TRIAL_DRAWS])):
            near = np.flatnonzero(sign * (values - self.level) < 0)[: 2 * TRIAL_DRAWS]
            if len(near) and len(spots):
                tops = sign * values[near] + 2 * arithmetic_errors(values[near])
                covers = problem.on_inputs.rises_of(sign, points[near], spots) < (sign * self.level - tops)[:, None]
                rows, _ = greedy_cover(covers, np.ones(len(spots)), CONES, 0.5)
                self._cones[sign] = points[near[rows]], tops[rows]

    def left_out(self) -> tuple[Floats, Floats]:
        """The values, and the prediction of each that is made without it."""
        return self.predictor.values, np.nan_to_num(self.predictor.surface.left_out, posinf=0, neginf=0)

    def errors_by_zone(self, last_error: float) -> tuple[Floats, Floats]:
        """Some predictions, and for each the quantiles of the error near it."""
        values, guesses = self.left_out()
        order, count = np.argsort(guesses), len(guesses)
        width = min(max(int(NEIGHBOURS * count), FEWEST_NEIGHBOURS), count)
        firsts = np.unique(np.linspace(0, count - width, ZONES).round().astype(np.intp))
        factors = np.exp(FATTENING * special.ndtri((np.arange(20) + 0.5) / 20))
        errors = (np.outer((values - guesses)[order[first : first + width]], factors) for first in firsts)
        table = [np.quantile(each, special.ndtr(ERROR_SCORES)) for each in errors]
        spread = float(np.abs(values - np.median(values)).mean())
        doubt = max(UNPROVED * spread * ((self._features + 2) / count) ** 2, LAST * last_error)
        return guesses[order[firsts + width // 2]], table + doubt * ERROR_SCORES
