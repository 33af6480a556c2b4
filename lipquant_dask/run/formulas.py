"""Whether a job has a formula."""

from typing import Any

from ..errors import FormulaError
from ..formulas.formula import Formula
from ..questions import Question
from .model_interface import responses_of


def formula_in(question: Question, response: str | None, f: Any) -> Formula | None:
    """Before its inputs are known. A `response` that is the name of one is no formula, whatever it looks like."""
    if (event := question.fields["event"]) is not None:
        if response is not None:
            raise ValueError("An event names its own responses. Leave response out.")
        return Formula.of(event)
    declared = responses_of(f)
    if response is None or response.isidentifier() or response in (declared or ()):
        return None
    try:
        return Formula.of(response)
    except FormulaError:
        if declared:
            raise
        return None  # Only a call can tell whether it is a name.
