"""What bounds f on the mass that no cell holds. A shortfall needs that, however little mass it is."""

import math

import numpy as np

from ..arrays import EPS
from ..problem.lipschitz import Lipschitz
from ..problem.problem import Problem
from ..questions.bracket import Extent
from .evidence import Cones
from .open_ends import without_its_skin


def extent_of(problem: Problem, bound: Lipschitz, cones: Cones, sign: int) -> Extent:
    law, (floor, top) = without_its_skin(problem), sorted(sign * end for end in problem.f_range)
    rises = bound.over_boxes(law.lower[:, None], law.upper[:, None], cones.z.T)[sign > 0]
    ceiling = float((sign * cones.values + cones.errors + rises).min(initial=top))
    if not law.outside or ceiling == top:
        return Extent(floor, ceiling)
    excess = min((top - ceiling) * (law.outside + law.doubt), _mean_rise_beyond(problem, bound, sign))
    return Extent(floor, ceiling, excess * (1 + 4 * EPS) + math.ulp(0.0))


def has_no_ceiling(problem: Problem, sign: int) -> bool:
    """Whether no calls could bound the mean of ``sign * f`` beyond the box."""
    is_stated = math.isfinite(problem.f_range[sign > 0]) or _mean_rise_beyond(problem, problem.on_cells, sign) < np.inf
    return bool(without_its_skin(problem).outside) and not is_stated


def _mean_rise_beyond(problem: Problem, bound: Lipschitz, sign: int) -> float:
    """From the nearest point of the box. It is at most the sum of the rises along each axis, which are linear."""
    if not problem.slopes_everywhere or problem.open_ended or problem.constant is None:
        return math.inf
    slopes = bound.scale + np.outer([-sign, sign], bound.drift)
    return float(slopes[slopes > 0] @ problem.law.overshoots()[slopes > 0])
