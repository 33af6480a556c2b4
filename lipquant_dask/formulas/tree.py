"""A formula as a tree. An event is a formula that is positive just where the event happens."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterator, Sequence
from keyword import iskeyword
from typing import Any, NamedTuple

#: Each takes a long array of responses whole. Its value is one of theirs, but for the sign, and so is as exact.
REDUCTIONS = {"largest": "max", "smallest": "min"}
#: The margin of one is its left side less its right. The lesser side is always the right.
COMPARISONS = (">", ">=")
#: As functions of margins, these are the maximum and the minimum.
CONNECTIVES = ("or", "and")
PRECEDENCE = {"or": 1, "and": 2, ">": 3, ">=": 3, "+": 4, "-": 4, "*": 5, "/": 5, "negative": 6, "**": 7}


class Node(NamedTuple):
    """A "number" has its value as its `label`, a "response" its name, and an "input" its name and its column."""

    op: str
    args: tuple[Node, ...] = ()
    label: Any = None

    @property
    def is_output(self) -> bool:
        """Whether it is one number that a call gives."""
        return self.op == "response" or self.op in REDUCTIONS

    @property
    def is_event(self) -> bool:
        return self.op in COMPARISONS or self.op in CONNECTIVES

    def find(self, is_wanted: Callable[[Node], bool]) -> tuple[Node, ...]:
        """The outermost parts that are wanted, each once."""
        return tuple(dict.fromkeys(self._find(is_wanted)))

    def _find(self, is_wanted: Callable[[Node], bool]) -> Iterator[Node]:
        if is_wanted(self):
            yield self
        else:
            yield from (found for arg in self.args for found in arg._find(is_wanted))

    def having(self, *ops: str) -> tuple[Node, ...]:
        return self.find(lambda node: node.op in ops)

    @property
    def outputs(self) -> tuple[Node, ...]:
        return self.find(lambda node: node.is_output)

    @property
    def branches(self) -> tuple[Node, ...]:
        """The parts that its connectives join."""
        return self.find(lambda node: node.op not in CONNECTIVES)

    def has_inputs_beyond(self, count: int) -> bool:
        """Whether it uses any but the first `count`."""
        return any(node.label[1] >= count for node in self.having("input"))

    def with_inputs(self, names: Sequence[str]) -> Node:
        """With each input called by the name of its column."""
        label = (names[self.label[1]], self.label[1]) if self.op == "input" else self.label
        return Node(self.op, tuple(arg.with_inputs(names) for arg in self.args), label)

    def __str__(self) -> str:
        op, args = self.op, self.args
        if op == "number":
            return repr(self.label).removesuffix(".0")
        if op in ("response", "input"):
            name = self.label if op == "response" else self.label[0]
            return name if name.isidentifier() and not iskeyword(name) else f"`{name}`"
        if op not in PRECEDENCE:
            return f"{REDUCTIONS.get(op, op)}({', '.join(map(str, args))})"
        rank = PRECEDENCE[op]
        texts = [arg._within(rank + (k > 0 or op == "**")) for k, arg in enumerate(args)]
        if op in COMPARISONS and not args[0].outputs and args[1].outputs:
            return f" {op.replace('>', '<')} ".join(texts[::-1])
        return f"-{texts[0]}" if op == "negative" else f" {op} ".join(texts)

    def _within(self, rank: int) -> str:
        own = PRECEDENCE.get("negative" if self.op == "number" and self.label < 0 else self.op, rank)
        return f"({self})" if own < rank else str(self)


def joined(op: str, parts: list[Node]) -> Node:
    """By a connective."""
    flat = tuple(dict.fromkeys(each for part in parts for each in (part.args if part.op == op else [part])))
    return Node(op, flat) if len(flat) > 1 else flat[0]


def opposite(connective: str) -> str:
    return CONNECTIVES[connective == "or"]


def negated(event: Node) -> Node:
    if event.op in CONNECTIVES:
        return joined(opposite(event.op), list(map(negated, event.args)))
    return Node(COMPARISONS[event.op == ">"], event.args[::-1])


def split(node: Node, whole: Container[Node] = ()) -> Node:
    """The same function with its `max`, `min` and `abs` moved outwards as connectives, so that its branches are smooth.

    Parts that are among `whole` stay as they are.
    """
    if node in whole or node.is_output or not node.args:
        return node
    args = [split(arg, whole) for arg in node.args]
    if node.op in ("max", "min", *CONNECTIVES):
        return joined({"max": "or", "min": "and"}.get(node.op, node.op), args)
    kinked = [k for k, arg in enumerate(args) if arg.op in CONNECTIVES]
    if node.op == "abs" and not kinked:
        return joined("or", [args[0], Node("negative", (args[0],))])
    if len(kinked) != 1 or not (direction := _direction(node, k := kinked[0])):
        return node

    def around(part: Node) -> Node:
        if part.op not in CONNECTIVES:
            return Node(node.op, (*node.args[:k], part, *node.args[k + 1 :]))
        return joined(part.op if direction > 0 else opposite(part.op), list(map(around, part.args)))

    return around(args[k])


def _direction(node: Node, k: int) -> int:
    """1 if it never falls with its argument k, -1 if it never rises, and else 0."""
    if node.op in ("-", *COMPARISONS):
        return -1 if k else 1
    if (node.op == "*" or (node.op == "/" and not k)) and (other := node.args[1 - k]).op == "number":
        return 1 if other.label > 0 else -1
    return {"+": 1, "negative": -1}.get(node.op, 0)
