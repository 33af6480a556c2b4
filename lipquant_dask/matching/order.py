"""The law and `lipschitz` in the order of the inputs, with a note for each reading that was not the only one."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..laws.copula import Joint
from ..laws.openturns_adapter import is_openturns
from ..problem.problem import Problem
from ..text import match_each
from .labels import columns_of, entries_of, labels_of_a_law, shares_a_name

#: How the notes begin that `rebound` replaces.
LIST_OF_SLOPES, LIST_OF_LAWS = "The entries of lipschitz were taken in the order", "The new law was taken in the order"


def default_names(d: int) -> tuple[str, ...]:
    return tuple(f"x{j + 1}" for j in range(d))


def listing(names: Sequence[str]) -> str:
    return ", ".join([*names[:12], "..."] if len(names) > 12 else names)


def law_in_order(law: Any, names: Sequence[str], what: str) -> Any:
    """A table becomes an array, and a dict of laws a list. What has no labels is left alone."""
    if (labels := labels_of_a_law(law)) is None:
        return law
    if isinstance(law, Joint) and (law.names or law.labels):
        return law.for_inputs(names)
    if (columns := columns_of(law)) is None:
        return _described_in_order(law, labels, names, what)
    parts = columns.in_order(names, what)
    if any(np.ndim(part) != 1 for part in parts):
        return parts
    return np.ma.column_stack(parts) if any(map(np.ma.isMaskedArray, parts)) else np.column_stack(parts)


def _described_in_order(law: Any, labels: Sequence[str], names: Sequence[str], what: str) -> Any:
    """Some of OpenTURNS' inputs may have no name. Those that have one must then be in their places already."""
    places = match_each(names, labels)
    if all(place in (None, k) for k, place in enumerate(places)):
        return law
    if None not in places and is_openturns(law):
        return law.getMarginal(places)
    if None not in places and isinstance(law, list | tuple) and len(law) == len(labels):
        return [law[place] for place in places if place is not None]
    raise ValueError(
        f"{what} names its inputs {list(labels)}, and the model {list(names)}. Put them in the model's order."
    )


def notes_on_a_law(law: Any, names: Sequence[str]) -> list[str]:
    if (labels := labels_of_a_law(law)) is None:
        return []
    if not shares_a_name(names, labels):
        return [f"The law's {listing(labels)} were taken, in that order, as {listing(names)}."]
    places, notes = match_each(names, labels), []
    if unused := [label for k, label in enumerate(labels) if label and k not in places]:
        notes.append(f"f is not given the law's {listing(unused)}.")
    if isinstance(law, Joint) and not law.names and is_in_another_order(names, labels):
        notes.append(f"The Joint's marginals were taken in the order {listing(names)}, and not in that of its matrix.")
    pairs = [(labels[place], name) for name, place in zip(names, places, strict=True) if place is not None]
    return notes + notes_on_spelling(*zip(*pairs, strict=True))


def notes_on_spelling(given: Sequence[str], taken: Sequence[str]) -> list[str]:
    """Names are matched in spite of case and spaces, though T may be no t."""
    pairs = [f"{name} as {other}" for name, other in zip(given, taken, strict=True) if name != other]
    return [f"Names that differ only in case or spaces were taken as the same: {listing(pairs)}."] if pairs else []


def is_in_another_order(names: Sequence[str], labels: Sequence[str]) -> bool:
    places = [place for place in match_each(names, labels) if place is not None]
    return places != sorted(places)


def slopes_in_order(lipschitz: Any, names: Sequence[str]) -> Any:
    """A DataFrame may have a row or a column for each input. With no `names`, they are x1, x2 and so on."""
    forms = [each for each in (entries_of(lipschitz), columns_of(lipschitz)) if each]
    for form in forms:
        if shares_a_name(own := names or default_names(len(form.labels)), form.labels):
            return form.in_order(own, "lipschitz")
    return forms[0].in_order((), "lipschitz") if isinstance(lipschitz, Mapping) and forms else lipschitz


def notes_on_slopes(lipschitz: Any, names: Sequence[str], has_two_orders: bool) -> list[str]:
    """`has_two_orders` says that the caller may have had another order in mind."""
    forms = [each for each in (entries_of(lipschitz), columns_of(lipschitz)) if each]
    is_a_list = isinstance(lipschitz, list | tuple) or getattr(lipschitz, "ndim", 0) > 0
    is_by_name = any(shares_a_name(names, form.labels) for form in forms)
    if not is_a_list or is_by_name or len(names) < 2 or not (has_two_orders or forms):
        return []
    return [f"{LIST_OF_SLOPES} {listing(names)}. To say otherwise, give a dict by name."]


def notes_on_points(known: Any, names: Sequence[str], has_two_orders: bool) -> list[str]:
    """The same for the points of a pair."""
    if not isinstance(known, tuple | list) or len(known) != 2 or len(names) < 2:
        return []
    table = columns_of(known[0])
    is_in_doubt = not shares_a_name(names, table.labels) if table else has_two_orders
    return [f"The points of known were taken in the order {listing(names)}."] if is_in_doubt else []


def notes_after_rebound(notes: Sequence[str], names: Sequence[str], law: Any, lipschitz: Any) -> tuple[str, ...]:
    """`law` and `lipschitz` are None where they stay as they were."""
    stale = tuple(start for start, new in ((LIST_OF_SLOPES, lipschitz), (LIST_OF_LAWS, law)) if new is not None)
    kept, are_named = [note for note in notes if not note.startswith(stale)], names != default_names(len(names))
    new = notes_on_a_law(law, names) + notes_on_slopes(lipschitz, names, are_named)
    if law is not None and are_named and len(names) > 1 and labels_of_a_law(law) is None:
        new.append(f"{LIST_OF_LAWS} {listing(names)}. To say otherwise, give it names.")
    return tuple(dict.fromkeys(kept + new))


def notes_on_ties(problem: Problem, names: Sequence[str]) -> list[str]:
    """The Gaussian copula that meets a rank correlation for continuous inputs falls short of it for discrete ones."""
    law = problem.source
    if not isinstance(law, Joint) or law.kind != "spearman":
        return []
    is_tied = problem.law.has_atoms & (np.count_nonzero(law.correlation, axis=1) > 1)
    if not (tied := list(itertools.compress(names, is_tied))):
        return []
    return [f"Ties make the rank correlations of {listing(tied)} weaker than stated. Pearson's would be met."]
