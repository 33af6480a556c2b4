"""Weighted draws that reach the region where a function is positive, under any distribution, and their error.

With normal scores this uses subset simulation or importance sampling, and otherwise plain Monte Carlo. Here a `Tail`
holds the model's inputs x, and not the distribution's own coordinates.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ...common.arrays import Floats, in_blocks
from ...laws.base import Law
from ...problem.questions import Probability, Question
from ...problem.subset_simulation import LEAST_MASS, Tail, in_normal_scores
from .coarse_sample import ImportanceSample
from .importance import importance_centres, importance_sampling
from .rare_values import rare_values_of
from .scores import inputs_at, stepped
from .support import MAX_COMBINATIONS, support_of

#: Every simulation here estimates the probability that a function exceeds zero.
POSITIVE = Probability(0.0)
#: For each draw in one step of subset simulation, a batch has this many draws by importance sampling, or this many by
#: plain Monte Carlo. Subset simulation takes several steps, so the others need more.
IMPORTANCE_DRAWS, PLAIN_DRAWS = 8, 25
#: Plain Monte Carlo adds batches, up to this many, until the draws in the region reach this fraction of `count`.
MAX_PLAIN_BATCHES, MIN_HIT_FRACTION = 16, 0.1


class Simulation:
    """A rare-event simulation of the region where `excess` is positive.

    `excess` takes the inputs and `errors` further standard normal variables, which stand for the surrogate's errors. A
    probability below `least` need not be resolved.
    """

    def __init__(
        self,
        law: Law,
        excess: Callable[[Floats, Floats], Floats],
        errors: int,
        rng: np.random.Generator,
        least: float = 0.0,
    ) -> None:
        self._law, self._excess, self._error_count, self._rng, self._min_probability = (
            law,
            excess,
            errors,
            rng,
            max(least, LEAST_MASS),
        )
        #: These are the centres of the importance density, or None unless that has done better than subset simulation.
        self._centres: Floats | None = None
        self._is_first = True

    def draw_batch(self, count: int) -> tuple[Tail, Floats]:
        """Return one batch of weighted draws, and the standard normal errors that go with each draw."""
        if isinstance(law := self._law, ImportanceSample):
            errors = self._rng.normal(size=(law.samples, self._error_count))
            return Tail(law.rows, self._excess(law.rows, errors), law.row_masses[1], np.arange(law.samples)), errors
        if not law.has_normal_scores or support_of(law):
            tail = self._monte_carlo(count)
            return tail._replace(z=tail.z[:, : -self._error_count]), tail.z[:, -self._error_count :]
        tail = self._in_normal_scores(count)
        scores, errors = np.split(tail.z, [-self._error_count], axis=1)
        return tail._replace(z=inputs_at(self._law, scores), scores=scores), errors

    def _excess_at_scores(self, u: Floats) -> Floats:
        """Evaluate `excess` at rows that hold the inputs' normal scores followed by the errors."""
        split = -self._error_count
        return in_blocks(lambda rows: self._excess(inputs_at(self._law, rows[:, :split]), rows[:, split:]), u)

    def _in_normal_scores(self, count: int) -> Tail:
        """Draw a batch by subset simulation, or by importance sampling if that won the trial on the first batch."""
        if self._centres is not None:
            return self._around(self._centres, count)
        d = len(self._law.lower) + self._error_count
        tail = in_normal_scores(d, self._excess_at_scores, POSITIVE, count, self._rng, self._min_probability)
        is_first, self._is_first = self._is_first, False
        can_win = (tail.guess > 0).any() or rare_values_of(self._law)
        return self._try_importance(tail, count) if is_first and can_win else tail

    def _around(self, centres: Floats, count: int) -> Tail:
        rare = rare_values_of(self._law)
        return importance_sampling(centres, rare, self._excess_at_scores, IMPORTANCE_DRAWS * count, self._rng)

    def _try_importance(self, subset: Tail, count: int) -> Tail:
        """Try importance sampling around the draws of a subset simulation, and return the better of the two.

        Importance sampling wins if it is more precise and has lost no region, or if it has found another region.
        """
        discrete = np.append(stepped(self._law), np.zeros(self._error_count, bool))
        centres = importance_centres(subset, self._excess_at_scores, discrete, self._rng)
        if rare_values_of(self._law):  # With a rare value, the other inputs need not be so far out.
            wider = self._around(np.vstack([centres, centres / 2, 0 * centres]), count)
            centres = importance_centres(joined([subset, wider]), self._excess_at_scores, discrete, self._rng)
        trial, error = self._around(centres, count), relative_error(subset, POSITIVE)
        old, new, factor = subset.answer(POSITIVE), trial.answer(POSITIVE), math.exp(4 * min(error, 1))
        if new > factor * old or (factor * new > old and relative_error(trial, POSITIVE) < error):
            self._centres = centres
            return trial
        return subset

    def _monte_carlo(self, count: int) -> Tail:
        """Return plain Monte Carlo draws, whose `z` has the errors as its last columns.

        A table that fits in one batch is taken whole, with no sampling error.
        """
        law, batches = self._law, list[Tail]()
        for z, mass in itertools.islice(
            _monte_carlo_batches(
                law,
                max(PLAIN_DRAWS * count, MAX_COMBINATIONS * (law.samples is None and law.has_normal_scores)),
                self._rng,
            ),
            MAX_PLAIN_BATCHES,
        ):
            errors = self._rng.normal(size=(len(z), self._error_count))
            batch = Tail(np.hstack([z, errors]), self._excess(z, errors), mass)
            if (support := support_of(law)) and len(z) == len(support.points):
                return batch
            batches.append(_thinned(batch))
            if sum(np.count_nonzero(each.guess > 0) for each in batches) >= MIN_HIT_FRACTION * count:
                break
        return pooled(batches)


def joined(parts: Sequence[Tail]) -> Tail:
    """Combine independent simulations of disjoint events into one of their union, keeping each draw's weight."""
    z, guess, mass = (np.concatenate([part[k] for part in parts]) for k in range(3))
    families, scores = ([each for part in parts if (each := part[k]) is not None] for k in (3, 4))
    firsts = np.cumsum([0, *(each.max(initial=0) + 1 for each in families)])
    ancestors = np.concatenate([a + b for a, b in zip(families, firsts, strict=False)]) if families else None
    return Tail(z, guess, mass, ancestors, np.vstack(scores) if scores else None)


def pooled(batches: Sequence[Tail]) -> Tail:
    """Combine independent simulations of the same event into one, by averaging them."""
    tail = joined(batches)
    return tail._replace(mass=tail.mass / len(batches))


def relative_error(tail: Tail, question: Question, law: Law | None = None) -> float:
    """Return the relative standard error of the simulation's sum over the tail, such as the tail probability.

    Draws that descend from one ancestor form a family. Families are nearly independent, so they give the variance.
    If the `law` is an `ImportanceSample`, its draws are systematic, so the differences of successive ones give it.
    """
    if tail.ancestors is None:
        return 0.0
    parts = question.contributions(tail.guess, tail.mass)
    families = np.bincount(tail.ancestors[parts > 0], (tail.mass * parts)[parts > 0] / (tail.mass @ parts or 1))
    terms = np.diff(families, prepend=0, append=0) / math.sqrt(2) if isinstance(law, ImportanceSample) else families
    return float(np.linalg.norm(terms)) if question.in_tail(tail.guess, tail.mass).any() else math.inf


def _monte_carlo_batches(law: Law, size: int, rng: np.random.Generator) -> Iterator[tuple[Floats, Floats]]:
    """Return batches of draws with their weights. A table's rows come once each, unless it is long and weighted."""
    if not (support := support_of(law)) or (law.is_weighted and len(support.points) > size):
        return ((law.draw(rng, size), np.full(size, 1 / size)) for _ in itertools.count())
    rows, weights = support.points, support.masses / support.masses.max()
    parts = np.array_split(rng.permutation(len(rows)), math.ceil(len(rows) / size))
    return ((rows[part], weights[part] / weights[part].sum()) for part in parts)


def _thinned(batch: Tail) -> Tail:
    """Keep the most extreme draws and a reweighted sample of the others, to save memory."""
    order, extreme = np.argsort(-batch.guess), len(batch.z) // PLAIN_DRAWS
    others = np.sort(order[extreme:])[:: PLAIN_DRAWS // 2]
    mass = np.append(np.ones(extreme), np.full(len(others), (len(order) - extreme) / len(others))) / len(order)
    rows = np.append(order[:extreme], others)
    return Tail(batch.z[rows], batch.guess[rows], mass, np.arange(len(rows)))
