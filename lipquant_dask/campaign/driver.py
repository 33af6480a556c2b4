"""The driver, which has the model f called at the points that a campaign asks for, and has the calls stored.

A *campaign* holds the table of calls and the *inquiries*, each of which is a problem with its method. A *backend* runs
the calls. In a *round*, the driver asks the campaign for points, sends them to the backend, and tells the campaign the
values. *Planning* is the time that the campaign spends in `ask` and `tell`. A *slot* is the capacity to run one call of
f at a time. A *watcher* receives reports of progress. A *failure* is a call that gave no finite value.
"""

import logging
import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..common.arrays import points_from_keys, row_keys
from ..common.threads import in_a_thread
from ..models.calls.backend import Backend
from ..models.calls.call import Outcome
from ..storage.record import Round, Watcher
from ..storage.several import Answers
from .campaign import Campaign
from .checks import GIVE_UP_AFTER_ROUND, GIVE_UP_WITHIN_ROUND
from .confirmation import ConfirmingBackend
from .inquiry import Inquiry
from .journal_vs_f import outcomes_at
from .pace import Pace
from .recorder import Recorder

log = logging.getLogger("lipquant_dask")

#: Watchers receive progress at most once in this many seconds, so that showing it costs little.
TICK_SECONDS = 0.2
#: Even the shortest run is taken to be able to use this many slots.
MIN_USEFUL_SLOTS = 16

Answer = TypeVar("Answer")


class Stop(Exception):
    """A signal that a watcher has asked to end the run."""


class Driver:
    """The loop that runs a campaign to its end.

    `terms` is a digest of the model's version and options. It labels each failure that further calls confirm as the
    model's own. `never_retried` holds the keys of the failed calls that the user supplied in the option `known`.
    """

    def __init__(
        self,
        campaign: Campaign,
        backend: Backend,
        recorder: Recorder,
        watchers: Sequence[Watcher],
        terms: str,
        never_retried: set[bytes],
    ) -> None:
        self._campaign, self._recorder, self._watchers = campaign, recorder, watchers
        self._backend = self._unwrapped_backend = backend
        self._table, self._options = campaign.table, campaign.inquiries[0].options
        self._terms, self._never_retried = terms, never_retried
        #: The backend identifies a call by its row in `_sent_keys` and `_sent_points`. `_running` counts the calls that
        #: have not ended.
        self._sent_keys, self._sent_points, self._running = list[bytes](), np.empty((0, self._table.d)), 0
        self._started, self._last_tick_time, self._pace = time.monotonic(), -math.inf, Pace()
        self._slots, self._most_busy, self._largest_round = 1, 0, 1

    def run(self) -> Answers:
        """Run the campaign until every method has stopped, and return the results."""
        with self._campaign.keeping_partial_results():
            try:
                try:
                    self._resume()
                    while not self._campaign.has_ended:
                        self._step()
                finally:
                    self._backend.abandon(self)
            except Stop:
                return self._campaign.results("stopped")
            return self._campaign.final_results()

    def record(self, outcomes: list[Outcome]) -> None:
        """Store the outcomes that the backend delivers, and update the mean time per call."""
        self._recorder.store_outcomes(self._sent_points, self._campaign.record(self._sent_keys, outcomes))
        self._running -= sum([len(each.values) for each in outcomes])
        if self._campaign.new_calls:
            self._pace.seconds_per_call = self._table.seconds / len(self._table.values)

    def tick(self, busy: int, slots: int) -> None:
        """Raise if a failed call must stop the run, and otherwise report progress to the watchers when that is due."""
        self._campaign.check(GIVE_UP_WITHIN_ROUND)
        self._slots, self._most_busy = slots, max(busy, self._most_busy)
        if time.monotonic() >= self._last_tick_time + TICK_SECONDS:
            self._last_tick_time, now = time.monotonic(), self._now(self._leader, busy)
            for watcher in self._watchers:
                watcher.tick(replace(now, calls=self._calls))

    @property
    def _leader(self) -> Inquiry:
        """Return the inquiry whose progress is shown: the first that is unfinished."""
        return (self._campaign.unfinished or self._campaign.inquiries)[0]

    @property
    def _calls(self) -> int:
        """Return the number of calls to report as progress, including those that the method has not been told yet."""
        return self._campaign.calls_told + self._campaign.arrivals

    @property
    def _rounds_overlap(self) -> bool:
        """Return whether new points may be sent while earlier calls are still running.

        With a stated `batch`, or with one slot, each round waits for the previous one, so that runs repeat exactly.
        """
        return self._leader.kind.overlaps and not self._options.batch and self._slots > 1

    def _resume(self) -> None:
        """Give the campaign the stored calls.

        First, wait for any calls that an earlier driver left in progress, and retry the stored failures that need it.
        """
        campaign, options = self._campaign, self._options
        if self._leader.kind.draws_points and options.on_error != "raise":
            self._backend = ConfirmingBackend(self._unwrapped_backend, campaign, self._terms, options.retries > 0)
        for points in self._backend.adopt_running_calls(len(self._sent_keys)):
            self._register(row_keys(points))
        self._wait(for_all=True)
        campaign.forget_failures(
            failed := campaign.failures_to_retry(self._never_retried, isinstance(self._backend, ConfirmingBackend))
        )
        campaign.check(GIVE_UP_WITHIN_ROUND)
        if self._leader.kind.uses_any_point and (options.on_error != "raise" or options.retry_failed):
            self._send(failed)  # A method that uses only its own points asks for these again itself.
            self._wait(for_all=True)
        campaign.check(GIVE_UP_AFTER_ROUND)
        campaign.resume()
        self._check_repeatability()
        self._end_round()

    def _step(self) -> None:
        """Run one round: ask for points, send them, wait until more are needed, and tell the campaign the values."""
        campaign, pace = self._campaign, self._pace
        self._ask_for_slots()
        if not self._running:
            self._slots = self._backend.slots(self)
        count = pace.room(self._slots, self._running) if self._rounds_overlap or self._running else None
        keys = self._plan(lambda: campaign.ask(self._slots, count))
        self._recorder.store_records()
        if (level := self._leader.method.level) is not None:
            self._backend.begin_stage(f"level {level}")
        if not campaign.has_ended:
            self._send(keys)
            self._wait(for_all=False)
            campaign.check(GIVE_UP_AFTER_ROUND)
            pace.thoughts.append(0.0)
            if isinstance(self._backend, ConfirmingBackend) and self._backend.can_confirm_earlier_failures:
                self._wait(for_all=True)
                campaign.restart()
                return self._resume()
            self._plan(campaign.tell)
            self._check_repeatability()
        return self._end_round()

    def _ask_for_slots(self) -> None:
        """Tell the backend how many calls the run could usefully make at once, so that an adaptive cluster can grow.

        The number leaves room for about four rounds, since with fewer a method could adapt little.
        """
        stopping, calls = self._leader.method.stopping, self._calls
        for_four_rounds = max(calls // 2 if stopping.has_no_budget else stopping.budget // 4, MIN_USEFUL_SLOTS)
        useful = self._options.batch or (for_four_rounds if self._leader.kind.overlaps else self._largest_round)
        if self._pace.calls_are_quick:
            useful = min(useful, self._slots)
        self._backend.want(max(min(useful, stopping.budget - calls), 1))

    def _check_repeatability(self) -> None:
        """Call f again at the points where a method must check that f has no noise. These calls use no budget."""
        campaign = self._campaign
        if len(campaign.to_repeat()) and self._running:
            self._wait(for_all=True)
            campaign.tell()
        if len(points := campaign.to_repeat()):
            self._recorder.store_records(campaign.repeated(points, outcomes_at(points, self._unwrapped_backend)))
            for each in campaign.unfinished:
                each.reconsider()
        self._recorder.store_records()

    def _plan(self, think: Callable[[], Answer]) -> Answer:
        """Call `think`, which is the campaign's `ask` or `tell`, record its duration, and return its result.

        While calls of f are in progress, `think` runs in a thread, so that their values are stored as they arrive.
        """
        start = time.monotonic()
        if self._running:
            thought = in_a_thread(think)
            while not wait([thought], TICK_SECONDS / 4).done:
                self._backend.collect(self, seconds=0)
            answer = thought.result()
        else:
            answer = think()
        self._pace.add_planning_time(time.monotonic() - start)
        return answer

    def _register(self, keys: list[bytes]) -> int:
        """Give these calls consecutive rows, and return the first."""
        if not self._running:
            self._sent_keys, self._sent_points = [], self._sent_points[:0]
        self._sent_points = np.concatenate([self._sent_points, points_from_keys(keys, self._table.d)])
        self._sent_keys, self._running = self._sent_keys + keys, self._running + len(keys)
        return len(self._sent_keys) - len(keys)

    def _send(self, keys: list[bytes]) -> None:
        """Send the calls with these keys to the backend, after requesting slots for them and reporting progress."""
        if keys:
            row, self._largest_round = self._register(keys), max(self._largest_round, len(keys))
            self._ask_for_slots()
            self._most_busy = min(self._running, self._slots)
            self.tick(self._most_busy, self._slots)
            self._backend.send(row, self._sent_points[row:])

    def _wait(self, for_all: bool) -> None:
        """Collect outcomes until no call is running, and sync the journal.

        If rounds overlap and `for_all` is false, return as soon as the campaign should plan again, after values have
        arrived or slots have been added.
        """
        first_arrival, slots_before = math.inf, self._slots
        # Once the whole budget has been sent, returning early helps only if a method may stop early.
        may_stop_early = any(any(each.method.stopping.tolerance) for each in self._campaign.unfinished)
        for_all |= self._calls + self._running >= self._leader.method.stopping.budget and not may_stop_early
        while self._running:
            if self._campaign.arrivals:
                first_arrival = min(first_arrival, time.monotonic())
            has_news = self._campaign.arrivals or self._slots > slots_before
            if (
                not for_all
                and self._rounds_overlap
                and has_news
                and self._pace.is_due(self._slots, self._running, time.monotonic() - first_arrival)
            ):
                break
            self._ask_for_slots()
            self._backend.collect(self)
        self._recorder.sync()

    def _end_round(self) -> None:
        """Add the current state to each history, and show it to the watchers. Raise `Stop` if one asks to stop."""
        rounds = {inquiry: self._now(inquiry, self._most_busy) for inquiry in self._campaign.inquiries}
        if any([inquiry.end_round(now) for inquiry, now in rounds.items()]):
            log.debug("%s", now := replace(rounds[self._leader], calls=self._campaign.calls_told))
            stops = [watcher.round(now) for watcher in self._watchers]
            if any(stops) and not self._campaign.has_ended:
                raise Stop

    def _now(self, inquiry: Inquiry, busy: int) -> Round:
        """Return an inquiry's current answer, with the times and the number of calls in progress, `busy`."""
        seconds, left = time.monotonic() - self._started, self._seconds_left(inquiry)
        return replace(inquiry.now(), seconds=seconds, seconds_left=left, busy=busy, slots=self._slots)

    def _seconds_left(self, inquiry: Inquiry) -> float | None:
        """Estimate the remaining time of the run in seconds, or return None if there is no basis for that.

        The estimate covers the calls and the planning, which may overlap, and the planning of the final round, which is
        the longest.
        """
        pace, new_calls = self._pace, self._campaign.new_calls
        if not new_calls or inquiry.method.status or pace.seconds_per_call == math.inf:
            return None
        outlook = inquiry.method.outlook()
        if (calls_left := max(min(self._options.budget or math.inf, outlook.calls) - self._calls, 0)) == math.inf:
            return None
        calling, thinking = pace.seconds_per_call / max(self._slots, 1), pace.total_planning_seconds / new_calls
        each = max(calling, thinking) if self._rounds_overlap else calling + thinking
        return calls_left * each + outlook.last_effort * max(pace.thoughts)
