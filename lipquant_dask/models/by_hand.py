"""The stand-in for a model whose calls the user makes, as in a laboratory or through a portal."""

import math
from typing import Any

from ..common.arrays import Bools, Floats
from ..common.fields import Formats
from .function import Function

#: A spreadsheet keeps at least this many significant digits when it saves a table.
SPREADSHEET_DIGITS = 6


def _never_called(x: Any) -> Any:
    raise NotImplementedError("The calls of this model are made by hand.")


#: The header of a journal has this key if the user makes the calls.
MADE_BY_HAND = "made by hand, with the inputs"


class ByHand(Function):
    """A model that is known only by the names of its inputs, and of its `responses` if those are stated."""

    formats: Formats = ()

    def __init__(self, names: tuple[str, ...], responses: tuple[str, ...] | None = None) -> None:
        super().__init__(_never_called, names, None)
        self.responses, self.fingerprint = responses, {MADE_BY_HAND: ", ".join(names)}

    def shorten_inputs(self, box: Floats, is_continuous: Bools) -> None:
        """Have each continuous input asked for with few digits, which still resolve a ten-thousandth of its range."""
        formats: list[tuple[str, ...]] = []
        for (low, high), has_format in zip(box.T[: len(self.input_names)], is_continuous, strict=False):
            digits = math.ceil(math.log10(max(abs(low), abs(high)) / (high - low))) + 4 if has_format else 0
            formats.append((f".{max(digits, SPREADSHEET_DIGITS)}g",) if has_format else ())
        self.formats = tuple(formats)
