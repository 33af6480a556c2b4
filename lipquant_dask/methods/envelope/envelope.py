"""The envelope method: every value bounds f everywhere, and each point is chosen for what it would settle."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...arrays import Floats, row_keys
from ...bounds.by_law import MANY_INPUTS, ByLaw, bounds_by_law, has_bounds_by_law
from ...bounds.evidence import Cones
from ...bounds.partition import Partition
from ...options import Options
from ...problem.lipschitz import Lipschitz, slope_range
from ...problem.problem import Problem
from ...questions.limit import Limit
from ..method import STALLED, Method, Standing
from ..predictor import Predictor
from ..predictor.surface import CENTRES
from . import effort
from .aims import Aim, aims_at, aims_for
from .box_forecast import BoxForecast
from .forecast import Forecast, axis_weights
from .line import plan_line
from .lloyd import plan_lloyd
from .multiples import greatest_multiple
from .orthants import extreme_corners, plan_orthants
from .planner import plan
from .scout import Scout, spread
from .tail_forecast import TailForecast

#: A batch as a part of the points so far. Each round costs the driver time, and smaller ones save few calls.
GROWTH = 0.12
#: Draws for each point of a batch; some more, without which short runs take 8% more calls; and the most in all.
DRAWS, SPARE_DRAWS, MOST_DRAWS = 360, 3_000, 120_000
#: The last round takes this many times the draws, for the sake of `value`.
FINAL_DRAWS = 4
#: In many inputs, the draws at each step of subset simulation: for each call so far and 100 more, and the most.
TAIL_DRAWS, MOST_TAIL_DRAWS = 25, 10_000
#: A verdict is near if it would follow from bounds that lay this part as far from the estimate.
NEARLY = 0.8
#: The evaluations of a formula that are made of each call, where one does not serve.
COMPLETIONS = 8
#: With no stated constant: the factor on the steepest slope seen, and the part of the calls that explores.
MARGIN, EXPLORATION = 2.0, 0.1


class Envelope(Method):
    """Each round starts afresh from the evaluations alone, seeded by their number.

    So evaluations may come from anywhere, a rising slope needs no special care, and a resumed run goes on
    as the unbroken one would have. Pending points count as predicted in the plan, and never in a bound.
    """

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        self._batch, self._slots, self._d = options.batch, 1, problem.law.dimension
        self._failed = np.empty((0, problem.d))
        self._pending: dict[bytes, Floats] = {}
        #: The points last asked for by number, and not as a round.
        self._count_asked = 0
        self._seen: set[bytes] = set()
        self._forecast: Forecast | None = None
        #: How much of the width is the partition's, not the envelope's, once all the work is done.
        self._loss = 0.0
        self._is_finishing = False

    def learn(self, points: Floats, values: Floats) -> None:
        self._count(values)
        self._seen.update(row_keys(points))
        points, values = self.problem.in_domain(points, values)
        self._failed = np.concatenate([self._failed, points[np.isnan(values)]])
        retractions = self.retractions
        self.evidence.take(*self._as_evidence(points, values))
        if self.retractions > retractions:
            self.standing = self._ignorance
        if len(self.evidence):
            self._forecast = None  # Its partition may be large.
            self._assess()
        if not self.status and self.calls >= self.budget:
            self.status = "budget"

    def _as_evidence(self, points: Floats, values: Floats) -> tuple[Floats, Floats]:
        """A call gives a formula at any values of its own inputs. One serves if the slopes along those are exact."""
        problem, state = self.problem, self.problem.limit_state
        if state is None:
            return points, values
        ranges = problem.constant if isinstance(problem.constant, tuple) else (1.0,) * problem.d
        ends = [slope_range(each) for each in ranges[state.count :]]
        is_exact = all(most - least <= 1e-9 * abs(most) < math.inf for least, most in ends)
        points = state.scattered(points[~np.isnan(values)], 1 if is_exact else COMPLETIONS)
        return problem.in_domain(points, state.at(points))

    def finish(self) -> None:
        """Work on the bounds as in a last round."""
        self._is_finishing = True
        self._assess()
        self._is_finishing = False

    @property
    def forecast(self) -> Forecast | None:
        return self._forecast

    def tell(self, points: Floats, values: Floats) -> None:
        for key in row_keys(points):
            self._pending.pop(key, None)
        self.learn(points, values)

    def ask(self, slots: int, count: int | None) -> Floats:
        self._slots, self._count_asked = slots, count or 0
        size = min(count or self._batch_size(), self.budget - self.calls - len(self._pending))
        if size <= 0:
            return self._failed[:0]
        if self._forecast is None or not self.may_stop() or not len(self._forecast.z):
            choices = self._spread(size)
        else:
            choices, size = self._choose(self._forecast, size)
        fresh = self._fresh(choices)
        if not fresh and self._forecast is not None:  # A rare atom may be all that is left.
            fresh = self._fresh(self._forecast.hazard.avoided(self._forecast.z))
        asked = dict(itertools.islice(fresh.items(), size))
        self._pending |= asked
        self._seen.update(asked)
        if not self._pending:
            self.status = "failures" if self.failures else "precision"
        return np.reshape(list(asked.values()), (-1, self.problem.d))

    def answer(self, status: str) -> dict[str, Any]:
        return super().answer(status) | {"certain_up_to": self.certain_up_to()}

    def certain_up_to(self) -> float | None:
        """As `Record.certain_up_to`."""
        if self.problem.constant is not None or not self.evidence.steepest > 0 or not self._limit:
            return None
        return greatest_multiple(self._decides_with, MARGIN if self.status == "verdict" else None)

    def cones_at(self, multiple: float) -> tuple[Lipschitz, Cones]:
        """If f were so many times as steep as it was seen to be."""
        factor = multiple * self.evidence.steepest
        return self.problem.on_cells.times(factor), self.evidence.cones(factor)

    def _decides_with(self, multiple: float) -> bool:
        bound, cones = self.cones_at(multiple)
        work = effort.work_for(len(cones.values), self._d, effort.ROUND_WORK)
        partition = Partition(self.problem, bound, cones, work, limit=self.tolerance.limit)
        effort.try_to_decide(partition)
        return bool(partition.side)

    def last_effort(self) -> float:
        if isinstance(self._forecast, TailForecast) and not self.problem.law.samples:
            return effort.final_effort(self.budget, self.problem.law) / effort.round_effort(self.calls) / 2
        final = effort.work_for(min(self.budget, 4 * self.calls + 100), self._d, effort.FINAL_WORK)
        return final / effort.work_for(self.calls, self._d, effort.ROUND_WORK)

    def _points_at(self, z: Floats) -> Floats:
        return self.problem.completed(self.problem.points_at(z))

    def _fresh(self, z: Floats) -> dict[bytes, Floats]:
        points = self._points_at(z)
        return {key: x for key, x in zip(row_keys(points), points, strict=True) if key not in self._seen}

    def _batch_size(self) -> int:
        natural = max(int(GROWTH * self.calls / (2 if self._is_about_to_decide else 1)), 1)
        return self._batch or (max(self._count_asked, natural) if self._count_asked else self._filling_slots(natural))

    def _filling_slots(self, count: float) -> int:
        return self._slots * math.ceil(count / self._slots)

    def _planner(self) -> Callable[[BoxForecast, list[Aim], int, int], tuple[Floats, int]]:
        if self.problem.open_ended:
            return partial(plan_orthants, self.problem)
        return plan_line if len(self.problem.law.lower) == 1 else plan

    def _choose(self, forecast: Forecast, size: int) -> tuple[Floats, int]:
        """Points in order of preference, and how many of them to call."""
        pending = self.problem.law.from_inputs(np.reshape(list(self._pending.values()), (-1, self.problem.d)))[0]
        forecast.assume(pending)
        planned, size = self._plan(forecast, size)
        choices = [planned, forecast.rng.permutation(forecast.z)[: 10 * size]]
        if self.problem.open_ended:
            choices.insert(0, extreme_corners(self.problem, forecast))
        if self.problem.constant is None:
            explorers = int(EXPLORATION * (len(self._seen) + size)) - int(EXPLORATION * len(self._seen))
            choices = [self._spread(explorers)[:explorers], self._scout.seekers(size, pending), *choices]
        return forecast.hazard.avoided(np.concatenate(choices)), size

    def _plan(self, forecast: Forecast, size: int) -> tuple[Floats, int]:
        if isinstance(forecast, TailForecast):
            return plan_lloyd(forecast, size, self._sign_to_prove if self._limit else 0), size
        assert isinstance(forecast, BoxForecast)
        if self._limit:
            aims = aims_at(forecast, self._sign_to_prove, self._limit.under)
        else:
            aims = aims_for(forecast, self._final_width(forecast))
        planner = self._planner()
        if not self.may_stop_early or self._batch or self._count_asked:
            return planner(forecast, aims, size, size)[0], size
        # Near the end, spend only half of the plan, and let its values correct the rest. It saves 8% of the calls.
        planned, needed = planner(forecast, aims, 2 * size, self._slots)
        return planned, min(size, self._filling_slots(needed / 2)) if needed else size

    @property
    def _limit(self) -> Limit | None:
        """That of a verdict, in the bracket's terms."""
        return self.tolerance.limit and self.tolerance.limit.times(self.problem.question.direction)

    @property
    def _sign_to_prove(self) -> int:
        """That of the bracket's bound which is predicted to pass the limit."""
        assert self._limit is not None
        return 1 if self.problem.question.direction * self.standing.value <= self._limit.under else -1

    @property
    def _is_about_to_decide(self) -> bool:
        """Then half as large a round overshoots half as far."""
        if not (limit := self.tolerance.limit):
            return False
        value, bounds = self.standing.value, np.array([self.standing.lower, self.standing.upper])
        return bool(limit.side(*value + NEARLY * (bounds - value)))

    @property
    def _is_last(self) -> bool:
        return self.calls >= self.budget or self._is_finishing

    def _final_width(self, forecast: BoxForecast) -> float:
        """The width to aim for: `tol` less what the boxes lose, or what the budget is likely to buy."""
        # Widths fall as calls**(-1 / (d - 1)), and faster while the aim is ahead of the bounds.
        lower, upper = forecast.reached
        affordable = (upper - lower) * ((self.calls + len(self._pending)) / self.budget) ** (
            1.5 / max(self._d - 1, 0.2)
        )
        if self.tol is None:
            return affordable
        # A little inside `tol`, since a run that just misses it pays for a further round.
        return max(affordable, 0.98 * self.tol - self._loss, self.tol / 2)

    def _spread(self, count: int) -> Floats:
        """At least `count` points not yet seen that are spread far apart."""
        z = spread(self.problem, len(self._seen) + count)
        if self.problem.lattice.discrete or any(self.problem.lattice.formats):  # Many may become the same point.
            z = spread(self.problem, 10 * len(z))
        return z[[key not in self._seen for key in row_keys(self._points_at(z))]]

    def may_stop(self) -> bool:
        explored = self.problem.constant is not None or self.calls >= 4 + 8 * self._d
        return explored and super().may_stop()

    @property
    def _factor(self) -> float:
        return MARGIN * self.evidence.steepest if self.problem.constant is None else 1.0

    def _assess(self) -> None:
        """Bound, predict, and decide whether to stop."""
        problem, cones = self.problem, self.evidence.cones(self._factor)
        work = effort.work_for(len(cones.values), self._d, effort.ROUND_WORK)
        self._predictor = self._predictor_of(cones)
        bound = self._bound(cones)
        if self._has_law and self._d >= MANY_INPUTS:
            # Boxes alone still win where few of the inputs matter, or where they take few values.
            partition = Partition(problem, bound, cones, work / 20, limit=self.tolerance.limit)
            by_law = bounds_by_law(problem, problem.on_cells, cones, effort.round_effort(len(cones.z)))
            if by_law.width <= partition.width or problem.law.samples:
                return self._assess_by_law(partition, by_law)
        return self._assess_on_boxes(Partition(problem, bound, cones, work, limit=self.tolerance.limit))

    @property
    def _has_law(self) -> bool:
        """Bounds from a guessed constant are not worth the time."""
        return self.problem.constant is not None and has_bounds_by_law(self.problem)

    def _assess_by_law(self, partition: Partition, rough: ByLaw) -> None:
        problem, cones, last = self.problem, partition.cones, self._is_last
        predictor = self._predictor_of(cones, trend=problem.on_cells.finite_part().drift)
        failed = problem.law.from_inputs(self._failed)[0]
        draws = MOST_TAIL_DRAWS if last else min(TAIL_DRAWS * (100 + self.calls), MOST_TAIL_DRAWS)
        self._forecast = forecast = TailForecast(problem, partition, predictor, self.evidence, failed, draws)
        limit, floor = (upper - lower for lower, upper in (forecast.reached, forecast.attainable()))

        def floor_of(found: ByLaw) -> float:
            """The draws can miss where the envelope is wide, so what the grids cannot explain is open to calls too."""
            return min(found.width - (limit - floor), floor + 2 * found.rounding) if found.width < math.inf else floor

        found, tol = rough, self.tolerance.at(forecast.value)
        if last or floor_of(rough) > (1 - 10 * STALLED) * rough.width:
            found = effort.finish_by_law(problem, cones)
        elif tol and (tried := effort.try_by_law_for(problem, cones, rough, limit, tol)).width <= tol:
            found = tried
        elif self._limit and self._limit.side(*forecast.reached):
            found = effort.try_to_decide_by_law(problem, cones, rough, forecast.reached, self._limit)
        if found is not rough and found.rounding > found.width / 3:
            # Under a heavy tail the grids can be so coarse that boxes win after all, given their full work.
            effort.finish(partition)
            if partition.width < found.width:
                return self._assess_on_boxes(partition)
        lower = max(found.lower, rough.lower, partition.bounds[0])
        upper = min(found.upper, rough.upper, partition.bounds[1])
        self.stand(Standing.of_bracket(problem.question, forecast.value, lower, upper, problem.constant))
        return self._judge(floor_of(found), forecast.rounding, found.rounding)

    def _assess_on_boxes(self, partition: Partition) -> None:
        problem = self.problem
        rough_lower, rough_upper = partition.bounds
        last = self._tighten_if_last(partition)
        self._forecast = forecast = self._forecast_from(partition, last)
        best_lower, best_upper = forecast.attainable()
        floor = best_upper - best_lower
        if not last and floor > (1 - 10 * STALLED) * (rough_upper - rough_lower):
            effort.finish(partition)  # So near the floor, the boxes' own loss would hide it.
            last = True

        # Only the last round reports its further work. So no earlier bound is the tighter, and running again
        # on the same evaluations gives the same result.
        lower, upper = partition.bounds if last else (rough_lower, rough_upper)
        is_loose = upper - lower > effort.WORTH_A_TRY * (forecast.reached[1] - forecast.reached[0])
        if last and self._has_law and (problem.law.samples or (is_loose and self._d > 1)):
            by_law = effort.finish_by_law(problem, partition.cones)
            lower, upper = max(lower, by_law.lower), min(upper, by_law.upper)
        elif self._has_law and self._d > 1 and self._limit and not last and self._limit.side(*forecast.reached):
            by_law = bounds_by_law(problem, problem.on_cells, partition.cones, effort.round_effort(self.calls))
            by_law = effort.try_to_decide_by_law(problem, partition.cones, by_law, forecast.reached, self._limit)
            if self._limit.side(by_law.lower, by_law.upper):
                lower, upper = max(lower, by_law.lower), min(upper, by_law.upper)
        self._scout = Scout(problem, forecast, last)
        constant = problem.constant_times(self._factor)
        self.stand(Standing.of_bracket(problem.question, self._scout.value, lower, upper, constant))
        self._judge(floor, forecast.rounding)

    def _predictor_of(self, cones: Cones, trend: Floats | None = None) -> Predictor:
        """It begins from nothing in each round, so that it too depends on the evaluations alone."""
        problem = self.problem
        if problem.model_inputs < problem.d and problem.constant is not None:
            trend = problem.on_cells.finite_part().drift
        sparse = problem.constant is None and len(cones.values) <= CENTRES and self._d > 1
        weights = None if sparse else axis_weights(problem.law, problem.on_cells)
        level = problem.question.level(float(np.median(cones.values)))
        return Predictor(cones.z, cones.values, level, weights, trend=trend)

    def _bound(self, cones: Cones) -> Lipschitz:
        """Signs do not say which inputs matter, so the predictor tells the partition which to halve."""
        bound, law = self.problem.on_cells.times(self._factor), self.problem.law
        if not self.problem.open_ended or len(cones.values) <= 2 * self._d:
            return bound
        sides = law.upper - law.lower
        effects = np.abs(self._predictor.slopes(cones.z[:: len(cones.z) // 100 + 1], 1e-3 * sides)).mean(axis=0) * sides
        if not 0 < effects.max() < math.inf:
            return bound
        return replace(bound, scale=bound.scale * np.maximum(effects, 0.02 * effects.max()), unit=float(effects.sum()))

    def _tighten_if_last(self, partition: Partition) -> bool:
        """Work harder on the partition if the run may end with it, and say whether it does."""
        if self._is_last:
            effort.finish(partition)
            return True
        effort.try_to_decide(partition)
        if partition.side:
            return True
        if (tol := self._tol_on(partition)) is None:
            return False
        self._loss = effort.try_for(partition, tol)
        return partition.width <= tol

    def _tol_on(self, partition: Partition) -> float | None:
        """The value of the last round will not do for `rtol`, since a resumed run has none."""
        if self.tolerance.relative is None:
            return self.tolerance.absolute
        boxes = partition.boxes
        guesses = self._predictor((boxes.lower / 2 + boxes.upper / 2).T).clip(boxes.ends[0], boxes.ends[3])
        return self.tolerance.at(partition.bracket.estimate(guesses, boxes.mass))

    def _forecast_from(self, partition: Partition, last: bool) -> BoxForecast:
        spare = min(100 * self.calls, SPARE_DRAWS)
        # The last round's draws give `value`, which must not depend on the size of the cluster.
        draws = FINAL_DRAWS * (spare + DRAWS * GROWTH * self.calls) if last else spare + DRAWS * self._batch_size()
        failed = self.problem.law.from_inputs(self._failed)[0]
        return BoxForecast(partition, self._predictor, self.evidence, self._factor, failed, min(int(draws), MOST_DRAWS))

    def _is_near(self, floor: float, rounding: float) -> bool:
        """After a few values that are all at the threshold, the predictor puts all of f there, which proves nothing."""
        values = self.evidence.values
        is_blind = len(values) <= 2 * self._d + 2 and (values == self.problem.question.level(math.nan)).all()
        return not is_blind and super()._is_near(floor, rounding)
