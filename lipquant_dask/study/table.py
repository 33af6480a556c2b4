"""A table of samples, as spreadsheets save it."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ..arrays import Floats
from ..text import encoding_of, match, narrow, read_bytes
from .header import Header, find_header, split
from .rows import Rows
from .suspects import ENDS, STATISTIC, is_an_index, sums_up

MOST_BYTES, MOST_INPUTS = 256 * 2**20, 100
#: The header must be among so many lines.
HEADER_WITHIN = 100


class Table(NamedTuple):
    names: tuple[str, ...]
    rows: Floats
    #: What became of every line of the file, and the range of each column.
    account: list[str]


def read_table(path: Path, names: Sequence[str], decimal: str | None) -> Table:
    """The columns with these `names`, or else all that have a name. `decimal` is "." or ",", if stated."""
    content = narrow(read_bytes(path, MOST_BYTES, "table"))
    try:
        return _table(content, names, decimal, path.name)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None
    except MemoryError:
        raise ValueError(f"{path}: its numbers do not fit in memory. Keep fewer rows, or list fewer inputs.") from None


def _table(content: bytes, chosen: Sequence[str], decimal: str | None, title: str) -> Table:
    encoding = encoding_of(content)
    top = [line.decode(encoding, "replace") for line in itertools.islice(io.BytesIO(content), HEADER_WITHIN)]
    header = find_header(top, chosen)
    # pandas calls a column with no name "Unnamed: 0".
    names = tuple(chosen or (name for name in header.names if name and not re.fullmatch(r"Unnamed: [\d.]+", name)))
    if not 0 < len(names) <= MOST_INPUTS:
        raise ValueError(f"it has {len(names)} named columns, and a study has 1 to {MOST_INPUTS}. List those to use.")
    columns = [_column(name, header) for name in names]
    _refuse_commas_with_two_meanings(top, header, decimal)
    rows = Rows(content, encoding, header, columns, decimal)
    if not len(rows.values):
        raise ValueError("there are no rows below the header.")
    _refuse_summaries(content, encoding, header, rows)
    for k, name in enumerate(() if chosen or len(names) == 1 else names):
        if is_an_index(name, rows.values[:, k]):
            others = ", ".join(f'"{other}"' for other in names if other != name)
            raise ValueError(
                f"the column {name!r} may only number the rows. Say which columns are inputs: inputs = [{others}]"
            )
    return Table(names, rows.values, _account(title, header, names, columns, rows))


def _column(name: str, header: Header) -> int:
    column = match(name, header.names) or 0
    if header.names.count(header.names[column]) > 1:
        raise ValueError(f"line {header.line}: two columns are named {name!r}.")
    return column


def _refuse_commas_with_two_meanings(top: list[str], header: Header, decimal: str | None) -> None:
    """The header ``Load, kN`` over ``1,5`` may be of one column or of two."""
    below = [line.strip() for line in top[header.line :] if line.strip()]
    one_name = header.delimiter == "," and re.fullmatch(r'[^,"]+, [^,"]+', top[header.line - 1].strip())
    if one_name and decimal != "." and below and all(re.fullmatch(r"[-+]?\d+(?:,\d+)?", line) for line in below):
        raise ValueError(
            f"line {header.line} may name one column, of numbers with decimal commas, or two. For one, take the "
            'comma out of its name. For two, set decimal = ".".'
        )


def _refuse_summaries(content: bytes, encoding: str, header: Header, rows: Rows) -> None:
    values, count = rows.values, len(rows.values)
    last_lines = content[-(2**20) :].split(b"\n")
    first_of_them = content.count(b"\n") + 2 - len(last_lines)
    after_samples = True
    for k in [*reversed(range(max(count - ENDS, 1), count)), 0]:
        line = int(rows.lines[k])
        text = last_lines[line - first_of_them].decode(encoding, "replace") if line >= first_of_them else ""
        cells = split(text, header.delimiter) or [""]
        # A closing row that alone is named as a statistic is one, even if its numbers are stale.
        after_samples &= k > 0 and bool(STATISTIC.fullmatch(cells[0]))
        named_so = after_samples and content.count(cells[0].encode(encoding)) == 1
        if named_so or sums_up(values[k], values[:k] if k else values[1:], cells):
            raise ValueError(
                f"line {line} sums up the others and is not a sample. Delete it; or, if it is one, move it inwards."
            )


def _account(title: str, header: Header, names: tuple[str, ...], columns: list[int], rows: Rows) -> list[str]:
    account = [f"{title}: {len(rows.values):,} rows are used, below the header in line {header.line}."]
    skipped = {"above the header": list(range(1, header.line))} | rows.skipped
    for reason, lines in skipped.items():
        if lines:
            listed = ", ".join(map(str, lines[:8])) + (f" and {len(lines) - 8:,} more" if len(lines) > 8 else "")
            account.append(f"Skipped as {reason}: line{'s' * (len(lines) > 1)} {listed}.")
    if unused := [name or f"number {k + 1}" for k, name in enumerate(header.names) if k not in columns]:
        account.append(f"Columns not used: {', '.join(unused[:12])}{', ...' * (len(unused) > 12)}.")
    for name, column in zip(names, rows.values.T, strict=True):
        account.append(f"{name} ranges from {float(column.min())!r} to {float(column.max())!r}.")
    return account
