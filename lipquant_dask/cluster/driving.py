"""The task that drives a detached run. If its worker dies, Dask starts it again elsewhere, and it resumes."""

import pickle
import time
import uuid
from dataclasses import replace
from pathlib import Path
from typing import Any

from distributed import Client, Reschedule, get_worker, worker_client

from ..calls.parcel import check_python
from ..calls.pickler import portably
from ..journal.access import is_being_written
from ..journal.results import plain
from ..record import Round, Watcher
from ..result import Result
from ..run.driver import Stop
from ..run.job import Job
from . import registry
from .bag import Heir
from .link import is_a_lost_link
from .placement import run_job
from .scheduler import Holder

LOCK_POLL_SECONDS = 0.5


def drive(name: str, python: tuple[int, int]) -> None:
    """`worker_client` gives up its thread, so one worker with one thread is enough."""
    with worker_client() as client:
        if client.get_metadata([registry.STATUS, name], {}).get("state") not in registry.UNDER_WAY:
            return
        reporter = _Reporter(client, name)
        outcome: Result | Exception
        try:
            check_python(python)
            job: Job = pickle.loads(client.get_metadata([registry.JOBS, name]))
            job.options = replace(job.options, client=client)
            if not reporter.wait_for_the_journal(job.options.journal):
                return
            reporter.publish("running")
            store = registry.SchedulerStore(client, reporter.holder, len(job.names), job.wanted)
            outcome = run_job(job, [reporter], [store], Heir(reporter.holder, reporter.is_leaving))
        except Exception as error:
            outcome = error
        if reporter.is_leaving() or (isinstance(outcome, Exception) and is_a_lost_link(outcome, client)):
            raise Reschedule  # That is no fault of the run's.
        if isinstance(outcome, Exception):
            reporter.publish("failed", outcome, error=f"{type(outcome).__name__}: {outcome}")
        else:
            reporter.publish("cancelled" if outcome.status == "stopped" else "finished", outcome)


class _Reporter(Watcher):
    def __init__(self, client: Client, name: str) -> None:
        self._client, self._worker, self.holder = client, get_worker(), Holder(name, uuid.uuid4().hex)
        self._is_a_successor = client.run_on_scheduler(registry.take_over, self.holder)
        self._order: str | None = None

    def is_leaving(self) -> bool:
        """Whether this worker is going down, or was silent for so long that another driver has taken over."""
        closing = self._worker.status.name.startswith("clos") or self._client.status != "running"
        return closing or self._order == "superseded"

    def wait_for_the_journal(self, journal: str | None) -> bool:
        """An earlier driver that has only stalled still holds its lock. Returns False if the run must not go on."""
        while self._is_a_successor and journal and is_being_written(Path(journal)):
            if self.publish("queued", error="Waiting for a stalled driver to let go of the journal."):
                self.publish("cancelled")
                return False
            time.sleep(LOCK_POLL_SECONDS)
        return True

    def tick(self, now: Round) -> None:
        if self.round(now):
            raise Stop("stopped")

    def round(self, now: Round) -> bool:
        return self.publish("running", progress=plain(now))

    def publish(self, state: str, outcome: Any = None, **more: Any) -> bool:
        """Returns whether this driver must stop."""
        record, packed = {"state": state, "error": None} | more, outcome and portably(outcome)
        self._order = self._client.run_on_scheduler(registry.report, self.holder, record, packed)
        return self._order is not None
