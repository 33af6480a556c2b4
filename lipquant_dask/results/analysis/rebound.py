"""This module computes new bounds from a result's calls, without calling the model f again.

It gives the calls to an *inquiry*, which is a problem with the method that solves it. The *slopes* are the Lipschitz
bounds that the user stated. The *envelope method* derives certain bounds from slopes and any set of calls.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ...bounds.betting.stream import stream_name
from ...campaign.inquiry import Inquiry
from ...common.arrays import Floats, holds_several_doubles, row_keys
from ...common.options import LIMITS, Options
from ...errors import LipschitzError
from ...methods.census import CENSUS
from ...methods.envelope.choice import ENVELOPE
from ...methods.envelope.envelope import Envelope
from ...methods.kriging.coverage import plain_draws, unexplored_inputs
from ...methods.method import MethodKind
from ...methods.registry import method_named
from ...methods.sampling.sampling import Sampling
from ...problem.formula_slopes import NoSlopes
from ...problem.problem import Problem
from ...problem.questions import Question
from ...storage.record import Record

AnyRecord = TypeVar("AnyRecord", bound=Record)
#: In two inputs, the full effort on more than MANY_CALLS of the level method's calls would take far longer than its run
#: did, and gain little. So the bounds then use BOXES_PER_CALL boxes for each call.
MANY_CALLS, BOXES_PER_CALL = 5_000, 3


def rests_on_its_method(result: Record) -> bool:
    """Return whether only the result's own method can compute its bounds again.

    That is so for a confidence interval, a kriging estimate and a census. Bounds that come from stated slopes need only
    the calls, whichever method chose them.
    """
    is_kriged = method_named(result.method).caveat is not None and result.lipschitz is None
    return result.confidence is not None or is_kriged or result.is_a_census


def method_of_result(result: Record) -> MethodKind:
    """Return the method that produced the bounds in `result`.

    This may differ from `result.method`, since `rebound` may use the envelope method but leaves that field unchanged.
    """
    if result.is_a_census:
        return CENSUS
    is_own = result.status not in ("rebound", "refuted") or rests_on_its_method(result)
    return method_named(result.method) if is_own else ENVELOPE


def rebound(result: AnyRecord, question: Question, law: Any, lipschitz: Any, f_error: Any) -> AnyRecord:
    """Return a result that answers `question` from the same calls.

    Pass None for `law`, `lipschitz` or `f_error` to keep the result's own.
    """
    if law is None and result.law is None:
        raise ValueError("This result was loaded from a file that cannot hold its distribution. Pass law= again.")
    if law is not None and result.is_a_census:  # The calls are no census of another distribution.
        result = replace(result, certified=False)
    kind, new_law = CENSUS if result.is_a_census else method_named(result.method), result.law if law is None else law
    if lipschitz is None and rests_on_its_method(result):
        problem = result.problem(question, new_law, result.lipschitz, f_error, kind.own_tail_mass)
        _check_applicable(kind, problem, result)
        inquiry = _restored(result, problem, kind)
        if inquiry.now().confidence:
            _check_the_draws(inquiry, result)
        elif not inquiry.now().certified:
            _check_coverage(problem, result)
        return _with_answer_of(result, inquiry, plans=result.plans)

    stated = result.lipschitz if result.certified or result.status == "refuted" else None
    try:
        problem = result.problem(question, new_law, stated if lipschitz is None else lipschitz, f_error)
    except NoSlopes:  # The slopes were stated for another formula, and do not bound this one.
        if lipschitz is not None:
            raise
        problem = result.problem(question, new_law, None, f_error)
    _check_applicable(ENVELOPE, problem, result)
    # The old Lipschitz constant was stated only for the old box, and f may be steeper outside it.
    problem, stated_throughout = problem.confined_to(old_box(result, problem)) if lipschitz is None else (problem, True)
    if not problem.is_in_domain(problem.completed(result.points)).any():
        raise ValueError("No evaluation lies within the distribution's box, so there is nothing to bound with.")

    options = Options(budget=len(result.values), at_most=result.at_most, at_least=result.at_least)
    inquiry = Inquiry(problem, ENVELOPE, options, result.table())
    slopes = inquiry.answer("refuted")["lipschitz"]
    is_dense = result.method == "levels" and result.calls > MANY_CALLS and problem.law.dimension <= 2
    if is_dense and isinstance(inquiry.method, Envelope):
        inquiry.method.most_boxes = BOXES_PER_CALL * result.calls
    try:
        inquiry.learn(row_keys(result.points))
    except LipschitzError as error:
        error.partial = replace(result, certified=False, confidence=None, status="refuted", lipschitz=slopes)
        raise
    # If the question and the assumptions are unchanged, the old bounds still hold, and are intersected with the new.
    # But the old bounds may have allowed less for rounding in the values, or for errors in the distribution's
    # probabilities, so those two allowances are checked first.
    unchanged = question == result.question and law is None and f_error is None and slopes == stated
    if unchanged and result.certified and not problem.law.doubt:
        both = (method := inquiry.method).standing.within(result.lower, result.upper)
        if both.width >= 0 and method.result_fields()["rounding"] <= 2 * result.rounding:
            method.standing = both
    return _with_answer_of(result, inquiry, certified=inquiry.now().certified and (stated_throughout or not stated))


def _restored(result: Record, problem: Problem, kind: MethodKind) -> Inquiry:
    """Return an inquiry that has all the result's calls and stored choices, and no budget left."""
    given = {name: getattr(result, name) for name in ("confidence", "side", "seed", "response", *LIMITS)}
    problem, table = problem.with_domain(result.box) if result.confidence else problem, result.table()
    inquiry = Inquiry(problem, kind, Options(budget=result.calls, on_error="skip", **given), table)
    inquiry.learn(list(table.values))
    return inquiry


def old_box(result: Record, problem: Problem) -> Floats:
    """Return the box of inputs on which the result's Lipschitz constant was stated.

    An input that only the formula uses takes its range from the new problem, unless slopes were stated along such
    inputs.
    """
    count = len(result.names)
    if any(part.has_inputs_beyond(count) for part in problem.stated):
        return result.box
    return np.hstack([result.box[:, :count], problem.box[:, count:]])


def _check_applicable(kind: MethodKind, problem: Problem, result: Record) -> None:
    """Raise if the result's `at_most` or `at_least` does not suit the problem, or if this method cannot solve it."""
    for name in LIMITS:
        if (limit := getattr(result, name)) is not None:
            problem.check_limit(name, limit)
    if need := kind.why_not(problem):
        raise ValueError(need)


def _check_the_draws(inquiry: Inquiry, result: Record) -> None:
    """Raise unless the result's calls can give a confidence interval under the inquiry's distribution.

    The calls must have been drawn from that distribution. If one call serves several draws, f must also have been
    checked for noise.
    """
    law = inquiry.problem.law
    old_law = law if result.law is None or result.formula else result.problem(result.question, result.law, None).law
    if not inquiry.method.records or stream_name(old_law, 0) != stream_name(law, 0):
        raise ValueError(
            "These calls were not sampled, or from another distribution. For bounds from them, state lipschitz."
        )
    if len(inquiry.method.to_repeat()):
        raise ValueError("Values here would serve several draws, and f has not been seen to repeat them. Run again.")


def _check_coverage(problem: Problem, result: Record) -> None:
    """Raise if the problem's distribution gives an input values that the result's calls have not explored."""
    count, called = len(result.names), result.points
    if not len(called):
        return
    old, new = result.box[:, :count], problem.box[:, :count]
    was_constant = ~holds_several_doubles(*old) & (np.ptp(called, axis=0) == 0)
    texts = zip(problem.law.choices, result.choices or [()] * count, strict=False)
    has_new_texts = np.array([not set(now) <= set(before) for now, before in texts])[:count]
    is_new = (was_constant & (old != new).any(axis=0)) | has_new_texts
    for k in np.flatnonzero(is_new | ((old != new).any(axis=0) & unexplored_inputs(plain_draws(problem), called))):
        raise ValueError(
            f"This distribution gives {result.names[k]} values that no call has tried, so the calls do not show how f "
            "depends on it. Run again with this distribution: with the same journal, the earlier calls are used."
        )


def _with_answer_of(result: AnyRecord, inquiry: Inquiry, **changes: Any) -> AnyRecord:
    """Return a copy of the result with the inquiry's current answer, and with `changes` applied to its fields."""
    answer, values = (
        inquiry.answer("rebound") | changes,
        inquiry.evaluations.at(inquiry.problem.completed(result.points)),
    )
    rounds = [*inquiry.history, replace(inquiry.now(), calls=result.calls)]
    answer["history"] = tuple(replace(each, certified=answer["certified"], failures=0, budget=None) for each in rounds)
    answer["notes"] = tuple(dict.fromkeys([*result.notes, *answer["notes"]]))
    return replace(result, **answer, new_calls=0, values=values, failures=inquiry.with_sides(result.failures))


def sampled_quantiles(result: Record, alphas: Sequence[float]) -> Floats:
    """Return the sampling method's confidence interval and estimate for the quantile at each of `alphas`.

    The three rows are the lower bound, the estimate and the upper bound. The certain bounds that a Lipschitz constant
    would give are not used.
    """
    kind = replace(method_named("sampling"), build=Sampling)
    method = _restored(result, result.problem(result.question, result.law, result.lipschitz), kind).method
    assert isinstance(method, Sampling)
    return np.array([method.interval_for_quantile(alpha) for alpha in alphas]).T
