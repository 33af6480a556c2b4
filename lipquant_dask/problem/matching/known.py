"""Reading the argument `known`: evaluations of f that the caller already has, as a pair of arrays or a table.

A *response* is a named number that the model returns. `export` is the command that writes a run's calls as a CSV table.
An input that is a *choice* among texts is stored as a numeric code for each text.
"""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...common.arrays import Floats, is_plain, real_array
from ...common.codes import Choices, code_of
from ...common.text import digest, fold, from_cell, match_each
from ...errors import suggestion
from .labels import Labelled, check_rows_agree, columns_of
from .order import law_in_order

#: These name the columns that `export` adds: for a response with no name, and for the cause and the message of a call
#: that failed.
VALUE, FAILURE, MESSAGE = "value", "failure", "message"
#: `export` begins the message with this if the call was made by hand, and was rounded more than the table shows.
TOLD_ROUNDED = "The call was told rounded."
#: This matches the suffix, such as ".1", that pandas adds to a repeated column label.
DUPLICATE_SUFFIX = re.compile(r"\.\d+$")


class Model(NamedTuple):
    """The model's inputs and responses, to which the columns of a table of known evaluations are matched."""

    names: tuple[str, ...]
    choices: Choices
    #: This has the value of each input that is fixed, and NaN for each that varies.
    constants: Floats
    response: str | None
    #: These are the names of all the model's responses, or None if they are unknown before a call.
    responses: tuple[str, ...] | None
    #: This is true if a formula uses several responses. Then `response` is None.
    takes_several: bool = False


class Known(NamedTuple):
    """The known evaluations, in the caller's order and with any repeats. A call that failed has the value NaN."""

    points: Floats
    #: These are the values by response. The response being analysed is among them, under None if it has no name.
    columns: dict[str | None, Floats]
    #: This has, for each row, the cause and the message of a failed call. It is empty if the table gives none.
    reasons: Sequence[tuple[str, str]] = ()

    @property
    def name(self) -> str:
        """Return a key that identifies these rows, under which a journal records that they have been checked."""
        parts = [self.points.tobytes(), *(repr(name).encode() + each.tobytes() for name, each in self.columns.items())]
        return f"known {digest(b''.join(parts))}"


class ChoiceCodes:
    """A converter from a table's cells to the numeric codes of an input that is a choice among texts.

    A cell may match a text exactly, as `export` escapes it for spreadsheets, or up to case and spaces.
    """

    def __init__(self, texts: tuple[str, ...], is_exported: bool) -> None:
        self._texts, self._is_exported, self._codes = texts, is_exported, {text: code_of(text) for text in texts}
        self._all_codes, self._texts_by_folded = set(self._codes.values()), defaultdict(list)
        for text in texts:
            self._texts_by_folded[fold(text)].append(text)

    def __call__(self, cell: Any) -> float:
        if isinstance(cell, float) and cell in self._all_codes:
            return cell
        text = from_cell(str(cell)) if self._is_exported or str(cell) not in self._codes else str(cell)
        found = [text] if text in self._codes else self._texts_by_folded.get(fold(text), [])
        if len(found) != 1:
            raise ValueError(f"{cell!r:.60} is none of the input's choices. {suggestion(cell, self._texts)}")
        return self._codes[found[0]]


def as_known(known: Any, model: Model) -> Known:
    """Convert `known` to a `Known`, from a pair (points, values) or from one table of both.

    The table may be a DataFrame, or a dict of columns.
    """
    if known is None:
        return Known(np.empty((0, len(model.names))), {model.response: np.empty(0)})
    if isinstance(known, tuple | list) and len(known) == 2:
        return _checked(_from_pair(known[0], known[1], model), model)
    if (table := columns_of(known)) is None:
        raise TypeError("known must be a pair, (points, values), or a DataFrame with a name for each column.")
    return _checked(_from_table(table, model), model)


def derivative_label(response: str, name: str) -> str:
    """Return the label of the column in which `export` gives a response's derivative along the input `name`."""
    return f"d{response}/d{name}"


def places_of(names: Sequence[str], labels: Sequence[str]) -> list[int | None]:
    """Return the index of each name's column, or None. Labels may have been escaped for spreadsheets by `export`."""
    return match_each(names, [label if label in names else from_cell(label) for label in labels])


def _from_pair(points: Any, values: Any, model: Model) -> Known:
    """Read known evaluations from separate points and values, each of which may be an array or a labelled table."""
    tables = [columns_of(each) for each in (points, values)]
    columns = [
        x for table, each in zip(tables, (points, values), strict=True) for x in (table.parts if table else [each])
    ]
    check_rows_agree(columns, "known")
    name = getattr(values, "name", None)
    if isinstance(name, str) and name != model.response and name in (model.responses or ()):
        raise ValueError(f"The values of known are named {name!r}, and the response is {model.response!r}.")
    if any(model.choices) and (table := columns_of(points)):
        points = list(zip(*table.in_order(model.names, "The table of known points"), strict=True))
    else:
        points = law_in_order(points, model.names, "The table of known points")
    if any(model.choices):
        cells = np.array(points, object).reshape(-1, len(model.names)).T
        points = np.transpose(
            [_encode_choices(*pair, is_exported=False) for pair in zip(cells, model.choices, strict=True)]
        )
    points = real_array(points, "The points of known")
    if points.ndim == 1 and (len(model.names) == 1 or not points.size):
        points = points.reshape(-1, len(model.names))
    if table := columns_of(values):
        return Known(points, _response_columns(table, model))
    if model.takes_several:
        raise ValueError("The formula takes several responses. Give the values of known as a dict or a DataFrame.")
    return Known(points, {model.response: _float_column(values, "The values of known")})


def _from_table(table: Labelled, model: Model) -> Known:
    """Read known evaluations from one table that has both the inputs and the responses.

    In a table that `export` wrote, the inputs come first and the two columns about failed calls come last. Those
    columns are then found by position, so a response may have the same name as one of them.
    """
    labels, parts, reasons = list(table.labels), list(table.parts), []
    check_rows_agree(parts, "known")
    is_exported = [DUPLICATE_SUFFIX.sub("", label) for label in labels[-2:]] == [FAILURE, MESSAGE]
    if not is_exported and len(set(labels)) < len(labels):
        raise TypeError(f"known has two columns of one name, among {labels}. Rename one.")
    places = places_of(model.names, labels)
    points = np.column_stack([_input_column(table, place, k, model, is_exported) for k, place in enumerate(places)])
    others = [k for k in range(len(labels)) if k not in places]
    if is_exported:
        taken = {FAILURE, MESSAGE, *(labels[place] for place in places if place is not None)}
        labels = [first if (first := DUPLICATE_SUFFIX.sub("", label)) in taken else label for label in labels]
    last = {labels[k]: k for k in others}
    if {FAILURE, MESSAGE} <= last.keys():
        reasons = list(zip(_texts(parts[last[FAILURE]]), _texts(parts[last[MESSAGE]]), strict=True))
        if any(message.startswith(TOLD_ROUNDED) for _, message in reasons):
            raise ValueError(
                "Some calls in known were told with rounded numbers, and a table cannot say by how much. Use the "
                "journal from which it was exported, which allows for that, or delete the rows whose message says so."
            )
        others = [k for k in others if k not in (last[FAILURE], last[MESSAGE])]
    outputs = Labelled(tuple(labels[k] for k in others), [parts[k] for k in others])
    return Known(points, _response_columns(outputs, model), reasons)


def _input_column(table: Labelled, place: int | None, k: int, model: Model, is_exported: bool) -> Floats:
    """Return the values of input `k` from the column `place`. A fixed input needs no column."""
    if place is not None:
        column = _encode_choices(table.parts[place], model.choices[k], is_exported)
        return real_array(column, f"The column {model.names[k]!r} of known")
    if math.isnan(model.constants[k]):
        raise ValueError(
            f"known has no column for the input {model.names[k]!r}, among {list(table.labels)}. Rename its columns, "
            "name the inputs by giving the distribution as a dict, or give known as a pair: (points, values)."
        )
    return np.full(len(table.parts[0]), model.constants[k])


def _response_columns(table: Labelled, model: Model) -> dict[str | None, Floats]:
    """Return the table's columns of values by response, with the response being analysed first if there is one."""
    response, labels = model.response, table.labels
    if len(set(labels)) < len(labels):
        raise ValueError(f"known has two columns of one name, among {list(labels)}. Rename one.")
    numeric = [k for k, label in enumerate(labels) if _is_numeric(table.parts[k], label)]
    if model.takes_several:
        names = list(model.responses or (from_cell(labels[k]) for k in numeric))
        found = [(name, k) for name, k in zip(names, places_of(names, labels), strict=True) if k is not None]
        return {name: _float_column(table.parts[k], f"The column {labels[k]!r} of known") for name, k in found}
    names = [response or VALUE, *(model.responses or (from_cell(labels[k]) for k in numeric) if response else ())]
    places = dict(zip(names := list(dict.fromkeys(names)), places_of(names, labels), strict=True))
    # The response's column may differ from its name in case or spaces.
    if places[names[0]] is None and model.responses is None:
        places[names[0]] = places_of(names[:1], labels)[0]
    if (own := places.pop(names[0])) is None:
        if len(numeric) != 1 or (response is not None and labels[numeric[0]] != VALUE):
            wanted = f"the response {response!r}" if response else f"f's values. Name it {VALUE!r}, or set response"
            raise ValueError(f"Among the columns {list(labels)} of known, none is named as {wanted}.")
        own = numeric[0]
    chosen = {response: own} | {name: k for name, k in places.items() if k is not None and k != own}
    return {name: _float_column(table.parts[k], f"The column {labels[k]!r} of known") for name, k in chosen.items()}


def _is_numeric(column: Any, label: str) -> bool:
    """Return whether a column holds numbers, and is not an unnamed column such as a saved pandas index."""
    return np.asarray(column).dtype.kind in "fiu" and not re.fullmatch(r"Unnamed: [\d.]+", label)


def _encode_choices(column: Any, texts: tuple[str, ...], is_exported: bool) -> Any:
    """Return the column as numeric codes if its input is a choice among `texts`, and otherwise unchanged."""
    return list(map(ChoiceCodes(texts, is_exported), column)) if texts else column


def _texts(column: Any) -> list[str]:
    """Return a column's texts without their spreadsheet escapes, and "" for each cell that is not text."""
    return [from_cell(cell) if isinstance(cell, str) else "" for cell in column]


def _float_column(column: Any, what: str) -> Floats:
    """Return a column as an array of floats, with NaN for None and for pandas' missing values."""
    if is_plain(column) and hasattr(column, "isna") and hasattr(column, "to_numpy"):
        column = column.astype(object).where(~column.isna(), None).to_numpy()
    values = real_array(column, what, gaps=True)
    return values[:, 0] if values.shape[1:] == (1,) else values


def _checked(known: Known, model: Model) -> Known:
    """Return `known`, after checking its shapes and that the response has at least one value."""
    d = len(model.names)
    for values in known.columns.values():
        if values.ndim != 1 or known.points.shape != (len(values), d):
            raise ValueError(
                f"known must have the shapes (n, {d}) and (n,), not {known.points.shape} and {values.shape}."
            )
    if len(known.points) and not model.takes_several and np.isnan(known.columns[model.response]).all():
        raise ValueError(
            f"known has no value at all for {model.response or 'f'}. Check its column, or leave known out."
        )
    return known
