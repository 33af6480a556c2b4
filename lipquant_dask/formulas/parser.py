"""From a formula's text to its tree. Python's own parser reads it, and only what is listed here is taken."""

import ast
import math
import re
import warnings
from collections.abc import Mapping
from itertools import pairwise
from keyword import iskeyword
from typing import NoReturn

from ..errors import FormulaError, suggestion
from .arithmetic import value_of
from .tree import REDUCTIONS, Node, joined, negated

LONGEST, DEEPEST = 10_000, 100
FUNCTIONS = ("abs", "sqrt", "exp", "log", "log10", "min", "max")
OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
#: What word processors and other keyboards give for the signs.
SPELLINGS = {"\u2264": "<=", "\u2265": ">=", "\u2260": "!=", "\u2212": "-", "\xd7": "*", "\u200b": " ", "\ufeff": " "}
#: A name between backticks; a plain one, whose accents may be characters of their own; or any one character.
WORD = re.compile(r"`([^`]+)`|(?<![\w.])[^\W\d][\w\u0300-\u036f]*|.", re.DOTALL)
#: What Python would take in another way than it was meant, or explain badly.
SLIPS = {
    r"\^": "Write a power as **.",
    r"[&|~]|!(?!=)|\b(AND|OR|NOT|And|Or|Not)\b": "Join comparisons with and, or and not, in lower case.",
    r"#": "A formula has no comments.",
    r"(?<![\w.])[\d.]+,\d": "Write a decimal point. Or, between two arguments, put a space after the comma.",
    r"(?<![<>=!])=(?!=)": "Compare with <, <=, >, >=, == or !=.",
    r"[`'\"]": "Put a name that is not one word between backticks, as in `peak stress`.",
}
TOO_DEEP = f"This is nested more than {DEEPEST} deep, or is a sum of so many terms."


def pointing(text: str, place: int, message: str) -> FormulaError:
    start = max(place - 60, 0)
    line = re.sub(r"\s", " ", text[start : place + 30])
    return FormulaError(f"{message}\n  {line}\n  {' ' * (place - start)}^")


class Parser:
    """`inputs` gives each input's column by its name. Any other name is a response's.

    Attributes
    ----------
    root : Node
    places : dict
        Where in the text each name first stands.
    """

    def __init__(self, text: str, inputs: Mapping[str, int]) -> None:
        if len(text) > LONGEST:
            raise FormulaError(f"A formula may have {LONGEST:,} characters at most. Take a long array whole: max(y).")
        self._text, self._inputs = text, inputs
        self.places: dict[str, int] = {}
        #: The source for Python, in ASCII, and the place in the text of each of its characters.
        self._source, self._origins = "", list[int]()
        self._names: dict[int, str] = {}
        self._translate()
        for slip, mend in SLIPS.items():
            if found := re.search(slip, self._source):
                self._refuse(found.start(), mend)
        self.root = self._node(self._parsed(), 0)

    def _translate(self) -> None:
        """Each name becomes one that Python reads as it is."""
        for found in WORD.finditer(self._text):
            word = SPELLINGS.get(found[0], " " if found[0].isspace() else found[0])
            if found[1] or (word.isidentifier() and not word.isascii()):
                self._names[len(self._source) + 1], word = found[1] or word, " n "
            if not word.isascii() or not word.isprintable():
                raise pointing(self._text, found.start(), f"A formula cannot hold {word!r}, but between backticks.")
            self._source += word
            self._origins += [found.start()] * len(word)

    def _parsed(self) -> ast.expr:
        indent = len(self._source) - len(self._source.lstrip())
        self._source, self._origins = self._source[indent:], self._origins[indent:]
        self._names = {place - indent: name for place, name in self._names.items()}
        try:
            with warnings.catch_warnings(action="ignore"):
                return ast.parse(self._source, mode="eval").body
        except (RecursionError, MemoryError):
            self._refuse(0, TOO_DEEP)
        except SyntaxError as error:
            words = [x for x in re.findall(r"\w+", self._source) if iskeyword(x) and x not in ("and", "or", "not")]
            hint = f" Put the name {words[0]} between backticks." if words else ""
            message = TOO_DEEP if "too many nested" in error.msg else f"The formula cannot be read here.{hint}"
            self._refuse((error.offset or len(self._source) + 1) - 1, message)

    def _refuse(self, where: int | ast.expr, message: str) -> NoReturn:
        offset = where if isinstance(where, int) else where.col_offset
        place = self._origins[offset] if offset < len(self._origins) else len(self._text)
        raise pointing(self._text, place, message) from None

    def _node(self, source: ast.expr, depth: int) -> Node:
        if depth > DEEPEST:
            self._refuse(source, TOO_DEEP)
        match source:
            case ast.BoolOp(op, parts):
                return joined("or" if isinstance(op, ast.Or) else "and", [self._event(x, depth) for x in parts])
            case ast.UnaryOp(ast.Not(), part):
                return negated(self._event(part, depth))
            case ast.Compare(first, ops, others):
                pairs = pairwise(self._number(each, depth) for each in (first, *others))
                return joined("and", [self._comparison(source, *each) for each in zip(ops, pairs, strict=True)])
            case ast.UnaryOp(ast.UAdd(), part):
                return self._number(part, depth)
            case ast.UnaryOp(ast.USub(), part):
                return self._applied(source, "negative", [part], depth)
            case ast.BinOp(left, op, right) if type(op) in OPERATORS:
                return self._applied(source, OPERATORS[type(op)], [left, right], depth)
            case ast.Call(ast.Name(name), args, []):
                return self._call(source, name, args, depth)
            case ast.Name():
                return self._named(source, "")
            case ast.Subscript(ast.Name() as array, ast.Constant(int(index))):
                return self._named(array, f"[{index}]")
            case ast.Constant(int(number) | float(number)) if not isinstance(number, bool):
                return self._constant(source, number if number < 1e308 else math.inf)
        self._refuse(source, f"A formula has only names, numbers, arithmetic, comparisons and {', '.join(FUNCTIONS)}.")

    def _event(self, source: ast.expr, depth: int) -> Node:
        if not (node := self._node(source, depth + 1)).is_event:
            self._refuse(source, "This must be a comparison, as in stress > 300.")
        return node

    def _number(self, source: ast.expr, depth: int) -> Node:
        if (node := self._node(source, depth + 1)).is_event:
            self._refuse(source, "This must be a number, and not a comparison.")
        return node

    def _comparison(self, source: ast.expr, op: ast.cmpop, sides: tuple[Node, Node]) -> Node:
        if all(side.op == "number" for side in sides):
            self._refuse(source, "This compares two numbers. One side must have a name.")
        if isinstance(op, ast.Eq | ast.NotEq):
            differ = joined("or", [Node(">", sides), Node(">", sides[::-1])])
            return negated(differ) if isinstance(op, ast.Eq) else differ
        if not isinstance(op, ast.Gt | ast.GtE | ast.Lt | ast.LtE):
            self._refuse(source, "Compare with <, <=, >, >=, == or !=.")
        strict, is_greater = isinstance(op, ast.Gt | ast.Lt), isinstance(op, ast.Gt | ast.GtE)
        return Node(">" if strict else ">=", sides if is_greater else sides[::-1])

    def _call(self, source: ast.expr, name: str, args: list[ast.expr], depth: int) -> Node:
        if name not in FUNCTIONS:
            self._refuse(source, f"There is no such function. {suggestion(name, FUNCTIONS)}")
        if len(args) != 1 and not (args and name in ("min", "max")):
            self._refuse(source, f"{name} takes one argument.")
        reduction = next((op for op, own in REDUCTIONS.items() if own == name and len(args) == 1), None)
        if reduction is None:
            return self._applied(source, name, args, depth)
        inner = self._number(args[0], depth)
        if (inner.args[0] if inner.op == "abs" else inner).op != "response":
            self._refuse(source, f"With one argument, {name} takes an array of responses: {name}(y) or {name}(abs(y)).")
        return Node(reduction, (inner,))

    def _applied(self, source: ast.expr, op: str, args: list[ast.expr], depth: int) -> Node:
        node = Node(op, tuple(self._number(arg, depth) for arg in args))
        is_constant = all(arg.op == "number" for arg in node.args)
        return self._constant(source, float(value_of(node, {}))) if is_constant else node

    def _constant(self, source: ast.expr, number: float) -> Node:
        if not math.isfinite(number):
            self._refuse(source, "This is not a finite number.")
        return Node("number", label=float(number))

    def _named(self, source: ast.Name, index: str) -> Node:
        name = self._names.get(source.col_offset, source.id) + index
        self.places.setdefault(name, self._origins[source.col_offset])
        return Node("input", label=(name, self._inputs[name])) if name in self._inputs else Node("response", label=name)
