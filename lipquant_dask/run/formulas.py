"""Whether a job has a formula."""

from typing import Any

from ..formulas.formula import Formula
from ..questions import Question
from .model_interface import responses_of


def formula_in(question: Question, response: str | None, f: Any) -> Formula | None:
    """Before its inputs are known. A `response` that is the name of one is no formula, whatever it looks like."""
    if (event := question.fields["event"]) is not None:
        if response is not None:
            raise ValueError("An event names its own responses. Leave response out.")
        return Formula.of(event)
    if response is None or response.isidentifier() or response in (responses_of(f) or ()):
        return None
    return Formula.of(response)


def may_be_a_name(question: Question, response: str | None, f: Any) -> bool:
    """Whether only a call can tell that `response` is no formula."""
    return question.fields["event"] is None and not (response or "f").isidentifier() and responses_of(f) is None
