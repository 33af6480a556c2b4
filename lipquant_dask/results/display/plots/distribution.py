"""This module plots the distribution of f(X): its tail probabilities, and its whole distribution function."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ....storage.record import Record
from ...analysis.comparisons import comparisons_of
from ...analysis.exceedance import MOST_CURVES, Curve, curve_through, curves_of
from ...analysis.rebound import sampled_quantiles
from .. import numbers
from ..guarantees import guarantee_of
from .common import (
    ORANGE,
    band_style,
    edges_around,
    few_ticks,
    fill,
    label,
    legend,
    name_of_f,
    name_of_the_answer,
    views_of,
)

SIDES = {1: ">", -1: "\N{LESS-THAN OR EQUAL TO}"}
SAMPLED_ALPHAS = (0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99)


def curve_count(result: Record) -> int:
    """Return the number of exceedance curves to draw: one for each comparison in an event, and at least one."""
    return min(max(len(comparisons_of(result)), 1), MOST_CURVES)


def exceedance(result: Record, ax: Any) -> str:
    """Plot the probability of passing a threshold against that threshold."""
    curves, panels = curves_of(result), np.ravel(ax)
    for panel, curve in zip(panels, curves, strict=False):
        _draw_curve(result, curve, [curve.of], panel)
    for panel in panels[len(curves) :]:
        panel.set_axis_off()
    return "The probability against the threshold"


def by_response(results: Sequence[Record]) -> list[list[Record]]:
    """Return the results that can be drawn on a curve, in a group for each of the first few responses."""
    groups: dict[str | None, list[Record]] = {}
    for each in results:
        if not each.event and each.law is not None and each.status != "refuted" and len(each.values):
            groups.setdefault(each.response, []).append(each)
    return list(groups.values())[:MOST_CURVES]


def exceedance_of_several(results: Sequence[Record], ax: Any) -> str:
    """Plot a curve for each response that spans all its answers, and mark each answer on it."""
    for panel, group in zip(np.ravel(ax), by_response(results), strict=False):
        _draw_curve(group[0], curve_through(group), group, panel)
    return "The probability against the threshold"


def _draw_curve(result: Record, curve: Curve, answers: Sequence[Record], ax: Any) -> None:
    """Draw one exceedance curve with its bounds, and mark these `answers` on it."""
    own, guarantee = curve.of, guarantee_of(result)
    places = [x.question.on_the_cdf(x.lower, x.upper) or ((x.lower, x.upper), None) for x in answers]
    marked = [mark for marks, _ in places for mark in marks]
    least, most = edges = edges_around([*curve.thresholds[1], *marked, *np.median(curve.thresholds, axis=1)], 0.3)
    lower, value, upper = curve.thresholds
    lower, upper = lower.clip(*edges), upper.clip(*edges)
    ax.fill_betweenx(curve.masses, lower, upper, alpha=0.15, linewidth=0, **band_style(result))
    ax.hlines(curve.masses, lower, upper, color=guarantee.colour, linewidth=2, label=guarantee.name_of_the_bounds)
    ax.plot(value, curve.masses, ".-", color="black", linewidth=1, label="estimate")
    bottom = curve.masses.min() / 2
    names = {True: "the shortfall", False: "as asked"}
    for marks, ends in places:
        name = names.pop(ends is None, None)
        if ends is None:
            ax.axvspan(*np.clip(marks, *edges), color=ORANGE, alpha=0.6, label=name)
        else:
            masses = np.maximum(ends if curve.side < 0 else np.subtract(1, ends), bottom / 2)
            ax.plot(np.clip(marks, *edges), masses, "+-", color=ORANGE, linewidth=3, markersize=10, label=name)
    ax.set(yscale="log", xlim=(least, most), ylim=(bottom, min(2 * curve.masses.max(), 1)))
    ax.grid(alpha=0.3)
    few_ticks(ax.xaxis, 7)
    label(ax, "threshold t", f"P({name_of_f(own)} {SIDES[curve.side]} t)")
    legend(ax, loc="lower left" if curve.side > 0 else "lower right")


def _plot_sampled_quantiles(result: Record, ax: Any) -> str:
    """Plot confidence intervals for several quantiles. Each holds by itself, and they do not hold jointly."""
    alphas = np.union1d(SAMPLED_ALPHAS, result.question.nominal_cdf_level)
    lower, value, upper = sampled_quantiles(result, alphas.tolist())
    edges, colour = edges_around([lower, value, upper], 0.1), guarantee_of(result).colour
    name = f"each quantile at {numbers.percent(result.confidence or 0)} by itself,\nnot all at once"
    ax.hlines(alphas, lower.clip(*edges), upper.clip(*edges), color=colour, linewidth=3, alpha=0.6, label=name)
    ax.plot(value.clip(*edges), alphas, ".-", color="black", linewidth=1, label="estimate, with no guarantee")
    ax.set_xlim(edges)  # An unbounded interval runs to the edge of the plot.
    label(ax, "t", "P(f(X) \N{LESS-THAN OR EQUAL TO} t)")
    legend(ax)
    return "Some quantiles"


def distribution(result: Record, ax: Any) -> str:
    """Plot bounds on the distribution function of f(X)."""
    if result.confidence:
        return _plot_sampled_quantiles(result, ax)
    views, spread = views_of(result), np.ptp(result.values) or 1.0
    own = result.question.on_the_cdf(result.lower, result.upper)
    levels = np.linspace(result.values.min() - 0.15 * spread, result.values.max() + 0.15 * spread, 400)
    levels = np.union1d(levels, [mark for mark in (own[0] if own else ()) if np.isfinite(mark)])
    least, most = views.distribution(levels)
    if own:  # Near the answer the run's own bounds are tighter than this plot's, so they narrow the band.
        marks, ends = own
        least = np.where(levels >= marks[1], np.maximum(least, ends[0]), least)
        most = np.where(levels < marks[0], np.minimum(most, ends[1]), most)
        ax.plot(marks, ends, "+-", color=ORANGE, markersize=12, label=name_of_the_answer(result))
    fill(ax, result, levels, least, most, "where the function can be")
    label(ax, "t", "P(f(X) \N{LESS-THAN OR EQUAL TO} t)")
    legend(ax)
    return "The distribution function"
