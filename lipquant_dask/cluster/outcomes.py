"""Encoding the result or the error of a detached run as JSON, so that collecting it needs no unpickling."""

import builtins
import json
from typing import Any

import numpy as np

from .. import errors
from ..results.result import AnyResult, as_result
from ..storage import results

#: The documented attributes of this package's exceptions, which are encoded with them. `partial`, the result so far, is
#: encoded separately.
ATTRIBUTES = ("point", "points", "values", "slope", "traceback")


def as_text(outcome: AnyResult | BaseException) -> str:
    """Return a run's result, or its exception with any partial result, as JSON."""
    if not isinstance(outcome, BaseException):
        return json.dumps({"result": results.as_text(outcome)})
    kinds = [kind.__name__ for kind in type(outcome).__mro__]
    record: dict[str, Any] = {"kinds": kinds, "message": str(outcome), "notes": getattr(outcome, "__notes__", [])}
    if type(outcome).__module__ == errors.__name__:
        record |= {name: np.asarray(x).tolist() for name, x in vars(outcome).items() if name in ATTRIBUTES}
    return json.dumps(record | ({"result": results.as_text(outcome.partial)} if hasattr(outcome, "partial") else {}))


def from_text(text: str) -> AnyResult | Exception:
    """Return the result or the exception that `as_text` encoded.

    An exception from another package is rebuilt as its nearest built-in base class.
    """
    record = json.loads(text)
    result = as_result(results.from_text(record["result"], "The run's result")) if "result" in record else None
    if result is not None and "kinds" not in record:
        return result
    known = vars(builtins) | vars(errors)
    kinds = (known.get(name) for name in record["kinds"] if not name.startswith("Unicode"))
    error: Any = next(x for x in kinds if isinstance(x, type) and issubclass(x, Exception))(record["message"])
    for note in record["notes"]:
        error.add_note(note)
    for name in record.keys() & ATTRIBUTES:
        setattr(error, name, np.array(record[name]) if isinstance(record[name], list) else record[name])
    vars(error).update({} if result is None else {"partial": result})
    return error
