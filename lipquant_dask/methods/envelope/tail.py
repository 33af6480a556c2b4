"""The predictor's own answer under the law, however rare the tail; and the points that would most improve it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from ...arrays import Floats
from ...laws.base import Law
from ...problem.problem import Question
from ..predictor.surface import Surface

#: Subset simulation keeps this part of its draws at each step, moves them so many times, and stops at this mass.
KEPT, MOVES, LEAST_MASS = 0.2, 4, 1e-18
#: The draws among which to choose the next points.
CANDIDATES = 700
#: The predictor's own doubt is multiplied by this, since it knows nothing of regions unlike those that it has seen.
HUMILITY = 2.0


class Tail(NamedTuple):
    """Draws with their predictions and masses. They crowd where the answer is decided."""

    z: Floats
    guess: Floats
    mass: Floats

    def answer(self, question: Question) -> float:
        if question.threshold is not None:
            return float(self.mass @ (self.guess > question.threshold))
        order = np.argsort(self.guess)[:: 1 if question.alpha == question.tail else -1]
        count = int(np.searchsorted(self.mass[order].cumsum(), question.tail))
        return float(self.guess[order[min(count, len(order) - 1)]])


def explore(
    law: Law, predict: Callable[[Floats], Floats], question: Question, count: int, rng: np.random.Generator
) -> Tail:
    """Subset simulation (Au and Beck) in normal scores, with `count` draws at each step towards the answer."""
    u = rng.normal(size=(count, len(law.lower)))
    guess = predict(law.from_normal(u))
    upwards = question.alpha != question.tail if question.threshold is None else np.median(guess) <= question.threshold
    sign, mass, stride, steps = 1 if upwards else -1, 1.0, 0.6, []
    while True:
        level = np.quantile(sign * guess, 1 - KEPT)
        beyond = sign * guess > level
        arrived = mass * KEPT <= question.tail if question.threshold is None else level >= sign * question.threshold
        if arrived or mass < LEAST_MASS or not beyond.any():
            steps.append((u, guess, np.full(count, mass / count)))
            scores, guesses, masses = map(np.concatenate, zip(*steps, strict=True))
            return Tail(law.from_normal(scores), guesses, masses)
        steps.append((u[~beyond], guess[~beyond], np.full(np.count_nonzero(~beyond), mass / count)))
        mass *= beyond.mean()
        parents = np.resize(np.flatnonzero(beyond), count)
        u, guess = u[parents], guess[parents]
        for _ in range(MOVES):
            # This step leaves the standard normal law as it is, so only the level can refuse it.
            trial = np.sqrt(1 - stride**2) * u + stride * rng.normal(size=u.shape)
            trial_guess = predict(law.from_normal(trial))
            accepted = sign * trial_guess > level
            u[accepted], guess[accepted] = trial[accepted], trial_guess[accepted]
            stride = min(stride * np.exp(accepted.mean() - 0.4), 0.95)


def most_doubtful(
    tail: Tail, surface: Surface, level: float, count: int, pending: Floats, rng: np.random.Generator
) -> tuple[Floats, float]:
    """Points where most mass may be on the wrong side of `level`; and that mass, over the rarer side's."""
    rows = rng.permutation(len(tail.z))[: max(CANDIDATES, 2 * count)]
    gap, covariance = surface.doubts(np.vstack([tail.z[rows], pending]), level)
    mass, variance = (
        np.append(tail.mass[rows] * len(tail.z) / len(rows), np.zeros(len(pending))),
        np.diag(covariance).copy(),
    )

    def at_risk() -> Floats:
        return mass * special.ndtr(-np.abs(gap) / (HUMILITY * np.sqrt(variance.clip(1e-30))))

    above = float(tail.mass @ (tail.guess > level))
    doubt = float(at_risk().sum()) / max(min(above, 1 - above), 1e-300)
    chosen: list[int] = []
    directions = np.empty((0, len(gap)))
    for k in range(len(pending) + min(count, len(rows))):
        risk = at_risk() + 1e-100 * variance.clip(0)
        risk[chosen] = -1
        chosen.append(best := len(rows) + k if k < len(pending) else int(risk.argmax()))
        # Whatever its value, a call lessens the doubt about its neighbours.
        direction = (covariance[best] - directions[:, best] @ directions) / np.sqrt(max(variance[best], 1e-12))
        direction = direction.clip(-(most := np.sqrt(variance.clip(0))), most)  # Rounding must not make it grow.
        directions, variance = np.vstack([directions, direction]), variance - direction**2
    return tail.z[rows[chosen[len(pending) :]]], doubt if 0 < above < 1 else np.inf
