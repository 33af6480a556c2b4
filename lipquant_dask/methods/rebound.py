"""New bounds from a result's evaluations: the envelope or the sampling method, with no budget left."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..errors import LipschitzError
from ..problem.problem import Question
from ..record import Record, Round
from .envelope.envelope import Envelope
from .sampling.with_slopes import sampling_for

AnyRecord = TypeVar("AnyRecord", bound=Record)


def rebound(result: AnyRecord, question: Question, law: Any, lipschitz: Any, f_error: float | None) -> AnyRecord:
    """`law`, `lipschitz` and `f_error` are None where they stay as they were."""
    if law is None and result.law is None:
        raise ValueError("This result was loaded from a file that cannot hold its law. Pass law= again.")
    if result.method == "sampling" and result.confidence and lipschitz is None:
        return _by_sampling(result, question, result.law if law is None else law, f_error)
    stated = result.lipschitz if result.certified or result.status == "refuted" else None
    constant = stated if lipschitz is None else lipschitz
    problem = result.problem(question, result.law if law is None else law, constant, f_error)
    problem.require_boxes()
    # The old constant was stated for the old box. Beyond that f may be steeper.
    stated_throughout = lipschitz is not None or problem.confine(result.box)
    if not len(problem.in_domain(result.points, result.values)[1]):
        raise ValueError("No evaluation lies within the law's box, so there is nothing to bound with.")

    method = Envelope(problem, budget=len(result.values), tol=None, batch=None)
    unchanged = question == Question(result.alpha, result.threshold) and law is None and f_error is None
    try:
        method.learn(result.points, result.values)
    except LipschitzError as error:
        error.partial = replace(result, certified=False, status="refuted", lipschitz=problem.constant)
        raise
    # The old bounds still hold. But an old file's may have missed visible rounding, or rest on a misread law.
    agree = max(result.lower, method.standing.lower) <= min(result.upper, method.standing.upper)
    same_terms = problem.constant == stated and method.rounding() <= 2 * result.rounding and not problem.law.doubt
    if unchanged and result.certified and same_terms and agree:
        method.stand(method.standing.value, result.lower, result.upper, problem.constant)
    answer = method.answer("rebound")
    answer["certified"] &= stated_throughout
    only_round = Round(result.calls, certified=answer["certified"], **vars(method.standing))
    return replace(result, **answer, new_calls=0, history=(only_round,))


def _by_sampling(result: AnyRecord, question: Question, law: Any, f_error: float | None) -> AnyRecord:
    """The same stream is drawn again, and the bets are on the new question."""
    problem = result.problem(question, law, result.lipschitz, f_error)
    problem.domain = result.box
    terms = result.confidence or 0.95, result.side, result.seed, result.response
    method = sampling_for(problem, result.calls, None, None, *terms)
    method.recall(result.plans)
    failed = np.reshape([failure.point for failure in result.failures], (-1, problem.d))
    method.learn(np.vstack([result.points, failed]), np.append(result.values, np.full(len(failed), np.nan)))
    if not method.plans:
        raise ValueError("These calls were not sampled, or from another law. For bounds from them, state lipschitz.")
    history = [Round(calls, certified=False, confidence=method.confidence, **vars(x)) for calls, x in method.scored]
    history[-1:] = [Round(result.calls, certified=False, confidence=method.confidence, **vars(method.standing))]
    return replace(result, **method.answer("rebound"), new_calls=0, history=tuple(history))
