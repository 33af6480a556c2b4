"""Two real simulators, and their true probabilities: python -m benchmarks.simulators takes about ten minutes."""

from __future__ import annotations

import contextlib
import re
import subprocess
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from examples import frame

from .tables import header, row

#: For each transistor of a memory cell: its drain, gate and source; its kind; and its width in nanometres.
TRANSISTORS = {
    "up1": ("q qb vdd", "pmos", 210),
    "up2": ("qb q vdd", "pmos", 210),
    "down1": ("q qb 0", "nmos", 240),
    "down2": ("qb q 0", "nmos", 240),
    "pass1": ("bl wl q", "nmos", 150),
    "pass2": ("vdd wl qb", "nmos", 150),
}
CELL_LAW = {"supply": stats.norm(1.0, 0.02), "temperature": stats.uniform(0, 85)} | {
    f"{name}_{quantity}": law
    for name, (_, kind, width) in TRANSISTORS.items()
    for quantity, law in {
        "threshold": stats.norm(0.4, 0.035),
        "mobility": stats.lognorm(0.05, scale={"nmos": 0.03, "pmos": 0.018}[kind]),
        "oxide": stats.norm(3, 0.05),
        "width": stats.norm(width, 6),
        "length": stats.norm(130, 4),
    }.items()
}


def write_time(x: np.ndarray) -> float:
    """The picoseconds that a six-transistor cell takes to flip, in ngspice. It raises if the cell does not flip."""
    lines = ["A write to a memory cell", f"Vdd vdd 0 {x[0]}", f"Vwl wl 0 pwl(0 0 20p 0 50p {x[0]})", "Rbl bl 0 500"]
    for (name, (nodes, kind, _)), own in zip(TRANSISTORS.items(), x[2:].reshape(6, 5), strict=True):
        (threshold, mobility, oxide, width, length), (sign, body) = own, (1, "0") if kind == "nmos" else (-1, "vdd")
        lines += [
            f"M{name} {nodes} {body} {name} w={width}n l={length}n",
            f".model {name} {kind} level=8 version=3.3.0 vth0={sign * threshold} u0={mobility} tox={oxide}n",
            "+ nch=6e17 k1=0.4 k2=0 k3=0 nlx=0 dvt0=0 eta0=0.005 rdsw=300 xj=60n",
        ]
    lines += ["Cq q 0 0.5f", "Cqb qb 0 0.5f", f".ic v(q)={x[0]} v(qb)=0", f".options temp={x[1]} num_threads=1"]
    lines += [".tran 10p 500p", f".meas tran flip when v(qb)={0.8 * x[0]} rise=1", ".end"]
    with tempfile.TemporaryDirectory() as folder:  # ngspice leaves a log.
        output = subprocess.run(
            ["ngspice", "-b"], input="\n".join(lines), capture_output=True, text=True, cwd=folder
        ).stdout
    if not (found := re.search(r"^flip += +(\S+)", output, re.MULTILINE)):
        raise RuntimeError("The cell did not flip.")
    return float(found[1]) * 1e12


class Simulator(NamedTuple):
    """P(model > threshold), where a call that fails counts. The probability is that which `brute_force` prints."""

    name: str
    model: Callable[[np.ndarray], float]
    law: dict[str, Any]
    threshold: float
    probability: float

    @property
    def d(self) -> int:
        return len(self.law)


SIMULATORS = [
    Simulator("frame", frame.drift, frame.LAW, frame.LIMIT, 3.65e-4),
    Simulator("memory-cell", write_time, CELL_LAW, 450, 8.65e-4),
]
PILOT, DRAWS, PLAIN = 2_000, 30_000, 0.1


def _values(simulator: Simulator, scores: np.ndarray) -> np.ndarray:
    """With infinity for a call that fails."""
    inputs = [law.isf(special.ndtr(-u)) for law, u in zip(simulator.law.values(), scores.T, strict=True)]
    values = np.full(len(scores), np.inf)
    for k, x in enumerate(np.transpose(inputs)):
        with contextlib.suppress(RuntimeError):
            values[k] = simulator.model(x)
    return values


def _weighted_draws(
    simulator: Simulator, shift: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Normal scores, of which a part has no shift; their weights where the design fails; and the values."""
    scores = rng.normal(size=(count, simulator.d)) + np.outer(rng.random(count) > PLAIN, shift)
    weights, values = 1 / (PLAIN + (1 - PLAIN) * np.exp(scores @ shift - shift @ shift / 2)), _values(simulator, scores)
    return scores, weights * (values > simulator.threshold), values


def brute_force(simulator: Simulator) -> tuple[str, float, float, float]:
    """Importance sampling with real calls. A wide pilot gives the shift, and a step of cross-entropy mends it."""
    rng = np.random.default_rng(0)
    pilot = 1.5 * rng.normal(size=(PILOT, simulator.d))
    shift = 0.9 * pilot[_values(simulator, pilot) > simulator.threshold].mean(axis=0)
    scores, terms, _ = _weighted_draws(simulator, shift, PILOT, rng)
    terms = terms.clip(max=np.quantile(terms, 0.99))
    _, terms, values = _weighted_draws(simulator, terms @ scores / terms.sum(), DRAWS, rng)
    mean = terms.mean()
    return simulator.name, mean, terms.std() / DRAWS**0.5 / mean, np.mean(terms * np.isinf(values)) / mean


if __name__ == "__main__":
    header("simulator", "probability", "relative standard error", "part from failed calls")
    with ProcessPoolExecutor(2) as pool:
        for cells in pool.map(brute_force, SIMULATORS):
            row(*cells)
