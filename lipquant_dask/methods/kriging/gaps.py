"""Calls that their values alone suggest to be of another regime."""

import numpy as np

from ...arrays import Bools, Floats, Ints

#: The labels of calls that jumped up, and down. The usual ones have 0.
HIGH, LOW = 1, 2
#: A gap is so many times the range of the values on its near side.
GAP = 1.5
#: Or some values are so many times nearer the level than all the others.
NEARER = 6.0
#: A regime needs so many different values for a surface of its own. An f with no more than that has only steps.
FEWEST = 4


def beyond_gaps(values: Floats, usual: float, level: float) -> Ints:
    """A label for each. The regime of the `usual` value is the usual one."""
    if len(np.unique(values)) <= min(FEWEST, len(values) / 3):
        crosses = (values > level) != (usual > level)
        return np.where(values > usual, HIGH, LOW) * (crosses if crosses.any() else values != usual)
    labels = np.zeros(len(values), np.intp)
    for label, sign in (HIGH, 1), (LOW, -1):
        ordered = np.sort(sign * values)
        spans = ordered[:-1] - min(ordered[len(ordered) // 20], sign * usual)
        is_gap = (np.diff(ordered) > GAP * spans) & (ordered[:-1] >= sign * usual)
        is_gap[: len(ordered) // 4] = False
        if is_gap.any():
            labels[sign * values > ordered[is_gap.argmax()]] = label
    return labels


def in_other_units(values: Floats, level: float) -> Bools:
    """Those that are all far nearer the level than the others, as a margin in metres is beside one in pascals."""
    distances = np.abs(values - level)
    ordered = np.sort(distances)[FEWEST - 1 : -FEWEST].clip(1e-300)
    ratios = np.diff(np.log(ordered))
    if not ratios.max(initial=0) > np.log(NEARER):
        return np.zeros(len(values), bool)
    return distances <= ordered[ratios.argmax()]
