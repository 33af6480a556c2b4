"""Choosing where a job's calls run: in this process, on local workers or on a cluster.

Dask is imported only if it is used.
"""

from __future__ import annotations

import contextlib
import math
import sys
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..campaign.checks import ResponseIsAName
from ..campaign.coarse import CoarseValues, blaming_the_coarse_model
from ..campaign.job import Job
from ..campaign.recorder import Store
from ..models.calls.backend import Backend, Serial
from ..models.calls.caller import CallSettings
from ..results.result import AnyResult, as_result, with_partial_results
from ..storage.record import Round, Watcher
from ..storage.several import with_fields

if TYPE_CHECKING:
    from .bag import DetachedDriver


def run_job(
    job: Job,
    watchers: Sequence[Watcher] = (),
    stores: Sequence[Store] = (),
    detached_driver: DetachedDriver | None = None,
) -> AnyResult:
    """Run the job on the backend that its options select, and return the result.

    If `response` was parsed as a formula but proves to be the name of a model output, the job is run again with that
    reading.
    """
    if isinstance(job.coarse, Job) and not job.instead:
        with contextlib.ExitStack() as job.coarse.enclosing_run:
            job.coarse = _coarse_record(job, job.coarse, watchers)
            return run_job(job, watchers, stores, detached_driver)
    try:
        with with_partial_results():
            return as_result(job.run(_backend(job, detached_driver), watchers, stores))
    except ResponseIsAName as found:
        result = run_job(job.by_name(found), watchers, (), detached_driver)
        return with_fields(result, new_calls=result.new_calls + found.new_calls)


def _coarse_record(job: Job, coarse: Job, watchers: Sequence[Watcher]) -> dict[str, Any] | None:
    """Run the coarse model where the job runs, and return the record of its values, or None if it was stopped."""
    coarse.options = replace(coarse.options, client=job.options.client)
    with blaming_the_coarse_model(coarse.options):
        result = run_job(coarse, [_BeforeAnyCall(watchers)])
    return None if result.status == "stopped" else CoarseValues.of(result).record_for(job.names, job.outputs)


class _BeforeAnyCall(Watcher):
    """A watcher of a coarse model's run. It shows the watchers of f how busy the workers are, and no answer."""

    def __init__(self, watchers: Sequence[Watcher]) -> None:
        self._watchers = watchers

    def tick(self, now: Round) -> None:
        for each in self._watchers:
            each.tick(Round(0, math.nan, -math.inf, math.inf, False, None, busy=now.busy, slots=now.slots))


@contextlib.contextmanager
def _backend(job: Job, detached_driver: DetachedDriver | None) -> Iterator[Backend]:
    """Provide the serial or the Dask backend, as the job's options require, and close it on exit."""
    options = job.options
    run = job.key() if detached_driver else uuid.uuid4().hex  # A restarted driver continues the same run.
    policy = CallSettings(options.vectorized, options.retries, options.timeout, job.wanted, job.along, run)
    target = _active_client() if options.client is None else options.client
    if target is None and not options.workers:
        if options.resources:
            raise ValueError("resources are those of a Dask cluster's workers. Give its client.")
        with contextlib.closing(Serial(job.parcel() if job.isolate else job.f, policy, job.isolate)) as serial:
            yield serial
        return
    from .bag import Bag
    from .clients import connected, kill_local_workers, local_workers
    from .overlap import SeparatingBackend

    parcel = job.parcel()
    cluster = local_workers(options.workers, options.resources) if options.workers else connected(target)
    with (
        cluster as client,
        contextlib.closing(Bag(client, parcel, policy, options, job.isolate, detached_driver)) as bag,
    ):
        yield SeparatingBackend(bag)
        if options.workers and bag.abandoned:
            kill_local_workers(client.cluster)


def _active_client() -> Any:
    """Return the default Dask client, or None. Dask is not imported if it has not been already."""
    if "distributed" not in sys.modules:
        return None
    from .clients import active_client

    return active_client()
