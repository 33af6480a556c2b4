"""Weighted draws that reach a function's tail, however rare. They guide choices and estimates, and certify nothing."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..laws.base import Law
from ..problem.problem import Question

#: This part of the draws is kept at each step and moved so many times. The steps stop at this mass.
KEPT, MOVES, LEAST_MASS = 0.2, 4, 1e-18


class Tail(NamedTuple):
    """Draws with their predictions and masses. They crowd where the answer is decided."""

    z: Floats
    guess: Floats
    mass: Floats

    def answer(self, question: Question) -> float:
        if question.threshold is not None:
            return float(self.mass @ question.counts(self.guess))
        order = np.argsort(self.guess)[:: 1 if question.alpha == question.tail else -1]
        count = int(np.searchsorted(self.mass[order].cumsum(), question.tail))
        return float(self.guess[order[min(count, len(order) - 1)]])


def subset_simulation(
    law: Law, predict: Callable[[Floats], Floats], question: Question, count: int, rng: np.random.Generator
) -> Tail:
    """Subset simulation (Au and Beck) in normal scores, with `count` draws at each step towards the answer."""
    has_atoms = law.has_atoms.any()

    def points(u: Floats) -> Floats:
        return law.nearest_atoms(law.from_normal(u)) if has_atoms else law.from_normal(u)

    u = rng.normal(size=(count, len(law.lower)))
    guess = predict(points(u))
    upwards = question.alpha != question.tail if question.threshold is None else np.median(guess) <= question.threshold
    sign, mass, stride, steps = 1 if upwards else -1, 1.0, 0.6, []
    while True:
        level = np.quantile(sign * guess, 1 - KEPT)
        beyond = sign * guess > level
        arrived = mass * KEPT <= question.tail if question.threshold is None else level >= sign * question.threshold
        if arrived or mass < LEAST_MASS or not beyond.any():
            steps.append((u, guess, np.full(count, mass / count)))
            scores, guesses, masses = map(np.concatenate, zip(*steps, strict=True))
            return Tail(points(scores), guesses, masses)
        steps.append((u[~beyond], guess[~beyond], np.full(np.count_nonzero(~beyond), mass / count)))
        mass *= beyond.mean()
        parents = np.resize(np.flatnonzero(beyond), count)
        u, guess = u[parents], guess[parents]
        for _ in range(MOVES):
            # This step leaves the standard normal law as it is, so only the level can refuse it.
            trial = np.sqrt(1 - stride**2) * u + stride * rng.normal(size=u.shape)
            trial_guess = predict(points(trial))
            accepted = sign * trial_guess > level
            u[accepted], guess[accepted] = trial[accepted], trial_guess[accepted]
            stride = min(stride * np.exp(accepted.mean() - 0.4), 0.95)
