"""The evaluations that the caller already has, in each form that they come in."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, real_array, row_keys
from ..codes import Choices, code_of
from ..errors import Failure, suggestion
from ..journal.lines import Evaluations
from ..problem.labels import column_names, columns_in_order
from ..text import as_cell, digest, match

#: The columns that `export` adds: a value with no name, and the cause and the message of a failure.
VALUE, FAILURE, MESSAGE = "value", "failure", "message"


class Model(NamedTuple):
    """What the columns of a table are matched to."""

    names: tuple[str, ...]
    choices: Choices
    #: Each input's one value, if it has only one, and else NaN.
    constants: Floats
    response: str | None
    #: All of them, if they are known before a call.
    responses: tuple[str, ...] | None


class Known(NamedTuple):
    """The rows as the caller gave them, with any repeats. A call that failed has NaN."""

    points: Floats
    #: By response. That which is bounded is among them, under None if it has no name.
    columns: dict[str | None, Floats]
    #: The cause and the message of each row, or none.
    reasons: Sequence[tuple[str, str]] = ()

    @property
    def name(self) -> str:
        """For a journal's record that these rows have been checked."""
        parts = [self.points.tobytes(), *(repr(name).encode() + each.tobytes() for name, each in self.columns.items())]
        return f"known {digest(b''.join(parts))}"

    def evaluations(self, response: str | None) -> Evaluations:
        found, keys = Evaluations(self.points.shape[1], response), row_keys(self.points)
        for name, column in self.columns.items():
            values: dict[bytes, float] = {}
            for key, point, y in zip(keys, self.points, column.tolist(), strict=True):
                if not math.isnan(y) and values.setdefault(key, y) != y:
                    raise ValueError(
                        f"known gives two values at {point.tolist()}. Keep one, or give the points all their digits."
                    )
            if name == response:
                found.values = {key: values.get(key, math.nan) for key in keys}
            for key, y in values.items() if name is not None and len(self.columns) > 1 else ():
                found.put_responses(key, {str(name): y})
        for k, key in enumerate(keys):
            if math.isnan(found.values[key]):
                cause, message = self.reasons[k] if self.reasons else ("", "")
                point = tuple(self.points[k].tolist())
                found.failures[key] = Failure(point, cause or "value", message or "known has no value here")
        return found


def as_known(known: Any, model: Model) -> Known:
    """From a pair of points and values, or from one table of both: a DataFrame, or a dict of columns."""
    if known is None:
        return Known(np.empty((0, len(model.names))), {model.response: np.empty(0)})
    if isinstance(known, tuple | list) and len(known) == 2:
        return _of_a_pair(known[0], known[1], model)
    if (labels := column_names(known)) is None or len(set(labels)) < len(labels):
        raise TypeError("known must be a pair, (points, values), or a DataFrame with a name for each column.")
    points, used = _points_by_name(known, labels, model)
    others = [label for label in labels if label not in used]
    reasons = (
        []
        if not {FAILURE, MESSAGE} <= set(others)
        else zip(*(_texts(known[k]) for k in (FAILURE, MESSAGE)), strict=True)
    )
    columns = _columns(known, [label for label in others if not reasons or label not in (FAILURE, MESSAGE)], model)
    return _checked(Known(points, columns, list(reasons)), model)


def place_of(name: str, labels: Sequence[str]) -> int | None:
    """The column with this name, which `export` may have guarded against a spreadsheet."""
    place = match(name, labels)
    return match(as_cell(name), labels) if place is None else place


def code_among(cell: Any, texts: tuple[str, ...]) -> float:
    for spellings in (texts, [as_cell(text) for text in texts]):
        if (place := match(str(cell), spellings)) is not None:
            return code_of(texts[place])
    if cell in map(code_of, texts):
        return float(cell)
    raise ValueError(f"{cell!r:.60} is none of the input's choices. {suggestion(cell, texts)}")


def _of_a_pair(points: Any, values: Any, model: Model) -> Known:
    if hasattr(points, "loc") and hasattr(values, "loc") and not points.index.equals(values.index):
        raise ValueError("The points and the values of known have different indexes. Put their rows in one order.")
    if (
        isinstance(name := getattr(values, "name", None), str)
        and name != model.response
        and name in (model.responses or ())
    ):
        raise ValueError(f"The values of known are named {name!r}, and the response is {model.response!r}.")
    points = columns_in_order(points, model.names, "The table of known points")
    if any(model.choices):
        cells = np.array(points, object).reshape(-1, len(model.names)).T
        points = np.transpose([_numbers(*pair) for pair in zip(cells, model.choices, strict=True)])
    points = real_array(points, "The points of known")
    if points.ndim == 1 and (len(model.names) == 1 or not points.size):
        points = points.reshape(-1, len(model.names))
    labels = column_names(values)
    columns = _columns(values, labels, model) if labels else {model.response: _values(values, "The values of known")}
    return _checked(Known(points, columns), model)


def _points_by_name(table: Any, labels: Sequence[str], model: Model) -> tuple[Floats, list[str]]:
    """With the labels that it used. A constant needs no column."""
    columns, used = [], []
    for name, texts, constant in zip(model.names, model.choices, model.constants.tolist(), strict=True):
        if (place := place_of(name, labels)) is not None:
            columns.append(real_array(_numbers(table[labels[place]], texts), f"The column {name!r} of known"))
            used.append(labels[place])
        elif math.isnan(constant):
            raise ValueError(
                f"known has no column for the input {name!r}, among {list(labels)}. Rename its columns, name the "
                "inputs by giving the law as a dict, or give known as a pair: (points, values)."
            )
        else:
            columns.append(np.full(len(table[labels[0]]), constant))
    return np.column_stack(columns), used


def _columns(table: Any, labels: Sequence[str], model: Model) -> dict[str | None, Floats]:
    """The responses among these columns."""
    response, numeric = model.response, [label for label in labels if _is_numeric(table[label], label)]
    if (place := place_of(response or VALUE, labels)) is not None:
        own = labels[place]
    elif (response is None and len(numeric) == 1) or numeric == [VALUE]:
        own = numeric[0]
    else:
        wanted = f"the response {response!r}" if response else f"f's values. Name it {VALUE!r}, or set response"
        raise ValueError(f"Among the columns {list(labels)} of known, none is named as {wanted}.")
    columns: dict[str | None, Floats] = {response: _values(table[own], f"The column {own!r} of known")}
    for name in () if response is None else model.responses or numeric:
        if (place := place_of(name, labels)) is not None and labels[place] not in (own, VALUE):
            columns[name] = _values(table[labels[place]], f"The column {name!r} of known")
    return columns


def _is_numeric(column: Any, label: str) -> bool:
    return np.asarray(column).dtype.kind in "fiu" and not label.startswith("Unnamed: ")


def _numbers(column: Any, texts: tuple[str, ...]) -> Any:
    return [code_among(cell, texts) for cell in column] if texts else column


def _texts(column: Any) -> list[str]:
    return [cell if isinstance(cell, str) else "" for cell in column]


def _values(column: Any, what: str) -> Floats:
    """With NaN for None, and for pandas' own mark of a missing value."""
    if hasattr(column, "isna") and hasattr(column, "to_numpy"):
        column = column.astype(object).where(~column.isna(), None).to_numpy()
    values = real_array(column, what, gaps=True)
    return values[:, 0] if values.shape[1:] == (1,) else values


def _checked(known: Known, model: Model) -> Known:
    d = len(model.names)
    for values in known.columns.values():
        if values.ndim != 1 or known.points.shape != (len(values), d):
            raise ValueError(
                f"known must have the shapes (n, {d}) and (n,), not {known.points.shape} and {values.shape}."
            )
    if len(known.points) and np.isnan(known.columns[model.response]).all():
        raise ValueError(
            f"known has no value at all for {model.response or 'f'}. Check its column, or leave known out."
        )
    return known
