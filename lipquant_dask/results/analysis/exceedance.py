"""This module computes exceedance curves, by bounding the quantiles at several tail probabilities."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...common.arrays import Floats
from ...problem.formula_slopes import NoSlopes
from ...problem.formulas.tree import COMPARISONS, Node
from ...problem.questions import Probability, Quantile
from ...storage.record import Record
from .comparisons import comparisons_of
from .rebound import sampled_quantiles
from .replay import Replay
from .restating import restated

#: A curve has `MASSES` tail probabilities. They run between the two multiples in `SPAN` of the tail probability of the
#: result's own answer, and are clipped to `LIMITS`.
SPAN, MASSES, LIMITS = (1e3, 0.1), 7, (1e-14, 0.4)
MOST_CURVES = 4


class Curve(NamedTuple):
    """An exceedance curve gives the threshold that a quantity passes with each of several probabilities."""

    #: This is the result, with its calls restated as values of the plotted quantity. Its answer is marked on the curve.
    of: Record
    #: The side is 1 for the upper tail, and -1 for the lower tail.
    side: int
    masses: Floats
    #: The three rows are the lower bound, the estimate and the upper bound of the threshold for each tail probability.
    thresholds: Floats


def curves_of(result: Record) -> list[Curve]:
    """Return the result's exceedance curve or, for an event, a curve for each of its first comparisons."""
    if not result.event:
        return [_compute_curve(result)]
    assert result.parsed is not None
    nodes, curves = {str(node): node for node in result.parsed.root.having(*COMPARISONS)}, []
    for each in comparisons_of(result)[:MOST_CURVES]:
        with contextlib.suppress(NoSlopes):
            calls = _as_threshold_question(result, nodes[each.text])
            curves.append(_compute_curve(replace(calls, value=each.value, lower=each.lower, upper=each.upper)))
    return curves


def _as_threshold_question(result: Record, comparison: Node) -> Record:
    """Restate the result as the probability that one quantity passes a threshold.

    If neither side of the comparison is a number, the quantity is their difference and the threshold is zero.
    """
    greater, lesser = comparison.args
    if greater.op == "number":
        quantity, question = lesser, Probability(greater.label, below=True)
    elif lesser.op == "number":
        quantity, question = greater, Probability(lesser.label)
    else:
        quantity, question = Node("-", comparison.args), Probability(0.0)
    text = quantity.label if quantity.op == "response" else str(quantity)
    return replace(restated(result, text, False, None), **question.fields, at_most=None, at_least=None)


def _compute_curve(result: Record) -> Curve:
    """Bound the quantiles at tail probabilities around that of the result's own answer."""
    question = result.question
    is_reversed = not question.level_is_unknown and result.value > 0.5
    side = (question.failing_side or 1) * (-1 if is_reversed else 1)
    tail = next(x for x in (*map(question.tail_at, (result.value, result.upper, result.lower)), 0.01) if x > 0)
    most, least = np.clip(np.multiply(SPAN, tail), *LIMITS)
    return _curve_at(result, side, np.geomspace(most, least, MASSES))


def curve_through(results: Sequence[Record]) -> Curve:
    """Return one exceedance curve that spans all these results, which are about the same response.

    It shows the tail that holds the rarest answer. Answers on the other side of the median lie near its top.
    """
    levels = np.array([_level_of(each) for each in results]).clip(LIMITS[0], 1 - LIMITS[0])
    side = 1 if 1 - levels.max() <= levels.min() else -1
    masses, rows = 1 - levels if side > 0 else levels, results[0].samples
    least = max(SPAN[1] * masses.min(), LIMITS[0], min(1 / rows, masses.min()) if rows else 0)
    most = max(min(10 * masses.max(), LIMITS[1]), masses.max())
    return _curve_at(results[0], side, np.geomspace(most, least, MASSES + 2))


def _level_of(result: Record) -> float:
    """Return the probability that f is at most the result's quantile or threshold, or 0.5 if that is not known."""
    if result.question.level_is_unknown:
        return result.question.nominal_cdf_level
    mass = next((x for x in (result.value, result.upper) if 0 < x < 1), 0.5)
    return mass if result.below else 1 - mass


def _curve_at(result: Record, side: int, masses: Floats) -> Curve:
    """Bound the quantiles that have these `masses` beyond them, on this `side`."""
    alphas = (1 - masses if side > 0 else masses).tolist()
    if result.confidence:
        return Curve(result, side, masses, sampled_quantiles(result, alphas))
    replay = Replay(result)
    found = [replay.standing(result.calls, Quantile(alpha)) for alpha in alphas]
    return Curve(result, side, masses, np.array([(each.lower, each.value, each.upper) for each in found]).T)
