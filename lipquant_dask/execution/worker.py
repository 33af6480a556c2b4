"""The code that runs on Dask workers and on the scheduler.

The model waits in the scheduler's metadata, and each worker fetches it once. Were it a future, every task
would depend on it, and the scheduler would crowd the tasks onto the workers that already hold it.
"""

from __future__ import annotations

import asyncio
import pickle
import threading
import time
from collections import Counter
from typing import Any, NamedTuple

from distributed import get_worker
from distributed.utils import sync

from ..errors import ClusterError
from ..problem.arrays import Floats
from .calls import Outcome
from .runner import Runner

#: A driver that was killed never releases its model, so a worker does after this long without a call.
IDLE_SECONDS = 900

_runners: dict[str, Runner] = {}
_timers: dict[str, threading.Timer] = {}
_users: Counter[str] = Counter()
_lock = threading.Lock()


class Block(NamedTuple):
    """One partition of a round's bag."""

    token: str
    isolate: bool
    stop_at_failure: bool
    #: No further call is begun after this many seconds.
    patience: float
    first_row: int
    points: Floats


def model_key(token: str) -> list[str]:
    return ["lipquant-models", token]


def evaluate(packed: bytes) -> list[Outcome]:
    """Blocks travel pickled, because Dask would take a tuple apart in search of tasks."""
    block: Block = pickle.loads(packed)
    outcomes = []
    runner, deadline = _acquire(block.token), time.monotonic() + block.patience
    try:
        for outcome in runner.outcomes(block.first_row, block.points, block.isolate):
            outcomes.append(outcome)
            if (outcome.fault and block.stop_at_failure) or time.monotonic() > deadline:
                break
    finally:
        with _lock:
            _users[block.token] -= 1
            if not _users[block.token] and block.token in _runners:
                timer = _timers[block.token] = threading.Timer(IDLE_SECONDS, release, [block.token])
                timer.daemon = True
                timer.start()
    return outcomes


def _acquire(token: str) -> Runner:
    with _lock:
        if token not in _runners:
            worker = get_worker()
            packed = sync(worker.loop, worker.scheduler.get_metadata, keys=model_key(token), default=None)
            if packed is None:
                raise ClusterError("The scheduler no longer holds the model. Was the cluster restarted?")
            _runners[token] = Runner(*pickle.loads(packed))
        if timer := _timers.pop(token, None):
            timer.cancel()
        _users[token] += 1
        return _runners[token]


def release(token: str) -> None:
    """Forget a model, and end its child processes."""
    with _lock:
        runner, timer = _runners.pop(token, None), _timers.pop(token, None)
    if timer:
        timer.cancel()
    if runner:
        runner.stop()


async def release_soon(token: str) -> None:
    """`release` for `Client.run`, off the event loop, which a thread that holds the lock may be waiting for."""
    await asyncio.to_thread(release, token)


def capacities(resources: dict[str, float], dask_scheduler: Any) -> dict[str, int]:
    """On the scheduler: how many calls each worker can run at once."""
    return {
        address: int(min([state.nthreads, *(state.resources.get(k, 0) / need for k, need in resources.items())]))
        for address, state in dask_scheduler.workers.items()
    }


def forget(keys: list[str], dask_scheduler: Any) -> None:
    """On the scheduler: delete an entry of the metadata, which no method of a client does."""
    group, name = keys
    dask_scheduler.task_metadata.get(group, {}).pop(name, None)
    if not dask_scheduler.task_metadata.get(group, True):
        del dask_scheduler.task_metadata[group]
