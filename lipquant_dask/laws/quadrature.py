"""The distribution function of a law that SciPy would integrate numerically, with a bound on its error.

SciPy's quadrature can miss a whole peak and not know. Here the density is integrated over its whole support at once,
so that whatever was missed shows as a total short of 1.
"""

from collections.abc import Callable

import numpy as np

from ..arrays import Floats, Ints

#: The panels are halved until their errors sum to this, or for so many rounds, or until they are so many.
TARGET, MOST_ROUNDS, MOST_PANELS = 1e-10, 60, 600
#: A total further than this from 1 starts a search for a peak, in up to so many panels.
MISSING, MOST_SEARCHED = 1e-4, 50_000
#: The factor on the difference of two rules, which is an estimate of the worse one's error.
SAFETY = 8
RULES = [np.polynomial.legendre.leggauss(order) for order in (10, 5)]


class Quadrature:
    """`centre` and `spread` only say where to look first."""

    def __init__(self, density: Callable[[Floats], Floats], support: Floats, centre: float, spread: float) -> None:
        self._density = density
        edges = centre + spread * np.sinh(np.linspace(-4, 4, 41) + np.linspace(-4, 4, 41) ** 3 / 3)
        edges = np.unique(np.clip(np.append(edges, support[np.isfinite(support)]), *support))
        panels = self._measured(edges[:-1], edges[1:])
        for _ in range(MOST_ROUNDS):
            lower, upper, mass, error = panels
            if error.sum() > TARGET and (len(mass) < MOST_PANELS or error.sum() > MISSING / 100):
                split = error > error.max() / 30
            elif abs(1 - mass.sum()) > MISSING:
                split = np.ones(len(mass), bool)
            else:
                break
            if len(mass) + split.sum() > MOST_SEARCHED:
                break
            middle = lower[split] / 2 + upper[split] / 2
            halves = self._measured(np.append(lower[split], middle), np.append(middle, upper[split]))
            panels = np.concatenate([panels[:, ~split], halves], axis=1)
        lower, upper, mass, error = panels[:, np.lexsort(panels[1::-1])]
        self.edges = np.append(lower, upper[-1])
        self._masses, self._total = mass, float(mass.sum()) or 1.0
        self._below, self._above = np.append(0, mass.cumsum()), np.append(mass[::-1].cumsum()[::-1], 0)
        #: The most by which this law and the true one can differ on any event.
        self.doubt = float(SAFETY * error.sum() + 2 * abs(1 - mass.sum()) + 1e-13)

    def cdf(self, x: Floats) -> Floats:
        x = np.clip(x, self.edges[0], self.edges[-1])
        k = np.searchsorted(self.edges, x, "right") - 1
        return (self._below[k] + self._integral(self.edges[k], x)) / self._total

    def sf(self, x: Floats) -> Floats:
        x = np.clip(x, self.edges[0], self.edges[-1])
        k = np.searchsorted(self.edges, x, "left")
        return (self._above[k] + self._integral(x, self.edges[k])) / self._total

    def ppf(self, mass: Floats) -> Floats:
        panel = np.searchsorted(self._below[1:-1], mass * self._total, "right")
        return self._place(panel, mass * self._total - self._below[panel])

    def isf(self, mass: Floats) -> Floats:
        panel = np.searchsorted(-self._above[1:-1], -mass * self._total)
        return self._place(panel, self._above[panel] - mass * self._total)

    def _place(self, panel: Ints, mass: Floats) -> Floats:
        """Where each panel has this much mass on its left: by Newton's method, within a bracket."""
        shape, panel, mass = np.shape(mass), np.ravel(panel), np.ravel(mass)
        start, lower, upper, whole = self.edges[panel], self.edges[panel], self.edges[panel + 1], self._masses[panel]
        x = lower + (upper - lower) * np.divide(mass, whole, out=np.zeros(len(mass)), where=whole > 0).clip(0, 1)
        todo = np.arange(len(x))
        for _ in range(40):
            excess = self._integral(start[todo], x[todo]) - mass[todo]
            off = np.abs(excess) > 1e-9 * whole[todo]
            if not len(todo := todo[off]):
                break
            excess, here = excess[off], x[todo]
            lower[todo], upper[todo] = np.where(excess < 0, [here, upper[todo]], [lower[todo], here])
            with np.errstate(all="ignore"):
                step = here - excess / self._density(here)
            x[todo] = np.where((lower[todo] < step) & (step < upper[todo]), step, lower[todo] / 2 + upper[todo] / 2)
        return x.reshape(shape)

    def _measured(self, lower: Floats, upper: Floats) -> Floats:
        """Four rows: the ends of these panels, their masses, and the masses' likely errors."""
        fine, coarse = self._integral(lower, upper), self._integral(lower, upper, rule=1)
        return np.array([lower, upper, fine, np.abs(fine - coarse)])

    def _integral(self, lower: Floats, upper: Floats, rule: int = 0) -> Floats:
        nodes, weights = RULES[rule]
        density = self._density((lower[:, None] + np.outer(upper - lower, nodes + 1) / 2).ravel())
        # Where the density overflows, its mass goes missing and is counted as such.
        return np.nan_to_num(density, posinf=0).clip(0).reshape(-1, len(nodes)) @ weights * (upper - lower) / 2
