"""Local modules that are not in memory what their files would make anew, as in a notebook."""

import ast
import contextlib
import inspect
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType

import psutil


def may_differ(name: str, path: Path) -> bool:
    """Whether its file has been saved since this process began, or a constant of it has been set in memory."""
    if name not in sys.modules:
        return False
    if path.stat().st_mtime >= psutil.Process().create_time() - 1:
        return True
    for statement in ast.parse(path.read_bytes()).body:
        if isinstance(statement, ast.Assign | ast.AnnAssign) and statement.value:
            target = statement.targets[0] if isinstance(statement, ast.Assign) else statement.target
            with contextlib.suppress(ValueError, TypeError, NameError):  # It is no literal, or it is gone.
                is_plain = isinstance(target, ast.Name | ast.Tuple)
                if is_plain and repr(ast.literal_eval(statement.value)) != repr(
                    eval(ast.unparse(target), {}, vars(sys.modules[name]))
                ):
                    return True
    return False


def has_other_code(name: str, path: Path) -> bool:
    """Whether a function that it defines is no longer in its file."""
    if name not in sys.modules:
        return False
    in_the_file = set(map(_essence, _codes_in(compile(path.read_bytes(), path, "exec", dont_inherit=True))))
    classes = [each for each in vars(sys.modules[name]).values() if isinstance(each, type)]
    things = (thing for owner in (sys.modules[name], *classes) for thing in vars(owner).values())
    codes = (thing.__code__ for thing in things if inspect.isfunction(thing))
    return any(_essence(code) not in in_the_file for code in codes if Path(code.co_filename).absolute() == path)


def _codes_in(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes_in(constant)


def _essence(code: CodeType) -> tuple[object, ...]:
    """Without the numbers of its lines."""
    constants = tuple(_essence(each) if isinstance(each, CodeType) else each for each in code.co_consts)
    return code.co_qualname, code.co_code, code.co_names, constants
