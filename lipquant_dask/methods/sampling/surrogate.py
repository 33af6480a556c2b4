"""The sampling method's surrogate, which predicts f at each draw from the calls made before the block.

A *block* is a batch of random draws of the inputs. The *level* is the value of f that decides the answer: the
threshold, or the estimated quantile. A *cone* is the Lipschitz bound on f from one evaluation, and it *settles* a draw
if it proves on which side of the level f lies there. The *formula* is the user's expression for f in the model's
outputs.
"""

import numpy as np
from scipy import special

from ...bounds.betting.block import ERROR_SCORES
from ...bounds.betting.settled import Prediction, bounded, tops_of
from ...common.arrays import LARGEST, Floats
from ...problem.evaluations import Evaluations
from ...problem.formulas.arithmetic import value_of
from ...problem.formulas.balance import balanced
from ..corners import greedy_cover
from ..kriging.coarse import coarse_trend
from ..predictor import Predictor

#: At most MAX_CONES evaluations bound f from above at the draws, and as many from below. Each set is chosen on up to
#: TRIAL_DRAWS trial draws.
MAX_CONES, TRIAL_DRAWS = 200, 3_000
#: The error near a predicted value is estimated from the evaluations with the nearest predictions: this fraction of
#: them, but at least this many. The error is estimated in this way at `ZONES` predicted values.
NEIGHBOURS, FEWEST_NEIGHBOURS, ZONES = 0.15, 30, 9
#: Those errors are multiplied by a log-normal factor whose logarithm has this standard deviation, since the worst
#: errors have not yet been seen.
ERROR_LOG_SPREAD = 0.5
#: A fit to few values underestimates its error many times over, and one block designed from that estimate can widen the
#: interval for the rest of the run. So a normal error is added, whose scale is the larger of two numbers. One is
#: SMALL_SAMPLE_ERROR times the values' spread, times the square of (features + 2) / values, where both are counts. The
#: other is LAST_ERROR_FRACTION times the previous fit's observed error.
SMALL_SAMPLE_ERROR, LAST_ERROR_FRACTION = 0.5, 0.4


class Surrogate:
    """A regression of each output of the model on the model's inputs, to which the formula is then applied.

    The regression is fitted most closely near the value `level`, and ignores inputs that are random seeds. In `values`,
    a failed call that counts on one side of the level is infinite, and the surrogate also predicts where such failures
    occur. `start` is the `fit` (the hyperparameters) of an earlier surrogate, used as a warm start.
    """

    def __init__(
        self,
        evaluations: Evaluations,
        points: Floats,
        values: Floats,
        level: float,
        start: Floats | None,
        rng: np.random.Generator,
    ) -> None:
        problem, good = evaluations.problem, np.isfinite(values)
        self._problem, self._evaluations, self._points, self.level = problem, evaluations, points, level
        self._cones: dict[int, tuple[Floats, Floats]] = {}
        # The formula's own inputs take random values, as they will in the draws.
        x, count, outputs = points, problem.model_inputs, evaluations.outputs_at(points[good]).T
        x = np.hstack([x[:, :count], problem.law.draw(rng, len(x))[:, count:]]) if problem.formula_inputs else x
        self._root = balanced(problem.root, problem.leaves(x[good], outputs)) if problem.root.is_event else problem.root
        near = np.append(found := self._formula_values(x[good], list(outputs)), level).clip(-LARGEST, LARGEST)
        #: These finite values stand for -inf and +inf. They lie a little beyond the level and all other values.
        self._stand_ins = {way: way * ((way * near).max() + (np.ptp(near) / 10 or 1)) for way in (-1, 1)}
        self.values = np.where(values > 0, self._stand_ins[1], self._stand_ins[-1])
        self.values[good] = found
        if (
            problem.root.is_output
        ):  # One fit can then follow the failures too, which gives 15 to 25% narrower intervals.
            good, outputs = np.ones_like(good), self.values[None]

        features, starts = (
            self._features_of(points),
            [None] * len(outputs) if start is None else np.split(start, len(outputs)),
        )
        trends = [coarse_trend(evaluations, x, points[good], y) for x, y in zip(problem.outputs, outputs, strict=True)]
        self._has_trends = all(trends)
        self.predictors = [
            Predictor(
                points[good],
                y,
                level if node == problem.root else float(np.median(y)),
                start=first,
                smooth=True,
                coarse=trend,
                features=self._features_of,
            )
            for node, y, first, trend in zip(problem.outputs, outputs, starts, trends, strict=True)
        ]
        self._features, self.fit = features.shape[1], np.concatenate([each.surface.start for each in self.predictors])
        self._failure_classifiers = {
            way: Predictor(features, np.where(values == way * np.inf, 1.0, -1.0), 0.0)
            for way in (-1, 1)
            if way * np.inf in values[~good]
        }
        self._left_out = np.full(len(points), np.median(found))
        self._left_out[good] = self._formula_values(x[good], [each.surface.left_out for each in self.predictors])
        for way, failures in self._failure_classifiers.items():
            self._left_out[failures.surface.left_out > 0] = self._stand_ins[way]
        self.largest = float(np.abs(self.values).max())

    def __len__(self) -> int:
        return len(self.values)

    def __call__(self, draws: Floats) -> Prediction:
        """Return the prediction of f at each draw, with the bounds on f that the chosen cones prove."""
        return bounded(self._problem, draws, self.guess(self._problem.lattice.written(draws)), self.level, self._cones)

    def guess(self, x: Floats) -> Floats:
        """Return the predicted value of f at each row of `x`."""
        features = self._features_of(x)
        guess = self._formula_values(x, [each(x) for each in self.predictors])
        for way, failures in self._failure_classifiers.items():
            guess = np.where(failures(features) > 0, self._stand_ins[way], guess)
        return guess

    def to_prediction_scale(self, draws: Floats, values: Floats) -> Floats:
        """Return the observed `values` at these draws in a form that is comparable with the predictions."""
        x = self._problem.lattice.written(draws)
        own = self._formula_values(x, list(self._evaluations.outputs_at(x).T))
        return np.where(np.isfinite(values), own, values.clip(self._stand_ins[-1], self._stand_ins[1])).clip(
            -LARGEST, LARGEST
        )

    def _features_of(self, x: Floats) -> Floats:
        """Return the regression features of the points `x`, which use only the model's inputs."""
        return self._problem.law.features(x, np.arange(self._problem.d) < self._problem.model_inputs)

    def _formula_values(self, x: Floats, outputs: list[Floats]) -> Floats:
        """Evaluate the formula at inputs `x` and model `outputs`, with the level in place of any non-finite result."""
        values = value_of(self._root, self._problem.leaves(x, outputs))
        return np.where(np.isfinite(values), values, self.level)

    def choose_cones(self, rng: np.random.Generator) -> None:
        """Select the evaluations whose Lipschitz cones settle the most draws, and bound f with those from now on."""
        problem = self._problem
        points, values = problem.in_domain(self._points, self.values)
        trial = problem.law.draw(rng, 6 * TRIAL_DRAWS)
        below = self.guess(trial) <= self.level
        for sign, spots in ((1, trial[below][:TRIAL_DRAWS]), (-1, trial[~below][:TRIAL_DRAWS])):
            near = np.flatnonzero(sign * (values - self.level) < 0)[: 2 * TRIAL_DRAWS]
            if len(near) and len(spots):
                tops = tops_of(sign, values[near])
                covers = problem.on_inputs.rises_of(sign, points[near], spots) < (sign * self.level - tops)[:, None]
                rows, _ = greedy_cover(covers, np.ones(len(spots)), MAX_CONES, 0.5)
                self._cones[sign] = points[near[rows]], values[near[rows]]

    def left_out(self) -> tuple[Floats, Floats]:
        """Return the fitted values and their leave-one-out predictions."""
        return self.values.clip(-LARGEST, LARGEST), self._left_out

    def error_quantiles_by_zone(self, last_error: float) -> tuple[Floats, Floats]:
        """Return a few predicted values (*zones*), and for each a row of quantiles of the prediction error near it."""
        values, guesses = self.left_out()
        order, count = np.argsort(guesses), len(guesses)
        width = min(max(int(NEIGHBOURS * count), FEWEST_NEIGHBOURS), count)
        firsts = np.unique(np.linspace(0, count - width, ZONES).round().astype(np.intp))
        factors = np.exp(ERROR_LOG_SPREAD * special.ndtri((np.arange(20) + 0.5) / 20))
        errors = (np.outer((values - guesses)[order[first : first + width]], factors) for first in firsts)
        table = [np.quantile(each, special.ndtr(ERROR_SCORES)) for each in errors]
        spread, terms = float(np.abs(values - np.median(values)).mean()), 2 if self._has_trends else self._features
        doubt = max(SMALL_SAMPLE_ERROR * spread * ((terms + 2) / count) ** 2, LAST_ERROR_FRACTION * last_error)
        return guesses[order[firsts + width // 2]], table + doubt * ERROR_SCORES
