"""Cutting the law into strata by the prediction, with trial draws, and giving each its chance of a call."""

import math
from dataclasses import replace

import numpy as np

from ...arrays import Floats
from ...bounds.betting.block import Strata
from ...bounds.betting.stakes import likely_values, rates_at
from ...bounds.betting.stream import slopes_names
from ...problem.problem import Problem
from .allocation import allocate
from .surrogate import Surrogate

#: The trial draws for each evaluation so far, and the fewest and the most.
TRIALS, FEWEST_TRIALS, MOST_TRIALS = 60, 20_000, 100_000
#: Bins over the whole law, for any question: for each evaluation, the fewest and the most. And more near the answer.
BINS, FEWEST_BINS, MOST_BINS, NEAR_BINS = 0.25, 24, 200, 70
#: Each bound is expected at this many times its margin, plus so many of the trial draws' standard errors.
#: The margin will narrow as the predictor learns.
WIDER, NOISES = 0.8, 1


class Stratification:
    """For a run of so many `calls`.

    `slack` is the most by which a value so far may be off, and `last_error` about how far the last fit was.
    """

    def __init__(
        self,
        problem: Problem,
        surrogate: Surrogate,
        calls: int,
        uses_slopes: bool,
        rng: np.random.Generator,
        slack: float = 0.0,
        last_error: float = 0.0,
    ) -> None:
        self._question, seen = problem.question, len(surrogate)
        count = int(np.clip(max(TRIALS * seen, 30 / problem.question.tail), FEWEST_TRIALS, MOST_TRIALS))
        self.trials = problem.law.draw(rng, count)
        self.prediction = surrogate(self.trials)
        #: Where slopes put f outside this range, a draw is settled.
        self.open_range = (-math.inf, math.inf) if uses_slopes else None
        zones, errors = surrogate.errors_by_zone(last_error)
        edges = self._edges(seen, calls)
        slopes, nothing = slopes_names(problem)[0] if uses_slopes else None, np.empty(0, np.intp)
        zones, errors = self._shortened(zones), _significant(errors, 3)
        self.strata = Strata(edges, np.empty(0), nothing, zones, errors, seen, slopes, surrogate.largest, slack)
        self.set_chances(edges, np.ones(len(edges) + 1))

    @property
    def answer(self) -> float:
        """As predicted."""
        return self._question.answer(self.prediction.guess, np.full(len(self.trials), 1 / len(self.trials)))

    def set_chances(self, edges: Floats, chances: Floats) -> None:
        """Also counts the trial draws that fall in each of the new strata."""
        count = len(chances) * (1 if self.open_range is None else 3)
        expected = np.bincount(self.prediction.strata(edges, self.open_range, self.strata.slack), minlength=count)
        self.strata = replace(self.strata, edges=edges, chances=chances, expected=expected)

    def allocate(self, signs: tuple[int, ...], needed: float, calls: float) -> dict[int, float]:
        """Set the chances for so many calls in all, and return each side's margin."""
        margins = dict.fromkeys(signs, 0.0)
        for _ in range(2):  # The levels depend on the margins, and those on the chances.
            levels = {sign: self.level(sign, WIDER * margins.get(sign, 0.0)) for sign in (-1, 1)}
            if self.open_range is not None:
                self.open_range = levels[-1], levels[1]
                edges = np.union1d(self.strata.edges, self.open_range)
                self.set_chances(edges, np.ones(len(edges) + 1))
            strata, bins = self.strata, len(self.strata.chances)
            likely, mass = likely_values(strata)[:bins], np.maximum(strata.expected[:bins], 0.1) / len(self.trials)
            rates = {sign: rates_at(np.array([sign * levels[sign]]), likely, sign, strata.seen)[0] for sign in signs}
            chances, margins = allocate(mass, rates, needed, calls)
            self.strata = replace(strata, chances=_significant(chances, 2))
        return margins

    def level(self, sign: int, margin: float) -> float:
        """The value of f at which a bound with this margin is expected."""
        alpha, strata = self._question.usual_rank, self.strata
        margin += NOISES * math.sqrt(self._question.tail / len(self.trials))
        edges = strata.edges
        up_to = 1 - rates_at(edges, likely_values(strata), 1, 10**9) @ strata.expected / len(self.trials)
        return self._question.level(float(np.interp(alpha + sign * margin, up_to, edges)))

    def _edges(self, seen: int, calls: int) -> Floats:
        """At ranks that crowd into both tails, and around the answer as closely as so many calls can tell."""
        guess, question = self.prediction.guess, self._question
        alpha = question.rank_among(guess)
        angles = np.linspace(0, math.pi / 2, int(np.clip(BINS * seen, FEWEST_BINS, MOST_BINS)))
        near = alpha + np.sinh(np.linspace(-1.6, 1.6, NEAR_BINS)) * math.sqrt(alpha * (1 - alpha) / calls)
        edges = self._shortened(np.quantile(guess, np.append(np.sin(angles) ** 2, near.clip(0, 1))))
        # A ceiling at the threshold settles a draw, but a floor must lie above it.
        at_threshold = (
            [] if question.seeks_its_level else [question.level(0), math.nextafter(question.level(0), math.inf)]
        )
        return np.union1d(edges, at_threshold)

    def _shortened(self, numbers: Floats) -> Floats:
        low, high = np.quantile(self.prediction.guess, [0.25, 0.75])
        return shortened(numbers, high - low, 5)


def shortened(numbers: Floats, spread: float, digits: int) -> Floats:
    """Rounded to about so many digits of their spread, which keeps the journal short."""
    if not spread > 0:
        return numbers
    return np.array([round(x, digits - 1 - math.floor(math.log10(spread))) for x in numbers.tolist()])


def _significant(numbers: Floats, digits: int) -> Floats:
    return np.reshape([float(f"{x:.{digits}g}") for x in numbers.ravel().tolist()], numbers.shape)
