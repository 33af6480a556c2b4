"""One self-contained HTML page for a reviewer: the question, the answer, what it rests on, and then the evidence."""

import json
import platform
import shlex
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from importlib.metadata import version
from typing import Any

from .. import __version__
from ..analysis.comparisons import comparisons_of
from ..analysis.influence import analyse
from ..laws.copula import KINDS
from ..methods.table import method_behind
from ..record import Comparison, DesignPoint, Influence, Record
from . import numbers, words
from .figures import figures_of
from .guarantees import guarantee_of
from .interfaces import COMMAND_LINE

MOST_FAILURES, MOST_DRIVERS = 50, 60
DISTANCE = "Standard deviations from the median, in normal space"
NOT_SHOWN = "<p>The calls so far do not show it: they are too few, or f cannot be predicted from them.</p>"
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; color: #1f2328 }
h1, .question, .claim, li { overflow-wrap: anywhere }
h1 { margin-bottom: 0 }
h2 { font-size: 1.25em; margin: 1.6em 0 .4em; break-after: avoid }
.question { font-size: 1.25em; margin-top: .3em }
table { border-collapse: collapse }
td, th { border-bottom: 1px solid #d0d7de; padding: .25em 1em .25em 0; text-align: left; vertical-align: top }
td { white-space: pre-wrap; overflow-wrap: anywhere }
td:first-child { min-width: 6.5em }
.figures { display: flex; flex-wrap: wrap }
figure { width: 48%; margin: 0 2% 1em 0 }
figure.wide { width: 98% }
figcaption { font-size: .85em; color: #424a53 }
img { width: 100% }
tr, figure, .claim, .short { break-inside: avoid }
@media screen and (max-width: 44rem) { figure { width: 98% } }
@media print { body { font-size: 10pt; max-width: none; margin: 0; padding: 0 } }
@page { margin: 16mm; @bottom-right { content: counter(page) " / " counter(pages); font: 9pt sans-serif } }
"""


def page(result: Record, title: str, model: dict[str, str], laws: Sequence[str], account: Sequence[str]) -> str:
    """`model` is its fingerprint, `laws` are in the study's own words, and `account` says how tables were read."""
    versions = [f"lipquant-dask {__version__}", f"Python {platform.python_version()}"]
    versions += [f"{name} {version(name)}" for name in ("numpy", "scipy", "dask", "matplotlib")]
    comparisons, analysis = comparisons_of(result), analyse(result)
    drivers, is_kriged = analysis.influences[:MOST_DRIVERS], method_behind(result).caveat is not None
    caveat = "" if is_kriged else " It is an estimate from a predictor fitted to the calls, and has no guarantee."
    sections = {
        "What it rests on": _basis(result, laws, account),
        "Each comparison by itself": _comparisons(comparisons) if len(comparisons) > 1 else "",
        "Plots": figures_of(result),
        "What drives the tail": _drivers(drivers, caveat),
        "The likeliest point in the tail": _design_points(analysis.design_points, drivers, caveat),
        "Failed calls": _failures(result),
        "The run": f"<p>{escape(words.message(result, COMMAND_LINE))}</p>{_table(_effort(result))}",
        "The model": _table(_described(model)),
    }
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; """
        """style-src 'unsafe-inline'">"""
        f"<title>{words.assurance(result)}: {escape(title)}</title><style>{STYLE}</style></head>\n"
        f'<body><h1>{escape(title)}</h1>\n<p class="question">{escape(words.question(result))}</p>\n'
        + words.html_claim(result, [*words.index(result), _in_brief(result)])
        + "".join(_section(heading, body) for heading, body in sections.items() if body)
        + f"<p><small>{', '.join(versions)}</small></p></body></html>\n"
    )


def _section(heading: str, body: str) -> str:
    """A short one is not split between printed pages."""
    is_short = body.count("<tr>") < 15 and "<figure" not in body
    return f'\n<section class="{"short" if is_short else "long"}"><h2>{heading}</h2>\n{body}</section>\n'


def _in_brief(result: Record) -> str:
    failed = f", of which {len(result.failures):,} failed" if result.failures else ""
    return f"From {result.calls:,} calls to the model{failed}. {method_behind(result).why_it_stopped(result)}"


def _basis(result: Record, laws: Sequence[str], account: Sequence[str]) -> str:
    ranges = numbers.spans(result.box, result.choices)
    inputs = {"Input": result.all_names, "Law": _with_correlations(result, laws), "Range": ranges}
    if isinstance(result.lipschitz, tuple):
        inputs["Slope"] = guarantee_of(result).slopes()
    for part, slopes in result.lipschitz.items() if isinstance(result.lipschitz, dict) else ():
        inputs[f"Slope of {part}"] = _slopes(result, slopes)
    always = "The inputs have the laws below, and f gives the same value whenever it is called at the same point."
    items = "".join(f"<li>{escape(sentence)}</li>" for sentence in [*words.assumptions(result), always])
    table = _table(zip(*inputs.values(), strict=True), list(inputs))
    return f"<ul>{items}</ul>{table}" + "".join(f"<p>{escape(line)}</p>" for line in account)


def _failures(result: Record) -> str:
    rows = [(numbers.named(result.inputs(x.point)), x.cause, x.message) for x in result.failures[:MOST_FAILURES]]
    more = f"<p>And {count} more.</p>" if (count := len(result.failures) - len(rows)) else ""
    return _table(rows, ("Point", "Cause", "Message")) + more if rows else ""


def _effort(result: Record) -> Iterator[tuple[str, Any]]:
    yield "Method", result.method
    if method_behind(result).draws_points:
        yield "Seed", result.seed
    yield "Calls", result.calls
    yield "Failed calls", len(result.failures)
    yield "Time in f, over all calls in the journal", numbers.duration(result.seconds)


def _described(fingerprint: dict[str, str]) -> Iterator[tuple[str, str]]:
    """Its entries are JSON, digests of files, or names."""
    for key, text in fingerprint.items():
        if key == "command":
            yield "Command", shlex.join(json.loads(text))
        elif key == "output":
            parts = zip(("Read from", "Pattern", "JSON key"), json.loads(text), strict=True)
            yield from ((name, _unquoted(part)) for name, part in parts if part is not None)
        elif key in ("inputs", "config", "responses"):
            yield from [(key.capitalize(), _unquoted(entry))] if (entry := json.loads(text)) else []
        elif key in ("function", "UM-Bridge model"):
            yield key[0].upper() + key[1:], text
        else:
            yield f"Digest of {key}", text


def _unquoted(entry: Any) -> str:
    if isinstance(entry, dict):
        return "\n".join(f"{key}: {_unquoted(each)}" for key, each in entry.items())
    return ", ".join(map(_unquoted, entry)) if isinstance(entry, list) else str(entry)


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
        ("Probability", *(f"{each.value:.3g}" for each in comparisons)),
        ("Its range", *(numbers.interval(each.lower, each.upper, 2) for each in comparisons)),
        (DISTANCE, *(f"{each.distance:.2f}" if each else "" for each in points)),
        *((name, *(_short(each.point[name]) if each else "" for each in points)) for name in names),
    ]
    return (
        "<p>The likeliest comparison, which is the one to mend first, is on the left. Each range is, by itself, as "
        "sure as the answer above. Beneath it is an estimate of the comparison's design point.</p>"
    ) + _table(rows, ("", *(each.text for each in comparisons)))


def _drivers(drivers: Sequence[Influence], caveat: str) -> str:
    if not drivers:
        return NOT_SHOWN
    rows = [(each.name, f"{each.share:.0%}", _short(each.usual), _short(each.in_tail)) for each in drivers]
    text = f"<p>An input's share is FORM's importance factor, as a mean over the limit state.{caveat}</p>"
    return text + _table(rows, ("Input", "Share", "Median", "Median in the tail"))


def _design_points(points: Sequence[DesignPoint], drivers: Sequence[Influence], caveat: str) -> str:
    if not points:
        return NOT_SHOWN
    shown = {each.name for each in drivers}
    rows = [
        ("Share of the tail", *(f"{each.share:.0%}" for each in points)),
        (DISTANCE, *(f"{each.distance:.2f}" for each in points)),
        *((name, *(_short(each.point[name]) for each in points)) for name in points[0].point if name in shown),
    ]
    text = f"<p>Each separate region of the tail has such a design point, in the inputs' own units.{caveat}</p>"
    return text + _table(rows, ("", *(f"Region {k + 1}" for k in range(len(points)))))


def _short(number: float | str) -> str:
    return number if isinstance(number, str) else f"{number:.10g}"


def _table(rows: Iterable[Sequence[Any]], header: Sequence[str] = ()) -> str:
    head = "<tr>" + "".join(f"<th>{escape(cell)}</th>" for cell in header) + "</tr>" if header else ""
    body = "".join("<tr>" + "".join(f"<td>{escape(str(cell))}</td>" for cell in row) + "</tr>" for row in rows)
    return f"<table>{head}{body}</table>"
