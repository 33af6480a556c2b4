"""Tables of scenarios with weights or missing values, and heuristics that detect either when it was not declared.

A gap is a missing value, and a gap code is a number such as -99.99 that a data set writes in its place.
"""

import contextlib
import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..common.arrays import Floats, real_array
from .quoted import percentage

#: These patterns match the names of columns that hold probabilities, and of those that often hold weights.
PROBABILITY_NAMES = r"prob|probs|probabilit\w+|proportions?|cdf|cumulative|exceedance|wahrscheinlichkeit\w*"
WEIGHT_NAMES = (
    rf"{PROBABILITY_NAMES}|weights?|wts?|wgts?|likelihood|chance|freq|frequency|counts?|multiplicity|gewicht\w*|poids"
)
#: This matches the usual codes for a missing value: runs of digits as in -99.99 and 9999, the -999.25 of well logs, and
#: huge numbers such as the limits of numeric types.
MISSING_VALUE_CODE = re.compile(
    r"-?99+(\.9+|\.25)?|-9(\.9+)?|-?([78])\3{3,}|-?(1|9\.9\d*|3\.40\d*)e\+(20|3\d)|-?3276[78]|65535|-?2\.147484e\+09"
)


class Scenarios:
    """A table whose rows are the possible inputs, with a weight for each row or with codes for missing values.

    Parameters
    ----------
    table : DataFrame, dict of columns, or (n, d) array
    weights : str, list of numbers, or False, optional
        The name of the column that holds the weights, or the weights themselves. The probabilities are in proportion
        to them. False says that all rows are equally likely, though a column looks like weights.
    missing : list of numbers, optional
        The codes that mark a missing value, such as ``[-99.99]`` or ``[math.nan]``. A row that lacks an input is left
        out. An empty list says that no value is missing, even if one looks like such a code.
    labels : str, list of str, or dict, optional
        The names of the columns that label the rows and are not inputs, or a dict of such columns. By default they are
        the columns of dates or names, and a DataFrame's own index.
    """

    #: If rows were left out, this has the position of each remaining row in the user's table.
    row_numbers: list[int] | None = None

    def __init__(self, table: Any, weights: Any = None, missing: Any = None, labels: Any = None) -> None:
        if weights is True:
            raise TypeError('weights must name a column, as in weights="probability", or list the weights.')
        self.table, self.weights = table, weights
        self.labels: Any = [labels] if isinstance(labels, str) else labels
        self.missing = None if missing is None else real_array(missing, "missing", gaps=True).ravel()

    def __repr__(self) -> str:
        return f"Scenarios({len(self.table):,} rows)" if hasattr(self.table, "shape") else "Scenarios(...)"

    def resolved(self, rows: Any, weights: Any, labels: Mapping[str, Sequence[str]] | None) -> "Scenarios | Floats":
        """Return the rows that have no missing value and a positive weight.

        The result is a plain array if it has all the rows, with no weights and no `labels`, and otherwise a
        `Scenarios`.
        """
        codes = np.empty(0) if self.missing is None else self.missing
        rows = real_array(rows, "The table", gaps=bool(np.isnan(codes).any()))
        if rows.ndim not in (1, 2) or not rows.size:
            raise ValueError(f"The table must have the shape (n, d), not {rows.shape}.")
        rows = rows.reshape(len(rows), -1)
        kept = ~(is_a_gap(rows, codes.tolist()) | np.isnan(rows)).any(axis=1)
        if weights is not None and weights is not False:
            if (weights := as_weights(weights, gaps=bool(np.isnan(codes).any()))).shape != (len(rows),):
                raise ValueError(f"Give one weight for each of the {len(rows):,} rows.")
            weights[is_a_gap(weights, codes.tolist()) | np.isnan(weights)] = 0
            name = self.weights if isinstance(self.weights, str) else getattr(self.weights, "name", None)
            check_weights(weights, name if isinstance(name, str) else "")
            _refuse_a_summary_row(rows, weights)
            kept &= weights > 0
        if not kept.any():
            raise ValueError("Every row of the table has a gap, or no weight.")
        if any(len(texts) != len(rows) for texts in (labels or {}).values()):
            raise ValueError(f"Give one label for each of the {len(rows):,} rows.")
        own = {name: list(itertools.compress(texts, kept)) for name, texts in (labels or {}).items()}
        table = Scenarios(rows[kept], weights[kept] if isinstance(weights, np.ndarray) else None, (), own)
        table.row_numbers = self.row_numbers if kept.all() else np.flatnonzero(kept).tolist()
        return table if own or table.row_numbers or table.weights is not None else table.table


def is_a_gap(values: Floats, codes: Sequence[float]) -> np.ndarray:
    """Return whether each value is one of the missing-value codes, which may have been stored in single precision."""
    with np.errstate(over="ignore"):
        return np.isin(values, [*codes, *np.array(codes, np.float32).tolist()])


def as_weights(column: Any, gaps: bool) -> Floats:
    """Return these weights as numbers. A spreadsheet may have saved them as percentages."""
    if np.ndim(column) == 1 and all(isinstance(cell, str) for cell in column):
        column = [cell if (part := percentage(cell)) is None else part for cell in column]
    return real_array(column, "weights", gaps=gaps)


def holds_the_weights(name: str, column: Any, weights: Any) -> bool:
    """Return whether `weights` names this column or was taken from it, in which case the column is not an input."""
    if isinstance(weights, str | bool | None):
        return weights == name
    with contextlib.suppress(ValueError, TypeError), np.errstate(all="ignore"):
        ours, theirs = as_weights(column, gaps=True), as_weights(weights, gaps=True)
        is_named = may_be_weights(name) or getattr(weights, "name", None) == name
        return is_named and np.allclose(ours / np.nansum(ours), theirs / np.nansum(theirs), 1e-6, 0, equal_nan=True)
    return False


def check_weights(weights: Floats, name: str) -> None:
    """Raise unless the weights are valid. If the column's name says that they are probabilities, they must sum to 1.

    Percentages that sum to 100 are accepted too, and either sum may be off by 2%.
    """
    if weights.min() < 0 or not 0 < weights.sum() < np.inf:
        raise ValueError("No weight may be negative, and not all may be zero.")
    if _name_matches(name, PROBABILITY_NAMES) and not _sums_to_one(weights, 0.02):
        raise ValueError(
            f"The column {name!r} sums to {weights.sum():.6g}. It must hold each scenario's own probability: not a "
            "cumulative one, with no row of totals, and with no scenario left out."
        )


def _refuse_a_summary_row(rows: Floats, weights: Floats) -> None:
    """Raise if the first or the last row looks like a row of totals.

    Such a row has a weight equal to the sum of all the other weights. In addition, either it holds the mean or the sum
    of the other rows, or the other weights already add up to a probability of 1.
    """
    for k, place in ((0, "first"), (-1, "last")) if len(rows) > 2 else ():
        others, their_weights = np.delete(rows, k, axis=0), np.delete(weights, k)
        if weights[k] > 0 and np.isclose(weights[k], their_weights.sum(), rtol=2e-3):
            is_their_mean = np.allclose(rows[k], np.average(others, axis=0, weights=their_weights), rtol=0.02)
            if is_their_mean or np.allclose(rows[k], others.sum(axis=0)) or _sums_to_one(their_weights, 2e-3):
                raise ValueError(
                    f"The {place} row has the weight of all the others, so it may sum them up. If it does, delete it. "
                    "If it is a scenario, move it among the others."
                )


def looks_like_weights(name: str, column: Floats, is_an_input: bool) -> bool:
    """Return whether a column seems to hold the rows' weights, judging by its name or its sum.

    The test is stricter for a model input, which may well be a physical weight or a frequency.
    """
    column = column[~np.isnan(column)]
    if not len(column) or column.min() < 0 or not np.ptp(column):
        return False
    if _name_matches(name, PROBABILITY_NAMES if is_an_input else WEIGHT_NAMES) or name.lower() in ("count", "counts"):
        return True
    return _sums_to_one(column, 0.02) if may_be_weights(name) else not is_an_input and _sums_to_one(column, 2e-3)


def is_named_as_weights(name: str) -> bool:
    return _name_matches(name, WEIGHT_NAMES)


def may_be_weights(name: str) -> bool:
    """Return whether the column name suggests weights, even if only weakly, as "p" or "share" does."""
    return is_named_as_weights(name) or bool(re.fullmatch(r"(?i)p|w|pr|p\(.*\)|pct|percent(age)?|share|%", name))


def _name_matches(name: str, words: str) -> bool:
    """Return whether any word of the column name, in lower case, matches the regular expression `words`."""
    return any(re.fullmatch(words, word.lower()) for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name))


def _sums_to_one(column: Floats, tolerance: float) -> bool:
    """Return whether the column sums to 1, or as percentages to 100, within this relative tolerance."""
    return any(abs(column.sum() / whole - 1) <= tolerance for whole in (1, 100))


def likely_gap_code(column: Floats) -> float | None:
    """Return a value in the column that is probably a code for missing data, or None if there is no such value.

    The value must be a usual code at an end of the column's range. It must also be far from the other values, or be
    negative when none of them is.
    """
    values = np.unique(column[np.isfinite(column)])
    is_a_code = np.zeros(len(values), bool)
    for k in {*range(min(len(values), 3)), *range(max(len(values) - 3, 0), len(values))}:
        is_a_code[k] = bool(MISSING_VALUE_CODE.fullmatch(f"{values[k]:.7g}"))
    if not is_a_code.any() or len(others := values[~is_a_code]) < 2:
        return None
    low, high = np.quantile(others, [0.05, 0.95])
    is_far = (values < others[0] - (high - low) / 2) | (values > others[-1] + (high - low) / 2)
    is_far |= (values < 0) & (others[0] >= 0)
    return next(iter(values[is_a_code & is_far].tolist()), None)


def undeclared_gap_code(column: Floats, declared: Sequence[float] | None) -> float | None:
    """Return a probable missing-value code that is not among the `declared` ones, or None.

    An empty `declared` states that no value is missing, and so turns the check off.
    """
    if declared is not None and not len(declared):
        return None
    return likely_gap_code(column[~is_a_gap(column, declared or ())])
