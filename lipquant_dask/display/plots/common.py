"""What the plots share."""

from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from ...analysis.views import Views
from ...record import Record
from ..guarantees import guarantee_of

BLUE, ORANGE, RED = "#1f63a8", "#e08a1e", "#cf222e"
NO_LAW = "This plot needs the law, which the file could not hold. Use rebound(law=...) first."
#: A name on an axis is cut to so many characters.
LONGEST_LABEL = 60


def label(ax: Any, x: str, y: str) -> None:
    """Users' names are text, however many dollar signs they have."""
    for put, text in (ax.set_xlabel, x), (ax.set_ylabel, y):
        put(text if len(text) <= LONGEST_LABEL else text[: LONGEST_LABEL - 3] + "...", parse_math=False, usetex=False)


def legend(ax: Any, *entries: Any, **place: Any) -> None:
    for text in ax.legend(*entries, fontsize=9, **place).get_texts():
        text.set(parse_math=False, usetex=False)


def few_ticks(axis: Any, count: int) -> None:
    """So few, and so short, that their labels cannot run together."""
    axis.set_major_locator(MaxNLocator(count, steps=[1, 2, 5, 10], min_n_ticks=3))
    axis.get_major_formatter().set_powerlimits((-3, 4))


def name_of_f(result: Record) -> str:
    return result.response or "f"


def name_of_the_answer(result: Record) -> str:
    return result.question.name(name_of_f(result)).removeprefix("The ")


def fill(ax: Any, result: Record, x: Any, low: Any, high: Any, name: str, **style: Any) -> None:
    ax.fill_between(x, low, high, alpha=0.3, label=name, **band_style(result), **style)


def band_style(result: Record) -> dict[str, Any]:
    guarantee = guarantee_of(result)
    colour = guarantee.colour
    return {"facecolor": "none" if guarantee.hatch else colour, "edgecolor": colour, "hatch": guarantee.hatch}


def edges_around(numbers: Any, margin: float) -> tuple[float, float]:
    """Beyond the finite ones by this part of their span. An infinite bound is drawn to there."""
    finite = [x for x in np.ravel(numbers) if abs(x) < 1e200] or [0.0]
    span = float(np.ptp(finite)) or abs(finite[0]) or 1.0
    return min(finite) - margin * span, max(finite) + margin * span


def views_of(result: Record) -> Views:
    if result.law is None:
        raise ValueError(NO_LAW)
    if result.lipschitz is None:
        raise ValueError("This plot needs a constant. Use rebound(lipschitz=...) first.")
    problem = result.problem(result.question, result.law, result.lipschitz)
    problem.confine(result.box)
    return Views(problem, result.points, result.values)
