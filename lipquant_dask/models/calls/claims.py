"""Keeps the calls of different runs on one machine from using one scratch file at the same time.

A call *claims* a file when it opens it to write, and holds the claim until it ends. A claim is an empty file, whose
name has a digest of the claimed path, the run and the process. Calls of one run never wait for each other here, since
`cluster/overlap.py` keeps those apart.
"""

import contextlib
import os
import random
import socket
import threading
import time
from pathlib import Path

import platformdirs
import psutil

from ...common.text import digest

#: A call that waits for another run's claim looks again after a random time of up to this many seconds.
RETRY_SECONDS = 0.05


def claim(path: str, run: str) -> Path:
    """Wait until no call of another run has claimed the file at this path, and return this call's claim."""
    folder = platformdirs.user_cache_path("lipquant", appauthor=False) / "claims" / socket.gethostname()
    folder.mkdir(0o700, parents=True, exist_ok=True)
    file = digest(os.fsencode(os.path.realpath(path)))
    own = folder / f"{file}-{run}-{os.getpid()}-{threading.get_ident()}"
    while True:
        # The claim is made before the others are read, so that two calls cannot both find the file free.
        own.touch()
        if not any(_is_held_by_another_run(other, run) for other in folder.glob(f"{file}-*")):
            return own
        own.unlink()
        time.sleep(random.SystemRandom().uniform(0, RETRY_SECONDS))


def _is_held_by_another_run(other: Path, run: str) -> bool:
    """Return whether this claim is held by a call of another run. Delete it if a killed process has left it behind."""
    _, its_run, pid, thread = other.name.split("-")
    if its_run == run or (int(pid), int(thread)) == (os.getpid(), threading.get_ident()):  # f may itself start a run.
        return False
    try:
        process = psutil.Process(int(pid))
        # A process that is younger than the claim has only been given the same number.
        if process.status() != psutil.STATUS_ZOMBIE and process.create_time() <= other.stat().st_mtime + 1:
            return True
    except FileNotFoundError:
        return False
    except psutil.Error:
        pass
    with contextlib.suppress(OSError):
        other.unlink()
    return False
