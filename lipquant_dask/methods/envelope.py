"""The envelope method: every value bounds f everywhere, and each point is chosen for what it would settle."""

from __future__ import annotations

import math

import numpy as np
from scipy.stats import qmc

from ..problem.arrays import Floats, row_keys
from ..problem.problem import Problem
from . import effort
from .aims import aims_for
from .forecast import Forecast
from .line import plan_line
from .method import STALLED, Method, Standing
from .partition import Partition
from .planner import plan_space

#: A batch, and the plan from which it is taken, as parts of the points so far.
GROWTH, HORIZON = 0.12, 0.36
#: Draws for each planned point, some more, and the most in all. The last round takes more, for `value`.
DRAWS, SPARE_DRAWS, MOST_DRAWS, FINAL_DRAWS = 120, 3_000, 120_000, 4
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
        self._batch, self._d = batch, len(problem.law.lower)
        self._asked = self._failed = np.empty((0, problem.d))
        self._seen: set[bytes] = set()
        self._forecast: Forecast | None = None
        #: How much of the width is the partition's, not the envelope's, once all the work is done.
        self._loss = 0.0

    def learn(self, points: Floats, values: Floats) -> None:
        self._count(values)
        self._seen.update(row_keys(points))
        points, values = self.problem.in_domain(points, values)
        self._failed = np.concatenate([self._failed, points[np.isnan(values)]])
        self.evidence.take(points, values)
        if len(self.evidence):
            self._forecast = None  # Its partition may be large.
            self._assess()
        if not self.status and self.calls >= self.budget:
            self.status = "budget"

    def tell(self, values: Floats) -> None:
        self.learn(self._asked, values)

    def ask(self, slots: int) -> Floats:
        # On a line each value changes the best next point most, so batches grow half as fast.
        natural = max(int(GROWTH * min(self._d / 2, 1) * self.calls), 1)
        size = min(self._batch or slots * math.ceil(natural / slots), self.budget - self.calls)
        if self._forecast is None or not self._may_stop() or not len(self._forecast.z):
            choices = self._spread(size)
        else:
            choices, size = self._choose(self._forecast, size, slots)
        points = self.problem.law.to_inputs(choices)
        fresh = {key: x for key, x in zip(row_keys(points), points, strict=True) if key not in self._seen}
        self._asked = np.array([*fresh.values()][:size])
        if not fresh:
            self.status = "precision"
        return self._asked

    def _choose(self, forecast: Forecast, size: int, slots: int) -> tuple[Floats, int]:
        """Points in order of preference, and how many of them to call."""
        if self._draws(size) > 1.5 * self._draws(1):
            forecast = self._forecast_from(forecast.partition, self._draws(size))
        flexible = self.tol is not None and not self._batch
        plan = plan_line if self._d == 1 else plan_space
        horizon = min(self._horizon(size), self.budget - self.calls)
        planned, needed = plan(
            forecast, aims_for(forecast, self._final_width(forecast)), horizon, slots if flexible else size
        )
        if flexible and needed:
            # Near the end, spend only half of the plan, and let its values correct the rest.
            size = min(size, slots * math.ceil(needed / 2 / slots))
        choices = [planned, forecast.rng.permutation(forecast.z)[: 10 * size]]
        if self.problem.constant is None:
            scouts = int(EXPLORATION * (self.calls + size)) - int(EXPLORATION * self.calls)
            choices.insert(0, self._spread(scouts)[:scouts])
        return np.concatenate(choices), size

    def _final_width(self, forecast: Forecast) -> float:
        """The width to aim for: `tol` less what the boxes lose, or what the budget is likely to buy."""
        # Widths fall as calls**(-1 / (d - 1)), and faster while the aim is ahead of the bounds.
        lower, upper = forecast.reached
        affordable = (upper - lower) * (self.calls / self.budget) ** (1.5 / max(self._d - 1, 0.2))
        return max(affordable, 0.98 * self.tol - self._loss, self.tol / 2) if self.tol else affordable

    def _horizon(self, size: int) -> int:
        return max(int(HORIZON * self.calls) + 4, int(1.5 * size))

    def _draws(self, size: int) -> int:
        return min(100 * self.calls, SPARE_DRAWS) + DRAWS * self._horizon(size)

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
        problem, evidence = self.problem, self.evidence
        factor = MARGIN * evidence.steepest if problem.constant is None else 1.0
        work = effort.work_for(len(evidence), self._d, effort.ROUND_WORK)
        partition = Partition(problem, problem.on_cells.times(factor), evidence.cones(factor), work)
        # Only the last round reports its further work. So no earlier bound is the tighter, and running again
        # on the same evaluations gives the same result.
        lower, upper = partition.bracket.lower, partition.bracket.upper
        if self.calls >= self.budget:
            effort.finish(partition)
        elif self.tol is not None:
            self._loss = effort.try_for(partition, self.tol)
        last = self.calls >= self.budget or partition.bracket.width <= (self.tol or 0)
        self._forecast = forecast = self._forecast_from(partition, self._draws(1) * (FINAL_DRAWS if last else 1))
        best_lower, best_upper = forecast.attainable()
        if not last and best_upper - best_lower > (1 - 10 * STALLED) * (upper - lower):
            effort.finish(partition)  # So near the floor, the boxes' own loss would hide it.
            last = True
        if last:
            lower, upper = partition.bracket.lower, partition.bracket.upper
        constant = problem.constant_times(factor)
        if constant == self.standing.lipschitz:
            lower, upper = max(lower, self.standing.lower), min(upper, self.standing.upper)
        self.standing = Standing(min(max(forecast.value, lower), upper), lower, upper, constant)
        self._judge(best_upper - best_lower, forecast.error - problem.f_error)

    def _forecast_from(self, partition: Partition, draws: int) -> Forecast:
        return Forecast(partition, self.problem.law.from_inputs(self._failed)[0], min(draws, MOST_DRAWS))
