"""This module writes the tables and the sentences that describe a curve, several curves or an optimum."""

import math
import textwrap
from collections.abc import Iterator
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN

from ...methods.design.case import NEGLIGIBLE
from ...methods.design.interpolation import POOR_FIT, ProbabilityCurve
from ...methods.design.optimum import ChosenDesign
from ...storage.record import INCOMPLETE_STATUSES, Record
from ...storage.several import Answers, each_of
from . import numbers, words
from .guarantees import guarantee_of
from .interfaces import PYTHON, Python
from .rendering import Table, render

#: A summary fits a fragility curve only to a curve that rises from under the first probability to over the second.
FRAGILITY_SPAN = 0.2, 0.3


def is_about_designs(answers: Answers) -> bool:
    return bool((first := each_of(answers)[0]).curves or first.chosen)


def _cells(value: float, lower: float, upper: float, is_an_estimate: bool, limit: float | None = None) -> list[str]:
    """Format a probability and the ends of its range, which are rounded outwards unless they equal the `limit`."""
    if is_an_estimate and upper <= NEGLIGIBLE:
        return [f"under {NEGLIGIBLE:g}", "", ""]
    if math.isnan(value):
        return ["unknown", f"{lower:g}", f"{upper:g}"]
    digits = 3 + (int(-math.log10(1 - lower)) if 0.9 < lower < 1 - 1e-6 else 0)
    ways = ROUND_HALF_EVEN, ROUND_FLOOR, ROUND_CEILING
    pairs = zip((value, lower, upper), ways, strict=True)
    return [repr(limit) if x == limit else numbers.rounded(x, digits, way) for x, way in pairs]


def _name(curve: ProbabilityCurve) -> str:
    return f"P({' '.join(curve.event.split())})"


def table_of(result: Record) -> Table:
    """Return a table of the probabilities: at each node of a curve, or of each event at the chosen design."""
    ends = "Probability", "Lower", "Upper"
    if result.chosen:
        rows = [
            (x.event, f"{x.limit:g}", *_cells(*x[2:5], True), x.verdict, "yes" if x.binds else "no", x.checked or "")
            for x in result.chosen.limits
        ]
        return Table(rows, ("Event", "Limit", *ends, "Verdict", "Binds", "Checking calls"))
    curve = result.curves[0]
    columns = zip(curve.nodes, curve.probabilities, curve.checks, strict=True)
    cells = [
        (f"{x:.10g}", *_cells(*found, not curve.is_pointwise, curve.limit), calls or "") for x, found, calls in columns
    ]
    kept = 4 if curve.is_pointwise else 5
    return Table([row[:kept] for row in cells], (curve.parameter, *ends, "Checking calls")[:kept])


def question(result: Record) -> str:
    """Return the question that the result answers, as a sentence."""
    if result.chosen:
        return "Which design is the cheapest that meets the limits?"
    return f"How does the probability depend on {result.curves[0].parameter}?"


def claim(result: Record) -> str:
    """Return the sentence that heads the table."""
    if not (chosen := result.chosen):
        curve, heading = result.curves[0], guarantee_of(result).heading
        return f"{heading}{', at each listed value' * curve.is_pointwise}: {_name(curve)} against {curve.parameter}."
    design = ", ".join(f"{name} = {x:.10g}" for name, x in chosen.parameters.items())
    if chosen.cost_text.strip() not in chosen.parameters:
        design += f", where {chosen.cost_text} is {numbers.brief(chosen.cost)}"
    if result.status in INCOMPLETE_STATUSES:
        return f"UNDECIDED, since the run is unfinished. The best design so far is {design}."
    if result.verdict == "holds":
        kind = "the cheapest design found so far" if chosen.may_be_bettered else "the cheapest design"
        return f"Estimate: {kind} that meets the limits is {design}."
    if result.verdict == "fails" and not chosen.may_be_bettered:
        return f"NO DESIGN PASSES within the ranges, by this estimate. The nearest is {design}."
    return f"UNDECIDED: no design has been shown to meet the limits. The best so far is {design}."


def findings(result: Record) -> list[str]:
    """Return the sentences that follow the table."""
    if result.chosen:
        return list(_on_the_ends(result.chosen))
    is_unchecked = result.guarantee == "none" and result.status != "resolved" and result.lipschitz is None
    warning = ["UNFINISHED: the run ended before real calls had fully checked this curve."] * is_unchecked
    return [*warning, *_on_the_limit(result.curves[0]), *_on_fragility(result.curves[0])]


def _on_the_ends(chosen: ChosenDesign) -> Iterator[str]:
    for name, x in chosen.parameters.items():
        if x in chosen.ranges[name]:
            yield f"{name} is at the {'lower' if x == chosen.ranges[name][0] else 'upper'} end of its range."


def _on_the_limit(curve: ProbabilityCurve) -> Iterator[str]:
    """Yield sentences that say where the curve crosses its limit, and where it meets it."""
    if curve.limit is None:
        return
    name, x, digits = curve.parameter, curve.grid, _digits_for(curve)
    requirement = f"at {'least' if curve.is_at_least else 'most'} {curve.limit:g}"

    def span(low: float, high: float, is_outwards: bool) -> str:
        ways = (ROUND_FLOOR, ROUND_CEILING)[:: 1 if is_outwards else -1]
        texts = (
            f"{end:.10g}" if end in curve.nodes else numbers.rounded(end, digits, way)
            for end, way in zip((low, high), ways, strict=True)
        )
        return " to ".join(dict.fromkeys(texts))

    for value, lower, upper in curve.crossings:
        sure = "somewhere" if curve.is_pointwise else "likely"
        about = numbers.rounded(value, digits, ROUND_HALF_EVEN)
        yield f"It crosses {curve.limit:g} at about {name} = {about}, and {sure} from {span(lower, upper, True)}."
    for side, claim in (1, requirement), (-1, f"{'under' if curve.is_at_least else 'over'} {curve.limit:g}"):
        if stretches := [span(x[first], x[last], False) for first, last in curve.stretches(side)]:
            yield f"It is {claim} for {name} = {', '.join(stretches)}."
    if not curve.stretches(1):
        yield f"No value of {name} has been shown to make it {requirement}."


def _digits_for(curve: ProbabilityCurve) -> int:
    """Return the significant digits that show a value of the parameter to about a thousandth of its range."""
    low, *_, high = curve.nodes
    return math.ceil(math.log10(max(abs(low), abs(high)) / (high - low))) + 3


def has_a_fragility_curve(curve: ProbabilityCurve) -> bool:
    """Return whether the curve rises so far that its lognormal fit is worth showing unasked."""
    first, *_, last = (each.value for each in curve.probabilities)
    return not curve.why_no_fragility() and first < FRAGILITY_SPAN[0] and last > FRAGILITY_SPAN[1]


def _on_fragility(curve: ProbabilityCurve) -> Iterator[str]:
    if has_a_fragility_curve(curve):
        median, dispersion, misfit, is_poor = curve.fragility()
        fit = f"the median {median:.4g} and the dispersion {dispersion:.3g}"
        if is_poor:
            why = f"misses by up to {misfit:.2g}" if misfit > POOR_FIT else "has its median outside the range"
            yield f"A lognormal fragility curve fits it POORLY: the best, with {fit}, {why}."
        else:
            yield f"As a lognormal fragility curve it has {fit}, which fit its probabilities to within {misfit:.2g}."


def assumptions(answers: Answers) -> list[str]:
    """Return the sentences on what the results assume, each once."""
    return list(dict.fromkeys(sentence for each in each_of(answers) for sentence in _assumptions_of(each)))


def _assumptions_of(result: Record) -> Iterator[str]:
    if result.status == "refuted" or result.guarantee != "none":
        yield from _on_the_guarantee(result) if result.status != "refuted" else ()
        yield from words.assumptions(result)
        return
    yield "No guarantee: an unseen region of failure can make this wrong. Each range is for one design by itself."
    if result.curves:
        yield "Between the listed values the curve is interpolated, so a narrow peak there can be missed."
    if not result.checked:
        yield "No calls have checked these estimates, so their ranges are only the surrogate's own."
    if not result.is_searched:
        yield "No search for unseen regions has been completed."
    yield from words.assumptions_on_the_calls(result)


def _on_the_guarantee(result: Record) -> Iterator[str]:
    """Yield sentences that say whether the bounds of a curve hold together, and what they leave open."""
    curve = result.curves[0]
    if result.confidence:
        risk = len(curve.nodes) * (1 - result.confidence)
        together = numbers.percent(round(max(1 - risk, 0), 10))
        jointly = f" All of a curve's intervals hold together with at least {together} confidence." * (risk < 1)
        yield f"Each interval has its confidence by itself.{jointly}"
        yield "To confirm a value that you choose from them, run that design with another seed."
    else:
        yield "The bounds at all the listed values hold together."
    yield "Nothing is guaranteed between those values, where the curve may cross its limit more often."


def message(answers: Answers, interface: Python = PYTHON) -> str:
    """Return sentences that say why the run stopped and what to do next."""
    result = next(each for each in each_of(answers) if each.status == answers.status)
    return " ".join(words.sentences_on_the_status(result, interface))


def tables_as_text(answers: Answers) -> str:
    """Return each result's claim, table and findings as plain text."""
    blocks = ((_wrapped(claim(x)), table_of(x).as_text(), *map(_wrapped, findings(x))) for x in each_of(answers))
    return "\n\n".join(map("\n".join, blocks))


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 100, break_on_hyphens=False)


def _paragraphs(answers: Answers, interface: Python) -> list[str]:
    return [" ".join(assumptions(answers)), f"{words.effort(each_of(answers)[0])} {message(answers, interface)}"]


def summary(answers: Answers, interface: Python = PYTHON) -> str:
    """Return the summary as plain text, wrapped for a terminal."""
    return "\n".join([tables_as_text(answers), *map(_wrapped, _paragraphs(answers, interface))])


def claim_boxes(answers: Answers, paragraphs: list[str]) -> list[words.ClaimBox]:
    """Return a box for each result. The last ends with these `paragraphs`."""
    boxes = []
    for result in (results := each_of(answers)):
        own, style = [" ".join(findings(result)), *paragraphs * (result is results[-1])], guarantee_of(result)
        boxes.append(words.ClaimBox([claim(result)], own, style.border, style.colour, table_of(result)))
    return boxes


def html_summary(answers: Answers) -> str:
    """Return the summary as HTML, for a notebook."""
    return "".join(render("claim.html", claim=box) for box in claim_boxes(answers, _paragraphs(answers, PYTHON)))
