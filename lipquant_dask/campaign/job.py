"""Runs a validated request: opens its journal, checks the stored calls against f, and starts the driver.

The *journal* is the file that stores a run's calls of the model f. Beside the calls it has *records*, which are other
facts about the run, such as that a check was passed. The class `Record` is different: it holds the fields of a result.
The *driver* is the loop that has f called, on a *backend* such as a cluster. A *campaign* holds the table of calls, and
the problem with its method. `known` is the option in which the user supplies earlier evaluations.
"""

import contextlib
import copy
import json
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, cast

import numpy as np

from ..bounds.refutation import FEW_INPUTS
from ..common.arrays import Floats
from ..common.codes import texts_of
from ..common.text import digest
from ..errors import EvaluationError, GradientError, JournalError, LipschitzError, suggestion
from ..methods.gradient_check import gradient_check_of
from ..methods.method import MethodKind
from ..methods.registry import method_for
from ..methods.survey.method import survey_of
from ..models.by_hand import ByHand
from ..models.calls.backend import Backend
from ..models.calls.folder import restoring_working_folder
from ..models.calls.parcel import Parcel
from ..models.reach import Change, change_between
from ..models.server import UMBridge
from ..problem.evaluations import Evaluations
from ..problem.formulas.formula import Formula, Wanted, entry_of, wanted_for
from ..problem.formulas.tree import Node
from ..problem.problem import Problem
from ..problem.table import CallTable
from ..storage import journal as journal
from ..storage.lines import record_lines
from ..storage.record import Watcher
from ..storage.several import Answers, each_of, with_fields
from . import model_interface as interface
from .campaign import Assembly, Campaign, Reading
from .checks import ResponseIsAName
from .dependencies import DependencyCheckingBackend
from .driver import Driver
from .inquiry import Inquiry
from .journal_vs_f import check_arrays, name_unnamed_values, recheck_journal, states_on_workers
from .known_vs_f import call_table_of, check_known, refuse_odd_digits
from .provenance import Provenance, refusal
from .recorder import Recorder, Store
from .recovery import Recovery
from .request import Request, wanted_by_all
from .signals import signals_as_interrupts


class Job(Request):
    """A validated request that can be run on a backend, or replayed from its journal."""

    #: This holds the contents of a journal that the run may use but cannot write to, since the file is on the
    #: submitter's disk.
    carried: journal.Contents | None = None
    #: If this is set, the job runs this method on its first problem, in place of the methods that answer its questions.
    instead: MethodKind | None = None
    #: If this is set, it is given the backend and the answers when the run has ended, while f is still loaded.
    afterwards: Callable[[Backend, Answers], None] | None = None
    #: These are the requests for any questions after the first.
    further: Sequence[Request] = ()
    #: This makes the caller's answers from the result of each request. If it is None, there is one of each.
    assemble: Assembly | None = None
    #: This is the job of a coarse model that is to run first, or once there are coarse values, their record.
    coarse: "Job | dict[str, Any] | None" = None
    #: A coarse model's job puts its recovery journal in this context, so that the file lasts until the run of f ends.
    enclosing_run: contextlib.ExitStack | None = None

    @property
    def requests(self) -> list[Request]:
        return [self, *self.further]

    @property
    def outputs(self) -> list[Node]:
        """Return the outputs of the model that any of the questions needs."""
        return list(dict.fromkeys(output for each in self.requests for output in each.problem.outputs))

    def by_name(self, found: ResponseIsAName) -> "Job":
        """Return a copy of the job that takes the responses which were `found` to be names as names, not as formulas.

        The copy keeps the calls that have been made so far, as known evaluations.
        """
        first, *further = (
            x.taken_as_a_name() if x.problem.formula and x.options.response in found.names else x for x in self.requests
        )
        job = copy.copy(cast(Job, first))
        job.further, job._shared = further, self._shared._replace(wanted=wanted_by_all([first, *further]))
        job.known = call_table_of(job._given, job.wanted)
        job.known.texts = self.known.texts
        for key, each in found.responses.items():
            job.known.put_responses(key, each)
            if isinstance(y := entry_of(each, job.wanted), float):
                job.known.values.setdefault(key, y)
        return job

    def run(
        self, place: contextlib.AbstractContextManager[Backend], watchers: Sequence[Watcher], stores: Sequence[Store]
    ) -> Answers:
        """Check the stored evaluations against f, run the driver, and return the result.

        `place` is a context manager that yields the backend. It may start workers, so it is entered only once the
        journal's header has been accepted. `stores` are places besides the journal that keep the calls.
        """
        options = self.options
        with contextlib.ExitStack() as stack:
            stack.enter_context(signals_as_interrupts())
            stack.enter_context(restoring_working_folder())
            for watcher in watchers:
                stack.callback(watcher.close)
            journal_file, recovery, sources = None, None, [self.carried[:2]] if self.carried else []
            if options.journal:
                journal_file = journal.Journal(
                    Path(options.journal), self.model(), self.names, options.same_model, self.wanted
                )
                stores = [stack.enter_context(contextlib.closing(journal_file)), *stores]
                sources.append((journal_file.header, journal_file.table))
            elif options.journal is None and not stores:
                option = "coarse" if self.enclosing_run else "journal"
                recovery = Recovery(self.model(), self.names, self.wanted, option)
                (self.enclosing_run or stack).enter_context(recovery)
            dependencies = self.provenance.dependencies(options.journal or None)
            backend = DependencyCheckingBackend(stack.enter_context(place), dependencies)
            notes, states = list(self.notes), (mentions := self.provenance.mentions(dependencies))
            for header, table in sources:
                change, its_states = self.provenance.change_since(header, table, partial(states_on_workers, backend))
                notes += self._verify_stored_values(change, table, backend)
                lines = name_unnamed_values(table, self._output_errors, backend)
                lines += record_lines(self._record_model_change(change, header, table))
                states = states | its_states
                if journal_file and table is journal_file.table:
                    journal_file.append(lines, sync=True)
                    stack.enter_context(self.provenance.recorded_in(journal_file, self.f))
                else:
                    self.known.update(table)
            stored = [self.known, *(store.table for store in stores)]
            checks = self._check_known(stored, backend) + self._check_arrays(stored, backend)
            checks += [self.coarse] if isinstance(self.coarse, dict) else []
            never_retried = set(self.known.failures).difference(*(store.table.failures for store in stores))
            campaign = self.campaign(self.known, [store.table for store in stores], notes)
            (recorder := Recorder(campaign, stores, recovery)).store_records(*checks)
            dependencies.states = campaign.table.dependencies | states | dependencies.states
            recorder.store_states(dependencies.states)
            backend.keep = recorder.store_states
            stack.callback(
                _ignoring_disk_errors, lambda: recorder.store_states(dependencies.states_after_the_run(mentions))
            )
            driver = Driver(campaign, backend, recorder, watchers, self.confirmation_key(campaign.table), never_retried)
            try:
                with campaign.keeping_partial_results():
                    self._check_gradients(campaign, backend, recorder)
                try:
                    answers = with_fields(driver.run(), not_taken=self.not_taken)
                except LipschitzError as error:
                    raise self._traced_to_one_input(error, campaign, backend, recorder) from None
                if self.afterwards:
                    self.afterwards(backend, answers)
                return answers
            except BaseException as error:
                _say_where_the_calls_are(error, options.journal)
                raise

    def _check_gradients(self, campaign: Campaign, backend: Backend, recorder: Recorder) -> None:
        """Raise unless the model's gradients agree with finite differences. A journal's are checked only once.

        If the budget has no room for the check, the gradients stay unchecked, and so unused.
        """
        table = campaign.table
        passed = {x for each in table.records_of("gradient_check") if not each["fault"] for x in each["outputs"]}
        outputs = {x: Evaluations(each.problem, table) for each in self.requests for x in each.problem.outputs}
        if not self.along or passed >= set(map(str, outputs)):
            return
        is_limited, before = campaign.inquiries[0].kind.uses_any_point and not self.instead, len(table.records)
        budget = self.options.budget if is_limited else None
        self._run_beside(gradient_check_of(outputs), budget, campaign, backend, recorder)
        for record in table.records[before:]:
            if record["kind"] == "gradient_check" and record["fault"]:
                raise GradientError(record["fault"])

    def _run_beside(
        self, kind: MethodKind, budget: int | None, campaign: Campaign, backend: Backend, recorder: Recorder
    ) -> None:
        """Run a method that answers no question on the campaign's table. Its calls count as the campaign's."""
        job, table = copy.copy(self), campaign.table
        job.instead, before = kind, set(table.values)
        own = job.campaign(table, [], (), budget=budget, on_error="skip", retry_failed=False, batch=None)
        try:
            Driver(own, backend, recorder.of(own), (), self.confirmation_key(table), set()).run()
        finally:
            campaign.count_as_used([key for key in table.values if key not in before])

    def _traced_to_one_input(
        self, error: LipschitzError, campaign: Campaign, backend: Backend, recorder: Recorder
    ) -> LipschitzError:
        """Return an error that names the input whose stated slopes are wrong, if a few more calls can find it.

        Two calls that differ in many inputs do not show which is at fault. Each further call halves the suspects.
        """
        suspects, outputs = np.count_nonzero(np.subtract(*error.points)), list(self.problem_by_output.values())
        calls, table = math.ceil(math.log2(suspects or 1)), campaign.table
        is_affordable = campaign.calls_told + campaign.arrivals + calls <= (self.options.budget or math.inf)
        if self.instead or suspects <= FEW_INPUTS or self.problem.law.samples or not is_affordable:
            return error
        table.pending.clear()
        try:
            self._run_beside(survey_of(outputs, only_traces=True), calls, campaign, backend, recorder)
        except LipschitzError as traced:
            error = traced
        error.partial = campaign.results("refuted")
        return error

    def campaign(self, table: CallTable, others: Sequence[CallTable], notes: Sequence[str], **changes: Any) -> Campaign:
        """Return a campaign for this job's problems on the `table`, after adding the calls of `others` to it.

        `changes` replace some of the options.
        """
        requests = [self] if self.instead else self.requests
        kind = self.instead or method_for(str(self.options.method), self.problem.question)
        options = [replace(each.options, known=self._known_rows_for(each), **changes) for each in requests]
        for other in others:
            table.update(other)
        table.relabel_unnamed_records()
        table.void_confirmations(self.confirmation_key(table))
        problems = [each.problem for each in requests]
        if self.instead:
            options = [replace(options[0], confidence=None, at_most=None, at_least=None)]
            problems = problems if kind.uses_slopes else [self.problem.with_slopes_unchecked()]
        inquiries = [Inquiry(problem, kind, own, table) for problem, own in zip(problems, options, strict=True)]
        of_the_run = [note for note in notes if note not in self.notes]
        readings = [Reading(self.names, (*each.notes, *of_the_run), each.formula_error) for each in requests]
        return Campaign(table, inquiries, readings, None if self.instead else self.assemble)

    def _known_rows_for(self, request: Request) -> tuple[Floats, Floats] | None:
        """Return the points of the option `known` and the values there of one request's f, or None with no rows."""
        if not len(points := request.problem.completed(self._given.points)):
            return None
        if request.problem.formula:
            return points, Evaluations(request.problem, self.known).at(points, strictly=False)
        return points, self._given.columns.get(request.options.response, np.empty(0))

    def replay(self, table: CallTable | None = None) -> Answers:
        """Return the results from `known` and the calls in `table`, or by default in the journal. f is not called."""
        try:
            stored, notes = (table, self.notes) if table else self._checked_journal()
            # "skip" is safe here, since the problem itself says which failed calls are taken as lying in the tail.
            campaign = self.campaign(copy.deepcopy(self.known), [stored], notes, on_error="skip")
            with campaign.keeping_partial_results():
                return campaign.replayed()
        except ResponseIsAName as found:
            return self.by_name(ResponseIsAName(found.names)).replay()
        except LipschitzError as error:
            return error.partial

    def notes_on_journal(self, header: dict[str, Any], stored: CallTable) -> list[str]:
        """Check, without calling f, that the stored calls belong to this model. Raise if they seem not to.

        Return notes for the result on anything that could not be checked.
        """
        doubts = self.provenance.check_without_calls(header, stored, Path(self.options.journal or ""))
        self._check_responses(stored, bool(doubts))
        return doubts

    def _checked_journal(self) -> tuple[CallTable, list[str]]:
        """Return the journal's calls and the notes for the result, after every check that needs no call of f."""
        path = Path(self.options.journal or "")
        header, stored, _ = journal.stored(path, self.wanted, may_be_empty=bool(self.known.values))
        journal.check_model(header, self.model(), self.names, path)
        doubts = self.notes_on_journal(header, stored)
        if isinstance(self.f, ByHand):  # There is no model against which `known` or an array could be checked.
            return stored, [*self.notes, *doubts]
        if self.known.values and self._known_check_record([stored]) not in stored.records:
            raise JournalError("The rows of known have not been checked against the model. Run the study first.")
        if stored.any_value and self._arrays_check_record([stored]) not in (None, *stored.records):
            raise JournalError("The journal's arrays have not been checked against the model. Run the study first.")
        return stored, [*self.notes, *doubts]

    @cached_property
    def provenance(self) -> Provenance:
        return Provenance(self.f, self._calling_convention, self._folder)

    def model(self) -> dict[str, Any]:
        """Return the description of f that a journal's header records."""
        return self.provenance.model

    def matches_journal_record(self, contents: journal.Contents) -> bool:
        """Return whether this journal's digests of the model's code and values show no sign of a change."""
        return not change_between(contents.header["model"].get("reach"), self.model()["reach"])

    def key(self) -> str:
        """Return a key that identifies this request. It stays the same if only the budget changes."""
        model = journal.declared(self.model()), self.model()["reach"]["parts"], self.names
        pairs = ((each.problem, each.options) for each in self.requests)
        asked = [(x.question, x.box.tolist(), y.method, y.seed, y.response, y.limits) for x, y in pairs]
        return digest(repr((model, *asked)).encode())

    def confirmation_key(self, stored: CallTable) -> str:
        """Return a digest of the model's version and of the options that decide whether a call fails.

        When further calls confirm that a failed call is the model's own, and not due to an outage, the failed call is
        labelled with this digest. It is taken as lying in the tail only while its label equals the current digest.
        """
        terms = _count_model_changes(stored), self.options.vectorized, self.options.timeout
        return digest(json.dumps(terms).encode())

    def _record_model_change(
        self, change: Change | None, header: dict[str, Any], stored: CallTable
    ) -> list[dict[str, Any]]:
        """If the model may have changed, add a record of that to the stored records. Return the records added."""
        is_same = not change and not journal.differences(header["model"], self.model())
        records = [] if is_same else [{"kind": "model_change", "index": _count_model_changes(stored)}]
        stored.records += records
        return records

    def _verify_stored_values(self, change: Change | None, stored: CallTable, backend: Backend) -> list[str]:
        """Raise unless the stored values can be taken as this f's, and return the notes for the result.

        `change` is the evidence that the model has changed, or None. If that evidence is not conclusive, f is called
        again at a few stored points.
        """
        self._check_responses(stored, bool(change))
        if change and not stored.holds_a_number:  # The earlier model never worked, so its failed calls are dropped.
            stored.values, stored.failures, stored.responses = {}, {}, {}
        if self.options.same_model or not change:
            return []
        has_values = stored.any_value or stored.names
        if change.is_certain and (has_values or self._known_check_record([stored]) in stored.records):
            raise refusal(change)
        if not has_values:
            return []
        question = self.problem.question
        level = question.level(each_of(self.replay(stored))[0].value if question.level_is_unknown else np.nan)
        gone = stored.texts.keys() - texts_of(self.problem.law.choices).keys()
        return [
            recheck_journal(
                stored, self._values_for_the_question(stored), level, self._output_errors, backend, change.reason, gone
            )
        ]

    def _values_for_the_question(self, stored: CallTable) -> dict[bytes, float]:
        """Return the values of f, which the question is about, at the successful calls by their keys."""
        evaluations, keys = Evaluations(self.problem, stored), list(stored.values_of(self.wanted))
        return dict(zip(keys, evaluations.at(evaluations.points_of(keys), strictly=False).tolist(), strict=True))

    @property
    def problem_by_output(self) -> dict[Wanted, Problem]:
        """Map each output that the question needs to the problem that holds its Lipschitz constant and its accuracy."""
        pairs = ((each.problem, output) for each in self.requests for output in each.problem.outputs)
        return {self.wanted and wanted_for(x): problem.of_an_output(x, with_slopes=True) for problem, x in pairs}

    @property
    def _output_errors(self) -> dict[Wanted, float]:
        """Map each output that the question needs to the bound on its error, `f_error`."""
        return {output: problem.f_error for output, problem in self.problem_by_output.items()}

    def _known_check_record(self, stored: Sequence[CallTable]) -> dict[str, Any]:
        """Return the record which says that the rows of `known` were checked against the present version of f."""
        changes = max(map(_count_model_changes, stored))
        return {"kind": "check", "stream": f"{self._given.name} {changes}" if changes else self._given.name}

    def _check_known(self, stored: Sequence[CallTable], backend: Backend) -> list[dict[str, Any]]:
        """Check the rows of `known` against f, and return a list with the record of that check.

        The list is empty if there are no such rows. The check is not repeated once a journal holds its record.
        """
        if not len(self._given.points):
            return []
        record = self._known_check_record(stored)
        if not self.options.same_model and not any(record in each.records for each in stored):
            check_known(
                self._given, self._values_for_the_question(self.known), self.problem_by_output, self.problem, backend
            )
        return [record]

    def check_known_without_calls(self) -> None:
        """Raise if the rows of `known` need a check by calls of f, in a run whose calls the user makes."""
        refuse_odd_digits(self._given, self.problem_by_output)

    def _arrays_check_record(self, stored: Sequence[CallTable]) -> dict[str, Any] | None:
        """Return the record which says that the stored calls have every entry of the arrays that the formula uses.

        Return None if there is no formula that uses a whole array.
        """
        if not isinstance(self.wanted, Formula) or not self.wanted.whole_arrays:
            return None
        terms = json.dumps([self.wanted.whole_arrays, max(map(_count_model_changes, stored)), self._given.name])
        return {"kind": "check", "stream": f"arrays {digest(terms.encode())}"}

    def _check_arrays(self, stored: Sequence[CallTable], backend: Backend) -> list[dict[str, Any]]:
        """Check that the stored calls have every array entry that f now returns, and return the record in a list."""
        if (record := self._arrays_check_record(stored)) is None or not isinstance(self.wanted, Formula):
            return []
        for each in stored if not any(record in each.records for each in stored) else ():
            check_arrays(self.wanted, each, backend)
        return [record]

    def _check_responses(self, stored: CallTable, may_have_changed: bool) -> None:
        """Raise if a requested response does not fit the names of the responses in the stored calls."""
        for request in self.requests:
            self._check_response(request, stored, may_have_changed)

    def _check_response(self, request: Request, stored: CallTable, may_have_changed: bool) -> None:
        response, names = request.own_wanted, stored.names
        if isinstance(response, Formula):
            if response.text in names and not response.root.is_event:
                raise ResponseIsAName(names)
            return
        if names and response is None:
            raise JournalError(
                f"The journal holds {', '.join(names)}. Say which to bound, as in response={names[0]!r}."
            )
        given = {name for responses in stored.responses.values() for name in responses}
        may_be_new = (
            may_have_changed
            or self.options.same_model
            or stored.unnamed
            or isinstance(self.f, ByHand)
            or interface.responses_of(self.f)
        )
        if names and response not in given and not may_be_new:
            if request.formula_error:
                raise request.formula_error
            raise JournalError(f"The journal's model has no response {response!r}. {suggestion(response, names)}")

    def parcel(self) -> Parcel:
        """Return the model packed for sending to other processes, after contacting its server if it has one."""
        if isinstance(self.f, UMBridge):
            self.f.fetch_input_sizes()
        return self.f if isinstance(self.f, Parcel) else Parcel(self.f)


def _ignoring_disk_errors(write: Callable[[], None]) -> None:
    with contextlib.suppress(OSError, JournalError):  # The run's own error is more informative.
        write()


def _count_model_changes(stored: CallTable) -> int:
    """Return how many possible changes of the model the table records."""
    return max((record["index"] + 1 for record in stored.records_of("model_change")), default=0)


def _say_where_the_calls_are(error: BaseException, journal: str | bool | None) -> None:
    """Add notes to an error that has ended a run, which say how to keep its finished calls."""
    if journal and hasattr(error, "partial"):
        when = "Run" if isinstance(error, KeyboardInterrupt) else "Once that is fixed, run"
        error.add_note(f"Finished calls are kept in {journal}. {when} again to resume.")
        if isinstance(error, EvaluationError | GradientError):
            error.add_note("If you edit f, and its values at those calls stay, add same_model=True (--same-model).")
    elif hasattr(error, "partial"):
        error.add_note(f"The {len(each_of(error.partial)[0].values)} finished calls are in this error's .partial.")
