"""Type aliases for arrays, and the few floating-point operations that every part of the package needs."""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.intp]
Bools: TypeAlias = NDArray[np.bool_]

EPS = float(np.finfo(float).eps)
#: This is roughly the relative change in a value when a sum is taken in another order, or on another processor.
SUMMATION_RTOL = 64 * EPS
#: Larger magnitudes, such as those that stand for infinity, are clipped to this before a surrogate is fitted, so that
#: sums with them stay finite.
LARGEST = 1e250
#: The numbers and arrays of these packages have no units, so converting them to doubles keeps their meaning.
PLAIN_PACKAGES = {"builtins", "array", "decimal", "fractions", "numpy", "mpmath", "sympy", "polars", "pyarrow"}
PLAIN_PACKAGES |= {"openturns", "casadi", "torch", "jax", "jaxlib", "tensorflow", "dask", "lipquant_dask"}
#: `in_blocks` cuts an array of more than the first number of entries into blocks of the second.
LARGE_ENTRIES, BLOCK_ENTRIES = 4_000_000, 200_000


def just_below(x: Any) -> Floats:
    """Return the next double below x, which is the open end a of the shortest interval (a, x]."""
    return np.nextafter(x, -np.inf)


def holds_several_doubles(lower: Floats, upper: Floats) -> Bools:
    """Return whether each interval (lower, upper] holds more than one double."""
    return np.nextafter(lower, np.inf) < upper


def hull(box: Floats, other: Floats) -> Floats:
    """Return the smallest box that contains both boxes. Each box is an array of its lower and its upper corner."""
    return np.array([np.minimum(box[0], other[0]), np.maximum(box[1], other[1])])


def nearest_among(values: Floats, x: Floats) -> Floats:
    """Return for each x the nearest of `values`, which must be sorted."""
    return values[np.searchsorted(values[1:] / 2 + values[:-1] / 2, x)]


def in_blocks(function: Callable[[Floats], Floats], rows: Floats) -> Floats:
    """Apply a function that treats each row by itself, to blocks whose temporary arrays fit the processor's cache."""
    if rows.size <= LARGE_ENTRIES:
        return function(rows)
    return np.concatenate(list(map(function, np.array_split(rows, min(rows.size // BLOCK_ENTRIES, len(rows))))))


def row_keys(points: Floats) -> list[bytes]:
    """Return the bytes of each row as a hashable key. Adding zero turns -0.0 into 0.0, which is the same point."""
    rows = np.ascontiguousarray(points + 0.0)
    return rows.view(f"V{8 * rows.shape[1]}").ravel().tolist()


def points_from_keys(keys: Iterable[bytes], d: int) -> Floats:
    """Return the points in d dimensions that have these keys. This is the inverse of `row_keys`."""
    return np.frombuffer(b"".join(keys)).reshape(-1, d)


def ranges(starts: Ints, counts: Ints) -> Ints:
    """Return the concatenation of ``arange(start, start + count)`` over all pairs of a start and a count."""
    ends = np.cumsum(counts)
    return np.arange(ends[-1] if len(ends) else 0) + np.repeat(starts - ends + counts, counts)


def _may_be_masked(value: Any) -> bool:
    return any(map(np.ma.isMaskedArray, value if isinstance(value, list | tuple) else [value]))


def is_plain(value: Any) -> bool:
    """Return whether this number, or every number in this container, has a type that is known to carry no unit."""
    package = type(value).__module__.partition(".")[0]
    if isinstance(value, list | tuple):
        return all(map(is_plain, value))
    if package == "xarray":
        return is_plain(value.data)
    if package == "pandas":
        return all(map(is_plain, np.ravel(value.dtypes))) if hasattr(value, "dtypes") else True
    return package in PLAIN_PACKAGES and not isinstance(value, np.timedelta64)


def has_units(value: Any) -> bool:
    """Return whether this value, or one in this list, is a quantity whose unit NumPy would drop."""
    if isinstance(value, list | tuple):
        return any(has_units(each) for each in value if type(each) not in (float, int))
    return not is_plain(value) and (hasattr(value, "units") or hasattr(value, "unit") or hasattr(value, "pint"))


def real_array(value: Any, name: str, gaps: bool = False) -> Floats:
    """Return a copy of `value` as finite doubles, or raise an error that says what is wrong with the argument `name`.

    If `gaps` is true, entries may also be NaN.
    """
    if has_units(value):
        raise TypeError(f"{name} has units. Convert it to the units that f uses, and give the bare numbers.")
    try:
        masked = np.ma.asarray(value) if _may_be_masked(value) else None
        array = np.asarray(value)
        if array.dtype.kind not in "iufO":
            raise TypeError
        array = array.astype(float)
    except TypeError:
        raise TypeError(f"{name} must hold real numbers, not {value!r:.80}.") from None
    except ValueError:
        raise ValueError(f"{name} must hold numbers in rows of equal length, not {value!r:.80}.") from None
    if np.ma.is_masked(masked):
        raise ValueError(f"{name} has masked entries. Fill them, or drop their rows, as np.ma.compress_rows does.")
    if not (np.isfinite(array) | (gaps & np.isnan(array))).all():
        raise ValueError(f"{name} must be finite, but holds {'' if gaps else 'NaN or '}infinity.")
    return array
