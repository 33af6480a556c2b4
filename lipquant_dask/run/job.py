"""A request as it runs: its journal, the checks of stored calls against f, and its driver."""

import contextlib
import copy
import json
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Floats
from ..calls.backend import Backend, Sink
from ..calls.folder import coming_back
from ..calls.parcel import Parcel, fingerprint
from ..codes import texts_of
from ..errors import JournalError, LipschitzError, suggestion
from ..formulas.formula import Formula, elements_of
from ..journal import file as journal
from ..journal.lines import Evaluations
from ..methods.method import Method
from ..methods.probe import Probe
from ..methods.table import method_named
from ..models.reach import Reach
from ..models.server import UMBridge
from ..problem.problem import Problem
from ..record import Watcher
from ..result import Result
from ..text import digest
from . import model_interface as interface
from .driver import Driver, Stop
from .journal_vs_f import check_arrays, name_values, recheck
from .known_vs_f import check_known
from .ledger import Ledger, Store
from .model_watcher import ModelWatcher
from .request import Request
from .signals import signals_as_interrupts
from .translation import IsAName

AT_ITS_WORD = "The journal is of release 0.1.0, which recorded too little of its model to tell whether f has changed."


class Job(Request):
    #: The contents of a journal that the run may use but cannot write to, since it is on the submitter's disk.
    carried: journal.Contents | None = None
    #: Whether to make one trial call, in place of the run.
    probing = False

    def run(
        self, place: contextlib.AbstractContextManager[Backend], watchers: Sequence[Watcher], stores: Sequence[Store]
    ) -> Result:
        """`place` is entered only once the journal has been accepted, since it may start workers."""
        options = self.options
        with contextlib.ExitStack() as stack:
            stack.enter_context(signals_as_interrupts())
            stack.enter_context(coming_back())
            for watcher in watchers:
                stack.callback(watcher.close)
            book = None
            if options.journal:
                path = Path(options.journal)
                book = journal.Journal(path, self.model(), self.names, options.same_model, self.wanted)
                stores = [stack.enter_context(contextlib.closing(book)), *stores]
            backend = stack.enter_context(place)
            notes = list(self.notes)
            if self.carried:
                notes += self._vouch_for(self.carried.header, self.carried.evaluations, backend)
                name_values(self.carried.evaluations, self._first_output.f_error, backend)
                self.known.update(self.carried.evaluations)
            if book:
                notes += self._vouch_for(book.header, book.evaluations, backend)
                book.append(name_values(book.evaluations, self._first_output.f_error, backend), sync=True)
                watcher = ModelWatcher(book, self.f, self.reach, self._folder)
                watchers = [stack.enter_context(contextlib.closing(watcher)), *watchers]
            stored = [self.known, *(store.evaluations for store in stores)]
            checks = self._check_known(stored, backend) + self._check_arrays(stored, backend)
            ledger = Ledger(self.known, stores, [*notes, *(check["note"] for check in checks if check["note"])])
            ledger.keep_plans(checks)
            result = Driver(
                self._method(), backend, ledger, options, self.names, watchers, self._terms(), self._unless_named
            ).run()
            return replace(result, plans=(*result.plans, *checks)) if checks else result

    def replay(self, evaluations: Evaluations | None = None) -> Result:
        """The run as far as these evaluations, or its journal's, go. This calls nothing and writes nothing."""
        try:
            return self._replay(evaluations)
        except IsAName:
            return self.by_name({}).replay()

    def _replay(self, evaluations: Evaluations | None) -> Result:
        notes = list(self.notes)
        if evaluations is None:
            path = Path(self.options.journal or "")
            header, stored, _ = journal.stored(path, self.wanted, may_be_empty=bool(self.known.values))
            journal.check_model(header, fingerprint(self.f), self.names, path)
            doubt = self.doubt(header)
            self._check_response(stored, doubt)
            if doubt and self.reach.codes[0]:
                raise JournalError(f"The journal {path} may be of another model: {doubt}. Run the study to check it.")
            notes += [f"The journal could not be checked against the model: {doubt}."] if doubt else []
            if self.known.values and self._stored_check([stored]) is None:
                raise JournalError("The rows of known have not been checked against the model. Run the study first.")
            if stored.any_value and self._arrays_record() not in (None, *stored.plans):
                raise JournalError("The journal's arrays have not been checked against the model. Run the study first.")
            evaluations = copy.deepcopy(self.known)
            evaluations.update(stored)
        options = replace(self.options, on_error="skip", retry_failed=False)  # What counts is the problem's to say.
        ledger = Ledger(evaluations, (), notes)
        try:
            return Driver(self._method(), _Nowhere(), ledger, options, self.names, ()).run()
        except LipschitzError as error:
            return error.partial

    @cached_property
    def reach(self) -> Reach:
        return Reach.of(self.f, self.options.journal, self._folder, self._convention)

    def model(self) -> dict[str, Any]:
        """What a journal records of f."""
        return fingerprint(self.f) | {"reach": self.reach.stored()}

    def _terms(self) -> str:
        """All that decides whether a call fails, if such a call is to count."""
        options = self.options
        model = self.model() if options.counted and (options.journal or self.carried) else None
        terms = model, options.vectorized, options.timeout, options.counted
        return digest(json.dumps(terms, sort_keys=True).encode())

    def doubt(self, header: dict[str, Any]) -> str | None:
        """Why a journal may be of another model. One of release 0.1.0 has no reach, and is taken at its word."""
        stored = header["model"].get("reach", {})
        if stored and (doubt := self.reach.doubt(stored)):
            return doubt
        is_renamed = interface.takes_types(self.f) and list(self.names) != header["inputs"]
        if "given" not in stored and (self._may_have_been_misread or is_renamed):
            return "an earlier release may have given it its inputs in another way"
        return None

    def _vouch_for(self, header: dict[str, Any], stored: Evaluations, backend: Backend) -> list[str]:
        """Raise unless the stored values are this f's. Returns what the result should say of that."""
        doubt = self.doubt(header)
        self._check_response(stored, doubt)
        if self.options.same_model or not (stored.any_value or stored.names):
            return []
        if not doubt:
            return [] if "reach" in header["model"] else [AT_ITS_WORD]
        question = self.problem.question
        level = np.nan
        if not self.problem.limit_state:
            level = question.level(self.replay(stored).value if question.seeks_its_level else np.nan)
        gone = stored.texts.keys() - texts_of(self.problem.law.choices).keys()
        return [recheck(stored, level, self._first_output.f_error, backend, doubt, gone)]

    def _stored_check(self, stored: Sequence[Evaluations]) -> dict[str, Any] | None:
        name = self._given.name
        return next((plan for each in stored for plan in each.plans if plan.get("stream") == name), None)

    def _check_known(self, stored: Sequence[Evaluations], backend: Backend) -> list[dict[str, Any]]:
        """The record of the check of `known`, if there is any. Once that is in a journal, it is not made again."""
        if not len(self._given.points):
            return []
        if check := self._stored_check(stored):
            return [check]
        if isinstance(response := self.wanted, Formula):
            first, names = response.responses[0], list(map(str, self._given.columns))
            response = first if first in names else elements_of(first, names)[0]
        note = "" if self.options.same_model else check_known(self._given, response, self._first_output, backend)
        return [{"stream": self._given.name, "index": 0, "note": note}]

    def _arrays_record(self) -> dict[str, Any] | None:
        """It says that the stored calls have all the entries of the formula's arrays that this model gives."""
        if not isinstance(self.wanted, Formula) or not self.wanted.whole_arrays:
            return None
        model = self.model() if self.options.journal else None
        terms = json.dumps([self.wanted.whole_arrays, model, self._given.name], sort_keys=True)
        return {"stream": f"arrays {digest(terms.encode())}", "index": 0, "note": ""}

    def _check_arrays(self, stored: Sequence[Evaluations], backend: Backend) -> list[dict[str, Any]]:
        if (record := self._arrays_record()) is None or not isinstance(self.wanted, Formula):
            return []
        for each in stored if not any(record in each.plans for each in stored) else ():
            check_arrays(self.wanted, each, backend)
        return [record]

    @property
    def _first_output(self) -> Problem:
        """The problem of the values that the ledger holds."""
        state = self.problem.limit_state
        return self.problem.of_an_output(state.outputs[0]) if state else self.problem

    def _check_response(self, stored: Evaluations, doubt: str | None) -> None:
        response, names = self.wanted, stored.names
        if isinstance(response, Formula):
            if response.text in names and not response.root.is_event:
                raise IsAName
            return
        if names and response is None:
            raise JournalError(
                f"The journal holds {', '.join(names)}. Say which to bound, as in response={names[0]!r}."
            )
        given = {name for responses in stored.responses.values() for name in responses}
        may_be_new = doubt or self.options.same_model or stored.unnamed or interface.responses_of(self.f)
        if names and response not in given and not may_be_new:
            if self._unless_named:
                raise self._unless_named
            raise JournalError(f"The journal's model has no response {response!r}. {suggestion(response, names)}")

    def parcel(self) -> Parcel:
        if isinstance(self.f, UMBridge):
            self.f.shake_hands()
        return self.f if isinstance(self.f, Parcel) else Parcel(self.f)

    def _method(self) -> Method:
        options, method = self.options, method_named(str(self.options.method))
        if self.probing:
            return Probe(self.problem, options.seed if method.draws_points else None)
        points, state = self._given.points, self.problem.limit_state
        # A formula's values are worked out from the responses, once the method has heard of those.
        rows = points, np.full(len(points), np.nan) if state else self._given.columns[options.response]
        return method.build(self.problem, replace(options, known=rows if len(points) else None))


class _Nowhere(Backend):
    """A backend that stops the run at the first point that has no stored value."""

    def slots(self, sink: Sink) -> int:
        return 1

    def send(self, first_row: int, points: Floats) -> None:
        raise Stop("unfinished")

    def collect(self, sink: Sink, seconds: float = 0) -> None:
        raise Stop("unfinished")
