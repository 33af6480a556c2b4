"""The choice of the rows of a table at which to call f next, for a quantile or a probability.

A *cone* is the bound on f that one evaluation and the Lipschitz bound give. A call *decides* its own row, and each row
at which its cone proves that f lies on the required side of a target value.
"""

import numpy as np

from ...common.arrays import Floats
from ...problem.questions.bracket import COMPUTED
from ..corners import greedy_cover
from .row_forecast import RowForecast

#: For each bound, the gain from a call is estimated on at most ROWS of the undecided rows. CANDIDATES of those are
#: tried as calls, and as many rows of the whole table, since a cone that starts far from the target decides more.
ROWS, CANDIDATES = 2_000, 600


def plan_rows(forecast: RowForecast, width: float, signs: tuple[int, ...], count: int) -> Floats:
    """Return rows to call, the most useful first, for the bounds in `signs` (-1 lower, +1 upper).

    The first `count` or fewer are predicted to decide the most probability. For a quantile, the two bounds aim to lie
    `width` apart around the predicted answer. The undecided rows nearest to that answer follow.
    """
    rng, level, mass = forecast.rng, forecast.level, forecast.mass[COMPUTED]
    is_a_quantile = forecast.partition.question.level_is_unknown
    sides = []
    for sign in signs:
        target, ends = level + sign * is_a_quantile * width / 2, forecast.high if sign > 0 else forecast.low
        needed = np.flatnonzero((sign * (forecast.guess - level) <= 0) & (sign * (ends - target) >= 0))
        needed = needed[forecast.is_uncalled(forecast.z[needed])]
        worth = max(sign * (forecast.reached[sign > 0] - target), 0.0) if is_a_quantile else mass[needed].sum()
        if len(rows := rng.permutation(needed)[:ROWS]) and worth:
            sides.append((sign, target, rows, mass[rows] / mass[rows].sum() * min(worth, 1e300)))
    nearest = forecast.z[np.argsort(np.abs(forecast.guess - level), kind="stable")]
    if not sides:
        return nearest
    own = np.concatenate([rows[:CANDIDATES] for _, _, rows, _ in sides])
    others = forecast.uncalled_sample(CANDIDATES)
    points, values = np.vstack([forecast.z[own], others]), np.append(forecast.guess[own], forecast.predict(others))
    covers = []
    for sign, target, rows, _ in sides:
        room = sign * (target - values) - forecast.error
        covers.append(forecast.bound.rises_of(sign, points, forecast.z[rows]) <= room[:, None])
        covers[-1][: len(own)] |= own[:, None] == rows
    weights = np.concatenate([side[-1] for side in sides])
    is_safe = forecast.hazard.is_safe(points)[:, None]
    chosen = greedy_cover(np.hstack(covers) & is_safe, weights / weights.max(), count, 1e-6)[0]
    return np.vstack([points[chosen], nearest])
