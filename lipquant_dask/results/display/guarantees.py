"""This module has a class for each kind of guarantee, which words a result's claim, assumptions and advice.

The *claim* is the sentence that gives the bounds. A *verdict* says whether the answer meets the user's limit, `at_most`
or `at_least`. The advice recommends another method only if `Record.accepts` lists that method.
"""

import itertools
import math
from collections.abc import Iterator
from decimal import ROUND_FLOOR, ROUND_HALF_EVEN

from ...common.arrays import holds_several_doubles
from ...problem.lipschitz import Constant, is_open_ended
from ...storage.record import Record
from ..analysis.rebound import method_of_result
from . import numbers
from .interfaces import PYTHON, Python

#: A summary lists the ranges of the inputs only if there are at most this many.
FEW_INPUTS = 4


class Certain:
    """This class describes bounds that are certain under the stated assumptions.

    The other kinds of guarantee inherit from it, and override only what differs.
    """

    verb, name_of_the_bounds, narrower = "lies in", "bounds", "narrower bounds"
    #: These attributes style the bounds in plots, and the border around the claim in HTML.
    colour, hatch, border = "#1a7f37", "", "solid"
    #: If this is true, each plot's title begins with `heading`, so that its bounds are not mistaken for certain ones.
    heads_each_plot = False

    @property
    def heading(self) -> str:
        """Return the words that name this kind of guarantee, at the start of a claim or a plot's title."""
        return "Certified"

    @property
    def qualifier(self) -> str:
        """Return the phrase that says how sure a verdict is, as in "HOLDS, for certain"."""
        return "for certain"

    def __init__(self, result: Record, interface: Python = PYTHON) -> None:
        self.result, self.interface = result, interface

    def claim(self) -> str:
        """Return the part of the claim that follows the name of the quantity, such as "lies in [1, 2]"."""
        if self.result.is_exact:
            return f"is {numbers.exact(self.result.value)}, which is exact to the digits shown"
        return f"{self.verb} [{', '.join(self._format_bounds())}]{self._estimate_clause()}"

    def cells(self) -> list[str]:
        """Return the estimate, the lower bound and the upper bound, as text for a table."""
        if self.result.is_exact:
            return [numbers.exact(self.result.value), "exact", "exact"]
        return [numbers.estimate(self.result), *self._format_bounds()]

    def assumptions(self) -> Iterator[str]:
        """Yield sentences that state the conditions under which the bounds hold."""
        yield f"This is guaranteed if, as stated, {self._conditions()}."

    def advice(self) -> Iterator[str]:
        """Yield sentences that say how to improve the result."""
        result, interface = self.result, self.interface
        yield from self._explain_infinite_bound()
        if result.status == "budget" and result.calls == 1 and result.next_budget:
            yield f"Raise it. Or, in any number of inputs, use {interface.method(result, 'envelope')}."
            yield from self._suggest_methods()
        elif result.status == "budget" and result.next_budget:
            yield f"For narrower bounds from these same calls, {interface.from_these_calls(result, False)}."
            yield from interface.suggest_the_envelope_method(result)

    def _mention_rounded_inputs(self) -> Iterator[str]:
        """Yield a sentence if the model's input file rounds the inputs, and no finite slope bounds the effect."""
        result = self.result
        if result.formats and (result.lipschitz is None or is_open_ended(result.lipschitz)):
            fields = [f"{name} as {own[0]}" for name, own in zip(result.names, result.formats, strict=True) if own]
            yield f"The bounds are for f at the inputs as its deck rounds them: {', '.join(fields)}."

    def _explain_infinite_bound(self) -> Iterator[str]:
        """If a bound on an expected shortfall is infinite, yield the reason and how to fix it."""
        result, question = self.result, self.result.question
        name, end = ("upper", result.upper) if question.failing_side > 0 else ("lower", result.lower)
        is_stated = result.f_range and math.isfinite(result.f_range[question.failing_side > 0])
        if not question.needs_its_whole_tail or math.isfinite(end) or is_stated or result.status == "refuted":
            return
        if is_open_ended(result.lipschitz):
            yield f"The {name} bound is infinite, since under signs f may be anything at the edge of the box."
            yield "State f_range, however wide."
        elif result.outside and result.slopes_everywhere and result.certified:
            yield f"The {name} bound is infinite, since the distribution's tails do not show that it has a mean."
            yield "State f_range, or give a bounded distribution."
        elif result.outside:
            yield f"The {name} bound is infinite, since a shortfall depends on f outside the box too."
            yield f"State f_range{'' if result.formula else ', or slopes_everywhere if lipschitz holds at all inputs'}."

    def slopes(self) -> list[str]:
        """Return the bounds on the slope along each input, as text."""
        return numbers.slopes(self.result.names, self.result.lipschitz, self._format_slope)

    def _format_slope(self, bound: float) -> str:
        """Format a Lipschitz constant or a bound on a slope."""
        return repr(bound)

    def _format_bounds(self) -> list[str]:
        """Format the lower and upper bounds. They are rounded outwards, but never past `at_most` or `at_least`."""
        result, ends = self.result, (self.result.lower, self.result.upper)
        texts = numbers.interval(*ends)[1:-1].split(", ")
        limit = result.at_least if result.at_most is None else result.at_most
        for k, way in enumerate((-1, 1) if limit is not None else ()):
            if way * ends[k] <= way * (limit or 0) <= way * float(texts[k]):
                texts[k] = repr(limit)
        return texts

    def _estimate_clause(self) -> str:
        """Return the clause that gives the estimate, or an empty string if the estimate is not finite."""
        return f", and is about {numbers.estimate(self.result)}" if math.isfinite(self.result.value) else ""

    def _conditions(self) -> str:
        """Return a clause that lists what is assumed of f: its slopes, its range and the error in its values."""
        conditions = [] if self.result.lipschitz is None else [self._slopes_and_region()]
        if self.result.f_range:
            conditions.append(f"f is everywhere within [{self.result.f_range[0]!r}, {self.result.f_range[1]!r}]")
        if self.result.f_error:
            errors = self.result.f_error if isinstance(self.result.f_error, dict) else {"f": self.result.f_error}
            conditions += [f"the values of {name} are right to within {error!r}" for name, error in errors.items()]
        return ", and ".join(conditions)

    def _slopes_and_region(self) -> str:
        """Return a clause that gives the slope bounds and where they hold. It omits inputs that do not vary."""
        result, count, varies = self.result, len(self.result.names), holds_several_doubles(*self.result.box)
        sides = zip(result.all_names, *result.box.tolist(), strict=True)
        region = f"for {', '.join(itertools.starmap(numbers.side, sides))}"
        if isinstance(result.lipschitz, dict):
            slopes = "; ".join(itertools.starmap(self._slopes_of, result.lipschitz.items()))
            return f"{slopes}, {region if len(result.all_names) <= FEW_INPUTS else 'throughout the box'}"
        if result.slopes_everywhere:
            region = "at all inputs"
        if not isinstance(result.lipschitz, tuple):
            is_short = count <= FEW_INPUTS or result.slopes_everywhere
            where = region if is_short else f"throughout the box of all {count} inputs"
            return f"the Lipschitz constant of f is at most {self._format_slope(result.lipschitz or 0.0)}, {where}"
        if count > FEW_INPUTS and not result.slopes_everywhere:
            region = "throughout the box"
        return f"{_join_slopes(list(itertools.compress(self.slopes(), varies | ~varies.any())))}, {region}"

    def _slopes_of(self, part: str, constant: Constant) -> str:
        """Return a clause that gives the Lipschitz constant or the slope bounds of one part of a formula."""
        if not isinstance(constant, tuple):
            return f"the Lipschitz constant of {part} is at most {self._format_slope(constant)}"
        names = self.result.all_names[: len(constant)]
        return _join_slopes(
            numbers.slopes(names, constant, self._format_slope, part if part.isidentifier() else f"({part})")
        )

    def _suggest_methods(self, *names: str) -> Iterator[str]:
        """Yield advice to use each named method that accepts the problem. The default is sampling and kriging."""
        gives = {
            "sampling": "bounds that need no constant",
            "kriging": "an estimate with a likely range but no guarantee",
        }
        for name in names or gives:
            if name in self.result.accepts:
                yield f"For {gives[name]}, use {self.interface.method(self.result, name)}."


class ByCensus(Certain):
    """This class describes bounds that are certain because f was called at the rows of a table themselves."""

    def assumptions(self) -> Iterator[str]:
        conditions = f", and that, as stated, {self._conditions()}" if self._conditions() else ""
        yield f"Each row counts by its own call, so it is assumed only that f has no noise{conditions}."
        yield from self._mention_rounded_inputs()


class WithConfidence(Certain):
    """This class describes a confidence interval."""

    colour, hatch, border = "#6f42c1", "....", "double"
    heads_each_plot = True

    @property
    def heading(self) -> str:
        return f"With {numbers.percent(self.result.confidence or 0)} confidence"

    @property
    def qualifier(self) -> str:
        return f"with {numbers.percent(self.result.confidence or 0)} confidence"

    def claim(self) -> str:
        """Return the part of the claim that gives the interval, or only one bound if the run sought only one."""
        lower, upper = self._format_bounds()
        one_side = {"upper": f"is at most {upper}", "lower": f"is at least {lower}"}.get(self.result.side)
        return one_side + self._estimate_clause() if one_side else super().claim()

    def assumptions(self) -> Iterator[str]:
        result, share = self.result, numbers.percent(self._miss_probability)
        risk = f"This is likely, not certain: at most {share} of seeds give bounds that miss"
        if conditions := self._conditions():
            yield f"{risk} if, as stated, {conditions}."
        else:
            yield f"{risk}." if result.repeats else f"{risk}, whatever f is."
        yield from self._mention_rounded_inputs()
        if result.repeats:
            yield f"{result.repeats:,} draws took the value of an earlier call at their point, so f must have no noise."
        if result.known_drawn:
            yield f"As stated, {result.known_drawn:,} earlier runs are taken as independent draws of the inputs."

    def advice(self) -> Iterator[str]:
        """Yield sentences that say why the interval is unbounded or very wide, and what would narrow it."""
        result, tail = self.result, self.result.question.tail_at(self.result.value)
        if result.question.level_is_unknown:
            sought = {"upper": [result.upper], "lower": [result.lower]}.get(result.side, [result.lower, result.upper])
            is_open = not all(map(math.isfinite, sought))
        else:
            is_open = not tail * result.calls > 1 and result.upper - result.lower > 10 * tail
        # More calls would not bound a quantile or a shortfall whose tail consists mostly of failed calls.
        is_open &= result.status != "verdict" and not (
            result.question.level_is_unknown and (result.failed_share or 0) > 0.5
        )
        unscored = result.calls - (result.calls if result.scored is None else result.scored)
        if result.status == "exhausted" and result.lipschitz is None and "envelope" in result.accepts:
            yield f"For bounds that are certain, {self.interface.from_these_calls(result, True)}."
        if unscored > 0.2 * result.calls and (is_open or result.lipschitz is None):
            yield f"{unscored} of the calls were not drawn for this distribution and seed, and only guide."
            if result.known_rows:
                yield f"If known holds draws from the distribution, state {self.interface.option('known_drawn', True)}."
        elif not is_open or result.status in ("unfinished", "exhausted"):
            return
        elif sum(not each.side for each in result.failures) > tail * result.calls / 2:
            yield "A failed call counts as the worst case, and these leave the interval open. Fix the model there."
            return
        elif result.lipschitz is not None:
            yield "The tail is rarer than the draws can see. Narrower ranges in lipschitz would help too."
        else:
            yield f"The tail is rarer than this budget can see{self._calls_needed_clause()}."
            if "lipschitz" in result.accepts:
                yield "Signs or slopes in lipschitz would help too."
        if is_open:
            yield from self._suggest_methods("kriging")

    @property
    def _miss_probability(self) -> float:
        """Return the largest allowed probability that the interval misses the true value."""
        return 1 - (self.result.confidence or 0)

    def _calls_needed_clause(self) -> str:
        """Return a clause that gives the fewest calls with which order statistics could bound the quantile.

        The clause is empty if the run has already made that many calls.
        """
        result, rank = self.result, self.result.question.nominal_cdf_level
        tail = {"upper": 1 - rank, "lower": rank}.get(result.side, result.question.tail)
        needed = math.ceil(
            math.log(self._miss_probability / 2 if result.side == "both" else self._miss_probability)
            / math.log1p(-tail)
        )
        return f": with nothing known of f, a new run needs {needed:,} calls" if needed > result.calls else ""


class Uncertified(Certain):
    """This class describes bounds that rest on a guessed Lipschitz constant."""

    verb = "would lie in"
    colour, hatch, border = "#cf222e", "//", "dashed"
    heads_each_plot = True

    @property
    def heading(self) -> str:
        return "NOT CERTIFIED"

    @property
    def qualifier(self) -> str:
        return "with no guarantee"

    def assumptions(self) -> Iterator[str]:
        if self.result.lipschitz is None:
            yield "No constant was stated, and too few calls have succeeded to guess one."
        else:
            yield (
                "No constant was stated for these inputs. "
                f"The bounds hold only if {self._conditions()}, which is a guess."
            )
        if self.result.certain_up_to:
            multiple = numbers.rounded(self.result.certain_up_to, 2, ROUND_FLOOR)
            yield f"A verdict is certain if f is nowhere over {multiple} times as steep as the steepest slope seen."

    def advice(self) -> Iterator[str]:
        yield from super().advice()
        if self.result.status != "refuted" and (self.result.calls > 1 or not self.result.next_budget):
            yield f"To certify and repeat no call, {self.interface.from_these_calls(self.result, True)}."
            yield from self._suggest_methods()

    def _format_slope(self, bound: float) -> str:
        """Format a guessed Lipschitz constant, rounded down so that the printed condition implies the one used."""
        return numbers.rounded(bound, 6, ROUND_FLOOR)


class Estimated(Uncertified):
    """This class describes an estimate with a likely range and no guarantee, and says what can make it wrong."""

    name_of_the_bounds, narrower = "likely range", "a narrower range"
    colour, hatch, border = "#57606a", "", "dashed"
    heads_each_plot = False

    @property
    def heading(self) -> str:
        return "Estimate"

    @property
    def qualifier(self) -> str:
        return "by this estimate"

    def claim(self) -> str:
        about = f"is about {numbers.estimate(self.result, 2)}, and " if self._estimate_clause() else ""
        return f"{about}likely lies in {numbers.interval(self.result.lower, self.result.upper, 2)}"

    def cells(self) -> list[str]:
        result = self.result
        return [numbers.estimate(result, 2), *numbers.interval(result.lower, result.upper, 2)[1:-1].split(", ")]

    def assumptions(self) -> Iterator[str]:
        result = self.result
        yield "No guarantee: {}. The range covers {}.".format(*method_of_result(result).caveat or ())
        if result.checked and result.unchecked_value is not None:
            own = result.unchecked_value
            move = (
                f", and moved it by {result.value / own - 1:+.0%}" if own and math.isfinite(result.value / own) else ""
            )
            shown = numbers.rounded(own, 3, ROUND_HALF_EVEN)
            yield f"{result.checked:,} calls checked the estimate{move}. The surrogate alone gave {shown}."
        elif result.lower < result.upper:
            yield "No calls have checked this estimate, so its range is only the surrogate's own. To check it, run on."
        if result.draws:
            kind, fewest = ("rows", 1) if result.samples else ("plain draws", 10)
            yield f"The {result.draws:,} {kind} show no tail rarer than about {fewest / result.draws:.1g}."
        if result.searched:
            yield (
                "The run also searched far out for other ways to fail. It had a 95% chance to find one whose "
                f"boundary is flat and whose probability is {result.searched:.1g} or more. It can miss others."
            )
        elif result.draws is None and not result.samples and math.isfinite(result.value):
            yield "No search for unseen regions has been completed."
        if not all(each.side for each in result.failures):
            yield "Where calls failed and do not count, the surrogate's guess stands in for f."
            if result.verdict:
                yield "The range reaches the answers with all those calls on either side, so no verdict rests on them."

    def advice(self) -> Iterator[str]:
        if "envelope" in self.result.accepts:
            yield f"To certify, if you know f's slopes, {self.interface.from_these_calls(self.result, True)}."


def _join_slopes(slopes: list[str]) -> str:
    """Join the slope bounds of the first `MOST_NAMED` inputs, and say how many more there are."""
    more = len(slopes) - numbers.MOST_NAMED
    return ", ".join(slopes[: numbers.MOST_NAMED]) + (f", and so for {more:,} more inputs" if more > 0 else "")


def guarantee_of(result: Record, interface: Python = PYTHON) -> Certain:
    """Return the object that words this result, according to its kind of guarantee."""
    without = Uncertified if method_of_result(result).caveat is None else Estimated
    certain = ByCensus if result.is_a_census else Certain
    return {"certain": certain, "confidence": WithConfidence, "none": without}[result.guarantee](result, interface)
