"""Every option of a run, declared once for the API, the study file, the command line and the manual."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Callable, Mapping
from dataclasses import Field, dataclass, field, fields
from typing import Any, Literal

from ..errors import OWN_CAUSES, suggestion

#: A check takes an option's name and value. It returns the value in its standard form, or raises.
Check = Callable[[str, Any], Any]
#: These options state a limit on the answer, for which the run gives a verdict.
LIMITS = ("at_most", "at_least")
#: These options decide which points a run asks for, so they are also needed to rebuild its result from its stored
#: calls.
POINT_SELECTION_OPTIONS = (
    "journal",
    "budget",
    "tol",
    "rtol",
    *LIMITS,
    "method",
    "confidence",
    "side",
    "seed",
    "response",
    "discrete",
)


def _number_check(least: float, whole: bool = False, strict: bool = False) -> Check:
    """Return a check for a finite number of at least `least`, or above it if `strict`, and an integer if `whole`."""

    def check(name: str, value: Any) -> float:
        kind = "a whole number" if whole else "a finite number"
        wanted = f"{name} must be {kind} {'above' if strict else 'of at least'} {least:g}, not {value!r:.80}."
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise TypeError(wanted)
        number = float(value)
        if not least <= number < math.inf or (strict and number == least) or (whole and number % 1):
            raise ValueError(wanted)
        return int(value) if whole else number  # type: ignore[call-overload]

    return check


def _choice_check(*choices: str) -> Check:
    """Return a check that accepts only these strings."""

    def check(name: str, value: Any) -> str:
        if not isinstance(value, str) or value not in choices:
            raise ValueError(f"{name} cannot be {value!r:.80}. {suggestion(value, choices)}")
        return value

    return check


def is_boolean(value: Any) -> bool:
    """Return whether the value is a Python or a NumPy boolean, without importing NumPy."""
    return type(value).__name__ == "bool"


def _check_boolean(name: str, value: Any) -> bool:
    if not is_boolean(value):
        raise TypeError(f"{name} must be true or false, not {value!r:.80}.")
    return bool(value)


def _check_journal(name: str, value: Any) -> str | Literal[False]:
    if value is False:
        return False
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise TypeError(f"{name} must be the path of a file, or False, not {value!r:.80}.")
    return os.path.expanduser(os.fspath(value))


def _check_name(name: str, value: Any) -> str:
    if not isinstance(value, str) or not value:
        raise TypeError(f"{name} must be a name, as text, not {value!r:.80}.")
    return value


def _check_resources(name: str, value: Any) -> dict[str, float]:
    if not isinstance(value, Mapping):
        raise TypeError(f'{name} must map names to amounts, as {{"GPU": 1}} does, not {value!r:.80}.')
    return {str(key): POSITIVE(f"{name}[{key!r}]", amount) for key, amount in value.items()}


def _check_progress(name: str, value: Any) -> Any:
    if not isinstance(value, bool) and not callable(value):
        raise TypeError(f"{name} must be True, False or a function of one round, not {value!r:.80}.")
    return value


def _check_probability(name: str, value: Any) -> float:
    if not POSITIVE(name, value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, as 0.95 does, not {value!r}.")
    return float(value)


def _check_finite(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be one number, not {value!r:.80}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value!r}.")
    return float(value)


def _check_f_error(name: str, value: Any) -> float | dict[str, float]:
    """Check a bound on the error of f's values: a non-negative number, or a dict of such numbers by response."""
    if not isinstance(value, Mapping):
        return _number_check(0)(name, value)
    return {str(key): _number_check(0)(f"{name}[{key!r}]", each) for key, each in value.items()}


COUNT, POSITIVE, NOT_NEGATIVE = _number_check(1, whole=True), _number_check(0, strict=True), _number_check(0)


def _option(default: Any, check: Check | None, text: str, study: bool = True, flag: type | None = None) -> Any:
    """Declare an option as a dataclass field with its default, its check and its help text.

    `study` says whether a study file may set it. `flag` is the type of its command-line flag, if it has one.
    """
    return field(default=default, metadata={"check": check, "help": text, "study": study, "flag": flag})


@dataclass(frozen=True)
class Options:
    """The validated options of a run. `lipschitz` and `known` are validated later, against the input distribution."""

    budget: int | None = _option(
        None,
        COUNT,
        "Use at most this many points, stored and failed ones included. With none, the level method stops at "
        "10,000,000, kriging at 1,000 and the others at 100,000.",
        flag=int,
    )
    tol: float | None = _option(None, POSITIVE, "Stop once upper - lower is at most this.", flag=float)
    rtol: float | None = _option(
        None, POSITIVE, "Stop once upper - lower is at most this fraction of the size of the value.", flag=float
    )
    at_most: float | None = _option(
        None,
        _check_finite,
        "Give a verdict on whether the answer is at most this, and stop once it is known.",
        flag=float,
    )
    at_least: float | None = _option(
        None, _check_finite, "Give a verdict on whether the answer is at least this.", flag=float
    )
    lipschitz: Any = _option(
        None,
        None,
        "A Euclidean Lipschitz constant, in the inputs' own units. Or a list, or a dict by name, with an entry for "
        "each input: a bound on the size of df/dxj, its range as a pair, or the word increasing or decreasing. "
        "For several responses, give a dict of these by response.",
    )
    method: str | None = _option(
        None,
        _check_name,
        "One of levels (the paper's), envelope (far fewer calls), sampling and kriging (an estimate of a rare tail). "
        "The default is levels. But it is sampling with confidence or with only a limit, and envelope with a formula, "
        "a shortfall, signs, discrete or a table.",
        flag=str,
    )
    confidence: float | None = _option(
        None, _check_probability, "Give bounds that hold with this probability, such as 0.95, for any f.", flag=float
    )
    side: str = _option(
        "both",
        _choice_check("both", "upper", "lower"),
        "With confidence: upper or lower gives that bound alone.",
        flag=str,
    )
    seed: int = _option(0, _number_check(0, whole=True), "With confidence or kriging: the seed of the draws.", flag=int)
    batch: int | None = _option(
        None,
        COUNT,
        "The number of points in each round, which then waits for the last, so that runs repeat exactly on any "
        "cluster. By default the rounds grow, and fill the cluster. The level method refuses it.",
        flag=int,
    )
    first_candidate: float | None = _option(
        None, POSITIVE, "The level method's first guess at a Lipschitz constant. By default, the first slope seen."
    )
    known: Any = _option(
        None,
        None,
        "Evaluations that you already have: (points, values), or a DataFrame or a dict of columns.",
        study=False,
    )
    known_drawn: bool = _option(
        False, _check_boolean, "With confidence: the rows of known are independent draws of the inputs, none left out."
    )
    f_error: float | dict[str, float] | None = _option(
        None,
        _check_f_error,
        "The values of f are right to within this, or a dict by response. By default, to the digits that they show.",
    )
    tail_mass: float | None = _option(
        None, POSITIVE, "The probability of unbounded inputs to leave outside the box, where f is unknown."
    )
    response: str | None = _option(
        None,
        _check_name,
        "The output of f to bound, or a formula of its outputs, or a list. The journal keeps all outputs.",
        flag=str,
    )
    discrete: bool = _option(
        False,
        _check_boolean,
        "Call f only at the values that a discrete input can take. The level method cannot.",
        flag=bool,
    )
    gradient: bool = _option(
        False, _check_boolean, "f returns (value, gradient). Kriging fits to both, and stated slopes are checked."
    )
    coarse: Any = _option(
        None,
        None,
        "With kriging or confidence: a cheaper model, or an earlier model's journal or result. It only chooses calls.",
        study=False,
    )
    coarse_budget: int | None = _option(None, COUNT, "Call the coarse model at most this many times.", flag=int)
    vectorized: bool = _option(False, _check_boolean, "f takes an (n, d) array and returns n values.")
    client: Any = _option(
        None,
        None,
        "A Dask Client, Cluster, address or scheduler file. By default the active one, else this process.",
        False,
    )
    workers: int | None = _option(None, COUNT, "Start this many local worker processes for the run.", flag=int)
    resources: dict[str, float] | None = _option(None, _check_resources, "Dask worker resources that each call needs.")
    reconnect: float = _option(
        600.0, _number_check(0), "Wait up to this many seconds for a scheduler that has stopped answering.", flag=float
    )
    journal: str | Literal[False] | None = _option(
        None,
        _check_journal,
        "A file that keeps each value as it arrives. Run again to resume. By default a private one is kept until the "
        "result is returned, and with False none.",
        flag=str,
    )
    same_model: bool = _option(
        False, _check_boolean, "Take the values of a journal or of known as this f's, with no check.", False, bool
    )
    retries: int = _option(0, _number_check(0, whole=True), "Try a failed call again up to this many times.", flag=int)
    timeout: float | None = _option(
        None, POSITIVE, "End a call, and its child processes, after this many seconds.", flag=float
    )
    on_error: str = _option(
        "raise",
        _choice_check("raise", "skip", "count"),
        "What a failed call does: raise (stop the run), skip (leave f unknown there) or count (lie in the tail).",
        flag=str,
    )
    count_timeouts: bool = _option(
        False, _check_boolean, "With on_error=count: a call that times out counts too.", flag=bool
    )
    retry_failed: bool = _option(False, _check_boolean, "Call f again where the journal holds a failure.", False, bool)
    isolate: bool = _option(
        False, _check_boolean, "Call f in a child process, so that a crash is a failed call.", False
    )
    progress: Any = _option(
        None,
        _check_progress,
        "By default a bar is shown, or in a log a line for each round. False is silent. A function is given each "
        "round, and stops the run if it returns True.",
        False,
    )

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> Options:
        """Return the options for these keyword arguments, after checking each one and their combination."""
        if unknown := [name for name in keywords if name not in DECLARED]:
            raise TypeError(f"There is no option {unknown[0]!r}. {suggestion(unknown[0], DECLARED)}")
        options = cls(**{name: checked(name, value) for name, value in keywords.items()})
        options._check_compatibility()
        return options

    @property
    def counted(self) -> tuple[str, ...]:
        """Return the causes of failure for which a failed call is taken as lying in the tail."""
        if self.on_error != "count":
            return ()
        return (*OWN_CAUSES, "timeout") if self.count_timeouts else OWN_CAUSES

    @property
    def limits(self) -> dict[str, float]:
        """Return the limit `at_most` or `at_least` in a dict by its name. The dict is empty if neither is given."""
        return {name: limit for name in LIMITS if (limit := getattr(self, name)) is not None}

    def _check_compatibility(self) -> None:
        """Raise if two options conflict, if one lacks another that it needs, or if none says when to stop."""
        if self.count_timeouts and (self.on_error != "count" or self.timeout is None):
            raise ValueError('count_timeouts goes with on_error="count" and timeout. Give both, or leave it out.')
        if self.at_most is not None and self.at_least is not None:
            raise ValueError("A verdict is on one limit. Give at_most or at_least, and rebound for the other.")
        if all(each is None for each in (self.budget, self.tol, self.rtol, self.at_most, self.at_least)):
            raise ValueError(
                "Say when to stop: give budget (a number of calls), tol (a width), rtol (a relative one), "
                "or at_most or at_least (a limit to decide)."
            )
        if self.client is not None and self.workers is not None:
            raise ValueError("Give a cluster to use (client) or a number of local workers, not both.")
        if callable(self.coarse) != (self.coarse_budget is not None):
            raise ValueError("coarse_budget goes with a coarse model that can be called. Give both, or neither.")
        if self.known_drawn and (self.known is None or self.confidence is None):
            raise ValueError("known_drawn goes with known and confidence. Give both, or leave it out.")
        if self.first_candidate is not None and self.lipschitz is not None:
            raise ValueError("first_candidate is a guess at lipschitz, which is stated. Leave one out.")
        if (self.retry_failed or self.same_model) and not self.journal and self.known is None:
            raise ValueError("retry_failed and same_model apply to a journal or to known, and none is given.")


DECLARED: dict[str, Field[Any]] = {option.name: option for option in fields(Options)}


def checked(name: str, value: Any) -> Any:
    """Return the validated value of the option `name`, or raise `TypeError` or `ValueError`."""
    option = DECLARED[name]
    if option.metadata["check"] is None or (value is None and option.default is None):
        return value
    return option.metadata["check"](name, value)
