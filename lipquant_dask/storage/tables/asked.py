"""The table of points that `lipquant ask` writes, and that `lipquant tell` reads back with the responses filled in.

Each row is one call of the model that the user makes by hand. If the call gives no value, the user writes the reason in
the column "failure".
"""

import csv
import io
import math
import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ...common.arrays import Floats
from ...common.codes import Choices
from ...common.text import as_cell, fold
from ...models.output.numerals import readings
from ...problem.matching.known import FAILURE, ChoiceCodes, places_of
from .header import is_number
from .rows import Declared
from .table import opened, text_of

#: In the column for failures, these words may have been meant to say that the call did not fail.
NO_FAILURE = re.compile(r"(?i:0|-+|n|no|none|false|ok|n/?a)")


class Layout(NamedTuple):
    """The columns of the table: an id, the inputs with the texts that each can take, the responses, and the failure."""

    inputs: tuple[str, ...]
    choices: Choices
    responses: tuple[str, ...]

    def heading(self, word: str) -> str:
        """Return the heading of the id or failure column: `word`, prefixed if an input or a response has that name."""
        return self.heading(f"call {word}") if word in map(fold, self.inputs + self.responses) else word


class Filled(NamedTuple):
    """The rows of a table as the user has filled it in. An empty cell of a response holds NaN."""

    lines: list[int]
    ids: list[float]
    inputs: dict[str, Floats]
    responses: dict[str, Floats]
    #: This has the reason why each call failed, or "" if it did not.
    failures: list[str]
    #: This has, for each response, one unit in the last place of its zeros, or 0 if they have an exponent.
    places_of_zeros: dict[str, float]


def as_csv(layout: Layout, rows: Iterable[Sequence[Any]]) -> str:
    """Return the table for these rows, each of which has an id and the inputs. The other cells are empty."""
    writer = csv.writer(table := io.StringIO(), lineterminator="\n")
    writer.writerow(map(as_cell, [layout.heading("id"), *layout.inputs, *layout.responses, layout.heading(FAILURE)]))
    for row in rows:
        writer.writerow([*(as_cell(x) if isinstance(x, str) else x for x in row), *[""] * (len(layout.responses) + 1)])
    return table.getvalue()


def read_filled(path: Path, layout: Layout, decimal: str | None) -> Filled:
    """Read the table of asked points that the user has filled in. Columns that `layout` does not name are ignored."""
    key, reasons, doubtful = layout.heading("id"), [""], list[str]()
    zeros: dict[str, list[float]] = {}
    with opened(path, text_of(path), [key], decimal) as file:
        labels = file.header.names
        names = [key, *layout.inputs, *layout.responses, layout.heading(FAILURE)]
        found = {name: labels[k] for name, k in zip(names, places_of(names, labels), strict=True) if k is not None}
        responses = [name for name in found if name in layout.responses]
        readers: dict[str, Callable[[str], float | None]] = {
            found[name]: partial(_response, doubtful, zeros.setdefault(name, [])) for name in responses
        }
        readers |= {
            found[x]: ChoiceCodes(own, True)
            for x, own in zip(layout.inputs, layout.choices, strict=True)
            if own and x in found
        }
        readers |= {found[x]: partial(_reason, reasons) for x in found.keys() & {layout.heading(FAILURE)}}
        table = file.table(tuple(found.values()), Declared(), readers, by_hand=False)
    columns = dict(zip(found, table.rows.T, strict=True))
    for cell in doubtful if decimal is None else ():
        if any(max(readings(cell, None).values(), key=abs) in columns[name] for name in responses):
            raise ValueError(
                f"{path}: {cell!r} may have decimals or thousands. Write the responses with the decimal mark that the "
                "inputs have, and with no mark for thousands."
            )
    failures = [reasons[int(k)] for k in columns.get(layout.heading(FAILURE), 0 * table.lines)]
    inputs = {name: columns[name] for name in layout.inputs if name in columns}
    return Filled(
        table.lines.tolist(),
        columns[key].tolist(),
        inputs,
        {name: columns[name] for name in responses},
        failures,
        {name: max(own, default=0.0) for name, own in zeros.items()},
    )


def _response(doubtful: list[str], zeros: list[float], cell: str) -> float | None:
    """Return NaN for an empty cell, or None for a number, which the table's reader then parses.

    A number whose value depends on the decimal mark, such as 1,234, is added to `doubtful`. One unit in the last
    place of a zero is added to `zeros`, since a spreadsheet shows 0.4 as 0 in a cell with no decimals.
    """
    if zero := re.fullmatch(r"\D?(?=[.,]?0)0*[.,]?(0*)", cell):
        zeros.append(10.0 ** -len(zero[1]))
    if len(set(readings(cell, None).values())) > 1:
        doubtful.append(cell)
    if cell and not is_number(cell):
        raise ValueError(
            f"{cell!r:.60} is not a number. Leave the cell empty. If the call failed, also write why under {FAILURE}."
        )
    return None if cell else math.nan


def _reason(reasons: list[str], cell: str) -> float:
    """Append the cell to `reasons`, and return its index there."""
    if NO_FAILURE.fullmatch(cell):
        raise ValueError(f"{cell!r} is no reason for a failure. Unless the call failed, leave the cell empty.")
    reasons.append(cell)
    return len(reasons) - 1
