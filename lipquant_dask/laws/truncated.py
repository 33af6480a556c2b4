"""A continuous law, given that it lies between two ends."""

from typing import Any

import numpy as np
from scipy import stats

from ..arrays import Floats
from .definition import Definition, Derived, in_digits
from .marginal_masses import as_marginal

#: With less of the whole law than this between the ends, or with that mass known worse than this, they are refused.
LEAST_MASS, WORST_ERROR = 1e-200, 1e-6


class Truncated(Derived, stats.rv_continuous):  # type: ignore[misc]
    """Its masses are differences of the whole law's, and carry their errors. `stats.truncate` does not bound those."""

    def __init__(self, whole: Any, low: float, high: float) -> None:
        self.whole, self._marginal = whole, as_marginal(whole, 1e-3, "The law")
        least, most = self._marginal.support.tolist()
        stats.rv_continuous.__init__(self, a=max(low, least), b=min(high, most), name="truncated")
        self._kept, self._error_of_kept = (float(each[0]) for each in self._between(self.a, self.b))
        if not self._kept > max(LEAST_MASS, (self._error_of_kept + self._marginal.doubt) / WORST_ERROR):
            raise ValueError(f"The law has no mass from {low:g} to {high:g}, or too little to compute with.")
        self.stated_doubt, self.magnitude = 2 * self._marginal.doubt / self._kept, self._marginal.magnitude

    def __reduce__(self) -> tuple[Any, ...]:
        return Truncated, (self.whole, self.a, self.b)

    def __repr__(self) -> str:
        return f"<{self.whole.dist.name} law, cut to [{self.a:g}, {self.b:g}]>"

    @property
    def definition(self) -> Definition:
        return ["truncated", in_digits([self.a, self.b]), *self._marginal.distribution.definition]

    def tail_errors(self, x: Floats, is_lower: bool) -> Floats:
        mass, error = self._between(self.a, x) if is_lower else self._between(x, self.b)
        return 2 * (error + mass * self._error_of_kept / self._kept) / self._kept

    def _between(self, lower: Any, upper: Any) -> tuple[Floats, Floats]:
        lower, upper = (np.array(each, float).ravel() for each in np.broadcast_arrays(lower, upper))
        return self._marginal.between(lower, upper, self._marginal.tails(lower), self._marginal.tails(upper))

    def _pdf(self, x: Floats) -> Floats:
        return self.whole.pdf(x) / self._kept

    def _cdf(self, x: Floats) -> Floats:
        return self._between(self.a, x)[0].reshape(np.shape(x)) / self._kept

    def _sf(self, x: Floats) -> Floats:
        return self._between(x, self.b)[0].reshape(np.shape(x)) / self._kept

    def _ppf(self, mass: Floats) -> Floats:
        return self._beyond(self.a, mass * self._kept)

    def _isf(self, mass: Floats) -> Floats:
        return self._beyond(self.b, -mass * self._kept)

    def _beyond(self, end: float, mass: Floats) -> Floats:
        """Where so much more of the whole law lies below than does at this end. Each is found from its nearer tail."""
        below, above = self._between(-np.inf, end)[0] + mass, self._between(end, np.inf)[0] - mass
        x, is_lower, whole = np.empty(below.shape), below < above, self._marginal.distribution
        x[is_lower], x[~is_lower] = whole("ppf", below[is_lower].clip(0)), whole("isf", above[~is_lower].clip(0))
        return x.clip(self.a, self.b).reshape(np.shape(mass))
