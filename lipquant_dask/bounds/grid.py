"""The ternary grid of the level method, in which each level cuts every side of a cell in three.

A *level* is one step of this refinement, and a cell's *mass* is its probability. See Gu and Rey, "Deterministic
computation of quantiles in a Lipschitz framework". For a table of samples, a cell's *centre* is one of its rows, so f
is never called between the rows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ..common.arrays import Bools, Floats, Ints, row_keys
from ..problem.problem import Problem
from ..problem.questions.bracket import COMPUTED
from .allowance import arithmetic_errors
from .evidence import Evidence

#: If a level has at most this many pairs of values, all are checked against the Lipschitz bound. With more, each cell
#: is checked only against its parent and its neighbours, to save time.
MOST_PAIRS = 1e7


@dataclass
class Cells:
    """The cells of one level of the grid, in the coordinates of the input distribution."""

    lower: Floats
    upper: Floats
    centre: Floats
    mass: Floats
    #: `parent` is the index of each cell's parent in the level before. `central` says whether the cell has the same
    #: centre as its parent.
    parent: Ints
    central: Bools
    #: This marks the cells at whose centres f is not called. Each is bounded from the nearest evaluation instead.
    uncalled: Bools

    def __len__(self) -> int:
        return len(self.parent)

    def __getitem__(self, which: Bools) -> Cells:
        rows = np.flatnonzero(which)
        corners = (array.take(rows, axis=0) for array in (self.lower, self.upper, self.centre))
        lower, upper, centre = corners
        return Cells(
            lower, upper, centre, self.mass[:, rows], self.parent[rows], self.central[rows], self.uncalled[rows]
        )

    def joined(self, other: Cells) -> Cells:
        """Return these cells followed by the `other` ones."""
        pairs = ((name, [own, vars(other)[name]]) for name, own in vars(self).items())
        return Cells(**{name: np.concatenate(parts, axis=int(name == "mass")) for name, parts in pairs})

    def edges(self, axis: int) -> Floats:
        """Return the four edges that cut each cell in three along `axis`.

        The outer two are exactly the cell's own faces, so rounding leaves no gap between cells.
        """
        a, b = self.lower[:, axis], self.upper[:, axis]
        return np.column_stack([a, a + (b - a) / 3, b - (b - a) / 3, b])

    @property
    def needs_a_call(self) -> Bools:
        """Return a mask of the cells that need a new call of f. A central cell reuses its parent's value."""
        return ~(self.central | self.uncalled)


@dataclass
class Enclosures:
    """The enclosure of f on each cell, as a function of a factor L that multiplies the Lipschitz bound.

    On a cell, f lies between ``value - error - L * fall`` and ``value + error + L * rise``. If a cell's centre
    has no value, `value` comes from the nearest successful call.
    """

    value: Floats
    fall: Floats
    rise: Floats
    error: Floats
    #: This much of `fall` and `rise` covers floating-point rounding of positions.
    position_error: Floats
    #: This much of `fall` and `rise` arises because the model's input file cannot hold the cell's centre exactly.
    writing_error: Floats

    def intervals(self, factor: float) -> tuple[Floats, Floats]:
        """Return the lower and upper bounds on f in each cell, for `factor` times the Lipschitz bound."""
        return self.value - (self.error + factor * self.fall), self.value + (self.error + factor * self.rise)

    def limits(self, factor: float) -> tuple[Floats, Floats]:
        """Return each cell's highest lower bound and lowest upper bound that further refinement could reach."""
        rise, fall = (
            factor * (side - 2 * (self.position_error + self.writing_error)) for side in (self.rise, self.fall)
        )
        return self.value - self.error + rise, self.value + self.error - fall

    def rounding(self, factor: float) -> float:
        """Return the median, over the cells, of the margin that covers floating-point rounding."""
        return float(np.median(arithmetic_errors(self.value) + factor * self.position_error))

    def joined(self, other: Enclosures, which: Bools | slice = slice(None)) -> Enclosures:
        """Return these enclosures followed by those of the cells of `other` that `which` selects."""
        return Enclosures(*(np.append(mine, vars(other)[name][which]) for name, mine in vars(self).items()))


class Grid:
    """The cells of the current level, with the bounds on f that follow from its values at their centres."""

    def __init__(self, problem: Problem, evidence: Evidence) -> None:
        self._problem, self._evidence = problem, evidence
        law = problem.law
        self._varies = law.varies
        lower, upper = law.lower[None], law.upper[None]
        parent, central = np.zeros(1, np.intp), np.zeros(1, bool)
        centre = law.rows_within(lower, upper) if law.samples else law.centre[None]
        self.cells = Cells(lower, upper, centre, law.masses(lower, upper), parent, central, uncalled=central.copy())
        #: This is the row in `evidence` of each cell's value, or -1 if there is none. Until `tell` is called, the
        #: entries are for the cells of the previous level.
        self._rows = np.full(1, -1)
        self._low, self._high = np.array([-np.inf]), np.array([np.inf])
        self._finer_than_input_format, self.level = False, 0

    def points(self) -> Floats:
        """Return the points at which this level needs new calls of f: the centres not shared with a parent."""
        return self._problem.points_at(self.cells.centre[self.cells.needs_a_call])

    def tell(self, points: Floats, values: Floats) -> Enclosures | None:
        """Store and check this level's values, and return the cells' enclosures, or None if no call has succeeded.

        `points` are those that `Grid.points` returned, or points near them.
        """
        cells, evidence, start = self.cells, self._evidence, len(self._evidence)
        parents = self._rows[cells.parent]
        self._rows = np.where(cells.uncalled, -1, parents)
        self.level += 1
        if any(self._problem.lattice.formats) and len(points):
            self._finer_than_input_format = set(row_keys(points)) <= set(row_keys(evidence.points))
        self._rows[cells.needs_a_call] = evidence.add(points, values)
        if not evidence.check_all(start, MOST_PAIRS):
            evidence.check(parents, self._rows)
            for axis in range(cells.centre.shape[1]):
                line = self._rows[np.lexsort(np.roll(cells.centre, -axis, axis=1).T)]
                line = line[line >= 0]
                evidence.check(line[:-1], line[1:])
        return self._enclosures() if len(evidence) else None

    def enclose(self, reach: Enclosures | None) -> tuple[Floats, Floats]:
        """Return each cell's lower and upper bound on f, intersected with the bounds of its parent.

        Call this once per level, and only if a Lipschitz constant was stated.
        """
        self._low, self._high = self._low[self.cells.parent], self._high[self.cells.parent]
        if reach:
            low, high = reach.intervals(1.0)
            self._low, self._high = np.maximum(self._low, low), np.minimum(self._high, high)
        return self._low, self._high

    def divisible(self, which: Bools) -> bool:
        """Return whether the selected cells can be cut in three and still have distinct centres after rounding."""
        lower, upper = self.cells.lower[which][:, self._varies], self.cells.upper[which][:, self._varies]
        spacing = np.spacing(np.maximum(np.abs(lower), np.abs(upper)))
        return bool(lower.size and (upper - lower > 12 * spacing).all()) and not self._finer_than_input_format

    def children(self, which: Bools, most_calls: int, may_cut_short: bool = False) -> tuple[Cells, Floats] | int:
        """Return the selected cells' children that have positive mass, and the mass bounds of the other children.

        If the children would need more than `most_calls` calls of f, return that number of calls instead. This grid
        makes a level whole or not at all, whatever `may_cut_short` says.

        To avoid building 3**d children per cell only to discard them, the children are counted first if the
        distribution is a product. For any other distribution, the cells are cut one axis at a time until there are too
        many, and the count then assumes that no later child would have been empty.
        """
        cells, empty = self.cells[which], [np.empty((3, 0))]
        cells.parent, cells.central = np.flatnonzero(which), ~cells.uncalled
        is_cut, axes = self._sides_to_cut(self.cells), np.flatnonzero(self._varies).tolist()
        if len(cells) * 3 ** len(axes) > most_calls and (cost := self._count_child_calls(cells, is_cut)) > most_calls:
            return cost
        for done, axis in enumerate(axes, 1):
            along = is_cut[cells.parent, axis]
            cells = (
                self._trisect(cells, axis) if along.all() else self._trisect(cells[along], axis).joined(cells[~along])
            )
            massless = cells.mass[COMPUTED] == 0
            if massless.any():
                empty.append(cells.mass[:, massless])
                cells = cells[~massless]
            if cells.needs_a_call.sum() > most_calls:
                return len(cells) * 3 ** (len(axes) - done) - int(cells.central.sum())
        if self._problem.law.samples:
            cells.centre[~cells.central] = self._problem.law.rows_within(cells.lower, cells.upper)[~cells.central]
        return cells, np.concatenate(empty, axis=1)

    def _sides_to_cut(self, cells: Cells) -> Bools:
        """Return a mask with a row for each cell, of the axes along which it is to be cut: all that vary."""
        return np.broadcast_to(self._varies, cells.centre.shape)

    def _count_child_calls(self, cells: Cells, is_cut: Bools) -> int:
        """Return the calls that the children of these cells would need, or 0 if the distribution is not a product."""
        children, central = np.ones(len(cells)), np.ones(len(cells), bool)
        for axis in np.flatnonzero(self._varies).tolist():
            edges = cells.edges(axis)
            mass = self._problem.law.marginal(axis, edges[:, :3].ravel(), edges[:, 1:].ravel())
            if mass is None:
                return 0
            occupied = np.where(is_cut[cells.parent, axis, None], mass.reshape(-1, 3) > 0, [False, True, False])
            children, central = children * occupied.sum(axis=1), central & occupied[:, 1]
        return int(children.sum()) - int(central.sum())

    def _trisect(self, cells: Cells, axis: int) -> Cells:
        """Return the cells obtained by cutting each cell in three along `axis`."""
        edges = cells.edges(axis)
        middles = edges[:, :3] / 2 + edges[:, 1:] / 2
        # A table's row may lie in any third of its cell.
        third = (edges[:, 1:3] < cells.centre[:, [axis]]).sum(axis=1) if self._problem.law.samples else 1
        keeps_the_centre = np.arange(3) == np.reshape(third, (-1, 1))
        middles = np.where(keeps_the_centre, cells.centre[:, [axis]], middles)
        lower, upper, centre = (np.repeat(x, 3, axis=0) for x in (cells.lower, cells.upper, cells.centre))
        lower[:, axis], upper[:, axis] = edges[:, :3].ravel(), edges[:, 1:].ravel()
        centre[:, axis] = middles.ravel()
        central = (cells.central[:, None] & keeps_the_centre).ravel()
        mass = self._problem.law.masses(lower, upper)
        return Cells(lower, upper, centre, mass, np.repeat(cells.parent, 3), central, np.zeros_like(central))

    def _enclosures(self) -> Enclosures:
        """Return the enclosure of f on each cell, from the value at its centre or else from the nearest evaluation."""
        cells, evidence, problem = self.cells, self._evidence, self._problem
        rows, failed = self._rows.copy(), self._rows < 0
        if failed.any():
            weights = problem.on_cells.steepness / problem.on_cells.unit
            tree = KDTree(problem.law.from_inputs(evidence.points)[0] * weights)
            rows[failed] = tree.query(cells.centre[failed] * weights, p=problem.on_cells.order)[1]
        points, values = evidence.points.take(rows, axis=0), evidence.values[rows]
        z, margin = problem.law.from_inputs(points)[0], evidence.position_errors(points)
        fall, rise = problem.on_cells.farthest((cells.lower - z).T.copy(), (cells.upper - z).T.copy())
        written = problem.input_rounding_errors(problem.law.to_inputs(cells.centre))
        return Enclosures(values, fall + margin, rise + margin, evidence.value_errors(values), margin, written)
