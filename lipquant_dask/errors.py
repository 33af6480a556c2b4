"""The exceptions of the package, and the records that describe a failed call of the model f."""

import difflib
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

#: These causes mean that the model itself failed. Only they, and a timeout if the user asks, let on_error="count" take
#: a failed call as lying in the tail.
OWN_CAUSES = ("exception", "value", "crash")
#: These causes mean that f returned an infinity. Each maps to the sign of that infinity.
INFINITIES = {"+inf": 1, "-inf": -1}
#: This cause means that a call was killed, ran out of memory or disk, could not start, or lost its worker or server.
SYSTEM = "system"
#: UNREADABLE means that the output is not a plain number. AMBIGUOUS means that the call can be interpreted in two ways,
#: so the run stops until the user resolves it.
UNREADABLE, AMBIGUOUS = "unreadable", "ambiguous"
#: INTERMITTENT means that f failed and then succeeded at the same point. MISSING means that a value is absent for no
#: known reason.
INTERMITTENT, MISSING = "intermittent", "missing"


class Fault(NamedTuple):
    """The reason why a call of f, or one of its responses, has no finite value.

    Only `cause` decides how the failure is treated. The message is for the user.
    """

    cause: str
    message: str
    traceback: str = ""
    #: If further calls confirmed that the fault is the model's own, this is a key for the model and the options under
    #: which they did so (see `campaign/confirmation.py`). Otherwise it is empty.
    confirmed: str = ""


#: This maps the name of each response (output) of one call to its value, or to the reason why it has none.
Responses: TypeAlias = dict[str, float | Fault]
#: This maps each response of one call to its derivative along each input, or to the reason why it has no gradient.
Gradients: TypeAlias = dict[str, tuple[float, ...] | str]


def cause_for(number: float) -> str:
    """Return the cause of the failure when f gives this NaN or infinity."""
    return "value" if math.isnan(number) else f"{number:+}"


def as_responses(values: Mapping[str, float]) -> Responses:
    """Convert a row of a result's responses to the responses of a call, with a `Fault` in place of each NaN."""
    return {name: Fault(MISSING, "f gave no finite number") if math.isnan(y) else y for name, y in values.items()}


@dataclass(frozen=True)
class Failure:
    """A call of f that gave no finite value, with its point and a cause from docs/reference/failed-calls.md."""

    point: tuple[float, ...]
    cause: str
    message: str
    traceback: str = ""
    confirmed: str = field(default="", compare=False)
    #: If the model has several responses, this holds all that the call returned.
    responses: Responses | None = field(default=None, compare=False)
    #: In a result, this is 1 or -1 if the bounds take the call as above or below every value, and 0 if they skip it.
    side: int = field(default=0, compare=False)

    @property
    def fault(self) -> Fault:
        return Fault(self.cause, self.message, self.traceback, self.confirmed)

    @property
    def fault_of_absent_responses(self) -> Fault:
        """Return the fault to assign to a response that the call did not return.

        That is the fault of the whole call, unless this belongs to another response and so says nothing of this one.
        """
        is_anothers = any(isinstance(x, Fault) and x[:2] == self.fault[:2] for x in (self.responses or {}).values())
        return Fault(MISSING, "f did not give this response") if is_anothers else self.fault

    def with_confirmation(self, terms: str) -> "Failure":
        """Return a copy of the failure with all its faults marked as confirmed under the key `terms`."""
        responses = self.responses and {
            name: entry._replace(confirmed=terms) if isinstance(entry, Fault) else entry
            for name, entry in self.responses.items()
        }
        return Failure(self.point, self.cause, self.message, self.traceback, terms, responses)


class GradientError(ValueError):
    """The gradient that f gives is missing, or disagrees with finite differences. The message names the input."""


class LipschitzError(Exception):
    """Two evaluations contradict the stated Lipschitz constant.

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
    """An external program failed, or wrote no number. The message is complete, so no traceback is shown."""

    def __init__(self, message: str, cause: str = "exception") -> None:
        super().__init__(message)
        self.cause = cause


class FormulaError(ValueError):
    """A formula cannot be parsed, or names a response that the model does not return."""


class JournalError(ValueError):
    """The journal is damaged, is in use, or belongs to another model. The file has not been changed."""


class NoiseError(ValueError):
    """f gave two different values at one point, though one call there was to serve several random draws."""

    @classmethod
    def at(cls, point: list[float], old: float, new: float) -> "NoiseError":
        """Return the error for a point at which f gave the value `old` and then the value `new`."""
        first, then = (f"gave {y!r}" if math.isfinite(y) else "failed" for y in (old, new))
        return cls(
            f"f does not repeat its values: at {point} it {first} and then {then}. "
            "So one call cannot serve every draw of that point. Add a seed to the inputs, lq.Seed() or "
            'law = "seed", and have f draw its noise from it. Or, if the noise is small, state f_error.'
        )


class PendingError(RuntimeError):
    """A campaign can give no further point until some of its pending points have been told. The run has not ended."""


class ClusterError(RuntimeError):
    """The cluster cannot be reached, or cannot load the model."""


class ConnectionLost(ClusterError):
    """The Dask scheduler has stopped responding."""


class ServerError(ClusterError):
    """A model's server cannot evaluate any point. No particular point is to blame, so this stops the run."""


def nearest(word: object, choices: Iterable[str]) -> str | None:
    """Return the choice of which `word` looks like a misspelling, or None if no choice is similar enough.

    With a lower cutoff for the similarity, "nominal" would pass for "min".
    """
    spellings = {choice.lower(): choice for choice in choices}
    return next(map(spellings.get, difflib.get_close_matches(str(word).lower(), spellings, n=1, cutoff=0.65)), None)


def suggestion(word: object, choices: Iterable[str]) -> str:
    """Return a sentence for an error about a misspelt `word`. It suggests the nearest choice, or lists some choices."""
    names = list(dict.fromkeys(choices))
    if meant := nearest(word, names):
        return f"Did you mean {meant!r}?"
    return f"Choose from {', '.join(names[:24])}{', ...' if len(names) > 24 else '.'}"
