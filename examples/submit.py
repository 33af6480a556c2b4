"""Submit from a laptop, and collect later from any process.

python submit.py SCHEDULER         prints the run's name and returns
python submit.py SCHEDULER NAME    waits for that run and prints its result
"""

import sys

import numpy as np
from scipy import stats

import lipquant_dask as lq


def distance(x: np.ndarray) -> float:
    return float(np.hypot(*x))


if __name__ == "__main__":
    if len(sys.argv) == 2:
        law = [stats.norm(), stats.norm()]
        print(lq.submit(distance, law, 0.9, lipschitz=1, method="envelope", tol=0.1, client=sys.argv[1]).name)
    elif len(sys.argv) == 3:
        result = lq.attach(sys.argv[2], sys.argv[1]).result()
        print(result)
        print("\nThe median, from the same calls:", result.rebound(alpha=0.5), sep="\n")
    else:
        sys.exit(__doc__)
