"""Runs a survey of the slopes of a job's model, wherever the job's calls run."""

from collections.abc import Sequence
from dataclasses import replace

from ..campaign.job import Job
from ..common.options import NOT_NEGATIVE
from ..methods.survey.method import survey_of, varying_inputs
from ..problem.evaluations import Evaluations
from ..results.slopes import Slopes, slopes_in
from ..storage.record import Watcher
from ..storage.several import each_of
from .placement import run_job

#: By default, the slopes that can be pasted are wider than the measured ones by this fraction of the steepest.
MARGIN = 0.1


def run_survey(job: Job, margin: float, watchers: Sequence[Watcher]) -> Slopes:
    """Measure the slopes of each output that the job's questions need, within the job's box and its budget."""
    outputs, margin = list(job.problem_by_output.values()), NOT_NEGATIVE("margin", margin)
    if (job.options.budget or 0) < (needed := 2 * len(varying_inputs(job.problem)) + 1):
        raise ValueError(
            f"A survey of these slopes needs a budget of at least {needed}, and does better with {5 * needed}."
        )
    job.instead, job.options = survey_of(outputs), replace(job.options, tol=None, rtol=None)
    result = each_of(run_job(job, watchers))[0]
    table = replace(result.table(), wanted=job.wanted)
    return slopes_in(result, [Evaluations(each, table) for each in outputs], margin)
