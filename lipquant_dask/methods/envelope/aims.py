"""What is left to prove, if the bounds are to end a given width apart."""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats, Ints
from ...questions.bracket import COMPUTED
from .box_forecast import BoxForecast

#: The parts of the width that the lower bound may be given, the even one first. One side is often the cheaper.
SHARES = 0.5 + 0.07 * np.array([0, -1, 1, -2, 2, -3, 3, -4, 4])
#: An aim at a limit leaves between these parts of what is unproved: so it can be met, and is not met already.
LEEWAY = 0.05, 0.8


class Aim(NamedTuple):
    """One bound's goal: to prove ``sign * f <= sign * level`` on more of the mass."""

    sign: int
    level: float
    #: The part of the present width that this would take off, or zero if the bound is at its goal.
    worth: float
    #: The draws on which that is predicted but not yet proved. The aim is met by weights that sum to `worth`.
    draws: Ints
    weights: Floats

    def margins(self, values: Floats, error: float) -> Floats:
        """How far cones with these values can climb before they pass the level."""
        return self.sign * (self.level - values) - error


def aims_for(forecast: BoxForecast, width: float) -> list[Aim]:
    """An aim for each bound, with the width shared between them so that the two cost least."""
    (lower, upper), reached = forecast.attainable(), forecast.reached
    spare = max(width - (upper - lower), 0)
    # Neither bound is allowed more than it has already reached.
    shares = np.clip(spare * SHARES, spare - (reached[1] - upper), lower - reached[0])
    options = [
        [_aim(forecast, -1, lower - share, lower), _aim(forecast, +1, upper + spare - share, upper)]
        for share in dict.fromkeys(shares.tolist())
    ]
    return min(options, key=lambda aims: sum(_cost(forecast, aim) for aim in aims))


def aims_at(forecast: BoxForecast, sign: int, limit: float) -> list[Aim]:
    """For one bound to pass this limit. The other bound has no aim."""
    attainable, reached = forecast.attainable()[sign > 0], forecast.reached[sign > 0]
    left = sign * (reached - attainable)
    goal = attainable + sign * float(np.clip(sign * (limit - attainable), LEEWAY[0] * left, LEEWAY[1] * left))
    own = _aim(forecast, sign, goal, attainable)
    return [own, Aim(-sign, own.level, 0.0, np.empty(0, np.intp), np.empty(0))][::-sign]


def _aim(forecast: BoxForecast, sign: int, goal: float, attainable: float) -> Aim:
    bracket, mass = forecast.bracket, forecast.mass[COMPUTED]
    level = bracket.band(goal, goal)[0]
    within = sign * (forecast.guess - level) < -forecast.error
    unproved = within & (sign * ((forecast.high if sign > 0 else forecast.low) - level) > 0)
    # The mass between the attainable bound and the goal may be left unproved.
    if not forecast.partition.question.seeks_its_level:
        leeway = abs(goal - attainable)
    else:
        leeway = mass @ (within & (sign * (forecast.guess - attainable) > -forecast.error))
    deficit = mass @ unproved - leeway
    worth = sign * (forecast.reached[sign > 0] - goal) / bracket.width
    if deficit <= 0 or worth < 1e-200:  # Less would leave weights that underflow.
        return Aim(sign, level, 0.0, np.empty(0, np.intp), np.empty(0))
    return Aim(sign, level, worth, np.flatnonzero(unproved), worth * mass[unproved] / deficit)


def _cost(forecast: BoxForecast, aim: Aim) -> float:
    """In proportion to the cones that an aim needs, if they tiled the cheapest mass with no overlap."""
    if not aim.worth:
        return 0.0
    radii = aim.margins(forecast.guess[aim.draws], forecast.error) / forecast.bound.unit
    cones = forecast.volume[aim.draws] * np.exp(np.minimum(-forecast.law.dimension * np.log(radii + 1e-300), 300))
    order = np.argsort(cones / aim.weights)
    return float(np.interp(aim.worth, np.append(0, aim.weights[order].cumsum()), np.append(0, cones[order].cumsum())))
