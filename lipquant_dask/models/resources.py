"""The resources that a model uses (files, folders, programs and environment variables), and digests of them.

A resource is identified by a *key* such as "file data/k.txt" or "variable GAIN", in which a path within the model's
folder is relative. Its *state* is a digest of its content. A state that begins with `LOOSE` may change without changing
the model's results, as when an installed program is updated.
"""

import contextlib
import functools
import hashlib
import os
import re
import shutil
import stat
import sys
from collections.abc import Iterable
from typing import Any, TypeAlias

from ..common.text import digest
from .files import LOCK_SUFFIX
from .imports import syntax_digest

#: A mapping from each resource's key, such as "file data/k.txt", to its state, which is usually a digest of its
#: content.
States: TypeAlias = dict[str, str]
#: The inode, size, modification time and change time of a file, or None if there is no such file.
Stamp: TypeAlias = tuple[int, int, int, int] | None

#: The prefix of a state whose change does not prove that the model has changed.
LOOSE = "~"
#: The special states of a resource that does not exist, and of one that f was seen to write.
ABSENT, OWN = "absent", "written by f"
#: The special states of a file that changes in every call, as a solver's output does, and of one that has changed in
#: some calls.
CHANGING, UNSTEADY = "changing", f"{LOOSE}unsteady"
#: Matches the environment variables that are ignored, because they differ between logins, machines and jobs and do not
#: change what a model computes.
IGNORED_VARIABLES = re.compile(
    r"_|PWD|OLDPWD|SHLVL|TMP|TMPDIR|HOME|USER|LOGNAME|HOSTNAME|SHELL|DISPLAY|LANG|JOB_ID|\w+_NUM_THREADS"
    r"|(?:|PYTHON|MAN|INFO|MODULE|CLASS|(?:LD_|DYLD_|DYLD_FALLBACK_)?LIBRARY_)PATH"
    r"|\w+_VISIBLE_DEVICES|POD_(?:NAME|NAMESPACE|IP|UID)"
    r"|LC_(?:ALL|COLLATE|CTYPE|MESSAGES|MONETARY|NUMERIC|TIME)"
    r"|(?:SLURM|PBS|LSB|SGE|OAR|_CONDOR|KUBERNETES|SSH|XDG|DASK|PYTEST|LIPQUANT_STATE)_\w+"
)
#: This key stands for all other variables, of which f may have read any from a copy of the environment or in a
#: script.
WHOLE_ENVIRONMENT = "environment"
#: This key stands for the resources that could not be listed, because they are too many or a program may use them
#: unobserved. A journal that has this key is checked by calls.
UNLISTED = "unlisted resources"
#: The special state of a file that f reads and then rewrites. It holds until the run ends and the content is hashed.
UPDATED = f"{LOOSE}updated"
#: The largest file, in bytes, whose content is hashed. For speed, a larger one is identified by its size and date.
MAX_HASHED_BYTES = 2**28
_OF_PROGRAMS = "bin", "sbin", "lib", "lib32", "lib64", "libexec", "include"
SYSTEM_FOLDERS = [f"{root}/{name}" for root in ("", "/usr", "/usr/local") for name in _OF_PROGRAMS]
SYSTEM_FOLDERS += "/usr/share", "/etc", "/System", "/Library"
#: The path prefixes of files that are installed on the system, and so are not the user's own. The folders /usr and
#: /usr/local hold users' files too, as /usr/src/app does in a container.
INSTALLED = tuple(os.path.join(each, "") for each in {*SYSTEM_FOLDERS, sys.base_prefix} - {"/", "/usr", "/usr/local"})


def absolute_path(*parts: Any) -> str:
    """Return the full path that the system would open. After a symbolic link, ".." leads out of the link's target."""
    path = os.path.join(*map(os.fsdecode, parts))
    if os.pardir in path.split(os.sep):
        path = os.path.join(os.path.realpath(os.path.dirname(path)), os.path.basename(path))
    return os.path.abspath(path)


def key_of(kind: str, path: str, root: str) -> str:
    """Return the key, such as "file data/k.txt", of the file or folder at this absolute path, relative to `root`."""
    name = "." if path == root else path.removeprefix(os.path.join(root, ""))
    return f"{kind} {name.replace(os.sep, '/')}"


def states_of(keys: Iterable[str], root: str) -> States:
    """Return the current state (digest) of each file, folder, program or variable, with paths relative to `root`."""
    return {key: _state_of(key, root) for key in keys}


def states_agree(state: str, other: str) -> bool:
    """Return whether two states of a resource agree. A resource that the model itself writes agrees with any state."""
    return bool({OWN, CHANGING} & {state, other}) or state.removeprefix(LOOSE) == other.removeprefix(LOOSE)


def is_loose(*states: str) -> bool:
    """Return whether any of these states is marked as one whose change does not prove a change of the model."""
    return any(state.startswith(LOOSE) for state in states)


def loosely(state: str) -> str:
    """Return the state marked as one whose change does not prove a change of the model."""
    return LOOSE + state.removeprefix(LOOSE)


def stamp_of(path: str) -> Stamp:
    """Return the inode, size, modification time and change time of a regular file, or None if there is none."""
    with contextlib.suppress(OSError, ValueError):
        if stat.S_ISREG((status := os.stat(path)).st_mode):
            return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return None


def is_in_the_cache_folder(path: str) -> bool:
    """Return whether this path is in the folder where packages keep files that they can make or fetch again."""
    return path.startswith(os.path.expanduser(os.path.join("~", ".cache", "")))


def _state_of(key: str, root: str) -> str:
    kind, _, name = key.partition(" ")
    if kind == "variable":
        value = os.environ.get(name)
        # A variable that names a folder is marked `LOOSE`, since each machine and job has its own scratch folder. The
        # files that f reads there have their own keys.
        return ABSENT if value is None else LOOSE * os.path.isdir(value) + digest(os.fsencode(value))
    if key == WHOLE_ENVIRONMENT:
        variables = sorted(each for each in os.environ.items() if not IGNORED_VARIABLES.fullmatch(each[0]))
        return LOOSE + digest(ascii(variables).encode())
    if key == UNLISTED:
        return UNSTEADY
    if kind == "folder":
        with contextlib.suppress(OSError):
            entries = (entry for entry in os.listdir(os.path.join(root, name)) if not entry.endswith(LOCK_SUFFIX))
            return LOOSE + digest(repr(sorted(entries)).encode())
        return ABSENT
    path = (shutil.which(name) or "") if kind == "program" else os.path.join(root, name)
    stamp = stamp_of(path)
    return ABSENT if stamp is None else _state_of_a_file(path, stamp)


@functools.lru_cache(maxsize=4096)
def _state_of_a_file(path: str, stamp: tuple[int, int, int, int]) -> str:
    """Return a digest of the file's content. `stamp` is part of the cache's key, so an edited file is hashed again."""
    real = os.path.realpath(path)
    is_installed = real.startswith(INSTALLED) or (real.startswith(("/opt/", sys.prefix)) and os.access(real, os.X_OK))
    with contextlib.suppress(OSError), open(path, "rb") as file:
        if stamp[1] > MAX_HASHED_BYTES:
            return LOOSE + digest(repr(stamp[1:3]).encode())
        state = syntax_digest(file.read()) if path.endswith(".py") else hashlib.file_digest(file, "sha256").hexdigest()
        return LOOSE * (is_installed or is_in_the_cache_folder(path)) + state[:16]
    return loosely("unreadable")
