"""How busy the workers are: python -m benchmarks.workers [PART ...]

The calls sleep, so many threads on few cores stand in for a cluster.
"""

from __future__ import annotations

import contextlib
import logging
import math
import time
import zlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from distributed import Client, LocalCluster

import lipquant_dask as lq

from .problems import REFERENCE
from .tables import header, main, row

BRANIN = REFERENCE["branin"]


@contextlib.contextmanager
def cluster_of(slots: int) -> Iterator[Client]:
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}
    with LocalCluster(n_workers=8, threads_per_worker=slots // 8, **options) as cluster, Client(cluster) as client:
        timed(client, lambda x: 0, budget=100)  # Every worker imports the package.
        yield client


def timed(client: Client, lasting: Callable[[Any], float], **options: Any) -> tuple[float, list[list[float]]]:
    """The wall time of a run on branin, and the length of each call in each round."""
    code = BRANIN.f

    def f(x: np.ndarray) -> float:
        time.sleep(lasting(x))
        return eval(code, vars(np) | {"x1": x[0], "x2": x[1]})

    start = time.perf_counter()
    result = lq.quantile(
        f, BRANIN.law, BRANIN.alpha, lipschitz=BRANIN.lipschitz, client=client, progress=False, **options
    )
    seconds, ends = time.perf_counter() - start, [each.calls for each in result.history]
    return seconds, [[lasting(x) for x in points] for points in np.split(result.points, ends[:-1])]


def levels() -> None:
    """branin to level 4, with calls of 1 s on 8 workers of 8 threads."""
    with cluster_of(64) as client:
        seconds, rounds = timed(client, lambda x: 1, budget=2377)
        start = time.perf_counter()
        for calls in rounds:
            client.gather(client.map(time.sleep, calls, pure=False))
        bare = time.perf_counter() - start
    ideal = sum(math.ceil(len(calls) / 64) for calls in rounds)
    header("ideal, s", "ours / ideal", "client.map / ideal")
    row(ideal, seconds / ideal, bare / ideal)


def _uneven(x: np.ndarray) -> float:
    """Log-normal with sigma 1 and a mean of 1 s, and fixed by the point."""
    return float(np.random.default_rng(zlib.crc32(x.tobytes())).lognormal(-0.5, 1))


def _span(calls: list[float], slots: int) -> float:
    """The length of a round in which each call takes the first free slot, at no cost."""
    free = np.zeros(slots)
    for seconds in calls:
        free[free.argmin()] += seconds
    return float(free.max())


def busy() -> None:
    """Even calls of 4 s, and uneven ones with a mean of 1 s."""
    header(
        "slots",
        "method",
        "calls",
        "rounds",
        "even: ideal / wall",
        "uneven: ideal / wall",
        "in f",
        "waiting at the round's end",
    )
    for slots, level_budget in ((16, 81), (64, 729), (256, 2377)):
        with cluster_of(slots) as client:
            for method, budget in (("levels", level_budget), ("envelope", 6 * slots)):
                even, rounds = timed(client, lambda x: 4, method=method, budget=budget)
                uneven, lengths = timed(client, _uneven, method=method, budget=budget)
                ideal, spans = (sum(_span(calls, slots) for calls in each) for each in (rounds, lengths))
                # From the moment a round could have ended, had its work been shared evenly, to its real end.
                work = sum(map(sum, lengths)) / slots
                shares = (
                    f"{share:.0%}" for share in (ideal / even, spans / uneven, work / uneven, (spans - work) / uneven)
                )
                row(slots, method, sum(map(len, rounds)), len(rounds), *shares)


def tasks() -> None:
    """The cost of one task, from calls that each have a partition of their own and then take no time."""
    with cluster_of(64) as client:
        # The first level is slow, so that the next is sent one point to a partition.
        law, start = [BRANIN.law[0]] * 7, time.perf_counter()
        result = lq.quantile(
            lambda x: time.sleep(all(x == 2.5)) or 0, law, 0.5, lipschitz=1, budget=3**7, client=client, progress=False
        )
        header("tasks", "ms a task")
        row(result.calls, 1000 * (time.perf_counter() - start - 1) / result.calls)


if __name__ == "__main__":
    main(levels, busy, tasks)
