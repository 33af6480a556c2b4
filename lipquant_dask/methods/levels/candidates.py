"""The level method with an unknown Lipschitz constant. It runs the candidates L(j) = L0 * 3**j side by side.

This is Algorithm 3.1 of Y. Gu and C. Rey, "Deterministic computation of quantiles in a Lipschitz framework", Journal
of Computational and Applied Mathematics, doi:10.1016/j.cam.2024.116344. `Candidates.tell` has its steps.

A *level* is one step of the grid's refinement. Each *candidate* is a guess at the Lipschitz constant, with its own
share of the budget. It is *live* while that share pays for its next level, and is then *retired*. A candidate *keeps*
the cells that it would refine further. It is *refuted* once the values show a steeper slope.
"""

import math
from dataclasses import replace

import numpy as np

from ...bounds.grid import Enclosures
from ...bounds.standing import Candidate, Standing
from ...common.arrays import Bools, Floats, Ints
from ...common.options import Options
from ...problem.evaluations import Evaluations
from .base import MAX_LEVEL_POINTS, LevelByLevel

#: If the user gave no budget, this trial budget is shared among the candidates, then four times as much, and so on.
FIRST_TRIAL_BUDGET = 256
#: More calls than this would not fit in memory, so a larger budget is reduced to this before it is shared.
LARGEST_SHARED_BUDGET = 10**10


def budget_shares(budget: int) -> Ints:
    """Return each candidate constant's share of the budget (the paper's N_max), up to the last that gets a call."""
    ranks = np.arange(1, math.isqrt(budget) + 2)
    parts = np.floor(6 * budget / (math.pi**2 * ranks**2)).astype(np.intp)
    return parts[: max(np.count_nonzero(parts), 1)]


class Candidates(LevelByLevel):
    """Gu and Rey's algorithm for an unknown Lipschitz constant, which runs the candidates L(j) = L0 * 3**j together.

    All candidates select their cells around one shared estimate, so a larger candidate keeps every cell that a smaller
    one keeps. A cell therefore needs only its *rank*: the index j of the first candidate that still keeps it. The cells
    of the largest live candidate are the whole batch, and the largest candidates retire first.
    """

    def __init__(self, evaluations: Evaluations, options: Options) -> None:
        super().__init__(evaluations, options)
        #: The first candidate L0, as a factor on the problem's slope bound. Unless the user gave `first_candidate`, L0
        #: is zero until the values show a slope.
        self._first_constant = options.first_candidate or 0.0
        self._start(
            FIRST_TRIAL_BUDGET if self.stopping.has_no_budget else min(self.stopping.budget, LARGEST_SHARED_BUDGET)
        )

    def _start(self, budget: int) -> None:
        """Start, or restart, from level zero with this `budget` shared among the candidate constants."""
        self._begin_at_level_zero()
        self.stopping.budget, self._bracket = budget, self._problem.question.bracket(self._problem.law)
        self._shares = budget_shares(budget)
        self._spent, self._live_candidates, self._highest_rank = np.ones_like(self._shares), len(self._shares), 0
        # A cell is *held* if it is a central child that a retired candidate keeps. The estimate may take its value.
        self._rank, self._held = np.zeros(1, np.intp), np.zeros(1, bool)
        # Cells that no candidate refines are *frozen*: they keep their last value and their mass.
        self._frozen, self._frozen_mass, self._frozen_held = (
            Enclosures(*np.empty((6, 0))),
            np.empty((3, 0)),
            self._held[:0],
        )

    def tell(self, points: Floats, values: Floats) -> None:
        """Make one pass through the loop of Gu and Rey's Algorithm 3.1.

        `LevelByLevel.ask` has given the centres of level k. `enclosures`, which holds the bounds on f over those cells,
        is None until a call has succeeded.
        """
        # Step 1. Take f at the centres of the cells of all candidates. They share one set of calls.
        self._count(values)
        cells, spent = self._grid.cells, self._spent.copy()
        self._rank, self._held = self._rank[cells.parent], self._held[cells.parent] & cells.central
        enclosures = self._grid.tell(points, values)
        if not cells.uncalled.any() or self._calls >= 3**self._problem.law.dimension:  # Fewer calls show few slopes.
            self._first_constant = self._first_constant or self._evidence.observed
        if enclosures:
            # Step 2. Estimate the quantile from all the cells.
            estimate = self._estimate(enclosures)
            # Step 3. Candidate j keeps the cells whose values lie within 2 * L(j) * radius of that estimate.
            self._rank = np.maximum(self._rank, self._ranks(enclosures, estimate))
            self._highest_rank = max(self._highest_rank, int(self._rank.max()))
        # Step 4. Retire each candidate whose next level exceeds its share of the budget, and cut the others' cells.
        is_cut = None if self.status else self._retire_and_subdivide()
        if enclosures and is_cut is not None:
            self._freeze_cells(enclosures, cells.mass, ~is_cut)
        self._end_the_level(spent)

    def _freeze_cells(self, enclosures: Enclosures, masses: Floats, which: Bools) -> None:
        """Store the values and masses of the cells in the mask `which`, which no candidate refines any more."""
        self._frozen = self._frozen.joined(enclosures, which)
        self._frozen_mass = np.concatenate([self._frozen_mass, masses[:, which]], axis=1)
        self._frozen_held = np.append(self._frozen_held, self._held[which])

    def _end_the_level(self, spent: Ints) -> None:
        """Add each candidate's state to the answer, and restart with a larger budget if a trial budget ran out."""
        fates = tuple(self._candidate_report(j, int(spent[j])) for j in range(self._reported_count()))
        self.standing = replace(self.standing, candidates=fates, saved=int(spent.sum()) - self._calls)
        if self.status == "budget" and self._calls == 1:
            self.standing = replace(self.standing, value=math.nan)  # The centre alone says nothing of a quantile.
        if self._needs_a_larger_trial():
            self.status = self._next_budget = None
            self._start(4 * self.stopping.budget)

    def _needs_a_larger_trial(self) -> bool:
        """Return whether the user gave no budget, and the trial budget ran out for every unrefuted candidate."""
        if (
            not self.stopping.has_no_budget
            or self.status in ("tol", "rtol", "verdict")
            or 4 * self.stopping.budget > self._MOST_CALLS
        ):
            return False
        return self.status == "budget" or self._live_candidates <= self._first_unrefuted()

    def _estimate(self, enclosures: Enclosures) -> float:
        """Update the answer from all the cells, and return the paper's estimate.

        The computed bounds may not yet contain that estimate, so they are widened to include it.
        """
        leaves, bracket = self._frozen.joined(enclosures), self._bracket
        mass = np.concatenate([self._frozen_mass, self._grid.cells.mass], axis=1)
        estimate = bracket.estimate(leaves.value, mass)
        if self._problem.question.level_is_unknown:
            # The paper's estimate is the least value with a mass of alpha at or below it, among the cells of this level
            # and the held cells (the central children that retired candidates keep).
            eligible = np.append(self._frozen.value[self._frozen_held], enclosures.value)
            if (eligible >= estimate).any():
                estimate = float(eligible[eligible >= estimate].min())
        # Under a Lipschitz constant below the slopes already seen, the bounds would hold only vacuously.
        factor = max(self._constant_of(self._first_unrefuted()), self._evidence.steepest)
        lower, upper = bracket.bounds(*leaves.intervals(factor), mass)
        best_lower, best_upper = bracket.bounds(*leaves.limits(factor), mass)
        lower, upper = min(lower, estimate), max(upper, estimate)
        self.standing = Standing.from_bracket(
            self._problem.question, estimate, lower, upper, self._problem.constant_times(factor)
        )
        self._update_status(best_upper - best_lower, enclosures.rounding(factor))
        return estimate

    def _ranks(self, enclosures: Enclosures, estimate: float) -> Ints:
        """Return the index of the least candidate constant under which f could reach the level, for each cell."""
        centre, _ = self._bracket.band(estimate, estimate)
        # An estimated quantile is as uncertain as a cell's value, which doubles the margin. A threshold is exact.
        sides = 2 if self._problem.question.level_is_unknown else 1
        gap = np.maximum(np.abs(enclosures.value - centre) - sides * enclosures.error, 0)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            needed = gap / (enclosures.rise + (sides - 1) * enclosures.rise.min())
        return self._rank_of(np.nan_to_num(needed), limit=len(self._shares))

    def _retire_and_subdivide(self) -> Bools | None:
        """Retire the candidates whose next level exceeds their share of the budget, and cut the cells of the rest.

        Return a mask of the cells that were cut, or set `status` and return None if no further level is possible.
        """
        grid, room = self._grid, self._shares - self._spent
        while self._live_candidates:
            kept = self._rank < self._live_candidates
            if not kept.any() or not grid.divisible(kept):
                self.status = "precision" if self._live_candidates > self._first_unrefuted() else "budget"
                return None
            # The candidates from `first` up keep the same cells, and of those `first` has the most budget left.
            first = int(self._rank[kept].max())
            children = grid.children(kept, min(int(room[first]), MAX_LEVEL_POINTS), may_cut_short=not first)
            if isinstance(children, int) and children <= room[first]:
                self.status, self._next_budget = "size", None
                return None
            if isinstance(children, int):
                self._retire(first)
                self._next_budget = math.ceil((int(self._spent[0]) + children) * math.pi**2 / 6)
                continue
            cells, empty = children
            if not len(cells):
                self.status = "precision"
                return None
            costs = np.bincount(self._rank[cells.parent[cells.needs_a_call]], minlength=self._live_candidates).cumsum()
            self._retire(int((costs <= room[: self._live_candidates]).sum()))
            self._spent[: self._live_candidates] += costs[: self._live_candidates]
            self._bracket.add_to_unknown_mass(empty)
            grid.cells, self._next_budget = cells, None
            return kept
        self.status = "budget"
        return None

    def _retire(self, first: int) -> None:
        """Retire the candidate with the index `first`, and all larger ones."""
        if first < self._live_candidates:
            self._live_candidates, self._held = first, np.ones_like(self._held)

    def _rank_of(self, factors: Floats, limit: int) -> Ints:
        """Return the least j with ``L0 * 3**j >= factor`` for each factor, capped at `limit`.

        It works with logarithms, since 3**j can overflow.
        """
        if not self._first_constant:
            return np.zeros(len(factors), np.intp)
        ranks = (np.log(np.maximum(factors, self._first_constant)) - math.log(self._first_constant)) / math.log(3)
        return np.minimum(np.ceil(ranks - 1e-12), limit).astype(np.intp)

    def _first_unrefuted(self) -> int:
        """Return the index of the smallest candidate constant that the slopes seen so far do not refute."""
        return int(self._rank_of(np.array([self._evidence.steepest]), limit=2000)[0])

    def _constant_of(self, rank: int) -> float:
        """Return the candidate ``L0 * 3**rank``, as a factor on the problem's slope bound."""
        return math.prod([self._first_constant, *[3.0] * rank])

    def _reported_count(self) -> int:
        """Return how many candidates to list in the answer.

        Candidates above the highest rank of any cell have kept every cell, and differ only in their budget shares.
        """
        return min(max(self._highest_rank, self._first_unrefuted()) + 1, len(self._shares), 40)

    def _candidate_report(self, rank: int, spent: int) -> Candidate:
        """Return the state of the candidate with the index `rank`, which alone would have made `spent` calls."""
        constant = self._problem.constant_times(self._constant_of(rank))
        fate = "live" if rank < self._live_candidates else "retired"
        return Candidate(constant, int(self._shares[rank]), spent, fate, rank < self._first_unrefuted())
