"""A study file as a job."""

import logging
import re
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

from ..cluster.batch import BatchCluster
from ..cluster.systems import KINDS
from ..errors import suggestion
from ..matching.known import Model
from ..methods.table import method_named, not_taken_by
from ..options import COUNT, Options, checked
from ..questions import Question, question_of
from ..run.job import Job
from ..run.model_interface import responses_of
from ..tables.known import read_known
from ..text import match
from .inputs import Inputs, inputs_of, lipschitz_of
from .keys import OPTIONS, RESPONSE_KEYS, TOP_KEYS, path_of
from .model import model_of
from .section import Section, normal

log = logging.getLogger("lipquant_dask")

#: What may go into a job script unquoted.
PLAIN_WORD = re.compile(r"[\w.,:@%+=/-]+")


@dataclass(frozen=True)
class Study:
    title: str
    job: Job
    cluster: BatchCluster | None
    #: Whether the journal was named by a full path or on the command line, so may be meant for a cluster.
    shared_journal: bool
    inputs: Inputs


def load_study(file: Path, overrides: dict[str, Any]) -> Study:
    """`overrides` are options from the command line, which win over the file's."""
    top, folder = Section.read(file), file.absolute().parent
    top.allow(TOP_KEYS)
    options, inputs = _options(top), inputs_of(top, folder)
    model = model_of(top, inputs.names, folder)
    options.setdefault("discrete", inputs.counts)
    usual = options.get("response")
    own = _own_keys(top, response := overrides.get("response", usual), responses_of(model))
    question = _question(top, own)
    options |= _options(own) | {"journal": _journal(top), "lipschitz": lipschitz_of(top, own, inputs.names)}
    if usual not in (None, response) and "lipschitz" not in own.entries and options["lipschitz"] is not None:
        log.warning("The study's lipschitz is %s's, and is not used. State one under [responses.%s].", usual, response)
        options["lipschitz"] = None
    if file_of_runs := top.typed("known", str):
        options["known"] = partial(_known, top, folder / path_of(file_of_runs), inputs.account)
        if not {"method", "confidence"} & options.keys():  # The level method would use only those on its grid.
            options["method"] = "envelope"
    # A flag that chooses a method sets aside the file's choice of another.
    if "confidence" in overrides:
        options.pop("method", None)
    if "method" in overrides:
        options = {key: value for key, value in options.items() if key not in not_taken_by(overrides["method"])}
    if overrides.get("client"):
        options.pop("workers", None)
    cluster = _cluster(top.child("cluster"), folder) if "cluster" in top.entries else None
    with top.blame():
        job = Job(model, inputs.law, question, Options.of(options | overrides), inputs.constants)
    shared = "journal" in overrides or str(top.entries.get("journal")).startswith("/")
    return Study(own.typed("title", str, top.typed("title", str, file.stem)), job, cluster, shared, inputs)


def journal_of(file: Path) -> str | None:
    """A study's journal, whatever the state of its model."""
    return _journal(Section.read(file))


def _journal(top: Section) -> str | None:
    journal, folder = top.entries.get("journal", True), top.file.absolute().parent
    if isinstance(journal, bool):
        return str(folder / f"{top.file.stem}.journal.jsonl") if journal else None
    return str(folder / path_of(top.typed("journal", str)))


def _known(top: Section, path: Path, account: list[str], model: Model) -> Any:
    with top.blame("known"):
        return read_known(path, top.typed("decimal", str), account, model)


def _question(top: Section, own: Section) -> Question:
    """`own` holds the keys of the chosen response. If it has a threshold, it must say for itself which side fails."""
    asking = own if {"alpha", "threshold"} & own.entries.keys() else top
    if "threshold" in own.entries and "below" not in own.entries and top.entries.get("below"):
        raise own.error("The study has below = true. Say below = true or false for this threshold too.", "threshold")
    side = own if "below" in own.entries else asking
    with asking.blame("alpha" if "alpha" in asking.entries else "threshold"):
        question_of(asking.entries.get("alpha"), asking.entries.get("threshold"))
    with side.blame("below"):
        return question_of(
            asking.entries.get("alpha"), asking.entries.get("threshold"), side.entries.get("below", False)
        )


def _options(section: Section) -> dict[str, Any]:
    options = {}
    for name in section.entries.keys() & set(OPTIONS) - {"journal"}:
        with section.blame(name):
            value = section.entries[name]
            options[name] = checked(name, normal(value) if isinstance(value, str) and name != "response" else value)
            if name == "method":
                method_named(options[name])
    return options


def _own_keys(top: Section, response: str | None, of_the_model: tuple[str, ...] | None) -> Section:
    """The table ``[responses.NAME]`` of the response, which may be empty."""
    tables = top.child("responses")
    for name in tables.names:
        tables.child(name).allow(RESPONSE_KEYS, TOP_KEYS)
        if of_the_model is not None and match(name, of_the_model) is None:
            hint = suggestion(name, of_the_model) if of_the_model else "It gives one number."
            raise tables.error(f"The model has no response {name!r}. {hint}", name)
    if response is None and of_the_model and len(of_the_model) == 1:
        response = of_the_model[0]
    place = match(response or "", written := list(tables.names))
    if place is None and written and response is None:
        raise top.error(f'Say which response to bound, as in response = "{written[0]}".', "responses")
    return tables.child("" if place is None else written[place])


def _cluster(table: Section, folder: Path) -> BatchCluster:
    table.allow([each.name for each in fields(BatchCluster)], TOP_KEYS)
    settings: dict[str, Any] = {"kind": "", "logs": "lipquant-logs"}
    for key, value in table.entries.items():
        with table.blame(key):
            if key in ("jobs", "cores", "calls"):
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
    # A job script cannot quote this path, so where the study's folder would need it, the logs go beside the run.
    logs = str(folder / settings["logs"])
    settings |= {"kind": kind, "logs": logs if PLAIN_WORD.fullmatch(logs) else settings["logs"]}
    with table.blame():
        return BatchCluster(**settings)
