"""The labels of a table's rows, and checks that refuse undeclared weights, missing-value codes or a summary row."""

import contextlib
import copy
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...common.arrays import Floats, has_units
from ...common.text import match_each
from ...laws.row_labels import as_texts, holds_labels
from ...laws.scenarios import Scenarios, as_weights, looks_like_weights, undeclared_gap_code
from .labels import Labelled, as_pandas, columns_of, shares_a_name

#: This matches the label of a summary row, such as "Total", that a spreadsheet may have below its samples.
SUMMARY_ROW_LABEL = re.compile(r"(?i)(?:grand |weighted )?(?:totals?|sum|mean|average)|all")


def with_labels_set_aside(law: Any, inputs: Sequence[str]) -> Any:
    """Return a table as `Scenarios` whose `labels` are a dict of its dates and names. Return all else unchanged.

    `inputs` are names that are known to be inputs, whatever their columns hold.
    """
    stated = copy.copy(law) if isinstance(law, Scenarios) else Scenarios(law)
    table, columns = as_pandas(stated.table), columns_of(stated.table)
    by_name = dict(zip(columns.labels, columns.parts, strict=True)) if columns else {}
    if stated.labels is None:
        weights = [stated.weights] if isinstance(stated.weights, str) else []
        found = {
            x: part for x, part in by_name.items() if not shares_a_name([*inputs, *weights], [x]) and holds_labels(part)
        }
        is_a_table = hasattr(table, "iloc") and (table.ndim == 2 or table.dtype.kind != "O")
        if is_a_table and not np.array_equal(table.index, np.arange(len(table))):
            found = {
                str(x or f"index{k or ''}"): table.index.get_level_values(k)
                for k, x in enumerate(table.index.names)
                if x not in by_name
            } | found
    elif isinstance(stated.labels, Mapping):
        found = dict(stated.labels)
    elif absent := [name for name in stated.labels if name not in by_name]:
        raise ValueError(
            f"The table has no column {absent[0]!r:.60} for its labels. To give texts, use a dict by name."
        )
    else:
        found = {name: by_name[name] for name in stated.labels}
    stated.labels = {name: as_texts(part) for name, part in found.items()}
    if any(SUMMARY_ROW_LABEL.fullmatch(label := texts[-1].strip()) for texts in stated.labels.values() if texts):
        raise ValueError(f"The last row of the table is labelled {label!r}, and so is no sample. Drop it.")
    return stated if found or isinstance(law, Scenarios) else law


def notes_on_labels(law: Any) -> list[str]:
    """Return a note that names the columns which were set aside as labels, if there are any."""
    columns = columns_of(law.table) if isinstance(law, Scenarios) else None
    names = [name for name in law.labels if name in columns.labels] if columns else []
    return [f"The table's {', '.join(names)} labels its rows, and is not given to f."] if names else []


def check_table(law: Any, names: Sequence[str], takes_all: bool) -> None:
    """Raise if the distribution is a table that seems to hold weights, missing-value codes or a summary row.

    `takes_all` says that f takes every column, and has not chosen its inputs by name.
    """
    stated = law if isinstance(law, Scenarios) else Scenarios(law)
    columns = columns_of(law) or _numbered_columns(stated.table)
    used = set(match_each(names, columns.labels)) if columns_of(law) else set(range(len(columns.labels)))
    codes = None if stated.missing is None else stated.missing.tolist()
    for k, (label, part) in enumerate(zip(columns.labels, columns.parts, strict=True)):
        column = _as_floats(part)
        if stated.weights is None and (takes_all or k not in used) and looks_like_weights(label, column, k in used):
            raise ValueError(
                f"The column {label!r} looks like the weights of the rows. If it is, give the distribution as "
                f"lq.Scenarios(table, weights={label!r}). If all rows are equally likely, give weights=False there."
            )
        if k in used:
            _refuse_missing_value_code(label, column, codes)
    if isinstance(stated.weights, str) and (whole := columns_of(stated.table)) and stated.weights in whole.labels:
        _refuse_missing_value_code(stated.weights, _as_floats(whole.parts[whole.labels.index(stated.weights)]), codes)
    for label, part in _data_outside_columns(stated.table).items() if stated.weights is None else ():
        if isinstance(label, str) and looks_like_weights(label, _as_floats(part), is_an_input=True):
            raise ValueError(
                f"The table's {label!r} looks like the weights of its rows. If it is, make a DataFrame of the inputs "
                f"and that, and give lq.Scenarios(table, weights={label!r}). If not, give weights=False there."
            )


def _refuse_missing_value_code(label: str, column: Floats, declared: list[float] | None) -> None:
    """Raise if the column has a value that looks like a missing-value code, such as -999, and is not `declared`."""
    if (code := undeclared_gap_code(column, declared)) is not None:
        raise ValueError(
            f"The value {code:g} in the column {label} looks like a code for a gap. To leave out its rows, give the "
            f"law as lq.Scenarios(table, missing={[*(declared or ()), code]}). If it is a real value, give missing=[] "
            "there, with a table that has no gap."
        )


def _as_floats(part: Any) -> Floats:
    """Return a column as floats, with NaN for missing values, or an empty array if it is no plain numeric column."""
    with contextlib.suppress(ValueError, TypeError):
        if np.ndim(part) == 1 and not np.ma.is_masked(part):
            return as_weights(part.astype(object).where(part.notna(), None) if hasattr(part, "notna") else part, True)
    return np.empty(0)


def _data_outside_columns(table: Any) -> dict[Any, Any]:
    """Return by name the data that a table holds outside its columns: its index, coordinates or a Series' values."""
    parts = dict(getattr(table, "coords", {}))
    if hasattr(table, "loc") and hasattr(table, "index"):
        parts |= {name: table.index.get_level_values(k).to_numpy() for k, name in enumerate(table.index.names)}
        if table.ndim == 1:  # `groupby(...).size()` gives counts with no name, by an index that has one.
            is_a_size = table.name is None and table.index.name and table.dtype.kind == "i"
            parts["count" if is_a_size else table.name] = table
    return parts


def _numbered_columns(table: Any) -> Labelled:
    """Return the columns of an unlabelled numeric table, numbered from 1. Any other object gives no columns."""
    with contextlib.suppress(ValueError, TypeError):
        is_a_table = (isinstance(table, list | tuple) or hasattr(table, "__array__")) and not has_units(table)
        if is_a_table and (rows := np.asanyarray(table)).dtype.kind in "iuf" and rows.ndim in (1, 2) and rows.size:
            columns = rows.reshape(len(rows), -1).T
            return Labelled(tuple(str(k + 1) for k in range(len(columns))), list(columns))
    return Labelled((), [])
