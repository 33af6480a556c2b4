"""Submitting and managing detached runs.

The driver of a detached run, which is its main loop, is itself a task on the cluster. So the process that submitted the
run may exit.
"""

import logging
import math
import re
import socket
import sys
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from distributed import Client, fire_and_forget

from ..campaign.coarse import coarse_journal_beside
from ..campaign.job import Job
from ..common.options import Options
from ..errors import JournalError, suggestion
from ..models.calls.parcel import Parcel
from ..models.calls.pickler import pickling_by_value, portably
from ..problem.formulas.formula import Wanted
from ..results.result import AnyResult
from ..storage.access import why_unwritable
from ..storage.journal import merge, merge_journal
from ..storage.record import Round
from ..storage.results import round_of
from ..storage.several import each_of, with_fields
from ..storage.state import new_journal
from . import outcomes, registry, run_journals, versions
from .clients import why_it_ends_with_this_process, why_no_workers
from .driving import drive
from .link import Link
from .queries import ask_workers
from .registry import CANCELLED, JOBS, MODELS, OUTCOMES, STATUS, UNDER_WAY
from .scheduler import request
from .steward import Steward

log = logging.getLogger("lipquant_dask")

#: The pause between status requests while waiting for a run to end.
POLL_SECONDS = 0.5


@dataclass(frozen=True)
class Status:
    """The current state and progress of a detached run."""

    name: str
    #: The state is "queued", "running", "finished", "failed" or "cancelled".
    state: str
    progress: Round | None = None
    error: str | None = None
    #: The journal in which the driver stores the calls, and the file in which they have been saved for the user.
    journal: str | None = None
    saved: str | None = None
    #: What an unfinished run is waiting for, or what keeps it from going on.
    note: str | None = None


class Run:
    """A handle on a run that executes on the cluster. Deleting it, or closing its client, does not affect the run."""

    def __init__(self, name: str, client: Client, reconnect: float = Options.reconnect, law: Any = None) -> None:
        """Attach to the run called `name`. `law` is its input distribution, for a result that cannot store it."""
        names = run_names(client)
        if name not in names:
            hint = suggestion(name, names) if names else "It has none: runs do not outlive their scheduler."
            raise ValueError(f"This scheduler has no run named {name!r}. {hint}")
        self.name, self._link, self._law = name, Link(client, reconnect), law

    @property
    def _client(self) -> Client:
        return self._link.client

    def __repr__(self) -> str:
        return f"<lipquant run {self.name}>"

    def status(self) -> Status:
        """Return the run's current state and progress. This works even with no worker alive."""
        return self._status(math.inf)

    def _status(self, patience: float) -> Status:
        """Return the run's status, waiting at most `patience` seconds to reconnect if the connection is lost."""
        record = self._link.retrying(lambda client: request(client, registry.status, self.name), patience)
        progress = record["progress"] and round_of(record["progress"])
        journal, saved, note = map(record.get, ("journal", "saved", "note"))
        if note == registry.NO_WORKER:
            note = f"{note} {why_no_workers(self._client)}".strip()
        return Status(self.name, record["state"], progress, record["error"], journal, saved, note)

    def result(self, timeout: float | None = None) -> Any:
        """Wait for the run to end, and return its `Result`, or `Results` for several questions, or raise its error.

        A run that was cancelled returns its result so far, with the status "stopped". Calls that no file of yours holds
        yet are saved in your state folder, and `status().saved` says where.
        """
        outcome = self.outcome(timeout)
        try:
            self.save(outcome, lambda: new_journal("collected", self.name))
        except OSError as error:
            log.warning("The calls of %s could not be saved (%s), so the scheduler keeps them.", self.name, error)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    def outcome(self, timeout: float | None) -> AnyResult | Exception:
        """Wait for the run to end, and return its result or its exception, without saving the calls."""
        deadline, told = time.monotonic() + (math.inf if timeout is None else timeout), set[str]()
        while (status := self._status(max(deadline - time.monotonic(), 0))).state in UNDER_WAY:
            if time.monotonic() >= deadline:
                note = f" {status.note}" if status.note else ""
                raise TimeoutError(f"The run {self.name} has no result yet: it is {status.state}.{note}")
            # Poll less often during a long wait, since each poll may run kubectl.
            time.sleep(POLL_SECONDS * (4 if status.note in told else 1))
            # Ask again, so as not to log a transient note.
            if status.note and status.note not in told and status.note == self.status().note:
                told.add(status.note)
                log.warning("%s", status.note)
        text = self._metadata(OUTCOMES) or self._on_scheduler(registry.outcome_with_no_driver, status.error)
        outcome = outcomes.from_text(text)
        if not isinstance(outcome, Exception) and all(each.law is None for each in each_of(outcome)):
            return with_fields(outcome, law=self._law)
        return outcome

    def save(
        self, outcome: AnyResult | Exception, new_file: Callable[[], Path], journal: Path | None = None
    ) -> Path | None:
        """Save the run's calls to `journal`, or else to a new file unless they are already saved.

        Return the path that was written, or None if nothing was.
        """
        result, record = getattr(outcome, "partial", outcome), self._metadata(STATUS)
        if not record:
            return None
        collected: list[str] = []
        if not isinstance(result, Exception) and result.calls and (journal or not record.get("saved")):
            journal, names = journal or new_file(), list(record.get("journals", ()))
            content, of_coarse = run_journals.fetch(self._client, names), list(record.get("coarse_journals", ()))
            for each in each_of(result):
                merge(journal, self._metadata(MODELS), each, content)
            collected = (names if content else []) + self._save_coarse_calls(of_coarse, journal, each.wanted)
            record["saved"] = f"{socket.gethostname()}:{journal.absolute()}"
        else:
            journal = None
        self._on_scheduler(registry.note_saved, record.get("saved"))
        # An unfinished run keeps its journals on the workers, so that it can resume.
        if record["state"] == "finished" and collected:
            run_journals.remove(self._client, collected)
        return journal

    def _save_coarse_calls(self, names: list[str], journal: Path, wanted: Wanted) -> list[str]:
        """Copy a coarse model's calls from the workers' journals `names` to the coarse journal beside `journal`.

        Return the names of the workers' journals that may now be removed, which are none if nothing was copied.
        """
        if not (content := run_journals.fetch(self._client, names)):
            return []
        try:
            merge_journal(coarse_journal_beside(journal), content, wanted)
        except JournalError as error:
            log.warning("The coarse model's calls stay on the worker, in %s. %s", names[-1], error)
            return []
        return names

    @property
    def study(self) -> str | None:
        """The full path of the study file from which the run was submitted, or None if there was no such file."""
        return (self._metadata(STATUS) or {}).get("study")

    @property
    def advice(self) -> str | None:
        """A line that the submitter left for whoever collects the run, or None."""
        return (self._metadata(STATUS) or {}).get("advice")

    def cancel(self) -> None:
        """Stop the run and its calls in progress. The evaluations that have finished are kept."""
        if self.status().state in UNDER_WAY:
            self._client.set_metadata([CANCELLED, self.name], True)

    def forget(self, force: bool = False) -> None:
        """Remove an ended run from the scheduler's memory. Its calls must have been saved, unless `force` is set."""
        if (state := self.status().state) in UNDER_WAY:
            raise ValueError(f"The run {self.name} is {state}. Cancel it first.")
        if not force and self._on_scheduler(registry.has_unsaved_calls):
            raise ValueError(
                f"The calls of {self.name} have not been saved. Collect its result first, which saves them. To throw "
                "them away, give force=True (--force)."
            )
        record = self._metadata(STATUS) or {}
        if force and (journals := [*(record.get("journals") or []), *record.get("coarse_journals", [])]):
            run_journals.remove(self._client, journals)
        self._on_scheduler(registry.free)

    def _metadata(self, group: str) -> Any:
        """Return this run's entry in one group of the scheduler's metadata, or None if it has none."""
        return self._link.retrying(lambda client: client.get_metadata([group, self.name], None))

    def _on_scheduler(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._link.retrying(lambda client: request(client, function, self.name, *arguments))


def run_names(client: Client) -> list[str]:
    return list(client.get_metadata([STATUS], {}))


def start(job: Job, client: Client, name: str | None, study: Path | None = None, advice: str | None = None) -> Run:
    """Submit the job as a detached run, and return a handle on it. A name is generated if none is given."""
    if name is None:
        stem = study.stem if study else "run"
        name = f"{re.sub(r'[^A-Za-z0-9_]+', '-', stem).strip('-')[:40] or 'run'}-{uuid.uuid4().hex[:6]}"
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w.-]{0,99}", name):
        raise ValueError(f"A run's name may have up to 100 letters, digits, dots and dashes, not {name!r:.80}.")
    if name in run_names(client):
        raise ValueError(f"This scheduler already has a run named {name!r}. Choose another name.")
    model = job.model()  # Describe the model now, while f and its files are available.
    versions.check_scheduler(client)
    for each in (job, job.coarse) if isinstance(job.coarse, Job) else (job,):
        # Isolate f, since its crash must not kill the driver, and each run's modules need a process of their own.
        each.provenance.is_detached, each.f, each.isolate = True, each.parcel(), True
        journal = each.options.journal if job.options.journal is not None else None
        each.options = replace(each.options, client=None, known=None, coarse=None, journal=journal)
        versions.check_workers(client, each.f.packages, list(client.nthreads()))
    _check_journal(client, journal := job.options.journal)
    key = registry.new_task_key(name)
    record = {"state": "queued", "progress": None, "error": None, "study": study and str(study.absolute()), "task": key}
    client.register_plugin(Steward())
    client.set_metadata([MODELS, name], model)
    client.set_metadata([JOBS, name], _pack(job))
    record |= {"advice": advice, "journal": journal or None, "saved": journal or None}
    client.set_metadata([STATUS, name], record)
    future = client.submit(drive, name, sys.version_info[:2], key=key, priority=100)
    fire_and_forget(future)
    # Submitting only queues a message, and this process may exit at once. So wait until the scheduler has the task.
    while not future.done() and not request(client, registry.is_driver_task_registered, name):
        time.sleep(0.02)
    if reason := why_it_ends_with_this_process(client):
        log.warning("The cluster, and so this run, will end when this process does: %s.", reason)
    return Run(name, client, job.options.reconnect, job.problem.source)


def _check_journal(client: Client, path: str | bool | None) -> None:
    """Check that the workers can write the run's journal: raise if none can, and warn if only some can.

    The driver may run on any worker. If no worker answers now, the driver checks for itself before its first call.
    """
    why_not = partial(why_unwritable, str(path)) if path else run_journals.why_journal_cannot_be_created
    found = {} if path is False else ask_workers(client, why_not)
    faults = [f"On worker {address}: {reason}" for address, reason in found.items() if reason]
    if faults and len(faults) == len(found):
        raise JournalError(faults[0])
    if faults:
        log.warning("The run will fail if its driver lands on some workers. %s", faults[0])


def _pack(job: Job) -> bytes:
    """Return the pickled job, with an input distribution from the user's own modules pickled by value.

    The driver does not load f, but it does load the distribution, and cannot import those modules.
    """
    with pickling_by_value(Parcel(job.problem.source).modules):
        return portably(job)
