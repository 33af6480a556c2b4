"""Every sentence about a result, so that all displays make the same claim."""

from __future__ import annotations

import html
import math
import textwrap
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..result import Result, Round

REASONS = {
    "tol": "The bounds are within tol.",
    "budget": "The budget is spent. For narrower bounds raise it; with a journal no call is repeated.",
    "precision": "More calls cannot narrow the bounds: what is left is rounding, or a jump in the law of f(X).",
    "tail_mass": "The mass outside the box keeps the bounds apart. To narrow them, lower tail_mass.",
    "f_error": "f_error keeps the bounds apart. To narrow them, compute f more exactly.",
    "failures": "Failed calls keep the bounds apart. Mend the model there, and run again with retry_failed.",
    "stopped": "The run was stopped on request. With a journal, run again to go on.",
    "unfinished": "The run is unfinished. With a journal, run again to go on.",
    "refuted": "The values refute the stated constant. State a wider one; no call need be repeated.",
    "rebound": "These bounds come from earlier evaluations, with no new call.",
}


def _rounded(number: float, digits: int, rounding: str) -> str:
    if not math.isfinite(number):
        return str(number)
    exact = Context(prec=digits, rounding=rounding).plus(Decimal(number)).normalize()
    return f"{exact:f}" if -5 < exact.adjusted() < digits else f"{exact:e}"


def _digits(lower: float, upper: float) -> int:
    """Enough to show the width to three figures."""
    size, width = max(abs(lower), abs(upper)), upper - lower
    if not 0 < width < math.inf:
        return 17 if width == 0 else 6
    return min(max(math.ceil(math.log10(size / width)) + 3, 5), 17)


def interval(lower: float, upper: float) -> str:
    """The bounds, rounded outwards."""
    digits = _digits(lower, upper)
    return f"[{_rounded(lower, digits, ROUND_FLOOR)}, {_rounded(upper, digits, ROUND_CEILING)}]"


def estimate(of: Result | Round) -> str:
    return _rounded(of.value, _digits(of.lower, of.upper), ROUND_HALF_EVEN)


def duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60), ("s", 0.5)):
        if seconds >= 2 * size:
            return f"{seconds / max(size, 1):.{1 if seconds < 10 * max(size, 1) else 0}f} {unit}"
    return f"{1000 * seconds:.3g} ms"


def subject(result: Result) -> str:
    if result.alpha is None:
        return f"P(f(X) > {result.threshold!r})"
    return f"The {result.alpha!r} quantile of f(X)"


def verdict(of: Result | Round) -> str:
    return "Certified" if of.certified else "NOT CERTIFIED"


def claim(result: Result) -> str:
    verb = "lies in" if result.certified else "would lie in"
    best = f", and is about {estimate(result)}" if math.isfinite(result.value) else ""
    return f"{subject(result)} {verb} {interval(result.lower, result.upper)}{best}."


def constant(lipschitz: Any, names: tuple[str, ...], stated: bool) -> str:
    def show(bound: float) -> str:
        # An assumed constant is rounded down, so that the printed condition implies the true one.
        return repr(bound) if stated else _rounded(bound, 6, ROUND_FLOOR)

    if not isinstance(lipschitz, tuple):
        return f"the Lipschitz constant of f is at most {show(lipschitz)}"
    return ", ".join(
        f"{bound[0]!r} <= df/d{name} <= {bound[1]!r}" if isinstance(bound, tuple) else f"|df/d{name}| <= {show(bound)}"
        for name, bound in zip(names, lipschitz, strict=True)
    )


def assumptions(result: Result) -> list[str]:
    if result.status == "refuted":
        return ["The bounds rest on a constant that the values refute. Do not use them."]
    if result.lipschitz is None:
        return ["No constant was stated, and too few calls have succeeded to guess one."]
    condition = constant(result.lipschitz, result.names, result.certified)
    if result.f_error:
        condition += f", and the values of f are right to within {result.f_error!r}"
    if result.certified:
        lines = [f"This is guaranteed if, as stated, {condition}."]
    else:
        lines = [f"No constant was stated for these inputs. The bounds hold only if {condition}, which is a guess."]
    if len(result.values) > 2 and result.values.min() == result.values.max():
        lines.append("Every call gave the same value. If that is a surprise, check how the result is read.")
    if result.samples:
        lines.append(f"The bounds are for the {result.samples:,} samples' own law, not the one they came from.")
    if result.outside > 1e-14:
        lines.append(f"A mass of {result.outside:.2g} lies outside the box; nothing is assumed of f there.")
    return lines


def advice(result: Result) -> str:
    text = REASONS[result.status]
    if result.status == "budget" and result.next_budget:
        text = f"The next level does not fit the budget: it needs a budget of {result.next_budget}"
        text += f", or {result.next_budget - result.calls} more calls." if result.certified else "."
        text += ' For narrower bounds from these same calls, use rebound(), or method="envelope" with the journal.'
    if not result.certified and result.status != "refuted":
        text += " To certify, state lipschitz: rebound(lipschitz=...) needs no new call."
    return text


def effort(result: Result) -> str:
    failed = f", {len(result.failures)} failed" if result.failures else ""
    return f"{result.calls} calls ({result.new_calls} new{failed}), method {result.method}."


def _paragraphs(result: Result) -> list[str]:
    return [" ".join(assumptions(result)), f"{effort(result)} {advice(result)}"]


def summary(result: Result) -> str:
    wrapped = (textwrap.fill(text, 100, break_on_hyphens=False) for text in _paragraphs(result))
    return "\n".join([f"{verdict(result)}: {claim(result)}", *wrapped])


def html_summary(result: Result) -> str:
    border = "solid #1a7f37" if result.certified else "dashed #cf222e"
    body = "".join(f"<p>{html.escape(text)}</p>" for text in _paragraphs(result))
    return (
        f'<div class="claim" style="border: 3px {border}; border-radius: 6px; padding: 0 1em">'
        f"<p><strong>{verdict(result)}: {html.escape(claim(result))}</strong></p>{body}</div>"
    )


def progress_line(now: Round, live: bool = True) -> str:
    """Short enough for one line of a terminal."""
    parts = [
        f"{now.calls}/{now.budget} calls" if now.budget else f"{now.calls} calls",
        interval(now.lower, now.upper) + ("" if now.certified else " uncertified"),
        f"{now.failures} failed",
    ]
    if live:
        parts.append(f"{now.busy}/{now.slots} busy" if now.slots else "no workers")
        parts += [] if now.seconds_left is None else [f"~{duration(now.seconds_left)} left"]
    return ", ".join(parts)
