"""The progress and the result of a run, as plain data. `Result` adds the methods that analyse, plot and save it.

A *round* is one batch of calls of the model f. A *failed call*, or *failure*, is a call that gave no finite value, as
after a crash. A *failure region* is different: it is a region of the inputs in which f lies in the tail that is asked
about. The *level method* is Gu and Rey's algorithm, which refines a grid one *level* at a time.
"""

import math
import sys
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..bounds.standing import Candidate
from ..common.arrays import Floats, row_keys
from ..common.codes import Choices, decoded, texts_of
from ..common.fields import Formats
from ..errors import Failure, as_responses
from ..methods.design.interpolation import ProbabilityCurve
from ..methods.design.optimum import ChosenDesign
from ..problem.accuracy import Accuracy
from ..problem.formulas.formula import THE_NUMBER, Formula, Wanted
from ..problem.lipschitz import Constant
from ..problem.matching.order import law_in_order
from ..problem.matching.parts import f_error_for, limit_state_of, lipschitz_for_response
from ..problem.problem import Problem
from ..problem.questions import Probability, Question, question_of
from ..problem.questions.limit import joint_verdict, verdict_on
from ..problem.questions.question import UNASKED
from ..problem.table import CallTable

#: A run with one of these statuses was cut short, so further calls have not tested its estimate.
INCOMPLETE_STATUSES = ("unfinished", "stopped")
#: Bounds that are at most this fraction of the answer apart differ only by the rounding of sums.
EXACT_WIDTH = 1e-11


@dataclass(frozen=True)
class Round:
    """The state of a run after one round of calls. Equality ignores the budget, times, workers and level."""

    calls: int
    value: float
    lower: float
    upper: float
    certified: bool
    lipschitz: Constant | None
    failures: int = 0
    #: For the level method with no stated Lipschitz constant, these are the candidate constants, and the calls that
    #: were saved because candidates shared points.
    candidates: tuple[Candidate, ...] = ()
    saved: int = 0
    confidence: float | None = None
    budget: int | None = field(default=None, compare=False)
    seconds: float = field(default=0.0, compare=False)
    seconds_left: float | None = field(default=None, compare=False)
    #: These are the number of calls in progress, and the number that the cluster can run at once.
    busy: int = field(default=0, compare=False)
    slots: int = field(default=1, compare=False)
    #: This is the level of refinement whose points the level method has last asked for.
    level: int | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Influence:
    """An estimate of how much one input contributes to the tail of f.

    `share` is its fraction of the total. `usual` and `in_tail` are its median under the input distribution and in the
    tail, or for a text input its most frequent value.
    """

    name: str
    share: float
    usual: float | str
    in_tail: float | str


@dataclass(frozen=True)
class DesignPoint:
    """An estimate of the most probable point of one failure region, as in the first-order reliability method (FORM)."""

    #: This maps each input's name to its value, in the input's own units.
    point: dict[str, float | str]
    #: This is the distance from the origin in standard normal space, which is FORM's reliability index for the region.
    distance: float
    #: This is the region's fraction of the tail probability.
    share: float

    def __repr__(self) -> str:
        place = ", ".join(
            f"{name} = {x:.10g}" if isinstance(x, float) else f"{name} = {x}" for name, x in self.point.items()
        )
        where = f"{self.distance:.2f} standard deviations from the median"
        return f"<Estimated design point: {place}; {where}, in a region with {self.share:.0%} of the tail>"


@dataclass(frozen=True)
class Comparison:
    """One comparison within an event, such as ``stress > 200``, with its own probability.

    Its bounds have the result's guarantee. That holds for each comparison separately, not for all jointly.
    """

    text: str
    value: float
    lower: float
    upper: float
    #: This is the design point of the comparison's less probable outcome, if the calls suffice to estimate it.
    design_point: DesignPoint | None


class ReliabilityIndex(NamedTuple):
    """The reliability index of a probability p, which is minus the standard normal quantile of p, with its bounds.

    The index falls as p rises, so its `lower` bound comes from the upper bound on p.
    """

    value: float
    lower: float
    upper: float


class Watcher:
    """An observer of a run's progress. The methods of this base class do nothing."""

    def tick(self, now: Round) -> None:
        """Receive the current state. The driver calls this a few times a second while calls of f are in progress."""

    def round(self, now: Round) -> bool:
        """Receive the state after a round, and return True to stop the run."""
        self.tick(now)
        return False

    def close(self) -> None:
        """Clean up when the run ends, whether it succeeded or not."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Answer:
    """The fields of a result that give the estimate, its bounds and their guarantee."""

    value: float
    lower: float
    upper: float
    certified: bool
    confidence: float | None = None
    history: tuple[Round, ...]
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Statement:
    """The fields of a result that give the question and the problem, as the caller stated them."""

    alpha: float | None
    threshold: float | None
    below: bool = False
    at_most: float | None = None
    at_least: float | None = None
    event: str | None = None
    #: For an expected shortfall, `shortfall` equals `alpha`, and the next two fields hold the stated assumptions.
    shortfall: float | None = None
    f_range: tuple[float, float] | None = None
    slopes_everywhere: bool = False
    response: str | None = None
    #: This is the text that was parsed as a formula: `event`, or `response` if the response is an expression.
    formula: str | None = None
    #: `names` are the model's inputs. `formula_inputs` are used only by the formula, and follow them in `law` and
    #: `box`.
    names: tuple[str, ...]
    formula_inputs: tuple[str, ...] = ()
    law: Any
    tail_mass: float | None
    #: This is the Lipschitz constant. With a formula, it is a dict that maps subexpressions to their constants.
    lipschitz: Any
    box: Floats
    outside: float
    samples: int | None
    #: These list, for each input, the texts that it can take and the format codes with which it is written to a
    #: program's input file. Each is empty if no input has any.
    choices: Choices = ()
    formats: Formats = ()
    #: These are the methods that could solve this problem, and "lipschitz" if a Lipschitz constant can be stated.
    accepts: tuple[str, ...] = ()
    #: These are the causes of failure for which a failed call is taken as lying in the tail.
    counted: tuple[str, ...] = ()
    #: These are the other orders in which the caller listed the inputs. A list with no names is refused if it could
    #: follow one of them.
    other_orders: tuple[tuple[str, ...], ...] = ()
    #: These are the names in the input distribution that f is known not to take. Besides the inputs, a new distribution
    #: for `rebound` may have only these names.
    not_taken: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Calls:
    """The fields of a result that give the evaluations of f, and how accurate they are."""

    calls: int
    new_calls: int
    seconds: float
    points: Floats
    values: Floats
    responses: dict[str, Floats] | None = None
    #: This maps each response, or "f", to its gradients: a row for each of `points`, which is NaN if there is none.
    gradients: dict[str, Floats] | None = None
    failures: tuple[Failure, ...]
    #: These are the indices of the rows of `points` that came from `known`.
    known_rows: tuple[int, ...] = ()
    #: This bounds the error of f's values. If it was stated for a formula, it is a dict by response.
    f_error: Any
    f_error_stated: bool = False
    #: This says whether the values were read from a program's printed output.
    printed: bool = False
    rounding: float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class RunDetails:
    """The fields of a result that say how the run was made, and why it stopped."""

    method: str
    side: str = "both"
    seed: int = 0
    status: str
    next_budget: int | None
    #: With no stated Lipschitz constant, the verdict on `at_most` or `at_least` is certain if f is at most this many
    #: times as steep as the steepest slopes seen.
    certain_up_to: float | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Draws:
    """The fields of a result that come from a method that draws random points: sampling or kriging."""

    #: These are the stored facts about the run other than its calls, such as its batches of random draws. `rebound`
    #: needs them to restore the method.
    plans: tuple[dict[str, Any], ...] = ()
    #: `scored` counts the calls at the sampling method's random draws. `repeats` counts the draws that reused the value
    #: of an earlier draw, and `known_drawn` counts the rows of `known` that were used as random draws.
    scored: int | None = None
    repeats: int = 0
    known_drawn: int = 0
    #: This is the size of the plain Monte Carlo sample behind an estimate, if the input distribution has no
    #: transformation to standard normal space.
    draws: int | None = None
    #: Kriging's search for unseen failure regions was likely to find any region that has a flat boundary and at least
    #: this probability.
    searched: float | None = None
    #: These are the number of real calls that checked kriging's estimate, and the surrogate's own estimate.
    checked: int = 0
    unchecked_value: float | None = None
    #: `failed_share` estimates the fraction of the tail's probability that comes from failed calls which are taken as
    #: lying in the tail. `if_counted` estimates the answer if every failed call were taken so.
    failed_share: float | None = None
    if_counted: float | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Designs:
    """The fields of a result whose distribution depends on parameters.

    Such a result has no `value`, and its `lower` and `upper` span all of its probabilities.
    """

    curves: tuple[ProbabilityCurve, ...] = ()
    chosen: ChosenDesign | None = None
    #: This says whether the search for unseen regions of failure has been completed.
    is_searched: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Record(Designs, Draws, RunDetails, Calls, Statement, Answer):
    """All the fields of a result, with the properties derived from them. The docstring of `Result` describes them."""

    def inputs(self, point: Iterable[float]) -> dict[str, float | str]:
        """Return a row of `points`, or a failure's `point`, as a dict by input name, with texts in place of codes."""
        values = decoded(map(float, point), texts_of(self.choices))
        return dict(zip(self.names if len(values) == len(self.names) else self.all_names, values, strict=True))

    @property
    def all_names(self) -> tuple[str, ...]:
        """Return the names of the model's inputs, followed by those of the inputs that only the formula uses."""
        return self.names + self.formula_inputs

    @property
    def coarse_calls(self) -> int:
        """Return the number of calls of a coarse or an earlier model that helped to choose the calls of f."""
        return next((each["calls"] for each in reversed(self.plans) if each.get("kind") == "coarse"), 0)

    @property
    def question(self) -> Question:
        return question_of(**self.asked)

    @property
    def asked(self) -> dict[str, Any]:
        """Return the keyword arguments from which `question_of` rebuilds the question of this result."""
        own = {name: getattr(self, name) for name in UNASKED}
        return own | ({"threshold": None} if self.event else {}) | ({"alpha": None} if self.shortfall else {})

    @property
    def parsed(self) -> Formula | None:
        """Return the parsed formula, or None if the result has no formula."""
        return None if self.formula is None else Formula.of(self.formula, self.all_names)

    @property
    def wanted(self) -> Wanted:
        """Return what each call had to provide: a formula's outputs, a named response, or (None) f's only value."""
        formula = self.parsed
        if formula and formula.is_for_scalar_model and list(self.responses or ()) == [THE_NUMBER]:
            return None
        return formula or self.response

    def counts(self, failure: Failure) -> bool:
        """Return whether the bounds take this failed call, one of `failures`, as lying in the tail."""
        return bool(failure.side) and failure.side == self.question.failing_side

    def check_counting(self) -> None:
        """Raise if failed calls are taken as lying in the event, although most successful calls lie in it too.

        Such an event probably describes the safe state, so a crash would count as safe. Nothing is raised if `at_most`
        is given, since that limit shows that the event is the unwanted one.
        """
        question = self.question
        if not isinstance(question, Probability) or self.at_most is not None or not self.counted:
            return
        failed_mass = (self.failed_share or 0) * self.value
        if any(each.cause in self.counted for each in self.failures) and 2 * self.lower > 1 + failed_mass:
            raise ValueError(
                'The event holds in most calls that succeed, so it may describe success, and on_error="count" would '
                f"take a failed call as a success. If so, ask for {question.complement}. If it describes failure, "
                "give its limit as at_most."
            )

    @property
    def guarantee(self) -> str:
        """Return the kind of guarantee that the bounds have: "certain", "confidence" or "none"."""
        if self.certified:
            return "certain"
        return "none" if self.confidence is None else "confidence"

    @property
    def is_a_census(self) -> bool:
        """Return whether the bounds are certain with no Lipschitz constant, from calls at the rows of a table."""
        return self.certified and self.lipschitz is None

    @property
    def is_exact(self) -> bool:
        """Return whether the inputs are a table, and certain bounds have met but for floating-point rounding."""
        is_closed = bool(self.upper - self.lower <= EXACT_WIDTH * abs(self.value) + sys.float_info.min < math.inf)
        return self.certified and self.samples is not None and is_closed

    @property
    def verdict(self) -> str | None:
        """Return whether the limit `at_most` or `at_least` "holds", "fails" or is "undecided", or None with no limit.

        The verdict has the guarantee of the bounds. Bounds from a guessed Lipschitz constant decide nothing, and nor
        does the estimate of an unfinished run.
        """
        is_a_guess = self.guarantee == "none" and (self.lipschitz is not None or self.status in INCOMPLETE_STATUSES)
        if self.chosen:
            return "undecided" if is_a_guess else joint_verdict(each.verdict for each in self.chosen.limits)
        bounds = (-math.inf, math.inf) if is_a_guess or self.status == "refuted" else (self.lower, self.upper)
        return verdict_on(*bounds, self.at_most, self.at_least)

    @property
    def reliability_index(self) -> ReliabilityIndex | None:
        """Return the reliability index with its bounds, or None if the answer is not a probability."""
        index = self.question.reliability_index(self.value, self.lower, self.upper)
        return ReliabilityIndex(*index) if index else None

    def gradients_at(self, points: Floats) -> dict[str, Floats] | None:
        """Return the field `gradients` for other `points`, with a row of NaN where this result has none."""
        if not self.gradients:
            return None
        row_by_key, nothing = {key: k for k, key in enumerate(row_keys(self.points))}, np.full(len(self.names), np.nan)
        rows = [row_by_key.get(key, -1) for key in row_keys(points)]
        return {name: np.vstack([each, nothing])[rows] for name, each in self.gradients.items()}

    def table(self) -> CallTable:
        """Return this result's calls and `plans` as a `CallTable`. The failed calls come last."""
        wanted, keys = self.wanted, row_keys(self.points)
        table = CallTable(len(self.names), wanted, records=list(self.plans), seconds=self.seconds)
        # The model's own values differ from the result's if a formula is applied to its one number.
        own = self.responses[THE_NUMBER] if self.responses and wanted is None else self.values
        table.values, table.texts = dict(zip(keys, own.tolist(), strict=True)), texts_of(self.choices)
        if wanted and self.responses:
            rows = zip(*(column.tolist() for column in self.responses.values()), strict=True)
            table.responses = {
                key: as_responses(dict(zip(self.responses, row, strict=True)))
                for key, row in zip(keys, rows, strict=True)
            }
        for name, gradients in (self.gradients or {}).items():
            for row in np.flatnonzero(~np.isnan(gradients[:, 0])):
                table.gradients.setdefault(keys[row], {})[name] = tuple(gradients[row].tolist())
        table.known = {keys[row]: table.responses_at(keys[row]) for row in self.known_rows}
        for failure in self.failures:
            table.values[key := row_keys(np.array([failure.point]))[0]], table.failures[key] = math.nan, failure
            table.responses |= {key: failure.responses} if failure.responses else {}
        return table

    @property
    def outputs(self) -> Floats:
        """Return the model's outputs that f needs, with a row for each of `points`."""
        if (formula := self.parsed) is None:
            return self.values[:, None]
        rows = [formula.row(each) for each in map(self.table().responses_at, row_keys(self.points))]
        return np.array(rows).reshape(-1, len(formula.outputs))

    def problem(
        self,
        question: Question,
        law: Any,
        lipschitz: Any,
        f_error: Any = None,
        usual_tail_mass: float | None = None,
    ) -> Problem:
        """Return the `Problem` that asks this question of the stored evaluations, under these assumptions."""
        if f_error is None and (self.f_error_stated or self.f_error):
            f_error = self.f_error
        law, formula, limit_state = law_in_order(law, self.all_names, "law"), self.parsed, None
        if formula:
            limit_state = limit_state_of(formula, self.all_names, len(self.names), lipschitz, f_error, self.printed)
            lipschitz = f_error = None
        problem = Problem(
            question,
            law,
            lipschitz_for_response(lipschitz, self.names, self.response, list(self.responses or ())),
            Accuracy(f_error_for(f_error, self.response), self.printed),
            self.tail_mass,
            formats=self.formats,
            usual_tail_mass=usual_tail_mass,
            counted=self.counted,
            limit_state=limit_state,
            other_orders=self.other_orders,
            response=self.response,
        )
        if problem.d != len(self.all_names):
            raise ValueError(f"The distribution has {problem.d} input(s), and the evaluations {len(self.names)}.")
        return problem.with_names(self.names)
