"""A continuous distribution that is truncated to an interval, that is, conditioned on lying in it."""

from typing import Any

import numpy as np
from scipy import stats

from ..common.arrays import Floats
from .definition import Definition, Derived, in_digits
from .marginal_masses import as_marginal

#: A truncation is refused if it keeps less than this mass, or if the relative error of the kept mass is more than this.
#: Every probability is divided by that mass, which magnifies its error.
MIN_KEPT_MASS, MAX_RELATIVE_ERROR = 1e-200, 1e-6


class Truncated(Derived, stats.rv_continuous):  # type: ignore[misc]
    """The distribution `whole`, truncated to the interval from `low` to `high`, with bounds on its errors.

    Its masses are differences of the tail probabilities of `whole`, and inherit their errors. `stats.truncate` is not
    used, because it does not bound those errors.
    """

    def __init__(self, whole: Any, low: float, high: float) -> None:
        self.whole, self._marginal = whole, as_marginal(whole, 1e-3, "The distribution")
        least, most = self._marginal.support.tolist()
        stats.rv_continuous.__init__(self, a=max(low, least), b=min(high, most), name="truncated")
        self._kept_mass, self._kept_mass_error = (float(each[0]) for each in self._untruncated_mass(self.a, self.b))
        if not self._kept_mass > max(
            MIN_KEPT_MASS, (self._kept_mass_error + self._marginal.doubt) / MAX_RELATIVE_ERROR
        ):
            raise ValueError(f"The distribution has no mass from {low:g} to {high:g}, or too little to compute with.")
        self.stated_doubt, self.magnitude = 2 * self._marginal.doubt / self._kept_mass, self._marginal.magnitude

    def __reduce__(self) -> tuple[Any, ...]:
        return Truncated, (self.whole, self.a, self.b)

    def __repr__(self) -> str:
        return f"<{self.whole.dist.name} distribution, cut to [{self.a:g}, {self.b:g}]>"

    @property
    def definition(self) -> Definition:
        return ["truncated", in_digits([self.a, self.b]), *self._marginal.distribution.definition]

    def tail_errors(self, x: Floats, is_lower: bool) -> Floats:
        mass, error = self._untruncated_mass(self.a, x) if is_lower else self._untruncated_mass(x, self.b)
        return 2 * (error + mass * self._kept_mass_error / self._kept_mass) / self._kept_mass

    def _untruncated_mass(self, lower: Any, upper: Any) -> tuple[Floats, Floats]:
        """Return the mass of each (lower, upper] under the untruncated distribution, and a bound on its error."""
        lower, upper = (np.array(each, float).ravel() for each in np.broadcast_arrays(lower, upper))
        return self._marginal.between(lower, upper, self._marginal.tails(lower), self._marginal.tails(upper))

    def _pdf(self, x: Floats) -> Floats:
        return self.whole.pdf(x) / self._kept_mass

    def _cdf(self, x: Floats) -> Floats:
        return self._untruncated_mass(self.a, x)[0].reshape(np.shape(x)) / self._kept_mass

    def _sf(self, x: Floats) -> Floats:
        return self._untruncated_mass(x, self.b)[0].reshape(np.shape(x)) / self._kept_mass

    def _ppf(self, mass: Floats) -> Floats:
        return self._point_at_mass_from(self.a, mass * self._kept_mass)

    def _isf(self, mass: Floats) -> Floats:
        return self._point_at_mass_from(self.b, -mass * self._kept_mass)

    def _point_at_mass_from(self, end: float, mass: Floats) -> Floats:
        """Return the points where the untruncated cdf exceeds its value at `end` by `mass`, which may be negative.

        Each point is found from its nearer tail, for accuracy.
        """
        below, above = self._untruncated_mass(-np.inf, end)[0] + mass, self._untruncated_mass(end, np.inf)[0] - mass
        x, is_lower, whole = np.empty(below.shape), below < above, self._marginal.distribution
        x[is_lower], x[~is_lower] = whole("ppf", below[is_lower].clip(0)), whole("isf", above[~is_lower].clip(0))
        return x.clip(self.a, self.b).reshape(np.shape(mass))
