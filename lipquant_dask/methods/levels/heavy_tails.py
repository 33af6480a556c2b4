"""The level method's grid for heavy-tailed inputs, whose box is far wider than the region that matters.

Refining all of that box would spend nearly every call where there is almost no probability (*mass*). So f is called
only within a smaller region, which grows as the bounds narrow. The cells are those of the ordinary grid, whatever the
budget and the tolerance, so a longer run uses the calls of a shorter one. No bound depends on which cells are chosen.
"""

import numpy as np

from ...bounds.evidence import Evidence
from ...bounds.grid import Cells, Grid
from ...common.arrays import Bools, Floats
from ...laws.tails import heavy_ends
from ...problem.problem import Problem
from ...problem.questions.bracket import COMPUTED

#: The lightest live cells are not cut, up to this fraction of the live mass or, if that is less, of the tail's mass.
WAITING_FRACTION = 0.1
#: The region in which f is called leaves out this fraction of the mass that may wait, at each heavy end of an input.
REACH_FRACTION = 0.1
#: A level may have this many cells for each call that is left, plus this many, since most cells get no call.
CELLS_PER_CALL, SPARE_CELLS = 10, 200_000


class HeavyTailGrid(Grid):
    """A grid in which light cells wait for a later level, and cells that are light or far out get no call yet."""

    def __init__(self, problem: Problem, evidence: Evidence) -> None:
        super().__init__(problem, evidence)
        self._heavy_ends = heavy_ends(problem.law)
        self.cells.uncalled = self._is_far(self.cells, WAITING_FRACTION * problem.question.tail)

    def children(self, which: Bools, most_calls: int, may_cut_short: bool = False) -> tuple[Cells, Floats] | int:
        """Return the next level: the children of the heavier cells of `which`, and the other cells of `which` whole.

        With `may_cut_short`, a level that needs more than `most_calls` makes those calls in its heaviest cells.
        """
        cells, mass = self.cells, self.cells.mass[COMPUTED] * which
        waiting_mass, rising = WAITING_FRACTION * min(mass.sum(), self._problem.question.tail), np.sort(mass)
        least = rising[min(int(np.searchsorted(rising.cumsum(), waiting_mass, "right")), len(mass) - 1)]
        # A cell is cut only after its own call, which may retire it, unless it is too far out to get one.
        is_cut = which & (mass >= least) & (~cells.uncalled | self._is_far(cells, waiting_mass))
        cut = super().children(is_cut, CELLS_PER_CALL * most_calls + SPARE_CELLS)
        if isinstance(cut, int):
            return cut
        whole = cells[which & ~is_cut]
        whole.parent, whole.central = np.flatnonzero(which & ~is_cut), ~whole.uncalled
        new = cut[0].joined(whole)
        is_worth_a_call = new.mass[COMPUTED] >= least / 3**self._problem.law.dimension
        calls = np.flatnonzero(~new.central & is_worth_a_call & ~self._is_far(new, waiting_mass))
        if len(calls) > most_calls and not (may_cut_short and most_calls > 0):
            return len(calls)
        new.uncalled = ~new.central
        new.uncalled[calls[np.argsort(-new.mass[COMPUTED, calls], kind="stable")[:most_calls]]] = False
        return new, cut[1]

    def _sides_to_cut(self, cells: Cells) -> Bools:
        """Return a mask of each cell's sides along which f may vary over a third as much as along any other."""
        changes = (cells.upper - cells.lower) * self._problem.on_cells.steepness * self._varies
        return (3 * changes > 1.001 * changes.max(axis=1, keepdims=True)) | (
            ~changes.any(axis=1, keepdims=True) & self._varies
        )

    def _is_far(self, cells: Cells, waiting_mass: float) -> Bools:
        """Return a mask of the cells whose centres lie outside the region in which f is called."""
        law, is_far = self._problem.law, np.zeros(len(cells), bool)
        for end, axis in np.argwhere(self._heavy_ends).tolist():
            centres, face = cells.centre[:, axis], np.full(len(cells), (law.lower, law.upper)[end][axis])
            beyond = law.marginal(axis, *((centres, face) if end else (face, centres)))
            is_far |= np.less(beyond, REACH_FRACTION * waiting_mass)  # type: ignore[arg-type]
        return is_far
