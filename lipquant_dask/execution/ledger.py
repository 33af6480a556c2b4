"""Every evaluation of a run. Through it, f is never called twice at a point, and nothing finished is lost."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from ..errors import Failure
from ..problem.arrays import Floats, real_array, row_keys
from .calls import Outcome
from .records import Evaluations, outcome_lines

#: Each value is written at once. It is synced at once too, unless f is quicker than the disk.
UNSYNCED_SECONDS = 0.002


class Store(Protocol):
    """A journal, or the like."""

    evaluations: Evaluations

    def append(self, lines: bytes, sync: bool) -> None: ...


def known_evaluations(known: Any, d: int) -> Evaluations:
    if known is None:
        return Evaluations(d)
    if not isinstance(known, tuple | list) or len(known) != 2:
        raise TypeError("known must be a pair: (points, values).")
    points, values = real_array(known[0], "The points of known"), real_array(known[1], "The values of known")
    if points.ndim == 1 and (d == 1 or not points.size):
        points = points.reshape(-1, d)
    if values.ndim != 1 or points.shape != (len(values), d):
        raise ValueError(f"known must have the shapes (n, {d}) and (n,), not {points.shape} and {values.shape}.")
    evaluations = Evaluations(d)
    for key, point, value in zip(row_keys(points), points, values.tolist(), strict=True):
        if evaluations.values.setdefault(key, value) != value:
            raise ValueError(f"known gives two values at {point.tolist()}. Keep one.")
    return evaluations


class Ledger:
    def __init__(self, known: Evaluations, stores: Sequence[Store]) -> None:
        self.all, self._stores = known, stores
        for store in stores:
            self.all.update(store.evaluations)
        #: The points that count against the budget, in the order asked, which the cluster cannot change.
        self._used: dict[bytes, None] = {}
        self._asked: list[bytes] = []
        self._keys: list[bytes] = []
        self._points = np.empty((0, known.d))
        self._unsynced = 0.0
        self.calls = self.new_calls = 0
        self.new_failures: list[Failure] = []

    def forget_failures(self) -> Floats:
        """Make the stored failures eligible again, and return their points."""
        points, _ = self.all.arrays(self.all.failures)
        for key in self.all.failures:
            del self.all.values[key]
            self._used.pop(key, None)
        self.all.failures.clear()
        return points

    def begin(self, points: Floats) -> Floats:
        """Those of a round's points that have no outcome yet. The rows given to `record` are of these."""
        self._asked, known = row_keys(points), self.all.values
        self._keys = list(dict.fromkeys([key for key in self._asked if key not in known]))
        self._points = np.frombuffer(b"".join(self._keys)).reshape(-1, self.all.d)
        return self._points

    def record(self, outcomes: list[Outcome]) -> None:
        for row, values, seconds, fault in outcomes:
            self.all.values.update(zip(self._keys[row : row + len(values)], values, strict=True))
            if fault:
                failure = self.all.failures[self._keys[row]] = Failure(tuple(self._points[row].tolist()), *fault)
                self.new_failures.append(failure)
            self.all.seconds += seconds
            self._unsynced += seconds
            self.calls += len(values)
            self.new_calls += len(values)
        if self._stores and outcomes:
            self._write(outcome_lines(self._points, outcomes), sync=self._unsynced >= UNSYNCED_SECONDS)

    def end(self) -> Floats:
        """The values at all the round's points."""
        self._write(b"", sync=bool(self._unsynced))
        asked, self._asked = self._asked, []
        self._used |= dict.fromkeys(asked)
        self.calls = len(self._used)
        return np.fromiter(map(self.all.values.__getitem__, asked), float, len(asked))

    def used(self) -> tuple[Floats, Floats, tuple[Failure, ...]]:
        """The points and values that count so far, with those of a round that was cut short, and the failures."""
        keys = self._used | dict.fromkeys(key for key in self._asked if key in self.all.values)
        points, values = self.all.arrays(keys)
        failures = [self.all.failures[key] for key in row_keys(points[np.isnan(values)])]
        return points[~np.isnan(values)], values[~np.isnan(values)], tuple(failures)

    def _write(self, lines: bytes, sync: bool) -> None:
        for store in self._stores:
            store.append(lines, sync)
        if sync:
            self._unsynced = 0.0
