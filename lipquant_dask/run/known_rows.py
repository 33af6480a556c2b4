"""The caller's own rows, as the evaluations with which a run begins."""

from __future__ import annotations

import math

from ..arrays import row_keys
from ..errors import Failure
from ..journal.lines import Evaluations
from ..matching.known import Known


def evaluations_of(known: Known, response: str | None) -> Evaluations:
    found, keys = Evaluations(known.points.shape[1], response), row_keys(known.points)
    for name, column in known.columns.items():
        values: dict[bytes, float] = {}
        for key, point, y in zip(keys, known.points, column.tolist(), strict=True):
            if not math.isnan(y) and values.setdefault(key, y) != y:
                raise ValueError(
                    f"known gives two values at {point.tolist()}. Keep one, or give the points all their digits."
                )
        if name == response:
            found.values = {key: values.get(key, math.nan) for key in keys}
        for key, y in values.items() if name is not None and len(known.columns) > 1 else ():
            found.put_responses(key, {str(name): y})
    for k, key in enumerate(keys):
        if math.isnan(found.values[key]):
            cause, message = known.reasons[k] if known.reasons else ("", "")
            point = tuple(known.points[k].tolist())
            found.failures[key] = Failure(point, cause or "value", message or "known has no value here")
    return found
