"""A process has one working folder. A call that changes it while others run may read their files, and they its own."""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any


@dataclass
class _Overlap:
    """The calls of a time in which at least one was always running."""

    folder: str | None
    begun: int = 0
    running: int = 0
    moved: bool = False

    def is_in_doubt(self) -> bool:
        self.moved |= _working_folder() != self.folder  # Compiled code changes it unheard.
        return self.moved and self.begun > 1


_lock, _latest = threading.Lock(), _Overlap(None)


@contextlib.contextmanager
def shared_folder() -> Iterator[Callable[[], bool]]:
    """Around a call in a thread. Gives a test of whether its outcome is in doubt."""
    global _latest
    with _lock:
        _listen()
        overlap = _latest = _latest if _latest.running else _Overlap(_working_folder())
        overlap.begun, overlap.running = overlap.begun + 1, overlap.running + 1
        overlap.is_in_doubt()
    try:
        yield overlap.is_in_doubt
    finally:
        with _lock, contextlib.suppress(OSError):
            overlap.running -= 1
            if not overlap.running and overlap.is_in_doubt() and overlap.folder:
                os.chdir(overlap.folder)


@contextlib.contextmanager
def coming_back() -> Iterator[None]:
    """Around a run. Wherever f has left the process, the caller's relative paths then mean what they did."""
    folder = starting_folder()
    try:
        yield
    finally:
        with _lock, contextlib.suppress(OSError):
            if folder and not _latest.running and _working_folder() != folder:
                os.chdir(folder)


def starting_folder() -> str | None:
    """The working folder, as it was before any call that is now running could change it."""
    with _lock:
        return _latest.folder if _latest.running else _working_folder()


def _working_folder() -> str | None:
    try:
        return os.getcwd()
    except OSError:  # It has been deleted.
        return None


@functools.cache
def _listen() -> None:
    def hear(event: str, arguments: Any) -> None:
        if event == "os.chdir":
            _latest.moved = True

    sys.addaudithook(hear)
