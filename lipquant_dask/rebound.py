"""New bounds from a result's evaluations: one round of the envelope method, with no budget left."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from .errors import LipschitzError
from .methods.envelope import Envelope
from .problem.arrays import hull, just_below
from .problem.laws import as_law
from .problem.problem import Problem, Question
from .result import Result, Round, answer_of


def rebound(result: Result, question: Question, law: Any, lipschitz: Any, f_error: float) -> Result:
    """`law` and `lipschitz` are None where they stay as they were."""
    if law is None and result.law is None:
        raise ValueError("This result was loaded from a file that cannot hold its law. Pass law= again.")
    stated = result.lipschitz if result.certified or result.status == "refuted" else None
    constant = stated if lipschitz is None else lipschitz
    problem = Problem(question, result.law if law is None else law, constant, f_error, result.tail_mass)
    if problem.d != result.points.shape[1]:
        raise ValueError(f"The law has {problem.d} input(s), and the evaluations {result.points.shape[1]}.")
    if lipschitz is None:
        problem.domain = hull(problem.box, result.box)
    if not len(problem.in_domain(result.points, result.values)[1]):
        raise ValueError("No evaluation lies within the law's box, so there is nothing to bound with.")

    method = Envelope(problem, budget=len(result.values), tol=None, batch=None)
    unchanged = question == Question(result.alpha, result.threshold) and law is None and f_error == result.f_error
    if unchanged and result.certified and problem.constant == stated:
        method.standing = replace(method.standing, lower=result.lower, upper=result.upper)
    try:
        method.learn(result.points, result.values)
    except LipschitzError as error:
        error.partial = replace(result, certified=False, status="refuted", lipschitz=problem.constant)
        raise
    answer = answer_of(method, "rebound")
    answer["certified"] &= lipschitz is not None or _stated_throughout(result, problem)
    only_round = Round(result.calls, certified=answer["certified"], **vars(method.standing))
    return replace(result, **answer, new_calls=0, history=(only_round,))


def _stated_throughout(result: Result, problem: Problem) -> bool:
    """The old constant was stated for wherever the old law could fall. Beyond that f may be steeper."""
    lower, upper = result.box if result.law is None else hull(result.box, as_law(result.law, 1e-3).support())
    return bool((just_below(lower) <= problem.box[0]).all() and (problem.box[1] <= upper).all())
