"""Inferring the files, programs and environment variables that an external program may use.

Python cannot observe another process, so they are inferred from the program's arguments and scripts. A program may
also compute the name of a file, which no such scan finds. So the scan also lists the folders and the code through which
the program could reach other files.
"""

import codecs
import contextlib
import functools
import os
import re
import shutil
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from .imports import find
from .resources import INSTALLED, MAX_HASHED_BYTES, Stamp, absolute_path, stamp_of

#: Limits that keep the scan cheap, since it runs for each program that a call starts: the words looked up from one
#: text, the files recorded, and the bytes of a file that are split into words. Past a limit, the scan is incomplete.
MAX_WORDS, MAX_FILES, MAX_BYTES = 3_000, 200, 2**20
#: Matches a sign that a line of a large file, such as a mesh, may name another file.
MAY_NAME_A_FILE = re.compile(rb"/|\.[A-Za-z]{2}|include|INCLUDE|Include")
#: A file with one of these endings is a script, whose words may name programs and outputs.
SCRIPT_ENDINGS = ("sh", ".py", ".pl", ".rb", ".jl", ".m", ".R", ".tcl")
#: Matches a word with a letter that is not a number's exponent. A number, such as 1.5e-3, is not taken for a file name.
NAME = re.compile(r"[^\W\deEdD]|^[eEdD]")
#: Matches the names by which Python, Tcl, Perl, Ruby, Julia, awk, R, MATLAB and Node read an environment variable.
LOOKUP = r"\b(?:environb?|ENVIRON|getenv|ENV|env(?=[(\[.]))"
#: Matches a sign that a script may read an environment variable whose name it computes: any lookup that is not of
#: one quoted name.
READS_THE_ENVIRONMENT = re.compile(rf"""{LOOKUP}\b(?!(?:\.get)?[(\[]["']\w+["'][],)])|\bprintenv\b|\$\{{!""")


@dataclass
class Mentions:
    """The files, programs and environment variables that a command, or a script that it uses, names."""

    #: The named files that exist or have an absolute path, each with its metadata from before the program began.
    files: dict[str, Stamp] = field(default_factory=dict)
    #: The command's other words, as the paths that they would be, since the program may create such a file.
    possible_outputs: set[str] = field(default_factory=set)
    programs: set[str] = field(default_factory=set)
    variables: set[str] = field(default_factory=set)
    #: The files to which a shell appends.
    logs: set[str] = field(default_factory=set)
    #: The files that a shell moves or deletes, and that may therefore be gone when the program ends.
    temporaries: set[str] = field(default_factory=set)
    #: The full paths of the folders, scripts, programs and Python modules that the command may use. Through any of
    #: them, it may read files that are not listed here.
    folders_and_code: set[str] = field(default_factory=set)
    #: This is true if a script may read an environment variable whose name it computes.
    reads_the_environment: bool = False
    #: This is false if the scan reached one of its limits, so that more may be named than is listed here.
    is_complete: bool = True


def mentions_of(
    arguments: list[str], settings: list[str], folder: str, include_all_files: bool, decks: Iterable[str]
) -> Mentions:
    """Return the files, programs and variables that a command names, directly or through the text files it names.

    `settings` are the values of the variables that are set for this command alone. It runs in `folder`. With
    `include_all_files`, every file in that folder counts as named. `decks` are further files to scan, which the program
    may be given on its standard input.
    """
    scan = _Scan(folder)
    scan.queue += [_Text(text, [folder], is_a_script=True) for text in (*arguments, " ".join(arguments + settings))]
    for parent, subfolders, names in os.walk(folder) if include_all_files else ():
        scan.found.folders_and_code.update(os.path.join(parent, name) for name in subfolders)
        for name in names:
            scan.take(os.path.join(parent, name))
    for path in decks:
        scan.read(path)
    while scan.queue:
        scan.search(scan.queue.pop())
    return scan.found


class _Text(NamedTuple):
    """A command, a script or a deck, with the folders to which the names in it may be relative."""

    content: str
    #: The working folder is first, and that of the text's own file, if it has one, is second.
    folders: list[str]
    is_a_script: bool


class _Scan:
    """A search of the texts that one command leads to. The command runs in `folder`."""

    def __init__(self, folder: str) -> None:
        self.found, self.queue = Mentions(folders_and_code={folder}), list[_Text]()
        self._folder, self._entries_of = folder, functools.cache(_entries_of)
        #: The scripts that have been searched, by their content, and the folders that they assign to variables.
        self._scripts: dict[str, _Text] = {}
        self._assigned: list[str] = []

    def take(self, path: str, outer: Iterable[str] = ()) -> None:
        """Record this file as one that the program may use, and queue its content to be searched for more names."""
        if path in self.found.files or path.startswith(("/proc/", "/sys/", "/dev/")):
            return
        if len(self.found.files) < MAX_FILES:
            self.found.files[path] = stamp_of(path)
            if path.endswith(SCRIPT_ENDINGS) or os.access(path, os.X_OK):
                self.found.folders_and_code.add(path)
            self.read(path, outer)
        else:
            self.found.is_complete = False

    def read(self, path: str, outer: Iterable[str] = ()) -> None:
        """Queue a file's text. Its names may be relative to the `outer` folders, those of the text that named it."""
        if (content := _text_of(path, stamp_of(path))) is None:
            self.found.is_complete = False
        elif content:
            folders = [self._folder, os.path.dirname(path), os.path.dirname(os.path.realpath(path)), *outer]
            is_a_script = content.startswith("#!") or path.endswith(SCRIPT_ENDINGS)
            self.queue.append(_Text(content, list(dict.fromkeys(folders)), is_a_script))

    def search(self, text: _Text) -> None:
        """Record what one text names, and queue the texts of those files."""
        words, variables = _words(text.content), _variables(text.content)
        self.found.variables |= variables
        self.found.reads_the_environment |= bool(READS_THE_ENVIRONMENT.search(text.content))
        self.found.logs |= self._in_the_folder(re.findall(r""">> *["']?([^\s"';&|)]+)""", text.content))
        # A name may be relative to any folder that the text names, as after `cd`, or in $LIBRARY/steel.inp.
        values = [value for name in variables - {"PWD"} if (value := os.getenv(name, "")).startswith("/")]
        named = sorted(filter(_is_a_users_folder, self._paths_of(words + values, text.folders)))
        self.found.folders_and_code.update(named)
        search_path = os.getenv("PYTHONPATH", "").split(os.pathsep) if "import " in text.content else []
        named += [folder for folder in search_path if folder.startswith("/") and _is_a_users_folder(folder)]
        absolute = {absolute_path(word) for word in words if word.startswith("/")}
        self.found.folders_and_code.update(os.path.dirname(path) for path in absolute if self._begins_a_name(path))
        relative = [word for word in words if word[0] not in "/~"]
        for path in sorted(self._paths_of(words, text.folders) | self._paths_of(relative, named)):
            if os.path.isfile(path) or (path in absolute and not os.path.exists(path)):
                self.take(path, text.folders + named)
        if text.is_a_script:
            self._search_script(text, words)
            self._share_assigned_folders(text, named)

    def _search_script(self, text: _Text, words: list[str]) -> None:
        """Record the programs that a script may start, and the files that it may create or delete."""
        for operands in re.findall(r"\b(?:rm|mv) ([^\n;&|]+)", text.content):
            names = [word.strip("\"'") for word in operands.split()]
            self.found.temporaries |= self._in_the_folder(x for x in names if re.fullmatch(r"[\w./][\w./-]*", x))
        for word in self._first_few(words):
            paths = {absolute_path(each, os.path.expanduser(word)) for each in text.folders[:2]}
            self.found.possible_outputs |= paths - self.found.files.keys()
            if word not in self.found.programs and (program := _on_the_path(word, os.getenv("PATH"))):
                self.found.programs.add(word)
                self.found.folders_and_code.add(program)
                self.read(program)
        for module in {name.partition(".")[0] for name in _imports(text.content)} - {""}:
            if not self._paths_of([module, f"{module}.py"], text.folders) and (spec := find(module)):
                source = [spec.origin] if spec.origin and spec.has_location else []
                self.found.folders_and_code.update(spec.submodule_search_locations or source)

    def _share_assigned_folders(self, text: _Text, named: list[str]) -> None:
        """If this script sets a variable to a folder, search the earlier scripts again for names in that folder."""
        assigned = [x for x in named if x not in self._assigned and re.search(f"=[\"']?{re.escape(x)}", text.content)]
        if assigned:
            self._assigned += assigned
            self.queue += [each._replace(folders=each.folders + self._assigned) for each in self._scripts.values()]
        self._scripts.setdefault(text.content, text)

    def _paths_of(self, words: list[str], folders: list[str]) -> set[str]:
        """Return the paths that these words may stand for, omitting each whose first part is not in the folder."""
        paths = set[str]()
        for folder in folders:
            entries = self._entries_of(folder)
            possible = [word for word in words if word[0] in "/~" or word.partition("/")[0] in entries]
            paths.update(absolute_path(folder, os.path.expanduser(word)) for word in self._first_few(possible))
        return paths

    def _begins_a_name(self, path: str) -> bool:
        """Return whether this full path may begin a computed name, as /data/steel_ begins /data/steel_S355."""
        folder, start = os.path.split(path)
        entries = self._entries_of(folder) if folder != os.sep else set()
        return start not in entries and any(entry.startswith(start) for entry in entries)

    def _in_the_folder(self, names: Iterable[str]) -> set[str]:
        return {absolute_path(self._folder, name) for name in names}

    def _first_few(self, words: list[str]) -> list[str]:
        """Return as many words as may be looked up, and record whether any are left out."""
        self.found.is_complete &= len(words) <= MAX_WORDS
        return words[:MAX_WORDS]


def _entries_of(folder: str) -> set[str]:
    """Return the names of the entries of this folder, including "." and ".."."""
    with contextlib.suppress(OSError):
        return {os.curdir, os.pardir, *os.listdir(folder)}
    return {os.curdir, os.pardir}


def _is_a_users_folder(path: str) -> bool:
    return os.path.isdir(path) and not os.path.join(path, "").startswith(INSTALLED)


def _variables(text: str) -> set[str]:
    """Return the environment variables that the text may read, whether or not they are set."""
    quoted = {name for name in re.findall(r"""["'](\w+)["']""", text) if name in os.environ}
    quoted |= {"HOME"} if re.search(r"""~/|["']~["']|\.home\(\)""", text) else set()
    tested = re.findall(r"""["'](\w+)["'] (?:not )?in \S*environ""", text)
    looked_up = re.findall(rf"""{LOOKUP}(?:\.get)?[(\[{{]\s*["']?([A-Za-z_]\w*)""", text)
    return {*quoted, *tested, *looked_up, *re.findall(r"\$[{(]?([A-Za-z_]\w*)", text)}


@functools.lru_cache(maxsize=256)
def _text_of(path: str, stamp: Stamp) -> str | None:
    """Return the content of a text file of the user's own, "" for any other file, or None if it is too large to scan.

    Of a large file, only the lines that may name other files are returned.
    """
    if stamp and not os.path.realpath(path).startswith(INSTALLED):
        with contextlib.suppress(OSError), open(path, "rb") as file:
            if b"\0" in (content := file.read(MAX_BYTES + 1)):
                return ""
            if stamp[1] > MAX_HASHED_BYTES:
                return None
            if stamp[1] > MAX_BYTES:
                file.seek(0)
                content = b"".join(filter(MAY_NAME_A_FILE.search, file))
            return os.fsdecode(content.removeprefix(codecs.BOM_UTF8)) if len(content) <= MAX_BYTES else None
    return ""


@functools.lru_cache(maxsize=MAX_WORDS)
def _on_the_path(word: str, path: str | None) -> str | None:
    """Return the path of the program that this word names on the search path, or None."""
    return shutil.which(word, path=path) if "/" not in word and len(word) < 100 else None


def _words(text: str) -> list[str]:
    """Return the words in the text that may name files, including the files of the Python modules that it imports."""
    quoted = [double or single for double, single in re.findall(r"""(?:"([^"\n]+)"|'([^'\n]+)')""", text)]
    # A path with spaces or brackets may be unquoted.
    unquoted = [path.strip() for end in (".*", r"\S*") for path in re.findall(rf"(?<![^\s=])/{end}", text)]
    after_a_variable = re.findall(r"""(?:\$\w+|[})])["']?/([\w.+@~/-]+)""", text)
    words = [text, *re.findall(r"[\w.+@~/-]+", text), *quoted, *unquoted, *after_a_variable]
    words += re.findall(r"(?<!\S)-[A-Za-z](/\S+)", text)  # A path may be joined to its flag, as in -I/include.
    words += _files_of_imports(text)
    words = [word for word in dict.fromkeys(words) if len(word) < 1000 and "\n" not in word]
    return [word for word in words if NAME.search(word) and not word.startswith("//")]


def _imports(text: str) -> list[str]:
    """Return the dotted name of each Python module that this text may import."""
    modules, text = re.findall(r" -m +([\w.]+)", text), text.replace("\\\n", " ")
    for package, names in re.findall(r"^\s*(?:from +([\w.]*) +)?import +(\([^)]*|.*)", text, re.MULTILINE):
        prefix = f"{package}." if package.strip(".") else package
        modules += [f"{prefix}__init__"] if package else []
        modules += [prefix + name for name in re.findall(r"[\w.]+", names)]
    return modules


def _files_of_imports(text: str) -> list[str]:
    """Return the possible relative paths of each Python module that this text imports, and of its parent packages."""
    files = []
    for module in _imports(text):
        # In a relative import, each leading dot after the first stands for a parent folder.
        parts, start = module.lstrip(".").split("."), "../" * (len(module) - len(module.lstrip(".")) - 1)
        paths = [start + "/".join(parts[: k + 1]) for k in range(len(parts))]
        files += [path + end for path in paths for end in (".py", "/__init__.py", "/__main__.py")]
    return files
