"""A random search over spellings: python -m benchmarks.spellings [CASES [FIRST_SEED]]"""

from __future__ import annotations

import logging
import sys
from collections import Counter

from .trial import REFUSED, trial

logging.getLogger("lipquant_dask").setLevel(logging.ERROR)
cases, first = [*map(int, sys.argv[1:]), *[600, 0][len(sys.argv) - 1 :]]
tally: Counter[str] = Counter()
for seed in range(first, first + cases):
    form, finding = trial(seed)
    tally[finding.partition(":")[0] if finding else "right"] += 1
    if finding:
        print(f"seed {seed}: {finding[:300]!r}\n    {form}", flush=True)
print(", ".join(f"{count} {outcome}" for outcome, count in tally.most_common()))
sys.exit(bool(tally.keys() - {"right", REFUSED}))
