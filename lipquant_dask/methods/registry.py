"""The registry of methods by name, and the rules that choose a method and check a request against it.

A *verdict* is a decision on whether the answer meets the user's limit, `at_most` or `at_least`.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..common.options import DECLARED, LIMITS, Options
from ..errors import suggestion
from ..problem.problem import Problem
from ..problem.questions import Question
from ..problem.questions.design import DesignQuestion
from .design.curve import CurveMethod
from .design.optimum import OptimumMethod
from .envelope.choice import ENVELOPE
from .kriging.kriging import KRIGING
from .levels import LEVELS
from .method import MethodKind
from .sampling.with_slopes import SAMPLING

METHODS = {"levels": LEVELS, "envelope": ENVELOPE, "sampling": SAMPLING, "kriging": KRIGING}
#: If no draw falls in the event, sampling proves that its probability is under p in about this many calls divided by p.
CALLS_FOR_A_VERDICT = 3.7
#: With no budget given, sampling is chosen by default for a verdict only if it needs at most this many calls.
MAX_DEFAULT_VERDICT_CALLS = 1_000


def method_named(name: str) -> MethodKind:
    if name not in METHODS:
        raise ValueError(f"method cannot be {name!r:.80}. {suggestion(name, METHODS)}")
    return METHODS[name]


def method_for(name: str, question: Question) -> MethodKind:
    """Return the method of this name in the form that answers the question. Kriging has its own for designs."""
    if not isinstance(question, DesignQuestion):
        return method_named(name)
    return replace(method_named(name), build=OptimumMethod if question.cost else CurveMethod, overlaps=False)


def default_method(options: Options, problem: Problem | None = None) -> str:
    """Return the name of the default method for these options and this problem.

    An option that a method needs, such as `confidence`, selects that method. Otherwise the default is Gu and Rey's
    level method. It is the envelope method if the problem has a formula or a table of samples, or if the level method
    cannot solve the problem.
    """
    selected = [name for name, method in METHODS.items() if any(getattr(options, each) for each in method.needs)]
    if selected:
        return selected[0]
    is_a_table = problem and problem.law.samples and options.first_candidate is None
    return "envelope" if problem and (problem.formula or is_a_table or LEVELS.why_not(problem)) else "levels"


def is_verdict_without_method(options: Mapping[str, Any]) -> bool:
    """Return whether the options set `at_most` or `at_least`, but nothing that selects a method to decide it."""
    given = {name for name, value in options.items() if value is not None}
    return not given.isdisjoint(LIMITS) and given.isdisjoint(("lipschitz", "method", "confidence", "first_candidate"))


def confidence_for_a_verdict(options: Options, question: Question) -> float:
    """Return the default confidence for deciding `at_most` or `at_least` by sampling.

    Raise ValueError if sampling could not show that the limit is met within the calls allowed.
    """
    (name, limit), confidence = next(iter(options.limits.items())), METHODS["sampling"].needs["confidence"]
    question.check_limit(name, limit)
    allowed = 1 - question.nominal_cdf_level if question.level_is_unknown else limit
    needed = math.ceil(CALLS_FOR_A_VERDICT / (allowed if name == "at_most" else 1 - allowed))
    if needed <= (options.budget or MAX_DEFAULT_VERDICT_CALLS) and not question.needs_its_whole_tail:
        return confidence
    sampling = f"confidence={confidence} and a budget of at least {needed:,}, for a verdict that holds for any f; "
    raise ValueError(
        f"With nothing known of f, these calls cannot show that {name} is met. State lipschitz, for a certain verdict; "
        f'{"" if question.needs_its_whole_tail else sampling}or method="kriging", for an estimate with no guarantee.'
    )


def options_not_accepted_by(name: str) -> list[str]:
    """Return the names of the options that other methods accept and the method `name` does not."""
    others = {option for method in METHODS.values() for option in method.takes} - method_named(name).takes
    return [option for option in DECLARED if option in others]


def accepted_by(problem: Problem) -> tuple[str, ...]:
    """Return the names of the methods that accept this problem, plus "lipschitz" if slopes can be stated for it."""
    names = tuple(name for name, method in METHODS.items() if method.why_not(problem) is None)
    return names if problem.why_no_slopes() else (*names, "lipschitz")


def check_method(options: Options, problem: Problem) -> None:
    """Raise unless the chosen method accepts these options and this problem. The error names the methods that would."""
    method = method_named(name := str(options.method))
    for option, usual in method.needs.items():
        if getattr(options, option) is None:
            raise ValueError(f'method="{name}" needs {option}, such as {usual}.')
    if (selected := default_method(options)) != name and METHODS[selected].needs:
        option = next(iter(METHODS[selected].needs))
        raise ValueError(f'{option} selects the {selected} method. Leave out method="{name}", or {option}.')
    for option in options_not_accepted_by(name):
        if getattr(options, option) != DECLARED[option].default:
            ways = _options_that_select([other for other in METHODS if option in METHODS[other].takes])
            raise ValueError(f"{option} needs another method than {name}. It can go with {ways}.")
    for option, limit in options.limits.items():
        problem.check_limit(option, limit)
    if need := method.why_not(problem):
        ways = _options_that_select([other for other in accepted_by(problem) if other in METHODS])
        raise ValueError(f"{need} Give {ways} instead." if ways else need)
    method.check_stopping(problem, options)
    if method.draws_points:
        problem.law.check_draws()


def _options_that_select(names: list[str]) -> str:
    """Return text for an error message that lists the options which would select each of the named methods."""
    needs = {name: [f"{option}={usual}" for option, usual in METHODS[name].needs.items()] for name in names}
    return " or ".join(", ".join(needs[name]) or f'method="{name}"' for name in names)
