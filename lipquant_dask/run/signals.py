"""SIGTERM and SIGHUP, handled as Ctrl-C is."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any

from ..platforms import STOP_SIGNALS, at_fork, set_blocked

#: Those that have our handler now; and for each thread that is forking, those that it had blocked before.
_handled: set[int] = set()
_blocked: dict[int, set[int]] = {}


class Terminated(KeyboardInterrupt):
    """Its argument is the name of the signal."""


def _before_fork() -> None:
    """A signal that reached the new process before its handlers were put back would be lost."""
    if _handled:
        _blocked[threading.get_ident()] = set_blocked(STOP_SIGNALS, also=True)


def _after_fork() -> None:
    if threading.get_ident() in _blocked:
        set_blocked(_blocked.pop(threading.get_ident()))


def _in_forked_child() -> None:
    """A pool ends its processes with SIGTERM, and they must die of it quietly."""
    while _handled:
        signal.signal(_handled.pop(), signal.SIG_DFL)
    _after_fork()


at_fork(before=_before_fork, after_in_parent=_after_fork, after_in_child=_in_forked_child)


@contextlib.contextmanager
def signals_as_interrupts() -> Iterator[None]:
    """Those that the program has no handler for, if this is the thread that gets signals."""
    main = threading.current_thread() is threading.main_thread()
    ours = [each for each in STOP_SIGNALS if main and signal.getsignal(each) == signal.SIG_DFL]

    def handle(handler: Any) -> None:
        for each in ours:
            signal.signal(each, handler)

    def interrupt(number: int, frame: Any) -> None:
        handle(lambda number, frame: None)  # Batch systems send it more than once.
        raise Terminated(signal.Signals(number).name)

    _handled.update(ours)
    handle(interrupt)
    try:
        yield
    finally:
        handle(signal.SIG_DFL)
        _handled.difference_update(ours)
