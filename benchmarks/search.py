"""A random search for false certificates: python -m benchmarks.search [CASES [FIRST_SEED]]"""

from __future__ import annotations

import sys
import warnings
from collections import Counter

from .cases import Case


def trial(seed: int) -> tuple[str, bool]:
    """Of eight cases, the envelope method takes one in a few inputs and two in many. One in five is a probability."""
    case = Case(seed, many=seed % 4 == 2)
    if seed % 8 and seed % 4 != 2:
        method, options = "levels", {"budget": (40, 250, 1500)[seed % 3]}
    else:
        method, options = "envelope", {"budget": (4, 12, 36)[seed % 3], "batch": (2, 4, 12)[seed % 3]}
        options["lipschitz"] = case.mixed if seed % 7 < 3 else case.lipschitz
    result = case.run(probability=seed % 5 == 0, method=method, **options)
    method += " in many inputs" * (case.d > 3)
    return method, result.certified and all(
        case.holds(result, each.lower, each.upper) for each in (result, *result.history)
    )


if __name__ == "__main__":
    warnings.filterwarnings("error", module="lipquant_dask")
    cases, first = [*map(int, sys.argv[1:]), *[10_000, 0][len(sys.argv) - 1 :]]
    tally: Counter[str] = Counter()
    for seed in range(first, first + cases):
        try:
            method, sound = trial(seed)
        except Exception as error:
            print(f"seed {seed}: {type(error).__name__}: {error}", flush=True)
            tally["errors"] += 1
            continue
        tally[method] += 1
        if not sound:
            print(f"seed {seed}: FALSE CERTIFICATE by {method}", flush=True)
            tally["false"] += 1
    methods = ("levels", "envelope", "envelope in many inputs")
    print(", ".join(f"{tally[method]} by {method}" for method in methods), end=": ")
    print(f"{tally['false']} false certificates, {tally['errors']} errors")
    sys.exit(bool(tally["false"] or tally["errors"]))
