"""This module holds the colours, labels and helper functions that the plots share."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from ....storage.record import Record
from ...analysis.views import Views
from ..guarantees import guarantee_of

BLUE, ORANGE, RED = "#1f63a8", "#e08a1e", "#cf222e"
NO_LAW = "This plot needs the distribution, which the file could not hold. Use rebound(law=...) first."
#: An axis label is shortened to this many characters.
LONGEST_LABEL = 60


def label(ax: Any, x: str, y: str) -> None:
    """Label both axes. Math parsing is off, so that dollar signs in a user's names are shown as they are."""
    for put, text in (ax.set_xlabel, x), (ax.set_ylabel, y):
        put(text if len(text) <= LONGEST_LABEL else text[: LONGEST_LABEL - 3] + "...", parse_math=False, usetex=False)


def legend(ax: Any, *entries: Any, **place: Any) -> None:
    """Add a legend whose entries are shown as plain text, without math parsing."""
    for text in ax.legend(*entries, fontsize=9, **place).get_texts():
        text.set(parse_math=False, usetex=False)


def few_ticks(axis: Any, count: int) -> None:
    """Give an axis about `count` ticks with short labels, so that the labels do not overlap."""
    axis.set_major_locator(MaxNLocator(count, steps=[1, 2, 5, 10], min_n_ticks=3))
    axis.get_major_formatter().set_powerlimits((-3, 6))


def name_of_f(result: Record) -> str:
    return result.response or "f"


def name_of_the_answer(result: Record) -> str:
    return result.question.name(name_of_f(result)).removeprefix("The ")


def fill(ax: Any, result: Record, x: Any, low: Any, high: Any, name: str, **style: Any) -> None:
    """Shade the band between `low` and `high` in the style of the result's kind of guarantee."""
    ax.fill_between(x, low, high, alpha=0.3, label=name, **band_style(result), **style)


def band_style(result: Record) -> dict[str, Any]:
    """Return the Matplotlib colours and hatching that show the result's kind of guarantee."""
    guarantee = guarantee_of(result)
    colour = guarantee.colour
    return {"facecolor": "none" if guarantee.hatch else colour, "edgecolor": colour, "hatch": guarantee.hatch}


def edges_around(numbers: Any, margin: float) -> tuple[float, float]:
    """Return axis limits that extend beyond the finite numbers by `margin` times their span.

    Callers clip infinite bounds to these limits.
    """
    finite = [x for x in np.ravel(numbers) if abs(x) < 1e200] or [0.0]
    span = float(np.ptp(finite)) or abs(finite[0]) or 1.0
    return min(finite) - margin * span, max(finite) + margin * span


def views_of(result: Record) -> Views:
    """Return the `Views` that bound f from the result's evaluations.

    Raise if the result lacks its input distribution or a Lipschitz constant.
    """
    if result.law is None:
        raise ValueError(NO_LAW)
    if result.lipschitz is None:
        raise ValueError("This plot needs a constant. Use rebound(lipschitz=...) first.")
    problem = result.problem(result.question, result.law, result.lipschitz)
    return Views(problem.confined_to(result.box)[0], result)
