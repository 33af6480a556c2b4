"""The envelope method's estimate, and with no stated constant the calls that are made for its sake."""

import numpy as np
from scipy import special
from scipy.stats import qmc

from ...arrays import Floats
from ...bounds.by_law import MANY_INPUTS
from ...problem.problem import Problem
from ...problem.subset_simulation import Tail, subset_simulation
from ...questions.bracket import COMPUTED
from ..kriging.learning import CANDIDATES, most_instructive, thinned
from .forecast import Forecast

#: Draws at each step of subset simulation: in every round, and in the last.
DRAWS, FINAL_DRAWS = 1_000, 30_000
#: The forecast's draws serve if this part of them, at least, lies on the rarer side of the answer.
WELL_SEEN = 0.05
#: Calls seek the threshold, up to this part of each batch, until the mass in doubt is under this part of the tail.
SEEKING, SURE = 0.8, 0.02
#: The predictor's deviations are multiplied by this, since it knows nothing of regions unlike those that it has seen.
INFLATION = 2.0
#: Exploring points are spread so many times wider than the law, so that they meet its tails. The first points in
#: many inputs are spread this part as wide.
WIDENING, NARROWING = 2.0, 0.4


def spread(problem: Problem, count: int) -> Floats:
    """Points that fill the box evenly, beginning with its centre.

    With no constant they follow the law instead. In many inputs, finite slopes prove most from points close together.
    """
    law = problem.law
    # The Halton sequence starts at the origin, so a shift by a half puts the centre first.
    cube = (qmc.Halton(len(law.lower), scramble=False).random(count) + 0.5) % 1
    if len(law.lower) > 4:  # In many dimensions its first points line up, unless they are scrambled.
        cube[1:] = qmc.Halton(len(law.lower), rng=0).random(count)[1:]
    if problem.constant is None and law.has_normal_scores:
        return law.from_normal(WIDENING * special.ndtri(cube))
    if law.dimension >= MANY_INPUTS and law.has_normal_scores and not problem.open_ended:
        return law.from_normal(_likely_tail(problem) + NARROWING * special.ndtri(cube))
    return law.clip(law.lower + cube * (law.upper - law.lower))


def _likely_tail(problem: Problem) -> Floats:
    """In normal scores, where the quantile would be reached if each slope lay in the middle of its range."""
    law, alpha = problem.law, problem.question.usual_rank
    low, high = law.from_normal(np.outer([-1, 1], np.ones(len(law.lower))))
    effects = problem.on_cells.drift / problem.on_cells.unit * (high - low)
    return effects / (np.linalg.norm(effects) or 1) * special.ndtri(alpha)


class Scout:
    """Looks at the law through the predictor, where the forecast's boxes are too coarse to show the answer."""

    def __init__(self, problem: Problem, forecast: Forecast, last: bool) -> None:
        self._problem, self._forecast = problem, forecast
        self.value = forecast.value
        self._tail = Tail(forecast.z, forecast.guess, forecast.mass[COMPUTED])
        above = self._tail.mass @ (forecast.guess > forecast.level) / (self._tail.mass.sum() or 1)
        coarse = min(above, 1 - above) < WELL_SEEN and self._tail.mass.sum() > problem.question.tail_at(self.value)
        if coarse and problem.law.has_normal_scores:
            count = FINAL_DRAWS if last else DRAWS
            self._tail = subset_simulation(
                problem.law, forecast.predictor.surface, problem.question, count, forecast.rng
            )
            self.value = problem.question.direction * self._tail.answer(problem.question)

    def seekers(self, size: int, pending: Floats) -> Floats:
        """Up to most of a batch of points, where the predictor is least sure of the side that much mass lies on."""
        forecast, level = self._forecast, self._problem.question.level(self.value)
        count = int(SEEKING * size + forecast.rng.random())
        tail, surface = self._tail, forecast.predictor.surface
        above = float(tail.mass @ (tail.guess > level))
        gap, deviation = surface.margins(tail.z, level)
        misplaced = tail.mass * (special.ndtr(-np.abs(gap) / (INFLATION * deviation)) + 1e-200)
        if 0 < above < 1 and misplaced.sum() <= SURE * min(above, 1 - above):
            return tail.z[:0]
        rows, weights = thinned(misplaced, max(CANDIDATES, 4 * count), forecast.rng)
        points = tail.z[rows]
        points = points[most_instructive(surface, points, weights, points, pending, count)]
        return points[forecast.hazard.is_safe(points)]
