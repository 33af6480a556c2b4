"""Python functions that take their inputs by name or as text, such as the one that a study names."""

from __future__ import annotations

import contextlib
import importlib
import inspect
import json
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..codes import Texts, decoded, file_names
from ..errors import suggestion
from ..text import digest, match, narrow
from . import imports
from .files import Files, listed


class Function:
    """A Python function that gets its inputs by name if its parameters have their names, and else as one array.

    An array that holds text has the type ``object``.
    """

    #: The inputs that it is given as integers, if it takes them by name.
    counts: tuple[int, ...] = ()
    texts: Texts = {}  # noqa: RUF012

    def __init__(self, function: Callable[..., Any], names: tuple[str, ...], reference: str = "f") -> None:
        self._function, self.input_names = function, names
        self._keywords = _keywords(function, names, reference)

    def reaches(self) -> tuple[list[Any], Path | None]:
        """What the values depend on, and the folder of relative paths if it is not the working one."""
        return [self._function, *file_names(self.texts)], None

    def __call__(self, x: Any) -> Any:
        if not self._keywords:
            return self._function(np.array(decoded(x.flat, self.texts), object).reshape(x.shape) if self.texts else x)
        values = [self._as_given(each) for each in x.T]
        for k in self.counts:
            if (values[k] % 1 == 0).all():
                values[k] = int(values[k]) if x.ndim == 1 else values[k].astype(int)
        return self._function(**dict(zip(self._keywords, values, strict=True)))

    def _as_given(self, value: Any) -> Any:
        """One input, or its column."""
        if np.ndim(value) == 0:
            return self.texts.get(value, value)
        return np.array(decoded(value, self.texts), object) if value[0] in self.texts else value


class NamedFunction(Function):
    """``file.py:function`` or ``module:function``, run in the study's folder and in a process of its own."""

    isolate = True

    def __init__(self, reference: str, names: tuple[str, ...], folder: Path, files: Files) -> None:
        place, _, attribute = reference.rpartition(":")
        if not place or not attribute:
            raise ValueError(f'{reference!r} must read "file.py:function" or "module:function".')
        self.folder = folder
        sides = listed(files, folder)
        self.side_files, self.side_folders = sides.files, sides.folders
        module = _import(place, folder)
        if not callable(function := getattr(module, attribute, None)):
            choices = [name for name, thing in vars(module).items() if callable(thing)]
            raise ValueError(f"{place} has no function {attribute!r}. {suggestion(attribute, choices)}")
        super().__init__(function, names, reference)
        sources = {
            f"module {name}": narrow(x.read_bytes()) for name, x in imports.closure([module.__name__])[0].items()
        }
        self.fingerprint = {"function": f"{module.__name__}:{attribute}", "inputs": json.dumps(names)}
        self.fingerprint |= {name: digest(content) for name, content in sorted(sources.items())}
        self.fingerprint |= sides.fingerprint({name: path.read_bytes() for name, path in sides.files.items()})

    def reaches(self) -> tuple[list[Any], Path]:
        return super().reaches()[0], self.folder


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


def output_names(f: Any) -> tuple[str, ...]:
    """Those of an OpenTURNS function, or none."""
    f = f._function if isinstance(f, Function) else f
    return tuple(f.getOutputDescription()) if hasattr(f, "getOutputDescription") else ()


def parameters_of(function: Any) -> tuple[str, ...] | None:
    """The names of those that must be given, if there are several. It cannot then take one array."""
    try:
        parameters = inspect.signature(function, follow_wrapped=False).parameters.values()
    except (ValueError, TypeError):
        return None
    by_name = [each for each in parameters if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
    needed = tuple(each.name for each in by_name if each.default is each.empty)
    return needed if len(needed) > 1 else None


def _keywords(function: Callable[..., Any], names: tuple[str, ...], reference: str) -> list[str] | None:
    """The parameter that takes each input, or None if the function takes one array."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # A compiled function may have none.
        return None
    parameters = list(signature.parameters)
    places = [match(name, parameters) for name in names]
    keywords = [name if place is None else parameters[place] for name, place in zip(names, places, strict=True)]
    with contextlib.suppress(TypeError):
        if len(set(keywords)) == len(keywords):
            signature.bind(**dict.fromkeys(keywords))
            return keywords
    with contextlib.suppress(TypeError):
        signature.bind(None)
        # With several parameters, one that is named after an input shows that the others were meant to be.
        if len(parameters) == 1 or all(place is None for place in places):
            return None
    raise ValueError(f"{reference} takes {signature}. It must take the inputs by name, {names}, or one array.")
