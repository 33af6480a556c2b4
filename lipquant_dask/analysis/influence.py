"""Where the tail is, which inputs drive it, and which broke its stated slopes.

These are estimates, and no bound rests on them.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ..arrays import LARGEST, Floats, row_keys
from ..laws.base import Law
from ..methods.kriging.formula_fit import FormulaFit
from ..methods.kriging.learning import on_the_boundary
from ..methods.kriging.predictive import Predictive
from ..methods.kriging.regimes import Regimes
from ..methods.kriging.scores import inputs_at
from ..methods.kriging.simulation import joined
from ..methods.kriging.with_formula import AnyKriging
from ..options import Options
from ..problem.lipschitz import slope_range
from ..problem.subset_simulation import Tail
from ..questions import Probability
from ..record import DesignPoint, Influence, Record
from .design_points import LEAST_SHARE, regions

#: The size of the simulation; the plain draws, and the most numbers in them; and the same where slopes are taken.
DRAWS, PLAIN, SLOPES = 4_000, (40_000, 4_000_000), (300, 10_000)
#: The step of a slope, in normal scores; and the other values that a discrete input is given.
STEP, SWAPS = 0.05, 8
#: Nothing is said from fewer draws in the tail, or if the predictor's error is over this part of the values' spread.
FEWEST_IN_THE_TAIL, WORST_ERROR = 100, 0.4
#: An input is given to about this part of its spread.
RESOLUTION = 0.03


class Analysis(NamedTuple):
    influences: tuple[Influence, ...] = ()
    design_points: tuple[DesignPoint, ...] = ()
    #: Those points as rows of all the inputs; and a function of such rows that is predicted to be positive in the tail.
    places: Floats = np.empty((0, 0))
    excess: Callable[[Floats], Floats] | None = None


@lru_cache(maxsize=1)
def analyse(result: Record) -> Analysis:
    """From kriging's fit to the result's evaluations. It is empty where that cannot be trusted."""
    level, rng = result.question.level(result.value), np.random.default_rng(0)
    if not abs(level) < LARGEST or not (regimes := _fitted(result)):
        return Analysis()
    space, law = regimes.space, regimes.space.law
    predictive = Predictive(law, regimes.mixture, regimes.question_for(Probability(level), result.values), rng)
    tails = [
        tail.at(predictive.rare.in_tail(tail.guess, tail.mass) & (predictive.excess(regime, tail.z) > 0))
        for regime, tail in enumerate(predictive.draw(DRAWS))
    ]
    if len((whole := joined(tails)).z) < FEWEST_IN_THE_TAIL:
        return Analysis()
    count = min(PLAIN[0], PLAIN[1] // len(result.all_names))
    plain, shares, found = space.whole.draw(rng, count), np.zeros(whole.z.shape[1]), []
    for regime, tail in enumerate(tails):
        if (part := tail.mass.sum() / whole.mass.sum()) >= LEAST_SHARE:
            tail, excess = tail._replace(mass=tail.mass / tail.mass.sum()), partial(predictive.excess, regime)
            shares += part * _importance(law, tail, excess, space.narrowed(plain), rng)
            found += [
                each._replace(share=part * each.share) for each in regions(law, tail, excess, space.narrowed(plain))
            ]
    is_shown = dict(zip(result.all_names, ~space.whole.seeds | space.whole.seeds.all(), strict=True))
    in_tail = space.completed(whole.z[rng.choice(len(whole.z), count, p=whole.mass / whole.mass.sum())], 1.0, rng)
    influences = _influences(result, space.whole, space.spread_over_all(shares / (shares.sum() or 1)), plain, in_tail)
    found, points = sorted(found, key=lambda each: -each.share), []
    places = np.vstack([plain[:0], *(space.completed(each.point[None], 0.0, rng) for each in found)])
    for place, (_, distance, share) in zip(places, found, strict=True):
        named = result.inputs(_rounded(place, space.whole, plain))
        points.append(DesignPoint({name: x for name, x in named.items() if is_shown[name]}, distance, share))

    def in_any_regime(x: Floats) -> Floats:
        return np.max([predictive.excess(regime, space.narrowed(x)) for regime in range(len(tails))], axis=0)

    return Analysis(tuple(each for each in influences if is_shown[each.name]), tuple(points), places, in_any_regime)


def _rounded(x: Floats, law: Law, plain: Floats) -> Floats:
    """To the digits that mean something: beside each input's spread, or its distance from an end of its range."""
    low, high = law.input_box()
    scales = RESOLUTION * np.min([plain.std(axis=0), x - low, high - x], axis=0) * ~law.has_atoms
    rows = zip(x.tolist(), scales, strict=True)
    return np.array([round(each, -math.floor(math.log10(scale))) + 0.0 if scale > 0 else each for each, scale in rows])


def _fitted(result: Record) -> Regimes | FormulaFit | None:
    if result.law is None or len(result.values) < 10:
        return None
    problem = result.problem(result.question, result.law, None, None, AnyKriging.own_tail_mass)
    kriging = AnyKriging.build(problem, Options(response=result.response))
    kriging.recall(result.plans)
    points, values = result.as_told(problem)
    values = np.where(np.isfinite(values), values.clip(-LARGEST, LARGEST), values)
    by_point = {key: y for key, y in zip(row_keys(points), values.tolist(), strict=True) if not np.isnan(y)}
    is_too_few = len(result.values) < 10 + len(result.names) and not kriging.has_fitted_before
    if is_too_few or len(set(by_point.values())) == 1 or not problem.law.has_draws:
        return None
    return fit if (fit := kriging.fit(by_point)).relative_error < WORST_ERROR else None


def _importance(
    law: Law, tail: Tail, excess: Callable[[Floats], Floats], plain: Floats, rng: np.random.Generator
) -> Floats:
    """FORM's importance factors, as a mean over the limit state.

    Each is the square of the slope along an input, times that input's own spread there (Der Kiureghian's gamma). So an
    input that f does not read has none, whatever it is correlated with. A discrete one is drawn anew instead.
    """
    d = tail.z.shape[1]
    rows = rng.choice(len(tail.z), max(min(SLOPES[0], SLOPES[1] // d), 10), p=tail.mass)
    x, spreads = tail.z[rows], np.tile(plain.std(axis=0), (len(rows), 1))
    if tail.scores is not None:
        steps = STEP * np.eye(tail.scores.shape[1])
        scores = on_the_boundary(excess, law, tail.scores[rows])
        x = np.where(law.has_atoms, x, inputs_at(law, scores))
        changes = (inputs_at(law, u + steps) - inputs_at(law, u - steps) for u in scores)
        spreads = np.array([np.linalg.norm(each, axis=0) for each in changes]) / (2 * STEP)

    def excess_with(axis: int, column: Floats) -> Floats:
        return excess(np.where(np.arange(d) == axis, column[:, None], x))

    squares = np.zeros(x.shape)
    for axis, (own, step, is_discrete) in enumerate(zip(x.T, STEP * spreads.T, law.has_atoms, strict=True)):
        if is_discrete:
            others = [excess_with(axis, rng.choice(plain[:, axis], len(x))) for _ in range(SWAPS)]
            squares[:, axis] = np.square(others - excess(x)).mean(axis=0) / 2
        else:
            squares[:, axis] = ((excess_with(axis, own + step) - excess_with(axis, own - step)) / (2 * STEP)) ** 2
    return (squares / squares.sum(axis=1, keepdims=True).clip(1e-300)).mean(axis=0)


def _influences(result: Record, law: Law, shares: Floats, plain: Floats, in_tail: Floats) -> list[Influence]:
    """The largest first."""
    usual, there = np.median(plain, axis=0), np.quantile(in_tail, 0.5, axis=0, method="inverted_cdf")
    if law.has_normal_scores and law.is_product:
        usual = inputs_at(law, np.zeros((1, len(law.lower))))[0]
    usual, there = _rounded(usual, law, plain), _rounded(there, law, plain)
    for axis in (axis for axis, texts in enumerate(result.choices) if texts):
        usual[axis], there[axis] = _commonest(plain[:, axis]), _commonest(in_tail[:, axis])
    rows = zip(
        result.all_names, shares.tolist(), result.inputs(usual).values(), result.inputs(there).values(), strict=True
    )
    return sorted((Influence(*row) for row in rows), key=lambda each: -each.share)


def _commonest(column: Floats) -> float:
    values, which = np.unique(column, return_inverse=True)
    return float(values[np.bincount(which).argmax()])


def likeliest_misstated(result: Record) -> str | None:
    """For a refuted bound on each slope: the input whose mean slope lies furthest beyond its own, in words."""
    points, values = result.points, result.values
    if not isinstance(result.lipschitz, tuple) or len(values) <= len(result.names) + 1:
        return None
    spread = np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), np.inf)
    slopes = np.linalg.lstsq((points - points.mean(axis=0)) / spread, values - values.mean())[0] / spread
    least, most = np.array([slope_range(entry) for entry in result.lipschitz]).T
    excess = np.maximum(least - slopes, slopes - most).clip(0) * points.std(axis=0)
    if not excess[k := int(excess.argmax())] > 0:
        return None
    return (
        f"The likeliest input is {result.names[k]}: over all the calls its mean slope is {slopes[k]:.3g}, and it was "
        f"stated to lie from {least[k]:g} to {most[k]:g}."
    )
