"""Each round as one Dask bag of futures."""

from __future__ import annotations

import contextlib
import itertools
import logging
import math
import pickle
import queue
import time
from concurrent.futures import CancelledError
from typing import Any

import dask.bag
from distributed import Client, Future, KilledWorker, futures_of

from ..errors import ClusterError
from ..options import Options
from ..problem.arrays import Floats
from . import environment, worker
from .calls import Outcome
from .evaluator import Sink
from .parcel import Parcel
from .runner import Policy

log = logging.getLogger("lipquant_dask")

#: A partition costs the scheduler about 4 ms, so each is made to last this long for every slot that it feeds.
SECONDS_PER_SLOT = 0.015
#: But no longer than this, since its values are safe only when it ends.
LONGEST_PARTITION = 1.0
POLL_SECONDS = 0.25
CENSUS_SECONDS = 1.0


class Bag:
    def __init__(self, client: Client, parcel: Parcel, policy: Policy, options: Options, isolate: bool) -> None:
        self._client, self._parcel, self._resources = client, parcel, options.resources
        self._stop_at_failure = options.on_error == "raise"
        # Who skips failures expects them, and a crash within a worker would take other calls with it.
        self._isolate = isolate or not self._stop_at_failure
        self._serials = itertools.count(time.time_ns())
        self._checked: set[str] = set()
        self._slots, self._counted_at, self._said_waiting = 0, -math.inf, False
        self._seconds_per_call = math.inf
        environment.check_scheduler(client)
        self._census()
        client.set_metadata(worker.model_key(parcel.token), pickle.dumps((parcel, policy)))

    def slots(self, sink: Sink) -> int:
        while not self._census():
            sink.tick(0, 0)
            time.sleep(POLL_SECONDS)
        return self._slots

    def evaluate(self, points: Floats, sink: Sink) -> None:
        slots = self._slots or self.slots(sink)
        lasting = min(SECONDS_PER_SLOT * slots, LONGEST_PARTITION)
        size = max(min(int(lasting / self._seconds_per_call), math.ceil(len(points) / slots)), 1)
        pending: dict[Future[Any], slice] = {}
        done: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        spent = 0.0
        try:
            unsent = [slice(row, row + size) for row in range(0, len(points), size)]
            while unsent or pending:
                for future, rows in self._submit(points, unsent).items():
                    pending[future] = rows
                    future.add_done_callback(done.put)
                outcomes, unsent, errors = self._collect(_drain(done), pending)
                sink.record(outcomes)
                if errors:
                    raise errors[0]
                spent += sum(outcome.seconds for outcome in outcomes)
                if time.monotonic() > self._counted_at + CENSUS_SECONDS:
                    self._census()
                sink.tick(min(len(pending), self._slots), self._slots)
        finally:
            if pending:
                self._abandon(pending, sink)
        self._seconds_per_call = spent / len(points) + 1e-7

    def close(self) -> None:
        if self._client.status == "running":
            with contextlib.suppress(OSError, CancelledError):
                self._client.run_on_scheduler(worker.forget, worker.model_key(self._parcel.token))
                self._client.run(worker.release_soon, self._parcel.token, on_error="ignore", callback_timeout=10)

    def _submit(self, points: Floats, parts: list[slice]) -> dict[Future[Any], slice]:
        if not parts:
            return {}
        token, serial, flags = self._parcel.token, next(self._serials), (self._isolate, self._stop_at_failure)
        blocks = [worker.Block(token, serial, rows.start, points[rows], *flags) for rows in parts]
        bag = dask.bag.from_sequence(map(pickle.dumps, blocks), partition_size=1).map_partitions(worker.evaluate)
        # Resources go to `persist`: an annotation around the bag's construction is silently lost.
        futures = futures_of(self._client.persist(bag, resources=self._resources))
        return {future: parts[future.key[1]] for future in futures}

    def _collect(
        self, futures: list[Future[Any]], pending: dict[Future[Any], slice]
    ) -> tuple[list[Outcome], list[slice], list[BaseException]]:
        """The outcomes of these futures, the parts that were lost with a worker, and any other errors."""
        futures = [future for future in futures if future in pending]
        finished = [future for future in futures if future.status == "finished"]
        outcomes, lost, errors = [], [], []
        fetched = self._fetch(finished)
        for future in futures:
            rows = pending.pop(future)
            if future in fetched:
                outcomes += fetched[future]
            elif future.status == "error" and not isinstance(error := future.exception(), KilledWorker):
                errors.append(error)
            elif self._client.status != "running":
                errors.append(ClusterError("The connection to the scheduler was lost."))
            else:
                # f may have killed the worker, or not. In a child, only the guilty point can fail.
                self._isolate |= future.status == "error"
                lost.append(rows)
            # Dask would compute a result again if the worker that holds it died.
            future.release()
        if lost:
            log.info("%d partitions were lost with a worker, and are sent again.", len(lost))
        return outcomes, lost, errors

    def _fetch(self, futures: list[Future[Any]]) -> dict[Future[Any], Any]:
        """If a worker dies as it hands over, give up on its futures, or all would wait for f to run again."""
        while futures:
            try:
                results = self._client.sync(self._client.gather, futures, callback_timeout=5)
                return dict(zip(futures, results, strict=True))
            except (TimeoutError, KilledWorker, CancelledError):
                futures = [future for future in futures if future.status == "finished"]
        return {}

    def _abandon(self, pending: dict[Future[Any], slice], sink: Sink) -> None:
        try:
            sink.record(self._collect([future for future in pending if future.status == "finished"], pending)[0])
        finally:
            if self._client.status == "running":
                with contextlib.suppress(OSError):
                    self._client.cancel(list(pending))

    def _census(self) -> int:
        """Count the slots, and check the workers that are new."""
        try:
            if self._client.status != "running":
                raise OSError(f"the client is {self._client.status}")
            capacities = self._client.run_on_scheduler(worker.capacities, self._resources or {})
        except (OSError, CancelledError) as error:
            raise ClusterError(f"The connection to the scheduler was lost ({error}).") from error
        new = [address for address, slots in capacities.items() if slots and address not in self._checked]
        environment.check_workers(self._client, self._parcel.packages, new)
        self._checked.update(new)
        self._slots, self._counted_at = sum(capacities.values()), time.monotonic()
        if not self._slots and not self._said_waiting:
            needs = f" with the resources {self._resources}" if self._resources else ""
            log.warning("Waiting for a worker%s to join the cluster.", needs)
        self._said_waiting = not self._slots
        return self._slots


def _drain(done: queue.SimpleQueue[Future[Any]]) -> list[Future[Any]]:
    """All that is in the queue, after a short wait for the first."""
    futures: list[Future[Any]] = []
    with contextlib.suppress(queue.Empty):
        while True:
            futures.append(done.get(block=not futures, timeout=POLL_SECONDS))
    return futures
