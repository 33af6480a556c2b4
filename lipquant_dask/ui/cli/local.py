"""The subcommands that work on local files: init, check, run, slopes, export, report and salvage.

A *study* is the TOML file that describes a run, and its *journal* is the file that stores the run's calls of the model.
"""

import contextlib
import hashlib
import itertools
import json
import math
import shlex
import sys
import time
import webbrowser
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from functools import partial, reduce
from importlib import resources
from pathlib import Path
from typing import TextIO

from ...campaign.job import Job
from ...campaign.journal_vs_f import outcomes_at
from ...cluster.placement import run_job
from ...cluster.survey import MARGIN, run_survey
from ...common.arrays import holds_several_doubles, hull, row_keys
from ...errors import EvaluationError
from ...methods.probe import probe_for
from ...methods.registry import method_named
from ...methods.survey.method import varying_inputs
from ...models.calls.backend import Backend
from ...results.display import numbers
from ...results.display.designs import is_about_designs
from ...results.display.progress import watchers_for
from ...results.result import as_result
from ...storage import journal as journal
from ...storage.outputs import Kind, check_replaceable, write_output
from ...storage.record import Round, Watcher
from ...storage.results import RESULT, plain
from ...storage.several import Answers, each_of, with_fields
from ..study.study import Study, files_of, has_samples, journal_path_of, load_study
from .arguments import STARTERS
from .common import claims, connect_to_scheduler, progress_file, report_advice, show, study_of
from .export import as_csv, labels_by_point

#: `check` lists at most this many inputs, so that its output stays readable.
MAX_INPUTS_LISTED = 100
#: If the calls so far took this many seconds in all, loading the model may explain much of that. So `check` repeats its
#: call, and times it.
LOADING_SECONDS = 0.5, 120.0
#: By default, a survey of slopes makes this many calls for each input, and this many more.
SURVEY_CALLS = 12, 36
#: Each pattern recognises a file that we wrote earlier. Only a file of the same kind may be overwritten.
EXPORT = Kind("a table that export wrote", rb"(?:[^\n\"]|\"[^\"]*\")*+(?<=,failure,message)\n")
REPORT = Kind(
    "a report", rb'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">.*default-src \'none\'; img-src data:'
)
PROGRESS = Kind("a run's progress", rb'\{"calls": ')


def init(args: Namespace, out: TextIO) -> None:
    """Copy an example study and its model into a folder. Nothing is written if one of the files already exists."""
    folder = resources.files("lipquant_dask.ui") / "starter" / args.starter
    targets = [args.folder / name for name in sorted(each.name for each in folder.iterdir() if each.is_file())]
    for target in targets:
        if target.exists() or target.is_symlink():
            raise ValueError(f"{target} already exists, and nothing was written. Try: lipquant init NEW_FOLDER")
    args.folder.mkdir(parents=True, exist_ok=True)
    for target in targets:
        target.write_bytes((folder / target.name).read_bytes())
    print(f"Wrote {', '.join(map(str, targets))}: {STARTERS[args.starter]}.", file=out)
    for name in (name for name in STARTERS if name != args.starter):
        print(f"For {STARTERS[name]}: lipquant init NEW_FOLDER --starter {name}", file=out)
    print(f"Next: lipquant run {shlex.quote(str(args.folder / 'study.toml'))}", file=out)


def _describe_inputs(job: Job) -> list[str]:
    """Return a line for each input, with its range and any bounds on f's slope along it. A long list is truncated."""
    problem, names = job.problem, job.names + job.problem.formula_inputs
    box = reduce(hull, (each.problem.box for each in job.requests if each.problem.d == problem.d))
    lines = [f"{name}: {span}" for name, span in zip(names, numbers.spans(box, problem.law.choices), strict=True)]
    if isinstance(problem.constant, tuple) and not problem.formula:
        lines = [f"{line}, where {x}" for line, x in zip(lines, numbers.slopes(names, problem.constant), strict=True)]
    lines[len(job.names) :] = [f"{line}, used only by the formula" for line in lines[len(job.names) :]]
    return (
        [*lines[:MAX_INPUTS_LISTED], f"and {len(lines) - MAX_INPUTS_LISTED:,} more"]
        if len(lines) > MAX_INPUTS_LISTED
        else lines
    )


def check(args: Namespace, out: TextIO) -> None:
    """Validate a study, describe its inputs, make one trial call, and estimate the time that its budget would take."""
    study = study_of(args)
    job, options, method = study.job, study.job.options, method_named(str(study.job.options.method))
    print(f"{args.study} is valid. The model will be called within:", file=out)
    for line in _describe_inputs(job):
        print(f"  {line}", file=out)
    for formula in dict.fromkeys(each.problem.root for each in job.requests if each.problem.formula):
        print(f"The formula reads: {formula}", file=out)
    for line in study.inputs.account:
        print(line, file=out)
    if not method.draws_points and not job.problem.discrete:
        codes = job.problem.lattice.formats or [()] * len(job.names)
        between = (job.problem.law.has_atoms & holds_several_doubles(*job.problem.box))[: len(codes)] & [
            not x for x in codes
        ]
        if between.any() and job.problem.law.samples is None:
            names = ", ".join(itertools.compress(job.names, between))
            print(f"f will be called between the values of {names}. If it must not, set discrete = true.", file=out)
    if options.confidence is not None:
        level = numbers.percent(options.confidence)
        print(f"The bounds will hold with {level} confidence. Rarely, a call lies outside those ranges.", file=out)
    elif method.caveat:
        print("The estimate will have no guarantee. Its calls reach far out, to find rare failures.", file=out)
        print("If inputs are dependent, a call may lie outside these ranges.", file=out)
    elif (job.problem.law.samples or math.inf) <= (options.budget or 0) and not (options.tol or options.rtol):
        print("The budget covers the table, so the answer will be exact.", file=out)
    elif any(each.problem.constant is None for each in job.requests):
        print("Neither lipschitz nor confidence is stated, so the result will not be certified.", file=out)
        print("For an estimate with a likely range, use --method kriging.", file=out)
    slots = options.workers or 1
    if study.cluster and not options.workers and not args.scheduler:
        slots = study.cluster.slots
        script = study.cluster.job_script(options.resources)
        print(f"{study.cluster.jobs} job(s) like this will run:\n\n{script}", file=out)
        print(study.cluster.warning or "", file=out)
    out.flush()
    with contextlib.ExitStack() as stack:
        client = stack.enter_context(connect_to_scheduler(args)) if args.scheduler else None
        slots = max(sum(client.nthreads().values()), 1) if client else slots
        job.instead = probe_for(method, options.seed)  # The call goes into the journal like any other.
        job.afterwards = partial(_time_again, seconds := list[float]())
        one_call = replace(options, budget=1, tol=None, rtol=None, on_error="raise", count_timeouts=False)
        job.options = replace(one_call, client=client, workers=None, resources=options.resources if client else None)
        try:
            result = each_of(run_job(job))[0]
        except EvaluationError as error:
            if not (failures := error.partial.failures) or failures[-1].cause not in options.counted:
                raise
            point = numbers.named(error.partial.inputs(error.point))
            print(f"The trial call f({point}) failed: {failures[-1].message}", file=out)
            print('Under on_error = "count", such a call counts as lying in the tail.', file=out)
            print("If the design should not fail at that point, correct the model before you run it.", file=out)
            return
    calls = len(journal.stored(Path(options.journal), may_be_empty=True).table.keys) if options.journal else 1
    each = min([result.seconds / max(calls, 1), *seconds])
    source = "One call" if result.new_calls else "An earlier call"
    key, point = row_keys(result.points)[0], numbers.named(result.inputs(result.points[0]))
    print(f"{source} gives f({point}) = {job.known.responses.get(key, job.known.values[key])!r}.", file=out)
    if read_from := job.known.sources.get(key):
        print(f"That was read from:\n{read_from}", file=out)
    if result.new_calls and options.journal:
        print("That call is kept in the journal.", file=out)
    count = options.budget or 1000
    total = f"{numbers.duration(count * each)} of model time"
    shared = f", or at best {numbers.duration(count * each / slots)} on {slots} workers" if slots > 1 else ""
    what = f"Spending all {count} calls of the budget" if options.budget else "There is no budget. Each 1000 calls"
    loading = max(seconds, default=each) - each
    if loading > each:
        print(f"The model takes {numbers.duration(loading)} to load, in each process that calls it.", file=out)
    print(f"A call takes {numbers.duration(each)}. {what} would take {total}{shared}.", file=out)


def _time_again(seconds: list[float], backend: Backend, answers: Answers) -> None:
    """Put the times of a model's first and second call in `seconds`, if loading it may explain much of the first."""
    result = each_of(answers)[0]
    if LOADING_SECONDS[0] <= result.seconds <= LOADING_SECONDS[1]:
        seconds += [result.seconds] * (result.new_calls == 1)
        while len(seconds) < 2:
            seconds.append(outcomes_at(result.points[:1], backend)[0].seconds)


class _ProgressFile(Watcher):
    """A watcher that writes the run's progress to a file at most once a second, and deletes the file at the end."""

    def __init__(self, path: Path) -> None:
        self._path, self._last_write_time = path, 0.0

    def tick(self, now: Round) -> None:
        if time.monotonic() > self._last_write_time + 1:
            self._last_write_time = time.monotonic()
            with contextlib.suppress(OSError, ValueError):  # A full disk is better reported by the journal.
                check_replaceable(self._path, PROGRESS)
                self._path.write_text(json.dumps(plain(now)))

    def close(self) -> None:
        if self._last_write_time:
            with contextlib.suppress(OSError, ValueError):  # On Windows, a reader may have it open.
                check_replaceable(self._path, PROGRESS)
                self._path.unlink()


def run(args: Namespace, out: TextIO) -> None:
    """Run or resume a study, on a cluster if one is given, and print its result."""
    study = study_of(args)
    job, watchers = study.job, watchers_for(None)
    _check_output(args.save, RESULT, args.study, job.options.journal)
    if job.options.journal:
        if not Path(job.options.journal).exists():
            print(f"lipquant: Beginning a new journal, {job.options.journal}", file=sys.stderr)
        watchers.append(_ProgressFile(progress_file(job.options.journal)))
    with _on_its_cluster(study, args):
        show(result := run_job(job, watchers), args, out)
    if args.save:
        result.save(args.save)
    if job.options.journal and (advice := report_advice(args)):
        print(advice, file=sys.stderr)


@contextlib.contextmanager
def _on_its_cluster(study: Study, args: Namespace) -> Iterator[None]:
    """Give the study's job a client of the scheduler in the arguments, or of any cluster of its own."""
    job = study.job
    with contextlib.ExitStack() as stack:
        if args.scheduler:
            job.options = replace(job.options, client=stack.enter_context(connect_to_scheduler(args)))
        elif study.cluster and not job.options.workers:
            job.options = replace(job.options, client=stack.enter_context(study.cluster.running(job.options.resources)))
        yield


def slopes(args: Namespace, out: TextIO) -> None:
    """Measure the slopes of a study's model in the box of its certain bounds, and print them as lines of a study."""
    job = (study := study_of(args, method="envelope", set={}, budget=1)).job
    usual = SURVEY_CALLS[0] * len(varying_inputs(job.problem)) + SURVEY_CALLS[1]
    job.options = replace(job.options, budget=getattr(args, "budget", usual))
    with _on_its_cluster(study, args):
        print(run_survey(job, getattr(args, "margin", MARGIN), watchers_for(None)).text(for_a_study=True), file=out)


def export(args: Namespace, out: TextIO) -> None:
    """Write the evaluations in a study's journal as CSV, to a file or to standard output."""
    named = (
        args.study if args.study.suffix == ".jsonl" else getattr(args, "journal", None) or journal_path_of(args.study)
    )
    contents, labels = journal.stored(path := Path(named or "").expanduser()), {}
    try:
        if args.study.suffix != ".jsonl" and has_samples(args.study):
            labels = labels_by_point(load_study(args.study, {"budget": 1}, needs_a_model=False).job)
    except (ValueError, TypeError, OSError) as error:  # The calls can be exported even if the study is now invalid.
        print(f"lipquant: The rows' labels are left out. {error}", file=sys.stderr)
    table = as_csv(contents, labels)
    if args.output:
        # Excel reads a file as UTF-8 only if it has a byte-order mark.
        _check_output(args.output, EXPORT, args.study, path)
        write_output(args.output, table if table.isascii() else f"\ufeff{table}", EXPORT)
        print(f"Wrote {args.output}", file=out)
    else:
        out.write(table)


def report(args: Namespace, out: TextIO) -> None:
    """Write an HTML report from a study's journal, without calling the model."""
    from ...results.display.report import page

    study = study_of(args)
    target = args.output or args.study.with_suffix(".html")
    _check_output(target, REPORT, args.study, study.job.options.journal)
    files = [args.study, Path(study.job.options.journal or "")]
    digests = {path.name: hashlib.sha256(path.read_bytes()).hexdigest() for path in files if path.is_file()}
    result, inputs = as_result(study.job.replay()), study.inputs
    if is_about_designs(result):  # The report reads the correlations from one design's distribution.
        result = with_fields(result, law=inputs.in_order(each_of(result)[0].all_names).law)
    print("lipquant: Drawing the plots. That makes no call, but may take a minute.", file=sys.stderr)
    text = page(
        result,
        study.title,
        study.job.f.fingerprint,
        dict(zip(inputs.names, inputs.written, strict=True)),
        inputs.account,
        digests,
    )
    write_output(target, text, REPORT)
    print(f"Wrote {target}\n{claims(result)}", file=out)
    if args.open and not webbrowser.open(target.absolute().as_uri()):
        print("No browser was found here. Open that file yourself.", file=out)
    if result.calls > (study.job.options.budget or result.calls):
        print("The journal holds more calls than this budget. If run was given flags, give the same here.", file=out)


def _check_output(target: Path | None, kind: Kind, study: Path, journal: Path | str | bool | None) -> None:
    """Raise if writing to `target` would overwrite a file of another kind, or one of the study's own files.

    The study may read a table that `export` wrote earlier, so a file of the right kind is not always safe to replace.
    """
    if target is None:
        return
    studies = [study] if study.suffix != ".jsonl" else study.parent.glob("*.toml")
    own = [*(path for each in studies for path in files_of(each)), *([Path(str(journal))] if journal else [])]
    for path in own:
        is_linked = target.exists() and path.exists() and target.samefile(path)
        if is_linked or target.resolve().is_relative_to(path.resolve()):
            raise ValueError(f"{target} is the study, its journal or one of its inputs. Name another file.")
    check_replaceable(target, kind)


def salvage(args: Namespace, out: TextIO) -> None:
    """Repair a damaged journal by dropping its invalid lines, and keep the original as a backup."""
    kept, dropped, backup = journal.salvage(args.path)
    lines = f"Dropped line(s) {', '.join(map(str, dropped[:20]))}. The original is now {backup}."
    print(f"{args.path} holds {kept} evaluations. {lines if dropped else 'No line is damaged.'}", file=out)
