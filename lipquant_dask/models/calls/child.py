"""Running the model f in a child process, which contains its crashes and can be killed at any moment.

A thread cannot be stopped, and Dask's daemonic workers refuse `multiprocessing`, so this uses `subprocess`.
"""

import contextlib
import logging
import math
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection, Pipe
from pathlib import Path

from ...common.arrays import Floats
from ...common.platforms import FATAL_SIGNALS, need_sessions
from ...errors import SYSTEM, ClusterError, Fault
from ...problem.formulas.formula import Wanted
from .call import Outcome, call
from .gradients import Differentiated
from .observer import Observer
from .parcel import Parcel
from .private_folder import Separation, make_private_folder
from .processes import describe_exit, kill_session

log = logging.getLogger("lipquant_dask")

#: A warning is logged if loading the model takes longer than this, since it may be waiting for a lock or a licence.
SLOW_LOADING_SECONDS = 20
#: The exit codes of a child that was killed from outside, as when a job reaches its wall time or memory limit.
EXTERNAL_KILL_CODES = [-number for number in FATAL_SIGNALS]

# This is the program that the child runs. It forks a watchdog process before it loads the model. The watchdog waits on
# a pipe that only the parent holds open, and kills the child's whole session when that pipe closes, as it does even if
# the parent gets SIGKILL.
BOOTSTRAP = """
import os, shutil, sys
channel, lifeline, scratch = int(sys.argv[1]), int(sys.argv[2]), sys.argv[3]
sys.path[:], sys.argv[1:] = sys.argv[4:], []
from lipquant_dask.models.calls.processes import kill_session
if not os.fork():
    os.close(channel)
    os.read(lifeline, 1)
    kill_session(os.getsid(0))
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(0)
os.set_inheritable(channel, False)
from lipquant_dask.models.calls.child import serve
serve(channel, scratch)
"""


class Child:
    """A child process that evaluates f. It is reused between calls, because starting one repeats f's imports."""

    def __init__(self, folder: str | None, separation: Separation | None) -> None:
        need_sessions()
        self.separation = separation
        self._channel, theirs = Pipe()
        lifeline, self._lifeline = Pipe(duplex=False)
        self._scratch = tempfile.mkdtemp(prefix="lipquant-")
        ends = theirs.fileno(), lifeline.fileno()
        arguments = [*map(str, ends), self._scratch, *(os.path.join(folder or "", entry) for entry in sys.path)]
        with theirs, lifeline:
            self._process = subprocess.Popen(
                [sys.executable, "-u", "-P", "-c", BOOTSTRAP, *arguments],
                cwd=folder,
                stdin=subprocess.DEVNULL,
                pass_fds=ends,
                start_new_session=True,
            )

    @property
    def exit_code(self) -> int | None:
        return self._process.poll()

    def load(self, parcel: Parcel, vectorized: bool, response: Wanted, along: Differentiated | None, run: str) -> None:
        """Send the packed model to the child, and wait until it has loaded. Raise `ClusterError` if loading fails."""
        try:
            self._channel.send((parcel, vectorized, response, along, run, self.separation))
            with contextlib.suppress(TimeoutError):
                self._wait(time.monotonic() + SLOW_LOADING_SECONDS, lambda: None)
            if not self._channel.poll():
                log.warning("The model is still loading in a child process. Is it waiting for a lock or a licence?")
                self._wait(math.inf, lambda: None)
            problem = self._channel.recv()
        except (EOFError, OSError):
            problem = f"A child process {describe_exit(self._process.wait())} while it loaded the model."
        if problem:
            self.kill()
            raise ClusterError(problem)

    def call(self, points: Floats, timeout: float | None, tick: Callable[[], None]) -> Outcome | None:
        """Evaluate f in the child and return the outcome, which has a fault if the child timed out or died.

        Return None, and kill the child, if the model's files have been edited since the child loaded them.
        """
        start, outcome, is_final = time.monotonic(), None, False
        try:
            self._channel.send(points)
            while not is_final:  # A value may come first without its gradient.
                self._wait(start + (timeout or math.inf), tick)
                outcome, is_final = self._channel.recv()
            if outcome is None:
                self.kill()
            return outcome
        except TimeoutError:
            fault = Fault("timeout", f"the call was ended at its timeout of {timeout:g} s")
        except (EOFError, ConnectionError):
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(5)
            cause = SYSTEM if self.exit_code in EXTERNAL_KILL_CODES else "crash"
            fault = Fault(cause, f"the process that ran f {describe_exit(self.exit_code or 0)}")
        self.kill()
        return outcome or Outcome(0, [math.nan] * len(points), time.monotonic() - start, fault)

    def kill(self) -> None:
        """Kill the child and every process that it started. Any thread may call this, more than once."""
        if self._lifeline.closed:
            return
        kill_session(self._process.pid)
        self._process.wait()
        with contextlib.suppress(OSError):
            self._lifeline.close()
        shutil.rmtree(self._scratch, ignore_errors=True)

    def _wait(self, deadline: float, tick: Callable[[], None]) -> None:
        """Wait for a message from the child. Raise `EOFError` if it exits, and `TimeoutError` at the deadline."""
        while not self._channel.poll(min(max(deadline - time.monotonic(), 0), 0.25)):
            if self.exit_code is not None:  # A process that f forked may hold the channel open.
                raise EOFError
            if time.monotonic() >= deadline:
                raise TimeoutError
            tick()


def serve(descriptor: int, scratch: str) -> None:
    """Run the child process's main loop: load the model, then evaluate it at each array of points received.

    `descriptor` is the file descriptor of the connection to the parent, and `scratch` is the child's temporary folder.
    """
    channel: Connection = Connection(descriptor)
    with contextlib.suppress(EOFError, ConnectionError):
        parcel, vectorized, response, along, run, separation = channel.recv()
        unchanged = parcel.install(Path(scratch))
        observer = Observer(root := os.getcwd(), packed := parcel.paths(scratch), run, is_alone=True)
        try:
            (f, generators), imported = observer.observed(lambda: parcel.load(in_a_child=True))
        except ClusterError as error:
            channel.send(str(error))
            return
        if separation:
            make_private_folder(Path(root), Path(private := os.path.realpath(f"{scratch}/.private")), separation)
            os.chdir(private)
            os.environ["PWD"] = private
            observer = Observer(private, packed | parcel.paths(private), run, is_alone=True, is_private=True)
        channel.send(None)
        # For a study's model, the files read at import count as dependencies of every call. Any other model needs no
        # such record, since its global variables were compared with the driver's.
        at_import = imported.read if imported and parcel.is_from_study else {}

        def send(outcome: Outcome | None, is_final: bool = False) -> None:
            # Return no value from edited files: it would be stored in the journal as a value of the original model.
            channel.send((outcome if unchanged() else None, is_final))

        while True:
            points, outcome = channel.recv(), None
            if unchanged():
                one_call = partial(call, f, points, vectorized, response, along, send)
                outcome, trace = observer.observed(one_call, at_import)
                outcome = outcome._replace(copied_noise=generators.have_been_used(), trace=trace)
            send(outcome, is_final=True)
