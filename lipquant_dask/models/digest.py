"""A digest of the code and the values that a Python object can reach. It is the same in every process."""

import contextlib
import functools
import hashlib
import importlib.metadata
import io
import logging
import os
import random
import sys
import threading
import types
from collections.abc import Iterable
from typing import Any

import numpy as np

from . import edits, imports
from .server import UMBridge

MOST_OBJECTS = 2_000_000
#: The flag of a class that was not compiled in.
MADE_AT_RUN_TIME = 1 << 9
#: These differ from one process to the next, and a deterministic f cannot depend on their state.
INERT: tuple[type, ...] = (io.IOBase, logging.Logger, type(threading.Lock()), type(threading.RLock()), type(os.environ))
INERT += random.Random, np.random.RandomState, np.random.Generator
INERT += types.GetSetDescriptorType, types.MemberDescriptorType
UNSEEN_ATTRIBUTES = {"__dict__", "__weakref__", "__doc__", "__module__", "__firstlineno__", "__slotnames__"}
UNSEEN_ATTRIBUTES |= {"_abc_impl", "__dataclass_fields__", "__dataclass_params__", "__annotations__"}


class Digest:
    """The user's own code counts by its content, and installed code by its name and version."""

    def __init__(self) -> None:
        self._hash = hashlib.sha256()
        #: Each object met, with its number. Holding it keeps its id from being used again.
        self._met: dict[int, tuple[int, Any]] = {}
        self._count = 0
        self._names: set[str] = set()
        self._modules: dict[types.ModuleType, set[str]] = {}
        #: The text met on the way, which may name files or environment variables.
        self.texts: dict[str, None] = {}

    def of(self, things: Iterable[Any]) -> str | None:
        """None if something that they reach cannot be seen into."""
        try:
            self._add_all(things)
            self._add_module_attributes()
        except Exception:  # Any object's own code may run here, and fail in any way.
            return None
        return self._hash.hexdigest()[:16]

    def _write(self, *parts: Any) -> None:
        self._hash.update(ascii(parts).encode())

    def _add_all(self, things: Iterable[Any]) -> None:
        for thing in things:
            self._add(thing)
        self._write("end")

    def _add(self, thing: Any) -> None:
        self._count += 1
        if self._count > MOST_OBJECTS:
            raise OverflowError
        if type(thing) is str or isinstance(thing, os.PathLike):
            self.texts[os.fsdecode(thing)] = None
            self._write(os.fspath(thing))
        elif thing is None or type(thing) in (bool, int, float, complex, bytes, range, slice, types.EllipsisType):
            self._write(thing)
        elif isinstance(thing, INERT):
            self._write("inert")
        elif type(thing) is tuple:
            self._add_all(["tuple", *thing])
        elif type(thing) in (set, frozenset):
            self._write(sorted(self._apart(each) for each in thing))
        elif id(thing) in self._met:
            self._write("again", self._met[id(thing)][0])
        else:
            self._met[id(thing)] = len(self._met), thing
            self._add_all(self._parts(thing))

    def _apart(self, thing: Any) -> str:
        """The members of a set come in any order, so each is digested alone."""
        inner = Digest()
        if (digest := inner.of([thing])) is None:
            raise TypeError
        self.texts |= inner.texts
        return digest

    def _parts(self, thing: Any) -> Iterable[Any]:
        if type(thing) is list:
            return thing
        if type(thing) in (dict, types.MappingProxyType):
            return list(thing.items())
        if type(thing) is np.ndarray and not thing.dtype.hasobject:
            return [str(thing.dtype), thing.shape, hashlib.sha256(thing.tobytes()).digest()]
        if isinstance(thing, UMBridge):
            raise TypeError  # Nothing shows from here whether a server's model has changed.
        if isinstance(thing, types.ModuleType):
            return self._module(thing)
        if isinstance(thing, types.CodeType):
            self._names.update(thing.co_names)
            self._write(thing.co_code, thing.co_exceptiontable, thing.co_names, thing.co_varnames, thing.co_argcount)
            return thing.co_consts
        if (name := _installed_name(thing)) is not None:
            self._write(name)
            return []
        if isinstance(thing, types.FunctionType):
            return self._function(thing)
        if isinstance(thing, type):
            return [thing.__bases__, *((k, v) for k, v in vars(thing).items() if k not in UNSEEN_ATTRIBUTES)]
        return _state(thing)

    def _function(self, function: types.FunctionType) -> Iterable[Any]:
        cells = []
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # It is empty.
                cells.append(cell.cell_contents)
        parts = [function.__code__, function.__defaults__, function.__kwdefaults__, cells, vars(function)]
        if _version(function.__globals__.get("__name__")) is not None:
            return parts
        for name, path in sorted(imports.closure(imports.imported_by(function.__code__))[0].items()):
            if edits.has_other_code(name, path):
                raise TypeError  # It would run as it is in memory here, and as it is in its file in a child.
            self._write(name, path.read_bytes())
        names = sorted(_names_in(function.__code__) & function.__globals__.keys() - {"__builtins__"})
        return [*parts, *(function.__globals__[name] for name in names)]

    def _module(self, module: types.ModuleType) -> Iterable[Any]:
        self._write(module.__name__, version := _version(module.__name__))
        if version is None:
            self._modules[module] = set()
        return []

    def _add_module_attributes(self) -> None:
        """Those attributes of the user's modules that any of the code names. They may lead to more code."""
        while True:
            named = {*self._names, *self.texts}
            due = [(module, sorted(vars(module).keys() & named - done)) for module, done in self._modules.items()]
            if not any(names for _, names in due):
                return
            for module, names in due:
                self._modules[module].update(names)
                self._add_all(getattr(module, name) for name in names)


def _names_in(code: types.CodeType) -> set[str]:
    """Text counts too, for the sake of ``globals()["k"]`` and ``eval("k")``."""
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names |= _names_in(constant)
        elif isinstance(constant, str) and {"eval", "exec", "globals"} & names:
            names.update("".join(c if c.isidentifier() or c.isdigit() else " " for c in constant).split())
    return names


def _state(thing: Any) -> Iterable[Any]:
    """What would rebuild an object: what it wraps, or else what pickle would keep."""
    if isinstance(thing, property):
        return [thing.fget]
    if isinstance(thing, functools.cached_property):
        return [thing.func]
    if isinstance(thing, types.MethodType):
        return [thing.__func__, thing.__self__]
    if "py_func" in dir(thing):  # Numba's.
        return [thing.py_func]
    if "__wrapped__" in dir(thing):
        return [type(thing), thing.__wrapped__, getattr(thing, "__dict__", None)]
    recipe = thing.__reduce_ex__(4)
    if isinstance(recipe, str):
        return [type(thing), recipe]
    return [*recipe[:3], *(list(items or ()) for items in recipe[3:5])]


def _installed_name(thing: Any) -> tuple[str, str, str] | None:
    """The module, version and name under which an installed package offers this very object."""
    module, name = getattr(thing, "__module__", None), getattr(thing, "__qualname__", None)
    if not isinstance(module, str) or not isinstance(name, str) or (version := _version(module)) is None:
        return None
    found: Any = sys.modules.get(module)
    for step in name.split("."):
        found = getattr(found, step, None)
    built_in = isinstance(thing, type) and not thing.__flags__ & MADE_AT_RUN_TIME
    return (module, version, name) if found is thing or built_in else None


@functools.cache
def _version(module: str | None) -> str | None:
    """None for the user's own modules, scripts and notebooks."""
    top = (module or "").partition(".")[0]
    if top in sys.stdlib_module_names or top == "lipquant_dask":
        return ""
    if not imports.is_installed(top):
        return None
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        return importlib.metadata.version(top)
    return str(getattr(sys.modules.get(top), "__version__", ""))
