"""Pickling a model with the definitions that it uses from the main script, and listing the modules that it needs."""

import contextlib
import functools
import importlib
import io
import os
import sys
import weakref
from collections.abc import Collection, Iterator
from pathlib import Path, PosixPath, WindowsPath
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from .. import imports

CACHED = type(functools.lru_cache(len))
#: The packages with process pools, which pickle a function by its name to send it to their processes.
POOLS = {"multiprocessing", "concurrent"}


class Portable(cloudpickle.Pickler):  # type: ignore[misc]
    """A pickler whose output loads on any operating system, and changes no existing object when it is loaded."""

    def reducer_override(self, thing: Any) -> Any:
        if type(thing) in (PosixPath, WindowsPath):  # Neither class can be instantiated on the other's system.
            return Path, (thing.as_posix(),)
        try:
            reduced = super().reducer_override(thing)
        except NameError:  # From Python 3.14 on, cloudpickle evaluates annotations, which may use undefined names.
            return super().reducer_override(_without_annotations(thing))
        if isinstance(thing, type) and reduced is not NotImplemented and len(reduced) > 2:
            # Drop the class's tracking id. With it, cloudpickle would load the copy into the original class, whose
            # methods would then see a frozen copy of their globals.
            make, (*arguments, _, extra), *state = reduced
            return make, (*arguments, None, extra), *state
        return reduced


def _without_annotations(f: FunctionType) -> FunctionType:
    copy = FunctionType(f.__code__, f.__globals__, f.__name__, f.__defaults__, f.__closure__)
    copy.__kwdefaults__, copy.__qualname__, copy.__module__ = f.__kwdefaults__, f.__qualname__, f.__module__
    vars(copy).update(vars(f))
    return copy


def portably(thing: Any) -> bytes:
    """Return a pickle of the object that loads on any operating system."""
    Portable(stream := io.BytesIO()).dump(thing)
    return stream.getvalue()


class RecordingPickler(Portable):
    """A pickler that also records what the pickled object will need where it is loaded.

    After `dump`, `modules` has the modules that unpickling, or a function pickled by value, will import. `script` has
    the main script's functions and classes that were pickled, by name.
    """

    def __init__(self, file: io.BytesIO, by_name: dict[int, tuple[str, str]]) -> None:
        """Set up the pickler. `by_name` maps the ids of objects to import, and not to pickle, to (module, name)."""
        super().__init__(file)
        self.by_name = by_name
        self.modules: set[str] = set()
        self.script: dict[str, Any] = {}

    def reducer_override(self, thing: Any) -> Any:
        if id(thing) in self.by_name:
            self.modules.add(self.by_name[id(thing)][0])
            return _attribute, self.by_name[id(thing)]
        reduced = _reduce_functools_object(thing) or super().reducer_override(thing)
        name = getattr(thing, "__qualname__", None) if callable(thing) else None
        if isinstance(name, str) and vars(sys.modules["__main__"]).get(name) is thing and reduced is not NotImplemented:
            self.script[name] = thing
        if isinstance(thing, ModuleType):
            self.modules.add(thing.__name__)
        elif isinstance(thing, FunctionType) and reduced is not NotImplemented:
            self.modules.update(imports.imported_by(thing))
        elif reduced is NotImplemented and name:
            owner = getattr(thing, "__self__", None)  # `multiprocessing.Pool` is a method of a context.
            self.modules.add(getattr(thing, "__module__", None) or type(owner).__module__)
        return reduced


def pickled(f: Any, by_value: Collection[str] = ()) -> tuple[bytes, RecordingPickler]:
    """Return the pickle of f, and the pickler, which has recorded the modules that f needs.

    Functions and classes from the modules in `by_value` are pickled as they are in memory, with the values that they
    use, instead of by name.
    """
    values = ((module, name, thing) for module in by_value for name, thing in vars(sys.modules[module]).items())
    by_name = {id(thing): (module, name) for module, name, thing in values if not _is_picklable(thing)}
    recorder = RecordingPickler(stream := io.BytesIO(), by_name)
    with pickling_by_value(by_value):
        recorder.dump(f)
        recorder.dump(dict(recorder.script))  # The script's definitions refer to the objects just pickled.
    return stream.getvalue(), recorder


@contextlib.contextmanager
def pickling_by_value(modules: Collection[str]) -> Iterator[None]:
    """Make cloudpickle serialize these modules' functions and classes by value, not by name, within the context."""
    with contextlib.ExitStack() as stack:
        for name in (set(modules) & sys.modules.keys()) - cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(sys.modules[name])
            stack.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
        yield


def _is_picklable(thing: Any) -> bool:
    """Return whether the object can be pickled. A lock, an open file or a connection, for example, cannot."""
    try:
        cloudpickle.dumps(thing)
    except Exception:
        return False
    return True


def _attribute(module: str, name: str) -> Any:
    return getattr(importlib.import_module(module), name)


def _reduce_functools_object(thing: Any) -> tuple[Any, ...] | None:
    """Return a `__reduce__` tuple that rebuilds an object made by a `functools` decorator, or None for other objects.

    Pickle refuses these objects, or stores only their names.
    """
    if isinstance(thing, CACHED) and (thing.__module__ == "__main__" or "<locals>" in thing.__qualname__):
        return _cached, (thing.__wrapped__, thing.cache_parameters())
    if isinstance(thing, functools.cached_property):
        return functools.cached_property, (thing.func,), {"attrname": thing.attrname}
    if isinstance(thing, weakref.WeakKeyDictionary):  # `singledispatch` keeps its cache in one of these.
        return weakref.WeakKeyDictionary, (), None, None, iter(list(thing.items()))
    return None


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def emulate_main_script(script: dict[str, Any], path: str | None) -> None:
    """Make a child process's `__main__` stand in for the user's script, whose definitions are in `script`.

    A process pool then finds the script's functions, whether it forks or runs the script again.
    """
    main = sys.modules["__main__"]
    vars(main).update(script)
    if path and os.path.isfile(path):
        main.__file__ = path
