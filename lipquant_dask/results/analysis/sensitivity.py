"""This module estimates how the answer changes with each input's mean and standard deviation, with no new call.

A change of a moment moves every draw of that input to the value that has the same rank in the changed distribution. So
central differences on one simulation of the surrogate give the derivatives, and the dependence between inputs is kept.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from ...common.arrays import LARGEST, Floats
from ...laws.base import Law
from ...methods.kriging.formula_fit import FormulaFit
from ...methods.kriging.regimes import Regimes
from ...methods.kriging.scores import inputs_at
from ...problem.questions import Question
from ...problem.subset_simulation import in_normal_scores
from ...storage.record import Record
from .influence import WORST_ERROR, surrogate_of
from .tail import problem_of

#: The central differences change a mean by this many standard deviations, and a standard deviation by this fraction.
MEAN_STEP, STD_STEP = 0.1, 0.04
#: The simulation is repeated this many times. Each repeat also tries a surrogate that lacks this fraction of the calls.
REPEATS, LEFT_OUT_FRACTION = 6, 0.15
#: Each level of a subset simulation has this many draws over the number of inputs, but within this range. Plain Monte
#: Carlo has this many times as many.
DRAWS_TIMES_INPUTS, DRAWS_RANGE, PLAIN_FACTOR = 30_000, (500, 5_000), 10
#: The surrogate is fitted to at most this many calls, of which half are those nearest the level.
MOST_CALLS = 300
#: Only the draws in this many times the tail's probability are moved, since no step takes another into the tail.
MOVED_MULTIPLE = 10
#: An error is this many standard errors.
STANDARD_ERRORS = 2.5
#: In these families of SciPy's, a change of a moment changes the shape and the scale, and keeps the lower end.
SHAPE_AND_SCALE = "lognorm", "weibull_min", "invweibull", "gamma"

#: A move takes an input's values, and changes of its mean and its standard deviation. It returns the moved values.
Move = Callable[[Floats, float, float], Floats]


class Sensitivity(NamedTuple):
    """The derivatives of the answer by one input's `mean` and by its standard deviation `std`.

    Each is taken with the other moment fixed, and is likely to be right to within its error.
    """

    mean: float
    std: float
    by_mean: float
    by_mean_error: float
    by_std: float
    by_std_error: float


class Sensitivities(dict[str, Sensitivity]):
    """A dict of each continuous input's `Sensitivity`, with the input whose mean matters most first."""

    def __repr__(self) -> str:
        width = max(map(len, ["Input", *self]))
        lines = [f"{'Input':{width}}  {'By its mean':22}  By its standard deviation"]
        for name, (_, _, *found) in self.items():
            by_mean, by_std = (f"{x:+.3g} +/- {error:.2g}" for x, error in (found[:2], found[2:]))
            lines.append(f"{name:{width}}  {by_mean:22}  {by_std}")
        return "\n".join(lines)


class _Input(NamedTuple):
    axis: int
    mean: float
    std: float
    move: Move


def sensitivities_of(result: Record) -> Sensitivities:
    """Return the derivatives of the result's answer, or raise if no surrogate of f can be trusted."""
    problem, rng = problem_of(result), np.random.default_rng(0)
    level, found = result.question.level(result.value), surrogate_of(result)
    if found is None or not abs(level) < LARGEST:
        raise ValueError(
            "The sensitivities are not known: the calls are too few, or the answer has no finite estimate."
        )
    surrogate, values = found[0], _nearest_and_others(found[1], level, rng)
    if (fit := surrogate.fit(values)).relative_error >= WORST_ERROR:
        raise ValueError("The sensitivities are not known: f cannot be predicted from the calls. Make more of them.")
    law, question = problem.law, fit.question_for(result.question, result.values)
    plain = law.draw(rng, 20_000)
    axes = np.flatnonzero(law.numbers & (np.ptp(plain, axis=0) > 0) & (~law.has_atoms | bool(law.samples)))
    inputs = [_input(k, problem.marginals[k] if problem.marginals else None, plain[:, k]) for k in axes.tolist()]
    rare = question.of_the_tail(question.rarer_side(_predicted(fit, plain[:1_000])))
    answers, slopes, others = [], [], []
    for _ in range(REPEATS):
        simulation = _Simulation(law, fit, rare, rng)
        kept = {key: y for key, y in values.items() if rng.random() > LEFT_OUT_FRACTION}
        answers.append(simulation.answer)
        slopes.append(simulation.slopes(fit, inputs))
        others.append(simulation.slopes(surrogate.fit(kept if len(kept) > len(values) / 2 else values), inputs))
    if not np.isfinite(slopes).all():
        raise ValueError("The sensitivities are not known: the surrogate puts next to nothing in the tail.")
    # The second term is the variance of the jackknife that deletes a fraction of the calls.
    of_the_fit = np.mean(np.subtract(others, slopes) ** 2, axis=0) * (1 - LEFT_OUT_FRACTION) / LEFT_OUT_FRACTION
    slope, error = np.mean(slopes, axis=0), STANDARD_ERRORS * np.sqrt(np.var(slopes, 0, ddof=1) / REPEATS + of_the_fit)
    if not question.level_is_unknown:  # The slopes are those of the logarithm of the rarer side's probability.
        size, relative_error = _tail_probability(result, rare == question, answers)
        slope, error = size * slope * (1 if rare == question else -1), size * np.hypot(error, relative_error * slope)
    every = {
        result.all_names[each.axis]: Sensitivity(each.mean, each.std, *np.transpose([a, b]).ravel().tolist())
        for each, a, b in zip(inputs, slope, np.nan_to_num(error, nan=np.inf), strict=True)
    }
    return Sensitivities(sorted(every.items(), key=lambda entry: -abs(entry[1].by_mean * entry[1].std)))


def _tail_probability(result: Record, is_as_asked: bool, simulated: list[float]) -> tuple[float, float]:
    """Return the probability of the rarer side and its relative error: the result's if real calls have checked it."""
    if result.checked and (size := result.value if is_as_asked else 1 - result.value) > 0:
        return size, (result.upper - result.lower) / 2 / size
    size = float(np.mean(simulated))
    return size, STANDARD_ERRORS * float(np.std(simulated, ddof=1)) / math.sqrt(len(simulated)) / size


def _nearest_and_others(values: dict[bytes, float], level: float, rng: np.random.Generator) -> dict[bytes, float]:
    """Return at most `MOST_CALLS` of the values: those nearest the level, and a random choice of the others."""
    keys = sorted(values, key=lambda key: abs(values[key] - level))
    others = rng.permutation(np.arange(len(keys))[MOST_CALLS // 2 :])[: MOST_CALLS // 2]
    return {key: values[key] for key in (*keys[: MOST_CALLS // 2], *(keys[k] for k in others))}


def _predicted(fit: Regimes | FormulaFit, x: Floats) -> Floats:
    return fit.checked_mixture(fit.space.narrowed(x)).clip(-LARGEST, LARGEST)


class _Simulation:
    """Weighted draws that reach the tail, with the part of each draw's value that the surrogate cannot predict."""

    def __init__(self, law: Law, fit: Regimes | FormulaFit, rare: Question, rng: np.random.Generator) -> None:
        def with_error(x: Floats, errors: Floats) -> Floats:
            return fit.checked_mixture.shifted(fit.space.narrowed(x), errors).clip(-LARGEST, LARGEST)

        self._rare, count = rare, int(np.clip(DRAWS_TIMES_INPUTS // law.dimension, *DRAWS_RANGE))
        if law.has_normal_scores:
            u, self._values, self._masses, *_ = in_normal_scores(
                len(law.lower) + 1, lambda u: with_error(inputs_at(law, u[:, 1:]), u[:, 0]), rare, count, rng
            )
            x = inputs_at(law, u[:, 1:])
        else:
            x = law.draw(rng, PLAIN_FACTOR * count)
            self._values, self._masses = with_error(x, rng.normal(size=len(x))), np.full(len(x), 1 / len(x))
        self.answer = rare.answer(self._values, self._masses)
        order = np.argsort(-(rare.failing_side or 1) * self._values)
        self._moved = order[self._masses[order].cumsum() <= MOVED_MULTIPLE * rare.tail_at(self.answer)]
        self._x = x[self._moved]
        self._errors = self._values[self._moved] - _predicted(fit, self._x)

    def slopes(self, fit: Regimes | FormulaFit, inputs: list[_Input]) -> Floats:
        """Return each input's derivatives by its mean and by its standard deviation, under this `fit`."""
        slopes = np.empty((len(inputs), 2))
        for row, each in enumerate(inputs):
            for column, step in enumerate(each.std * np.diag([MEAN_STEP, STD_STEP])):
                slopes[row, column] = (self._after(fit, each, step) - self._after(fit, each, -step)) / (2 * step.sum())
        return slopes

    def _after(self, fit: Regimes | FormulaFit, moved: _Input, change: Floats) -> float:
        """Return the answer, or the logarithm of a probability, after this `change` of an input's two moments."""
        x, values = self._x.copy(), self._values.copy()
        x[:, moved.axis] = moved.move(x[:, moved.axis], *change)
        values[self._moved] = _predicted(fit, x) + self._errors if len(x) else 0.0
        answer = self._rare.answer(values, self._masses)
        return answer if self._rare.level_is_unknown else math.log(answer) if answer > 0 else math.nan


def _input(axis: int, marginal: Any, draws: Floats) -> _Input:
    """Return an input's moments, and the move that changes them. Most distributions are shifted and stretched."""
    family = getattr(marginal, "dist", None)
    mean, std = map(float, (marginal.mean(), marginal.std()) if family else (math.nan, math.nan))
    if not math.isfinite(std):
        mean, std, family = float(draws.mean()), float(draws.std()), None
    if family and family.name in SHAPE_AND_SCALE:
        return _Input(axis, mean, std, _within_its_family(marginal))
    return _Input(axis, mean, std, lambda x, of_mean, of_std: x + of_mean + (x - mean) * of_std / std)


def _within_its_family(marginal: Any) -> Move:
    """Return the move that changes the shape and the scale of a SciPy distribution, to first order."""
    family: stats.rv_continuous = marginal.dist
    given = {"loc": 0, "scale": 1} | dict(zip([family.shapes, "loc", "scale"], marginal.args, strict=False))
    shape, low, scale = ((given | marginal.kwds)[name] for name in (family.shapes, "loc", "scale"))
    nearby = [family(shape * math.exp(way * 1e-3), low, scale) for way in (-1, 1)]
    by_shape = np.diff([[each.mean(), each.std()] for each in nearby], axis=0)[0] / 2e-3
    jacobian = np.column_stack([by_shape, [marginal.mean() - low, marginal.std()]])

    def move(x: Floats, of_mean: float, of_std: float) -> Floats:
        of_shape, of_scale = np.exp(np.linalg.solve(jacobian, [of_mean, of_std]))
        changed, above = family(shape * of_shape, low, scale * of_scale), marginal.sf(x)
        return np.where(above < 0.5, changed.isf(above.clip(1e-300)), changed.ppf(marginal.cdf(x)))

    return move
