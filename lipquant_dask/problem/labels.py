"""Tables and lists whose entries have names, such as a DataFrame or a Series, matched to the inputs by name."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..laws.openturns_adapter import descriptions, is_openturns
from ..text import match


def column_names(table: Any) -> tuple[str, ...] | None:
    """Those of a DataFrame, of a structured array, or of a law or a sample of OpenTURNS'."""
    if (described := descriptions(table)) is not None:
        return _as_names(described) if len(set(described)) == len(described) else None
    labels = getattr(table, "columns", getattr(getattr(table, "dtype", None), "names", None))
    return _as_names(labels)


def columns_in_order(table: Any, names: Sequence[str] | None, what: str) -> Any:
    """A table with named columns as an array with one for each of `names`. Anything else is left alone."""
    if (described := descriptions(table)) is not None:
        return _described_in_order(table, described, names or (), what)
    if (labels := column_names(table)) is None:
        return table
    columns = [table[label] for label in _in_order(labels, names or labels, what)]
    return np.ma.column_stack(columns) if np.ma.isMaskedArray(table) else np.column_stack(columns)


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
