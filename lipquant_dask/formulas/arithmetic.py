"""The value of a formula, and an interval that holds it, from those of its leaves."""

import math
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ..arrays import EPS, Floats
from .tree import Node

OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "negative": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    **dict.fromkeys(["max", "or"], lambda *parts: reduce(np.maximum, parts)),
    **dict.fromkeys(["min", "and"], lambda *parts: reduce(np.minimum, parts)),
    ">": np.subtract,
    ">=": lambda a, b: np.where(a == b, math.ulp(0.0), a - b),
    "largest": np.max,
    "smallest": np.min,
}
#: These round nothing.
EXACT = ("negative", "abs", "max", "min", "or", "and", "largest", "smallest")


class Interval(NamedTuple):
    low: Any
    high: Any


def value_of(node: Node, leaves: Mapping[Node, Any]) -> Floats:
    """NaN where it is not defined."""
    if node in leaves:
        return leaves[node]
    if node.op == "number":
        return np.asarray(node.label)
    with np.errstate(all="ignore"):
        return OPERATIONS[node.op](*(value_of(arg, leaves) for arg in node.args))


def enclosure_of(node: Node, leaves: Mapping[Node, Interval]) -> Interval:
    """Rounded outwards, unless it has no width. It is the whole line where the formula may not be defined."""
    if node in leaves:
        return leaves[node]
    if node.op == "number":
        return Interval(node.label, node.label)
    args = [enclosure_of(arg, leaves) for arg in node.args]
    with np.errstate(all="ignore"):
        low, high = _ends(node.op, args)
        if node.op not in EXACT:
            ulps = 4 * EPS * reduce(np.logical_or, [arg.low < arg.high for arg in args])
            low, high = low - ulps * np.abs(low), high + ulps * np.abs(high)
    is_void = np.isnan(low) | np.isnan(high)
    return Interval(np.where(is_void, -np.inf, low), np.where(is_void, np.inf, high))


def _ends(op: str, args: list[Interval]) -> tuple[Any, Any]:
    operation, first = OPERATIONS[op], args[0]
    if op in ("max", "min", "or", "and"):
        return operation(*(arg.low for arg in args)), operation(*(arg.high for arg in args))
    # Each of the others is monotone in each argument, on either side of zero.
    corners = [operation(a, *b) for a in first for b in ([(end,) for end in args[1]] if len(args) > 1 else [()])]
    if op in ("abs", "**"):
        holds_zero = (first.low <= 0) & (first.high >= 0)
        corners += [operation(np.where(holds_zero, 0.0, first.low), *(arg.low for arg in args[1:]))]
    is_void = False
    if op == "/":
        is_void = (args[1].low <= 0) & (args[1].high >= 0)
    elif op == "**":  # A negative number has only whole powers, and zero no negative one.
        is_void = ((first.low < 0) & (args[1].low < args[1].high)) | (holds_zero & (args[1].low < 0))
    return np.where(is_void, np.nan, reduce(np.minimum, corners)), reduce(np.maximum, corners)
