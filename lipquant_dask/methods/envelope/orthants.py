"""Where to call f next under signs, whose cones are not balls but whole corners of the box."""

import numpy as np

from ...arrays import Floats
from ...problem.problem import Problem
from .. import corners
from .aims import Aim
from .box_forecast import BoxForecast
from .forecast import Forecast

MOST_SPOTS = 2_000


def extreme_corners(problem: Problem, forecast: Forecast) -> Floats:
    """Where the signs put f lowest or highest, if that bound is infinite. In many inputs little else closes it."""
    law, (least, most) = problem.law, np.array(problem.constant).T
    rising = np.where(least >= 0, 1, np.where(most <= 0, -1, 0))
    ends = [sign for sign, bound in zip((-1, 1), forecast.partition.bounds, strict=True) if np.isinf(bound)]
    return law.clip(law.centre + np.outer(ends, rising * (law.upper - law.lower)))


def plan_orthants(
    problem: Problem, forecast: BoxForecast, aims: list[Aim], most: int, least: int
) -> tuple[Floats, int]:
    """As `planner.plan`."""
    points, gains, needed = [np.empty((0, problem.d))], [np.empty(0)], 0
    for aim in aims:
        if not len(aim.draws):
            continue
        rows = forecast.rng.permutation(len(aim.draws))[:MOST_SPOTS]
        spots, weights = forecast.z[aim.draws[rows]], aim.weights[rows] * len(aim.draws) / len(rows)
        # Halfway to the answer, so that a slight error of the predictor does not waste the call.
        level = aim.level / 2 + forecast.level / 2 - aim.sign * forecast.error
        pushed = corners.candidates(problem, forecast.predictor, aim.sign, level, spots, forecast.rng)
        # The spots themselves serve where f jumps.
        centres = forecast.hazard.avoided(np.vstack([pushed, spots[: corners.CANDIDATES]]))
        margins = aim.margins(forecast.predict(centres), forecast.error)
        covers = problem.on_inputs.rises_of(aim.sign, centres, spots) <= margins[:, None]
        chosen, gained = corners.greedy_cover(covers, weights, most, 0)
        points.append(centres[chosen])
        gains.append(gained)
        needed += min(int(np.searchsorted(gained.cumsum(), aim.worth)) + 1, len(gained))
    best_first = np.argsort(-np.concatenate(gains), kind="stable")[: max(least, min(needed, most))]
    return np.concatenate(points)[best_first], needed
