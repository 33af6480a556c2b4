"""Every method, by its name."""

from ..errors import suggestion
from ..options import DECLARED, Options
from ..problem.problem import Problem
from ..record import Record
from .envelope.choice import AnyEnvelope
from .kriging.with_formula import AnyKriging
from .levels.known import Levels
from .method import Method
from .sampling.with_slopes import SamplingWithSlopes

METHODS: dict[str, type[Method]] = {
    "levels": Levels,
    "envelope": AnyEnvelope,
    "sampling": SamplingWithSlopes,
    "kriging": AnyKriging,
}


def method_named(name: str) -> type[Method]:
    if name not in METHODS:
        raise ValueError(f"method cannot be {name!r:.80}. {suggestion(name, METHODS)}")
    return METHODS[name]


def method_behind(result: Record) -> type[Method]:
    """That whose rules its bounds follow. `rebound` with slopes leaves only the name as it was."""
    method = method_named(result.method)
    return method if result.status not in ("rebound", "refuted") or method.stands_behind(result) else AnyEnvelope


def usual_method(options: Options, problem: Problem | None = None) -> str:
    """The one that an option selects; or else the paper's, but for a formula and for what that refuses."""
    selected = [name for name, method in METHODS.items() if any(getattr(options, each) for each in method.needs)]
    return (
        selected[0]
        if selected
        else "envelope"
        if problem and (problem.limit_state or Levels.why_not(problem))
        else "levels"
    )


def not_taken_by(name: str) -> list[str]:
    """The options that only other methods take."""
    others = {option for method in METHODS.values() for option in method.takes} - method_named(name).takes
    return [option for option in DECLARED if option in others]


def accepted_by(problem: Problem) -> tuple[str, ...]:
    """As `Record.accepts`."""
    names = tuple(name for name, method in METHODS.items() if method.why_not(problem) is None)
    return names if problem.why_no_slopes() else (*names, "lipschitz")


def check_method(options: Options, problem: Problem) -> None:
    """Raise unless the method takes these options and this problem. The error names those that would."""
    method = method_named(name := str(options.method))
    for option, usual in method.needs.items():
        if getattr(options, option) is None:
            raise ValueError(f'method="{name}" needs {option}, such as {usual}.')
    if (selected := usual_method(options)) != name and METHODS[selected].needs:
        option = next(iter(METHODS[selected].needs))
        raise ValueError(f'{option} selects the {selected} method. Leave out method="{name}", or {option}.')
    for option in not_taken_by(name):
        if getattr(options, option) != DECLARED[option].default:
            ways = _ways([other for other in METHODS if option in METHODS[other].takes])
            raise ValueError(f"{option} needs another method than {name}. It can go with {ways}.")
    for option, limit in options.limits.items():
        problem.question.check_limit(option, limit)
    if need := method.why_not(problem):
        ways = _ways([other for other in accepted_by(problem) if other in METHODS])
        raise ValueError(f"{need} Give {ways} instead." if ways else need)
    method.check_stopping(problem, options)
    if method.draws_points:
        problem.law.check_draws()


def _ways(names: list[str]) -> str:
    needs = {name: [f"{option}={usual}" for option, usual in METHODS[name].needs.items()] for name in names}
    return " or ".join(", ".join(needs[name]) or f'method="{name}"' for name in names)
