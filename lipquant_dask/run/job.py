"""A checked request, and the resources that it holds while it runs."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Floats, has_room
from ..bounds.known_points import value_errors_from_points
from ..calls.backend import Backend, Sink
from ..calls.folder import coming_back
from ..calls.parcel import Parcel, fingerprint
from ..codes import texts_of
from ..errors import JournalError, LipschitzError, suggestion
from ..journal import file as journal
from ..journal.lines import Evaluations
from ..matching.inputs import Inputs
from ..matching.known import Model, as_known
from ..matching.types import notes_on_wrapping, types_of
from ..methods.envelope.envelope import Envelope
from ..methods.kriging.kriging import TAIL_MASS, Kriging
from ..methods.levels.candidates import Candidates
from ..methods.levels.known import Levels
from ..methods.method import Method, Tolerance
from ..methods.probe import Probe
from ..methods.sampling.sampling import Terms
from ..methods.sampling.with_slopes import sampling_for
from ..models.reach import Reach
from ..models.server import UMBridge
from ..options import Options
from ..problem.accuracy import Accuracy
from ..problem.problem import Problem
from ..questions import Question
from ..record import Watcher
from ..result import Result
from .driver import Driver, Stop
from .journal_vs_f import name_values, recheck
from .known_rows import evaluations_of
from .known_vs_f import check_known
from .ledger import Ledger, Store
from .model_interface import (
    convention_of,
    formats_of,
    function_in,
    may_have_been_misread,
    response_of,
    responses_of,
    takes_types,
    told_of_inputs,
)
from .model_watcher import ModelWatcher
from .signals import signals_as_interrupts

SAMPLING_TAIL_MASS = 1e-9
UNUSED_KNOWN = 'The level method uses only the rows of known that lie on its grid. method="envelope" uses all.'
AT_ITS_WORD = "The journal is of release 0.1.0, which recorded too little of its model to tell whether f has changed."
UNUSED_SLOPES = "Kriging makes no use of lipschitz."


class Job:
    """Making one checks every argument, and calls nothing."""

    def __init__(
        self, f: Any, law: Any, question: Question, options: Options, constants: Mapping[str, float] | None = None
    ) -> None:
        """`constants` are those that a study has put among the columns of its table, as it gave them."""
        if not callable(f) and not isinstance(f, Parcel):
            raise TypeError(f"f must be a function of one point, or a Command, not {f!r:.80}.")
        options = replace(options, response=response_of(f, options.response))
        inputs = Inputs(f, function_in(f), law, options.lipschitz)
        # Sampling needs a box only as the place where slopes hold. One box for all questions lets them share calls.
        tail_mass = options.tail_mass or (SAMPLING_TAIL_MASS if options.confidence else None)
        euclidean, formats = options.first_candidate is not None, formats_of(f)
        accuracy = Accuracy(options.f_error, getattr(f, "prints", False) is True or bool(formats))
        lipschitz, usual_mass = (None, TAIL_MASS) if options.method == "kriging" else (inputs.lipschitz, None)
        self.problem = Problem(
            question, inputs.law, lipschitz, accuracy, tail_mass, euclidean, formats, options.discrete, usual_mass
        )
        self.names = inputs.names(self.problem.d)
        self.problem.lattice.check_fields(self.names)
        if self.problem.constant is None or self.problem.open_ended:
            self.problem.lattice.check_atoms(self.names)
        types, on_types = types_of(self.problem, law, self.names, constants or {})
        if options.vectorized:
            on_types += notes_on_wrapping(self.problem, types, self.names)
        self.f = told_of_inputs(f, self.problem, self.names, inputs.keywords(self.problem), types)
        self._convention = convention_of(self.f)
        self._may_have_been_misread = inputs.could_be_an_array or may_have_been_misread(
            self.f, self.problem, options.vectorized
        )
        only_tol = options.budget is None and options.rtol is None
        if only_tol and (options.tol or 0) <= 2 * question.error_by_values(self.problem.f_error):
            raise ValueError("The bounds cannot come closer than twice f_error. Raise tol, or give a budget.")
        usual = "envelope" if self.problem.open_ended or self.problem.discrete else "levels"
        #: f may change the working folder, and no path of ours may follow it.
        self._folder, path = Path.cwd(), options.journal and str(Path(options.journal).absolute())
        self.options = replace(options, method=options.method or usual, journal=path)
        self._check_method()
        # A study gives a function, which reads its table once the inputs are known.
        fixed = np.where(has_room(*self.problem.box), np.nan, self.problem.box[1])
        model = Model(self.names, self.problem.law.choices, fixed, options.response, responses_of(f))
        self._given = as_known(options.known(model) if callable(options.known) else options.known, model)
        self.known = evaluations_of(self._given, options.response)
        self.known.texts = texts_of(self.problem.law.choices)
        if successes := self.known.values_of(options.response):
            self.problem.accuracy = accuracy._replace(known=self.known.arrays(successes))
            value_errors_from_points(self.problem, *self.known.arrays(successes))  # It may refuse them.
        #: What the result must say of how the problem was read.
        self.notes = inputs.notes(self.problem, options.known) + (on_types if takes_types(self.f) else [])
        #: The contents of a journal that the run may use but cannot write to, since it is on the submitter's disk.
        self.carried: journal.Contents | None = None
        #: Whether to make one trial call, in place of the run.
        self.probing = False
        self.isolate = options.isolate or options.timeout is not None or getattr(f, "isolate", False) is True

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
                book = journal.Journal(path, self.model(), self.names, options.same_model, options.response)
                stores = [stack.enter_context(contextlib.closing(book)), *stores]
            backend = stack.enter_context(place)
            notes = self.notes + [UNUSED_SLOPES] * (options.method == "kriging" and options.lipschitz is not None)
            notes += [UNUSED_KNOWN] * (options.method == "levels" and bool(self.known.values))
            if self.carried:
                notes += self._vouch_for(self.carried.header, self.carried.evaluations, backend)
                name_values(self.carried.evaluations, self.problem.f_error, backend)
                self.known.update(self.carried.evaluations)
            if book:
                notes += self._vouch_for(book.header, book.evaluations, backend)
                book.append(name_values(book.evaluations, self.problem.f_error, backend), sync=True)
                watchers = [
                    stack.enter_context(contextlib.closing(ModelWatcher(book, self.f, self.reach, self._folder))),
                    *watchers,
                ]
            checks = self._check_known([self.known, *(store.evaluations for store in stores)], backend)
            ledger = Ledger(self.known, stores, [*notes, *(check["note"] for check in checks if check["note"])])
            ledger.keep_plans(checks)
            result = Driver(self._method(), backend, ledger, options, self.names, watchers).run()
            return replace(result, plans=(*result.plans, *checks)) if checks else result

    def replay(self, evaluations: Evaluations | None = None) -> Result:
        """The run as far as these evaluations, or its journal's, go. This calls nothing and writes nothing."""
        notes = list(self.notes)
        if evaluations is None:
            path = Path(self.options.journal or "")
            header, stored, _ = journal.stored(path, self.options.response, may_be_empty=bool(self.known.values))
            journal.check_model(header, fingerprint(self.f), self.names, path)
            doubt = self.doubt(header)
            self._check_response(stored, doubt)
            if doubt and self.reach.codes[0]:
                raise JournalError(f"The journal {path} may be of another model: {doubt}. Run the study to check it.")
            notes += [f"The journal could not be checked against the model: {doubt}."] if doubt else []
            if self.known.values and self._stored_check([stored]) is None:
                raise JournalError("The rows of known have not been checked against the model. Run the study first.")
            evaluations = copy.deepcopy(self.known)
            evaluations.update(stored)
        options = replace(self.options, on_error="skip", retry_failed=False)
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

    def doubt(self, header: dict[str, Any]) -> str | None:
        """Why a journal may be of another model. One of release 0.1.0 has no reach, and is taken at its word."""
        stored = header["model"].get("reach", {})
        if stored and (doubt := self.reach.doubt(stored)):
            return doubt
        is_renamed = takes_types(self.f) and list(self.names) != header["inputs"]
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
        level = question.level(self.replay(stored).value if question.seeks_its_level else np.nan)
        gone = stored.texts.keys() - texts_of(self.problem.law.choices).keys()
        return [recheck(stored, level, self.problem.f_error, backend, doubt, gone)]

    def _stored_check(self, stored: Sequence[Evaluations]) -> dict[str, Any] | None:
        name = self._given.name
        return next((plan for each in stored for plan in each.plans if plan.get("stream") == name), None)

    def _check_known(self, stored: Sequence[Evaluations], backend: Backend) -> list[dict[str, Any]]:
        """The record of the check of `known`, if there is any. Once that is in a journal, it is not made again."""
        if not len(self._given.points):
            return []
        if check := self._stored_check(stored):
            return [check]
        note = "" if self.options.same_model else check_known(self._given, self.options.response, self.problem, backend)
        return [{"stream": self._given.name, "index": 0, "note": note}]

    def _check_response(self, stored: Evaluations, doubt: str | None) -> None:
        response, names = self.options.response, stored.names
        if names and response is None:
            raise JournalError(
                f"The journal holds {', '.join(names)}. Say which to bound, as in response={names[0]!r}."
            )
        given = {name for responses in stored.responses.values() for name in responses}
        may_be_new = doubt or self.options.same_model or stored.unnamed or responses_of(self.f)
        if names and response not in given and not may_be_new:
            raise JournalError(f"The journal's model has no response {response!r}. {suggestion(response, names)}")

    def parcel(self) -> Parcel:
        if isinstance(self.f, UMBridge):
            self.f.shake_hands()
        return self.f if isinstance(self.f, Parcel) else Parcel(self.f)

    def _check_method(self) -> None:
        if self.options.method == "kriging":
            self.problem.require_predictable()
            return
        if self.options.method == "sampling":
            self.problem.law.check_draws()
            return
        self.problem.require_boxes()
        if self.options.method == "levels" and self.problem.open_ended:
            raise ValueError('The level method needs finite slopes. With signs, use method="envelope" or confidence.')
        if self.options.method == "levels" and self.problem.discrete:
            raise ValueError(
                'The level method calls f at the centres of cells. With discrete or a choice, use method="envelope".'
            )
        if self.options.method == "levels" and self.options.batch is not None:
            raise ValueError('batch needs another method, such as "envelope". The level method sends whole levels.')

    def _method(self) -> Method:
        problem, options = self.problem, self.options
        tolerance = Tolerance(options.tol, options.rtol)
        if self.probing:
            return Probe(problem, options.seed if options.method in ("sampling", "kriging") else None)
        if options.confidence is not None:
            rows = self._given.points, self._given.columns[options.response]
            known = rows if len(rows[1]) else None, options.known_drawn
            terms = Terms(options.confidence, options.side, options.seed, options.response, *known)
            return sampling_for(problem, options.budget, tolerance, options.batch, terms)
        if options.method == "kriging":
            return Kriging(problem, options.budget, tolerance, options.batch, options.seed, options.response)
        if options.method == "envelope":
            return Envelope(problem, options.budget, tolerance, options.batch)
        if problem.constant is None:
            return Candidates(problem, options.budget, tolerance, options.first_candidate)
        return Levels(problem, options.budget, tolerance)


class _Nowhere(Backend):
    """A backend that stops the run at the first point that has no stored value."""

    def slots(self, sink: Sink) -> int:
        return 1

    def send(self, first_row: int, points: Floats) -> None:
        raise Stop("unfinished")

    def collect(self, sink: Sink, seconds: float = 0) -> None:
        raise Stop("unfinished")
