"""New bounds from a result's evaluations: a method, with no budget left."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..arrays import Floats
from ..bounds.betting.stream import stream_name
from ..errors import Failure, LipschitzError, as_responses, suggestion
from ..laws.base import Law
from ..methods.envelope.envelope import Envelope
from ..methods.kriging.kriging import TAIL_MASS, Kriging
from ..methods.method import Method, Tolerance
from ..methods.sampling.sampling import Sampling, Terms
from ..methods.sampling.with_slopes import sampling_for
from ..questions import Question
from ..record import Record, Round

AnyRecord = TypeVar("AnyRecord", bound=Record)


def rebound(result: AnyRecord, question: Question, law: Any, lipschitz: Any, f_error: float | None) -> AnyRecord:
    """`law`, `lipschitz` and `f_error` are None where they stay as they were."""
    if law is None and result.law is None:
        raise ValueError("This result was loaded from a file that cannot hold its law. Pass law= again.")
    if result.method == "sampling" and result.confidence and lipschitz is None:
        return _by_sampling(result, question, result.law if law is None else law, f_error)
    if result.is_kriged and lipschitz is None:
        return _by_kriging(result, question, result.law if law is None else law, f_error)
    stated = result.lipschitz if result.certified or result.status == "refuted" else None
    constant = stated if lipschitz is None else lipschitz
    problem = result.problem(question, result.law if law is None else law, constant, f_error)
    problem.require_boxes()
    # The old constant was stated for the old box. Beyond that f may be steeper.
    stated_throughout = lipschitz is not None or problem.confine(result.box)
    if not len(problem.in_domain(result.points, result.values)[1]):
        raise ValueError("No evaluation lies within the law's box, so there is nothing to bound with.")

    method = Envelope(problem, budget=len(result.values), tolerance=Tolerance(), batch=None)
    unchanged = question == result.question and law is None and f_error is None
    try:
        method.learn(result.points, result.values)
    except LipschitzError as error:
        error.partial = replace(result, certified=False, status="refuted", lipschitz=problem.constant)
        raise
    # The old bounds still hold. But an old file's may have missed visible rounding, or rest on a misread law.
    agree = max(result.lower, method.standing.lower) <= min(result.upper, method.standing.upper)
    same_terms = problem.constant == stated and method.rounding() <= 2 * result.rounding and not problem.law.doubt
    if unchanged and result.certified and same_terms and agree:
        method.stand(replace(method.standing, lower=result.lower, upper=result.upper))
    answer = method.answer("rebound")
    answer["certified"] &= stated_throughout
    only_round = Round(result.calls, certified=answer["certified"], **vars(method.standing))
    return replace(result, **answer, new_calls=0, history=(only_round,), notes=_notes(result, method))


def of_response(result: AnyRecord, name: str) -> AnyRecord:
    """The same calls with another response's values, and with no bounds or slopes."""
    columns = result.responses or {}
    if name not in columns:
        hint = suggestion(name, columns) if columns else "f returned one number."
        raise ValueError(f"This result has no response {name!r}. {hint}")
    # A row of `known` may have only the response that was bounded, and is no failure of this one.
    rows = [(tuple(x), {key: float(y[k]) for key, y in columns.items()}) for k, x in enumerate(result.points.tolist())]
    known = {rows[k][0] for k in result.known_rows}
    rows = [row for k, row in enumerate(rows) if k not in result.known_rows or not math.isnan(row[1][name])]
    failures = {failure.point: failure for failure in result.failures}
    for failure in result.failures:
        given = failure.responses or {}
        rows.append(
            (
                failure.point,
                {key: y if isinstance(y := given.get(key, ""), int | float) else math.nan for key in columns},
            )
        )
    good = [(x, values) for x, values in rows if not math.isnan(values[name])]
    failed = [
        failures.get(x) or Failure(x, "value", f"f gave no finite number for {name!r}", "", as_responses(values))
        for x, values in rows
        if math.isnan(values[name])
    ]
    responses = {key: np.array([values[key] for _, values in good]) for key in columns}
    return replace(
        result,
        response=name,
        responses=responses,
        points=np.reshape([x for x, _ in good], (-1, len(result.names))),
        values=responses[name],
        failures=tuple(failed),
        calls=len(rows),
        known_rows=tuple(k for k, (x, _) in enumerate(good) if x in known),
        lipschitz=None,
        certified=False,
        status="rebound",
    )


def sampled_quantiles(result: Record, alphas: Sequence[float]) -> Floats:
    """As `Record.sampled_quantiles`. The blocks are read once, and the certain bounds are left out."""
    method = _rescored(result, result.question, result.law, None, Sampling)
    return np.array([method.for_another(alpha) for alpha in alphas]).T


def _by_sampling(result: AnyRecord, question: Question, law: Any, f_error: float | None) -> AnyRecord:
    """The bets on the same blocks, for the new question."""
    method = _rescored(result, question, law, f_error, sampling_for)
    # The blocks of an earlier release may bear the name of another law's too.
    if not method.plans or (law is not result.law and _is_another_law(result, method.problem.law)):
        raise ValueError("These calls were not sampled, or from another law. For bounds from them, state lipschitz.")
    if len(method.to_repeat()):
        raise ValueError("Values here would serve several draws, and f has not been seen to repeat them. Run it again.")
    rounds = [*(each for each in method.scored if each[0] < result.calls), (result.calls, method.standing)]
    history = [Round(calls, certified=False, confidence=method.confidence, **vars(x)) for calls, x in rounds]
    return replace(
        result, **method.answer("rebound"), new_calls=0, history=tuple(history), notes=_notes(result, method)
    )


def _notes(result: Record, method: Method) -> tuple[str, ...]:
    return tuple(dict.fromkeys([*result.notes, *method.notes]))


def _is_another_law(result: Record, law: Law) -> bool:
    if result.law is None:
        return False
    return stream_name(result.problem(result.question, result.law, None).law, 0) != stream_name(law, 0)


def _rescored(
    result: Record, question: Question, law: Any, f_error: float | None, kind: Callable[..., Sampling]
) -> Sampling:
    problem = result.problem(question, law, result.lipschitz, f_error)
    problem.domain = result.box
    terms = Terms(result.confidence or 0.95, result.side, result.seed, result.response)
    method = kind(problem, result.calls, Tolerance(), None, terms)
    _teach(method, result)
    return method


def _by_kriging(result: AnyRecord, question: Question, law: Any, f_error: float | None) -> AnyRecord:
    problem = result.problem(question, law, None, f_error, TAIL_MASS)
    problem.require_predictable()
    _teach(method := Kriging(problem, result.calls, Tolerance(), None, result.seed, result.response), result)
    only_round = Round(result.calls, certified=False, **vars(method.standing))
    answer = method.answer("rebound")
    answer["plans"] = result.plans  # Those of the other responses too.
    return replace(result, **answer, new_calls=0, history=(only_round,))


def _teach(method: Method, result: Record) -> None:
    method.recall(result.plans)
    failed = np.reshape([failure.point for failure in result.failures], (-1, len(result.names)))
    method.learn(np.vstack([result.points, failed]), np.append(result.values, np.full(len(failed), np.nan)))
