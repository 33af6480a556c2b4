"""Bounds on the probability of an event from those on its branches, by Boole's and Fréchet's inequalities."""

import itertools
import math
from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple

from ..arrays import EPS
from ..formulas.tree import CONNECTIVES, Node

Bounds = tuple[float, float]


def combined(tree: Node, bounds: Mapping[Node, Bounds], level: float, direction: int) -> Bounds:
    """Each is of the probability that it is above the `level`, or with a `direction` of -1 that it is not."""
    if tree.op not in CONNECTIVES:
        return bounds[tree]
    parts = {arg: combined(arg, bounds, level, direction) for arg in tree.args}
    if (tree.op == "or") == (direction > 0):
        return _of_any(parts, level, direction)
    least, most = _of_any({arg: _complement(each) for arg, each in parts.items()}, level, -direction)
    lower, upper = _complement((least, most))
    return lower, min(upper, *(each[1] for each in parts.values()))


def _of_any(parts: Mapping[Node, Bounds], level: float, direction: int) -> Bounds:
    pairs = (pair for pair in itertools.combinations(parts, 2) if _are_disjoint(*pair, level, direction))
    sums = [(parts[a][0] + parts[b][0]) * (1 - EPS) for a, b in pairs]
    upper = math.fsum(each[1] for each in parts.values()) * (1 + EPS)
    return max([*(each[0] for each in parts.values()), *sums]), min(upper, 1.0)


def _complement(bounds: Bounds) -> Bounds:
    return max(1 - bounds[1] - EPS, 0.0), min(1 - bounds[0] + EPS, 1.0)


class _Affine(NamedTuple):
    """``slope * base + offset``, exactly."""

    base: Node
    slope: Fraction
    offset: Fraction


def _are_disjoint(first: Node, second: Node, level: float, direction: int) -> bool:
    """Whether they are an upper and a lower limit on one quantity, with room between them."""
    a, b = _affine(first), _affine(second)
    if a.base != b.base or a.slope * b.slope >= 0:
        return False
    ends = [(Fraction(level) - each.offset) / each.slope for each in (a, b)]
    return direction * a.slope * (ends[0] - ends[1]) > 0


def _affine(node: Node) -> _Affine:
    numbers = [k for k, arg in enumerate(node.args) if arg.op == "number"]
    if node.op == "negative":
        base, slope, offset = _affine(node.args[0])
        return _Affine(base, -slope, -offset)
    if len(node.args) == 2 and len(numbers) == 1:
        (base, slope, offset), number = _affine(node.args[1 - numbers[0]]), Fraction(node.args[numbers[0]].label)
        if node.op == "+":
            return _Affine(base, slope, offset + number)
        if node.op in ("-", ">", ">="):
            return _Affine(base, slope, offset - number) if numbers[0] else _Affine(base, -slope, number - offset)
        if node.op == "*" or (node.op == "/" and numbers[0] and number):
            factor = number if node.op == "*" else 1 / number
            return _Affine(base, slope * factor, offset * factor)
    return _Affine(node, Fraction(1), Fraction(0))
