"""The ways in which a call, or a run, can fail."""

import difflib
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

#: All that one call gave, by name: a finite number, or else why there is none.
Responses: TypeAlias = dict[str, float | str]


def as_responses(values: Mapping[str, float]) -> Responses:
    """From a row of a result, where nan stands for no number."""
    return {name: "f gave no finite number" if math.isnan(y) else y for name, y in values.items()}


#: The causes with which a model itself can fail.
OWN_CAUSES = ("exception", "value", "crash")
#: What a message says if it was not the model that failed: but what runs it, or our reading of what it gave.
#: Messages are all that every journal and export has kept of that.
NOT_THE_MODEL = re.compile(
    r"whole worker died|killed by signal (1|2|9|15) |exit code (-1|-2|-9|-15|137|143)\b|cannot be started"
    r"|connection to \S+ broke|MemoryError|No space left on device|Disk quota exceeded"
    r"|known has no value|^f gave no finite number|deck would round"
    r"|^f returned (?!None,|nan,|-?inf,)"
)


@dataclass(frozen=True)
class Failure:
    """A call that gave no value."""

    point: tuple[float, ...]
    #: "exception", "value" (not one finite number), "timeout" or "crash".
    cause: str
    message: str
    traceback: str = ""
    #: What the call gave for its other responses.
    responses: Responses | None = field(default=None, compare=False)

    def counts(self, causes: Iterable[str], side: int) -> bool:
        """Whether it is the model's own failure, by one of these causes. An infinity must have the sign of the tail."""
        is_safe = self.message.startswith("f returned -inf" if side > 0 else "f returned inf")
        return self.cause in causes and not is_safe and not NOT_THE_MODEL.search(self.message)


class LipschitzError(Exception):
    """Two evaluations refute the stated constant.

    Attributes
    ----------
    points : (2, d) array
    values : (2,) array
    slope : float
        The difference of the values over the Euclidean distance of the points.
    partial : Result
        All evaluations so far. It is not certified; ``partial.rebound(lipschitz=...)`` reuses it.
    """

    points: Any
    values: Any
    slope: float
    partial: Any


class EvaluationError(Exception):
    """f raised, crashed, timed out or gave something other than one finite number.

    Attributes
    ----------
    point : (d,) array
    traceback : str
        The traceback from the process that ran f, if there was one.
    partial : Result
        All evaluations so far, with the bounds of the last whole round.
    """

    point: Any
    traceback: str
    partial: Any


class CommandError(RuntimeError):
    """A program failed, or wrote no number. The message says all; a traceback would add nothing."""


class FormulaError(ValueError):
    """A formula cannot be read, or names what the model does not give."""


class JournalError(ValueError):
    """The journal is damaged, in use, or of another model. It has not been changed."""


class NoiseError(ValueError):
    """f gave two values at one point, where one was to serve several draws."""

    @classmethod
    def at(cls, point: list[float], old: float, new: float) -> "NoiseError":
        first, then = (f"gave {y!r}" if math.isfinite(y) else "failed" for y in (old, new))
        return cls(
            f"f does not repeat its values: at {point} it {first} and then {then}. "
            "So one call cannot serve every draw of that point. Add a seed to the inputs, lq.Seed() or "
            'law = "seed", and have f draw its noise from it. Or, if the noise is small, state f_error.'
        )


class ClusterError(RuntimeError):
    """The cluster cannot be reached, or cannot load the model."""


class ConnectionLost(ClusterError):
    """The scheduler has ceased to answer."""


class ServerError(ClusterError):
    """A model's server cannot serve at all. That is no fault of a point, so it stops the run."""


def nearest(word: object, choices: Iterable[str]) -> str | None:
    """The one of which `word` looks like a misspelling. Below this cutoff, "nominal" would pass for "min"."""
    spellings = {choice.lower(): choice for choice in choices}
    return next(map(spellings.get, difflib.get_close_matches(str(word).lower(), spellings, n=1, cutoff=0.65)), None)


def suggestion(word: object, choices: Iterable[str]) -> str:
    """The end of a message about a misspelt `word`: the nearest of `choices`, or else some of them."""
    names = list(dict.fromkeys(choices))
    if meant := nearest(word, names):
        return f"Did you mean {meant!r}?"
    return f"Choose from {', '.join(names[:24])}{', ...' if len(names) > 24 else '.'}"
