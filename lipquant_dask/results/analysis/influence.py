"""This module estimates the design points, and the importance of each input.

A design point is the most probable point of a region of the tail, as in the first-order reliability method (FORM). The
kriging surrogate has a separate fit for each *regime*, which is a region in which f behaves smoothly, or one branch of
a formula. No bound depends on these estimates.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ...campaign.inquiry import Inquiry
from ...common.arrays import LARGEST, Floats, row_keys
from ...common.options import Options
from ...laws.base import Law
from ...methods.kriging.formula_fit import FormulaFit
from ...methods.kriging.kriging import KRIGING
from ...methods.kriging.learning import project_to_boundary
from ...methods.kriging.predictive import Predictive
from ...methods.kriging.regimes import Regimes
from ...methods.kriging.scores import inputs_at
from ...methods.kriging.simulation import joined
from ...methods.kriging.surrogate import Surrogate
from ...problem.questions import Probability
from ...problem.subset_simulation import Tail
from ...storage.record import DesignPoint, Influence, Record
from .design_points import LEAST_SHARE, regions
from .tail import problem_of, row_values

#: The simulation of the tail uses this many draws.
DRAWS = 4_000
#: These limit the ordinary draws from the input distribution, and their number times the number of inputs.
MOST_PLAIN_DRAWS, MOST_PLAIN_ENTRIES = 40_000, 4_000_000
#: These limit the points at which gradients are taken, and their number times the number of inputs.
MOST_GRADIENTS, MOST_GRADIENT_ENTRIES = 300, 10_000
#: Central differences take `STEP` in standard normal space. A discrete input is drawn again `REDRAWS` times instead.
STEP, REDRAWS = 0.05, 8
#: The analysis needs at least `FEWEST_IN_THE_TAIL` draws in the tail, and a surrogate whose error is less than
#: `WORST_ERROR` times the spread of the values.
FEWEST_IN_THE_TAIL, WORST_ERROR = 100, 0.4
#: The tail of a table begins this many standard deviations of f's values before its quantile.
EDGE = 0.02
#: A column of a table with at most FEW_VALUES values counts as discrete. Where slopes stand in for calls, they do so at
#: EXTRA_ROWS rows.
FEW_VALUES, EXTRA_ROWS = 10, 60
#: For display, an input is rounded to about this fraction of its standard deviation.
RESOLUTION = 0.03


class Analysis(NamedTuple):
    """An analysis holds the importance of each input, and the design points. It is empty if they are not known."""

    influences: tuple[Influence, ...] = ()
    design_points: tuple[DesignPoint, ...] = ()
    #: Each row is one design point, unrounded and with a column for every input.
    design_point_rows: Floats = np.empty((0, 0))
    #: This is the surrogate's limit-state function, which takes points with a column for every input. It is positive in
    #: the predicted tail.
    excess: Callable[[Floats], Floats] | None = None
    #: For an empty analysis, this clause gives the reason.
    why_empty: str | None = None


@lru_cache(maxsize=1)
def analyse(result: Record) -> Analysis:
    """Estimate the importance factors and the design points from a kriging surrogate of the result's evaluations.

    The analysis is empty if that surrogate cannot be trusted.
    """
    level, rng = result.question.level(result.value), np.random.default_rng(0)
    if not abs(level) < LARGEST:
        return Analysis(why_empty="the answer has no finite estimate")
    if not (regimes := _fit_surrogate(result) or _fit_surrogate(_with_rows_known_by_slopes(result))):
        return Analysis(why_empty="the calls are too few, or f cannot be predicted from them")
    space, law = regimes.space, regimes.space.law
    if law.samples and result.question.level_is_unknown:  # The quantile's own row may be all of the tail.
        level -= (result.question.failing_side or 1) * EDGE * float(result.values.std())
    predictive = Predictive(law, regimes.mixture, regimes.question_for(Probability(level), result.values), rng)
    tails = [
        tail.at(predictive.rare.in_tail(tail.guess, tail.mass) & (predictive.excess(regime, tail.z) > 0))
        for regime, tail in enumerate(predictive.draw(DRAWS))
    ]
    if len((whole := joined(tails)).z) < (1 if law.samples else FEWEST_IN_THE_TAIL):
        return Analysis(why_empty="the surrogate puts next to nothing in the tail")
    count = min(MOST_PLAIN_DRAWS, MOST_PLAIN_ENTRIES // len(result.all_names))
    plain, shares, found = space.whole.draw(rng, count), np.zeros(whole.z.shape[1]), []
    for regime, tail in enumerate(tails):
        if (part := tail.mass.sum() / whole.mass.sum()) >= LEAST_SHARE:
            tail, excess = tail._replace(mass=tail.mass / tail.mass.sum()), partial(predictive.excess, regime)
            shares += part * _importance_factors(law, tail, excess, space.narrowed(plain), rng)
            found += [
                each._replace(share=part * each.share) for each in regions(law, tail, excess, space.narrowed(plain))
            ]
    is_shown = dict(zip(result.all_names, ~space.whole.seeds | space.whole.seeds.all(), strict=True))
    in_tail = space.completed(whole.z[rng.choice(len(whole.z), count, p=whole.mass / whole.mass.sum())], 1.0, rng)
    influences = _ranked_influences(
        result, space.whole, space.expand_to_all_inputs(shares / (shares.sum() or 1)), plain, in_tail
    )
    found, points = sorted(found, key=lambda each: -each.share), []
    places = np.vstack([plain[:0], *(space.completed(each.point[None], 0.0, rng) for each in found)])
    for place, (_, distance, share) in zip(places, found, strict=True):
        named = result.inputs(_round_inputs(place, space.whole, plain))
        points.append(DesignPoint({name: x for name, x in named.items() if is_shown[name]}, distance, share))

    def greatest_excess(x: Floats) -> Floats:
        return np.max([predictive.excess(regime, space.narrowed(x)) for regime in range(len(tails))], axis=0)

    return Analysis(tuple(each for each in influences if is_shown[each.name]), tuple(points), places, greatest_excess)


def _round_inputs(x: Floats, law: Law, plain: Floats) -> Floats:
    """Round each input to the digits that are meaningful.

    The precision is relative to the input's standard deviation, or to its distance from an end of its range if that is
    smaller. Discrete inputs are not rounded.
    """
    low, high = law.input_box()
    scales = RESOLUTION * np.min([plain.std(axis=0), x - low, high - x], axis=0) * ~law.has_atoms
    rows = zip(x.tolist(), scales, strict=True)
    return np.array([round(each, -math.floor(math.log10(scale))) + 0.0 if scale > 0 else each for each, scale in rows])


def _with_rows_known_by_slopes(result: Record) -> Record:
    """Return the result with further rows of its table as calls, if the stated slopes nearly fix f at those rows."""
    if not result.samples or result.formula or result.law is None or not len(result.values):
        return result
    low, _, high = row_values(result, problem := problem_of(result))
    rows = np.random.default_rng(0).permutation(len(low))[:EXTRA_ROWS]
    if not np.isfinite(gaps := (high - low)[rows]).all() or gaps.mean() > (middles := low[rows] + gaps / 2).std():
        return result
    points, first = np.unique(np.vstack([result.points, problem.law.rows[rows]]), axis=0, return_index=True)
    values = np.append(result.values, middles)[first]
    return replace(result, points=points, values=values, responses=None, gradients=None, known_rows=())


def _fit_surrogate(result: Record) -> Regimes | FormulaFit | None:
    """Fit a kriging surrogate to the result's evaluations. Return None if they are too few or the fit is poor."""
    if not (found := surrogate_of(result)):
        return None
    return fit if (fit := found[0].fit(found[1])).relative_error < WORST_ERROR else None


def surrogate_of(result: Record) -> tuple[Surrogate, dict[bytes, float]] | None:
    """Return a kriging surrogate, and the result's values to fit it to. Return None if those are too few."""
    if result.law is None or len(result.values) < 10:
        return None
    problem, table = result.problem(result.question, result.law, None, None, KRIGING.own_tail_mass), result.table()
    inquiry = Inquiry(problem, KRIGING, Options(response=result.response), table)
    kriging, points = Surrogate(inquiry.evaluations, result.response), inquiry.evaluations.points_of(list(table.values))
    values = inquiry.values_at(points)
    values = np.where(np.isfinite(values), values.clip(-LARGEST, LARGEST), values)
    by_point = {key: y for key, y in zip(row_keys(points), values.tolist(), strict=True) if not np.isnan(y)}
    is_too_few = (
        len(result.values) < (4 if result.samples else 10) + len(result.names) and not kriging.has_fitted_before
    )
    if is_too_few or len(set(by_point.values())) == 1 or not problem.law.has_draws:
        return None
    return kriging, by_point


def _importance_factors(
    law: Law, tail: Tail, excess: Callable[[Floats], Floats], plain: Floats, rng: np.random.Generator
) -> Floats:
    """Return FORM's importance factors, averaged over the limit state.

    Each factor is the normalised square of the slope along an input times that input's local standard deviation (Der
    Kiureghian's gamma). So an input that f ignores has a factor of zero, whatever it is correlated with. A discrete
    input has no slope, so the effect of drawing it again is measured instead.
    """
    d = tail.z.shape[1]
    rows = rng.choice(len(tail.z), max(min(MOST_GRADIENTS, MOST_GRADIENT_ENTRIES // d), 10), p=tail.mass)
    x, spreads = tail.z[rows], np.tile(plain.std(axis=0), (len(rows), 1))
    if tail.scores is not None:
        steps = STEP * np.eye(tail.scores.shape[1])
        scores = project_to_boundary(excess, law, tail.scores[rows])
        x = np.where(law.has_atoms, x, inputs_at(law, scores))
        changes = (inputs_at(law, u + steps) - inputs_at(law, u - steps) for u in scores)
        spreads = np.array([np.linalg.norm(each, axis=0) for each in changes]) / (2 * STEP)

    def excess_with(axis: int, column: Floats) -> Floats:
        return excess(np.where(np.arange(d) == axis, column[:, None], x))

    squares, by_redrawing = np.zeros(x.shape), law.has_atoms
    if law.samples:
        by_redrawing = np.array([len(np.unique(column)) <= FEW_VALUES for column in plain.T])
    for axis, (own, step, is_discrete) in enumerate(zip(x.T, STEP * spreads.T, by_redrawing, strict=True)):
        if is_discrete:
            others = [excess_with(axis, rng.choice(plain[:, axis], len(x))) for _ in range(REDRAWS)]
            squares[:, axis] = np.square(others - excess(x)).mean(axis=0) / 2
        else:
            squares[:, axis] = ((excess_with(axis, own + step) - excess_with(axis, own - step)) / (2 * STEP)) ** 2
    return (squares / squares.sum(axis=1, keepdims=True).clip(1e-300)).mean(axis=0)


def _ranked_influences(result: Record, law: Law, shares: Floats, plain: Floats, in_tail: Floats) -> list[Influence]:
    """Return each input's importance factor, with its median overall and in the tail. The largest factor is first."""
    usual, there = np.median(plain, axis=0), np.quantile(in_tail, 0.5, axis=0, method="inverted_cdf")
    if law.has_normal_scores and law.is_product:
        usual = inputs_at(law, np.zeros((1, len(law.lower))))[0]
    usual, there = _round_inputs(usual, law, plain), _round_inputs(there, law, plain)
    for axis in (axis for axis, texts in enumerate(result.choices) if texts):
        usual[axis], there[axis] = _mode(plain[:, axis]), _mode(in_tail[:, axis])
    rows = zip(
        result.all_names, shares.tolist(), result.inputs(usual).values(), result.inputs(there).values(), strict=True
    )
    return sorted((Influence(*row) for row in rows), key=lambda each: -each.share)


def _mode(column: Floats) -> float:
    values, which = np.unique(column, return_inverse=True)
    return float(values[np.bincount(which).argmax()])
