"""A model packed to travel: its pickle, and the source of the local modules that it needs."""

import contextlib
import functools
import io
import itertools
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..errors import ClusterError
from ..models import edits, imports
from .generators import Generators
from .pickler import POOLS, pickled, pose_as_the_script

#: The source of each local module as this process first loaded it. The file may have changed since.
_loaded: dict[str, bytes] = {}


def fingerprint(f: Any) -> dict[str, str]:
    """What a journal records of a model: its own `fingerprint`, or else its name."""
    if isinstance(own := getattr(f, "fingerprint", None), dict):
        return own
    while isinstance(f, functools.partial):
        f = f.func
    return {"function": getattr(f, "__name__", type(f).__name__)}


class Parcel:
    """A model with `side_files`, a mapping from names to paths, takes them along and runs in their `folder`."""

    def __init__(self, f: Any) -> None:
        self.token, self.python = uuid.uuid4().hex, sys.version_info[:2]
        self.fingerprint, self.input_names = fingerprint(f), getattr(f, "input_names", None)
        try:
            self._pickled, recorder = pickled(f)
        except Exception as error:
            raise TypeError(
                f"f cannot be sent to another process, as timeout, isolate and workers need: {error}. Make that "
                "object inside f, or move f and it into a module that the script imports."
            ) from error
        #: Once it is loaded: those that were pickled with it, or that its modules made.
        self.generators = Generators()
        self.modules, self.packages = imports.closure(recorder.modules)
        # A study's function has only just been imported, and its fingerprint is of its files.
        if not hasattr(f, "side_files") and any(itertools.starmap(edits.may_differ, self.modules.items())):
            self._pack_from_memory(f)
        script = getattr(sys.modules["__main__"], "__file__", None)
        self._script = script and os.path.abspath(script)
        #: A pool needs a process that is no daemon, and whose main module it may take for the script.
        self._has_a_pool = bool(recorder.script) and any(name.partition(".")[0] in POOLS for name in recorder.modules)
        self._folder = Path(f.folder) if hasattr(f, "side_files") else None
        self._origins = {_relative(name, path): path for name, path in self.modules.items()}
        self._origins |= getattr(f, "side_files", {})
        self._folders: list[str] = getattr(f, "side_folders", [])
        self.files = {name: path.read_bytes() for name, path in self._origins.items()}

    def _pack_from_memory(self, f: Any) -> None:
        """What runs must be the f that the caller holds, and that a journal records, whatever its files now say."""
        with contextlib.suppress(Exception):
            # A pool finds a function by its name, and so needs it from its file.
            if not any(map(_imports_a_pool, self.modules.values())):
                self._pickled = pickled(f, self.modules.keys() & sys.modules.keys())[0]
                return
        for name, path in self.modules.items():
            if edits.has_other_code(name, path):
                raise ValueError(
                    f"{path} has been edited since it was imported, and another process would run the edit. Import "
                    f"it anew, with importlib.reload({name}), or restart Python."
                )

    def can_run_here(self) -> bool:
        """Whether this process would import just the source that was packed, and f needs no process of its own."""
        if self._has_a_pool:
            return False
        for name, path in self.modules.items():
            spec, source = imports.find(name), self.files[_relative(name, path)]
            if spec is None or _read(spec.origin) != source or _loaded.setdefault(name, source) != source:
                return False
        return True

    def install(self, scratch: Path) -> Callable[[], bool]:
        """Make a child process use the packed files: in place if they are still there, else from `scratch`.

        Returns a test of whether the files in use are still the packed ones.
        """
        origins = self._origins.items()
        stamps = {path: _stamp(path) for _, path in origins}
        if all(path.as_posix().endswith(f"/{name}") and _read(path) == self.files[name] for name, path in origins):
            roots, folder = sorted({str(path)[: -len(name) - 1] or "/" for name, path in origins}), self._folder
        else:
            roots, folder, stamps = [str(scratch)], self._folder and scratch, {}
            for name in self._folders:
                (scratch / name).mkdir(parents=True, exist_ok=True)
            for name, content in self.files.items():
                (scratch / name).parent.mkdir(parents=True, exist_ok=True)
                (scratch / name).write_bytes(content)
        sys.path[:0] = roots
        # Bytecode is matched to source by size and whole seconds, which a quick edit can leave unchanged.
        sys.dont_write_bytecode = True
        if folder and folder.is_dir():
            os.chdir(folder)
            os.environ["PWD"] = str(folder)
        contents = {path: self.files[name] for name, path in origins}
        return lambda: all(_stamp(path) == stamp or _read(path) == contents[path] for path, stamp in stamps.items())

    def load(self, in_a_child: bool = False) -> Callable[..., Any]:
        check_python(self.python)
        try:
            unpickler = pickle.Unpickler(io.BytesIO(self._pickled))
            f, script = unpickler.load(), unpickler.load()
        except Exception as error:
            raise ClusterError(
                f"The model cannot be loaded where it is to run: {type(error).__name__}: {error}. "
                "Install there what it needs, or list its data files in the study."
            ) from error
        in_modules = (
            thing for name in self.modules if name in sys.modules for thing in vars(sys.modules[name]).values()
        )
        self.generators = Generators([*unpickler.memo.copy().values(), *in_modules])
        if in_a_child:
            pose_as_the_script(script, self._script)
        return f


def check_python(packed_by: tuple[int, int]) -> None:
    """Bytecode of another minor version crashes the interpreter, so this comes before any unpickling."""
    if tuple(packed_by) != sys.version_info[:2]:
        theirs, ours = ("{}.{}".format(*version) for version in (packed_by, sys.version_info))
        raise ClusterError(f"The model was sent from Python {theirs}, and a worker runs {ours}. Make them the same.")


def _imports_a_pool(path: Path) -> bool:
    return bool(re.search(rf"(?m)^\s*(?:from|import) .*\b(?:{'|'.join(POOLS)})\b".encode(), path.read_bytes()))


def _relative(module: str, path: Path) -> str:
    return module.replace(".", "/") + ("/__init__.py" if path.name == "__init__.py" else ".py")


def _stamp(path: Path) -> tuple[int, int] | None:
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
