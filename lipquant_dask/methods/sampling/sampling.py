"""The sampling method: an interval that holds with a stated probability, for any f and any number of inputs."""

from __future__ import annotations

import itertools
import math
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Floats, row_keys
from ...bounds.interval import Interval
from ...problem.problem import Problem
from ..method import Method, Standing
from .block import Block
from .designer import Designer
from .estimate import Estimate
from .guide import Seen
from .odds import Wager
from .plan import Plan, digest_of, generator, stream_name
from .stock import Stock

#: A block's calls as a part of those so far, and the fewest. Each block costs the driver a fit of the predictor.
GROWTH, LEAST_SIZE = 0.2, 16
#: A finite law can run out of new points. Blocks then cost no call, and go on for up to so many, or so many scores.
FREE_BLOCKS, FREE_SCORES = 40, 10_000


class Sampling(Method):
    """Blocks are scored in order, each once its calls have ended. A slow call delays a score, and never biases it.

    A block is a function of its plan and of the evaluations that the plan names. So stored plans are simply drawn
    again, and their calls found among the stored values.
    """

    uses_any_point = overlaps = True
    most_calls = 100_000

    def __init__(
        self,
        problem: Problem,
        budget: int | None,
        tol: float | None,
        batch: int | None,
        confidence: float,
        side: str,
        seed: int,
        response: str | None,
    ) -> None:
        super().__init__(problem, budget, tol)
        self.confidence, self._side, self._seed, self._batch = confidence, side, seed, batch
        self._response = response
        self._stream, self._stock = stream_name(problem.law, seed), Stock(problem)
        self._slopes = None if problem.constant is None else digest_of(problem.constant, problem.domain)
        self._stored: list[Plan] = []
        self._pending: set[bytes] = set()
        self._free_blocks = self._retractions = 0
        self._start()

    def _start(self) -> None:
        """Begin at the first block. Any that have been planned are drawn again."""
        assert self.confidence is not None
        self._stored[: len(self.plans)] = [Plan(**record) for record in self.plans]
        self.plans, self.scored, self.standing = [], [], self._ignorance
        self._interval = Interval(self.problem, self.confidence, self._side)
        self._designer, self._estimate = Designer(self.problem, self._interval), Estimate(self.problem.question)
        self._unscored: deque[tuple[Block, dict[int, Wager]]] = deque()

    @property
    def retractions(self) -> int:
        return self._retractions

    def recall(self, plans: Sequence[dict[str, Any]]) -> None:
        """A later plan for a block replaces the earlier one, and those that followed it."""
        for record in plans:
            if record["stream"] == self._stream and record["index"] <= len(self._stored):
                self._stored[record["index"] :] = [Plan(**record)]

    def learn(self, points: Floats, values: Floats) -> None:
        self._count(values)
        if self._stock.add(points, values):
            self._retractions += 1
            self._start()  # Bets were made on values that are less exact than they seemed.
        if self.problem.constant is not None:
            self.evidence.take(*self.problem.in_domain(points, values))
        self._score_those_ended()
        while self._draw_stored():
            self._score_those_ended()
        if self.tol is not None and self._width() <= self.tol:
            self.status = "tol"
        elif self.calls >= self.budget:
            self.status = "budget"

    def tell(self, points: Floats, values: Floats) -> None:
        self._pending.difference_update(row_keys(points))
        self.learn(points, values)

    def ask(self, slots: int, count: int | None) -> Floats:
        if self._stored and not self.plans:  # With no value of this response yet, `learn` has not drawn them.
            self.learn(np.empty((0, self.problem.d)), np.empty(0))
        while not self.status and len(self._unsent()) < (count or 1) and self._left() > 0 and not self._is_exhausted():
            self._draw(self._stock.first(len(self._stock)), None, 1 if count else slots)
            self._free_blocks = 0 if self._unsent() else self._free_blocks + 1
            self.learn(np.empty((0, self.problem.d)), np.empty(0))
        most = min(count or self._batch or self.budget, self.budget - self.calls - len(self._pending))
        asked = dict(itertools.islice(self._unsent().items(), max(most, 0)))
        self._pending.update(asked)
        if not self._pending:
            self.status = self.status or "exhausted"
        return np.reshape(list(asked.values()), (-1, self.problem.d))

    def calls_needed(self) -> float:
        """The width falls as one over the calls with a good predictor, and as the root of that with none."""
        return self.calls * (self._width() / self.tol) ** 1.5 if self.tol and self.calls else math.inf

    def answer(self, status: str) -> dict[str, Any]:
        confidence = None if status == "refuted" else self.confidence
        return super().answer(status) | {"confidence": confidence, "side": self._side, "seed": self._seed}

    def rounding(self) -> float:
        level = self.problem.question.level(self.standing.value)
        return 0.0 if self.problem.accuracy.f_error is not None else float(self._stock.errors(np.array([level]))[0])

    def _scores(self) -> int:
        return sum(plan["size"] for plan in self.plans)

    def _width(self) -> float:
        """With one side, from the estimate to the bound."""
        value, lower, upper = self.standing.value, self.standing.lower, self.standing.upper
        width = {"both": upper - lower, "upper": upper - value, "lower": value - lower}[self._side]
        return math.inf if math.isnan(width) else width

    def _unsent(self) -> dict[bytes, Floats]:
        """The points of the blocks drawn so far that have no outcome, and are not pending."""
        calls = (call for block, _ in self._unscored for call in block.calls.items())
        return {key: x for key, x in calls if key not in self._stock.outcomes and key not in self._pending}

    def _left(self) -> int:
        """The part of the budget that no block has claimed."""
        return self.budget - self.calls - len(self._pending) - len(self._unsent())

    def _is_exhausted(self) -> bool:
        enough = self._free_blocks >= FREE_BLOCKS or self._scores() >= min(2 * self.budget, FREE_SCORES)
        return bool(self._free_blocks) and enough

    def _draw_stored(self) -> bool:
        """Draw the next stored block, if its evaluations and slopes are still at hand. Else drop all that remain."""
        if len(self._stored) > len(self.plans):
            plan = self._stored[len(self.plans)]
            seen = self._stock.named_by(plan)
            if plan.response != self._response:
                self._borrow(plan, seen)
                return True
            if seen is not None and plan.slopes in (None, self._slopes):
                self._draw(seen, plan, 1)
                return True
        self._stored.clear()
        return False

    def _draw(self, seen: Seen, plan: Plan | None, slots: int) -> None:
        index, digest = len(self.plans), digest_of(seen.points)
        level = self._level(seen) if plan is None else plan.level
        guide = self._designer.prepare(seen, level, generator(self._stream, index, digest, "rehearsal"), plan, own=True)
        if plan is None:
            size, horizon = self._size(slots), self._horizon()
            design = self._designer.design(max(horizon, size), size // 2)
            slopes = self._slopes if design["settled"] else None
            scored = size - len(design["helpers"])
            plan = Plan(
                self._stream,
                index,
                len(self._stock),
                digest,
                scored,
                max(horizon, size),
                level,
                slopes=slopes,
                response=self._response,
                **design,
            )
        block = Block(plan, self.problem, guide)
        self.plans.append(vars(replace(plan, lots=tuple(block.lots), draws=len(block.chance))))
        self._stake(block)

    def _borrow(self, plan: Plan, seen: Seen | None) -> None:
        """Bet on a block that another response planned. With no `seen`, the two did not fail at the same points."""
        self.plans.append(vars(plan))
        seen = self._stock.first(0, with_known=False) if seen is None else seen
        thinned = plan.thinned(self._level(seen))
        if thinned.chances[0] > 0:
            rng = generator(plan.stream, plan.index, plan.digest, "rehearsal")
            guide = self._designer.prepare(seen, thinned.level, rng, thinned, own=False)
            self._stake(Block(replace(thinned, guided=guide.predictor is not None), self.problem, guide, thinned=True))

    def _stake(self, block: Block) -> None:
        wagers = self._designer.wagers(block.plan)
        self._designer.settle(wagers, len(block.chance))
        self._unscored.append((block, wagers))

    def _level(self, seen: Seen) -> float | None:
        """The value of f that decides the answer, so far as it is known."""
        alpha, threshold = self.problem.question.alpha, self.problem.question.threshold
        if alpha is None:
            return threshold
        if math.isfinite(self.standing.value):
            return self.standing.value
        if (rehearsed := self._designer.rehearsed_quantile(alpha)) is not None:
            return rehearsed
        return float(np.quantile(seen.values, alpha)) if len(seen.values) else None

    def _horizon(self) -> int:
        """The calls that are likely to remain."""
        left = max(min(self._left(), self.budget - self._scores()), 1)
        if self.tol is None:
            return left
        return int(min(left, np.clip(self.calls_needed() - self.calls, self.calls / 2, 3 * self.calls) + 100))

    def _size(self, slots: int) -> int:
        unit, left = self._batch or slots, self._left()
        size = unit * math.ceil(max(GROWTH * max(self.calls, self._scores()), LEAST_SIZE, self.problem.d + 6) / unit)
        return left if left < size + LEAST_SIZE // 2 else size

    def _score_those_ended(self) -> None:
        while self._unscored and self._unscored[0][0].calls.keys() <= self._stock.outcomes.keys():
            self._score(*self._unscored.popleft())

    def _score(self, block: Block, wagers: dict[int, Wager]) -> None:
        values = np.array([self._stock.outcomes[key] for key in row_keys(block.points)])
        for sign, wager in wagers.items():
            tops = sign * values + self._stock.errors(values)
            slack = float(self._stock.errors(block.guide.cone_values(sign)).max(initial=0))
            self._interval.play(sign, block.as_seen_by(sign, tops, slack, wager), wager.stake)
        self._estimate.add(block, values, min(wager.stake for wager in wagers.values()))
        lower, upper = self._interval.bounds
        self.standing = Standing(
            float(np.clip(self._estimate.value, lower, upper)), lower, upper, self.problem.constant
        )
        self.scored.append(
            (block.plan.seen + max(len(block.points), block.plan.size) + len(block.plan.helpers), self.standing)
        )
