"""Matching `lipschitz` and `f_error` to the model's responses, and to the subexpressions (parts) of a formula."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

from ...errors import FormulaError
from ..accuracy import Accuracy
from ..formulas.formula import THE_NUMBER, Formula, name_of
from ..formulas.tree import Node
from ..limit_state import LimitState
from .labels import columns_of, shares_a_name
from .order import Orders, default_names, refuse_ambiguous_list, slopes_in_order

#: The result carries this note if `lipschitz` could be read in two ways and was widened to cover both.
WIDENED = (
    "lipschitz may have been meant for the formula or for each response, so it was widened to hold either way. "
    "For narrower bounds, give a dict by response."
)


def is_by_response(lipschitz: Any, inputs: Sequence[str], responses: Sequence[str]) -> bool:
    """Return whether `lipschitz` is a dict keyed by response, as opposed to one keyed by input or no dict at all."""
    if not isinstance(lipschitz, Mapping) or not lipschitz:
        return False
    keys = list(map(str, lipschitz))
    inputs = inputs or default_names(len(keys))
    is_nested = any(isinstance(each, Mapping) for each in lipschitz.values())
    return is_nested or any(x in responses and x not in inputs for x in keys) or not shares_a_name(keys, inputs)


def lipschitz_for_response(
    lipschitz: Any, inputs: Sequence[str], response: str | None, responses: Sequence[str]
) -> Any:
    """Return the part of `lipschitz` that applies to `response`, in the order of the inputs."""
    name = response or THE_NUMBER
    if is_by_response(lipschitz, inputs, [*responses, *filter(None, [response])]):
        if name in lipschitz:
            lipschitz = lipschitz[name]
        elif not set(responses).isdisjoint(lipschitz):
            raise ValueError(f"lipschitz is given by response, and has no entry for {name!r}. Give it one.")
    elif isinstance(lipschitz, Mapping) and response in lipschitz and len(inputs) > 1:
        raise ValueError(
            f"{response!r} names both an input and a response, so lipschitz could be by either. Give each response a "
            f"dict by input, as in {{{response!r}: {{{inputs[0]!r}: ..., {inputs[1]!r}: ...}}}}."
        )
    return slopes_in_order(lipschitz, inputs)


def refuse_lists_of_slopes(lipschitz: Any, names: Sequence[str], responses: Sequence[str], orders: Orders) -> None:
    """Raise if `lipschitz`, or one response's part of it, is a list that could be in two orders."""
    for slopes in lipschitz.values() if is_by_response(lipschitz, names, responses) else [lipschitz]:
        if not getattr(slopes, "ndim", 0) or columns_of(slopes) is None:
            example = ", ".join(f"{name!r}: ..." for name in names[:3])
            refuse_ambiguous_list(
                slopes, names, orders, "The entries of lipschitz", f"Give them by name, as in {{{example}}}."
            )


def f_error_for(f_error: Any, response: str | None) -> float | None:
    """Return one response's `f_error`, which may have been given for all responses or as a dict by response."""
    if not isinstance(f_error, Mapping):
        return f_error
    if (response := response or THE_NUMBER) not in f_error:
        raise ValueError(f"f_error has no entry for {response!r}. Give each response one, or one for all.")
    return f_error[response]


def limit_state_of(
    formula: Formula, names: Sequence[str], count: int, lipschitz: Any, f_error: Any, printed: bool
) -> LimitState:
    """Build a formula's `LimitState`, with `lipschitz` and `f_error` matched to its parts.

    The model takes the first `count` of the inputs `names`, and the rest belong to the formula alone.
    """
    accuracy = {output: Accuracy(f_error_for(f_error, name_of(output)), printed) for output in formula.outputs}
    return LimitState(
        formula, tuple(names), count, _lipschitz_interpretations(formula, names, count, lipschitz), accuracy
    )


def _lipschitz_interpretations(
    formula: Formula, names: Sequence[str], count: int, lipschitz: Any
) -> list[dict[Node, Any]]:
    """Return each possible interpretation of `lipschitz`, as a dict from parts of the formula to their slopes.

    Unless `lipschitz` is keyed by response, it may be meant for the whole formula or for each response. The model takes
    the first `count` of the inputs `names`.
    """

    def in_order(part: Node, slopes: Any) -> Any:
        return slopes_in_order(slopes, names if part.has_inputs_beyond(count) else names[:count])

    root, responses = formula.root, formula.root.having("response")
    if lipschitz is None:
        return []
    if is_by_response(lipschitz, names, formula.responses):
        parts = {_node_for_key(str(key), formula, names): slopes for key, slopes in lipschitz.items()}
        return [{x: in_order(x, slopes) for x, slopes in parts.items() if x and root.find(x.__eq__)}]
    if root.is_event and len(responses) > 1:
        example = ", ".join(f"{name!r}: ..." for name in formula.responses[:4])
        raise ValueError(
            f"The event has several responses. Give lipschitz for each: in Python as {{{example}}}, and in a study "
            f"as a line lipschitz = {{ {names[0]} = ... }} under a heading [responses.{formula.responses[0]}]."
        )
    names_own = isinstance(lipschitz, Mapping) and shares_a_name(names[count:], list(map(str, lipschitz)))
    readings = [] if names_own and not root.is_event else [{each: in_order(each, lipschitz) for each in responses}]
    if not root.is_event:
        with contextlib.suppress(*([ValueError] if readings else [])):
            readings.insert(0, {root: in_order(root, lipschitz)})
    return readings


def _node_for_key(key: str, formula: Formula, names: Sequence[str]) -> Node | None:
    """Return the part of a formula that a key of `lipschitz` names: a response, or an expression of responses.

    Return None if the key is neither, as for a response that this formula does not use.
    """
    if key in formula.responses:
        return Node("response", label=key)
    try:
        part = Formula.of(key, names).root
    except FormulaError:
        return None
    if part.is_event:
        raise ValueError(f"lipschitz names {key!r}, and a comparison has no slopes. Give those of its sides.")
    return part if part.outputs else None
