"""Six more rare failures: with several regions, with kinks, and in 20 to 100 inputs. Each has its exact probability."""

from __future__ import annotations

import numpy as np
from scipy import special, stats

from .black_boxes import RareFailure

NORMAL, EXPONENTIAL = ["norm", 0, 1], ["expon"]


def _weighted(weights: np.ndarray, first: int = 1) -> str:
    return "+".join(f"{weight!r}*x{j}" for j, weight in enumerate(weights.tolist(), first))


def _three_modes() -> RareFailure:
    """A series system whose modes differ in steepness, with four regions of failure."""
    f = "maximum(maximum(x1-3.7,2*(-x2-3.6)),x3**2-15)"
    safe = special.ndtr(3.7) * special.ndtr(3.6) * stats.chi2.cdf(15, 1)
    return RareFailure("three-modes-3d", f, [NORMAL] * 3, 0, 1 - safe, 0)


def _parallel() -> RareFailure:
    """A parallel system: its design point lies on a kink."""
    probability = special.ndtr(-3.2 / 2**0.5) * stats.gamma.sf(6, 2)
    return RareFailure("parallel-4d", "minimum(x1+x2-3.2,x3+x4-6)", [NORMAL] * 2 + [EXPONENTIAL] * 2, 0, probability, 0)


def _two_sided() -> RareFailure:
    """A clearance that fails on either side."""
    weights = 1 / np.arange(1, 21) ** 0.5
    f = f"abs({_weighted(weights / np.linalg.norm(weights))}-0.1)"
    return RareFailure("two-sided-20d", f, [NORMAL] * 20, 4, special.ndtr(-4.1) + special.ndtr(-3.9), 0)


def _product() -> RareFailure:
    """Thirty lognormal factors."""
    spreads = 0.3 * 0.85 ** np.arange(30)
    f, laws = "*".join(f"x{j}" for j in range(1, 31)), [["lognorm", each] for each in spreads.tolist()]
    return RareFailure("product-30d", f, laws, 12, special.ndtr(-np.log(12) / np.linalg.norm(spreads)), 0)


def _saddle() -> RareFailure:
    """A plane that curves towards the origin along one input, and away from it along another."""
    f = f"{_weighted(np.full(48, 48**-0.5), 3)}+0.08*x1**2-0.3*x2**2"
    nodes, weights = special.roots_hermitenorm(120)
    beyond = special.ndtr(0.08 * nodes[:, None] ** 2 - 0.3 * nodes**2 - 3.8)
    return RareFailure("saddle-50d", f, [NORMAL] * 50, 3.8, weights @ beyond @ weights / (2 * np.pi), 0)


def _two_loads() -> RareFailure:
    """Either of two sums of three loads, on top of 94 small ones."""
    f = f"maximum(x1+x2+x3,x4+x5+x6-0.5)+{_weighted(np.full(94, 0.01), 7)}"
    probability = stats.gamma(94, scale=0.01).expect(lambda y: 1 - special.gdtr(1, 3, [13 - y, 13.5 - y]).prod(), ub=3)
    return RareFailure("two-loads-100d", f, [EXPONENTIAL] * 100, 13, probability, 0)


HARD_FAILURES = {
    problem.name: problem
    for problem in (_three_modes(), _parallel(), _two_sided(), _product(), _saddle(), _two_loads())
}
