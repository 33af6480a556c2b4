"""This module draws the report's plots as PNG images, and gives each its caption."""

import base64
import io
import warnings
from typing import NamedTuple

from ...storage.record import Record
from ..analysis.influence import analyse
from ..analysis.rebound import rests_on_its_method
from . import plots

#: The pairwise scatter plots show the inputs whose importance factor is at least `PAIRED_SHARE`, but at least two
#: inputs and no more than `MOST_PAIRED`.
PAIRED_SHARE, MOST_PAIRED = 0.03, 4
CAPTIONS = {
    "bounds": "The answer as it stood after each number of calls. An infinite bound runs off the plot.",
    "exceedance": "Each bar is for its own probability, and is as sure as the answer. The shading only joins the bars.",
    "predictions": "Each bar spans two of the predictor's deviations either way, and should as a rule cross the line. "
    "A point that lies beyond the axes is drawn at their edge.",
    "constant": "How much the bounds owe to the slopes.",
    "points": "Any limit state and design point are estimates.",
}
OTHER_INPUTS = (
    " The limit state is drawn with the other inputs as they are at the first design point, so a call that is "
    "elsewhere along those may lie on either side."
)


class CaptionedFigure(NamedTuple):
    """A captioned figure holds one plot as a PNG image, with the plain text that accompanies it in the report."""

    title: str
    png_base64: str
    caption: str
    #: A wide figure takes the whole width of the page, and any other takes half.
    is_wide: bool


def figures_of(result: Record) -> list[CaptionedFigure]:
    """Draw the plots that apply to the result, with the wide ones last. Return none if too few calls succeeded."""
    if not len(result.values) or (result.lipschitz is None and not rests_on_its_method(result)):
        return []
    figures = [_draw_figure(result, kind) for kind in CAPTIONS if not plots.why_not(result, kind)]
    return sorted(figures, key=lambda figure: figure.is_wide)


def _draw_figure(result: Record, kind: str) -> CaptionedFigure:
    """Draw one kind of plot, at a size that suits its number of panels."""
    driving = sum(each.share >= PAIRED_SHARE for each in analyse(result).influences) or MOST_PAIRED
    paired = min(max(driving, 2), MOST_PAIRED, len(result.names))
    size = (11, 7.5) if kind == "points" and paired > 2 else (11, 4) if plots.panels_for(result, kind) > 1 else (5.5, 4)
    figure, png = plots.Figure(figsize=size, layout="constrained"), io.BytesIO()
    plots.plot(result, kind, plots.axes_for(result, kind, figure, paired))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # The font may lack a character of an input's name.
        figure.savefig(png, format="png", dpi=160)
    title, data = figure.axes[0].get_title(loc="left"), base64.b64encode(png.getvalue()).decode()
    caption = CAPTIONS[kind] + (OTHER_INPUTS if kind == "points" and len(result.all_names) > 2 else "")
    return CaptionedFigure(title, data, caption, is_wide=size[0] > 6)
