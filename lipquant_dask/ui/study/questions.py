"""Reads a study's questions, each with the model, the inputs and the options that apply to it.

In this module `top` is the top level of the file, and `own` is the table [responses.NAME] of the chosen response.
`is_as_written` means that no command-line flag has replaced the file's own event or response.
"""

import itertools
import json
import logging
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...campaign.designs import design_question, event_for, job_for_designs
from ...campaign.formulas import formula_in, may_be_a_response_name
from ...campaign.job import Job
from ...campaign.model_interface import responses_of
from ...campaign.several import Asked, job_for
from ...common.options import LIMITS, Options, checked
from ...common.platforms import full_path
from ...common.text import match, normal
from ...errors import FormulaError, suggestion
from ...methods.registry import is_verdict_without_method, method_named, options_not_accepted_by
from ...problem.formulas.formula import THE_NUMBER, Formula, elements_of
from ...problem.matching.known import Model
from ...problem.matching.parameters import Cost
from ...problem.matching.parts import is_by_response
from ...problem.questions import ASKING, OF_A_SHORTFALL, Question, listed, questions_of
from ...storage.tables.known import read_known
from .designs import DesignKeys
from .formulas import names_asked_in, names_in_formulas, options_for_formula, table_for
from .inputs import Inputs, lipschitz_of, missing_value_codes
from .keys import OPTIONS, RESPONSE_KEYS, TOP_KEYS, portable_path
from .model import coarse_of, model_of
from .parameters import Parameters
from .section import Section

log = logging.getLogger("lipquant_dask")


class Questions:
    """The questions of a study, with its `inputs` and its `model`.

    `flags` are the command line's own event or levels, and `overrides` are its options.
    """

    def __init__(
        self, top: Section, parameters: Parameters, design: DesignKeys, flags: dict[str, Any], overrides: dict[str, Any]
    ) -> None:
        self._top, self._parameters, self._design, self._flags = top, parameters, design, flags
        self._options, self.inputs = _read_options(top), parameters.inputs()
        self._options.setdefault("discrete", self.inputs.counts)
        with top.blame("response"):
            stated = top.entries.get("response")
            self._usual = usual = [checked("response", x) for x in listed("response", stated) or [stated]]
        self._responses = [None] if "event" in flags else [overrides["response"]] if "response" in overrides else usual
        self._overrides = _without(overrides, ["response"])
        self._lists_responses = self._responses is usual and isinstance(stated, list)
        folder = top.file.absolute().parent
        self.model = _read_model(top, self.inputs, folder, flags.get("event"), [*self._responses, *usual])
        if (coarse := coarse_of(top, tuple(self.model.input_names), folder)) is not None:
            self._options["coarse"] = coarse

    def title(self, default: str) -> str:
        """Return the title of the one response that is asked about, or else that of the study."""
        title = self._top.typed("title", str, default)
        return self._table_of(self._responses[0]).typed("title", str, title) if len(self._responses) == 1 else title

    def _table_of(self, response: str | None) -> Section:
        is_an_event = "event" in self._flags or "event" in self._top.entries
        return _response_table(self._top, response, responses_of(self.model), is_an_event)

    def _is_as_written(self, response: str | None) -> bool:
        return "event" not in self._flags and response in self._usual

    def job_maker(self) -> Callable[[], Job]:
        """Read the questions, and return a function that builds the job which answers them."""
        asked, is_a_list = list[tuple[Question, str | None]](), self._lists_responses
        for response in self._responses:
            own, is_as_written = self._table_of(response), self._is_as_written(response)
            questions, lists_several = _read_questions(self._top, own, self._flags, is_as_written)
            asked, is_a_list = asked + [(each, response) for each in questions], is_a_list or lists_several
        if not self._design.varied:
            return partial(job_for, list(itertools.starmap(self._asked, asked)), is_a_list)
        with self._top.blame("cost" if self._design.cost else "curve"):
            pairs = {event_for(*each): each for each in asked}
            limits = {event: Options.of({"budget": 1} | self._options_for(*x)).limits for event, x in pairs.items()}
            if len({name for each in limits.values() for name in each}) > 1:
                raise ValueError("The curves of one run take at_most or at_least, and not both.")
            space, cost = self._parameters.law_over(self._design.varied, self.inputs.names).space, self._design.cost
            question = design_question(
                {event: next(iter(own.values()), None) for event, own in limits.items()},
                any("at_least" in each for each in limits.values()),
                space,
                None if cost is None else Cost(cost, space, self._parameters.values),
                self._top.entries.get("at") if self._design.varied == (self._top.entries.get("curve"),) else None,
            )

        def asking(own: Question) -> Asked:
            return self._asked(own, None, *pairs.get(own.fields["event"], asked[0]))

        return partial(job_for_designs, question, asking, is_a_list and cost is None)

    def _options_for(self, question: Question, response: str | None) -> dict[str, Any]:
        """Return the options that the file and the flags give one question, with only the limit that applies to it."""
        table, limits = self._table_of(response), self._design.limits
        top, own = self._options, _read_options(table)
        if self._flags:  # The response's own limit, like the one at the top, is for a question that has been replaced.
            top, own = top | {name: own[name] for name in own.keys() & LIMITS}, _without(own, LIMITS)
        own |= {"at_most": limits[event]} if (event := question.fields["event"]) in limits else {}
        has_its_own = table.entries.keys() & ASKING and self._top.entries.keys() & ASKING
        is_the_tops = self._is_as_written(response) and not self._flags and not has_its_own
        merged = _merge_options(top, own, self._overrides, is_the_tops)
        return merged | {name: self._overrides[name] for name in LIMITS if name in self._overrides}

    def _asked(self, question: Question, response: str | None, *as_stated: Any) -> Asked:
        """Return the arguments for one question.

        If the question restates one of the file's as an event, `as_stated` are that question and its response.
        """
        top, inputs, names, usual = self._top, self.inputs, tuple(self.model.input_names), self._usual
        stated_question, stated_response = as_stated or (question, response)
        formula = _formula_of(top, question, response, self.model)
        others = tuple(name for name in inputs.names if name not in names and formula and name in formula.places)
        if formula:
            is_restated = question.fields["event"] and not stated_question.fields["event"]
            is_the_files = self._is_as_written(stated_response) and len(usual) == 1 and not is_restated
            slopes = options_for_formula(top, formula, is_the_files, names, others)
        else:
            slopes = {"lipschitz": _lipschitz_for_response(top, self._table_of(response), usual, response, names)}
        options = self._options_for(stated_question, stated_response) | slopes | {"response": response}
        if options.get("f_error") is None and responses_of(self.model) is None:
            _refuse_unconfirmed_errors(top)
        chooses_a_method = any((options | self._overrides).get(x) for x in ("method", "confidence", "lipschitz"))
        if self._design.is_about_designs and not chooses_a_method:
            options["method"] = "kriging"
        with top.blame():
            checked_options = _final_options(top, inputs, options, self._overrides)
        if checked_options.known_drawn and not self._parameters.are_as_stated:
            raise top.error(
                "The rows of known were drawn for the study's own design, and --set gives another. Leave known_drawn "
                "out.",
                "known_drawn",
            )
        varied, order = self._design.varied, names + others
        law = self._parameters.law_over(varied, order) if varied else inputs.in_order(order).law
        return Asked(self.model, law, question, checked_options, inputs.constants, others, inputs.names)


def _refuse_unconfirmed_errors(top: Section) -> None:
    """Raise if an `f_error` stands under a name that none of the study's own questions uses.

    This is for a question with no `f_error`, about a model that does not list its responses. The name may be a
    misspelling of that question's response, whose values would then be taken as exact.
    """
    tables, asked = top.child("responses"), names_asked_in(top)
    for name in tables.names:
        if "f_error" in tables.child(name).entries and match(name, asked) is None:
            raise tables.child(name).error(
                f"No question of the study uses {name!r}, so that name may be misspelt. Correct it. Or state f_error "
                "for the response that you ask about too, as 0 if its values are exact.",
                "f_error",
            )


def _final_options(top: Section, inputs: Inputs, options: dict[str, Any], overrides: dict[str, Any]) -> Options:
    """Return the validated options of one question, with the study's journal, its earlier runs and the flags."""
    options = options | {"journal": journal_path_in(top) or False}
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
        log.warning(
            "The study's lipschitz is %s's, and is not used. State one under [responses.%s].", whose, response or "NAME"
        )
        return None
    return lipschitz


def journal_path_in(top: Section) -> str | None:
    """Return the full path of the journal, which by default lies beside the study file, or None if it is turned off."""
    journal, folder = top.entries.get("journal", True), top.file.absolute().parent
    if isinstance(journal, bool):
        return str(folder / f"{top.file.stem}.journal.jsonl") if journal else None
    return full_path(portable_path(top.typed("journal", str)), folder)


def _read_known_table(top: Section, path: Path, account: list[str], model: Model) -> Any:
    """Read the table of earlier evaluations that the key `known` names.

    A constant that a parameter sets needs a column, since the rows may be of another design.
    """
    parameters, inputs = set(top.child("parameters").names), top.child("inputs")
    values = {name: inputs.child(name).entries.get("value") for name in inputs.names}
    are_set = [
        x for x, text in values.items() if isinstance(text, str) and parameters & {text, *names_in_formulas(text)}
    ]
    model = model._replace(constants=np.where(np.isin(model.names, are_set), np.nan, model.constants))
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
    own, written = table_for(top, response or ""), list(tables.names)
    if own is None and written and response is None:
        raise top.error(f'Say which response to bound, as in response = "{written[0]}".', "responses")
    return tables.child(own or "")
