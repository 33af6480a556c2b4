"""Turns a study, which is a TOML file that describes a run, into a `Job`, which is a validated request to run.

In this module `top` is the top level of the file, and `own` is the table [responses.NAME] of the chosen response.
`is_as_written` means that no command-line flag has replaced the file's own event or response.
"""

import contextlib
import json
import logging
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

from ...campaign.formulas import formula_in, may_be_a_response_name
from ...campaign.job import Job
from ...campaign.model_interface import responses_of
from ...campaign.several import Asked, job_for
from ...cluster.batch import BatchCluster
from ...cluster.systems import KINDS
from ...common.arrays import holds_several_doubles
from ...common.options import COUNT, LIMITS, Options, checked
from ...common.platforms import full_path
from ...common.text import match, normal
from ...errors import FormulaError, suggestion
from ...methods.registry import is_verdict_without_method, method_named, options_not_accepted_by
from ...models.by_hand import ByHand
from ...problem.formulas.formula import THE_NUMBER, Formula, elements_of
from ...problem.matching.known import Model
from ...problem.matching.parts import is_by_response
from ...problem.questions import ASKING, OF_A_SHORTFALL, Question, listed, questions_of
from ...storage.tables.known import read_known
from .formulas import names_in_formulas, options_for_formula
from .inputs import Inputs, inputs_of, lipschitz_of, missing_value_codes
from .keys import OPTIONS, RESPONSE_KEYS, TOP_KEYS, portable_path
from .model import model_of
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
    or a list of levels `alpha`.
    """
    top, folder = Section.read(file), file.absolute().parent
    top.allow(TOP_KEYS)
    options, inputs, overrides = _read_options(top), inputs_of(top, folder), dict(overrides)
    flags = {key: overrides.pop(key) for key in ASKING if key in overrides}
    with top.blame("response"):
        stated = top.entries.get("response")
        usual = [checked("response", x) for x in listed("response", stated) or [stated]]
    responses = [None] if "event" in flags else [overrides.pop("response")] if "response" in overrides else usual
    model = _read_model(top, inputs, folder, flags.get("event"), [*responses, *usual])
    if needs_a_model and isinstance(model, ByHand):
        raise top.error(
            'Name the model: model = "file.py:function", or a [model] table with a command or a url. To make the calls '
            "yourself, use lipquant ask.",
            "model",
        )
    options.setdefault("discrete", inputs.counts)
    asked, is_a_list, names = list[Asked](), responses is usual and isinstance(stated, list), tuple(model.input_names)
    for response in responses:
        own = _response_table(
            top, response, responses_of(model), is_an_event="event" in flags or "event" in top.entries
        )
        is_as_written = "event" not in flags and response in usual
        questions, lists_several = _read_questions(top, own, flags, is_as_written)
        merged = _merge_options(options, _read_options(own), overrides, is_as_written and not flags)
        for question in questions:
            formula = _formula_of(top, question, response, model)
            others = tuple(name for name in inputs.names if name not in names and formula and name in formula.places)
            if formula:
                slopes = options_for_formula(top, formula, is_as_written and len(usual) == 1, names, others)
            else:
                slopes = {"lipschitz": _lipschitz_for_response(top, own, usual, response, names)}
            with top.blame():
                checked_options = _final_options(top, inputs, merged | slopes | {"response": response}, overrides)
            law = inputs.in_order(names + others).law
            asked.append(Asked(model, law, question, checked_options, inputs.constants, others, inputs.names))
        is_a_list |= lists_several
    cluster = _read_cluster(top.child("cluster"), folder) if "cluster" in top.entries else None
    with top.blame():
        job = job_for(asked, is_a_list)
        if isinstance(model, ByHand) and any(each.problem.open_ended for each in job.requests):
            # Monotonicity alone cannot bound the effect of rounding an input, so ask for points that have few digits.
            model.shorten_inputs(box := job.problem.box, holds_several_doubles(*box) & ~job.problem.law.has_atoms)
            job = job_for(asked, is_a_list)
    shared = "journal" in overrides or str(top.entries.get("journal")).startswith("/")
    title = top.typed("title", str, file.stem)
    title = own.typed("title", str, title) if len(responses) == 1 else title
    return Study(title, job, cluster, shared, inputs, top.typed("decimal", str))


def _final_options(top: Section, inputs: Inputs, options: dict[str, Any], overrides: dict[str, Any]) -> Options:
    """Return the validated options of one question, with the study's journal, its earlier runs and the flags."""
    options = options | {"journal": _journal_path(top) or False}
    if file_of_runs := top.typed("known", str):
        path = top.file.absolute().parent / portable_path(file_of_runs)
        options["known"] = partial(_read_known_table, top, path, inputs.account)
        # Choose the envelope method, since the method "levels" would use only the known points that lie on its grid.
        if not {"method", "confidence"} & options.keys() and not is_verdict_without_method(options | overrides):
            options["method"] = "envelope"
    # A flag that chooses a method overrides the file's choice of another.
    if "confidence" in overrides:
        options.pop("method", None)
    if "method" in overrides:
        options = _without(options, options_not_accepted_by(overrides["method"]))
    if overrides.get("client"):
        options.pop("workers", None)
    return Options.of(options | overrides)


def _read_model(top: Section, inputs: Inputs, folder: Path, event: str | None, responses: list[str | None]) -> Any:
    """Return the study's model.

    A formula determines which inputs the model need not take, so an error in the formula is reported first.
    """
    if event is not None:
        Formula.of(event)
    with top.blame("event"):
        own_events = listed("event", top.entries.get("event")) or [top.entries.get("event")]
        for text in (text for text in own_events if isinstance(text, str)):
            Formula.of(text)
    try:
        return model_of(top, inputs.names, folder, names_in_formulas(event, *own_events, *responses))
    except ValueError:
        with top.blame("response"):  # A response that does not parse may be a name, so its error is reported only now.
            for text in (text for text in responses if text and any(name in text for name in inputs.names)):
                Formula.of(text)
        raise


def _formula_of(top: Section, question: Question, response: str | None, model: Any) -> Formula | None:
    """Return the formula of one of the study's questions, or None if it has none."""
    if question.fields["event"] and response and "response" not in top.entries:
        raise ValueError(f"--response needs an alpha or a threshold, under [responses.{json.dumps(response)}].")
    with top.blame("event" if question.fields["event"] else "response"):
        try:
            return formula_in(question, response, model)
        except FormulaError:
            if may_be_a_response_name(question, response, model):
                return None
            raise


def _merge_options(
    top: dict[str, Any], own: dict[str, Any], flags: dict[str, Any], is_as_written: bool
) -> dict[str, Any]:
    """Merge the file's top-level options with the response's, and keep only the limit that applies.

    A limit (`at_most` or `at_least`) applies only to the question for which it was stated. A limit in the command-line
    `flags` overrides the response's limit, and the response's limit overrides the one at the top of the file.
    """
    if flags.keys() & LIMITS:
        return _without(top | own, LIMITS)
    if is_as_written and not own.keys() & LIMITS:
        return top | own
    if top.keys() & LIMITS and not own.keys() & LIMITS:
        log.warning("The study's limit is for its own question, so there is no verdict. Give --at-most or --at-least.")
    return _without(top, LIMITS) | own


def _without(options: dict[str, Any], keys: Sequence[str]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if key not in keys}


def _lipschitz_for_response(
    top: Section, own: Section, usual: list[str | None], response: str | None, names: tuple[str, ...]
) -> Any:
    """Return the Lipschitz constant for this response, or None. `usual` are the responses that the file itself names.

    A constant that the file states for another response or for its event is ignored with a warning.
    """
    stated = top.entries.get("lipschitz", {})
    if "lipschitz" not in own.entries and response and is_by_response(stated, names, [response]) and response in stated:
        return lipschitz_of(top, top.child("lipschitz").as_the_key(response, "lipschitz"), names)
    lipschitz = lipschitz_of(top, own, names)
    if len(usual) > 1 and "lipschitz" not in own.entries and lipschitz is not None:
        raise top.error(f"The study has several responses. State lipschitz under [responses.{response}].", "lipschitz")
    is_anothers = usual[0] not in (None, response) or "event" in top.entries
    if is_anothers and "lipschitz" not in own.entries and lipschitz is not None:
        whose = usual[0] or "the event"
        log.warning("The study's lipschitz is %s's, and is not used. State one under [responses.%s].", whose, response)
        return None
    return lipschitz


def journal_path_of(file: Path) -> str | None:
    """Return the path of a study's journal, or None if it is turned off. The study's model need not be valid."""
    return _journal_path(Section.read(file))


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


def _journal_path(top: Section) -> str | None:
    """Return the full path of the journal, which by default lies beside the study file, or None if it is turned off."""
    journal, folder = top.entries.get("journal", True), top.file.absolute().parent
    if isinstance(journal, bool):
        return str(folder / f"{top.file.stem}.journal.jsonl") if journal else None
    return full_path(portable_path(top.typed("journal", str)), folder)


def _read_known_table(top: Section, path: Path, account: list[str], model: Model) -> Any:
    """Read the table of earlier evaluations that the key `known` names."""
    with top.blame("known"):
        return read_known(path, top.typed("decimal", str), account, model, missing_value_codes(top) or ())


def _read_questions(
    top: Section, own: Section, flags: dict[str, Any], is_as_written: bool
) -> tuple[list[Question], bool]:
    """Return the questions for one response, and whether they are a list.

    They are those in the command line's `flags`, or else in the response's table `own`, or else at the top of the file.
    If the top has below = true, a response with its own threshold must also state its own `below`.
    """
    if flags:
        return questions_of(**{key: x[0] if key == "alpha" and len(x) == 1 else x for key, x in flags.items()})
    asking = own if own.entries.keys() & ASKING else top
    if "threshold" in own.entries and "below" not in own.entries and top.entries.get("below"):
        raise own.error("The study has below = true. Say below = true or false for this threshold too.", "threshold")
    side = own if "below" in own.entries else asking
    asked = {key: asking.entries[key] for key in ASKING if key in asking.entries}
    with asking.blame(next(reversed(asked), None)):
        questions_of(**asked)
    places = {"below": side} | {key: own if key in own.entries else top for key in OF_A_SHORTFALL}
    for key, place in places.items():
        is_anothers = key in OF_A_SHORTFALL and place is top and not is_as_written
        if key in place.entries and is_anothers and "shortfall" in asked:
            log.warning(
                "The study's %s is for its own response, and is not used. State it under [responses.NAME].", key
            )
        elif key in place.entries and (place in (asking, own) or "shortfall" in asked):
            with place.blame(key):
                questions_of(**(asked := asked | {key: place.entries[key]}))
    return questions_of(**asked)


def _read_options(section: Section) -> dict[str, Any]:
    """Return the validated options of a run that this table sets, except `journal` and `response`."""
    options = {}
    for name in section.entries.keys() & set(OPTIONS) - {"journal", "response"}:
        with section.blame(name):
            value = section.entries[name]
            options[name] = checked(name, normal(value) if isinstance(value, str) else value)
            if name == "method":
                method_named(options[name])
    return options


def _response_table(
    top: Section, response: str | None, of_the_model: tuple[str, ...] | None, is_an_event: bool
) -> Section:
    """Validate all the tables [responses.NAME], and return that of the chosen response, which may be empty."""
    tables = top.child("responses")
    for name in tables.names:
        tables.child(name).allow(RESPONSE_KEYS, TOP_KEYS)
        is_a_part = not {*(of_the_model or [THE_NUMBER])}.isdisjoint(names_in_formulas(name)) or (
            is_an_event and (name == THE_NUMBER or elements_of(name, of_the_model or ()))
        )
        if of_the_model is not None and match(name, of_the_model) is None and not is_a_part:
            hint = suggestion(name, of_the_model) if of_the_model else "It gives one number."
            raise tables.error(f"The model has no response {name!r}. {hint}", name)
    if response is None and is_an_event:
        return tables.child("")
    if response is None and of_the_model and len(of_the_model) == 1:
        response = of_the_model[0]
    place = match(response or "", written := list(tables.names))
    if place is None and written and response is None:
        raise top.error(f'Say which response to bound, as in response = "{written[0]}".', "responses")
    return tables.child("" if place is None else written[place])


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
