"""A checked request, and the resources that it holds while it runs."""

from __future__ import annotations

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import LipschitzError
from ..methods.candidates import Candidates
from ..methods.envelope import Envelope
from ..methods.levels import Levels
from ..methods.method import Method
from ..options import Options
from ..problem.arrays import Floats
from ..problem.problem import Problem, Question
from ..result import Result, Watcher
from . import journal
from .driver import Driver, Stop
from .evaluator import Evaluator, Serial, Sink
from .ledger import Ledger, Store, known_evaluations
from .parcel import Parcel, fingerprint
from .records import Evaluations
from .runner import Policy


class Terminated(KeyboardInterrupt):
    """SIGTERM or SIGHUP, which are handled as Ctrl-C is."""


class Job:
    """Making one checks every argument, and calls nothing."""

    def __init__(self, f: Any, law: Any, question: Question, options: Options) -> None:
        if not callable(f) and not isinstance(f, Parcel):
            raise TypeError(f"f must be a function of one point, or a Command, not {f!r:.80}.")
        self.f, self.options = f, options
        euclidean = options.first_candidate is not None
        self.problem = Problem(question, law, options.lipschitz, options.f_error, options.tail_mass, euclidean)
        d = self.problem.d
        self.names = tuple(getattr(f, "input_names", None) or (f"x{j + 1}" for j in range(d)))
        if len(self.names) != d:
            raise ValueError(f"The model has {len(self.names)} input(s), {self.names}, and the law has {d}.")
        if options.budget is None and question.alpha and (options.tol or 0) <= 2 * options.f_error:
            raise ValueError("The bounds cannot come closer than twice f_error. Raise tol, or give a budget.")
        self.known = known_evaluations(options.known, d)
        self.isolate = options.isolate or options.timeout is not None or getattr(f, "isolate", False) is True

    def run(self, watchers: Sequence[Watcher] = (), stores: Sequence[Store] = ()) -> Result:
        options = self.options
        with contextlib.ExitStack() as stack:
            stack.enter_context(signals_as_interrupts())
            for watcher in watchers:
                stack.callback(watcher.close)
            if options.journal:
                book = journal.Journal(Path(options.journal), fingerprint(self.f), self.names, options.same_model)
                stores = [stack.enter_context(contextlib.closing(book)), *stores]
            evaluator = stack.enter_context(contextlib.closing(self.evaluator(stack)))
            return Driver(self._method(), Ledger(self.known, stores), options, self.names, watchers).run(evaluator)

    def replay(self, evaluations: Evaluations | None = None) -> Result:
        """The run as far as these evaluations, or its journal's, go. This calls nothing and writes nothing."""
        if evaluations is None:
            header, evaluations, _ = journal.stored(path := Path(self.options.journal or ""))
            journal.check_model(header, fingerprint(self.f), self.names, path)
        options = replace(self.options, on_error="skip", retry_failed=False)
        try:
            return Driver(self._method(), Ledger(evaluations, ()), options, self.names, ()).run(_Nowhere())
        except LipschitzError as error:
            return error.partial

    def evaluator(self, stack: contextlib.ExitStack) -> Evaluator:
        """Where f will run. What it needs is kept open on `stack`."""
        options = self.options
        policy = Policy(options.vectorized, options.retries, options.timeout)
        target = options.client
        if target is None and not options.workers and "distributed" in sys.modules:
            from .clusters import active_client

            target = active_client()
        if target is None and not options.workers:
            if options.resources:
                raise ValueError("resources are those of a Dask cluster's workers. Give its client.")
            return Serial(self.parcel() if self.isolate else self.f, policy, self.isolate)
        from .bag import Bag
        from .clusters import connected, local_workers

        parcel = self.parcel()
        place = local_workers(options.workers, options.resources) if options.workers else connected(target)
        return Bag(stack.enter_context(place), parcel, policy, options, self.isolate)

    def parcel(self) -> Parcel:
        return self.f if isinstance(self.f, Parcel) else Parcel(self.f)

    def _method(self) -> Method:
        problem, options = self.problem, self.options
        if options.method == "envelope":
            return Envelope(problem, options.budget, options.tol, options.batch)
        if problem.constant is None:
            return Candidates(problem, options.budget, options.tol, options.first_candidate)
        return Levels(problem, options.budget, options.tol)


class _Nowhere:
    """An evaluator that stops the run at the first point that has no stored value."""

    def slots(self, sink: Sink) -> int:
        return 1

    def evaluate(self, points: Floats, sink: Sink) -> None:
        raise Stop("unfinished")

    def close(self) -> None:
        pass


@contextlib.contextmanager
def signals_as_interrupts() -> Iterator[None]:
    """Those that the program has no handler for, if this is the thread that gets signals."""
    main = threading.current_thread() is threading.main_thread()
    ours = [each for each in (signal.SIGTERM, signal.SIGHUP) if main and signal.getsignal(each) == signal.SIG_DFL]

    def handle(handler: Any) -> None:
        for each in ours:
            signal.signal(each, handler)

    def interrupt(number: int, frame: Any) -> None:
        handle(lambda number, frame: None)  # Batch systems send it more than once.
        raise Terminated(signal.Signals(number).name)

    handle(interrupt)
    try:
        yield
    finally:
        handle(signal.SIG_DFL)
