"""The draws near the level at which some heights above ``sign * f`` decide a bound. They only guide choices."""

from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ...questions import Question
from ...questions.bracket import Bracket


class Goal(NamedTuple):
    """To prove that heights are at most `level`. Partial credit within `blur` of it lessens the draws' noise."""

    level: float
    blur: float

    def credit(self, heights: Floats) -> Floats:
        """A smooth step, from 1 to 0. It has no tails, in which the bulk of the law would drown a rare level."""
        part = (((self.level - heights).clip(-self.blur, self.blur) / self.blur).astype(np.float32) + 1) / 2
        return part * part * (3 - 2 * part)


class Frontier:
    """`near` are the numbers of the `count` draws whose `heights` are nearest to the `level`."""

    def __init__(
        self, question: Question, bracket: Bracket, sign: int, mass: Floats, heights: Floats, count: int
    ) -> None:
        self._bracket, self._sign, self.mass, self.heights = bracket, sign, mass, heights
        self.level = sign * question.level(self.bound(heights))
        self.near = np.argsort(np.abs(heights - self.level), kind="stable")[:count]

    def bound(self, heights: Floats, unknown: float = 0.0) -> float:
        """An estimate of the bound that these heights give, if nothing is known of f on some more mass."""
        mass = np.append(self.mass * (1 - unknown), unknown)
        return self._bracket.estimate(self._sign * np.append(heights, np.inf), np.broadcast_to(mass, (3, len(mass))))

    def mean(self, numbers: Floats) -> float:
        """Of a number for each draw that is `near`."""
        return float(self.mass[self.near] / self.mass[self.near].sum() @ numbers)

    def blur(self, wanted: float, least: float) -> float:
        """At least so many mean distances of the near draws from the level. Less would leave few draws with a say."""
        distances = np.abs(self.heights[self.near] - self.level).clip(max=1e290)
        return max(wanted, least * float(distances.mean()), 1e-290)
