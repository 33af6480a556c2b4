"""What a model says of itself before any call, and what it is told."""

from __future__ import annotations

import copy
import numbers
from typing import Any

import numpy as np

from ..errors import suggestion
from ..fields import CODE, Formats
from ..models.command import Command
from ..models.function import NamedFunction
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
    return f.responses if isinstance(f, Command | UMBridge) else None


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


def told_of_counts(f: Any, problem: Problem) -> Any:
    """A copy that passes whole-numbered inputs on as integers, if f is of a kind that can."""
    counts = problem.lattice.whole_inputs() | problem.law.seeds
    if isinstance(laws := problem.source, list | tuple) and problem.law.samples is None and len(laws) == problem.d:
        counts |= [isinstance(law, numbers.Integral) for law in laws]
    if counts.any() and isinstance(f, Command | NamedFunction):
        f = copy.copy(f)
        f.counts = tuple(np.flatnonzero(counts).tolist())
    return f
