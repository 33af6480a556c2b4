"""Inferring the files, programs and environment variables that an external program may use.

Python cannot observe another process, so they are inferred from the program's arguments and scripts.
"""

import contextlib
import functools
import os
import re
import shutil
from collections.abc import Iterable
from dataclasses import dataclass, field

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
    #: The folders that the command's own arguments name, of which the program may read any file.
    folders: set[str] = field(default_factory=set)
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
    found, entries_of = Mentions(), functools.cache(_entries_of)
    texts = [(text, [folder], True) for text in [*arguments, " ".join(arguments + settings)]]

    def read(path: str, stamp: Stamp, outer: Iterable[str] = ()) -> None:
        """Queue a file's text. Its names may be relative to the `outer` folders, those of the text that named it."""
        if (text := _text_of(path, stamp)) is None:
            found.is_complete = False
        elif text:
            is_a_script = text.startswith("#!") or path.endswith(SCRIPT_ENDINGS)
            texts.append((text, list(dict.fromkeys([folder, os.path.dirname(path), *outer])), is_a_script))

    def take(path: str, outer: Iterable[str] = ()) -> None:
        if path not in found.files and not path.startswith(("/proc/", "/sys/", "/dev/")):
            if len(found.files) < MAX_FILES:
                read(path, found.files.setdefault(path, stamp_of(path)), outer)
            else:
                found.is_complete = False

    def first_few(words: list[str]) -> list[str]:
        found.is_complete &= len(words) <= MAX_WORDS
        return words[:MAX_WORDS]

    def paths_of(words: list[str], folders: list[str]) -> set[str]:
        """Return the paths that these words may stand for, omitting each whose first part is not in the folder."""
        return {
            absolute_path(each, os.path.expanduser(word))
            for each in folders
            for word in first_few([x for x in words if x[0] in "/~" or x.partition("/")[0] in entries_of(each)])
        }

    for parent, _, names in os.walk(folder) if include_all_files else ():
        for name in names:
            take(os.path.join(parent, name))
    for path in decks:
        read(path, stamp_of(path))
    while texts:
        text, folders, is_a_script = texts.pop()
        found.variables |= (variables := _variables(text))
        found.logs.update(absolute_path(folder, name) for name in re.findall(r""">> *["']?([^\s"';&|)]+)""", text))
        words = _words(text)
        # A name may be relative to any folder that the text names, as after `cd`, or in $LIBRARY/steel.inp.
        values = [os.environ[name] for name in variables if os.environ.get(name, "").startswith("/")]
        values += os.getenv("PYTHONPATH", "").split(os.pathsep) if "import " in text else []
        named = [path for path in paths_of(words + list(filter(None, values)), folders) if _is_a_users_folder(path)]
        found.folders.update(named if text in arguments else ())
        for operands in re.findall(r"\b(?:rm|mv) ([^\n;&|]+)", text) if is_a_script else ():
            names = [word.strip("\"'") for word in operands.split()]
            found.temporaries.update(absolute_path(folder, x) for x in names if re.fullmatch(r"[\w./][\w./-]*", x))
        absolute = {absolute_path(word) for word in words if word.startswith("/")}
        for path in sorted(paths_of(words, folders) | paths_of([x for x in words if x[0] not in "/~"], named)):
            if os.path.isfile(path) or (path in absolute and not os.path.exists(path)):
                take(path, folders + named)
        for word in first_few(words) if is_a_script else ():
            paths = {absolute_path(each, os.path.expanduser(word)) for each in folders[:2]}
            found.possible_outputs |= paths - found.files.keys()
            if word not in found.programs and (program := _on_the_path(word, os.getenv("PATH"))):
                found.programs.add(word)
                read(program, stamp_of(program))
    return found


def _entries_of(folder: str) -> set[str]:
    """Return the names with which a path relative to this folder can begin."""
    with contextlib.suppress(OSError):
        return {os.curdir, os.pardir, *os.listdir(folder)}
    return {os.curdir, os.pardir}


def _is_a_users_folder(path: str) -> bool:
    return os.path.isdir(path) and not os.path.join(path, "").startswith(INSTALLED)


def _variables(text: str) -> set[str]:
    """Return the environment variables that the text may read, whether or not they are set."""
    quoted = {name for name in re.findall(r"""["'](\w+)["']""", text) if name in os.environ}
    return quoted | set(re.findall(r"""(?:\$[{(]?|(?:environ\[|environ\.get\(|getenv\()["'])([A-Za-z_]\w*)""", text))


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
            return os.fsdecode(content) if len(content) <= MAX_BYTES else None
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
    modules = re.findall(r" -m +([\w.]+)", text)
    for package, names in re.findall(r"^\s*(?:from +([\w.]*) +)?import +(\([^)]*|.*)", text, re.MULTILINE):
        prefix = f"{package}." if package.strip(".") else package
        modules += [package, *(prefix + name for name in re.findall(r"[\w.]+", names))]
    # In a relative import, each leading dot after the first stands for a parent folder.
    paths = ["../" * (len(x) - len(name) - 1) + name.replace(".", "/") for x in modules if (name := x.lstrip("."))]
    words += [path + end for path in paths for end in (".py", "/__init__.py", "/__main__.py")]
    words = [word for word in dict.fromkeys(words) if len(word) < 1000 and "\n" not in word]
    return [word for word in words if NAME.search(word) and not word.startswith("//")]
