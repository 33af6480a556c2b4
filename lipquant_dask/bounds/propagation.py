"""Propagate the errors of the model's outputs through a formula, by interval arithmetic.

The *formula* is the user's expression in the model's outputs and inputs. An *allowance* is a callable that gives an
error bound for each value.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..common.arrays import EPS, Floats, row_keys
from ..errors import FormulaError
from ..problem.evaluations import Evaluations
from ..problem.formulas.arithmetic import Interval, enclosure_of, value_of
from ..problem.formulas.formula import name_of
from ..problem.formulas.tree import Node
from .allowance import Allowance, ErrorsByValue, arithmetic_errors, error_of_zero, rounding_of_calls
from .known_points import (
    known_errors,
    padded_to_all_inputs,
    point_errors,
    value_errors_from_moves,
    value_errors_from_points,
)
from .rounding import ENOUGH_VALUES


def propagated(
    evaluations: Evaluations, points: Floats, errors: Sequence[Callable[[Floats], Floats]], moves: Floats | float = 0.0
) -> Floats:
    """Return an error bound for the formula's value at each point.

    `errors` has a function for each output, which maps its values to their error bounds. `moves` bounds the error of
    each input.
    """
    problem, outputs, values = evaluations.problem, evaluations.outputs_at(points).T, evaluations.at(points)
    sizes = [error(np.nan_to_num(column)) for error, column in zip(errors, outputs, strict=True)]
    middles, reach = problem.leaves(points, outputs), problem.leaves(moves + 0 * points, sizes)
    leaves = {node: Interval(x - reach[node], x + reach[node]) for node, x in middles.items()}
    low, high = enclosure_of(problem.root, leaves)
    return np.where(np.isnan(values), 0, np.maximum(values - low, high - values) * (1 + 2 * EPS))


class PointwiseAllowance(Allowance):
    """An `Allowance` whose error bounds are computed at each evaluated point, and then looked up by value.

    If several points have the same value, the greatest of their error bounds applies.
    """

    def __init__(self, d: int) -> None:
        self._points, self._values, self._errors = np.empty((0, d)), np.empty(0), np.empty(0)
        self._table, self.retractions = ErrorsByValue(np.zeros(1), np.zeros(1)), 0

    def see(self, points: Floats, values: Floats) -> None:
        """Store new evaluations, recompute all the error bounds, and count a retraction if an earlier bound grew."""
        if not len(values):
            return
        self._points, self._values = np.vstack([self._points, points]), np.append(self._values, values)
        before, self._errors = self._errors, self._errors_at(self._points)
        self.retractions += bool((self._errors[: len(before)] > before).any())
        self._table = ErrorsByValue(self._values, self._errors)

    def _errors_at(self, points: Floats) -> Floats:
        """Return the error bound at each of `points`, which are all the points seen so far."""
        raise NotImplementedError

    def errors_of_new_values(self, values: Floats) -> Floats:
        return self(values)

    def __call__(self, values: Floats) -> Floats:
        """Return the error bound of each value.

        A value not yet seen gets the bound of the next larger value seen or, if there is none, of the largest.
        """
        distinct, errors = self._table.values, self._table.errors
        return errors[np.searchsorted(distinct, values).clip(max=len(distinct) - 1)]


class ArrayExtremeAllowance(PointwiseAllowance):
    """The error bounds for the maximum or minimum of an array response that has no stated `f_error`.

    The precision of each entry of the array is inferred from that entry's own digits.
    """

    has_rounded_points, _f_error = False, None

    def __init__(self, evaluations: Evaluations, of_zero: float) -> None:
        self._of_zero = of_zero
        super().__init__(evaluations.problem.d)
        self._evaluations, self._output = evaluations, evaluations.problem.root
        points, _, errors = evaluations.rounded(self._output)
        self._told_errors = dict(zip(row_keys(points), errors.tolist(), strict=True))

    @property
    def settled(self) -> bool:
        """Return whether enough values have been seen that more are unlikely to change the error bounds."""
        return len(self._values) >= ENOUGH_VALUES

    def _errors_at(self, points: Floats) -> Floats:
        evaluations, printed = self._evaluations, self._evaluations.problem.accuracy.printed
        entries = evaluations.entries_at(points, name_of(self._output))
        is_known, errors = (
            np.array([key in evaluations.table.known for key in row_keys(points)]),
            np.zeros(entries.shape),
        )
        for column, own in zip(entries.T, errors.T, strict=True):
            (rounding := rounding_of_calls(evaluations.problem, self._of_zero)).see(
                points[~is_known], column[~is_known]
            )
            own[:] = rounding.errors(column)
            if is_known.any():
                own[is_known] = known_errors(printed, points[is_known], column[is_known])
        errors = np.maximum(errors, np.array([self._told_errors.get(key, 0) for key in row_keys(points)])[:, None])
        # An entry's error matters only to the extent that it exceeds the entry's distance from the extreme entry.
        sizes = value_of(self._output.args[0], {self._output.having("response")[0]: entries})
        sizes = sizes if self._output.op == "largest" else -sizes
        return (errors - (sizes.max(axis=1, keepdims=True) - sizes) * (1 - 4 * EPS)).max(axis=1)


def allowance_of(evaluations: Evaluations, output: Node) -> Allowance:
    """Return the `Allowance`, which gives error bounds, for one `output` of the model."""
    own = evaluations.of(evaluations.problem.of_an_output(output))
    of_zero = error_of_zero(evaluations.problem, output)
    is_by_entry = output.args and own.problem.accuracy.f_error is None
    return ArrayExtremeAllowance(own, of_zero) if is_by_entry else Allowance(own, of_zero)


class FormulaAllowance(PointwiseAllowance):
    """The error bounds for a formula's values, propagated from those of the model's outputs and inputs."""

    def __init__(self, evaluations: Evaluations) -> None:
        super().__init__((problem := evaluations.problem).d)
        self._evaluations, self._seen = evaluations, set[bytes]()
        self._outputs = [allowance_of(evaluations, node) for node in problem.outputs]
        #: This maps each point that may have been rounded to the error bound of each input, followed by the most that
        #: those errors can change f.
        self._point_errors: dict[bytes, Floats] = {}
        unstated = (node for node, each in problem.accuracies.items() if each.f_error is None)
        known = map(evaluations.known, unstated if evaluations.table.known else ())
        rounded = [(x, point_errors(problem, x, y), value_errors_from_points(problem, x, y)) for x, y in known]
        points, moves, _ = evaluations.rounded(problem.outputs[0])
        for x, errors, of_f in [*rounded, (points, moves, value_errors_from_moves(problem, points, moves))]:
            pairs = zip(row_keys(x), np.column_stack([padded_to_all_inputs(problem, errors), of_f]), strict=True)
            self._point_errors |= {key: np.maximum(row, self._point_errors.get(key, 0)) for key, row in pairs}

    @property
    def settled(self) -> bool:
        """Return whether further values are unlikely to change the error bounds of any output."""
        return all(each.settled for each in self._outputs)

    def at_most(self, values: Floats) -> tuple[float, float]:
        """Return the largest error bound among these values, and the part of it that was inferred from digits.

        The second number equals the first if any output's error was inferred from digits, and is otherwise 0. Both are
        0 if the outputs have no error but floating-point rounding.
        """
        outputs = self._evaluations.outputs_at(self._points[np.isin(self._values, values)]).T
        in_all, by_digits = np.transpose([x.at_most(y) for x, y in zip(self._outputs, outputs, strict=True)])
        most = float(self(values).max(initial=0))
        return most * bool(in_all.any()), most * bool(by_digits.any())

    def _errors_at(self, points: Floats) -> Floats:
        evaluations, keys = self._evaluations, self._evaluations.keys(points)
        new = points[list({key: row for row, key in enumerate(keys) if key not in self._seen}.values())]
        self._seen.update(keys)
        for allowance, column in zip(self._outputs, evaluations.outputs_at(new).T, strict=True):
            allowance.see(new[:, : evaluations.table.d], column)
        exact = np.zeros(points.shape[1] + 1)
        moves = np.array([self._point_errors.get(key, exact) for key in keys])
        of_outputs = [partial(_errors_with_rounding, each) for each in self._outputs]
        errors = propagated(evaluations, points, of_outputs, moves[:, :-1] + 2 * EPS * np.abs(points)) + moves[:, -1]
        if not np.isfinite(errors).all():
            raise FormulaError(
                f"Within the errors of the responses, {evaluations.problem.root} may have no value. Guard against that."
            )
        return errors


def _errors_with_rounding(allowance: Allowance, values: Floats) -> Floats:
    """Return the error bound of each value, including floating-point rounding."""
    return allowance(values) + arithmetic_errors(values)


def allowance_for(evaluations: Evaluations) -> Allowance:
    """Return the `Allowance`, which gives error bounds, for the values of a problem's f.

    If f is just the model's output, there is nothing to propagate.
    """
    problem = evaluations.problem
    return FormulaAllowance(evaluations) if problem.formula else allowance_of(evaluations, problem.root)
