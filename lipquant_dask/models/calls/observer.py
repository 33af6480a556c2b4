"""Recording which files and environment variables a call of the model uses, in the process that makes the call.

Python's audit events show the files that are opened and the programs that are started. They do not show what compiled
code opens by itself.
"""

import functools
import os
import socket
import sys
import threading
import time
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

from ..resources import (
    ABSENT,
    CHANGING,
    UPDATED,
    WHOLE_ENVIRONMENT,
    Stamp,
    States,
    is_in_the_cache_folder,
    key_of,
    loosely,
    stamp_of,
    states_of,
)
from .call_log import HANDLERS, CallLog

#: The number of seconds by which the timestamps of files may lag behind `time.time`.
FILE_TIME_LAG_SECONDS = 0.01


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


#: The call in progress in each thread, as a list of its start time, its observer and, from its first event on, its
#: `CallLog`. Most calls have no event. The key None is for a call that is alone in the process, and so owns the events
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
        return returned, self._trace(call[2] if len(call) > 2 else call[1].new_log(call[0]), earlier or {})

    def new_log(self, began: float) -> CallLog:
        """Return an empty log for a call that began at this time."""
        return CallLog(began, self.root, self._packed, self.run)

    def _trace(self, call: CallLog, earlier: States) -> Trace | None:
        """Summarize a finished call's events as a `Trace`, or return None if it used none of the user's resources."""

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
        updated = call.keys("file", [path for path in rewritten if call.opened.get(path)])
        read_back = call.keys("file", call.read_back)
        written = {x: x in read_back for x in call.keys("file", rewritten | call.appended) - updated | call.assigned}
        given = call.first_states | dict.fromkeys(call.keys("file", made), CHANGING) | dict.fromkeys(updated, UPDATED)

        def states(resources: set[str]) -> States:
            resources = resources - (written.keys() - (call.assigned & call.first_states.keys()))
            return states_of(resources - given.keys(), self.root) | {x: given[x] for x in resources & given.keys()}

        read = states(call.keys("file", call.opened) | call.keys("folder", call.folders) | call.others) | earlier
        if call.has_copied_environment and not call.has_started_program:  # The copy was not made for a program.
            read |= states({WHOLE_ENVIRONMENT})
        mentioned = states(call.keys("file", call.mentioned) - read.keys())
        mentioned = {key: loosely(state) if state == ABSENT else state for key, state in mentioned.items()}
        saved = states_of((key for key, state in (read | mentioned).items() if state == CHANGING), self.root)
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

    def _scratch(self, call: CallLog, changed: set[str]) -> dict[str, str | None]:
        """Return the changed files that concurrent calls might share, in the form of `Trace.scratch`.

        A log or a database grows from call to call, so it must not be copied. A log is included only if the call also
        reads it.
        """
        growing = (call.appended & call.read) | (changed & call.databases)
        scratch: dict[str, str | None] = {}
        for path in (changed - call.appended) | growing:
            if not call.is_user_file(path) or is_in_the_cache_folder(path):
                continue
            if path in growing or not path.startswith(os.path.join(self.root, "")):
                scratch[os.path.realpath(path)] = None
            elif not self._is_private:
                scratch[os.path.realpath(path)] = key_of("file", path, self.root)
        return scratch


def _entries_changed(path: str, since: float) -> bool:
    """Return whether the folder that contains `path` has gained or lost any file since the time `since`."""
    folder = os.path.dirname(path)
    return os.path.isdir(folder) and os.path.getmtime(folder) >= since - FILE_TIME_LAG_SECONDS


def _dispatch_event(event: str, arguments: tuple[Any, ...]) -> None:
    """Pass an audit event to the log of the call that is in progress, if there is one. This is the audit hook."""
    if event not in HANDLERS or (thread := threading.get_ident()) in _threads_in_handler:
        return
    if call := _calls.get(thread) or _calls.get(None):
        _threads_in_handler.add(thread)
        try:
            call[2:] = call[2:] or [call[1].new_log(call[0])]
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
