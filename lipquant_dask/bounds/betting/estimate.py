"""The best guess at the law of f(X): what the predictor says of all the draws, corrected by the calls."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ...arrays import Floats
from ...problem.problem import Question
from .block import Block

#: Each stratum's mass is spread over so many places in its bin.
SPREAD = np.array([0.1, 0.3, 0.5, 0.7, 0.9])


@dataclass(frozen=True, eq=False)
class Estimate:
    """Places with signed masses. It has no guarantee."""

    places: Floats = field(default_factory=lambda: np.empty(0))
    masses: Floats = field(default_factory=lambda: np.empty(0))

    def after(self, question: Question, block: Block, values: Floats, is_predicted: bool, worth: float) -> Estimate:
        """Each of the block's calls is `worth` so many plain ones. One that failed corrects nothing."""
        good, strata = ~np.isnan(values), block.strata
        if strata is None:
            return self._joined(Estimate(values[good], np.ones(np.count_nonzero(good))))
        called = block.called[good].astype(np.intp)
        counts = block.uncalled + np.bincount(block.called.astype(np.intp), minlength=len(strata))
        places, masses = values[good], 1 / strata.chances[called]
        if is_predicted:
            ends = np.concatenate([strata.edges[:1], strata.edges, strata.edges[-1:]])
            spots = np.outer(ends[:-1], 1 - SPREAD) + np.outer(ends[1:], SPREAD)
            left = (counts - np.bincount(called, masses, len(strata))) / len(SPREAD)
            places = np.append(places, np.resize(spots, (len(strata), len(SPREAD))))
            masses = np.append(masses, left.repeat(len(SPREAD)))
        new = Estimate(places, masses * worth * max(len(block), 1) / counts.sum())
        if strata.slopes:
            # A settled draw is placed at its ceiling or its floor. That biases any answer that lies beyond it.
            below, above = (strata.guesses[np.isfinite(strata.ceilings(sign)) & (counts > 0)] for sign in (1, -1))
            level = question.level(new.answer(question))
            if not is_predicted or (below > level).any() or (above < level).any():
                return self
        return self._joined(new)

    def _joined(self, other: Estimate) -> Estimate:
        return Estimate(np.append(self.places, other.places), np.append(self.masses, other.masses))

    def answer(self, question: Question) -> float:
        total = self.masses.sum()
        if not total > 0:
            return np.nan
        if question.alpha is None:
            return float(np.clip(self.masses @ question.counts(self.places) / total, 0, 1))
        order = np.argsort(self.places, kind="stable")
        short = int(np.count_nonzero(self.masses[order].cumsum() < question.alpha * total))
        return float(self.places[order[min(short, len(order) - 1)]])
