"""Making one call to the model f, and converting its return value or exception into an `Outcome`."""

from __future__ import annotations

import math
import re
import time
import traceback
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...common.arrays import Floats
from ...errors import UNREADABLE, CommandError, Fault, Gradients, Responses, ServerError, suggestion
from ...problem.formulas.formula import THE_NUMBER, Formula, Wanted, entry_of
from ..command import Printed, in_a_run
from .causes import cause_of
from .gradients import Differentiated, gradients_in, value_and_gradient
from .observer import Trace
from .returned import (
    MAX_MESSAGE_LENGTH,
    by_name,
    is_in_the_order_of_the_points,
    shape_of,
    split_array_outputs,
    values_or_faults,
)

ONE_NUMBER = "In a formula, a model's one number is called f"
#: The cause of a fault when the model's server is unusable. No point is to blame, so it is never recorded.
NO_SERVER = "server"
#: Matches Python's errors when f needs the main thread of an ordinary process, which a notebook or a Dask worker cannot
#: provide.
NEEDS_OWN_PROCESS = re.compile(
    "running event loop|event loop is already running|only works in main thread|daemonic proc"
)


class Outcome(NamedTuple):
    """The result of one call of f, at one point or, if f is vectorized, at several consecutive points.

    `first_row` is the index of the first point among those sent. A value is NaN where the evaluation failed, and
    `fault` then says why.
    """

    first_row: int
    values: list[float]
    seconds: float
    fault: Fault | None = None
    #: The line of an external program's output from which the value was read.
    source: str = ""
    #: All the named outputs at each point, if f returned several.
    responses: list[Responses] | None = None
    #: Whether f has used a random generator that was copied with it, so that processes may repeat the same noise.
    copied_noise: bool = False
    #: Whether f returned True or False instead of numbers.
    is_boolean: bool = False
    #: For each output that a program printed, the text beside the number, such as its unit. It must be the same in
    #: every call.
    wording: dict[str, str] | None = None
    #: The fault at each point, if a vectorized call returned and some of its values are not finite numbers.
    row_faults: list[Fault | None] | None = None
    #: The files and environment variables that the call used, if any.
    trace: Trace | None = None
    #: The gradients at each point, if they were asked for.
    gradients: list[Gradients] | None = None

    def only(self, k: int) -> Outcome:
        """Return the outcome for the k-th point alone, with an equal share of the call's time."""
        if len(self.values) == 1:
            return self
        fault = self.row_faults[k] if self.row_faults else self.fault
        one = self._replace(first_row=self.first_row + k, values=[self.values[k]], fault=fault, row_faults=None)
        responses, gradients = self.responses and [self.responses[k]], self.gradients and [self.gradients[k]]
        return one._replace(seconds=self.seconds / len(self.values), responses=responses, gradients=gradients)

    def with_confirmation(self, terms: str, which: Callable[[Fault], bool]) -> Outcome:
        """Return the outcome, with each fault that `which` selects marked as confirmed under the key `terms`."""

        def marked(entry: Any) -> Any:
            return entry._replace(confirmed=terms) if isinstance(entry, Fault) and which(entry) else entry

        responses = self.responses and [{name: marked(x) for name, x in each.items()} for each in self.responses]
        return self._replace(fault=marked(self.fault), responses=responses)


def call(
    f: Callable[..., Any],
    points: Floats,
    vectorized: bool,
    response: Wanted,
    along: Differentiated | None = None,
    keep: Callable[[Outcome], None] | None = None,
) -> Outcome:
    """Call f once, on the first point or, if `vectorized`, on all the points, and return the outcome.

    `response` selects the output to use as the value. An exception in f becomes the outcome's fault. The outcome's
    `first_row` is 0. If f gives a gradient too, `along` describes its inputs. If the gradient needs a request of its
    own, `keep` is first given the outcome without it, in case that request never ends.
    """
    start, nothing, token = time.perf_counter(), [math.nan] * len(points), in_a_run.set(True)

    def outcome(gradient: Any) -> Outcome:
        return _outcome_of(f, returned, gradient, len(points), vectorized, response, along, time.perf_counter() - start)

    def keep_the_value() -> None:
        if keep:
            keep(outcome(ValueError("the request for the gradient timed out or crashed")))

    try:
        returned, gradient = f(points.copy() if vectorized else points[0].copy()), None
        if along:
            returned, gradient = value_and_gradient(f, returned, points if vectorized else points[0], keep_the_value)
    except ServerError as error:
        return Outcome(0, nothing, 0.0, Fault(NO_SERVER, str(error)))
    except (Exception, SystemExit) as error:
        message = f"{type(error).__name__}: {error}"[:MAX_MESSAGE_LENGTH]
        if NEEDS_OWN_PROCESS.search(message):
            message += ". Give f a process of its own: isolate=True"
        trace = "" if isinstance(error, CommandError) else traceback.format_exc()[-2 * MAX_MESSAGE_LENGTH :]
        return Outcome(0, nothing, time.perf_counter() - start, Fault(cause_of(error), message, trace))
    finally:
        in_a_run.reset(token)
    return outcome(gradient)


def _outcome_of(
    f: Callable[..., Any],
    returned: Any,
    gradient: Any,
    count: int,
    vectorized: bool,
    response: Wanted,
    along: Differentiated | None,
    seconds: float,
) -> Outcome:
    """Return the outcome of a call at `count` points, from the value that f `returned` and its `gradient`."""
    nothing = [math.nan] * count
    if count > 1 and isinstance(returned, np.ndarray | list) and shape_of(returned) == (count, count):
        return Outcome(0, nothing, seconds, Fault(UNREADABLE, "f returned a square array, which has two readings"))
    if count > 1 and not is_in_the_order_of_the_points(returned):
        return Outcome(0, nothing, seconds, Fault(UNREADABLE, "f returned rows whose index gives them another order"))
    returned = by_name(returned, f, count if vectorized else None, response) or returned
    if isinstance(returned, Mapping) and returned:
        named = split_array_outputs(returned, response, vectorized)
        columns = {name: values_or_faults(each, count, vectorized, name == response) for name, each in named.items()}
        responses = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        found = (entry_of(each, response) for each in responses)
        entries = [_missing_output_fault(response, list(columns)) if entry is None else entry for entry in found]
        printed = {name: each for name, each in named.items() if isinstance(each, Printed)}
        source = "\n".join(f"{name}:\n{each.source}" for name, each in printed.items())
        bounded = named.get(response) if isinstance(response, str) else None
    else:
        entries, responses, bounded = values_or_faults(returned, count, vectorized, True), None, returned
        printed = {THE_NUMBER: returned} if isinstance(returned, Printed) else {}
        source = returned.source if printed else ""
        if response is not None:
            entries = [_unnamed_output_fault(returned, entry, response, vectorized) for entry in entries]
    values = [math.nan if isinstance(entry, Fault) else entry for entry in entries]
    faults = [entry if isinstance(entry, Fault) else None for entry in entries]
    has_a_value = not isinstance(bounded, float) and not all(map(math.isnan, values))
    is_boolean = has_a_value and np.asarray(bounded).dtype == bool
    wording = {name: each.wording for name, each in printed.items()} or None
    fault = next(filter(None, faults), None)
    # If a vectorized call gives no value at all, a single bad point may be the cause, as with an exception. So the
    # fault is then assigned to the whole call, which the caller splits, and not to each row.
    is_whole = fault and fault.cause != UNREADABLE and all(faults)
    row_faults = faults if fault and count > 1 and not is_whole else None
    gradients = along and gradients_in(
        gradient, list(responses[0] if responses else ()), along, count if vectorized else None
    )
    return Outcome(
        0, values, seconds, fault, source, responses, False, is_boolean, wording, row_faults, None, gradients
    )


def _unnamed_output_fault(returned: Any, entry: float | Fault, response: Wanted, vectorized: bool) -> Fault:
    """Return the fault for a call that returned one unnamed value, though named outputs were required."""
    if isinstance(entry, Fault) and entry.cause == "value":  # None or NaN means that every output failed.
        return entry
    by_rows = ", nor an array with a row for each point" if vectorized else ""
    advice = f". {ONE_NUMBER}" if isinstance(response, Formula) and isinstance(entry, float) else ""
    return Fault(UNREADABLE, f"f returned {returned!r:.200}, not a dict that holds {response!r}{by_rows}{advice}")


def _missing_output_fault(response: Wanted, names: list[str]) -> Fault:
    """Return the fault for a call whose outputs, `names`, lack the requested one, or where none was requested."""
    if response is None:
        message = f"f returned {', '.join(names):.200}. Say which to bound, as in response={names[0]!r}"
    elif isinstance(response, Formula):
        message = f"f returned {', '.join(names):.200}, and the formula needs {', '.join(response.responses):.200}"
    else:
        message = f"f returned no {response!r}. {suggestion(response, names)}"
    return Fault(UNREADABLE, message)
