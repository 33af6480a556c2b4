"""The results of `curve` and `optimize`."""

from __future__ import annotations

import os
from typing import Any

from ..methods.design.interpolation import Fragility
from ..methods.design.optimum import ChosenDesign, LimitAtDesign
from ..methods.kriging.estimation import Range
from ..problem.questions.question import require_number
from ..storage import results
from ..storage.record import Record
from ..storage.several import Several
from .display import designs


class _Shown:
    """The methods that show, plot and save a curve, several curves or an optimum."""

    def __repr__(self: Any) -> str:
        return designs.summary(self)

    def _repr_html_(self: Any) -> str:
        return designs.html_summary(self)

    @property
    def message(self: Any) -> str:
        """Return a message that says why the run stopped, and what to do next."""
        return designs.message(self)

    def plot(self: Any, ax: Any = None) -> Any:
        """Plot the curves, or an optimum's probabilities beside their limits, and return the Matplotlib axes."""
        from .display.plots import plot_designs  # Matplotlib is an extra.

        return plot_designs(self, ax)

    def save(self: Any, path: str | os.PathLike[str]) -> None:
        """Write the result, with its evaluations, as versioned JSON. `Result.load` reads it."""
        results.save(self, path)


class Curve(_Shown, Record):
    """The probability of an event against one parameter.

    Attributes
    ----------
    calls, new_calls, points, responses, failures, status, guarantee, certified, confidence
        As in a `Result`. A guarantee holds only at the values in `estimates`.
    """

    @property
    def parameter(self) -> str:
        """The name of the parameter."""
        return self.curves[0].parameter

    @property
    def estimates(self) -> dict[float, Range]:
        """The probability at each value of the parameter at which it was computed, and not interpolated."""
        return dict(zip(self.curves[0].nodes, self.curves[0].probabilities, strict=True))

    def at(self, value: float) -> Range:
        """Return the probability at this value of the parameter, as its `value`, `lower` and `upper`.

        A guarantee says nothing between the values in `estimates`, so there the bounds are 0 and 1.
        """
        low, *_, high = self.curves[0].nodes
        if not low <= require_number(value, self.parameter) <= high:
            raise ValueError(f"The curve covers {self.parameter} from {low:g} to {high:g}, and not {value!r}.")
        return self.curves[0].at(float(value))

    @property
    def crossings(self) -> list[Range]:
        """Each value of the parameter at which the probability crosses its limit, in rising order.

        Each has its `value`, `lower` and `upper`. The list is empty if the curve never crosses, or has no limit.
        """
        return list(self.curves[0].crossings)

    def fragility(self) -> Fragility:
        """Fit a lognormal fragility curve, and return its `median`, its `dispersion`, its `misfit` and `is_poor`."""
        if reason := self.curves[0].why_no_fragility():
            raise ValueError(reason)
        return self.curves[0].fragility()


class Curves(_Shown, Several[Curve]):
    """A sequence with a `Curve` for each event, in the order asked. They share `calls`, `new_calls` and `status`."""


class Optimum(_Shown, Record):
    """The cheapest design that was found to meet the limits or, if none was, the design that comes nearest.

    Attributes
    ----------
    verdict : {"holds", "fails", "undecided"}
        Whether the likely ranges at that design meet all the limits. It has no guarantee.
    calls, new_calls, points, responses, failures, status
        As in a `Result`.
    """

    @property
    def _design(self) -> ChosenDesign:
        assert self.chosen is not None
        return self.chosen

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each parameter, by name."""
        return dict(self._design.parameters)

    @property
    def cost(self) -> float:
        """The cost of the design."""
        return self._design.cost

    @property
    def passes(self) -> bool:
        """Whether the design meets all the limits. If it does not, no design in the ranges was found that does."""
        return self.verdict == "holds"

    @property
    def limits(self) -> dict[str, LimitAtDesign]:
        """For each event, its `limit`; its probability, as `value`, `lower` and `upper`; and whether it `binds`."""
        return {each.event: each for each in self._design.limits}

    @property
    def binding(self) -> list[str]:
        """The events whose limits keep the design from being cheaper, or are broken."""
        return [each.event for each in self._design.limits if each.binds]
