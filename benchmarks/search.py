"""A random search for false certificates: python -m benchmarks.search [--events | --shortfall] [CASES [FIRST_SEED]]"""

from __future__ import annotations

import sys
import warnings
from collections import Counter

import lipquant_dask as lq

from .cases import Case
from .event_cases import EventCase, nearest_limit
from .shortfall_cases import ShortfallCase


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
    return method, _is_sound(case, result)


def trial_with_a_limit(seed: int) -> tuple[str, bool]:
    """Two in three are events. Each is run again for a verdict: on the truth itself, or on a limit near it."""
    many, method = seed % 5 == 2, "levels" if seed % 5 == 4 else "envelope"
    case = (EventCase if seed % 3 else Case)(seed, many)
    options = {"probability": seed % 2 == 0, "method": method, "budget": 120}
    if method == "envelope":
        options |= {
            "budget": (4, 12)[seed % 2],
            "batch": 4,
            "lipschitz": case.mixed if seed % 7 < 2 else case.lipschitz,
        }
    results = [first := case.run(**options)]
    if (truth := nearest_limit(case, first)) is not None:
        limit = (truth, truth, truth / 2 + first.lower / 2, truth / 2 + first.upper / 2)[seed // 30 % 4]
        results.append(case.run(**options, **{("at_most", "at_least")[seed // 4 % 2]: limit}))
    return "events" if seed % 3 else "verdicts", all(_is_sound(case, each) for each in results)


def trial_of_a_shortfall(seed: int) -> tuple[str, bool]:
    """One in five has many inputs, and one in seven a limit at the truth."""
    case = ShortfallCase(seed, many=seed % 5 == 2)
    options = {"budget": (3, 10, 30)[seed // 3 % 3], "batch": (2, 4, 10)[seed // 3 % 3]}
    options["lipschitz"] = case.mixed if seed % 11 < 3 else case.lipschitz
    if seed % 7 == 0 and abs(case.truth) < 1e300:
        options[("at_most", "at_least")[seed % 2]] = float(case.truth)
    result = case.run(**options)
    return "with finite bounds" if result.upper - result.lower < 1e308 else "with an infinite one", _is_sound(
        case, result
    )


def _is_sound(case: Case, result: lq.Result) -> bool:
    return result.certified and all(case.holds(result, each.lower, each.upper) for each in (result, *result.history))


if __name__ == "__main__":
    warnings.filterwarnings("error", module="lipquant_dask")
    kinds = {"--events": trial_with_a_limit, "--shortfall": trial_of_a_shortfall}
    numbers = [int(word) for word in sys.argv[1:] if word not in kinds]
    chosen = next((kinds[word] for word in sys.argv if word in kinds), trial)
    cases, first = [*numbers, *[10_000, 0][len(numbers) :]]
    tally: Counter[str] = Counter()
    for seed in range(first, first + cases):
        try:
            method, sound = chosen(seed)
        except Exception as error:
            print(f"seed {seed}: {type(error).__name__}: {error}", flush=True)
            tally["errors"] += 1
            continue
        tally[method] += 1
        if not sound:
            print(f"seed {seed}: FALSE CERTIFICATE by {method}", flush=True)
            tally["false"] += 1
    print(", ".join(f"{count} {kind}" for kind, count in tally.items() if kind not in ("false", "errors")), end=": ")
    print(f"{tally['false']} false certificates, {tally['errors']} errors")
    sys.exit(bool(tally["false"] or tally["errors"]))
