"""The driver for calls that the user makes. It hands out points with ids, and takes their values back.

`ask` hands out points, and `tell` takes their values. A *request* is a point that has been handed out, and it is
*pending* until its value is told. A *repeat* is a request for a second call at a point, to check that the model f has
no noise. The *journal* is the file that stores the calls and the *records*, which are the other facts about the run,
such as its requests. The *campaign* holds the table of calls and the method that chooses the points.
"""

import contextlib
import copy
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..bounds.betting.blocks import REPEAT_CHECK_CALLS
from ..bounds.betting.stream import digest_of
from ..common.arrays import Floats, points_from_keys, row_keys
from ..errors import EvaluationError, Fault, JournalError, PendingError
from ..models.calls.call import Outcome
from ..problem.formulas.formula import name_of
from ..storage.journal import Journal
from ..storage.several import Answers, with_fields
from .campaign import Campaign
from .checks import GIVE_UP_AFTER_ROUND
from .job import Job
from .recorder import Recorder
from .told import Told, check_agreement, check_formula, is_rounding_of, outcome_of, why_not_the_point


class _Request(NamedTuple):
    """A point that has been handed out. `key` is the bytes of its coordinates."""

    key: bytes
    is_a_repeat: bool
    #: This is a digest of the input distribution under which the point was handed out. A run waits only for the points
    #: that were handed out under its own distribution.
    law: str


class ManualDriver:
    """A job whose calls the user makes.

    The journal is locked only during each operation. If another process has written to the journal since the previous
    operation, the journal is read again. So the journal alone holds the state of the run.
    """

    def __init__(self, job: Job) -> None:
        job.check_known_without_calls()
        self.job, self._table, self._notes = job, copy.deepcopy(job.known), list(job.notes)
        self._law, self._lock = digest_of(*job.problem.law.definition, job.problem.law.choices), threading.RLock()
        self._journal_length, self._is_current, self._new_calls = -1, False, 0
        self._is_resumed = False
        #: These failed calls are pending again, because the option `retry_failed` is set.
        self._retried: set[bytes] = set()
        with self._opened(resumed=False):  # A journal of another model is refused at once.
            self._retried, self._is_current = set(self._table.failures if job.options.retry_failed else ()), False

    @contextlib.contextmanager
    def _opened(self, resumed: bool) -> Iterator[Recorder]:
        """Lock the journal, bring the campaign up to date with the journal, and yield the writer of new lines.

        The method is given the stored calls only if `resumed` is true, since that step takes time, and raises if the
        calls contradict the Lipschitz bound.
        """
        job, options = self.job, self.job.options
        with self._lock, contextlib.ExitStack() as stack:
            journals = []
            if options.journal:
                journal = Journal(Path(options.journal), job.model(), job.names, options.same_model, job.wanted)
                journals.append(stack.enter_context(contextlib.closing(journal)))
                if journal.length != self._journal_length:
                    self._read(journal)
            if not self._is_current:
                self._begin()
            try:
                with self._campaign.keeping_partial_results():
                    if resumed and not self._is_resumed:
                        self._campaign.resume()
                        self._is_resumed = True
                    yield Recorder(self._campaign, journals)
            except BaseException:  # The campaign or the journal may have been left half updated.
                self._is_current, self._journal_length = False, -1
                raise
            self._journal_length = sum(each.length for each in journals)

    def _read(self, journal: Journal) -> None:
        """Check that the journal belongs to this model, and rebuild the table from its calls and the option `known`."""
        job = self.job
        if job.options.same_model:
            journal.note_model(job.model())
        doubts = job.notes_on_journal(journal.header, journal.table)
        if job.wanted and journal.table.values_of(None):
            raise JournalError(f"The values in {journal.path} have no name. Leave response out, or name a new journal.")
        self._table, self._notes, self._is_current = copy.deepcopy(job.known), [*job.notes, *doubts], False
        self._table.update(journal.table)

    def _begin(self) -> None:
        """Open a new campaign on the table, and find the points that are pending."""
        (table := self._table).pending.clear()
        self._campaign: Campaign = self.job.campaign(table, [], self._notes, retry_failed=False)
        retried = self._campaign.failures_to_retry(set(self.job.known.failures), can_confirm=False)
        self._campaign.forget_failures(list(self._retried.union(retried) & table.failures.keys()))
        self._requests = {
            number: _Request(key, record["again"], record["law"])
            for record in table.records_of("pending")
            for number, key in enumerate(row_keys(np.array(record["points"])), record["index"])
        }
        table.pending |= {each.key: None for each in self._open_requests().values() if not each.is_a_repeat}
        #: The methods need these calls, which have not been handed out yet.
        self._queue: list[bytes] = []
        self._is_current, self._is_resumed = True, False

    @property
    def _repeats_told(self) -> set[int]:
        """Return the ids of the repeats whose values have been told."""
        return {record["index"] for record in self._table.records_of("repeats") if "index" in record}

    def _open_requests(self) -> dict[int, _Request]:
        """Return the requests whose values the run is waiting for, by id."""
        repeated, values = self._repeats_told, self._table.values
        own = ((number, each) for number, each in self._requests.items() if each.law == self._law)
        return {n: x for n, x in own if (n not in repeated if x.is_a_repeat else x.key not in values)}

    def _points(self, requests: dict[int, _Request]) -> dict[int, Floats]:
        return {number: np.frombuffer(each.key) for number, each in requests.items()}

    def pending(self) -> dict[int, Floats]:
        """Return the points that have been asked for and not told, by id."""
        with self._opened(resumed=False):
            return self._points(self._open_requests())

    def ask(self, count: int) -> dict[int, Floats]:
        """Return up to `count` new points by id, or none once the run has ended.

        Raise `PendingError` if no new point can be chosen until the values of pending points are told.
        """
        with self._opened(resumed=True) as recorder:
            campaign, waiting = self._campaign, self._open_requests()
            self._queue = self._queue or campaign.advance(count, min(count, self.job.options.batch or count))
            keys, self._queue = self._queue[:count], self._queue[count:]
            if again := not keys and not campaign.has_ended and not any(each.is_a_repeat for each in waiting.values()):
                keys = row_keys(campaign.to_repeat())[len(self._repeats_told) % REPEAT_CHECK_CALLS :][:count]
            first, listed = len(self._requests) + 1, tuple(map(tuple, points_from_keys(keys, self._table.d).tolist()))
            record = {"kind": "pending", "index": first, "again": again, "law": self._law, "points": listed}
            recorder.store_records(*([record] if keys else []))
            self._requests |= (
                new := {number: _Request(key, again, self._law) for number, key in enumerate(keys, first)}
            )
            must_wait = not new and not campaign.has_ended
        if must_wait:
            raise PendingError(
                f"The run has not ended, but its next points depend on the {len(waiting):,} that are pending. "
                "Tell their values first."
            )
        return self._points(new)

    def tell(self, calls: Sequence[Told]) -> int:
        """Store these calls, and return how many were new. If any is refused, none is stored."""
        with self._opened(resumed=False) as recorder:
            campaign, table = self._campaign, self._table
            try:
                new, repeats = self._sorted_out(calls)
            except ValueError as error:
                error.add_note("None of these calls was stored. Fix that, and tell them all again.")
                raise
            keys, rounding = list(new), self._rounding_record(new)
            # A method can take in a new value, but not a change to what it has been told. After such a change the
            # campaign is rebuilt.
            revises = (table.failures and not table.any_value) or table.values.keys() & new.keys()
            self._is_current = not (rounding or repeats or campaign.has_ended or revises)
            self._retried, self._new_calls = self._retried - new.keys(), self._new_calls + len(new)
            recorder.store_records(*rounding, *repeats)
            campaign.forget_failures([key for key in keys if key in table.failures])
            recorder.store_outcomes(
                points_from_keys(keys, table.d), campaign.record(keys, [x for _, x in new.values()])
            )
            try:
                campaign.check(GIVE_UP_AFTER_ROUND)
            except EvaluationError as error:
                error.add_note("All these calls are stored. For a call that failed, you may yet tell a value.")
                raise
            return len(new) + len(repeats)

    def _sorted_out(self, calls: Sequence[Told]) -> tuple[dict[bytes, tuple[Told, Outcome]], list[dict[str, Any]]]:
        """Check the calls. Return the new ones by key, and a record for each call that answers a repeat."""
        table, problem, waiting = self._table, self.job.problem, self._open_requests()
        terms, new, repeats = (
            self.job.confirmation_key(table),
            dict[bytes, tuple[Told, Outcome]](),
            list[dict[str, Any]](),
        )
        for told in calls:
            number, outcome = self._request_for(told, waiting), outcome_of(told, table.wanted, terms)
            key, is_a_repeat, _ = self._requests[number]
            if not (is_a_repeat and number in waiting):
                if self._is_new(told, outcome, key, new):
                    new[key] = told, outcome._replace(first_row=len(new))
            elif not outcome.fault or key in table.failures or problem.counted:  # Other failed repeats stay pending.
                del waiting[number]
                self._campaign.repeated(points_from_keys([key], table.d), [outcome])
                is_last = not (len(self._repeats_told) + len(repeats) + 1) % REPEAT_CHECK_CALLS
                repeats.append(
                    {
                        "kind": "repeats",
                        "index": number,
                        "responses": tuple(map(name_of, self.job.outputs if is_last else ())),
                    }
                )
        for request in self.job.requests:
            check_formula(request.problem, self.job.names, table, new)
        return new, repeats

    def _request_for(self, told: Told, waiting: dict[int, _Request]) -> int:
        """Return the id of the request that this call answers.

        Raise if there is no such request, or if the call's inputs differ from the request's by more than is allowed.
        """
        job, key, number = self.job, row_keys(told.point[None])[0], told.id

        def why_not(request: _Request) -> str | None:
            points = told.point, np.frombuffer(request.key)
            reasons = (
                why_not_the_point(x.problem, job.names, *points, bool(x.options.confidence)) for x in job.requests
            )
            return next(filter(None, reasons), None)

        if number is None:
            number = next((n for among in (waiting, self._requests) for n, x in among.items() if x.key == key), None)
        if number is None:
            near = {
                x.key: n
                for n, x in (self._requests | waiting).items()
                if is_rounding_of(told.point, np.frombuffer(x.key)).all()
            }
            near = {key: n for key, n in near.items() if not why_not(self._requests[n])}
            if len(near) > 1:
                raise ValueError(f"The inputs of {told.place} could be those of several points. Give all their digits.")
            number = next(iter(near.values()), None)
        if number is None or number not in self._requests:
            raise ValueError(
                f"The point in {told.place} was never asked for. Check its inputs, and the journal that is used."
            )
        if reason := why_not(self._requests[number]):
            raise ValueError(f"In {told.place}, {reason}")
        return number

    def _is_new(self, told: Told, outcome: Outcome, key: bytes, new: dict[bytes, tuple[Told, Outcome]]) -> bool:
        """Return whether this call gives something that neither the table nor the calls in `new` already have.

        Raise if the call contradicts either.
        """
        table = self._table
        if key in new:
            first = new[key][1]
            if repr((first.values, first.responses)) != repr((outcome.values, outcome.responses)):
                raise ValueError(f"The same point has different values in {new[key][0].place} and {told.place}.")
            return False
        has_succeeded = key in table.values and key not in table.failures
        check_agreement(
            told, outcome, table.responses_at(key) if has_succeeded else table.responses.get(key, {}), has_succeeded
        )
        stored, given = table.responses.get(key, {}), outcome.responses[0] if outcome.responses else {}
        numbers = [{name for name, x in each.items() if not isinstance(x, Fault)} for each in (given, stored)]
        return key not in table.values or (key in table.failures and not outcome.fault) or bool(numbers[0] - numbers[1])

    def _rounding_record(self, new: dict[bytes, tuple[Told, Outcome]]) -> list[dict[str, Any]]:
        """Return a list with the record of how these calls were rounded, or an empty list if they were not."""
        points, calls = points_from_keys(new, self._table.d), [told for told, _ in new.values()]
        moves = np.abs(np.reshape([told.point for told in calls], points.shape) - points)
        names = {name: None for told in calls for name, error in (told.errors or {}).items() if error}
        errors = {name: tuple((told.errors or {}).get(name, 0.0) for told in calls) for name in names}
        arrays = {"points": tuple(map(tuple, points.tolist())), "moves": tuple(map(tuple, moves.tolist()))}
        record = {"kind": "rounding", "index": len(self._table.records_of("rounding")), **arrays, "errors": errors}
        return [record] if errors or moves.any() else []

    def result(self) -> Answers:
        """Return the result that the calls told so far give."""
        job = self.job
        with self._opened(resumed=True):
            campaign = self._campaign
            if campaign.inquiries[0].kind.overlaps:
                campaign.tell_and_end_round()
            else:  # A method that works in whole rounds receives stored calls only when it asks for them.
                self._queue += campaign.advance(1, None)
            result = campaign.final_results() if campaign.has_ended else campaign.results("unfinished")
            # A method learns that a finite distribution has no new point only when it is asked for one, as a replay
            # does.
            if not (campaign.has_ended or self._table.pending) and job.problem.law.has_atoms[: self._table.d].all():
                result = job.replay(self._table)
            return with_fields(result, new_calls=self._new_calls, not_taken=job.not_taken)
