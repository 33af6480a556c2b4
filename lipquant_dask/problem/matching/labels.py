"""Reading the labels that a table, a distribution or another container gives to its columns or entries."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from ...common.arrays import is_plain
from ...common.text import are_two_symbols, match_each
from ...laws.copula import Joint
from ...laws.openturns_adapter import descriptions
from ...laws.scenarios import Scenarios, holds_the_weights
from ...laws.scipy_adapter import is_distribution


@dataclass(frozen=True)
class Labelled:
    """Columns or entries, each with its label."""

    labels: tuple[str, ...]
    parts: Sequence[Any]

    def in_order(self, names: Sequence[str], what: str) -> list[Any]:
        """Return the parts in the order of `names`, or raise if a name is missing. Parts are matched only by label.

        `what` describes the container in error messages.
        """
        labels, places = list(self.labels), match_each(names, self.labels)
        if len(set(labels)) < len(labels):
            raise ValueError(f"{what} has two entries of one name, among {labels}. Rename one.")
        for name, place in zip(names, places, strict=True):
            if place is None or are_two_symbols(name, labels[place]):
                raise ValueError(
                    f"{what} has the names {labels}, and lacks the input {name!r}. Rename its entries to "
                    f"{list(names)}, each by what it holds."
                )
        return [self.parts[place] for place in places if place is not None]

    def without(self, weights: Any, others: Collection[str]) -> "Labelled":
        """Return the columns except the `others` and that of the `weights`, which are given by name or as numbers."""
        pairs = zip(self.labels, self.parts, strict=True)
        kept = [(own, part) for own, part in pairs if own not in others and not holds_the_weights(own, part, weights)]
        return Labelled(tuple(own for own, _ in kept), [part for _, part in kept])


def shares_a_name(names: Sequence[str], labels: Sequence[str]) -> bool:
    """Return whether any of the `names` matches one of the `labels`, up to case and spaces."""
    return any(place is not None for place in match_each(names, labels))


def columns_of(table: Any) -> Labelled | None:
    """Return the labelled columns of a table, or None if it has no labels.

    The entries of a dict, of a named tuple or of a Series of distributions count as columns.
    """
    if isinstance(table, Labelled):
        return table
    if isinstance(table, Scenarios):
        columns = columns_of(table.table)
        return columns and columns.without(table.weights, table.labels or ())
    table = as_pandas(table)
    if isinstance(table, Mapping) or hasattr(table, "_fields") or _is_a_series_of_laws(table):
        return entries_of(table)
    if isinstance(table, list) and table and all(hasattr(row, "_fields") for row in table):
        if any(row._fields != table[0]._fields for row in table):
            raise ValueError("The rows of a table must all have the same fields, in the same order.")
        return Labelled(table[0]._fields, list(zip(*table, strict=True)))
    keys = getattr(table, "column_names", getattr(table, "columns", getattr(getattr(table, "dtype", 0), "names", None)))
    if isinstance(table, list | tuple) and any(entries_of(row) for row in table[:1]):
        raise ValueError("The rows of this list have names of their own. Make one table of them: pd.DataFrame(rows).")
    labels = _as_labels(keys)
    return Labelled(labels, [table[key] for key in keys]) if keys is not None and labels else None


def entries_of(entries: Any) -> Labelled | None:
    """Return the labelled entries of a dict, named tuple, Series or OpenTURNS point, or the rows of a DataFrame.

    Return None for anything that has no labels.
    """
    entries = as_pandas(entries)
    if hasattr(entries, "_fields"):
        return Labelled(entries._fields, entries)
    if isinstance(entries, Mapping) and (labels := _as_labels(entries)):
        return Labelled(labels, list(entries.values()))
    if hasattr(entries, "iloc") and (labels := _as_labels(entries.index)):
        return Labelled(labels, [entries.iloc[k] for k in range(len(labels))])
    if type(entries).__name__ == "PointWithDescription" and all(entries.getDescription()):
        return Labelled(tuple(entries.getDescription()), list(entries))
    return None


def as_pandas(container: Any) -> Any:
    """Convert a 1-D or 2-D xarray to a Series or DataFrame labelled by its coordinates. Return all else unchanged."""
    is_labelled = hasattr(container, "coords") and getattr(container, "ndim", 0) in (1, 2) and is_plain(container)
    return container.to_pandas() if is_labelled else container


def check_rows_agree(columns: Sequence[Any], what: str) -> None:
    """Raise if these columns label their rows in different ways, since they are about to be paired by position."""
    indexes = [column.index for column in map(as_pandas, columns) if hasattr(column, "loc")]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise ValueError(
            f"The columns of {what} have different indexes, so their rows may not belong together. Make one "
            "DataFrame of them, which pairs the rows by their labels."
        )


def labels_of_a_law(law: Any) -> tuple[str, ...] | None:
    """Return the names that a distribution gives its inputs, or None if it gives none.

    They come from a table's columns, a `Joint`, or an OpenTURNS description, in which a name may be empty.
    """
    if isinstance(law, Joint) and (law.names or law.labels):
        return tuple(law.names or law.labels or ())
    if columns := columns_of(law):
        return columns.labels
    described = descriptions(law.table if isinstance(law, Scenarios) else law) or ()
    return tuple(label or "" for label in described) if any(described) else None


def refuse_transposed(law: Any, d: int | None) -> None:
    """Raise if a table of samples looks transposed, unless its number of columns is the expected `d`.

    A few long rows most often mean a row for each input, as ``gaussian_kde.resample`` returns.
    """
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
    """Return the keys as strings, or None if they are ascending integers, which are positions and not names."""
    if keys is None:
        return None
    keys = list(keys)
    are_counts = all(isinstance(key, Integral) for key in keys) and keys == sorted(keys)
    return None if are_counts else tuple(map(str, keys))
