"""The sampling method: an interval that holds with a stated probability, for any f and any number of inputs.

Draws are made in groups called *blocks*. To *score* a block is to update the confidence interval with its values. The
*horizon* is the number of calls that are expected from a block on, for which the interval is tuned. A *verdict* is a
decision on whether the answer meets the user's limit, `at_most` or `at_least`.
"""

import copy
import itertools
import math
from typing import Any

import numpy as np

from ...bounds.betting.block import Block
from ...bounds.betting.blocks import Blocks
from ...bounds.betting.outcomes import COUNT_LIMIT, Outcomes
from ...bounds.betting.scoring import Scoring
from ...bounds.betting.stream import digest_of
from ...bounds.evidence import Evidence
from ...bounds.standing import Standing
from ...common.arrays import Floats
from ...common.options import Options
from ...problem.evaluations import Evaluations
from ...problem.problem import Problem
from ...problem.questions import Quantile
from ..method import Method, Outlook
from ..stopping import FLAT_CALLS
from .design import next_block
from .estimate import EstimatedInterval

#: The number of calls in a block, as a fraction of those so far, and its minimum. Blocks grow because each needs a new
#: fit of the surrogate.
BLOCK_GROWTH, MIN_BLOCK_SIZE = 0.2, 16
#: Blocks are smaller for a verdict, which may come at any call: these are their growth fraction, their minimum size,
#: and the minimum horizon.
VERDICT_GROWTH, VERDICT_SIZE, VERDICT_HORIZON = 0.1, 8, 40
#: A finite distribution can run out of new points, and its blocks are then *free*: they cost no call. Drawing stops
#: after this many free blocks in a row, or at a free block once this many draws in all are scored.
MAX_FREE_BLOCKS, MAX_FREE_SCORES = 40, 10_000


def _name_of_f(problem: Problem, response: str | None) -> str | None:
    """Return the name of the response, or a key for the formula, its responses' errors and the input distribution.

    A block's predictions, and the errors of the values that the user gave, are valid only under the same name.
    """
    errors = [each.f_error for each in problem.accuracies.values()]
    return f"{problem.root} {digest_of(errors, *problem.law.definition)}" if problem.formula else response


class Sampling(Method):
    """The sampling method, which draws blocks of points, has f called at them, and scores the blocks in order.

    A slow call delays the scoring of its block, and never biases the interval. The answer depends only on the blocks'
    records and on the values at their points, so a resumed run has only to score the blocks again.
    """

    def __init__(self, evaluations: Evaluations, options: Options) -> None:
        super().__init__(evaluations, options)
        assert options.confidence is not None
        problem, limit = self._problem, self.stopping.tolerance.limit
        self._confidence, self._batch = options.confidence, options.batch
        self._outcomes = Outcomes(evaluations, COUNT_LIMIT)
        self._response, self._evidence = _name_of_f(problem, options.response), Evidence(evaluations)
        self._blocks = Blocks(evaluations, self._outcomes, options.seed, self._response)
        start = EstimatedInterval(problem, self._confidence, options.side, self._response, limit)
        self._scoring, self.records = Scoring(start, self._blocks, self._outcomes), self._blocks.records
        #: The records of earlier runs are loaded only once `tell` has received the values that they may need.
        self._has_loaded_records = False

    @property
    def retractions(self) -> int:
        return self._scoring.retractions

    @property
    def _interval(self) -> EstimatedInterval:
        """Return the confidence interval from the completed blocks, without the provisional score of the next one."""
        return self._scoring.intervals[-1]

    @property
    def _tol(self) -> float | None:
        return self.stopping.tolerance.at(self.standing.value)

    def tell(self, points: Floats, values: Floats) -> None:
        self._count(values)
        changes = self._outcomes.add(points, values)
        if self._problem.constant is not None:
            self._evidence.take(points, values)
        if not self._has_loaded_records:
            self._has_loaded_records = True
            self._load_records()
        self._scoring.revise(changes)
        del self.history[len(self._scoring) :]
        self._score()

    def _load_records(self) -> None:
        """Load the blocks of earlier runs, and put the rows of `known` first if they are Monte Carlo draws."""
        self._blocks.take_in(self._evaluations.table.records_of("block", "given"))
        if self._options.known is not None and self._options.known_drawn:
            left = self.stopping.budget - self._calls
            firm = not any(self.stopping.tolerance) or left <= 0
            points, values = self._options.known
            self._blocks.prepend_given_draws(points, values, max(left, 0) if firm else 0, firm)
        elif self._options.known is not None:
            self._blocks.withdraw_given()

    def take_in(self, records: list[dict[str, Any]]) -> None:
        """Take in the blocks that were drawn for other questions, which are scored like this method's own."""
        if self._has_loaded_records:
            self._blocks.follow(records)

    def ask(self, slots: int, count: int | None) -> Floats:
        if not self._has_loaded_records:
            self.tell(np.empty((0, self._problem.d)), np.empty(0))
        while (
            not self.status
            and len(self._unsent_points()) < (count or 1)
            and self._unclaimed_budget() > 0
            and self._may_draw()
        ):
            self._draw_block(1 if count else slots)
            self._score()
        most = min(count or self._batch or self.stopping.budget, self._calls_left)
        asked = list(itertools.islice(self._unsent_points().values(), max(most, 0)))
        if not asked and not self._evaluations.pending and not len(self.to_repeat()):
            self.status = self.status or "exhausted"
        return np.reshape(asked, (-1, self._problem.d))

    def to_repeat(self) -> Floats:
        return self._blocks.to_repeat(len(self._scoring))

    def outlook(self) -> Outlook:
        """Forecast the calls needed to reach `tol`.

        The width falls as 1 / calls with a good surrogate, and as 1 / sqrt(calls) with none. The forecast assumes
        calls**(-2 / 3).
        """
        if not self._tol or not self._calls:
            return Outlook()
        return Outlook(self._calls * min(self._width(self.standing) / self._tol, 1e100) ** 1.5)

    def result_fields(self) -> dict[str, Any]:
        blocks, question = self._blocks, self._problem.question
        worst = self._interval.if_counted.answer(question) if self._failures else math.nan
        return {
            "rounding": self._outcomes.errors_near(question.level(self.standing.value))[1],
            "notes": blocks.notes,
            "scored": blocks.calls_up_to(-1) if blocks.blocks else 0,
            "repeats": blocks.repeats,
            "known_drawn": blocks.given,
            "failed_share": self._interval.estimate.failed_share(question),
            "if_counted": None if math.isnan(worst) else worst,
        }

    def interval_for_quantile(self, alpha: float) -> tuple[float, float, float]:
        """Return the lower bound, estimate and upper bound of the `alpha`-quantile, from the blocks scored so far."""
        problem = self._problem.asking(Quantile(alpha))
        interval = EstimatedInterval(problem, self._confidence, "both", self._response)
        for block in self._blocks.blocks[: len(self._scoring)]:
            interval = interval.after(block, self._outcomes)
        return interval.bounds[0], interval.value, interval.bounds[1]

    def _score(self) -> None:
        """Update the answer and the status from the blocks' values."""
        interval, done = copy.copy(self._scoring.current()), len(self.history)
        for k, each in enumerate(self._scoring.intervals[1 + done :], done):
            self.history.append((self._blocks.calls_up_to(k), self._standing_of(each)))
        interval.estimate = self._interval.estimate  # An estimate from the calls that finish first would be biased.
        self.standing = self._standing_of(interval)
        self.status = self._reason_to_stop()

    def _standing_of(self, interval: EstimatedInterval) -> Standing:
        return Standing(interval.value, *interval.bounds, self._problem.constant).with_finite_tail_bound(
            self._outcomes.arrays()[1]
        )

    def _width(self, standing: Standing) -> float:
        """Return the width to compare with `tol`: if one-sided, the distance from the estimate to the bound."""
        value, lower, upper = standing.value, standing.lower, standing.upper
        width = {"both": upper - lower, "upper": upper - value, "lower": value - lower}[self._options.side]
        return math.inf if math.isnan(width) else width

    def _reason_to_stop(self) -> str | None:
        """Return the status with which the run should stop now, or None to go on."""
        if len(self.to_repeat()):
            return None
        narrowest = min((self._width(standing) for _, standing in self.history), default=math.inf)
        if met := self.stopping.tolerance.met_by(
            self.standing.lower, self.standing.upper, self.standing.value, narrowest
        ):
            return met
        if self._calls >= self.stopping.budget:
            return "budget"
        if self._interval.bounds[0] == math.inf or self._interval.bounds[1] == -math.inf:
            return "failures"
        return self._obstacle_to_tol() if self.stopping.has_no_budget and self.history and self._tol else None

    def _obstacle_to_tol(self) -> str | None:
        """Return "f_error" or "failures" if inexact values or failed calls keep `tol` out of reach, and otherwise None.

        `tol` counts as out of reach if the width due to the values' errors alone exceeds `tol` and the present width is
        near that minimum, or if four times as many calls took less than a tenth off the width.
        """
        assert self._tol is not None
        (calls, standing), error = (
            self.history[-1],
            self._outcomes.errors_near(self._problem.question.level(self.standing.value))[0],
        )
        width, least = (
            self._width(standing),
            len(self._interval.signs) * self._problem.question.margin_from_f_error(error),
        )
        if least > self._tol and width <= 1.51 * least:
            return "f_error"
        before = [self._width(each) for count, each in self.history if 4 * count <= calls]
        if calls < FLAT_CALLS or not before or width < 0.9 * before[-1]:
            return None
        if width == math.inf:  # More draws may yet reach a rare tail, unless a comparable share of the calls fails.
            return "failures" if self._failures > self._problem.question.tail * calls / 2 + 3 else None
        return "failures" if self._failures else "f_error" if error > 0 else None

    def _unsent_points(self) -> dict[bytes, Floats]:
        """Return the points of the blocks drawn so far that have no outcome and are not pending, by their keys."""
        return {key: x for key, x in self._blocks.missing().items() if key not in self._evaluations.pending}

    def _unclaimed_budget(self) -> int:
        """Return the number of calls in the budget that are neither made nor reserved by a block."""
        return self.stopping.budget - self._calls - len(self._blocks.missing())

    def _may_draw(self) -> bool:
        """Return whether to allow another block: new points have not run out, and no check of determinism is due."""
        free = self._blocks.blocks_without_new_points()
        enough = free >= MAX_FREE_BLOCKS or self._blocks.scores >= min(2 * self.stopping.budget, MAX_FREE_SCORES)
        return not (free and enough) and not len(self.to_repeat())

    def _draw_block(self, slots: int) -> None:
        """Choose the size and the horizon of the next block, draw it, and record it."""
        blocks, unit = self._blocks, self._batch or slots
        # Repeated draws cost no call, but they count against the budget here so that the horizon does not move.
        left = self._unclaimed_budget() - blocks.repeats + blocks.head_start()
        horizon = left if left > 0 else blocks.scores
        if self._tol:
            horizon = int(
                min(horizon, np.clip(self.outlook().calls - self._calls, self._calls / 2, 3 * self._calls) + 100)
            )
        most, done = left if left > 0 else self._unclaimed_budget(), max(self._calls, blocks.scores)
        if self.stopping.tolerance.limit:
            horizon = min(horizon, max(done, VERDICT_HORIZON))
            size = min(unit * math.ceil(max(VERDICT_GROWTH * done, VERDICT_SIZE) / unit), most)
        else:
            size = unit * math.ceil(max(BLOCK_GROWTH * done, MIN_BLOCK_SIZE, self._problem.model_inputs + 6) / unit)
            size = most if most < size + MIN_BLOCK_SIZE // 2 else size
        horizon, nothing = max(horizon, size), np.empty((0, self._problem.d))
        firm, response = horizon == left, self._response
        empty = Block(blocks.stream, blocks.next_index, horizon, firm, nothing, response, blocks.ended())
        blocks.add(
            next_block(self._evaluations, empty, size, blocks.blocks, blocks.source, self._outcomes, self._interval)
        )
