"""A method that compares the model's gradients with finite differences, and names the input of a wrong derivative.

A *step* goes from a base point along several inputs at once. Over a short step, the change in f lies between the two
changes that the gradients at its ends predict. A step that does not fit is halved, by its inputs, until one is left.
A step *confirms* the gradient if it fits, and would not have fitted a clearly wrong one.
"""

import math
from collections.abc import Generator
from functools import partial

import numpy as np

from ..bounds.refutation import GRADIENT_RTOL
from ..common.arrays import Bools, Floats, Ints, row_keys
from ..common.digits import MOST_DIGITS, digits_of
from ..common.options import Options
from ..problem.evaluations import Evaluations
from ..problem.formulas.tree import Node
from .method import Method, MethodKind

#: The gradients must be confirmed in this many random directions. Up to this many base points are tried.
DIRECTIONS, BASE_POINTS = 2, 3
#: A step is about the first of these fractions of each input's spread. Unless that confirms the gradient, a long step
#: is tried, which overcomes noise, and then a very short one, which avoids curvature and jumps.
STEPS = 0.05, -0.25, -0.001
#: A step confirms the gradient only if its allowance is under this fraction of the norm of the predicted terms.
MAX_ALLOWANCE = 0.1
#: An input's spread at a base point is judged from this many draws, by those within this probability to either side.
DRAWS, WINDOW = 1_000, 0.05
#: A derivative is said to have the wrong sign, or to be another input's, if that is right to within this fraction.
LIKENESS = 0.1

#: The search yields the points at which it needs calls, and goes on once those have ended.
Search = Generator[Floats, None, bool | None]


class GradientCheck(Method):
    """The check of the gradients of all the `outputs`. Its record lists those that it confirmed, and any fault.

    Each check that failed earlier changes the points, since the gradients that are stored at its own may be wrong.
    """

    def __init__(self, evaluations: Evaluations, options: Options, outputs: dict[Node, Evaluations]) -> None:
        super().__init__(evaluations, options)
        problem, self._index = self._problem, len(evaluations.table.records_of("gradient_check"))
        self._outputs, self._d, self._called = outputs, problem.model_inputs, list[list[float]]()
        self._rng, self._box = np.random.default_rng([7, self._index]), problem.box[:, : self._d]
        has_draws, (low, high) = problem.why_no_draws() is None, problem.box
        draws = problem.law.draw(self._rng, DRAWS) if has_draws else self._rng.uniform(low, high, (DRAWS, problem.d))
        self._draws = draws[:, : self._d].clip(*self._box)
        self._spreads = np.abs(self._draws - np.median(self._draws, axis=0)).mean(axis=0) / 0.8
        self._search, self._confirmed = self._check(), list[str]()

    def ask(self, slots: int, count: int | None) -> Floats:
        """Return the search's next points. If they would take the table past the budget, stop with no conclusion."""
        points, table = next(self._search, None), self._evaluations.table
        if points is None or len({*table.values, *row_keys(points)}) > (self._options.budget or math.inf):
            self.status, points = "budget", np.empty((0, self._d))
        self._called += points.tolist()
        return self._problem.completed(points)

    def tell(self, points: Floats, values: Floats) -> None:
        self._count(values)

    def _check(self) -> Search:
        """Try base points until every output's gradient is confirmed, or one is found wrong or missing."""
        reason, has_gradients = None, False
        for base in self._written(self._draws[:BASE_POINTS]):
            signs = self._rng.choice([-1, 1], (DIRECTIONS, self._d))
            directions = signs * self._rng.uniform(0.5, 1.5, signs.shape) * self._spreads_at(base)
            yield np.vstack([base, self._written(base + STEPS[0] * directions)])
            for output in (each for each in self._outputs if str(each) not in self._confirmed):
                if np.isnan(self._values(output, base[None])[0]):
                    continue
                if missing := self._outputs[output].why_no_gradient(base, output):
                    reason = missing
                    continue
                has_gradients = True
                for direction in directions:
                    if not (yield from self._test(output, base, direction)):
                        break
                else:
                    self._confirmed.append(str(output))
                if self.records:
                    return None
            if len(self._confirmed) == len(self._outputs):
                break
        else:
            if reason:
                self._conclude(f"f gives no gradient: {reason}.")
        if has_gradients and not self.records:
            self._conclude(None)
        return None

    def _spreads_at(self, base: Floats) -> Floats:
        """Return each input's standard deviation or, where its density at `base` is high, a smaller length."""
        ordered, ranks = np.sort(self._draws, axis=0), (self._draws < base).mean(axis=0)
        rows = ((ranks + WINDOW * np.array([[-1], [1]])) * DRAWS).astype(int).clip(0, DRAWS - 1)
        # At the middle of a normal distribution, the window is a quarter of the standard deviation wide.
        return np.minimum(self._spreads, 4 * np.ptp(np.take_along_axis(ordered, rows, axis=0), axis=0))

    def _test(self, output: Node, base: Floats, direction: Floats) -> Search:
        """Return whether a step in this direction confirms the gradient. If none does, look for a wrong derivative."""
        misfits = []
        for size in STEPS:
            yield (ends := self._written(base + size * direction[None]))
            error, allowed, predicted = self._compare(output, base, ends[0])
            if error <= allowed < MAX_ALLOWANCE * predicted:
                return True
            misfits += [ends[0]] if error > allowed else []
        if misfits:
            yield from self._trace(output, base, misfits[0])
        return False

    def _trace(self, output: Node, base: Floats, end: Floats) -> Search:
        """Halve the inputs of a step that does not fit, and record a fault if one input's step fits in neither way."""
        suspects = np.flatnonzero(end != base)
        while len(suspects) > 1:
            halves = np.array_split(suspects, 2)
            yield (ends := np.array([np.where(self._mask(half), end, base) for half in halves]))
            excess = [error - allowed for error, allowed, _ in (self._compare(output, base, each) for each in ends)]
            suspects = halves[int(np.argmax(np.nan_to_num(excess)))]
        step = np.where(self._mask(suspects), end - base, 0)
        yield (ends := np.vstack([np.where(step != 0, end, base), self._written(base - step[None])]))
        if all(error > allowed for error, allowed, _ in (self._compare(output, base, each) for each in ends)):
            self._conclude(self._description(output, base, ends[0], int(suspects[0])))
        return None

    def _compare(self, output: Node, base: Floats, end: Floats) -> tuple[float, float, float]:
        """Return the error of the change that the gradients predict, its allowance, and the norm of its terms.

        They are NaN if a call failed or gave no gradient. Equal values may have been rounded, and so show nothing.
        """
        points, own = np.array([base, end]), self._outputs[output]
        values, terms = self._values(output, points), own.unchecked_gradients_at(points, output) * (end - base)
        if values[0] == values[1] or np.isnan(values).any():
            return math.nan, math.nan, math.nan
        digits, norm = max(map(digits_of, values.tolist())), float(np.linalg.norm(terms, axis=1).max())
        is_single = (values.clip(-1e38, 1e38).astype(np.float32) == values).all()
        rounding = max(10.0 ** (1 - digits) if digits <= MOST_DIGITS else 1e-12, 2.0**-22 * is_single)
        noise = 2 * (own.problem.accuracies[output].f_error or 0) + rounding * np.abs(values).max()
        allowed = np.ptp(terms.sum(axis=1)) / 2 + GRADIENT_RTOL * norm + noise
        return abs(values[1] - values[0] - terms.sum(axis=1).mean()), allowed, norm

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
        checked = {
            "outputs": tuple(map(str, self._outputs)),
            "confirmed": tuple(self._confirmed),
            "points": tuple(map(tuple, self._called)),
        }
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
