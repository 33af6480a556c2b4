"""Each value beside what kriging had predicted for it, before the call was made."""

import numpy as np

from ..arrays import Floats, row_keys
from ..methods.kriging.validation import Validation
from ..methods.kriging.with_formula import name_of_records
from ..record import Record


def predictions_of(result: Record) -> dict[str | None, Floats]:
    """By response, a column for each call in order: its value, and its prediction less, with and plus one deviation.

    Left out are the first calls, which nothing predicted, and those of the search far from the law.
    """
    columns: dict[str | None, Floats] = {result.response: result.values}
    if formula := result.parsed:
        rows = np.array([formula.row(each) for each in result.responses_by_call()]).reshape(-1, len(formula.outputs))
        columns = dict(zip(map(name_of_records, formula.outputs), rows.T, strict=True))
    found = {name: _beside(result, name, values) for name, values in columns.items()}
    return {name: table for name, table in found.items() if table.size}


def _beside(result: Record, response: str | None, values: Floats) -> Floats:
    (validation := Validation(len(result.names), response)).recall(result.plans)
    by_point = dict(zip(row_keys(result.points), values.tolist(), strict=True))
    rounds = [np.vstack([each.values(by_point), each.likely])[:, ~each.far] for each in validation.rounds]
    table = np.hstack([np.empty((4, 0)), *rounds])
    return table[:, ~np.isnan(table[0]) & table[1:].any(axis=0)]
