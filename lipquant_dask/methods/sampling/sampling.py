"""The sampling method: an interval that holds with a stated probability, for any f and any number of inputs."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from ...arrays import Floats
from ...bounds.betting.block import Block
from ...bounds.betting.outcomes import outcomes_for
from ...bounds.betting.stream import digest_of, stream_name
from ...options import Options
from ...problem.problem import Problem
from ...questions import Quantile
from ...record import Record
from ..method import FLAT_CALLS, Method, Standing
from .design import next_block
from .estimate import EstimatedInterval
from .records import Records

#: A block's calls as a part of those so far, and the fewest. Each block costs the driver a fit of the predictor.
GROWTH, LEAST_SIZE = 0.2, 16
#: The same for a verdict, which may come at any call; and the fewest calls that it looks ahead.
VERDICT_GROWTH, VERDICT_SIZE, VERDICT_HORIZON = 0.1, 8, 40
#: A finite law can run out of new points. Blocks then cost no call, and go on for up to so many, or so many scores.
FREE_BLOCKS, FREE_SCORES = 40, 10_000


def name_of_formula(problem: Problem) -> str:
    """With all else that a block's predictions and the errors of its given values rest on."""
    assert problem.limit_state is not None
    errors = [each.f_error for each in problem.limit_state.accuracy.values()]
    return f"{problem.limit_state.root} {digest_of(errors, *problem.law.definition)}"


class Sampling(Method):
    """It draws blocks, has their calls made, and scores them in order. A slow call delays a score, and never biases it.

    Its standing is a function of the blocks' records and the values at their points. So a run that is opened again
    has only to score them.
    """

    takes: ClassVar[set[str]] = {"batch", "seed", "confidence", "side", "known_drawn"}
    needs: ClassVar[dict[str, Any]] = {"confidence": 0.95}
    draws_points = True
    #: It needs a box only as the place where slopes hold. One box for all questions lets them share calls.
    kept_tail_mass = 1e-9
    confidence: float

    @classmethod
    def why_not(cls, problem: Problem) -> str | None:
        if problem.question.needs_its_whole_tail:
            return (
                "A shortfall has no bounds with a confidence: f may be so large, on a mass too small for any draw "
                "to meet, that the shortfall is anything at all."
            )
        return problem.why_no_draws()

    @classmethod
    def stands_behind(cls, result: Record) -> bool:
        return result.confidence is not None

    @classmethod
    def restored(cls, problem: Problem, result: Record) -> Method:
        problem.domain = problem.domain if problem.limit_state else result.box
        return super().restored(problem, result)

    def check_rebound(self, result: Record) -> None:
        law = self.problem.law
        # The blocks of an earlier release may bear the name of another law's too.
        old_law = law if result.law is None or result.formula else result.problem(result.question, result.law, None).law
        if not self.plans or stream_name(old_law, 0) != stream_name(law, 0):
            raise ValueError(
                "These calls were not sampled, or from another law. For bounds from them, state lipschitz."
            )
        if len(self.to_repeat()):
            raise ValueError(
                "Values here would serve several draws, and f has not been seen to repeat them. Run again."
            )

    def __init__(self, problem: Problem, options: Options) -> None:
        super().__init__(problem, options)
        assert options.confidence is not None
        self.confidence, self._batch, self._outcomes = options.confidence, options.batch, outcomes_for(problem)
        #: The name of what its blocks predict.
        self._response = name_of_formula(problem) if problem.limit_state else options.response
        self._records = Records(problem, self._outcomes, options.seed, self._response)
        self.plans = self._records.plans
        self._pending: set[bytes] = set()
        self._retractions = 0
        #: The records of earlier runs, until the values that they may need have been learnt.
        self._recalled: Sequence[dict[str, Any]] | None = None
        self._start()

    def _start(self) -> None:
        side, response = self.options.side, self._response
        self._interval = EstimatedInterval(self.problem, self.confidence, side, response, self.tolerance.limit)
        self.scored, self.standing = [], self._ignorance
        #: The points that were scored as the worst case for want of a value.
        self._lacked: set[bytes] = set()

    @property
    def retractions(self) -> int:
        return self._retractions

    def recall(self, plans: Sequence[dict[str, Any]]) -> None:
        self._recalled = plans

    def learn(self, points: Floats, values: Floats) -> None:
        self._count(values)
        changes = self._outcomes.add(points, values)
        if self.problem.constant is not None:
            self.evidence.take(*self.problem.in_domain(points, values))
        if self._recalled is not None:
            self._records.take_in(self._recalled)
            self._recalled = None
            if self.options.known and self.options.known_drawn:
                firm = not self.may_stop_early or self.budget <= self.calls
                rows, known_values = self.options.known
                known_values = self._outcomes.at(rows) if self.problem.limit_state else known_values
                self._records.begin_with(rows, known_values, max(self.budget - self.calls, 0) if firm else 0, firm)
            elif self.options.known:
                self._records.withdraw_given()
        is_mended = not self._lacked.isdisjoint(self._outcomes.by_point)
        if is_mended or changes.any():
            # The bounds so far are taken back if they rest on values that are less exact than they seemed.
            if self.scored and (is_mended or (changes > 0).any()):
                self._retractions += 1
            self._start()
        self._score()

    def tell(self, points: Floats, values: Floats) -> None:
        self.learn(points, values)
        self._pending -= self._outcomes.by_point.keys()

    def ask(self, slots: int, count: int | None) -> Floats:
        if self._recalled is not None:  # With no value of this response yet, `learn` has not been called.
            self.learn(np.empty((0, self.problem.d)), np.empty(0))
        while not self.status and len(self._unsent()) < (count or 1) and self._left() > 0 and self._may_draw():
            self._draw(1 if count else slots)
            self._score()
        most = min(count or self._batch or self.budget, self.budget - self.calls - len(self._pending))
        asked = dict(itertools.islice(self._unsent().items(), max(most, 0)))
        self._pending.update(asked)
        if not self._pending and not len(self.to_repeat()):
            self.status = self.status or "exhausted"
        return np.reshape(list(asked.values()), (-1, self.problem.d))

    def to_repeat(self) -> Floats:
        return self._records.to_repeat(len(self.scored))

    def repeated(self, points: Floats, values: Floats, others: Sequence[str]) -> None:
        self._records.check_repeats(points, values, others)
        self._score()

    def verify(self, points: Floats, values: Floats) -> None:
        """Values that came after the last round may complete a block."""
        if not self.status:  # The run was cut off, perhaps in the middle of a thought.
            super().verify(points, values)
        elif (new := self._records.lacking(points)).any():
            self.learn(points[new], values[new])

    @property
    def notes(self) -> tuple[str, ...]:
        return super().notes + self._records.notes

    def calls_needed(self) -> float:
        """The width falls as one over the calls with a good predictor, and as the root of that with none."""
        if not self.tol or not self.calls:
            return math.inf
        return self.calls * min(self._width(self.standing) / self.tol, 1e100) ** 1.5

    def answer(self, status: str) -> dict[str, Any]:
        confidence = None if status == "refuted" else self.confidence
        terms = {"confidence": confidence, "side": self.options.side, "seed": self.options.seed}
        plans = tuple(sorted(self.plans, key=lambda plan: plan["index"]))
        scored = self._records.calls_up_to(-1) if self._records.blocks else 0
        counts = {"scored": scored, "repeats": self._records.repeats, "known_drawn": self._records.given}
        question, interval = self.problem.question, self._interval
        worst = interval.if_counted.answer(question) if self.failures else math.nan
        failed = {
            "failed_share": interval.estimate.failed_share(question),
            "if_counted": None if math.isnan(worst) else worst,
        }
        return super().answer(status) | terms | counts | failed | {"plans": plans}

    def for_another(self, alpha: float) -> tuple[float, float, float]:
        """The lower bound, the estimate and the upper bound of another quantile, from the blocks scored so far."""
        problem = self.problem.asking(Quantile(alpha))
        interval = EstimatedInterval(problem, self.confidence, "both", self._response)
        for block in self._records.blocks[: len(self.scored)]:
            interval = interval.after(block, self._outcomes)
        return interval.bounds[0], interval.value, interval.bounds[1]

    def _allowances(self) -> tuple[float, float]:
        return self._outcomes.errors_near(self.problem.question.level(self.standing.value))

    def _score(self) -> None:
        """The blocks that have ended, for good; and for now the next one, with the worst case for what it lacks."""
        records = self._records
        for k in range(len(self.scored), records.scorable()):
            self._lacked |= records.missing(k).keys()
            self._interval = self._interval.after(records.blocks[k], self._outcomes)
            self.scored.append((records.calls_up_to(k), self._standing_of(self._interval)))
        interval, k = self._interval, len(self.scored)
        if records.has_begun(k):
            interval = interval.after(records.blocks[k], self._outcomes)
            interval.estimate = self._interval.estimate  # The quick calls alone would bias it.
        self.standing = self._standing_of(interval)
        self.status = self._reason_to_stop()

    def _standing_of(self, interval: EstimatedInterval) -> Standing:
        return Standing(interval.value, *interval.bounds, self.problem.constant).short_of_failures(
            self._outcomes.arrays()[1]
        )

    def _width(self, standing: Standing) -> float:
        """With one side, from the estimate to the bound."""
        value, lower, upper = standing.value, standing.lower, standing.upper
        width = {"both": upper - lower, "upper": upper - value, "lower": value - lower}[self.options.side]
        return math.inf if math.isnan(width) else width

    def _reason_to_stop(self) -> str | None:
        if len(self.to_repeat()):
            return None
        narrowest = min((self._width(standing) for _, standing in self.scored), default=math.inf)
        if met := self.tolerance.met_by(self.standing.lower, self.standing.upper, self.standing.value, narrowest):
            return met
        if self.calls >= self.budget:
            return "budget"
        if self._interval.bounds[0] == math.inf or self._interval.bounds[1] == -math.inf:
            return "failures"
        return self._obstacle_to_tol() if self.has_no_budget and self.scored and self.tol else None

    def _obstacle_to_tol(self) -> str | None:
        """Inexact values or failures, if they leave more than `tol`, or four times the calls took under a tenth off."""
        assert self.tol is not None
        (calls, standing), error = self.scored[-1], self._allowance()
        width, least = self._width(standing), len(self._interval.signs) * self.problem.question.error_by_values(error)
        if least > self.tol and width <= 1.51 * least:
            return "f_error"
        before = [self._width(each) for count, each in self.scored if 4 * count <= calls]
        if calls < FLAT_CALLS or not before or width < 0.9 * before[-1]:
            return None
        if width == math.inf:  # A rare tail may yet come into sight, unless as much fails.
            return "failures" if self.failures > self.problem.question.tail * calls / 2 + 3 else None
        return "failures" if self.failures else "f_error" if error > 0 else None

    def _unsent(self) -> dict[bytes, Floats]:
        """The points of the blocks drawn so far that have no outcome, and are not pending."""
        return {key: x for key, x in self._records.missing().items() if key not in self._pending}

    def _left(self) -> int:
        """The part of the budget that no block has claimed."""
        return self.budget - self.calls - len(self._records.missing())

    def _may_draw(self) -> bool:
        free = self._records.free_blocks()
        enough = free >= FREE_BLOCKS or self._records.scores >= min(2 * self.budget, FREE_SCORES)
        return not (free and enough) and not len(self.to_repeat())

    def _draw(self, slots: int) -> None:
        records, unit = self._records, self._batch or slots
        # Draws that cost no call count here all the same, so that the horizon stays where it was.
        left = self._left() - records.repeats + records.head_start()
        horizon = left if left > 0 else records.scores
        if self.tol:
            horizon = int(min(horizon, np.clip(self.calls_needed() - self.calls, self.calls / 2, 3 * self.calls) + 100))
        most, done = left if left > 0 else self._left(), max(self.calls, records.scores)
        if self.tolerance.limit:
            horizon = min(horizon, max(done, VERDICT_HORIZON))
            size = min(unit * math.ceil(max(VERDICT_GROWTH * done, VERDICT_SIZE) / unit), most)
        else:
            size = unit * math.ceil(max(GROWTH * done, LEAST_SIZE, self.problem.model_inputs + 6) / unit)
            size = most if most < size + LEAST_SIZE // 2 else size
        horizon, nothing = max(horizon, size), np.empty((0, self.problem.d))
        firm, response = horizon == left, self._response
        empty = Block(records.stream, records.next_index, horizon, firm, nothing, response, records.ended())
        records.add(
            next_block(self.problem, empty, size, records.blocks, records.source, self._outcomes, self._interval)
        )
