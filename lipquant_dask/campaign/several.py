"""Builds one job from several questions about the same model, so that they share a method, a box and their calls."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from ..common.options import Options
from ..problem.formulas.formula import Formula
from ..problem.questions import Question
from ..storage.record import Record
from ..storage.several import Several
from .campaign import Assembly
from .coarse import CoarseValues, blaming_the_coarse_model, options_for_the_coarse_model
from .job import Job
from .request import Request, Shared, wanted_by_all

#: Each question has its own bounds to compute in every round, so a run takes at most this many.
MOST_QUESTIONS = 200


class Asked(NamedTuple):
    """The arguments of a `Request` for one question."""

    f: Any
    law: Any
    question: Question
    options: Options
    constants: Any = ()
    own: Sequence[str] = ()
    written: Sequence[str] = ()

    def with_options(self, **changes: Any) -> "Asked":
        return self._replace(options=replace(self.options, **changes))


def job_for(asked: Sequence[Asked], is_a_list: bool) -> Job:
    """Return the job that answers these questions. Unless `is_a_list`, there is one, and the job gives one result."""
    if not is_a_list:
        return _with_coarse_model(Job(*asked[0]), asked)
    if len(asked) > MOST_QUESTIONS:
        raise ValueError(f"A run takes at most {MOST_QUESTIONS} questions, not {len(asked):,}. Use rebound for more.")
    keys = [(each.question, each.options.response) for each in asked]
    distinct = dict(zip(keys, asked, strict=True))
    return shared_job(list(distinct.values()), partial(_in_order, list(map([*distinct].index, keys))))


def _in_order(order: Sequence[int], results: Sequence[Record]) -> Several[Record]:
    return Several(results[k] for k in order)


def shared_job(asked: Sequence[Asked], assemble: Assembly) -> Job:
    """Return the job that answers these distinct questions, and gives their results to `assemble`."""
    # The question with the rarest tail needs the widest box, which then serves them all.
    shared = Shared(min((each.question for each in asked), key=lambda question: question.default_tail_mass(2)))
    events = filter(None, (each.question.fields["event"] for each in asked))
    shared = shared._replace(mentioned=tuple(name for text in events for name in Formula.of(text).places))
    requests = [Request(*each.with_options(known=None), shared=shared) for each in asked]
    method = _common_method(requests)
    _check_agreement(requests)
    first, *others = (each.with_options(method=method) for each in asked)
    if any(each.options.method != method for each in requests):
        requests[1:] = [Request(*each.with_options(known=None), shared=shared) for each in others]
    first = first.with_options(method=None) if requests[0].samples_by_default else first
    job = Job(*first, shared=shared._replace(wanted=wanted_by_all(requests)))
    job.further, job.assemble = [each.without_the_model() for each in requests[1:]], assemble
    return _with_coarse_model(job, asked)


def _with_coarse_model(job: Job, asked: Sequence[Asked]) -> Job:
    """Give the job the record of its coarse values, or a job that asks the coarse model the same questions."""
    if callable(source := job.options.coarse):
        own = [each._replace(f=source, options=options_for_the_coarse_model(each.options)) for each in asked]
        with blaming_the_coarse_model(own[0].options):
            job.coarse = shared_job(own, Several)
    elif source is not None:
        job.coarse = CoarseValues.of(source).record_for(job.names, job.outputs)
    return job


def _common_method(requests: Sequence[Request]) -> str:
    """Return the method for all the requests. The envelope method can serve any question that the level method can."""
    methods = {str(each.options.method) for each in requests}
    if len(methods) > 1 and methods != {"levels", "envelope"}:
        raise ValueError(
            "One method serves all of a run's questions, and by default these would take "
            f"{' and '.join(sorted(methods))}. State lipschitz for every response, or confidence, or the method."
        )
    return min(methods)


def _check_agreement(requests: Sequence[Request]) -> None:
    """Raise unless one call of the model serves all the requests in the same way."""
    first = requests[0]
    for other in requests[1:]:
        if other.names != first.names:
            raise ValueError(
                f"For one question the model would take {', '.join(first.names)}, and for another "
                f"{', '.join(other.names)}. Have f take its inputs by name."
            )
        if first.options.known_drawn and other.problem.root != first.problem.root:
            raise ValueError("known_drawn serves one response or event at a time. Leave it out, or ask for each alone.")
