"""New bounds from a result's evaluations: a method, with no budget left."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..arrays import Floats
from ..errors import Failure, LipschitzError, as_responses, suggestion
from ..methods.envelope.envelope import Envelope
from ..methods.method import Method
from ..methods.sampling.sampling import Sampling
from ..methods.table import accepted_by, method_behind
from ..options import Options
from ..problem.problem import Problem
from ..questions import Question
from ..record import Record, Round

AnyRecord = TypeVar("AnyRecord", bound=Record)


def rebound(result: AnyRecord, question: Question, law: Any, lipschitz: Any, f_error: float | None) -> AnyRecord:
    """`law`, `lipschitz` and `f_error` are None where they stay as they were."""
    if law is None and result.law is None:
        raise ValueError("This result was loaded from a file that cannot hold its law. Pass law= again.")
    kind, new_law = method_behind(result), result.law if law is None else law
    if lipschitz is None and kind.stands_behind(result):
        problem = result.problem(question, new_law, result.lipschitz, f_error, kind.own_tail_mass)
        _require(kind, problem)
        restored = kind.restored(problem, result)
        restored.check_rebound(result)
        return _as_it_stands(result, restored, plans=result.plans)

    stated = result.lipschitz if result.certified or result.status == "refuted" else None
    problem = result.problem(question, new_law, stated if lipschitz is None else lipschitz, f_error)
    _require(Envelope, problem)
    # The old constant was stated for the old box. Beyond that f may be steeper.
    stated_throughout = lipschitz is not None or problem.confine(result.box)
    if not len(problem.in_domain(result.points, result.values)[1]):
        raise ValueError("No evaluation lies within the law's box, so there is nothing to bound with.")

    method = Envelope(problem, Options(budget=len(result.values)))
    unchanged = question == result.question and law is None and f_error is None
    try:
        method.learn(result.points, result.values)
    except LipschitzError as error:
        error.partial = replace(result, certified=False, confidence=None, status="refuted", lipschitz=problem.constant)
        raise
    # The old bounds still hold. But an old file's may have missed visible rounding, or rest on a misread law.
    agree = max(result.lower, method.standing.lower) <= min(result.upper, method.standing.upper)
    same_terms = problem.constant == stated and method.rounding() <= 2 * result.rounding and not problem.law.doubt
    if unchanged and result.certified and same_terms and agree:
        method.stand(replace(method.standing, lower=result.lower, upper=result.upper))
    return _as_it_stands(result, method, certified=method.certified and stated_throughout)


def _require(kind: type[Method], problem: Problem) -> None:
    if need := kind.why_not(problem):
        raise ValueError(need)


def _as_it_stands(result: AnyRecord, method: Method, **changes: Any) -> AnyRecord:
    answer = method.answer("rebound") | changes
    rounds = [*(each for each in method.scored if each[0] < result.calls), (result.calls, method.standing)]
    history = [Round(n, certified=answer["certified"], confidence=method.confidence, **vars(x)) for n, x in rounds]
    notes, accepts = tuple(dict.fromkeys([*result.notes, *method.notes])), accepted_by(method.problem)
    return replace(result, **answer, new_calls=0, history=tuple(history), notes=notes, accepts=accepts)


def of_response(result: AnyRecord, name: str) -> AnyRecord:
    """The same calls with another response's values, and with no bounds or slopes."""
    columns = result.responses or {}
    if name not in columns:
        hint = suggestion(name, columns) if columns else "f returned one number."
        raise ValueError(f"This result has no response {name!r}. {hint}")
    # A row of `known` may have only the response that was bounded, and is no failure of this one.
    rows = [(tuple(x), {key: float(y[k]) for key, y in columns.items()}) for k, x in enumerate(result.points.tolist())]
    known = {rows[k][0] for k in result.known_rows}
    rows = [(x, values) for x, values in rows if x not in known or not math.isnan(values[name])]
    failures = {failure.point: failure for failure in result.failures}
    for x, failure in failures.items():
        numbers = {key: y for key, y in (failure.responses or {}).items() if not isinstance(y, str)}
        rows.append((x, {key: numbers.get(key, math.nan) for key in columns}))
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
    """Three rows: the lower bound, the estimate and the upper bound of each. The certain bounds are left out."""
    method = Sampling.restored(result.problem(result.question, result.law, result.lipschitz), result)
    assert isinstance(method, Sampling)
    return np.array([method.for_another(alpha) for alpha in alphas]).T
