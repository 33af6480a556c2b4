"""This module plots where f was called, with the limit state, and how well the surrogate predicted each call.

The *limit state* is the surface on which f equals the threshold or the estimated quantile.
"""

import math
from decimal import ROUND_HALF_EVEN
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection

from ....common.arrays import Floats
from ....common.codes import code_of
from ....storage.record import Record
from ...analysis.influence import analyse
from ...analysis.predictions import predictions_of
from ...analysis.rebound import method_of_result
from .. import numbers
from ..words import tail_words
from .common import BLUE, ORANGE, RED, edges_around, few_ticks, fill, label, legend, name_of_f, views_of

MOST_MARKS, MOST_RESPONSES = 20_000, 4
#: The limit state is traced on a square grid with this many points along each side.
GRID = 60
STAR = {"marker": "*", "color": "black", "edgecolors": "white", "s": 220, "zorder": 4}


def points(result: Record, ax: Any) -> str:
    """Plot the calls: as values of f if there is one input, and otherwise as a scatter plot for each pair of inputs."""
    d, shown = len(result.names), slice(None, None, len(result.values) // MOST_MARKS + 1)
    failed = np.array([failure.point for failure in result.failures]).reshape(-1, d)
    called, failed = _plot_coordinates(result, result.points[shown]), _plot_coordinates(result, failed)
    has_envelope = not result.confidence and not result.formula and not method_of_result(result).caveat
    has_envelope &= result.lipschitz is not None
    if d == 1:
        _plot_one_input(result, ax, called[:, 0], result.values[shown], failed[:, 0], has_envelope)
        return "The evaluations and their envelope" if has_envelope else "Where f was called"
    side = len(grid := np.atleast_2d(ax))
    if grid.shape != (side, side) or side >= d:
        raise ValueError(f"With {d} inputs, ax must be a square array of axes, {d - 1} by {d - 1} at most.")
    inputs = _most_important_inputs(result, side + 1)
    for (row, column), panel in np.ndenumerate(grid):
        if column > row:
            panel.set_axis_off()
            continue
        pair = [inputs[column], inputs[row + 1]]
        _plot_input_pair(result, panel, pair, called, result.values[shown], failed)
        label(panel, result.names[pair[0]] if row == side - 1 else "", "" if column else result.names[pair[1]])
        for axis, number in zip((panel.xaxis, panel.yaxis), pair, strict=True):
            _set_ticks(result, axis, number, 4 if side > 1 else 5)
        panel.tick_params(labelsize=7 if side > 3 else 9)
    if d == 2 and has_envelope:
        corners = list(views_of(result).undecided())
        region = PolyCollection(corners, color="0.8", linewidths=0.3, zorder=0, label="undecided")
        grid[0, 0].add_collection(region).set_rasterized(True)
        grid[0, 0].autoscale()
    for row, column in zip(*np.tril_indices(side), strict=True):
        _draw_limit_state(result, grid[row, column], [inputs[column], inputs[row + 1]])
    entries = {text: mark for panel in grid.flat for mark, text in zip(*panel.get_legend_handles_labels(), strict=True)}
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if side == 1 else {"loc": "center"}
    legend(grid[0, -1], list(entries.values()), list(entries), **place)
    return "Where f was called"


def _marker_size(values: Floats) -> float:
    """Return a marker size that shrinks as the number of values grows."""
    return float(np.clip(3000 / max(len(values), 1), 1, 14))


def _plot_one_input(result: Record, ax: Any, x: Floats, values: Floats, failed: Floats, has_envelope: bool) -> None:
    """Plot the values of f against its only input, with the Lipschitz envelope if there is one."""
    level = result.question.level(result.value)
    if has_envelope:
        grid, low, high = views_of(result).envelope()
        edges = edges_around([low, high], 0.2)
        fill(ax, result, grid, low.clip(*edges), high.clip(*edges), "where f can be")
    ax.scatter(x, values, _marker_size(values), color="black", label="evaluations", zorder=3)
    ax.axhline(level, color=ORANGE, label=f"{numbers.rounded(level, 4, ROUND_HALF_EVEN)}")
    if len(failed):
        ax.scatter(failed, np.full(len(failed), level), marker="x", color=RED, label="failed", zorder=3)
    if len(places := _design_point_coordinates(result)):
        ax.scatter(places[:, 0], np.full(len(places), level), **STAR, label=tail_words(result).point)
    label(ax, result.names[0], "the event's margin" if result.event else name_of_f(result))
    _set_ticks(result, ax.xaxis, 0, 6)
    legend(ax)


def _plot_input_pair(result: Record, ax: Any, pair: list[int], called: Floats, values: Floats, failed: Floats) -> None:
    """Plot the calls in the plane of two inputs, coloured by their side of the limit state."""
    level, size = result.question.level(result.value), _marker_size(values)
    names = [
        f"{name_of_f(result):.20} {side} {numbers.rounded(level, 4, ROUND_HALF_EVEN)}" for side in ("below", "above")
    ]
    if result.event:
        names = ["not in the event", "in the event"]
    for which, colour, name in zip((values <= level, values > level), (BLUE, ORANGE), names, strict=True):
        ax.scatter(*called[which][:, pair].T, size, color=colour, linewidths=0, label=name)
    if len(failed):
        ax.scatter(*failed[:, pair].T, 2 * size, marker="x", color=RED, linewidths=0.8, label="failed")
    if len(places := _design_point_coordinates(result)):
        ax.scatter(*places[:, pair].T, **STAR, label=tail_words(result).point)


def _design_point_coordinates(result: Record) -> Floats:
    """Return the plot coordinates of the design points, with a row for each."""
    places = analyse(result).design_point_rows
    return _plot_coordinates(result, places) if len(places) else places


def _draw_limit_state(result: Record, ax: Any, pair: list[int]) -> None:
    """Draw the surrogate's limit state in the plane of two inputs, with the others fixed at the first design point."""
    analysis = analyse(result)
    if (
        not analysis.excess
        or not len(analysis.design_point_rows)
        or any(result.choices and result.choices[k] for k in pair)
    ):
        return
    limits = ax.get_xlim(), ax.get_ylim()
    start, end = np.clip(np.transpose(limits), *result.box[:, pair])
    sides = np.linspace(start, end, GRID).T
    rows = np.tile(analysis.design_point_rows[0], (GRID**2, 1))
    rows[:, pair] = np.column_stack([each.ravel() for each in np.meshgrid(*sides)])
    if (excess := analysis.excess(rows).reshape(GRID, GRID)).min() < 0 < excess.max():
        ax.contour(*sides, excess, [0], colors="black", linewidths=1)
        ax.plot([], [], color="black", linewidth=1, label=tail_words(result).boundary)
    ax.set(xlim=limits[0], ylim=limits[1])


def _plot_coordinates(result: Record, x: Floats) -> Floats:
    """Return a copy of the points in which each category's code is replaced by its position on the axis.

    A category that is no longer among the input's choices becomes NaN, so it is not drawn.
    """
    x = x.copy()
    for axis, texts in enumerate(result.choices[: len(result.names)]):
        places = {code_of(text): k for k, text in enumerate(texts)}
        x[:, axis] = [places.get(code, np.nan) for code in x[:, axis]] if texts else x[:, axis]
    return x


def _set_ticks(result: Record, axis: Any, column: int, count: int) -> None:
    """Set the ticks for the input in `column`: the names of its categories, or about `count` numbers."""
    if texts := result.choices and result.choices[column]:
        places = range(0, len(texts), math.ceil(len(texts) / numbers.FEW_TEXTS))
        axis.set_ticks(places, [texts[k][-20:] for k in places], parse_math=False, usetex=False)
        axis.set_tick_params(labelrotation=90 if axis.axis_name == "x" and len(places) > count else 0)
    else:
        few_ticks(axis, count)


def _most_important_inputs(result: Record, count: int) -> list[int]:
    """Return the sorted indices of the `count` inputs with the largest importance factors.

    If the factors are not known, the first inputs are used.
    """
    influences = analyse(result).influences if count < len(result.names) else ()
    ranked = [result.names.index(each.name) for each in influences if each.name in result.names]
    return sorted(list(dict.fromkeys([*ranked, *range(len(result.names))]))[:count])


def predictions(result: Record, ax: Any) -> str:
    """Plot each value of f against the prediction that kriging made before the call."""
    for panel, (response, (values, low, guess, high)) in zip(
        np.ravel(ax), predictions_of(result).items(), strict=False
    ):
        # The axes ignore outliers and poor early predictions, which would crowd the other points into a corner.
        edges = edges_around(np.quantile([*values, *guess], [0.03, 0.97]), 0.25)
        panel.axline((edges[0], edges[0]), slope=1, color="0.6", linewidth=1, label="a perfect prediction")
        is_late = np.arange(len(values)) >= len(values) // 2
        for rows, colour, name in (~is_late, "#9ecae1", "earlier calls"), (is_late, BLUE, "later calls"):
            errors = 2 * np.abs([guess - low, high - guess])[:, rows]
            places = guess[rows].clip(*edges), values[rows].clip(*edges)
            panel.errorbar(*places, xerr=errors, fmt="o", markersize=3.5, elinewidth=0.7, color=colour, label=name)
        panel.set(xlim=edges, ylim=edges)
        few_ticks(panel.xaxis, 6)
        few_ticks(panel.yaxis, 6)
        label(panel, "predicted before the call", response or "f")
        legend(panel, loc="upper left")
    return "Each value against its prediction"
