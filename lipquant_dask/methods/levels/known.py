"""The level method with a known Lipschitz constant L.

This is Algorithm 2.1 of Y. Gu and C. Rey, "Deterministic computation of quantiles in a Lipschitz framework", Journal
of Computational and Applied Mathematics, doi:10.1016/j.cam.2024.116344. `Levels.tell` has its steps.

A *level* is one step of the grid's refinement. A cell is *live* while the range of f on it still matters to the answer.
Otherwise it is *retired*: it is not cut again, and only its probability is kept.
"""

import numpy as np

from ...bounds.grid import Enclosures
from ...bounds.level_bounds import LevelBounds
from ...common.arrays import Bools, Floats
from ...common.options import Options
from ...problem.evaluations import Evaluations
from .base import MAX_LEVEL_POINTS, LevelByLevel

#: Cells that share calls of the model may outnumber the calls left in the budget, up to this many cells in a level.
MAX_CELLS_SHARING_CALLS = 300_000


class Levels(LevelByLevel):
    """Gu and Rey's algorithm for a known Lipschitz constant L.

    At each level it evaluates f at the centres of the *live* (undecided) cells, retires the cells whose range of f
    misses the current bounds, and cuts the rest in thirds along each axis.

    With the intervals ``f(centre) +- L * radius``, the cells that are kept are exactly the paper's (its Pi^k): those
    whose value lies within twice ``L * radius`` of the estimate.
    """

    def __init__(self, evaluations: Evaluations, options: Options) -> None:
        super().__init__(evaluations, options)
        #: The number of calls at each level so far. A restart moves this list to `_abandoned_costs`.
        self._costs: list[int] = []
        #: If f is a formula with inputs that the model does not take, cells that differ only in those inputs share one
        #: call of the model.
        self._cells_share_calls = bool(self._problem.formula_inputs)
        self._start()

    def _start(self) -> None:
        """Start, or restart, the refinement from level zero with no bounds."""
        self._begin_at_level_zero()
        self._called: set[bytes] = set()
        self._abandoned_costs, self._costs, self.standing = self._costs, [], self._initial_standing
        self._bounds = LevelBounds(self._problem, self.stopping.tolerance.limit)

    def tell(self, points: Floats, values: Floats) -> None:
        """Make one pass through the loop of Gu and Rey's Algorithm 2.1.

        `LevelByLevel.ask` has given the centres of level k. `enclosures`, which holds the bounds on f over those cells,
        is None until a call has succeeded.
        """
        # Step 1. Take f at the centre of each live cell. A cell with the same centre as its parent reuses that value.
        self._count_the_level(points, values)
        retractions = self.retractions
        enclosures = self._grid.tell(points, values)
        if self.retractions > retractions:  # The values prove to be rounded, so cells may have been retired wrongly.
            self._start()
            return
        # Step 2. On each cell, f lies within L * radius of its value at the centre.
        low, high = self._grid.enclose(enclosures)
        # Step 3. Estimate and bound the quantile, and retire the cells whose intervals miss those bounds.
        live = self._bound_and_retire(enclosures, low, high) if enclosures else np.ones(len(low), bool)
        # Step 4. Cut each live cell into 3**d for level k + 1, if the budget allows its calls.
        if not self.status:
            self._subdivide(live)

    def _count_the_level(self, points: Floats, values: Floats) -> None:
        """Add this level's calls to the counts. Cells that share a call of the model count once."""
        new = self._new_calls(points)
        self._called.update(new)
        self._count(values[list(new.values())] if self._cells_share_calls else values)
        self._costs.append(self._calls - sum(self._costs))

    def _new_calls(self, points: Floats) -> dict[bytes, int]:
        """Map the key of each model call not yet made to a row of `points` that needs it.

        The result is empty unless f is a formula with inputs that the model does not take, since only then can cells
        share a call.
        """
        keys = self._evaluations.keys(points) if self._cells_share_calls else []
        return {key: row for row, key in enumerate(keys) if key not in self._called}

    def _bound_and_retire(self, enclosures: Enclosures, low: Floats, high: Floats) -> Bools:
        """Update the estimate and the bounds, and return a mask of the cells that are still undecided."""
        live = self._bounds.narrow(enclosures, low, high, self._grid.cells.mass)
        self.standing = self._bounds.standing
        self._update_status(self._bounds.floor, enclosures.rounding(1.0))
        return live

    def _subdivide(self, live: Bools) -> None:
        """Cut the `live` cells in thirds, or set `status` if the budget, memory or precision does not allow it."""
        grid = self._grid
        if not grid.divisible(live):
            self.status = "precision"
            return
        spent_deeper = sum(self._abandoned_costs[len(self._costs) + 1 :])
        room = self.stopping.budget - self._calls - spent_deeper
        children = grid.children(
            live,
            min(max(room, MAX_CELLS_SHARING_CALLS * self._cells_share_calls), MAX_LEVEL_POINTS),
            may_cut_short=True,
        )
        # If there would be too many cells, `children` is instead the number of calls that they would need.
        if isinstance(children, int) and room > MAX_LEVEL_POINTS:
            self.status = "size"
            return
        if self._cells_share_calls and isinstance(children, int):
            self.status = "precision"
            return
        if self._cells_share_calls and not isinstance(children, int):
            cost = len(self._new_calls(self._problem.points_at(children[0].centre[children[0].needs_a_call])))
            children = cost if cost > room else children
        if isinstance(children, int):
            self.status, self._next_budget = "budget", self._calls + spent_deeper + children
            return
        grid.cells, empty = children
        self._bounds.bracket.add_to_unknown_mass(empty)
        if not len(grid.cells):
            self.status = "precision"
