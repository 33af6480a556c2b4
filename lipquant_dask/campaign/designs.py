"""Builds the job for a curve or an optimum, whose input distribution depends on the parameters of a design.

Kriging answers for all designs from one surrogate. Any other method is *pointwise*: it bounds each event's probability
at some values of the parameter, as separate questions that share their calls.
"""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..common.arrays import holds_several_doubles, real_array
from ..common.options import LIMITS, Options
from ..errors import FormulaError
from ..laws.conversion import private_copy
from ..laws.parametric import DesignSpace, Parametric
from ..methods.design.curve import first_nodes
from ..methods.design.interpolation import ProbabilityCurve
from ..methods.kriging.estimation import Range
from ..problem.formulas.formula import THE_NUMBER, Formula
from ..problem.matching.parameters import Cost
from ..problem.questions import Event, Question
from ..problem.questions.design import DesignQuestion
from ..storage.record import Record
from ..storage.several import Answers, Several
from .job import Job
from .model_interface import responses_of
from .several import MOST_QUESTIONS, Asked, job_for, shared_job

#: Each event is simulated at every design that is tried, so a run takes at most this many.
MOST_EVENTS = 20
#: An input file may round a constant that a parameter sets by this fraction of its range.
FIELD_RESOLUTION = 1e-4


def event_for(question: Question, response: str | None) -> str:
    """Return the text of the event whose probability the question asks for."""
    fields = question.fields
    if fields["threshold"] is None:
        raise ValueError("A curve or an optimum is about probabilities. Give an event or a threshold, and not a level.")
    if fields["event"] is not None and response is not None:
        raise ValueError("An event names its own responses. Leave response out.")
    if response and re.fullmatch(r"\w+(?:[-+*/]\w+)+", response):
        spaced = re.sub(r"[-+*/]", r" \g<0> ", response)
        raise ValueError(f"The response {response!r} could be a name or a formula. Write `{response}`, or {spaced}.")
    side = _as_a_side(response or THE_NUMBER)
    return fields["event"] or f"{side} {'<=' if fields['below'] else '>'} {fields['threshold']!r}"


def _as_a_side(response: str) -> str:
    """Return the response as a side of a comparison: a formula in brackets, or a name in backticks if it needs them."""
    try:
        Formula.of(response)
    except FormulaError:
        return f"`{response}`"
    return response if response.isidentifier() else f"({response})"


def check_slopes_are_by_part(response: str | None, lipschitz: Any) -> None:
    """Raise if `lipschitz` could be meant for a formula `response`, since in an event it would be its responses'."""
    formula = Formula.of(_as_a_side(response or THE_NUMBER))
    if lipschitz is None or formula.root.op == "response":
        return
    if not isinstance(lipschitz, Mapping) or not any(
        x in formula.responses or not str(x).isidentifier() for x in lipschitz
    ):
        raise ValueError(
            f"lipschitz could be that of {response} or that of its responses. For a curve, say which, as in "
            f"lipschitz={{{response!r}: ...}}."
        )


def limits_in(stated: Any) -> dict[str, float]:
    """Return the argument that maps each event to the greatest probability that it may have, after checking it."""
    if not isinstance(stated, Mapping) or not stated or not all(isinstance(event, str) for event in stated):
        raise TypeError(
            f'The limits must give each event its greatest probability, as {{"stress > 300": 1e-4}} does, not '
            f"{stated!r:.80}."
        )
    for event, limit in stated.items():
        if isinstance(limit, bool) or not isinstance(limit, float | np.floating) or not 0 < limit < 1:
            raise ValueError(
                f"The limit on {event} is a probability, so it must lie between 0 and 1, not {limit!r:.60}."
            )
    return {event: float(limit) for event, limit in stated.items()}


def design_question(
    limits: Mapping[str, float | None], is_at_least: bool, space: DesignSpace, cost: Cost | None, values: Any
) -> DesignQuestion:
    """Return the question for a curve of each event in `limits` or, given a `cost`, for the cheapest design.

    `values` are values of a curve's parameter at which it must be computed, or None.
    """
    if len(limits) > MOST_EVENTS:
        raise ValueError(f"A curve or an optimum takes {MOST_EVENTS} events at most. Join some with or.")
    for event in limits:
        Formula.of(event).check_kind(is_an_event=True)
    if cost is not None and is_at_least:
        raise ValueError("The limits of a cheapest design are greatest probabilities. Leave at_least out.")
    if cost is None and len(space.names) > 1:
        raise ValueError(f"A curve is over one parameter, not {len(space.names)}. Fix all but one.")
    nodes = np.unique(real_array([] if values is None else values, "at")).tolist()
    if not all(space.lows[0] <= x <= space.highs[0] for x in nodes) or len(nodes) * len(limits) > MOST_QUESTIONS:
        raise ValueError(
            f"at must list at most {MOST_QUESTIONS // len(limits)} values of {space.names[0]}, "
            f"from {space.lows[0]:g} to {space.highs[0]:g}."
        )
    return DesignQuestion.on(
        list(limits),
        limits=tuple(limits.values()),
        is_at_least=is_at_least,
        values=tuple(nodes),
        cost=cost,
    )


def job_for_designs(question: DesignQuestion, asking: Callable[[Question], Asked], is_a_list: bool) -> Job:
    """Return the job that answers the question. With `is_a_list`, it gives several results, one for each curve.

    `asking` returns the arguments for any event, with a `LawOfParameters` as the distribution.
    """
    options = (asked := asking(question)).options
    is_guaranteed = _asks_for_a_guarantee(options, question)
    for_kriging = {"lipschitz": None, "confidence": None, "side": "both", "known_drawn": False} if is_guaranteed else {}
    job = job_for([asked.with_options(method="kriging", **for_kriging)], is_a_list=False)
    laws, formula = job.problem.law, job.problem.formula
    assert isinstance(laws, Parametric)
    assert formula is not None
    for name in {*laws.space.names} & {*formula.responses} - {*(responses_of(asked.f) or ())}:
        raise formula.error(
            name, f"{name!r} is a parameter, and an event names responses and inputs. Make it a constant input too."
        )
    _check_fields(job, laws)
    if not is_guaranteed and laws.each_has_normal_scores:
        job.assemble = partial(_split, is_a_list)
        return job
    if question.cost:
        raise ValueError(
            "To optimise, each design's distribution must be a known map of normal variables, as named distributions "
            "and a Joint are. A table, or a distribution that can only be drawn from, is not. Fit one, or use a curve."
        )
    return _pointwise_job(question, asking, laws.space, is_guaranteed, is_a_list)


def _check_fields(job: Job, laws: Parametric) -> None:
    """Raise if a program's input file would round a constant that a parameter sets, and so hold another design."""
    points = np.random.default_rng(0).uniform(laws.lower, laws.upper, (100, len(laws.lower)))
    moves = np.abs(job.problem.lattice.written(points) - points).max(axis=0)
    for axis in np.flatnonzero(laws.is_set & (moves > FIELD_RESOLUTION * (laws.upper - laws.lower))):
        raise ValueError(
            f"The field of {job.names[axis]}, {job.problem.lattice.formats[axis][0]}, rounds it by up to "
            f"{moves[axis]:.2g}, so the model would not be given the design that is meant. Give it more digits."
        )


def _asks_for_a_guarantee(options: Options, question: DesignQuestion) -> bool:
    """Return whether the options select a method with a guarantee. Raise if none can be given for this question."""
    if options.confidence is None and (options.method or ("kriging" if options.lipschitz is None else "")) == "kriging":
        return False
    if question.cost:
        raise ValueError(
            'No method guarantees that a design is the cheapest, so an optimum needs method="kriging", and no '
            "confidence. Then prove the limits at the design that it chooses, by probability() or by run --set, with "
            "lipschitz or confidence. That run draws afresh, as it must: draws that chose a design cannot also test it."
        )
    if options.lipschitz is None and options.confidence is None and options.method != "sampling":
        raise ValueError(
            f"With a guessed Lipschitz constant, the method {options.method!r} would guarantee nothing of a curve. "
            'State lipschitz or confidence, or use method="kriging" for an estimate.'
        )
    return True


def _pointwise_job(
    question: DesignQuestion,
    asking: Callable[[Question], Asked],
    space: DesignSpace,
    is_guaranteed: bool,
    is_a_list: bool,
) -> Job:
    """Return the job that asks for each event's probability at each node, as a question of its own."""
    nodes, every = question.values or tuple(first_nodes(space)), []
    if len(nodes) < 2:
        raise ValueError("A curve needs two values or more in at. For one design, ask for its probability.")
    for event, limit in zip(question.events, question.limits, strict=True):
        asked = asking(Event(event=event))
        if asked.options.known is not None:
            raise ValueError(
                "known serves a curve only with kriging's one surrogate. Leave it out; a journal is reused."
            )
        # With a tolerance the whole curve is wanted, so a verdict must not end the calls for a node.
        stops_at_a_verdict = asked.options.tol is None and asked.options.rtol is None
        changes: dict[str, Any] = dict.fromkeys(LIMITS)
        changes[LIMITS[question.is_at_least]] = limit if stops_at_a_verdict else None
        asked = asked.with_options(**changes, **({} if is_guaranteed else {"method": "kriging"}))
        # The user's function may update one object for each design, and return that each time.
        every += [asked._replace(law=private_copy(asked.law.stated_at((x,)))) for x in nodes]
    return shared_job(every, partial(_joined, question, space.names[0], nodes, is_a_list))


def _split(is_a_list: bool, results: Sequence[Record]) -> Answers:
    """Return the result of the one inquiry or, for a list of events, a result for each of its curves."""
    result = replace(results[0], at_most=None, at_least=None)
    return Several(replace(result, curves=(each,), event=each.event) for each in result.curves) if is_a_list else result


def _joined(
    question: DesignQuestion, parameter: str, nodes: tuple[float, ...], is_a_list: bool, results: Sequence[Record]
) -> Answers:
    """Return a result with a curve for each event, from the `results` at that event's nodes."""
    joined = []
    for k, (event, limit) in enumerate(zip(question.events, question.limits, strict=True)):
        own = Several(results[k * len(nodes) : (k + 1) * len(nodes)])
        is_refuted, boxes = own.status == "refuted", np.array([each.box for each in own])
        is_guaranteed = all(each.guarantee != "none" for each in own)
        ranges = tuple(Range(math.nan, 0.0, 1.0) if is_refuted else Range(x.value, x.lower, x.upper) for x in own)
        checks = tuple(each.checked for each in own)
        curve = ProbabilityCurve(event, parameter, nodes, ranges, checks, limit, question.is_at_least, is_guaranteed)
        weakest = max(own, key=lambda each: ("certain", "confidence", "none").index(each.guarantee))
        is_constant = np.logical_and.reduce([~holds_several_doubles(*box) for box in boxes])
        joined.append(
            replace(
                weakest,
                curves=(curve,),
                value=math.nan,
                lower=min(each.lower for each in ranges),
                upper=max(each.upper for each in ranges),
                status=own.status,
                next_budget=None,
                box=np.array([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)]),
                law=None,
                lipschitz=_without_constants(weakest.lipschitz, is_constant),
                checked=sum(checks),
                is_searched=all(each.searched for each in own),
                rounding=max(each.rounding for each in own),
                repeats=max(each.repeats for each in own),
                notes=tuple(dict.fromkeys(note for each in own for note in each.notes)),
                plans=tuple({id(record): record for each in own for record in each.plans}.values()),
                at_most=None,
                at_least=None,
            )
        )
    return Several(joined) if is_a_list else joined[0]


def _without_constants(lipschitz: Any, is_constant: Sequence[bool]) -> Any:
    """Return the slopes of each part with no bound along the inputs that are constant within each design."""
    if isinstance(lipschitz, dict):
        return {part: _without_constants(own, is_constant) for part, own in lipschitz.items()}
    if not isinstance(lipschitz, tuple):
        return lipschitz
    return tuple((-math.inf, math.inf) if x else own for own, x in zip(lipschitz, is_constant, strict=False))
