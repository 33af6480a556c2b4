"""The probability of passing a threshold, against that threshold: the quantiles at some masses of the tail."""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..formulas.tree import COMPARISONS, Node
from ..problem.formula_slopes import NoSlopes
from ..questions import Probability, Quantile
from ..record import Record
from .comparisons import comparisons_of
from .rebound import sampled_quantiles
from .replay import Replay
from .restating import restated

#: The masses run between these multiples of the answer's own tail, in so many steps, and within these limits.
SPAN, MASSES, LIMITS = (1e3, 0.1), 7, (1e-14, 0.4)
MOST_CURVES = 4


class Curve(NamedTuple):
    #: The calls as those of the quantity that is plotted, with the answer that is marked on the curve.
    of: Record
    #: 1 for the upper tail, and -1 for the lower.
    side: int
    masses: Floats
    #: Three rows: the lower bound, the estimate and the upper bound of the threshold beyond which each mass lies.
    thresholds: Floats


def curves_of(result: Record) -> list[Curve]:
    """An event has one for each of its comparisons."""
    if not result.event:
        return [_curve(result)]
    assert result.parsed is not None
    nodes, curves = {str(node): node for node in result.parsed.root.having(*COMPARISONS)}, []
    for each in comparisons_of(result)[:MOST_CURVES]:
        with contextlib.suppress(NoSlopes):
            calls = _as_a_threshold(result, nodes[each.text])
            curves.append(_curve(replace(calls, value=each.value, lower=each.lower, upper=each.upper)))
    return curves


def _as_a_threshold(result: Record, comparison: Node) -> Record:
    greater, lesser = comparison.args
    if greater.op == "number":
        quantity, question = lesser, Probability(greater.label, below=True)
    elif lesser.op == "number":
        quantity, question = greater, Probability(lesser.label)
    else:
        quantity, question = Node("-", comparison.args), Probability(0.0)
    text = quantity.label if quantity.op == "response" else str(quantity)
    return replace(restated(result, text, False, None), **question.fields, at_most=None, at_least=None)


def _curve(result: Record) -> Curve:
    question = result.question
    is_reversed = not question.seeks_its_level and result.value > 0.5
    side = (question.failing_side or 1) * (-1 if is_reversed else 1)
    tail = next(x for x in (*map(question.tail_at, (result.value, result.upper, result.lower)), 0.01) if x > 0)
    most, least = np.clip(np.multiply(SPAN, tail), *LIMITS)
    masses = np.geomspace(most, least, MASSES)
    alphas = (1 - masses if side > 0 else masses).tolist()
    if result.confidence:
        return Curve(result, side, masses, sampled_quantiles(result, alphas))
    replay = Replay(result)
    found = [replay.standing(result.calls, Quantile(alpha)) for alpha in alphas]
    return Curve(result, side, masses, np.array([(each.lower, each.value, each.upper) for each in found]).T)
