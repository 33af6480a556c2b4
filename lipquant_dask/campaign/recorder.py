"""Writing a campaign's calls and records to its journal as they arrive, so that no finished call is lost.

The *journal* is the file from which a run can be resumed. A *record* is a fact about the run other than a call, such as
a batch of random draws.
"""

import copy
from collections.abc import Sequence
from typing import Any, Protocol

from ..common.arrays import Floats
from ..models.calls.call import Outcome
from ..models.resources import States
from ..problem.table import CallTable
from ..storage.lines import call_lines, outcome_lines, record_lines
from .campaign import Campaign
from .recovery import WORTH_KEEPING_SECONDS, Recovery

#: Each value is written at once, and is synced to disk once the unsynced calls have taken this many seconds. So only an
#: f that is quicker than the disk has its values synced in groups.
UNSYNCED_SECONDS = 0.002


class Store(Protocol):
    """A place that keeps calls as journal lines, such as a journal file."""

    table: CallTable

    def append(self, lines: bytes, sync: bool) -> None: ...


class Recorder:
    """The writer of a campaign's new calls and records to the `stores`.

    If there is no store, the recorder begins the `recovery` journal once the calls have taken `WORTH_KEEPING_SECONDS`.
    """

    def __init__(self, campaign: Campaign, stores: Sequence[Store], recovery: Recovery | None = None) -> None:
        self._campaign, self._table, self._recovery = campaign, campaign.table, recovery
        self._stores: list[Store | Recovery] = list(stores)
        #: These are the keys of the calls that came from the option `known`. They may have been rounded, so the
        #: recovery journal leaves them out.
        self._earlier_keys = set(self._table.values) if recovery else set()
        self._stored_states = stores[0].table.dependencies if stores else {}
        self._unsynced_seconds = 0.0

    def of(self, campaign: Campaign) -> "Recorder":
        """Return a recorder for another campaign on the same table, which writes to the same stores."""
        other = copy.copy(self)
        other._campaign = campaign
        return other

    def store_records(self, *others: dict[str, Any]) -> None:
        """Write the methods' new records, and these `others`. Call this before making any call that they describe."""
        if new := self._campaign.new_records(*others):
            self._write(record_lines(new), sync=True)

    def store_states(self, states: States) -> None:
        """Write the states of the files and environment variables that f uses, where they are new or changed."""
        if new := {key: state for key, state in states.items() if self._stored_states.get(key) != state}:
            self._stored_states |= new
            self._table.records.append(record := {"kind": "dependencies", "states": new})
            self._write(record_lines([record]), sync=True)

    def store_outcomes(self, points: Floats, outcomes: list[Outcome]) -> None:
        """Write these outcomes, whose rows index `points`."""
        table = self._table
        if self._stores and outcomes:
            self._unsynced_seconds += sum(each.seconds for each in outcomes)
            self._write(outcome_lines(points, outcomes, table.texts), sync=self._unsynced_seconds >= UNSYNCED_SECONDS)
        elif self._recovery and table.seconds >= WORTH_KEEPING_SECONDS and not self._stores:
            keys = [key for key in table.values if key not in self._earlier_keys]
            self._recovery.begin(record_lines(table.records) + call_lines(table, keys))
            self._stores.append(self._recovery)

    def sync(self) -> None:
        """Flush to disk any calls that have been written but not yet synced."""
        self._write(b"", sync=bool(self._unsynced_seconds))

    def _write(self, lines: bytes, sync: bool) -> None:
        for store in self._stores:
            store.append(lines, sync)
        if sync:
            self._unsynced_seconds = 0.0
