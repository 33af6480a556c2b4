"""Checking a call that the user has made by hand against the point that was asked for, and against earlier values.

The run *asks* for a point. The user calls the model f there, and *tells* the run the point and the value, both of which
may have been rounded, as by a spreadsheet.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..bounds.known_points import is_more_than_noise
from ..common.arrays import SUMMATION_RTOL, Floats, holds_several_doubles
from ..common.digits import last_place_of
from ..errors import UNREADABLE, Fault, FormulaError, Responses
from ..models.calls.call import Outcome, call
from ..problem.evaluations import Evaluations
from ..problem.formulas.formula import THE_NUMBER, Formula, Wanted
from ..problem.problem import Problem
from ..problem.table import CallTable

#: Rounding may move an input by at most the fraction COARSEST_ROUNDING of its range. A confidence interval with no
#: Lipschitz bound cannot allow for any move, and so describes f at the rounded inputs. For such an interval the
#: stricter limit COARSEST_FOR_SAMPLING applies.
COARSEST_ROUNDING, COARSEST_FOR_SAMPLING = 0.05, 1e-3
#: The answer for a table of samples may be called exact. So with no Lipschitz bound, an input may move only by this
#: fraction of its own size, or of its column's usual size.
COARSEST_FOR_A_TABLE = 1e-8
#: A value that is told again may differ from the stored one by the rounding of its table, up to this relative amount.
COARSEST_REPETITION = 1e-4


class Told(NamedTuple):
    """One call as the user reports it."""

    #: This names the call in an error message, as "line 7" does.
    place: str
    point: Floats
    #: This is what f returned, or the exception that it raised.
    value: Any
    #: This is the id under which the point was asked for, or None if the point alone identifies it.
    id: int | None = None
    #: These bound the rounding error of each response, if it was read from a table.
    errors: dict[str, float] | None = None


def is_rounding_of(told: Floats, asked: Floats) -> Floats:
    """Return whether each `told` number equals the `asked` number, rounded or truncated.

    The precision of a told number is taken from its last digit that is not zero.
    """
    units = np.array([last_place_of(x) or math.inf for x in told.tolist()])
    is_truncated = np.abs(told) <= np.abs(asked)
    moves = np.abs(told - asked)
    return ~is_more_than_noise(moves, asked) | (moves <= units * np.where(is_truncated, 1, 0.5) * (1 + 1e-9))


def why_not_the_point(
    problem: Problem, names: tuple[str, ...], told: Floats, asked: Floats, is_sampled: bool
) -> str | None:
    """Return why a call at the point `told` cannot be accepted for the point `asked`, or None if it can.

    The call is accepted if the points differ only by a rounding that the bounds can allow for. `is_sampled` says
    whether the run computes a confidence interval.
    """
    moves, (low, high) = np.abs(told - asked), problem.box[:, : len(names)]
    may_move = (problem.law.numbers & holds_several_doubles(*problem.box))[: len(names)]
    allowed = (high - low) * (COARSEST_FOR_SAMPLING if is_sampled and problem.constant is None else COARSEST_ROUNDING)
    if problem.constant is None and problem.law.samples and moves.any():
        usual = np.median(np.abs(problem.law.rows[:, : len(names)]), axis=0)
        allowed = np.minimum(allowed, COARSEST_FOR_A_TABLE * np.maximum(np.abs(asked), usual))
    for k in np.flatnonzero(is_more_than_noise(moves, asked)):
        change = f"{names[k]} was asked for as {float(asked[k])!r}, and is {float(told[k])!r}"
        again = "If f was called at the point as asked, restore its digits. Otherwise make the call again."
        if not problem.law.numbers[k]:
            return f"{names[k]} is not what was asked for. Check that the row is whole."
        if not is_rounding_of(told, asked)[k]:
            return f"{change}. That is more than rounding. Check that the row is whole. {again}"
        if problem.open_ended:
            return f"{change}. Signs of slopes cannot allow for a rounded input. {again}"
        is_outside = problem.constant is not None and not np.nextafter(low[k], -np.inf) <= told[k] <= high[k]
        if not may_move[k] or is_outside or moves[k] > allowed[k]:
            return f"{change}. The bounds cannot allow for so coarse a rounding of that input. {again}"
    return None


def outcome_of(told: Told, wanted: Wanted, terms: str) -> Outcome:
    """Return the outcome of a told call, or raise if its value cannot be read.

    If the user reports that the call failed, that report is trusted: the failed call is marked as confirmed, with no
    further call. The mark is `terms`, a digest that identifies the current version of the model.
    """

    def f(x: Floats) -> Any:
        if isinstance(told.value, Exception):
            raise told.value
        return told.value

    if isinstance(wanted, Formula) and isinstance(told.value, Mapping) and wanted.text in told.value:
        raise ValueError(f"In {told.place}, {wanted.text!r} is a name. As the response, put it between backticks.")
    outcome = call(f, told.point[None], False, wanted)
    if outcome.fault and outcome.fault.cause == UNREADABLE:
        raise ValueError(f"In {told.place}, {outcome.fault.message.rstrip('.')}.")
    if outcome.is_boolean:
        raise ValueError(f"In {told.place}, the value is True or False. Give 1 or 0, or for a failed call None.")
    return outcome._replace(seconds=0.0).with_confirmation(terms, lambda fault: True)


def check_agreement(told: Told, outcome: Outcome, stored: Responses, has_succeeded: bool) -> None:
    """Raise if a call that is told again differs from what is `stored`, by more than the rounding of its table."""
    new: Responses = outcome.responses[0] if outcome.responses else {THE_NUMBER: outcome.fault or outcome.values[0]}
    for name, old in stored.items():
        now = new.get(name, outcome.fault if has_succeeded else None)
        if isinstance(old, Fault) or now is None or (isinstance(now, Fault) and not (has_succeeded and outcome.fault)):
            continue
        allowed = min((told.errors or {}).get(name, 0), COARSEST_REPETITION * abs(old)) + SUMMATION_RTOL * abs(old)
        if isinstance(now, Fault) or abs(now - old) > allowed:
            second = "a failure" if isinstance(now, Fault) else repr(now)
            raise ValueError(
                f"In {told.place}, {name} is {second}, but {old!r} was told for that point before. A call has one "
                "value. Leave this one out or, if the first was wrong, delete its line from the journal."
            )


def check_formula(
    problem: Problem, names: tuple[str, ...], table: CallTable, new: dict[bytes, tuple[Told, Outcome]]
) -> None:
    """Raise unless the problem's formula has a value at each `new` call that succeeded, with arrays of one length."""
    if (formula := problem.formula) is None:
        return
    evaluations, earlier = (
        Evaluations(problem, trial := CallTable(table.d, table.wanted)),
        list(table.values_of(table.wanted))[:1],
    )
    calls = [(key, "the journal", table.values[key], table.responses.get(key, {})) for key in earlier]
    calls += [(key, told.place, x.values[0], (x.responses or [{}])[0]) for key, (told, x) in new.items() if not x.fault]
    for key, place, value, responses in calls:
        trial.values[key], trial.responses[key] = value, responses
        try:
            formula.check_names(responses, names)
            evaluations.at(point := evaluations.points_of([key]))
            for array in formula.whole_arrays:
                evaluations.entries_at(point, array)
        except FormulaError as error:
            raise FormulaError(f"In {place}: {error}") from None
