"""Finding the modules that a model needs: the user's own, which are sent to workers, and installed packages."""

import ast
import contextlib
import dis
import functools
import importlib.metadata
import importlib.util
import os
import site
import sys
from collections.abc import Iterable, Iterator
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import CodeType, FunctionType

from ..common.text import digest

#: Besides the standard library, these modules are never sent to a worker as files: the main script and this package.
NEVER_SENT = {"__main__", "__mp_main__", "lipquant_dask"}


def find(name: str) -> ModuleSpec | None:
    """Return the import spec of a module, or None. Unlike `importlib.util.find_spec`, this runs no package's code."""
    parent = name.rpartition(".")[0]
    if name in sys.modules:
        return getattr(sys.modules[name], "__spec__", None)
    if not parent:
        return importlib.util.find_spec(name)
    package = find(parent)
    if package is None or package.submodule_search_locations is None:
        return None
    try:
        return PathFinder.find_spec(name, list(package.submodule_search_locations))
    except KeyError:  # A namespace package (a folder with no __init__.py) looks for its parent in `sys.modules`.
        folders = [str(Path(place, name.rpartition(".")[2])) for place in package.submodule_search_locations]
        spec = ModuleSpec(name, None)
        spec.submodule_search_locations = folders
        return spec


def imported_by(function: FunctionType) -> Iterator[str]:
    """Yield the full names of the modules that this function, or code nested in it, may import when it runs."""
    waiting, package = [function.__code__], function.__globals__.get("__package__") or ""
    while waiting:
        code = waiting.pop()
        waiting += [each for each in code.co_consts if isinstance(each, CodeType)]
        steps, module = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"], ""
        for k, step in enumerate(steps):
            if step.opname == "IMPORT_NAME":
                # The number of leading dots is loaded two instructions earlier.
                with contextlib.suppress(ImportError):
                    yield (module := importlib.util.resolve_name("." * steps[k - 2].argval + step.argval, package))
            elif step.opname == "IMPORT_FROM":
                yield f"{module}.{step.argval}"


@functools.lru_cache(maxsize=4096)
def is_in_a_library(path: Path) -> bool:
    """Return whether this path is inside the standard library or a site-packages folder."""
    libraries = [*site.getsitepackages(), site.getusersitepackages(), os.path.dirname(os.__file__)]
    # On Windows, `getsitepackages` also lists the environment's root folder, which may be the user's project.
    return any(path.is_relative_to(each) for each in libraries if each not in (sys.prefix, sys.base_prefix))


def is_standard(name: str) -> bool:
    """Return whether this top-level module is of the standard library, and not a user's file such as wave.py."""
    if name not in sys.stdlib_module_names:
        return False
    origin = str(getattr(find(name), "origin", None))
    return not origin.endswith(".py") or is_in_a_library(Path(origin))


def is_installed(name: str) -> bool:
    """Return whether this module, which must have been imported, belongs to an installed third-party package."""
    module = sys.modules.get(name)
    places = [*getattr(module, "__path__", ()), getattr(module, "__file__", None)]
    is_a_package = any(place and is_in_a_library(Path(place)) for place in places)
    return is_a_package and name not in NEVER_SENT and not is_standard(name)


def closure(names: Iterable[str]) -> tuple[dict[str, Path], set[str]]:
    """Follow imports transitively from the modules `names`, and return what they need.

    Return the source file of each of the user's own modules, and the names of the installed packages that are imported
    unconditionally.
    """
    local: dict[str, Path] = {}
    packages, seen = set(), set()
    waiting = [(name, True) for name in names]
    while waiting:
        name, required = entry = waiting.pop()
        parent, top = name.rpartition(".")[0], name.partition(".")[0]
        if entry in seen or not top or top in NEVER_SENT or is_standard(top):
            continue
        seen.add(entry)
        waiting.append((parent, required))
        spec = find(name)
        if spec is None or not spec.has_location or spec.origin is None:
            continue
        path = Path(spec.origin).absolute()
        if path.suffix == ".py" and path.is_file() and not is_in_a_library(path):
            local[name] = path
            waiting += _imported_names(ast.parse(path.read_bytes()), spec.parent or "", required)
        elif required:
            packages.add(top)
    return local, packages - local.keys()


def _imported_names(node: ast.AST, package: str, required: bool) -> Iterator[tuple[str, bool]]:
    """Yield each name that this syntax tree may import, and whether it is required: under `try` or `if` it is not."""
    if isinstance(node, ast.Import):
        yield from ((alias.name, required) for alias in node.names)
    elif isinstance(node, ast.ImportFrom) and node.level <= (len(package.split(".")) if package else 0):
        base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
        yield from ((f"{base}.{alias.name}", required) for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from _imported_names(child, package, required and not isinstance(node, ast.Try | ast.If))


def syntax_digest(source: bytes) -> str:
    """Return a hash of Python source that does not depend on its comments, docstrings or layout."""
    try:
        return digest(ast.unparse(_without_docstrings(source)).encode())
    except (SyntaxError, ValueError):
        return digest(source)


def texts_and_attributes(source: bytes) -> tuple[list[str], set[str]]:
    """Return the strings in Python source, other than its docstrings, and the names of the attributes that it uses."""
    nodes = list(ast.walk(_without_docstrings(source)))
    texts = [node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)]
    return texts, {node.attr for node in nodes if isinstance(node, ast.Attribute)}


def _without_docstrings(source: bytes) -> ast.Module:
    """Return the syntax tree of Python source, with its docstrings removed."""
    tree = ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef) and ast.get_docstring(node) is not None:
            del node.body[0]
    return tree


@functools.cache
def version_of(module: str | None) -> str | None:
    """Return the version of the package that holds this module, or None for the user's own modules and scripts.

    The version is "" for the standard library, for this package, and where it is unknown.
    """
    top = (module or "").partition(".")[0]
    if is_standard(top) or top == "lipquant_dask":
        return ""
    if not is_installed(top):
        return None
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        return importlib.metadata.version(top)
    return str(getattr(sys.modules.get(top), "__version__", ""))
