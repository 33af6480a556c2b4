"""The envelope method's bounds on the rows of a table of input samples, and a forecast that is drawn from those rows.

A *forecast* is a weighted sample of the inputs, with bounds on f and a prediction of f at each draw. A row is
*undecided* while the range of f there still matters to the answer.
"""

import numpy as np

from ...bounds.betting.outcomes import Outcomes
from ...bounds.evidence import Cones, Evidence
from ...bounds.partition import Partition
from ...bounds.rows import Rows, bounds_at_called_rows
from ...common.arrays import Bools, Floats, row_keys
from ...problem.evaluations import Evaluations
from ...problem.problem import Problem
from ..predictor import Predictor
from .forecast import Forecast

#: The number of a table's rows that a forecast samples: in an ordinary round, and in the last, where more rows make the
#: estimate `value` more accurate.
ROWS, FINAL_ROWS = 6_000, 100_000


class TableBounds:
    """The bounds on f at a table's rows, which are updated from round to round."""

    def __init__(self, evaluations: Evaluations) -> None:
        self._evaluations, self._outcomes = evaluations, Outcomes(evaluations, count_limit=0)
        #: These are the previous round's bounds, and the factor on the slope bound that they used.
        self._latest: tuple[Rows, float] | None = None

    def add(self, points: Floats) -> None:
        """Take in the calls that have succeeded at these points."""
        if self._outcomes.add(points, self._evaluations.at(points)).any():
            self._latest = None

    def rows(self, cones: Cones, factor: float) -> Rows:
        """Return the bounds from the `cones` of `factor` times the slope bound, and from each row's own call."""
        problem = self._evaluations.problem
        if self._latest and self._latest[1] == factor and self._latest[0].rests_on(cones):
            (rows := self._latest[0]).take(cones)  # Updating gives the same bounds as a fresh start, and is faster.
        else:
            self._latest = (rows := Rows(problem, problem.on_cells.times(factor), cones)), factor
        if self.takes_own_values(rows):
            low, _, high = bounds_at_called_rows(self._outcomes, rows.z)
            rows.narrow(low, high)
        return rows

    def takes_own_values(self, rows: Rows) -> bool:
        """Return whether each of these undecided rows is bounded by its own call, and not only by the cones."""
        problem = self._evaluations.problem
        # Without finite slopes, the value at a row that was rounded for the model's input file says nothing of the row.
        is_rounded = any(problem.lattice.formats) and (problem.open_ended or problem.constant is None)
        return len(rows.z) <= ROWS and not is_rounded

    def with_own_values(self, rows: Floats, guesses: Floats) -> Floats:
        """Return the `guesses` of f at these rows, with the value of its own call for each row that has one."""
        values = self._outcomes.at_draws(rows)[0] if len(rows) <= ROWS else guesses
        return np.where(np.isnan(values), guesses, values)


class RowForecast(Forecast):
    """A forecast from the undecided rows of a table of samples.

    If there are many, it takes an importance sample, which favours those far into the tail of f.
    """

    def __init__(
        self,
        problem: Problem,
        rows: Rows,
        partition: Partition,
        predictor: Predictor,
        evidence: Evidence,
        factor: float,
        failed: Floats,
        is_last: bool,
    ) -> None:
        self._problem, self._rows = problem, rows
        super().__init__(partition, predictor, evidence, factor, failed, FINAL_ROWS if is_last else ROWS)
        self._called_keys = set(row_keys(self.called[:, : problem.model_inputs]))

    def is_uncalled(self, rows: Floats) -> Bools:
        """Return a mask of the rows at which f has not been called."""
        keys = row_keys(self._problem.to_call(rows)[:, : self._problem.model_inputs])
        return np.array([key not in self._called_keys for key in keys], bool)

    def uncalled_sample(self, count: int) -> Floats:
        """Return at most `count` rows of the whole table at which f has not been called."""
        rows = self._rows.all_rows[np.unique(self.rng.integers(len(self._rows.all_rows), size=2 * count))]
        return self.rng.permutation(rows[self.is_uncalled(rows)])[:count]

    def _draw(self, count: int) -> tuple[Floats, Floats, Floats, Floats]:
        rows, question = self._rows, self.partition.question
        low, high = rows.low.clip(*self.partition.limits), rows.high.clip(*self.partition.limits)
        chance, weights = np.ones(len(low)), rows.mass[1] / rows.mass[1].max(initial=1e-300)
        if len(low) > count:
            places = np.argsort(np.argsort(low / 2 + high / 2))
            ranks = len(low) - 1 - places if question.failing_side > 0 else places
            # The rows of the tail are few, and must not be missed. A threshold's tail may be at either end.
            ranks = ranks if question.level_is_unknown else np.minimum(places, len(low) - 1 - places)
            rows_in_tail = question.tail / np.median(rows.mass[1]) if question.level_is_unknown else len(low) / 100
            interest = weights / (ranks + rows_in_tail)
            chance = np.minimum(count * interest / interest.sum(), 1)
        kept = self.rng.random(len(low)) < chance
        mass = rows.mass[:, kept] / chance[kept] * (weights.sum() / ((weights[kept] / chance[kept]).sum() or 1))
        self.bracket = bracket = self.partition.new_bracket()
        if question.needs_its_whole_tail:
            bracket.narrow(low[kept], high[kept], mass)
        else:
            bracket.mass_below, bracket.mass_above = rows.bracket.mass_below, rows.bracket.mass_above
        return rows.z[kept], mass, low[kept], high[kept]
