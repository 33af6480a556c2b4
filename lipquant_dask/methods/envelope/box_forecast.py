"""A forecast from draws in the live boxes of a partition, which suits a few inputs."""

import numpy as np
from scipy import special

from ...arrays import Floats, Ints, ranges
from ...questions.bracket import COMPUTED
from .forecast import Forecast

#: Boxes are split until each holds about this many draws, so that the draws follow laws of any kind.
DRAWS_PER_BOX = 6
FEW_BOXES = 50
#: Over a side of so many normal scores, the density is about even.
EVEN_SPAN = 0.1


class BoxForecast(Forecast):
    """Each draw also has the `sides` of its box, and stands for a `volume`, up to a common factor, or a `spacing`."""

    def _draw(self, count: int) -> tuple[Floats, Floats, Floats, Floats]:
        self.partition.even_out(count // DRAWS_PER_BOX)
        boxes = self.partition.boxes
        order = np.argsort(boxes.ends[0] / 2 + boxes.ends[3] / 2, kind="stable")
        draws, mass = self._allot(boxes.mass[:, order], count)
        chosen, slices = order.repeat(draws), draws.repeat(draws)
        lower, upper = boxes.lower.T[chosen], boxes.upper.T[chosen]
        self.sides = upper - lower
        self.spacing = self.sides[:, 0] / slices
        self.volume = (self.sides / self.sides.max(axis=0, initial=5e-324)).prod(axis=1) / slices
        # Within a box, one draw falls in each of equal slices along the first axis.
        fractions = self.rng.random(upper.shape)
        fractions[:, 0] = (ranges(np.zeros_like(draws), draws) + fractions[:, 0]) / slices
        z = np.clip(self._placed(lower, upper, fractions), np.nextafter(lower, np.inf), upper)
        return z, mass, *self.partition.envelope(chosen, z)

    def _placed(self, lower: Floats, upper: Floats, fractions: Floats) -> Floats:
        """The points with these fractions of their box's mass above them, along each axis."""
        even = upper - fractions * self.sides
        if not self.law.has_normal_scores:
            return even
        start, end = self.law.to_normal(lower), self.law.to_normal(upper)
        sign = np.where(start + end > 0, -1, 1)  # Work in the nearer tail.
        ranks = fractions * special.ndtr(sign * start) + (1 - fractions) * special.ndtr(sign * end)
        return np.where(end - start > EVEN_SPAN, self.law.from_normal(sign * special.ndtri(ranks)), even)

    def _allot(self, mass: Floats, count: int) -> tuple[Ints, Floats]:
        """Systematic sampling: the number of draws in each box, and the mass of each draw."""
        step = mass[COMPUTED].sum() / count or 1.0
        light = mass[COMPUTED] < step
        # A few light boxes get a draw each, since the answer may lie in one: a rare value of a discrete input.
        light &= np.count_nonzero(light) > FEW_BOXES
        marks = np.floor(np.cumsum(mass[COMPUTED] * light) / step + self.rng.random())
        draws = np.where(light, np.diff(marks, prepend=0), np.round(mass[COMPUTED] / step).clip(1)).astype(np.intp)
        # A heavy box keeps its exact mass, which matters for atoms. The light ones share theirs.
        shared = mass[:, light].sum(axis=1, keepdims=True) / max(draws[light].sum(), 1)
        return draws, np.where(light, shared, mass / np.maximum(draws, 1)).repeat(draws, axis=1)
