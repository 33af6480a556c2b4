"""This module plots curves of probability against a parameter, and the probabilities at a chosen design."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from ....methods.design.case import NEGLIGIBLE
from ....methods.design.optimum import ChosenDesign
from ....storage.record import Record
from ..designs import has_a_fragility_curve
from .common import BLUE, LONGEST_LABEL, RED, label, legend


def curves(results: Sequence[Record], ax: Any) -> str:
    """Plot each curve with its range, its limit and its crossings. Fragility curves have a linear axis."""
    every = [each.curves[0] for each in results]
    is_linear = all(has_a_fragility_curve(each) and (each.limit or 1) >= 0.02 for each in every)
    least = 0.0 if is_linear else _least_shown([x.value for each in every for x in each.probabilities], every[0].limit)
    for k, curve in enumerate(every):
        colour, x, nodes = f"C{k}", curve.grid, np.array(curve.nodes)
        (values, lower, upper), at_nodes = (curve.on_grid(each).clip(least / 10) for each in (x, nodes))
        ax.plot(x, values, ":" if curve.is_pointwise else "-", color=colour, label=curve.event[:LONGEST_LABEL])
        if curve.is_pointwise:
            ax.vlines(nodes, *at_nodes[1:], color=colour, linewidth=3)
        else:
            ax.fill_between(x, lower, upper, color=colour, alpha=0.25, linewidth=0)
        if (is_checked := np.array(curve.checks) > 0).any():
            ax.plot(nodes[is_checked], at_nodes[0, is_checked], "o", color=colour, label="checked by real calls")
        if has_a_fragility_curve(curve):
            median, dispersion, *_ = curve.fragility()
            fitted = special.ndtr(np.log(x[x > 0] / median) / dispersion)
            ax.plot(x[x > 0], fitted, "--", color="k", linewidth=0.8, label="lognormal fit")
        if curve.limit is not None:
            ax.axhline(curve.limit, color=RED, linewidth=1, label="limit")
        for _, low, high in curve.crossings:
            ax.plot([low, high], [curve.limit] * 2, "|-", color=RED, linewidth=3, markersize=10, label="crossing")
    greatest = max(each.upper for each in results)
    ax.set(yscale="linear" if is_linear else "log", ylim=(least, 1.02 if is_linear else max(3 * greatest, 10 * least)))
    label(ax, every[0].parameter, "probability")
    entries = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    legend(ax, list(entries.values()), list(entries))
    return "Probability against the parameter"


def limits(chosen: ChosenDesign, ax: Any) -> str:
    """Plot each event's probability at the chosen design, with its range, beside its limit."""
    rows, (allowed, *found) = np.arange(len(chosen.limits)), np.array([each[1:5] for each in chosen.limits]).T
    values, lower, upper = np.clip(found, least := allowed.min() / 1_000, None)
    ax.barh(rows, allowed - least / 2, left=least / 2, height=0.6, color="#d7ead9", label="allowed")
    ax.hlines(rows, lower, upper, color=BLUE, linewidth=3)
    for is_shown, marker, name in (values > least, "o", "estimate and range"), (values <= least, "<", "off the scale"):
        if is_shown.any():
            ax.plot(values[is_shown], rows[is_shown], marker, color=BLUE, label=name)
    ax.set_yticks(rows, [each.event[: LONGEST_LABEL // 2] for each in chosen.limits], parse_math=False, usetex=False)
    ax.set(xscale="log", xlim=(least / 2, 3 * max(allowed.max(), upper.max())), ylim=(len(rows) - 0.3, -0.7))
    label(ax, "probability", "")
    legend(ax)
    return "The limits at the chosen design"


def _least_shown(values: Sequence[float], limit: float | None) -> float:
    """Return the bottom of a logarithmic axis that shows these probabilities, unless they are negligible."""
    return min([max(x, NEGLIGIBLE) for x in values if x == x] + [limit or 1.0]) / 3
