"""Inferring the files, programs and environment variables that an external program may use.

Python cannot observe another process, so they are inferred from the program's arguments and scripts.
"""

import contextlib
import functools
import os
import re
import shutil
from typing import NamedTuple

from .resources import INSTALLED, Stamp, absolute_path, stamp_of

#: Limits that keep the scan cheap, since it runs for each program that a call starts: the words taken from one text,
#: the files recorded, and the size of a file that is read.
MAX_WORDS, MAX_FILES, MAX_BYTES = 3_000, 200, 2**20
#: Matches a word with a letter that is not a number's exponent. A number, such as 1.5e-3, is not taken for a file name.
NAME = re.compile(r"[^\W\deEdD]|^[eEdD]")


class Mentions(NamedTuple):
    """The files, programs and environment variables that a command, or a script that it uses, names."""

    #: The named files that exist or have an absolute path, each with its metadata from before the program began.
    files: dict[str, Stamp]
    #: The command's other words, as the paths that they would be, since the program may create such a file.
    possible_outputs: set[str]
    programs: set[str]
    variables: set[str]
    #: The files to which a shell appends.
    logs: set[str]


def mentions_of(arguments: list[str], folder: str, include_all_files: bool) -> Mentions:
    """Return the files, programs and variables that a command names, directly or through the text files it names.

    The command runs in `folder`. With `include_all_files`, every file in that folder counts as named.
    """
    found = Mentions({}, set(), set(), set(), set())
    texts = [(text, [folder], True) for text in [*arguments, " ".join(arguments)]]

    def read(path: str, stamp: Stamp) -> None:
        if text := _text_of(path, stamp):
            texts.append((text, [folder, os.path.dirname(path)], text.startswith("#!") or path.endswith("sh")))

    def take(path: str) -> None:
        is_a_device = path.startswith(("/proc/", "/sys/", "/dev/"))
        if path not in found.files and len(found.files) < MAX_FILES and not is_a_device:
            read(path, found.files.setdefault(path, stamp_of(path)))

    for parent, _, names in os.walk(folder) if include_all_files else ():
        for name in names:
            take(os.path.join(parent, name))
    while texts:
        text, folders, is_a_command = texts.pop()
        found.variables.update(re.findall(r"\$[{(]?([A-Za-z_]\w*)", text))
        found.variables.update(name for name in re.findall(r"""["'](\w+)["']""", text) if name in os.environ)
        logs = re.findall(r""">> *["']?([^\s"';&|)]+)""", text)
        found.logs.update(absolute_path(folder, name) for name in logs)
        for word in _words(text):
            for path in {absolute_path(each, os.path.expanduser(word)) for each in folders}:
                if os.path.isfile(path) or (word.startswith("/") and not os.path.exists(path)):
                    take(path)
                elif is_a_command:
                    found.possible_outputs.add(path)
            if is_a_command and word not in found.programs and (program := _on_the_path(word, os.getenv("PATH"))):
                found.programs.add(word)
                read(program, stamp_of(program))
    return found


@functools.lru_cache(maxsize=256)
def _text_of(path: str, stamp: Stamp) -> str:
    """Return the content of a small text file of the user's own, or "" for any other file."""
    if stamp and stamp[1] <= MAX_BYTES and not os.path.realpath(path).startswith(INSTALLED):
        with contextlib.suppress(OSError), open(path, "rb") as file:
            return "" if b"\0" in (content := file.read()) else os.fsdecode(content)
    return ""


@functools.lru_cache(maxsize=MAX_WORDS)
def _on_the_path(word: str, path: str | None) -> str | None:
    """Return the path of the program that this word names on the search path, or None."""
    return shutil.which(word, path=path) if "/" not in word and len(word) < 100 else None


def _words(text: str) -> list[str]:
    """Return the words in the text that may name files, including the files of the Python modules that it imports."""
    quoted = [double or single for double, single in re.findall(r"""(?:"([^"\n]+)"|'([^'\n]+)')""", text)]
    # A path with spaces may be unquoted.
    to_the_end = [path.strip() for path in re.findall(r"(?<![^\s=])/.* .*", text)]
    words = [text, *re.findall(r"[\w.+@~/-]+", text), *quoted, *to_the_end]
    modules = re.findall(r" -m +([\w.]+)", text)
    for package, names in re.findall(r"^\s*(?:from +\.*([\w.]*) +)?import +(\([^)]*|.*)", text, re.MULTILINE):
        modules += [package, *(f"{package}.{name}" for name in re.findall(r"[\w.]+", names))]
    paths = [module.strip(".").replace(".", "/") for module in modules if module]
    words += [path + end for path in paths for end in (".py", "/__init__.py", "/__main__.py")]
    words = [word for word in dict.fromkeys(words) if len(word) < 1000 and "\n" not in word]
    return [word for word in words if NAME.search(word) and not word.startswith("//")][:MAX_WORDS]
