"""Classify a failed model call as above or below the question's threshold, by three-valued logic.

A *failed call* is one that gave no finite value, as after a crash. It is not a point at which the design fails. A
*fault* is the reason why one response has no finite value. A fault is *confirmed* once it is known to be the model's
own, and not due to an outage.

An infinite response is on a definite side of the threshold, and a response with no value is unknown. Comparisons of
unknown responses matter only if the other comparisons leave the event undecided. The call is then taken as lying in the
tail if its faults are confirmed and the user asked for that (on_error="count"). Otherwise the call is skipped.
"""

from collections.abc import Collection, Mapping
from functools import reduce

import numpy as np

from ..common.arrays import LARGEST
from ..common.digits import error_by_own_digits
from ..errors import INFINITIES, Failure, Fault
from .formulas.arithmetic import Interval, enclosure_of
from .formulas.formula import raw_values_for
from .formulas.tree import CONNECTIVES, Node
from .questions import Question

ANY_NUMBER = Interval(-np.inf, np.inf)
#: An infinite response, keyed by its sign, is represented as an interval of numbers larger than any other, so that sums
#: and products with it keep its sign.
INFINITE_RANGES = {1: Interval(LARGEST, np.inf), -1: Interval(-np.inf, -LARGEST)}


class FailedCall:
    """The ranges that a formula's inputs and outputs can have at one failed model call.

    A plain threshold is treated as a formula of one response. `inputs` has the range of each input that the formula
    names, `errors` has the stated error of each output or None, and `counted` lists the causes of failure for which a
    call counts as in the tail.
    """

    def __init__(
        self,
        failure: Failure,
        inputs: Mapping[Node, Interval],
        errors: Mapping[Node, float | None],
        counted: Collection[str],
    ) -> None:
        self._leaves, self._counted = dict(inputs), counted
        #: This maps each output to the faults that leave its value unknown.
        self._unknown_by_faults: dict[Node, list[Fault]] = {}
        for output, error in errors.items():
            entries = raw_values_for(output, failure.responses or {}) or [failure.fault_of_absent_responses]
            intervals = [_interval_of(entry, error) for entry in entries]
            self._leaves[output] = _range_of_extreme(output, intervals) if output.args else intervals[0]
            pairs = zip(entries, intervals, strict=True)
            self._unknown_by_faults[output] = [
                entry for entry, each in pairs if isinstance(entry, Fault) and each == ANY_NUMBER
            ]

    def side(self, node: Node, question: Question) -> int:
        """Return 1 if `node` is taken as above the threshold or quantile, -1 if below, and 0 if the call is skipped."""
        if node.op in CONNECTIVES:
            return (max if node.op == "or" else min)(self.side(arg, question) for arg in node.args)
        low, high = enclosure_of(node, self._leaves)
        gaps = [fault for output in node.outputs for fault in self._unknown_by_faults[output]]
        if question.level_is_unknown:  # A quantile is not known in advance, so only an infinite value has a side.
            # An infinite response is represented by a huge number. The formula is infinite only if its whole range
            # moves outwards as that number grows.
            lesser_low, lesser_high = enclosure_of(node, {x: _lesser(each) for x, each in self._leaves.items()})
            is_up, is_down = high == np.inf and low > lesser_low, low == -np.inf and high < lesser_high
            side = 0 if gaps else int(is_up or low == np.inf) - int(is_down or high == -np.inf)
        else:
            side = int(low > question.level(np.nan)) - int(high <= question.level(np.nan))
        counts = bool(gaps) and all(fault.confirmed and fault.cause in self._counted for fault in gaps)
        return side or question.failing_side * counts


def _lesser(interval: Interval) -> Interval:
    """Return the interval with a smaller stand-in for infinity, if it is the range of an infinite response."""
    low, high = interval
    return Interval(LARGEST**0.25 if low >= LARGEST else low, -(LARGEST**0.25) if high <= -LARGEST else high)


def _interval_of(entry: float | Fault, error: float | None) -> Interval:
    """Return an interval that contains one response, given its value and error, or the fault that replaced it."""
    if not isinstance(entry, Fault):
        error = error_by_own_digits(entry) if error is None else error
        return Interval(entry - error, entry + error)
    return INFINITE_RANGES[INFINITIES[entry.cause]] if entry.cause in INFINITIES and entry.confirmed else ANY_NUMBER


def _range_of_extreme(output: Node, entries: list[Interval]) -> Interval:
    """Return the range of an array's maximum or minimum, given the range of each of its entries."""
    response, pick = output.having("response")[0], np.maximum if output.op == "largest" else np.minimum
    ends = zip(*(enclosure_of(output.args[0], {response: each}) for each in entries), strict=True)
    return Interval(*(reduce(pick, each) for each in ends))
