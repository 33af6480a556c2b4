"""Choosing the Python type in which f is given each input. Within a run, all inputs are held as floats."""

import itertools
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from ...common.arrays import Bools
from ...common.codes import Types, code_of
from ...laws.choice import Choice
from ...laws.scenarios import Scenarios
from ...laws.scipy_adapter import is_distribution, is_number
from ...laws.seed import Seed
from ..problem import Problem
from .labels import columns_of
from .order import listing

#: Whole numbers with no type of their own are passed as integers only below this size. Larger ones, such as a modulus
#: in pascals, are unlikely to be counts.
LARGEST_COUNT = 2**31


def types_of(
    problem: Problem, law: Any, names: Sequence[str], constants: Mapping[str, Any], vectorized: bool
) -> tuple[Types, list[str]]:
    """Return the type in which f is given each input, and notes on inferred integers and on possible overflow.

    `law` is the distribution as the user gave it, and `constants` has the values of those of its columns that are
    fixed.
    """
    whole, is_small = problem.lattice.whole_inputs(), np.abs(problem.box).max(axis=0) < LARGEST_COUNT
    parts = problem.marginals[: len(names)] or _typed_columns(law, names)
    listed: dict[int, dict[float, int | str]] = {}
    counts, inferred = [], []
    for k, (name, part) in enumerate(zip(names, parts, strict=True)):
        part = constants.get(name, part)
        if isinstance(part, Choice) or is_number(part):
            values = part.values if isinstance(part, Choice) else [part]
            listed[k] = {code_of(x): x for x in values if isinstance(x, str)}
            listed[k] |= {float(x): int(x) for x in values if isinstance(x, Integral)}
            is_integer: bool | None = all(isinstance(x, Integral) for x in values)
        else:
            is_integer = isinstance(part, Seed) or (whole[k] and _has_integer_type(part))
        if is_integer is None and is_small[k]:
            inferred.append(name)
        if is_integer or name in inferred:
            counts.append(k)
    notes = [f"f is given {listing(inferred)} as integers, since all the values are whole."] if inferred else []
    seeds = tuple(np.flatnonzero(problem.law.seeds).tolist())
    booleans = tuple(k for k in counts if isinstance(parts[k], np.ndarray) and parts[k].dtype == bool)
    types = Types(tuple(counts), listed, seeds, booleans)
    if vectorized and (large := listing(list(itertools.compress(names, may_overflow(problem, types))))):
        notes.append(
            f"f is given {large} as 64-bit integers, which NumPy can wrap in silence. If in doubt, give floats."
        )
    return types, notes


def may_overflow(problem: Problem, types: Types) -> Bools:
    """Return whether each input is an integer so large that a product of a few could overflow 64 bits."""
    is_large = np.abs(problem.box).max(axis=0) > 2**10
    return np.isin(np.arange(problem.d), types.counts) & is_large & ~problem.law.seeds


def _typed_columns(table: Any, names: Sequence[str]) -> list[Any]:
    """Return, for each input, the array whose dtype shows its type, or None if there is none.

    An unlabelled array has one dtype for all its columns, so a dtype of floats says nothing about any one input.
    """
    if columns := columns_of(table):
        return [np.asarray(column) for column in columns.in_order(names, "The distribution")]
    table = table.table if isinstance(table, Scenarios) else table
    return [table if isinstance(table, np.ndarray) and table.dtype.kind in "iu" else None] * len(names)


def _has_integer_type(part: Any) -> bool | None:
    """Return whether a column or a discrete distribution of whole values has an integer type, or None if unknown."""
    values = part if isinstance(part, np.ndarray) else getattr(getattr(part, "dist", part), "xk", None)
    if values is None:
        return is_distribution(part) or None
    return None if values.dtype.kind == "O" else values.dtype.kind in "iub"
