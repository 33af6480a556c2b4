"""The law that gives equal mass to each row of a table."""

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np
from scipy.spatial import KDTree

from ..arrays import EPS, Bools, Floats, Ints, just_below
from .base import Law, with_error
from .definition import Definition
from .table_splits import Splits

BOXES_AT_ONCE = 20_000
#: Beyond so many bytes, the boxes that were halved are forgotten.
MOST_REMEMBERED = 600 * 2**20


class Samples(Law):
    """Counts rows in boxes exactly, through a binary tree of bounding boxes.

    SciPy's k-d tree gives the order of the rows, but it counts only in closed cubes.
    """

    samples: int

    def __init__(self, rows: Floats) -> None:
        self._rows, self.samples = rows, len(rows)
        self.lower, self.upper = just_below(rows.min(axis=0)), rows.max(axis=0)
        self.magnitude = np.zeros(rows.shape[1])
        self._tree = KDTree(self._scaled(rows), leafsize=4)
        ordered = rows[self._tree.indices]
        self._layers = []
        self._splits: Splits | None = None
        edges = np.array([0, len(rows)])
        while True:
            starts, counts = np.minimum(edges[:-1], len(rows) - 1), np.diff(edges)
            corners = np.minimum.reduceat(ordered, starts), np.maximum.reduceat(ordered, starts)
            self._layers.append((*corners, counts))
            if counts.max() == 1:
                break
            edges = np.insert(edges, np.arange(1, len(edges)), edges[:-1] + counts // 2)

    def masses(self, lower: Floats, upper: Floats) -> Floats:
        total = np.zeros(len(lower))
        for box, _, _, counts in self._contents(lower, upper):
            np.add.at(total, box, counts.astype(float))
        return self._mass_of(total)

    def halves(self, lower: Floats, upper: Floats, axis: Ints) -> tuple[Floats, Floats, Floats]:
        begins = len(axis) == 1 and (lower == self.lower).all() and (upper == self.upper).all()
        if self._splits is None or (begins and self._splits.bytes > MOST_REMEMBERED):
            self._splits = Splits(self._rows)
        if (found := self._splits.halves(lower, upper, axis)) is None:
            return super().halves(lower, upper, axis)
        return found[0], found[1], self._mass_of(found[2])

    @property
    def rows(self) -> Floats:
        """Those within the box."""
        return self._rows[((self.lower < self._rows) & (self._rows <= self.upper)).all(axis=1)]

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        return self._rows[rng.integers(self.samples, size=count)]

    @property
    def definition(self) -> Definition:
        return [f"table {self._rows.shape}", self._rows]

    def trim(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        least, most = upper.copy(), lower.copy()
        for box, node_lower, node_upper, _ in self._contents(lower, upper):
            np.minimum.at(least, box, node_lower)
            np.maximum.at(most, box, node_upper)
        return just_below(least), most

    @property
    def has_atoms(self) -> Bools:
        return np.ones(len(self.lower), bool)

    def nearest_atoms(self, x: Floats) -> Floats:
        return self._rows[self._tree.query(self._scaled(x))[1]]

    def alphas(self, alpha: float) -> tuple[float, float]:
        # Half a row short of the quantile's rank, rounding cannot matter. The double 0.9 is a little more
        # than 9/10, so of ten rows it names the tenth where people mean the ninth: the bounds hold for both.
        n = self.samples
        ranks = [math.ceil(exact) for exact in (Fraction(alpha) * n, Fraction(repr(alpha)) * n, alpha * n)]
        return (min(ranks) - 0.5) / n, (max(ranks) - 0.5) / n

    def _scaled(self, x: Floats) -> Floats:
        return (x - self.lower) / (self.upper - self.lower)

    def _mass_of(self, counts: Floats | Ints) -> Floats:
        mass = counts / self.samples
        return with_error(mass, EPS * mass)

    def _contents(self, lower: Floats, upper: Floats) -> Iterator[tuple[Ints, Floats, Floats, Ints]]:
        """The largest nodes inside each box: the box's number, and the node's corners and count."""
        for start in range(0, len(lower), BOXES_AT_ONCE):
            box: Ints = np.arange(start, min(start + BOXES_AT_ONCE, len(lower)))
            node: Ints = np.zeros_like(box)
            for least, most, counts in self._layers:
                a, b, first, last = lower[box], upper[box], least[node], most[node]
                meets = ((last > a) & (first <= b)).all(axis=1) & (counts[node] > 0)
                inside = meets & ((first > a) & (last <= b)).all(axis=1)
                yield box[inside], first[inside], last[inside], counts[node[inside]]
                cut = meets & ~inside
                box, node = np.repeat(box[cut], 2), (2 * node[cut, None] + np.arange(2)).ravel()
