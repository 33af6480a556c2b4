"""Reads what a model declares before any call, such as its responses, and adapts the model to the inputs."""

import copy
import itertools
from typing import Any

from ..common.arrays import holds_several_doubles
from ..common.codes import Types
from ..common.fields import CODE, Formats, field
from ..errors import suggestion
from ..models.by_hand import ByHand
from ..models.calls.gradients import Differentiated
from ..models.calls.parcel import fingerprint
from ..models.command import Command
from ..models.function import Function, function_in, output_names
from ..models.server import UMBridge
from ..problem.problem import Problem


def formats_of(f: Any) -> Formats:
    """Return the format codes with which f writes each input to a file, or an empty tuple if it has none.

    A `Command` has such codes. A function that wraps a `Command` has them if the user has set its attribute `formats`.
    """
    formats = getattr(f, "formats", ())
    if not isinstance(formats, tuple) or not all(isinstance(codes, tuple) for codes in formats):
        return ()
    return formats if all(CODE.fullmatch(str(code)) for codes in formats for code in codes) else ()


def responses_of(f: Any) -> tuple[str, ...] | None:
    """Return the names of the responses that f declares, or None if only a call can reveal them."""
    if isinstance(f, Command | UMBridge | ByHand):
        return f.responses
    return names if len(names := output_names(f)) > 1 else None


def response_of(f: Any, response: str | None) -> str | None:
    """Return the name of the response to bound, or raise if `response` does not fit those that f declares."""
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


def adapted_to_inputs(
    f: Any, problem: Problem, names: tuple[str, ...], keywords: tuple[str, ...] | None, types: Types
) -> Any:
    """Return f as a model that receives its inputs by these `keywords`, and in these `types` if it can take them."""
    if isinstance(f, UMBridge):
        if types.has_text:
            raise ValueError(
                "A UM-Bridge model takes only numbers. Give the choice as numbers that stand for the texts."
            )
        return f
    for name, codes, own in zip(names, formats_of(f), problem.law.choices, strict=False):
        for code, text in itertools.product(codes, own):
            field(text, code, name)
    if isinstance(f, Command | Function):
        model = copy.copy(f)
    elif keywords or types.has_text:
        model = Function(f, names, keywords)
        vars(model)["fingerprint"] = fingerprint(f)
    else:
        return f
    model.types = types
    return model


def differentiated(f: Any, problem: Problem, keywords: tuple[str, ...] | None, gradient: bool) -> Differentiated | None:
    """Return the inputs along which f gives derivatives, or None if it gives none. Raise if it cannot give them."""
    if isinstance(f, Command) and not f.reads_a_gradient and gradient:
        raise ValueError("Say where the program's output has the gradient, with gradient_pattern or gradient_key.")
    if not gradient and not (isinstance(f, Command) and f.reads_a_gradient):
        return None
    if isinstance(f, ByHand):
        raise ValueError("Calls that are made by hand cannot be given a gradient. Leave gradient out.")
    own = function_in(f)
    if hasattr(own, "getGradient") and "FiniteDifference" in own.getGradient().getImplementation().getClassName():
        raise ValueError(
            "This OpenTURNS function has no gradient of its own. Its finite differences would make calls that the run "
            "cannot count or keep. Give the function a gradient, or leave gradient out."
        )
    names, law = problem.names[: problem.model_inputs], problem.law
    varies = holds_several_doubles(*problem.box)[: len(names)]
    if (is_discrete := (law.has_atoms | ~law.numbers)[: len(names)] & varies).any():
        raise ValueError(f"A gradient needs continuous inputs, and {names[is_discrete.argmax()]} is not. Leave it out.")
    return Differentiated(tuple(zip(names, keywords or names, strict=True)), tuple(varies.tolist()))


def takes_typed_inputs(f: Any) -> bool:
    """Return whether f receives each input separately in its own type, rather than all in one array of doubles."""
    return isinstance(f, Command) or (isinstance(f, Function) and f.keywords is not None)


def calling_convention_of(f: Any) -> str:
    """Describe how f receives its inputs. That is part of the model's identity, since its values may depend on it."""
    if not takes_typed_inputs(f):
        return "one array"
    kinds = dict.fromkeys(f.types.counts, ": int") | dict.fromkeys(f.types.booleans, ": bool")
    words = getattr(f, "keywords", None) or f.input_names
    return ", ".join(word + kinds.get(k, "") for k, word in enumerate(words))
