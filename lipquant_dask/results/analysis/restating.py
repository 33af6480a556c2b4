"""This module rewrites a result's calls as evaluations of another response or formula, ready for `rebound`."""

import math
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ...common.text import match_each
from ...errors import Failure, Fault, as_responses, suggestion
from ...problem.formulas.formula import THE_NUMBER, Formula, entry_of
from ...problem.formulas.tree import Node
from ...problem.matching.labels import labels_of_a_law
from ...storage.record import Record

AnyRecord = TypeVar("AnyRecord", bound=Record)


def restated(result: AnyRecord, text: str, is_an_event: bool, law: Any) -> AnyRecord:
    """Return a copy of the result whose values are those of the response, formula or event in `text`.

    The copy's bounds are infinite until `rebound` computes them. Pass None for `law` to keep the input distribution.
    Slope bounds and `f_error` stay with the responses for which they were stated.
    """
    columns = result.responses or {THE_NUMBER: result.values}
    own, labels = result.formula_inputs, labels_of_a_law(law)
    if not is_an_event and text in columns:
        text = text if not own or text.isidentifier() else f"`{text}`"
    elif not is_an_event and text.isidentifier():
        hint = suggestion(text, columns) if result.responses else "f returned one number."
        raise ValueError(f"This result has no response {text!r}. {hint}")
    formula = None
    if is_an_event or own or text not in columns:
        if labels:
            taken, mentioned = match_each(result.names, labels), {*Formula.of(text).places, *own}
            own = tuple(label for k, label in enumerate(labels) if label in mentioned and k not in taken)
        formula = Formula.of(text, result.names + own)
        formula.check_kind(is_an_event)
        formula.check_names(columns, result.names + own)
    is_the_number = result.wanted is None and formula is None
    name = None if is_an_event or is_the_number else text
    old = result.response or THE_NUMBER
    f_error = result.f_error if isinstance(result.f_error, dict) else {old: result.f_error}
    slopes = result.lipschitz if result.formula else {_slopes_key(old): result.lipschitz}
    slopes = (
        {}
        if not result.certified or result.is_a_census
        else {key: x for key, x in slopes.items() if law is None or _uses_no_formula_input(result, key)}
    )
    carried = (slopes if formula else slopes.get(_slopes_key(text))) or None
    calls = _with_calls_for(result, formula or text, columns)
    return replace(
        calls,
        responses=None if is_the_number else calls.responses,
        response=name,
        formula=text if formula else None,
        formula_inputs=own,
        f_error=f_error if result.f_error_stated or result.f_error else 0.0,
        lipschitz=carried,
        certified=carried is not None or result.is_a_census,
        lower=-math.inf,
        upper=math.inf,
        status="rebound",
    )


def _slopes_key(response: str) -> str:
    """Return a response's name as a formula writes it, which is also its key in `lipschitz`."""
    return str(Node("response", label=response))


def _uses_no_formula_input(result: Record, part: str) -> bool:
    """Return whether the subexpression `part` uses only the model's inputs, and none that only the formula uses.

    The slope bounds of such a part stay valid if the ranges of the other inputs change.
    """
    return not result.formula or Formula.of(part).places.keys().isdisjoint(result.formula_inputs)


def _with_calls_for(result: AnyRecord, wanted: Formula | str, columns: dict[str, Any]) -> AnyRecord:
    """Return a copy of the result in which a call succeeds only if it gave a finite value for `wanted`.

    A call may have failed for one response and succeeded for another.
    """
    rows = [(tuple(x), {key: float(y[k]) for key, y in columns.items()}) for k, x in enumerate(result.points.tolist())]
    known, failures = {rows[k][0] for k in result.known_rows}, {each.point: each for each in result.failures}
    calls = [(x, as_responses(values)) for x, values in rows]
    calls += [(x, each.responses or {}) for x, each in failures.items()]
    good, failed = [], []
    for x, responses in calls:
        entry = entry_of(responses, wanted)
        if isinstance(entry, float):
            numbers = {key: y for key, y in responses.items() if not isinstance(y, Fault)}
            good.append((x, {key: numbers.get(key, math.nan) for key in columns}, entry))
        elif entry is None:
            failed.append(Failure(x, *failures[x].fault_of_absent_responses, responses=responses or None))
        elif x not in known:  # A row of `known` may lack the new response, and that is not a failed call.
            failed.append(Failure(x, *entry, responses=responses))
    return replace(
        result,
        responses={key: np.array([values[key] for _, values, _ in good]) for key in columns},
        points=(points := np.reshape([x for x, _, _ in good], (-1, len(result.names)))),
        gradients=result.gradients_at(points),
        values=np.array([y for _, _, y in good]),
        failures=tuple(failed),
        calls=len(good) + len(failed),
        known_rows=tuple(k for k, (x, _, _) in enumerate(good) if x in known),
    )
