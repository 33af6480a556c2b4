"""The region where the surrogate is unsure which side of the level f is on, and its effect on the tail probability.

The effect is measured by drawing sample paths (whole functions) from the posterior at points of that region.
"""

import copy
from typing import Self

import numpy as np
from scipy import special

from ...common.arrays import Bools, Floats
from ...problem.subset_simulation import Tail
from ..predictor.classifier import Classifier
from ..predictor.kernel import cholesky
from .predictive import Predictive
from .simulation import joined

#: This many sample paths are drawn from the posterior, which leaves ten beyond each end of a 95% range.
SAMPLE_PATHS = 400


class UncertainRegion:
    """A weighted subsample of about `count` draws from `tails`, taken where the side of the level is uncertain.

    Attributes
    ----------
    z, scores, mass
        The chosen draws, their normal scores, and the probability that each stands for. There are some even if
        nothing is uncertain: those nearest to the tail.
    signs, gaps, deviations
        For each process of the mixture: the sign of the tail's side of the level, or 1 for a gate; its predicted
        margin at each draw, times that sign; and its standard deviation there.
    """

    def __init__(self, predictive: Predictive, tails: list[Tail], count: int, rng: np.random.Generator) -> None:
        self.mixture = mixture = predictive.mixture
        self.signs = np.array([predictive.sign] * len(mixture.regimes) + [1] * len(mixture.gates))
        tail = joined(tails)
        gaps, deviations = mixture.margins(tail.z, predictive.edge)
        gaps *= self.signs[:, None]
        of_each = special.ndtr(gaps / deviations)
        chance = mixture.chance(of_each)
        # Each regime's simulation covers the whole distribution. To avoid counting a point several times, weight each
        # draw by its own regime's share of the probability that f is in the tail there.
        regime, own = np.repeat(np.arange(len(tails)), [len(each.z) for each in tails]), of_each.copy()
        own[: len(tails)] *= np.arange(len(tails))[:, None] == regime
        mass = tail.mass * (mixture.chance(own) + 1e-200) / (chance + len(tails) * 1e-200)
        #: This is the posterior mean of the tail probability.
        self.mean_tail_probability = float(mass @ chance)
        share = mass * self._contribution_stds(predictive, tail.z, chance) + 1e-250 / tail.mass
        inclusion = np.minimum(count * share / share.sum(), 1)
        for _ in range(3):
            inclusion = np.minimum(inclusion * count / inclusion.sum(), 1)
        rows = np.flatnonzero((rng.random(len(share)) < inclusion) | (share == share.max()))
        self.z, self.mass = tail.z[rows], mass[rows] / inclusion[rows]
        self.scores = None if tail.scores is None else tail.scores[rows]
        self.gaps, self.deviations, self.chances = gaps[:, rows], deviations[:, rows], of_each[:, rows]
        self._noise = mixture.inflations[:, None] * np.sqrt([each.noise_variance(self.z) for each in mixture.processes])

    def _contribution_stds(self, predictive: Predictive, z: Floats, chance: Floats) -> Floats:
        """Return the standard deviation of each draw's contribution to the answer, per unit of its weight.

        `chance` is the posterior probability that the draw is in the tail.
        """
        return np.sqrt(chance * (1 - chance).clip(0))

    def factors(self, rng: np.random.Generator) -> Floats:
        """Return the tail probability of each posterior sample path, divided by the posterior mean.

        Noise is averaged over, and not sampled.
        """
        if not self.mean_tail_probability:
            return np.ones(SAMPLE_PATHS)
        drawn = self.mixture.chance([self._sample_chances(k, rng) for k in range(len(self.signs))])
        in_doubt = self.mass @ self.mixture.chance(self.chances)
        sure = max(self.mean_tail_probability - in_doubt, 0)
        return (sure + drawn @ self.mass) / (sure + in_doubt)

    def avoiding(self, gate: Classifier) -> Self:
        """Return a copy in which the draws have little weight wherever the classifier `gate` is likely positive."""
        region = copy.copy(self)
        region.mass = self.mass * (special.ndtr(-np.divide(*gate.margins(self.z))) ** 4 + 1e-9)
        return region

    def misclassified_mass(self) -> Floats:
        """Return, for each process and draw, the probability mass that may be misclassified and that calls can fix."""
        shares = [self._chance_decisive(k) * self._reducible_std(k) for k in range(len(self.signs))] / self.deviations
        return self.mass * shares * np.minimum(self.chances, 1 - self.chances)

    def _chance_decisive(self, k: int) -> Floats:
        """Return, at each draw, the probability that process `k` decides which side of the level f is on."""
        yes, no = (
            self.mixture.chance([*self.chances[:k], np.full(len(self.z), end), *self.chances[k + 1 :]])
            for end in (1, 0)
        )
        return np.abs(yes - no)

    def _reducible_std(self, k: int) -> Floats:
        """Return the standard deviation of process `k` without its noise: the part that more calls can reduce."""
        return np.sqrt((self.deviations[k] ** 2 - self._noise[k] ** 2).clip(0))

    def _sample_chances(self, k: int, rng: np.random.Generator) -> Floats:
        """Return the probability that process `k` is on the tail's side, by sample path (rows) and draw (columns).

        For a gate, that is the probability that it is positive.
        """
        errors, widths = self._sample_errors(k, np.abs(self.gaps[k]) < 8 * self.deviations[k], rng)
        with np.errstate(over="ignore"):
            return special.ndtr(
                (self.gaps[k] / widths + errors) / np.maximum(self._noise[k], 1e-6 * self.deviations[k].min())
            )

    def _sample_errors(self, k: int, rows: Bools, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Sample the errors of process `k`, without noise, for each sample path. They are zero outside `rows`.

        Also return a random scale factor for each path, which accounts for the uncertainty of the process variance.
        """
        process, errors = self.mixture.processes[k], np.zeros((SAMPLE_PATHS, len(self.z)))
        if rows.any():
            covariance = process.covariance(self.z[rows])
            sizes = np.sqrt(np.diag(covariance).clip(1e-300))
            root = cholesky((covariance / sizes / sizes[:, None]).clip(-1, 1) + 1e-8 * np.eye(len(sizes)))
            root *= (self._reducible_std(k)[rows] / np.linalg.norm(root, axis=1).clip(1e-300))[:, None]
            half = rng.normal(size=(SAMPLE_PATHS // 2, len(root))) @ root.T
            errors[:, rows] = np.vstack([half, -half])
        return errors, np.sqrt(
            process.degrees_of_freedom / rng.chisquare(process.degrees_of_freedom, (SAMPLE_PATHS, 1))
        )
