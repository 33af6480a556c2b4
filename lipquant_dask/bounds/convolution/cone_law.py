"""The law of a cone on a box. docs/guarantee.md has the proof.

A cone's rise from its apex is a sum of one term for each axis, or the root of such a sum. Under a product law the
terms are independent on any box. Each is rounded up to a grid, and their laws are convolved.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...arrays import EPS, Floats, Ints, ranges
from ...laws.base import with_error
from ...laws.tabulated import Tabulated
from ...problem.lipschitz import Lipschitz
from .sums import GridLaw, summed

#: So many cells of the grids, over all boxes and axes, fit the processor's cache.
CELLS_AT_ONCE = 100_000
#: A step is at least this part of its box's largest terms, so that all places on the grid are whole numbers in doubles.
FINEST_STEP = 2.0**-40


class ConeBoxes(NamedTuple):
    """Boxes as rows, each with one cone above ``sign * f``."""

    #: The numbers of the edges of each side, in its axis's `Tabulated`.
    start: Ints
    end: Ints
    apex: Floats
    #: At least ``sign * f`` at the apex.
    height: Floats
    #: At least ``sign * f`` on the whole box. It may be infinite.
    ceiling: Floats

    def corners(self, factors: list[Tabulated]) -> tuple[Floats, Floats]:
        lower = [factor.starts[start] for factor, start in zip(factors, self.start.T, strict=True)]
        upper = [factor.ends[end - 1] for factor, end in zip(factors, self.end.T, strict=True)]
        return np.array(lower).T, np.array(upper).T

    def take(self, rows: Ints | slice) -> ConeBoxes:
        return ConeBoxes._make(column[rows] for column in self)


class ConeLaw:
    """`negligible` is about the mass that may be given up, on all boxes together, to keep the grids short."""

    def __init__(self, factors: list[Tabulated], bound: Lipschitz, sign: int, negligible: float) -> None:
        self._bound, self._negligible = bound, negligible / 2
        share = negligible / 4 / len(factors)
        self._terms = [_Term(factor, bound.along(axis), sign, share) for axis, factor in enumerate(factors)]

    def masses(self, boxes: ConeBoxes, length: int, levels: Floats, outwards: int) -> Floats:
        """The boxes in parts, one for each of the rising `levels`, the last of which is infinite.

        On its part ``sign * f`` is at most that level. Returns each part's least or most mass, as `outwards` says.
        The grids of a box's terms have about `length` cells together.
        """
        steps, size = self.steps(boxes, length), CELLS_AT_ONCE // length + 1
        masses, count = np.zeros(len(levels)), 0
        for begin in range(0, len(steps), size):
            some, step = boxes.take(slice(begin, begin + size)), steps[begin : begin + size]
            sides = zip(self._terms, some.start.T, some.end.T, some.apex.T, strict=True)
            terms = [term.law(start, end, apex, step, outwards) for term, start, end, apex in sides]
            offset, mass, beyond = summed(terms, outwards, self._negligible * len(step) / len(steps))
            heights = some.height[:, None] + self._rise((offset[:, None] + np.arange(mass.shape[1])) * step[:, None])
            heights = np.append(np.minimum(heights, some.ceiling[:, None]), some.ceiling)
            masses += np.bincount(np.searchsorted(levels, heights), np.append(mass, beyond), len(levels))
            count = max(count, len(heights))
        return masses * (1 + outwards * EPS * (count + 2 * len(steps) + 2))

    def steps(self, boxes: ConeBoxes, length: int) -> Floats:
        """The step of each box's grid. Any would be sound."""
        sides = zip(self._terms, boxes.start.T, boxes.end.T, boxes.apex.T, strict=True)
        first, last = np.array([term.extent(start, end, apex) for term, start, end, apex in sides]).swapaxes(0, 1)
        largest = (np.abs(first) + np.abs(last)).sum(axis=0)
        return np.maximum((last - first).sum(axis=0) / length, FINEST_STEP * largest + 1e-290)

    def rounded_up(self, rises: Floats, steps: Floats) -> Floats:
        """An estimate of what these rises come to on grids with these steps."""
        loss = sum(term.varies for term in self._terms) * steps / 2
        return self._rise((rises / self._bound.unit) ** self._bound.order + loss)

    def _rise(self, total: Floats) -> Floats:
        return (total if self._bound.order == 1 else np.sqrt(total)) * self._bound.unit


class _Term:
    """What one axis adds to the sum: ``(rise / unit) ** order``, for the rise of ``sign * f`` along that axis."""

    def __init__(self, factor: Tabulated, bound: Lipschitz, sign: int, negligible: float) -> None:
        self._factor, self._bound, self._sign = factor, bound, sign
        #: The grid spans the term's values between these two edges.
        self._core = factor.core(negligible)
        side = factor.edges[-1] - factor.edges[0] + 1e-290
        steps = np.array([[-side, side]])
        slopes = bound.farthest(steps, steps)[sign > 0] / bound.unit / steps[0]
        #: Behind the apex and ahead of it. Where the term is infinite it needs no grid, as where it is level.
        self._slopes = np.where(np.isfinite(slopes) & (len(factor) > 1), slopes, 0.0)
        self.varies = bool(self._slopes.any())

    def law(self, start: Ints, end: Ints, apex: Floats, step: Floats, outwards: int) -> GridLaw:
        """The law on each side, rounded up to its grid. It holds wherever `_cuts` cuts."""
        factor, count = self._factor, len(step)
        box, left, right = self._cuts(start, end, apex, step)
        corners = factor.starts[left][None], factor.ends[right - 1][None]
        rise = self._bound.over_boxes(*corners, apex[box][None])[self._sign > 0]
        with np.errstate(over="ignore"):
            place = np.ceil((rise / self._bound.unit) ** self._bound.order / step[box])
        on_grid = (self._core[0] <= left) & (right <= self._core[1]) & (np.abs(place) < 2 / FINEST_STEP)
        firsts = np.searchsorted(box, np.arange(count))
        offset = np.nan_to_num(np.minimum.reduceat(np.where(on_grid, place, np.inf), firsts), posinf=0)
        place -= offset[box]
        # What lies under the grid is raised to it, and what lies over it goes to a last column.
        width = int(place.max(where=on_grid, initial=0)) + 2
        column = place.clip(0, width - 1).astype(np.intp)
        mass = with_error(*factor.masses(left, right))[1 + outwards]
        columns: Floats = np.bincount(box * width + column, mass, count * width).astype(float).reshape(count, width)
        columns *= 1 + outwards * EPS * np.diff(firsts, append=len(box)).max()
        return GridLaw(offset, columns[:, :-1], columns[:, -1])

    def extent(self, start: Ints, end: Ints, apex: Floats) -> tuple[Floats, Floats]:
        """How far the term moves from the apex to each end of the side's core, counted as negative behind the apex."""
        first = start.clip(self._core[0], self._core[1] - 1)
        ends = np.array([self._factor.starts[first], self._factor.ends[np.maximum(end.clip(*self._core) - 1, first)]])
        steps = ends - apex
        moves = np.sign(steps) * np.abs(np.where(steps < 0, *self._slopes) * steps) ** self._bound.order
        return moves[0], moves[1]

    def _cuts(self, start: Ints, end: Ints, apex: Floats, step: Floats) -> tuple[Ints, Ints, Ints]:
        """Each side in pieces, with cuts about where the term crosses the grid: each piece's box and its two edges."""
        edges, each = self._factor.edges, np.arange(len(step))
        first, last = self.extent(start, end, apex)
        lines, counts = np.ceil(first / step), (np.floor(last / step) - np.ceil(first / step) + 1).clip(0)
        box = each.repeat(counts.astype(np.intp))
        moves = ranges(lines.astype(np.intp), counts.astype(np.intp)) * step[box]
        slopes = np.where(moves < 0, self._slopes[0], self._slopes[1])
        distance = np.abs(moves) ** (1 / self._bound.order) / np.maximum(np.abs(slopes), 1e-300)
        crossings = self._factor.edges_short_of(apex[box] + np.copysign(distance, moves), forwards=slopes > 0)
        # Under signs the term jumps at the apex, so the intervals there are pieces of their own.
        at_apex = np.searchsorted(edges, apex) + np.arange(-2, 2)[:, None]
        fixed = np.vstack([start, end, at_apex, np.tile(np.array(self._core)[:, None], len(step))])
        box, cut = np.append(box, np.tile(each, len(fixed))), np.append(crossings, fixed)
        box, cut = np.divmod(np.sort(box * len(edges) + cut.clip(start[box], end[box]), kind="stable"), len(edges))
        is_piece = (box[1:] == box[:-1]) & (cut[1:] > cut[:-1])
        return box[1:][is_piece], cut[:-1][is_piece], cut[1:][is_piece]
