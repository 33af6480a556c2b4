"""The four plots of a result."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..analysis.influence import analyse
from ..analysis.rebound import sampled_quantiles
from ..analysis.views import Views
from ..codes import code_of
from ..errors import suggestion
from ..methods.table import method_behind
from ..problem.lipschitz import is_open_ended
from ..record import Record
from . import numbers, words

try:
    from matplotlib.collections import PolyCollection
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogFormatter
except ImportError:
    raise ImportError("Plots need Matplotlib: pip install matplotlib") from None

BLUE, ORANGE, RED, PURPLE = "#1f63a8", "#e08a1e", "#cf222e", "#6f42c1"
BANDS: dict[str, dict[str, Any]] = {
    "certain": {"facecolor": BLUE, "edgecolor": BLUE},
    "confidence": {"facecolor": "none", "edgecolor": PURPLE, "hatch": "...."},
    "none": {"facecolor": "none", "edgecolor": RED, "hatch": "//"},
}
MOST_MARKS = 20_000
MOST_PAIRED_INPUTS = 6
NO_LAW = "This plot needs the law, which the file could not hold. Use rebound(law=...) first."
SAMPLED_ALPHAS = (0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99)


def plot(result: Record, kind: str, ax: Any = None) -> Any:
    if kind not in KINDS:
        raise ValueError(f"There is no plot {kind!r}. {suggestion(kind, KINDS)}")
    if kind == "distribution" and result.law is None:
        raise ValueError(NO_LAW)
    if kind not in kinds_for(result):
        if result.formula:
            raise ValueError(f"The plot {kind!r} is of one response, and not of a formula.")
        raise ValueError(f"The plot {kind!r} needs bounds from finite slopes. Use rebound(lipschitz=...) first.")
    if ax is None:
        from matplotlib import pyplot

        size = (10, 9) if kind == "points" and len(result.names) > 3 else None
        ax = axes_for(result, kind, pyplot.figure(figsize=size, layout="constrained"))
    title = KINDS[kind](result, ax)
    first = np.ravel(ax)[0]
    heading = title if result.certified else f"{words.assurance(result)}: {title.lower()}"
    colour = "black" if result.certified else BANDS[result.guarantee]["edgecolor"]
    caveat = method_behind(result).caveat
    warning = f"\nNo guarantee: {caveat[0]}." if caveat else ""
    title_text = first.set_title(heading + warning, loc="left", fontsize=10 if warning else 11, color=colour)
    if np.size(ax) > 1:  # The layout would part the panels by the title's width.
        title_text.set_in_layout(False)
        first.figure.suptitle("\n " if warning else " ")
    return ax


def kinds_for(result: Record) -> list[str]:
    if method_behind(result).caveat or result.formula or (result.confidence and result.law is None):
        return ["bounds", "points"]
    if result.confidence:
        return ["bounds", "points", "distribution"]
    return [kind for kind in KINDS if kind != "constant" or not is_open_ended(result.lipschitz)]


def axes_for(result: Record, kind: str, figure: Figure, most_paired: int = MOST_PAIRED_INPUTS) -> Any:
    side = min(result.points.shape[1], most_paired) - 1
    if kind == "points" and side > 1:
        return figure.subplots(side, side, sharex="col", sharey="row")
    return figure.subplots()


def _label(ax: Any, x: str, y: str) -> None:
    """Users' names are text, however many dollar signs they have."""
    ax.set_xlabel(x, parse_math=False, usetex=False)
    ax.set_ylabel(y, parse_math=False, usetex=False)


def _answer(result: Record) -> str:
    return result.question.name("f")


def _fill(ax: Any, result: Record, x: Any, low: Any, high: Any, label: str, **style: Any) -> None:
    ax.fill_between(x, low, high, alpha=0.35, label=label, **BANDS[result.guarantee], **style)


def _views(result: Record) -> Views:
    if result.law is None:
        raise ValueError(NO_LAW)
    if result.lipschitz is None:
        raise ValueError("This plot needs a constant. Use rebound(lipschitz=...) first.")
    problem = result.problem(result.question, result.law, result.lipschitz)
    problem.confine(result.box)
    return Views(problem, result.points, result.values)


def _bounds(result: Record, ax: Any) -> str:
    rows = [(each.calls, each.lower, each.value, each.upper) for each in result.history]
    from_slopes = result.law is not None and result.lipschitz and result.status != "refuted" and not result.confidence
    if from_slopes and not result.formula and rows and rows[0][0] > 1:
        # A resumed run has no rounds for the evaluations that it took in, so bound some of their beginnings.
        for count in np.unique(np.geomspace(1, min(rows[0][0], len(result.values) + 1), 9)[:-1].astype(int)):
            if count <= len(result.values):
                early = _views(replace(result, points=result.points[:count], values=result.values[:count]))
                low, high = early.bounds(1.0)
                rows.append((count, low, np.nan, high))
    calls, lower, value, upper = np.array(sorted(rows), dtype=float).reshape(-1, 4).T
    if len(calls):
        calls = np.append(calls, 1.15 * calls[-1])
        lower, value, upper = (np.append(x, x[-1]) for x in (lower, value, upper))
        # An infinite bound is drawn to the edge of the finite ones.
        finite = [x for x in (*lower, *value, *upper) if np.isfinite(x)] or [0.0]
        edges = min(finite) - np.ptp(finite), max(finite) + np.ptp(finite)
        label = "likely range" if method_behind(result).caveat else "bounds"
        _fill(ax, result, calls, lower.clip(*edges), upper.clip(*edges), label, step="post")
        ax.step(calls, value, where="post", color="black", linewidth=1, label="estimate")
        ax.set_xscale("log")
        ax.xaxis.set_major_formatter(LogFormatter())
        ax.xaxis.set_minor_formatter(LogFormatter())
        ax.legend()
        is_a_level = result.question.seeks_its_level
        if not is_a_level and 0 < result.value < 1e-2:
            ax.set_yscale("log")
            ax.set_ylim(
                min(result.lower or result.value, result.value / 30), min(max(30 * result.value, 2 * result.upper), 1)
            )
        # The first bounds are so wide that the last would be a line.
        if 0 < (reach := 12 * (result.upper - result.lower)) < np.nanmax(upper - lower) and is_a_level:
            span = max(reach, float(np.median((upper - lower)[np.isfinite(upper - lower)])))
            ax.set_ylim(result.value - span, result.value + span)
    _label(ax, "calls to f", _answer(result))
    return "The bounds as calls are made"


def _points(result: Record, ax: Any) -> str:
    d, names = result.points.shape[1], result.names
    shown = slice(None, None, len(result.values) // MOST_MARKS + 1)
    points, values = result.points[shown], result.values[shown]
    failed = np.array([failure.point for failure in result.failures]).reshape(-1, d)
    points, failed = _with_places_for_texts(result, points), _with_places_for_texts(result, failed)
    level = result.question.level(result.value)
    size = float(np.clip(3000 / max(len(values), 1), 1, 14))
    has_envelope = not result.confidence and not result.formula and not method_behind(result).caveat
    if d == 1:
        if has_envelope:
            _fill(ax, result, *_views(result).envelope(), "where f can be")
        ax.scatter(points[:, 0], values, size, color="black", label="evaluations", zorder=3)
        ax.axhline(level, color=ORANGE, label=_answer(result))
        if len(failed):
            ax.scatter(failed[:, 0], np.full(len(failed), level), marker="x", color=RED, label="failed", zorder=3)
        _label(ax, names[0], "f")
        _name_the_ticks(result, ax.xaxis, 0)
        ax.legend()
        return "The evaluations and their envelope" if has_envelope else "Where f was called"
    side = len(grid := np.atleast_2d(ax))
    if grid.shape != (side, side) or side >= d:
        raise ValueError(f"With {d} inputs, ax must be a square array of axes, {d - 1} by {d - 1} at most.")
    inputs = _driving_inputs(result, side + 1)
    for (row, column), panel in np.ndenumerate(grid):
        if column > row:
            panel.set_axis_off()
            continue
        pair = [inputs[column], inputs[row + 1]]
        if side > 3:
            panel.tick_params(labelsize=7)
            panel.tick_params(axis="x", labelrotation=90)
        for which, colour, label in ((values <= level, BLUE, "f below"), (values > level, ORANGE, "f above")):
            panel.scatter(*points[which][:, pair].T, size, color=colour, linewidths=0, label=f"{label} {level:.4g}")
        if len(failed):
            panel.scatter(*failed[:, pair].T, 2 * size, marker="x", color=RED, linewidths=0.8, label="failed")
        _label(panel, names[pair[0]] if row == side - 1 else "", "" if column else names[pair[1]])
        _name_the_ticks(result, panel.xaxis, pair[0])
        _name_the_ticks(result, panel.yaxis, pair[1])
    if d == 2 and has_envelope:
        corners = list(_views(result).undecided())
        region = PolyCollection(corners, color="0.8", linewidths=0.3, zorder=0, label="undecided")
        grid[0, 0].add_collection(region).set_rasterized(True)
    if side == 1:
        grid[0, 0].legend(loc="upper left", bbox_to_anchor=(1, 1))
    else:
        grid[0, -1].legend(*grid[0, 0].get_legend_handles_labels(), loc="center")
    return "Where f was called"


def _with_places_for_texts(result: Record, points: Any) -> Any:
    """A text that is no longer among the choices is left out."""
    points = points.copy()
    for axis, texts in enumerate(result.choices[: len(result.names)]):
        places = {code_of(text): k for k, text in enumerate(texts)}
        points[:, axis] = [places.get(x, np.nan) for x in points[:, axis]] if texts else points[:, axis]
    return points


def _name_the_ticks(result: Record, axis: Any, column: int) -> None:
    if texts := result.choices and result.choices[column]:
        places = range(0, len(texts), math.ceil(len(texts) / numbers.FEW_TEXTS))
        axis.set_ticks(places, [texts[k][-20:] for k in places], parse_math=False, usetex=False)


def _driving_inputs(result: Record, count: int) -> list[int]:
    """The numbers of those with the largest shares of the tail, in order; or if these are not known, of the first."""
    influences = analyse(result).influences if count < len(result.names) else ()
    ranked = [result.names.index(each.name) for each in influences if each.name in result.names]
    return sorted(list(dict.fromkeys([*ranked, *range(len(result.names))]))[:count])


def _sampled_distribution(result: Record, ax: Any) -> str:
    alphas = np.union1d(SAMPLED_ALPHAS, result.question.usual_rank)
    lower, value, upper = sampled_quantiles(result, alphas.tolist())
    finite = [x for x in (*lower, *value, *upper) if abs(x) < 1e300] or [0.0]
    edges = min(finite) - 0.1 * np.ptp(finite), max(finite) + 0.1 * np.ptp(finite)
    level = numbers.percent(result.confidence or 0)
    label = f"each quantile at {level} by itself,\nnot all at once"
    ax.hlines(alphas, lower.clip(*edges), upper.clip(*edges), color=PURPLE, linewidth=3, alpha=0.6, label=label)
    ax.plot(value.clip(*edges), alphas, ".-", color="black", linewidth=1, label="estimate, with no guarantee")
    if edges[0] < edges[1]:
        ax.set_xlim(edges)  # A bar that reaches an edge has no end there.
    _label(ax, "t", "P(f(X) \N{LESS-THAN OR EQUAL TO} t)")
    ax.legend(loc="best")
    return "Some quantiles"


def _distribution(result: Record, ax: Any) -> str:
    if result.confidence:
        return _sampled_distribution(result, ax)
    views, spread = _views(result), np.ptp(result.values) or 1.0
    marks, ends = result.question.on_the_cdf(result.lower, result.upper)
    levels = np.linspace(result.values.min() - 0.15 * spread, result.values.max() + 0.15 * spread, 400)
    levels = np.union1d(levels, [mark for mark in marks if np.isfinite(mark)])
    least, most = views.distribution(levels)
    # Near its own question the run has worked harder than this plot does.
    least = np.where(levels >= marks[1], np.maximum(least, ends[0]), least)
    most = np.where(levels < marks[0], np.minimum(most, ends[1]), most)
    ax.plot(marks, ends, "+-", color=ORANGE, markersize=12, label=_answer(result))
    _fill(ax, result, levels, least, most, "where the function can be")
    _label(ax, "t", "P(f(X) \N{LESS-THAN OR EQUAL TO} t)")
    ax.legend(loc="best")
    return "The distribution function"


def _constant(result: Record, ax: Any) -> str:
    views = _views(result)
    start = max(views.steepest, 1e-2)
    factors = np.union1d(np.geomspace(start, 4 * max(start, 1), 9), [max(start, 1)])
    lower, upper = np.array([views.bounds(factor) for factor in factors]).T
    if result.status != "refuted":
        # What holds for the run's constant holds for any smaller one.
        lower, upper = np.where(
            factors <= 1, [np.maximum(lower, result.lower), np.minimum(upper, result.upper)], [lower, upper]
        )
    unit = result.lipschitz if isinstance(result.lipschitz, float) else 1.0
    _fill(ax, result, unit * factors, lower, upper, "bounds")
    ax.axvline(unit * views.steepest, color=ORANGE, label="steepest slope seen")
    ax.axvline(unit, color="black", linestyle="--", label="stated" if result.certified else "assumed")
    ranges = isinstance(result.lipschitz, tuple) and isinstance(result.lipschitz[0], tuple)
    scaled = "factor on the width of each range of slopes" if ranges else "factor on the bound on each slope"
    _label(ax, "Lipschitz constant" if isinstance(result.lipschitz, float) else scaled, _answer(result))
    ax.legend()
    return "The bounds under other constants"


KINDS: dict[str, Callable[[Record, Any], str]] = {
    "bounds": _bounds,
    "points": _points,
    "distribution": _distribution,
    "constant": _constant,
}
