"""A run whose driver is itself a task on the cluster, so that its submitter may go away.

All that the run needs, and all that it leaves, is kept in the scheduler's metadata, which outlives any
worker. A driver whose worker dies is started again by Dask, and resumes from the evaluations kept there.
"""

from __future__ import annotations

import contextlib
import logging
import os
import pickle
import re
import sys
import time
import uuid
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle
from distributed import Client, Reschedule, fire_and_forget, get_worker, worker_client

from ..errors import ClusterError, suggestion
from ..result import Result, Round, Watcher
from ..storage import plain, round_of
from . import environment
from .driver import Stop
from .job import Job
from .parcel import Parcel, check_python
from .records import Evaluations, read_lines
from .worker import forget

log = logging.getLogger("lipquant_dask")

STATUS, MODELS, JOBS, LINES, OUTCOMES, CANCELLED = (
    f"lipquant-{group}" for group in ("status", "fingerprints", "jobs", "lines", "outcomes", "cancelled")
)
UNDER_WAY = ("queued", "running")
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

    def __init__(self, name: str, client: Client) -> None:
        names = run_names(client)
        if name not in names:
            hint = suggestion(name, names) if names else "It has none: runs do not outlive their scheduler."
            raise ValueError(f"This scheduler has no run named {name!r}. {hint}")
        self.name, self._client = name, client

    def __repr__(self) -> str:
        return f"<lipquant run {self.name}>"

    def status(self) -> Status:
        """How the run stands now. This works even with no worker alive."""
        record = self._client.run_on_scheduler(_status, self.name)
        return Status(self.name, record["state"], record["progress"] and round_of(record["progress"]), record["error"])

    def result(self, timeout: float | None = None) -> Result:
        """Wait for the run to end. Returns its result, or raises its error.

        A run that was cancelled on the way gives what it had, with the status "stopped".
        """
        start = time.monotonic()
        while (status := self.status()).state in UNDER_WAY:
            if timeout is not None and time.monotonic() - start >= timeout:
                raise TimeoutError(f"The run {self.name} has no result yet: it is {status.state}.")
            time.sleep(POLL_SECONDS)
        packed = self._client.get_metadata([OUTCOMES, self.name], None)
        outcome = self._without_driver(status) if packed is None else pickle.loads(packed)
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome

    def cancel(self) -> None:
        """End the run and its calls in flight. The evaluations that have finished stay."""
        self._client.set_metadata([CANCELLED, self.name], True)

    def _without_driver(self, status: Status) -> Result | Exception:
        """What the scheduler's evaluations give, for a run that was cancelled or lost with no worker to say so."""
        job: Job = pickle.loads(self._client.get_metadata([JOBS, self.name]))
        job.known.update(_SchedulerStore(self._client, self.name, job.problem.d).evaluations)
        result = job.replay(job.known)
        if status.error is None:
            return replace(result, status="stopped") if result.status == "unfinished" else result
        error: Any = ClusterError(status.error)
        error.partial = result
        return error


def run_names(client: Client) -> list[str]:
    return list(client.get_metadata([STATUS], {}))


def model_of(client: Client, name: str) -> dict[str, str]:
    """The fingerprint of a run's model."""
    return client.get_metadata([MODELS, name])


def start(job: Job, client: Client, name: str | None, stem: str = "run") -> Run:
    if name is None:
        name = f"{re.sub(r'[^A-Za-z0-9_]+', '-', stem).strip('-')[:40] or 'run'}-{uuid.uuid4().hex[:6]}"
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w.-]{0,99}", name):
        raise ValueError(f"A run's name may have up to 100 letters, digits, dots and dashes, not {name!r:.80}.")
    if name in run_names(client):
        raise ValueError(f"This scheduler already has a run named {name!r}. Choose another name.")
    journal = job.options.journal and os.path.abspath(job.options.journal)
    # A crash of f must not take the driver with it, and each run's modules need a process of their own.
    job.f, job.isolate = job.parcel(), True
    job.options = replace(job.options, client=None, known=None, journal=journal)
    environment.check_scheduler(client)
    environment.check_workers(client, job.f.packages, list(client.nthreads()))
    client.set_metadata([MODELS, name], job.f.fingerprint)
    client.set_metadata([JOBS, name], _pack(job))
    client.set_metadata([STATUS, name], {"state": "queued", "progress": None, "error": None})
    future = client.submit(drive, name, sys.version_info[:2], key=_task_key(name), priority=100)
    fire_and_forget(future)
    # Submitting only queues a message. The submitter may exit at once, so see that it has arrived.
    while not future.done() and not client.run_on_scheduler(_is_safe, name):
        time.sleep(0.02)
    if not journal:
        log.warning("This run has no journal on shared storage: if the scheduler stops, its evaluations are lost.")
    return Run(name, client)


def _pack(job: Job) -> bytes:
    """The driver does not load f, but it does load the law, so a law from a local module goes by value."""
    names = Parcel(job.problem.source).modules.keys() - cloudpickle.list_registry_pickle_by_value()
    with contextlib.ExitStack() as stack:
        for module in [sys.modules[name] for name in names if name in sys.modules]:
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return cloudpickle.dumps(job)


def drive(name: str, python: tuple[int, int]) -> None:
    """The driver's task. `worker_client` gives up its thread, so one worker with one thread is enough."""
    worker = get_worker()
    with worker_client() as client:
        client.run_on_scheduler(_pardon, name)
        if client.get_metadata([STATUS, name])["state"] not in UNDER_WAY:
            return
        reporter = _Reporter(client, name)
        outcome: Result | Exception
        try:
            check_python(python)
            job: Job = pickle.loads(client.get_metadata([JOBS, name]))
            job.options = replace(job.options, client=client)
            reporter.publish("running")
            outcome = job.run([reporter], [_SchedulerStore(client, name, job.problem.d)])
        except Exception as error:
            outcome = error
        if isinstance(outcome, Exception) and (worker.status.name.startswith("clos") or client.status != "running"):
            raise Reschedule  # The worker is going down. That is no fault of the run's.
        client.set_metadata([OUTCOMES, name], cloudpickle.dumps(outcome))
        if isinstance(outcome, Exception):
            reporter.publish("failed", f"{type(outcome).__name__}: {outcome}")
        else:
            reporter.publish("cancelled" if outcome.status == "stopped" else "finished")
        for group in (JOBS, LINES):
            client.run_on_scheduler(forget, [group, name])


class _Reporter(Watcher):
    def __init__(self, client: Client, name: str) -> None:
        self._client, self._name = client, name
        self._progress = client.get_metadata([STATUS, name])["progress"]

    def tick(self, now: Round) -> None:
        if self.round(now):
            raise Stop("stopped")

    def round(self, now: Round) -> bool:
        self._progress = plain(now)
        self.publish("running")
        return self._client.get_metadata([CANCELLED, self._name], False)

    def publish(self, state: str, error: str | None = None) -> None:
        self._client.set_metadata([STATUS, self._name], {"state": state, "progress": self._progress, "error": error})


class _SchedulerStore:
    """A journal's lines, in the scheduler's memory."""

    def __init__(self, client: Client, name: str, d: int) -> None:
        self._client, self._name, self.evaluations = client, name, Evaluations(d)
        chunks = client.get_metadata([LINES, name], {})
        for _ in read_lines(b"".join(chunks.values()).splitlines(), {}, self.evaluations):
            raise ClusterError(f"The evaluations that the scheduler holds for {name} are damaged.")

    def append(self, lines: bytes, sync: bool) -> None:
        if lines:
            self._client.set_metadata([LINES, self._name, uuid.uuid4().hex], lines)


def _task_key(name: str) -> str:
    return f"lipquant-driver-{name}"


# These three run on the scheduler.


def _is_safe(name: str, dask_scheduler: Any) -> bool:
    task = dask_scheduler.tasks.get(_task_key(name))
    return task is not None and any(client.client_key == "fire-and-forget" for client in task.who_wants or ())


def _pardon(name: str, dask_scheduler: Any) -> None:
    """Dask gives up on a task that has seen a few workers die. A long run outlives any number of them."""
    dask_scheduler.tasks[_task_key(name)].suspicious = -(10**9)


def _status(name: str, dask_scheduler: Any) -> dict[str, Any]:
    record, task = dask_scheduler.get_metadata([STATUS, name]), dask_scheduler.tasks.get(_task_key(name))
    if record["state"] not in UNDER_WAY:
        return record
    if task is None or task.state == "erred":
        error = "The driver was lost: a worker lacks lipquant-dask, or the cluster restarted. See its logs."
        return record | {"state": "failed", "error": error}
    if task.state != "processing":
        return record | {"state": "cancelled" if dask_scheduler.get_metadata([CANCELLED, name], False) else "queued"}
    return record
