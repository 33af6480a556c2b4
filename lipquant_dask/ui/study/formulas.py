"""Reads the Lipschitz constants and the error bounds that a study states for the parts of a formula.

A *study* is the TOML file that describes a run, and `top` is its top level. A formula's *parts* are its subexpressions,
such as the model's responses.
"""

import contextlib
import json
import logging
from collections.abc import Iterable
from typing import Any

from ...common.text import are_two_symbols, match
from ...errors import FormulaError
from ...problem.formulas.formula import Formula
from ...problem.matching.parts import is_by_response
from ...problem.questions import listed
from .inputs import lipschitz_of
from .section import Section

log = logging.getLogger("lipquant_dask")


def names_in_formulas(*texts: Any) -> set[str]:
    """Return the names that appear in these formulas.

    A text that is only a name is skipped. An invalid formula is skipped too, since its error is reported later.
    """
    names = set[str]()
    for text in texts:
        with contextlib.suppress(FormulaError):
            names.update(Formula.of(text).places if isinstance(text, str) and not text.isidentifier() else ())
    return names


def names_asked_in(top: Section) -> list[str]:
    """Return the study's own responses and events as they are written, and the names that appear in them."""
    stated = {key: top.entries.get(key) for key in ("event", "response")}
    asked = [x for key, own in stated.items() for x in listed(key, own) or [own] if isinstance(x, str)]
    return [*asked, *sorted(names_in_formulas(*asked))]


def table_for(top: Section, response: str) -> str | None:
    """Return the NAME of the table [responses.NAME] that belongs to this response, or None if it has none.

    The names may differ in case, unless that could make them two responses: as for T and t, or if the study's own
    question uses the table's spelling.
    """
    written = list(top.child("responses").names)
    if (place := match(response, written)) is None:
        return None
    is_anothers = are_two_symbols(response, name := written[place]) or name in names_asked_in(top)
    return name if name == response.strip() or not is_anothers else None


def options_for_formula(
    top: Section, formula: Formula, is_as_written: bool, names: tuple[str, ...], own: tuple[str, ...]
) -> dict[str, Any]:
    """Return the options `lipschitz` and `f_error` for a formula, from the top level and the [responses] tables.

    A Lipschitz constant at the top of the file applies only to the event or response that the file itself names.
    `is_as_written` says that no command-line flag has replaced that event or response. `names` are the model's inputs,
    and `own` are the inputs that only the formula uses.
    """
    tables, responses = top.child("responses"), [name for name in formula.responses if name not in names + own]
    owners = {table_for(top, name): name for name in responses}
    spelt = {name if name in responses else owners.get(name, name): tables.child(name) for name in tables.names}
    slopes = {x: lipschitz_of(top, table, names, own) for x, table in spelt.items() if "lipschitz" in table.entries}
    if is_by_response(stated := top.entries.get("lipschitz"), names + own, responses):
        parts = top.child("lipschitz")
        at_the_top = {x: lipschitz_of(top, parts.as_the_key(x, "lipschitz"), names, own) for x in parts.names}
    else:
        stated = lipschitz_of(top, tables.child(""), names, own)
        whose = _response_of_the_files_question(top, names + own)
        if is_as_written and stated is not None and whose is None and isinstance(top.entries.get("event"), list):
            raise top.error("The events have several responses. State lipschitz under [responses.NAME].", "lipschitz")
        whose = "" if is_as_written else whose
        at_the_top = {} if stated is None or whose is None else {whose: stated}
        if stated is not None and whose is None:
            log.warning(
                "The study's lipschitz is for its own formula, and is not used. State it under [responses.NAME]."
            )
    if "" in at_the_top and slopes:
        raise top.error("lipschitz is given by response too, so say whose this is.", "lipschitz")
    errors = {name: table.entries["f_error"] for name, table in spelt.items() if "f_error" in table.entries}
    for name in errors.keys() - set(responses):
        if _arrays_in(names_in_formulas(name) or [name]) & _arrays_in(responses):
            own_table = f"[responses.{json.dumps(responses[0])}]"
            raise spelt[name].error(f"f_error belongs to a response as the formula names it: {own_table}.", "f_error")
    if errors and (common := top.entries.get("f_error")) is not None:
        errors = (common if isinstance(common, dict) else dict.fromkeys(responses, common)) | errors
    lipschitz = at_the_top[""] if "" in at_the_top else at_the_top | slopes or None
    return {"lipschitz": lipschitz} | ({"f_error": errors} if errors.keys() & responses else {})


def _response_of_the_files_question(top: Section, inputs: tuple[str, ...]) -> str | None:
    """Return the response that the file's own question is about: "" if it names none, and None if that is unclear."""
    if "event" in top.entries:
        events = top.entries["event"]
        responses = names_in_formulas(*(events if isinstance(events, list) else [events])).difference(inputs)
        return responses.pop() if len(responses) == 1 else None
    response = top.entries.get("response", "")
    response = response[0] if isinstance(response, list) and len(response) == 1 else response
    return None if isinstance(response, list) or names_in_formulas(response) else response


def _arrays_in(responses: Iterable[str]) -> set[str]:
    """Return the names of these responses, with an array's name in place of each of its entries."""
    return {name.partition("[")[0] for name in responses}
