"""A user-defined distribution, for which the caller computes the probabilities of boxes."""

from typing import Any

import numpy as np

from ..common.arrays import Floats, real_array
from .base import Law, with_error
from .sampler_only import can_be_drawn_from, sampler_of


class Custom(Law):
    """A wrapper for a caller's object with ``box``, ``mass(lower, upper)`` and optionally ``mass_error``.

    On construction it checks that the masses of two parts of the box add up to the mass of the whole.
    """

    def __init__(self, source: Any) -> None:
        box = real_array(source.box() if callable(source.box) else source.box, "law.box")
        if box.ndim not in (1, 2) or len(box) != 2 or not (box[0] < box[1]).all():
            raise ValueError("law.box must be (lower, upper): two corners, with lower < upper in each input.")
        self._source, self.has_draws = source, can_be_drawn_from(source)
        self._error = abs(float(getattr(source, "mass_error", 1e-15)))
        self.lower, self.upper = box.reshape(2, -1)
        self.magnitude = np.maximum(np.abs(self.lower), np.abs(self.upper))
        lower, upper = np.tile(self.lower, (3, 1)), np.tile(self.upper, (3, 1))
        upper[1, 0] = lower[2, 0] = lower[0, 0] + 0.4 * (upper[0, 0] - lower[0, 0])
        least, (whole, left, right), _ = self.masses(lower, upper)
        if abs(left + right - whole) > 3 * self._error + 1e-12:
            raise ValueError(
                f"law.mass does not add up: the box has {whole:.17g}, its two parts {left + right:.17g}. "
                "Fix it, or state its error as law.mass_error."
            )
        self.outside = max(1 - float(least[0]), 0.0)

    def masses(self, lower: Floats, upper: Floats) -> Floats:
        mass = real_array(self._source.mass(lower.copy(), upper.copy()), "The result of law.mass")
        if mass.shape != (len(lower),) or (np.abs(mass - 0.5) > 0.5 + self._error + 1e-12).any():
            raise ValueError("law.mass(lower, upper) must take two (n, d) arrays and give n probabilities.")
        return with_error(np.maximum(mass, 0), self._error)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return sampler_of(self._source)(rng, count)
