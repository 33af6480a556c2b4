"""A method that compares the model's gradients with finite differences, and names the input of a wrong derivative.

A *step* goes from a base point along several inputs at once. Over a short step, the change in f lies between the two
changes that the gradients at its ends predict. A step that does not fit is halved, by its inputs, until one is left.
"""

import math
from collections.abc import Generator
from functools import partial

import numpy as np

from ..bounds.rounding import MOST_DIGITS, digits_of
from ..common.arrays import Bools, Floats, Ints
from ..common.options import Options
from ..problem.evaluations import Evaluations
from ..problem.formulas.tree import Node
from .method import Method, MethodKind

#: The gradients must fit this many steps in random directions. Up to this many base points are tried, if calls fail.
DIRECTIONS, BASE_POINTS = 2, 3
#: A step is about the first of these fractions of each input's standard deviation. If it does not fit, the second is
#: tried in the opposite direction, since a jump or noise may be to blame.
SHORT_STEP, LONG_STEP = 0.05, -0.25
#: A predicted change may be off by this fraction of the norm of its terms, since an adjoint is seldom exact.
TOLERANCE = 0.02
#: A derivative is said to have the wrong sign, or to be another input's, if that is right to within this fraction.
LIKENESS = 0.1
#: The check never makes more calls than this.
MOST_CALLS = 40

#: The search yields the points at which it needs calls, and goes on once those have ended.
Search = Generator[Floats, None, None]


class GradientCheck(Method):
    """The check of the gradients of all the `outputs`. Its record says whether they passed, and otherwise why not.

    Each check that failed earlier changes the points, since the gradients that are stored at its own may be wrong.
    """

    def __init__(self, evaluations: Evaluations, options: Options, outputs: dict[Node, Evaluations]) -> None:
        super().__init__(evaluations, options)
        problem, self._index = self._problem, len(evaluations.table.records_of("gradient_check"))
        self._outputs, self._d, self._called = outputs, problem.model_inputs, list[list[float]]()
        self._rng, self._box = np.random.default_rng([7, self._index]), problem.box[:, : self._d]
        has_draws, (low, high) = problem.why_no_draws() is None, problem.box
        draws = problem.law.draw(self._rng, 99) if has_draws else self._rng.uniform(low, high, (99, problem.d))
        self._draws = draws[:, : self._d].clip(*self._box)
        self._spreads = np.abs(self._draws - np.median(self._draws, axis=0)).mean(axis=0) / 0.8
        self._search = self._check()

    def ask(self, slots: int, count: int | None) -> Floats:
        if (points := next(self._search, None)) is None:
            self.status, points = "budget", np.empty((0, self._d))
        self._called += points.tolist()
        return self._problem.completed(points)

    def tell(self, points: Floats, values: Floats) -> None:
        self._count(values)

    def _check(self) -> Search:
        """Test the gradients at the first base point that has them all. If every call fails, record nothing."""
        reason = None
        for base in self._written(self._draws[:BASE_POINTS]):
            signs = self._rng.choice([-1, 1], (DIRECTIONS, self._d))
            directions = signs * self._rng.uniform(0.5, 1.5, signs.shape) * self._spreads
            yield (points := np.vstack([base, self._written(base + SHORT_STEP * directions)]))
            if any(np.isnan(self._values(output, points)).any() for output in self._outputs):
                continue
            reasons = (own.why_no_gradient(base, output) for output, own in self._outputs.items())
            if reason := next(filter(None, reasons), None):
                continue
            for direction in directions:
                for output in self._outputs:
                    yield from self._test(output, base, direction)
                    if self.records:
                        return
            self._conclude(None)
            return
        if reason:
            self._conclude(f"f gives no gradient: {reason}.")

    def _test(self, output: Node, base: Floats, direction: Floats) -> Search:
        """If neither step in this direction fits, halve the inputs until one is left, and record the fault."""
        for size in SHORT_STEP, LONG_STEP:
            yield (end := self._written(base + size * direction[None]))
            if self._misfit(output, base, end[0]) <= 1:
                return
        suspects, end = np.flatnonzero(end[0] != base), end[0]
        while len(suspects) > 1:
            halves = np.array_split(suspects, 2)
            yield (ends := np.array([np.where(self._mask(half), end, base) for half in halves]))
            suspects = halves[int(np.argmax([self._misfit(output, base, each, absolute=True) for each in ends]))]
        self._conclude(self._description(output, base, np.where(self._mask(suspects), end, base), int(suspects[0])))

    def _misfit(self, output: Node, base: Floats, end: Floats, absolute: bool = False) -> float:
        """Return the error of the change that the gradients predict, over its allowance or if `absolute` less that.

        It is 0 if a call failed or gave no gradient.
        """
        points, own = np.array([base, end]), self._outputs[output]
        values, terms = self._values(output, points), own.unchecked_gradients_at(points, output) * (end - base)
        digits = max(map(digits_of, np.nan_to_num(values).tolist()))
        rounding = 10.0 ** (1 - digits) if digits <= MOST_DIGITS else 1e-12
        noise = 2 * (own.problem.accuracies[output].f_error or 0) + rounding * np.abs(values).max()
        allowed = np.ptp(terms.sum(axis=1)) / 2 + TOLERANCE * np.linalg.norm(terms, axis=1).max() + noise + 1e-300
        error = abs(values[1] - values[0] - terms.sum(axis=1).mean())
        return float(np.nan_to_num(error - allowed if absolute else error / allowed))

    def _description(self, output: Node, base: Floats, end: Floats, axis: int) -> str:
        """Return the message for a step along one input that does not fit, with the likeliest mistake."""
        points, names = np.array([base, end]), self._problem.names
        measured = float(np.diff(self._values(output, points))[0] / (end - base)[axis])
        gradient = self._outputs[output].unchecked_gradients_at(points, output).mean(axis=0)
        stated, gaps = float(gradient[axis]), np.abs(gradient - measured)
        if math.isclose(stated, -measured, rel_tol=LIKENESS):
            mistake = "The sign seems to be wrong."
        else:
            mistake = f"That is {stated / measured:.3g} times as much. Is it in other units?" if measured else ""
            if gaps.min() < LIKENESS / 4 * abs(measured):
                mistake += f" Or is the order wrong? The entry for {names[gaps.argmin()]} would fit."
        return (
            f"The gradient of {output} is wrong along {names[axis]}. From {names[axis]} = {base[axis]:.6g} to "
            f"{end[axis]:.6g}, with the other inputs fixed, {output} has the slope {measured:.4g}, and the gradient "
            f"gives {stated:.4g}. {mistake} If the values are noisy, state f_error."
        )

    def _conclude(self, fault: str | None) -> None:
        checked = {"outputs": tuple(map(str, self._outputs)), "points": tuple(map(tuple, self._called))}
        self.records = [{"kind": "gradient_check", "index": self._index, "fault": fault, **checked}]

    def _values(self, output: Node, points: Floats) -> Floats:
        own = self._outputs[output]
        return own.outputs_at(points)[:, own.problem.outputs.index(output)]

    def _written(self, points: Floats) -> Floats:
        """Return the points within the box, as the model can be given them."""
        inside = np.where(self._spreads > 0, points.clip(np.nextafter(self._box[0], math.inf), self._box[1]), points)
        return self._problem.lattice.written(self._problem.completed(inside))[:, : self._d]

    def _mask(self, axes: Ints) -> Bools:
        return np.isin(np.arange(self._d), axes)


def gradient_check_of(outputs: dict[Node, Evaluations]) -> MethodKind:
    """Return the method that checks the gradient of each output, which it reads through that output's evaluations."""
    build = partial(GradientCheck, outputs=outputs)
    return MethodKind(build, lambda _: None, uses_slopes=False, answers=False, uses_any_point=False, overlaps=False)
