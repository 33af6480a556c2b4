"""Release 0.3.0 made the journals beside this file, and gave each f something other than was stated."""

import numpy as np
import pandas as pd
from scipy import stats

import lipquant_dask as lq

OPTIONS = {"confidence": 0.9, "budget": 4, "progress": False}


def whole_point():
    rows = pd.DataFrame(np.random.default_rng(0).random((9, 2)), columns=["a", "b"])
    return lq.quantile(lambda a, b=0: np.max(a) - b, rows, 0.5, journal="whole_point.jsonl", **OPTIONS)


def wrapped():
    law = {"E": 2.1e11, "k": lq.Choice([1.0, 1.5]), "x": stats.uniform()}
    return lq.quantile(lambda E, k, x: E * E * k * x, law, 0.5, journal="wrapped.jsonl", vectorized=True, **OPTIONS)
