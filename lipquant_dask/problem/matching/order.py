"""Putting the input distribution and `lipschitz` in the order of the inputs, and refusing ambiguous lists.

A *label* is the name that a container, such as a dict or a table, gives to an entry. If the user has listed the inputs
in several orders, a list with no labels is ambiguous, because it could follow any of those orders.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...common.arrays import has_units, real_array
from ...common.text import match_each
from ...laws.copula import Joint
from ...laws.openturns_adapter import is_openturns
from ...laws.row_labels import holds_labels
from ...laws.scenarios import Scenarios
from .labels import check_rows_agree, columns_of, entries_of, labels_of_a_law, shares_a_name

Orders = Sequence[Sequence[str]]


def default_names(d: int) -> tuple[str, ...]:
    return tuple(f"x{j + 1}" for j in range(d))


def listing(names: Sequence[str]) -> str:
    """Join names with commas for a message, cutting the list short after twelve."""
    return ", ".join([*names[:12], "..."] if len(names) > 12 else names)


def law_in_order(law: Any, names: Sequence[str], what: str) -> Any:
    """Return the distribution with its inputs in the order of `names`. `what` describes it in error messages.

    A labelled table becomes an array, and a dict of distributions a list. Anything without labels is left unchanged.
    """
    if isinstance(law, Scenarios):
        return _scenarios_in_order(law, names, what)
    if (labels := labels_of_a_law(law)) is None:
        return law
    if isinstance(law, Joint) and (law.names or law.labels):
        return law.for_inputs(names)
    if (columns := columns_of(law)) is None:
        return _described_in_order(law, labels, names, what)
    parts = columns.in_order(names, what)
    if any(np.ndim(part) != 1 for part in parts):
        return parts
    check_rows_agree(parts, what.lower())
    for name in (name for name, part in zip(names, parts, strict=False) if holds_labels(part)):
        raise ValueError(
            f"{what} has text or dates in {name!r}, which f takes, and a table's inputs must be numbers. Number its "
            "values, as pandas.factorize does, and have f look them up."
        )
    if any(map(has_units, parts)):
        real_array(parts, what)
    return np.ma.column_stack(parts) if any(map(np.ma.isMaskedArray, parts)) else np.column_stack(parts)


def _scenarios_in_order(law: Scenarios, names: Sequence[str], what: str) -> Any:
    """Return a `Scenarios` table with its columns in the order of `names`, and any column of weights taken out."""
    columns, weights = columns_of(law.table), law.weights
    if isinstance(weights, str):
        if columns is None or weights not in columns.labels:
            raise ValueError(f"The table has no column {weights!r} for its weights.")
        weights = columns.parts[columns.labels.index(weights)]
    parts = columns.parts if columns else [law.table]
    check_rows_agree([*parts, weights], "the table and its weights")
    is_by_label = hasattr(weights, "loc") and list(weights.index) != list(range(len(weights)))
    if is_by_label and not any(hasattr(part, "loc") for part in parts):
        raise ValueError(
            "The weights have an index and the table has none, so they may be in another order. If the index holds "
            "the values, give lq.Scenarios(weights.index, weights.to_numpy())."
        )
    return law.resolved(law_in_order(columns_of(law) or law.table, names, what), weights, law.labels)


def _described_in_order(law: Any, labels: Sequence[str], names: Sequence[str], what: str) -> Any:
    """Return a distribution that has OpenTURNS descriptions in the order of `names`, or raise if that is impossible.

    If some of its inputs have no name, the named inputs must already be in the right places.
    """
    places = match_each(names, labels)
    if all(
        place == k or (place is None and not label)
        for (k, place), label in zip(enumerate(places), labels, strict=False)
    ):
        return law
    if None not in places and is_openturns(law):
        return law.getMarginal(places)
    if None not in places and isinstance(law, list | tuple) and len(law) == len(labels):
        return [law[place] for place in places if place is not None]
    raise ValueError(
        f"{what} names its inputs {list(labels)}, and the model {list(names)}. Put them in the model's order."
    )


def unused_labels(law: Any, names: Sequence[str]) -> list[str]:
    """Return the distribution's labels that match none of the inputs `names`."""
    labels = labels_of_a_law(law) or ()
    places = match_each(names, labels)
    return [label for k, label in enumerate(labels) if label and k not in places]


def notes_on_input_names(law: Any, names: Sequence[str]) -> list[str]:
    """Return notes for the result on the distribution's entries that are unused, or matched by a different spelling."""
    if (labels := labels_of_a_law(law)) is None:
        return []
    places, notes = match_each(names, labels), []
    if unused := unused_labels(law, names):
        notes.append(f"f is not given the distribution's {listing(unused)}.")
    pairs = [(labels[place], name) for name, place in zip(names, places, strict=True) if place is not None]
    return notes + (notes_on_spelling(*zip(*pairs, strict=True)) if pairs else [])


def notes_on_spelling(given: Sequence[str], taken: Sequence[str]) -> list[str]:
    """Return a note on the names that were matched although they differ in case or spaces, if there are any."""
    pairs = [f"{name} as {other}" for name, other in zip(given, taken, strict=True) if name != other]
    return [f"Names that differ only in case or spaces were taken as the same: {listing(pairs)}."] if pairs else []


def other_orders(names: Sequence[str], listings: Orders) -> tuple[tuple[str, ...], ...]:
    """Return the order of the inputs in each of the `listings`, where it differs from the order of `names`."""
    found = []
    for labels in listings:
        places = {name: k for name, k in zip(names, match_each(names, labels), strict=True) if k is not None}
        if list(places) != (order := sorted(places, key=places.__getitem__)):
            found.append(tuple(order))
    return tuple(dict.fromkeys(found))


def refuse_ambiguous_list(entries: Any, names: Sequence[str], orders: Orders, what: str, advice: str) -> None:
    """Raise if these unlabelled `entries` would mean something else in one of the other `orders` of the inputs.

    There may be fewer entries than `names`, and they then belong to the first names. The error message calls the
    entries `what`, and ends with `advice`.
    """
    if entries_of(entries) or not (isinstance(entries, list | tuple) or getattr(entries, "ndim", 0) > 0):
        return
    by_name = dict(zip(names, np.asarray(entries) if hasattr(entries, "ndim") else entries, strict=False))
    for order in orders:
        own, other = [name for name in by_name if name in order], [name for name in order if name in by_name]
        if any(not np.array_equal(by_name[a], by_name[b]) for a, b in zip(own, other, strict=True)):
            raise ValueError(f"{what} could be in the order {listing(own)}, or {listing(other)}. {advice}")


def refuse_ambiguous_unlabelled(law: Any, names: Sequence[str], orders: Orders, what: str, advice: str) -> None:
    """Raise if this distribution, or table of points, has no labels while the inputs are listed in two orders."""
    if labels_of_a_law(law) is None:
        refuse_ambiguous_list(list(names), names, orders, what, advice)


def slopes_in_order(lipschitz: Any, names: Sequence[str]) -> Any:
    """Return the entries of `lipschitz` in the order of the inputs, or unchanged if they have no labels.

    A DataFrame may have a row or a column for each input. With no `names`, the inputs are x1, x2 and so on.
    """
    forms = [form for form in [entries_of(lipschitz), _columns_of_slopes(lipschitz)] if form]
    named = [form for form in forms if shares_a_name(names or default_names(len(form.labels)), form.labels)]
    for form in named or forms:
        return form.in_order(names or default_names(len(form.labels)), "lipschitz")
    return lipschitz


def _columns_of_slopes(lipschitz: Any) -> Any:
    """Return the labelled columns if `lipschitz` is a table, and otherwise None.

    A list of named pairs, such as (least, most), is still a list and not a table.
    """
    return None if isinstance(lipschitz, list | tuple | Mapping) else columns_of(lipschitz)
