"""A column of integers for a vectorized f."""

from typing import Any

import numpy as np

#: These can take integers beyond 64 bits, or to a fraction.
GROWING = (np.add, np.subtract, np.multiply, np.square, np.power)


class Integers(np.ndarray):
    """Where NumPy's integers would wrap in silence, and Python's would not, their arithmetic gives floats."""

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        inputs = _plain(inputs)
        if "out" in options:
            options["out"] = _plain(options["out"])
        if ufunc in GROWING and method == "__call__" and all(np.asarray(x).dtype.kind in "iub" for x in inputs):
            floats = ufunc(*(np.asarray(x, float) for x in inputs))
            if not ((np.abs(floats) < 2.0**63) & (floats % 1 == 0)).all():
                if "out" in options:
                    raise OverflowError("The result does not fit an array of integers. Give this input as floats")
                return floats
        result = getattr(ufunc, method)(*inputs, **options)
        return result.view(Integers) if type(result) is np.ndarray and result.dtype.kind == "i" else result


def _plain(arrays: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(np.asarray(x) if isinstance(x, Integers) else x for x in arrays)
