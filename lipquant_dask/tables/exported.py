"""A table that is still just as `export` wrote it. Nothing in it is tidied or skipped, whatever its names and texts."""

import csv
import io
import math
from pathlib import Path

from ..codes import code_of
from ..matching.known import FAILURE, MESSAGE, Model
from ..matching.labels import Labelled
from ..text import as_cell, read_bytes
from .table import MOST_BYTES


def read_exported(path: Path, model: Model) -> Labelled | None:
    """None for any other table."""
    content, d = read_bytes(path, MOST_BYTES, "table"), len(model.names)
    try:
        lines = csv.reader(io.StringIO(content.decode("utf-8-sig"), newline=""), strict=True)
        labels = next(lines, [])
        if labels[:d] != list(map(as_cell, model.names)) or labels[d + 1 :][-2:] != [FAILURE, MESSAGE]:
            return None
        *cells, causes, messages = (column[1:] for column in zip(labels, *lines, strict=True))
        inputs = [_input(column, texts) for column, texts in zip(cells, model.choices, strict=False)]
        outputs = [[_number(cell) if cell else math.nan for cell in column] for column in cells[d:]]
    except (ValueError, KeyError, csv.Error):
        return None
    return Labelled((*model.names, *labels[d:]), [*inputs, *outputs, causes, messages]) if causes else None


def _input(cells: tuple[str, ...], texts: tuple[str, ...]) -> list[float]:
    codes = {as_cell(text): code_of(text) for text in texts}
    return [codes[cell] if texts else _number(cell) for cell in cells]


def _number(cell: str) -> float:
    if repr(number := float(cell)) != cell or not math.isfinite(number):
        raise ValueError(cell)
    return number
