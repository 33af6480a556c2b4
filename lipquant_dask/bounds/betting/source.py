"""What a stream is drawn from, where a formula has inputs of its own.

If all inputs are independent, those are drawn as normal scores, and the stream is of the model's law alone. Then the
same blocks serve any law for them, and a formula that has others.
"""

from dataclasses import replace

import numpy as np

from ...arrays import Floats
from ...problem.problem import Problem
from .block import Block
from .stream import digest_of, first_draw, generator, name_by_draws


class Source:
    """Its rows are the inputs, but with a score in place of each of the `own`. Its `law` names the stream."""

    def __init__(self, problem: Problem) -> None:
        self._whole, state = problem.law, problem.limit_state
        self.own = state.names[state.count :] if state and problem.law.has_independent_inputs else ()
        self._count = problem.d - len(self.own)
        self.law = (problem.law.part(np.arange(problem.d) < self._count) if self.own else None) or problem.law

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        x = self.law.draw(rng, count)
        return np.hstack([x, rng.normal(size=(count, len(self.own)))]) if self.own else x

    def inputs(self, rows: Floats) -> Floats:
        own = [self._whole.input_at(axis, rows[:, axis]) for axis in range(self._count, rows.shape[1])]
        return np.column_stack([rows[:, : self._count], *own]) if own else rows

    def first_input(self, seed: int) -> Floats:
        return self.inputs(first_draw(self, name_by_draws(self.law, seed)))

    def to_record(self, block: Block) -> Block:
        """From a block of its rows."""
        if not self.own:
            return block
        return replace(block, draws=block.draws[:, : self._count], own=self.own, scores=block.draws[:, self._count :].T)

    def to_score(self, record: Block) -> Block:
        """With all the inputs as its draws. One that a block has no scores for did not shape it, and is drawn now."""
        if not self.own:
            return record
        draws = record.draws.reshape(-1, self._count)
        scores, seen = dict(zip(map(str, record.own), record.scores, strict=True)), digest_of(draws)
        for name in self.own:
            scores.setdefault(name, generator(record.stream, record.index, seen, f"own {name}").normal(size=len(draws)))
        return replace(record, draws=self.inputs(np.column_stack([draws, *(scores[name] for name in self.own)])))
