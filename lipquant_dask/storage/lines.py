"""This module writes and parses the lines of a journal, which docs/reference/file-formats.md describes.

A journal is the file that stores a run's calls, with one JSON object on each line. After the header, a line holds a
call, a new description of the model, or a *record*, which is any other fact about the run. An `Outcome` is what a call
gave, and a `Fault` is the reason why a call or one of its responses has no finite value.
"""

from __future__ import annotations

import contextlib
import json
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ..common.arrays import Floats, points_from_keys, row_keys
from ..common.codes import Texts, code_of, decoded
from ..errors import Failure, Fault, JournalError, Responses
from ..models.calls.call import Outcome
from ..problem.formulas.formula import Wanted, entry_of
from ..problem.table import CallTable
from . import migration

FORMAT, VERSION = "lipquant-journal", 4
OPENING = json.dumps({"format": FORMAT})[:-1].encode()
LINES_AT_ONCE = 500
MALFORMED = (ValueError, KeyError, TypeError, OverflowError, RecursionError, AttributeError)


def header_line(d: int, model: dict[str, str], names: tuple[str, ...]) -> bytes:
    return json.dumps({"format": FORMAT, "version": VERSION, "d": d, "inputs": names, "model": model}).encode() + b"\n"


def outcome_lines(points: Floats, outcomes: list[Outcome], texts: Texts) -> bytes:
    """Return a line for each point of these outcomes, whose row numbers index `points`.

    A finite double is written by `repr`, which is valid JSON and reads back exactly.
    """
    lines = []
    for row, values, seconds, fault, source, responses, copied_noise, _, wording, *_, gradients in outcomes:
        for k, (x, y) in enumerate(zip(points[row : row + len(values)].tolist(), values, strict=True)):
            result = f'"y": {y!r}' if fault is None else f'"error": {json.dumps(as_plain_data(fault))}'
            if responses:
                entries = {name: as_plain_data(entry) for name, entry in responses[k].items()}
                named = f'"responses": {json.dumps(entries, allow_nan=False)}'
                result = f"{named}, {result}" if fault and fault not in responses[k].values() else named
            result += f', "gradients": {json.dumps(gradients[k])}' if gradients else ""
            result += f', "wording": {json.dumps(wording)}' if wording else ""
            result += f', "source": {json.dumps(source)}' if source else ""
            result += ', "copied_noise": true' if copied_noise else ""
            point = f'{json.dumps(decoded(x, texts))}, "text": true' if texts else repr(x)
            lines.append(f'{{"x": {point}, {result}, "seconds": {seconds / len(values):.3g}}}\n')
    return "".join(lines).encode()


def call_lines(table: CallTable, keys: list[bytes]) -> bytes:
    """Return the lines for the calls with these `keys`. Each is given the mean time of the table's calls."""
    seconds, outcomes = table.seconds / max(len(table.values), 1), []
    for row, key in enumerate(keys):
        failure, responses = table.failures.get(key), table.responses.get(key)
        outcome = Outcome(row, [table.values[key]], seconds, failure.fault if failure else None)
        outcome = outcome._replace(gradients=[table.gradients[key]] if key in table.gradients else None)
        outcomes.append(outcome._replace(responses=[responses] if responses else None, copied_noise=table.copied_noise))
    outcomes[:1] = [first._replace(wording=table.wording) for first in outcomes[:1]]
    return outcome_lines(points_from_keys(keys, table.d), outcomes, table.texts)


def as_plain_data(entry: float | Fault) -> float | dict[str, str]:
    """Return a response in the form that JSON can hold: a number as it is, and a `Fault` as a dict."""
    return (
        {key: text for key, text in entry._asdict().items() if text or key == "message"}
        if isinstance(entry, Fault)
        else entry
    )


def responses_in(stored: dict[str, Any]) -> Responses:
    """Return the responses that were stored as JSON."""
    return {name: Fault(**x) if isinstance(x, dict) else x for name, x in migration.responses(stored).items()}


def record_lines(records: Iterable[dict[str, Any]]) -> bytes:
    return "".join(json.dumps(record, allow_nan=False) + "\n" for record in records).encode()


def as_tuples(value: Any) -> Any:
    """Return a value that was stored as JSON, with tuples in place of its lists."""
    if isinstance(value, dict):
        return {key: as_tuples(item) for key, item in value.items()}
    return tuple(map(as_tuples, value)) if isinstance(value, list) else value


def read_header(line: bytes, name: str) -> dict[str, Any]:
    """Parse a journal's first line. Raise if it is invalid, or of a newer format. `name` is the file's name."""
    try:
        header = json.loads(line)
        ours = header["format"] == FORMAT
        newer = ours and header["version"] > VERSION
        is_valid = newer or (
            ours and int(header["d"]) == len(header["inputs"]) > 0 and isinstance(header["model"], dict)
        )
    except MALFORMED:
        is_valid = False
    if not is_valid:
        raise JournalError(
            f"{name} is not a journal, or its line 1 is damaged. Restore that line, or name another file."
        )
    if newer:
        raise JournalError(f"{name} has format version {header['version']}. Upgrade lipquant-dask to read it.")
    return header


def read_lines(lines: list[bytes], header: dict[str, Any], into: CallTable) -> Iterator[int]:
    """Add the valid lines to the table `into`, and yield the index of each damaged line.

    A line that describes a changed model updates `header`.
    """
    for start in range(0, len(lines), LINES_AT_ONCE):
        chunk = lines[start : start + LINES_AT_ONCE]
        with contextlib.suppress(*MALFORMED):  # Parsing a chunk is fast. Only a damaged one is parsed line by line.
            _store_lines(chunk, header, into)
            continue
        for index, line in enumerate(chunk, start):
            try:
                _store_lines([line] if line.strip() else [], header, into)
            except MALFORMED:
                yield index


def _store_lines(lines: list[bytes], header: dict[str, Any], into: CallTable) -> None:
    """Add all of these lines to the table `into`, or raise and add none. Several lines must all be calls."""
    entries = json.loads(b"[" + b",".join(lines) + b"]")
    if len(entries) != len(lines):
        raise ValueError
    if len(entries) == 1 and list(entries[0]) == ["model"]:
        header["model"] = dict(entries[0]["model"])
    elif len(entries) == 1 and "x" not in entries[0]:
        into.records += map(as_tuples, migration.records_in_line(entries[0]))
    elif entries:
        _store_calls(entries, into)


def _store_calls(records: list[dict[str, Any]], into: CallTable) -> None:
    """Validate these parsed lines, each of which is one call, and then add them all to the table `into`."""
    points, texts = np.array([record["x"] for record in records]), {}
    if points.dtype.kind == "U":
        if not all(record["text"] for record in records):
            raise ValueError
        texts = {code_of(x): x for record in records for x in record["x"] if isinstance(x, str)}
        records = [r | {"x": [code_of(x) if isinstance(x, str) else x for x in r["x"]]} for r in records]
        points = np.array([record["x"] for record in records])
    seconds = math.fsum([record["seconds"] for record in records])
    if points.shape != (len(records), into.d) or not np.isfinite(points).all() or points.dtype.kind == "b":
        raise ValueError
    keys = row_keys(points.astype(float))
    plain = {key: r["y"] for key, r in zip(keys, records, strict=True) if "error" not in r and "responses" not in r}
    others = [(key, r) for key, r in zip(keys, records, strict=True) if "error" in r or "responses" in r]
    if others and len(set(keys)) < len(keys):
        raise ValueError  # A failure and a later value at the same point must be stored one by one.
    named = {key: responses_in(r["responses"]) for key, r in others if "responses" in r}
    numbers = [*plain.values(), *(y for each in named.values() for y in each.values() if not isinstance(y, Fault))]
    if not set(map(type, numbers)) <= {float, int} or not all(map(math.isfinite, numbers)):
        raise ValueError
    entries: dict[bytes, Any] = {key: _entry(record, named.get(key, {}), into.wanted) for key, record in others}
    wordings = [dict(record["wording"]) for record in records if "wording" in record]
    gradients = {key: as_tuples(dict(r["gradients"])) for key, r in zip(keys, records, strict=True) if "gradients" in r}
    for each in (x for own in gradients.values() for x in own.values() if not isinstance(x, str)):
        if len(each) != into.d or not all(map(math.isfinite, each)):
            raise ValueError
    # All the lines are valid, so they can now be stored.
    if into.wanted is None:
        entries |= plain
    else:
        into.unnamed |= plain
        entries = {key: entry for key, entry in entries.items() if math.isnan(into.values.get(key, math.nan))}
    failed = {key: entries[key] for key, _ in others if isinstance(entries.get(key), Failure)}
    into.put({key: math.nan if key in failed else entries[key] for key in keys if entries.get(key) is not None})
    for key in [key for key in keys if key in into.failures] if into.failures else ():
        if not math.isnan(into.values[key]):
            into.failures.pop(key, None)
    into.failures |= failed
    for key, responses in named.items():
        into.put_responses(key, responses)
    into.sources |= {key: str(r["source"]) for key, r in zip(keys, records, strict=True) if "source" in r}
    into.texts |= texts
    into.gradients |= gradients
    for wording in wordings:
        into.wording = wording | into.wording
    into.seconds += seconds
    into.copied_noise |= any("copied_noise" in record for record in records)


def _entry(record: dict[str, Any], responses: Responses, response: Wanted) -> float | Failure | None:
    """Return the value or the `Failure` that one parsed line gives for `response`, or None if it gives neither."""
    entry = entry_of(responses, response)
    if isinstance(entry, Fault):
        return Failure(tuple(record["x"]), *entry)
    if entry is None and "error" in record and (response is not None or "responses" not in record):
        return Failure(tuple(record["x"]), **record["error"])
    return entry
