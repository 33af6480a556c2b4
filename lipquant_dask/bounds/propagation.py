"""How far a formula's value may be from the truth, given how far each of its outputs may be."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import count

import numpy as np

from ..arrays import EPS, Floats, row_keys
from ..formulas.arithmetic import Interval, enclosure_of
from ..problem.limit_state import LimitState
from ..problem.problem import Problem
from .allowance import Allowance, arithmetic_errors
from .known_points import for_all_inputs, point_errors, value_errors_from_points


def propagated(
    limit_state: LimitState, points: Floats, errors: Sequence[Callable[[Floats], Floats]], moves: Floats | float = 0.0
) -> Floats:
    """`errors` gives those of each output from its values. Each input may be off by its `moves`."""
    outputs, values = limit_state.outputs_at(points).T, limit_state.at(points)
    sizes = [error(np.nan_to_num(column)) for error, column in zip(errors, outputs, strict=True)]
    middles, reach = limit_state.leaves(points, outputs), limit_state.leaves(moves + 0 * points, sizes)
    leaves = {node: Interval(x - reach[node], x + reach[node]) for node, x in middles.items()}
    low, high = enclosure_of(limit_state.root, leaves)
    return np.where(np.isnan(values), 0, np.maximum(values - low, high - values) * (1 + 2 * EPS))


class Propagated(Allowance):
    """That of a formula. Where it has one value at several points, the greatest of their errors is allowed."""

    def __init__(self, problem: Problem) -> None:
        assert problem.limit_state is not None
        self._problem, self._limit_state = problem, problem.limit_state
        self._outputs = [Allowance(problem.of_an_output(node), is_a_part=True) for node in self._limit_state.outputs]
        self._points, self._values, self._errors = np.empty((0, problem.d)), np.empty(0), np.empty(0)
        self._table, self.retractions = (np.zeros(1), np.zeros(1)), 0
        #: By point, for the caller's own: how far each input may be off, and then what the slopes make of that.
        self._moves: dict[bytes, Floats] = {}
        unstated = (each for each in self._limit_state.accuracy.values() if each.f_error is None)
        for points, values in (each.known for each in unstated if each.known):
            moves = for_all_inputs(problem, point_errors(problem, points, values))
            rows = np.column_stack([moves, value_errors_from_points(problem, points, values)])
            pairs = zip(row_keys(points), rows, strict=True)
            self._moves |= {key: np.maximum(row, self._moves.get(key, 0)) for key, row in pairs}

    @property
    def settled(self) -> bool:
        return all(each.settled for each in self._outputs)

    def at_most(self, values: Floats) -> tuple[float, float]:
        """Arithmetic alone does not count."""
        outputs = self._limit_state.outputs_at(self._points[np.isin(self._values, values)]).T
        in_all, by_digits = np.reshape([x.at_most(y) for x, y in zip(self._outputs, outputs, strict=True)], (-1, 2)).T
        most = float(self(values).max(initial=0))
        return most * bool(in_all.any()), most * bool(by_digits.any())

    def see(self, points: Floats, values: Floats) -> None:
        limit_state, before = self._limit_state, self._errors
        retractions = sum(each.retractions for each in self._outputs)
        seen = set(limit_state.keys(self._points))
        new = points[[k for key, k in dict(zip(limit_state.keys(points), count())).items() if key not in seen]]
        for allowance, column in zip(self._outputs, limit_state.outputs_at(new).T, strict=True):
            allowance.see(new[:, : limit_state.count], column)
        self._points, self._values = np.vstack([self._points, points]), np.append(self._values, values)
        exact = np.zeros(self._problem.d + 1)
        moves = np.reshape([self._moves.get(key, exact) for key in limit_state.keys(self._points)], (-1, len(exact)))
        errors = [partial(_with_arithmetic, each) for each in self._outputs]
        self._errors = propagated(limit_state, self._points, errors, moves[:, :-1] + 2 * EPS * np.abs(self._points))
        self._errors += moves[:, -1]
        if not np.isfinite(self._errors).all():
            raise ValueError(f"Within the error of the responses, {limit_state.root} may have no value. Guard it.")
        has_grown = sum(each.retractions for each in self._outputs) > retractions
        self.retractions += bool(has_grown and len(before))
        if len(self._values):
            distinct, which = np.unique(self._values, return_inverse=True)
            self._table = distinct, np.zeros(len(distinct))
            np.maximum.at(self._table[1], which, self._errors)

    def of_new(self, values: Floats) -> Floats:
        return self(values)

    def __call__(self, values: Floats) -> Floats:
        """One that has not been seen is given that of the next above it."""
        distinct, errors = self._table
        return errors[np.searchsorted(distinct, values).clip(max=len(distinct) - 1)]


def _with_arithmetic(allowance: Allowance, values: Floats) -> Floats:
    return allowance(values) + arithmetic_errors(values)


def allowance_for(problem: Problem) -> Allowance:
    return Propagated(problem) if problem.limit_state else Allowance(problem)
