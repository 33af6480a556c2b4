"""The scheduler's records of detached runs. They are kept in its metadata, which outlives any worker.

The functions that take `dask_scheduler` run on the scheduler.
"""

import asyncio
import logging
import pickle
import uuid
from typing import Any

from distributed import Client

from ..campaign.job import Job
from ..errors import ClusterError
from ..problem.formulas.formula import Wanted
from ..problem.table import CallTable
from ..results.result import AnyResult, as_result
from ..storage.lines import read_lines
from ..storage.several import with_fields
from . import internals, outcomes
from .partitions import DRIVER, capacities
from .scheduler import DRIVERS, RunIdentity, is_superseded, lease_of, leave, request
from .steward import forget

#: The scheduler's own log. An administrator reads it, so it gets a line for each change in a run's state.
log = logging.getLogger("distributed.scheduler")

GROUPS = STATUS, MODELS, JOBS, LINES, OUTCOMES, CANCELLED, COLLECTED = tuple(
    f"lipquant-{group}" for group in ("status", "fingerprints", "jobs", "lines", "outcomes", "cancelled", "collected")
)
UNDER_WAY = ("queued", "running")
#: The number of collected and saved runs that the scheduler keeps. Older ones are dropped, to bound its memory.
KEPT = 16
NO_WORKER = "Waiting for a worker to join the cluster."


class SchedulerStore:
    """A store that keeps a detached run's evaluations in the scheduler's memory, as the lines of a journal."""

    def __init__(self, client: Client, holder: RunIdentity, d: int, response: Wanted) -> None:
        self._client, self._holder = client, holder
        self.lines = b"".join(client.get_metadata([LINES, holder.run], {}).values())
        self.table = _evaluations_in(self.lines, d, response)

    def append(self, lines: bytes, sync: bool) -> None:
        if lines:
            request(self._client, store_journal_lines, self._holder, lines)


def _evaluations_in(lines: bytes, d: int, response: Wanted) -> CallTable:
    """Parse journal lines into evaluations at points with `d` inputs. Raise `ClusterError` if a line is damaged."""
    if list(read_lines(lines.splitlines(), {}, evaluations := CallTable(d, response))):
        raise ClusterError("The evaluations that the scheduler holds for this run are damaged.")
    return evaluations


async def outcome_with_no_driver(name: str, error: str | None, dask_scheduler: Any) -> str:
    """Return, as JSON, the outcome of a run that was cancelled or lost while it had no driver to publish one.

    The result is rebuilt from the evaluations that the scheduler has stored.
    """
    packed, chunks = dask_scheduler.get_metadata([JOBS, name], None), dask_scheduler.get_metadata([LINES, name], {})

    def replayed() -> AnyResult | Exception:
        if packed is None:
            return ClusterError(error)
        job: Job = pickle.loads(packed)
        made = _evaluations_in(b"".join(chunks.values()), len(job.names), job.wanted)
        if job.carried and job.matches_journal_record(job.carried):
            job.known.update(job.carried.table)
        result = with_fields(as_result(job.replay(made)), new_calls=len(made.values))
        if error is None:
            return with_fields(result, status="stopped") if result.status == "unfinished" else result
        failure: Any = ClusterError(error)
        failure.partial = result
        return failure

    return outcomes.as_text(await asyncio.to_thread(replayed))


def store_journal_lines(holder: RunIdentity, lines: bytes, dask_scheduler: Any) -> None:
    """Store a run's new journal lines on the scheduler, unless their driver has been replaced.

    A replaced driver's lines are dropped because its run's name may by now belong to a run with another model.
    """
    if not is_superseded(holder, dask_scheduler):
        dask_scheduler.set_metadata([LINES, holder.run, uuid.uuid4().hex], lines)


def new_task_key(name: str) -> str:
    """Return a Dask key for the task that drives a run. It is unique, since a forgotten run's name can be reused."""
    return f"{DRIVER}{name}-{uuid.uuid4().hex}"


def _driver_task(name: str, scheduler: Any) -> Any:
    """Return the scheduler's task that drives the run, or None if it has none."""
    return scheduler.tasks.get(scheduler.get_metadata([STATUS, name], {}).get("task"))


def is_driver_task_registered(name: str, dask_scheduler: Any) -> bool:
    """Return whether the scheduler has the run's driver task, and will keep it after the submitter disconnects."""
    task = _driver_task(name, dask_scheduler)
    return task is not None and internals.is_fired_and_forgotten(task)


def take_over(holder: RunIdentity, dask_scheduler: Any) -> bool:
    """Make this driver the only one that may act for the run, and return whether there was an earlier driver."""
    # Dask fails a task after a few deaths of its worker, but a long run must survive any number of them.
    internals.allow_deaths(10**9, _driver_task(holder.run, dask_scheduler), dask_scheduler)
    earlier = dask_scheduler.get_metadata([DRIVERS, holder.run], None)
    dask_scheduler.set_metadata([DRIVERS, holder.run], holder.driver)
    return earlier is not None


def report(holder: RunIdentity, record: dict[str, Any], outcome: str | None, dask_scheduler: Any) -> str | None:
    """Store the run's status, and at its end its outcome.

    Return "superseded" or "cancelled" if the driver must stop, and otherwise None.
    """
    if is_superseded(holder, dask_scheduler):
        return "superseded"
    name = holder.run
    earlier = dask_scheduler.get_metadata([STATUS, name])
    if record["state"] != earlier["state"]:
        log.info("lipquant run %s: %s", name, record["state"])
    now, before = record.get("progress"), earlier["progress"]
    if now and before and now["calls"] < before["calls"] and holder.driver != earlier.get("reported_by"):
        # Keep the earlier progress: a new driver counts the stored calls only once those in progress have ended.
        record["progress"] = before | {key: now[key] for key in ("busy", "slots")}
    elif now:
        record["reported_by"] = holder.driver
    dask_scheduler.set_metadata([STATUS, name], earlier | record)
    if record["state"] not in UNDER_WAY:
        leave(holder, dask_scheduler)
    if outcome is not None:
        dask_scheduler.set_metadata([OUTCOMES, name], outcome)
        for group in (JOBS, LINES):
            forget([group, name], dask_scheduler)
    return "cancelled" if dask_scheduler.get_metadata([CANCELLED, name], False) else None


def note_restart(name: str, dask_scheduler: Any) -> bool:
    """Record a driver's restart, and return whether it is the first since the run last stored a call."""
    record = dask_scheduler.get_metadata([STATUS, name], {})
    earlier, record["restarted_at"] = record.get("restarted_at"), len(dask_scheduler.get_metadata([LINES, name], {}))
    return earlier != record["restarted_at"]


def status(name: str, dask_scheduler: Any) -> dict[str, Any]:
    """Return the run's status record, corrected by the actual state of its driver's task."""
    record, task = dask_scheduler.get_metadata([STATUS, name], None), _driver_task(name, dask_scheduler)
    if record is None:
        error = "The scheduler no longer has this run: it was restarted, or the run was forgotten. With a journal, "
        return {"state": "failed", "progress": None, "error": error + "submit again to resume."}
    if record["state"] not in UNDER_WAY:
        return record
    if task is None or task.state == "erred":
        error = "The driver was lost: a worker lacks lipquant-dask, or the cluster restarted. See its logs."
        return record | {"state": "failed", "error": error}
    if task.state != "processing" and dask_scheduler.get_metadata([CANCELLED, name], False):
        return record | {"state": "cancelled"}
    has_begun = task.state == "processing" and task in task.processing_on.long_running
    state = record["state"] if has_begun else "queued"
    return record | {"state": state, "note": record.get("note") or _waiting_note(name, state, dask_scheduler)}


def _waiting_note(name: str, state: str, scheduler: Any) -> str | None:
    """Return a message on what an unfinished run is waiting for, or else the latest warning about a lost call."""
    if not scheduler.workers:
        return NO_WORKER
    if state == "queued":
        return "Waiting for a worker to have a free thread, in which the run's driver can begin."
    if (lease := lease_of(RunIdentity(name), scheduler)) is None:
        return None
    if not any(capacities(lease.resources, scheduler).values()):
        return f"Waiting for a worker with the resources {lease.resources} to join the cluster."
    warnings = [ruling.warning for rulings in lease.rulings.values() for ruling in rulings if ruling.warning]
    return warnings[-1] if warnings else None


def has_unsaved_calls(name: str, dask_scheduler: Any) -> bool:
    record = dask_scheduler.get_metadata([STATUS, name], {})
    has_calls = (record.get("progress") or {}).get("calls") or dask_scheduler.get_metadata([LINES, name], None)
    return bool(has_calls) and not record.get("saved")


def note_saved(name: str, place: str | None, dask_scheduler: Any) -> None:
    """Record that the run has been collected and its calls saved at `place`, and drop the oldest collected runs."""
    dask_scheduler.get_metadata([STATUS, name], {})["saved"] = place
    forget([COLLECTED, name], dask_scheduler)
    dask_scheduler.set_metadata([COLLECTED, name], True)
    for old in list(dask_scheduler.get_metadata([COLLECTED]))[:-KEPT]:
        free(old, dask_scheduler)


def free(name: str, dask_scheduler: Any) -> None:
    """Delete everything that the scheduler stores for this run."""
    leave(RunIdentity(name), dask_scheduler)
    for group in (*GROUPS, DRIVERS):
        forget([group, name], dask_scheduler)
