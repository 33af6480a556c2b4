"""The proposal distribution for importance sampling on f, whose calls correct the surrogate's estimate.

*Particles* are weighted draws of the inputs, from a rare-event simulation of the surrogate. A *rank* is minus the
logarithm of the probability that the surrogate puts further into the tail than a particle. The derivation is in
docs/explanation/kriging.md.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from ...common.arrays import LARGEST, Bools, Floats
from ...problem.formulas.tree import Node
from ...problem.subset_simulation import Tail
from .checking import CheckRound, Summary
from .coarse_sample import ImportanceSample
from .estimation import Estimate
from .formula_fit import FormulaFit
from .regimes import Regimes
from .simulation import Simulation, joined, pooled, relative_error
from .support import support_of

#: Each batch of the simulation has this many draws at each step. Batches are added, up to the maximum, until its error
#: is under `SIMULATION_SHARE` of the error that the round's calls will leave, or under the error that is aimed at.
BATCH_DRAWS, MAX_BATCHES, SIMULATION_SHARE = 2_000, 24, 0.4
#: The surrogate's error is evaluated at this many particles, or at this many for each call if that is more.
PARTICLES, PARTICLES_PER_CALL = 5_000, 20
#: This fraction of the calls ignores the surrogate's own idea of its error. Their density in the rank falls by the
#: factor exp(-DEFENSIVE_DECAY) for each unit below the rank of the level, which bounds the weights.
DEFENSIVE_SHARE, DEFENSIVE_DECAY = 0.25, 0.35
#: The main surface's errors follow Student's t distribution, fitted to those of its recorded predictions. A few errors
#: say little of its tails, so each adds at most this much to the least number of degrees of freedom, up to the most.
FREEDOM_PER_ERROR, LEAST_FREEDOM, MOST_FREEDOM = 0.25, 2.0, 30.0
#: The predicted squared error is capped at particles beyond which the surrogate puts more than this multiple of the
#: tail probability. The cap falls as this power of the multiple. Above 2, that keeps the calls near a rare tail.
CEILING_MULTIPLE, CEILING_DECAY = 3.0, 2.5
#: An error is integrated at its quantiles with these normal scores, each of which stands for the errors nearest to it.
ERROR_SCORES = np.linspace(-4.25, 4.25, 18)
ERROR_WEIGHTS = np.diff(special.ndtr([-np.inf, *(ERROR_SCORES[1:] + ERROR_SCORES[:-1]) / 2, np.inf]))


class Particles(NamedTuple):
    """The particles that a round may draw, with the predicted y at each."""

    z: Floats
    predicted: Floats
    mass: Floats
    #: This is the probability that the surrogate puts beyond each particle, over that of the tail. It is at least 1.
    multiples: Floats

    @property
    def defensive_sizes(self) -> Floats:
        return self.mass * self.multiples ** -(1 + DEFENSIVE_DECAY)

    def thinned(self, count: int, rng: np.random.Generator) -> "Particles":
        """Return about `count` particles that stand for all of them."""
        rows, chances = _systematic_sample(self.defensive_sizes, count, rng)
        return Particles(self.z[rows], self.predicted[rows], self.mass[rows] / chances, self.multiples[rows])


class Proposal:
    """The simulation of one fitted surrogate's mean, from which a round of checking calls is drawn.

    `observed` gives the value of a formula at points whose calls have ended, and NaN at any other.
    """

    def __init__(
        self,
        fit: Regimes | FormulaFit,
        estimate: Estimate,
        observed: Callable[[Node | None, Floats], Floats],
        rng: np.random.Generator,
    ) -> None:
        self._fit, self._estimate, self._predictive, self._rng = fit, estimate, estimate.predictive, rng
        self._side, self._level = estimate.predictive.sign, estimate.tail_level
        self._is_a_shortfall = estimate.predictive.rare.needs_its_whole_tail
        self._observed = partial(observed, fit.checked_formula)
        law, regimes = fit.space.law, range(len(fit.mixture.regimes))
        self._is_finite = support_of(law) is not None and law is fit.space.whole
        self._is_resampled = isinstance(law, ImportanceSample)
        self._simulations = [Simulation(law, partial(self._margin, regime), 1, rng) for regime in regimes]
        self._tail, self._margins, self._is_known = self._batch()

    def summary(self, aim: float = math.inf) -> Summary:
        """Return the distribution of the surrogate's prediction of y, from a simulation.

        Up to `MAX_BATCHES` batches are drawn, until the relative standard error of the total is at most `aim`.
        """
        batches, rare, law = [self._tail._replace(z=self._tail.z[:, :0])], self._predictive.rare, self._predictive.law
        while aim < (error := relative_error(pooled(batches), rare, law)) < math.inf:
            if len(batches) == MAX_BATCHES or self._is_resampled:  # Another batch would be the same sample again.
                break
            batches.append((more := self._batch()[0])._replace(z=more.z[:, :0]))
        whole = pooled(batches)
        return Summary.of(self._side * whole.guess, whole.mass, self._level, min(error, 1.0))

    def draw(self, count: int, bandwidth: float, aim: float, key: str) -> tuple[CheckRound, Bools]:
        """Return a round of about `count` draws, and a mask of those that lie far from the predicted limit state.

        `aim` is the relative standard error that the simulation need not go below. `key` identifies the question.
        """
        has_atoms = self._is_finite and not self._is_resampled
        summary, bandwidth = self.summary(), 0.0 if has_atoms or self._is_a_shortfall else bandwidth
        particles = self._particles(summary).thinned(max(PARTICLES, PARTICLES_PER_CALL * count), self._rng)
        squares = self._squared_errors(particles, partial(summary.score, self._level, bandwidth, self._is_a_shortfall))
        optimal, defensive = particles.mass * np.sqrt(squares.sum(axis=0)), particles.defensive_sizes
        optimal *= (1 - DEFENSIVE_SHARE) / (optimal.sum() or 1)
        defensive *= DEFENSIVE_SHARE / (defensive.sum() or 1)
        chances = _inclusion_probabilities(optimal + defensive, count)
        weights, rows = particles.mass / chances, _systematic_sample(chances, count, self._rng)[0]
        variances = squares @ (weights**2 * chances * (1 - chances * self._is_finite))
        expected_error = math.sqrt(variances.sum()) / (summary.total(self._level, self._is_a_shortfall) or 1)
        return CheckRound(
            question=key,
            side=self._side,
            level=self._level,
            bandwidth=bandwidth,
            formula=self._fit.checked_formula,
            summary=self.summary(max(aim, SIMULATION_SHARE * expected_error)),
            surrogate_error=self._estimate.relative_spread,
            variances=variances,
            points=self._fit.space.completed(particles.z[rows], 1.0, self._rng),
            predicted=particles.predicted[rows],
            weights=weights[rows],
            is_resampled=self._is_resampled,
        ), defensive[rows] > optimal[rows]

    def _margin(self, regime: int, z: Floats, errors: Floats | None = None) -> Floats:
        return self._predictive.mean_excess(regime, z)

    def _batch(self) -> tuple[Tail, Floats, Bools]:
        """Return particles whose `guess` is the predicted f, their margins towards the tail, and which are known.

        Each regime has a simulation of the whole distribution, and keeps the particles that are nearest its own tail.
        Under a finite distribution, a point that has been called is known: it has its real value, and needs no check.
        """
        tails, margins, regimes = [], [], range(len(self._simulations))
        for regime in regimes:
            tail = self._simulations[regime].draw_batch(BATCH_DRAWS)[0]
            each = np.array([tail.guess if k == regime else self._margin(k, tail.z) for k in regimes])
            tails.append(tail.at(is_own := each.argmax(axis=0) == regime))
            margins.append(tail.guess[is_own])
        tail = joined(tails)
        known = self._observed(tail.z) if self._is_finite else np.full(len(tail.z), np.nan)
        values = np.where(np.isnan(known), self._fit.checked_mixture(tail.z), known).clip(-LARGEST, LARGEST)
        return tail._replace(guess=values, scores=None), np.concatenate(margins), ~np.isnan(known)

    def _particles(self, summary: Summary) -> Particles:
        """Return the particles that are not known, from the furthest into the tail to the least far."""
        order = np.argsort(-self._margins, kind="stable")
        tail = self._tail.at(order[~self._is_known[order]])
        beyond = tail.mass.cumsum()
        # If f is noisy, its tail has far more mass than that of the surrogate's mean.
        in_tail = max(summary.mass_above(self._level), self._estimate.least_tail_probability, *beyond[:1], 1e-300)
        multiples = np.maximum(beyond / in_tail, 1)
        return Particles(tail.z, self._side * tail.guess, tail.mass, multiples)

    def _squared_errors(self, particles: Particles, score: Callable[[Floats], Floats]) -> Floats:
        """Return the expected squared error of each particle's score. The rows are for errors down, and up."""
        mixture = self._fit.checked_mixture
        main = _fitted_errors(self._fit.recent_errors).ppf(special.ndtr(ERROR_SCORES))
        # No errors are recorded for the other surfaces and the classifiers, so theirs are taken as normal.
        of_each = np.array([main, *[ERROR_SCORES] * (len(mixture.processes) - 1)])[:, :, None]
        possible = self._side * mixture.with_errors(particles.z, list(of_each))
        errors = score(possible) - score(particles.predicted)
        squares = ERROR_WEIGHTS @ np.square([np.minimum(errors, 0), np.maximum(errors, 0)])
        ceiling = np.minimum(CEILING_MULTIPLE / particles.multiples, 1) ** CEILING_DECAY
        return np.minimum(squares, squares.max(axis=1, keepdims=True, initial=0) * ceiling)


def _fitted_errors(errors: Floats) -> Any:
    """Return Student's t distribution of greatest likelihood, for errors that are in standard deviations.

    Two errors of one standard deviation are added, so that a few lucky ones cannot make it narrow.
    """
    errors = np.append(errors.clip(-100, 100), [-1, 1])
    most = min(LEAST_FREEDOM + FREEDOM_PER_ERROR * len(errors), MOST_FREEDOM)
    freedoms, scales = np.meshgrid(np.geomspace(LEAST_FREEDOM, most, 8), np.geomspace(0.25, 4, 41))
    best = stats.t.logpdf(errors[:, None, None], freedoms, scale=scales).sum(axis=0).argmax()
    return stats.t(freedoms.flat[best], scale=scales.flat[best])


def _inclusion_probabilities(sizes: Floats, count: int) -> Floats:
    """Return probabilities in proportion to the `sizes` but at most 1, which add up to `count` if they can."""
    chances, is_certain = np.ones(len(sizes)), np.zeros(len(sizes), bool)
    while not is_certain.all():
        chances = np.where(is_certain, 1, sizes * (count - is_certain.sum()) / (sizes[~is_certain].sum() or 1))
        if (chances <= 1).all():
            break
        is_certain |= chances > 1
    return chances.clip(1e-150, 1)


def _systematic_sample(sizes: Floats, count: int, rng: np.random.Generator) -> tuple[np.ndarray, Floats]:
    """Choose about `count` rows by systematic sampling, and return them with their probabilities of being chosen."""
    chances = _inclusion_probabilities(sizes, count)
    rows = np.flatnonzero(np.diff(np.floor(np.append(0, chances.cumsum()) + rng.random())))
    return rows, chances[rows]
