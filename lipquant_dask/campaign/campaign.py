"""A campaign: one table of the calls of the model f, and one or more problems that share that table.

An *inquiry* is one problem with the method that solves it. A method *asks* for points, and is later *told* their
values. A call is *pending* from when it is asked for until it ends, and is identified by its *key*, the bytes of its
point. A *failure* is a call that gave no finite value, as after a crash. A *record* is a stored fact about the run
other than a call, such as a batch of random draws. The class `Record` is different: it holds the fields of a result.

A campaign knows nothing of files, Dask or clocks. The simplest driver is::

    campaign.resume()
    while not campaign.has_ended:
        keys = campaign.ask(slots=1, count=None)
        campaign.record(keys, outcomes_of_f_at(keys))
        campaign.tell()
"""

import contextlib
import itertools
import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..common.arrays import Floats, points_from_keys, row_keys
from ..errors import Failure, Fault, FormulaError, LipschitzError
from ..models.calls.call import Outcome
from ..problem.formulas.formula import THE_NUMBER, Formula, name_of
from ..problem.table import CallTable
from ..storage.record import Record
from ..storage.several import Answers, each_of
from .booleans import BooleanValueCheck
from .checks import CallChecks, ResponseIsAName, needs_confirming
from .inquiry import Inquiry
from .journal_vs_f import values_in
from .wording import fail_if_worded_differently

log = logging.getLogger("lipquant_dask")

Assembly = Callable[[Sequence[Record]], Answers]


class Reading(NamedTuple):
    """How the arguments of one inquiry were read."""

    #: These are the model's inputs.
    names: tuple[str, ...]
    #: These sentences tell a reader of the result what was assumed, and where the calls came from.
    notes: Sequence[str] = ()
    #: If the option `response` looks like a formula but is not a valid one, this says why.
    formula_error: ValueError | None = None


class Campaign:
    """The table of calls and the inquiries that read the table. A campaign merges the points that they ask for.

    Each inquiry has its entry of `readings`. `assemble` makes the answers that the caller asked for from the inquiries'
    results. If it is None, the answer is the result of the only inquiry.
    """

    def __init__(
        self,
        table: CallTable,
        inquiries: Sequence[Inquiry],
        readings: Sequence[Reading],
        assemble: Assembly | None = None,
    ) -> None:
        self.table, self._readings, self._assemble = table, readings, assemble
        self._begin(inquiries)
        self._booleans = BooleanValueCheck([each.problem for each in inquiries], table)
        #: `new_calls` counts all the calls that this campaign has added to the table. `arrivals` counts those added
        #: since the methods were last told values.
        self.new_calls = self.arrivals = 0
        self._new_failures: list[Failure] = []
        self._latest_records = {_identity(record): record for record in table.records}
        self._responses_warned_about = {table.wanted}
        #: These records are in the table, and have not yet been handed out for the journal.
        self._unstored_records: list[dict[str, Any]] = []
        self._turn = 0

    def _begin(self, inquiries: Sequence[Inquiry]) -> None:
        """Adopt these inquiries, and give each a fresh set of checks."""
        self.inquiries = inquiries
        pairs = zip(inquiries, self._readings, strict=True)
        self.checks = [CallChecks(each, read.names, read.formula_error, self._may_fail) for each, read in pairs]

    def _may_fail(self) -> set[bytes]:
        """Return the keys of the calls whose failure does not stop the run, since a method made them to explore."""
        return set().union(*(each.method.may_fail() for each in self.inquiries))

    def restart(self) -> None:
        """Replace each method by a new one that has seen no call. `resume` then gives it the table's current calls."""
        self._begin([Inquiry(each.problem, each.kind, each.options, self.table) for each in self.inquiries])

    @property
    def unfinished(self) -> list[Inquiry]:
        return [each for each in self.inquiries if not each.method.status]

    @property
    def has_ended(self) -> bool:
        return not self.unfinished

    def resume(self) -> None:
        """Give the methods the calls that are already in the table, and the points of the pending calls."""
        self.arrivals = 0
        for each in self.inquiries:
            each.wait_for([key for key in self.table.pending if key not in self.table.values])
            if self.table.values:
                each.learn(list(self.table.values))

    def ask(self, slots: int, count: int | None) -> list[bytes]:
        """Return the keys of the new calls that the methods need, each once, and mark those calls as pending.

        There are at most `count` points or, if `count` is None, each method asks for a batch that suits `slots`
        parallel calls. The methods ask in turn, and each sees the calls of those before it as pending.
        """
        pending, values, new = self.table.pending, self.table.values, list[bytes]()
        count = count or (self.inquiries[0].options.batch if len(self.inquiries) > 1 else None)
        for k, inquiry in enumerate(turns := self._in_turn(takes_turns=count is not None)):
            own = None if count is None else math.ceil((count - len(new)) / (len(turns) - k))
            if own is not None and own <= 0 and inquiry.kind.overlaps:
                continue
            others, inquiry.method.share = [each for each in self.inquiries if each is not inquiry], 1 / len(turns)
            taken = [key for each in others if not each.kind.uses_any_point for key in each.claimed]
            asked: Iterable[bytes] = inquiry.ask(slots, own, taken)
            # The pending calls are tested first, since a call that ends meanwhile moves from those to the values.
            asked = itertools.filterfalse(pending.__contains__, asked) if pending else asked
            fresh = list(dict.fromkeys(itertools.filterfalse(values.__contains__, asked)))
            pending |= dict.fromkeys(fresh)
            new += fresh
            records = self._add_records(inquiry.method.records) if others else []
            for each in others:
                each.method.take_in(records)
                each.wait_for(fresh)
        self._catch_up_if_ended()
        return new

    def _in_turn(self, takes_turns: bool) -> list[Inquiry]:
        """Return the unfinished inquiries in the order in which they ask.

        The likeliest tail comes first, since its calls improve a surrogate most. But if a round may be too small for
        them all (`takes_turns`), a different one is first each time.
        """
        turns = sorted(self.unfinished, key=lambda each: -each.problem.question.tail_at(each.method.standing.value))
        first, self._turn = self._turn % len(turns) if takes_turns else 0, self._turn + 1
        return turns[first:] + turns[:first]

    def _catch_up_if_ended(self) -> None:
        """Once every method has stopped, tell each the calls that were made for the others after it stopped."""
        for each in self.inquiries if self.has_ended and len(self.inquiries) > 1 else ():
            each.catch_up()

    def record(self, keys: Sequence[bytes], outcomes: list[Outcome]) -> list[Outcome]:
        """Check these outcomes of calls, put them in the table, and return them as they were stored.

        A check may turn an outcome into a failure. The row numbers in an outcome are indices into `keys`.
        """
        table = self.table
        outcomes = self._booleans.judged([fail_if_worded_differently(each, table.wording) for each in outcomes])
        for row, values, seconds, fault, source, responses, copied_noise, *_, gradients in outcomes:
            own = keys[row : row + len(values)]
            for key, each in zip(own, responses, strict=False) if responses else ():
                table.put_responses(key, each)
                self._warn_of_gaps(each)
            if gradients:
                table.gradients.update(zip(own, gradients, strict=True))
            if fault:
                table.failures[own[0]] = Failure(tuple(np.frombuffer(own[0]).tolist()), *fault)
                self._new_failures.append(table.failure_at(own[0]))
            if source:
                table.sources[own[0]] = source
            table.values.update(zip(own, values, strict=True))
            table.seconds, table.copied_noise = table.seconds + seconds, table.copied_noise or copied_noise
            self.new_calls, self.arrivals = self.new_calls + len(values), self.arrivals + len(values)
            for key in own:  # This comes last, since a method may be reading the table in another thread.
                table.pending.pop(key, None)
        return outcomes

    def _warn_of_gaps(self, responses: dict[str, float | Fault]) -> None:
        """Warn the first time that a response has no value. The call still succeeds if that response is not needed."""
        for name, entry in responses.items():
            if isinstance(entry, Fault) and name not in self._responses_warned_about:
                self._responses_warned_about.add(name)
                log.warning("A call gave no value for %r: %s", name, entry.message)

    def check(self, give_up_after: int) -> None:
        """Raise if the calls so far must stop the run, as when `give_up_after` have failed and none has succeeded."""
        self._booleans.check()
        for each in self.checks:
            each.check(self.new_calls, self._new_failures, give_up_after)

    def tell(self) -> None:
        """Tell each method the values of the calls that have ended since it asked."""
        self.arrivals = 0
        for each in self.unfinished:
            each.tell()
        self._catch_up_if_ended()

    def failures_to_retry(self, never: set[bytes], can_confirm: bool) -> list[bytes]:
        """Return the keys of the stored failures at which f must be called again.

        The model may have been fixed since a call failed, so a failure that would stop the run is retried first. The
        failures in `never` do not stop a run. If `can_confirm` is true, a failure is also retried if it must be
        repeated before it can be taken as lying in the tail. The option `retry_failed` retries every failure.
        """
        failures, points = {key: self.table.failure_at(key) for key in self.table.failures}, set()
        for checks, inquiry in zip(self.checks, self.inquiries, strict=True):
            points |= {
                x.point for x in checks.that_stop_the_run([x for key, x in failures.items() if key not in never])
            }
            for x in failures.values():
                if (
                    inquiry.options.retry_failed
                    or checks.ambiguous_fault(x)
                    or (can_confirm and needs_confirming(x, inquiry.value_for))
                ):
                    points.add(x.point)
        return [key for key, failure in failures.items() if failure.point in points]

    def forget_failures(self, keys: list[bytes]) -> None:
        """Delete these failed calls from the table, so that f can be called there again."""
        points = set(map(tuple, points_from_keys(keys, self.table.d).tolist()))
        self.new_calls -= len({each.point for each in self._new_failures} & points)
        self._new_failures = [each for each in self._new_failures if each.point not in points]
        self._begin(self.inquiries)
        for key in keys:
            del self.table.values[key], self.table.failures[key]
            self.inquiries[0].used.pop(key, None)

    def to_repeat(self) -> Floats:
        """Return the points at which f must be called again, to see whether it repeats its values.

        One inquiry's points serve them all, since `repeated` compares every response there.
        """
        return max((each.method.to_repeat()[:, : self.table.d] for each in self.inquiries), key=len)

    def repeated(self, points: Floats, outcomes: list[Outcome]) -> dict[str, Any]:
        """Check that second calls at these `points` gave the stored values, and return a record of that check.

        The record names the responses whose values f repeated.
        """
        for each in self.checks:
            each.check_repeats(points, outcomes)
        table, names = self.table, [name_of(output) for each in self.inquiries for output in each.problem.outputs]
        for name, column in zip(table.names, values_in(outcomes, table.names).T, strict=True):
            names += (
                [name]
                if column.tolist() == [table.responses.get(key, {}).get(name) for key in row_keys(points)]
                else []
            )
        return {"kind": "repeats", "responses": tuple(dict.fromkeys(names))}

    def new_records(self, *others: dict[str, Any]) -> list[dict[str, Any]]:
        """Return the methods' records and these `others`, where they are new or changed since the last such call."""
        self._add_records([*(record for each in self.inquiries for record in each.method.records), *others])
        new, self._unstored_records = self._unstored_records, []
        return new

    def _add_records(self, records: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """Add to the table those of these records that are new or changed, and return them."""
        new = []
        for record in records:
            if self._latest_records.get(_identity(record)) != record:
                self._latest_records[_identity(record)] = record
                new.append(record)
        self.table.records += new
        self._unstored_records += new
        return new

    def tell_and_end_round(self) -> None:
        """Tell the methods their new values, and add each method's current answer to its history."""
        self.tell()
        for each in self.inquiries:
            each.end_round(each.now())

    def advance(self, slots: int, count: int | None) -> list[bytes]:
        """Tell and ask in turn until the methods need new calls, must wait or have ended. Return any new calls."""
        while True:
            self.tell_and_end_round()
            if self.has_ended or len(self.to_repeat()):
                return []
            if (keys := self.ask(slots, count)) or not any(each.can_be_told for each in self.unfinished):
                return keys

    def replayed(self) -> Answers:
        """Return the results that the table's calls give, with no further call."""
        self.table.pending.clear()
        self.check(give_up_after=1)
        self.resume()
        self.advance(1, None)
        results = self.results(None if self.has_ended else "unfinished")
        for result in each_of(results) if self.has_ended else ():
            result.check_counting()
        return results

    def final_results(self) -> Answers:
        """Return the results once all inquiries have ended, or raise if failed calls make one misleading.

        Raise also if the calls that were made for one inquiry refute the slopes of another.
        """
        self.check(give_up_after=1)
        keys = self._keys_used()
        for inquiry, checks in zip(self.inquiries, self.checks, strict=True):
            checks.check_ending()
            if len(inquiry.used) < len(keys) and not inquiry.kind.uses_any_point:
                inquiry.check_slopes(keys)
        results = self.results()
        for result in each_of(results):
            result.check_counting()
        return results

    def count_as_used(self, keys: list[bytes]) -> None:
        """Include in the results these calls, which another campaign has added to the table during this run."""
        self.new_calls += len(keys)
        self.inquiries[0].used |= dict.fromkeys(keys)

    def _keys_used(self) -> list[bytes]:
        """Return the keys of the ended calls that any method has asked for or used."""
        return list(dict.fromkeys(key for each in self.inquiries for key in (*each.used, *each.untold)))

    @property
    def calls_told(self) -> int:
        """Return the number of calls that any method has been told."""
        used = [each.used for each in self.inquiries]
        return (
            max(map(len, used)) if len(used) == 1 or self.inquiries[0].kind.uses_any_point else len(set().union(*used))
        )

    def results(self, status: str | None = None) -> Answers:
        """Return the current results, with this `status` or else each with the status of its method.

        If values that a method has not yet been told contradict the Lipschitz constant, the status is "refuted".
        """
        results, keys = [], self._keys_used()
        for inquiry, reading in zip(self.inquiries, self._readings, strict=True):
            own = status or inquiry.method.status or "unfinished"
            try:
                with contextlib.suppress(FormulaError):  # This same error has already ended the run.
                    if inquiry.untold and not status and inquiry.options.confidence:
                        inquiry.tell()  # The confidence interval must use every completed batch of draws.
                    elif own != "refuted" and (len(inquiry.used) < len(keys) or status):
                        inquiry.check_slopes(keys)
            except LipschitzError:
                own = "refuted"
            results.append(self._result(inquiry, reading, keys, own))
        return self._assemble(results) if self._assemble else results[0]

    @contextlib.contextmanager
    def keeping_partial_results(self) -> Iterator[None]:
        """Give any error that ends the run a result with the calls so far, as its attribute `partial`."""
        try:
            yield
        except ResponseIsAName:
            raise
        except BaseException as error:
            vars(error)["partial"] = self.results("refuted" if isinstance(error, LipschitzError) else "unfinished")
            raise

    def _result(self, inquiry: Inquiry, reading: Reading, keys: list[bytes], status: str) -> Record:
        """Return one inquiry's answer, together with the calls that have these `keys`, as a result."""
        table, evaluations = self.table, inquiry.evaluations
        failed = dict.fromkeys(filter(evaluations.has_failed, filter(table.failures.__contains__, keys)))
        good = [key for key in keys if key not in failed] if failed else keys
        (points, own), answer = table.arrays(good), inquiry.answer(status)
        answer["notes"] = (*reading.notes, *answer["notes"])
        is_derived = answer["formula"] or isinstance(table.wanted, Formula)
        return Record(
            **answer,
            calls=len(keys),
            new_calls=self.new_calls,
            points=points,
            values=evaluations.at(inquiry.problem.completed(points), strictly=False) if is_derived else own,
            failures=inquiry.with_sides(tuple(map(table.failure_at, failed))),
            history=tuple(inquiry.history),
            method=str(inquiry.options.method),
            seconds=table.seconds,
            names=reading.names,
            response=inquiry.options.response,
            responses=self._responses(good) if table.wanted else {THE_NUMBER: own} if answer["formula"] else None,
            gradients=self._gradients(good),
            known_rows=tuple(k for k, key in enumerate(good) if key in table.known) if table.known else (),
        )

    def _responses(self, keys: list[bytes]) -> dict[str, Floats]:
        """Return each response's values at these successful calls, with NaN where it has none."""
        rows, wanted = list(map(self.table.responses_at, keys)), self.table.wanted
        names = [*self.table.names, wanted] if isinstance(wanted, str) else self.table.names
        columns = {name: [row.get(name, math.nan) for row in rows] for name in names}
        return {name: np.array([math.nan if isinstance(y, Fault) else y for y in ys]) for name, ys in columns.items()}

    def _gradients(self, keys: list[bytes]) -> dict[str, Floats] | None:
        """Return each response's gradients at these calls, with NaN where it has none, or None if there are none."""
        stored, columns = self.table.gradients, dict[str, Floats]()
        for row, key in enumerate(keys if stored else ()):
            for name, gradient in stored.get(key, {}).items():
                if not isinstance(gradient, str):
                    if name not in columns:
                        columns[name] = np.full((len(keys), self.table.d), math.nan)
                    columns[name][row] = gradient
        return columns or None


def _identity(record: dict[str, Any]) -> tuple[Any, ...]:
    """Return the fields that identify a record, and so stay the same when the record is updated."""
    return record["kind"], record.get("stream", record.get("response")), record.get("index")
