"""Recording which files and environment variables a call of the model uses, in the process that makes the call.

Python's audit events show the files that are opened and the programs that are started. They do not show what compiled
code opens by itself.
"""

import functools
import importlib.util
import os
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple
from urllib.parse import urlsplit
from urllib.request import url2pathname

from ..imports import is_in_a_library, version_of
from ..resources import (
    ABSENT,
    CHANGING,
    IGNORED_VARIABLES,
    INSTALLED,
    UNLISTED,
    UNSTEADY,
    UPDATED,
    WHOLE_ENVIRONMENT,
    Stamp,
    States,
    absolute_path,
    is_in_the_cache_folder,
    key_of,
    loosely,
    stamp_of,
    states_of,
)
from ..scripts import mentions_of
from .claims import claim

#: The modules that only forward an access to an environment variable or a folder. The access is attributed to the
#: user's code if only these modules lie between them on the stack.
FORWARDING_MODULES = {"os", "posixpath", "ntpath", "collections.abc", "_collections_abc", "glob", "pathlib", __name__}
FORWARDING_MODULES |= {"string", "collections"}
#: The number of seconds by which the timestamps of files may lag behind `time.time`.
FILE_TIME_LAG_SECONDS = 0.01
#: Packages keep their settings and their lists of fonts in these folders, within the user's home.
SETTINGS_OF_PACKAGES: tuple[str, ...] = ".cache/matplotlib", ".cache/fontconfig", ".matplotlib"
SETTINGS_OF_PACKAGES += ".config/matplotlib", ".config/dask", ".config/fontconfig"
PACKAGE = os.path.join(Path(__file__).parents[2], "")


class Trace(NamedTuple):
    """A record of the resources (files, folders, programs and environment variables) that one call of f used.

    `models/resources.py` defines a resource's key, and its state, which is a digest of its content.
    """

    #: The resources that the call was seen to read, and those that a program it started may have read or written.
    read: States
    mentioned: States
    #: The keys of the resources that the call was seen to write, each mapped to whether it then read them back.
    written: dict[str, bool]
    #: The full paths of the files that the call changed and that other calls could also use. Each maps to its key, or
    #: to None if a private copy of the working folder would not stop it from being shared.
    scratch: dict[str, str | None]
    #: The host name, process id and thread id that made the call, and the time at which the call ended.
    slot: tuple[str, int, int]
    ended: float
    #: The state in which the call left each file whose state above is `CHANGING`.
    saved: States


class _CallLog:
    """A log of the files, programs and environment variables that one call has used so far.

    Each method handles one kind of event, as listed in `HANDLERS`, and takes that event's arguments.
    """

    def __init__(self, began: float, observer: "Observer") -> None:
        self.began, self._observer, self.private_folders = began, observer, tuple[str, ...]()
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
        #: By full path, the claim on each of the user's files that the call has opened to rewrite.
        self.claims: dict[str, Path] = {}
        #: The files that the call or a program may have deleted, and the first state of each folder given to a program.
        self.deleted: set[str] = set()
        self.trees: States = {}
        self.has_started_program = self.has_copied_environment = False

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
                self._note_states(self._observer.keys("file", [path], self))

    def _beyond_links(self, path: str) -> str:
        """Return the path itself, or its target if a link leads from one of the call's private folders to elsewhere."""
        if not path.startswith(self.private_folders):
            return path
        real = os.path.realpath(path)
        return path if real.startswith(tuple(map(os.path.realpath, self.private_folders))) else real

    def _rewrite(self, path: str) -> None:
        """Record that a file is about to be rewritten, and wait until no call of another run uses it."""
        self.rewritten.add(path)
        if path not in self.claims and self._observer.keys("file", [path], self):
            self.claims[path] = claim(path, self._observer.run)

    def _note_states(self, keys: set[str]) -> None:
        self.first_states |= states_of(keys - self.first_states.keys(), self._observer.root)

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
        for path in found.folders | {folder}:
            # The model's own folder and those above it hold much else, such as the journal.
            if not Path(self._observer.root).is_relative_to(path):
                self.trees |= states_of(
                    self._observer.keys("tree", [os.path.join(path, "")], self), self._observer.root
                )
        self.possible_outputs |= set() if is_private else found.possible_outputs
        self.others |= {f"program {name}" for name in found.programs}
        if not found.is_complete or UNSTEADY in self.trees.values():
            self.others.add(UNLISTED)
        self.others |= {f"variable {name}" for name in found.variables if not IGNORED_VARIABLES.fullmatch(name)}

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
    "open": _CallLog.open,
    "sqlite3.connect": _CallLog.connect,
    "os.rename": _CallLog.rename,
    "os.remove": _CallLog.remove,
    "os.link": _CallLog.link,
    "os.symlink": _CallLog.symlink,
    "os.utime": _CallLog.utime,
    "tempfile.mkdtemp": _CallLog.mkdtemp,
    "tempfile.mkstemp": _CallLog.mkstemp,
    "os.listdir": _CallLog.listdir,
    "os.scandir": _CallLog.listdir,
    "shutil.copytree": _CallLog.copytree,
    "subprocess.Popen": _CallLog.popen,
    "os.system": _CallLog.system,
    "os.putenv": _CallLog.putenv,
    "copy the environment": _CallLog.copy_environment,
    "read the environment": _CallLog.getenv,
}
#: The call in progress in each thread, as a list of its start time, its observer and, from its first event on, its
#: `_CallLog`. Most calls have no event. The key None is for a call that is alone in the process, and so owns the events
#: of all threads.
_calls: dict[int | None, list[Any]] = {}
#: The threads that are now handling an event. The files that a handler opens must not be attributed to f.
_threads_in_handler: set[int] = set()


class Observer:
    """A recorder of the files, programs and environment variables that each call of f uses.

    `root` is the folder in which f starts. The files in `packed` are sent with the model, and are not recorded.
    `is_alone` says that the process runs one call at a time, and `is_private` that `root` is this process's own copy of
    the working folder. `run` identifies the run to which the calls belong.
    """

    def __init__(self, root: str, packed: Collection[str], run: str, is_alone: bool, is_private: bool = False) -> None:
        self.root, self.run, self._packed, self._is_alone = root, run, packed, is_alone
        self._is_private = is_private
        self._created = time.time()
        _install_hooks()

    def observed(self, action: Callable[[], Any], earlier: States | None = None) -> tuple[Any, Trace | None]:
        """Run `action`, and return its result with a `Trace` of the resources that it used, or None if it used none.

        The resources in `earlier`, which were read beforehand, are added to the trace.
        """
        call, thread = (
            list[Any]([time.time(), self]),
            None if self._is_alone and None not in _calls else threading.get_ident(),
        )
        _calls[thread] = call
        try:
            returned = action()
        finally:
            _calls.pop(thread, None)
            for each in call[2].claims.values() if len(call) > 2 else ():
                each.unlink(missing_ok=True)
        if len(call) == 2 and not earlier:
            return returned, None
        return returned, self._trace(call[2] if len(call) > 2 else _CallLog(*call), earlier or {})

    def keys(self, kind: str, paths: Collection[str], call: _CallLog) -> set[str]:
        """Return the keys of those of these files or folders that are the user's."""
        return {key_of(kind, path, self.root) for path in paths if self._is_user_file(path, call)}

    def _trace(self, call: _CallLog, earlier: States) -> Trace | None:
        """Summarize a finished call's events as a `Trace`, or return None if it used none of the user's resources."""
        keys = functools.partial(self.keys, call=call)

        def has_changed(path: str, before: Stamp, earliest: float) -> bool:
            if path in call.redated:
                return False
            # A date may have been set by hand or by another clock, so both of the file's times must lie in the call.
            start, end = max(call.began - FILE_TIME_LAG_SECONDS, earliest), time.time() + FILE_TIME_LAG_SECONDS
            is_new = before is not None and all(start < each / 1e9 < end for each in before[2:])
            return is_new or ((call.has_started_program or path in call.changeable) and stamp_of(path) != before)

        only_read = {path: before for path, before in call.appendable.items() if before and stamp_of(path) == before}
        call.opened, call.appended = only_read | call.opened, call.appended - only_read.keys()
        made = {
            path for path, before in (call.mentioned | call.opened).items() if has_changed(path, before, self._created)
        }
        made |= {path for path in call.possible_outputs if stamp_of(path)}
        rewritten = call.rewritten | (made & call.changeable)
        updated = keys("file", [path for path in rewritten if call.opened.get(path)])
        read_back = keys("file", call.read_back)
        written = {x: x in read_back for x in keys("file", rewritten | call.appended) - updated | call.assigned}
        given = call.first_states | dict.fromkeys(keys("file", made), CHANGING) | dict.fromkeys(updated, UPDATED)

        def states(resources: set[str]) -> States:
            resources = resources - (written.keys() - (call.assigned & call.first_states.keys()))
            return states_of(resources - given.keys(), self.root) | {x: given[x] for x in resources & given.keys()}

        read = states(keys("file", call.opened) | keys("folder", call.folders) | call.others) | earlier
        if call.has_copied_environment and not call.has_started_program:  # The copy was not made for a program.
            read |= states({WHOLE_ENVIRONMENT})
        mentioned = states(keys("file", call.mentioned) - read.keys())
        mentioned = {key: loosely(state) if state == ABSENT else state for key, state in mentioned.items()}
        saved = states_of((key for key, state in (read | mentioned).items() if state == CHANGING), self.root)
        # A folder that has changed during the call holds the program's outputs.
        mentioned |= dict(call.trees.items() & states_of(call.trees, self.root).items())
        gone = {path for path in call.deleted if not stamp_of(path) and _entries_changed(path, call.began)}
        # A file whose time lies just before the run is the user's input, or else a program's first output.
        doubtful = {path for path, before in call.mentioned.items() if has_changed(path, before, 0)}
        scratch = self._scratch(call, made | rewritten | gone | doubtful)
        slot = socket.gethostname(), os.getpid(), threading.get_ident()
        return (
            Trace(read, mentioned, written, scratch, slot, time.time(), saved)
            if read or mentioned or written or scratch
            else None
        )

    def _scratch(self, call: _CallLog, changed: set[str]) -> dict[str, str | None]:
        """Return the changed files that concurrent calls might share, in the form of `Trace.scratch`.

        A log or a database grows from call to call, so it must not be copied. A log is included only if the call also
        reads it.
        """
        growing = (call.appended & call.read) | (changed & call.databases)
        scratch: dict[str, str | None] = {}
        for path in (changed - call.appended) | growing:
            if not self._is_user_file(path, call) or is_in_the_cache_folder(path):
                continue
            if path in growing or not path.startswith(os.path.join(self.root, "")):
                scratch[os.path.realpath(path)] = None
            elif not self._is_private:
                scratch[os.path.realpath(path)] = key_of("file", path, self.root)
        return scratch

    def _is_user_file(self, path: str, call: _CallLog) -> bool:
        """Return whether this path may be a user's file that outlasts the call and is not sent with the model."""
        if path.startswith(call.private_folders) or path in self._packed or _is_of_the_kernel_or_a_package(path):
            return False
        return path in call.opened_by_the_user or not path.startswith(INSTALLED)


@functools.lru_cache(maxsize=4096)
def _is_of_the_kernel_or_a_package(path: str) -> bool:
    """Return whether this path is a device, or belongs to an installed package or to its settings."""
    hidden = tuple(os.path.join(os.path.expanduser("~"), each) for each in SETTINGS_OF_PACKAGES)
    is_a_device = path.startswith(("/proc/", "/sys/", "/dev/")) and not path.startswith("/dev/shm/")
    return is_a_device or path.startswith((*hidden, PACKAGE)) or "__pycache__" in path or is_in_a_library(Path(path))


def _entries_changed(path: str, since: float) -> bool:
    """Return whether the folder that contains `path` has gained or lost any file since the time `since`."""
    folder = os.path.dirname(path)
    return os.path.isdir(folder) and os.path.getmtime(folder) >= since - FILE_TIME_LAG_SECONDS


def _calling_user_frame() -> FrameType | None:
    """Return the stack frame that caused the current event, or None if that frame is not in the user's own code."""
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__") in FORWARDING_MODULES:
        frame = frame.f_back
    return frame if frame and version_of(frame.f_globals.get("__name__")) is None else None


def _is_for_a_traceback() -> bool:
    """Return whether the current event comes from `linecache`, which reads source files to format a traceback."""
    return any(frame.f_globals.get("__name__") == "linecache" for frame, _ in traceback.walk_stack(sys._getframe()))


def _dispatch_event(event: str, arguments: tuple[Any, ...]) -> None:
    """Pass an audit event to the log of the call that is in progress, if there is one. This is the audit hook."""
    if event not in HANDLERS or (thread := threading.get_ident()) in _threads_in_handler:
        return
    if call := _calls.get(thread) or _calls.get(None):
        _threads_in_handler.add(thread)
        try:
            call[2:] = call[2:] or [_CallLog(*call)]
            HANDLERS[event](call[2], *arguments)
        except (OSError, ValueError, TypeError):
            pass  # The audited function will itself report the bad argument that f gave it.
        finally:
            _threads_in_handler.discard(thread)


class _ObservedEnvironment(os._Environ):  # type: ignore[type-arg]
    """A class for `os.environ` that reports each read of a variable, for which Python has no audit event."""

    def __getitem__(self, name: Any) -> Any:
        _dispatch_event("read the environment", (os.fsdecode(name) if isinstance(name, bytes) else name,))
        return super().__getitem__(name)

    def __iter__(self) -> Iterator[str]:
        _dispatch_event("copy the environment", (list(map(os.fsdecode, super().__iter__())),))
        return super().__iter__()


@functools.cache
def _install_hooks() -> None:
    """Install the audit hook and start reporting reads of `os.environ`, once for each process."""
    sys.addaudithook(_dispatch_event)
    for environment in os.environ, getattr(os, "environb", os.environ):
        environment.__class__ = _ObservedEnvironment
