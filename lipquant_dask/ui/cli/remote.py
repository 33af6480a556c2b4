"""The subcommands for a run that another process drives: submit, status, result, cancel and forget.

A *study* is the TOML file that describes a run, and its *journal* is the file that stores the run's calls of the model.
A submitted, or *detached*, run continues on a cluster after the command has returned.
"""

import itertools
import json
import os
import shlex
import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any, TextIO

from ...cluster import detached, registry
from ...common.options import Options, checked
from ...results.display import words
from ...results.result import AnyResult, Result, as_result
from ...storage import journal as journal
from ...storage.access import is_being_written
from ...storage.outputs import check_replaceable
from ...storage.results import RESULT, plain, round_of
from ...storage.several import each_of
from ..study.study import journal_path_of
from .common import claims, connect_to_scheduler, progress_file, report_advice, show, study_of


def submit(args: Namespace, out: TextIO) -> None:
    """Start a study as a detached run on a cluster, and print the run's name."""
    study = study_of(args)
    job = study.job
    if job.options.journal and not study.shared_journal:
        # This journal is on the submitter's disk. Its contents are sent with the job, and the run does not write to it.
        path = Path(job.options.journal)
        if contents := journal.read(path, job.wanted):
            journal.check_model(contents.header, job.model(), job.names, path, job.options.same_model)
            if contents.table.holds_a_number and not job.options.same_model:
                job.provenance.refuse_a_certain_change(contents.header, contents.table, path)
            job.carried = contents
        job.options = replace(job.options, journal=None)
    with connect_to_scheduler(args) as client:
        name = detached.start(job, client, args.name, args.study, report_advice(args, ["journal"])).name
    print(
        json.dumps({"name": name, "journal": job.options.journal or None}) if args.json else f"Submitted {name}",
        file=out,
    )
    collect = shlex.join(["lipquant", "result", name, "--scheduler", args.scheduler, "--wait"])
    print(f"lipquant: To get its result and its calls: {collect}", file=sys.stderr)


def status(args: Namespace, out: TextIO) -> None:
    """Print the state and the progress of a local study, or of one or all of the runs on a scheduler."""
    if args.scheduler:
        with connect_to_scheduler(args) as client:
            names = [args.name] if args.name else detached.run_names(client)
            found = [detached.Run(name, client).status() for name in names]
    else:
        found = [_study_status(args, Path(args.name or "study.toml"))]
    if args.json:
        print(json.dumps(plain(found[0] if args.name or not args.scheduler else {"runs": found})), file=out)
        return
    for each in found:
        details = [words.progress_line(each.progress, live=each.state == "running")] if each.progress else []
        if each.saved or each.journal:
            details.append(f"Its calls are {f'saved in {each.saved}' if each.saved else f'kept in {each.journal}'}")
        print(
            f"{each.name}: {each.state}",
            *details,
            *(each.note or "").splitlines(),
            *filter(None, [each.error]),
            sep="\n  ",
            file=out,
        )
    if not found:
        print("This scheduler has no runs.", file=out)


def _study_status(args: Namespace, file: Path) -> detached.Status:
    """Return the status of a local study: from its progress file if it is running, or else from its stored calls."""
    if not file.exists():
        raise ValueError(f"There is no study file {file}. For a submitted run, give --scheduler.")
    job = study_of(args, file).job
    if not job.options.journal:
        raise ValueError(f"{file} has its journal turned off, so it leaves nothing to show.")
    path = Path(job.options.journal)
    running = is_being_written(path)
    if running:
        try:
            return detached.Status(str(file), "running", round_of(json.loads(progress_file(str(path)).read_bytes())))
        except (OSError, ValueError):
            pass  # There is no progress file yet, or the run was not started from the command line.
    contents = journal.read(path, job.wanted)
    if contents is None or not (contents.table.values or job.known.values):
        if running:
            return detached.Status(str(file), "running")
        if contents and contents.table.records_of("pending"):
            return detached.Status(str(file), "unfinished", note="No call has been told yet.")
        return detached.Status(str(file), "not started", note="If it was submitted to a cluster, give --scheduler.")
    result = as_result(job.replay())
    state = "running" if running else result.status if result.status in ("unfinished", "refuted") else "finished"
    shown: Any = next(each for each in each_of(result) if each.status == result.status)
    if result.status == "refuted":
        return detached.Status(str(file), state, None, shown.message)
    now = replace(shown.history[-1], calls=result.calls, busy=0, slots=0) if shown.history else None
    return detached.Status(str(file), state, now, note=None if isinstance(result, Result) else claims(result))


def result(args: Namespace, out: TextIO) -> None:
    """Print the result of a submitted run, or raise its error, and in either case save its calls locally."""
    if args.save:
        check_replaceable(args.save, RESULT)
    with connect_to_scheduler(args) as client:
        run = detached.Run(args.name, client, checked("reconnect", getattr(args, "reconnect", Options.reconnect)))
        outcome = run.outcome(None if args.wait else 0)
        try:
            if isinstance(outcome, Exception):
                raise outcome
            show(outcome, args, out)
        finally:
            if saved := _save_the_calls(run, outcome, args.into):
                print(f"lipquant: The run's calls are saved in {saved}", file=sys.stderr)
            if saved and (advice := run.advice):
                print(advice, file=sys.stderr)
            if args.save and isinstance(collected := getattr(outcome, "partial", outcome), AnyResult):
                collected.save(args.save)


def _save_the_calls(run: detached.Run, outcome: AnyResult | Exception, into: Path | None) -> Path | None:
    """Save the run's calls in a journal, and return the journal's path if they were saved.

    The calls go to `into` if it is given. Otherwise they go to the study's journal or, if that journal cannot take
    them, to a new file.
    """

    def new_file() -> Path:
        """Return an unused path for a journal that is named after the run."""
        paths = (Path(f"{run.name}{f'-{k}' * (k > 1)}.journal.jsonl") for k in itertools.count(1))
        return next(path for path in paths if not os.path.lexists(path))

    if not into and (study := run.study) and Path(study).is_file():
        try:
            return run.save(outcome, new_file, Path(own) if (own := journal_path_of(Path(study))) else None)
        except (ValueError, OSError) as error:
            print(f"lipquant: The study's journal cannot take the run's calls. {error}", file=sys.stderr)
    return run.save(outcome, new_file, into)


def cancel(args: Namespace, out: TextIO) -> None:
    """Stop a submitted run, or report that it had already ended."""
    with connect_to_scheduler(args) as client:
        run = detached.Run(args.name, client)
        state = run.status().state
        run.cancel()
        print(f"Cancelled {run.name}" if state in registry.UNDER_WAY else f"{run.name} had ended: {state}", file=out)


def forget(args: Namespace, out: TextIO) -> None:
    """Remove a submitted run that has ended from the scheduler's memory."""
    with connect_to_scheduler(args) as client:
        detached.Run(args.name, client).forget(args.force)
        print(f"Forgot {args.name}", file=out)
