"""The one loop that runs every method."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import EvaluationError, Failure, LipschitzError
from ..methods.method import Method
from ..options import Options
from ..problem.arrays import Floats
from ..result import Result, Round, Watcher, answer_of
from .calls import Outcome
from .evaluator import Evaluator
from .ledger import Ledger

log = logging.getLogger("lipquant_dask")

TICK_SECONDS = 0.2
#: With no success at all, give up after this many failures: at the end of a round, and within one.
HOPELESS, HOPELESS_WITHIN_ROUND = 9, 100


class Stop(Exception):
    """Ends the run with this status, and no error."""


class Driver:
    def __init__(
        self, method: Method, ledger: Ledger, options: Options, names: tuple[str, ...], watchers: Sequence[Watcher]
    ) -> None:
        self._method, self._ledger, self._options = method, ledger, options
        self._names, self._watchers = names, watchers
        self._history: list[Round] = []
        self._started, self._ticked = time.monotonic(), -math.inf
        self._slots, self._most_busy = 1, 0
        self._working_since: float | None = None

    def run(self, evaluator: Evaluator) -> Result:
        """Whatever is raised carries the evaluations so far as `partial`."""
        try:
            self._resume(evaluator)
            while not self._method.status:
                self._slots = evaluator.slots(self)
                points = self._method.ask(self._slots)
                if not self._method.status:
                    self._method.tell(self._values(points, evaluator))
                    self._end_round()
            self._check_failures(hopeless=1)
            return self._result(self._method.status)
        except Stop as stop:
            return self._cut_short(str(stop))
        except BaseException as error:
            partial = self._result("refuted") if isinstance(error, LipschitzError) else self._cut_short("unfinished")
            failure: Any = error
            failure.partial = partial
            if self._options.journal:
                when = "Run" if isinstance(error, KeyboardInterrupt) else "Once that is mended, run"
                error.add_note(f"Finished calls are kept in {self._options.journal}. {when} again to resume.")
            else:
                error.add_note(f"The {len(partial.values)} finished calls are in this error's .partial.")
            raise

    def record(self, outcomes: list[Outcome]) -> None:
        self._ledger.record(outcomes)

    def tick(self, busy: int, slots: int) -> None:
        self._check_failures(HOPELESS_WITHIN_ROUND)
        self._slots, self._most_busy = slots, max(busy, self._most_busy)
        if time.monotonic() >= self._ticked + TICK_SECONDS:
            self._ticked, now = time.monotonic(), self._now(busy)
            for watcher in self._watchers:
                watcher.tick(now)

    def _resume(self, evaluator: Evaluator) -> None:
        method, ledger, options = self._method, self._ledger, self._options
        if options.retry_failed or options.on_error == "raise":
            failed = ledger.forget_failures()
            if options.retry_failed and method.uses_any_point:  # The level method asks for them itself.
                self._values(failed, evaluator)
        points, values = ledger.all.arrays()
        if len(points):
            method.learn(points, self._values(points, evaluator) if method.uses_any_point else values)
            if method.uses_any_point:
                self._end_round()

    def _values(self, points: Floats, evaluator: Evaluator) -> Floats:
        missing = self._ledger.begin(points)
        if len(missing):
            self._working_since = self._working_since or time.monotonic()
            self._most_busy = min(len(missing), self._slots)
            self.tick(self._most_busy, self._slots)
            evaluator.evaluate(missing, self)
        values = self._ledger.end()
        self._check_failures(HOPELESS)
        return values

    def _check_failures(self, hopeless: int) -> None:
        failures = self._ledger.new_failures
        if failures and self._options.on_error == "raise":
            raise _error(failures[0], self._names, 'Mend f. Or, in a run, on_error="skip" bounds around it.')
        if len(failures) >= hopeless and not self._ledger.all.any_value:
            raise _error(failures[0], self._names, f"That was the first of {len(failures)} calls, and all failed.")

    def _end_round(self) -> None:
        now = self._now(self._most_busy)
        if self._history and self._history[-1].calls == now.calls:
            self._history[-1] = now  # A round that needed no further point.
            return
        self._history.append(now)
        log.debug("%s", now)
        stops = [watcher.round(now) for watcher in self._watchers]
        if any(stops) and not self._method.status:
            raise Stop("stopped")

    def _now(self, busy: int) -> Round:
        ledger, method, budget, left = self._ledger, self._method, self._options.budget, None
        if self._working_since and ledger.new_calls and not method.status:
            calls_left = min(budget or math.inf, method.calls_needed()) - ledger.calls
            if calls_left < math.inf:
                # The early rounds are small, so the pace so far understates what all the slots will do.
                seconds_each = ledger.all.seconds / len(ledger.all.values) / max(self._slots, 1)
                pace = (time.monotonic() - self._working_since) / ledger.new_calls
                left = max(calls_left, 0) * (pace if ledger.new_calls > 8 * self._slots else seconds_each or pace)
        return Round(
            calls=ledger.calls,
            certified=method.problem.constant is not None,
            failures=len(ledger.all.failures),
            budget=budget,
            seconds=time.monotonic() - self._started,
            seconds_left=left,
            busy=busy,
            slots=self._slots,
            **vars(method.standing),
        )

    def _cut_short(self, status: str) -> Result:
        """The method has not seen the last round's values, and they may refute the constant."""
        result = self._result(status)
        try:
            self._method.verify(result.points, result.values)
        except LipschitzError:
            return self._result("refuted")
        return result

    def _result(self, status: str) -> Result:
        points, values, failures = self._ledger.used()
        return Result(
            **answer_of(self._method, status),
            calls=len(values) + len(failures),
            new_calls=self._ledger.new_calls,
            points=points,
            values=values,
            failures=failures,
            history=tuple(self._history),
            method=self._options.method,
            seconds=self._ledger.all.seconds,
            names=self._names,
        )


def _error(failure: Failure, names: tuple[str, ...], advice: str) -> EvaluationError:
    where = ", ".join(f"{name} = {x!r}" for name, x in zip(names, failure.point, strict=True))
    error = EvaluationError(f"f failed at {where}: {failure.message}\n{advice}")
    error.point, error.traceback = np.array(failure.point), failure.traceback
    if failure.traceback:
        error.add_note(f"Where f ran:\n{failure.traceback.rstrip()}")
    return error
