"""This module makes an external program callable as a function."""

import contextlib
import json
import os
import posixpath
import re
import shutil
import socket
import tempfile
from collections.abc import Sequence
from contextvars import ContextVar
from pathlib import Path, PurePath
from typing import Any

from ..common.codes import Types
from ..common.fields import is_held, rounded
from ..common.platforms import full_path, is_from_the_root
from ..common.text import digest, read_bytes
from ..errors import INFINITIES, SYSTEM, UNREADABLE, CommandError
from . import template
from .files import MOST_BYTES, Files, PathLike, listed, normalized
from .output import ReadingError
from .program import STDERR, STDOUT, check_success, run_program
from .readers import Reader, Texts, by_name, gradient_readers, output_text, readers

#: This is true if a run is waiting for the call, and will assume that f was evaluated at exactly its point.
in_a_run = ContextVar("in_a_run", default=False)


class Printed(float):
    """This is a value with its line of output, and with the words that every call must print beside it."""

    source: str
    wording: str
    #: This maps each input to its derivative, or is the error that says why there is no gradient.
    gradient: dict[str, float] | Exception | None = None


class Command:
    """Run a program in a fresh directory for each call, and read one number, or several, from its output.

    Parameters
    ----------
    command : list of str
        The program and its arguments. No shell is involved. ``{{name}}`` is filled here as in templates.
    inputs : list of str
        The names of the inputs, in the order of the distribution.
    templates, files : paths, or a mapping from names to paths
        Text files in which ``{{name}}`` becomes the input's value at full precision, or ``{{name:8.5f}}`` in
        that format; and files or folders that are copied as they are. Both are read now and travel with the model.
    output : str, optional
        The file to read, in the call's directory. By default, standard output.
    pattern, json_key : str, optional
        A regular expression with at most one group, of which the last match counts; or a key such as
        ``"results.peak"``. With neither, the output must have one number, or end with a line that is only a number.
        For several responses, give these, and `output` if need be, as dicts by name. The call then returns a dict.
    gradient_pattern, gradient_key : str, optional
        A pattern or a key for each derivative, in the same output as its response. In it, ``{{input}}`` stands for the
        input's name, and ``{{index}}`` for its place, counted from 0. For several responses, give a dict by name.
    failure_pattern : str or False, optional
        A regular expression that marks a call as failed, whatever its exit code; or False if no line does. Without
        it, a run stops to ask when the output says that something failed or did not converge.
    decimal : {".", ","}, optional
        The decimal mark of the output. Without it, a number whose comma could mark decimals is refused.
    workdir : path, optional
        Where the directories are made. By default, among the temporary files. Those of failed calls stay.
    folder : path, optional
        What relative paths are relative to. By default, the working folder.
    """

    #: The program runs under a child process, which is ended with its descendants on a timeout or an interrupt.
    isolate = True
    #: The values are read from text, so they are no more exact than their printed digits.
    prints = True
    types = Types()

    def __init__(
        self,
        command: Sequence[PathLike],
        inputs: Sequence[str],
        *,
        templates: Files = (),
        files: Files = (),
        output: Texts = None,
        pattern: Texts = None,
        json_key: Texts | Sequence[str] = None,
        gradient_pattern: Texts = None,
        gradient_key: Texts = None,
        failure_pattern: str | bool | None = None,
        decimal: str | None = None,
        workdir: PathLike | None = None,
        folder: PathLike = ".",
    ) -> None:
        self._command = _words(command, "command", '["solver", "-i", "deck.inp"]. No shell splits it')
        self.input_names = _words(inputs, "inputs", '["load", "length"]')
        self._output, self._pattern = by_name(output, "output"), by_name(pattern, "pattern")
        self._json_key, self._decimal = by_name(json_key, "json_key"), decimal
        self._gradient_readers = gradient_readers(self._readers, self.input_names, gradient_pattern, gradient_key)
        self.reads_a_gradient = bool(self._gradient_readers)
        self._failure_pattern = _checked_pattern(failure_pattern)
        base, program = Path(folder).absolute(), self._command[0]
        self._workdir = workdir and posixpath.normpath(full_path(workdir, base))
        copied, decks = listed(files, base), listed(templates, base)
        self._templates = {name: normalized(read_bytes(x, MOST_BYTES, "template")) for name, x in decks.files.items()}
        if "/" in program and not is_from_the_root(program) and posixpath.normpath(program) not in self._templates:
            copied.files.update(listed({program: program}, base).files)
        self._files = {name: read_bytes(path, MOST_BYTES, "file") for name, path in copied.files.items()}
        self._folders = [*copied.folders, *decks.folders]
        self._executable = [name for name, x in (copied.files | decks.files).items() if os.access(x, os.X_OK)]
        self._check()
        self.formats = template.formats([*self._templates.values(), *map(os.fsencode, self._command)], self.input_names)
        self.fingerprint = {
            "command": json.dumps(self._command),
            "inputs": json.dumps(self.input_names),
            "output": json.dumps([self._output, self._pattern, self._json_key], sort_keys=True),
            **({"failure_pattern": failure_pattern} if isinstance(failure_pattern, str) else {}),
            **copied.fingerprint(self._files),
            **decks.fingerprint(self._templates),
            **_scripts(self._command[:2]),
        }

    def __repr__(self) -> str:
        return f"Command({list(self._command)}, inputs={list(self.input_names)})"

    @property
    def responses(self) -> tuple[str, ...]:
        """Return the names of the responses, or none if one number is read."""
        return tuple(filter(None, self._readers))

    @property
    def _readers(self) -> dict[str | None, Reader]:
        return readers(self._output, self._pattern, self._json_key)

    @property
    def settings(self) -> tuple[str | bool | None, ...]:
        """Return the arguments that are not in the fingerprint, though they may change the values."""
        return self._decimal, self._failure_pattern

    def words(self) -> list[str]:
        """Return the words in the command and in the short files, some of which may name environment variables."""
        contents = [*map(os.fsencode, self._command), *self._templates.values(), *self._files.values()]
        return [word.decode() for text in contents if len(text) < 2**20 for word in set(re.findall(rb"\w+", text))]

    def __call__(self, x: Sequence[float | str]) -> Any:
        """Run the program at one point. An unreadable response has its error as its value, unless all fail alike."""
        if len(x) != len(self.input_names) or any(
            hasattr(value, "__len__") and not isinstance(value, str) for value in x
        ):
            raise ValueError(f"A Command takes one point with the inputs {self.input_names}. It is not vectorized.")
        point = self._as_written(x)
        if self._workdir:
            Path(self._workdir).mkdir(parents=True, exist_ok=True)
        directory = Path(tempfile.mkdtemp(prefix="lipquant-call-", dir=self._workdir))
        try:
            code = self._run(directory, point)
            check_success(self._command[0], code, self._all_output(directory), self._failure_pattern)
        except (OSError, ValueError, CommandError) as error:
            cause = error.cause if isinstance(error, CommandError) else SYSTEM
            raise CommandError(f"{error}\n{_end_of_output(directory)}", cause) from None
        values = {name: self._read(reader, directory) for name, reader in self._readers.items()}
        for name, value in values.items():
            if isinstance(value, Printed) and name in self._gradient_readers:
                value.gradient = self._read_gradient(self._gradient_readers[name], directory)
        errors = [value for value in values.values() if isinstance(value, CommandError)]
        causes = {error.cause for error in errors}
        if len(errors) == len(values) and (None in values or (len(causes) == 1 and causes.isdisjoint(INFINITIES))):
            raise errors[0]
        if not errors:
            shutil.rmtree(directory, ignore_errors=True)
        return values.get(None, values)

    def _as_written(self, x: Sequence[float | str]) -> list[float | str]:
        """Return the point rounded so that each input has one value in all the formats in which it is written."""
        point: list[float | str] = []
        for k, (given, formats) in enumerate(zip(x, self.formats or [()] * len(x), strict=True)):
            value = given if isinstance(given, str) else self.types.as_stated(k, float(given))
            if not isinstance(value, str):
                if in_a_run.get() and not is_held(value, formats):
                    raise CommandError(
                        f"The fields of the deck would round {value} to {rounded(value, formats)}, and the run "
                        "would not know. Give it the Command itself, or a function that passes its point on unchanged "
                        "and has f.formats = command.formats.",
                        UNREADABLE,
                    )
                value = self.types.as_stated(k, rounded(value, formats)) if formats else value
            point.append(value)
        return point

    def _run(self, directory: Path, x: Sequence[float | str]) -> int:
        """Return the exit code of the program, which is run on the files for this point."""
        filled = {name: template.fill(text, self.input_names, x) for name, text in self._templates.items()}
        for name in self._folders:
            (directory / name).mkdir(parents=True, exist_ok=True)
        for name, content in (self._files | filled).items():
            (directory / name).parent.mkdir(parents=True, exist_ok=True)
            (directory / name).write_bytes(content)
        for name in self._executable:
            (directory / name).chmod(0o755)
        arguments = [template.fill(os.fsencode(word), self.input_names, x) for word in self._command]
        try:
            return run_program(arguments, directory)
        except OSError as error:
            advice = "Make it executable." if isinstance(error, PermissionError) else "Is it installed here?"
            if " " in self._command[0]:
                advice += ' No shell is involved: for one, write ["sh", "-c", "..."].'
            raise OSError(f"{self._command[0]} cannot be started: {error.strerror}. {advice}") from None

    def _all_output(self, directory: Path) -> str:
        """Return the text of both streams, and of each file from which a result is read."""
        names = dict.fromkeys([STDERR, STDOUT, *(reader.output or STDOUT for reader in self._readers.values())])
        paths = [path for name in names if (path := directory / name).is_file()]
        return "\n".join(output_text(_end_of(path, MOST_BYTES)) for path in paths)

    def _read(self, reader: Reader, directory: Path) -> Printed | CommandError:
        try:
            reading = reader.read(directory, self._decimal)
        except ReadingError as error:
            message = f"{self._command[0]} ended with exit code 0, but {error}\n{_end_of_output(directory)}"
            return CommandError(message, error.cause)
        value = Printed(reading.value)
        value.source, value.wording = reading.marked(), reading.wording
        return value

    def _read_gradient(self, by_input: dict[str, Reader], directory: Path) -> dict[str, float] | Exception:
        """Return the derivatives that can be read, by input, or if there is none the first error."""
        derivatives, errors = {}, []
        for name, reader in by_input.items():
            try:
                derivatives[name] = reader.read(directory, self._decimal).value
            except ReadingError as error:
                errors.append(error)
        return derivatives or errors[0]

    def _check(self) -> None:
        names = self.input_names
        if len(set(names)) < len(names):
            raise ValueError(f"The inputs {names} must have different names.")
        if self._decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ",", not {self._decimal!r:.80}.')
        for output, _, _ in self._readers.values():
            if output is not None and posixpath.normpath(output) in self._files | self._templates:
                raise ValueError(f"{output} is both copied in and read out, so an old result could pass for new.")
        for name in self._files.keys() - self._templates.keys():
            template.refuse_placeholders(name, self._files[name], names)


def _words(words: Sequence[PathLike], name: str, example: str) -> tuple[str, ...]:
    if not isinstance(words, list | tuple) or not words or not all(isinstance(w, str | os.PathLike) for w in words):
        raise TypeError(f"{name} must be a list of strings, such as {example}.")
    return tuple(word.as_posix() if isinstance(word, PurePath) else os.fspath(word) for word in words)


def _checked_pattern(pattern: Any) -> str | bool | None:
    if pattern is None or pattern is False:
        return pattern
    try:
        if not isinstance(pattern, str) or re.search(pattern, "") or pattern.lower() in ("false", "none"):
            raise re.error("it must be text that only the output of a failed call matches, or false with no quotes")
    except re.error as error:
        raise ValueError(f"failure_pattern is not a usable regular expression: {error}.") from None
    return pattern


def _scripts(words: Sequence[str]) -> dict[str, str]:
    """Return the digest of each script that is run by its full path, on its own or after an interpreter."""
    digests = {}
    for word in filter(is_from_the_root, words):
        with contextlib.suppress(ValueError):
            if b"\0" not in (content := read_bytes(Path(word), 2**20, "script")):
                digests[f"file {word}"] = digest(content)
    return digests


def _end_of(path: Path, count: int) -> bytes:
    with path.open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - count, 0))
        return file.read()


def _end_of_output(directory: Path) -> str:
    lines = []
    for label, name in (("stdout", STDOUT), ("stderr", STDERR)):
        if (directory / name).exists():
            tail = _end_of(directory / name, 1000).decode(errors="replace").strip().splitlines()[-8:]
            lines += [f"The end of {label}:", *(f"  {line}" for line in tail)] if tail else []
    return "\n".join([*lines, f"Its directory is kept on {socket.gethostname()}: {directory}"])
