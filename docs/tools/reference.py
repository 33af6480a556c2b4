"""Write the API reference from the docstrings, and the commands' reference from the parser.

Run `python docs/tools/reference.py` after changing either. The pages are committed, so that they can be read in a
clone, and a test checks that they are up to date.
"""

import argparse
import inspect
import re
import textwrap
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import lipquant_dask as lq
from lipquant_dask.cluster.detached import Run
from lipquant_dask.common.options import DECLARED
from lipquant_dask.ui.cli.arguments import exit_codes, parser

FOLDER = Path(__file__).parents[1] / "reference"
GENERATED = "<!-- docs/tools/reference.py writes this page. Edit the source, and run that script. -->"
#: This gives each part of the API page its public names. A name is followed by the methods that users call.
PARTS = {
    "Questions": ["quantile", "probability", "shortfall", "curve", "optimize", "slopes"],
    "Other ways to run": [
        "submit",
        "attach",
        "Run status result cancel forget",
        "Campaign ask tell pending result",
    ],
    "What a run returns": [
        "Result rebound comparisons design_points influence sensitivity entries contributions scenarios plot save load",
        "Results plot save load",
        "Curve at fragility plot save",
        "Curves",
        "Optimum",
        "Slopes",
    ],
    "Distributions": ["law", "Choice", "Joint", "Scenarios", "Seed"],
    "Models": ["Command", "UMBridge"],
    "Errors": ["LipschitzError", "EvaluationError", "GradientError", "PendingError"],
}
API_OPENING = """\
This page lists what `import lipquant_dask as lq` provides. [The how-to guides](../index.md#how-to-guides) show it in
use. Any name that is not listed here may change in a later release.

A bad argument raises `ValueError` or `TypeError` before f is called. Trouble with a cluster raises `RuntimeError`.
Messages go to the logger `lipquant_dask`."""
COMMANDS_OPENING = """\
The command `lipquant` runs [study files](studies.md). `python -m lipquant_dask` is the same command, and
`lipquant COMMAND --help` prints what stands here. A flag overrides the study's key of the same name."""


def prose(text: str) -> str:
    """Return docstring text as one line of Markdown."""
    return " ".join(text.replace("``", "`").split())


def table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    lines = [header := list(header), ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(prose(cell).replace("|", r"\|") for cell in line) + " |" for line in lines)


def entries(section: str) -> Iterator[tuple[str, str]]:
    """Yield the name and the description of each entry in a section of a NumPy docstring, except the run's options."""
    found = re.findall(r"^(\S.*)((?:\n +.*)*)", section, re.MULTILINE)
    for head, description in found:
        names, _, kind = head.partition(" : ")
        if not kind.startswith("default "):
            yield ", ".join(f"`{name}`" for name in names.split(", ")) + f": {kind}" * bool(kind), description
    if any(" : default " in head for head, _ in found):
        yield "`**options`", "See [the options](#options)."


def docstring_of(thing: Any) -> Iterator[str]:
    """Yield the paragraphs, tables and examples of a NumPy docstring, as Markdown."""
    opening, *sections = re.split(r"^(\w+)\n-+\n", inspect.getdoc(thing) or "", flags=re.MULTILINE)
    for paragraph in opening.strip().split("\n\n"):
        yield "\n".join(map(prose, re.split(r"\n(?=- )", paragraph)))
    for title, section in zip(sections[::2], map(str.strip, sections[1::2]), strict=True):
        if title == "Examples":
            yield f"```pycon\n{section}\n```" if section.startswith(">>>") else f"For example: {prose(section)}"
        elif title == "Returns":
            yield "**Returns:** " + prose(re.sub(r"[.]?(?:$|\n +)", ". ", section, count=1))
        else:
            yield table([title, "Meaning"], entries(section))


def call_of(name: str, thing: Any) -> str:
    """Return the signature, without annotations, and with the options that all questions share as ``**options``."""
    parameters = [each for each in inspect.signature(thing).parameters.values() if each.name != "self"]
    if set(DECLARED) <= {each.name for each in parameters}:
        parameters = [*parameters[: -len(DECLARED)], inspect.Parameter("options", inspect.Parameter.VAR_KEYWORD)]
    plain = inspect.Signature([each.replace(annotation=each.empty) for each in parameters])
    return f"```text\n{textwrap.fill(name + str(plain), 100, subsequent_indent='    ')}\n```"


def api_page() -> Iterator[str]:
    listed = {entry.split()[0] for part in PARTS.values() for entry in part}
    assert listed == {*lq.__all__, "Run"}, "PARTS must list every public name."
    yield from ("# Python API", GENERATED, API_OPENING)
    for title, part in PARTS.items():
        yield f"## {title}"
        for name, *members in map(str.split, part):
            thing = Run if name == "Run" else getattr(lq, name)
            is_made_by_users = title not in ("What a run returns", "Errors") and thing is not Run
            yield f"### {name}"
            if is_made_by_users:
                yield call_of(f"lq.{name}", thing)
            yield from docstring_of(thing)
            for member in members:
                method = getattr(thing, member)
                yield f"#### {name}.{member}"
                if callable(method):
                    yield call_of(member, method)
                yield from docstring_of(method)
        if title == "Questions":
            yield from ("## Options", "Every function above takes these keywords. Most are keys of a study too.")
            rows = ((f"`{name}`", f"`{x.default!r}`", x.metadata["help"]) for name, x in DECLARED.items())
            yield table(["Option", "Default", "Meaning"], rows)


def flag_row(action: argparse.Action) -> tuple[str, str]:
    value = "" if action.nargs == 0 else action.metavar or action.dest.upper()
    return f"`{', '.join(action.option_strings)} {value}".replace("` ", "`").strip() + "`", action.help or ""


def commands_page() -> Iterator[str]:
    yield from ("# Commands", GENERATED, COMMANDS_OPENING)
    (commands,) = (each.choices for each in parser()._actions if each.dest == "command")
    yield table(["Command", "What it does"], ((f"[`{x}`](#lipquant-{x})", commands[x].description) for x in commands))
    rows = {name: [flag_row(x) for x in each._actions if x.dest != "help"] for name, each in commands.items()}
    every = [row for own in rows.values() for row in own]
    shared = [row for row in dict.fromkeys(every) if every.count(row) > 2 and row[0].startswith("`--")]
    for name, own in rows.items():
        yield from (f"## lipquant {name}", commands[name].description)
        if particular := [row for row in own if row not in shared]:
            yield table(["Argument", "Meaning"], particular)
        if flags := [f"`{flag.strip('`').split()[0]}`" for flag, text in own if (flag, text) in shared]:
            yield f"It takes these [shared flags](#shared-flags): {', '.join(flags)}."
    yield from ("## Shared flags", table(["Flag", "Meaning"], shared))
    yield from ("## Exit codes", table(["Code", "Meaning"], ((str(code), x) for code, x in exit_codes().items())))


def pages() -> dict[Path, str]:
    """Return the text of each generated page, by its path."""
    generated = {"api.md": api_page(), "commands.md": commands_page()}
    return {FOLDER / name: "\n\n".join(parts) + "\n" for name, parts in generated.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
