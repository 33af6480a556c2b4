"""The envelope method: every value bounds f everywhere, and each point is chosen for what it would settle."""

from __future__ import annotations

import math

import numpy as np
from scipy.stats import qmc

from ..problem.arrays import Floats, row_keys
from ..problem.problem import Problem
from .aims import aims_for
from .forecast import Forecast
from .line import plan_line
from .method import Method, Standing
from .partition import Partition
from .planner import T, plan_space

#: A batch is this fraction of the points so far, and the plan looks this many batches ahead.
GROWTH, HORIZON = T("GROW", 0.12), T("HOR", 0.36)
#: Draws for each planned point, and their least and greatest number.
DRAWS, FEWEST_DRAWS, MOST_DRAWS = T("DRAWS", 120), T("FEW", 3_000), 120_000
#: Work on the partition for each evaluation: in every round, and when the run may be about to end.
ROUND_WORK, FINAL_WORK, MOST_WORK = T("RW", 1_000), T("FW", 12_000), 30_000_000
#: With no stated constant: the factor on the steepest slope seen, and the part of the calls that explores.
MARGIN, EXPLORATION = 2.0, 0.1


class Envelope(Method):
    """Each round starts afresh from the evaluations alone, seeded by their number.

    So evaluations may come from anywhere, a rising slope needs no special care, and a resumed run goes on
    as the unbroken one would have.
    """

    uses_any_point = True
    most_calls = 100_000

    def __init__(self, problem: Problem, budget: int | None, tol: float | None, batch: int | None) -> None:
        super().__init__(problem, budget, tol)
        self._batch, self._size = batch, batch or 1
        self._asked = self._failed = np.empty((0, problem.d))
        self._seen: set[bytes] = set()
        self._forecast: Forecast | None = None
        self._factor = 1.0
        #: How much of the width is the partition's, not the envelope's, once all the work is done.
        self._loss = 0.0

    def learn(self, points: Floats, values: Floats) -> None:
        self._count(values)
        self._seen.update(row_keys(points))
        points, values = self.problem.in_domain(points, values)
        self._failed = np.concatenate([self._failed, points[np.isnan(values)]])
        self.evidence.take(points, values)
        if len(self.evidence):
            self._assess()
        if not self.status and self.calls >= self.budget:
            self.status = "budget"

    def tell(self, values: Floats) -> None:
        self.learn(self._asked, values)

    def ask(self, slots: int) -> Floats:
        room, law = self.budget - self.calls, self.problem.law
        # On a line each value changes the best next point most, so batches grow half as fast.
        natural = max(int(GROWTH * min(len(law.lower) / 2, 1) * self.calls), 1)
        size = min(self._batch or slots * math.ceil(natural / slots), room)
        self._size, self._slots, scouts = size, slots, 0
        if self.problem.constant is None:
            scouts = int(EXPLORATION * (self.calls + size)) - int(EXPLORATION * self.calls)
        if self._forecast is None or not self._may_stop() or not len(self._forecast.z):
            choices = self._spread(size)
        else:
            planned, needed = self._plan(self._forecast, size, room)
            if not self._batch and needed and self.tol is not None:
                # Near the end, spend only part of the plan, and let its values correct the rest.
                size = min(size, slots * math.ceil(T("END", 0.5) * needed / slots))
            others = np.random.default_rng(self.calls).permutation(self._forecast.z)
            choices = np.concatenate([self._spread(scouts)[:scouts], planned, others])
        fresh = dict(zip(row_keys(points := law.to_inputs(choices)), points, strict=True))
        self._asked = np.array([x for key, x in fresh.items() if key not in self._seen][:size])
        if not len(self._asked):
            self.status = "precision"
        return self._asked

    def _spread(self, count: int) -> Floats:
        """At least `count` points not yet seen that fill the box evenly, beginning with its centre."""
        law = self.problem.law
        # The Halton sequence starts at the origin, so a shift by a half puts the centre first.
        cube = (qmc.Halton(len(law.lower), scramble=False).random(self.calls + count) + 0.5) % 1
        z = law.clip(law.lower + cube * (law.upper - law.lower))
        return z[[key not in self._seen for key in row_keys(law.to_inputs(z))]]

    def _may_stop(self) -> bool:
        explored = self.problem.constant is not None or self.calls >= 4 + 8 * self.problem.d
        return explored and super()._may_stop()

    def _assess(self) -> None:
        """Bound, predict, and decide whether to stop."""
        problem, count = self.problem, len(self.evidence)
        if problem.constant is None:
            self._factor = MARGIN * self.evidence.steepest
        bound, cones = problem.on_cells.times(self._factor), self.evidence.cones(self._factor)
        partition = Partition(problem, bound, cones, self._work(ROUND_WORK))
        lower, upper = partition.bracket.lower, partition.bracket.upper
        final = self._polish(partition)
        draws = int(min((min(100 * count, FEWEST_DRAWS) + DRAWS * self._horizon(self._size)) * (4 if final else 1), MOST_DRAWS))
        self._forecast = forecast = Forecast(partition, problem.law.from_inputs(self._failed)[0], draws)
        if final:
            lower, upper = partition.bracket.lower, partition.bracket.upper
        constant = problem.constant_times(self._factor)
        if constant == self.standing.lipschitz:
            lower, upper = max(lower, self.standing.lower), min(upper, self.standing.upper)
        self.standing = Standing(min(max(forecast.value, lower), upper), lower, upper, constant)
        best_lower, best_upper = forecast.attainable()
        self._judge(best_upper - best_lower, forecast.error - problem.f_error)

    def _work(self, each: float) -> float:
        """In more dimensions boxes fit a cone's edge worse, so a few evaluations deserve more work each."""
        count, d = len(self.evidence), len(self.problem.law.lower)
        return min(each * (count + min(4 * count, 20 * 3 ** (d - 1), 600) + 5), MOST_WORK)

    def _polish(self, partition: Partition) -> bool:
        """Work harder on the bounds if the budget is spent or `tol` is in reach. Says whether the run ends."""
        work = self._work(FINAL_WORK)
        if self.calls >= self.budget:
            partition.refine(work, slack=3e-3)
            return True
        if self.tol is None:
            return False
        while True:
            likely, done = float(np.diff(partition.likely_bounds())[0]), partition.work
            # The loss is in proportion to the side of the boxes that line a surface of dimension d - 1.
            shrinkage = min(done / work, 1) ** (1.3 / max(len(self.problem.law.lower) - 1, 1))
            self._loss = (partition.bracket.width - likely) * shrinkage
            if likely + 0.6 * self._loss > self.tol:
                return False
            partition.refine(min(3 * done, work), slack=3e-3)
            if partition.bracket.width <= self.tol or partition.work == done:
                return partition.bracket.width <= self.tol

    def _horizon(self, size: int) -> int:
        return max(int(HORIZON * self.calls) + 4, int(T("HB", 1.5) * size))

    def _plan(self, forecast: Forecast, size: int, room: int) -> tuple[Floats, int]:
        d = len(self.problem.law.lower)
        # Widths fall as calls**(-1 / (d - 1)), and faster than any power in d = 1.
        affordable = forecast.bracket.width * (self.calls / self.budget) ** (T("RATE", 1.5) / max(d - 1, 0.2))
        width = max(affordable, T("SAFE", 0.98) * (self.tol or 0) - self._loss, (self.tol or 0) / 2)
        plan, least = plan_line if d == 1 else plan_space, size if self._batch or not self.tol else self._slots
        return plan(forecast, aims_for(forecast, width), min(self._horizon(size), room), least)
