"""The envelope method: every evaluation bounds f everywhere, and new points are chosen to narrow the answer most.

With a Lipschitz constant L, an evaluation at z confines f(x) between the two *cones* ``f(z) +- L * |x - z|``. The
lowest upper cone and the highest lower cone are the *envelopes* of f. They give bounds on the answer, either on a
partition of the input box into smaller boxes or, in many inputs, by convolution. A surrogate of f guides the choice of
points, and no bound depends on its accuracy.

A *forecast* is a weighted Monte Carlo sample of the inputs, with the envelopes and the surrogate's prediction at each
draw. A *verdict* is a proof that the answer lies on one side of the user's *limit* (`at_most` or `at_least`). *Pending*
points have been asked for, and have no value yet.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...bounds.convolution.bounds import MANY_INPUTS, ConvolutionBounds, convolution_bounds, has_convolution_bounds
from ...bounds.evidence import Cones
from ...bounds.partition import Partition
from ...bounds.standing import Standing
from ...common.arrays import Floats, points_from_keys, row_keys
from ...common.options import Options
from ...problem.evaluations import Evaluations
from ...problem.lipschitz import Lipschitz, slope_range
from ...problem.questions.limit import Limit
from ..by_slopes import LipschitzMethod
from ..method import Outlook
from ..predictor import Predictor
from ..predictor.surface import CENTRES
from ..stopping import STALL_FRACTION
from . import effort
from .aims import Aim, aims_for_limit, aims_for_width
from .box_forecast import BoxForecast
from .forecast import Forecast, axis_weights
from .line import plan_line
from .lloyd import plan_lloyd
from .multiples import greatest_multiple
from .orthants import extreme_corners, plan_orthants
from .planner import plan
from .row_forecast import RowForecast, TableBounds
from .row_planner import plan_rows
from .scout import SurrogateEstimator, spread
from .tail_forecast import TailForecast

#: The size of a batch, as a fraction of the calls so far. Each round costs the driver time, and smaller batches save
#: few calls.
BATCH_GROWTH = 0.12
#: A round is planned on DRAWS_PER_POINT Monte Carlo draws for each point of the batch, plus up to EXTRA_DRAWS, and on
#: at most MOST_DRAWS in all. Without the extra draws, short runs take 8% more calls.
DRAWS_PER_POINT, EXTRA_DRAWS, MOST_DRAWS = 360, 3_000, 120_000
#: The last round takes this many times as many draws, to make the estimate `value` more accurate.
FINAL_DRAWS_FACTOR = 4
#: In many inputs, each step of subset simulation takes ``TAIL_DRAWS * (calls + 100)`` draws, up to the maximum.
TAIL_DRAWS, MOST_TAIL_DRAWS = 25, 10_000
#: A run with only a budget aims at a table's exact answer if there are at most this many undecided rows for each call
#: that is left.
ROWS_DECIDED_PER_CALL = 5
#: A verdict is near if it would follow once each bound's distance from the estimate shrank to this fraction.
NEAR_VERDICT_FRACTION = 0.8
#: Each call of the model gives this many evaluations of a formula, at different values of the inputs that only the
#: formula uses, unless the slopes along those inputs are known exactly.
COMPLETIONS = 8
#: With no stated Lipschitz constant, the guess is this factor times the steepest slope seen, and this fraction of the
#: calls goes to space-filling points, which may reveal steeper slopes.
SLOPE_SAFETY_FACTOR, EXPLORATION = 2.0, 0.1


class Envelope(LipschitzMethod):
    """The envelope method, which bounds f between the Lipschitz cones of all its evaluations.

    Each round starts afresh from the evaluations alone, and their number seeds its random draws. So evaluations may
    come from anywhere, a guessed Lipschitz constant may rise with no special care, and a resumed run goes on as an
    unbroken one would. Pending points take their predicted values in the plan, and never enter a bound.
    """

    #: This limits the time and the memory of a round: its partition has at most so many live boxes, and if it is finite
    #: no convolution is tried.
    most_boxes = math.inf

    def __init__(self, evaluations: Evaluations, options: Options) -> None:
        super().__init__(evaluations, options)
        problem = self._problem
        self._batch, self._slots, self._d = options.batch, 1, problem.law.dimension
        self._failed = np.empty((0, problem.d))
        #: The `count` given to the last `ask`, or 0 if that call asked for a whole round.
        self._count_asked = 0
        self._told: set[bytes] = set()
        self._forecast: Forecast | None = None
        #: The part of the width that would be due to the size of the boxes, not to the envelopes, after full
        #: refinement.
        self._partition_loss = 0.0
        self._is_finishing = False
        self._table_bounds = TableBounds(evaluations) if problem.law.samples else None

    def tell(self, points: Floats, values: Floats) -> None:
        self._count(values)
        self._told.update(row_keys(points))
        points, values = self._problem.in_domain(points, values)
        self._failed = np.concatenate([self._failed, points[np.isnan(values)]])
        retractions = self.retractions
        self._evidence.take(*self._as_evidence(points, values))
        if self._table_bounds:
            self._table_bounds.add(points[~np.isnan(values)])
        if self.retractions > retractions:
            self.standing = self._initial_standing
        if len(self._evidence):
            self._forecast = None  # Free the old forecast first, since its partition may be large.
            self._assess()
        if not self.status and self._calls >= self.stopping.budget:
            self.status = "budget"

    def _as_evidence(self, points: Floats, values: Floats) -> tuple[Floats, Floats]:
        """Return the evaluations from which cones are built.

        If f is a formula of the model's outputs, it may have inputs that the model does not take. One call of the model
        then gives f at any values of those inputs. One such evaluation is enough if the slopes along those inputs are
        known exactly. Otherwise several are made.
        """
        problem, points = self._problem, points[~np.isnan(values)]
        ranges = problem.constant if isinstance(problem.constant, tuple) else (1.0,) * problem.d
        ends = [slope_range(each) for each in ranges[problem.model_inputs :]]
        is_exact = all(most - least <= 1e-9 * abs(most) < math.inf for least, most in ends)
        points = problem.scattered(points, 1 if is_exact else COMPLETIONS)
        return points, self._evaluations.at(points)

    def finish(self) -> None:
        """Recompute the bounds with the full effort of a last round."""
        self._is_finishing = True
        self._assess()
        self._is_finishing = False

    @property
    def forecast(self) -> Forecast | None:
        """Return the latest round's forecast, or None until an evaluation has succeeded."""
        return self._forecast

    def ask(self, slots: int, count: int | None) -> Floats:
        self._slots, self._count_asked = slots, count or 0
        size = min(count or self._batch_size(), self._calls_left)
        if size <= 0:
            return self._failed[:0]
        if self._forecast is None or not self._may_stop() or not len(self._forecast.z):
            choices = self._space_filling(size)
        else:
            choices, size = self._choose(self._forecast, size)
        fresh = self._unseen_points(choices)
        if not fresh and self._forecast is not None:  # A rare value of a discrete input may be all that is left.
            fresh = self._unseen_points(self._forecast.hazard.moved_to_safety(self._forecast.z))
        asked = dict(itertools.islice(fresh.items(), size))
        if not asked and not self._evaluations.pending:
            self.status = "failures" if self._failures else "precision"
        return np.reshape(list(asked.values()), (-1, self._problem.d))

    def result_fields(self) -> dict[str, Any]:
        return super().result_fields() | {"certain_up_to": self.certain_up_to()}

    def certain_up_to(self) -> float | None:
        """Return the largest multiple of the steepest slope seen that, as a Lipschitz constant, decides the limit.

        Return None if a Lipschitz constant is stated, if there is no limit, or if no multiple decides it.
        """
        if self._problem.constant is not None or not self._evidence.steepest > 0 or not self._limit:
            return None
        return greatest_multiple(self._decides_with, SLOPE_SAFETY_FACTOR if self.status == "verdict" else None)

    def cones_at(self, multiple: float) -> tuple[Lipschitz, Cones]:
        """Return the slope bound and the cones for a Lipschitz constant of `multiple` times the steepest slope seen."""
        factor = multiple * self._evidence.steepest
        return self._problem.on_cells.times(factor), self._evidence.cones(factor)

    def _decides_with(self, multiple: float) -> bool:
        """Return whether a Lipschitz constant of `multiple` times the steepest slope seen would decide the limit."""
        bound, cones = self.cones_at(multiple)
        work = effort.work_for(len(cones.values), self._d, effort.ROUND_WORK)
        partition = Partition(self._problem, bound, cones, work, limit=self.stopping.tolerance.limit)
        effort.refine_towards_verdict(partition)
        return bool(partition.side)

    def outlook(self) -> Outlook:
        """Forecast the calls needed, and the last round's computing time as a multiple of an ordinary round's."""
        budget, calls, law = self.stopping.budget, self._calls, self._problem.law
        if isinstance(self._forecast, TailForecast):
            return (
                super()
                .outlook()
                ._replace(last_effort=effort.final_effort(budget, law) / effort.round_effort(calls) / 2)
            )
        final = effort.work_for(min(budget, 4 * calls + 100), self._d, effort.FINAL_WORK)
        return super().outlook()._replace(last_effort=final / effort.work_for(calls, self._d, effort.ROUND_WORK))

    @property
    def _seen(self) -> set[bytes]:
        """Return the keys of the points that have been evaluated or are pending."""
        return self._told.union(self._evaluations.pending)

    def _points_at(self, z: Floats) -> Floats:
        """Convert points from the distribution's coordinates `z` to the inputs at which f is called."""
        return self._problem.completed(self._problem.points_at(z))

    def _unseen_points(self, z: Floats) -> dict[bytes, Floats]:
        """Return the input points for the coordinates `z` that are neither evaluated nor pending, by their keys."""
        points, seen = self._points_at(z), self._seen
        return {key: x for key, x in zip(row_keys(points), points, strict=True) if key not in seen}

    def _batch_size(self) -> int:
        """Return the size of the next batch: the user's `batch`, or else a size that grows with the calls made."""
        natural = max(int(BATCH_GROWTH * self._calls / (2 if self._is_about_to_decide else 1)), 1)
        return self._batch or (
            max(self._count_asked, natural) if self._count_asked else self._round_up_to_slots(natural)
        )

    def _round_up_to_slots(self, count: float) -> int:
        """Round `count` up to a multiple of the number of calls that can run at the same time."""
        return self._slots * math.ceil(count / self._slots)

    def _planner(self) -> Callable[[BoxForecast, list[Aim], int, int], tuple[Floats, int]]:
        """Return the function that plans points: for unbounded slopes, for a single input, or the general one."""
        if self._problem.open_ended:
            return partial(plan_orthants, self._problem)
        return plan_line if len(self._problem.law.lower) == 1 else plan

    def _choose(self, forecast: Forecast, size: int) -> tuple[Floats, int]:
        """Return candidate points in order of preference, and how many of them to call."""
        pending = self._problem.law.from_inputs(points_from_keys(self._evaluations.pending, self._problem.d))[0]
        forecast.assume_pending(pending)
        planned, size = self._plan(forecast, size)
        choices = [planned, forecast.rng.permutation(forecast.z)[: 10 * size]]
        if self._problem.open_ended:
            choices.insert(0, extreme_corners(self._problem, forecast))
        if self._problem.constant is None:
            explorers = int(EXPLORATION * (len(self._seen) + size)) - int(EXPLORATION * len(self._seen))
            choices = [
                self._space_filling(explorers)[:explorers],
                self._estimator.active_learning_points(size, pending),
                *choices,
            ]
        return forecast.hazard.moved_to_safety(np.concatenate(choices)), size

    def _plan(self, forecast: Forecast, size: int) -> tuple[Floats, int]:
        """Return the points predicted to narrow the bounds most, and how many points to call in this round."""
        if isinstance(forecast, TailForecast):
            return plan_lloyd(forecast, size, self._sign_to_prove if self._limit else 0), size
        if isinstance(forecast, RowForecast):
            may_close = not any(self.stopping.tolerance) and len(forecast.z) <= ROWS_DECIDED_PER_CALL * self._calls_left
            return plan_rows(
                forecast, 0 if may_close else self._final_width(forecast), self._signs_to_tighten, size
            ), size
        assert isinstance(forecast, BoxForecast)
        if self._limit:
            aims = aims_for_limit(forecast, self._sign_to_prove, self._limit.under)
        else:
            aims = aims_for_width(forecast, self._final_width(forecast))
        planner = self._planner()
        if not any(self.stopping.tolerance) or self._batch or self._count_asked:
            return planner(forecast, aims, size, size)[0], size
        # Near the end, call only half of the planned points, and let their values correct the rest of the plan. This
        # saves 8% of the calls.
        planned, needed = planner(forecast, aims, 2 * size, self._slots)
        return planned, min(size, self._round_up_to_slots(needed / 2)) if needed else size

    @property
    def _limit(self) -> Limit | None:
        """Return the `at_most` or `at_least` limit, if any, in the sign convention of the `Bracket`."""
        return self.stopping.tolerance.limit and self.stopping.tolerance.limit.times(self._problem.question.direction)

    @property
    def _sign_to_prove(self) -> int:
        """Return which of the bracket's bounds is predicted to decide the limit: +1 for upper, -1 for lower."""
        assert self._limit is not None
        return 1 if self._problem.question.direction * self.standing.value <= self._limit.under else -1

    @property
    def _signs_to_tighten(self) -> tuple[int, ...]:
        """Return the bracket's bounds that calls should move: only one of them if there is a limit."""
        return (self._sign_to_prove,) if self._limit else (-1, 1)

    @property
    def _is_about_to_decide(self) -> bool:
        """Return whether slightly narrower bounds would decide the limit. Batches then halve, to waste fewer calls."""
        if not (limit := self.stopping.tolerance.limit):
            return False
        value, bounds = self.standing.value, np.array([self.standing.lower, self.standing.upper])
        return bool(limit.side(*value + NEAR_VERDICT_FRACTION * (bounds - value)))

    @property
    def _is_last_round(self) -> bool:
        return self._calls >= self.stopping.budget or self._is_finishing

    def _final_width(self, forecast: Forecast) -> float:
        """Return the width to aim for: the larger of `tol` less the partition's loss, and what the budget can reach."""
        # Widths fall as calls**(-1 / (d - 1)), and faster while the target width is under the present width.
        lower, upper = forecast.reached
        affordable = (upper - lower) * ((self._calls + len(self._evaluations.pending)) / self.stopping.budget) ** (
            1.5 / max(self._d - 1, 0.2)
        )
        if self._tol is None:
            return affordable
        # Aim a little inside `tol`, since a run that just misses it pays for a further round.
        return max(affordable, 0.98 * self._tol - self._partition_loss, self._tol / 2)

    def _space_filling(self, count: int) -> Floats:
        """Return space-filling points that are neither evaluated nor pending: at least `count`, if possible."""
        z = spread(self._problem, len(seen := self._seen) + count)
        # Rounding to the allowed input values may merge many points, so take more.
        if self._problem.lattice.keeps_to_atoms or any(self._problem.lattice.formats):
            z = spread(self._problem, 10 * len(z))
        return z[[key not in seen for key in row_keys(self._points_at(z))]]

    def _may_stop(self) -> bool:
        """Return whether enough is known of f to stop. A guessed Lipschitz constant needs a minimum number of calls."""
        explored = self._problem.constant is not None or self._calls >= 4 + 8 * self._d
        return explored and super()._may_stop()

    @property
    def _lipschitz_factor(self) -> float:
        """Return the factor on the problem's slope bound: 1 if it is stated, or else a guess from the slopes seen."""
        return SLOPE_SAFETY_FACTOR * self._evidence.steepest if self._problem.constant is None else 1.0

    def _assess(self) -> None:
        """Recompute the bounds and the surrogate from all evaluations, and decide whether to stop."""
        problem, cones = self._problem, self._evidence.cones(self._lipschitz_factor)
        if self._table_bounds:
            return self._assess_on_rows(self._table_bounds, cones)
        work = effort.work_for(len(cones.values), self._d, effort.ROUND_WORK)
        self._predictor = self._fit_surrogate(cones)
        bound = self._bound_for_partition(cones)
        if self._can_convolve and self._d >= MANY_INPUTS:
            # The partition still beats convolution where few of the inputs matter, or where they take few values.
            partition = Partition(problem, bound, cones, work / 20, limit=self.stopping.tolerance.limit)
            by_law = convolution_bounds(problem, problem.on_cells, cones, effort.round_effort(len(cones.z)))
            if by_law.width <= partition.width:
                return self._assess_by_convolution(partition, by_law)
        return self._assess_on_boxes(
            Partition(problem, bound, cones, work, limit=self.stopping.tolerance.limit, most_boxes=self.most_boxes)
        )

    @property
    def _can_convolve(self) -> bool:
        """Return whether to use convolution bounds, which need independent inputs.

        They are not worth their time if the Lipschitz constant is only a guess.
        """
        return (
            self._problem.constant is not None and has_convolution_bounds(self._problem) and self.most_boxes == math.inf
        )

    def _assess_on_rows(self, table: TableBounds, cones: Cones) -> None:
        """Update the answer and the status for a table of samples, which is bounded row by row.

        The bounds meet once f has been called at every row that the cones leave undecided.
        """
        problem, factor, last = self._problem, self._lipschitz_factor, self._is_last_round
        bound, failed = problem.on_cells.times(factor), problem.law.from_inputs(self._failed)[0]
        rows, predictor = table.rows(cones, factor), self._fit_surrogate(cones, trend=bound.finite_part().drift)
        whole_box = Partition(problem, bound, cones, 0)
        self._forecast = forecast = RowForecast(
            problem, rows, whole_box, predictor, self._evidence, factor, failed, last
        )
        forecast.guess = table.with_own_values(forecast.z, forecast.guess)
        self._estimator = SurrogateEstimator(problem, forecast, last)
        bounds, constant = (rows.bracket.lower, rows.bracket.upper), problem.constant_times(factor)
        self.standing = Standing.from_bracket(problem.question, forecast.value, *bounds, constant).after(self.standing)
        if not forecast.is_uncalled(forecast.z).any():
            floor = self.standing.width
        elif table.takes_own_values(rows) and not self._errors_near_the_answer()[0]:
            floor = 0.0  # An exact value decides its own row, even if it equals the threshold.
        else:
            best_lower, best_upper = forecast.attainable()
            floor = best_upper - best_lower
        self._update_status(floor, forecast.rounding)

    def _assess_by_convolution(self, partition: Partition, rough: ConvolutionBounds) -> None:
        """Update the answer and the status from convolution bounds, refining the `rough` ones if the run may end."""
        problem, cones, last = self._problem, partition.cones, self._is_last_round
        predictor = self._fit_surrogate(cones, trend=problem.on_cells.finite_part().drift)
        failed = problem.law.from_inputs(self._failed)[0]
        draws = MOST_TAIL_DRAWS if last else min(TAIL_DRAWS * (100 + self._calls), MOST_TAIL_DRAWS)
        self._forecast = forecast = TailForecast(problem, partition, predictor, self._evidence, failed, draws)
        limit, floor = (upper - lower for lower, upper in (forecast.reached, forecast.attainable()))

        def floor_of(found: ConvolutionBounds) -> float:
            """Estimate the least width that further calls could reach, given the convolution bounds `found`.

            The draws can miss regions where the envelopes are far apart. So any width that the discretization does not
            explain is also taken to be reducible by calls.
            """
            return min(found.width - (limit - floor), floor + 2 * found.rounding) if found.width < math.inf else floor

        found, tol = rough, self.stopping.tolerance.at(forecast.value)
        if last or floor_of(rough) > (1 - 10 * STALL_FRACTION) * rough.width:
            found = effort.final_convolution_bounds(problem, cones)
        elif tol and (tried := effort.convolve_towards_tol(problem, cones, rough, limit, tol)).width <= tol:
            found = tried
        if self._limit and self._is_proved_but_not_shown(forecast, found.lower, found.upper):
            found = effort.convolve_towards_verdict(problem, cones, found, forecast.reached, self._limit)
        if found is not rough and found.rounding > found.width / 3:
            # Under a heavy tail the convolution's grids can be so coarse that a fully refined partition is narrower.
            effort.finish(partition)
            if partition.width < found.width:
                return self._assess_on_boxes(partition)
        lower = max(found.lower, rough.lower, partition.bounds[0])
        upper = min(found.upper, rough.upper, partition.bounds[1])
        self.standing = Standing.from_bracket(problem.question, forecast.value, lower, upper, problem.constant).after(
            self.standing
        )
        return self._update_status(floor_of(found), forecast.rounding, found.rounding)

    def _is_proved_but_not_shown(self, forecast: Forecast, lower: float, upper: float) -> bool:
        """Return whether the exact envelopes seem to decide the limit, while these computed bounds do not."""
        return bool(self._limit and self._limit.side(*forecast.reached) and not self._limit.side(lower, upper))

    def _assess_on_boxes(self, partition: Partition) -> None:
        """Update the answer and the status from a partition into boxes, refining it further if the run may end."""
        problem = self._problem
        rough_lower, rough_upper = partition.bounds
        last = self._tighten_if_last(partition)
        self._forecast = forecast = self._forecast_from(partition, last)
        best_lower, best_upper = forecast.attainable()
        floor = best_upper - best_lower
        if not last and floor > (1 - 10 * STALL_FRACTION) * (rough_upper - rough_lower):
            # The width is so near its least attainable value that the part due to the boxes' size would hide whether
            # more calls can still help.
            effort.finish(partition)
            last = True

        # Only the last round reports the bounds from its extra refinement. So no earlier bound is tighter than the
        # last, and running again on the same evaluations gives the same result.
        lower, upper = partition.bounds if last else (rough_lower, rough_upper)
        is_loose = upper - lower > effort.LOOSE_WIDTH_RATIO * (forecast.reached[1] - forecast.reached[0])
        if last and self._can_convolve and is_loose and self._d > 1:
            by_law = effort.final_convolution_bounds(problem, partition.cones)
            lower, upper = max(lower, by_law.lower), min(upper, by_law.upper)
        if self._can_convolve and self._d > 1 and self._limit and self._is_proved_but_not_shown(forecast, lower, upper):
            by_law = convolution_bounds(problem, problem.on_cells, partition.cones, effort.round_effort(self._calls))
            by_law = effort.convolve_towards_verdict(problem, partition.cones, by_law, forecast.reached, self._limit)
            if self._limit.side(by_law.lower, by_law.upper):
                lower, upper = max(lower, by_law.lower), min(upper, by_law.upper)
        self._estimator = SurrogateEstimator(problem, forecast, last)
        constant = problem.constant_times(self._lipschitz_factor)
        self.standing = Standing.from_bracket(problem.question, self._estimator.value, lower, upper, constant).after(
            self.standing
        )
        self._update_status(floor, forecast.rounding)

    def _fit_surrogate(self, cones: Cones, trend: Floats | None = None) -> Predictor:
        """Fit the surrogate of f. With no warm start, the fit depends on the evaluations alone, as the bounds do."""
        problem = self._problem
        if problem.model_inputs < problem.d and problem.constant is not None:
            trend = problem.on_cells.finite_part().drift
        sparse = problem.constant is None and len(cones.values) <= CENTRES and self._d > 1
        weights = None if sparse else axis_weights(problem.law, problem.on_cells)
        level = problem.question.level(float(np.median(cones.values)))
        return Predictor(cones.z, cones.values, level, weights, trend=trend)

    def _bound_for_partition(self, cones: Cones) -> Lipschitz:
        """Return the slope bound for the partition.

        The signs of the slopes do not say which inputs matter. So if signs are stated, each axis is weighted by the
        surrogate's mean slope along it, which tells the partition which sides to halve.
        """
        bound, law = self._problem.on_cells.times(self._lipschitz_factor), self._problem.law
        if not self._problem.open_ended or len(cones.values) <= 2 * self._d:
            return bound
        sides = law.upper - law.lower
        effects = np.abs(self._predictor.slopes(cones.z[:: len(cones.z) // 100 + 1], 1e-3 * sides)).mean(axis=0) * sides
        if not 0 < effects.max() < math.inf:
            return bound
        return replace(bound, scale=bound.scale * np.maximum(effects, 0.02 * effects.max()), unit=float(effects.sum()))

    def _tighten_if_last(self, partition: Partition) -> bool:
        """Refine the partition further if the run may end in this round, and return whether it does end."""
        if self._is_last_round:
            effort.finish(partition)
            effort.refine_towards_verdict(partition, is_last=True)
            return True
        effort.refine_towards_verdict(partition)
        if partition.side:
            return True
        if (tol := self._tol_from_partition(partition)) is None:
            return False
        self._partition_loss = effort.refine_towards_tol(partition, tol)
        return partition.width <= tol

    def _tol_from_partition(self, partition: Partition) -> float | None:
        """Return the width that meets the tolerance, with `rtol` applied to an estimate from the partition's boxes.

        The previous round's estimate cannot be used for `rtol`, since a resumed run has none.
        """
        if self.stopping.tolerance.relative is None:
            return self.stopping.tolerance.absolute
        boxes = partition.boxes
        guesses = self._predictor((boxes.lower / 2 + boxes.upper / 2).T).clip(boxes.ends[0], boxes.ends[3])
        return self.stopping.tolerance.at(partition.bracket.estimate(guesses, boxes.mass))

    def _forecast_from(self, partition: Partition, last: bool) -> BoxForecast:
        """Draw points from the partition's undecided boxes, and predict f at them."""
        spare = min(100 * self._calls, EXTRA_DRAWS)
        # The last round's draws give `value`, which must not depend on the size of the cluster.
        draws = (
            FINAL_DRAWS_FACTOR * (spare + DRAWS_PER_POINT * BATCH_GROWTH * self._calls)
            if last
            else spare + DRAWS_PER_POINT * self._batch_size()
        )
        failed = self._problem.law.from_inputs(self._failed)[0]
        return BoxForecast(
            partition,
            self._predictor,
            self._evidence,
            self._lipschitz_factor,
            failed,
            int(min(draws, MOST_DRAWS, self.most_boxes / 8)),
        )

    def _is_near(self, floor: float, rounding: float) -> bool:
        """Return whether the width is near `floor`, its least attainable value.

        The result is False while there are only a few values and all equal the threshold. From such values the
        surrogate predicts that f equals the threshold everywhere, so `floor` cannot be trusted.
        """
        values = self._evidence.values
        is_blind = len(values) <= 2 * self._d + 2 and (values == self._problem.question.level(math.nan)).all()
        return not is_blind and super()._is_near(floor, rounding)
