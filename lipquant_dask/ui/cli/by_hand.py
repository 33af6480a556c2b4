"""The subcommands ask and tell, for a study whose calls the user makes.

A *study* is the TOML file that describes the run. `ask` writes points to a CSV table, the user fills in the model's
responses, and `tell` stores those in the study's *journal*, the file of its calls.
"""

import itertools
import math
import os
import shlex
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from ...bounds.known_points import known_errors, last_digits
from ...campaign.job import Job
from ...campaign.manual import ManualDriver
from ...campaign.model_interface import responses_of
from ...campaign.told import Told
from ...common.arrays import Floats, holds_several_doubles
from ...common.codes import Types
from ...common.options import COUNT, DECLARED
from ...errors import CommandError, PendingError
from ...problem.formulas.formula import THE_NUMBER, Formula, elements_of, name_of
from ...problem.matching.known import FAILURE, VALUE
from ...results.result import as_result, with_partial_results
from ...storage.tables.asked import Filled, Layout, as_csv, read_filled
from .common import claims, show, study_of


def ask(args: Namespace, out: TextIO) -> None:
    """Write the study's next points as a CSV file, or print its result if the run has ended."""
    job, again = _job_with_a_journal(study_of(args).job), _command(args, "ask", "--pending")
    names = (args.study.with_suffix(f".points-{k}.csv") for k in itertools.count(1))
    layout, path = _layout(job), args.output or next(name for name in names if not os.path.lexists(name))
    if path.is_file() and path.stat().st_size:
        raise ValueError(f"{path} exists, and may hold values that have not been told. Name another file.")
    with with_partial_results():
        driver = ManualDriver(job)
        try:
            points = driver.pending() if args.pending else driver.ask(int(COUNT("--count", args.count)))
        except PendingError as error:
            error.add_note(f"To write the pending points again: {again}")
            raise
        if not points:
            print("No point is pending." if args.pending else "The run has ended, so no file was written.", file=out)
            return None if args.pending else show(as_result(driver.result()), args, out)
    types = getattr(job.f, "types", Types())
    table = as_csv(
        layout, ([number, *map(types.as_stated, itertools.count(), x.tolist())] for number, x in points.items())
    )
    # Excel reads a file as UTF-8 only if it has a byte-order mark.
    path.write_text(table, encoding="utf-8" if table.isascii() else "utf-8-sig")
    print(
        f"Wrote {len(points):,} point(s) to {path}. Fill in {', '.join(layout.responses)}. "
        f"For a call that fails, write why under {FAILURE}.",
        file=out,
    )
    return print(f"Then: {_command(args, 'tell', str(path))}", file=out)


def tell(args: Namespace, out: TextIO) -> None:
    """Store the filled rows of a table that `ask` wrote, and print how the run stands."""
    study = study_of(args)
    job = _job_with_a_journal(study.job)
    filled = read_filled(args.table, _layout(job), study.decimal)
    calls = list(_calls_in(filled, job, args.table))
    with with_partial_results():
        new = (driver := ManualDriver(job)).tell(calls)
        counts = {"were told before": len(calls) - new, "are empty": len(filled.lines) - len(calls)}
        others = "".join(f" {count:,} row(s) {text}." for text, count in counts.items() if count)
        print(f"Stored {new:,} call(s).{others} {len(driver.pending()):,} point(s) are pending.", file=out, flush=True)
        result = as_result(driver.result())
    if result.status != "unfinished":
        return show(result, args, out)
    return print(f"So far: {claims(result)}\nNext: {_command(args, 'ask')}", file=out)


def _command(args: Namespace, name: str, *words: str) -> str:
    """Return the next command for the user to type. It repeats the flags that chose the question and the journal."""
    flags = [f"--set={parameter}={value!r}" for parameter, value in args.set or ()]
    for key, value in vars(args).items():
        if key in (*DECLARED, "event", "alpha", "curve"):
            text = ",".join(map(repr, value)) if key == "alpha" else value
            flags.append(f"--{key.replace('_', '-')}" + f"={text}" * (value is not True))
    return shlex.join(["lipquant", name, str(args.study), *words, *flags])


def _job_with_a_journal(job: Job) -> Job:
    """Return the job, or raise if its journal is turned off."""
    if not job.options.journal:
        raise ValueError("ask and tell keep the run in the study's journal, which is turned off. Turn it on.")
    return job


def _layout(job: Job) -> Layout:
    """Return the columns of the job's table. Raise if the formula uses an array whose entries the study omits."""
    wanted, declared = job.wanted, (responses_of(job.f) or () if job.wanted else ())
    if not isinstance(wanted, Formula):
        needed = [wanted or (VALUE if VALUE not in job.names else THE_NUMBER)]
    elif unlisted := [name for name in wanted.whole_arrays if not elements_of(name, declared)]:
        raise ValueError(
            f"The table needs a column for each entry of {unlisted[0]}. List them in a [model] table that names no "
            f'model, as in responses = ["{unlisted[0]}[0]", "{unlisted[0]}[1]"].'
        )
    else:
        needed = [name for name in wanted.responses if name not in wanted.whole_arrays]
    return Layout(job.names, job.problem.law.choices[: len(job.names)], tuple(dict.fromkeys([*declared, *needed])))


def _calls_in(filled: Filled, job: Job, path: Path) -> Iterator[Told]:
    """Yield the calls in the rows that have been filled in. A constant input may have been left out of the table."""
    box, listed = job.problem.box, _layout(job).responses
    names = [name_of(output) for output in job.outputs] if job.wanted else listed
    needed = [entry for name in names for entry in elements_of(name, listed) or [name]]
    for name, varies in zip(job.names, holds_several_doubles(*box), strict=False):
        if varies and name not in filled.inputs:
            raise ValueError(f"{path} has no column {name!r}. Keep the inputs, so that each row can be checked.")
    for name in (name for name in needed if name not in filled.responses):
        raise ValueError(f"{path} has no column {name!r}. Put the values under the heading that ask wrote.")
    columns = [filled.inputs.get(name, np.full(len(filled.lines), box[1, k])) for k, name in enumerate(job.names)]
    points = np.column_stack(columns)
    errors = {name: _errors_of(points, y, filled.places_of_zeros[name]) for name, y in filled.responses.items()}
    for row, (line, number, reason) in enumerate(zip(filled.lines, filled.ids, filled.failures, strict=True)):
        place = f"line {line} of {path}"
        cells: dict[str, Any] = {name: float(y[row]) for name, y in filled.responses.items() if not math.isnan(y[row])}
        if not cells and not reason:
            continue
        empty = [name for name in filled.responses if name not in cells]
        if reason and not empty:
            raise ValueError(f"In {place}, the call has both its values and a failure. Empty one or the other.")
        if not reason and (gaps := [name for name in empty if name in needed]):
            raise ValueError(f"In {place}, {gaps[0]} is empty. Fill it in, or write why it failed under {FAILURE}.")
        value = (
            CommandError(reason) if not cells else cells | dict.fromkeys(empty if reason else (), CommandError(reason))
        )
        own = {name if job.wanted else THE_NUMBER: float(each[row]) for name, each in errors.items()}
        yield Told(
            place,
            points[row],
            next(iter(cells.values())) if cells and not job.wanted else value,
            int(number) if number.is_integer() else 0,
            own,
        )


def _errors_of(points: Floats, values: Floats, place_of_zeros: float) -> Floats:
    """Return a bound on the rounding of each value in a column. No call of f can show that a short one is exact."""
    if not np.nan_to_num(values).any():  # Zeros have no significant digits, so only their text shows a precision.
        return np.full(len(values), place_of_zeros)
    errors, is_filled = known_errors(True, points, values), ~np.isnan(values)
    errors[is_filled] = np.maximum(errors[is_filled], last_digits(values[is_filled], accidents=0))
    return errors
