"""This module formats numbers and ranges as text. It rounds bounds outwards, so the printed bounds still hold."""

import math
from collections.abc import Callable, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from typing import Any

from ...common.arrays import Floats
from ...common.codes import Choices
from ...storage.record import Record, Round

#: At most this many categories of a categorical input are listed.
FEW_TEXTS = 20
#: At most this many inputs are named in one list.
MOST_NAMED = 100
#: A number with at most this many digits before the point is written without an exponent.
MOST_PLAIN_DIGITS = 9
#: An exact answer is shown to this many significant digits.
EXACT_DIGITS = 10


def rounded(number: float, digits: int, rounding: str) -> str:
    """Format a number to `digits` significant digits, with one of the `decimal` module's rounding modes."""
    if not math.isfinite(number):
        return str(number)
    # The context is given every setting, since the caller may have changed the `decimal` module's defaults.
    context = Context(digits, rounding, Emin=-9999, Emax=9999, clamp=0, traps=[])
    exact = context.normalize(Decimal.from_float(number)) if number else Decimal(0)
    return f"{exact:f}" if -5 < exact.adjusted() < max(digits, MOST_PLAIN_DIGITS) else f"{exact:e}"


def exact(number: float) -> str:
    """Format an answer whose bounds differ only by floating-point rounding."""
    return rounded(number, EXACT_DIGITS, ROUND_HALF_EVEN)


def brief(number: float) -> str:
    """Format a number that has no bounds of its own to six significant digits."""
    return rounded(number, 6, ROUND_HALF_EVEN)


def _significant_digits(lower: float, upper: float) -> int:
    """Return how many significant digits the bounds need to show their difference to three figures."""
    size, width = max(abs(lower), abs(upper)), upper - lower
    if not 0 < width < math.inf:
        return 17 if width == 0 else 6
    return min(max(math.ceil(math.log10(size / width)) + 3, 5), 17)


def interval(lower: float, upper: float, fewer_digits: int = 0) -> str:
    """Format the bounds as an interval, rounded outwards."""
    digits = _significant_digits(lower, upper) - fewer_digits
    return f"[{rounded(lower, digits, ROUND_FLOOR)}, {rounded(upper, digits, ROUND_CEILING)}]"


def estimate(of: Record | Round, fewer_digits: int = 0) -> str:
    """Format the estimate to as many significant digits as its bounds."""
    return rounded(of.value, _significant_digits(of.lower, of.upper) - fewer_digits, ROUND_HALF_EVEN)


def duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60), ("s", 0.5)):
        if seconds >= 2 * size:
            return f"{seconds / max(size, 1):.{1 if seconds < 10 * max(size, 1) else 0}f} {unit}"
    return f"{1000 * seconds:.3g} ms"


def percent(probability: float) -> str:
    return f"{100 * probability:.10g}%"


def reliability_index(result: Record) -> str:
    """Format the reliability index with its bounds, rounded outwards.

    The text is empty if the result has no index, as for a quantile, or if the index is not finite.
    """
    index = result.reliability_index
    if index is None or not math.isfinite(index.value):
        return ""
    lower, upper = _three_decimals(index.lower, math.floor), _three_decimals(index.upper, math.ceil)
    return f"about {index.value:.3f}, in [{lower}, {upper}]"


def _three_decimals(number: float, to_integer: Callable[[float], int]) -> str:
    """Format a number to three decimal places. `to_integer` is `math.floor` or `math.ceil`."""
    return f"{to_integer(1000 * number) / 1000 if math.isfinite(number) else number:.3f}"


def slopes(names: Sequence[str], lipschitz: Any, shown: Callable[[float], str] = repr, f: str = "f") -> list[str]:
    """Format the slope bounds in a `lipschitz` that has an entry for each input.

    `shown` formats a bound on the absolute value of a slope, and `f` is the name to print for the function.
    """
    return [
        _format_slope_range(f, name, *bound) if isinstance(bound, tuple) else f"|d{f}/d{name}| <= {shown(bound)}"
        for name, bound in zip(names, lipschitz, strict=True)
    ]


def _format_slope_range(f: str, name: str, least: float, most: float) -> str:
    """Format the range of f's slope along one input, in words if it states only monotonicity or nothing."""
    if math.isinf(least) and math.isinf(most):
        return f"{f} does anything with {name}"
    if (least, most) in ((0, math.inf), (-math.inf, 0)):
        return f"{f} never {'falls' if most else 'rises'} with {name}"
    return " <= ".join(str(part) for part in (least, f"d{f}/d{name}", most) if part not in (-math.inf, math.inf))


def spans(box: Floats, choices: Choices) -> list[str]:
    """Describe the values that each input can take: its range, or its categories."""
    sides = zip(*box.tolist(), choices or [()] * box.shape[1], strict=True)
    return [_format_categories(texts) if texts else _format_range(low, high) for low, high, texts in sides]


def _format_categories(texts: tuple[str, ...]) -> str:
    shown = " or ".join(map(repr, texts[:FEW_TEXTS]))
    return shown if len(texts) <= FEW_TEXTS else f"{shown} or {len(texts) - FEW_TEXTS:,} more"


def _format_range(low: float, high: float) -> str:
    """Format one input's range in the box.

    The range of a fixed or a discrete input begins one floating-point number below its least value.
    """
    low = 0.0 if abs(low) < 1e-320 else low
    return f"{high:.6g}" if math.nextafter(low, math.inf) >= high else f"{low:.6g} to {high:.6g}"


def side(name: str, low: float, high: float) -> str:
    """Format one input's name and range, as in "x in [0, 1]".

    A range that is open below, as a discrete input's is, is shown from the next floating-point number.
    """
    first = math.nextafter(low, math.inf)
    if first >= high:
        return f"{name} = {high!r}"
    low = min(first, low, key=lambda end: len(repr(abs(end))))
    digits = _significant_digits(low, high)
    return f"{name} in [{_format_endpoint(low, digits, ROUND_FLOOR)}, {_format_endpoint(high, digits, ROUND_CEILING)}]"


def _format_endpoint(number: float, digits: int, outwards: str) -> str:
    """Format one end of a range, rounded outwards.

    An end that was written with few digits, such as 0.1, is shown as written, although its binary value differs
    slightly.
    """
    nearest = rounded(number, digits, ROUND_HALF_EVEN)
    return nearest if float(nearest) == number else rounded(number, digits, outwards)


def named(inputs: dict[str, float | str]) -> str:
    """Format one point as "name = value" pairs, for the first `MOST_NAMED` inputs."""
    pairs = [f"{name} = {x!r}" for name, x in inputs.items()]
    return ", ".join(pairs if len(pairs) <= MOST_NAMED else [*pairs[:MOST_NAMED], "..."])
