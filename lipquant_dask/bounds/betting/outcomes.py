"""Store the value of f at each sampled point, from whatever source, and give a bound on its error."""

import numpy as np

from ...common.arrays import EPS, Floats, points_from_keys, row_keys
from ...problem.evaluations import Evaluations
from ...problem.formulas.tree import Node
from ..propagation import allowance_of, propagated
from .stream import input_rounding_errors

#: If all values are integers smaller than a limit, they are taken as exact, and not as rounded numbers. The first
#: limit is the sampling method's, for counts. The second is for a table's exact answer, and admits only indicators.
COUNT_LIMIT, INDICATOR_LIMIT = 10_000, 2


class _OutputErrors:
    """A callable that gives the error bound of each value of one output of the model."""

    def __init__(self, evaluations: Evaluations, output: Node, count_limit: int) -> None:
        self._allowance, self._known = allowance_of(evaluations, output), evaluations.table.known.keys()
        is_unstated = evaluations.problem.accuracies[output].f_error is None
        self._count_limit = count_limit
        self._all_counts = count_limit > 0 and is_unstated and not self._allowance.has_rounded_points
        #: Integers that the caller supplied may have been rounded, so they are not taken as exact until a call of f has
        #: returned an integer too.
        self._has_model_value, self._values = not self._known, np.empty(0)

    def see(self, points: Floats, values: Floats) -> Floats:
        """Take in successful calls, and return the resulting change in the error bound of each earlier value."""
        earlier, before = self._values, self(self._values)
        self._values = np.append(earlier, values)
        self._allowance.see(points, values)
        self._has_model_value |= any(key not in self._known for key in row_keys(points))
        self._all_counts &= bool(((np.abs(values) < self._count_limit) & (values % 1 == 0)).all())
        return self(earlier) - before

    def __call__(self, values: Floats) -> Floats:
        """Return the error bound of each value, including the rounding of one addition to it."""
        values = np.where(np.isfinite(values), values, 0)
        errors = np.zeros(len(values)) if self._all_counts and self._has_model_value else self._allowance(values)
        return errors + np.where(errors > 0, EPS * np.abs(values), 0)


class Outcomes:
    """The values of f that a method has received, with error bounds propagated from the model's outputs.

    `by_point` holds NaN for a call that failed, or an infinity if the user chose to count failed calls as lying in the
    tail. If all values are integers smaller than `count_limit`, they are taken as exact.
    """

    def __init__(self, evaluations: Evaluations, count_limit: int = INDICATOR_LIMIT) -> None:
        self.by_point: dict[bytes, float] = {}
        self._evaluations, self._problem = evaluations, evaluations.problem
        self._outputs = [_OutputErrors(evaluations, node, count_limit) for node in self._problem.outputs]

    def add(self, points: Floats, values: Floats) -> Floats:
        """Store these evaluations, and return the resulting change in the error bound of each earlier output."""
        self.by_point.update(zip(row_keys(points), values.tolist(), strict=True))
        called = points[np.isfinite(values), : self._problem.model_inputs]
        pairs = zip(self._outputs, self._evaluations.outputs_at(called).T, strict=True)
        return np.concatenate([each.see(called, column) for each, column in pairs])

    def arrays(self) -> tuple[Floats, Floats]:
        """Return all the points and their values, in order of arrival."""
        return points_from_keys(self.by_point, self._problem.d), np.array(list(self.by_point.values()))

    def successes(self) -> tuple[Floats, Floats]:
        """Return the points and values of the successful calls, and of the failures that count as in the tail.

        They are sorted by point, so that no result depends on their order of arrival.
        """
        points, values = self.arrays()
        order = np.lexsort(points.T)
        order = order[~np.isnan(values[order])]
        return points[order], values[order]

    def at(self, points: Floats) -> Floats:
        """Return the stored value at each point, or NaN where there is none."""
        return np.array([self.by_point.get(key, np.nan) for key in row_keys(points)])

    def at_draws(self, draws: Floats) -> tuple[Floats, Floats]:
        """Return f at each draw, from the call that was made for it, and a bound on the error of that value."""
        x = self._problem.lattice.written(draws)
        values, errors = self.at(self._problem.completed(x)), np.zeros(len(x))
        good = np.isfinite(values)
        values[good], errors[good] = (
            self._evaluations.at(x[good]),
            propagated(self._evaluations, x[good], self._outputs),
        )
        return values, errors + np.where(errors > 0, EPS * np.abs(values), 0) + input_rounding_errors(
            self._problem, draws
        )

    def errors(self, values: Floats) -> Floats:
        """Return an error bound for each of these values of f, whichever call gave it."""
        if self._problem.root.is_output:
            return self._outputs[0](values)
        points, own = self.arrays()
        errors = self.at_draws(points)[1]
        return np.array([errors[own == y].max(initial=0) for y in values])

    def errors_near(self, level: float) -> tuple[float, float]:
        """Return the largest error bound among the ten values of f nearest to `level`, and its inferred part.

        The second number is 0 if every output has a stated `f_error`, and otherwise equals the first.
        """
        points, values = self.successes()
        distances = np.abs(np.nan_to_num(values) - level)  # Both are infinite if failures fill the tail.
        error = float(self.at_draws(points[np.argsort(distances)[:10]])[1].max(initial=0))
        return error, error * any(each.f_error is None for each in self._problem.accuracies.values())

    @property
    def largest_error(self) -> float:
        return float(self.at_draws(self.arrays()[0])[1].max(initial=0))
