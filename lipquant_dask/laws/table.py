"""The empirical distribution of a table, whose rows have equal masses or masses in proportion to their weights."""

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np
from scipy.spatial import KDTree

from ..common.arrays import EPS, Bools, Floats, Ints, just_below
from .base import Law, with_error
from .definition import Definition
from .table_splits import Splits

#: The number of boxes that are passed down the tree together, which limits the size of temporary arrays.
BOXES_PER_BATCH = 20_000
#: If the cache of bisected boxes exceeds this many bytes, it is cleared when the whole box is next bisected.
MAX_CACHE_BYTES = 600 * 2**20
#: Integer weights whose sum is less than this are treated as counts of equal rows, so that their sums are exact.
MAX_INTEGER_TOTAL = 1e10
#: A quantile's level with at most this many significant digits is taken as a decimal that the user wrote.
WRITTEN_DIGITS = 12


class Samples(Law):
    """The empirical distribution of a table. A binary tree of bounding boxes sums the weights of the rows in a box.

    SciPy's k-d tree is used to order the rows, but not to count them, because it counts only in closed cubes.
    """

    samples: int

    def __init__(self, rows: Floats, weights: Floats | None = None) -> None:
        self._rows, self.samples, self.is_weighted = rows, len(rows), weights is not None
        self._weights = np.ones(len(rows)) if weights is None else _scale_to_integers(weights)
        self._total = math.fsum(self._weights)
        #: Whether every sum of the weights is a whole number, and so is exact.
        self._is_exact = self._total < MAX_INTEGER_TOTAL and not (self._weights % 1).any()
        self.lower, self.upper = just_below(rows.min(axis=0)), rows.max(axis=0)
        self.magnitude = np.zeros(rows.shape[1])
        self._tree = KDTree(self._to_unit_cube(rows), leafsize=4)
        ordered, ordered_weights = rows[self._tree.indices], self._weights[self._tree.indices]
        self._tree_levels = []
        self._splits: Splits | None = None
        edges = np.array([0, len(rows)])
        while True:
            starts, counts = np.minimum(edges[:-1], len(rows) - 1), np.diff(edges)
            corners = np.minimum.reduceat(ordered, starts), np.maximum.reduceat(ordered, starts)
            self._tree_levels.append((*corners, np.add.reduceat(ordered_weights, starts) * (counts > 0)))
            if counts.max() == 1:
                break
            edges = np.insert(edges, np.arange(1, len(edges)), edges[:-1] + counts // 2)

    def masses(self, lower: Floats, upper: Floats) -> Floats:
        total = np.zeros(len(lower))
        for box, _, _, weights in self._nodes_inside(lower, upper):
            np.add.at(total, box, weights)
        return self._mass_of(total)

    def halves(self, lower: Floats, upper: Floats, axis: Ints) -> tuple[Floats, Floats, Floats]:
        """Bisect boxes as `Law.halves` does, using the cache of earlier bisections if it holds all the boxes."""
        begins = len(axis) == 1 and (lower == self.lower).all() and (upper == self.upper).all()
        if self._splits is None or (begins and self._splits.bytes > MAX_CACHE_BYTES):
            self._splits = Splits(self._rows, self._weights)
        if (found := self._splits.halves(lower, upper, axis)) is None:
            return super().halves(lower, upper, axis)
        return found[0], found[1], self._mass_of(found[2])

    @property
    def rows(self) -> Floats:
        """Return the rows of the table that lie within the box."""
        return self._rows[self._is_in_the_box]

    @property
    def row_masses(self) -> Floats:
        return self._mass_of(self._weights[self._is_in_the_box])

    @property
    def _is_in_the_box(self) -> Bools:
        return np.all((self.lower < self._rows) & (self._rows <= self.upper), axis=1)

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        if self.is_weighted:
            return self._rows[rng.choice(self.samples, count, p=self._weights / self._total)]
        return self._rows[rng.integers(self.samples, size=count)]

    @property
    def definition(self) -> Definition:
        return [f"table {self._rows.shape}", self._rows, *([self._weights] if self.is_weighted else [])]

    def trim(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        least, most = upper.copy(), lower.copy()
        for box, node_lower, node_upper, _ in self._nodes_inside(lower, upper):
            np.minimum.at(least, box, node_lower)
            np.maximum.at(most, box, node_upper)
        return just_below(least), most

    @property
    def has_atoms(self) -> Bools:
        return np.ones(len(self.lower), bool)

    def nearest_atoms(self, x: Floats) -> Floats:
        return self._rows[self._tree.query(self._to_unit_cube(x))[1]]

    def rows_within(self, lower: Floats, upper: Floats) -> Floats:
        rows = self._rows[self._tree.query(self._to_unit_cube(lower / 2 + upper / 2), p=np.inf)[1]]
        # Rounding, or a row on a face, may make the nearest row that of a neighbouring box.
        for k in np.flatnonzero(((rows <= lower) | (rows > upper)).any(axis=1)):
            rows[k] = self._rows[((lower[k] < self._rows) & (self._rows <= upper[k])).all(axis=1).argmax()]
        return rows

    def alphas(self, alpha: float) -> tuple[float, float]:
        """Return probability levels for the bounds on the alpha-quantile, which select rows by their exact ranks."""
        if not self._is_exact:
            return super().alphas(alpha)
        # The double 0.9 is a little more than 9/10, but a level means the decimal that the user wrote. One with many
        # digits, as 5/6 has, was computed, so the bounds hold for every level within its rounding.
        n, decimal = int(self._total), Fraction(repr(alpha))
        rounding = Fraction(0 if float(f"{alpha:.{WRITTEN_DIGITS}g}") == alpha else 2 * EPS)
        first, last = (min(max(math.ceil((decimal + way * rounding) * n), 1), n) for way in (-1, 1))
        return (first - 0.5) / n, (last - 0.5) / n  # Half a row below a rank, rounding cannot matter.

    def _to_unit_cube(self, x: Floats) -> Floats:
        """Map the points x linearly so that the table's box becomes the unit cube."""
        return (x - self.lower) / (self.upper - self.lower)

    def _mass_of(self, weights: Floats) -> Floats:
        """Convert sums of weights to probabilities, in the three-row form of `Law.masses`."""
        mass = weights / self._total
        return with_error(mass, (1 if self._is_exact else self.samples + 4) * EPS * mass)

    def _nodes_inside(self, lower: Floats, upper: Floats) -> Iterator[tuple[Ints, Floats, Floats, Floats]]:
        """Yield, level by level, the largest nodes of the tree that lie wholly inside each box.

        Each item holds the boxes' indices, and the nodes' lower corners, upper corners and weights.
        """
        for start in range(0, len(lower), BOXES_PER_BATCH):
            box: Ints = np.arange(start, min(start + BOXES_PER_BATCH, len(lower)))
            node: Ints = np.zeros_like(box)
            for least, most, weights in self._tree_levels:
                a, b, first, last = lower[box], upper[box], least[node], most[node]
                meets = ((last > a) & (first <= b)).all(axis=1) & (weights[node] > 0)
                inside = meets & ((first > a) & (last <= b)).all(axis=1)
                yield box[inside], first[inside], last[inside], weights[node[inside]]
                cut = meets & ~inside
                box, node = np.repeat(box[cut], 2), (2 * node[cut, None] + np.arange(2)).ravel()


def _scale_to_integers(weights: Floats) -> Floats:
    """Scale decimal weights to whole numbers if possible, so that sums such as 0.9 + 0.05 = 0.95 are exact."""
    for places in range(10):
        units = np.round(weights * 10.0**places)
        if (units / 10.0**places == weights).all() and units.sum() < MAX_INTEGER_TOTAL:
            return units
    return weights
