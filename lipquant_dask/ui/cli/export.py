"""Converts a journal, the file of a run's calls, to a CSV table that is safe to open in a spreadsheet."""

import csv
import io
from collections import defaultdict
from typing import Any

import numpy as np

from ...bounds.known_points import is_more_than_noise, known_errors
from ...campaign.job import Job
from ...common.arrays import points_from_keys, row_keys
from ...common.codes import decoded
from ...common.text import as_cell
from ...errors import Fault
from ...laws.scenarios import Scenarios
from ...problem.matching.known import FAILURE, MESSAGE, TOLD_ROUNDED, VALUE, derivative_label
from ...problem.table import CallTable
from ...storage.journal import Contents


def labels_by_point(job: Job) -> dict[str, dict[bytes, str]]:
    """Return, for each column that labels the rows of the job's table, the text at each call's key.

    Rows that have the same inputs share a call, and their labels are joined.
    """
    problem, found = job.problem, dict[str, dict[bytes, str]]()
    for name, texts in (problem.source.labels if isinstance(problem.source, Scenarios) else {}).items():
        at_key = defaultdict(list)
        for key, text in zip(row_keys(problem.to_call(problem.law.rows)[:, : len(job.names)]), texts, strict=True):
            at_key[key].append(text)
        found[name] = {key: "; ".join(dict.fromkeys(own)) for key, own in at_key.items()}
    return found


def as_csv(contents: Contents, labels: dict[str, dict[bytes, str]]) -> str:
    """Return the journal as CSV text, with a row for each point and columns for inputs, outputs, gradients and failure.

    The `labels` of a table's rows come first. `contents` must have been read with no response chosen. The `values` of
    its table are then those of the calls in which the model returned one unnamed number.
    """
    evaluations, table = contents.table, io.StringIO()
    names = list(dict.fromkeys(name for responses in evaluations.responses.values() for name in responses))
    plain = evaluations.values.keys() - evaluations.failures.keys() - evaluations.responses.keys()
    columns: list[str | None] = [*([None] if plain or not names else []), *names]
    gradients = [(name, x) for each in evaluations.gradients.values() for name, x in each.items()]
    differentiated = list(dict.fromkeys(name for name, x in gradients if not isinstance(x, str)))
    writer = csv.writer(table, lineterminator="\n")
    headings = [
        *labels,
        *contents.header["inputs"],
        *(VALUE if name is None else name for name in columns),
        *(derivative_label(name, x) for name in differentiated for x in contents.header["inputs"]),
        FAILURE,
        MESSAGE,
    ]
    writer.writerow(map(as_cell, headings))
    rounded = _rounded_calls(evaluations)
    for key, point in zip(evaluations.keys, points_from_keys(evaluations.keys, evaluations.d).tolist(), strict=True):
        inputs = [as_cell(x) if isinstance(x, str) else x for x in decoded(point, evaluations.texts)]
        *values, cause, message = _output_cells(evaluations, key, columns)
        message = f"{TOLD_ROUNDED} {message}".strip() if key in rounded else message
        own = (evaluations.gradients.get(key, {}).get(name, "") for name in differentiated)
        derivatives = [x for each in own for x in ([""] * evaluations.d if isinstance(each, str) else each)]
        texts = (as_cell(each.get(key, "")) for each in labels.values())
        writer.writerow([*texts, *inputs, *values, *derivatives, cause, message])
    return table.getvalue()


def _rounded_calls(table: CallTable) -> set[bytes]:
    """Return the keys of the calls that were told with rounded inputs, or with fewer digits than their column shows."""
    rounded, shown = set[bytes](), dict[str, dict[bytes, float]]()
    for record in table.records_of("rounding"):
        keys = row_keys(points := np.array(record["points"]))
        rounded.update(row_keys(points[is_more_than_noise(np.array(record["moves"]), points).any(axis=1)]))
        for name, errors in record["errors"].items():
            if name not in shown:
                shown[name] = _errors_shown(table, name if name in table.names else None)
            rounded.update(key for key, x in zip(keys, errors, strict=True) if x > 1.01 * shown[name].get(key, x))
    return rounded


def _errors_shown(table: CallTable, response: str | None) -> dict[bytes, float]:
    """Return the rounding error that `known` would infer for each value of one response."""
    values = table.values_of(response)
    errors = known_errors(False, points_from_keys(values, table.d), np.array(list(values.values())))
    return dict(zip(values, errors.tolist(), strict=True))


def _output_cells(evaluations: CallTable, key: bytes, columns: list[str | None]) -> list[Any]:
    """Return the cells of one point's row that follow its inputs: the values, the cause of failure and the message."""
    entries: dict[Any, float | Fault] = dict(evaluations.responses.get(key, {}))
    if not entries and (failure := evaluations.failures.get(key)):
        return [*[""] * len(columns), as_cell(failure.cause), _on_one_line(failure.message)]
    entries = entries or {None: evaluations.values[key]}
    faults = {name: entry for name, entry in entries.items() if isinstance(entry, Fault)}
    reasons = " ".join(f"{name}: {fault.message}" for name, fault in faults.items())
    cause = next((fault.cause for fault in faults.values()), "")
    return [
        *("" if name in faults else entries.get(name, "") for name in columns),
        as_cell(cause),
        _on_one_line(reasons),
    ]


def _on_one_line(message: str) -> str:
    """Return the message as a one-line cell that a spreadsheet will not run as a formula."""
    return as_cell(" ".join(message.split()))
