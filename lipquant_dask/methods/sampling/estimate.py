"""The best guess at the answer: what the predictor says of all the draws, corrected by the calls."""

from __future__ import annotations

import numpy as np

from ...arrays import Floats
from ...problem.problem import Question
from .block import Block

#: A block's predictions are thinned to so many.
KEPT = 5_000


class Estimate:
    """A law of f(X) with signed masses. Each block counts by its stakes, which are large where its noise is small."""

    def __init__(self, question: Question) -> None:
        self._question = question
        self._places, self._masses = np.empty(0), np.empty(0)

    def add(self, block: Block, values: Floats, weight: float) -> None:
        """`weight` is that of each draw. A call that failed corrects nothing."""
        good = ~np.isnan(values)
        places, masses = [values[good]], [1 / block.chance[block.called][good]]
        if block.plan.guided:
            step = len(block.chance) // KEPT + 1
            guess = np.clip(*block.guesses)
            thinned = np.sort(guess)[step // 2 :: step]
            places += [guess[block.called][good], thinned]
            masses += [-masses[0], np.full(len(thinned), len(guess) / len(thinned))]
        self._places = np.concatenate([self._places, *places])
        self._masses = np.append(self._masses, weight * np.concatenate(masses))

    @property
    def value(self) -> float:
        total, question = self._masses.sum(), self._question
        if not total > 0:
            return np.nan
        if question.threshold is not None:
            return float(np.clip(self._masses @ (self._places > question.threshold) / total, 0, 1))
        order = np.argsort(self._places)
        # The sums need not rise steadily, so count those that fall short.
        short = int(np.count_nonzero(self._masses[order].cumsum() < question.alpha * total))
        return float(self._places[order[min(short, len(order) - 1)]])
