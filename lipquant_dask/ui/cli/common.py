"""Helper functions that several subcommands share."""

from __future__ import annotations

import contextlib
import json
import logging
import shlex
from argparse import Namespace
from collections.abc import Collection, Iterator
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from ...common.options import DECLARED, POINT_SELECTION_OPTIONS
from ...results.analysis.tail import entries_in_brief, parts_of_a_shortfall
from ...results.display import designs, several, words
from ...results.display.interfaces import COMMAND_LINE
from ...storage.record import Designs, Record
from ...storage.results import plain
from ...storage.several import Answers, Several, each_of

if TYPE_CHECKING:
    from ..study.study import Study

#: These fields of a result are too large or too internal for the summary that --json prints.
OMITTED_FROM_SUMMARY = {"points", "values", "responses", "history", "law", "failures", "plans", "known_rows"}
OMITTED_FROM_SUMMARY |= {"gradients"}
OMITTED_FROM_SUMMARY |= {"scored", "repeats", "known_drawn", "accepts", "other_orders", "not_taken"}
OMITTED_FROM_SUMMARY |= {each.name for each in fields(Designs)}
#: These fields are in the summary of a curve or an optimum.
OF_DESIGNS = (
    "calls",
    "new_calls",
    "seconds",
    "method",
    "status",
    "guarantee",
    "confidence",
    "verdict",
    "checked",
    "notes",
)
#: These subcommands call the model, so their study must have one.
CALLING_COMMANDS = "check", "run", "slopes", "submit"


def study_of(args: Namespace, file: Path | None = None, **defaults: Any) -> Study:
    """Load the study that the arguments name, or else `file`. The flags override its options, as do the `defaults`."""
    from ..study.study import load_study

    overrides = {name: value for name, value in vars(args).items() if name in (*DECLARED, "event", "alpha", "curve")}
    if settings := getattr(args, "set", None):
        if len(dict(settings)) < len(settings):
            raise ValueError("--set gives one parameter twice. Give each once.")
        overrides["set"] = dict(settings)
    return load_study(
        file or args.study,
        defaults | overrides | ({"client": args.scheduler} if args.scheduler else {}),
        args.command in CALLING_COMMANDS,
    )


@contextlib.contextmanager
def connect_to_scheduler(args: Namespace) -> Iterator[Any]:
    """Yield a Dask client that is connected to the scheduler in the arguments, with any TLS files that they give."""
    from ...cluster.clients import connected, tls

    # These loggers would report a lost connection with tracebacks, and would report giving up on it.
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    given = args.tls_ca_file, args.tls_cert, args.tls_key
    if any(given) and not (args.tls_ca_file and args.tls_cert):
        raise ValueError("TLS needs --tls-ca-file and --tls-cert, and --tls-key unless the certificate holds the key.")
    with connected(args.scheduler, tls(*given) if any(given) else None, args.connect) as client:
        yield client


def json_summary(result: Answers) -> dict[str, Any]:
    """Return the main fields of the result, without its evaluations, as a dict that can be written as JSON.

    Several results are listed under "results", beside the fields of the whole run.
    """
    if isinstance(result, Several):
        whole = {name: getattr(result, name) for name in ("calls", "new_calls", "certified", "verdict", "status")}
        return whole | {"results": list(map(json_summary, result))}
    if designs.is_about_designs(result):
        whole = {name: getattr(result, name) for name in OF_DESIGNS} | {"failures": len(result.failures)}
        return plain(whole | _design_fields(result) | {"message": designs.message(result, COMMAND_LINE)})
    small = {each.name: getattr(result, each.name) for each in fields(result) if each.name not in OMITTED_FROM_SUMMARY}
    small["reliability_index"] = (index := result.reliability_index) and index._asdict()
    small |= {"failures": len(result.failures), "guarantee": result.guarantee, "verdict": result.verdict}
    if means := parts_of_a_shortfall(result):
        small |= {"contributions": means, "contributions_are_exact": means.exact}
    if shares := entries_in_brief(result):
        small["entries"] = shares
    return plain(small | {"message": words.message(result, COMMAND_LINE)})


def _design_fields(result: Record) -> dict[str, Any]:
    """Return the fields of the JSON summary that describe a curve, or the design that an optimisation chose."""
    if chosen := result.chosen:
        limits = [each._asdict() | {"verdict": each.verdict, "binds": each.binds} for each in chosen.limits]
        return {"parameters": chosen.parameters, "cost": chosen.cost, "limits": limits}
    curve = result.curves[0]
    return {
        "event": curve.event,
        "parameter": curve.parameter,
        "estimates": [{"at": x} | found._asdict() for x, found in zip(curve.nodes, curve.probabilities, strict=True)],
        "limit": curve.limit,
        "crossings": [each._asdict() for each in curve.crossings],
        "fragility": None if curve.why_no_fragility() else curve.fragility()._asdict(),
    }


def show(result: Answers, args: Namespace, out: TextIO) -> None:
    """Print a summary of the result as text or JSON, and note its verdict in `args` for the exit code."""
    args.verdict = result.verdict
    if args.json:
        print(json.dumps(json_summary(result), allow_nan=False), file=out)
    elif designs.is_about_designs(result):
        print(designs.summary(result, COMMAND_LINE), file=out)
    elif isinstance(result, Record):
        print(words.summary(result, COMMAND_LINE), file=out)
    else:
        print(several.summary(result, COMMAND_LINE), file=out)
    for each in () if args.json else each_of(result):
        if means := parts_of_a_shortfall(each):
            print(words.sentence_on_contributions(each, means), file=out)
        if shares := entries_in_brief(each):
            print(words.sentence_on_entries(shares), file=out)


def claims(result: Answers) -> str:
    """Return the answer and its bounds without the assumptions: a sentence for one result, and a table for several."""
    if designs.is_about_designs(result):
        return designs.tables_as_text(result)
    return words.claim(result) if isinstance(result, Record) else several.table_as_text(result)


def progress_file(journal: str) -> Path:
    """Return the path of the file in which a running study writes its progress for `lipquant status`."""
    return Path(f"{journal}.progress")


def report_advice(args: Namespace, without: Collection[str] = ()) -> str | None:
    """Return a line with the command that reports on this run, or None if no flag has changed the study's answer."""
    given = {name: vars(args).get(name) for name in (*POINT_SELECTION_OPTIONS, "event", "curve") if name not in without}
    given["alpha"] = ",".join(map(str, getattr(args, "alpha", ()))) or None
    flags = [f"--{name.replace('_', '-')}" + f"={x}" * (x is not True) for name, x in given.items() if x is not None]
    flags += [f"--set={name}={value}" for name, value in args.set or ()]
    command = shlex.join(["lipquant", "report", str(args.study), *flags])
    return f"lipquant: A report of this answer needs the same flags: {command}" if flags else None
