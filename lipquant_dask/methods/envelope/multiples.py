"""With no stated constant: how much steeper than it was seen to be f could be, and leave a verdict certain."""

import math
from collections.abc import Callable

#: It is looked for up to this multiple, and found to within this factor.
MOST, PRECISION = 1_024.0, 1.1


def greatest_multiple(decides: Callable[[float], bool], known: float | None) -> float | None:
    """About the greatest that `decides`, given one that is `known` to. None if even the slopes seen do not."""
    if known is None and not decides(1.0):
        return None
    low = known or 1.0
    high = 1.3 * low
    while low < MOST and decides(high):
        low, high = high, min(high**2 / low * 1.3, MOST)
    while high > PRECISION * low:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if decides(middle) else (low, middle)
    return low
