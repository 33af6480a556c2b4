"""The value at each point, wherever it came from, and what is allowed for its error."""

import numpy as np

from ...arrays import EPS, Floats, points_of, row_keys
from ...problem.problem import Problem
from ..allowance import Allowance
from ..propagation import allowance_of, propagated
from .stream import writing_errors

#: Whole numbers below this are taken as counts, not as rounded.
COUNTS = 10_000


class Outcomes:
    """`by_point` holds NaN for a call that failed, or an infinity if that counts."""

    def __init__(self, problem: Problem, allowance: Allowance | None = None) -> None:
        self.by_point: dict[bytes, float] = {}
        self._problem, self._d, self._allowance = problem, problem.d, allowance or Allowance(problem)
        self._all_counts = problem.accuracy.f_error is None and not self._allowance.has_rounded_points
        #: The caller's whole numbers may have been rounded, until f has given one itself.
        self._known = set(row_keys(problem.accuracy.known[0])) if problem.accuracy.known else set()
        self._has_own = not self._known

    def add(self, points: Floats, values: Floats) -> Floats:
        """Returns the change in what is allowed for each earlier value."""
        earlier = self.arrays()[1]
        before, good = self.errors(earlier), np.isfinite(values)
        self.by_point.update(zip(row_keys(points), values.tolist(), strict=True))
        self._allowance.see(points[good], values[good])
        self._has_own |= not self._known.issuperset(row_keys(points[good]))
        self._all_counts &= bool(((np.abs(values[good]) < COUNTS) & (values[good] % 1 == 0)).all())
        return self.errors(earlier) - before

    def arrays(self) -> tuple[Floats, Floats]:
        """In their order of arrival."""
        return points_of(self.by_point, self._d), np.array(list(self.by_point.values()))

    def successes(self) -> tuple[Floats, Floats]:
        """With the failures that count. They are sorted, so that nothing depends on their order of arrival."""
        points, values = self.arrays()
        order = np.lexsort(points.T)
        order = order[~np.isnan(values[order])]
        return points[order], values[order]

    def at(self, points: Floats) -> Floats:
        """NaN where there is no value."""
        return np.array([self.by_point.get(key, np.nan) for key in row_keys(points)])

    def at_draws(self, draws: Floats) -> tuple[Floats, Floats]:
        """The values of their calls, and how far f at each draw can be from that."""
        values = self.at(self._problem.lattice.written(draws))
        return values, self.errors(values) + writing_errors(self._problem, draws)

    def errors_near(self, level: float) -> tuple[float, float]:
        """As `Allowance.at_most`."""
        error = float(self.errors(np.array([level]))[0])
        return error, error if self._problem.accuracy.f_error is None else 0.0

    def errors(self, values: Floats) -> Floats:
        """What is allowed for the error of each value, and of a sum with it."""
        values = np.where(np.isfinite(values), values, 0)
        errors = np.zeros(len(values)) if self._all_counts and self._has_own else self._allowance(values)
        return errors + np.where(errors > 0, EPS * np.abs(values), 0)

    @property
    def largest_error(self) -> float:
        return float(self.errors(self.arrays()[1]).max(initial=0))


class FormulaOutcomes(Outcomes):
    """Each output is judged by itself. A formula's own inputs take their values from each draw."""

    def __init__(self, problem: Problem) -> None:
        assert problem.limit_state is not None
        self.by_point, self._problem, self._d, self._state = {}, problem, problem.d, problem.limit_state
        self._outputs = [
            Outcomes(problem.of_an_output(node), allowance_of(problem, node, False)) for node in self._state.outputs
        ]

    def add(self, points: Floats, values: Floats) -> Floats:
        self.by_point.update(zip(row_keys(points), values.tolist(), strict=True))
        pairs = zip(self._outputs, self._state.outputs_at(points).T, strict=True)
        return np.concatenate([each.add(points[:, : self._state.count], column) for each, column in pairs])

    def at_draws(self, draws: Floats) -> tuple[Floats, Floats]:
        x = self._problem.lattice.written(draws)
        values, errors = self.at(self._problem.completed(x)), np.zeros(len(x))
        good = np.isfinite(values)
        values[good] = self._state.at(x[good])
        errors[good] = propagated(self._state, x[good], [each.errors for each in self._outputs])
        return values, errors + np.where(errors > 0, EPS * np.abs(values), 0)

    def errors(self, values: Floats) -> Floats:
        """The most at any call that gave each."""
        points, own = self.arrays()
        errors = self.at_draws(points)[1]
        return np.array([errors[own == y].max(initial=0) for y in values])

    def errors_near(self, level: float) -> tuple[float, float]:
        points, values = self.successes()
        error = float(self.at_draws(points[np.argsort(np.abs(values - level))[:10]])[1].max(initial=0))
        return error, error * any(each.f_error is None for each in self._state.accuracy.values())

    @property
    def largest_error(self) -> float:
        return float(self.at_draws(self.arrays()[0])[1].max(initial=0))


def outcomes_for(problem: Problem) -> Outcomes:
    return FormulaOutcomes(problem) if problem.limit_state else Outcomes(problem)
