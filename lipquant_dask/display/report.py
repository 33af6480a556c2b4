"""One self-contained HTML page for a reviewer."""

from __future__ import annotations

import base64
import io
import platform
import warnings
from collections.abc import Iterable, Sequence
from html import escape
from importlib.metadata import version
from typing import Any

from .. import __version__
from ..laws.copula import KINDS
from ..record import Influence, Record
from . import plots, words

MOST_FAILURES = 50
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; color: #1f2328 }
table { border-collapse: collapse }
td, th { border-bottom: 1px solid #d0d7de; padding: .25rem 1rem .25rem 0; text-align: left; vertical-align: top }
td { white-space: pre-wrap; overflow-wrap: anywhere }
td:first-child { min-width: 6.5rem }
h1 { overflow-wrap: anywhere }
.plots { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(24rem, 100%), 1fr)); gap: 1rem }
img { width: 100% }
"""


def page(
    result: Record,
    title: str,
    model: dict[str, str],
    laws: Sequence[str],
    account: Sequence[str],
    drivers: Sequence[Influence],
) -> str:
    """`laws` are in the study's own words, and `account` says how a table of samples was read."""
    versions = [(name, version(name)) for name in ("numpy", "scipy", "dask", "matplotlib")]
    effort = [
        ("Method", result.method),
        ("Calls", result.calls),
        ("Failed calls", len(result.failures)),
        ("Time in f, over all calls in the journal", words.duration(result.seconds)),
        ("Status", result.status),
        *([("Seed", result.seed)] if result.confidence else []),
    ]
    ranges = [words.span(low, high) for low, high in result.box.T]
    inputs = {"Input": result.names, "Law": _with_correlations(result, laws), "Range": ranges}
    if isinstance(result.lipschitz, tuple):
        inputs["Slope"] = words.slopes_of(result)
    failures = [(list(each.point), each.cause, each.message) for each in result.failures[:MOST_FAILURES]]
    more = len(result.failures) - len(failures)
    sections = {
        "Assumptions": "<p>The claim rests on what is stated above, on these laws, and on f giving the same value "
        "whenever it is called at the same point.</p>"
        + _table(zip(*inputs.values(), strict=True), list(inputs))
        + "".join(f"<p>{escape(line)}</p>" for line in account),
        "What drives the tail": _drivers(drivers),
        "Plots": f'<div class="plots">{"".join(_image(result, kind) for kind in plots.kinds_for(result))}</div>'
        if len(result.values) and (result.lipschitz is not None or result.confidence)
        else "<p>Too few calls have succeeded.</p>",
        "Failures": _table(failures, ("Point", "Cause", "Message")) + f"<p>And {more} more.</p>" * bool(more)
        if failures
        else "<p>No call failed.</p>",
        "Effort": _table(effort),
        "Model": _table(model.items()),
        "Versions": _table([("lipquant-dask", __version__), ("Python", platform.python_version()), *versions]),
    }
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; """
        """style-src 'unsafe-inline'">"""
        f"<title>{words.verdict(result)}: {escape(title)}</title><style>{STYLE}</style></head>\n"
        f"<body><h1>{escape(title)}</h1>\n{words.html_summary(result)}\n"
        + "".join(f"<h2>{heading}</h2>\n{body}\n" for heading, body in sections.items())
        + "</body></html>\n"
    )


def _with_correlations(result: Record, laws: Sequence[str]) -> list[str]:
    texts = list(laws)
    for k, row in enumerate(getattr(result.law, "correlation", ())):
        pairs = [f"{each:g} with {result.names[j]}" for j, each in enumerate(row) if each and j != k]
        texts[k] += f"; {KINDS[result.law.kind]} correlation {', '.join(pairs)}" if pairs else ""
    return texts


def _drivers(drivers: Sequence[Influence]) -> str:
    if not drivers:
        return "<p>The calls so far do not show it: they are too few, or f cannot be predicted from them.</p>"
    rows = [
        (each.name, f"{each.share:.0%}", *(f"{float(f'{x:.4g}'):g}" for x in (each.usual, each.in_tail)))
        for each in drivers
    ]
    return (
        "<p>An input's share is how far its law in the tail departs from its own. These are estimates from a "
        "predictor fitted to the calls, and have no guarantee.</p>"
    ) + _table(rows, ("Input", "Share", "Median", "Median in the tail"))


def _table(rows: Iterable[Sequence[Any]], header: Sequence[str] = ()) -> str:
    head = "<tr>" + "".join(f"<th>{cell}</th>" for cell in header) + "</tr>" if header else ""
    body = "".join("<tr>" + "".join(f"<td>{escape(str(cell))}</td>" for cell in row) + "</tr>" for row in rows)
    return f"<table>{head}{body}</table>"


def _image(result: Record, kind: str) -> str:
    figure, png = plots.Figure(figsize=(6.4, 4.6), layout="constrained"), io.BytesIO()
    plots.plot(result, kind, plots.axes_for(result, kind, figure))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # A name in a script that the font lacks.
        figure.savefig(png, format="png", dpi=140)
    text = escape(figure.axes[0].get_title(loc="left"))
    return f'<img alt="{text}" src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}">'
