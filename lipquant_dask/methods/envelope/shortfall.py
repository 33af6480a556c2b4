"""The envelope method for a shortfall, to which every part of the tail adds."""

from ...arrays import Floats
from ...bounds.partition import Partition
from ...bounds.rows import Rows
from ..method import Standing
from .envelope import Envelope
from .excess import plan_excess
from .forecast import Forecast
from .row_forecast import RowForecast
from .scout import Scout

#: The rows of a table that a forecast takes: in every round, and in the last, for the sake of `value`.
ROWS, FINAL_ROWS = 6_000, 100_000


class ShortfallEnvelope(Envelope):
    #: A table's rows as the last round left them, and the factor on the bound that it had.
    _rows: tuple[Rows, float] | None = None

    def _plan(self, forecast: Forecast, size: int) -> tuple[Floats, int]:
        planned = plan_excess(self.problem, forecast, size, (self._sign_to_prove,) if self._limit else (-1, 1))
        return planned, len(planned) or size

    def _assess(self) -> None:
        """A table is bounded row by row, so its bounds close once every row that may be in the tail is called."""
        problem, factor, last = self.problem, self._factor, self._is_last
        if problem.law.samples is None:
            return super()._assess()
        cones, bound = self.evidence.cones(factor), problem.on_cells.times(factor)
        if self._rows and self._rows[1] == factor and self._rows[0].rests_on(cones):
            (rows := self._rows[0]).take(cones)  # That gives what a fresh start would, and sooner.
        else:
            self._rows = (rows := Rows(problem, bound, cones)), factor
        predictor = self._predictor_of(cones, trend=bound.finite_part().drift)
        whole_box, failed = Partition(problem, bound, cones, 0), problem.law.from_inputs(self._failed)[0]
        self._forecast = forecast = RowForecast(
            rows, whole_box, predictor, self.evidence, factor, failed, FINAL_ROWS if last else ROWS
        )
        self._scout = Scout(problem, forecast, last)
        bounds, (best_lower, best_upper) = (rows.bracket.lower, rows.bracket.upper), forecast.attainable()
        self.stand(Standing.of_bracket(problem.question, forecast.value, *bounds, problem.constant_times(factor)))
        return self._judge(best_upper - best_lower, forecast.rounding)
