"""What the methods need of a law: a box, and the masses of boxes."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from .arrays import EPS, Bools, Floats


class Law(ABC):
    """A law in the coordinates z in which boxes have known masses. Most often z is the input x itself.

    Boxes are open below and closed above, so that the two halves of one never share an atom.
    """

    lower: Floats
    upper: Floats
    #: At least the mass outside the box. Nothing is assumed of f there.
    outside: float = 0.0
    #: Masses may be those of boxes whose faces have moved by 2 ulps of ``abs(z) + blur``.
    blur: Floats
    #: The matrix dx/dz, where z is not x.
    axes: Floats | None = None
    #: The number of rows, if this is the law of a table.
    samples: int | None = None

    @abstractmethod
    def masses(self, lower: Floats, upper: Floats) -> Floats:
        """For n boxes, three rows: the least that each mass can be, its computed value, and the most."""

    def marginal(self, axis: int, lower: Floats, upper: Floats) -> Floats | None:
        """The masses of intervals along one axis, if the law is the product of such."""
        return None

    def trim(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Boxes with mass, shrunk around their atoms."""
        return lower, upper

    @property
    def varies(self) -> Bools:
        """Whether each side of the box holds more than one double."""
        return np.nextafter(self.lower, np.inf) < self.upper

    def clip(self, z: Floats) -> Floats:
        return np.clip(z, np.nextafter(self.lower, np.inf), self.upper)

    def alphas(self, alpha: float) -> tuple[float, float]:
        """The levels at which to take the lower and the upper bound on the alpha-quantile."""
        return alpha, alpha

    def to_inputs(self, z: Floats) -> Floats:
        return z

    def from_inputs(self, x: Floats) -> tuple[Floats, Floats]:
        """The points z, and a bound on how far each input of x lies from the exact image of its z."""
        return x, np.zeros_like(x)

    def input_box(self) -> Floats:
        """The lower and upper corner of a box of inputs that holds every point at which f may be called."""
        return np.array([self.lower, self.upper])

    def support(self) -> Floats:
        """The same for every input that can occur. Its corners may be infinite."""
        return self.input_box()


def with_error(mass: Floats, error: Floats | float) -> Floats:
    """The three rows of `Law.masses`."""
    return np.array([np.maximum(mass - error, 0) * (1 - EPS), mass, (mass + error) * (1 + EPS)])
