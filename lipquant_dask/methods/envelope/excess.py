"""Where to call f next for a shortfall: where a cone would take most off the envelopes' excess over the quantile."""

import numpy as np

from ...arrays import Floats
from ...problem.problem import Problem
from ...questions.bracket import COMPUTED
from ..kriging.learning import thinned
from .forecast import Forecast

#: The draws on which gains are judged; the candidates, and so many more for each point asked for, up to the most.
DRAWS, CANDIDATES, CANDIDATES_EACH, MOST_CANDIDATES = 1_500, 150, 5, 1_000
#: The times that a candidate moves to the centre of the draws that it would serve, as in Lloyd's algorithm.
MOVES = 2
#: Each envelope's excess is taken over a level that lies this part of the way from its own quantile to the predicted.
LEAD = 0.5


def plan_excess(problem: Problem, forecast: Forecast, count: int, signs: tuple[int, ...]) -> Floats:
    """Up to `count` points, the most useful first, for the bounds that have these signs."""
    excess = _Excess(problem, forecast, signs)
    if not len(excess.z):
        return excess.z
    number = min(CANDIDATES + CANDIDATES_EACH * count, MOST_CANDIDATES)
    rows = thinned(excess.weights * excess.room, number, forecast.rng)[0]
    points, values = forecast.hazard.avoided(excess.z[rows]), excess.guess[rows]
    offers = [(points, excess.gains(points, values))]
    is_a_short_table = problem.law.samples and len(forecast.z) <= DRAWS
    for _ in range(0 if problem.open_ended or is_a_short_table else MOVES):
        served = offers[-1][1].reshape(len(points), len(signs), -1).sum(axis=1) + 1e-300
        centres = served @ excess.z / served.sum(axis=1, keepdims=True)
        points = forecast.hazard.avoided(problem.lattice.at_atoms(forecast.law.clip(centres)))
        offers.append((points, excess.gains(points, forecast.predict(points))))
    points, gains = (np.vstack(each) for each in zip(*offers, strict=True))
    chosen: list[int] = []
    while len(chosen) < count and (totals := gains.sum(axis=1)).max() > 0:
        chosen.append(best := int(totals.argmax()))
        served = np.flatnonzero(gains[best])
        gains[:, served] = np.maximum(gains[:, served] - gains[best, served], 0)
    return points[chosen]


class _Excess:
    """Some draws `z`, each with the `room` that calls could take off its envelopes, and the mass in `weights`."""

    def __init__(self, problem: Problem, forecast: Forecast, signs: tuple[int, ...]) -> None:
        self._forecast, self._side, level = forecast, problem.question.failing_side, forecast.level
        ends = {sign: forecast.high if sign > 0 else forecast.low for sign in signs}
        self._levels = {
            sign: LEAD * level + (1 - LEAD) * forecast.bracket.level(end, forecast.mass) for sign, end in ends.items()
        }
        room = sum(
            np.maximum(self._height(sign, end) - self._height(sign, forecast.guess + sign * 2 * forecast.error), 0)
            for sign, end in ends.items()
        )
        mass = forecast.mass[COMPUTED]
        rows = np.flatnonzero(mass * room > 0)
        chance = np.minimum(DRAWS * (mass * room)[rows] / (mass @ room), 1) if len(rows) > DRAWS else np.ones(len(rows))
        kept = forecast.rng.random(len(rows)) < chance
        rows = rows[kept]
        self.z, self.guess, self.room = forecast.z[rows], forecast.guess[rows], np.asarray(room)[rows]
        self.weights = mass[rows] / chance[kept] / mass.max(initial=1e-300)
        self._heights = {sign: self._height(sign, end[rows]) for sign, end in ends.items()}

    def gains(self, points: Floats, values: Floats) -> Floats:
        """A row for each call with these values, and a column for each bound and draw."""
        forecast, columns = self._forecast, []
        for sign, heights in self._heights.items():
            cones = values[:, None] + sign * (forecast.error + forecast.bound.rises_of(sign, points, self.z))
            best = np.maximum(self._height(sign, cones), self._height(sign, self.guess))
            columns.append(self.weights * np.maximum(heights - best, 0))
        return np.hstack(columns)

    def _height(self, sign: int, ends: Floats) -> Floats:
        """What these ends of one bound's cells come to in the tail, times its sign, so that lower is better."""
        return sign * self._side * np.maximum(self._side * ends, self._side * self._levels[sign])
