"""Derive bounds on the gradient of a formula, by the chain rule, from the bounds stated for its subexpressions.

docs/explanation/proofs.md has the rules and their proof.
"""

from collections.abc import Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..common.arrays import EPS, Floats
from .formulas.arithmetic import Interval, enclosure_of
from .formulas.tree import Node
from .lipschitz import Constant, slope_range


class NoSlopes(ValueError):
    """The error raised when the stated Lipschitz bounds do not bound the gradient of some subexpression."""


class Slopes(NamedTuple):
    """A set that contains a gradient: the box from `least` to `most`, plus an ellipsoid with semi-axes `radius`."""

    least: Floats
    most: Floats
    radius: Floats

    @classmethod
    def of(cls, constant: Constant, count: int, d: int) -> "Slopes":
        """Return the gradient set for a Lipschitz constant that is stated for the first `count` of `d` inputs."""
        rows = np.zeros((3, d))
        if isinstance(constant, tuple):
            rows[:2, :count] = np.transpose(list(map(slope_range, constant)))
        else:
            rows[2, :count] = constant
        return cls(*rows)

    @property
    def constant(self) -> Constant:
        """Return the set as a `lipschitz` argument: one number for a Euclidean ball, or else a range per input."""
        if not (self.least.any() or self.most.any() or np.ptp(self.radius)):
            return float(self.radius[0])
        box = self.plus(Slopes(-self.radius, self.radius, 0 * self.radius))
        return tuple(zip(box.least.tolist(), box.most.tolist(), strict=True))

    def plus(self, other: "Slopes") -> "Slopes":
        """Return a set that contains the gradient of the sum of two functions, rounded outwards."""
        pairs = zip(self, other, (-1, 1, 1), strict=True)
        return Slopes(*(_rounded_outwards(a + b, way, (a != 0) & (b != 0)) for a, b, way in pairs))

    def times(self, low: float, high: float) -> "Slopes":
        """Return a set that contains the gradient times any factor from `low` to `high`.

        Zero times an infinite slope is zero, since f itself is finite.
        """
        corners = [end * factor if factor else np.zeros(len(end)) for end in self[:2] for factor in (low, high)]
        rounds = not {abs(low), abs(high)} <= {0, 1}
        ends = np.min(corners, axis=0), np.max(corners, axis=0), self.radius * max(abs(low), abs(high))
        return Slopes(*(_rounded_outwards(end, way, rounds) for end, way in zip(ends, (-1, 1, 1), strict=True)))

    def hull(self, other: "Slopes") -> "Slopes":
        """Return a gradient set that contains both this set and `other`."""
        return Slopes(np.minimum(self.least, other.least), *np.maximum(self[1:], other[1:]))


def _rounded_outwards(x: Floats, way: int, where: np.ndarray | bool) -> Floats:
    """Return `x` moved up (`way` = 1) or down (`way` = -1) to cover rounding, in the entries that `where` selects."""
    return np.where(where, x * (1 + way * np.sign(x) * 2 * EPS), x)


def slopes_of(node: Node, stated: Mapping[Node, Slopes], box: Floats) -> Slopes:
    """Return a set that contains the gradient of the expression `node` on this `box` of inputs.

    `stated` maps subexpressions to the sets that the user gave. Raise `NoSlopes` if those do not bound the gradient.
    """
    nothing, op, args = np.zeros(box.shape[1]), node.op, node.args
    if node in stated:
        return stated[node]
    if op in ("number", "input"):
        unit = 1.0 * (np.arange(len(nothing)) == (node.label[1] if op == "input" else -1))
        return Slopes(unit, unit, nothing)
    if op == "response":
        raise NoSlopes(f"lipschitz has no entry for {node}. Give one: {_how_to_state(node)}")
    if op in ("max", "min", "or", "and", "largest", "smallest"):
        return reduce(Slopes.hull, (slopes_of(arg, stated, box) for arg in args))
    factors = {k: _partial_derivative_range(node, k, box) for k, arg in enumerate(args) if arg.op != "number"}
    if not np.isfinite(list(factors.values())).all():
        raise NoSlopes(
            f"The slopes of {node} do not follow from those of its parts. Write the formula with sums, constant "
            f"factors, abs, min and max, or state that part's own: {_how_to_state(node)}"
        )
    terms = (slopes_of(args[k], stated, box).times(*ends) for k, ends in factors.items())
    return reduce(Slopes.plus, terms, Slopes(nothing, nothing, nothing))


def _how_to_state(node: Node) -> str:
    """Return the part of an error message that shows how to state a Lipschitz bound for `node`."""
    name = node.label if node.op == "response" else str(node)
    return f"lipschitz={{{name!r}: ...}}, or in a study under [responses.{name!r}]."


def _partial_derivative_range(node: Node, k: int, box: Floats) -> tuple[float, float]:
    """Return the range, over `box`, of the partial derivative of `node` with respect to its argument `k`.

    A response of the model is allowed any real value.
    """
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
    """Return the expression for the partial derivative of `node` with respect to its argument `k`."""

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
