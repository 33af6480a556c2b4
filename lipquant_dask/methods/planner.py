"""Where to call f next: at the points whose predicted cones would certify the final width soonest."""

from __future__ import annotations

import os
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..problem.arrays import Floats, just_below
from ..problem.lipschitz import Lipschitz
from ..problem.problem import Problem
from .bracket import COMPUTED
from .cover import Cover, incidence
from .evidence import Cones
from .forecast import Forecast

T = lambda k, v: float(os.environ.get(k, v))
BALANCE = T("BAL", 0.5)
CANDIDATES = T("CAND", 50)
RETREAT_STEPS = 7


class Aim(NamedTuple):
    """One bound's goal: to prove ``sign * f <= sign * level`` on a further mass of `deficit`."""

    sign: int
    level: float
    deficit: float
    #: The draws on which that is not yet proved, but is predicted.
    draws: np.ndarray


class Planner:
    """Plans several batches ahead, since the cones that are best one by one leave awkward gaps."""

    def __init__(
        self,
        problem: Problem,
        bound: Lipschitz,
        cones: Cones,
        failed: Floats,
        forecast: Forecast,
        rng: np.random.Generator,
    ) -> None:
        self._problem, self._bound, self._cones, self._failed = problem, bound, cones, failed
        self._forecast, self._rng = forecast, rng
        self._error = float(np.median(cones.errors))
        self._origin = forecast.z[0]

    def plan(self, width: float, horizon: int, least: int) -> tuple[Floats, int]:
        """Points towards bounds `width` apart, the most useful first, and how many of them that takes.

        There are at most `horizon`, and at least `least` if so many would settle anything.
        """
        forecast, bound = self._forecast, self._bound
        aims = self._aims(width)
        share = (CANDIDATES * horizon + T("C0", 400)) / max(sum(len(aim.draws) for aim in aims), 1)
        centres = np.concatenate([self._candidates(aim, min(share, 1)) for aim in aims])
        centres = centres[self._likely_to_succeed(centres)]
        if not len(centres):
            return centres, 0
        # Less the drift, a cone is a ball in stretched coordinates. Heights are in units of `bound.unit`.
        heights = self._predict(centres) - (centres - self._origin) @ bound.drift
        sides, weights = [], []
        for sign, level, deficit, draws in aims:
            steps = forecast.z[draws] - self._origin
            offers, rooms = sign * (level - heights) - self._error, -sign * (steps @ bound.drift)
            rooms = rooms - self._overlap(draws)
            places = bound.stretch(centres - self._origin), bound.stretch(steps)
            sides.append(incidence(places[0], offers / bound.unit, places[1], rooms / bound.unit, bound.order))
            weights.append(forecast.mass[COMPUTED, draws] / deficit)
        cover = Cover(sides, weights)
        cover.extend(horizon)
        cover.improve()
        needed = len(cover.chosen)
        if needed < least:
            cover.extend(least, beyond=True)
            cover.improve()
            cover.extend(least, beyond=True)
        return centres[cover.best_first()], needed

    def _overlap(self, draws: np.ndarray) -> Floats | float:
        """On a line, cones must overlap: a sliver left between two draws would cost a whole further call."""
        if self._forecast.z.shape[1] > 1:
            return 0.0
        return T("OVER", 1) * self._bound.swing(self._forecast.spacing[None, draws])

    def _aims(self, width: float) -> list[Aim]:
        forecast, bracket = self._forecast, self._forecast.bracket
        mass, guess = forecast.mass[COMPUTED], forecast.guess
        lower, upper = forecast.attainable(self._error)
        spare = max(width - (upper - lower), 0)
        # The bound that has needed more points should get more of the width.
        centre = bracket.band(forecast.value, forecast.value)[0]
        above, below = (np.count_nonzero(side * (self._cones.values - centre) > 0) + 3 for side in (1, -1))
        downwards = spare / (1 + (below / above) ** BALANCE)
        downwards = min(max(downwards, spare - (bracket.upper - upper)), lower - bracket.lower)
        goals = lower - downwards, upper + spare - downwards
        aims = []
        for sign, level, envelope, goal, best in zip(
            (-1, 1), bracket.band(*goals), (forecast.low, forecast.high), goals, (lower, upper), strict=True
        ):
            within = sign * (guess - level) < -self._error
            open_ = within & (sign * (envelope - level) > 0)
            # The mass between the attainable bound and the goal is what may be left unproved.
            if self._problem.question.alpha is None:
                leeway = abs(goal - best)
            else:
                leeway = mass @ (within & (sign * (guess - best) > -self._error))
            deficit = mass @ open_ - leeway
            aims.append(Aim(sign, level, deficit if deficit > 0 else 1e6 * mass.sum(), np.flatnonzero(open_)))
        return aims

    def _candidates(self, aim: Aim, share: float) -> Floats:
        """Open draws, most of them moved away from the level for as long as their cone would still reach back.

        Farther from the level a cone is wider, and where f is nearly as steep as its bound, flatter too.
        """
        forecast, bound, rng, law = self._forecast, self._bound, self._rng, self._problem.law
        draws = rng.choice(aim.draws, int(np.ceil(share * len(aim.draws))), replace=False)
        start, guess = forecast.z[draws], forecast.guess[draws]
        if not len(draws):
            return start
        margin = aim.sign * (aim.level - guess) - self._error
        kept_margin = margin * rng.uniform(0, 1 + T("STAY", 0.25), len(draws))
        direction = -aim.sign * self._ascent(start, forecast.sides[draws])
        # Bisect the logarithm of the step, between a fraction of the cone's radius and the whole box.
        short, long = np.log(margin / bound.unit / 8 + 1e-300), np.zeros(len(draws))
        best = start.copy()
        for _ in range(RETREAT_STEPS):
            middle = (short + long) / 2
            trial = np.clip(start + np.exp(middle)[:, None] * direction, -just_below(-law.lower), law.upper)
            back = (start - trial).T
            change = bound.farthest(back, back)[aim.sign > 0]
            reaches = aim.sign * (aim.level - self._predict(trial)) - self._error - change >= kept_margin
            best[reaches] = trial[reaches]
            short, long = np.where(reaches, middle, short), np.where(reaches, long, middle)
        return best

    def _ascent(self, z: Floats, sides: Floats) -> Floats:
        """Steps of stretched length 1 along which the prediction, less the drift, climbs fast."""
        bound, base = self._bound, self._predict(z)
        stretch = bound.stretch(np.ones(z.shape[1]))
        usable = stretch * (self._problem.law.upper - self._problem.law.lower) > 1e-12
        slopes = np.zeros_like(z)
        for axis in np.flatnonzero(usable):
            moved = z.copy()
            moved[:, axis] += np.maximum(0.1 * sides[:, axis], 1e-7 / stretch[axis])
            steps = np.maximum(moved[:, axis] - z[:, axis], 1e-300)
            slopes[:, axis] = (self._predict(moved) - base - steps * bound.drift[axis]) / bound.unit
            slopes[:, axis] /= steps * stretch[axis]
        if bound.order == 1:
            # In this norm the fastest climb is along one axis. Favour the steepest, but not always.
            slopes *= (np.abs(slopes) * self._rng.uniform(0.3, 1, z.shape)) ** 4
        lengths = np.linalg.norm(slopes, bound.order, axis=1, keepdims=True)
        return slopes / np.where(lengths > 0, lengths, 1) / np.where(usable, stretch, 1)

    def _predict(self, z: Floats) -> Floats:
        """The prediction, kept finite and within the bound's reach of the data, whatever the predictor says."""
        values, reach = self._cones.values, self._bound.unit
        return np.fmin(np.fmax(self._forecast.predictor(z), values.min() - reach), values.max() + reach)

    def _likely_to_succeed(self, z: Floats) -> np.ndarray:
        """Whether each point is nearer to a call that succeeded than to one that failed."""
        if not len(self._failed) or not len(z):
            return np.ones(len(z), bool)
        weights = self._bound.steepness / self._bound.unit
        tree = KDTree(np.concatenate([self._cones.z, self._failed]) * weights)
        return tree.query(z * weights)[1] < len(self._cones.z)
