"""The Dask task that executes the main loop (the driver) of a detached run.

If its worker dies, Dask starts the task again on another worker, and the run resumes.
"""

import pickle
import socket
import time
import uuid
from dataclasses import replace
from pathlib import Path
from typing import Any

from distributed import Client, Reschedule, get_worker, worker_client

from ..campaign.driver import Stop
from ..campaign.job import Job
from ..errors import JournalError
from ..models.calls.parcel import check_python
from ..results.result import AnyResult
from ..storage.access import is_being_written
from ..storage.lines import header_line
from ..storage.record import Round, Watcher
from ..storage.results import plain
from ..storage.several import with_fields
from . import outcomes, registry, run_journals
from .bag import DetachedDriver
from .link import is_connection_lost
from .placement import run_job
from .scheduler import RunIdentity, request

#: The pause between checks of whether an earlier driver still holds the lock on the journal.
LOCK_POLL_SECONDS = 0.5


def drive(name: str, python: tuple[int, int]) -> None:
    """Execute the detached run `name` on this worker, and publish its result or its error on the scheduler.

    `python` is the submitter's version of Python. `worker_client` frees this task's thread for other tasks, so one
    worker with one thread is enough.
    """
    with worker_client() as client:
        record = client.get_metadata([registry.STATUS, name], {})
        if record.get("state") not in registry.UNDER_WAY or record["task"] != get_worker().get_current_task():
            return
        reporter = _Reporter(client, name)
        outcome: AnyResult | Exception
        try:
            check_python(python)
            if (ended := _run(client, reporter)) is None:
                return
            outcome = ended
        except Exception as error:
            outcome = error
        is_network_error = isinstance(outcome, Exception) and is_connection_lost(outcome, client)
        if reporter.is_leaving() or (is_network_error and reporter.may_restart()):
            # The worker or the connection failed, and not the run, so Dask should start the driver again.
            raise Reschedule
        if isinstance(outcome, Exception):
            reporter.publish("failed", outcome, error=f"{type(outcome).__name__}: {outcome}")
        else:
            reporter.publish("cancelled" if outcome.status == "stopped" else "finished", outcome)


def _run(client: Client, reporter: "_Reporter", inherits: bool = True) -> AnyResult | None:
    """Set up the journal and run the job. Return the result, or None if the run was cancelled before it began.

    With `inherits`, a run that names no journal resumes from that of an earlier submission of the same request.
    """
    job: Job = pickle.loads(client.get_metadata([registry.JOBS, reporter.holder.run]))
    job.options, inherited = replace(job.options, client=client), list[str]()
    store = registry.SchedulerStore(client, reporter.holder, len(job.names), job.wanted)
    obstacle = job.options.journal is None and run_journals.why_journal_cannot_be_created()
    if obstacle and not store.lines:  # Once a run has made calls, it goes on with the scheduler's copy of them.
        raise JournalError(obstacle)
    if job.options.journal is None and not obstacle:
        path, inherited = run_journals.begin(client, job.key(), inherits)
        if store.lines and not inherited:  # The journal of an earlier driver was lost with its worker.
            path.write_bytes(header_line(len(job.names), job.model(), job.names) + store.lines)
        job.options = replace(job.options, journal=str(path))
        reporter.note_journal(path, inherited)
        if isinstance(coarse := job.coarse, Job):
            own, copied = run_journals.begin(client, f"coarse{coarse.key()}", inherits)
            coarse.options = replace(coarse.options, journal=str(own))
            reporter.publish("running", coarse_journals=[*copied, own.name])
    elif not reporter.wait_for_the_journal(job.options.journal or None):
        return None
    reporter.publish("running")

    def with_all_new_calls(result: AnyResult) -> AnyResult:
        """Return the result with `new_calls` set to the scheduler's count of the calls by all this run's drivers."""
        if not store.lines:
            return result
        made = registry.SchedulerStore(client, reporter.holder, len(job.names), job.wanted).table
        return with_fields(result, new_calls=len(made.values))

    try:
        return with_all_new_calls(
            run_job(job, [reporter], [store], DetachedDriver(reporter.holder, reporter.is_leaving))
        )
    except Exception as error:
        if hasattr(error, "partial"):
            error.partial = with_all_new_calls(error.partial)
        if not (inherited and isinstance(error, JournalError)) or hasattr(error, "partial"):
            raise
    path.unlink()  # The inherited journal is of another model, and the user never asked for it, so start afresh.
    return _run(client, reporter, inherits=False)


class _Reporter(Watcher):
    """A watcher that publishes a detached run's progress on the scheduler, and learns from it when to stop."""

    def __init__(self, client: Client, name: str) -> None:
        self._client, self._worker, self.holder = client, get_worker(), RunIdentity(name, uuid.uuid4().hex)
        self._is_a_successor = request(client, registry.take_over, self.holder)
        self._earlier_journals = client.get_metadata([registry.STATUS, name], {}).get("journals", [])
        self._stop_reason: str | None = None

    def is_leaving(self) -> bool:
        """Return whether this worker is shutting down, or was silent for so long that another driver has taken over."""
        closing = self._worker.status.name.startswith("clos") or self._client.status != "running"
        return closing or self._stop_reason == "superseded"

    def may_restart(self) -> bool:
        """Return whether to start the driver again after what looks like a lost connection.

        The answer is no if the scheduler answers, and the run has made no call since the last such restart. The error
        is then the run's own, and would recur for ever.
        """
        try:
            return request(self._client, registry.note_restart, self.holder.run)
        except Exception as error:
            return is_connection_lost(error, self._client)

    def wait_for_the_journal(self, journal: str | None) -> bool:
        """Wait until no earlier driver holds the journal's lock, as one that has only stalled still does.

        Return False if the run must stop instead.
        """
        while self._is_a_successor and journal and is_being_written(Path(journal)):
            if self.publish("queued", note="Waiting for a stalled driver to let go of the journal."):
                self.publish("cancelled")
                return False
            time.sleep(LOCK_POLL_SECONDS)
        return True

    def note_journal(self, path: Path, inherited: list[str]) -> None:
        """Publish the location of this driver's journal, and the names of all the run's journals for later removal."""
        names = [*self._earlier_journals, *inherited, path.name]
        self.publish("running", journal=f"{socket.gethostname()}:{path}", journals=names)

    def tick(self, now: Round) -> None:
        if self.round(now):
            raise Stop

    def round(self, now: Round) -> bool:
        return self.publish("running", progress=plain(now))

    def publish(self, state: str, outcome: Any = None, **more: Any) -> bool:
        """Send the run's state, and any final outcome, to the scheduler. Return whether this driver must stop."""
        record, packed = {"state": state, "error": None, "note": None} | more, outcome and outcomes.as_text(outcome)
        self._stop_reason = request(self._client, registry.report, self.holder, record, packed)
        return self._stop_reason is not None
