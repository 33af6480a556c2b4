"""This module plots the answer against the number of calls, and against the Lipschitz constant.

The *answer* is the quantile, probability or expected shortfall that the run bounds.
"""

from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from ....common.arrays import Floats
from ....storage.record import Record
from ...analysis.replay import earlier_rounds
from ..guarantees import guarantee_of
from .common import ORANGE, edges_around, fill, label, legend, name_of_the_answer, views_of

#: The axis of calls is logarithmic if the last count exceeds the first by more than this factor.
LOG_AXIS_RATIO = 30


def history(result: Record, ax: Any) -> str:
    """Plot the bounds and the estimate against the number of calls."""
    rows = [(calls, each.lower, each.value, each.upper) for calls, each in earlier_rounds(result)]
    rounds = [each for each in result.history if each.certified or not result.certified]
    rows += [(each.calls, each.lower, each.value, each.upper) for each in rounds]
    name = guarantee_of(result).name_of_the_bounds
    label(ax, "calls to f", name_of_the_answer(result))
    if rows:
        calls, lower, value, upper = np.array([*rows, (1.08 * rows[-1][0], *rows[-1][1:])], dtype=float).T
        edges = edges_around([lower, value, upper], 1)
        fill(ax, result, calls, lower.clip(*edges), upper.clip(*edges), name, step="post")
        ax.step(calls, value, where="post", color="black", linewidth=1, label="estimate")
        for limit in {result.at_most, result.at_least} - {None}:
            ax.axhline(limit, color=ORANGE, linestyle="--", label="limit")
        if calls[-1] > LOG_AXIS_RATIO * calls[0]:
            ax.set_xscale("log")
            ax.xaxis.set_major_locator(LogLocator(subs=(1, 3) if calls[-1] < 1e3 else (1,)))
            ax.xaxis.set(major_formatter=StrMethodFormatter("{x:,.0f}"), minor_formatter=NullFormatter())
        # Infinite bounds were clipped to `edges`. The axis must stop there too, or they would look finite.
        least, most = ax.get_ylim()
        ax.set_ylim(max(least, edges[0]), min(most, edges[1]))
        _zoom_to_final_bounds(result, ax, lower, upper)
        legend(ax)
    return f"The {name} as calls were made"


def _zoom_to_final_bounds(result: Record, ax: Any, lower: Floats, upper: Floats) -> None:
    """Zoom the vertical axis in on the final bounds, which would look like a line beside the much wider first ones."""
    marks = [x for x in (result.value, result.lower, result.upper, result.at_most, result.at_least) if x is not None]
    if not np.isfinite(result.value):
        return
    if not result.question.level_is_unknown:
        if result.value < 1e-2 and (positive := [x for x in marks if x > 0]):
            ax.set_yscale("log")
            ax.set_ylim(min(positive) / 5, min(10 * max(positive), 1))
        return
    widths = (upper - lower)[np.isfinite(upper - lower)]
    reach = max(float(np.median(widths)) if len(widths) else 0, 4 * float(np.ptp(edges_around(marks, 0))))
    if reach > 0:
        least, most = ax.get_ylim()
        ax.set_ylim(max(result.value - reach, least), min(result.value + reach, most))


def under_other_constants(result: Record, ax: Any) -> str:
    """Plot the bounds that the same evaluations would give with other Lipschitz constants."""
    views = views_of(result)
    start = max(views.steepest, 1e-2)
    factors = np.union1d(np.geomspace(start, 4 * max(start, 1), 9), [max(start, 1)])
    lower, upper = np.array([views.bounds(factor) for factor in factors]).T
    if result.status != "refuted":
        # Bounds that hold for the run's Lipschitz constant also hold for any smaller one.
        lower, upper = np.where(
            factors <= 1, [np.maximum(lower, result.lower), np.minimum(upper, result.upper)], [lower, upper]
        )
    unit = result.lipschitz if isinstance(result.lipschitz, float) else 1.0
    edges = edges_around([lower, upper], 0.2)
    fill(ax, result, unit * factors, lower.clip(*edges), upper.clip(*edges), "bounds")
    ax.axvline(unit * views.steepest, color=ORANGE, label="steepest slope seen")
    ax.axvline(unit, color="black", linestyle="--", label="stated" if result.certified else "assumed")
    ranges = isinstance(result.lipschitz, tuple) and isinstance(result.lipschitz[0], tuple)
    scaled = "factor on the width of each range of slopes" if ranges else "factor on the bound on each slope"
    label(ax, "Lipschitz constant" if isinstance(result.lipschitz, float) else scaled, name_of_the_answer(result))
    legend(ax)
    return "The bounds under other constants"
