"""This module draws the report's plots as PNG images, and gives each its caption."""

import base64
import io
import warnings
from typing import NamedTuple

from ...storage.record import Record
from ...storage.several import Answers, Several
from ..analysis.influence import analyse
from ..analysis.rebound import rests_on_its_method
from . import plots
from .words import tail_words

#: The pairwise scatter plots show the inputs whose importance factor is at least `PAIRED_SHARE`, but at least two
#: inputs and no more than `MOST_PAIRED`.
PAIRED_SHARE, MOST_PAIRED = 0.03, 4
CAPTIONS = {
    "bounds": "The answer as it stood after each number of calls. An infinite bound runs off the plot.",
    "exceedance": "Each bar is for its own probability, and is as sure as the answer. The shading only joins the bars.",
    "predictions": "Each bar spans two of the surrogate's deviations either way, and should as a rule cross the line. "
    "A point that lies beyond the axes is drawn at their edge.",
    "constant": "How much the bounds owe to the slopes.",
    "points": "Any {0.boundary} and {0.point} are estimates.",
}
OTHER_INPUTS = (
    " The {0.boundary} is drawn with the other inputs as they are at the first {0.point}, so a call that is "
    "elsewhere along those may lie on either side."
)


class CaptionedFigure(NamedTuple):
    """A captioned figure holds one plot as a PNG image, with the plain text that accompanies it in the report."""

    title: str
    png_base64: str
    caption: str
    #: A wide figure takes the whole width of the page, and any other takes half.
    is_wide: bool


def figures_of(answers: Answers, result: Record) -> list[CaptionedFigure]:
    """Draw the plots that apply to `result`, one of the `answers`, with the wide ones last.

    For several answers, the first plot is a curve that covers them all. Return none if too few calls succeeded.
    """
    if not len(result.values) or (result.lipschitz is None and not rests_on_its_method(result)):
        return []
    kinds, figures = [kind for kind in CAPTIONS if not plots.why_not(result, kind)], []
    if isinstance(answers, Several) and (panels := len(plots.distribution.by_response(answers))):
        figure, kinds = plots.Figure(figsize=(11, 4.5), layout="constrained"), [x for x in kinds if x != "exceedance"]
        plots.plot_several(answers, figure.subplots(1, panels))
        figures.append(_captioned(figure, CAPTIONS["exceedance"]))
    return figures + sorted((_draw_figure(result, kind) for kind in kinds), key=lambda figure: figure.is_wide)


def figure_of_designs(answers: Answers) -> CaptionedFigure:
    """Draw the one plot of a curve, several curves or an optimum."""
    plots.plot_designs(answers, (figure := plots.Figure(figsize=(9, 4.5), layout="constrained")).subplots())
    return _captioned(figure, "Each range is for one design by itself, and is as sure as the answer above.")


def _draw_figure(result: Record, kind: str) -> CaptionedFigure:
    """Draw one kind of plot, at a size that suits its number of panels."""
    driving = sum(each.share >= PAIRED_SHARE for each in analyse(result).influences) or MOST_PAIRED
    paired = min(max(driving, 2), MOST_PAIRED, len(result.names))
    size = (11, 7.5) if kind == "points" and paired > 2 else (11, 4) if plots.panels_for(result, kind) > 1 else (5.5, 4)
    plots.plot(
        result, kind, plots.axes_for(result, kind, figure := plots.Figure(figsize=size, layout="constrained"), paired)
    )
    caption = CAPTIONS[kind] + (OTHER_INPUTS if kind == "points" and len(result.all_names) > 2 else "")
    return _captioned(figure, caption.format(tail_words(result)))


def _captioned(figure: plots.Figure, caption: str) -> CaptionedFigure:
    """Return the figure as a PNG image, with its title and this caption."""
    png = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # The font may lack a character of an input's name.
        figure.savefig(png, format="png", dpi=160)
    title, data = figure.axes[0].get_title(loc="left"), base64.b64encode(png.getvalue()).decode()
    return CaptionedFigure(title, data, caption, is_wide=figure.get_figwidth() > 6)
