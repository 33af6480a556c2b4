"""Choosing where a job's calls run: in this process, on local workers or on a cluster.

Dask is imported only if it is used.
"""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from ..campaign.checks import ResponseIsAName
from ..campaign.job import Job
from ..campaign.recorder import Store
from ..models.calls.backend import Backend, Serial
from ..models.calls.caller import CallSettings
from ..results.result import AnyResult, as_result, with_partial_results
from ..storage.record import Watcher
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
    try:
        with with_partial_results():
            return as_result(job.run(_backend(job, detached_driver), watchers, stores))
    except ResponseIsAName as found:
        result = run_job(job.by_name(found), watchers, (), detached_driver)
        return with_fields(result, new_calls=result.new_calls + found.new_calls)


@contextlib.contextmanager
def _backend(job: Job, detached_driver: DetachedDriver | None) -> Iterator[Backend]:
    """Provide the serial or the Dask backend, as the job's options require, and close it on exit."""
    options = job.options
    policy = CallSettings(options.vectorized, options.retries, options.timeout, job.wanted)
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
