"""Conversion of the caller's `law` argument, in any of its accepted forms, to a `Law`."""

import contextlib
import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from ..common.arrays import real_array
from .base import Law
from .choice import texts_in
from .copula import Joint
from .correlated_normal import Correlated
from .definition import sampler_definition
from .independent import Independent
from .openturns_adapter import Dependent, convert_marginal, converted, is_openturns, is_same_law
from .sampler_only import Drawn, can_be_drawn_from, sampler_of
from .scenarios import Scenarios
from .scipy_adapter import is_distribution, is_number
from .seed import Seed
from .table import Samples
from .transformed import IndependentGroups, WithCopula
from .user_masses import Custom

MULTIVARIATE_NORMAL = type(stats.multivariate_normal())


def private_copy(source: Any) -> Any:
    """Return a copy of the caller's distribution, so that their later changes to it do not affect the run.

    If no faithful deep copy can be made, a list is copied shallowly and anything else is returned as it is.
    """
    if isinstance(source, Law):
        return source
    # A user-defined distribution may hold a file or a lock, which cannot be copied.
    with contextlib.suppress(Exception):
        if is_same_law(source, copied := copy.deepcopy(source)):
            return copied
    return copy.copy(source) if isinstance(source, list) else source


def marginals_in(source: Any) -> list[Any]:
    """Return the caller's own distribution or constant for each input, or an empty list if `source` lists none.

    Within a list, None stands for each input of a joint distribution that does not expose its marginals.
    """
    if isinstance(source, Joint | Dependent | Law):
        return getattr(source, "marginals", [])
    if is_distribution(source) or is_number(source):
        return [source]
    if isinstance(source, list | tuple) and any(
        is_distribution(x) or can_be_drawn_from(x) or is_openturns(x) for x in source
    ):
        return [each for part in source for each in marginals_in(part) or [None] * len(as_law(part, 1e-3).seeds)]
    return []


def _mark_seeds_and_texts(law: Law, marginals: Sequence[Any]) -> Law:
    """Record on `law` which of its inputs are random seeds and which are text, and return it."""
    law.seeds = np.array([isinstance(each, Seed) for each in marginals])
    law.choices = tuple(map(texts_in, marginals))
    return law


def as_law(source: Any, tail_mass: float) -> Law:
    """Convert the caller's distribution to a `Law`. An unbounded one leaves about `tail_mass` outside its box."""
    if isinstance(source, Law):
        return source
    if isinstance(source, Scenarios):
        return Samples(source.table, source.weights)
    if is_openturns(source):
        source = converted(source)
    elif isinstance(source, list | tuple) and any(hasattr(each, "computeCDF") for each in source):
        source = [convert_marginal(each) if is_openturns(each) else each for each in source]
    if hasattr(source, "box") and hasattr(source, "mass"):
        return Custom(source)
    if isinstance(source, MULTIVARIATE_NORMAL):
        return Correlated(real_array(source.mean, "law.mean"), real_array(source.cov, "law.cov"), tail_mass)
    if is_distribution(source):
        return as_law([source], tail_mass)
    if isinstance(source, Joint | Dependent):
        return _mark_seeds_and_texts(WithCopula(source, tail_mass), source.marginals)
    if can_be_drawn_from(source):
        return Drawn(sampler_of(source), sampler_definition(source))
    if isinstance(source, list | tuple) and any(can_be_drawn_from(x) and not is_distribution(x) for x in source):
        parts = [Independent([part], tail_mass) if is_number(part) else as_law(part, tail_mass) for part in source]
        return IndependentGroups(parts)
    if isinstance(source, list | tuple) and any(map(is_distribution, source)):
        return _mark_seeds_and_texts(Independent(source, tail_mass), source)
    if not isinstance(source, list | tuple) and not hasattr(source, "__array__"):
        raise TypeError(
            "law must be a SciPy distribution, a list of them, a stats.multivariate_normal, an (n, d) array "
            f"of samples, or an object with rvs or with box and mass, not {source!r:.80}."
        )
    if isinstance(source, list | tuple) and any(isinstance(getattr(each, "name", None), str) for each in source):
        raise ValueError("law is a list of named columns, which would be taken as rows. Give a DataFrame of them.")
    rows = real_array(source, "law, as an array of samples,")
    if rows.ndim not in (1, 2) or not rows.size:
        raise ValueError(f"law must list distributions or have the shape (n, d), not {rows.shape}.")
    return Samples(rows.reshape(len(rows), -1))
