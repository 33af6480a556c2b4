"""Every sentence about a result, so that all displays make the same claim."""

from __future__ import annotations

import html
import itertools
import math
import textwrap
from collections.abc import Callable, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from functools import partial
from typing import Any

from ..arrays import Floats, has_room
from ..bounds.rounding import MOST_DIGITS, digits_of
from ..codes import Choices
from ..laws.seed import Seed
from ..problem.lipschitz import is_open_ended
from ..record import Record, Round

#: With more inputs than this, a summary does not recite their slopes and ranges.
FEW_INPUTS = 4
#: No more of a choice's texts are listed.
FEW_TEXTS = 20

REASONS = {
    "tol": "The bounds are within tol.",
    "rtol": "The bounds are within rtol.",
    "budget": "The budget is spent. For narrower bounds raise it; with a journal no call is repeated.",
    "precision": "More calls cannot narrow the bounds: what is left is rounding, or a jump in the law of f(X).",
    "tail_mass": "The mass outside the box keeps the bounds apart. To narrow them, lower tail_mass.",
    "f_error": "f_error keeps the bounds apart. To narrow them, compute f more exactly.",
    "failures": "Failed calls keep the bounds apart. Mend the model there, and run again with retry_failed.",
    "exhausted": "The draws have ceased to bring new points. State lipschitz for bounds that are certain.",
    "stopped": "The run was stopped on request. With a journal, run again to go on.",
    "unfinished": "The run is unfinished. With a journal, run again to go on.",
    "refuted": "The values refute the stated constant. State a wider one; no call need be repeated.",
    "rebound": "These bounds come from earlier evaluations, with no new call.",
}
#: Those that differ for kriging.
KRIGING_REASONS = {
    "precision": "More calls cannot narrow the range: the tail is at the end of what the simulation can resolve.",
    "exhausted": "The draws have ceased to bring new points.",
    "rebound": "This estimate comes from earlier evaluations, and no call has tested it. To test it, run again.",
}
KRIGING = 'For an estimate with a likely range but no guarantee, use method="kriging".'
UNSEEN = "No guarantee: an unseen region of failure can make this wrong."


def _rounded(number: float, digits: int, rounding: str) -> str:
    if not math.isfinite(number):
        return str(number)
    # Every setting is given, since the caller may have changed the defaults.
    context = Context(digits, rounding, Emin=-9999, Emax=9999, clamp=0, traps=[])
    exact = context.normalize(Decimal.from_float(number)) if number else Decimal(0)
    return f"{exact:f}" if -5 < exact.adjusted() < digits else f"{exact:e}"


def _digits(lower: float, upper: float) -> int:
    """Enough to show the width to three figures."""
    size, width = max(abs(lower), abs(upper)), upper - lower
    if not 0 < width < math.inf:
        return 17 if width == 0 else 6
    return min(max(math.ceil(math.log10(size / width)) + 3, 5), 17)


def interval(lower: float, upper: float, fewer_digits: int = 0) -> str:
    """The bounds, rounded outwards."""
    digits = _digits(lower, upper) - fewer_digits
    return f"[{_rounded(lower, digits, ROUND_FLOOR)}, {_rounded(upper, digits, ROUND_CEILING)}]"


def estimate(of: Record | Round, fewer_digits: int = 0) -> str:
    return _rounded(of.value, _digits(of.lower, of.upper) - fewer_digits, ROUND_HALF_EVEN)


def duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60), ("s", 0.5)):
        if seconds >= 2 * size:
            return f"{seconds / max(size, 1):.{1 if seconds < 10 * max(size, 1) else 0}f} {unit}"
    return f"{1000 * seconds:.3g} ms"


def subject(result: Record) -> str:
    return result.question.name(result.response or "f(X)")


def percent(probability: float) -> str:
    return f"{100 * probability:.10g}%"


def verdict(of: Record | Round) -> str:
    if of.confidence is not None:
        return f"With {percent(of.confidence)} confidence"
    return "Certified" if of.certified else "NOT CERTIFIED"


def claim(result: Record) -> str:
    best = f", and is about {estimate(result)}" if math.isfinite(result.value) else ""
    bounds = interval(result.lower, result.upper)
    if result.is_kriged:
        about = f"is about {estimate(result, 2)}, and " if best else ""
        return f"{subject(result)} {about}likely lies in {interval(result.lower, result.upper, 2)}."
    if result.confidence is not None and result.side != "both":
        lower, upper = bounds[1:-1].split(", ")
        return f"{subject(result)} is {f'at most {upper}' if result.side == 'upper' else f'at least {lower}'}{best}."
    return f"{subject(result)} {'would lie in' if result.guarantee == 'none' else 'lies in'} {bounds}{best}."


def reliability_index(result: Record) -> str:
    """Its value and its bounds, rounded outwards; or nothing, for a quantile or where nothing is known."""
    index = result.reliability_index
    if index is None or not math.isfinite(index.value):
        return ""
    return (
        f"about {index.value:.3f}, in [{_thousandths(index.lower, math.floor)}, {_thousandths(index.upper, math.ceil)}]"
    )


def _thousandths(number: float, whole: Callable[[float], int]) -> str:
    return f"{whole(1000 * number) / 1000 if math.isfinite(number) else number:.3f}"


def _shown(result: Record, bound: float) -> str:
    """An assumed constant is rounded down, so that the printed condition implies the true one."""
    return repr(bound) if result.guarantee != "none" else _rounded(bound, 6, ROUND_FLOOR)


def slopes(names: Sequence[str], lipschitz: Any, shown: Callable[[float], str] = repr) -> list[str]:
    """What a `lipschitz` with an entry for each input says of each."""
    return [
        _slope_range(name, *bound) if isinstance(bound, tuple) else f"|df/d{name}| <= {shown(bound)}"
        for name, bound in zip(names, lipschitz, strict=True)
    ]


def slopes_of(result: Record) -> list[str]:
    return slopes(result.names, result.lipschitz, partial(_shown, result))


def constant(result: Record) -> str:
    """The slopes along inputs that do not vary are left out."""
    if not isinstance(result.lipschitz, tuple):
        return f"the Lipschitz constant of f is at most {_shown(result, result.lipschitz or 0.0)}"
    varies = has_room(*result.box)
    return ", ".join(itertools.compress(slopes_of(result), varies | ~varies.any()))


def _slope_range(name: str, least: float, most: float) -> str:
    if math.isinf(least) and math.isinf(most):
        return f"f does anything with {name}"
    if (least, most) in ((0, math.inf), (-math.inf, 0)):
        return f"f never {'falls' if most else 'rises'} with {name}"
    return f"{least!r} <= " * math.isfinite(least) + f"df/d{name}" + f" <= {most!r}" * math.isfinite(most)


def spans(box: Floats, choices: Choices) -> list[str]:
    """What each input can be."""
    sides = zip(*box.tolist(), choices or [()] * box.shape[1], strict=True)
    return [_texts(texts) if texts else _span(low, high) for low, high, texts in sides]


def _texts(texts: tuple[str, ...]) -> str:
    shown = " or ".join(map(repr, texts[:FEW_TEXTS]))
    return shown if len(texts) <= FEW_TEXTS else f"{shown} or {len(texts) - FEW_TEXTS:,} more"


def _span(low: float, high: float) -> str:
    """A side of the box. That of a constant, or of a discrete input, begins one double early."""
    low = 0.0 if abs(low) < 1e-320 else low
    return f"{high:.6g}" if math.nextafter(low, math.inf) >= high else f"{low:.6g} to {high:.6g}"


def _side(name: str, low: float, high: float) -> str:
    """A side that is open below, as that of a discrete input is, begins at the next double."""
    first = math.nextafter(low, math.inf)
    if first >= high:
        return f"{name} = {high!r}"
    return f"{name} in {interval(min(first, low, key=lambda end: len(repr(abs(end)))), high)}"


def region(result: Record) -> str:
    """The box, rounded outwards."""
    sides = zip(result.names, result.box.T.tolist(), strict=True)
    return ", ".join(_side(name, *side) for name, side in sides)


def _slopes_and_region(result: Record) -> str:
    count = len(result.names)
    if count <= FEW_INPUTS:
        return f"{constant(result)}, for {region(result)}"
    if isinstance(result.lipschitz, tuple):
        return f"the slopes along all {count} inputs keep to lipschitz throughout the box"
    return f"{constant(result)}, throughout the box of all {count} inputs"


def _basis(result: Record) -> str:
    """On what the bounds rest."""
    if result.is_kriged:
        return f"{UNSEEN} The range covers the errors of a predictor fitted to the calls, and of a simulation on it."
    conditions = [] if result.lipschitz is None else [_slopes_and_region(result)]
    if result.f_error:
        conditions.append(f"the values of f are right to within {result.f_error!r}")
    condition = ", and ".join(conditions)
    if result.confidence is not None:
        risk = f"This is likely, not certain: at most {percent(1 - result.confidence)} of seeds give bounds that miss"
        return (
            f"{risk} if, as stated, {condition}." if condition else f"{risk}{', whatever f is' * (not result.repeats)}."
        )
    if result.certified:
        return f"This is guaranteed if, as stated, {condition}."
    if result.lipschitz is None:
        return "No constant was stated, and too few calls have succeeded to guess one."
    return f"No constant was stated for these inputs. The bounds hold only if {condition}, which is a guess."


def _are_short(values: Floats) -> bool:
    return bool(len(values)) and all(digits_of(y) <= MOST_DIGITS for y in map(float, values))


def assumptions(result: Record) -> list[str]:
    if result.status == "refuted":
        return ["The bounds rest on a constant that the values refute. Do not use them."]
    lines = [_basis(result)]
    if result.rounding:
        lines.append(
            f"The values show few digits, so those near the answer are taken as right to within {result.rounding:.2g}. "
            "To say otherwise, state f_error."
        )
    elif result.guarantee != "none" and not result.f_error_stated and _are_short(result.values):
        lines.append("The values show few digits, and are taken as exact. If they are rounded, state f_error.")
    if result.known_rows and result.guarantee != "none":
        lines.append(f"{len(result.known_rows):,} of the values are from known, and are taken to be f's.")
    if len(result.values) > 2 and result.values.min() == result.values.max():
        lines.append("Every call gave the same value. If that is a surprise, check how the result is read.")
    if result.formats and result.confidence and (result.lipschitz is None or is_open_ended(result.lipschitz)):
        fields = ", ".join(
            f"{name} as {codes[0]}" for name, codes in zip(result.names, result.formats, strict=True) if codes
        )
        lines.append(f"The bounds are for f at the inputs as its deck rounds them: {fields}.")
    if result.repeats and result.confidence:
        lines.append(
            f"{result.repeats:,} draws took the value of an earlier call at their point, so f must have no noise."
        )
    if result.known_drawn and result.confidence:
        lines.append(f"As stated, {result.known_drawn:,} earlier runs are taken as independent draws from the law.")
    if result.samples:
        lines.append(f"The bounds are for the {result.samples:,} samples' own law, not the one they came from.")
    if result.draws:
        kind, fewest = ("rows", 1) if result.samples else ("plain draws", 10)
        lines.append(f"The {result.draws:,} {kind} show no tail rarer than about {fewest / result.draws:.1g}.")
    if result.is_kriged and result.failures:
        lines.append("Where calls failed, the predictor's guess stands in for f.")
    if result.outside > 1e-14 and result.confidence is None:
        lines.append(f"A mass of {result.outside:.2g} lies outside the box; nothing is assumed of f there.")
    return [*lines, *result.notes]


def advice(result: Record) -> str:
    text = REASONS[result.status]
    if result.is_kriged:
        text = KRIGING_REASONS.get(result.status, text)
        return text + " If you know f's slopes, rebound(lipschitz=...) certifies with no new call." * (
            not result.choices
        )
    if result.status == "f_error" and result.rounding:
        text = "The values' few digits keep the bounds apart. Give more digits or, if they are exact, f_error=0."
    if result.status == "exhausted" and (result.lipschitz is not None or result.choices):
        text = "The draws have ceased to bring new points, and this law allows no bounds that are certain."
    if result.status in ("precision", "tail_mass") and result.formats:
        text = f"The deck's fields may keep the bounds apart: give them more digits. Or else: {text}"
    if result.status == "budget" and result.next_budget:
        text = f"The next level does not fit the budget: it needs a budget of {result.next_budget}"
        text += f", or {result.next_budget - result.calls} more calls." if result.certified else "."
        text += ' For narrower bounds from these same calls, use rebound(), or method="envelope" with the journal.'
    if result.method == "levels" and result.status == "budget" and result.calls == 1:
        certain = 'method="envelope" for certain bounds, or ' * result.certified
        text = f"The first level needs a budget of {result.next_budget}. Raise it. Or, in any number of inputs, use "
        text += f"{certain}confidence=0.95, which needs no constant. {KRIGING}"
    elif result.confidence is not None:
        text = " ".join([text, *_beyond_sight(result)])
    elif not result.certified and result.status != "refuted":
        text += " To certify, state lipschitz: rebound(lipschitz=...) needs no new call. Or run with confidence=0.95."
        text += f" {KRIGING}"
    return text


def _beyond_sight(result: Record) -> list[str]:
    """Why an interval from sampling is open at an end, and what would help."""
    assert result.confidence is not None
    if result.alpha is None:
        tail = min(result.value, 1 - result.value)
        unseen = not tail * result.calls > 1 and result.upper - result.lower > 10 * tail
    else:
        tail = min(result.alpha, 1 - result.alpha)
        sought = {"both": (result.lower, result.upper), "upper": (result.upper,), "lower": (result.lower,)}[result.side]
        unseen = not all(map(math.isfinite, sought))
    kriging = [KRIGING] if unseen and not _has_a_seed(result) else []
    unscored = result.calls - (result.calls if result.scored is None else result.scored)
    if unscored > 0.2 * result.calls and (unseen or result.lipschitz is None):
        drawn = " If the rows of known are draws from the law, state known_drawn=True." * bool(result.known_rows)
        return [f"{unscored} of them were not drawn for this law and seed, and only guide.{drawn}", *kriging]
    if not unseen or result.status in ("unfinished", "exhausted"):
        return []
    if len(result.failures) > tail * result.calls / 2:
        return ["A failed call counts as the worst case, and these leave the interval open. Mend the model there."]
    if result.lipschitz is not None:
        return [
            "The tail is rarer than the draws can see. Raise the budget, or narrow the ranges in lipschitz.",
            KRIGING,
        ]
    return [
        f"The tail is rarer than this budget can see{_calls_to_see(result)}. Raise the budget, or state signs or "
        "slopes in lipschitz.",
        *kriging,
    ]


def _has_a_seed(result: Record) -> bool:
    laws = getattr(result.law, "marginals", result.law)
    return isinstance(laws, list | tuple) and any(isinstance(each, Seed) for each in laws)


def _calls_to_see(result: Record) -> str:
    """The fewest with which order statistics bound the quantile, where that is known and more than were made."""
    assert result.confidence is not None
    if result.alpha is None:
        return ""
    risk = (1 - result.confidence) / (1 + (result.side == "both"))
    tail = {"upper": 1 - result.alpha, "lower": result.alpha}.get(result.side, min(result.alpha, 1 - result.alpha))
    needed = math.ceil(math.log(risk) / math.log1p(-tail))
    return f": with nothing known of f, a new run needs {needed:,} calls" if needed > result.calls else ""


def effort(result: Record) -> str:
    failed = f", {len(result.failures)} failed" if result.failures else ""
    return f"{result.calls} calls ({result.new_calls} new{failed}), method {result.method}."


def _paragraphs(result: Record) -> list[str]:
    index = [f"The reliability index is {text}."] if (text := reliability_index(result)) else []
    return [*index, " ".join(assumptions(result)), f"{effort(result)} {advice(result)}"]


def summary(result: Record) -> str:
    wrapped = (textwrap.fill(text, 100, break_on_hyphens=False) for text in _paragraphs(result))
    return "\n".join([f"{verdict(result)}: {claim(result)}", *wrapped])


def html_summary(result: Record) -> str:
    border = {"certain": "solid #1a7f37", "confidence": "double #6f42c1", "none": "dashed #cf222e"}[result.guarantee]
    body = "".join(f"<p>{html.escape(text)}</p>" for text in _paragraphs(result))
    return (
        f'<div class="claim" style="border: 3px {border}; border-radius: 6px; padding: 0 1em">'
        f"<p><strong>{verdict(result)}: {html.escape(claim(result))}</strong></p>{body}</div>"
    )


def progress_line(now: Round, live: bool = True) -> str:
    """Short enough for one line of a terminal."""
    qualifier = f" at {percent(now.confidence)}" if now.confidence else " uncertified" * (not now.certified)
    parts = [
        f"{now.calls}/{now.budget} calls" if now.budget else f"{now.calls} calls",
        interval(now.lower, now.upper) + qualifier,
        f"{now.failures} failed",
    ]
    if live:
        parts.append(f"{now.busy}/{now.slots} busy" if now.slots else "no workers")
        parts += [] if now.seconds_left is None else [f"~{duration(now.seconds_left)} left"]
    return ", ".join(parts)
