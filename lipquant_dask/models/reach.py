"""All that a model can be seen to depend on: its code and values, and the files, programs and variables they name."""

from __future__ import annotations

import contextlib
import itertools
import os
import re
import shutil
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..text import digest
from .command import Command
from .digest import Digest

MOST_WORDS, MOST_FILES, MOST_FOLDERS = 3_000, 200, 12
#: Larger files are not searched for further names. Far larger ones count by their size and date.
SEARCHED_BYTES, READ_BYTES = 2**20, 32 * 2**20
#: In place of the digest of a file that f writes.
OWN = "written by f"
#: These change from one login or job to the next.
FLEETING = re.compile(r"_|PWD|OLDPWD|SHLVL|TMP\w*|TEMP|HOSTNAME|(?:SLURM|PBS|LSB|SSH|XDG|DASK)_\w+")


@dataclass
class Reach:
    """`codes` holds the digest as a run began and, if f keeps a count or a cache, as it ended. `files` are by name."""

    codes: list[str | None]
    files: dict[str, str]
    #: How f is given its inputs. Up to release 0.3.0 a journal did not say.
    given: str | None = None
    #: Where each file is, and its size. These are not stored.
    places: dict[str, tuple[Path, int]] = field(default_factory=dict)

    @classmethod
    def of(cls, f: Any, journal: str | None, folder: Path, given: str | None = None) -> Reach:
        """A model may offer `reaches`: what to look at in its stead, and its own `folder` for relative paths."""
        things, own = f.reaches() if hasattr(type(f), "reaches") else ([f], None)
        code = (walk := Digest()).of(things)
        search = _Search(journal)
        search.look_for(walk.texts, None if isinstance(f, Command) else own or folder)
        for content in (thing for thing in things if isinstance(thing, bytes)):
            search.look_through(content, None)
        if getattr(f, "is_installed", True) is False:
            code = None
        code = code and digest(repr((code, sorted(search.variables.items()))).encode())
        return cls([code], search.files, given, search.places)

    def stored(self) -> dict[str, Any]:
        return {"codes": self.codes, "files": self.files, "given": self.given}

    def doubt(self, stored: dict[str, Any]) -> str | None:
        """Why this may not be the model that `stored` describes."""
        if self.codes[0] is None:
            return "it uses an object, a program or a server that cannot be seen into from here"
        if self.codes[0] not in stored["codes"]:
            return "its code, or a value or variable that it uses, has changed"
        if None not in (self.given, before := stored.get("given")) and self.given != before:
            return f"it was given ({before}), and is now given ({self.given})"
        old = stored["files"]
        changed = [name for name in old | self.files if old.get(name) not in (self.files.get(name), OWN)]
        return f"the file {changed[0]} has changed" if changed else None

    def as_followed(self, stored: dict[str, Any]) -> Reach:
        """With no `doubt`: what the journal goes on to hold."""
        return Reach(stored["codes"], stored["files"], self.given, self.places)

    def after_calls(self, now: Reach) -> Reach:
        """What f itself has changed is no change of the model: its own state, new files, and a log that has grown."""
        own = [name for name in now.files if name not in self.files or self._has_grown(name)]
        codes = list(dict.fromkeys([self.codes[0], *now.codes]))
        return Reach(codes, self.files | dict.fromkeys(own, OWN), self.given, self.places)

    def _has_grown(self, name: str) -> bool:
        if self.files[name] == OWN:
            return False
        path, size = self.places[name]
        with contextlib.suppress(OSError), path.open("rb") as file:
            return size <= READ_BYTES and digest(file.read(size)) == self.files[name] and bool(file.read(1))
        return False


class _Search:
    """Tries text as the name of a file, of a program on the PATH and of an environment variable."""

    def __init__(self, journal: str | None) -> None:
        self._journal = journal and os.path.realpath(journal)
        self.files: dict[str, str] = {}
        self.places: dict[str, tuple[Path, int]] = {}
        self.variables: dict[str, str] = {}

    def look_for(self, texts: Iterable[str], folder: Path | None) -> None:
        words = [word for text in texts for word in (text[:4096], *_words(text[:4096])) if word and "\0" not in word]
        words = list(dict.fromkeys(words))[:MOST_WORDS]
        self._note_variables(words)
        words += [value for name, value in self.variables.items() if name in words]
        # A path is often joined from a folder and a name, or lies beside a file that is named.
        named = {word: path for word in words if (path := _path(word, folder))}
        folders = [path for word, path in named.items() if os.path.isdir(path) and word.strip("./")]
        folders += [path.parent for word, path in named.items() if word.endswith(".py") and os.path.isfile(path)]
        for word, path in named.items():
            self._take(word, path)
        for parent, word in itertools.product(folders[:MOST_FOLDERS], words):
            self._take(f"{parent.name}/{word.lstrip('/')}", parent / word.lstrip("/"))
        self._take_programs(words)

    def look_through(self, content: bytes, folder: Path | None) -> None:
        """The text of a script or a deck, which lies in `folder`."""
        if len(content) > SEARCHED_BYTES or b"\0" in content:
            return
        text = content.decode(errors="surrogateescape")
        self._note_variables(re.findall(r"""(?:\$[{(]?|["'])(\w+)""", text))
        words = list(dict.fromkeys(_words(text)))[:MOST_WORDS]
        for word in words:
            if path := _path(word, None):
                self._take(word, path)
        if folder:
            for name in [*(word.lstrip("/") for word in words), *_module_files(text)]:
                self._take(f"{folder.name}/{name}", folder / name)
        self._take_programs(words)

    def _note_variables(self, names: Iterable[str]) -> None:
        lasting = [name for name in names if name in os.environ and not FLEETING.fullmatch(name)]
        self.variables |= {name: os.environ[name] for name in lasting}

    def _take_programs(self, words: list[str]) -> None:
        for word in words:
            if "/" not in word and len(word) < 100 and (program := shutil.which(word)):
                self._take(f"{word} (on the PATH)", Path(program))

    def _take(self, name: str, path: Path) -> None:
        if name in self.files or len(self.files) >= MOST_FILES or path.parts[1:2] in (("proc",), ("sys",), ("dev",)):
            return
        if not os.path.isfile(path) or os.path.realpath(path) == self._journal:
            return
        with contextlib.suppress(OSError):
            status = path.stat()
            content = path.read_bytes() if status.st_size <= READ_BYTES else b"\0%d" % status.st_mtime_ns
            self.files[name], self.places[name] = digest(content), (path, status.st_size)
            # Not a program's neighbours, which are all the others on the PATH.
            self.look_through(content, None if name.endswith("PATH)") else path.parent)


def _words(text: str) -> list[str]:
    quoted = [double or single for double, single in re.findall(r"""(?:"([^"\n]+)"|'([^'\n]+)')""", text)]
    to_the_end = [path.strip() for path in re.findall(r"(?<![^\s=])/.* .*", text)]  # A path with spaces may be bare.
    words = [*re.findall(r"[\w.+@~/-]+", text), *quoted, *to_the_end]
    return [word for word in words if len(word) < 4096 and re.search(r"[^\W\d]", word)]


def _module_files(script: str) -> list[str]:
    """Where the modules that a Python script imports would lie, beside it."""
    modules = []
    for package, names in re.findall(r"^\s*(?:from +\.*([\w.]*) +)?import +(\([^)]*|.*)", script, re.MULTILINE):
        modules += [package, *(f"{package}.{name}" for name in re.findall(r"[\w.]+", names))]
    paths = [module.strip(".").replace(".", "/") for module in modules if module]
    return [name for path in paths for name in (f"{path}.py", f"{path}/__init__.py")]


def _path(word: str, folder: Path | None) -> Path | None:
    path = Path(os.path.expanduser(word))
    if word.startswith("//") and path.drive:  # The rest of a URL, for which Windows would ask a server.
        return None
    return path if path.is_absolute() else folder and folder / path
