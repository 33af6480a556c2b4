"""Written against release 0.5.0, which made the files beside it by: python program.py make"""

import sys

import numpy as np
from scipy import stats

import lipquant_dask as lq


def part(load, size):
    return {"stress": load - size, "sag": load / 2}


def design(size):
    return {"load": lq.law("normal", median=0, std=1), "size": size}


def with_gradient(x):
    return x[0] + x[1], [1, 1]


def total(x):
    return x[0] + x[1]


def coarse(x):
    return 0.9 * x[0] + x[1]


def by_hand(**options):
    campaign = lq.Campaign(NORMALS, threshold=3, lipschitz=[(1, 1)] * 2, budget=5, journal=options["journal"])
    while points := campaign.ask():
        campaign.tell(points, [sum(x.values()) for x in points])
    return campaign.result()


def holds(truth):
    return lambda result: result.lower <= truth <= result.upper


NORMALS, SIZES = [stats.norm()] * 2, {"size": (1, 3)}
CHANCE, KRIGING = stats.norm.sf(3 / 2**0.5), {"method": "kriging", "rtol": 0.5}
DAYS = lq.Scenarios(np.pi * np.arange(10.0)[:, None] * [1, 1], weights=[1] * 9 + [3])
#: Each entry has a run, and a test of its result against the true answer.
RUNS = {
    "several": (
        lambda **given: lq.quantile(total, NORMALS, [0.5, 0.9], lipschitz=[1, 1], budget=30, **given),
        lambda results: holds(0)(results[0]) and holds(2**0.5 * stats.norm.ppf(0.9))(results[1]),
    ),
    "scenarios": (
        lambda **given: lq.shortfall(total, DAYS, 0.75, budget=10, **given),
        lambda result: result.is_exact and holds(18 * np.pi)(result) and result.scenarios()[0].called,
    ),
    "curve": (
        lambda **given: lq.curve(part, design, "stress > 0", over=SIZES, at_most=0.01, **given),
        lambda curve: curve.crossings[0].lower <= stats.norm.isf(0.01) <= curve.crossings[0].upper,
    ),
    "optimum": (
        lambda **given: lq.optimize(part, design, {"stress > 0": 0.01}, cost="size", over=SIZES, **given),
        lambda best: best.passes and 1 <= best.parameters["size"] / stats.norm.isf(0.01) <= 1.05,
    ),
    "gradient": (
        lambda **given: lq.probability(with_gradient, NORMALS, 3, gradient=True, **KRIGING, **given),
        holds(CHANCE),
    ),
    "coarse": (
        lambda **given: lq.probability(total, NORMALS, 3, coarse=coarse, coarse_budget=60, **KRIGING, **given),
        holds(CHANCE),
    ),
    "by-hand": (by_hand, holds(CHANCE)),
}

for name, (run, is_right) in RUNS.items():
    result = run(journal=f"{name}.jsonl", progress=False)
    if sys.argv[1:] == ["make"]:
        result.save(f"{name}.json")
        continue
    stored = lq.Result.load(f"{name}.json")
    assert result.calls - result.new_calls == stored.calls, name
    assert is_right(result) and is_right(stored), name
print("All is well.")
