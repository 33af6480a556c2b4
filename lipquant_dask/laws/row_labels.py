"""The recognition of the columns of a table that label its rows, such as dates and names, and are not inputs."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..common.arrays import has_units

#: This matches a date or a period as people write one: 2020-03-16, 16/3/20, 2020-03, 2020Q1 or 16 Mar 2020.
DATE = re.compile(
    r"\d{1,4}([-/.])\d\d?\1\d{1,4}(?:[ T]\d.*)?|\d{4}(?:-\d\d|[- ]?[QHW]\d\d?)|\d\d?[-. ]+[^\W\d]{3,9}[-., ]+\d{2,4}"
)
#: This matches the text that stands for a missing value.
NO_VALUE = re.compile(r"(?i)|n\.?/?a\.?|<na>|nan|nat|none|null|missing")
#: These words, and an amount after a currency, begin with a letter but are values of an input.
VALUE_IN_WORDS = re.compile(r"(?i)true|false|yes|no|inf(?:inity)?|\D{1,4}\d[\d,.]*[.,]\d+")
NUMBER = re.compile(r"[-+]?[\d.,]*\d[\d.,]*(?:[eE][-+]?\d+)?")


def are_labels(cells: Iterable[str]) -> bool:
    """Return whether these cells are dates or names. Most must look so, and none may be a plain number."""
    texts = [text for cell in set(cells) if not NO_VALUE.fullmatch(text := cell.strip())]
    others = [text for text in texts if not DATE.fullmatch(text)]
    doubtful = sum(not text[0].isalpha() or bool(VALUE_IN_WORDS.fullmatch(text)) for text in others)
    return 2 * doubtful < len(texts) and not any(map(NUMBER.fullmatch, others))


def as_texts(column: Any) -> list[str]:
    """Return the cells of a column as text. A date with no time of day is written without one."""
    cells = np.asarray(column)
    return (np.datetime_as_string(cells, "auto") if cells.dtype.kind == "M" else cells.astype(str)).tolist()


def holds_labels(column: Any) -> bool:
    """Return whether a column of a table in memory holds dates or names."""
    if has_units(column) or np.ndim(column) != 1:
        return False
    return np.asarray(column).dtype.kind in "MOUST" and are_labels(as_texts(column))
