"""This module converts a result to strictly valid JSON, and back."""

import json
import math
import os
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..bounds.standing import Candidate
from ..errors import Failure, Fault
from ..laws.serialization import from_spec, to_spec
from ..methods.design.interpolation import ProbabilityCurve
from ..methods.design.optimum import ChosenDesign, LimitAtDesign
from ..methods.kriging.estimation import Range
from . import migration
from .lines import as_tuples, responses_in
from .outputs import Kind, write_output
from .record import Record, Round
from .several import Answers, Several, each_of

FORMAT, VERSION = "lipquant-result", 5
RESULT = Kind("a saved result", rb'\{\s*"format": "lipquant-result"')
#: JSON has no infinity or NaN, so a null under one of these keys is read as the value given here.
NULLS = {"value": math.nan, "lower": -math.inf, "upper": math.inf}
#: Under these keys, any other infinity is stored as the text "inf" or "-inf".
ESTIMATES = (*NULLS, "if_counted", "unchecked_value")
#: Each of these fields maps the names of responses to arrays, in which NaN is stored as null.
BY_RESPONSE = ("responses", "gradients")


def plain(value: Any) -> Any:
    """Return the value as lists, dicts, text and numbers. A float that is not finite becomes None."""
    if is_dataclass(value):
        value = {each.name: getattr(value, each.name) for each in fields(value)}
    if isinstance(value, Fault):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.ndarray):
        return value.tolist()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_text(answers: Answers) -> str:
    """Return one result or several as JSON. Several share the fields on which they agree, such as their points."""
    first, *_ = own = list(map(_as_plain_data, each_of(answers)))
    shared = {key: x for key, x in first.items() if all(each[key] == x for each in own[1:])}
    if isinstance(answers, Several):
        shared["results"] = [{key: x for key, x in each.items() if key not in shared} for each in own]
    return json.dumps({"format": FORMAT, "version": VERSION, **shared}) + "\n"


def _as_plain_data(result: Record) -> dict[str, Any]:
    columns = {key: getattr(result, key) for key in BY_RESPONSE}
    columns = {key: own and {name: x.tolist() for name, x in own.items()} for key, own in columns.items()}
    data = plain(vars(result) | {"law": None} | columns) | {"law": to_spec(result.law)}
    for own, stored in zip((result, *result.history), (data, *data["history"]), strict=True):
        stored |= {
            key: str(x) for key in ESTIMATES if math.isinf(x := getattr(own, key, None) or 0) and x != NULLS.get(key)
        }
    return data


def save(answers: Answers, path: str | os.PathLike[str]) -> None:
    write_output(Path(path), as_text(answers), RESULT)


def load(path: str | os.PathLike[str]) -> Answers:
    return from_text(Path(path).read_bytes(), str(path))


def from_text(text: str | bytes, source: str) -> Answers:
    """Parse saved results of any supported version. `source` names the text in error messages."""
    try:
        record = json.loads(text)
        kind, version = record.pop("format"), record.pop("version")
        if kind != FORMAT:
            raise KeyError("format")
        if version < VERSION:
            return migration.with_causes_of_failures(_result_of(migration.result_fields(record)))
        if version == VERSION:
            own = record.pop("results", None)
            return Several(_result_of(record | each) for each in own) if own else _result_of(record)
    except (ValueError, KeyError, TypeError, AttributeError, IndexError) as error:
        raise ValueError(f"{source} is not a whole result written by Result.save ({error!r}).") from None
    raise ValueError(f"{source} has format version {version}. Upgrade lipquant-dask to read it.")


def _result_of(record: dict[str, Any]) -> Record:
    """Rebuild one result from the fields that JSON stored."""
    columns: dict[str, Any] = {key: record.get(key) for key in BY_RESPONSE}
    rebuilt = {
        "box": np.array(record["box"], dtype=float),
        "points": np.array(record["points"], dtype=float).reshape(-1, len(record["names"])),
        "values": np.array(record["values"], dtype=float),
        "failures": tuple(map(_failure_of, record["failures"])),
        "history": tuple(map(round_of, record["history"])),
        "law": from_spec(record["law"]),
        "curves": tuple(map(_curve_of, record.get("curves", ()))),
        "chosen": record.get("chosen") and _design_of(record["chosen"]),
        **{key: own and {name: np.array(x, dtype=float) for name, x in own.items()} for key, own in columns.items()},
    }
    return Record(**_restored({key: record[key] for key in record.keys() - rebuilt.keys()}), **rebuilt)


def _curve_of(record: dict[str, Any]) -> ProbabilityCurve:
    ranges = tuple(Range(*np.array(each, float).tolist()) for each in record["probabilities"])
    return replace(ProbabilityCurve(**_restored(record)), probabilities=ranges)


def _design_of(record: dict[str, Any]) -> ChosenDesign:
    limits = [LimitAtDesign._make(math.nan if x is None else x for x in each) for each in record["limits"]]
    return replace(ChosenDesign(**_restored(record)), limits=tuple(limits))


def _failure_of(record: dict[str, Any]) -> Failure:
    responses = record.get("responses")
    return replace(Failure(**_restored(record)), responses=responses and responses_in(responses))


def round_of(record: dict[str, Any]) -> Round:
    """Rebuild a `Round` of a result's history from the dict that JSON stored."""
    candidates = tuple(Candidate(**_restored(each)) for each in record["candidates"])
    return replace(Round(**_restored(record)), candidates=candidates)


def _restored(record: dict[str, Any]) -> dict[str, Any]:
    """Return the stored fields with lists turned back into tuples, and nulls into infinities or NaN where needed."""
    restored = {key: NULLS.get(key) if value is None else as_tuples(value) for key, value in record.items()}
    restored |= {key: float(text) for key in ESTIMATES if isinstance(text := restored.get(key), str)}
    if "lipschitz" in restored:
        restored["lipschitz"] = _with_infinities(restored["lipschitz"])
    if restored.get("f_range"):
        restored["f_range"] = _with_infinities((restored["f_range"],))[0]
    return restored


def _with_infinities(slopes: Any) -> Any:
    """Return stored slope bounds with each null end of a (least, greatest) pair replaced by an infinity."""
    if isinstance(slopes, dict):
        return {part: _with_infinities(each) for part, each in slopes.items()}
    if isinstance(slopes, tuple) and isinstance(slopes[0], tuple):
        return tuple((-math.inf if a is None else a, math.inf if b is None else b) for a, b in slopes)
    return slopes
