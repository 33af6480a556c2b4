"""Reading the bytecode of a Python function: what it does, and which names it may use."""

import bisect
import dis
import functools
import types
from collections.abc import Iterator
from typing import Any


def instructions(code: types.CodeType) -> Iterator[Any]:
    """Yield a code object's bytecode and constants, in a form that its docstring and line layout do not affect."""
    bytecode = dis.Bytecode(code)
    steps = [step for step in bytecode if step.opname not in ("NOP", "EXTENDED_ARG")]
    place = functools.partial(bisect.bisect_left, [step.offset for step in steps])
    handlers = [tuple(map(place, entry[:3])) for entry in vars(bytecode)["exception_entries"]]
    arguments = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    words = [
        (x.opname, place(x.argval) if x.opcode in dis.hasjrel else x.argval)
        for x in steps
        if x.opcode not in dis.hasconst
    ]
    yield repr((arguments, handlers, [x.opname for x in steps], words)).encode()
    yield from (code.co_consts[step.arg or 0] for step in steps if step.opcode in dis.hasconst)


def names_in(code: types.CodeType) -> set[str]:
    """Return the global and attribute names that this code uses, including those in nested code.

    Words within strings count too if the code may evaluate them, as in ``globals()["k"]``, ``eval("k")`` and pandas'
    ``query("a < @k")``.
    """
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names |= names_in(constant)
        elif isinstance(constant, str) and {"eval", "exec", "globals", "query"} & names:
            names.update("".join(c if c.isidentifier() or c.isdigit() else " " for c in constant).split())
    return names


def loads_an_evaluator(code: types.CodeType) -> bool:
    """Return whether this code, or code within it, uses a built-in function that can read any global variable.

    A call with one literal text does not count, since `names_in` finds the names in that text.
    """
    steps = list(dis.get_instructions(code))
    loaded = {
        step.argval
        for step, argument, after in zip(steps, steps[1:], steps[2:], strict=False)
        if step.opname == "LOAD_GLOBAL" and not (argument.opname == "LOAD_CONST" and after.opname.endswith("CALL"))
    }
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return not loaded.isdisjoint(("eval", "exec", "globals")) or any(map(loads_an_evaluator, inner))
