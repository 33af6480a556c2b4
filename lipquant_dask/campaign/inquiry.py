"""An inquiry: one problem, with the method that solves it from a shared table of the model's calls.

The method *asks* for points, and is later *told* their values. One such batch is a *round*. A method's rounds *overlap*
if it can ask for more points while earlier calls are still pending. A call's *key* is the bytes of its point. A
*failure* is a call that gave no finite value, as after a crash. A *record* is a stored fact about the run other than a
call. The *slopes* are the Lipschitz bounds that the user stated.
"""

import itertools
import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from ..bounds.evidence import Evidence
from ..bounds.known_points import is_more_than_noise, treats_round_points_as_exact
from ..bounds.refutation import check_gradients
from ..common.arrays import Floats, row_keys
from ..common.options import LIMITS, Options
from ..errors import INFINITIES, Failure
from ..methods.census import CENSUS, CensusRule
from ..methods.envelope.choice import ENVELOPE
from ..methods.method import MethodKind
from ..methods.registry import accepted_by
from ..methods.sampling.with_slopes import has_certain_bounds
from ..problem.evaluations import Evaluations
from ..problem.formulas.formula import name_of
from ..problem.problem import Problem
from ..problem.table import CallTable, RecordKind
from ..storage import migration
from ..storage.record import Draws, Round

#: While calls are pending, a round enters the history only when the number of calls has grown by this factor. That
#: keeps the history short.
ROUND_GROWTH = 1.1
#: A result carries the table's records of these kinds, beside those of its method.
SHARED_RECORDS: tuple[RecordKind, ...] = (
    "repeats",
    "rounding",
    "check",
    "model_change",
    "dependencies",
    "gradient_check",
    "coarse",
)
ROUND_POINTS_NOTE = "Some inputs in known are round numbers, and are taken as just where f was called, not as rounded."
#: The first note is for a problem with no stated slopes, and the second for one with them.
ROUNDED_INPUTS_NOTES = (
    "Some inputs were rounded when their values were told. The answer is for f at the inputs as the solver got them.",
    "Some inputs were rounded when their values were told. The bounds allow for f having been called at either point.",
)


class Inquiry:
    """A problem and its method. The inquiry converts the table's calls to values of the problem's f for the method.

    Attributes
    ----------
    used : dict
        The keys of the calls that count against the budget, in the order in which the method was told of them.
    history : list of Round
        The answer after each round.
    """

    def __init__(self, problem: Problem, kind: MethodKind, options: Options, table: CallTable) -> None:
        self.problem, self.kind, self.options, self._table = problem, kind, options, table
        self.evaluations = Evaluations(problem, table)
        self._notes = migration.upgrade_blocks(self.evaluations, options.seed) if options.confidence else []
        self.method = kind.build(self.evaluations, options)
        self.used: dict[bytes, None] = {}
        self.history: list[Round] = []
        #: These are the points that the method has asked for and not yet been told, and the keys of their calls.
        self._asked, self._asked_keys = np.empty((0, problem.d)), list[bytes]()
        #: Each subexpression of the formula that has stated slopes is checked against those slopes, once for each call.
        #: `_checked` holds the keys of the calls that have been checked.
        self._parts = [(part, Evidence(part)) for part in map(self.evaluations.of, problem.parts())]
        self._checked: set[bytes] = set()
        self._retractions, self._has_asked = 0, False
        #: This is the budget that the method's next round needs, if other inquiries have left no room for that.
        self._next_budget: int | None = None
        #: This says whether the method's bounds are certain. On a table of samples, a method that does not bound it row
        #: by row may be replaced by one that finishes the table, when `_census_rule` says so.
        self._is_certain = kind is CENSUS or (problem.constant is not None and options.confidence is None)
        keeps_its_method = not kind.answers or (self._is_certain and kind.uses_any_point)
        self._census_rule = CensusRule(problem, options) if problem.law.samples and not keeps_its_method else None

    def value_for(self, failure: Failure) -> float:
        """Return the value that the method is given for a failed call.

        That is +inf or -inf if the call is taken as above or below every value, and NaN if the call is skipped. Only a
        method that draws its points from the input distribution can use an infinity.
        """
        return self.problem.value_for(failure) if self.kind.draws_points else math.nan

    def _value_in_the_bounds(self, failure: Failure) -> float:
        """Return `value_for` the failure, or NaN if no call has succeeded yet and f did not return an infinity."""
        return self.value_for(failure) if self._table.any_value or failure.cause in INFINITIES else math.nan

    def values_at(self, points: Floats) -> Floats:
        """Return the value to give the method at each point, after checking the formula's subexpressions there."""
        self._check_parts(points)
        check_gradients(self.evaluations, points)
        values = self.evaluations.at(points)
        failed = np.isnan(values)
        values[failed] = [
            self._value_in_the_bounds(self._table.failure_at(key)) for key in self.evaluations.keys(points[failed])
        ]
        return values

    def _check_parts(self, points: Floats) -> None:
        """Raise if these calls change the length of an array response, or contradict a subexpression's slopes."""
        evaluations, formula = self.evaluations, self.problem.formula
        called = dict.fromkeys(evaluations.keys(points)) if formula else {}
        keys = [key for key in called if key not in self._checked and not evaluations.has_failed(key)]
        new = evaluations.points_of(keys)
        self._checked.update(keys)
        for array in formula.whole_arrays if formula else ():
            evaluations.entries_at(new, array)
        for part, evidence in self._parts:
            evidence.take(new, part.at(new))

    def check_slopes(self, keys: list[bytes]) -> None:
        """Raise if these calls contradict the stated Lipschitz bound, whether or not the method uses them."""
        values = self.values_at(points := self.evaluations.points_of(keys))
        if self.problem.constant is not None:
            Evidence(self.evaluations).take(points, values)

    def learn(self, keys: list[bytes]) -> None:
        """Give the method these stored calls, which it did not ask for.

        If the method uses only points of its own choosing, the calls are just checked against the stated slopes.
        """
        self.used |= dict.fromkeys(keys)
        if not self.kind.uses_any_point:
            self.check_slopes(keys)
            self.used = {}  # These calls count against the budget only once the method asks for them.
            return
        self._tell_the_method(self.evaluations.points_of(keys))
        self.history = [replace(self.now(), calls=n, **vars(x)) for n, x in self.method.history if n < len(self.used)]

    def ask(self, slots: int, count: int | None, taken: Collection[bytes] = ()) -> list[bytes]:
        """Return the keys of the calls that the method needs next. The table may already hold some of them.

        `taken` are the calls that already count against the budget for the run's other inquiries, if this method does
        not know of those. It stops if its round does not fit beside them.
        """
        if self._has_asked and not self.kind.overlaps:
            return []
        self._finish_the_table_if_due()
        points = self.method.ask(slots, count)
        if self.method.status and self._finish_the_table_if_due() and not self.method.status:
            points = self.method.ask(slots, count)
        keys = self.evaluations.keys(points)
        if taken and self.options.budget and (needed := len({*taken, *self.used, *keys})) > self.options.budget:
            self.method.status, self._next_budget = "budget", needed
        if self.method.status:
            return []
        self._has_asked = True
        self._asked, self._asked_keys = np.vstack([self._asked, points]), self._asked_keys + keys
        self.evaluations.pending |= dict.fromkeys(row_keys(points) if self.kind.overlaps else ())
        return keys

    @property
    def claimed(self) -> list[bytes]:
        """Return the keys of the calls that the method has used or is waiting for."""
        return [*self.used, *self._asked_keys]

    def wait_for(self, keys: list[bytes]) -> None:
        """Treat the pending calls of an earlier run or another inquiry as the method's own, if its rounds overlap."""
        if self.kind.overlaps:
            self._asked, self._asked_keys = (
                np.vstack([self._asked, points := self.evaluations.points_of(keys)]),
                self._asked_keys + keys,
            )
            self.evaluations.pending |= dict.fromkeys(row_keys(points))

    def catch_up(self) -> None:
        """Tell a method that has stopped the calls that other inquiries have made since. It may then go on."""
        if self.untold:
            self.method.status = None
            self.tell()

    @property
    def can_be_told(self) -> bool:
        """Return whether values are ready for the method: its whole round or, if its rounds overlap, any one call."""
        pending, keys = self._table.pending, self._asked_keys
        if not keys:
            return self._has_asked  # A round may have no points, as when a grid refinement adds none.
        return any(key not in pending for key in keys) if self.kind.overlaps else pending.keys().isdisjoint(keys)

    def tell(self) -> None:
        """Give the method the values of the calls that it asked for and that have ended, if it `can_be_told`."""
        if not self.can_be_told:
            return
        pending, keys, points = self._table.pending, self._asked_keys, self._asked
        self._asked, self._asked_keys, self._has_asked = points[:0], [], False
        if pending:
            ended = np.array([key not in pending for key in keys], bool)
            self._asked, self._asked_keys = points[~ended], list(itertools.compress(keys, ~ended))
            points, keys = points[ended], list(itertools.compress(keys, ended))
        self.used |= dict.fromkeys(keys)
        for key in row_keys(points) if self.kind.overlaps else ():
            self.evaluations.pending.pop(key, None)
        self._tell_the_method(points)

    def _tell_the_method(self, points: Floats) -> None:
        """Give the method the values at these points, whose calls are already in `used`."""
        if not self._finish_the_table_if_due():
            self.method.tell(points, self.values_at(points))
            self._finish_the_table_if_due()

    def _finish_the_table_if_due(self) -> bool:
        """Replace the method by one that gives a table's exact answer, if that is due, and return whether it was.

        With stated slopes that is the envelope method, which calls only the rows that matter. Otherwise it is a census.
        The new method is told all the calls so far.
        """
        rule, status = self._census_rule, self.method.status
        if self._is_certain and status != "precision":  # The level method gives way only once it can do no more.
            return False
        is_met = status in ("tol", "rtol") or (status == "verdict" and not self._rests_on_a_guess)
        if not rule or not rule.is_due(set(self.used if is_met else self.claimed), bool(status), is_met):
            return False
        records, self._census_rule, self._is_certain, self._retractions = self.method.records, None, True, 0
        self.method = (ENVELOPE if has_certain_bounds(self.problem) else CENSUS).build(self.evaluations, self.options)
        self.method.records = records
        if self.used:
            self.method.tell(points := self.evaluations.points_of(list(self.used)), self.values_at(points))
        return True

    @property
    def _rests_on_a_guess(self) -> bool:
        """Return whether the bounds hold only under a guessed Lipschitz constant."""
        return not self._is_certain and not self.kind.draws_points

    def reconsider(self) -> None:
        """Have the method update its answer with no new value, after a record such as a check for noise was added."""
        self.method.tell(self._asked[:0], np.empty(0))

    @property
    def untold(self) -> list[bytes]:
        """Return the keys of the calls that have ended since the method was last told."""
        return [key for key in dict.fromkeys(self._asked_keys) if key in self._table.values and key not in self.used]

    def now(self) -> Round:
        """Return the method's current answer as a round."""
        method, confidence = self.method, None if self._is_certain else self.options.confidence
        counts: dict[str, Any] = {
            "calls": len(self.used),
            "failures": sum(map(self.evaluations.has_failed, list(self._table.failures))),
            "budget": self.options.budget,
        }
        return Round(
            certified=self._is_certain, confidence=confidence, level=method.level, **counts, **vars(method.standing)
        )

    def end_round(self, now: Round) -> bool:
        """Update the history with the state `now`, and return whether a new entry was added.

        A round with no new call replaces the last entry, and a small round may get no entry (see `ROUND_GROWTH`). If
        the method has withdrawn its earlier bounds, the earlier entries lose their guarantee.
        """
        if self.method.retractions > self._retractions:
            self._retractions = self.method.retractions
            self.history = [replace(each, certified=False, confidence=None) for each in self.history]
        if self.history and self.history[-1].calls == now.calls:
            self.history[-1] = now  # This round needed no further call, so it replaces the last entry.
            return False
        goes_on = self._table.pending and not self.method.status
        if not now.calls or (goes_on and self.history and now.calls < ROUND_GROWTH * self.history[-1].calls):
            return False
        self.history.append(now)
        return True

    def with_sides(self, failures: tuple[Failure, ...]) -> tuple[Failure, ...]:
        """Return the failures with `side` set: 1 if the call is taken as f = +inf, -1 if as -inf, and 0 if skipped."""
        return tuple(
            replace(each, side=int(np.sign(np.nan_to_num(self._value_in_the_bounds(each))))) for each in failures
        )

    def answer(self, status: str) -> dict[str, Any]:
        """Return the fields of the result that come from the problem and the method."""
        problem, options, now, details = self.problem, self.options, self.now(), self.method.result_fields()
        holds, known = status != "refuted", self.evaluations.known(problem.outputs[0])
        notes = [ROUND_POINTS_NOTE] if treats_round_points_as_exact(problem, *known) else []
        points, moves, _ = self.evaluations.rounded(problem.outputs[0])
        if is_more_than_noise(moves, points).any():
            notes.append(ROUNDED_INPUTS_NOTES[problem.constant is not None])
        return {
            **{name: getattr(now, name) for name in ("value", "lower", "upper", "lipschitz")},
            **{name: getattr(options, name) for name in (*LIMITS, *self.kind.takes & {"side", "seed"})},
            **{
                name: getattr(problem, name)
                for name in ("f_error", "tail_mass", "counted", "other_orders", "formula_inputs")
            },
            **problem.question.fields,
            **vars(Draws()),
            "certified": now.certified and holds,
            "confidence": now.confidence if holds else None,
            "status": "unproved" if status == "verdict" and self._rests_on_a_guess else status,
            "next_budget": None,
            "certain_up_to": None,
            "rounding": 0.0,
            "f_error_stated": any(each.f_error is not None for each in problem.accuracies.values()),
            "printed": problem.accuracy.printed,
            "formats": problem.lattice.formats,
            "choices": problem.law.choices if any(problem.law.choices) else (),
            "box": problem.domain,
            "outside": float(problem.law.outside),
            "samples": problem.law.samples,
            "law": problem.source,
            "accepts": accepted_by(problem),
            "plans": (*self.method.records, *self._table.records_of(*SHARED_RECORDS)),
            **self._formula_fields(),
            **details,
            **({"next_budget": self._next_budget} if self._next_budget else {}),
            "notes": (*notes, *self._notes, *details.get("notes", ())),
        }

    def _formula_fields(self) -> dict[str, Any]:
        """Return the user's formula, if any, with the slopes and the errors that a result gives for each part."""
        problem, guess = self.problem, self.method.standing.lipschitz
        if problem.formula is None:
            return {"formula": None}
        slopes = {str(part): each for part, each in problem.stated.items()} or (
            guess is not None and {str(problem.root): guess}
        )
        errors = {name_of(node): each.f_error for node, each in problem.accuracies.items() if each.f_error is not None}
        return {"formula": problem.formula.text, "lipschitz": slopes or None, "f_error": errors or 0.0}
