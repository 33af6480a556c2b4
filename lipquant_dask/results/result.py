"""The `Result` of a run, and `Results` for several questions, with the methods that analyse, plot and save them."""

from __future__ import annotations

import contextlib
import logging
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from ..common.arrays import Floats
from ..common.options import Options, checked
from ..problem.matching import order
from ..problem.matching.labels import labels_of_a_law
from ..problem.matching.parts import refuse_lists_of_slopes
from ..problem.matching.tables import check_table, with_labels_set_aside
from ..problem.questions import ASKING, question_of
from ..storage import results
from ..storage.record import Comparison, DesignPoint, Influence, Record
from ..storage.several import Answers, Several, each_of
from .analysis.comparisons import comparisons_of
from .analysis.influence import analyse
from .analysis.rebound import method_of_result, rebound, sampled_quantiles
from .analysis.restating import restated
from .analysis.sensitivity import Sensitivities, sensitivities_of
from .analysis.tail import Contributions, Scenario, contributions_of, entries_of, scenarios_of
from .designs import Curve, Curves, Optimum
from .display import several, words


class Result(Record):
    """Bounds on a quantile, a probability or an expected shortfall, with the evaluations behind them.

    Attributes
    ----------
    value, lower, upper : float
        The estimate, and the bounds that enclose both the estimate and the true answer. With kriging, the bounds are
        only a likely range.
    reliability_index : (value, lower, upper) or None
        For a probability p: minus the standard normal quantile of p, and its bounds.
    certified : bool
        Whether the bounds are certain, given what the caller stated.
    confidence : float or None
        The probability with which the bounds hold, if they come from sampling. `side` says which bounds were sought.
    guarantee : {"certain", "confidence", "none"}
        The kind of guarantee, which sums up `certified` and `confidence`.
    verdict : {"holds", "fails", "undecided"} or None
        Whether the answer meets `at_most` or `at_least`. The verdict has the same guarantee as the bounds. If they rest
        on a guessed Lipschitz constant, the verdict is "undecided".
    certain_up_to : float or None
        If no Lipschitz constant was stated, the verdict is certain provided that f is at most this many times as steep
        as the steepest slopes seen.
    status : str
        Why the run stopped. `message` explains this in words, and recommends only methods that `accepts` lists.
    calls, new_calls : int
        The number of points used, including failed calls, and the number of those at which this run called f.
    points, values : (n, d) and (n,) arrays
        The evaluations that succeeded. `inputs(point)` returns a point as a dict by input name. A text is a code in
        `points`, and stands as itself in that dict.
    failures : tuple
        The calls that gave no finite value. Each has a `point`, a `cause`, a `message`, and the `side` on which the
        bounds take it: 1 above, -1 below, or 0 if it is skipped.
    counted, failed_share, if_counted
        The causes for which a failed call counts as in the tail, which `counts(failure)` tests; an estimate of the
        fraction of the tail that is due to such calls; and one of the answer if the other failed calls counted too.
    alpha, threshold, below, shortfall, f_range, slopes_everywhere
        The question that was asked. A shortfall's level is in `alpha` too.
    is_exact : bool
        Whether the answer for a table is certain, and its bounds have met.
    response : str or None
        Which of f's responses is bounded. `responses` then has every response's values at `points`, by name.
    gradients : dict or None
        With `gradient`, each response's gradients at `points`. A model's one number has the name "f".
    event, formula : str or None
        With a formula, `values` are the formula's values, with each of `formula_inputs` at its median. For an event,
        the values are positive exactly where the event occurs. `lipschitz` and `f_error` are then dicts, and `law`
        and `box` end with the formula's inputs.
    history : tuple of Round
        The state after each round, or while calls overlap after each tenth more calls. A round has `calls`, `value`,
        `lower`, `upper`, `lipschitz`, `failures`, `seconds`, `level`, `candidates` and `saved`.
    lipschitz
        The Lipschitz constant, stated or assumed. It has to hold on `box`.
    box : (2, d) array
        The lower and upper corner of the inputs considered. The probability beyond them is at most `outside`.
    rounding : float
        The rounding error that the bounds allow for in the values near the answer, if those values have few digits and
        no `f_error` was stated.
    notes : tuple of str
        Sentences on what the bounds assume, such as how the inputs were matched, or that stored values are f's.
    samples : int or None
        The number of rows, if the bounds are for the distribution of a table of samples.
    next_budget : int or None
        The least budget with which the level method could complete another refinement of its grid. For samples or a
        distribution of your own, it may be larger than is needed.
    scored, repeats, known_drawn : int
        With `confidence`: the number of calls that were drawn, of draws that took the value of an earlier one, and of
        rows of `known` that the interval rests on.
    checked, unchecked_value
        With kriging: the number of calls that checked the estimate, and the surrogate's own estimate.
    searched : float or None
        With kriging: the least probability of another region of failure that its search was likely to find.
    draws : int or None
        With kriging: the number of plain Monte Carlo draws on which the estimate rests, if it rests on such draws.
    coarse_calls : int
        The number of calls of a coarse model.
    seconds : float
        The time spent in f, summed over the calls and over resumed runs.
    """

    @property
    def is_kriged(self) -> bool:
        """Return whether the bounds are only the likely range of a kriging estimate, with no guarantee."""
        return method_of_result(self).caveat is not None

    @property
    def message(self) -> str:
        """Return a message that says why the run stopped, and what to do next."""
        return words.message(self)

    def __repr__(self) -> str:
        return words.summary(self)

    def _repr_html_(self) -> str:
        return words.html_summary(self)

    def rebound(
        self,
        *,
        alpha: float | None = None,
        threshold: float | None = None,
        event: str | None = None,
        lipschitz: Any = None,
        law: Any = None,
        f_error: Any = None,
        response: str | None = None,
        below: bool | None = None,
        at_most: float | None = None,
        at_least: float | None = None,
        shortfall: float | None = None,
        f_range: tuple[float, float] | None = None,
        slopes_everywhere: bool | None = None,
    ) -> Result:
        """Return new bounds from the same evaluations, without calling f.

        The question, the Lipschitz constant, the input distribution or the response may differ from the run's.

        `alpha` always asks for a quantile, and `shortfall` asks for the expected shortfall at that probability level.

        Stating `lipschitz` makes the bounds certain, whichever method made the run. If `lipschitz` is left out, a
        result with `confidence` gives a new confidence interval, and a result of kriging gives a new estimate.

        An argument that is left out keeps the run's value, with these exceptions:

        - The run's Lipschitz constant holds only on `box`. If a new distribution has much probability outside `box`,
          state `lipschitz` again to get certain bounds.
        - The run's Lipschitz constant and its stated `f_error` do not apply to another `response`.
        - `at_most` and `at_least` are kept only if the question and the response are unchanged.
        - `f_range` is kept only if the response and the distribution are unchanged.
        - `slopes_everywhere` is kept only if the response is unchanged and no new `lipschitz` is stated.

        Raises
        ------
        LipschitzError
            If the evaluations refute the Lipschitz constant.
        """
        if all(each is None for each in (alpha, threshold, event, shortfall)):
            alpha, threshold, event, shortfall = map(self.asked.get, ASKING)
        keeps = shortfall is not None and response in (None, self.response)
        if f_range is None and keeps and law is None:
            f_range = self.f_range
        if slopes_everywhere is None:
            slopes_everywhere = keeps and lipschitz is None and self.slopes_everywhere
        below = self.below and threshold is not None if below is None else below
        question = question_of(alpha, threshold, below, event, shortfall, f_range, slopes_everywhere)
        law = None if law is None else with_labels_set_aside(law, self.all_names)
        calls = self._restated_for(event, checked("response", response), law, f_error)
        if (
            at_most is None
            and at_least is None
            and (question.name(""), calls.response) == (self.question.name(""), self.response)
        ):
            at_most, at_least = self.at_most, self.at_least
        options = Options.of({"budget": 1, "at_most": at_most, "at_least": at_least})
        calls = replace(calls._with_inputs_matched(law, lipschitz), at_most=options.at_most, at_least=options.at_least)
        result = rebound(calls, question, law, lipschitz, checked("f_error", f_error))
        result.check_counting()
        return result

    def _with_inputs_matched(self, law: Any, lipschitz: Any) -> Result:
        """Return a copy that has notes on how a new distribution matches the inputs, and its order of the inputs.

        Raise if `law` or `lipschitz` could be matched to the inputs in two ways.
        """
        names, notes = self.all_names, self.notes
        orders = order.other_orders(names, [*self.other_orders, labels_of_a_law(law) or ()])
        refuse_lists_of_slopes(lipschitz, names, list(self.responses or ()), orders)
        if law is not None:
            order.refuse_ambiguous_unlabelled(
                law, names, orders, "The new distribution", "Give it as a dict or a DataFrame."
            )
            check_table(law, names, takes_all=False)
            for label in order.unused_labels(law, names + self.not_taken):
                raise ValueError(
                    f"The new distribution has {label!r}, which f was not given, so the calls do not show how f "
                    "depends on it. Run again with this distribution, or leave that out."
                )
            notes = tuple(dict.fromkeys([*notes, *order.notes_on_input_names(law, names)]))
        return replace(self, notes=notes, other_orders=orders)

    def _restated_for(self, event: str | None, response: str | None, law: Any, f_error: Any) -> Result:
        """Return the result with its evaluations restated as the values of this event or response."""
        if event is not None and response is not None:
            raise ValueError(
                "An event names its own responses. Give alpha or threshold with response, or leave it out."
            )
        if event is None and response is None and (formula := self.event and self.parsed):
            if len(formula.outputs) > 1 or formula.outputs[0].args:
                raise ValueError(f"Say which response or formula to bound, as in response={str(formula.outputs[0])!r}.")
            response = formula.responses[0]
        text = event or response or self.response
        if text is None or (text == (self.event or self.response) and (law is None or not self.formula)):
            return self
        if response and self.f_error_stated and f_error is None and not self.formula and response.isidentifier():
            raise ValueError(f"f_error was stated for {self.response!r}. Give it for {response!r} too.")
        return restated(self, text, event is not None, law)

    def influence(self) -> tuple[Influence, ...]:
        """Estimate how much each input contributes to the tail, and return the inputs in decreasing order of `share`.

        Each entry also has the input's `name`, its median under the input distribution (`usual`), and its median in the
        tail (`in_tail`). The tuple is empty if no surrogate of f can be trusted, and a warning then says why.
        """
        if reason := (analysis := analyse(self)).why_empty:
            logging.getLogger("lipquant_dask").warning("The inputs' influence is not known: %s.", reason)
        return analysis.influences

    def sensitivity(self) -> Sensitivities:
        """Estimate how the answer changes with each continuous input's mean and standard deviation, with no new call.

        The result is a dict by input. Each entry has the derivatives `by_mean` and `by_std`, their likely errors
        `by_mean_error` and `by_std_error`, and the input's `mean` and `std`. A lognormal, Weibull, Frechet or gamma
        distribution stays in its family, and any other is shifted and stretched.
        """
        return sensitivities_of(self)

    def entries(self) -> dict[str, float]:
        """For a formula such as ``max(y) > 3``, estimate the share of the tail that each entry of the array causes.

        The result is a dict by entry, with the largest share first.
        """
        return entries_of(self)

    def contributions(self) -> Contributions:
        """Return a dict of each response's mean over the tail of the bounded response, or over the event.

        If responses add up to the bounded one, their means add up to its expected shortfall. The dict's attribute
        `exact` is true if the inputs are a table, and f was called at every row that may lie in the tail. Otherwise the
        means are estimates, with no guarantee.
        """
        return contributions_of(self)

    def scenarios(self) -> list[Scenario]:
        """Return the rows of a table of samples that lie in the tail, the most extreme first.

        Each has its position `row`, its `label`, f's `value`, its probability `weight`, its `share` of the tail, and
        its `inputs` and `responses` by name. Where `called` is false, the value and the responses are estimates.
        """
        return scenarios_of(self)

    def design_points(self) -> tuple[DesignPoint, ...]:
        """Estimate the most probable point of each failure region, and return them with the largest region first.

        Each has its `point`, as a dict by input name; its `distance` from the origin in standard normal space; and
        its `share` of the tail. The tuple is empty if the calls are too few to fit a surrogate of f.
        """
        return analyse(self).design_points

    def comparisons(self) -> tuple[Comparison, ...]:
        """Return the probability p of each comparison in the `event` by itself, in decreasing order of min(p, 1 - p).

        Each entry has the comparison's `text`; its probability, as `value`, `lower` and `upper`; and its
        `design_point`.
        """
        return comparisons_of(self)

    def sampled_quantiles(self, alphas: Sequence[float]) -> Floats:
        """Return the sampling method's lower bounds, estimates and upper bounds of these quantiles, as three rows."""
        return sampled_quantiles(self, alphas)

    def plot(self, kind: str = "bounds", ax: Any = None) -> Any:
        """Plot the result on Matplotlib axes, and return the axes.

        Parameters
        ----------
        kind : {"bounds", "exceedance", "points", "predictions", "distribution", "constant"}
            In that order, these show the bounds against the number of calls; the probability against the threshold;
            where f was called; kriging's predictions against the values; bounds on the distribution function; and the
            bounds against the Lipschitz constant.
        ax : Axes, optional
            For "points", give a square array of axes. With k rows it shows the k + 1 most important inputs. With a
            formula, give a row of axes: one per comparison for "exceedance", and one per response for "predictions".
        """
        from .display.plots import plot  # Matplotlib is an extra.

        return plot(self, kind, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, with its evaluations, as versioned JSON."""
        results.save(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Any:
        """Read a result from a file that `save` wrote. It may also give `Results`, a `Curve` or an `Optimum`."""
        return as_result(results.load(path))


class Results(Several[Result]):
    """A sequence with one `Result` for each level, threshold or response, in the order asked.

    If `response` is a list too, all the levels of the first response come first. Printing the sequence gives one table.
    With `confidence`, each interval holds with that probability by itself, and not all of them together.

    Attributes
    ----------
    calls, new_calls : int
        The number of points that the whole run used, and the number of those at which this run called f.
    certified : bool
        Whether all the bounds are certain.
    verdict : {"holds", "fails", "undecided"} or None
        "holds" if every answer meets its limit, and "fails" if any does not.
    status : str
        Why the run stopped. Each result also has its own.
    """

    def __repr__(self) -> str:
        return several.summary(self)

    def _repr_html_(self) -> str:
        return several.html_summary(self)

    def plot(self, ax: Any = None) -> Any:
        """Plot one curve of the probability against the threshold, with all the answers marked, and return the axes.

        There is a panel for each of the first four responses.
        """
        from .display.plots import plot_several  # Matplotlib is an extra.

        return plot_several(self, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results, with their evaluations, as versioned JSON."""
        results.save(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Results:
        """Read results from a file that `save` wrote. The file of a single result gives a sequence of one."""
        return Results(Result(**vars(each)) for each in each_of(results.load(path)))


AnyResult = Result | Results | Curve | Curves | Optimum


def as_result(answers: Answers) -> AnyResult:
    """Return the same fields in one of the public classes, which add the methods that analyse, plot and save them."""
    first = each_of(answers)[0]
    one: Any = Curve if first.curves else Optimum if first.chosen else Result
    converted = [one(**vars(each)) for each in each_of(answers)]
    return (Curves if first.curves else Results)(converted) if isinstance(answers, Several) else converted[0]


@contextlib.contextmanager
def with_partial_results() -> Iterator[None]:
    """Convert the attribute `partial` of an error that ends a run, as `as_result` does."""
    try:
        yield
    except BaseException as error:
        if type(getattr(error, "partial", None)) in (Record, Several):
            vars(error)["partial"] = as_result(vars(error)["partial"])
        raise
