"""The result of `slopes`: the least and the greatest slope that calls of f showed along each input."""

import json
import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN
from typing import Any, NamedTuple

import numpy as np

from ..methods.survey.method import measured
from ..problem.evaluations import Evaluations
from ..problem.formulas.formula import THE_NUMBER, name_of
from ..problem.problem import Problem
from ..storage.record import Record
from .display import numbers
from .display.rendering import Table

#: The margin on an input's slopes is at least that of an input with this fraction of the strongest one's effect.
WEAK_EFFECT = 0.01

Ranges = dict[str, tuple[float, float]]


class Jump(NamedTuple):
    """A change of f by about `size` within a very short step along one input, near its value `at`."""

    at: float
    size: float


class Slope(NamedTuple):
    """The `least` and the `greatest` slope that were measured along one input, over its range from `low` to `high`.

    They come from `pairs` of calls that differ only in that input, and leave out any `jumps`.
    """

    least: float
    greatest: float
    low: float
    high: float
    pairs: int
    jumps: tuple[Jump, ...]


@dataclass(frozen=True, repr=False)
class Slopes:
    """Measured slopes. They are evidence and not proof: f may be steeper where no call has looked.

    Attributes
    ----------
    by_response : dict
        For each response, a dict of each input's `Slope`. A model's single number is called "f".
    margin : float
        The fraction of an input's steepest slope by which `lipschitz` widens each end of its measured range.
    calls, new_calls : int
        The number of points used, and the number of those at which this run called f.
    """

    by_response: dict[str, dict[str, Slope]]
    margin: float
    calls: int
    new_calls: int
    #: This says whether the user stated slopes, which the calls then did not refute.
    was_stated: bool

    def __getitem__(self, name: str) -> Slope:
        """Return the slopes along one input, if there is only one response."""
        if len(self.by_response) > 1:
            raise KeyError(f"There are several responses. Use by_response[{next(iter(self.by_response))!r}][{name!r}].")
        return next(iter(self.by_response.values()))[name]

    @property
    def lipschitz(self) -> Any:
        """The measured ranges with the margin, as a value for the option `lipschitz`."""
        ranges = {response: _with_margins(own, self.margin) for response, own in self.by_response.items()}
        return ranges if len(ranges) > 1 else next(iter(ranges.values()))

    def text(self, for_a_study: bool = False) -> str:
        """Return the tables, and the slopes with their margins as Python or as lines of a study."""
        blocks = [f"Measured slopes of {name}:\n{_table(own).as_text()}" for name, own in self.by_response.items()]
        stated = " These calls do not refute the slopes that were stated." * self.was_stated
        sentences = (
            "A measured slope is evidence and not proof: f may be steeper, or jump, where no call has looked. A bound "
            f"that rests on these is certain only if they hold.{stated} {self.calls} calls ({self.new_calls} new). "
            f"Below, each end is moved outwards by {numbers.percent(self.margin)} of the input's steepest slope."
        )
        pasted = "\n".join(self._lines_of_a_study()) if for_a_study else f"lipschitz = {self.lipschitz!r}"
        pasted = pasted if for_a_study else pasted.replace("inf)", 'float("inf"))').replace("(-inf,", '(-float("inf"),')
        return "\n".join([*blocks, textwrap.fill(sentences, 100), pasted])

    def _lines_of_a_study(self) -> Iterator[str]:
        for response, own in self.by_response.items():
            ranges = _with_margins(own, self.margin).items()
            entries = ", ".join(f"{json.dumps(name, ensure_ascii=False)} = [{a!r}, {b!r}]" for name, (a, b) in ranges)
            if list(self.by_response) != [THE_NUMBER]:
                yield f"[responses.{json.dumps(response, ensure_ascii=False)}]"
            yield f"lipschitz = {{ {entries} }}"

    def __repr__(self) -> str:
        return self.text()


def slopes_in(result: Record, evaluations: Sequence[Evaluations], margin: float) -> Slopes:
    """Return the slopes that the calls of a survey show of each output."""
    by_response: dict[str, dict[str, Slope]] = {}
    for output in evaluations:
        own, name = _slopes_of(output, result), name_of(output.problem.root)
        # A maximum over an array has slopes within the ranges of its entries, and a study states those by the array.
        by_response[name] = {x: _joined(each, by_response.get(name, own)[x]) for x, each in own.items()}
    was_stated = any(each.problem.constant is not None for each in evaluations)
    return Slopes(by_response, margin, result.calls, result.new_calls, was_stated)


def _joined(one: Slope, other: Slope) -> Slope:
    if one is other:
        return one
    least, greatest = min(one.least, other.least), max(one.greatest, other.greatest)
    return one._replace(least=least, greatest=greatest, jumps=one.jumps + other.jumps)


def _slopes_of(output: Evaluations, result: Record) -> dict[str, Slope]:
    problem: Problem = output.problem
    (points, values, segments), slopes = measured(output, result.points), {}
    for axis, (name, low, high) in enumerate(zip(result.names, *problem.box.tolist(), strict=True)):
        if axis not in segments:
            slopes[name] = Slope(0.0, 0.0, high, high, 0, ())
            continue
        first, second = (rows[(own := segments[axis]).is_a_jump] for rows in segments[axis][:2])
        places, sizes = (points[first, axis] + points[second, axis]) / 2, values[second] - values[first]
        slopes[name] = Slope(
            *own.extremes(), low, high, len(own.slopes), tuple(map(Jump, places.tolist(), sizes.tolist()))
        )
    return slopes


def _with_margins(slopes: dict[str, Slope], margin: float) -> Ranges:
    """Return each input's range of slopes, widened by the margin. It has no end on the side to which f jumps."""
    sizes = {name: float(np.nan_to_num(max(-each.least, each.greatest))) for name, each in slopes.items()}
    strongest, ranges = max(sizes[name] * (each.high - each.low) for name, each in slopes.items()), {}
    for name, each in slopes.items():
        more = margin * max(sizes[name], WEAK_EFFECT * strongest / (each.high - each.low)) if each.pairs else 0.0
        ends = [
            way * math.inf
            if math.isnan(end) or any(way * jump.size > 0 for jump in each.jumps)
            else float(numbers.rounded(end + way * more, 3, rounding))
            for way, end, rounding in ((-1, each.least, ROUND_FLOOR), (1, each.greatest, ROUND_CEILING))
        ]
        ranges[name] = ends[0], ends[1]
    return ranges


def _table(slopes: dict[str, Slope]) -> Table:
    rows = [
        (
            name,
            f"{x.low:.6g} to {x.high:.6g}",
            *(numbers.rounded(y, 4, ROUND_HALF_EVEN) for y in x[:2]),
            x.pairs,
            _remark(x),
        )
        for name, x in slopes.items()
        if x.low < x.high
    ]
    return Table(rows, ("Input", "Range", "Least", "Greatest", "Pairs", "Remark"))


def _remark(slope: Slope) -> str:
    if slope.jumps:
        at, size = max(slope.jumps, key=lambda jump: abs(jump.size))
        return f"jumps by {size:+.3g} near {at:.4g}" + f", and at {len(slope.jumps) - 1} more" * (len(slope.jumps) > 1)
    if math.isnan(slope.least):
        return "not measured"
    return (
        "changes sign" if slope.least < 0 < slope.greatest else "no effect seen" * (slope.least == 0 == slope.greatest)
    )
