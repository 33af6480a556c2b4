"""The log of what one call of the model opens, starts and reads, with a handler for each of Python's audit events."""

import functools
import importlib.util
import os
import sys
import traceback
from collections.abc import Callable, Collection
from pathlib import Path
from types import FrameType
from typing import Any
from urllib.parse import urlsplit
from urllib.request import url2pathname

from ..imports import is_in_a_library, version_of
from ..resources import (
    IGNORED_VARIABLES,
    INSTALLED,
    UNLISTED,
    WHOLE_ENVIRONMENT,
    Stamp,
    States,
    absolute_path,
    key_of,
    stamp_of,
    states_of,
)
from ..scripts import mentions_of
from .claims import claim

#: The modules that only forward an access to an environment variable or a folder. The access is attributed to the
#: user's code if only these modules lie between them on the stack.
FORWARDING_MODULES = {"os", "posixpath", "ntpath", "collections.abc", "_collections_abc", "glob", "pathlib", __name__}
FORWARDING_MODULES |= {"string", "collections", f"{__package__}.observer"}
#: Packages keep their settings and their lists of fonts in these folders, within the user's home.
SETTINGS_OF_PACKAGES: tuple[str, ...] = ".cache/matplotlib", ".cache/fontconfig", ".matplotlib"
SETTINGS_OF_PACKAGES += ".config/matplotlib", ".config/dask", ".config/fontconfig"
PACKAGE = os.path.join(Path(__file__).parents[2], "")


class CallLog:
    """A log of the files, programs and environment variables that one call has used so far.

    `HANDLERS` names the method for each kind of event, which takes that event's arguments. The call `began` at that
    time in the folder `root`, and belongs to `run`. The files in `packed` are sent with the model, and are not logged.
    """

    def __init__(self, began: float, root: str, packed: Collection[str], run: str) -> None:
        self.began, self._root, self._packed, self._run = began, root, packed, run
        #: The temporary folders and files that the call has made, which no other call uses.
        self.private_folders = tuple[str, ...]()
        #: By key, the state of each file and variable when Python first read it, since it may change during the call.
        self.first_states: States = {}
        #: These files have new dates but the same content, since the call touched them or made links to them.
        self.redated: set[str] = set()
        #: By full path, each file's metadata before it could be read: for the files that Python opened before any
        #: program started, and for those that a program may use. `changeable` has the files opened for both reading and
        #: writing.
        self.opened: dict[str, Stamp] = {}
        self.mentioned: dict[str, Stamp] = {}
        self.changeable: set[str] = set()
        self.read: set[str] = set()
        self.databases: set[str] = set()
        self.possible_outputs: set[str] = set()
        self.appended: set[str] = set()
        #: This has the metadata of the files that were opened for both appending and reading.
        self.appendable: dict[str, Stamp] = {}
        self.rewritten: set[str] = set()
        self.read_back: set[str] = set()
        #: The user's own code opened these files in the system's folders, so they count as the user's.
        self.opened_by_the_user: set[str] = set()
        self.folders: set[str] = set()
        #: The keys of the environment variables and programs used, and the keys of the variables that the call set.
        self.others: set[str] = set()
        self.assigned: set[str] = set()
        #: The variables that are about to be read only because the whole environment is being copied.
        self.copying: set[str] = set()
        #: This maps each user's file that the call rewrites to its claim, a marker file that makes other runs wait.
        self.claims: dict[str, Path] = {}
        #: The files that the call or a program may have deleted.
        self.deleted: set[str] = set()
        self.has_started_program = self.has_copied_environment = False

    def keys(self, kind: str, paths: Collection[str]) -> set[str]:
        """Return the keys of those of these files or folders that are the user's."""
        return {key_of(kind, path, self._root) for path in paths if self.is_user_file(path)}

    def is_user_file(self, path: str) -> bool:
        """Return whether this path may be a user's file that outlasts the call and is not sent with the model."""
        if path.startswith(self.private_folders) or path in self._packed or _is_of_the_kernel_or_a_package(path):
            return False
        return path in self.opened_by_the_user or not path.startswith(INSTALLED)

    def open(self, name: Any, mode: str | None, flags: int) -> None:
        """Record that a file was opened for reading, for appending or for rewriting, according to `flags`."""
        is_low_level = mode is None and not flags & (os.O_WRONLY | os.O_RDWR)
        if isinstance(name, int) or (is_low_level and not _calling_user_frame()):
            return  # The name that a library gives to `os.open` may be relative to another folder, as in `rmtree`.
        if (path := absolute_path(name)).endswith(".pyc"):
            path = importlib.util.source_from_cache(path)
        elif path.endswith(".py") and _is_for_a_traceback():
            return
        path = self._beyond_links(path)
        if path.startswith(INSTALLED) and _calling_user_frame():
            self.opened_by_the_user.add(path)
        if flags & os.O_APPEND:
            self.appended.add(path)
            if flags & os.O_RDWR:
                self.read.add(path)
                self.appendable.setdefault(path, stamp_of(path))
        elif flags & (os.O_WRONLY | os.O_TRUNC) or (flags & os.O_CREAT and not stamp_of(path)):
            self._rewrite(path)
        elif path in self.rewritten:
            self.read_back.add(path)
        else:
            self.read.add(path)
            (self.mentioned if self.has_started_program else self.opened).setdefault(path, stamp_of(path))
            self.changeable |= {path} if flags & os.O_RDWR else set()
            if not self.has_started_program:
                self._note_states(self.keys("file", [path]))

    def _beyond_links(self, path: str) -> str:
        """Return the path itself, or its target if a link leads from one of the call's private folders to elsewhere."""
        if not path.startswith(self.private_folders):
            return path
        real = os.path.realpath(path)
        return path if real.startswith(tuple(map(os.path.realpath, self.private_folders))) else real

    def _rewrite(self, path: str) -> None:
        """Record that a file is about to be rewritten, and wait until no call of another run uses it."""
        self.rewritten.add(path)
        if path not in self.claims and self.is_user_file(path):
            self.claims[path] = claim(path, self._run)

    def _note_states(self, keys: set[str]) -> None:
        self.first_states |= states_of(keys - self.first_states.keys(), self._root)

    def link(self, source: Any, *_: Any) -> None:
        """Record that a hard link was made to a file, which may then be read under its other name."""
        self.open(source, "r", os.O_RDONLY)
        self.utime(source)

    def symlink(self, source: Any, target: Any, *_: Any) -> None:
        """Record that a symbolic link was made, through which a program may read the file `source`."""
        path = absolute_path(os.path.dirname(target), source)
        if stamp := stamp_of(path):
            self.mentioned.setdefault(path, stamp)

    def utime(self, path: Any, *_: Any) -> None:
        self.redated.add(absolute_path(path))

    def connect(self, database: Any) -> None:
        """Record that an SQLite database was opened, which counts as opening its file for reading and writing."""
        if (name := os.fsdecode(database)).startswith("file:"):
            database = url2pathname(urlsplit(name).path)
        self.databases.add(absolute_path(database))
        self.open(database, "r+", os.O_RDWR)

    def rename(self, source: Any, target: Any, *_: Any) -> None:
        self._rewrite(absolute_path(target))

    def remove(self, path: Any, folder: int) -> None:
        if folder == -1:  # Otherwise the path is relative to an open folder, as in `rmtree`.
            self.deleted.add(absolute_path(path))

    def mkdtemp(self, path: Any) -> None:
        self.private_folders += (os.path.join(absolute_path(path), ""),)

    def mkstemp(self, path: Any) -> None:
        self.private_folders += (absolute_path(path),)

    def listdir(self, path: Any) -> None:
        if not isinstance(path, int) and _calling_user_frame():
            self.folders.add(absolute_path(path or "."))

    def copytree(self, source: Any, _: Any) -> None:
        """Record that a folder was listed to be copied. Each folder within it has an event of its own."""
        self.folders.add(absolute_path(source))

    def popen(self, executable: Any, arguments: Any, folder: Any, environment: Any) -> None:
        """Record that a program was started, with the files, programs and variables that its command line names."""
        words, folder = [arguments] if isinstance(arguments, str | bytes) else arguments, absolute_path(folder or ".")
        is_private = os.path.join(folder, "").startswith(self.private_folders)
        used = (path for path in (*self.opened, *self.rewritten) if not path.endswith(".py"))
        decks = [x for x in used if x.startswith(self.private_folders) or not _is_of_the_kernel_or_a_package(x)]
        variables = {os.fsdecode(name): os.fsdecode(x) for name, x in (environment or {}).items()}
        settings = [x for name, x in variables.items() if x != os.environ.get(name)]
        found = mentions_of(list(map(os.fsdecode, words)), settings, folder, is_private, decks)
        files = {self._beyond_links(path): stamp for path, stamp in found.files.items()}
        self.has_started_program, self.mentioned = True, files | self.mentioned
        self.appended |= found.logs
        self.deleted |= found.temporaries
        self.possible_outputs |= set() if is_private else found.possible_outputs
        self.others |= {f"program {name}" for name in found.programs}
        self.others |= {WHOLE_ENVIRONMENT} if found.reads_the_environment else set()
        may_read_more = not found.is_complete or any(map(self._is_unlisted, found.folders_and_code))
        if may_read_more and not _is_for_the_import_of_a_package():
            self.others.add(UNLISTED)
        self.others |= {f"variable {name}" for name in found.variables if not IGNORED_VARIABLES.fullmatch(name)}

    def _is_unlisted(self, path: str) -> bool:
        """Return whether this folder, script or program is the user's, and lies outside the call's private folders."""
        path = self._beyond_links(path)
        return not _is_installed(path) and self.is_user_file(os.path.join(path, "") if os.path.isdir(path) else path)

    def system(self, command: Any) -> None:
        self.popen(None, command, None, None)

    def putenv(self, name: Any, value: Any) -> None:
        self.assigned.add(f"variable {os.fsdecode(name)}")

    def copy_environment(self, names: list[str]) -> None:
        """Record that the whole environment is being copied, as by `os.environ.copy()`.

        Reads from the copy cannot be observed, so each upper-case string constant in the calling function is taken as
        the name of a variable that it uses.
        """
        self.copying = set(names)
        constants = frame.f_code.co_consts if (frame := _calling_user_frame()) else ()
        self.has_copied_environment |= frame is not None
        named = (text for text in constants if isinstance(text, str) and text.isidentifier() and text.isupper())
        self.others |= {f"variable {name}" for name in named if not IGNORED_VARIABLES.fullmatch(name)}

    def getenv(self, name: str) -> None:
        if name in self.copying:
            self.copying.remove(name)
        elif not IGNORED_VARIABLES.fullmatch(name) and _calling_user_frame():
            self.others.add(key := f"variable {name}")
            self._note_states({key} - self.assigned)


HANDLERS: dict[str, Callable[..., None]] = {
    "open": CallLog.open,
    "sqlite3.connect": CallLog.connect,
    "os.rename": CallLog.rename,
    "os.remove": CallLog.remove,
    "os.link": CallLog.link,
    "os.symlink": CallLog.symlink,
    "os.utime": CallLog.utime,
    "tempfile.mkdtemp": CallLog.mkdtemp,
    "tempfile.mkstemp": CallLog.mkstemp,
    "os.listdir": CallLog.listdir,
    "os.scandir": CallLog.listdir,
    "shutil.copytree": CallLog.copytree,
    "subprocess.Popen": CallLog.popen,
    "os.system": CallLog.system,
    "os.putenv": CallLog.putenv,
    "copy the environment": CallLog.copy_environment,
    "read the environment": CallLog.getenv,
}


@functools.lru_cache(maxsize=4096)
def _is_of_the_kernel_or_a_package(path: str) -> bool:
    """Return whether this path is a device, or belongs to an installed package or to its settings."""
    hidden = tuple(os.path.join(os.path.expanduser("~"), each) for each in SETTINGS_OF_PACKAGES)
    is_a_device = path.startswith(("/proc/", "/sys/", "/dev/")) and not path.startswith("/dev/shm/")
    return is_a_device or path.startswith((*hidden, PACKAGE)) or "__pycache__" in path or is_in_a_library(Path(path))


def _is_installed(path: str) -> bool:
    """Return whether this file or folder belongs to the system, or to the programs of the Python environment."""
    return os.path.join(os.path.realpath(path), "").startswith((*INSTALLED, os.path.join(sys.prefix, "bin", "")))


def _calling_user_frame() -> FrameType | None:
    """Return the stack frame that caused the current event, or None if that frame is not in the user's own code."""
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__") in FORWARDING_MODULES:
        frame = frame.f_back
    return frame if frame and version_of(frame.f_globals.get("__name__")) is None else None


def _is_for_the_import_of_a_package() -> bool:
    """Return whether the current event comes from importing an installed package, and not from the user's own code."""
    for frame, _ in traceback.walk_stack(sys._getframe()):
        if version_of(frame.f_globals.get("__name__")) is None:
            return False
        if frame.f_code.co_filename.startswith("<frozen importlib"):
            return True
    return False


def _is_for_a_traceback() -> bool:
    """Return whether the current event comes from `linecache`, which reads source files to format a traceback."""
    return any(frame.f_globals.get("__name__") == "linecache" for frame, _ in traceback.walk_stack(sys._getframe()))
