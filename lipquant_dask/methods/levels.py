"""Gu and Rey's Algorithm 2.1: a known constant."""

from __future__ import annotations

import numpy as np

from ..problem.arrays import Floats
from ..problem.problem import Problem
from .bracket import new_bracket
from .grid import Grid
from .method import Method, Standing


class Levels(Method):
    """Evaluate the centres of the live cells, retire those that miss the bracket, cut the rest in thirds.

    With intervals ``f(centre) +- L * radius`` the bracket keeps just the paper's cells (its Pi^k): those
    whose value lies within twice ``L * radius`` of the estimate.
    """

    def __init__(self, problem: Problem, budget: int | None, tol: float | None) -> None:
        super().__init__(problem, budget, tol)
        self._grid = Grid(problem, self.evidence)
        self._bracket = new_bracket(problem)
        self._low, self._high = np.array([-np.inf]), np.array([np.inf])

    def ask(self, slots: int) -> Floats:
        return self._grid.points()

    def tell(self, values: Floats) -> None:
        self._count(values)
        grid, bracket, cells = self._grid, self._bracket, self._grid.cells
        self._low, self._high = self._low[cells.parent], self._high[cells.parent]
        live = np.ones(len(cells), bool)
        if reach := grid.tell(values):
            low, high = reach.intervals(1.0)
            self._low, self._high = np.maximum(self._low, low), np.minimum(self._high, high)
            value = bracket.estimate(reach.value, cells.mass)
            best_lower, best_upper = bracket.bounds(*reach.limits(1.0), cells.mass)
            live = bracket.narrow(self._low, self._high, cells.mass)
            value = min(max(value, bracket.lower), bracket.upper)
            self.standing = Standing(value, bracket.lower, bracket.upper, self.problem.constant)
            self._judge(best_upper - best_lower, reach.rounding(1.0, self.problem.f_error))
        if self.status:
            return
        if not grid.divisible(live):
            self.status = "precision"
            return
        children = grid.children(live, self.budget - self.calls)
        if isinstance(children, int):
            self.status, self.next_budget = "budget", self.calls + children
            return
        grid.cells, empty = children
        bracket.write_off(empty)
        if not len(grid.cells):
            self.status = "precision"
