"""The mass that may lie on either side of the limit state, and how much of it whole functions put in the tail."""

import copy
from typing import Self

import numpy as np
from scipy import special

from ...arrays import Bools, Floats
from ...problem.subset_simulation import Tail
from ..predictor.classifier import Classifier
from ..predictor.kernel import cholesky
from .predictive import Predictive
from .simulation import joined

FUNCTIONS = 400
#: Beyond this, the cumulants of a few errors say nothing.
MOST_TILT = 1.6


class Doubt:
    """About `count` of the draws in `tails`, with the mass that each stands for.

    Attributes
    ----------
    z, scores, mass
        Those draws. There are some even where nothing is in doubt: the nearest to the tail.
    signs, gaps, deviations
        For each process: the sign of its side that is the tail, or 1 for a gate; and its margins times that.
    typical : array
        Draws from the tail itself.
    """

    def __init__(self, predictive: Predictive, tails: list[Tail], count: int, rng: np.random.Generator) -> None:
        self.mixture = mixture = predictive.mixture
        self.signs = np.array([predictive.sign] * len(mixture.regimes) + [1] * len(mixture.gates))
        tail = joined(tails)
        gaps, deviations = mixture.margins(tail.z, predictive.edge)
        gaps *= self.signs[:, None]
        of_each = special.ndtr(gaps / deviations)
        chance = mixture.chance(of_each)
        # Every simulation covers the whole law. So each counts at a point by its own regime's part in the chance there.
        regime, own = np.repeat(np.arange(len(tails)), [len(each.z) for each in tails]), of_each.copy()
        own[: len(tails)] *= np.arange(len(tails))[:, None] == regime
        mass = tail.mass * (mixture.chance(own) + 1e-200) / (chance + len(tails) * 1e-200)
        #: The mean mass of the tail.
        self.total = float(mass @ chance)
        share = mass * self._spreads(predictive, tail.z, chance) + 1e-250 / tail.mass
        taken = np.minimum(count * share / share.sum(), 1)
        for _ in range(3):
            taken = np.minimum(taken * count / taken.sum(), 1)
        rows = np.flatnonzero((rng.random(len(share)) < taken) | (share == share.max()))
        self.z, self.mass = tail.z[rows], mass[rows] / taken[rows]
        self.scores = None if tail.scores is None else tail.scores[rows]
        self.gaps, self.deviations, self.chances = gaps[:, rows], deviations[:, rows], of_each[:, rows]
        self._noise = mixture.inflations[:, None] * np.sqrt([each.noise_at(self.z) for each in mixture.processes])
        weights = mass * chance**8
        self.typical = tail.z[rng.choice(len(mass), 8, p=weights / weights.sum())] if chance.max() > 0.5 else tail.z[:0]

    def _spreads(self, predictive: Predictive, z: Floats, chance: Floats) -> Floats:
        """The deviation of what each draw adds to the answer. `chance` is that of its being in the tail."""
        return np.sqrt(chance * (1 - chance).clip(0))

    def factors(self, rng: np.random.Generator) -> Floats:
        """The tail's mass under many functions from the posterior, as parts of the mean. Noise averages out."""
        if not self.total:
            return np.ones(FUNCTIONS)
        drawn = self.mixture.chance([self._chances_drawn(k, rng) for k in range(len(self.signs))])
        in_doubt = self.mass @ self.mixture.chance(self.chances)
        sure = max(self.total - in_doubt, 0)
        return (sure + drawn @ self.mass) / (sure + in_doubt) * self._for_skewness(rng)

    def _for_skewness(self, rng: np.random.Generator) -> Floats:
        """Errors count by the mean of exp(tilt * error). Unless they are normal, that has a third cumulant."""
        density = np.exp(-0.5 * (self.gaps[0] / self.deviations[0]).clip(-30, 30) ** 2) / np.sqrt(2 * np.pi)
        tilt = min(self.mass @ (self._decides(0) * density) / self.total, MOST_TILT)
        skewness, error = self.mixture.regimes[0].surface.skewness
        return np.exp(tilt**3 / 6 * rng.normal(np.clip(self.signs[0] * skewness, -1, 1.5), error, FUNCTIONS))

    def avoiding(self, gate: Classifier) -> Self:
        """With little mass left where that is likely to be positive."""
        doubt = copy.copy(self)
        doubt.mass = self.mass * (special.ndtr(-np.divide(*gate.margins(self.z))) ** 4 + 1e-9)
        return doubt

    def misplaced(self) -> Floats:
        """For each process and draw, the mass that it may put on the wrong side, and that calls can put right."""
        shares = [self._decides(k) * self._curable(k) for k in range(len(self.signs))] / self.deviations
        return self.mass * shares * np.minimum(self.chances, 1 - self.chances)

    def _decides(self, k: int) -> Floats:
        """The chance that the side of f turns on this process."""
        yes, no = (
            self.mixture.chance([*self.chances[:k], np.full(len(self.z), end), *self.chances[k + 1 :]])
            for end in (1, 0)
        )
        return np.abs(yes - no)

    def _curable(self, k: int) -> Floats:
        """The deviation that is not noise."""
        return np.sqrt((self.deviations[k] ** 2 - self._noise[k] ** 2).clip(0))

    def _chances_drawn(self, k: int, rng: np.random.Generator) -> Floats:
        """A row for each function."""
        errors, widths = self._errors_drawn(k, np.abs(self.gaps[k]) < 8 * self.deviations[k], rng)
        return special.ndtr(
            (self.gaps[k] / widths + errors) / np.maximum(self._noise[k], 1e-6 * self.deviations[k].min())
        )

    def _errors_drawn(self, k: int, rows: Bools, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Each function's errors at these draws, but for noise; and a factor on them, for its own variance."""
        process, errors = self.mixture.processes[k], np.zeros((FUNCTIONS, len(self.z)))
        if rows.any():
            covariance = process.covariance(self.z[rows])
            sizes = np.sqrt(np.diag(covariance).clip(1e-300))
            root = cholesky((covariance / sizes / sizes[:, None]).clip(-1, 1) + 1e-8 * np.eye(len(sizes)))
            root *= (self._curable(k)[rows] / np.linalg.norm(root, axis=1).clip(1e-300))[:, None]
            half = rng.normal(size=(FUNCTIONS // 2, len(root))) @ root.T
            errors[:, rows] = np.vstack([half, -half])
        return errors, np.sqrt(process.freedom / rng.chisquare(process.freedom, (FUNCTIONS, 1)))
