"""One face for SciPy's two kinds of distribution."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import stats

from .arrays import Floats

NEWER_NAMES = {"sf": "ccdf", "ppf": "icdf", "isf": "iccdf"}


def is_distribution(candidate: object) -> bool:
    return hasattr(candidate, "support") and (hasattr(candidate, "sf") or hasattr(candidate, "ccdf"))


class Distribution:
    """A checked distribution of one input.

    A discrete one is kept apart from its `loc`, so that it can be asked at exactly its atoms.
    """

    def __init__(self, source: Any, name: str) -> None:
        if not is_distribution(source) or isinstance(source, type):
            raise TypeError(
                f"{name} must be a SciPy distribution of one input, such as stats.norm(0, 1), not {source!r:.80}."
            )
        family = getattr(source, "dist", source)
        self.discrete = any(base.__name__ in ("rv_discrete", "DiscreteDistribution") for base in type(family).__mro__)
        #: Whether SciPy has no formula for the cdf, and integrates the density.
        self.integrated = getattr(type(family), "_cdf", None) is stats.rv_continuous._cdf
        self.table = np.asarray(family.xk, dtype=float) if hasattr(family, "xk") else None
        self.loc, self._source = 0.0, source
        try:
            support = np.asarray(source.support())
        except TypeError:
            raise TypeError(f"{name} lacks its parameters: write stats.beta(2, 3), not stats.beta.") from None
        if support.shape != (2,):
            raise ValueError(f"{name} has arrays as parameters. Give a list with one distribution for each input.")
        if np.isnan(support).any():
            raise ValueError(f"{name} has parameters that SciPy refuses, such as a scale that is not positive.")
        if family is not source:
            names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
            # With parameters in single precision, SciPy would round the support to single precision too.
            given = {
                key: np.asarray(x).tolist() for key, x in (*zip(names, source.args, strict=False), *source.kwds.items())
            }
            self.loc = float(given.pop("loc", 0) if self.discrete else given.get("loc", 0))
            self._source = family(**given)
        elif support.dtype in (np.float32, np.float16):
            raise TypeError(f"{name} has parameters in single precision. Convert each with float().")
        self.support = np.asarray(self._source.support(), dtype=float)

    def __call__(self, method: str, x: Any) -> Floats:
        """`method` is one of "pdf", "pmf", "cdf", "sf", "ppf" and "isf"."""
        function = getattr(self._source, method if hasattr(self._source, method) else NEWER_NAMES[method])
        with np.errstate(all="ignore"):
            return np.asarray(function(x), dtype=float)
