"""The table of calls, which is the one place that holds the values of the model f.

The table knows nothing of any question or method. A point is identified by its *key*, the bytes of its coordinates. A
*response* is one of the named numbers that a call returns, and the *wanted* responses are those that the run needs. A
*failure* is a call that gave no finite value for something wanted, as after a crash, and a *fault* is the reason why
one response has no finite value. A *record* is a fact about the run other than a call, such as a batch of random draws.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from ..common.arrays import Floats, points_from_keys
from ..errors import Failure, Fault, Gradients, Responses
from .formulas.formula import THE_NUMBER, Formula, Wanted, entry_of

#: Each record is a dict that JSON can hold. Its entry "kind" is one of these: see docs/reference/file-formats.md.
RecordKind = Literal[
    "block",
    "given",
    "repeats",
    "predictions",
    "importance",
    "design",
    "check",
    "model_change",
    "dependencies",
    "pending",
    "rounding",
    "gradient_check",
    "coarse",
]


@dataclass
class CallTable:
    """Each point at which f has been called, with its responses or its failure, and the points that are pending.

    A call has succeeded if it gave everything that is `wanted`. A later entry for a point replaces an earlier one.
    """

    d: int
    wanted: Wanted = None
    #: This holds the first wanted output of each call that has ended, or NaN if the call failed.
    values: dict[bytes, float] = field(default_factory=dict)
    failures: dict[bytes, Failure] = field(default_factory=dict)
    #: These are all the responses of each call, if f returned several.
    responses: dict[bytes, Responses] = field(default_factory=dict)
    #: These are the gradients of each call, if the run asked for them.
    gradients: dict[bytes, Gradients] = field(default_factory=dict)
    #: These values were stored by a run in which f returned one unnamed number. That number may or may not be the
    #: response that is now wanted.
    unnamed: dict[bytes, float] = field(default_factory=dict)
    #: These points have been sent to f, and have no outcome yet.
    pending: dict[bytes, None] = field(default_factory=dict)
    #: These are the successful evaluations that the caller supplied in the option `known`. They may have been rounded.
    known: dict[bytes, Responses] = field(default_factory=dict)
    #: These are the records, in the order in which they were made.
    records: list[dict[str, Any]] = field(default_factory=list)
    #: This is the time spent in f, summed over the calls.
    seconds: float = 0.0
    #: These are the lines of a program's output from which the values were read.
    sources: dict[bytes, str] = field(default_factory=dict)
    #: This holds the words that a program printed beside each response, in the first call that gave it.
    wording: dict[str, str] = field(default_factory=dict)
    #: This is true if any call drew from a random generator that had been copied with f, so that different processes
    #: may repeat the same noise.
    copied_noise: bool = False
    #: These are the text values of the inputs, by their numeric codes.
    texts: dict[float, str] = field(default_factory=dict)

    @property
    def any_value(self) -> bool:
        """Return whether any call has succeeded."""
        return len(self.values) > len(self.failures)

    @property
    def holds_a_number(self) -> bool:
        """Return whether any response, wanted or not, has a value."""
        return self.any_value or bool(self.unnamed) or bool(self.names)

    @property
    def names(self) -> list[str]:
        """Return the names of the responses that have a value at some point."""
        entries = (entry for each in self.responses.values() for entry in each.items())
        return list(dict.fromkeys(name for name, value in entries if not isinstance(value, Fault)))

    @property
    def keys(self) -> list[bytes]:
        """Return the key of every point at which f was called."""
        return list(self.values | self.unnamed | self.responses)

    def records_of(self, *kinds: RecordKind) -> list[dict[str, Any]]:
        return [record for record in self.records if record["kind"] in kinds]

    @property
    def dependencies(self) -> dict[str, str]:
        """Return the latest stored state, usually a digest, of each file and environment variable that f has used."""
        return {key: state for record in self.records_of("dependencies") for key, state in record["states"].items()}

    def values_of(self, wanted: Wanted) -> dict[bytes, float]:
        """Return any response's values by key, omitting failed calls. None selects the values that have no name."""
        if wanted == self.wanted:
            return {key: y for key, y in self.values.items() if key not in self.failures}
        if wanted is None:
            return {key: y for key, y in self.unnamed.items() if key not in self.responses}
        entries = {key: entry_of(responses, wanted) for key, responses in self.responses.items()}
        return {key: y for key, y in entries.items() if not isinstance(y, Fault | None)}

    def responses_at(self, key: bytes) -> Responses:
        """Return the responses of a successful call, by the names that a formula has for them."""
        if isinstance(self.wanted, Formula):
            return self.responses[key]
        return self.responses.get(key, {}) | {self.wanted or THE_NUMBER: self.values[key]}

    def failure_at(self, key: bytes) -> Failure:
        """Return the failure at this point, with everything else that the call gave."""
        return replace(self.failures[key], responses=self.responses.get(key))

    def arrays(self, keys: Iterable[bytes] | None = None) -> tuple[Floats, Floats]:
        """Return the points and the values for `keys`, or for all the calls that have ended."""
        values = self.values.values() if keys is None else map(self.values.__getitem__, keys)
        points = points_from_keys(self.values if keys is None else keys, self.d)
        return points, np.fromiter(values, float, len(points))

    def put_responses(self, key: bytes, new: Responses) -> None:
        """Store a call's responses. A response that already has a finite value at this point keeps that value."""
        old = self.responses.get(key, {})
        self.responses[key] = old | new | {name: value for name, value in old.items() if not isinstance(value, Fault)}

    def put(self, entries: dict[bytes, float]) -> None:
        """Store values in their order of arrival. A new entry for a point whose call had failed moves to the end."""
        for key in self.failures.keys() & entries.keys() if self.failures else ():
            del self.values[key]
        self.values |= entries

    def update(self, other: CallTable) -> None:
        """Add the entries of `other`, except that a failure never replaces a value."""
        kept = {key: self.values[key] for key in other.failures if math.isfinite(self.values.get(key, math.nan))}
        self.put(other.values | kept)
        self.records += [record for record in other.records if record not in self.records]
        self.failures = {key: x for key, x in (self.failures | other.failures).items() if math.isnan(self.values[key])}
        self.seconds += other.seconds
        self.copied_noise |= other.copied_noise
        self.texts |= other.texts
        self.sources |= other.sources
        self.gradients |= other.gradients
        self.wording = other.wording | self.wording
        self.unnamed |= other.unnamed
        for key, responses in other.responses.items():
            self.put_responses(key, responses)

    def void_confirmations(self, terms: str) -> None:
        """Mark as unconfirmed every failure and fault whose confirmation is not labelled `terms`.

        A failure is *confirmed* once it is known to be the model's own, and not due to an outage. `terms` is a digest
        of the model's current version and of the options that decide whether a call fails.
        """
        self.failures |= {key: replace(x, confirmed="") for key, x in self.failures.items() if x.confirmed != terms}
        for responses in self.responses.values():
            faults = {name: entry for name, entry in responses.items() if isinstance(entry, Fault)}
            responses |= {name: x._replace(confirmed="") for name, x in faults.items() if x.confirmed != terms}

    def relabel_unnamed_records(self) -> None:
        """Assign to the wanted response the records of runs in which f returned one unnamed number.

        This is done only if every unnamed value equals the wanted response's value at the same point.
        """
        if not self.unnamed or any(self.values.get(key) != y for key, y in self.unnamed.items()):
            return
        for k, record in enumerate(self.records):
            if record["kind"] in ("block", "given", "predictions", "importance") and record.get("response") is None:
                self.records[k] = record | {"response": str(self.wanted)}
            elif record["kind"] == "repeats" and THE_NUMBER in record["responses"]:
                self.records[k] = record | {"responses": (*record["responses"], str(self.wanted))}
