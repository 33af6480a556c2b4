"""Inspecting how a Python function takes its inputs: by name, or as one array."""

import functools
import inspect
from collections.abc import Collection, Sequence
from typing import Any

from ...common.signatures import signature_of
from ...common.text import match_each

Parameter = inspect.Parameter
VARIADIC = Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD


def _signature(f: Any, may_unwrap: bool) -> inspect.Signature | None:
    """Return the signature of f, or None if it has none.

    If f is a decorator's wrapper, the wrapper's own signature is used. But if the wrapper takes only ``*args`` and
    ``**kwargs``, and `may_unwrap` is true, the signature of the wrapped function is used.
    """
    own = _signature_or_none(f, follow_wrapped=False)
    takes_anything = own is None or all(each.kind in VARIADIC for each in own.parameters.values())
    return _signature_or_none(f, follow_wrapped=True) if may_unwrap and takes_anything else own


def _signature_or_none(f: Any, follow_wrapped: bool) -> inspect.Signature | None:
    try:
        return signature_of(f, follow_wrapped)
    except (ValueError, TypeError):  # A compiled callable, such as a cache, may have no signature.
        return None


def _named_parameters(signature: inspect.Signature | None) -> list[Parameter]:
    """Return the parameters of a signature other than ``*args`` and ``**kwargs``."""
    return [each for each in signature.parameters.values() if each.kind not in VARIADIC] if signature else []


def _binds(signature: inspect.Signature, /, *arguments: Any, **keywords: Any) -> bool:
    """Return whether a function with this signature can be called with these arguments."""
    try:
        signature.bind(*arguments, **keywords)
    except TypeError:
        return False
    return True


def parameters(f: Any) -> list[str]:
    """Return the names of f's parameters, without ``*args`` and ``**kwargs``."""
    return [each.name for each in _named_parameters(_signature(f, may_unwrap=True))]


def left_at_their_defaults(f: Any, names: Sequence[str]) -> list[str]:
    """Return f's optional parameters that match none of these inputs, and that `functools.partial` has not fixed."""
    fixed = f.keywords if isinstance(f, functools.partial) else {}
    optional = [x.name for x in _named_parameters(_signature(f, may_unwrap=True)) if x.default is not x.empty]
    return [
        name for name, k in zip(optional, match_each(optional, names), strict=True) if k is None and name not in fixed
    ]


def takes_one_array(f: Any) -> bool:
    """Return whether f can be called with a single positional argument. Assume so if it has no signature."""
    signature = _signature(f, may_unwrap=False)
    return signature is None or _binds(signature, None)


def takes_any_keyword(f: Any) -> bool:
    signature = _signature(f, may_unwrap=True)
    return signature is not None and any(each.kind is Parameter.VAR_KEYWORD for each in signature.parameters.values())


def inputs_among(f: Any, labels: Sequence[str]) -> tuple[str, ...] | None:
    """Return the inputs that f takes by name, in its own order, or None if it takes one array.

    `labels` are the names that the input distribution offers.
    """
    signature, needs_names = _signature(f, may_unwrap=True), not takes_one_array(f)
    named = _named_parameters(signature)
    places = match_each([each.name for each in named], labels)
    fixed = f.keywords if isinstance(f, functools.partial) else {}
    offered = [each.name for each, k in zip(named, places, strict=True) if k is not None and each.name not in fixed]
    needed = [each.name for each in named if each.default is each.empty]
    # The first parameter may have an input's name by chance, as x often does. If a later parameter has an input's name,
    # f takes its inputs by name.
    wants_names = any(each.name in offered for each in named[1:]) and set(needed) <= set(offered)
    if signature is None or not (needs_names or wants_names):
        return None
    names = [each.name for each in named if each.name in needed or each.name in offered]
    if takes_any_keyword(f) and (offered or not needed):
        names += [label for k, label in enumerate(labels) if label and k not in places]
    return tuple(names) or None


def not_taken(f: Any, labels: Sequence[str], mentioned: Collection[str], advice: str) -> tuple[str, ...]:
    """Return the names in `labels` that a formula uses (`mentioned`) and that f does not take as inputs.

    Raise if f takes one array, since nothing then shows which inputs the array should hold. `advice` is the fix that
    the error message suggests.
    """
    if not any(label in mentioned for label in labels) or (takes_any_keyword(f) and inputs_among(f, labels)):
        return ()
    places = match_each(parameters(f), labels)
    own = tuple(label for k, label in enumerate(labels) if label in mentioned and k not in places)
    others = [label for label in labels if label not in own]
    takes_the_other = len(others) == 1 and any(place is not None for place in places)
    if own and not inputs_among(f, others) and not takes_the_other:
        raise ValueError(
            f"f takes one array, so nothing says whether that is to hold {own[0]}, which the formula names. "
            f"Have f take its inputs by name, or {advice}."
        )
    return own


def keywords(f: Any, names: Sequence[str], reference: str = "f") -> tuple[str, ...] | None:
    """Return the parameter of f that takes each of these inputs, or None if f takes one array.

    Raise if f can be called in neither way. `reference` is what the error message calls f.
    """
    if (signature := _signature(f, may_unwrap=True)) is None:
        return None
    own = [each.name for each in _named_parameters(signature)]
    places = match_each(names, own)
    words = tuple(name if place is None else own[place] for name, place in zip(names, places, strict=True))
    if len(set(words)) == len(words) and _binds(signature, **dict.fromkeys(words)):
        return words
    # If one of several parameters is named after an input, the others were meant to be too, so f takes no array.
    if _binds(signature, None) and (len(signature.parameters) == 1 or all(place is None for place in places)):
        return None
    unmatched = [name for name, place in zip(names, places, strict=True) if place is None]
    hint = (
        f" Or leave {unmatched[0]} out of the distribution, if no formula uses it."
        if 0 < len(unmatched) == len(names) - len(own)
        else ""
    )
    raise ValueError(
        f"{reference} takes {signature}. It must take the inputs by name, {tuple(names)}, or one array.{hint}"
    )
