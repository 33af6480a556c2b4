"""What the two algorithms share."""

from __future__ import annotations

import numpy as np

from ...arrays import Floats
from ...bounds.evidence import Evidence
from ...bounds.grid import Grid
from ...problem.problem import Problem
from ..method import Method, Tolerance
from .stored import StoredPoints


class LevelByLevel(Method):
    def __init__(self, problem: Problem, budget: int | None, tolerance: Tolerance) -> None:
        super().__init__(problem, budget, tolerance)
        self._stored = StoredPoints(problem, np.empty((0, problem.d)))

    def _begin_at_level_zero(self) -> None:
        """A second attempt asks again for the first one's points, which the driver has kept."""
        self.calls = self.failures = 0
        self.evidence = Evidence(self.problem, self.evidence.allowance)
        self._grid = Grid(self.problem, self.evidence)
        self._bracket = self.problem.question.bracket(self.problem.law)

    def learn(self, points: Floats, values: Floats) -> None:
        super().learn(points, values)
        self._stored = StoredPoints(self.problem, points)

    def ask(self, slots: int, count: int | None) -> Floats:
        return self._stored.in_place_of(self._grid.points(), self._grid.level)
