"""Written against release 0.4.0, which made the files beside it by: python program.py make"""

import math
import sys

from scipy import stats

import lipquant_dask as lq


def part(load):
    return {"stress": 2 * load, "sag": load / 2}


LAW = {"load": lq.law("normal", mean=10, cov=0.1), "strength": lq.law("normal", nominal=26, tolerance=3)}
CUT = {"load": lq.law("exponential", mean=1, high=40)}
EVENT, CHANCE = "stress > strength or sag > 9", stats.norm.sf(6 / 5**0.5)
TAIL_MEAN = (math.log(10) + 1) / 2
#: Each with its true answer and its verdict.
RUNS = {
    "event": (lq.probability, LAW, EVENT, {"lipschitz": {"stress": 2, "sag": 1}, "at_most": 0.01}, CHANCE, "holds"),
    "kriging": (lq.probability, LAW, EVENT, {"method": "kriging", "at_least": 0.01}, CHANCE, "fails"),
    "sampling": (lq.probability, LAW, EVENT, {"confidence": 0.95, "at_most": 0.2}, CHANCE, "holds"),
    "shortfall": (
        lq.shortfall,
        CUT,
        0.9,
        {"response": "sag", "lipschitz": 1, "tol": 0.1},
        TAIL_MEAN,
        None,
    ),
}

for name, (ask, law, what, options, truth, verdict) in RUNS.items():
    result = ask(part, law, what, journal=f"{name}.jsonl", progress=False, **options)
    if sys.argv[1:] == ["make"]:
        result.save(f"{name}.json")
        continue
    stored = lq.Result.load(f"{name}.json")
    assert result.calls - result.new_calls == stored.calls and (result.points[: stored.calls] == stored.points).all()
    # The event's one call gave round values, so its rebound takes the upgrade step that the changelog gives.
    for each in (result, stored, stored.rebound(f_error=0 if name == "event" else None)):
        assert each.lower <= truth <= each.upper and each.verdict == verdict, each
print("All is well.")
