"""Tables and lists whose entries have names, such as a DataFrame or a Series, matched to the inputs by name."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..laws.copula import Joint
from ..laws.openturns_adapter import descriptions, is_openturns
from ..laws.scipy_adapter import is_distribution
from ..text import match


def column_names(table: Any) -> tuple[str, ...] | None:
    """Those of a DataFrame, a structured array, a dict of laws, a `Joint`, or a law or a sample of OpenTURNS'."""
    if isinstance(table, Joint) and (table.names or table.labels):
        return tuple(table.names or table.labels or ())
    if isinstance(table, Mapping) or _is_a_series_of_laws(table):
        return _as_names(table.keys())
    if (described := descriptions(table)) is not None:
        return _as_names(described) if len(set(described)) == len(described) else None
    labels = getattr(table, "columns", getattr(getattr(table, "dtype", None), "names", None))
    return _as_names(labels)


def columns_in_order(table: Any, names: Sequence[str] | None, what: str) -> Any:
    """A table with named columns as an array with one for each of `names`. Anything else is left alone."""
    if isinstance(table, Joint) and (table.names or table.labels):
        return table.for_inputs(names or ())
    if (isinstance(table, Mapping) or _is_a_series_of_laws(table)) and (labels := column_names(table)):
        parts = entries_in_order(dict(table), names or labels, what)
        return np.column_stack(parts) if all(np.ndim(part) == 1 for part in parts) else parts
    if (described := descriptions(table)) is not None:
        return _described_in_order(table, described, names or (), what)
    if (labels := column_names(table)) is None:
        return table
    columns = [table[label] for label in _in_order(labels, names or labels, what)]
    return np.ma.column_stack(columns) if np.ma.isMaskedArray(table) else np.column_stack(columns)


def _is_a_series_of_laws(table: Any) -> bool:
    return getattr(table, "ndim", 0) == 1 and hasattr(table, "loc") and any(map(is_distribution, table.iloc[:100]))


def refuse_transposed(law: Any, d: int | None) -> None:
    """A few long rows are most often a row for each input, as ``gaussian_kde.resample`` gives. `d` may confirm them."""
    is_nested = isinstance(law, list | tuple) and law and all(isinstance(row, list | tuple | np.ndarray) for row in law)
    shape = (len(law), np.size(law[0])) if is_nested else getattr(law, "shape", None)
    if isinstance(shape, tuple) and len(shape) == 2 and shape[1] != d and shape[1] >= max(2 * shape[0], 10):
        raise ValueError(
            f"The samples have the shape {shape}: {shape[0]} row(s) of {shape[1]} inputs. Each sample must be a row, "
            "so you may want their transpose, .T. If there are that many inputs, give a DataFrame that names them."
        )


def entries_in_order(entries: Any, names: Sequence[str], what: str) -> Any:
    """The same for a dict or a Series with an entry for each input, or a DataFrame with a row for each."""
    by_label = entries if isinstance(entries, Mapping) else getattr(entries, "loc", None)
    labels = None if by_label is None else _as_names(getattr(entries, "index", entries))
    if by_label is None or labels is None:
        return entries
    if by_label is entries and not set(labels) & set(names):
        raise ValueError(f"{what} has the names {list(labels)}, and no input has. Give a list.")
    return [by_label[label] for label in _in_order(labels, names, what)]


def _described_in_order(law: Any, described: list[str | None], names: Sequence[str], what: str) -> Any:
    """Some inputs may have no name. Those that have one must then be in their places already."""
    places = [match(name, [label or "" for label in described]) for name in names]
    if all(place in (None, k) for k, place in enumerate(places)):
        return law
    if None not in places and is_openturns(law):
        return law.getMarginal(places)
    if None not in places and isinstance(law, list | tuple) and len(law) == len(described):
        return [law[place] for place in places if place is not None]
    raise ValueError(
        f"{what} names its inputs {described}, and the model {list(names)}. Put them in the model's order."
    )


def _as_names(labels: Any) -> tuple[str, ...] | None:
    return tuple(labels) if labels is not None and all(isinstance(label, str) for label in labels) else None


def _in_order(labels: tuple[str, ...], names: Sequence[str], what: str) -> Sequence[str]:
    if len(set(labels)) < len(labels):
        raise ValueError(f"{what} has two entries of one name, among {list(labels)}. Rename one.")
    places = [match(name, labels) for name in names]
    if all(place is None for place in places):
        return labels  # The names have nothing in common, so only the order can be meant.
    if None in places:
        raise ValueError(
            f"{what} has the names {list(labels)}, and lacks the input {names[places.index(None)]!r}. "
            "Rename its entries, or pass a plain array in the order of the inputs."
        )
    return [labels[place] for place in places if place is not None]
