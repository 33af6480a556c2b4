"""A table of samples, as spreadsheets save it."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from ..errors import suggestion
from ..models.template import match
from ..problem.arrays import Floats
from ..text import decode, read_bytes

MOST_BYTES = 256 * 2**20
HEADER_WITHIN = 100
DELIMITERS = ";\t,| "
SUMMARIES = {"total", "totals", "sum", "mean", "average", "grand total"}
# Spaces and apostrophes can only group thousands. A mark before just three digits may do either job.
TIDY = str.maketrans({"\N{MINUS SIGN}": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2019": " ", "'": " "})
NUMBERS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[ {other}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}

Row = tuple[int, list[str]]


def read_table(path: Path, names: Sequence[str], decimal: str | None) -> tuple[tuple[str, ...], Floats]:
    """The columns with these `names`, or else all that have a name. `decimal` is "." or ",", if stated."""
    lines = decode(read_bytes(path, MOST_BYTES, "table")).split("\n")
    try:
        delimiter, (start, header) = _find_header(lines[:HEADER_WITHIN], names)
        names = tuple(names or filter(None, header))
        rows = [row for row in _rows(lines, delimiter) if row[0] > start]
        columns = [match(name, header) or 0 for name in names]
        for name, column in zip(names, columns, strict=True):
            if header.count(header[column]) > 1:
                raise ValueError(f"line {start}: two columns are named {name!r}.")
        cells = [(line, _wanted(line, row, header, columns)) for line, row in rows]
        if not cells:
            raise ValueError("there are no rows below the header.")
        return names, _numbers(cells, names, decimal or _decimal_mark(cells))
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def _rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    """Each row that has something in it, with its line number."""
    # NumPy writes "# " before a header. But # starts no comment: #DIV/0! must not make a row vanish.
    kept = (line.strip(" ").removeprefix("# ") for line in lines)
    reader = csv.reader(kept, delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip().strip("\u200b\ufeff") for cell in row]
        if any(cells):
            yield reader.line_num, cells


def _is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell.translate(TIDY).strip()) for pattern in NUMBERS.values())


def _find_header(lines: list[str], names: Sequence[str]) -> tuple[str, Row]:
    """The delimiter, and the row that holds `names` or else heads the numbers. A title may come above it."""
    found = []
    for delimiter in DELIMITERS:
        for (line, cells), (_, below) in itertools.pairwise([*_rows(lines, delimiter), (0, [])]):
            named = [cell for cell in cells if re.search(r"\w", cell) and not _is_number(cell)]
            if names:
                fits = all(match(name, cells) is not None for name in names)
            else:
                fits = bool(named) and any(map(_is_number, below)) and not any(map(_is_number, cells))
            # Spaces separate only where they line up, since a name may have some.
            if fits and (delimiter != " " or len(cells) == len(below)):
                found.append((min(sum(map(_is_number, below)), len(named)), len(named), delimiter, (line, cells)))
    if found:
        # The reading in which the most names have numbers under them, and of equals the first.
        return max(found, key=lambda reading: reading[:2])[2:]
    words = [cell for mark in DELIMITERS[:-1] for _, row in _rows(lines[:10], mark) for cell in row]
    words = [word for word in words if word and not _is_number(word) and not set(word) & set(DELIMITERS[:-1])]
    for name in names:
        if words and match(name, list(dict.fromkeys(words))) is None:
            raise ValueError(f"no column is named {name!r}. {suggestion(name, words)}")
    raise ValueError("no header was found. Save it as CSV, with the inputs' names in a row above the numbers.")


def _wanted(line: int, row: list[str], header: list[str], columns: list[int]) -> list[str]:
    last_named = max(k for k, name in enumerate(header) if name)
    if any(row[last_named + 1 :]):
        raise ValueError(f"line {line} has more cells than the header. With decimal commas, separate by semicolons.")
    if SUMMARIES & {cell.lower().rstrip(":") for cell in row}:
        raise ValueError(f"line {line} sums up the others and is not a sample. Delete it.")
    return [row[k].translate(TIDY).strip() if k < len(row) else "" for k in columns]


def _decimal_mark(cells: list[tuple[int, list[str]]]) -> str:
    doubtful = None
    for line, row in cells:
        for cell in row:
            marks = [mark for mark, pattern in NUMBERS.items() if pattern.fullmatch(cell)]
            if len(marks) == 1:
                return marks[0]
            if marks and "," in cell:
                doubtful = doubtful or (line, cell)
    if doubtful:
        raise ValueError(
            f"line {doubtful[0]}: the comma in {doubtful[1]!r} may mark decimals or thousands. "
            'In the study, set decimal = "," or decimal = ".".'
        )
    return "."


def _numbers(cells: list[tuple[int, list[str]]], names: Sequence[str], mark: str) -> Floats:
    plain = str.maketrans({" ": None, ".": None, ",": None, "d": "e", "D": "e"} | {mark: "."})
    values = []
    for line, row in cells:
        for name, cell in zip(names, row, strict=True):
            if not NUMBERS[mark].fullmatch(cell):
                raise ValueError(
                    f"line {line}, column {name!r}: {cell!r:.60} is not a number with {mark!r} as its decimal "
                    "mark. Mend it, or list only the columns that are inputs under [inputs]."
                )
            values.append(float(cell.translate(plain)))
    return np.array(values).reshape(len(cells), -1)
