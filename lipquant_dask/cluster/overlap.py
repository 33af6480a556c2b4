"""Protecting concurrent calls of a model that writes a scratch file with a fixed name, such as deck.txt.

The outcome of a call that used a scratch file is held back until no overlapping call can have used that file too. If
two slots (worker threads) have used it, the calls are repeated, with a copy of the working folder for each process. If
they still share a file, they run one at a time.
"""

import logging
import re
import time
from collections import deque
from dataclasses import dataclass, field

from ..common.arrays import Floats
from ..common.platforms import HAS_SESSIONS
from ..errors import ClusterError
from ..models.calls.backend import POLL_SECONDS, Relay, Sink
from ..models.calls.call import Outcome
from ..models.calls.observer import Trace
from ..models.calls.private_folder import Separation
from .bag import Bag

log = logging.getLogger("lipquant_dask")

#: Matches a number or a random token in a file name, which may differ from one call to the next.
VARIABLE_NAME_PART = re.compile(r"tmp\w{8}|[\da-f-]{8,}|-?\d[\d.e+-]*")
#: The number of seconds by which the clocks of two machines are assumed to differ at most.
CLOCK_SKEW = 60


@dataclass
class _WithheldOutcome:
    """An outcome that is withheld until it is known that no concurrent call used the same scratch file."""

    outcome: Outcome
    trace: Trace
    #: This is true if its slot has finished such a call before, and no earlier call used any of its files.
    has_new_names: bool
    #: The slots that have finished a call since this one ended, and so run no call that overlapped it.
    later: set[tuple[str, int, int]] = field(default_factory=set)


class SeparatingBackend(Relay):
    """A backend that detects concurrent calls that share a scratch file, and repeats them in isolation."""

    def __init__(self, bag: Bag) -> None:
        super().__init__(bag)
        self._bag, self._began, self._slots = bag, time.time(), 1
        #: The arrays of points that were sent, by their first row, and the number of points that await an outcome.
        self._sent: dict[int, Floats] = {}
        self._points_in_flight = 0
        self._held: list[_WithheldOutcome] = []
        #: The latest call that used each scratch file, with its point. Then, for each path with its varying parts
        #: masked, the actual path that each slot used.
        self._last_use_by_path: dict[str, tuple[Trace, bytes]] = {}
        self._paths_by_name_pattern: dict[str, dict[tuple[str, int, int], str]] = {}
        #: The slots that have finished a call with a scratch file, and the files of the calls that had new names.
        self._new_names: set[str] = set()
        self._slots_seen: set[tuple[str, int, int]] = set()
        #: The traces of the calls that may have shared a file. The list is filled from when sharing is detected until
        #: the calls in progress have ended.
        self._conflict_traces: list[Trace] = []
        #: The rows that are waiting to be sent or resent, and whether they must be sent one at a time.
        self._waiting: deque[range] = deque()
        self._is_serial = False
        self._error: ClusterError | None = None

    def slots(self, sink: Sink) -> int:
        self._slots = self._bag.slots(sink)
        return 1 if self._is_serial else self._slots

    def tick(self, busy: int, slots: int) -> None:
        self._slots = slots or self._slots
        super().tick(busy, min(slots, 1) if self._is_serial else slots)

    def send(self, first_row: int, points: Floats) -> None:
        if not (self._points_in_flight or self._waiting or self._held):
            self._sent.clear()
        self._sent[first_row] = points
        self._waiting.append(range(first_row, first_row + len(points)))
        self._send_waiting_rows()

    def adopt_running_calls(self, first_row: int) -> list[Floats]:
        for points in (adopted := self._bag.adopt_running_calls(first_row)):
            self._sent[first_row], first_row = points, first_row + len(points)
            self._points_in_flight += len(points)
        return adopted

    def collect(self, sink: Sink, seconds: float = POLL_SECONDS) -> None:
        had_conflict = bool(self._conflict_traces)
        super().collect(sink, seconds)
        if self._error:
            raise self._error
        if self._conflict_traces and not had_conflict:
            self._waiting += (withdrawn := self._bag.withdraw())
            self._points_in_flight -= sum(map(len, withdrawn))
        if self._conflict_traces and not self._points_in_flight:
            self._isolate_calls()
        self._send_waiting_rows()

    def abandon(self, sink: Sink) -> None:
        try:
            super().abandon(sink)
        finally:
            self._points_in_flight, self._held, self._waiting = 0, [], deque()

    def record(self, outcomes: list[Outcome]) -> None:
        """Forward the outcomes that no shared scratch file can have affected, and withhold or requeue the others."""
        passed = []
        for outcome in outcomes:
            self._points_in_flight -= len(outcome.values)
            if (trace := outcome.trace) and trace.scratch and not self._is_serial:
                self._withhold_and_check(outcome, trace)
            else:
                passed.append(outcome)
        if self._conflict_traces:
            self._conflict_traces += [each.trace for each in self._held]
            self._waiting += [_rows_of(each.outcome) for each in self._held]
            self._held = []
        are_clear = list(map(self._is_safe_to_release, self._held))
        passed += [each.outcome for each, is_clear in zip(self._held, are_clear, strict=True) if is_clear]
        self._held = [each for each, is_clear in zip(self._held, are_clear, strict=True) if not is_clear]
        super().record(passed)

    def _withhold_and_check(self, outcome: Outcome, trace: Trace) -> None:
        """Withhold the outcome, and check whether another slot has used one of its scratch files."""
        point = self._points(_rows_of(outcome))[0].tobytes()
        has_new_names = trace.slot in self._slots_seen and self._last_use_by_path.keys().isdisjoint(trace.scratch)
        self._slots_seen.add(trace.slot)
        self._new_names.update(trace.scratch if has_new_names else ())
        for each in self._held:
            each.later.add(trace.slot)
        for path in trace.scratch:
            other, its_point = self._last_use_by_path.get(path, (trace, point))
            is_held = any(each.trace is other for each in self._held)
            overlapped = other.ended > trace.ended - outcome.seconds and point != its_point
            if other.slot != trace.slot and self._slots > 1 and (overlapped or not self._name_differs_by_slot(path)):
                self._conflict_traces = self._conflict_traces or [trace._replace(scratch={path: trace.scratch[path]})]
                if overlapped and not is_held and (self._name_differs_by_slot(path) or path in self._new_names):
                    self._error = ClusterError(
                        f"Two calls used {path} at once, so a stored value may belong to another point. Give each call "
                        "a folder of its own, with tempfile.mkdtemp(), and begin a new journal."
                    )
            elif not self._conflict_traces:
                self._paths_by_name_pattern.setdefault(VARIABLE_NAME_PART.sub("#", path), {}).setdefault(
                    trace.slot, path
                )
            self._last_use_by_path[path] = trace, point
        self._held.append(_WithheldOutcome(outcome, trace, has_new_names))

    def _name_differs_by_slot(self, path: str) -> bool:
        """Return whether different slots have been seen to use different variants of this file name."""
        return len(set(self._paths_by_name_pattern.get(VARIABLE_NAME_PART.sub("#", path), {}).values())) > 1

    def _is_safe_to_release(self, held: _WithheldOutcome) -> bool:
        """Return whether a withheld outcome is safe: all overlapping calls have ended, or its files are private."""
        is_past = not self._points_in_flight or len(held.later - {held.trace.slot}) >= self._slots - 1
        return is_past or held.has_new_names or all(map(self._name_differs_by_slot, held.trace.scratch))

    def _isolate_calls(self) -> None:
        """Isolate all further calls: give each process a copy of the folder, or else run one call at a time."""
        ((path, key),) = self._conflict_traces[0].scratch.items()
        scratch = {key for trace in self._conflict_traces for key in trace.scratch.values() if key}
        logs = {key for trace in self._conflict_traces for key in trace.written} - scratch
        self._is_serial = self._bag.separation is not None or key is None or not HAS_SESSIONS
        if self._is_serial:
            advice = "To run them side by side, give each call a folder of its own, with tempfile.mkdtemp()"
            log.warning("Calls share the file %s, so they are made again, one at a time. %s.", path, advice)
        else:
            self._bag.separation = Separation(_relative_paths(scratch), _relative_paths(logs), self._began - CLOCK_SKEW)
            log.warning("Calls share the file %s, so they are made again, in temporary copies of the folder.", path)
        self._conflict_traces, self._last_use_by_path, self._paths_by_name_pattern = [], {}, {}
        self._slots_seen, self._new_names = set(), set()

    def _send_waiting_rows(self) -> None:
        """Send the waiting rows, unless a conflict over a file is unresolved. In serial mode, send one at a time."""
        while self._waiting and not self._conflict_traces and not (self._is_serial and self._points_in_flight):
            rows = self._waiting.popleft()
            if self._is_serial and len(rows) > 1:
                self._waiting.appendleft(rows[1:])
                rows = rows[:1]
            while not self._is_serial and self._waiting and self._follows(rows, self._waiting[0]):
                rows = range(rows.start, self._waiting.popleft().stop)
            self._points_in_flight += len(rows)
            self._bag.send(rows.start, self._points(rows))

    def _follows(self, rows: range, others: range) -> bool:
        """Return whether `others` directly follows `rows` within the same array of sent points."""
        return others.start == rows.stop and others.start not in self._sent

    def _points(self, rows: range) -> Floats:
        first = max(row for row in self._sent if row <= rows.start)
        return self._sent[first][rows.start - first : rows.stop - first]


def _rows_of(outcome: Outcome) -> range:
    return range(outcome.first_row, outcome.first_row + len(outcome.values))


def _relative_paths(keys: set[str]) -> frozenset[str]:
    """Return the relative paths of these resource keys, such as "deck.txt" for "file deck.txt"."""
    return frozenset(key.removeprefix("file ") for key in keys)
