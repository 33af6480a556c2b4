"""When to plan more calls and how many, so that no slot falls idle while the method thinks."""

import math
from collections import deque

#: A usual thinking takes as long as the longest of so many before it.
REMEMBERED = 4
#: Calls that are so many times quicker than the thinking are waited for, but only as long as that and some seconds.
QUICKER, GRACE_SECONDS = 4, 1.0


class Pace:
    """The queue is kept a `lead` longer than the slots: the calls that end during the longest thinking."""

    def __init__(self) -> None:
        self.seconds_per_call = math.inf
        #: The seconds of each round's thinking, to tell and to ask.
        self.thoughts = deque([0.0], REMEMBERED)
        #: Their sum; and the longest, since a method may think long only once in many rounds, as sampling does.
        self.seconds_thinking = self._longest = 0.0

    def add_thinking(self, seconds: float) -> None:
        self.thoughts[-1] += seconds
        self.seconds_thinking += seconds
        self._longest = max(self._longest, self.thoughts[-1])

    def room(self, slots: int, pending: int) -> int | None:
        """How many points to ask for, or None for a whole round, where the thinking is what takes the time."""
        if not pending and (self.calls_are_quick or self.seconds_per_call == math.inf):
            return None
        return max(slots + 2 * self._lead(slots) - pending, 1)

    def is_due(self, slots: int, pending: int, seconds_since_arrival: float) -> bool:
        if self.calls_are_quick and seconds_since_arrival < max(self.thoughts) + GRACE_SECONDS:
            return False
        return pending < slots + self._lead(slots)

    @property
    def calls_are_quick(self) -> bool:
        return self.seconds_per_call < max(max(self.thoughts) / QUICKER, 0.1)

    def _lead(self, slots: int) -> int:
        return min(round(slots * self._longest / max(self.seconds_per_call, 1e-9)), slots)
