"""Calling the model f within one process, with retries and timeouts, and finding the point that caused a failure."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Generator, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...common.arrays import Floats
from ...common.platforms import HAS_SESSIONS
from ...errors import SYSTEM, ClusterError
from ...problem.formulas.formula import Wanted
from .call import NO_SERVER, Outcome, call
from .child import EXTERNAL_KILL_CODES, Child
from .folder import starting_folder, watch_working_folder
from .generators import Generators
from .gradients import Differentiated
from .memory import OutOfMemoryMonitor
from .observer import Observer
from .parcel import Parcel
from .private_folder import Separation

log = logging.getLogger("lipquant_dask")

#: The exponential backoff between retries: the first pause, its growth factor, and the longest pause. A brief fault
#: then costs little time, and many retries can outlast a longer outage.
FIRST_PAUSE_SECONDS, PAUSE_GROWTH, LONGEST_PAUSE_SECONDS = 0.1, 1.6, 60.0
#: This lock lets only one thread at a time run a model that may keep state in a module.
_modules_in_use = threading.Lock()


def retry_delay(retry: int) -> float:
    """Return the seconds to wait before this retry, counted from 1, so that a short outage can pass."""
    return min(FIRST_PAUSE_SECONDS * PAUSE_GROWTH ** min(retry - 1, 99), LONGEST_PAUSE_SECONDS)


class CallSettings(NamedTuple):
    """The settings for each call of f: vectorization, number of retries, timeout in seconds, and the output wanted."""

    vectorized: bool
    retries: int
    timeout: float | None
    response: Wanted
    #: This describes the inputs if f gives a gradient too.
    along: Differentiated | None = None
    #: This identifies the run, whose calls must not share a scratch file with another run's.
    run: str = ""


class Caller:
    """An evaluator of the model f, which applies the retries and the timeout of a `CallSettings`.

    With `threaded`, any number of threads may use it. Concurrent calls then use separate copies of f, or separate child
    processes.
    """

    def __init__(self, model: Parcel | Callable[..., Any], policy: CallSettings, threaded: bool = False) -> None:
        self._model, self._policy, self._threaded = model, policy, threaded
        #: Whether f has proved unable to run in this process's threads, and the folder in which child processes start.
        self._needs_children, self._folder = False, starting_folder()
        packed = model.paths() if isinstance(model, Parcel) else ()
        self._observer = Observer(self._folder or "", packed, policy.run, not threaded)
        self._copies: dict[int, tuple[Callable[..., Any], Generators]] = {}
        self._children: dict[int, Child] = {}
        self._memory = OutOfMemoryMonitor()
        self._lock, self._stopped = threading.Lock(), False

    def outcomes(
        self,
        first_row: int,
        points: Floats,
        isolate: bool,
        tick: Callable[[], None] = lambda: None,
        separation: Separation | None = None,
    ) -> Generator[Outcome, None, None]:
        """Evaluate f at the points, and yield each final outcome as soon as it is known.

        Attempts that are retried yield nothing. With `isolate` or `separation`, f runs in a child process, and `tick`
        is called periodically while waiting for it.
        """
        with contextlib.nullcontext(None) if isolate or separation else self._in_process_model() as here:

            def make_the_call(points: Floats) -> Outcome:
                return (here and self._call_in_process(*here, points)) or self._call_child(points, tick, separation)

            step = len(points) if self._policy.vectorized else 1
            for row in range(0, len(points), step):
                yield from self._call_with_retries(make_the_call, first_row + row, points[row : row + step])

    def stop(self) -> None:
        """Refuse any further call, and kill the child processes."""
        with self._lock:
            self._stopped = True
        for child in self._children.values():
            child.kill()

    @contextlib.contextmanager
    def _in_process_model(self) -> Iterator[tuple[Callable[..., Any], Generators] | None]:
        """Provide a copy of f for this thread with its random generators, or None if f must run in a child process.

        A child is needed if f's modules differ in this process, or if another thread may be using them.
        """
        if not isinstance(model := self._model, Parcel):
            yield model, Generators()
            return
        with contextlib.ExitStack() as stack:
            if not model.is_thread_safe:
                if not _modules_in_use.acquire(blocking=model.needs_the_worker or not HAS_SESSIONS):
                    yield None
                    return
                stack.callback(_modules_in_use.release)
            owner = threading.get_ident() if model.is_thread_safe else 0
            with self._lock:
                if owner not in self._copies and not self._needs_children and model.can_run_here():
                    with contextlib.suppress(*[ClusterError] * HAS_SESSIONS):  # A child imports the modules anew.
                        self._copies[owner] = model.load()
                    self._needs_children |= owner not in self._copies
            yield self._copies.get(owner)

    def _call_with_retries(
        self, make_the_call: Callable[[Floats], Outcome], row: int, points: Floats, attempt: int = 0
    ) -> Iterator[Outcome]:
        """Yield the final outcome of each point: a value, or a fault of that point with no retry left.

        A vectorized call that fails as a whole is bisected, to find the points that cause the failure.
        """
        if attempt:
            time.sleep(retry_delay(attempt))
        if self._stopped:
            raise ClusterError("The run has ended.")
        kills = self._memory.recent_kills()
        outcome = make_the_call(points)._replace(first_row=row)
        if outcome.fault:
            outcome = outcome._replace(fault=self._memory.explained(outcome.fault, kills))
        if outcome.fault and outcome.fault.cause == NO_SERVER:
            raise ClusterError(outcome.fault.message)
        if outcome.fault is None or (len(points) == 1 and attempt >= self._policy.retries):
            yield outcome
        elif len(points) == 1:
            yield from self._call_with_retries(make_the_call, row, points, attempt + 1)
        elif outcome.row_faults:
            # This vectorized call shows which points failed. Yield its good values before retrying the others.
            bad = np.isnan(outcome.values)
            for k in np.flatnonzero(~bad).tolist():
                yield outcome.only(k)
            for k in np.flatnonzero(bad).tolist():
                if self._policy.retries:
                    yield from self._call_with_retries(make_the_call, row + k, points[k : k + 1], attempt=1)
                else:
                    yield outcome.only(k)
        else:
            half = len(points) // 2
            yield from self._call_with_retries(make_the_call, row, points[:half])
            yield from self._call_with_retries(make_the_call, row + half, points[half:])

    def _call_in_process(self, f: Callable[..., Any], generators: Generators, points: Floats) -> Outcome | None:
        """Call f in this process and return the outcome, or None if the call must be made in a child process."""
        if self._needs_children:
            return None
        with watch_working_folder() if self._threaded else contextlib.nullcontext(lambda: False) as is_result_suspect:
            outcome, trace = self._observer.observed(
                partial(call, f, points, self._policy.vectorized, self._policy.response, self._policy.along)
            )
            if not is_result_suspect():
                is_noisy = generators.have_been_used()
                return outcome._replace(trace=trace, copied_noise=is_noisy) if trace or is_noisy else outcome
        if not self._needs_children:
            self._needs_children = True
            log.warning("f changes the working folder, which threads share. From now on it runs in child processes.")
        return None

    def _call_child(
        self, points: Floats, tick: Callable[[], None], separation: Separation | None, retry_if_killed: bool = True
    ) -> Outcome:
        """Call f in this thread's child process, and return the outcome.

        With `retry_if_killed`, the call is repeated once if the child was killed from outside.
        """
        child = self._child(separation)
        outcome = child.call(points, self._policy.timeout, tick)
        if outcome is None:  # The model's files were edited. A new child will use the packed copies.
            return self._call_child(points, tick, separation, retry_if_killed)
        if (
            retry_if_killed
            and outcome.fault
            and outcome.fault.cause == SYSTEM
            and child.exit_code in EXTERNAL_KILL_CODES
        ):
            # If the whole batch job is being killed, this process dies here, and records no false failure.
            time.sleep(1)
            return self._call_child(points, tick, separation, retry_if_killed=False)
        return outcome

    def _child(self, separation: Separation | None) -> Child:
        """Return this thread's child process, starting a new one if it has ended or has another `separation`."""
        thread = threading.get_ident()
        with self._lock:
            if self._stopped:
                raise ClusterError("The run has ended.")
            if thread in self._children:
                if self._children[thread].exit_code is None and self._children[thread].separation == separation:
                    return self._children[thread]
                self._children[thread].kill()
            child = self._children[thread] = Child(self._folder, separation)
        assert isinstance(self._model, Parcel)
        child.load(self._model, self._policy.vectorized, self._policy.response, self._policy.along, self._policy.run)
        return child
