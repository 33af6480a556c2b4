"""This module reads a table of samples of the inputs.

A table is refused if it seems to hold a second table, a column of weights, or a *gap code* (a number such as -999 that
marks a missing value), unless the user has declared how to treat that.
"""

import contextlib
import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...common.arrays import Floats
from ...common.text import match
from ...laws.row_labels import are_labels
from ...laws.scenarios import check_weights, is_named_as_weights, likely_gap_code, looks_like_weights, may_be_weights
from ...models.output.numerals import RUN, readings
from .header import is_number
from .records import cells_of
from .rows import A_COMMENT, HEADER_AGAIN, Declared
from .suspects import is_an_index
from .table import Table, TableFile, opened, text_of

MOST_INPUTS = 2_000
#: A title or a comment uses such words to say how a missing value is marked.
OF_GAPS = re.compile(r"(?i)missing|gaps?\b|no[ _-]?data|\bn/?a\b|fill|null|unknown|available|invalid|fehl|manqu")


class SampleTable(NamedTuple):
    """The samples that were read from a file, with a row for each sample and a column for each name."""

    names: tuple[str, ...]
    rows: Floats
    weights: Floats | None
    #: These sentences say how each line of the file was used, and give the range of each column.
    account: list[str]
    #: These are the cells of each column of dates or names, with one for each row.
    labels: dict[str, list[str]]


def read_samples(path: Path, chosen: Sequence[str], decimal: str | None, declared: Declared) -> SampleTable:
    """Return the `chosen` columns, or else all that have a name and are not labels.

    `decimal` is "." or ",", if it is stated.
    """
    of_weights = [declared.weights] if isinstance(declared.weights, str) else []
    with opened(path, text_of(path), [*chosen, *of_weights] if chosen else (), decimal) as file:
        unused = [name for name in file.named if match(name, [*chosen, *of_weights]) is None]
        of_labels = [name for name in unused if file.begins_with_labels(name)]
        names = tuple(chosen or (name for name in unused if name not in of_labels))
        if not 0 < len(names) <= MOST_INPUTS:
            raise ValueError(
                f"it has {len(names)} named columns, and a study has 1 to {MOST_INPUTS:,}. List those to use."
            )
        table = file.table((*names, *of_weights), declared, {})
        columns = dict(zip(names, table.rows.T, strict=False))
        if declared.lines is None:
            _refuse_other_rows(file, table)
        if declared.missing != ():
            _refuse_missing_value_codes(
                table, dict(zip(table.names, table.rows.T, strict=True)), declared.missing or ()
            )
        if declared.weights is None:
            _refuse_weights(file, declared, names, are_chosen=bool(chosen))
        if not chosen and len(names) > 1:
            _refuse_an_index(columns)
        for name in of_weights:
            check_weights(_as_weights(file, declared, name), name)
        weights = table.rows[:, -1] if of_weights else None
        account = table.account + [f"Each row is weighted by {name}." for name in of_weights]
        labels = file.texts(of_labels, table.lines)
        for name in (name for name in labels if not chosen and not are_labels(labels[name])):
            raise ValueError(
                f"the column {name!r} has both names and numbers. Say which columns are inputs: inputs = [...]"
            )
        account += [f"Each row is labelled by {name}." for name in labels]
        return SampleTable(names, table.rows[:, : len(names)], weights, account, labels)


def _refuse_an_index(columns: dict[str, Floats]) -> None:
    """Raise if a column seems only to number the rows."""
    for name in (name for name, column in columns.items() if is_an_index(name, column)):
        others = ", ".join(f'"{other}"' for other in columns if other != name)
        raise ValueError(
            f"the column {name!r} may only number the rows. Say which columns are inputs: inputs = [{others}]"
        )


def _refuse_other_rows(file: TableFile, table: Table) -> None:
    """Raise if text divides the rows into two tables, or if a line that is skipped may be a row."""
    first, last, header = int(table.lines[0]), int(table.lines[-1]), file.header
    texts = sorted(table.skipped.get(A_COMMENT, []) + table.skipped.get(HEADER_AGAIN, []))
    if between := [line for line in texts if first < line < last]:
        raise ValueError(
            f"line {between[0]} is text between rows of numbers, so there may be two tables, such as a warm-up and the "
            f"draws. Say which to use: lines = [{table.lines[table.lines > between[-1]][0]}, inf] for the last part, "
            f"or lines = [{first}, inf] for all."
        )
    used = [k for name in table.names if (k := match(name, header.names)) is not None]
    for line, text in sorted(table.remarks.items()):
        cells = cells_of(text.lstrip("# "), header.delimiter)
        if line != header.line and len(cells) == len(header.names) and all(is_number(cells[k]) for k in used):
            raise ValueError(
                f"line {line} may be a row, but is a comment or lies above the header. Make it a row; or, to leave it "
                f"out, state lines = [{first}, inf]."
            )


def _refuse_missing_value_codes(table: Table, columns: dict[str, Floats], declared: Sequence[float | str]) -> None:
    """Raise if a column holds a missing-value code: a common one such as -999, or one that a comment declares."""
    mentioned = [
        (number, bool(OF_GAPS.search(text)))
        for text in table.remarks.values()
        for word in re.findall(rf"(?<![\w.]){RUN}", text.replace("\N{MINUS SIGN}", "-"))
        for number in readings(word.rstrip("."), None).values()
    ]
    for name, column in columns.items():
        codes = [x for x, is_of_gaps in mentioned if (x in column if is_of_gaps else column.min() == x < 0)]
        if (code := next(iter(codes), likely_gap_code(column))) is not None:
            raise ValueError(
                f"the value {code:g} in line {table.lines[column == code][0]}, column {name!r}, may be a code for a "
                f"gap. To leave out its rows, state missing = {json.dumps([*declared, code])}. If it is a real value, "
                "state missing = [], with a table that has no gap."
            )


def _as_weights(file: TableFile, declared: Declared, name: str) -> Floats:
    """Read the column `name` as weights, including the rows that have a missing value in another column."""
    return file.table((name,), declared._replace(weights=name), {}, by_hand=False).rows[:, 0]


def _refuse_weights(file: TableFile, declared: Declared, inputs: Sequence[str], are_chosen: bool) -> None:
    """Raise if a column looks like weights. An input that the user chose by name is not suspected."""
    for name in file.named:
        is_an_input, is_suspect = match(name, inputs) is not None, is_named_as_weights(name)
        if is_an_input and (are_chosen or not may_be_weights(name)):
            continue
        if is_suspect or _may_sum_to_one(file, name):
            with contextlib.suppress(ValueError):  # The column holds text.
                is_suspect = looks_like_weights(name, _as_weights(file, declared, name), is_an_input)
        if is_suspect:
            raise ValueError(
                f"the column {name!r} looks like the weights of the rows. If it is, state weights = "
                f"{json.dumps(name, ensure_ascii=False)}. If all rows are equally likely, state weights = false."
            )


def _may_sum_to_one(file: TableFile, name: str) -> bool:
    """Return whether the first rows allow the column to sum to 1 or to 100%, so that it is worth reading."""
    k, rows = file.header.names.index(name), (record.cells for record in file.first_records)
    numbers = [min(found.values()) for row in rows if k < len(row) and (found := readings(row[k].rstrip("% "), None))]
    return bool(numbers) and min(numbers) >= 0 and np.sum(numbers) <= 101
