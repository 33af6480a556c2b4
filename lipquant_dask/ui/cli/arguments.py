"""The arguments and exit codes of the `lipquant` command. A subcommand's module is imported only when it runs."""

import argparse
import contextlib
import importlib
import json
import logging
import math
import os
import re
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO

from ... import __version__
from ...campaign.signals import signals_as_interrupts
from ...common.options import DECLARED, LIMITS, POINT_SELECTION_OPTIONS
from ...errors import ClusterError, EvaluationError, LipschitzError, PendingError

#: Each entry gives exception types, their exit code and its meaning. The first entry that matches applies.
EXIT_CODES: list[tuple[type[BaseException] | tuple[type[BaseException], ...], int, str]] = [
    ((ValueError, TypeError), 2, "bad input"),
    (EvaluationError, 3, "the model failed"),
    (LipschitzError, 4, "the values refute the Lipschitz constant"),
    ((TimeoutError, PendingError), 6, "no result or no point yet"),
    ((ClusterError, OSError, MemoryError), 5, "trouble with the cluster, the disk or the memory"),
    (KeyboardInterrupt, 130, "interrupted"),
]
#: These are the exit codes of `run` and `result` when the verdict is not "holds".
VERDICT_CODES = {"fails": 7, "undecided": 8}
#: These are the example studies that `init` can write. Each name is a folder under `ui/starter/`.
STARTERS = {
    "slopes": "a Python model whose slopes are known",
    "program": "an external program with an input file",
    "rare": "a rare failure, with nothing known of the model",
}
STUDY_HELP = "The study file. The default is study.toml."
SCHEDULER_HELP = "A Dask scheduler: its connection file, its address, or kubernetes://NAMESPACE/SERVICE."
#: The values of these flags may begin with a minus sign, as -2e-4 and -gain do.
FLAGS_WITH_SIGNED_VALUES = ("--at-most", "--at-least", "--event", "--response")
#: This matches one or more of the levels of --alpha.
LEVELS = re.compile(r"[\d.,][\d.,eE+-]*")


def exit_codes() -> dict[int, str]:
    """Return the meaning of each exit code, in their order."""
    meanings = {0: "done", 129: "ended by SIGHUP", 143: "ended by SIGTERM"} | {code: x for _, code, x in EXIT_CODES}
    meanings |= {code: f'the verdict is "{verdict}"' for verdict, code in VERDICT_CODES.items()}
    return dict(sorted(meanings.items()))


def parser() -> argparse.ArgumentParser:
    """Build the argument parser of the `lipquant` command, with all its subcommands."""
    codes = ", ".join(f"{code} {meaning}" for code, meaning in exit_codes().items())
    top = argparse.ArgumentParser(
        prog="lipquant",
        description="Guaranteed bounds on a quantile of a costly model. To begin: lipquant init",
        epilog=f"Exit codes: {codes}.",
    )
    top.add_argument("--version", action="version", version=__version__)
    commands = top.add_subparsers(title="commands", dest="command", metavar="COMMAND", required=True)
    every = [name for name, option in DECLARED.items() if option.metadata["flag"]]

    def add(name: str, module: str, text: str, *, study: Sequence[str] | None = None) -> argparse.ArgumentParser:
        """Add the subcommand `name`, which the function of that name in `module` implements.

        If `study` is given, the subcommand takes a study file, and a flag for each option that `study` lists.
        """
        command = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        command.set_defaults(module=module, json=False, scheduler=None)
        if study is not None:
            command.add_argument("study", nargs="?", default="study.toml", type=Path, help=STUDY_HELP)
            _add_options(command, study)
        return command

    demo = add("demo", "demo", "Run the paper's two examples on local workers.")
    init = add("init", "local", "Write a small study and its model into this folder.")
    check = add("check", "local", "Validate a study, make one call, and show what the budget would cost.", study=every)
    run = add("run", "local", "Run a study, or resume it.", study=every)
    of_a_survey = [x for x in every if x not in (*LIMITS, "tol", "rtol", "method", "confidence", "side", "seed")]
    text = "Measure the model's slopes along each input, and try to refute those that the study states."
    slopes = add("slopes", "local", text, study=of_a_survey)
    text = "Widen each measured range by this fraction of its steepest slope. The default is 0.1."
    slopes.add_argument("--margin", type=float, default=argparse.SUPPRESS, help=text)
    by_hand = [*POINT_SELECTION_OPTIONS, "batch", "on_error", "same_model"]
    ask = add("ask", "by_hand", "Write the next points as CSV, for calls that you make yourself.", study=by_hand)
    tell = add("tell", "by_hand", "Read back the file that ask wrote, with the responses filled in.", study=by_hand)
    ask.add_argument("-n", "--count", type=int, default=16, help="Write at most this many points. The default is 16.")
    ask.add_argument("-o", "--output", type=_output_path, help="The CSV file. By default, a new one beside the study.")
    ask.add_argument("--pending", action="store_true", help="Write the pending points again, and no new ones.")
    tell.add_argument("table", type=Path, help="The CSV file that ask wrote, with the responses.")
    export = add("export", "local", "Write a study's evaluations as CSV.", study=["journal"])
    report = add("report", "local", "Write one HTML page from a study's journal.", study=POINT_SELECTION_OPTIONS)
    salvage = add("salvage", "local", "Keep the sound lines of a damaged journal.")
    submit = add(
        "submit", "remote", "Start a study on a cluster, and return.", study=[x for x in every if x != "workers"]
    )
    status = add("status", "remote", "Show how a study, or with --scheduler a submitted run, stands.")
    result = add("result", "remote", "Show the result of a submitted run, and save its calls.")
    cancel = add("cancel", "remote", "End a submitted run.")
    forget = add("forget", "remote", "Free a submitted run that has ended from the scheduler's memory.")
    cluster = add("cluster", "lasting", "Start a lasting cluster that admits only the holders of its connection file.")
    worker = add("worker", "lasting", "Add a worker to a lasting cluster.")
    cluster.add_argument(
        "--file",
        type=_output_path,
        default="scheduler.json",
        help="The connection file. The default is scheduler.json.",
    )
    cluster.add_argument(
        "--workers", type=int, help="The number of local workers, or 0. By default, one for each core."
    )
    cluster.add_argument("--interface", help="Listen on this network, such as ib0. By default, on loopback.")
    cluster.add_argument("--host", help="Listen at this address, in place of --interface.")
    cluster.add_argument("--port", type=int, default=0, help="The port. By default, a free one.")
    cluster.add_argument("--dashboard", type=int, metavar="PORT", help="Serve Dask's dashboard on loopback.")
    worker.add_argument("--slots", type=int, default=1, help="The number of calls at once. The default is 1.")
    forget.add_argument("--force", action="store_true", help="Forget it even if its calls have not been saved.")
    for command in (check, run, slopes, ask, tell, report, submit, status):
        text = "Ask for the probability of this event, in place of the study's question."
        (question := command.add_mutually_exclusive_group()).add_argument(
            "--event", default=argparse.SUPPRESS, help=text
        )
        text = "Ask for the quantiles at these levels, such as 0.5,0.9,0.99, in place of the study's question."
        question.add_argument(
            "--alpha", action="extend", type=_levels, default=argparse.SUPPRESS, metavar="LEVELS", help=text
        )
        text = "Give a parameter of the study this value, and run that one design. Repeat it for others."
        command.add_argument("--set", action="append", type=_setting, metavar="NAME=VALUE", help=text)
        text = "Give the probability as a curve over the range of this parameter."
        command.add_argument("--curve", default=argparse.SUPPRESS, metavar="NAME", help=text)
    _add_options(demo, ["workers"])
    _add_options(status, POINT_SELECTION_OPTIONS)
    _add_options(result, ["reconnect"])
    init.add_argument("folder", nargs="?", default=".", type=Path, help="The folder. By default, this one.")
    kinds = "; ".join(f"{name}: {text}" for name, text in STARTERS.items())
    init.add_argument(
        "--starter", choices=STARTERS, default="slopes", help=f"The example to write ({kinds}). The default is slopes."
    )
    salvage.add_argument("path", type=Path, help="The damaged journal.")
    export.add_argument("-o", "--output", type=_output_path, help="The CSV file. By default, standard output.")
    report.add_argument("-o", "--output", type=_output_path, help="The page. By default, NAME.html beside the study.")
    report.add_argument("--open", action="store_true", help="Show the page in a browser.")
    submit.add_argument("--name", help="The name of the run. By default, one is made up.")
    status.add_argument("name", nargs="?", help="A submitted run, by default all. With no --scheduler, a study file.")
    result.add_argument("--wait", action="store_true", help="Wait until the run ends.")
    result.add_argument(
        "--into", type=_output_path, metavar="JOURNAL", help="Save the calls here. By default, in the study's journal."
    )
    for command in (result, cancel, forget):
        command.add_argument("name", help="The name of the submitted run.")
    for command in (run, result):
        command.add_argument("--save", type=_output_path, metavar="FILE", help="Also write the whole result as JSON.")
    for command in (run, submit, status, result):
        command.add_argument("--json", action="store_true", help="Print one JSON object, and all else on stderr.")
    for command in (check, run, slopes, submit, status, result, cancel, forget, worker):
        needed = command in (submit, result, cancel, forget, worker)
        command.add_argument("--scheduler", metavar="ADDRESS_OR_FILE", required=needed, help=SCHEDULER_HELP)
        command.add_argument(
            "--connect", type=float, default=0, metavar="SECONDS", help="Wait this long for the scheduler to appear."
        )
        for flag in ("--tls-ca-file", "--tls-cert", "--tls-key"):
            command.add_argument(flag, metavar="FILE", help="This TLS file is for a scheduler of your own.")
    return top


def _output_path(text: str) -> Path:
    """Return the argument as a path, or raise unless it names a file in a folder that exists."""
    if not Path(text).parent.is_dir() or Path(text).is_dir():
        raise argparse.ArgumentTypeError(f"{text} must be a file in a folder that exists")
    return Path(text)


def _levels(text: str) -> list[float]:
    """Return the levels in an argument such as 0.5,0.9. A decimal comma is refused, since 0 is no level."""
    with contextlib.suppress(ValueError):
        if (levels := [float(each) for each in text.split(",") if each]) and all(0 < each < 1 for each in levels):
            return levels
    raise argparse.ArgumentTypeError(f"give levels between 0 and 1, such as 0.5,0.9,0.99, not {text!r:.60}")


def _setting(text: str) -> tuple[str, float]:
    """Return the name and the value in an argument such as size=1.9."""
    name, _, value = text.rpartition("=")
    with contextlib.suppress(ValueError):
        if name.strip() and math.isfinite(float(value)):
            return name.strip(), float(value)
    raise argparse.ArgumentTypeError(f"give a name and a number with a decimal point, as in size=1.9, not {text!r:.60}")


def _add_options(command: argparse.ArgumentParser, names: Sequence[str]) -> None:
    """Add a flag to the subcommand for each of these options of a run. A flag that is not given sets no attribute."""
    for name in names:
        kind, text = DECLARED[name].metadata["flag"], DECLARED[name].metadata["help"]
        how: dict[str, Any] = {"action": "store_true"} if kind is bool else {"type": kind}
        command.add_argument(f"--{name.replace('_', '-')}", default=argparse.SUPPRESS, help=text, **how)


@contextlib.contextmanager
def _reserved_stdout() -> Iterator[TextIO]:
    """Yield standard output for the command's own answer, and send what models and workers print to standard error."""
    sys.stdout.flush()
    encoding = sys.stdout.encoding if os.isatty(1) else "utf-8"  # On Windows a file would get a code page.
    with os.fdopen(os.dup(1), "w", encoding=encoding, errors="backslashreplace") as out:
        os.dup2(2, 1)
        try:
            yield out
        finally:
            sys.stdout.flush()
            os.dup2(out.fileno(), 1)


def _with_values_attached(words: Sequence[str]) -> list[str]:
    """Return the arguments with each value that begins with a minus sign joined to its flag, as argparse needs.

    The levels that follow --alpha are joined too, so that the name of the study may come after them.
    """
    joined: list[str] = []
    for word in words:
        if joined and joined[-1].startswith("--alpha") and LEVELS.fullmatch(word):
            joined[-1] += f"={word}" if joined[-1] == "--alpha" else f",{word}"
        elif (
            joined
            and joined[-1] in FLAGS_WITH_SIGNED_VALUES
            and word.startswith("-")
            and not word.startswith("--")
            and word != "-h"
        ):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `lipquant` command with these arguments, and return its exit code."""
    args = parser().parse_args(_with_values_attached(sys.argv[1:] if argv is None else argv))
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("lipquant: %(message)s"))
    logging.getLogger("lipquant_dask").addHandler(handler)
    args.verdict = None  # A subcommand that shows a result sets this, for the exit code.
    with contextlib.suppress(BrokenPipeError), _reserved_stdout() as out:
        try:
            with signals_as_interrupts():
                getattr(importlib.import_module(f".{args.module}", __package__), args.command)(args, out)
        except BaseException as error:
            code, meaning = next(((c, m) for kinds, c, m in EXIT_CODES if isinstance(error, kinds)), (None, ""))
            if code is None or isinstance(error, BrokenPipeError):
                raise
            _print_error(error, meaning, out if args.json else None)
            return {"SIGTERM": 143, "SIGHUP": 129}.get(str(error), code)
    return VERDICT_CODES.get(args.verdict or "", 0)


def _print_error(error: BaseException, meaning: str, json_out: TextIO | None) -> None:
    """Print the error and its notes on standard error, and as a JSON object on `json_out` if that is given."""
    message = "Interrupted." if isinstance(error, KeyboardInterrupt) else str(error) or f"Stopped by {meaning}."
    notes = [note for note in getattr(error, "__notes__", []) if ".partial" not in note]
    print(f"lipquant: {message}", *notes, sep="\n", file=sys.stderr)
    if json_out:
        record: dict[str, Any] = {"status": "error", "error": meaning, "message": message}
        if hasattr(error, "partial"):
            from .common import json_summary

            record["partial"] = json_summary(error.partial)
        print(json.dumps(record), file=json_out)
