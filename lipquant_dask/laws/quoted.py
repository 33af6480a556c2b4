"""Parameters as engineers quote them: percentages, asymmetric tolerances, quantiles (fractiles) and medians."""

import math
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from scipy import optimize

from .families import Deviations, Fractiles
from .scipy_adapter import is_number

NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
PERCENTAGE = re.compile(r"\s*(\d+(?:\.\d+)?)\s*%\s*")
#: This matches a symmetric tolerance, such as "+/-0.1".
SYMMETRIC_TOLERANCE = re.compile(rf"\s*(?:\N{{PLUS-MINUS SIGN}}|\+/?-)\s*({NUMBER})\s*(%?)\s*")
#: This matches one limit of an asymmetric tolerance, such as "+0.1". Only a zero may lack its sign.
TOLERANCE_LIMIT = re.compile(rf"\s*(?:([-+])\s*({NUMBER})|0\.?0*)\s*(%?)\s*")


def percentage(text: Any) -> float | None:
    """Return the fraction that a text such as "5%" stands for, or None if it is not a percentage."""
    found = PERCENTAGE.fullmatch(text) if isinstance(text, str) else None
    return float(f"{found[1]}e-2") if found else None


def parse_tolerance(tolerance: Any, nominal: float) -> Deviations:
    """Parse a tolerance such as 0.1, "5%" or "+0.1/-0.02", and return its two limits as offsets from `nominal`."""
    if isinstance(tolerance, str) and (both_ways := SYMMETRIC_TOLERANCE.fullmatch(tolerance)):
        tolerance = both_ways[1] + both_ways[2] if both_ways[2] else float(both_ways[1])
    if is_number(tolerance) or percentage(tolerance) is not None:
        size = tolerance if is_number(tolerance) else _fraction_of_nominal(nominal, percentage(tolerance) or 0.0)
        if not 0 < size < math.inf:
            raise ValueError("tolerance must be positive.")
        return -size, size
    texts = tolerance.replace("\N{MINUS SIGN}", "-").split("/") if isinstance(tolerance, str) else []
    found = [limit for text in texts if (limit := TOLERANCE_LIMIT.fullmatch(text))]
    if not len(found) == len(texts) == 2:
        raise ValueError(
            'tolerance must be a number or a percentage, such as "5%", or two limits with their signs, such as '
            f'"+0.1/-0.02", not {tolerance!r:.60}.'
        )
    sizes = [
        (float(f"{sign}{digits}") if sign else 0.0, percent) for sign, digits, percent in (x.groups() for x in found)
    ]
    if len({percent for size, percent in sizes if size}) > 1:
        both = "/".join(f"{size:+g}%" for size, _ in sizes)
        raise ValueError(
            f'Only one limit of tolerance has a %. Give both in one unit: "{both}" if both are percentages.'
        )
    lower, upper = sorted(_fraction_of_nominal(nominal, size / 100) if percent else size for size, percent in sizes)
    if lower == upper:
        raise ValueError("The two limits of tolerance must differ.")
    return lower, upper


def _fraction_of_nominal(nominal: float, fraction: float) -> float:
    """Return this fraction of the absolute nominal value, which must not be zero."""
    if not nominal:
        raise ValueError("tolerance is here a part of nominal, which is zero. Give tolerance in the input's units.")
    return fraction * abs(nominal)


def parse_fractiles(given: Any) -> Fractiles:
    """Parse two quantiles from a mapping such as {"5%": 355, "95%": 420}, whose keys may be probabilities too."""
    example = '{ "5%" = 355, "95%" = 420 } in a study, or {0.05: 355, 0.95: 420} in Python'
    pairs = [(_parse_probability(key), x) for key, x in given.items()] if isinstance(given, Mapping) else []
    if len(pairs) != 2 or not all(0 < level < 1 and is_number(x) and math.isfinite(x) for level, x in pairs):
        raise ValueError(f"fractiles must give two values, each by the probability below it, as in {example}.")
    (low, first), (high, last) = sorted(pairs)
    if not (low < high and first < last):
        raise ValueError("Each of the fractiles is given by the probability below it, so both must rise together.")
    return {low: float(first), high: float(last)}


def _parse_probability(key: Any) -> float:
    """Return the probability that a key such as 0.05, "0.05" or "5%" stands for, or NaN if it stands for none."""
    if is_number(key) or (isinstance(key, str) and re.fullmatch(NUMBER, key)):
        return float(key)
    return percentage(key) or math.nan


def mean_from_median(median: float, build: Callable[..., Any], others: dict[str, Any]) -> float:
    """Return the mean at which `build` gives this median. `others` may hold `std` or `cov`, and `shift`."""
    shift, build = others.get("shift", 0), partial(build, **{key: others[key] for key in others.keys() & {"df"}})
    if "std" not in others:  # Without a fixed std, the distribution scales with its mean.
        if shift and "cov" in others:
            raise ValueError("With a median and a shift, cov could be a part of two different means. Give std.")
        sign = math.copysign(1, median - shift)
        unit = float(build(mean=sign, **({"std": others["cov"]} if "cov" in others else {})).median()) * sign
        if not unit > 0:
            raise ValueError("No distribution of this family has this median and so large a cov. Give std.")
        return shift + (median - shift) / unit
    std, spread = others["std"], {key: others[key] for key in others.keys() & {"std", "shift"}}

    def median_error(mean: float) -> float:
        return float(build(mean=mean, **spread).median()) - median

    # A mean lies within one standard deviation of the median, and on the side of the longer tail.
    if not (at_the_median := median_error(median)):
        return median
    other_end = median - math.copysign(std, at_the_median)
    return float(optimize.brentq(median_error, *sorted((median, other_end)), xtol=1e-15 * std))
