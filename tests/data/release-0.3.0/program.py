"""Written against release 0.3.0, which made the files beside it by: python program.py make"""

import sys

from scipy import stats

import lipquant_dask as lq


def margin(material, load):
    return {"steel": 4.0, "brass": 3.0}[material] - load


def plane(a, b):
    return a + b, a - b


CHOICE = {"material": lq.Choice(["steel", "brass"], [3, 1]), "load": stats.norm()}
JOINT = lq.Joint({"a": stats.norm(), "b": stats.norm()}, [[1, 0.5], [0.5, 1]], kind="pearson")
KNOWN = {"a": [0.25, 0.5], "b": [0.5, 1.5], "y1": [0.75, float("nan")], "y2": [-0.25, -1.0]}
#: Each with its true answer.
RUNS = {
    "kriging": (margin, CHOICE, 0, {"method": "kriging", "rtol": 0.4}, stats.norm.sf([4, 3]) @ [0.75, 0.25]),
    "sampling": (plane, JOINT, 1, {"confidence": 0.99, "budget": 40, "response": "y1", "known": KNOWN}, 0.71815),
}

for name, (f, law, threshold, options, truth) in RUNS.items():
    result = lq.probability(f, law, threshold, below=True, journal=f"{name}.jsonl", progress=False, **options)
    if sys.argv[1:] == ["make"]:
        result.save(f"{name}.json")
        continue
    stored = lq.Result.load(f"{name}.json")
    assert result.calls - result.new_calls == stored.calls and stored.below  # Kriging may add calls.
    assert (result.points[: len(stored.points)] == stored.points).all() and (name == "kriging" or not result.new_calls)
    for each in (result, stored, stored.rebound()):
        assert each.lower <= truth <= each.upper < each.lower + 1.5 * (stored.upper - stored.lower), each
print("All is well.")
