"""Sampling where the stated slopes also give certain bounds, which may be the narrower."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...arrays import Floats
from ...problem.problem import Problem
from ..envelope.envelope import Envelope
from ..method import Standing
from .sampling import Sampling

#: The certain bounds are worked out in full if they seem within this factor of the sampled width.
WITHIN_REACH = 1.5


def sampling_for(problem: Problem, *arguments: Any) -> Sampling:
    """Under signs, a deck's rounding makes the sampled bounds those of another law than the certain ones."""
    same_law = not (problem.open_ended and any(problem.lattice.formats)) and np.array_equal(problem.domain, problem.box)
    is_certain = problem.constant is not None and problem.why_no_boxes() is None and same_law
    return (SamplingWithSlopes if is_certain else Sampling)(problem, *arguments)


class SamplingWithSlopes(Sampling):
    """A run ends within the certain bounds from the same calls.

    Once the slopes settle every draw, as they soon do for a rare tail, the envelope method places the other calls.
    """

    _envelope: Envelope | None = None

    @property
    def retractions(self) -> int:
        return super().retractions + (self._envelope.retractions if self._envelope else 0)

    def learn(self, points: Floats, values: Floats) -> None:
        super().learn(points, values)
        self._end_within_certain_bounds()

    def ask(self, slots: int, count: int | None) -> Floats:
        if self._envelope is None:
            points = super().ask(slots, count)
            if self.status != "exhausted":
                return points
            self._envelope = Envelope(self.problem, None if self.has_no_budget else self.budget, self.tol, self._batch)
            self._envelope.learn(*self._stock.all())
        points = self._stock.all()[0][:0] if self._envelope.status else self._envelope.ask(slots, count)
        self._follow(self._envelope)
        return points

    def tell(self, points: Floats, values: Floats) -> None:
        if self._envelope is None:
            return super().tell(points, values)
        super().learn(points, values)
        self._envelope.tell(points, values)
        return self._follow(self._envelope)

    def _follow(self, envelope: Envelope) -> None:
        self.status = envelope.status
        self._narrow_to(envelope.standing)
        if self.status != "budget":  # Otherwise the envelope method has done all its work already.
            self._end_within_certain_bounds()

    def _end_within_certain_bounds(self) -> None:
        points, values = self._stock.all()
        points, values = points[~np.isnan(values)], values[~np.isnan(values)]
        if not self.status or not len(values):
            return
        width = WITHIN_REACH * self._width() * (1 if self._side == "both" else 2)
        if 0 < width < math.inf and self._envelope is None:
            trial = Envelope(self.problem, len(values) + 1, width, None)
            trial.learn(points, values)
            self._narrow_to(trial.standing)
            if trial.standing.width > width:
                return
        final = Envelope(self.problem, len(values), None, None)
        final.learn(points, values)
        self._narrow_to(final.standing)

    def _narrow_to(self, certain: Standing) -> None:
        sampled = Standing(self._estimate.value, *self._interval.bounds, None)
        if self._envelope:
            ends = max(certain.lower, self._envelope.standing.lower), min(certain.upper, self._envelope.standing.upper)
            certain = Standing(certain.value, *ends, None)
        lower, upper = max(sampled.lower, certain.lower), min(sampled.upper, certain.upper)
        if lower > upper:  # This seed is one of those that miss.
            lower, upper = certain.lower, certain.upper
        is_sharper = certain.width < sampled.width and self._side == "both"
        value = certain.value if is_sharper or not lower <= sampled.value <= upper else sampled.value
        self.standing = Standing(min(max(value, lower), upper), lower, upper, self.problem.constant)
