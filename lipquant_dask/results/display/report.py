"""This module gathers the content of the report, which `templates/report.html` lays out.

The report is one self-contained HTML page. It gives the question, the answer, the assumptions and then the evidence.
"""

import json
import platform
import shlex
from collections.abc import Iterator, Mapping, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np

from ... import __version__
from ...laws.copula import KINDS
from ...storage.record import Comparison, DesignPoint, Influence, Record
from ...storage.several import Answers, Several, each_of
from ..analysis.comparisons import comparisons_of
from ..analysis.influence import analyse
from ..analysis.rebound import method_of_result
from ..analysis.tail import entries_in_brief, parts_of_a_shortfall, scenarios_of
from . import designs, numbers, several, words
from .figures import figure_of_designs, figures_of
from .guarantees import guarantee_of
from .interfaces import COMMAND_LINE
from .rendering import Table, render

MOST_FAILURES, MOST_INPUTS, MOST_SCENARIOS, MOST_SCENARIO_INPUTS = 50, 60, 25, 6
DISTANCE = "Standard deviations from the median, in normal space"


def page(
    answers: Answers,
    title: str,
    model: dict[str, str],
    laws: Mapping[str, str],
    account: Sequence[str],
    digests: Mapping[str, str],
) -> str:
    """Return the report as HTML. With several answers, the details of the tail are those of the rarest.

    `model` has the entries that identify the model, such as its command and the digests of its files. `laws` gives each
    input's distribution as the study file states it, and `account` says how the study's tables were read.
    `digests` has the SHA-256 digests of the study and its journal, by the names of their files.
    """
    result = min(
        each_of(answers), key=lambda x: (x.shortfall is None, np.nan_to_num(x.question.tail_at(x.value), nan=1))
    )
    if designs.is_about_designs(answers):
        own = _of_designs(answers)
    else:
        own = _top_for_several(answers, result) if isinstance(answers, Several) else _top_for_one(result)
        own |= {"tail": _tail_in_detail(result), "figures": figures_of(answers, result)}
    failures = _failures_table(result)
    return render(
        "report.html",
        title=title,
        **own,
        inputs=_inputs_table(result, [laws[name] for name in result.all_names]),
        account=account,
        method_uses_any_point=method_of_result(result).uses_any_point,
        failures=failures,
        unlisted_failures=len(result.failures) - len(failures.rows),
        run=Table(list(_run_rows(result))),
        model=Table(list(_model_rows(model))),
        trace=Table(list(_trace_rows(digests))),
    )


def _of_designs(answers: Answers) -> dict[str, Any]:
    """Return the template's variables for a curve, several curves or an optimum."""
    first = each_of(answers)[0]
    return {
        "assurance": words.assurance(first),
        "question": designs.question(first),
        "claims": designs.claim_boxes(answers, [_run_in_brief(first)]),
        "assumptions": designs.assumptions(answers),
        "message": designs.message(answers, COMMAND_LINE),
        "detailed": None,
        "tail": None,
        "figures": [figure_of_designs(answers)],
    }


def _tail_in_detail(result: Record) -> dict[str, Any]:
    """Return the template's variables that say what lies in the tail, and what drives it."""
    comparisons, analysis = comparisons_of(result), analyse(result)
    influences, points = analysis.influences[:MOST_INPUTS], analysis.design_points
    return _tail_tables(result) | {
        "entries": Table(
            [(name, f"{x:.1%}") for name, x in entries_in_brief(result).items()][:MOST_INPUTS], ("Entry", "Share")
        ),
        "terms": words.tail_words(result),
        "is_estimate": method_of_result(result).caveat is not None,
        "comparisons": _comparisons_table(comparisons) if len(comparisons) > 1 else None,
        "influences": _influences_table(influences) if influences else None,
        "design_points": _design_points_table(points, influences) if points else None,
    }


def _top_for_one(result: Record) -> dict[str, Any]:
    """Return the template's variables that state the question, the answer and its assumptions."""
    return {
        "assurance": words.assurance(result),
        "question": words.question(result),
        "claims": [words.claim_box(result, [*words.index(result), _run_in_brief(result)])],
        "assumptions": list(words.assumptions(result)),
        "message": words.message(result, COMMAND_LINE),
        "detailed": None,
    }


def _top_for_several(results: Several[Record], detailed: Record) -> dict[str, Any]:
    """Return the same variables for several answers, of which the rest of the page shows one in detail."""
    return {
        "assurance": several.heading(results),
        "question": f"One run answers {len(results)} question{'s' * (len(results) > 1)}.",
        "claims": [several.claim_box(results, [f"From {results.calls:,} calls to the model."])],
        "assumptions": several.assumptions(results),
        "message": several.message(results, COMMAND_LINE),
        "detailed": words.subject(detailed).replace("The ", "the ", 1),
    }


def _tail_tables(result: Record) -> dict[str, Any]:
    """Return the template's variables for the tail's rows, and for each response's mean there, where those apply."""
    is_usable = result.law is not None and len(result.values) > 1 and result.status != "refuted"
    rows = scenarios_of(result) if is_usable and result.samples else []
    means = parts_of_a_shortfall(result)
    names, labelled = result.all_names[:MOST_SCENARIO_INPUTS], bool(rows) and rows[0].label is not None
    cells = [
        (
            each.label if labelled else each.row + 1,
            numbers.brief(each.value) + ("" if each.called else " (estimate)"),
            f"{each.weight:.3g}",
            f"{each.share:.1%}",
            *(numbers.brief(float(each.inputs[name])) for name in names),
        )
        for each in rows[:MOST_SCENARIOS]
    ]
    header = ("Scenario" if labelled else "Row used", result.response or "f", "Weight", "Share of the tail", *names)
    parts = [(name, numbers.brief(mean)) for name, mean in means.items()][:MOST_INPUTS]
    return {
        "scenarios": Table(cells, header),
        "unlisted_scenarios": len(rows) - len(cells),
        "contributions": Table(parts, ("Response", "Mean over the tail")),
        "contributions_are_exact": means.exact,
    }


def _run_in_brief(result: Record) -> str:
    """Return sentences that give the number of calls and the reason why the run stopped."""
    failed = f", of which {len(result.failures):,} failed" if result.failures else ""
    return f"From {result.calls:,} calls to the model{failed}. {words.why_it_stopped(result)}"


def _inputs_table(result: Record, laws: Sequence[str]) -> Table:
    """Return a table of each input's distribution, range and stated bounds on the slope."""
    ranges = numbers.spans(result.box, result.choices)
    inputs = {"Input": result.all_names, "Distribution": _with_correlations(result, laws), "Range": ranges}
    if isinstance(result.lipschitz, tuple):
        inputs["Slope"] = guarantee_of(result).slopes()
    for part, slopes in result.lipschitz.items() if isinstance(result.lipschitz, dict) else ():
        inputs[f"Slope of {part}"] = _slope_cells(result, slopes)
    return Table(list(zip(*inputs.values(), strict=True)), list(inputs))


def _failures_table(result: Record) -> Table:
    """Return a table of the first `MOST_FAILURES` failed calls."""
    rows = [(numbers.named(result.inputs(x.point)), x.cause, x.message) for x in result.failures[:MOST_FAILURES]]
    return Table(rows, ("Point", "Cause", "Message"))


def _run_rows(result: Record) -> Iterator[tuple[str, Any]]:
    """Yield the label and the value of each row of the table that describes the run."""
    yield "Method", result.method
    if method_of_result(result).draws_points:
        yield "Seed", result.seed
    yield "Calls", result.calls
    yield "Failed calls", len(result.failures)
    yield "Time in f, over all calls in the journal", numbers.duration(result.seconds)


def _trace_rows(digests: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    """Yield the rows with which a checker can find the same files, and install the same packages."""
    yield from ((f"SHA-256 of {name}", digest) for name, digest in digests.items())
    yield from {"lipquant-dask": __version__, "Python": platform.python_version()}.items()
    yield from ((name, version(name)) for name in ("numpy", "scipy", "dask", "distributed", "matplotlib"))


def _model_rows(fingerprint: dict[str, str]) -> Iterator[tuple[str, str]]:
    """Yield labelled rows that describe the model. Each entry of `fingerprint` is JSON, a file's digest or a name."""
    for key, text in fingerprint.items():
        if key == "command":
            yield "Command", shlex.join(json.loads(text))
        elif key == "output":
            parts = zip(("Read from", "Pattern", "JSON key"), json.loads(text), strict=True)
            yield from ((name, _format_json_value(part)) for name, part in parts if part is not None)
        elif key in ("inputs", "config", "responses"):
            yield from [(key.capitalize(), _format_json_value(entry))] if (entry := json.loads(text)) else []
        elif key in ("function", "UM-Bridge model"):
            yield key[0].upper() + key[1:], text
        else:
            yield f"Digest of {key}", text


def _format_json_value(entry: Any) -> str:
    """Format a decoded JSON value for reading, without quotes or brackets."""
    if isinstance(entry, dict):
        return "\n".join(f"{key}: {_format_json_value(each)}" for key, each in entry.items())
    return ", ".join(map(_format_json_value, entry)) if isinstance(entry, list) else str(entry)


def _with_correlations(result: Record, laws: Sequence[str]) -> list[str]:
    """Append each input's nonzero correlations to the description of its distribution."""
    texts = list(laws)
    for k, row in enumerate(getattr(result.law, "correlation", ())):
        pairs = [f"{each:g} with {result.all_names[j]}" for j, each in enumerate(row) if each and j != k]
        texts[k] += f"; {KINDS[result.law.kind]} correlation {', '.join(pairs)}" if pairs else ""
        texts[k] += f"; t copula with df = {result.law.df:g}" if result.law.df else ""
    return texts


def _slope_cells(result: Record, slopes: Any) -> list[str]:
    """Return a table cell for each input, with the slope bounds stated for one part of a formula.

    A response has no slope along an input that only the formula uses, so those cells are empty.
    """
    names = result.all_names
    own = numbers.slopes(names[: len(slopes)], slopes) if isinstance(slopes, tuple) else [f"{slopes!r}, Euclidean"]
    return own + [""] * (len(names) - len(own))


def _comparisons_table(comparisons: Sequence[Comparison]) -> Table:
    """Return a table with a column for each comparison in the event: its probability and its design point."""
    points = [each.design_point for each in comparisons]
    names = next((list(point.point)[:MOST_INPUTS] for point in points if point), [])
    rows = [
        ("Probability", *(f"{each.value:.3g}" for each in comparisons)),
        ("Its range", *(numbers.interval(each.lower, each.upper, 2) for each in comparisons)),
        (DISTANCE, *(f"{each.distance:.2f}" if each else "" for each in points)),
        *((name, *(_format_input(each.point[name]) if each else "" for each in points)) for name in names),
    ]
    return Table(rows, ("", *(each.text for each in comparisons)))


def _influences_table(influences: Sequence[Influence]) -> Table:
    """Return a table of each input's importance factor, and its median overall and in the tail."""
    rows = [
        (each.name, f"{each.share:.0%}", _format_input(each.usual), _format_input(each.in_tail)) for each in influences
    ]
    return Table(rows, ("Input", "Share", "Median", "Median in the tail"))


def _design_points_table(points: Sequence[DesignPoint], influences: Sequence[Influence]) -> Table:
    """Return a table with a column for each design point. It lists only the inputs in `influences`."""
    shown = {each.name for each in influences}
    rows = [
        ("Share of the tail", *(f"{each.share:.0%}" for each in points)),
        (DISTANCE, *(f"{each.distance:.2f}" for each in points)),
        *((name, *(_format_input(each.point[name]) for each in points)) for name in points[0].point if name in shown),
    ]
    return Table(rows, ("", *(f"Region {k + 1}" for k in range(len(points)))))


def _format_input(number: float | str) -> str:
    """Format an input's value: a number to at most ten significant digits, and a category as it is."""
    return number if isinstance(number, str) else f"{number:.10g}"
