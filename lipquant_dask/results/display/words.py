"""This module writes the sentences that describe a result, so that all displays make the same claim.

The wording that depends on the kind of guarantee is in `guarantees.py`.

The *claim* is the sentence that gives the bounds. A *verdict* says whether the answer meets the user's limit, `at_most`
or `at_least`. A *failed call* is a call of the model that gave no finite value.
"""

import itertools
import math
import textwrap
from collections.abc import Iterator
from typing import NamedTuple

from ...common.digits import MOST_DIGITS, digits_of
from ...laws.conversion import as_law
from ...laws.table import WRITTEN_DIGITS
from ...laws.tails import heavy_ends
from ...methods.stopping import REASONS
from ...storage.record import Record, Round
from ..analysis.rebound import method_of_result
from ..analysis.tail import Contributions
from .guarantees import guarantee_of
from .interfaces import PYTHON, Python
from .numbers import MOST_NAMED, brief, duration, interval, percent, reliability_index
from .rendering import Table, render

#: This table gives the advice for each status whose advice is the same for all results.
ADVICE_BY_STATUS = {
    "unproved": "For a verdict, state lipschitz or confidence.",
    "stopped": "With a journal, run again to go on.",
    "unfinished": "With a journal, run again to go on.",
    "refuted": "State a wider one; no call need be repeated.",
}


def assurance(result: Record) -> str:
    """Return the heading that names the kind of guarantee, such as "Certified" or "Estimate"."""
    return guarantee_of(result).heading


def subject(result: Record) -> str:
    """Return the name of the quantity that the result bounds."""
    return result.question.name(result.response or "f(X)")


def question(result: Record) -> str:
    """Return the question that the result answers, as a sentence."""
    name = subject(result).replace("The ", "the ", 1)
    return f"What is {name}?" if result.verdict is None else f"Is {name} {requirement(result)}?"


def requirement(result: Record) -> str:
    """Return the user's limit in words, such as "at most 0.001"."""
    return f"at least {result.at_least!r}" if result.at_most is None else f"at most {result.at_most!r}"


class TailWords(NamedTuple):
    """The names of the surface at which the tail begins, of the tail's likeliest point, and of an input's share."""

    boundary: str
    point: str
    share: str


def tail_words(result: Record) -> TailWords:
    """Return the terms of structural reliability for a probability, and plain ones for a quantile or a shortfall."""
    if result.question.level_is_unknown:
        share = "its part of the variance of f, from the slopes of f where f equals its quantile"
        return TailWords("quantile's contour", "likeliest point", share)
    return TailWords("limit state", "design point", "FORM's importance factor, as a mean over the limit state")


def claim(result: Record) -> str:
    """Return the verdict, if one was asked for, and then the bounds on a line of their own."""
    bounds = f"{assurance(result)}: {subject(result)} {guarantee_of(result).claim()}."
    return bounds if result.verdict is None else f"{_verdict_sentence(result)}\n{bounds}"


def _verdict_sentence(result: Record) -> str:
    is_upper, name = result.at_most is not None, subject(result).replace("The ", "the ", 1)
    limit, required = result.at_most if is_upper else result.at_least, requirement(result)
    if result.verdict == "undecided":
        return f"UNDECIDED: {name} may or may not be {required}."
    found = required if result.verdict == "holds" else f"{'more' if is_upper else 'less'} than {limit!r}"
    return f"{str(result.verdict).upper()}, {guarantee_of(result).qualifier}: {name} is {found}."


def why_it_stopped(result: Record) -> str:
    """Return a sentence that explains the status of the result."""
    if result.is_exact and result.status in ("precision", "budget"):
        return "No further call can change the answer."
    if result.status != "budget" or not result.next_budget:
        return method_of_result(result).reasons.get(result.status) or REASONS[result.status]
    level, more = "first" if result.calls == 1 else "next", result.next_budget - result.calls
    # With no stated Lipschitz constant, the candidate constants share the budget and spend less than all of it.
    calls = f", or {more} more calls" if result.certified else ""
    return f"The {level} level does not fit the budget: it needs a budget of {result.next_budget}{calls}."


def assumptions(result: Record) -> Iterator[str]:
    """Yield sentences that state the assumptions behind the result, and any warnings about it."""
    if result.status == "refuted":
        yield "The bounds rest on a constant that the values refute. Do not use them."
        return
    yield from guarantee_of(result).assumptions()
    yield from assumptions_on_the_calls(result)


def assumptions_on_the_calls(result: Record) -> Iterator[str]:
    """Yield the sentences on failed calls, rounded values and the box, which apply under any kind of guarantee."""
    yield from _sentences_on_failed_calls(result)
    if result.gradients and not any(each.get("confirmed") for each in result.plans):
        yield "Finite differences did not confirm the gradients, or had no room in the budget, so they were not used."
    if result.coarse_calls:
        yield (
            f"The answer is about f, and rests on its {result.calls:,} calls. The {result.coarse_calls:,} calls of a "
            "coarse model only helped to choose them."
        )
    formula = result.parsed
    values = result.outputs.ravel()
    has_guarantee = result.guarantee != "none"
    if result.rounding:
        whose = "the compared quantities" if result.event else "the formula's values" if formula else "those"
        yield (
            f"The values show few digits, as printed ones do, so {whose} near the answer are taken as right to within "
            f"{result.rounding:.2g}. The bounds allow for that. If the model's error is larger, or is 0, state it as "
            "f_error."
        )
    elif (
        has_guarantee and not result.f_error_stated and len(values) and all(digits_of(y) <= MOST_DIGITS for y in values)
    ):
        yield "The values show few digits, and are taken as exact. If they are rounded, state f_error."
    if has_guarantee and result.known_rows:
        yield f"{len(result.known_rows):,} of the values are from known, and are taken to be f's."
    if len(values) > 2 and values.min() == values.max():
        yield "Every call gave the same value. If that is a surprise, check how the result is read."
    if result.samples:
        kind = "weighted scenarios" if getattr(result.law, "weights", None) is not None else "samples"
        yield f"The bounds are for the {result.samples:,} {kind}' own distribution, not the one they came from."
    if result.outside > 1e-14 and result.confidence is None and not (result.f_range or result.slopes_everywhere):
        yield f"A mass of {result.outside:.2g} lies outside the box; nothing is assumed of f there."
    yield from result.notes


def _sentences_on_failed_calls(result: Record) -> Iterator[str]:
    """Yield sentences that say how many failed calls were taken as lying in the tail, outside it, or neither."""
    counted = sum(result.counts(each) for each in result.failures)
    skipped = sum(not each.side for each in result.failures)
    if counted:
        share = "" if result.failed_share is None else f", and such calls make up about {result.failed_share:.0%} of it"
        why = "As stated, the" if result.counted else "By what they gave, the"
        yield f"{why} {counted:,} call(s) on which the model failed count as in the tail{share}."
    if others := len(result.failures) - counted - skipped:
        yield f"By what they gave, {others:,} call(s) with an infinite or a missing value are not in the tail."
    if result.if_counted is not None:
        which = f"the {skipped:,} {'other ' if counted or others else ''}failed call(s)"
        yield f"If {which} counted as in the tail, the answer would be about {result.if_counted:.3g}."


def message(result: Record, interface: Python = PYTHON) -> str:
    """Return sentences that say why the run stopped and what to do next."""
    return " ".join(message_sentences(result, interface))


def message_sentences(result: Record, interface: Python) -> list[str]:
    """Return the sentences of `message` one by one."""
    if result.is_exact:
        return [why_it_stopped(result)]
    advice = *_advice_on_the_box(result, interface), *guarantee_of(result, interface).advice()
    return [*sentences_on_the_status(result, interface), *advice]


def sentences_on_the_status(result: Record, interface: Python) -> list[str]:
    """Return the sentences that say why the run stopped, and what to do about that."""
    sentences, status = [why_it_stopped(result), ADVICE_BY_STATUS.get(result.status)], result.status
    if status == "budget" and not result.next_budget:
        gain = "a verdict" if result.verdict == "undecided" else guarantee_of(result).narrower
        sentences.append(f"For {gain} raise it; with a journal no call is repeated.")
    elif status == "f_error":
        exact = f"Give more digits or, if they are exact, {interface.option('f_error', 0)}."
        sentences.append(exact if result.rounding else "To narrow them, compute f more exactly, and lower f_error.")
    elif status == "failures":
        sentences.append(
            f"Fix the model there. With a journal, run again with {interface.option('retry_failed', True)}."
        )
    elif status in ("precision", "tail_mass") and result.formats:
        sentences.append("The deck's fields may keep them apart too: give those more digits.")
    elif status in ("precision", "exhausted") and result.samples:
        sentences.append(_advice_on_the_level(result.asked["alpha"]))
    return list(filter(None, sentences))


def _advice_on_the_level(alpha: float | None) -> str | None:
    """Return advice if a quantile's level was computed, so that its rounding could change the row of a table."""
    if alpha is None or (written := float(f"{alpha:.{WRITTEN_DIGITS}g}")) == alpha:
        return None
    return f"The level was computed, and its rounding may change the row. If it is {written}, write that."


def _advice_on_the_box(result: Record, interface: Python) -> Iterator[str]:
    """Yield advice on `tail_mass`, if the bounds are wide because the box leaves out too much, or too little."""
    if not result.outside or result.confidence or result.status not in ("budget", "tail_mass", "size"):
        return
    # For a probability the mass outside adds to the upper bound. A quantile's bounds are those of shifted levels.
    scale = result.question.tail if result.question.level_is_unknown else result.upper - result.lower
    if result.status == "tail_mass" or (result.tail_mass and result.outside > scale / 10):
        cause = "" if result.status == "tail_mass" else "The mass outside the box widens the bounds. "
        yield f"{cause}To narrow them, try {interface.option('tail_mass', float(f'{result.outside / 30:.0e}'))}."
    elif result.tail_mass and result.method == "levels" and result.outside < scale / 100 and _has_heavy_tails(result):
        yield "Heavy tails make the box so wide that most calls fall where there is little mass. Leave tail_mass out."


def _has_heavy_tails(result: Record) -> bool:
    return result.law is not None and bool(heavy_ends(as_law(result.law, result.tail_mass or 0)).any())


def index(result: Record) -> list[str]:
    """Return a list with the sentence that gives the reliability index, or an empty list if there is none."""
    return [f"The reliability index is {text}."] if (text := reliability_index(result)) else []


def _summary_paragraphs(result: Record, interface: Python) -> list[str]:
    """Return the paragraphs that follow the claim in a summary."""
    return [*index(result), " ".join(assumptions(result)), f"{effort(result)} {message(result, interface)}"]


def sentence_on_contributions(result: Record, means: Contributions) -> str:
    """Return a wrapped sentence that gives the mean of the first responses over the tail of a shortfall."""
    parts = ", ".join(f"{name} {brief(mean)}" for name, mean in itertools.islice(means.items(), MOST_NAMED))
    kind = "of the values that f returned are exactly" if means.exact else "are as estimates"
    return textwrap.fill(f"Over the tail of {result.response} at {result.alpha!r}, the means {kind}: {parts}.", 100)


def sentence_on_entries(shares: dict[str, float]) -> str:
    """Return a wrapped sentence that names the entries of an array which cause most of the tail."""
    parts = ", ".join(f"{name} {share:.0%}" for name, share in shares.items() if share >= 0.005)
    return textwrap.fill(f"By estimate, these entries cause the tail: {parts}.", 100)


def effort(result: Record) -> str:
    """Return the sentence that counts the calls and names the method."""
    failed = f", {len(result.failures)} failed" if result.failures else ""
    return f"{result.calls} calls ({result.new_calls} new{failed}), method {result.method}."


def summary(result: Record, interface: Python = PYTHON) -> str:
    """Return the summary as plain text, wrapped for a terminal."""
    wrapped = (textwrap.fill(text, 100, break_on_hyphens=False) for text in _summary_paragraphs(result, interface))
    return "\n".join([claim(result), *wrapped])


class ClaimBox(NamedTuple):
    """A claim box holds the plain text that `templates/claim.html` shows, and the CSS values of its border."""

    lines: list[str]
    paragraphs: list[str]
    border: str
    colour: str
    table: Table | None = None


def claim_box(result: Record, paragraphs: list[str]) -> ClaimBox:
    """Return a box with the result's claim above `paragraphs`. Its border shows the kind of guarantee."""
    guarantee = guarantee_of(result)
    return ClaimBox(claim(result).split("\n"), paragraphs, guarantee.border, guarantee.colour)


def html_summary(result: Record) -> str:
    """Return the summary as HTML, for a notebook."""
    return render("claim.html", claim=claim_box(result, _summary_paragraphs(result, PYTHON)))


def progress_line(now: Round, live: bool = True) -> str:
    """Describe a run's progress in one short line.

    `live` adds the level of grid refinement, if the method has one, the number of calls running, and the time left.
    """
    qualifier = f" at {percent(now.confidence)}" if now.confidence else "" if now.certified else " uncertified"
    # A confidence bound often equals a limit such as 0.02, which rounding outwards would show as 0.020001.
    inward = now.confidence and 0 < now.upper < math.inf
    parts = [
        f"{now.calls}/{now.budget} calls" if now.budget else f"{now.calls} calls",
        interval(now.lower, math.nextafter(now.upper, 0) if inward else now.upper) + qualifier,
        f"{now.failures} failed",
    ]
    if live:
        parts += [] if now.level is None else [f"level {now.level}"]
        parts.append(f"{now.busy}/{now.slots} busy" if now.slots else "no workers")
        parts += [] if now.seconds_left is None else [f"~{duration(now.seconds_left)} left"]
    return ", ".join(parts)
