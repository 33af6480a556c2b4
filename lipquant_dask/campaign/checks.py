"""The checks of new calls, which decide whether a run may go on. They serve every question and every method.

A *failure* is a call of the model f that gave no finite value, as after a crash, and its *fault* is the reason. A fault
is *ambiguous* if the call's output could be read in two ways, which only the user can resolve. A failure is *confirmed*
once further calls show that it is the model's own, and not due to an outage. A *round* is one batch of calls.
"""

import math
from collections.abc import Callable, Collection, Sequence

import numpy as np

from ..bounds.propagation import allowance_of
from ..common.arrays import SUMMATION_RTOL, Floats, row_keys
from ..common.codes import decoded
from ..errors import (
    AMBIGUOUS,
    INFINITIES,
    SYSTEM,
    EvaluationError,
    Failure,
    Fault,
    FormulaError,
    NoiseError,
    Responses,
    suggestion,
)
from ..models.calls.call import ONE_NUMBER, Outcome
from ..models.calls.generators import SHARED_NOISE
from ..problem.formulas.formula import raw_values_for, wanted_for
from .inquiry import Inquiry
from .journal_vs_f import values_in

#: If no call has succeeded, the run gives up after this many failures, since f is probably broken. The first limit
#: applies at the end of a round, and the second within one.
GIVE_UP_AFTER_ROUND, GIVE_UP_WITHIN_ROUND = 9, 100


class ResponseIsAName(Exception):
    """A signal that a `response`, which was parsed as a formula, is in fact among the `names` that the model gives.

    `responses` are those of the calls so far, of which `new_calls` were made by this run.
    """

    def __init__(
        self, names: Collection[str], responses: dict[bytes, Responses] | None = None, new_calls: int = 0
    ) -> None:
        self.names, self.responses, self.new_calls = names, responses or {}, new_calls


def needs_confirming(failure: Failure, value_for: Callable[[Failure], float]) -> bool:
    """Return whether this failure would be given a different, infinite value if it were confirmed.

    `value_for` returns the value that a method is given for a failure: an infinity, or NaN if the call is skipped.
    """
    now, then = value_for(failure), value_for(failure.with_confirmation("any terms"))
    return now != then and not math.isnan(then)


class CallChecks:
    """The checks of the table's calls for one inquiry, which is a problem with its method.

    `names` are the model's inputs. If the option `response` looks like a formula but is not a valid one,
    `formula_error` says why. `may_fail` returns the keys of the calls whose failure does not stop the run.
    """

    def __init__(
        self,
        inquiry: Inquiry,
        names: Sequence[str],
        formula_error: ValueError | None,
        may_fail: Callable[[], set[bytes]],
    ) -> None:
        self._may_fail = may_fail
        self._inquiry, self._problem, self._table = inquiry, inquiry.problem, inquiry.evaluations.table
        self._names, self._formula_error = names, formula_error
        self._failures_checked, self._names_checked = 0, False

    def check(self, new_calls: int, new_failures: list[Failure], give_up_after: int) -> None:
        """Raise if the calls so far must stop the run.

        A failure with an ambiguous fault always stops the run, and most other failures stop it under on_error="raise".
        The run also stops if `give_up_after` calls have failed and none has succeeded.
        """
        if self._table.copied_noise and any(each.f_error is None for each in self._problem.accuracies.values()):
            raise ValueError(SHARED_NOISE)
        self._check_names(new_calls)
        if not new_failures:
            return
        unchecked, self._failures_checked = new_failures[self._failures_checked :], len(new_failures)
        for failure in unchecked:
            if fault := self.ambiguous_fault(failure):
                raise self._error(Failure(failure.point, *fault), "The run stops, whatever on_error says.")
        for failure in self.that_stop_the_run(unchecked):
            advice = "Remove that cause" if failure.cause == SYSTEM else "Fix f"
            raise self._error(failure, f"{advice}. Or, in a run, {self._on_error_advice}")
        if len(new_failures) < give_up_after or self._table.any_value:
            return
        # A fatigue life is often infinite for most inputs, so it takes more infinities to show that f is broken.
        if give_up_after != GIVE_UP_AFTER_ROUND or not all(failure.cause in INFINITIES for failure in new_failures):
            raise self._error(new_failures[0], f"That was the first of {len(new_failures)} calls, and all failed.")

    def check_ending(self) -> None:
        """Raise if the method stopped because too many calls failed, and the option `on_error` is "raise"."""
        failures, inquiry = self._table.failures, self._inquiry
        if inquiry.method.status == "failures" and inquiry.options.on_error == "raise" and failures:
            advice = (
                "f fails on enough of the distribution to change the answer. Fix f, and give retry_failed=True. Or "
            )
            raise self._error(next(iter(failures.values())), advice + self._on_error_advice)

    def that_stop_the_run(self, failures: list[Failure]) -> list[Failure]:
        """Return the failures that on_error="raise" does not tolerate."""
        inquiry = self._inquiry
        if not failures or inquiry.options.on_error != "raise":
            return []
        may_fail, keys = self._may_fail(), row_keys(np.array([each.point for each in failures]))
        pairs = zip(keys, failures, strict=True)
        own = (each for key, each in pairs if key not in may_fail and inquiry.evaluations.has_failed(key))
        return [each for each in own if math.isnan(inquiry.value_for(each))]

    def ambiguous_fault(self, failure: Failure) -> Fault | None:
        """Return a fault that only the user can resolve, in this call or in a response that is needed, or None."""
        entries = [x for output in self._problem.outputs for x in raw_values_for(output, failure.responses or {})]
        return next((x for x in [failure.fault, *entries] if isinstance(x, Fault) and x.cause == AMBIGUOUS), None)

    def check_repeats(self, points: Floats, outcomes: list[Outcome]) -> None:
        """Raise `NoiseError` unless these second calls gave the outputs that the table holds.

        Each output is compared separately, since a formula could hide the noise.
        """
        problem, old = self._problem, self._inquiry.evaluations.outputs_at(points)
        new = values_in(outcomes, [self._table.wanted and wanted_for(output) for output in problem.outputs])
        allowed = np.tile([2.0 * (each.f_error or 0) for each in problem.accuracies.values()], (len(points), 1))
        evaluations = self._inquiry.evaluations
        if evaluations.keys(points)[0] in self._table.known and not np.isnan(old[0]).any():
            # The stored value may be rounded, so further calls at that point are compared with the first new one.
            rounding = [allowance_of(evaluations, output)(old[:1, j])[0] for j, output in enumerate(problem.outputs)]
            allowed[0], old[1:] = np.maximum(allowed[0], rounding), np.where(np.isnan(new[0]), old[0], new[0])
        had, has = (~np.isnan(each).any(axis=1, keepdims=True) for each in (old, new))
        # A second call that fails is no evidence of noise, unless failed calls are taken as lying in the tail, or every
        # second call fails.
        fails_now = had & np.isnan(new) & (bool(problem.counted) or (had & ~has).all())
        if (differs := (np.abs(new - old) > allowed + SUMMATION_RTOL * np.abs(old)) | (has & ~had) | fails_now).any():
            k, j = np.unravel_index(differs.argmax(), differs.shape)
            raise NoiseError.at(points[k].tolist(), float(old[k, j]), float(new[k, j]))

    def _check_names(self, new_calls: int) -> None:
        """Raise if the calls so far show that the response or the formula does not fit what f returns."""
        table, formula, response = self._table, self._problem.formula, self._inquiry.options.response
        if not (formula or self._formula_error):
            return
        all_failed = bool(new_calls) and not table.any_value
        if (
            self._formula_error
            and all_failed
            and (given := table.names)
            and not any(response in each for each in table.responses.values())
        ):
            raise ValueError(
                f"f returned no {response!r}. {suggestion(response, given)} Nor does it serve as a formula: "
                f"{self._formula_error}"
            )
        if formula is None or self._names_checked:
            return
        if all_failed and table.failures and next(reversed(table.failures.values())).message.endswith(ONE_NUMBER):
            formula.check_names((), self._names)
        names = dict.fromkeys((name for each in table.responses.values() for name in each), 0.0)
        if formula.text in names and not formula.root.is_event:
            raise ResponseIsAName(names, table.responses, new_calls)
        for name in (name for name in names if not name.isidentifier() and formula.text.startswith(f"({name}) ")):
            raise FormulaError(
                f"f gives a response {name!r}, which is also a formula. Put that name between backticks."
            )
        # A stored call may lack a response that was added to the model later, and a failed call may lack some
        # responses.
        latest = table.responses.get(next(reversed(table.values), b""), {})
        if formula.row(dict(names)) is not None or (all_failed and any(isinstance(x, float) for x in latest.values())):
            formula.check_names(names, self._names)
            self._names_checked = True

    @property
    def _on_error_advice(self) -> str:
        """Return a sentence that tells the user which values of `on_error` would let the run continue."""
        if self._inquiry.kind.draws_points and self._problem.constant is None and self._problem.question.failing_side:
            return 'on_error="count" takes such a call as in the tail, and on_error="skip" goes around it.'
        return 'on_error="skip" bounds around it.'

    def _error(self, failure: Failure, advice: str) -> EvaluationError:
        """Return an `EvaluationError` that names the inputs of the failed call and ends with this advice."""
        inputs = zip(self._names, decoded(failure.point, self._table.texts), strict=True)
        where = ", ".join(f"{name} = {x!r}" for name, x in inputs)
        responses = self._table.responses.get(row_keys(np.array([failure.point]))[0], {})
        where += next((f", for {name}" for name, entry in responses.items() if entry == failure.fault), "")
        error = EvaluationError(f"f failed at {where}: {failure.message}\n{advice}")
        error.point, error.traceback = np.array(failure.point), failure.traceback
        if failure.traceback:
            error.add_note(f"Where f ran:\n{failure.traceback.rstrip()}")
        return error
