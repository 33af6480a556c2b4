"""This module reads a table that is exactly as `lipquant export` wrote it. No cell is trimmed, and no row skipped."""

import csv
import math

from ...common.codes import code_of
from ...common.text import as_cell
from ...problem.matching.known import FAILURE, MESSAGE, Model
from ...problem.matching.labels import Labelled
from .records import records


def read_exported(text: str, model: Model) -> Labelled | None:
    """Return the columns of the table, or None if it is not exactly as `export` wrote it."""
    d = len(model.names)
    try:
        lines = ([] if record.has_open_quote else record.cells for record in records(text, ",", verbatim=True))
        labels = next(lines, [])
        skipped = labels.index(as_cell(model.names[0]))  # The columns that label a table's rows come first.
        labels, lines = labels[skipped:], (cells[skipped:] for cells in lines)
        if labels[:d] != list(map(as_cell, model.names)) or labels[d + 1 :][-2:] != [FAILURE, MESSAGE]:
            return None
        *cells, causes, messages = (column[1:] for column in zip(labels, *lines, strict=True))
        inputs = [_input(column, texts) for column, texts in zip(cells, model.choices, strict=False)]
        outputs = [[_number(cell) if cell else math.nan for cell in column] for column in cells[d:]]
    except (ValueError, KeyError, csv.Error):
        return None
    return Labelled((*model.names, *labels[d:]), [*inputs, *outputs, causes, messages]) if causes else None


def _input(cells: tuple[str, ...], texts: tuple[str, ...]) -> list[float]:
    """Return one input's column as numbers. If the input is a choice among `texts`, the numbers are their codes."""
    codes = {as_cell(text): code_of(text) for text in texts}
    return [codes[cell] if texts else _number(cell) for cell in cells]


def _number(cell: str) -> float:
    """Return the finite number in a cell, or raise unless it is written exactly as `repr` writes it."""
    if repr(number := float(cell)) != cell or not math.isfinite(number):
        raise ValueError(cell)
    return number
