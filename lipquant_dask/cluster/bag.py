"""Each set of points as one Dask bag of futures."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import math
import pickle
import queue
import time
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

import dask.bag
from distributed import Client, Future, KilledWorker, futures_of

from ..arrays import Floats, row_keys
from ..calls.backend import POLL_SECONDS, Backend, Sink
from ..calls.call import Fault, Outcome
from ..calls.caller import Policy
from ..calls.parcel import Parcel
from ..errors import ClusterError
from ..options import Options
from . import scheduler, versions, worker
from .blame import Blame

log = logging.getLogger("lipquant_dask")

#: A partition costs the scheduler about 4 ms, so each is made to last this long for every slot that it feeds.
SECONDS_PER_SLOT = 0.015
#: But no longer than this, since its values are safe only when it ends.
LONGEST_PARTITION = 1.0
CENSUS_SECONDS = 1.0
ABANDON_SECONDS = 5.0
KILLER = Fault("crash", "its whole worker died again and again while this call ran alone. Did it run out of memory?")


class Part(NamedTuple):
    """The points of one partition, and the row of the first."""

    row: int
    points: Floats
    #: What a worker records as it begins this call alone. None if other calls may run beside it.
    mark: str | None = None
    adopted: bool = False


class Heir(NamedTuple):
    """A detached run, whose next driver takes over the calls under way if this one `is_leaving`."""

    run: str
    is_leaving: Callable[[], bool]


class Bag(Backend):
    def __init__(
        self, client: Client, parcel: Parcel, policy: Policy, options: Options, isolate: bool, heir: Heir | None
    ) -> None:
        self._client, self._parcel, self._resources, self._heir = client, parcel, options.resources, heir
        self._stop_at_failure = options.on_error == "raise"
        # Who skips failures expects them, and a crash within a worker would take other calls with it.
        self._isolate = isolate or not self._stop_at_failure
        # Partitions are sized from earlier calls. One whose calls turn out slower hands back the rest.
        self._patience = math.inf if policy.vectorized else LONGEST_PARTITION
        self._checked: set[str] = set()
        self._slots, self._counted_at, self._said_waiting = 0, -math.inf, False
        self._seconds_per_call, self._spent, self._ended = math.inf, 0.0, 0
        self._flight: dict[Future[Any], Part] = {}
        self._arrivals: queue.SimpleQueue[tuple[Future[Any], Any]] = queue.SimpleQueue()
        self._blame = Blame()
        #: Whether calls were given up, and may still be running.
        self.abandoned = False
        versions.check_scheduler(client)
        client.register_plugin(scheduler.Steward())
        self._census()
        shipment = versions.here(parcel.packages), pickle.dumps((parcel, policy))
        client.set_metadata(worker.model_key(parcel.token), pickle.dumps(shipment))

    def slots(self, sink: Sink) -> int:
        while not self._census():
            sink.tick(0, 0)
            time.sleep(POLL_SECONDS)
        return self._slots

    def send(self, first_row: int, points: Floats) -> None:
        if self._ended:
            self._seconds_per_call, self._spent, self._ended = self._spent / self._ended, 0.0, 0
        self._submit(self._parts(first_row, points, self._seconds_per_call))

    def collect(self, sink: Sink, seconds: float = POLL_SECONDS) -> None:
        unsent, errors = self._take_arrivals(sink, seconds)
        if errors:
            raise errors[0]
        self._submit(unsent)
        if time.monotonic() > self._counted_at + CENSUS_SECONDS:
            self._census()
        sink.tick(min(len(self._flight), self._slots), self._slots)

    def abandon(self, sink: Sink) -> None:
        """What has finished is kept even if it is still on its way."""
        deadline = time.monotonic() + ABANDON_SECONDS
        try:
            while self._is_in_charge and time.monotonic() < deadline:
                if not any(future.status == "finished" for future in self._flight):
                    break
                self._take_arrivals(sink, POLL_SECONDS)
        finally:
            futures, self._flight = list(self._flight), {}
            if futures and self._is_in_charge:
                self.abandoned = True
                with contextlib.suppress(OSError):
                    self._client.cancel(futures)
                    self._let_go(futures)

    def adopt(self, first_row: int) -> list[Floats]:
        adopted = []
        for key, packed in self._client.run_on_scheduler(scheduler.held, self._heir.run) if self._heir else ():
            adopted.append(points := pickle.loads(packed))
            future: Future[Any] = Future(tuple(key), self._client)
            self._client._send_to_scheduler(
                {"op": "client-desires-keys", "keys": [future.key], "client": self._client.id}
            )
            self._watch(future, Part(first_row, points, adopted=True))
            first_row += len(points)
        return adopted

    def close(self) -> None:
        if self._is_in_charge:
            with contextlib.suppress(OSError, CancelledError):
                self._client.run_on_scheduler(scheduler.forget, worker.model_key(self._parcel.token))
                self._client.run(worker.release_soon, self._parcel.token, on_error="ignore", callback_timeout=10)

    @property
    def _is_in_charge(self) -> bool:
        return self._client.status == "running" and not (self._heir and self._heir.is_leaving())

    def _parts(self, row: int, points: Floats, seconds_per_call: float) -> list[Part]:
        slots = max(self._slots, 1)
        lasting = min(SECONDS_PER_SLOT * slots, LONGEST_PARTITION)
        size = max(min(int(lasting / (seconds_per_call + 1e-7)), math.ceil(len(points) / slots)), 1)
        return [Part(row + start, points[start : start + size]) for start in range(0, len(points), size)]

    def _submit(self, parts: list[Part]) -> None:
        if not parts:
            return
        name = f"{scheduler.CALLS}{uuid.uuid4().hex}"
        common = self._parcel.token, self._isolate, self._stop_at_failure, self._patience
        blocks = [pickle.dumps(worker.Block(*common, part.mark, part.points)) for part in parts]
        if self._heir:
            entries = [((name, k), pickle.dumps(part.points)) for k, part in enumerate(parts)]
            self._client.run_on_scheduler(scheduler.hold, self._heir.run, entries)
        # One task for each partition: `from_sequence` and `map_partitions` would make two. Resources go to
        # `persist`, since an annotation around the bag's construction is silently lost.
        bag = dask.bag.Bag({(name, k): (worker.evaluate, block) for k, block in enumerate(blocks)}, name, len(blocks))
        for future in futures_of(self._client.persist(bag, optimize_graph=False, resources=self._resources)):
            self._watch(future, parts[future.key[1]])

    def _watch(self, future: Future[Any], part: Part) -> None:
        """Fetch its result as soon as it ends. `as_completed` would drop a future whose fetch raises."""

        async def fetch() -> None:
            try:
                result = await self._client.gather(future, asynchronous=True)
            except BaseException as error:
                result = error
            self._arrivals.put((future, result))

        self._flight[future] = part
        loop: Any = self._client.loop
        loop.add_callback(fetch)

    def _take_arrivals(self, sink: Sink, seconds: float) -> tuple[list[Part], list[BaseException]]:
        """Record the outcomes that have arrived. Returns the parts to send again, and any errors."""
        arrived: list[tuple[Future[Any], Any]] = []
        with contextlib.suppress(queue.Empty):
            while True:
                arrived.append(self._arrivals.get(timeout=0 if arrived else seconds))
        arrived = [(future, result) for future, result in arrived if future in self._flight]
        outcomes, unsent, killed = [], [], []
        errors: list[BaseException] = []
        for future, result in arrived:
            part = self._flight.pop(future)
            if isinstance(result, list):
                if part.mark:
                    self._client.run_on_scheduler(scheduler.forget, [scheduler.BEGUN, part.mark])
                outcomes += [outcome._replace(first_row=part.row + outcome.first_row) for outcome in result]
                done, spent = sum(len(outcome.values) for outcome in result), sum(outcome.seconds for outcome in result)
                self._ended, self._spent = self._ended + done, self._spent + spent
                unsent += self._parts(part.row + done, part.points[done:], spent / done)
            elif not self._is_in_charge:  # It must not be sent again or let go, since an heir may adopt it.
                errors.append(ClusterError("The connection to the scheduler was lost."))
            elif isinstance(result, KilledWorker):
                killed.append((part, result.last_worker.address))
            elif isinstance(result, CancelledError | asyncio.CancelledError) or part.adopted:
                unsent.append(part._replace(adopted=False))
            else:
                errors.append(result)
        sink.record(outcomes)
        for part, address in killed:
            unsent += self._after_a_death(part, address, sink)
        if arrived and not errors:
            self._let_go([future for future, _ in arrived])
        return unsent, errors

    def _after_a_death(self, part: Part, address: str, sink: Sink) -> list[Part]:
        """f may have killed the worker, or not. In a child process, and one by one, only the guilty point can fail."""
        log.info("%d calls were lost with a worker, and are sent again.", len(part.points))
        self._isolate, again = True, []
        age, begun = self._client.run_on_scheduler(scheduler.inquest, address, part.mark)
        for k, key in enumerate(row_keys(part.points)):
            if self._blame.convicts(key, address, age, begun):
                sink.record([Outcome(part.row + k, [math.nan], 0.0, KILLER)])
            else:
                mark = uuid.uuid4().hex if self._blame.is_suspect(key) else None
                again.append(Part(part.row + k, part.points[k : k + 1], mark))
        return again

    def _let_go(self, futures: list[Future[Any]]) -> None:
        """Dask would compute a result again if the worker that holds it died."""
        if self._heir:
            self._client.run_on_scheduler(scheduler.let_go, self._heir.run, [future.key for future in futures])
        for future in futures:
            future.release()

    def _census(self) -> int:
        """Count the slots, and check the workers that are new."""
        try:
            if self._client.status != "running":
                raise OSError(f"the client is {self._client.status}")
            capacities, trouble = self._client.run_on_scheduler(scheduler.census, self._resources or {})
        except (OSError, CancelledError) as error:
            raise ClusterError(f"The connection to the scheduler was lost ({error}).") from error
        new = [address for address, slots in capacities.items() if slots and address not in self._checked]
        versions.check_workers(self._client, self._parcel.packages, new)
        self._checked.update(new)
        self._slots, self._counted_at = sum(capacities.values()), time.monotonic()
        if not self._slots and trouble:
            raise ClusterError(trouble)
        if not self._slots and not self._said_waiting:
            needs = f" with the resources {self._resources}" if self._resources else ""
            log.warning("Waiting for a worker%s to join the cluster.", needs)
        self._said_waiting = not self._slots
        return self._slots
