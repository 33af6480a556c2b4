"""This module reads a table of numbers, as spreadsheets save it."""

from __future__ import annotations

import contextlib
import csv
import itertools
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...common.arrays import Floats
from ...common.text import match_each, read_text, with_unix_line_ends
from ...laws.row_labels import are_labels
from ...problem.matching.order import listing
from .header import Header, find_header, is_number
from .records import Record, after_lines, cells_of, records
from .rows import Declared, Rows
from .suspects import ENDS, STATISTIC, is_a_subtotal, sums_up

MOST_BYTES = 256 * 2**20
#: The header must be within this many lines of the top.
HEADER_WITHIN = 100
MOST_SUBTOTALS = 200


class Table(NamedTuple):
    """The chosen columns of a table as numbers, with a description of how each line of the file was treated."""

    names: tuple[str, ...]
    rows: Floats
    #: These sentences say how each line of the file was used, and give the range of each column.
    account: list[str]
    #: These are the line numbers of the rows, and those of the skipped lines by the reason to skip them.
    lines: np.ndarray
    skipped: dict[str, list[int]]
    #: This holds the text of each title, header, comment and row of units, by the number of its line.
    remarks: dict[int, str]


def text_of(path: Path) -> str:
    return read_text(path, MOST_BYTES, "table")


@contextlib.contextmanager
def opened(path: Path, text: str, names: Sequence[str], decimal: str | None) -> Iterator[TableFile]:
    """Yield the table whose header is the row that holds `names`, and add its path to any error about it."""
    try:
        yield TableFile(with_unix_line_ends(text), names, decimal, path.name)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None
    except MemoryError:
        raise ValueError(f"{path}: its numbers do not fit in memory. Keep fewer rows, or list fewer inputs.") from None


class TableFile:
    """The text of a table whose header has been found, from which columns can be read by name."""

    def __init__(self, text: str, names: Sequence[str], decimal: str | None, title: str) -> None:
        self._text, self._decimal, self._title = text, decimal, title
        top = text[: after_lines(text, HEADER_WITHIN)]
        self.header = header = find_header(top, names)
        head = list(records(top, header.delimiter))
        self._remarks = {record.line: record.text for record in head if record.line <= header.line}
        #: These are the first records below the header.
        self.first_records = [record for record in head if record.line > header.last_line]
        _refuse_commas_with_two_meanings(self._remarks.get(header.line, ""), self.first_records, header, decimal)

    @property
    def named(self) -> list[str]:
        """Return the names of the columns that have one. pandas writes "Unnamed: 0" for a column that has none."""
        return [name for name in self.header.names if name and not re.fullmatch(r"Unnamed: [\d.]+", name)]

    def begins_with_labels(self, name: str) -> bool:
        """Return whether the first rows of this column hold dates or names."""
        k = self.header.names.index(name)
        return are_labels(x.cells[k] for x in self.first_records if k < len(x.cells) and any(map(is_number, x.cells)))

    def texts(self, names: Sequence[str], lines: np.ndarray) -> dict[str, list[str]]:
        """Return the cells of the named columns in the rows that begin on these lines."""
        wanted, places = set(lines.tolist()), {name: self.header.names.index(name) for name in names}
        rows = [x.cells for x in records(self._text, self.header.delimiter) if x.line in wanted] if names else []
        return {name: [row[k] if k < len(row) else "" for row in rows] for name, k in places.items()}

    def table(
        self,
        names: tuple[str, ...],
        declared: Declared,
        readers: Mapping[str, Callable[[str], float | None]],
        by_hand: bool = True,
        first_cells: Collection[str] = (),
    ) -> Table:
        """Return the named columns. `declared`, `readers` (here by name) and `first_cells` are as in `Rows`.

        If `by_hand` is true, a person may have edited the table, so it is also checked for totals and other summaries.
        """
        header, columns = self.header, _columns(names, self.header)
        by_column = {k: readers[name] for k, name in zip(columns, names, strict=True) if name in readers}
        rows = Rows(self._text, header, columns, self._decimal, by_column, first_cells, declared)
        if not len(rows.values):
            raise ValueError("there are no rows below the header" + (" to use." if any(declared) else "."))
        numeric = np.array([k not in by_column or k in header.numeric for k in columns])
        values = rows.values if numeric.all() else rows.values[:, numeric]
        if by_hand and values.size:
            _refuse_summaries(self._text, header, rows, values)
            _refuse_subtotals(rows, values)
        ranges = dict(zip(itertools.compress(names, numeric), values.T, strict=True))
        account = _account(self._title, header, ranges, columns, rows)
        return Table(names, rows.values, account, rows.lines, rows.skipped, self._remarks | rows.remarks)


def _columns(names: tuple[str, ...], header: Header) -> list[int]:
    """Return the index of each name's column. Raise if a name has no column, or has two."""
    places = match_each(names, header.names)
    for name, place in zip(names, places, strict=True):
        if place is None:
            raise ValueError(f"line {header.line}: {name!r} has no column of its own.")
        if header.names.count(header.names[place]) > 1:
            raise ValueError(f"line {header.line}: two columns are named {name!r}.")
    return [place for place in places if place is not None]


def _refuse_commas_with_two_meanings(
    header_text: str, first: list[Record], header: Header, decimal: str | None
) -> None:
    """Raise if the table may have one column or two, as with the header ``Load, kN`` above ``1,5``."""
    below = [record.text.strip() for record in first if record.text.strip()]
    one_name = header.delimiter == "," and re.fullmatch(r'[^,"]+, [^,"]+', header_text.strip())
    if one_name and decimal != "." and below and all(re.fullmatch(r"[-+]?\d+(?:,\d+)?", line) for line in below):
        raise ValueError(
            f"line {header.line} may name one column, of numbers with decimal commas, or two. For one, take the "
            'comma out of its name. For two, set decimal = ".".'
        )


def _refuse_summaries(text: str, header: Header, rows: Rows, values: Floats) -> None:
    """Raise if the first row, or one of the last rows, seems to be a statistic of the others, such as their mean."""
    count = len(values)
    last_lines = text[-(2**20) :].split("\n")
    first_of_them = text.count("\n") + 2 - len(last_lines)
    after_samples = True
    for k in [*reversed(range(max(count - ENDS, 1), count)), 0]:
        line = int(rows.lines[k])
        rest = "\n".join(last_lines[line - first_of_them :]) if line >= first_of_them else ""
        cells = cells_of(rest, header.delimiter) or [""]
        # A row at the end is a summary if its label names a statistic and occurs nowhere else, even if its numbers no
        # longer match the other rows.
        after_samples &= k > 0 and bool(STATISTIC.fullmatch(cells[0]))
        named_so = after_samples and text.count(cells[0]) == 1
        if named_so or sums_up(values[k], values[:k] if k else values[1:], cells):
            raise ValueError(
                f"line {line} sums up the others and is not a sample. Delete it; or, if it is one, move it inwards."
            )


def _refuse_subtotals(rows: Rows, values: Floats) -> None:
    """Raise if a row that follows a blank line, or lacks its label, seems to be a subtotal."""
    after_a_blank = np.isin(rows.lines - 1, rows.skipped.get("blank", []))
    unlabelled = np.isin(rows.lines, rows.unlabelled)
    apart, start = np.flatnonzero((after_a_blank | unlabelled)[1:]) + 1, 0
    for k in apart.tolist() if len(apart) <= MOST_SUBTOTALS else apart[-1:].tolist():
        is_stale = after_a_blank[k] and unlabelled[k] and k == len(values) - 1
        if is_stale or any(is_a_subtotal(values[k], values[first:k], unlabelled[k]) for first in {0, start}):
            raise ValueError(
                f"line {rows.lines[k]} is set apart, and seems to sum up the rows above it. Delete it; or, if it is "
                "a sample, write it like the others."
            )
        start = k + int(unlabelled[k])


def _account(title: str, header: Header, ranges: dict[str, Floats], columns: list[int], rows: Rows) -> list[str]:
    """Return sentences that say which lines and columns were used or skipped, and give the range of each column."""
    account = [f"{title}: {len(rows.values):,} rows are used, below the header in line {header.line}."]
    skipped = {"above the header": list(range(1, header.line))} | rows.skipped
    for reason, lines in skipped.items():
        if lines:
            listed = ", ".join(map(str, lines[:8])) + (f" and {len(lines) - 8:,} more" if len(lines) > 8 else "")
            account.append(f"Skipped as {reason}: {'lines' if len(lines) > 1 else 'line'} {listed}.")
    if unused := [name or f"number {k + 1}" for k, name in enumerate(header.names) if k not in columns]:
        account.append(f"Columns not used: {listing(unused)}.")
    for name, column in ranges.items():
        account.append(f"{name} ranges from {float(np.fmin.reduce(column))!r} to {float(np.fmax.reduce(column))!r}.")
    return account
