"""The calls that may find a steeper slope, a change of sign or a jump. `segments.py` defines lines and segments."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ...common.arrays import Floats
from ..kriging.selection import fit_surface
from ..predictor.surface import Surface
from .segments import Segments

#: A segment is not halved if that would make it shorter than this fraction of its input's range, or if the values'
#: errors would then hide the gain.
LEAST_LENGTH = 1 / 2_000
#: A slope at a chosen place is measured over a fraction of the input's range that lies between these two. It is the
#: least at which the values' errors are at most the last fraction of the input's steepest slope.
STEPS, ERROR_FRACTION = (1 / 256, 1 / 8), 0.01
#: The surrogate's steepest place is sought by this many sweeps of coordinate ascent, over these places in each range.
SWEEPS, LEVELS = 2, np.linspace(0, 1, 9)
#: That search starts from the best of this many random corners and points.
STARTS = 64
#: An input's slopes are measured relative to its own steepest, or to this fraction of the strongest input's effect.
WEAK_EFFECT = 0.02
#: A stated bound multiplies the worth of a call by the first factor if the call is predicted to refute it, and by the
#: second if the bound on that side is infinite.
IF_REFUTING, IF_UNBOUNDED = 20.0, 0.05
#: A proposal that would widen a measured range by less than this fraction is not worth its calls.
LEAST_WORTH = 0.003


class Proposal(NamedTuple):
    """Points to call, with the predicted relative gain in a measured range for each of them."""

    worth: float
    points: Floats


class Prospects:
    """The proposals for one output of the model, from its `values` at the `points` and its `segments` by input.

    `box` has the lowest and the highest value of each input. `stated` has two rows: the least and the greatest slope
    that the user stated along each input, or NaN.
    """

    def __init__(
        self, points: Floats, values: Floats, segments: dict[int, Segments], box: Floats, stated: Floats
    ) -> None:
        self._points, self._values, self._segments, self._box, self._stated = points, values, segments, box, stated
        self._sides = box[1] - box[0]
        self._extremes = {axis: np.array(each.extremes()) for axis, each in segments.items()}
        steepest = {axis: np.nan_to_num(np.abs(each).max()) for axis, each in self._extremes.items()}
        strongest = max(size * self._sides[axis] for axis, size in steepest.items())
        self._scales = {k: max(x, WEAK_EFFECT * strongest / self._sides[k], 1e-300) for k, x in steepest.items()}
        self._steps = np.zeros(len(self._sides))
        for axis, each in segments.items():
            error = (each.errors * each.lengths).max(initial=0)
            self._steps[axis] = np.clip(error / (ERROR_FRACTION * self._scales[axis]), *STEPS)

    def _worth(self, axis: int, sign: int, slopes: Floats) -> Floats:
        """Return the worth of finding these slopes, as a new greatest one if `sign` is 1, or a new least one."""
        gains = sign * (slopes - self._extremes[axis][int(sign > 0)]) / self._scales[axis]
        bound = self._stated[int(sign > 0), axis]
        factors = np.where(sign * (slopes - bound) > 0, IF_REFUTING, IF_UNBOUNDED if np.isinf(bound) else 1.0)
        return np.nan_to_num(gains.clip(None, 1.0)) * factors

    def halvings(self) -> Iterator[Proposal]:
        """Yield the middle of each segment in whose halves the slope may pass the extremes so far.

        The slope is taken to vary within a segment by as much as it differs from its neighbours. A jump keeps that
        difference growing, so it is located by bisection.
        """
        for axis, each in self._segments.items():
            spread = np.nan_to_num(np.fmax(*np.abs(each.beside - each.slopes)) / 2 + each.bends / 2)
            spread = np.where(np.isnan(each.bends), np.abs(each.slopes - np.median(each.slopes)) / 2, spread)
            worths = np.max([self._worth(axis, sign, each.slopes + sign * spread) for sign in (-1, 1)], axis=0)
            # Beside a jump, a segment's own slope is known well, however much it differs from the jump's.
            is_beside_a_jump = np.isin(each.first, each.second[each.is_a_jump]) | np.isin(
                each.second, each.first[each.is_a_jump]
            )
            is_worth = (
                (each.lengths > 2 * LEAST_LENGTH) & (spread > 4 * each.errors) & ~each.is_a_jump & ~is_beside_a_jump
            )
            for k in np.flatnonzero(is_worth):
                yield Proposal(float(worths[k]), self._points[[each.first[k], each.second[k]]].mean(0, keepdims=True))

    def across_jumps(self) -> Iterator[Proposal]:
        """Yield steps along the other inputs from the first jump found. They cross it if its place depends on them."""
        jumps = [each.first[k] for each in self._segments.values() for k in np.flatnonzero(each.is_a_jump)]
        for axis, each in self._segments.items() if jumps else ():
            if not each.is_a_jump.any():
                steps = np.outer([-1, 1], self._steps * self._sides * (np.arange(len(self._sides)) == axis))
                yield Proposal(1.0, (self._points[min(jumps)] + steps).clip(*self._box))

    def steepest_places(self, rng: np.random.Generator) -> Iterator[Proposal]:
        """Yield a pair of calls at each place where a surrogate of f predicts a new extreme slope."""
        if len(self._values) < len(self._segments) + 3 or len(np.unique(self._values)) < 4:
            return
        level = float(np.median(self._values))
        surface = fit_surface(lambda x: x, self._points, self._values, level, None).surface
        for axis, sign in ((axis, sign) for axis in self._segments for sign in (-1, 1)):
            place, slope = self._ascend(surface, axis, sign, rng)
            yield Proposal(
                float(self._worth(axis, sign, np.array(slope))) / 2, np.vstack(self._pairs(place[None], axis))
            )

    def _pairs(self, places: Floats, axis: int) -> tuple[Floats, Floats]:
        """Return the points at these places in the unit cube, and those a step inwards along `axis`."""
        moved = places.copy()
        moved[:, axis] += np.where(places[:, axis] > 0.5, -1, 1) * self._steps[axis]
        return self._box[0] + places * self._sides, self._box[0] + moved * self._sides

    def _ascend(self, surface: Surface, axis: int, sign: int, rng: np.random.Generator) -> tuple[Floats, float]:
        """Return the place in the unit cube at which `sign` times the surrogate's slope is greatest, and that slope."""

        def best_of(places: Floats) -> tuple[Floats, float]:
            here, there = self._pairs(places, axis)
            slopes = np.nan_to_num((surface.shifted(there, 0.0) - surface.shifted(here, 0.0)) / (there - here)[:, axis])
            return places[best := (sign * slopes).argmax()], float(slopes[best])

        d = len(self._sides)
        place, slope = best_of(np.vstack([rng.choice(each, (STARTS // 2, d)) for each in (LEVELS, LEVELS[[0, -1]])]))
        for _ in range(SWEEPS):
            # Each input's best level is found with the others fixed, and then all move at once if that is better.
            trials = np.where(np.eye(d, dtype=bool)[:, None], LEVELS[:, None], place)
            here, there = self._pairs(trials.reshape(-1, d), axis)
            slopes = (surface.shifted(there, 0.0) - surface.shifted(here, 0.0)) / (there - here)[:, axis]
            levels = (sign * slopes).reshape(d, -1).argmax(axis=1)
            place, slope = best_of(np.vstack([place, LEVELS[levels], trials[np.arange(d), levels]]))
        return place, slope

    def explorations(self, rng: np.random.Generator) -> Iterator[Floats]:
        """Yield, without end, points that do not depend on the values.

        Short steps from well-spread places show the slopes there. Between those, long lines may cross a jump.
        """
        axes, middles = list(self._segments), self._middles()
        while True:
            trials = rng.random((STARTS, len(self._sides)))
            called = (self._points - self._box[0]) / np.where(self._sides > 0, self._sides, 1)
            place = trials[[cdist(trials[:, axes], called[:, axes]).min(axis=1, initial=np.inf).argmax()]]
            for k, axis in enumerate(rng.permutation(axes)):
                here, there = self._pairs(place, axis)
                yield np.vstack([here, there])
                yield from itertools.islice(middles, k % 2)
            yield np.where(np.arange(len(self._sides)) == axis, self._box, here)
            yield from itertools.islice(middles, 1)

    def _middles(self) -> Iterator[Floats]:
        """Yield the middles of the segments, the longest first."""
        every = [
            (length, a, b) for x in self._segments.values() for length, a, b in zip(x.lengths, *x[:2], strict=True)
        ]
        for _, first, second in sorted(every, key=lambda each: -round(each[0], 6)):
            yield self._points[[first, second]].mean(axis=0, keepdims=True)


def worthwhile(proposals: Sequence[Proposal]) -> list[Floats]:
    """Return the points of the proposals that are worth their calls, the most worthwhile first."""
    return [each.points for each in sorted(proposals, key=lambda each: -each.worth) if each.worth > LEAST_WORTH]
