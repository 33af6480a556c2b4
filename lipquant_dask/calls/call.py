"""One call to f, and what came of it."""

from __future__ import annotations

import math
import re
import time
import traceback
from collections.abc import Callable, Collection, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats
from ..errors import CommandError, Responses, ServerError, suggestion
from ..formulas.formula import Formula, Wanted, entry_of
from ..models.command import Printed, in_a_run
from ..models.function import output_names

LONGEST_TEXT = 4_000
#: A longer array in f's dict would swell the journal, and is kept only for a formula that takes it.
LONGEST_ARRAY = 200
ONE_NUMBER = "In a formula, a model's one number is called f"
#: The cause of a fault that is no point's, and is never recorded.
NO_SERVER = "server"
#: What Python says of an f that needs the main thread of an ordinary process, as a notebook or a worker cannot give.
NEEDS_A_PROCESS = re.compile("running event loop|event loop is already running|only works in main thread|daemonic proc")


class Fault(NamedTuple):
    """A `Failure` that is not yet tied to a point."""

    cause: str
    message: str
    traceback: str = ""


class Outcome(NamedTuple):
    """The values at some consecutive rows of a round. They are NaN where there is a fault."""

    first_row: int
    values: list[float]
    seconds: float
    fault: Fault | None = None
    #: The line of a program's output that held the value.
    source: str = ""
    #: For each row, if f returned several outputs.
    responses: list[Responses] | None = None
    #: Whether f has drawn from a random generator that came with it.
    copied_noise: bool = False
    #: Whether f gave True or False for the values.
    is_boolean: bool = False

    def only(self, k: int) -> Outcome:
        """That of one of its rows."""
        fault = self.fault if math.isnan(self.values[k]) else None
        one = self._replace(first_row=self.first_row + k, values=[self.values[k]], fault=fault, source="")
        return one._replace(seconds=self.seconds / len(self.values), responses=self.responses and [self.responses[k]])


def call(f: Callable[..., Any], points: Floats, vectorized: bool, response: Wanted) -> Outcome:
    """Call f once, on one point or if `vectorized` on all. Its rows count from zero."""
    start, nothing, token = time.perf_counter(), [math.nan] * len(points), in_a_run.set(True)
    try:
        returned = f(points.copy() if vectorized else points[0].copy())
    except ServerError as error:
        return Outcome(0, nothing, 0.0, Fault(NO_SERVER, str(error)))
    except (Exception, SystemExit) as error:
        message = f"{type(error).__name__}: {error}"[:LONGEST_TEXT]
        if NEEDS_A_PROCESS.search(message):
            message += ". Give f a process of its own: isolate=True"
        trace = "" if isinstance(error, CommandError) else traceback.format_exc()[-2 * LONGEST_TEXT :]
        return Outcome(0, nothing, time.perf_counter() - start, Fault("exception", message, trace))
    finally:
        in_a_run.reset(token)
    seconds = time.perf_counter() - start
    if len(points) > 1 and isinstance(returned, np.ndarray | list) and _shape(returned) == (len(points), len(points)):
        return Outcome(0, nothing, seconds, Fault("exception", "f returned a square array, which has two readings"))
    returned = _by_name(returned, f, len(points) if vectorized else None, response) or returned
    if isinstance(returned, Mapping) and returned:
        named = _with_entries(returned, response, vectorized)
        columns = {name: _entries(each, len(points), vectorized, name == response) for name, each in named.items()}
        responses = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        found = (entry_of(each, response) for each in responses)
        entries = [_not_among(response, list(columns)) if entry is None else entry for entry in found]
        source = "\n".join(f"{name}:\n{each.source}" for name, each in named.items() if isinstance(each, Printed))
        bounded = named.get(response) if isinstance(response, str) else None
    else:
        entries, responses, bounded = _entries(returned, len(points), vectorized, True), None, returned
        source = returned.source if isinstance(returned, Printed) else ""
        if response is not None:
            by_rows = ", nor an array with a row for each point" if vectorized else ""
            mend = f". {ONE_NUMBER}" if isinstance(response, Formula) and isinstance(entries[0], float) else ""
            entries = [f"f returned {returned!r:.200}, not a dict that holds {response!r}{by_rows}{mend}"] * len(points)
    fault = next((Fault("value", entry) for entry in entries if isinstance(entry, str)), None)
    values = [math.nan if isinstance(entry, str) else entry for entry in entries]
    has_a_value = not isinstance(bounded, float) and not all(map(math.isnan, values))
    is_boolean = has_a_value and np.asarray(bounded).dtype == bool
    return Outcome(0, values, seconds, fault, source, responses, is_boolean=is_boolean)


def _with_entries(returned: Mapping[Any, Any], response: Wanted, vectorized: bool) -> dict[str, Any]:
    """By name, with each array taken apart if it is short, or if a formula takes it."""
    named: dict[str, Any] = {}
    for name, each in returned.items():
        shape = () if isinstance(each, float) else _shape(each)
        length = shape[-1] if len(shape) == 1 + vectorized else 0
        is_kept = 1 < length <= LONGEST_ARRAY and name != response and np.asarray(each).dtype.kind in "fiu"
        if is_kept or (length and isinstance(response, Formula) and name in response.arrays):
            named |= {f"{name}[{k}]": entry for k, entry in enumerate(np.ma.asarray(each).T)}
        else:
            named[str(name)] = each
    return named


def _shape(returned: Any) -> tuple[int, ...]:
    try:
        return np.shape(returned)
    except (ValueError, TypeError):
        return ()


def _by_name(returned: Any, f: Any, rows: int | None, response: Wanted) -> dict[str, Any] | None:
    """Several outputs as responses. `rows` are those of a vectorized call, whose outputs are columns or a tuple."""
    if isinstance(returned, float | Mapping):
        return None
    shape = _shape(returned)
    if rows is None and len(shape) == 1:
        outputs, labels = list(returned), getattr(returned, "index", None)
    elif len(shape) == 2 and isinstance(returned, tuple) and shape[1] == rows:
        outputs, labels = list(returned), None
    elif len(shape) == 2 and shape[0] == rows:
        outputs, labels = list(np.ma.asarray(returned).T), getattr(returned, "columns", None)
    else:
        return None
    if len(outputs) == 1 and response is None:
        return None
    labels = list(labels) if isinstance(labels, Collection) else []
    labels = getattr(returned, "_fields", None) or output_names(f) or labels
    is_named = all(isinstance(label, str) for label in labels) and len(set(labels)) == len(outputs)
    return dict(zip(labels if is_named else (f"y{k + 1}" for k in range(len(outputs))), outputs, strict=True))


def _not_among(response: Wanted, names: list[str]) -> str:
    if response is None:
        return f"f returned {', '.join(names):.200}. Say which to bound, as in response={names[0]!r}"
    if isinstance(response, Formula):
        return f"f returned {', '.join(names):.200}, and the formula needs {', '.join(response.responses):.200}"
    return f"f returned no {response!r}. {suggestion(response, names)}"


def _entries(returned: Any, count: int, vectorized: bool, takes_booleans: bool) -> list[float | str]:
    """For each row a finite number, or else why there is none."""
    if isinstance(returned, CommandError):
        return [str(returned)[:LONGEST_TEXT]] * count
    if (values := _numbers(returned, count, vectorized, takes_booleans)) is None:
        wanted = f"an array of shape ({count},)" if vectorized else "one number"
        return [f"f returned {returned!r:.200}, not {wanted}"] * count
    return [y if math.isfinite(y) else f"f returned {y}, not a finite number" for y in values]


def _numbers(returned: Any, count: int, vectorized: bool, takes_booleans: bool) -> list[float] | None:
    try:
        if not vectorized and isinstance(returned, Real | Decimal) and not isinstance(returned, bool):
            return [float(returned)]
        array = np.ma.asarray(returned)
    except (ValueError, TypeError, OverflowError):
        return None
    fits = array.shape in ((count,), (count, 1)) if vectorized else array.size == 1
    is_numeric = array.dtype.kind in "fiu" or (takes_booleans and array.dtype == bool)
    return np.ma.filled(array.astype(float), np.nan).ravel().tolist() if fits and is_numeric else None
