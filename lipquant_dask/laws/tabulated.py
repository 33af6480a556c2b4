"""The law of one input, cut once into many short intervals, so that masses are looked up and not computed."""

import numpy as np

from ..arrays import Bools, Floats, Ints
from .marginal_masses import NORMAL_SCORES, Marginal

#: Edges are spaced evenly along the side, and half as many again evenly in normal scores, which suits skewed laws.
EDGES = 2**14
#: Fewer where each costs a quadrature, or a sum over the atoms up to it.
COSTLY_EDGES = 2**9


class Tabulated:
    """Interval k is (`edges[k]`, `edges[k + 1]`]. All its mass lies in (`starts[k]`, `ends[k]`]."""

    def __init__(self, marginal: Marginal, lower: float, upper: float) -> None:
        distribution = marginal.distribution
        count = COSTLY_EDGES if distribution.quadrature else EDGES
        even = COSTLY_EDGES if distribution.discrete and upper - lower > EDGES else count
        scores = np.linspace(NORMAL_SCORES[0], NORMAL_SCORES[-1], count // 2)
        places = np.append(np.linspace(lower, upper, even), np.interp(scores, NORMAL_SCORES, marginal.at_normal_scores))
        self.edges = np.unique(np.append(marginal.nearest_atom(places), [lower, upper]).clip(lower, upper))
        self.starts, self.ends = marginal.trim(self.edges[:-1], self.edges[1:])
        self._firsts = np.nextafter(self.starts, np.inf)
        self._marginal, self._tails = marginal, marginal.tails(self.edges)

    def __len__(self) -> int:
        return len(self.ends)

    def masses(self, start: Ints, end: Ints) -> tuple[Floats, Floats]:
        """The mass between each two edges, and a bound on its error."""
        edges, tails = self.edges, self._tails
        return self._marginal.between(edges[start], edges[end], tails.take(start, axis=1), tails.take(end, axis=1))

    def edges_short_of(self, x: Floats, forwards: Bools) -> Ints:
        """For each x, the edge before which lie all the intervals that do not pass it, going forwards or back."""
        edges = np.empty(len(x), np.intp)
        edges[forwards] = np.searchsorted(self.ends, x[forwards], "right")
        edges[~forwards] = np.searchsorted(self._firsts, x[~forwards])
        return edges

    def core(self, mass: float) -> tuple[int, int]:
        """The two edges beyond each of which lies about this mass, at most."""
        tail, count = self._tails[0], len(self)
        below_median = np.count_nonzero(self.edges < self._marginal.median)
        start = int(np.searchsorted(tail[:below_median], tail[0] + mass)) - 1
        end = int(below_median + np.searchsorted(tail[below_median:], tail[-1] - mass))
        start = min(max(start, 0), count - 1)
        return start, min(max(end, start + 1), count)
