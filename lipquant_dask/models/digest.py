"""Hashing the code and the values that a Python object can reach, to detect whether a model has changed.

The digests (hashes) are the same in every process.
"""

import builtins
import contextlib
import functools
import hashlib
import io
import logging
import os
import pathlib
import random
import re
import sys
import threading
import time
import types
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import psutil

from . import bytecode, imports
from .server import UMBridge

#: The traversal gives up after this many objects, to bound its time, and the model then counts as opaque.
MAX_OBJECTS = 2_000_000
#: A list that is longer than this, and holds only numbers and text, is hashed in one step, which is faster.
LONG_LIST = 100
#: The bit of `type.__flags__` (Py_TPFLAGS_HEAPTYPE) that marks a class made at run time, and not compiled in.
HEAP_TYPE_FLAG = 1 << 9
SCALARS = {type(None), bool, int, float, complex, bytes, range, slice, types.EllipsisType}
PLAIN_DATA = SCALARS | {str, list, tuple, dict, np.ndarray, np.float64}
PATH_TYPES = {pathlib.PosixPath, pathlib.WindowsPath, pathlib.PurePosixPath, pathlib.PureWindowsPath}
#: The types whose state is not hashed: it differs between processes, and a deterministic f cannot depend on it.
UNHASHED_TYPES: tuple[type, ...] = (
    io.IOBase,
    logging.Logger,
    type(threading.Lock()),
    type(threading.RLock()),
    os._Environ,
)
UNHASHED_TYPES += random.Random, np.random.RandomState, np.random.Generator
UNHASHED_TYPES += types.GetSetDescriptorType, types.MemberDescriptorType
#: The attributes that are not hashed, because they hold Python's own bookkeeping or documentation.
UNHASHED_ATTRIBUTES = {"__dict__", "__weakref__", "__doc__", "__module__", "__firstlineno__", "__slotnames__"}
UNHASHED_ATTRIBUTES |= {"_abc_impl", "__dataclass_fields__", "__dataclass_params__", "__annotations__"}
UNHASHED_ATTRIBUTES |= {"__annotate_func__", "__annotations_cache__"}
#: The names through which code can read any attribute without naming it.
DYNAMIC_ACCESS_NAMES = {"getattr", "vars", "__dict__", "globals", "asdict", "astuple", "getmembers", "dir"}
#: The functions through which code can find modules, variables or the target of a link that it does not name.
LOOKUPS_BY_NAME = {"import_module", "__import__", "entry_points", "resolve_name", "locate", "f_globals", "f_locals"}
LOOKUPS_BY_NAME |= {"readlink"}
#: The names through which code can read the documentation and the annotations, which are not hashed.
READERS_OF_ANNOTATIONS = {"__doc__", "getdoc", "__annotations__", "get_annotations", "get_type_hints", "annotation"}
READERS_OF_ANNOTATIONS |= {"__dataclass_fields__"}
#: The functions that fill a template, which may name any attribute of an object that it is given.
TEMPLATE_FILLERS = {"format", "format_map", "vformat", "render", "attrgetter"}
#: The modules and the class that run Python code in other processes, where the files that it opens cannot be seen.
PROCESS_POOLS = re.compile(r"(?:multiprocessing|joblib|concurrent\.futures\.process|ProcessPoolExecutor)\b")
#: Matches the random name that `tempfile` gives to a folder, within a path.
TEMPORARY = re.compile(r"(?<=[/\\])tmp[a-z\d_]{8}(?![^/\\])")
#: The prefix of the name of each `Part` that holds code, and not a value.
CODE = "the code of"


class Part(NamedTuple):
    """A named group of objects with a digest of its own, so that a message can say which part of a model changed."""

    name: str
    things: Iterable[Any]


def value(name: str, thing: Any) -> Part:
    """Return the `Part` for the value of the variable or attribute called `name`."""
    return Part(f"the value of {name}", [thing])


class Digest:
    """A traversal of all that some objects can reach, with a hash of each of the user's functions and values.

    `parts` maps the name of each function, variable and attribute to its hash. Code from installed packages is hashed
    by its name only. With a `module_folder`, global variables are not followed, and paths are taken relative to that
    folder.
    """

    def __init__(self, things: Iterable[Any], module_folder: str | None = None) -> None:
        self._hashes: defaultdict[str, Any] = defaultdict(hashlib.sha256)
        self._part, self._module_folder, self._count = "f", module_folder, 0
        #: By id, each object visited, with the part in which it was first seen and its number there. Holding the object
        #: keeps its id from being reused.
        self.met: dict[int, tuple[tuple[str, int], Any]] = {}
        self._objects_per_part: Counter[str] = Counter()
        self._modules: dict[types.ModuleType, set[str]] = {}
        #: The identifiers that the code uses, the strings that were seen, and the user's modules that a function
        #: imports when it is called.
        self.names: set[str] = set()
        self.texts: dict[str, None] = {}
        self.late_imports: set[str] = set()
        #: The version of each installed package that was seen, and the parts that hold the state of such a package's
        #: objects.
        self.versions: dict[str, str] = {}
        self.with_installed_state: set[str] = set()
        #: The parts that are attributes of objects or modules, each mapped to the attribute's name.
        self.attributes: dict[str, str] = {}
        #: Whether some object could not be inspected, so that the digests may miss a change.
        self.is_opaque = False
        #: This is true if one of the user's functions has cached results. The files that it read for those will not be
        #: opened again, and so cannot be tracked.
        self.has_warm_cache = False
        #: If the code calls `__subclasses__`, these are the subclasses of the user's classes.
        self.subclasses: list[type] = []
        self._uses_an_evaluator = False
        #: The names of the variables that the user's functions refer to.
        self._variables: set[str] = set()
        try:
            self._add_all(things)
            self._add_module_attributes()
            self._add_subclasses()
            if self.reads_the_command_line:
                self._add(value("sys.argv", sys.argv[1:]))
        except (OverflowError, RecursionError):
            self.is_opaque = True
            self._hashes.clear()
        self.parts = {name: each.hexdigest()[:16] for name, each in self._hashes.items() if name}

    @property
    def reads_the_command_line(self) -> bool:
        return not self.names.isdisjoint(("argv", "parse_args", "parse_known_args"))

    @property
    def uses_a_process_pool(self) -> bool:
        return any(map(PROCESS_POOLS.match, self.names))

    @property
    def may_reach_more(self) -> bool:
        """Return whether the code may reach something that was not hashed, as by pandas' "@k" or by reflection."""
        texts = self.texts if {"eval", "query"} & self.names else ()
        named = {name for text in texts for name in re.findall(r"@(\w+)", text)}
        looks_up_by_name = bool(LOOKUPS_BY_NAME & self.names) or {"sys", "modules"} <= self.names
        reads_annotations = bool(READERS_OF_ANNOTATIONS & self.names) or {"fields", "metadata"} <= self.names
        return self._uses_an_evaluator or looks_up_by_name or reads_annotations or not named <= self._variables

    def may_read(self, attribute: str) -> bool:
        """Return whether the traversed code may read an attribute, or a module's global variable, of this name."""
        if attribute.startswith("__") and attribute not in self.names:
            return False
        return attribute in self.names or attribute in self.texts or not self.names.isdisjoint(DYNAMIC_ACCESS_NAMES)

    def _write(self, *words: Any) -> None:
        """Feed these values into the hash of the current part."""
        self._hashes[self._part].update(ascii(words).encode())

    def _add_all(self, things: Iterable[Any]) -> None:
        for thing in things:
            self._add(thing)
        self._write("end")

    def _add(self, thing: Any) -> None:
        """Hash an object, and recursively all that it contains, into the current part."""
        self._count += 1
        if self._count > MAX_OBJECTS:
            raise OverflowError
        if type(thing) is str or type(thing) in PATH_TYPES:
            self._add_text(os.fsdecode(thing))
        elif type(thing) in SCALARS:
            self._write("a time" if type(thing) is float and _is_recent_timestamp(thing) else thing)
        elif type(thing) is Part:
            self._write(thing.name)
            outer, self._part = self._part, thing.name
            self._add_all(thing.things)
            self._part = outer
        elif issubclass(type(thing), UNHASHED_TYPES):
            self._write("inert", _seed_of(thing))
            self.is_opaque |= isinstance(thing, io.IOBase) and not thing.closed and thing.readable()
        elif type(thing) is tuple:
            self._add_all(["tuple", *thing])
        elif type(thing) in (set, frozenset):
            self._write(sorted(map(self._digest_set_member, thing)))
        elif id(thing) in self.met:
            self._write("again", self.met[id(thing)][0])
        else:
            self._objects_per_part[self._part] += 1
            self.met[id(thing)] = (self._part, self._objects_per_part[self._part]), thing
            try:
                contents = self._contents(thing)
            except Exception:  # Any object's own code may run here, and fail in any way.
                contents, self.is_opaque = ["opaque"], True
            self._add_all(contents)

    def _add_text(self, text: str) -> None:
        """Hash a string, leaving out temporary folders and the modules' folder, which differ between processes."""
        self.texts[text] = None
        text = text.replace(self._module_folder, "FOLDER") if self._module_folder else text
        if folder := TEMPORARY.search(text):
            self.versions["a temporary folder"], text = folder[0], text.replace(folder[0], "")
        self._write(text)

    def _digest_set_member(self, thing: Any) -> str:
        """Return a digest of one member of a set. Members are hashed separately because their order is arbitrary."""
        if type(thing) is str or type(thing) in SCALARS:
            self.texts |= {thing: None} if type(thing) is str else {}
            return repr(thing)
        inner = Digest([thing], self._module_folder)
        self.is_opaque |= inner.is_opaque
        return repr(sorted(inner.parts.items()))

    def _contents(self, thing: Any) -> Iterable[Any]:
        """Return the objects to hash in place of this one, such as a container's items or a function's code."""
        if type(thing) is list:
            if len(thing) <= LONG_LIST or not set(map(type, thing)) <= SCALARS | {str}:
                return thing
            self.texts |= {each: None for each in thing if type(each) is str}
            return [repr(thing).encode()]
        if type(thing) in (dict, types.MappingProxyType):
            return list(thing.items())
        if type(thing) is np.ndarray and not thing.dtype.hasobject:
            return [str(thing.dtype).encode(), thing.shape, hashlib.sha256(thing.tobytes()).digest()]
        if isinstance(thing, UMBridge):
            raise TypeError  # A change in a server's model cannot be seen from here, so it counts as opaque.
        if isinstance(thing, types.ModuleType):
            if not self._is_installed(thing.__name__, vars(thing).get("__file__")):
                self._modules.setdefault(thing, set())
            return [thing.__name__.encode()]
        if isinstance(thing, types.CodeType):
            self.names.update(thing.co_names)
            return list(bytecode.instructions(thing))
        if (name := _installed_name(thing)) is not None and self._is_installed(name[0]):
            return [repr(name).encode()]
        if isinstance(thing, types.FunctionType):
            return self._function_contents(thing)
        if isinstance(thing, type):
            return [type(thing), thing.__bases__, *_attributes(thing, vars(thing))]
        return self._object_state(thing)

    def _is_installed(self, module: str | None, file: str | None = None) -> bool:
        """Return whether this module is not the user's own, and record its package's version if it has one.

        The module's `file` is consulted too, since a module that is loaded by its path may be given any name.
        """
        if file and not str(module).startswith("lipquant_dask") and not imports.is_in_a_library(pathlib.Path(file)):
            return False
        self.names.update(PROCESS_POOLS.findall(module or ""))
        if version := imports.version_of(module):
            self.versions[f"the package {str(module).partition('.')[0]}"] = version
        return version is not None

    def _function_contents(self, function: types.FunctionType) -> Iterable[Any]:
        """Return the objects that define a function: its code, its defaults, and the variables that it refers to."""
        code, variables = function.__code__, {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # The cell is empty.
                variables[name] = cell.cell_contents
        own = [code, function.__defaults__, function.__kwdefaults__]
        if self._is_installed(function.__globals__.get("__name__"), function.__globals__.get("__file__")):
            self.with_installed_state.add(self._part)
            return [*own, variables, vars(function)]
        if self._module_folder is None:
            used = bytecode.names_in(code)
            names = sorted(used & function.__globals__.keys() - {"__builtins__"})
            variables |= {name: function.__globals__[name] for name in names}
            # A script may also have added values of its own to the `builtins` module.
            added = used & vars(builtins).keys() - variables.keys()
            variables |= {name: x for name in sorted(added) if name[0] != "_" and _is_data(x := vars(builtins)[name])}
            own += self._late_imports(function)
            self._uses_an_evaluator |= bytecode.loads_an_evaluator(code)
        self._variables.update(variables, code.co_varnames)
        variables |= {f"{function.__name__}.{name}": each for name, each in vars(function).items()}
        return [Part(f"{CODE} {code.co_qualname}", own), *(value(name, each) for name, each in variables.items())]

    def _late_imports(self, function: types.FunctionType) -> Iterator[Part]:
        """Yield a part for the source of each of the user's modules that this function imports when it runs.

        If such a module has already been imported, the values of its attributes are hashed later too.
        """
        if "__main__" in (imported := set(imports.imported_by(function))):
            self.late_imports.add("__main__")
            self._modules.setdefault(sys.modules["__main__"], set())
        for name, path in sorted(imports.closure(imported)[0].items()):
            self.late_imports.add(name)
            if name in sys.modules:
                self._modules.setdefault(sys.modules[name], set())
            yield Part(f"{CODE} the module {name}", [imports.syntax_digest(path.read_bytes()).encode()])

    def _add_module_attributes(self) -> None:
        """Hash the attributes of the user's modules that the code may read, repeating while they lead to more code.

        Data is hashed even if the code never names it, since a template may, as in ``deck.format(p=module)``.
        """

        def is_due(module: types.ModuleType, name: str) -> bool:
            thing, fills_templates = vars(module)[name], bool(TEMPLATE_FILLERS & self.names)
            is_data = type(thing) in PLAIN_DATA or (fills_templates and type(thing) is not types.FunctionType)
            return (is_data and not name.startswith("_")) or name == "__getattr__" or self.may_read(name)

        self._part = ""
        while self._module_folder is None:
            unread = ((module, vars(module).keys() - done) for module, done in self._modules.items())
            due = [(module, [name for name in sorted(names) if is_due(module, name)]) for module, names in unread]
            if not any(names for _, names in due):
                self._add_all(map(self._readable_names, self._modules))
                return
            for module, names in due:
                self._modules[module].update(names)
                self.attributes |= {value(f"{module.__name__}.{name}", None).name: name for name in names}
                self._add_all(value(f"{module.__name__}.{name}", getattr(module, name)) for name in names)

    def _add_subclasses(self) -> None:
        """Hash the subclasses of the user's classes, and all that they lead to, if the code may look them up."""
        while "__subclasses__" in self.names:
            classes = [x for _, x in self.met.values() if issubclass(type(x), type)]
            own = [x for x in classes if _installed_name(x) is None]
            new = [each for base in own for each in type.__subclasses__(base) if each not in self.subclasses]
            self._add(Part("the list of subclasses", new))
            self._add_module_attributes()
            self.subclasses += new
            if not new:
                return

    def _readable_names(self, module: types.ModuleType) -> Part:
        """Return a part that changes if the module gains or loses an attribute that the code may read."""
        names = [name for name, x in vars(module).items() if self.may_read(name) and type(x) is not types.ModuleType]
        return Part(f"the list of the variables of {module.__name__}", [repr(sorted(names)).encode()])

    def _object_state(self, thing: Any) -> Iterable[Any]:
        """Return the objects that define this object's state: what it wraps, or else what pickle would store."""
        if isinstance(thing, property):
            return [thing.fget, thing.fset, thing.fdel]
        if isinstance(thing, functools.cached_property):
            return [thing.func]
        if isinstance(thing, types.MethodType):
            return [thing.__func__, thing.__self__]
        if type(thing).__module__.startswith("openturns.") and {"getInputDescription", "this"} <= set(dir(thing)):
            # Pickling an OpenTURNS function gives other bytes each time, so its repr is hashed instead. That repr
            # defines the function completely only if it is symbolic.
            self.is_opaque |= type(thing).__name__ != "SymbolicFunction"
            return [type(thing), repr(thing).encode(), *thing.getParameter(), *_python_functions_in(thing)]
        if "py_func" in dir(thing):  # A function compiled by Numba keeps its Python original here.
            return [thing.py_func]
        if "__wrapped__" in dir(thing) and not isinstance(thing, functools.partial):
            if "cache_info" in dir(thing) and not imports.version_of(thing.__module__):
                self.has_warm_cache |= thing.cache_info().currsize > 0
            return [type(thing), thing.__wrapped__, *_attributes(type(thing), getattr(thing, "__dict__", {}))]
        if isinstance(recipe := thing.__reduce_ex__(4), str):
            return [type(thing), recipe]
        make, arguments, state = (*recipe, None)[:3]
        if imports.version_of(type(thing).__module__):
            self.with_installed_state.add(self._part)
            # The user may have set attributes that the pickle omits, as on a DataFrame.
            public = {name: x for name, x in getattr(thing, "__dict__", {}).items() if not str(name).startswith("_")}
            pickled = state if isinstance(state, dict) else {}
            added = {name: x for name, x in public.items() if name not in pickled and _is_data(x)}
            state = [state, added] if added else state
        else:
            # All attributes are hashed, since f can read even those that the class's `__getstate__` omits.
            named = getattr(thing, "__dict__", {}) | (state if isinstance(state, dict) else {})
            self.attributes |= {value(f"{type(thing).__name__}.{name}", None).name: str(name) for name in named}
            state = [None if isinstance(state, dict) else state, *_attributes(type(thing), named)]
        return [make, arguments, state, *(list(items or ()) for items in recipe[3:5])]


def _python_functions_in(function: Any) -> list[Any]:
    """Return the Python objects that an OpenTURNS function calls, as one made by `PythonFunction` does.

    OpenTURNS has no accessor for them, but it pickles each when the function is pickled, so they are collected then.
    """
    found, thread = [], threading.get_ident()

    def collect(instance: Any, protocol: int) -> Any:
        if threading.get_ident() != thread:
            return object.__reduce_ex__(instance, protocol)
        found.append(instance)
        return int, ()

    with contextlib.ExitStack() as stack:
        for name, base in vars(sys.modules["openturns"]).items():
            if name.startswith("OpenTURNSPython"):
                stack.enter_context(mock.patch.object(base, "__reduce_ex__", collect))
        function.__getstate__()
    return found


def _is_data(thing: Any) -> bool:
    """Return whether this is plain data, a NumPy number, or a function or an object of the user's own."""
    module = thing.__module__ if type(thing) is types.FunctionType else type(thing).__module__
    return type(thing) in PLAIN_DATA or issubclass(type(thing), np.generic) or imports.version_of(module) is None


def _seed_of(thing: Any) -> int | None:
    """Return the seed that the user gave to a NumPy generator, from which f may draw a fixed realisation, or None."""
    seed = getattr(thing.bit_generator.seed_seq, "entropy", None) if type(thing) is np.random.Generator else None
    return int(seed) if isinstance(seed, int | np.integer) and seed < 2**64 else None  # A default seed has 128 bits.


def _is_recent_timestamp(number: float) -> bool:
    """Return whether this number may be a value of `time.time` from this process, as kept for progress messages."""
    return number > 1e9 and _process_start() - 2 < number <= time.time()


@functools.cache
def _process_start() -> float:
    return psutil.Process().create_time()


def _attributes(kind: type, attributes: Any) -> list[Part]:
    return [value(f"{kind.__name__}.{name}", x) for name, x in attributes.items() if name not in UNHASHED_ATTRIBUTES]


def _installed_name(thing: Any) -> tuple[str, str] | None:
    """Return the (module, name) under which an installed package exposes this very object, or None if none does."""
    module, name = getattr(thing, "__module__", None), getattr(thing, "__qualname__", None)
    if not isinstance(module, str) or not isinstance(name, str) or imports.version_of(module) is None:
        return None
    found: Any = sys.modules.get(module)
    for step in name.split("."):
        found = getattr(found, step, None)
    built_in = isinstance(thing, type) and not thing.__flags__ & HEAP_TYPE_FLAG
    return (module, name) if found is thing or built_in else None
