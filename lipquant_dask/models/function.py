"""This module wraps Python functions that take their inputs by name or as text, such as a study's function."""

import contextlib
import importlib
import json
import os
import sys
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..common.codes import Types
from ..common.text import digest
from ..errors import suggestion
from ..problem.matching.signature import keywords, not_taken
from . import imports
from .files import Files, listed, normalized
from .integers import Integers


class Function:
    """This class calls a Python function with its inputs as these `keywords`, or without them as one array.

    An array that holds text has the type ``object``.
    """

    types = Types()

    def __init__(self, function: Callable[..., Any], names: tuple[str, ...], keywords: tuple[str, ...] | None) -> None:
        self.function, self.input_names, self.keywords = function, names, keywords

    def __call__(self, x: Any) -> Any:
        if self.keywords:
            as_stated = self._value if x.ndim == 1 else self._column
            return self.function(**{word: as_stated(k, x.T[k]) for k, word in enumerate(self.keywords)})
        if not self.types.has_text:
            return self.function(x)
        rows = np.atleast_2d(x).astype(object)
        for k in filter(self.types.is_text, range(rows.shape[1])):
            rows[:, k] = self._column(k, rows[:, k])
        return self.function(rows.reshape(x.shape))

    def _value(self, k: int, x: Any) -> Any:
        return x != 0 if k in self.types.booleans and x in (0, 1) else self.types.as_stated(k, x)

    def _column(self, k: int, x: Any) -> Any:
        if self.types.is_text(k):
            return np.array([self.types.as_stated(k, code) for code in x], object)
        is_whole = k in self.types.counts and ((x % 1 == 0) & (np.abs(x) < 2.0**63)).all()
        if not is_whole:
            return x
        if k in self.types.booleans:
            return x != 0
        # A seed is often hashed, by arithmetic that is meant to wrap.
        return x.astype(int) if k in self.types.seeds else x.astype(int).view(Integers)


class NamedFunction(Function):
    """This class runs ``file.py:function`` or ``module:function`` in the study's folder, in its own process.

    Of the `names` that a formula has `mentioned`, the function is given only those that it takes.
    """

    isolate = True

    def __init__(
        self, reference: str, names: tuple[str, ...], folder: Path, files: Files, mentioned: Collection[str] = ()
    ) -> None:
        place, _, attribute = reference.rpartition(":")
        if not place or not attribute:
            raise ValueError(f'{reference!r} must read "file.py:function" or "module:function".')
        self.folder = folder
        copied = listed(files, folder)
        self.side_files, self.side_folders = copied.files, copied.folders
        module = _import(place, folder)
        if not callable(function := getattr(module, attribute, None)):
            choices = [name for name, thing in vars(module).items() if callable(thing)]
            raise ValueError(f"{place} has no function {attribute!r}. {suggestion(attribute, choices)}")
        own = not_taken(function, names, mentioned, "list those of its array under [model]: inputs = [...]")
        names = tuple(name for name in names if name not in own)
        super().__init__(function, names, keywords(function, names, reference))
        sources = {
            f"module {name}": normalized(x.read_bytes()) for name, x in imports.closure([module.__name__])[0].items()
        }
        #: These digests ignore the modules' comments. They have the same keys as in the fingerprint.
        self.syntax = {name: imports.syntax_digest(content) for name, content in sources.items()}
        #: The source of each module, whose top-level code may name files that it reads when it is imported.
        self.sources = list(sources.values())
        self.fingerprint = {"function": f"{module.__name__}:{attribute}", "inputs": json.dumps(names)}
        self.fingerprint |= {name: digest(content) for name, content in sorted(sources.items())}
        self.fingerprint |= copied.fingerprint({name: path.read_bytes() for name, path in copied.files.items()})


def _import(place: str, folder: Path) -> Any:
    file = folder / place if place.endswith(".py") else None
    if file and not file.is_file():
        raise ValueError(f"The file {file} does not exist.")
    name = file.stem if file else place
    sys.path.insert(0, str(file.parent.resolve() if file else folder))
    sys.dont_write_bytecode = True  # Stale bytecode could hide a quick edit that the fingerprint has seen.
    if file:
        spec = None if "." in name else imports.find(name)
        if spec is None or not spec.has_location or not file.samefile(spec.origin or ""):
            raise ValueError(f"Python cannot import {file.name} under that name, or has it in use. Rename the file.")
    try:
        with _working_in(folder):
            return importlib.import_module(name)
    except (Exception, SystemExit) as error:
        raise ValueError(f"{place} cannot be imported: {type(error).__name__}: {error}") from None


@contextlib.contextmanager
def _working_in(folder: Path) -> Iterator[None]:
    before, os.environ["PWD"] = os.environ.get("PWD", os.getcwd()), str(folder)
    try:
        with contextlib.chdir(folder):
            yield
    finally:
        os.environ["PWD"] = before


def function_in(f: Any) -> Any:
    """Return the Python function that a study's model holds, or else the model itself."""
    return f.function if isinstance(f, Function) else f


def output_names(f: Any) -> tuple[str, ...]:
    """Return the output names of an OpenTURNS function, or none for any other function."""
    f = function_in(f)
    return tuple(f.getOutputDescription()) if hasattr(f, "getOutputDescription") else ()
