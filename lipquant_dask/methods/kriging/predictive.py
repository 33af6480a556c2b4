"""Draws of the inputs and of f together, from the law and the predictive distribution, that reach the tail."""

from functools import partial

import numpy as np

from ...arrays import Floats
from ...laws.base import Law
from ...problem.subset_simulation import Tail, in_normal_scores
from ...questions import Question
from .mixture import Mixture
from .scores import inputs_at
from .simulation import Simulation

#: Plain draws, to see which side is the rarer and how much each process varies.
PLAIN, PLAIN_FOR_A_LEVEL = 200, 20_000
#: A regime's simulation ends at this part of the mass that earlier ones have found.
NEGLIGIBLE = 1e-3


class Predictive:
    """`rare` is the question as asked of the rarer side, whose sign is `sign`; `level` about decides its answer."""

    def __init__(self, law: Law, mixture: Mixture, question: Question, rng: np.random.Generator) -> None:
        self.law, self.mixture, self._rng = law, mixture, rng
        plain = law.draw(rng, PLAIN)
        self.sign = question.rarer_side(mixture(plain))
        self.rare, self.level = question.of_the_tail(self.sign), question.level(np.nan)
        if question.seeks_its_level:
            self.level = self._first_level()
        gaps, deviations = mixture.margins(plain, self.edge)
        self._spreads = np.hypot(gaps.std(axis=1), np.median(deviations, axis=1))
        self._simulations: dict[int, Simulation] = {}

    def _first_level(self) -> float:
        """That of the usual regime alone, which later draws correct."""
        usual, law, rng = self.mixture.regimes[0].surface, self.law, self._rng
        if not law.has_normal_scores:
            z = law.draw(rng, PLAIN_FOR_A_LEVEL)
            return self.rare.level_among(usual.shifted(z, rng.normal(size=len(z))))
        return in_normal_scores(
            len(law.lower) + 1, lambda u: usual.shifted(inputs_at(law, u[:, 1:]), u[:, 0]), self.rare, PLAIN, rng
        ).level(self.rare)

    @property
    def edge(self) -> float:
        """The level, moved so that a value is in the tail if it is above that just when `sign` is 1."""
        holds_ties = self.rare.in_tail(np.array([self.level]), np.ones(1))[0]
        return float(np.nextafter(self.level, -np.inf)) if holds_ties and self.sign > 0 else self.level

    def aim_at(self, level: float) -> None:
        if level != self.level:
            self.level, self._simulations = level, {}

    def draw(self, count: int) -> list[Tail]:
        """A simulation for each regime, so that none is starved. A draw in another has an infinitely safe `guess`."""
        tails, found = [], 0.0
        for regime in reversed(range(len(self.mixture.regimes))):
            tails.append(tail := self._draw_in(regime, count, NEGLIGIBLE * found))
            found += float(tail.mass @ ((tail.guess > self.edge) == (self.sign > 0)))
        return tails[::-1]

    def excess(self, regime: int, z: Floats, errors: Floats | None = None) -> Floats:
        """It is positive where f is in this regime and in the tail. `errors` has a column for each condition."""
        margins = []
        for k, (process, sign) in enumerate(self.mixture.conditions(regime, self.sign).items()):
            gap, deviation = self.mixture.processes[process].margins(z, self.edge)
            moved = gap if errors is None else gap + self.mixture.inflations[process] * deviation * errors[:, k]
            margins.append(sign * moved / self._spreads[process])
        return np.min(margins, axis=0)

    def _draw_in(self, regime: int, count: int, least: float) -> Tail:
        mixture, (_, *gates) = self.mixture, self.mixture.conditions(regime, self.sign).items()
        if regime not in self._simulations:
            self._simulations[regime] = Simulation(
                self.law, partial(self.excess, regime), 1 + len(gates), self._rng, least
            )
        tail, errors = self._simulations[regime].lot(count)
        values = mixture.regimes[regime].surface.shifted(tail.z, mixture.inflations[regime] * errors[:, 0])
        for error, (process, sign) in zip(errors.T[1:], gates, strict=True):
            gap, deviation = mixture.processes[process].margins(tail.z, 0.0)
            values[sign * (gap + deviation * error) <= 0] = -self.sign * np.inf
        return tail._replace(guess=values)
