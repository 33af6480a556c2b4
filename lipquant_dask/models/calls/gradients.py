"""Converting the gradient that a call of f gave into a tuple of derivatives for each response, in the inputs' order."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...common.arrays import Floats, is_plain
from ...errors import Gradients
from ...problem.formulas.formula import THE_NUMBER, elements_of
from ..command import Printed
from ..function import function_in


class Differentiated(NamedTuple):
    """The model's inputs, for reading a gradient. The derivative along an input that is constant may be left out."""

    #: For each input, these are the names by which a dict may give its derivative.
    names: tuple[tuple[str, ...], ...]
    varies: tuple[bool, ...]


def value_and_gradient(f: Any, returned: Any, x: Floats, before_asking: Callable[[], None]) -> tuple[Any, Any]:
    """Return the value and the gradient of a call at `x`. If there is no gradient, an exception that says why is given.

    A program's values carry their gradients, and a UM-Bridge server or an OpenTURNS function is asked for its own.
    `before_asking` is called before such a request.
    """
    if isinstance(returned, tuple | list) and len(returned) == 2:
        return returned[0], returned[1]
    if isinstance(returned, Printed):
        return returned, returned.gradient
    if isinstance(returned, Mapping) and (read := {k: y for k, y in returned.items() if isinstance(y, Printed)}):
        return returned, {name: y.gradient for name, y in read.items()}
    if not callable(ask := getattr(function_in(f), "gradient", None)):
        return returned, ValueError(f"f returned {returned!r:.100}, and not the pair (value, gradient)")
    before_asking()
    try:
        by_point = np.array([np.transpose(ask(point)) for point in np.atleast_2d(x)])
    except Exception as error:  # The value has been computed, and must not be lost.
        return returned, error
    return returned, by_point if x.ndim == 2 else by_point[0]


def gradients_in(stated: Any, responses: Sequence[str], inputs: Differentiated, rows: int | None) -> list[Gradients]:
    """Return the gradients at each point of a call. `rows` counts the points if the call is vectorized.

    `responses` are the names of the call's numbers, with an array's entries apart, or none for one unnamed number.
    """
    gradients = []
    for row in range(rows or 1):
        try:
            by_response = _by_response(stated if rows is None else _at_row(stated, row, rows), responses)
        except (ValueError, TypeError) as error:
            by_response = dict.fromkeys(responses or [THE_NUMBER], error)
        gradients.append({name: _derivatives(each, inputs) for name, each in by_response.items()})
    return gradients


def _at_row(stated: Any, row: int, rows: int) -> Any:
    """Return the part of a vectorized call's gradients that belongs to one point."""
    if stated is None or isinstance(stated, Exception | float | int):
        return stated
    if hasattr(stated, "keys"):
        return {key: _at_row(each, row, rows) for key, each in dict(stated).items()}
    if isinstance(stated, tuple):
        return [_at_row(each, row, rows) for each in stated]
    if len(stated) != rows:
        raise ValueError(f"the gradients of {rows} points have {len(stated)} rows")
    return np.asarray(stated)[row]


def _by_response(stated: Any, responses: Sequence[str]) -> dict[str, Any]:
    """Return each response's part of a gradient, which is a dict by response or has a row for each."""
    if not responses or stated is None or isinstance(stated, Exception):
        return dict.fromkeys(responses or [THE_NUMBER], stated)
    if isinstance(stated, Mapping) and (parts := {x: elements_of(str(x), responses) for x in stated}):
        found = {name: stated[name] for name in responses if name in stated}
        for array in (name for name in parts if parts[name] and name not in found):
            found |= _by_response(stated[array], parts[array])
        if found:
            return found
    if len(responses) == 1:
        return {responses[0]: stated}
    if isinstance(stated, Mapping) or len(stated) != len(responses):
        raise ValueError(f"the gradient is no dict by response, and has no row for each of {', '.join(responses):.200}")
    return dict(zip(responses, stated, strict=True))


def _derivatives(stated: Any, inputs: Differentiated) -> tuple[float, ...] | str:
    """Return one response's derivative along each input, or else the reason why there is no gradient."""
    if stated is None or isinstance(stated, Exception):
        return str(stated or "f gave None as the gradient")[:500]
    if hasattr(stated, "keys") and all(isinstance(key, str) for key in dict(stated)):
        stated = [next((stated[x] for x in names if x in stated), math.nan) for names in inputs.names]
    try:
        derivatives = np.asarray(stated, float).squeeze() if is_plain(stated) else None
    except (ValueError, TypeError):
        derivatives = None
    if derivatives is None or derivatives.size != len(inputs.names) or derivatives.ndim > 1:
        return f"the gradient is {stated!r:.200}, and not one plain number for each of the {len(inputs.names)} inputs"
    derivatives = np.where(inputs.varies, derivatives, 0.0)
    if not (is_finite := np.isfinite(derivatives)).all():
        return f"the gradient has no finite derivative along {inputs.names[is_finite.argmin()][0]}"
    return tuple(derivatives.tolist())
