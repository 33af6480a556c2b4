"""Draws that reach a predictor's tail under any law, and the error that their number leaves.

Here a `Tail` holds inputs x, and not the law's own coordinates.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...laws.base import Law
from ...problem.subset_simulation import Tail, subset_simulation
from ...questions import Question

#: A range spans so many standard deviations of an error on each side.
DEVIATIONS = 2.0
#: A simulation resolves a tail if it has this part of one step's draws there.
RESOLVED = 0.1
#: Where the law has no normal scores: the plain draws of a lot, for each draw of a step; and the most lots.
PLAIN_DRAWS, PLAIN_LOTS = 25, 16


class Range(NamedTuple):
    value: float
    lower: float
    upper: float

    @property
    def width(self) -> float:
        return self.upper - self.lower


def simulate(
    law: Law, predict: Callable[[Floats], Floats], question: Question, count: int, rng: np.random.Generator
) -> Tail:
    """By subset simulation, with `count` draws at each step; or else by plain draws, until they resolve the tail."""
    if law.has_normal_scores:
        tail = subset_simulation(law, lambda z: predict(law.to_inputs(z)), question, count, rng)
        return tail._replace(z=law.to_inputs(tail.z))
    if law.samples is not None and law.samples <= PLAIN_DRAWS * count:
        return at_every_row(law, predict)
    lots: list[Tail] = []
    for z in itertools.islice(_plain_lots(law, PLAIN_DRAWS * count, rng), PLAIN_LOTS):
        lots.append(_thinned(z, predict(z), question))
        tail = pooled(lots)
        if np.count_nonzero(question.in_tail(tail.guess, tail.mass)) >= RESOLVED * count:
            break
    return tail


def at_every_row(table: Law, predict: Callable[[Floats], Floats]) -> Tail:
    """No draw is made, so there are no ancestors and no error."""
    rows = table.rows
    return Tail(rows, predict(rows), np.full(len(rows), 1 / len(rows)))


def pooled(lots: Sequence[Tail]) -> Tail:
    """Independent simulations as one."""
    z, guess, mass = (np.concatenate([lot[k] for lot in lots]) for k in range(3))
    families = [np.asarray(lot.ancestors) for lot in lots]
    firsts = np.cumsum([0, *(each.max() + 1 for each in families)])
    return Tail(z, guess, mass / len(lots), np.concatenate([a + b for a, b in zip(families, firsts, strict=False)]))


def relative_error(tail: Tail, question: Question) -> float:
    """That of the tail's mass. Draws with different ancestors are nearly independent, so families give the variance."""
    if tail.ancestors is None:
        return 0.0
    inside = question.in_tail(tail.guess, tail.mass)
    families = np.bincount(tail.ancestors[inside], tail.mass[inside] / (tail.mass @ inside or 1))
    return float(np.linalg.norm(families)) if inside.any() else math.inf


def likely_range(tail: Tail, question: Question) -> Range:
    """Where an endless simulation's answer is likely to be."""
    value, factor = tail.answer(question), math.exp(DEVIATIONS * relative_error(tail, question))
    if factor == 1:
        return Range(value, value, value)
    return Range(value, *question.answers_within(tail.guess, tail.mass, factor))


def _plain_lots(law: Law, size: int, rng: np.random.Generator) -> Iterator[Floats]:
    """A table's rows come once each."""
    if law.samples is None:
        return (law.draw(rng, size) for _ in itertools.count())
    rows = law.rows
    return (rows[part] for part in np.array_split(rng.permutation(len(rows)), math.ceil(len(rows) / size)))


def _thinned(z: Floats, guess: Floats, question: Question) -> Tail:
    """The most extreme of these draws, and a sample of the others."""
    order, extreme = np.argsort(-question.rarer_side(guess) * guess), len(z) // PLAIN_DRAWS
    others = np.sort(order[extreme:])[:: PLAIN_DRAWS // 2]
    mass = np.append(np.ones(extreme), np.full(len(others), (len(z) - extreme) / len(others))) / len(z)
    rows = np.append(order[:extreme], others)
    return Tail(z[rows], guess[rows], mass, np.arange(len(rows)))
