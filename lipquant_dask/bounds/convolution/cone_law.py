"""Bound the distribution of a Lipschitz cone's height on a box. docs/explanation/proofs.md has the proof.

A cone bounds ``sign * f`` from above, given one evaluation at its apex. Its rise from the apex is a sum of one term for
each axis, or the square root of such a sum. If the inputs are independent, so are the terms on any box. Each term is
rounded up to a grid, and the terms' distributions are convolved. A *mass* is a probability, and a *level* is any value
that the cone's height is compared with.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...common.arrays import EPS, Floats, Ints, ranges
from ...laws.base import with_error
from ...laws.tabulated import Tabulated
from ...problem.lipschitz import Lipschitz
from .sums import GridLaw, summed

#: Boxes are processed in chunks with about this many grid cells over all axes, which fit the processor's cache.
CELLS_AT_ONCE = 100_000
#: A grid's step is at least this fraction of its box's largest terms, so that every grid index is exact as a double.
FINEST_RELATIVE_STEP = 2.0**-40


class ConeBoxes(NamedTuple):
    """A set of boxes, one per row, each with one Lipschitz cone that bounds ``sign * f`` from above."""

    #: `start` and `end` give each side's two ends, as indices into the edges of that axis's `Tabulated` marginal.
    start: Ints
    end: Ints
    apex: Floats
    #: This is an upper bound on ``sign * f`` at the cone's apex.
    height: Floats
    #: This is an upper bound on ``sign * f`` over the whole box. It may be infinite.
    ceiling: Floats

    def corners(self, factors: list[Tabulated]) -> tuple[Floats, Floats]:
        """Return the coordinates of each box's lower and upper corner, given the tabulated marginals `factors`."""
        lower = [factor.starts[start] for factor, start in zip(factors, self.start.T, strict=True)]
        upper = [factor.ends[end - 1] for factor, end in zip(factors, self.end.T, strict=True)]
        return np.array(lower).T, np.array(upper).T

    def take(self, rows: Ints | slice) -> ConeBoxes:
        return ConeBoxes._make(column[rows] for column in self)


class ConeLaw:
    """The distribution of the cones' heights over a set of boxes, bounded by convolution on grids.

    `factors` are the marginal distributions. `negligible` is roughly the total probability, over all boxes, that may be
    moved to greater heights to keep the grids short.
    """

    def __init__(self, factors: list[Tabulated], bound: Lipschitz, sign: int, negligible: float) -> None:
        self._bound, self._negligible = bound, negligible / 2
        share = negligible / 4 / len(factors)
        self._terms = [_Term(factor, bound.along(axis), sign, share) for axis, factor in enumerate(factors)]

    def masses(self, boxes: ConeBoxes, length: int, levels: Floats, outwards: int) -> Floats:
        """Return, for each of `levels`, the mass of a region on which ``sign * f`` is at most that level.

        The regions are disjoint, and together they cover the boxes. `levels` must increase and end with infinity. Each
        mass is a lower bound on the region's probability if `outwards` is -1, and an upper bound if it is +1. The grids
        of one box's terms have about `length` cells in total.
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
        """Return the grid spacing for each box, to give about `length` cells. Any spacing gives valid bounds."""
        sides = zip(self._terms, boxes.start.T, boxes.end.T, boxes.apex.T, strict=True)
        first, last = np.array([term.extent(start, end, apex) for term, start, end, apex in sides]).swapaxes(0, 1)
        largest = (np.abs(first) + np.abs(last)).sum(axis=0)
        return np.maximum((last - first).sum(axis=0) / length, FINEST_RELATIVE_STEP * largest + 1e-290)

    def rounded_up(self, rises: Floats, steps: Floats) -> Floats:
        """Estimate the cones' `rises` after each of their terms is rounded up to a grid with the spacing `steps`."""
        loss = sum(term.varies for term in self._terms) * steps / 2
        return self._rise((rises / self._bound.unit) ** self._bound.order + loss)

    def _rise(self, total: Floats) -> Floats:
        """Return the cone's rise above its apex, given the sum of its terms over all axes."""
        return (total if self._bound.order == 1 else np.sqrt(total)) * self._bound.unit


class _Term:
    """One axis's term in a cone's sum: ``(rise / unit) ** order``, for the rise of ``sign * f`` along that axis."""

    def __init__(self, factor: Tabulated, bound: Lipschitz, sign: int, negligible: float) -> None:
        self._factor, self._bound, self._sign = factor, bound, sign
        #: The grid covers the term's values between these two edges. The tails beyond have negligible probability.
        self._core = factor.core(negligible)
        side = factor.edges[-1] - factor.edges[0] + 1e-290
        steps = np.array([[-side, side]])
        slopes = bound.farthest(steps, steps)[sign > 0] / bound.unit / steps[0]
        #: These are the slopes below and above the apex. An infinite slope is stored as 0, since an infinite term, like
        #: a constant one, needs no grid.
        self._slopes = np.where(np.isfinite(slopes) & (len(factor) > 1), slopes, 0.0)
        self.varies = bool(self._slopes.any())

    def law(self, start: Ints, end: Ints, apex: Floats, step: Floats, outwards: int) -> GridLaw:
        """Return the term's distribution on each box's side, with its values rounded up to the box's grid.

        The result is a valid bound wherever `_pieces` places the cuts.
        """
        factor, count = self._factor, len(step)
        box, left, right = self._pieces(start, end, apex, step)
        corners = factor.starts[left][None], factor.ends[right - 1][None]
        rise = self._bound.over_boxes(*corners, apex[box][None])[self._sign > 0]
        with np.errstate(over="ignore"):
            place = np.ceil((rise / self._bound.unit) ** self._bound.order / step[box])
        on_grid = (self._core[0] <= left) & (right <= self._core[1]) & (np.abs(place) < 2 / FINEST_RELATIVE_STEP)
        firsts = np.searchsorted(box, np.arange(count))
        offset = np.nan_to_num(np.minimum.reduceat(np.where(on_grid, place, np.inf), firsts), posinf=0)
        place -= offset[box]
        # Values below the grid are raised to its first cell, and values above it go to an extra last column.
        width = int(place.max(where=on_grid, initial=0)) + 2
        column = place.clip(0, width - 1).astype(np.intp)
        mass = with_error(*factor.masses(left, right))[1 + outwards]
        columns: Floats = np.bincount(box * width + column, mass, count * width).astype(float).reshape(count, width)
        columns *= 1 + outwards * EPS * np.diff(firsts, append=len(box)).max()
        return GridLaw(offset, columns[:, :-1], columns[:, -1])

    def extent(self, start: Ints, end: Ints, apex: Floats) -> tuple[Floats, Floats]:
        """Return the term's value at both ends of each box's side, leaving out the far tails of the input.

        The value is negated at an end that lies below the apex.
        """
        first = start.clip(self._core[0], self._core[1] - 1)
        ends = np.array([self._factor.starts[first], self._factor.ends[np.maximum(end.clip(*self._core) - 1, first)]])
        steps = ends - apex
        moves = np.sign(steps) * np.abs(np.where(steps < 0, *self._slopes) * steps) ** self._bound.order
        return moves[0], moves[1]

    def _pieces(self, start: Ints, end: Ints, apex: Floats, step: Floats) -> tuple[Ints, Ints, Ints]:
        """Cut each side into pieces, roughly where the term crosses a grid line.

        Return each piece's box index, and the indices of its left and right edges.
        """
        edges, each = self._factor.edges, np.arange(len(step))
        first, last = self.extent(start, end, apex)
        lines, counts = np.ceil(first / step), (np.floor(last / step) - np.ceil(first / step) + 1).clip(0)
        box = each.repeat(counts.astype(np.intp))
        moves = ranges(lines.astype(np.intp), counts.astype(np.intp)) * step[box]
        slopes = np.where(moves < 0, self._slopes[0], self._slopes[1])
        distance = np.abs(moves) ** (1 / self._bound.order) / np.maximum(np.abs(slopes), 1e-300)
        crossings = self._factor.last_edges_before(apex[box] + np.copysign(distance, moves), forwards=slopes > 0)
        # With an unbounded slope the term jumps at the apex, so the intervals there become separate pieces.
        at_apex = np.searchsorted(edges, apex) + np.arange(-2, 2)[:, None]
        fixed = np.vstack([start, end, at_apex, np.tile(np.array(self._core)[:, None], len(step))])
        box, cut = np.append(box, np.tile(each, len(fixed))), np.append(crossings, fixed)
        box, cut = np.divmod(np.sort(box * len(edges) + cut.clip(start[box], end[box]), kind="stable"), len(edges))
        is_piece = (box[1:] == box[:-1]) & (cut[1:] > cut[:-1])
        return box[1:][is_piece], cut[:-1][is_piece], cut[1:][is_piece]
