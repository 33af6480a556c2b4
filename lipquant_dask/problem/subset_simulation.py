"""Weighted draws that reach a function's tail, however rare. They guide choices and estimates, and certify nothing."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Bools, Floats, Ints
from ..laws.base import Law
from ..questions import Question

#: This part of the draws is kept at each step and moved so many times. The steps stop at this mass.
KEPT, MOVES, LEAST_MASS = 0.2, 4, 1e-18


class Tail(NamedTuple):
    """Draws with their predictions and masses. They crowd where the answer is decided."""

    z: Floats
    guess: Floats
    mass: Floats
    #: The independent draw from which each descends, and its normal scores, where these are known.
    ancestors: Ints | None = None
    scores: Floats | None = None

    def at(self, rows: Ints | Bools) -> "Tail":
        ancestors = None if self.ancestors is None else self.ancestors[rows]
        scores = None if self.scores is None else self.scores[rows]
        return Tail(self.z[rows], self.guess[rows], self.mass[rows], ancestors, scores)

    def answer(self, question: Question) -> float:
        return question.answer(self.guess, self.mass)

    def level(self, question: Question) -> float:
        return question.level_of(self.guess, self.mass)


def subset_simulation(
    law: Law, predict: Callable[[Floats], Floats], question: Question, count: int, rng: np.random.Generator
) -> Tail:
    tail = in_normal_scores(len(law.lower), lambda u: predict(law.at_scores(u)), question, count, rng)
    return tail._replace(z=law.at_scores(tail.z))


def in_normal_scores(
    d: int,
    predict: Callable[[Floats], Floats],
    question: Question,
    count: int,
    rng: np.random.Generator,
    least_mass: float = LEAST_MASS,
) -> Tail:
    """Subset simulation (Au and Beck) of d standard normals, with `count` draws at each step towards the answer."""
    u, ancestors = rng.normal(size=(count, d)), np.arange(count)
    guess = predict(u)
    sign, mass, stride, steps = question.rarer_side(guess), 1.0, 0.6, []
    while True:
        level = np.quantile(sign * guess, 1 - KEPT)
        beyond = sign * guess > level
        if question.is_reached(sign, level, mass * KEPT) or mass < least_mass or not beyond.any():
            steps.append((u, guess, np.full(count, mass / count), ancestors))
            scores, guesses, masses, roots = map(np.concatenate, zip(*steps, strict=True))
            return Tail(scores, guesses, masses, roots, scores)
        steps.append((u[~beyond], guess[~beyond], np.full(np.count_nonzero(~beyond), mass / count), ancestors[~beyond]))
        mass *= beyond.mean()
        parents = np.resize(np.flatnonzero(beyond), count)
        u, guess, ancestors = u[parents], guess[parents], ancestors[parents]
        for _ in range(MOVES):
            # This step leaves the standard normal law as it is, so only the level can refuse it.
            trial = np.sqrt(1 - stride**2) * u + stride * rng.normal(size=u.shape)
            trial_guess = predict(trial)
            accepted = sign * trial_guess > level
            u[accepted], guess[accepted] = trial[accepted], trial_guess[accepted]
            stride = min(stride * np.exp(accepted.mean() - 0.4), 0.95)
