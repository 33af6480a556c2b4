"""Pystra's active learning on reliability.json: python -m benchmarks.pystra_peer [PROBLEM ...]

It needs Python 3.12, and not this package: pip install pystra scikit-learn
"""

from __future__ import annotations

import sys
import warnings

import numpy as np
import pystra
from pystra import active_learning

from .black_boxes import RELIABILITY, RareFailure
from .tables import header, row

#: It is cut off after so many calls, of which its first design takes at least 30.
MOST_CALLS = 150


def run(problem: RareFailure) -> tuple[int, float, str]:
    """Its calls, its value over the truth, and whether it converged."""
    model, names = pystra.StochasticModel(), [f"x{j + 1}" for j in range(problem.d)]
    for name, law in zip(names, problem.law, strict=True):
        family = pystra.Normal if law.dist.name == "norm" else pystra.Lognormal
        model.add_variable(family(name, law.mean(), law.std()))
    limit_state = pystra.LimitState(lambda **x: problem.threshold - problem.model(np.transpose([x[k] for k in names])))
    result = active_learning.ActiveLearning(
        model,
        limit_state,
        estimator=active_learning.SubsetSimulationEstimator(),
        stopping_criterion=active_learning.BetaBounds(),
        max_iterations=MOST_CALLS - max(30, 5 * problem.d),
        rng=0,
    ).run()
    ratio = result.failure_probability / problem.probability
    return result.n_limit_state_evaluations, ratio, "yes" if result.converged else "no"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header("problem", "calls", "value / truth", "converged")
    for name in sys.argv[1:] or RELIABILITY:
        row(name, *run(RELIABILITY[name]))
