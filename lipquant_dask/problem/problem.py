"""The validated statement of a problem, which holds all the assumptions that its guaranteed bounds depend on.

The *box* is the product of finite input ranges over which bounds on f are computed. The *domain* is the region on which
the user's Lipschitz bound is stated to hold. A *failed call* is a call of the model that gave no finite value, as after
a crash.
"""

import copy
import math
from typing import Any, Self

import numpy as np

from ..common.arrays import LARGEST, Bools, Floats, holds_several_doubles, hull, just_below, row_keys
from ..common.fields import Formats
from ..errors import Failure
from ..laws.base import Law
from ..laws.choice import Choice
from ..laws.conversion import as_law, marginals_in, private_copy
from ..laws.tails import usual_box
from .accuracy import Accuracy
from .failures import FailedCall
from .formulas.arithmetic import Interval
from .formulas.formula import THE_NUMBER
from .formulas.tree import Node
from .lattice import Lattice
from .limit_state import LimitState
from .lipschitz import Constant, Lipschitz, as_constant, is_open_ended
from .questions.probability import Event
from .questions.question import Question
from .signs import OpenEnded

#: Inputs whose ranges differ by more than this factor are taken to be in different units.
MIXED_UNITS_RATIO = 100
#: If at most this probability lies outside the box, an input that only the formula uses is taken to lie within the box
#: when a failed call is classified.
NEGLIGIBLE_MASS = 2e-9
ANY_VALUE = -math.inf, math.inf


class Problem:
    """A question about f(X), with what the user stated of the distribution of X and of the model f.

    A problem never changes, and holds no value of f. Its function f is a formula of the model's outputs. If the user
    wrote no formula, f is simply the one output.

    A mass is a probability under the input distribution, `law`. The default box is that of the question `box_for`, if
    several share one.

    Attributes
    ----------
    root : Node
        The formula that gives f.
    formula : Formula or None
        The formula as the user wrote it, or None if they wrote none.
    accuracies : dict
        The `Accuracy` of each output of the model that the formula needs.
    formula_inputs : tuple of str
        The inputs that only the formula uses. They follow the `model_inputs` inputs that the model takes.
    stated : dict
        The Lipschitz bound that the user stated for each part of a formula that they wrote.
    constant
        The stated Lipschitz constant or slope ranges, or None.
    on_inputs, on_cells : Lipschitz
        The Lipschitz bound in the inputs x, and in the coordinates z in which the distribution measures boxes.
        If no Lipschitz constant was stated, they give only the relative slopes of the inputs,
        and the methods multiply those slopes by a factor that they estimate from the data.
    """

    def __init__(
        self,
        question: Question,
        law: Any,
        lipschitz: Any,
        accuracy: Accuracy,
        tail_mass: float | None = None,
        euclidean: bool = False,
        formats: Formats = (),
        discrete: bool = False,
        usual_tail_mass: float | None = None,
        counted: tuple[str, ...] = (),
        limit_state: LimitState | None = None,
        other_orders: tuple[tuple[str, ...], ...] = (),
        response: str | None = None,
        box_for: Question | None = None,
    ) -> None:
        #: These are the other orders in which the caller listed the inputs. An unlabelled list could follow any one.
        self.other_orders = other_orders
        self.question, self.accuracy, self.tail_mass = question, accuracy, tail_mass
        #: A failed call is taken as lying in the tail if its cause is one of these.
        self.counted = counted
        if counted and (reason := question.why_failures_cannot_count()):
            raise ValueError(f'{reason} Use on_error="skip".')
        #: The user's two statements `f_range` and `slopes_everywhere` hold at all inputs, even outside the box.
        self.f_range: tuple[float, float] = question.fields["f_range"] or ANY_VALUE
        self.slopes_everywhere: bool = question.fields["slopes_everywhere"]
        if self.slopes_everywhere and limit_state:
            raise ValueError("A formula's slopes are worked out on the box. Give f_range, and not slopes_everywhere.")
        self.source = law = private_copy(law)
        tail_mass, box_for = tail_mass or usual_tail_mass, box_for or question
        boxed = as_law(law, tail_mass or box_for.default_tail_mass(1))
        is_too_small = tail_mass is None and boxed.outside and len(boxed.lower) > 1
        self.law = as_law(law, box_for.default_tail_mass(len(boxed.lower))) if is_too_small else boxed
        if self.law.doubt >= question.tail / 2:
            raise ValueError(
                f"The distribution's masses come from integrating a density, and may be off by {self.law.doubt:.3g} in "
                "all. Check that the density integrates to 1, or give the distribution a formula for its cdf."
            )
        if self.law.outside + self.law.doubt >= question.tail:
            raise ValueError(
                f"A mass of {self.law.outside:.3g} lies outside the distribution's box, or is lost to its rounding, "
                f"and finite bounds need under {question.tail:.3g}. Lower tail_mass, or give a bounded distribution."
            )
        self.box: Floats = self.law.input_box()
        #: The Lipschitz bound is stated to hold on this box. Outside it f may be steeper, so values there are not used.
        self.domain = self.box
        #: This has the distribution or constant that the caller gave for each input, where `marginals_in` finds one.
        self.marginals = marginals_in(law)
        #: This is true if f is called only at the values that a discrete input can take.
        self.discrete = discrete or any(isinstance(each, Choice) for each in self.marginals)
        formats = tuple(() if texts else codes for codes, texts in zip(formats, self.law.choices, strict=False))
        self.lattice = Lattice(self.law, formats if any(formats) else (), self.discrete)
        self.d, self._limit_state = self.box.shape[1], limit_state
        #: These name the inputs in messages.
        self.names = tuple(f"x{k + 1}" for k in range(self.d))
        if (lipschitz is not None or (limit_state and limit_state.readings)) and (need := self.why_no_slopes()):
            raise ValueError(f"With lipschitz, {need}. The bounds cannot be certain: leave it out, and use confidence.")
        self.formula = limit_state.formula if limit_state else None
        self.root = self.formula.root if self.formula else Node("response", label=response or THE_NUMBER)
        self.accuracies = limit_state.accuracies if limit_state else {self.root: accuracy}
        self.model_inputs = limit_state.model_inputs if limit_state else self.d
        self.formula_inputs = limit_state.names[self.model_inputs :] if limit_state else ()
        self._own_values = limit_state.own_values(self.law) if limit_state else np.empty((1, 0))
        self.stated, self.is_widened = limit_state.stated_slopes(self.box) if limit_state else ({}, False)
        self._set_lipschitz_bounds(self._slopes_of(self.root) if limit_state else lipschitz, euclidean)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self):
            raise AttributeError(f"A problem never changes, so its {name} cannot be set again.")
        super().__setattr__(name, value)

    def _with(self, **changes: Any) -> Self:
        """Return a copy with these attributes changed. The keyword `lipschitz` replaces the whole Lipschitz bound."""
        other = copy.copy(self)
        vars(other).update(changes)
        if "lipschitz" in changes:
            for name in ("constant", "_shape", "open_ended", "on_inputs", "on_cells"):
                del vars(other)[name]
            other._set_lipschitz_bounds(vars(other).pop("lipschitz"))
        return other

    def _slopes_of(self, node: Node) -> Constant | None:
        """Return the Lipschitz bound of a part of the user's formula on the box, or None if they stated no slopes."""
        return (
            self._limit_state.slopes(node, self.stated, self.box).constant
            if self._limit_state and self.stated
            else None
        )

    def _set_lipschitz_bounds(self, lipschitz: Any, euclidean: bool = False) -> None:
        """Set `constant`, `on_inputs` and `on_cells` from a `lipschitz` argument."""
        sides, law = self.box[1] - self.box[0], self.law
        self.constant = None if lipschitz is None else as_constant(lipschitz, self.d)
        self._shape = _default_relative_slopes(law, self.d, euclidean) if self.constant is None else self.constant
        self.open_ended = is_open_ended(self.constant)
        self.on_inputs: Lipschitz
        if self.open_ended:
            magnitude = law.magnitude if law.axes is None else np.zeros(self.d)
            self.on_inputs = OpenEnded.of_ranges(self._shape, sides, magnitude)
        else:
            self.on_inputs = Lipschitz.of(self._shape, sides)
        if law.axes is not None and not self.open_ended and self.d == len(law.axes):
            self.on_cells = self.on_inputs.through(law.axes, law.upper - law.lower)
        else:
            self.on_cells = self.on_inputs

    @property
    def f_error(self) -> float:
        """Return the stated error bound on the values of f, or 0."""
        return self.accuracy.f_error or 0.0

    @property
    def outputs(self) -> tuple[Node, ...]:
        """Return the outputs that each call of the model must give."""
        return tuple(self.accuracies)

    def asking(self, question: Question) -> Self:
        """Return the problem that asks another question about the same model, distribution and box."""
        return self._with(question=question)

    def with_names(self, names: tuple[str, ...]) -> Self:
        """Return the problem whose model has inputs with these names."""
        return self._with(names=(*names, *self.formula_inputs))

    def of_an_event(self, text: str) -> Self:
        """Return the problem that asks for the probability of one of the events whose union is this problem's."""
        assert self._limit_state is not None
        return self._with(question=Event(event=text), root=self._limit_state.parsed(text))

    def under(self, law: Law) -> Self:
        """Return the problem under the distribution of one design. The box stays that of all the designs."""
        return self._with(law=law)

    def with_domain(self, domain: Floats) -> Self:
        """Return the problem whose Lipschitz bound is stated to hold on `domain`. One with a formula is unchanged."""
        return self if self.formula else self._with(domain=domain)

    def with_slopes_unchecked(self) -> Self:
        """Return a copy that keeps `on_inputs` and `on_cells`, but has no slopes to check the values against."""
        return self._with(constant=None, stated={})

    def of_a_part(self, node: Node) -> Self:
        """Return the problem in which f is the subexpression `node` of the formula."""
        return self._with(root=node, f_range=ANY_VALUE, lipschitz=self._slopes_of(node))

    def parts(self) -> list[Self]:
        """Return a problem for each proper subexpression of the formula that has a stated Lipschitz bound.

        Each must be checked separately, since values may satisfy the whole formula's bound and violate a part's bound.
        """
        whole = [output for output in self.outputs if output.having("response")[0] in self.stated]
        others = [part for part in self.stated if set(part.outputs) <= set(self.outputs)]
        return [self.of_a_part(part) for part in dict.fromkeys(whole + others) if part != self.root]

    def of_an_output(self, node: Node, with_slopes: bool = False) -> Self:
        """Return the problem in which f is one output of the model, as a function of only the model's inputs.

        The output's stated Lipschitz bound is kept only if `with_slopes` is true.
        """
        if self.formula is None:
            return self
        d, accuracy, stated = self.model_inputs, self.accuracies[node], self.stated if with_slopes else {}
        return self._with(
            formula=None,
            root=node,
            accuracy=accuracy,
            accuracies={node: accuracy},
            d=d,
            box=self.box[:, :d],
            domain=self.domain[:, :d],
            lipschitz=stated.get(node, stated.get(node.having("response")[0])),
        )

    def leaves(self, points: Floats, outputs: Any) -> dict[Node, Any]:
        """Return the value of each leaf of the formula: the inputs from `points`, and one entry for each output."""
        inputs = {node: points[:, node.label[1]] for node in self.root.having("input")}
        return inputs | dict(zip(self.outputs, outputs, strict=True))

    def scattered(self, points: Floats, times: int) -> Floats:
        """Return each point repeated `times` times, with varied values of the inputs that only the formula uses.

        The varied values depend on the point alone, so they are reproducible.
        """
        called = points[:, : self.model_inputs]
        firsts = np.array([int.from_bytes(key) % 61 for key in row_keys(called)], int)
        own = self._own_values[(firsts[:, None] + np.arange(times)).ravel() % len(self._own_values)]
        return np.hstack([called.repeat(times, axis=0), own])

    def completed(self, points: Floats) -> Floats:
        """Return the points with each input that only the formula uses set to its median.

        This gives each model call one canonical point, by which the methods identify it.
        """
        if not self.formula_inputs:
            return points
        return np.hstack([points[:, : self.model_inputs], np.tile(self._own_values[0], (len(points), 1))])

    def to_call(self, draws: Floats) -> Floats:
        """Return the point to evaluate for each random draw: rounded for the input file, and then `completed`."""
        return self.completed(self.lattice.written(draws))

    def value_for(self, failure: Failure) -> float:
        """Return the value to use for f at a failed call: +inf, -inf, or NaN if the call is to be skipped.

        The call is always skipped if a Lipschitz bound is stated, since f is then finite, or if the question is an
        expected shortfall.
        """
        if self.constant is not None or self.question.needs_its_whole_tail:
            return math.nan
        inputs = {node: self._range_at(failure, node.label[1]) for node in self.root.having("input")}
        errors = {output: accuracy.f_error for output, accuracy in self.accuracies.items()}
        side = FailedCall(failure, inputs, errors, self.counted).side(self.root, self.question)
        return side * math.inf if side else math.nan

    def _range_at(self, failure: Failure, axis: int) -> Interval:
        """Return the range of values that the input `axis` is taken to have when a failed call is classified.

        If the model takes the input, the range is the single value at the call. If only the formula uses the input, it
        is the input's whole range.
        """
        if axis < self.model_inputs:
            return Interval(failure.point[axis], failure.point[axis])
        if self.law.outside > NEGLIGIBLE_MASS:
            return Interval(-math.sqrt(LARGEST), math.sqrt(LARGEST))
        return Interval(np.nextafter(self.box[0, axis], np.inf), self.box[1, axis])

    def check_limit(self, name: str, limit: float) -> None:
        """Raise unless the answer can be tested against `limit`, the value of the option `name`.

        The option is "at_most" or "at_least". It is refused if counting failed calls as lying in the tail would make
        the limit easier to meet.
        """
        question = self.question
        question.check_limit(name, limit)
        if self.counted and question.failing_side * question.direction != (1 if name == "at_most" else -1):
            raise ValueError(
                f'With on_error="count" a failed call is in the tail, so it would help to meet {name}. '
                + question.advice_against_counting(limit)
            )

    def why_no_slopes(self) -> str | None:
        """Return the reason why this problem cannot have a Lipschitz bound, or None if it can."""
        if self.counted:
            return 'no failed call may count, as on_error="count" has it, since f would jump there'
        if self.law.seeds.any():
            return "no input may be a seed, along which f has no slope"
        return "no input may be text, which has no order and no slope" if any(self.law.choices) else None

    def why_no_certain_bounds(self) -> str | None:
        """Return the unmet requirement that rules out deterministic bounds on boxes, or None if there is none."""
        if need := self.why_no_slopes():
            return need
        if not self.law.has_masses:
            return "law must be one whose masses are known, not one that can only be drawn from"
        if self.open_ended and self.law.axes is not None:
            return "signs need inputs that are not correlated normals"
        return None

    def why_no_draws(self) -> str | None:
        """Return the reason why the input distribution cannot be sampled, or None if it can."""
        return (
            None
            if self.law.has_draws
            else "To be drawn from, a distribution of your own needs rvs(size, random_state)."
        )

    def confined_to(self, domain: Floats) -> tuple[Self, bool]:
        """Return the problem with its box cut to `domain`, and whether the stated slopes hold on all of the new box.

        `domain` is the region for which the slopes were stated. The box is left as it is if they hold everywhere, if
        the distribution cannot be cut, or if cutting would leave too much probability outside.
        """
        if self.slopes_everywhere:
            return self, True
        cut = self.law.cut_to(domain)
        if cut is None or (cut is not self.law and cut.outside >= self.question.tail / 10):
            return self.with_domain(hull(self.box, domain)), False
        # A formula's Lipschitz bound was derived on the box, and holds only there.
        return self._with(law=cut, box=cut.input_box(), domain=cut.input_box() if self.formula else domain), True

    def is_in_domain(self, points: Floats) -> Bools:
        """Return a mask of the points that lie in the region where the Lipschitz bound is stated to hold."""
        return np.all((points >= just_below(self.domain[0])) & (points <= self.domain[1]), axis=1)

    def in_domain(self, points: Floats, values: Floats) -> tuple[Floats, Floats]:
        """Return only the points, and their values, that lie where the Lipschitz bound is stated to hold."""
        inside = self.is_in_domain(points)
        return points[inside], values[inside]

    def points_at(self, z: Floats) -> Floats:
        """Return the inputs at which to call f, for points `z` in the coordinates of the distribution."""
        return self.lattice.nearest(self.law.to_inputs(z))

    def input_rounding_errors(self, x: Floats) -> Floats:
        """Return the most that f can change when each point is rounded to the precision of the model's input file.

        Only the finite slopes of the Lipschitz bound are used.
        """
        if not any(self.lattice.formats):
            return np.zeros(len(x))
        return self.on_inputs.greatest_change(np.abs(self.lattice.written(x) - x).T)

    def constant_times(self, factor: float) -> Constant:
        """Return the Lipschitz bound multiplied by `factor`, in the form of a `lipschitz` argument."""
        return as_constant(np.asarray(self._shape) * factor, self.d)


def _default_relative_slopes(law: Law, d: int, euclidean: bool) -> Constant:
    """Return the relative slopes of the first `d` inputs to assume when no Lipschitz constant is stated.

    The default is Euclidean. But a Euclidean slope means nothing across, say, pascals and metres. So if the inputs'
    ranges differ widely and `euclidean` is not set, each input is measured in units of its own range.
    """
    box = usual_box(law)[:, :d]
    sides, varies = box[1] - box[0], holds_several_doubles(*box)
    if euclidean or not varies.any() or sides.max() <= MIXED_UNITS_RATIO * sides[varies].min():
        return 1.0
    return tuple((varies / np.where(varies, sides, 1)).tolist())
