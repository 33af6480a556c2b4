"""What a model says of itself before any call, and what it is told."""

from __future__ import annotations

import copy
import itertools
from typing import Any

import numpy as np

from ..calls.parcel import fingerprint
from ..codes import texts_of
from ..errors import suggestion
from ..fields import CODE, Formats, field
from ..models.command import Command
from ..models.function import Function, output_names
from ..models.server import UMBridge
from ..problem.problem import Problem


def formats_of(f: Any) -> Formats:
    """Those of a Command, or of a function that passes its point on to one and has been given them."""
    formats = getattr(f, "formats", ())
    if not isinstance(formats, tuple) or not all(isinstance(codes, tuple) for codes in formats):
        return ()
    return formats if all(CODE.fullmatch(str(code)) for codes in formats for code in codes) else ()


def responses_of(f: Any) -> tuple[str, ...] | None:
    """None where only a call can tell."""
    if isinstance(f, Command | UMBridge):
        return f.responses
    return names if len(names := output_names(f)) > 1 else None


def response_of(f: Any, response: str | None) -> str | None:
    """The one to bound."""
    names = responses_of(f)
    if names is None or response in names or (not names and response is None):
        return response
    if not names:
        raise ValueError(f"response is {response!r}, but the model reads one number. Name each, or leave that out.")
    if response is not None:
        raise ValueError(f"The model has no response {response!r}. {suggestion(response, names)}")
    if len(names) > 1:
        raise ValueError(f'The model gives {", ".join(names)}. Say which to bound, as in response = "{names[0]}".')
    return names[0]


def told_of_inputs(f: Any, problem: Problem, names: tuple[str, ...], is_named: bool) -> Any:
    """f as a model that is given whole-numbered inputs as integers and texts as they are, if it can take them.

    `is_named` says that the caller named the inputs in a dict of laws, or as f's parameters.
    """
    texts = texts_of(problem.law.choices)
    if texts and isinstance(f, UMBridge):
        raise ValueError("A UM-Bridge model takes only numbers. Give the choice as numbers that stand for the texts.")
    for name, codes, own in zip(names, formats_of(f), problem.law.choices, strict=False):
        for code, text in itertools.product(codes, own):
            field(text, code, name)
    if isinstance(f, Command | Function):
        model = copy.copy(f)
    elif (texts or is_named) and not isinstance(f, UMBridge):
        model = Function(f, names)
        vars(model)["fingerprint"] = fingerprint(f)
    else:
        return f
    counts = problem.lattice.whole_inputs() | problem.law.seeds | problem.whole_constants
    model.counts, model.texts = tuple(np.flatnonzero(counts & [not own for own in problem.law.choices]).tolist()), texts
    return model
