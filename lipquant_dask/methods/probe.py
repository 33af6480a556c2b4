"""One call, which shows that a model runs."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats
from ..problem.problem import Problem
from .method import Method


class Probe(Method):
    """At the centre of the box, where a run would begin; or at a draw, for a run that will sample."""

    def __init__(self, problem: Problem, sampling: bool) -> None:
        super().__init__(problem, budget=1, tol=None)
        self._sampling = sampling

    def ask(self, slots: int, count: int | None) -> Floats:
        problem = self.problem
        if self._sampling:
            return problem.lattice.written(problem.law.draw(np.random.default_rng(0), 1))
        return problem.points_at(problem.law.centre[None])

    def tell(self, points: Floats, values: Floats) -> None:
        self.status = "budget"
