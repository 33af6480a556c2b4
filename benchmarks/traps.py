"""Functions made to mislead a predictor, with exact answers, and the ways in which a run can be broken up."""

from __future__ import annotations

import itertools
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import lipquant_dask as lq

LAW = [stats.uniform()] * 2
CONFIDENCE = 0.8


class Trap(NamedTuple):
    """The 0.8 quantile of f is `truth`. With a `threshold`, the probability beyond that is."""

    f: Callable[[np.ndarray], np.ndarray]
    truth: float
    threshold: float | None = None
    lipschitz: Any = None
    #: The probability that f is above its 0.8 quantile.
    beyond: float = 0.2


def _dust(x: np.ndarray) -> np.ndarray:
    """Uniform, and for any predictor independent of the inputs."""
    return x[:, 1] * 2**20 % 1


def _high_dust(x: np.ndarray) -> np.ndarray:
    return np.where(_dust(x) < 0.08, x[:, 0] + 1, x[:, 0])


TRAPS = {
    "smooth": Trap(partial(np.sum, axis=1), 2 - 0.4**0.5),
    "hidden pocket": Trap(lambda x: x[:, 0] + (x < [0.25, 0.2]).all(axis=1), 0.85),
    "hole in the tail": Trap(lambda x: x[:, 0] - (x > [0.85, 0.7]).all(axis=1), 0.755),
    "dust": Trap(_high_dust, 0.8 / 0.92),
    "dust, as a probability": Trap(_high_dust, 0.08 + 0.92 * 0.1, threshold=0.9),
    "noise": Trap(_dust, 0.8),
    "plateau": Trap(lambda x: np.where(np.abs(x[:, 0] - 0.8) < 0.03, np.pi / 4, x[:, 0]), np.pi / 4, beyond=0.17),
    "atom that ends at the quantile": Trap(lambda x: np.ceil(10 * x[:, 0]), 8),
    "failures in the tail": Trap(lambda x: np.where((x > [0.8, 0.6]).all(axis=1), np.nan, x[:, 0]), 0.8),
    "jump, with signs": Trap(lambda x: x[:, 0] + (x[:, 1] > 0.9), 0.8 / 0.9, lipschitz="increasing"),
}
WAYS = ("plain", "one side", "tol", "resumed", "another alpha", "known", "another response")
WAYS += ("extended", "known draws", "lost lines", "verdict at the truth", "event", "another strength")


def misses(name: str, way: str, seed: int, budget: int = 100) -> bool:
    """Whether the bounds of any round exclude the truth."""
    trap = TRAPS[name]
    common = {"confidence": CONFIDENCE, "seed": seed, "lipschitz": trap.lipschitz, "budget": budget}
    common |= {"on_error": "skip", "vectorized": True, "progress": False}
    ask, level = (lq.quantile, 0.8) if trap.threshold is None else (lq.probability, trap.threshold)

    def f(x: np.ndarray) -> dict[str, np.ndarray]:
        return {"trap": trap.f(x), "other": x[:, 1] - x[:, 0]}

    if way in ("event", "another strength"):
        return _misses_an_event(trap, way == "another strength", common)
    with tempfile.TemporaryDirectory() as folder:
        journal, half = {"journal": Path(folder, "journal.jsonl")}, {"budget": budget // 2}
        options: dict[str, Any] = {"one side": {"side": ("upper", "lower")[seed % 2]}, "tol": {"tol": 0.15}}.get(
            way, {}
        )
        history: tuple[Any, ...] = ()
        if way == "verdict at the truth":
            options = {("at_most", "at_least")[seed % 2]: trap.truth}
        elif way == "resumed":
            ask(trap.f, LAW, level, **common | journal | half)
            options = journal
        elif way == "extended":  # The first run's bounds count too.
            history = ask(trap.f, LAW, level, **common | journal | {"budget": budget // 3}).history
            options = journal
        elif way == "known draws":
            rows = np.random.default_rng([seed, 1]).random((budget // 2, 2))
            values = trap.f(rows)
            options = {} if np.isnan(values).any() else {"known": (rows, values), "known_drawn": True}
        elif way == "lost lines":
            ask(trap.f, LAW, level, **common | journal | half)
            header, *lines = journal["journal"].read_text().splitlines()
            kept = np.random.default_rng([seed, 2]).random(len(lines)) > 0.1
            journal["journal"].write_text("\n".join([header, *itertools.compress(lines, kept), ""]))
            options = journal
        elif way == "another alpha":
            lq.quantile(trap.f, LAW, 0.6, **common | journal | half)
            options = journal
        elif way == "known":
            earlier = ask(trap.f, LAW, level, **common | half)
            options = {"known": (earlier.points, earlier.values)}
        elif way == "another response":
            lq.quantile(
                f, LAW, 0.6, response="other", **common | journal | {"lipschitz": None, "budget": 2 * budget // 3}
            )
            options = journal | {"response": "trap"}
        result = ask(f if "response" in options else trap.f, LAW, level, **common | options)
    return not all(each.lower <= trap.truth <= each.upper for each in (result, *result.history, *history))


def _misses_an_event(trap: Trap, is_restated: bool, options: dict[str, Any]) -> bool:
    """Every other seed asks for a verdict on the truth itself."""

    def f(a: np.ndarray, b: np.ndarray) -> dict[str, np.ndarray]:
        return {"trap": trap.f(np.column_stack([a, b])), "idle": 1e-6 * b}

    level, beyond = (trap.truth, trap.beyond) if trap.threshold is None else (trap.threshold, trap.truth)
    event, truth = f"trap > {level!r} or strength < 0.1 + 0 * idle", 1 - 0.9 * (1 - beyond)
    law = {"a": LAW[0], "b": LAW[1], "strength": stats.uniform()}
    with tempfile.TemporaryDirectory() as folder:
        options = options | {"journal": Path(folder, "journal.jsonl")}
        if is_restated:
            lq.probability(f, law | {"strength": stats.norm(0.5, 0.2)}, event, **options | {"budget": 70})
        result = lq.probability(f, law, event, **options, at_most=truth if options["seed"] % 2 else None)
    return not all(each.lower <= truth <= each.upper for each in (result, *result.history))
