"""Curves and optima on the problems of designs.json: python -m benchmarks.designs [PART ...]"""

from __future__ import annotations

import itertools
import json
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from scipy import optimize, special, stats

import lipquant_dask as lq

from .tables import header, main, row

STATED = json.loads(Path(__file__).with_name("designs.json").read_text())
SEEDS = range(5_000, 5_005)
OPTIONS: dict[str, Any] = {"budget": 400, "vectorized": True, "progress": False}
NUMPY = {name: getattr(np, name) for name in ("sqrt", "maximum")}


class Design:
    """A problem of designs.json, with its model, its distribution and the true probability of any of its events."""

    def __init__(self, stated: dict[str, Any]) -> None:
        self.stated, self.name, self.over = stated, stated["name"], stated["over"]
        self.input_names = [name for name in stated["inputs"] if name not in stated.get("own", ())]

    def __call__(self, x: np.ndarray) -> dict[str, np.ndarray]:
        names = NUMPY | dict(zip(self.input_names, x.T, strict=True)) | {"x": x.T}
        return {name: eval(text, names) for name, text in self.stated["responses"].items()}

    def law(self, **parameters: float) -> dict[str, Any]:
        def number(entry: Any) -> float:
            return eval(entry, dict(parameters)) if isinstance(entry, str) else entry

        return {
            name: number(entry) if isinstance(entry, str) else getattr(stats, entry[0])(*map(number, entry[1:]))
            for name, entry in self.stated["inputs"].items()
        }

    def truth(self, comparison: str, parameters: dict[str, float]) -> float:
        """The probability of one comparison, by importance sampling around its design point, to about 0.5%."""
        law = self.law(**parameters)
        left, right = comparison.split(">") if ">" in comparison else comparison.split("<")[::-1]

        def margin(u: np.ndarray) -> np.ndarray:
            columns = zip(law.items(), u.T, strict=True)
            x = {
                name: each.isf(special.ndtr(-v)) if hasattr(each, "isf") else each + 0 * v
                for (name, each), v in columns
            }
            return eval(f"({left}) - ({right})", x | self(np.column_stack([x[name] for name in self.input_names])))

        size = margin(np.random.default_rng(0).normal(size=(100, len(law)))).std()
        on_the_limit = {"type": "ineq", "fun": lambda u: margin(u[None]) / size}
        centre = optimize.minimize(
            lambda u: u @ u / 2, np.zeros(len(law)), bounds=[(-7, 7)] * len(law), constraints=on_the_limit
        ).x
        u = centre + np.random.default_rng(1).normal(size=(200_000, len(law)))
        return float(np.mean((margin(u.clip(-8, 8)) > 0) * np.exp(centre @ centre / 2 - u @ centre)))


CURVES, OPTIMA = ({each["name"]: Design(each) for each in STATED[kind]} for kind in ("curves", "optima"))


def run_curve(problem: Design, seed: int, **options: Any) -> dict[str, Any]:
    stated, start = problem.stated, time.process_time()
    ask = {"over": problem.over, "at_most": stated["at_most"], "seed": seed}
    curve = lq.curve(problem, problem.law, stated["event"], **ask, **OPTIONS | options)
    (values, lower, upper), truths = np.transpose(list(map(curve.at, stated["at"]))), np.array(stated["probabilities"])
    found, span = np.array([each.value for each in curve.crossings]), np.ptp(*problem.over.values())
    is_complete = len(found) == len(stated["crossings"])
    return {
        "calls": curve.calls,
        "near": np.abs(np.log(values.clip(1e-300) / truths)) <= np.log(1.2),
        "holds": (lower <= truths) & (truths <= upper),
        "crossing": np.abs(found - stated["crossings"]).max() / span if is_complete else np.inf,
        "seconds": time.process_time() - start,
    }


def run_optimum(problem: Design, seed: int) -> dict[str, Any]:
    stated, start = problem.stated, time.process_time()
    ask = {"cost": stated["cost"], "over": problem.over, "seed": seed}
    best = lq.optimize(problem, problem.law, stated["limits"], **ask, **OPTIONS)
    seconds, truths = time.process_time() - start, {x: problem.truth(x, best.parameters) for x in best.limits}
    return {
        "calls": best.calls,
        "cost": best.cost / stated["least_cost"] - 1,
        "use": max(truths[event] / each.limit for event, each in best.limits.items()),
        "holds": np.array([best.limits[x].lower <= truths[x] <= best.limits[x].upper for x in best.binding]),
        "seconds": seconds,
    }


def _table(problems: dict[str, Design], run: Callable[..., Any], cells: Callable[..., Any], **options: Any) -> None:
    with ProcessPoolExecutor(2) as pool:
        futures = {name: [pool.submit(run, each, seed, **options) for seed in SEEDS] for name, each in problems.items()}
        for name, own in (futures | {"all": list(itertools.chain(*futures.values()))}).items():
            runs = [each.result() for each in own]
            found = {key: np.hstack([each[key] for each in runs]) for key in runs[0]}
            calls = found["calls"]
            row(name, float(np.median(calls)), int(calls.max()), *cells(found), f"{np.median(found['seconds']):.0f}")


def _count(is_true: np.ndarray) -> str:
    return f"{is_true.sum()} of {len(is_true)}"


def curves() -> None:
    """Whole curves, with rtol=0.4. A crossing's error is a fraction of the parameter's range."""
    header("Problem", "Median calls", "Most", "Within 1.2", "In range", "Worst crossing", "Seconds")
    _table(CURVES, run_curve, lambda x: [_count(x["near"]), _count(x["holds"]), f"{x['crossing'].max():.2%}"], rtol=0.4)


def crossings() -> None:
    """Only the crossings, with at_most alone."""
    header("Problem", "Median calls", "Most", "Worst crossing", "Seconds")
    _table(CURVES, run_curve, lambda x: [f"{x['crossing'].max():.2%}"])


def optima() -> None:
    """The cheapest designs."""
    header(
        "Problem", "Median calls", "Most", "Cost over the least", "Most probability over limit", "In range", "Seconds"
    )

    def cells(x: dict[str, np.ndarray]) -> list[str]:
        return [f"{x['cost'].min():+.2%} to {x['cost'].max():+.2%}", f"{x['use'].max():.2f}", _count(x["holds"])]

    _table(OPTIMA, run_optimum, cells)


if __name__ == "__main__":
    main(curves, crossings, optima)
