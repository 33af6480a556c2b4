"""What the driver sees of the place where f runs, and the simplest such place."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any, Protocol

from ..problem.arrays import Floats
from .calls import Outcome
from .parcel import Parcel
from .processes import descendants, kill_all
from .runner import Policy, Runner


class Sink(Protocol):
    def record(self, outcomes: list[Outcome]) -> None:
        """Keep these."""

    def tick(self, busy: int, slots: int) -> None:
        """Show progress. This raises if the run must stop."""


class Evaluator(Protocol):
    def slots(self, sink: Sink) -> int:
        """How many calls can run at once, now. This waits until one can."""

    def evaluate(self, points: Floats, sink: Sink) -> None:
        """Record every point's outcome as it arrives. All that have finished are recorded, even on error."""

    def close(self) -> None: ...


class Serial:
    """One call after another, in this process or in one child."""

    def __init__(self, model: Parcel | Callable[..., Any], policy: Policy, isolate: bool) -> None:
        self._runner, self._isolate = Runner(model, policy), isolate
        self._bystanders = descendants(os.getpid())

    def slots(self, sink: Sink) -> int:
        return 1

    def evaluate(self, points: Floats, sink: Sink) -> None:
        try:
            for outcome in self._runner.outcomes(0, points, self._isolate, lambda: sink.tick(1, 1)):
                sink.record([outcome])
                sink.tick(1, 1)
        except KeyboardInterrupt:
            # f was cut off where it stood, perhaps while it waited for a program.
            kill_all([process for process in descendants(os.getpid()) if process not in self._bystanders])
            raise

    def close(self) -> None:
        self._runner.stop()
