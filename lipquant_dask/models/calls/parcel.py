"""Packing a model for another process: its pickle, and the source of the user's modules that it needs."""

import contextlib
import functools
import io
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import Any

from ...common.platforms import HAS_SESSIONS
from ...errors import ClusterError
from .. import imports
from ..digest import Digest
from ..function import function_in
from .generators import NUMPY_GENERATOR, PYTHON_GENERATOR, Generators
from .module_state import differing_globals, digest_module_globals
from .pickler import POOLS, emulate_main_script, pickled

#: The most bytes that the in-memory values of the user's modules may add to the pickle. Those values are sent in case
#: importing the modules' files gives different ones.
MAX_MODULE_STATE_BYTES = 2**27
#: The packages that keep no state of a model's between calls, unless f uses one of the names in `PROCESS_WIDE`.
STATELESS = sys.stdlib_module_names - {"ctypes"} | {"numpy", "scipy", "pandas", "cloudpickle", "lipquant_dask"}
STATELESS |= {"dask", "distributed"}
PROCESS_WIDE = {"seed", "environ", "putenv", "redirect_stdout", "redirect_stderr"}
#: The Dask functions that work only in a worker's own process, and not in a child process.
WORKER_ONLY_FUNCTIONS = {"get_worker", "get_client", "worker_client"}
#: The source of each local module as this process first loaded it. The file may have changed since.
_loaded: dict[str, bytes] = {}


def fingerprint(f: Any) -> dict[str, str]:
    """Return the identification of a model that a journal stores: its `fingerprint` attribute, or else its name."""
    if isinstance(own := getattr(f, "fingerprint", None), dict):
        return own
    while isinstance(f, functools.partial):
        f = f.func
    return {"function": getattr(f, "__name__", type(f).__name__)}


def _refuse_what_cannot_be_sent(walk: Digest, modules: Collection[str]) -> None:
    """Raise if f uses something that neither its pickle nor these `modules` would carry to another process."""
    lacking = [f"the subclass {each.__name__}" for each in walk.subclasses if each.__module__ not in modules]
    if "__main__" in walk.late_imports:
        lacking.append("what it imports from __main__")
    if lacking:
        raise TypeError(
            f"f cannot be sent to another process, as timeout, isolate and workers need: {lacking[0]} would be "
            "missing there. Move that into a module that f's own module imports."
        )


class Parcel:
    """A model serialized for another process: the pickle of f, and the files of the user's modules that it imports.

    If the model has `side_files`, a mapping from names to paths, those files are included too, and the model runs in
    its `folder`.
    """

    def __init__(self, f: Any) -> None:
        self.token, self.python = uuid.uuid4().hex, sys.version_info[:2]
        self.fingerprint, self.input_names = fingerprint(f), getattr(f, "input_names", None)
        self.name = self.fingerprint.get("function", type(f).__name__)
        try:
            self._pickled, recorder = pickled(f)
        except Exception as error:
            raise TypeError(
                f"f cannot be sent to another process, as timeout, isolate and workers need: {error}. Make that "
                "object inside f, or move f and it into a module that the script imports."
            ) from error
        self.modules, self.packages = imports.closure(recorder.modules)
        walk = Digest([function_in(f)])
        _refuse_what_cannot_be_sent(walk, self.modules)
        # A study's function needs no comparison of globals: it has only just been imported, and its fingerprint covers
        # its files.
        self.is_from_study = hasattr(f, "side_files")
        self._state = {} if self.is_from_study else digest_module_globals(self.modules, walk)
        self._pickled_with_state, self._globals_from_files = self._pickle_with_module_state(f, walk)
        self._command_line = sys.argv if walk.reads_the_command_line and not self.is_from_study else None
        self._seeds_itself = "seed" in walk.names
        #: Whether threads can safely call separate copies of f at once, as they can if no module holds state of f's.
        self.is_thread_safe = not (self.modules or walk.is_opaque or walk.names & PROCESS_WIDE) and all(
            name.partition(".")[0] in STATELESS for name in recorder.modules
        )
        self.needs_the_worker = not walk.names.isdisjoint(WORKER_ONLY_FUNCTIONS)
        script = getattr(sys.modules["__main__"], "__file__", None)
        self._script = script and os.path.abspath(script)
        #: Whether f is from a script and uses a process pool. A pool needs a process that is not a daemon, and whose
        #: main module can stand in for the script.
        self._uses_process_pool = bool(recorder.script) and any(
            name.partition(".")[0] in POOLS for name in recorder.modules
        )
        #: Whether f's modules import `random`. Dask uses that module's generator too, so only in a child process can
        #: f's use of it be detected.
        self._uses_random = any(_imports(x, ["random"]) for x in self.modules.values())
        self._folder = Path(f.folder) if hasattr(f, "side_files") else None
        self._origins = {_module_file_path(name, path): path for name, path in self.modules.items()}
        self._origins |= getattr(f, "side_files", {})
        self._folders: list[str] = getattr(f, "side_folders", [])
        self.files = {name: path.read_bytes() for name, path in self._origins.items()}

    def _pickle_with_module_state(self, f: Any, walk: Digest) -> tuple[bytes | None, set[tuple[str, str]]]:
        """Pickle f together with the in-memory values of its modules.

        Return the pickle, or None if it cannot be made or is too large, and the (module, name) of each global variable
        that would still be loaded from its module's file.
        """
        # A process pool finds a function by its name, and a pickled class has no subclasses. In both cases the module
        # must be imported from its file.
        if self._state and not walk.subclasses and not any(_imports(path, POOLS) for path in self.modules.values()):
            with contextlib.suppress(Exception):
                packed, recorder = pickled(f, self.modules.keys() & sys.modules.keys())
                late = {place for place in self._state if place[0] in walk.late_imports}
                if len(packed) <= len(self._pickled) + MAX_MODULE_STATE_BYTES:
                    return packed, {*recorder.by_name.values(), *late}
        return None, set(self._state)

    @property
    def folder(self) -> str | None:
        """The folder in which f runs, or None if the model has no folder of its own."""
        return str(self._folder) if self._folder else None

    def paths(self, *roots: str) -> set[str]:
        """Return the absolute paths that the packed files may have: their original paths, and those under `roots`."""
        copies = (os.path.abspath(os.path.join(root, name)) for root in roots for name in self.files)
        return {*copies, *(os.path.abspath(path) for path in self._origins.values())}

    def can_run_here(self) -> bool:
        """Return whether f can run in this process: its modules here match the packed source, and it needs no child."""
        if self._uses_process_pool or self._command_line not in (None, sys.argv):
            return False
        if self._uses_random and HAS_SESSIONS and not self.needs_the_worker:
            return False
        for name, path in self.modules.items():
            spec, source = imports.find(name), self.files[_module_file_path(name, path)]
            if spec is None or _read(spec.origin) != source or _loaded.setdefault(name, source) != source:
                return False
        return True

    def install(self, scratch: Path) -> Callable[[], bool]:
        """Set up a child process to use the packed files: the originals if unchanged, or else copies in `scratch`.

        Return a function that says whether the files in use still match the packed ones.
        """
        origins = self._origins.items()
        stamps = {path: _change_time_and_size(path) for _, path in origins}
        if all(path.as_posix().endswith(f"/{name}") and _read(path) == self.files[name] for name, path in origins):
            roots, folder = sorted({str(path)[: -len(name) - 1] or "/" for name, path in origins}), self._folder
        else:
            roots, folder, stamps = [str(scratch)], self._folder and scratch, {}
            for name in self._folders:
                (scratch / name).mkdir(parents=True, exist_ok=True)
            for name, content in self.files.items():
                (scratch / name).parent.mkdir(parents=True, exist_ok=True)
                (scratch / name).write_bytes(content)
        sys.path[:0], sys.argv[:] = roots, self._command_line or sys.argv
        # Write no bytecode: Python matches it to source by size and whole seconds, which a quick edit can leave
        # unchanged.
        sys.dont_write_bytecode = True
        if folder and folder.is_dir():
            os.chdir(folder)
            os.environ["PWD"] = str(folder)
        contents = {path: self.files[name] for name, path in origins}
        return lambda: all(
            _change_time_and_size(path) == stamp or _read(path) == contents[path] for path, stamp in stamps.items()
        )

    def load(self, in_a_child: bool = False) -> tuple[Callable[..., Any], Generators]:
        """Unpickle a new copy of f as the driver has it in memory, and return it with a monitor of its generators."""
        check_python(self.python)
        watched = [NUMPY_GENERATOR, *[PYTHON_GENERATOR] * in_a_child] if self.modules or in_a_child else []
        before = [(each, Generators([each])) for each in watched if not self._seeds_itself]
        differences = differing_globals(self._state)
        for module, name in sorted(self._globals_from_files.intersection(differences)):
            raise ClusterError(
                f"{module}.{name} in memory is not what importing {module} gives where f is to run, and it cannot be "
                f"sent there. Set it in {self.modules[module].name} or inside f. After an edit, restart Python."
            )
        try:
            unpickler = pickle.Unpickler(io.BytesIO(self._pickled_with_state or b"" if differences else self._pickled))
            f, script = unpickler.load(), unpickler.load()
        except Exception as error:
            raise ClusterError(
                f"The model cannot be loaded where it is to run: {type(error).__name__}: {error}. "
                "Install there what it needs, or list its data files in the study."
            ) from error
        if in_a_child:
            emulate_main_script(script, self._script)
        in_modules = (x for name in self.modules if name in sys.modules for x in vars(sys.modules[name]).values())
        # A module that seeds a global generator as it is imported gives every process the same noise.
        seeded = [each for each, state in before if state.have_been_used()]
        return f, Generators([*unpickler.memo.copy().values(), *in_modules, *seeded])


def check_python(packed_by: tuple[int, int]) -> None:
    """Raise `ClusterError` unless this process has the same minor version of Python as the one that packed the model.

    Call this before unpickling, because bytecode of another minor version crashes the interpreter.
    """
    if tuple(packed_by) != sys.version_info[:2]:
        theirs, ours = ("{}.{}".format(*version) for version in (packed_by, sys.version_info))
        raise ClusterError(f"The model was sent from Python {theirs}, and a worker runs {ours}. Make them the same.")


def _imports(path: Path, names: Iterable[str]) -> bool:
    """Return whether an import statement in this source file mentions one of these names."""
    return bool(re.search(rf"(?m)^\s*(?:from|import) .*\b(?:{'|'.join(names)})\b".encode(), path.read_bytes()))


def _module_file_path(module: str, path: Path) -> str:
    """Return the path of a module's file relative to its import root, such as "package/module.py"."""
    return module.replace(".", "/") + ("/__init__.py" if path.name == "__init__.py" else ".py")


def _change_time_and_size(path: Path) -> tuple[int, int] | None:
    """Return a file's change time and size, which reveal an edit, or None if the file cannot be found."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ctime_ns, status.st_size


def _read(path: Path | str | None) -> bytes | None:
    try:
        return Path(path or "").read_bytes()
    except OSError:
        return None
