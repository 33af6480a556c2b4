"""Where to call f next when it has many inputs: at the best apexes for clusters of the draws near each bound.

There a cone is no ball that covers a few draws. It lowers the envelope a little at very many, and most if its apex
lies at their centre. So each candidate begins at the centre of a random box, and moves as in Lloyd's algorithm.
"""

import heapq

import numpy as np
from scipy import special

from ...arrays import Floats
from ...bounds.convolution.frontier import Frontier, Goal
from ...questions.bracket import COMPUTED
from .. import corners
from .tail_forecast import TailForecast

#: Candidates for each bound: so many, and so many more for each point asked for, up to the most.
CANDIDATES, CANDIDATES_EACH, MOST_CANDIDATES = 100, 5, 1_000
#: The times that a candidate moves to the centre of the draws that it would settle. Without that, widths grow by 8%.
MOVES = 2
#: The goal is the bound that would be reached if the envelope's gap from f shrank to this part.
SHRUNK = 0.8
#: The goal's blur, in gaps between the envelope and f; and the least, as `Frontier.blur` takes it.
BLUR, LEAST_BLUR = 0.6, 3.0
#: For a verdict, only what passes the level counts. A sharper goal and more moves then save a fifth of the calls.
VERDICT_SHARPNESS, VERDICT_MOVES = 3, 5
#: A box is not cut to fewer draws than this, by their effective number.
FEWEST_DRAWS = 25


def plan_lloyd(forecast: TailForecast, count: int, decisive: int = 0) -> Floats:
    """Up to `count` points, the most useful first. For a verdict, they serve only the bound of the `decisive` sign."""
    sides = [_Side(forecast, sign, bool(decisive)) for sign in ([decisive] if decisive else (-1, 1))]
    offers = [(side, *offer) for side in sides if len(side.z) for offer in zip(*side.candidates(count), strict=True)]
    # A candidate's gain only falls as others are chosen, so an old gain is a bound on the present one.
    queue = [(-np.inf, k) for k in range(len(offers))]
    chosen: list[Floats] = []
    while queue and len(chosen) < count:
        side, point, credit = offers[k := heapq.heappop(queue)[1]]
        gain = float(np.maximum(credit - side.credit, 0) @ side.worth)
        if queue and gain < -queue[0][0]:
            heapq.heappush(queue, (-gain, k))
        elif gain > 0:
            chosen.append(point)
            side.credit = np.maximum(side.credit, credit)
    return np.reshape(chosen, (-1, forecast.z.shape[1]))


class _Side:
    """One bound's goal for ``sign * f``, and the draws `z` on which a call could add to the `credit` for it."""

    def __init__(self, forecast: TailForecast, sign: int, is_decisive: bool) -> None:
        self._forecast, self._sign, self._moves = forecast, sign, VERDICT_MOVES if is_decisive else MOVES
        mass, question = forecast.mass[COMPUTED], forecast.problem.question
        guess, height = sign * forecast.guess, sign * (forecast.high if sign > 0 else forecast.low)
        hoped = guess + SHRUNK * (height - guess)
        frontier = Frontier(question, forecast.bracket, sign, mass, hoped, len(mass) // 10 + 1)
        blur = frontier.blur(BLUR * frontier.mean((height - guess)[frontier.near]), LEAST_BLUR)
        blur /= VERDICT_SHARPNESS if is_decisive else 1
        self._goal = goal = Goal(frontier.level, blur)
        credit, at_level = goal.credit(height), mass * _at_the_level(goal.credit(hoped))
        possible = mass * (goal.credit(guess) - credit)
        rows = np.flatnonzero(possible * possible.sum() > 0.03 * possible @ possible)
        self.z, self.credit, self._mass = forecast.z[rows], credit[rows], mass[rows] / mass[rows].max(initial=1e-300)
        self._at_level = at_level[rows] / (at_level.max() or 1) + 1e-9 * self._mass
        #: What the whole credit at each draw would take off the bound. For a quantile, that is mass over density.
        self.worth = mass[rows] / (at_level.sum() / blur + 1e-300 if question.seeks_its_level else 1)

    def candidates(self, count: int) -> tuple[Floats, Floats]:
        """Points as rows, and the credit that each one's predicted cone would earn at each draw."""
        forecast, sign = self._forecast, self._sign
        weights = self._boxes(min(CANDIDATES + CANDIDATES_EACH * count, MOST_CANDIDATES), count)
        points, found = self._moments(weights)[0], []
        for _ in range(self._moves + 1):
            points, credit = self._offers(self._apexes(weights, points))
            found.append((points, credit))
            weights = self._mass * _at_the_level(credit) * (credit > self.credit) + 1e-9 * weights
        if forecast.problem.open_ended:
            level, spots = sign * (self._goal.level - self._goal.blur), self.z
            found.append(
                self._offers(corners.candidates(forecast.problem, forecast.predictor, sign, level, spots, forecast.rng))
            )
        return np.vstack([points for points, _ in found]), np.vstack([credit for _, credit in found])

    def _offers(self, points: Floats) -> tuple[Floats, Floats]:
        forecast = self._forecast
        points = forecast.hazard.avoided(forecast.problem.lattice.at_atoms(forecast.law.clip(points)))
        tops = self._sign * np.clip(forecast.predict(points), *forecast.envelopes(points)) + forecast.error
        return points, self._goal.credit(tops[:, None] + forecast.bound.rises_of(self._sign, points, self.z))

    def _boxes(self, number: int, count: int) -> Floats:
        """Random boxes around unproved draws, about as many as there are cones: each one's weights on the draws."""
        rng, each = self._forecast.rng, np.arange(number)
        unproved = self._at_level * (1.0001 - self.credit)
        seeds = self.z[rng.choice(len(self.z), number, p=unproved / unproved.sum())]
        usual = np.log2(len(self._forecast.called) / 2 + count)
        depths, weights = rng.uniform(usual / 2, usual + 2, number).round(), np.tile(self._at_level, (number, 1))
        for depth in range(int(depths.max())):
            mean, spread = self._moments(weights)
            axis = (self._forecast.bound.stretch(spread) * rng.exponential(size=spread.shape) ** 0.25).argmax(axis=1)
            cut = mean[each, axis]
            halved = weights * ((self.z.T[axis] <= cut[:, None]) == (seeds[each, axis] <= cut)[:, None])
            goes_on = (depths > depth) & (halved.sum(axis=1) ** 2 > FEWEST_DRAWS * np.square(halved).sum(axis=1))
            weights[goes_on] = halved[goes_on]
        return weights

    def _moments(self, weights: Floats) -> tuple[Floats, Floats]:
        """The mean and the standard deviation of the draws along each axis, for each row of weights."""
        origin, unit = self.z[0], np.ptp(self.z, axis=0) + 1e-290
        x, total = (self.z - origin) / unit, weights.sum(axis=1, keepdims=True)
        mean = weights @ x / total
        return origin + unit * mean, unit * np.sqrt((weights @ x**2 / total - mean**2).clip(0))

    def _apexes(self, weights: Floats, near: Floats) -> Floats:
        """The apexes whose cones are lowest over these clusters, given f's slopes `near` them.

        Moving an apex downhill lowers its whole cone, and raises it by the added distance. The two balance where a
        part of the cluster lies on each side that is set by f's slope within the bound's range.
        """
        forecast, (mean, spread) = self._forecast, self._moments(weights)
        bound = forecast.problem.on_cells.finite_part()
        slopes = np.nan_to_num(forecast.predictor.slopes(near, 0.3 * spread.mean(axis=0)))
        downhill = np.divide(self._sign * (bound.drift - slopes), bound.scale, out=0 * mean, where=bound.scale > 0)
        if bound.order == 2:
            radius = np.linalg.norm(bound.stretch(spread), axis=1, keepdims=True)
            steepness = np.linalg.norm(downhill, axis=1, keepdims=True)
            downhill /= np.maximum(steepness / 0.97, 1)
            length = radius / np.sqrt(1 - np.minimum(steepness, 0.97) ** 2)
            stretch = bound.stretch(np.ones(1))
            return mean + np.divide(downhill * length, stretch, out=0 * mean, where=stretch > 0)
        # Where one way has no bound, the apex must lie beyond its cluster. How far, the gains will tell.
        open_way = forecast.problem.on_cells.unbounded_way(self._sign)
        beyond = open_way * forecast.rng.uniform(1, 4, mean.shape)
        return mean + spread * np.where(open_way, beyond, special.ndtri((0.5 + downhill / 2).clip(0.03, 0.97)))


def _at_the_level(credit: Floats) -> Floats:
    """A kernel on the height, whose integral is in proportion to the goal's blur."""
    return credit * (1 - credit)
