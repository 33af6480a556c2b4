"""The slopes that pairs of calls show.

A *line* is a set of calls that differ in only one input. A *segment* joins two calls that are neighbours on a line. By
the mean value theorem, f has the segment's slope somewhere along it, or else jumps there.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ...common.arrays import Bools, Floats, Ints, row_keys

#: A segment holds a jump if it is shorter than this fraction of its input's range, and its slope differs this many
#: times more from those of the segments beside it than those are steep.
JUMP_LENGTH, JUMP_RATIO = 1 / 400, 4.0


class Segments(NamedTuple):
    """All the segments along one input, in rising order on each line. `first` and `second` are rows of the calls."""

    first: Ints
    second: Ints
    #: Each length is a fraction of the input's range.
    lengths: Floats
    slopes: Floats
    #: The errors of the two values can change a slope by this much.
    errors: Floats
    #: These rows have the slopes of the segment before and after each on its line, or NaN where there is none.
    beside: Floats

    @classmethod
    def along(cls, axis: int, points: Floats, values: Floats, errors: Floats, side: float) -> "Segments":
        """Return the segments along an input whose range has the length `side`. `errors` bound the values' errors."""
        lines, order = defaultdict[bytes, list[int]](list), np.argsort(points[:, axis])
        for row, key in zip(
            order, row_keys(np.where(np.arange(points.shape[1]) == axis, 0, points[order])), strict=True
        ):
            lines[key].append(row)
        first, second = (np.array([k for rows in lines.values() for k in rows[part]], int) for part in np.s_[:-1, 1:])
        steps = points[second, axis] - points[first, axis]
        slopes, is_joined = (values[second] - values[first]) / steps, second[:-1] == first[1:]
        beside = np.full((2, len(slopes)), np.nan)
        beside[0, 1:], beside[1, :-1] = (np.where(is_joined, each, np.nan) for each in (slopes[:-1], slopes[1:]))
        return cls(first, second, steps / side, slopes, (errors[first] + errors[second]) / steps, beside)

    @property
    def bends(self) -> Floats:
        """Return how much each slope differs from the more similar one beside it, or NaN if it has none."""
        return np.fmin(*np.abs(self.beside - self.slopes))

    @property
    def is_a_jump(self) -> Bools:
        is_sharp = self.bends > JUMP_RATIO * (np.fmin(*np.abs(self.beside)) + self.errors)
        return (self.lengths < JUMP_LENGTH) & is_sharp

    def extremes(self) -> tuple[float, float]:
        """Return the least and the greatest slope that the segments prove beyond their errors, away from any jump."""
        if not (is_smooth := ~self.is_a_jump).any():
            return np.nan, np.nan
        least, greatest = (self.slopes + self.errors)[is_smooth].min(), (self.slopes - self.errors)[is_smooth].max()
        if least > greatest:  # One slope fits all the segments. Zero is taken if it does.
            least = greatest = (least + greatest) / 2 * (least * greatest > 0)
        return float(least), float(greatest)
