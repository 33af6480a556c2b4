"""How often the sampling method's bounds miss, at a confidence of 0.8: python -m benchmarks.coverage [RUNS]"""

from __future__ import annotations

import itertools
import math
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import stats

from .tables import header, row
from .traps import CONFIDENCE, TRAPS, WAYS, misses


def most_misses(runs: int) -> int:
    """What bounds with exactly the stated confidence would pass once in a thousand times."""
    return int(stats.binom(runs, 1 - CONFIDENCE).isf(1e-3))


if __name__ == "__main__":
    each = math.ceil(int(sys.argv[1] if sys.argv[1:] else 2000) / len(TRAPS) / len(WAYS))
    names, ways, _ = zip(*itertools.product(TRAPS, WAYS, range(each)), strict=True)
    with ProcessPoolExecutor(2) as pool:
        missed = np.reshape(
            list(pool.map(misses, names, ways, itertools.count(5_000), chunksize=10)), (len(TRAPS), -1, each)
        )
    groups = {**dict(zip(TRAPS, missed, strict=True)), **dict(zip(WAYS, missed.swapaxes(0, 1), strict=True))}
    groups["all"] = missed
    header("function, or way of running", "runs", "misses", "binomial bound")
    for name, group in groups.items():
        row(name, group.size, int(group.sum()), most_misses(group.size))
    sys.exit(any(group.sum() > most_misses(group.size) for group in groups.values()))
