"""The interface that every question (quantile, probability or shortfall) gives to the rest of the package.

The *answer* is the quantity that is asked for. The *level* is the value of f at which the tail begins: the quantile
itself, or a probability's threshold. A *mass* is a probability. A *limit* is a value that the user requires the answer
to be at most or at least, and the *verdict* says whether the bounds prove that. A *failed call* is a call of f that
gave no finite value, as after a crash. The user may ask for such calls to be *counted*, that is, taken as lying in the
tail.
"""

import numbers
from collections.abc import Callable
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from ...common.arrays import LARGEST, Bools, Floats
from ...laws.base import Law
from .bracket import Bracket, Extent
from .limit import Limit

#: The fields of all questions, each with the value that it has in a question that does not use it.
UNASKED = {"alpha": None, "threshold": None, "below": False, "event": None, "shortfall": None}
UNASKED |= {"f_range": None, "slopes_everywhere": False}


class Question(Protocol):
    """A quantity to compute from the distribution of f(X): a quantile, a probability or an expected shortfall.

    Its dataclass fields identify it in a result. The default methods suit an answer that is itself a value of f.
    """

    #: Whether the level of f at which the tail begins is unknown, as for a quantile, and not a given threshold.
    level_is_unknown: ClassVar[bool]
    #: Whether the answer depends on the values of f in the tail, and not only on the tail's probability.
    needs_its_whole_tail: ClassVar[bool] = False

    @property
    def nominal_cdf_level(self) -> float:
        """Return the probability that f is below the level: alpha for a quantile, or 0.5 if it is unknown."""
        return 0.5

    @property
    def tail(self) -> float:
        """Return the probability of the smaller tail at the level.

        The bounds on a quantile are infinite if this much mass is unaccounted for.
        """
        return min(self.nominal_cdf_level, 1 - self.nominal_cdf_level)

    @property
    def direction(self) -> int:
        """Return 1 if the answer increases with f, and -1 if it decreases."""
        return 1

    @property
    def failing_side(self) -> int:
        """Return 1 if the question is about the upper tail of f, -1 if about the lower tail, and 0 for the median.

        Failed calls that are counted are taken as lying in this tail.
        """
        return int(np.sign(self.nominal_cdf_level - 0.5))

    @property
    def fields(self) -> dict[str, Any]:
        """Return the fields that record this question in a result, with defaults for those that it does not use."""
        return UNASKED | vars(self)

    @property
    def at_one_level(self) -> "Question":
        """Return a quantile or probability question that is decided by about the same values of f as this question."""
        return self

    # Return the question in words, for the model output that is called `response`.
    def name(self, response: str) -> str: ...

    def why_failures_cannot_count(self) -> str | None:
        """Return the reason why failed calls cannot be counted as lying in the tail, or None if they can."""
        return None if self.failing_side else "The median has no tail in which to count a failed call."

    def advice_against_counting(self, limit: float) -> str:
        """Return advice on what to ask instead, for when counting a failed call would help to meet this limit."""
        return 'Use on_error="skip", under which a failed call helps no verdict.'

    def failed_value(self, values: Floats) -> float:
        """Return an extreme value to put among `values` in place of a failed call, to test whether the call matters."""
        return (self.failing_side or 1) * LARGEST

    def level(self, answer: float) -> float:
        """Return the value of f at which the tail begins, given this answer."""
        return answer

    def level_among(self, values: Floats, method: Any = "linear") -> float:
        """Return a first estimate of the level at which the tail begins, from a sample of values of f."""
        return self.level(float(np.quantile(values, self.nominal_cdf_level, method=method)))

    def tail_at(self, answer: float) -> float:
        """Return the probability of the smaller tail, supposing that this is the answer."""
        return self.tail

    def rank_among(self, values: Floats) -> float:
        """Return the probability that f is below the level, estimated if need be from this random sample of f."""
        return self.nominal_cdf_level

    def default_tail_mass(self, d: int) -> float:
        """Return the default probability to leave outside the bounding box of an unbounded distribution of d inputs.

        This probability is small compared with `tail`. It is a power of 1,000, so that similar questions get the same
        box and can reuse each other's calls.
        """

    # The guaranteed bounds rest on the following methods.

    def bracket(self, law: Law, extent: Callable[[int], Extent] | None = None) -> Bracket:
        """Return a new `Bracket`, which turns bounds on f over cells of the input space into bounds on the answer.

        `extent` maps a sign to global bounds on ``sign * f``. Only a question that `needs_its_whole_tail` calls it.
        """

    def as_asked(self, value: float, lower: float, upper: float) -> tuple[float, float, float]:
        """Convert a bracket's estimate and bounds to those of the answer, undoing any change of sign."""
        return value, lower, upper

    def claims(self, law: Law, sign: int, limit: Limit | None = None) -> Floats:
        """Return the hypotheses ``P(sign * f >= t) >= m`` that the sampling method tests to get a confidence bound.

        Each column is one hypothesis. The three rows are t, m, and the bound that follows if that hypothesis is the
        strongest one not rejected. If a `limit` is given, one of those bounds is just tight enough to give a verdict.
        """

    def rate_at(self, law: Law, sign: int, limit: Limit) -> float:
        """Return m in the weakest hypothesis ``P(sign * f >= t) >= m`` that must be rejected to decide the `limit`."""

    def check_limit(self, name: str, limit: float) -> None:
        """Raise if `limit`, given as the option `name`, is not a valid limit on the answer. By default any is valid."""
        return

    def as_a_probability(self, law: Law, limit: Limit) -> tuple["Question", Limit]:
        """Return a probability question, and a limit on it, whose verdict decides this question's `limit`.

        For both questions, the side of the limit on which the answer lies, times `direction`, is the same.
        """
        return self, limit

    def bounds_by_claims(self, law: Law, standing: dict[int, float]) -> tuple[float, float]:
        """Return the lower and the upper confidence bound on the answer.

        `standing` maps each sign to the bound, in the third row of `claims`, of the strongest hypothesis not rejected.
        """

    def on_the_cdf(self, lower: float, upper: float) -> tuple[tuple[float, float], tuple[float, float]] | None:
        """Return a rectangle through which the distribution function of f must pass, given these bounds on the answer.

        The rectangle is a range of t and a range of P(f <= t). Return None if the bounds imply no such rectangle.
        """

    # The following methods compute estimates from values of f and their probability masses.

    def answer(self, values: Floats, masses: Floats) -> float:
        """Return the answer for the discrete distribution with these values and masses. The masses must sum to 1."""

    def level_of(self, values: Floats, masses: Floats) -> float:
        """Return the value of f at which the tail begins, for these values and masses."""
        return self.level(self.answer(values, masses))

    def answer_by_signed_masses(self, values: Floats, masses: Floats) -> float:
        """Estimate the answer from values whose weights may be negative, and may have any positive sum."""

    def answers_within(self, values: Floats, masses: Floats, factor: float) -> tuple[float, float]:
        """Return the least and the greatest answer, if the tail's probability may be wrong by this factor."""

    # Return whether each value lies in the tail or the event that the question is about.
    def in_tail(self, values: Floats, masses: Floats) -> Bools: ...

    def contributions(self, values: Floats, masses: Floats) -> Floats:
        """Return each value's contribution, per unit of mass, to the sum over the tail that decides the answer."""
        return self.in_tail(values, masses).astype(float)

    def rarer_side(self, values: Floats | float) -> int:
        """Return 1 if the upper tail decides the answer, and -1 if the lower does.

        `values` are a plain random sample of f, or its median.
        """

    def is_reached(self, sign: int, level: float, mass: float) -> bool:
        """Return whether subset simulation has gone far enough into the tail of ``sign * f`` for this question.

        `level` is the simulation's intermediate threshold, and `mass` is the probability of exceeding it.
        """
        return mass <= self.tail

    def of_the_tail(self, sign: int) -> Self:
        """Return this question or its complement, whichever is about the upper tail, or the lower if `sign` is -1."""
        return self

    def with_level_off_plateau(self, values: Floats, min_ties_for_plateau: int) -> Self:
        """Return the question to put to a smooth surrogate of these values, with its level moved off any plateau of f.

        At least `min_ties_for_plateau` values that equal the level are taken to show a plateau. By default nothing is
        moved.
        """
        return self

    def reliability_index(self, value: float, lower: float, upper: float) -> list[float] | None:
        """Return the reliability index of a probability with its lower and upper bound, or None for other questions."""
        return None

    # The following methods say what limits how narrow the bounds can become.

    def margin_from_f_error(self, f_error: float) -> float:
        """Return the least distance from the answer to each bound, if every value of f may be off by `f_error`."""
        return f_error

    def rounding(self, of_values: float, upper: float) -> float:
        """Return the floating-point error of the answer, given that of f's values and the answer's upper bound."""
        return of_values

    def obstacle(self, width: float, f_error: float, outside: float, rounding: float) -> str:
        """Return the status that names what keeps the bounds `width` apart, once more calls cannot narrow them.

        The status is "f_error" for the error in f's values, "tail_mass" for the probability `outside` the box, or
        "precision" for floating-point `rounding`.
        """
        if f_error > max(width / 4, rounding):
            return "f_error"
        return "tail_mass" if outside > 0 and width > 1e3 * rounding else "precision"


def require_number(value: Any, name: str) -> float:
    """Return `value` as a float. Raise a TypeError that names the argument unless it is a single real number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be one number, not {value!r:.80}.")
    return float(value)


def require_level(value: Any, name: str) -> float:
    """Return a probability level as a float. One in single precision is taken as the decimal that it prints as."""
    return require_number(float(str(value)) if isinstance(value, np.floating) else value, name)
