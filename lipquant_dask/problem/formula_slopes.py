"""The slopes of a formula, from those stated for its parts. docs/guarantee.md has the rules and their proof."""

from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..arrays import EPS, Floats
from ..formulas.arithmetic import Interval, enclosure_of
from ..formulas.tree import Node
from .lipschitz import Constant, slope_range


class NoSlopes(ValueError):
    """What is stated does not bound the slopes of some part."""


class Slopes(NamedTuple):
    """The gradient lies in the box from `least` to `most`, plus a ball that reaches so far along each axis."""

    least: Floats
    most: Floats
    radius: Floats

    @classmethod
    def of(cls, constant: Constant, count: int, d: int) -> "Slopes":
        """From a constant for the first `count` of d inputs."""
        rows = np.zeros((3, d))
        if isinstance(constant, tuple):
            rows[:2, :count] = np.transpose(list(map(slope_range, constant)))
        else:
            rows[2, :count] = constant
        return cls(*rows)

    @property
    def constant(self) -> Constant:
        if not (self.least.any() or self.most.any() or np.ptp(self.radius)):
            return float(self.radius[0])
        box = self.plus(Slopes(-self.radius, self.radius, 0 * self.radius))
        return tuple(zip(box.least.tolist(), box.most.tolist(), strict=True))

    def plus(self, other: "Slopes") -> "Slopes":
        pairs = zip(self, other, (-1, 1, 1), strict=True)
        return Slopes(*(_outwards(a + b, way, (a != 0) & (b != 0)) for a, b, way in pairs))

    def times(self, low: float, high: float) -> "Slopes":
        """By any factor between these. Zero times infinity is zero, since f itself is finite."""
        corners = [end * factor if factor else np.zeros(len(end)) for end in self[:2] for factor in (low, high)]
        rounds = not {abs(low), abs(high)} <= {0, 1}
        ends = np.min(corners, axis=0), np.max(corners, axis=0), self.radius * max(abs(low), abs(high))
        return Slopes(*(_outwards(end, way, rounds) for end, way in zip(ends, (-1, 1, 1), strict=True)))

    def hull(self, other: "Slopes") -> "Slopes":
        return Slopes(np.minimum(self.least, other.least), *np.maximum(self[1:], other[1:]))


def _outwards(x: Floats, way: int, where: np.ndarray | bool) -> Floats:
    return np.where(where, x * (1 + way * np.sign(x) * 2 * EPS), x)


def slopes_of(node: Node, stated: Mapping[Node, Slopes], box: Floats) -> Slopes:
    """On this box of the inputs."""
    nothing, op, args = np.zeros(box.shape[1]), node.op, node.args
    if node in stated:
        return stated[node]
    if op in ("number", "input"):
        unit = 1.0 * (np.arange(len(nothing)) == (node.label[1] if op == "input" else -1))
        return Slopes(unit, unit, nothing)
    if op == "response":
        raise NoSlopes(f"lipschitz has no entry for {node}. Give one: {_how(node)}")
    if op in ("max", "min", "or", "and", "largest", "smallest"):
        return reduce(Slopes.hull, (slopes_of(arg, stated, box) for arg in args))
    factors = {k: _partial(node, k, box) for k, arg in enumerate(args) if arg.op != "number"}
    if not np.isfinite(list(factors.values())).all():
        raise NoSlopes(
            f"The slopes of {node} do not follow from those of its parts. Write the formula with sums, constant "
            f"factors, abs, min and max, or state that part's own: {_how(node)}"
        )
    terms = (slopes_of(args[k], stated, box).times(*ends) for k, ends in factors.items())
    return reduce(Slopes.plus, terms, Slopes(nothing, nothing, nothing))


def _how(node: Node) -> str:
    name = node.label if node.op == "response" else str(node)
    return f"lipschitz={{{name!r}: ...}}, or in a study under [responses.{name!r}]."


def _partial(node: Node, k: int, box: Floats) -> tuple[float, float]:
    """The range of its derivative by argument k. A response may have any value."""
    if node.op in ("+", "-", ">", ">=", "negative"):
        return (1, 1) if node.op == "+" or (not k and node.op != "negative") else (-1, -1)
    if node.op == "abs":
        return -1, 1
    leaves = dict.fromkeys(node.having("response"), Interval(-np.inf, np.inf))
    leaves |= dict.fromkeys(node.outputs, Interval(-np.inf, np.inf))
    leaves |= {each: Interval(*box[:, each.label[1]]) for each in node.having("input")}
    low, high = enclosure_of(_derivative(node, k), leaves)
    if node.op in ("sqrt", "log", "log10") and not enclosure_of(node.args[0], leaves).low > 0:
        return -np.inf, np.inf
    return float(low - 4 * EPS * abs(low)), float(high + 4 * EPS * abs(high))


def _derivative(node: Node, k: int) -> Node:
    def of(op: str, *args: Node | float) -> Node:
        return Node(op, tuple(arg if isinstance(arg, Node) else Node("number", label=arg) for arg in args))

    a, b = node.args[0], node.args[-1]
    by_each = {
        "*": (b, a),
        "/": (of("/", 1.0, b), of("negative", of("/", node, b))),
        "**": (of("*", b, of("**", a, of("-", b, 1.0))), of("*", node, of("log", a))),
        "sqrt": (of("/", 0.5, node),),
        "exp": (node,),
        "log": (of("/", 1.0, a),),
        "log10": (of("/", np.log10(np.e), a),),
    }
    return by_each[node.op][k]
