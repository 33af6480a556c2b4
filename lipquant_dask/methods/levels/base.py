"""The base class of the two level algorithms, for a known and for an unknown Lipschitz constant.

A *level* is one step of the refinement of a grid, in which each cell that still matters is cut in three along each
axis.
"""

from functools import cached_property
from typing import Any

import numpy as np

from ...bounds.evidence import Evidence
from ...bounds.grid import Grid
from ...common.arrays import Floats
from ...common.options import Options
from ...laws.tails import heavy_ends
from ...problem.evaluations import Evaluations
from ...problem.problem import Problem
from ..by_slopes import LipschitzMethod, why_no_certain_bounds
from .heavy_tails import HeavyTailGrid
from .stored import StoredPoints

UNUSED_KNOWN_NOTE = "The level method uses only the rows of known that lie on its grid. The envelope method uses all."
#: A level is held in memory all at once, so it may have at most this many new points.
MAX_LEVEL_POINTS = 10_000_000
TOO_LARGE = (
    f'more than the {MAX_LEVEL_POINTS:,} points that a level may have. For certain bounds use method="envelope", which '
    'needs far fewer calls. Otherwise state a confidence, or use method="kriging".'
)


def why_not(problem: Problem) -> str | None:
    """Return a sentence that says why the level method cannot solve this problem, or None if it can."""
    if need := why_no_certain_bounds(problem):
        return need
    if problem.question.needs_its_whole_tail:
        return "The level method refines about one level, and a shortfall needs the whole tail."
    if problem.open_ended:
        return "The level method needs finite slopes, not signs."
    return "The level method calls f at the centres of cells, so it cannot be discrete." if problem.discrete else None


def check_first_level(problem: Problem, options: Options) -> None:
    """Raise if the budget would allow a first level that has too many points to be held in memory."""
    if min(options.budget or 0, 3**problem.d) > MAX_LEVEL_POINTS:
        first = Grid(problem, Evidence(Evaluations(problem))).children(np.ones(1, bool), MAX_LEVEL_POINTS)
        if isinstance(first, int):
            raise ValueError(f"In {problem.d} inputs, the level method's first level has {TOO_LARGE}")


class LevelByLevel(LipschitzMethod):
    """A method that evaluates f at the cell centres of a ternary grid, one whole refinement level in each round."""

    _MOST_CALLS = 10_000_000
    #: This is the smallest budget that would pay for the next level, when the present budget does not.
    _next_budget: int | None = None

    def result_fields(self) -> dict[str, Any]:
        notes = (UNUSED_KNOWN_NOTE,) if self._evaluations.table.known else ()
        return super().result_fields() | {"next_budget": self._next_budget, "notes": notes}

    @cached_property
    def _stored(self) -> StoredPoints:
        """Return the points that had already been evaluated when the run began."""
        return StoredPoints(self._problem, self._evaluations.points_of(list(self._evaluations.table.values)))

    def _begin_at_level_zero(self) -> None:
        """Reset the grid, the bounds and the counts of calls, so that refinement starts from the whole box.

        A restart asks again for the points of the earlier attempt. Their values are stored, so f is not called again
        there.
        """
        self._calls = self._failures = 0
        self._evidence = Evidence(self._evaluations, self._evidence.allowance)
        problem = self._problem
        is_heavy = problem.tail_mass is None and not problem.formula_inputs and heavy_ends(problem.law).any()
        self._grid = (HeavyTailGrid if is_heavy else Grid)(problem, self._evidence)

    def ask(self, slots: int, count: int | None) -> Floats:
        """Return the new cell centres of the whole current level, whatever `slots` and `count` are."""
        self.level = self._grid.level
        return self._stored.substitute_for(self._grid.points(), self._grid.level)
