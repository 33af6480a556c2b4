"""One self-contained HTML page for a reviewer."""

import base64
import io
import platform
import warnings
from collections.abc import Iterable, Sequence
from html import escape
from importlib.metadata import version
from typing import Any

from .. import __version__
from ..analysis.comparisons import comparisons_of
from ..analysis.influence import analyse
from ..laws.copula import KINDS
from ..methods.table import method_behind
from ..record import Comparison, DesignPoint, Influence, Record
from . import numbers, plots, words
from .guarantees import guarantee_of
from .interfaces import COMMAND_LINE

MOST_FAILURES, MOST_DRIVERS = 50, 60
#: Pairs are shown of the inputs that have this share of the tail, but of no more than so many.
PAIRED_SHARE, MOST_PAIRED = 0.03, 4
NOT_SHOWN = "<p>The calls so far do not show it: they are too few, or f cannot be predicted from them.</p>"
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; color: #1f2328 }
table { border-collapse: collapse }
td, th { border-bottom: 1px solid #d0d7de; padding: .25rem 1rem .25rem 0; text-align: left; vertical-align: top }
td { white-space: pre-wrap; overflow-wrap: anywhere }
td:first-child { min-width: 6.5rem }
h1 { overflow-wrap: anywhere }
.plots { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(24rem, 100%), 1fr)); gap: 1rem }
img { width: 100% }
img.wide { grid-column: 1 / -1; order: 1 }
"""


def page(
    result: Record,
    title: str,
    model: dict[str, str],
    laws: Sequence[str],
    account: Sequence[str],
) -> str:
    """`laws` are in the study's own words, and `account` says how a table of samples was read."""
    versions = [(name, version(name)) for name in ("numpy", "scipy", "dask", "matplotlib")]
    effort = [
        ("Method", result.method),
        ("Calls", result.calls),
        ("Failed calls", len(result.failures)),
        ("Time in f, over all calls in the journal", numbers.duration(result.seconds)),
        ("Status", result.status),
    ]
    if (method := method_behind(result)).draws_points:
        effort.append(("Seed", result.seed))
    ranges = numbers.spans(result.box, result.choices)
    inputs = {"Input": result.all_names, "Law": _with_correlations(result, laws), "Range": ranges}
    if isinstance(result.lipschitz, tuple):
        inputs["Slope"] = guarantee_of(result).slopes()
    for part, slopes in result.lipschitz.items() if isinstance(result.lipschitz, dict) else ():
        inputs[f"Slope of {part}"] = _slopes(result, slopes)
    failures = [
        (list(result.inputs(each.point).values()), each.cause, each.message) for each in result.failures[:MOST_FAILURES]
    ]
    more = f"<p>And {count} more.</p>" if (count := len(result.failures) - len(failures)) else ""
    drivers = analyse(result).influences[:MOST_DRIVERS]
    sections = {
        "Assumptions": "<p>The claim rests on what is stated above, on these laws, and on f giving the same value "
        "whenever it is called at the same point.</p>"
        + _table(zip(*inputs.values(), strict=True), list(inputs))
        + "".join(f"<p>{escape(line)}</p>" for line in account),
        **({"Each comparison by itself": _comparisons(found)} if len(found := comparisons_of(result)) > 1 else {}),
        "What drives the tail": _drivers(drivers),
        "The likeliest point of failure": _design_points(analyse(result).design_points, drivers),
        "Plots": f'<div class="plots">{"".join(_image(result, kind) for kind in plots.kinds_for(result))}</div>'
        if len(result.values) and (result.lipschitz is not None or result.confidence or method.caveat)
        else "<p>Too few calls have succeeded.</p>",
        "Failures": _table(failures, ("Point", "Cause", "Message")) + more if failures else "<p>No call failed.</p>",
        "Effort": _table(effort),
        "Model": _table(model.items()),
        "Versions": _table([("lipquant-dask", __version__), ("Python", platform.python_version()), *versions]),
    }
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; """
        """style-src 'unsafe-inline'">"""
        f"<title>{words.assurance(result)}: {escape(title)}</title><style>{STYLE}</style></head>\n"
        f"<body><h1>{escape(title)}</h1>\n{words.html_summary(result, COMMAND_LINE)}\n"
        + "".join(f"<h2>{heading}</h2>\n{body}\n" for heading, body in sections.items())
        + "</body></html>\n"
    )


def _with_correlations(result: Record, laws: Sequence[str]) -> list[str]:
    texts = list(laws)
    for k, row in enumerate(getattr(result.law, "correlation", ())):
        pairs = [f"{each:g} with {result.all_names[j]}" for j, each in enumerate(row) if each and j != k]
        texts[k] += f"; {KINDS[result.law.kind]} correlation {', '.join(pairs)}" if pairs else ""
    return texts


def _slopes(result: Record, slopes: Any) -> list[str]:
    """An entry for each input. A response has no slope along a formula's own."""
    names = result.all_names
    own = numbers.slopes(names[: len(slopes)], slopes) if isinstance(slopes, tuple) else [f"{slopes!r}, Euclidean"]
    return own + [""] * (len(names) - len(own))


def _comparisons(comparisons: Sequence[Comparison]) -> str:
    points = [each.design_point for each in comparisons]
    names = next((list(point.point)[:MOST_DRIVERS] for point in points if point), [])
    rows = [
        ("Probability", *(_short(each.value) for each in comparisons)),
        ("Its bounds", *(numbers.interval(each.lower, each.upper, 2) for each in comparisons)),
        ("Distance in normal scores", *(f"{each.distance:.2f}" if each else "" for each in points)),
        *((name, *(_short(each.point[name]) if each else "" for each in points)) for name in names),
    ]
    return (
        "<p>The limit to mend first comes first. Each pair of bounds has, by itself, the guarantee stated above. "
        "Beneath them is each comparison's design point, which is an estimate.</p>"
    ) + _table(rows, ("", *(each.text for each in comparisons)))


def _drivers(drivers: Sequence[Influence]) -> str:
    if not drivers:
        return NOT_SHOWN
    rows = [(each.name, f"{each.share:.0%}", _short(each.usual), _short(each.in_tail)) for each in drivers]
    return (
        "<p>An input's share is FORM's importance factor, as a mean over the limit state. These are estimates from a "
        "predictor fitted to the calls, and have no guarantee.</p>"
    ) + _table(rows, ("Input", "Share", "Median", "Median in the tail"))


def _design_points(points: Sequence[DesignPoint], drivers: Sequence[Influence]) -> str:
    if not points:
        return NOT_SHOWN
    shown = {each.name for each in drivers}
    rows = [
        ("Share of the tail", *(f"{each.share:.0%}" for each in points)),
        ("Distance in normal scores", *(f"{each.distance:.2f}" for each in points)),
        *((name, *(_short(each.point[name]) for each in points)) for name in points[0].point if name in shown),
    ]
    return (
        "<p>There is a column for each separate region of the tail, in the inputs' own units. These are estimates "
        "from the same predictor, and have no guarantee.</p>"
    ) + _table(rows, ("", *(f"Region {k + 1}" for k in range(len(points)))))


def _short(number: float | str) -> str:
    return number if isinstance(number, str) else f"{float(f'{number:.4g}'):g}"


def _table(rows: Iterable[Sequence[Any]], header: Sequence[str] = ()) -> str:
    head = "<tr>" + "".join(f"<th>{escape(cell)}</th>" for cell in header) + "</tr>" if header else ""
    body = "".join("<tr>" + "".join(f"<td>{escape(str(cell))}</td>" for cell in row) + "</tr>" for row in rows)
    return f"<table>{head}{body}</table>"


def _image(result: Record, kind: str) -> str:
    driving = sum(each.share >= PAIRED_SHARE for each in analyse(result).influences) or MOST_PAIRED
    paired = min(max(driving, 2), MOST_PAIRED, len(result.names))
    is_wide = kind == "points" and paired > 2
    figure, png = plots.Figure(figsize=(10, 8) if is_wide else (6.4, 4.6), layout="constrained"), io.BytesIO()
    plots.plot(result, kind, plots.axes_for(result, kind, figure, paired))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # A name in a script that the font lacks.
        figure.savefig(png, format="png", dpi=140)
    text, wide = escape(figure.axes[0].get_title(loc="left")), ' class="wide"' if is_wide else ""
    return f'<img alt="{text}"{wide} src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}">'
