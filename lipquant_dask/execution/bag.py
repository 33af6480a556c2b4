"""Each round as one Dask bag of futures."""

from __future__ import annotations

import contextlib
import logging
import math
import pickle
import queue
import time
import uuid
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import dask.bag
from distributed import Client, Future, KilledWorker, as_completed, futures_of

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
ABANDON_SECONDS = 5.0


class _Flight(NamedTuple):
    """The rows of each future that has not yet arrived."""

    parts: dict[Future[Any], range]
    arrivals: as_completed


class Bag:
    def __init__(self, client: Client, parcel: Parcel, policy: Policy, options: Options, isolate: bool) -> None:
        self._client, self._parcel, self._resources = client, parcel, options.resources
        self._stop_at_failure = options.on_error == "raise"
        # Who skips failures expects them, and a crash within a worker would take other calls with it.
        self._isolate = isolate or not self._stop_at_failure
        # Partitions are sized from earlier calls. One whose calls turn out slower hands back the rest.
        self._patience = math.inf if policy.vectorized else LONGEST_PARTITION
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
        if not self._slots:
            self.slots(sink)
        flight = _Flight({}, as_completed(loop=self._client.loop, with_results=True, raise_errors=False))
        unsent, spent = self._parts(range(len(points)), self._seconds_per_call), 0.0
        try:
            while unsent or flight.parts:
                self._submit(points, unsent, flight)
                outcomes, unsent, errors = self._collect(flight)
                sink.record(outcomes)
                if errors:
                    raise errors[0]
                spent += sum(outcome.seconds for outcome in outcomes)
                if time.monotonic() > self._counted_at + CENSUS_SECONDS:
                    self._census()
                sink.tick(min(len(flight.parts), self._slots), self._slots)
        finally:
            if flight.parts:
                self._abandon(flight, sink)
        self._seconds_per_call = spent / len(points)

    def close(self) -> None:
        if self._client.status == "running":
            with contextlib.suppress(OSError, CancelledError):
                self._client.run_on_scheduler(worker.forget, worker.model_key(self._parcel.token))
                self._client.run(worker.release_soon, self._parcel.token, on_error="ignore", callback_timeout=10)

    def _parts(self, rows: range, seconds_per_call: float) -> list[range]:
        slots = max(self._slots, 1)
        lasting = min(SECONDS_PER_SLOT * slots, LONGEST_PARTITION)
        size = max(min(int(lasting / (seconds_per_call + 1e-7)), math.ceil(len(rows) / slots)), 1)
        return [rows[start : start + size] for start in range(0, len(rows), size)]

    def _submit(self, points: Floats, parts: list[range], flight: _Flight) -> None:
        if not parts:
            return
        common = self._parcel.token, self._isolate, self._stop_at_failure, self._patience
        blocks = [pickle.dumps(worker.Block(*common, rows.start, points[rows.start : rows.stop])) for rows in parts]
        # One task for each partition: `from_sequence` and `map_partitions` would make two. Resources go to
        # `persist`, since an annotation around the bag's construction is silently lost.
        name = f"lipquant-{uuid.uuid4().hex}"
        bag = dask.bag.Bag({(name, k): (worker.evaluate, block) for k, block in enumerate(blocks)}, name, len(blocks))
        futures = futures_of(self._client.persist(bag, optimize_graph=False, resources=self._resources))
        flight.parts.update({future: parts[future.key[1]] for future in futures})
        flight.arrivals.update(futures)

    def _collect(self, flight: _Flight) -> tuple[list[Outcome], list[range], list[BaseException]]:
        """After a short wait: the outcomes that have arrived, the parts to send again, and any errors."""
        arrived = []
        with contextlib.suppress(queue.Empty):
            arrived = [flight.arrivals.queue.get(timeout=POLL_SECONDS), *flight.arrivals.next_batch(block=False)]
        outcomes, unsent, errors = [], [], []
        for future, result in arrived:
            rows = flight.parts.pop(future)
            if isinstance(result, list):
                outcomes += result
                done = sum(len(outcome.values) for outcome in result)
                unsent += self._parts(rows[done:], sum(outcome.seconds for outcome in result) / done)
            elif future.status == "error" and not isinstance(result[1], KilledWorker):
                errors.append(result[1])
            elif self._client.status != "running":
                errors.append(ClusterError("The connection to the scheduler was lost."))
            else:
                log.info("%d calls were lost with a worker, and are sent again.", len(rows))
                # f may have killed the worker, or not. In a child, only the guilty point can fail.
                self._isolate |= future.status == "error"
                unsent.append(rows)
            # Dask would compute a result again if the worker that holds it died.
            future.release()
        return outcomes, unsent, errors

    def _abandon(self, flight: _Flight, sink: Sink) -> None:
        """Keep what has finished, even if it is still on its way, and cancel the rest."""
        deadline = time.monotonic() + ABANDON_SECONDS
        try:
            while any(future.status == "finished" for future in flight.parts) and time.monotonic() < deadline:
                sink.record(self._collect(flight)[0])
        finally:
            if self._client.status == "running":
                with contextlib.suppress(OSError):
                    self._client.cancel(list(flight.parts))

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
