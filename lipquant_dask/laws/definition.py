"""What defines a law, so that the draws of an earlier run are scored only under the law that they came from."""

from typing import Any, TypeAlias

import numpy as np
from scipy import stats

from ..arrays import Floats

#: Names and numbers. None stands for a part that is code, which only its draws can tell from another.
Definition: TypeAlias = list[str | Floats | None]


class Derived:
    """A law of one input that is computed from another, and so knows more of its errors than SciPy's do."""

    #: As `Law.doubt` and `Law.magnitude`.
    stated_doubt: float
    magnitude: float

    @property
    def definition(self) -> Definition:
        raise NotImplementedError

    def tail_errors(self, x: Floats, is_lower: bool) -> Floats:
        """Bounds on those of its `cdf`, or else of its `sf`."""
        raise NotImplementedError


def in_digits(numbers: Any) -> str:
    """Thirteen of each, since a parameter that is computed may differ in its last bits on another processor."""
    return " ".join(f"{x + 0.0:.12e}" for x in np.ravel(numbers).tolist())


def named_family(name: str) -> Any:
    """SciPy's distribution of one input with this name, or None."""
    family = vars(stats).get(name)
    return family if isinstance(family, stats.rv_continuous | stats.rv_discrete) else None


def of_a_distribution(source: Any) -> Definition:
    """Of one input. A frozen distribution has all its parameters by keyword."""
    family = getattr(source, "dist", source)
    if type(family) is stats.rv_histogram:
        name = f"histogram {in_digits(family._hbins)} {in_digits(family._hpdf)}"
    elif type(family) is type(named_family(getattr(family, "name", ""))):
        name = f"{family.name} {getattr(family, 'parameterization', '')} {in_digits([family.a, family.b])}"
    elif type(source).__module__ == stats.Normal.__module__:
        name = type(source).__name__
    else:
        return [None]
    given = {"loc": 0, "scale": 1} | getattr(source, "kwds", getattr(source, "_original_parameters", {}))
    return [name, *(f"{key} {in_digits(given[key])}" for key in sorted(given))]


def of_a_sampler(source: Any) -> Definition:
    if type(source) is stats.gaussian_kde:
        return ["kde", source.dataset, in_digits(source.weights), in_digits(source.covariance)]
    return [None]
