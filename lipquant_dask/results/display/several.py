"""This module writes the table and the sentences that describe the results of a run with several questions."""

import textwrap
from collections.abc import Iterable

from ...storage.record import Record
from ...storage.several import Several
from . import numbers, words
from .guarantees import guarantee_of
from .interfaces import PYTHON, Python
from .rendering import Table, render


def heading(results: Several[Record]) -> str:
    """Return the words that name the kind of guarantee, or that say that the results differ in it."""
    headings = {words.assurance(each) for each in results}
    return headings.pop() if len(headings) == 1 else "Each with its own guarantee"


def table_of(results: Several[Record]) -> Table:
    """Return a table with a row for each result. A column that would be the same in every row is left out."""
    columns = {
        "Question": [words.subject(each).removeprefix("The ") for each in results],
        **dict(
            zip(
                ("Estimate", "Lower", "Upper"),
                zip(*(guarantee_of(x).cells() for x in results), strict=True),
                strict=True,
            )
        ),
    }
    if results.verdict:
        columns["Verdict"] = [f"{x.verdict} ({words.requirement(x)})" if x.verdict else "" for x in results]
    if len({words.assurance(each) for each in results}) > 1:
        columns["Guarantee"] = list(map(words.assurance, results))
    if len({each.status for each in results}) > 1:
        columns["Stopped by"] = [each.status for each in results]
    return Table(list(zip(*columns.values(), strict=True)), list(columns))


def assumptions(results: Several[Record]) -> list[str]:
    """Return the sentences on what the results assume. One that is not true of them all names its questions."""
    sentences = _merged(results, [words.assumptions(each) for each in results])
    if (count := len({(x.question, x.response) for x in results if x.confidence})) > 1:
        risk = count * max(1 - each.confidence for each in results if each.confidence)
        jointly = (
            f" All {count} hold together with at least {numbers.percent(round(1 - risk, 10))}." if risk < 1 else ""
        )
        sentences.insert(0, f"Each interval, and each verdict, has its confidence by itself.{jointly}")
    return sentences


def message(results: Several[Record], interface: Python) -> str:
    """Return sentences that say why the run stopped and what to do next."""
    return " ".join(_merged(results, [words.message_sentences(each, interface) for each in results]))


def _merged(results: Several[Record], sentences: list[Iterable[str]]) -> list[str]:
    """Return each distinct sentence of the results once, with the rows that it is about unless it is about all."""
    rows: dict[str, list[int]] = {}
    for row, own in enumerate(sentences, 1):
        for sentence in dict.fromkeys(own):
            rows.setdefault(sentence, []).append(row)
    return [
        text if len(own) == len(results) else f"Row{'s' * (len(own) > 1)} {', '.join(map(str, own))}: {text}"
        for text, own in rows.items()
    ]


def table_as_text(results: Several[Record]) -> str:
    """Return the heading and the table as aligned plain text."""
    return f"{heading(results)}:\n{table_of(results).as_text()}"


def _paragraphs(results: Several[Record], interface: Python) -> list[str]:
    effort = words.effort(max(results, key=lambda each: len(each.failures)))
    return [" ".join(assumptions(results)), f"{effort} {message(results, interface)}"]


def summary(results: Several[Record], interface: Python = PYTHON) -> str:
    """Return the summary as plain text, wrapped for a terminal."""
    wrapped = (textwrap.fill(text, 100, break_on_hyphens=False) for text in _paragraphs(results, interface))
    return "\n".join([table_as_text(results), *wrapped])


def claim_box(results: Several[Record], paragraphs: list[str]) -> words.ClaimBox:
    """Return a box with the table above `paragraphs`. Its border shows the weakest kind of guarantee."""
    weakest = min(results, key=lambda each: ("none", "confidence", "certain").index(each.guarantee))
    return words.claim_box(weakest, paragraphs)._replace(lines=[heading(results)], table=table_of(results))


def html_summary(results: Several[Record]) -> str:
    """Return the summary as HTML, for a notebook."""
    return render("claim.html", claim=claim_box(results, _paragraphs(results, PYTHON)))
