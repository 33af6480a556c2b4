"""A run whose driver is itself a task on the cluster, so that its submitter may go away."""

import contextlib
import logging
import math
import pickle
import re
import sys
import time
import uuid
from dataclasses import dataclass, replace
from typing import Any

from distributed import Client, fire_and_forget

from ..calls.parcel import Parcel
from ..calls.pickler import pickling_by_value, portably
from ..errors import ClusterError, JournalError, suggestion
from ..journal.access import why_unwritable
from ..journal.results import round_of
from ..options import Options
from ..record import Round
from ..result import Result
from ..run.job import Job
from . import registry, versions
from .clients import why_it_ends_with_this_process
from .driving import drive
from .link import Link
from .registry import CANCELLED, JOBS, MODELS, OUTCOMES, STATUS, UNDER_WAY, SchedulerStore
from .scheduler import Holder

log = logging.getLogger("lipquant_dask")

POLL_SECONDS = 0.5


@dataclass(frozen=True)
class Status:
    name: str
    #: "queued", "running", "finished", "failed" or "cancelled".
    state: str
    progress: Round | None = None
    error: str | None = None


class Run:
    """A handle on a detached run. Dropping it, or closing its client, leaves the run alone."""

    def __init__(self, name: str, client: Client, reconnect: float = Options.reconnect) -> None:
        names = run_names(client)
        if name not in names:
            hint = suggestion(name, names) if names else "It has none: runs do not outlive their scheduler."
            raise ValueError(f"This scheduler has no run named {name!r}. {hint}")
        self.name, self._link = name, Link(client, reconnect)

    @property
    def _client(self) -> Client:
        return self._link.client

    def __repr__(self) -> str:
        return f"<lipquant run {self.name}>"

    def status(self) -> Status:
        """How the run stands now. This works even with no worker alive."""
        return self._status(math.inf)

    def _status(self, patience: float) -> Status:
        record = self._link.retrying(lambda client: client.run_on_scheduler(registry.status, self.name), patience)
        return Status(self.name, record["state"], record["progress"] and round_of(record["progress"]), record["error"])

    def result(self, timeout: float | None = None) -> Result:
        """Wait for the run to end. Returns its result, or raises its error.

        A run that was cancelled on the way gives what it had, with the status "stopped".
        """
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        while (status := self._status(max(deadline - time.monotonic(), 0))).state in UNDER_WAY:
            if time.monotonic() >= deadline:
                raise TimeoutError(f"The run {self.name} has no result yet: it is {status.state}.")
            time.sleep(POLL_SECONDS)
        packed = self._link.retrying(lambda client: client.get_metadata([OUTCOMES, self.name], None))
        outcome = self._without_driver(status) if packed is None else pickle.loads(packed)
        if packed is not None:
            self._link.retrying(lambda client: client.run_on_scheduler(registry.note_collected, self.name))
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome

    def cancel(self) -> None:
        """End the run and its calls in flight. The evaluations that have finished stay."""
        if self.status().state in UNDER_WAY:
            self._client.set_metadata([CANCELLED, self.name], True)

    def forget(self) -> None:
        """Free a run that has ended, with its result and evaluations, from the scheduler's memory."""
        if (state := self.status().state) in UNDER_WAY:
            raise ValueError(f"The run {self.name} is {state}. Cancel it first.")
        self._client.run_on_scheduler(registry.free, self.name)

    def model(self) -> dict[str, Any]:
        """What a journal records of its model."""
        return self._link.retrying(lambda client: client.get_metadata([MODELS, self.name]))

    def _without_driver(self, status: Status) -> Result | Exception:
        """What the scheduler's evaluations give, for a run that was cancelled or lost with no worker to say so."""
        if (packed := self._client.get_metadata([JOBS, self.name], None)) is None:
            return ClusterError(status.error)
        job: Job = pickle.loads(packed)
        store = SchedulerStore(self._client, Holder(self.name), len(job.names), job.wanted)
        job.known.update(store.evaluations)
        if job.carried and not job.doubt(job.carried.header):
            job.known.update(job.carried.evaluations)
        result = job.replay(job.known)
        if status.error is None:
            return replace(result, status="stopped") if result.status == "unfinished" else result
        error: Any = ClusterError(status.error)
        error.partial = result
        return error


def run_names(client: Client) -> list[str]:
    return list(client.get_metadata([STATUS], {}))


def start(job: Job, client: Client, name: str | None, stem: str = "run") -> Run:
    if name is None:
        name = f"{re.sub(r'[^A-Za-z0-9_]+', '-', stem).strip('-')[:40] or 'run'}-{uuid.uuid4().hex[:6]}"
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w.-]{0,99}", name):
        raise ValueError(f"A run's name may have up to 100 letters, digits, dots and dashes, not {name!r:.80}.")
    if name in run_names(client):
        raise ValueError(f"This scheduler already has a run named {name!r}. Choose another name.")
    model = job.model()  # Now, while f and its files are at hand.
    # A crash of f must not take the driver with it, and each run's modules need a process of their own.
    job.f, job.isolate = job.parcel(), True
    job.options = replace(job.options, client=None, known=None)
    versions.check_scheduler(client)
    versions.check_workers(client, job.f.packages, list(client.nthreads()))
    if job.options.journal:
        _check_journal(client, job.options.journal)
    client.set_metadata([MODELS, name], model)
    client.set_metadata([JOBS, name], _pack(job))
    client.set_metadata([STATUS, name], {"state": "queued", "progress": None, "error": None})
    future = client.submit(drive, name, sys.version_info[:2], key=registry.task_key(name), priority=100)
    fire_and_forget(future)
    # Submitting only queues a message. The submitter may exit at once, so see that it has arrived.
    while not future.done() and not client.run_on_scheduler(registry.is_safe, name):
        time.sleep(0.02)
    if not job.options.journal:
        log.warning("This run has no journal on shared storage: if the scheduler stops, its evaluations are lost.")
    if reason := why_it_ends_with_this_process(client):
        log.warning("The cluster, and so this run, will end when this process does: %s.", reason)
    return Run(name, client, job.options.reconnect)


def _check_journal(client: Client, path: str) -> None:
    """The driver may run on any worker. If none can be asked now, it finds out for itself, before its first call."""
    found: dict[str, str | None] = {}
    with contextlib.suppress(TimeoutError):
        found = client.run(why_unwritable, path, on_error="ignore", callback_timeout=versions.PROBE_SECONDS)
    faults = [f"On worker {address}: {reason}" for address, reason in found.items() if reason]
    if faults and len(faults) == len(found):
        raise JournalError(faults[0])
    if faults:
        log.warning("The run will fail if its driver lands on some of the workers. %s", faults[0])


def _pack(job: Job) -> bytes:
    """The driver does not load f, but it does load the law, so a law from a local module goes by value."""
    with pickling_by_value(Parcel(job.problem.source).modules):
        return portably(job)
