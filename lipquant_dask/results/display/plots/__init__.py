"""This package plots a result. Each function in `KINDS` draws on the axes that it is given, and returns a title."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ....errors import suggestion
from ....problem.lipschitz import is_open_ended
from ....storage.record import Record
from ....storage.several import Answers, each_of
from ...analysis.predictions import predictions_of
from ...analysis.rebound import method_of_result
from ..guarantees import guarantee_of

try:
    from matplotlib.figure import Figure
except ImportError:
    raise ImportError("Plots need Matplotlib: pip install matplotlib") from None

from . import answer, calls, designs, distribution
from .common import NO_LAW

MOST_PAIRED_INPUTS = 6
KINDS: dict[str, Callable[[Record, Any], str]] = {
    "bounds": answer.history,
    "exceedance": distribution.exceedance,
    "points": calls.points,
    "predictions": calls.predictions,
    "distribution": distribution.distribution,
    "constant": answer.under_other_constants,
}


def plot(result: Record, kind: str, ax: Any = None) -> Any:
    """Draw one kind of plot on `ax`, or on a new figure, and return the axes."""
    if kind not in KINDS:
        raise ValueError(f"There is no plot {kind!r}. {suggestion(kind, KINDS)}")
    if reason := why_not(result, kind):
        raise ValueError(reason)
    if ax is None:
        from matplotlib import pyplot

        size = (10, 9) if kind == "points" and len(result.names) > 3 else None
        ax = axes_for(result, kind, pyplot.figure(figsize=size, layout="constrained"))
    return _with_title(result, KINDS[kind](result, ax), ax)


def plot_several(results: Sequence[Record], ax: Any = None) -> Any:
    """Draw the exceedance curves of a run with several questions on `ax`, or on a new figure, and return the axes."""
    if not (groups := distribution.by_response(results)):
        raise ValueError("No one curve covers these results. Plot each by itself, as in results[0].plot().")
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=(2 + 4.5 * len(groups), 4.5), layout="constrained").subplots(1, len(groups))
    return _with_title(groups[0][0], distribution.exceedance_of_several(results, ax), ax)


def plot_designs(answers: Answers, ax: Any = None) -> Any:
    """Draw curves, or the limits at an optimum, on `ax` or on a new figure, and return the axes."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(layout="constrained").subplots()
    first, *_ = results = each_of(answers)
    return _with_title(first, designs.limits(first.chosen, ax) if first.chosen else designs.curves(results, ax), ax)


def _with_title(result: Record, title: str, ax: Any) -> Any:
    """Put the title above the first panel, with the result's kind of guarantee if need be, and return the axes."""
    first, guarantee = np.ravel(ax)[0], guarantee_of(result)
    if guarantee.heads_each_plot:
        title = f"{guarantee.heading}: {title.lower()}"
    text = first.set_title(title, loc="left", fontsize=11, color=guarantee.colour if guarantee.heads_each_plot else "k")
    if np.size(ax) > 1:  # The layout must ignore the title, or its width would push the panels apart.
        text.set_in_layout(False)
        first.figure.suptitle(" ")
    return ax


def why_not(result: Record, kind: str) -> str | None:
    """Return the reason why this kind of plot cannot be drawn for the result, or None if it can."""
    is_kriged = method_of_result(result).caveat is not None
    if kind == "predictions":
        return None if is_kriged and predictions_of(result) else "Only kriging records predictions of a response."
    if kind in ("bounds", "points"):
        return None
    if result.law is None:
        return NO_LAW
    if kind == "exceedance":
        return "The values refute the constant, so there is no curve." if result.status == "refuted" else None
    if result.formula:
        return f"The plot {kind!r} is of one response, and not of a formula."
    if (
        is_kriged
        or result.is_a_census
        or (kind == "constant" and (result.confidence or is_open_ended(result.lipschitz)))
    ):
        return f"The plot {kind!r} needs bounds from finite slopes. Use rebound(lipschitz=...) first."
    return None


def axes_for(result: Record, kind: str, figure: Figure, most_paired: int = MOST_PAIRED_INPUTS) -> Any:
    """Add the axes that this kind of plot needs to `figure`, and return them.

    The pairwise scatter plots of the kind "points" show at most `most_paired` inputs.
    """
    side = min(result.points.shape[1], most_paired) - 1
    if kind == "points" and side > 1:
        return figure.subplots(side, side, sharex="col", sharey="row")
    return figure.subplots(1, panels_for(result, kind))


def panels_for(result: Record, kind: str) -> int:
    """Return the number of panels that stand side by side: one for each response, or for each comparison."""
    if kind == "predictions":
        return min(len(predictions_of(result)), calls.MOST_RESPONSES)
    return distribution.curve_count(result) if kind == "exceedance" else 1
