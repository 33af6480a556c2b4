"""The interface that the methods need of an input distribution: a bounding box, masses of boxes, and random draws.

A mass is a probability. A normal score is the standard normal value that has the same cumulative probability (rank) as
a given value. The *box* of a distribution is a bounded region that holds all its mass, or all but a little.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from ..common.arrays import EPS, Bools, Floats, Ints, holds_several_doubles, just_below
from ..common.codes import Choices, code_of
from .definition import Definition
from .tabulated import Tabulated

#: The most texts that a categorical input may have for a surrogate to use it, since each text becomes a feature. An
#: input with more is left out of the surrogate, and its effect counts as noise.
MOST_PREDICTED_TEXTS = 100


class Law(ABC):
    """An input distribution, in coordinates z in which the probability (mass) of a box is known.

    Most often z is the input x itself. The attributes `lower` and `upper` are the corners of the distribution's own
    box. Boxes are open below and closed above, so that the two halves of a box never share an atom.
    """

    lower: Floats
    upper: Floats
    #: An upper bound on the mass outside the box. Nothing is assumed of f there.
    outside: float = 0.0
    #: A bound on the total variation error: the most by which the computed and the true probability of any event
    #: differ.
    doubt: float = 0.0
    #: The size of the numbers that are combined with z when a mass is computed, such as a mean that is subtracted.
    #: Rounding may make each mass that of a box whose faces have moved by 2 ulps of ``abs(z) + magnitude``.
    magnitude: Floats
    #: The Jacobian matrix dx/dz, or None if z is the input x itself.
    axes: Floats | None = None
    #: The number of rows, if this is the empirical distribution of a table.
    samples: int | None = None
    #: Whether the rows of a table differ in their masses.
    is_weighted = False
    #: Whether `masses` is available, and whether `draw` is.
    has_masses = has_draws = True
    #: Whether `at_scores` is available. If it is, and `has_masses` is true, `from_normal` and `to_normal` are available
    #: too.
    has_normal_scores = False
    #: Whether the coordinates are independent.
    is_product = False

    @abstractmethod
    def masses(self, lower: Floats, upper: Floats) -> Floats:
        """Return the probabilities of n boxes as three rows: a lower bound, the computed value, and an upper bound."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """Return independent random draws of the inputs x, one in each row. They may lie outside the box."""

    @property
    def definition(self) -> Definition:
        """Return the names and numbers that identify this distribution. The default says that they are unknown."""
        return [None]

    def check_draws(self) -> None:
        """Raise unless the random generator determines the draws, which a run needs to be repeated or resumed."""
        first, again, other = (np.sort(self.draw(np.random.default_rng(seed), 500), axis=0) for seed in (0, 0, 1))
        repeats_itself = (first == other).all(axis=0) & (np.count_nonzero(np.diff(first, axis=0), axis=0) > 2)
        if (first != again).any() or repeats_itself.any():
            raise ValueError("The distribution's rvs must take all its randomness from random_state, a Generator.")

    def at_scores(self, u: Floats) -> Floats:
        """Apply the isoprobabilistic transformation: map standard normal rows u to points z with this distribution."""
        raise NotImplementedError

    def from_normal(self, u: Floats) -> Floats:
        """Map standard normal values u to points z that have approximately the same rank along each axis."""
        raise NotImplementedError

    @property
    def has_independent_inputs(self) -> bool:
        """Return whether the model's inputs x, and not only the coordinates z, are known to be independent."""
        return self.is_product and self.axes is None

    def input_at(self, axis: int, scores: Floats) -> Floats:
        """Map standard normal scores to values of one input, by that input's marginal distribution.

        This needs `has_independent_inputs`. The values are not clipped to the box.
        """
        raise NotImplementedError

    def to_normal(self, z: Floats) -> Floats:
        """Map points z to their approximate normal scores along each axis. This is the inverse of `from_normal`."""
        raise NotImplementedError

    def marginal(self, axis: int, lower: Floats, upper: Floats) -> Floats | None:
        """Return the masses of intervals along one axis, or None unless the coordinates are independent."""
        return None

    def factors(self) -> list[Tabulated]:
        """Return the tabulated marginal distribution of each coordinate within the box. This needs `is_product`."""
        raise NotImplementedError

    @property
    def rows(self) -> Floats:
        """Return the sample points, if this is the empirical distribution of a table."""
        raise NotImplementedError

    @property
    def row_masses(self) -> Floats:
        """Return the masses of a table's `rows`, in the three-row form of `masses`."""
        raise NotImplementedError

    def rows_within(self, lower: Floats, upper: Floats) -> Floats:
        """Return the row of a table that is nearest the centre of each box. Each box must hold a row."""
        raise NotImplementedError

    def halves(self, lower: Floats, upper: Floats, axis: Ints) -> tuple[Floats, Floats, Floats]:
        """Bisect each box across its `axis`, and return the lower corners, upper corners and masses of the halves.

        Each half that has mass is shrunk around its atoms.
        """
        lower, upper, first = lower.repeat(2, axis=0), upper.repeat(2, axis=0), 2 * np.arange(len(axis))
        upper[first, axis] = lower[first + 1, axis] = lower[first, axis] / 2 + upper[first, axis] / 2
        mass = self.masses(lower, upper)
        full = mass[1] > 0
        lower[full], upper[full] = self.trim(lower[full], upper[full])
        return lower, upper, mass

    def trim(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Shrink boxes that have mass around their atoms, and return the new corners. By default they are unchanged."""
        return lower, upper

    @property
    def varies(self) -> Bools:
        """Return whether each coordinate can take more than one value."""
        return holds_several_doubles(self.lower, self.upper)

    @property
    def dimension(self) -> int:
        """Return the number of coordinates that vary, and at least 1. The methods scale their effort by it."""
        return max(int(self.varies.sum()), 1)

    @property
    def has_atoms(self) -> Bools:
        """Return whether each input is known to be discrete."""
        return np.zeros(len(self.input_box()[0]), bool)

    @cached_property
    def seeds(self) -> Bools:
        """Return whether each input is a `Seed`, which seeds the model's own random numbers."""
        return np.zeros(len(self.input_box()[0]), bool)

    @cached_property
    def choices(self) -> Choices:
        """Return the possible texts of each categorical input, and an empty tuple for each other input."""
        return ((),) * len(self.seeds)

    @cached_property
    def numbers(self) -> Bools:
        """Return whether each input is an ordinary number, and so neither a random seed nor text."""
        return ~self.seeds & np.array([not texts for texts in self.choices])

    def features(self, x: Floats, among: Bools | bool = True) -> Floats:
        """Return the features from which a surrogate predicts f at the points x.

        They are the numeric inputs that the mask `among` selects, and a one-hot encoding of each text input that has
        few enough texts. If that leaves no feature, x itself is returned.
        """
        numbers = self.numbers & among
        few = {axis: texts for axis, texts in enumerate(self.choices) if len(texts) <= MOST_PREDICTED_TEXTS}
        chosen = [x[:, axis] == code_of(text) for axis, texts in few.items() for text in texts]
        if numbers.all() or not (chosen or numbers.any()):
            return x
        return np.column_stack([x[:, numbers], *chosen]).astype(float)

    def part(self, inputs: Bools) -> Law | None:
        """Return the marginal distribution of the selected inputs, or None unless it is quicker to draw from."""
        return None

    def completed(self, inputs: Bools, x: Floats, draws: Floats) -> Floats:
        """Return draws of all inputs, conditional on the selected inputs (those of a `part`) having the values x.

        They are made by adjusting `draws`, which are unconditional draws from the whole distribution.
        """
        raise NotImplementedError

    def nearest_atoms(self, x: Floats) -> Floats:
        """Return the points x with each discrete input moved to the nearest value that it can take in the box."""
        return x

    @property
    def centre(self) -> Floats:
        """Return the centre of the box. A coordinate that does not vary takes its one value."""
        return np.where(self.varies, self.lower / 2 + self.upper / 2, self.upper)

    def clip(self, z: Floats) -> Floats:
        """Return the points z moved to the nearest points of the box, which excludes its lower faces."""
        return np.clip(z, np.nextafter(self.lower, np.inf), self.upper)

    def overshoots(self) -> Floats:
        """Return upper bounds on the mean distance by which each coordinate lies outside the box.

        The first row bounds ``E[max(lower - z, 0)]``, and the second ``E[max(z - upper, 0)]``.
        """
        return np.full((2, len(self.lower)), np.inf if self.outside else 0.0)

    def alphas(self, alpha: float) -> tuple[float, float]:
        """Return the probability levels at which to take the lower and the upper bound on the alpha-quantile.

        They are alpha moved outwards by `doubt`, the bound on the error of any probability.
        """
        return (alpha - self.doubt - EPS, alpha + self.doubt + EPS) if self.doubt else (alpha, alpha)

    def to_inputs(self, z: Floats) -> Floats:
        """Map points in the coordinates z to the model's inputs x."""
        return z

    def from_inputs(self, x: Floats) -> tuple[Floats, Floats]:
        """Map inputs x to points z. Also return bounds on how far each input lies from the exact image of its z."""
        return x, np.zeros_like(x)

    def input_box(self) -> Floats:
        """Return the lower and upper corner of a box of inputs x that holds every point at which f may be called."""
        return np.array([self.lower, self.upper])

    def cut_to(self, inputs: Floats) -> Law | None:
        """Return this distribution with its box restricted to lie within the corners `inputs`.

        The mass that is cut off is added to `outside`. If nothing is left of the box, return None.
        """
        box = self.input_box()
        if (just_below(inputs[0]) <= box[0]).all() and (box[1] <= inputs[1]).all():
            return self
        cut = copy.copy(self)
        cut.lower, cut.upper = self._restricted_box(inputs)
        if not (cut.lower < cut.upper).all():
            return None
        # The region that is cut off is covered by two slabs for each axis, one below the new box and one above.
        along = np.eye(len(self.lower), dtype=bool)
        lower, upper = np.broadcast_to(self.lower, along.shape), np.broadcast_to(self.upper, along.shape)
        below = self.masses(lower, np.where(along, cut.lower, upper))[2] @ (self.lower < cut.lower)
        above = self.masses(np.where(along, cut.upper, lower), upper)[2] @ (cut.upper < self.upper)
        cut.outside = float(self.outside + below + above) * (1 + 4 * len(along) * EPS)
        return cut

    def _restricted_box(self, inputs: Floats) -> tuple[Floats, Floats]:
        """Return the corners, in z, of a part of the box whose inputs x lie within the corners `inputs`."""
        return np.maximum(self.lower, inputs[0]), np.minimum(self.upper, inputs[1])


def with_error(mass: Floats, error: Floats | float) -> Floats:
    """Return the three rows of `Law.masses` (lower bound, value, upper bound) from masses and their error bounds."""
    return np.array([np.maximum(mass - error, 0) * (1 - EPS), mass, (mass + error) * (1 + EPS)])
