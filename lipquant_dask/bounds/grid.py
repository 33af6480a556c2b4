"""The paper's cells: each level cuts every side of a cell in three."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Bools, Floats, Ints, row_keys
from ..problem.problem import Problem
from ..questions.bracket import COMPUTED
from .allowance import arithmetic_errors
from .evidence import Evidence

#: Up to this many pairs a level, all values are compared; beyond it, parents and neighbours.
MOST_PAIRS = 1e7


@dataclass
class Cells:
    """Cells of one level, in the law's coordinates."""

    lower: Floats
    upper: Floats
    centre: Floats
    mass: Floats
    #: The number of each cell's parent in the level before, and whether it has its parent's centre.
    parent: Ints
    central: Bools

    def __len__(self) -> int:
        return len(self.parent)

    def __getitem__(self, which: Bools) -> Cells:
        rows = np.flatnonzero(which)
        corners = (array.take(rows, axis=0) for array in (self.lower, self.upper, self.centre))
        lower, upper, centre = corners
        return Cells(lower, upper, centre, self.mass[:, rows], self.parent[rows], self.central[rows])

    def edges(self, axis: int) -> Floats:
        """Four for each cell. The outer two are its own, so the thirds leave no gap."""
        a, b = self.lower[:, axis], self.upper[:, axis]
        return np.column_stack([a, a + (b - a) / 3, b - (b - a) / 3, b])

    @property
    def cost(self) -> int:
        return len(self) - int(self.central.sum())


@dataclass
class Reach:
    """On each cell, f lies from ``value - error - L * fall`` to ``value + error + L * rise``.

    L is the factor on the problem's bound. For a cell whose own call failed, the value is a neighbour's.
    """

    value: Floats
    fall: Floats
    rise: Floats
    error: Floats
    #: The part of `fall` and `rise` that is there for rounding.
    position_error: Floats
    #: And the part that is there because the deck's fields cannot hold the centre.
    writing_error: Floats

    def intervals(self, factor: float) -> tuple[Floats, Floats]:
        return self.value - (self.error + factor * self.fall), self.value + (self.error + factor * self.rise)

    def limits(self, factor: float) -> tuple[Floats, Floats]:
        """The highest low and the lowest high that further levels could reach."""
        rise, fall = (
            factor * (side - 2 * (self.position_error + self.writing_error)) for side in (self.rise, self.fall)
        )
        return self.value - self.error + rise, self.value + self.error - fall

    def rounding(self, factor: float) -> float:
        """The part of a typical interval that is there for the arithmetic of doubles."""
        return float(np.median(arithmetic_errors(self.value) + factor * self.position_error))

    def joined(self, other: Reach, which: Bools | slice = slice(None)) -> Reach:
        return Reach(*(np.append(mine, vars(other)[name][which]) for name, mine in vars(self).items()))


class Grid:
    """The cells of the present level, and what the values at their centres say of f on them."""

    def __init__(self, problem: Problem, evidence: Evidence) -> None:
        self._problem, self._evidence = problem, evidence
        law = problem.law
        self._varies = law.varies
        lower, upper = law.lower[None], law.upper[None]
        parent, central = np.zeros(1, np.intp), np.zeros(1, bool)
        self.cells = Cells(lower, upper, law.centre[None], law.masses(lower, upper), parent, central)
        #: The row in the evidence of each cell's value, or -1; until `tell`, those of the level before.
        self._rows = np.full(1, -1)
        self._low, self._high = np.array([-np.inf]), np.array([np.inf])
        self._finer_than_the_fields, self.level = False, 0

    def points(self) -> Floats:
        return self._problem.points_at(self.cells.centre[~self.cells.central])

    def tell(self, points: Floats, values: Floats) -> Reach | None:
        """Take the values at `points`, or near them, and check them. Returns None while no call has succeeded."""
        cells, evidence, start = self.cells, self._evidence, len(self._evidence)
        parents = self._rows[cells.parent]
        self._rows = parents.copy()
        self.level += 1
        if any(self._problem.lattice.formats) and len(points):
            self._finer_than_the_fields = set(row_keys(points)) <= set(row_keys(evidence.points))
        self._rows[~cells.central] = evidence.add(points, values)
        if not evidence.check_all(start, MOST_PAIRS):
            evidence.check(parents, self._rows)
            for axis in range(cells.centre.shape[1]):
                line = self._rows[np.lexsort(np.roll(cells.centre, -axis, axis=1).T)]
                line = line[line >= 0]
                evidence.check(line[:-1], line[1:])
        return self._reach() if len(evidence) else None

    def enclose(self, reach: Reach | None) -> tuple[Floats, Floats]:
        """Once a level, under a stated constant: each cell's interval, cut down to its parent's."""
        self._low, self._high = self._low[self.cells.parent], self._high[self.cells.parent]
        if reach:
            low, high = reach.intervals(1.0)
            self._low, self._high = np.maximum(self._low, low), np.minimum(self._high, high)
        return self._low, self._high

    def divisible(self, which: Bools) -> bool:
        """Whether the thirds of these cells would still have distinct centres."""
        lower, upper = self.cells.lower[which][:, self._varies], self.cells.upper[which][:, self._varies]
        spacing = np.spacing(np.maximum(np.abs(lower), np.abs(upper)))
        return bool(lower.size and (upper - lower > 12 * spacing).all()) and not self._finer_than_the_fields

    def children(self, which: Bools, most_calls: int) -> tuple[Cells, Floats] | int:
        """The thirds that have mass, and the masses of the rest; or their cost if it exceeds `most_calls`.

        A level of 3**d children is never built in vain. For a product law it is counted first. For any other
        the cut, which goes one axis at a time, gives up as soon as it has too many cells; the cost then
        assumes that no later third would have been empty.
        """
        cells, axes = self.cells[which], np.flatnonzero(self._varies).tolist()
        if len(cells) * 3 ** len(axes) > most_calls and (cost := self._count(cells, axes)) > most_calls:
            return cost
        cells.parent, cells.central = np.flatnonzero(which), np.ones(len(cells), bool)
        empty = [np.empty((3, 0))]
        for done, axis in enumerate(axes, 1):
            cells = self._thirds(cells, axis)
            massless = cells.mass[COMPUTED] == 0
            if massless.any():
                empty.append(cells.mass[:, massless])
                cells = cells[~massless]
            if cells.cost > most_calls:
                return len(cells) * 3 ** (len(axes) - done) - int(cells.central.sum())
        return cells, np.concatenate(empty, axis=1)

    def _count(self, cells: Cells, axes: list[int]) -> int:
        """The calls that the children of these cells would cost, or zero if the law cannot tell."""
        children, central = np.ones(len(cells)), np.ones(len(cells), bool)
        for axis in axes:
            edges = cells.edges(axis)
            mass = self._problem.law.marginal(axis, edges[:, :3].ravel(), edges[:, 1:].ravel())
            if mass is None:
                return 0
            occupied = mass.reshape(-1, 3) > 0
            children, central = children * occupied.sum(axis=1), central & occupied[:, 1]
        return int(children.sum()) - int(central.sum())

    def _thirds(self, cells: Cells, axis: int) -> Cells:
        edges = cells.edges(axis)
        middles = edges[:, :3] / 2 + edges[:, 1:] / 2
        middles[:, 1] = cells.centre[:, axis]
        lower, upper, centre = (np.repeat(x, 3, axis=0) for x in (cells.lower, cells.upper, cells.centre))
        lower[:, axis], upper[:, axis] = edges[:, :3].ravel(), edges[:, 1:].ravel()
        centre[:, axis] = middles.ravel()
        central = np.outer(cells.central, [False, True, False]).ravel()
        mass = self._problem.law.masses(lower, upper)
        return Cells(lower, upper, centre, mass, np.repeat(cells.parent, 3), central)

    def _reach(self) -> Reach:
        cells, evidence, problem = self.cells, self._evidence, self._problem
        rows, failed = self._rows.copy(), self._rows < 0
        if failed.any():
            weights = problem.on_cells.steepness / problem.on_cells.unit
            tree = KDTree(problem.law.from_inputs(evidence.points)[0] * weights)
            rows[failed] = tree.query(cells.centre[failed] * weights, p=problem.on_cells.order)[1]
        points, values = evidence.points.take(rows, axis=0), evidence.values[rows]
        z, margin = problem.law.from_inputs(points)[0], evidence.position_errors(points)
        fall, rise = problem.on_cells.farthest((cells.lower - z).T.copy(), (cells.upper - z).T.copy())
        written = problem.writing_errors(problem.law.to_inputs(cells.centre))
        return Reach(values, fall + margin, rise + margin, evidence.value_errors(values), margin, written)
