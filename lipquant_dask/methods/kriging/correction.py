"""The estimate that real calls have checked, by importance sampling on f with the surrogate as a control variate.

`checking.py` defines y, the level and the total. docs/explanation/kriging.md has the derivation.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...common.arrays import Floats
from .checking import CheckRound, Summary

#: A checked range reaches this many standard errors to each side. That is more than the 1.96 of a 95% interval, since
#: the standard error is itself an estimate.
STANDARD_ERRORS = 2.2
#: For the simulation of the surrogate it allows more, since more simulation costs no call of f.
SIMULATION_STANDARD_ERRORS = 3.0
#: The relative standard error is at least this, so that a range is never a point while any point has not been called.
MIN_RELATIVE_ERROR = 0.005
#: The smoothed score is given up for the step if their totals differ by this many standard errors of the difference.
MAX_SMOOTHING_BIAS = 2.0
#: A round is dropped once the surrogate's total, or its error, has risen by this many of the round's standard errors.
#: That surrogate lacked something that is now known, such as a second region of failure, so its proposal missed it too.
MAX_RISE = 3.0
#: A shortfall is minimised over this many quantiles of the calls' values, and over the levels of as many rounds.
SHORTFALL_LEVELS = 33
#: Noise is integrated at these normal scores, with these weights.
NOISE_SCORES = np.linspace(-5, 5, 101)
NOISE_WEIGHTS = np.exp(NOISE_SCORES**2 / -2) / np.exp(NOISE_SCORES**2 / -2).sum()


class Draws(NamedTuple):
    """A round whose calls have all ended, with y at its points. A skipped failure has the predicted y."""

    drawn: CheckRound
    y: Floats

    def scores(self, level: float, bandwidth: float, is_a_shortfall: bool) -> Floats:
        """Return two rows: the score of each call, and that of its prediction."""
        return self.drawn.summary.score(level, bandwidth, is_a_shortfall, np.array([self.y, self.drawn.predicted]))

    def smoothing_gain(self, level: float) -> float:
        """Return the factor by which smoothing raises the surrogate's total. For a continuous y it is sinh(h) / h."""
        summary, h = self.drawn.summary, self.drawn.bandwidth
        smoothed = summary.masses @ summary.score(level, h, False, summary.values)
        return float(np.clip(smoothed / (summary.mass_above(level) or math.inf), 1, math.sinh(h) / h)) if h else 1.0


class Correction:
    """The answers as these complete `rounds` correct them. Each is an array of the estimate and its range's ends.

    If `has_noise`, the upper end also allows for the variance that noise of the residuals' size would cause.
    """

    def __init__(self, rounds: Sequence[Draws], is_a_shortfall: bool, has_noise: bool = False) -> None:
        self._rounds, self._is_a_shortfall = rounds, is_a_shortfall
        self._y = np.concatenate([each.y for each in rounds])
        self.calls = len(self._y)
        residuals = self._y - np.concatenate([each.drawn.predicted for each in rounds])
        #: This is the normal distribution of the noise, by its quantiles, or None if f has no noise.
        self._noise = np.quantile(np.abs(residuals), 0.68) * NOISE_SCORES if has_noise else None

    def probabilities(self) -> Floats | None:
        """Return the tail probability and the ends of its likely range, or None if no tail has been seen."""
        is_seen = any(drawn.summary.mass_above(drawn.level) or (y > drawn.level).any() for drawn, y in self._rounds)
        return self._totals([each.drawn.level for each in self._rounds]) if is_seen else None

    def quantiles(self, tail: float) -> Floats:
        """Return the least level beyond which the probability is at most `tail`, and the ends of its likely range."""
        levels = np.unique(np.concatenate([self._rounds[-1].drawn.summary.values, self._y]))
        rows = [bisect.bisect(levels, False, key=partial(self._is_under, tail, k)) for k in range(3)]
        value, lower = levels[np.minimum([rows[0], min(rows)], len(levels) - 1)]
        upper = np.append(levels, np.inf)[max(rows)]
        if lower == upper:  # The level may be the prediction at a row of a table that has not been called.
            error = np.median(np.concatenate([np.abs(each.y - each.drawn.predicted) for each in self._rounds]))
            lower, upper = np.nextafter([lower - error, upper + error], [-np.inf, np.inf])
        return np.array([value, lower, upper])

    def shortfalls(self, tail: float) -> Floats:
        """Return the mean of y over its highest `tail` of probability, and the ends of its likely range.

        That mean is the least value of t + E max(y - t, 0) / tail over all t (Rockafellar and Uryasev, 2000).
        """
        levels = np.quantile(self._y, np.linspace(0, 1, SHORTFALL_LEVELS), method="nearest").tolist()
        levels += [each.drawn.level for each in self._rounds[-SHORTFALL_LEVELS:]]
        return np.min([t + self._totals([t] * len(self._rounds)) / tail for t in set(levels)], axis=0)

    def _is_under(self, tail: float, which: int, level: float) -> bool:
        """Return whether the probability beyond `level`, or one end of its range, is at most `tail`."""
        return bool(self._totals([level] * len(self._rounds))[which] <= tail)

    def _totals(self, levels: Sequence[float]) -> Floats:
        """Return the total beyond each round's entry in `levels`, and the lower and upper ends of its likely range."""
        pairs = list(zip((each.drawn for each in self._rounds), levels, strict=True))
        own = np.array([drawn.summary.total(at, self._is_a_shortfall) for drawn, at in pairs])
        relative = np.array([drawn.summary.error_at(at, drawn.level) for drawn, at in pairs])
        of_simulation = (own * relative * SIMULATION_STANDARD_ERRORS / STANDARD_ERRORS) ** 2
        predicted = np.array([drawn.variances for drawn, _ in pairs])
        shares = shares_of(np.array([len(each.y) for each in self._rounds]), predicted.sum(axis=1) + of_simulation)
        terms, predicted = self._terms(levels, shares), shares**2 @ predicted
        # Heavy draws that have not come are missing from the calls' own variance, but not from the predicted one.
        variances = np.maximum(terms @ terms, predicted + predicted.min())
        variances[1] = max(variances[1], shares**2 @ [self._variance_by_noise(*pair) for pair in pairs])
        is_shared = np.array([drawn.is_resampled for drawn, _ in pairs])
        of_the_sample = (shares @ (own * relative * is_shared)) ** 2
        errors = np.sqrt(variances + shares**2 @ (of_simulation * ~is_shared) + of_the_sample)
        total = max(shares @ own + terms.sum(), min(errors[0] / STANDARD_ERRORS, shares @ own), 1e-150)
        down, up = STANDARD_ERRORS * np.maximum(errors / total, MIN_RELATIVE_ERROR)
        # The lower end is that of a normal interval for the square root of the total, so it can reach zero. The upper
        # end is that of one for its logarithm, but asinh makes it grow only linearly with a large relative error.
        return total * np.array([1, max(1 - down / 2, 0) ** 2, math.exp(math.asinh(up))])

    def _variance_by_noise(self, drawn: CheckRound, level: float) -> float:
        """Return the variance of a round's total beyond `level` that noise causes, whether or not a call has shown it.

        The round's own prediction is for the level at which it was drawn, and by a fit that had seen little noise.
        """
        if self._noise is None:
            return 0.0
        score = partial(drawn.summary.score, level, drawn.bandwidth, self._is_a_shortfall)
        errors = score(drawn.predicted + self._noise[:, None]) - score(drawn.predicted)
        return float(NOISE_WEIGHTS @ errors**2 @ drawn.weights**2)

    def _terms(self, levels: Sequence[float], shares: Floats) -> Floats:
        """Return each call's correction of the total: by the smoothed score if that can be trusted, or else the step.

        Smoothing assumes that f has no atom or gap near the level where the surrogate has none. So it is given up if
        values there repeat, if no call is in the tail, or if the step gives a significantly different total.
        """
        rounds = list(zip(self._rounds, levels, strict=True))
        weights = np.concatenate([x * each.drawn.weights for x, each in zip(shares, self._rounds, strict=True)])
        step = np.hstack([each.scores(at, 0.0, self._is_a_shortfall) for each, at in rounds])
        smooth = np.hstack([each.scores(at, each.drawn.bandwidth, self._is_a_shortfall) for each, at in rounds])
        by_step, by_smooth = (weights * (real - predicted) for real, predicted in (step, smooth))
        by_smooth /= np.concatenate([np.full(len(each.y), each.smoothing_gain(at)) for each, at in rounds])
        near = self._y[smooth[0] != step[0]]
        # A call whose smoothed score is off by e changes its side with a probability of about |e|.
        is_biased = (by_step - by_smooth).sum() ** 2 > MAX_SMOOTHING_BIAS**2 * (weights @ np.abs(by_smooth))
        return by_step if is_biased or len(np.unique(near)) < len(near) or not step[0].any() else by_smooth


def current_rounds(
    rounds: Sequence[CheckRound], latest: Summary, latest_error: float, level: float | None, is_a_shortfall: bool
) -> list[CheckRound]:
    """Return the rounds that follow the last outdated one. If `level` is None, each is judged at its own."""
    kept = list[CheckRound]()
    for drawn in rounds:
        at = drawn.level if level is None else level
        kept = [] if is_outdated(drawn, latest, latest_error, at, is_a_shortfall) else [*kept, drawn]
    return kept


def is_outdated(drawn: CheckRound, latest: Summary, latest_error: float, level: float, is_a_shortfall: bool) -> bool:
    """Return whether the `latest` surrogate allows a greater total beyond `level` than this round could have found.

    `latest_error` is that total's relative standard error by the surrogate's own posterior. A rise of the total is put
    down to chance only if both surrogates are unsure. A rise of the error is judged like one of the total, since the
    round's proposal and its predicted variance did not allow for what is now in doubt, such as a newly seen jump.
    """
    then, now = drawn.summary.total(drawn.level, is_a_shortfall), latest.total(level, is_a_shortfall)
    of_surrogates = min(then * drawn.surrogate_error, now * latest_error)
    errors = math.sqrt(drawn.variances[1]), then * drawn.summary.error, now * latest.error, of_surrogates
    rises = now - then, now * math.expm1(latest_error - drawn.surrogate_error)
    return max(rises) > MAX_RISE * math.hypot(*errors)


def shares_of(calls: Floats, variances: Floats) -> Floats:
    """Return the rounds' weights in their mean, which use only what was known before each round's calls.

    A round's weight falls with its predicted variance per call. The median of those is added to each, so that no round
    can outweigh the others by being too sure of itself.
    """
    per_call = (calls * variances).clip(1e-300)
    shares = calls / (1 + per_call / np.median(per_call))
    return shares / shares.sum()
