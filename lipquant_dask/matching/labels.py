"""The names that a table, a law or a list gives to its own parts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..laws.copula import Joint
from ..laws.openturns_adapter import descriptions
from ..laws.scipy_adapter import is_distribution
from ..text import match_each


@dataclass(frozen=True)
class Labelled:
    """Columns or entries, each with its label."""

    labels: tuple[str, ...]
    parts: Sequence[Any]
    #: Whether the order of the parts means nothing, as in a dict.
    is_unordered: bool = False

    def in_order(self, names: Sequence[str], what: str) -> list[Any]:
        """A part for each name. If no label is among the names, only the order can be meant."""
        labels, places = list(self.labels), match_each(names, self.labels)
        if len(set(labels)) < len(labels):
            raise ValueError(f"{what} has two entries of one name, among {labels}. Rename one.")
        if not shares_a_name(names, labels):
            if self.is_unordered:
                raise ValueError(f"{what} has the names {labels}, and no input has. Give a list.")
            return list(self.parts)
        if None in places:
            raise ValueError(
                f"{what} has the names {labels}, and lacks the input {names[places.index(None)]!r}. "
                "Rename its entries, or pass a plain array in the order of the inputs."
            )
        return [self.parts[place] for place in places if place is not None]


def shares_a_name(names: Sequence[str], labels: Sequence[str]) -> bool:
    return any(place is not None for place in match_each(names, labels))


def columns_of(table: Any) -> Labelled | None:
    """Of a DataFrame, a structured array, a list of named tuples, a dict, a named tuple or a Series of laws."""
    if isinstance(table, Labelled):
        return table
    if isinstance(table, Mapping) or hasattr(table, "_fields") or _is_a_series_of_laws(table):
        entries = entries_of(table)
        return entries and Labelled(entries.labels, entries.parts, is_unordered=not hasattr(table, "_fields"))
    if isinstance(table, list) and table and all(hasattr(row, "_fields") for row in table):
        return Labelled(table[0]._fields, list(zip(*table, strict=True)))
    keys = getattr(table, "column_names", getattr(table, "columns", getattr(getattr(table, "dtype", 0), "names", None)))
    labels = _as_labels(keys)
    return Labelled(labels, [table[key] for key in keys]) if keys is not None and labels else None


def entries_of(entries: Any) -> Labelled | None:
    """Of a dict, a named tuple or a Series; or the rows of a DataFrame."""
    if hasattr(entries, "_fields"):
        return Labelled(entries._fields, entries)
    if isinstance(entries, Mapping) and (labels := _as_labels(entries)):
        return Labelled(labels, list(entries.values()), is_unordered=True)
    if hasattr(entries, "iloc") and (labels := _as_labels(entries.index)):
        return Labelled(labels, [entries.iloc[k] for k in range(len(labels))])
    return None


def labels_of_a_law(law: Any) -> tuple[str, ...] | None:
    """Those of its columns, of a `Joint`, or of a law or a sample of OpenTURNS'. There one may be empty."""
    if isinstance(law, Joint) and (law.names or law.labels):
        return tuple(law.names or law.labels or ())
    if columns := columns_of(law):
        return columns.labels
    described = descriptions(law) or ()
    return tuple(label or "" for label in described) if any(described) else None


def refuse_transposed(law: Any, d: int | None) -> None:
    """A few long rows are most often a row for each input, as ``gaussian_kde.resample`` gives. `d` may confirm them."""
    is_nested = isinstance(law, list | tuple) and law and all(isinstance(row, list | tuple | np.ndarray) for row in law)
    shape = (len(law), np.size(law[0])) if is_nested else getattr(law, "shape", None)
    if isinstance(shape, tuple) and len(shape) == 2 and shape[1] != d and shape[1] >= max(2 * shape[0], 10):
        raise ValueError(
            f"The samples have the shape {shape}: {shape[0]} row(s) of {shape[1]} inputs. Each sample must be a row, "
            "so you may want their transpose, .T. If there are that many inputs, give a DataFrame that names them."
        )


def _is_a_series_of_laws(table: Any) -> bool:
    return getattr(table, "ndim", 0) == 1 and hasattr(table, "loc") and any(map(is_distribution, table.iloc[:100]))


def _as_labels(keys: Any) -> tuple[str, ...] | None:
    """Keys that are all numbers only count the parts."""
    return tuple(map(str, keys)) if keys is not None and any(isinstance(key, str) for key in keys) else None
