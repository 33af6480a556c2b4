"""Turns a study, which is a TOML file that describes a run, into a `Job`, which is a validated request to run."""

import contextlib
import logging
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from ...campaign.job import Job
from ...cluster.batch import BatchCluster
from ...cluster.systems import KINDS
from ...common.arrays import holds_several_doubles
from ...common.options import COUNT
from ...common.text import normal
from ...errors import suggestion
from ...models.by_hand import ByHand
from ...problem.questions import ASKING
from .designs import design_keys
from .inputs import Inputs
from .keys import TOP_KEYS, portable_path
from .parameters import Parameters
from .questions import Questions, journal_path_in
from .section import Section

log = logging.getLogger("lipquant_dask")

#: This matches the words that are safe to put into a job script without quotes.
PLAIN_WORD = re.compile(r"[\w.,:@%+=/-]+")


@dataclass(frozen=True)
class Study:
    """A loaded study file: its title, its job, its inputs and any batch cluster to run it on."""

    title: str
    job: Job
    cluster: BatchCluster | None
    #: This says whether the journal, the file of the run's calls, was named by an absolute path or on the command line.
    #: Such a journal may be meant for storage that a cluster shares.
    shared_journal: bool
    inputs: Inputs
    #: This is the decimal mark of the study's tables, if it states one.
    decimal: str | None


@contextlib.contextmanager
def _without_repeated_warnings() -> Iterator[None]:
    """Log each warning only once, although each of a study's questions may cause it."""
    counts = Counter[str]()

    def is_new(record: logging.LogRecord) -> bool:
        counts[record.getMessage()] += 1
        return counts[record.getMessage()] == 1

    log.addFilter(is_new)
    try:
        yield
    finally:
        log.removeFilter(is_new)


@_without_repeated_warnings()
def load_study(file: Path, overrides: dict[str, Any], needs_a_model: bool = True) -> Study:
    """Read and validate a study file.

    `overrides` are options from the command line, which take precedence over the file's. They may include an `event`,
    a list of levels `alpha`, a dict `set` of parameters' values, and the name of the parameter for a `curve`.
    """
    top, folder = Section.read(file), file.absolute().parent
    top.allow(TOP_KEYS)
    overrides = dict(overrides)
    flags = {key: overrides.pop(key) for key in (*ASKING, "set", "curve") if key in overrides}
    parameters = Parameters(top, folder, flags.get("set", {}))
    design = design_keys(top, parameters, flags)
    top = top.with_entry("event", design.events) if design.events else top
    questions = Questions(top, parameters, design, {key: flags[key] for key in ASKING if key in flags}, overrides)
    if needs_a_model and isinstance(questions.model, ByHand):
        raise top.error(
            'Name the model: model = "file.py:function", or a [model] table with a command or a url. To make the calls '
            "yourself, use lipquant ask.",
            "model",
        )
    make_the_job = questions.job_maker()
    cluster = _read_cluster(top.child("cluster"), folder) if "cluster" in top.entries else None
    with top.blame():
        job = make_the_job()
        if isinstance(questions.model, ByHand) and any(each.problem.open_ended for each in job.requests):
            # Monotonicity alone cannot bound the effect of rounding an input, so ask for points that have few digits.
            box = job.problem.box
            questions.model.shorten_inputs(box, holds_several_doubles(*box) & ~job.problem.law.has_atoms)
            job = make_the_job()
    for request in job.requests:
        request.notes += parameters.sentences(design.varied)
    shared = "journal" in overrides or str(top.entries.get("journal")).startswith("/")
    return Study(questions.title(file.stem), job, cluster, shared, questions.inputs, top.typed("decimal", str))


def journal_path_of(file: Path) -> str | None:
    """Return the path of a study's journal, or None if it is turned off. The study's model need not be valid."""
    return journal_path_in(Section.read(file))


def has_samples(file: Path) -> bool:
    """Return whether a study's inputs are a table of samples. The study's model need not be valid."""
    return "samples" in Section.read(file).entries


def files_of(file: Path) -> list[Path]:
    """Return the paths of the study file, its tables, and the files and folders that its model lists.

    The study need not be valid, and the files need not exist.
    """
    try:
        entries = Section.read(file).entries
    except ValueError:
        return [file]
    model = (
        {str(key).lower(): x for key, x in entries["model"].items()} if isinstance(entries.get("model"), dict) else {}
    )
    stated = [entries.get("known"), entries.get("samples"), model.get("files"), model.get("templates")]
    lists = (each.values() if isinstance(each, dict) else each if isinstance(each, list) else [each] for each in stated)
    paths = [file.parent / portable_path(name) for each in lists for name in each if isinstance(name, str)]
    return [file, *(path for path in paths if path.resolve() != file.parent.resolve())]


def _read_cluster(table: Section, folder: Path) -> BatchCluster:
    """Return the batch cluster that the [cluster] table describes, after checking what goes into its job script."""
    table.allow([each.name for each in fields(BatchCluster)], TOP_KEYS)
    settings: dict[str, Any] = {"kind": "", "logs": "lipquant-logs"}
    for key, value in table.entries.items():
        with table.blame(key):
            if key in ("jobs", "cores", "calls", "dashboard"):
                settings[key] = COUNT(key, value)
            elif key in ("setup", "directives"):
                settings[key] = table.typed(key, tuple)
                if key == "directives" and not all(map(str.isprintable, settings[key])):
                    raise ValueError("Each directive is one line of a job script. Give several as a list.")
            else:
                settings[key] = table.typed(key, str).replace(" ", "") if key == "memory" else table.typed(key, str)
                if not PLAIN_WORD.fullmatch(settings[key]):
                    raise ValueError(f"{key} goes into a job script, so it must be one plain word, not {value!r}.")
    if (kind := normal(settings["kind"])) not in KINDS:
        raise table.error(f"kind cannot be {kind!r}. {suggestion(kind, KINDS)}", "kind")
    # A job script cannot quote this path. So if the full path would need quotes, the path is left relative to the
    # working folder.
    logs = str(folder / settings["logs"])
    settings |= {"kind": kind, "logs": logs if PLAIN_WORD.fullmatch(logs) else settings["logs"]}
    with table.blame():
        return BatchCluster(**settings)
