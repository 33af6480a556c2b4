"""This module finds what lies in the tail of a result: the rows of a table there, and the mean of each response.

The *tail* is the part of the distribution beyond a quantile's or a shortfall's level, or a probability's event. A
point's *share* is its part of the tail's probability. Where f was not called, an interpolant stands in for each
response. It is linear in the values, so if some responses add up to another, their means do too.
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ...bounds.betting.outcomes import Outcomes
from ...bounds.evidence import Evidence
from ...bounds.rows import bounds_at_called_rows
from ...bounds.upper_envelope import UpperEnvelope
from ...common.arrays import Bools, Floats, Ints, just_below, row_keys
from ...methods.kriging.kriging import KRIGING
from ...problem.evaluations import Evaluations
from ...problem.formulas.arithmetic import value_of
from ...problem.formulas.formula import THE_NUMBER, elements_of, name_of
from ...problem.formulas.tree import Node
from ...problem.problem import Problem
from ...problem.questions import Question
from ...problem.questions.quantile import QuantileBracket
from ...problem.subset_simulation import subset_simulation
from ...storage.record import Record

#: The interpolant passes through at most this many calls, and is evaluated at this many points at a time.
MOST_CENTRES, POINTS_AT_ONCE = 500, 5_000
#: This is the number of draws at each step of subset simulation, for a distribution that is not a table.
DRAWS = 10_000
#: A smaller share of the tail than this is due to the rounding of sums of probabilities.
NEGLIGIBLE_SHARE = 1e-9


class Contributions(dict[str, float]):
    """A dict of each response's mean over the tail.

    `exact` is true if the inputs are a table, and f was called at every row that may lie in the tail. The means are
    then those of the values that f returned there, and have the errors of those values. Otherwise they are estimates.
    """

    exact = False

    def __repr__(self) -> str:
        kind = "exact means of the values that f returned" if self.exact else "estimates, with no guarantee"
        return f"{super().__repr__()}  # {kind}"


class Scenario(NamedTuple):
    """One row of a table that lies in the tail."""

    #: This is the row's position in the table, from 0, and its date, name or index if the table has one.
    row: int
    label: str | None
    #: This is f at the row. It is an estimate unless f was `called` there.
    value: float
    called: bool
    #: These are the row's probability, and its part of the tail's. A row at the tail's edge counts only in part.
    weight: float
    share: float
    inputs: dict[str, float | str]
    responses: dict[str, float]


class RowValues(NamedTuple):
    """What the calls show of f at every row of a table."""

    low: Floats
    #: This is f's own value at a row with a successful call, and otherwise NaN.
    called: Floats
    high: Floats


class _Tail(NamedTuple):
    """The points of the tail, the most extreme first, with f and each response there."""

    rows: Ints
    points: Floats
    values: Floats
    #: This is f as the `responses` give it. Unlike `values`, it is not moved to within the bounds at a table's row.
    interpolated: Floats
    masses: Floats
    shares: Floats
    responses: dict[str, Floats]
    is_called: Bools
    is_exact: bool


def contributions_of(result: Record) -> Contributions:
    """Return each response's mean over the tail. For a shortfall, estimates are adjusted to agree with its value."""
    tail = _tail_of(result)
    if not len(tail.points):
        raise ValueError("No point was found in the event, so the responses have no mean there.")
    deviations, weights = tail.interpolated - tail.shares @ tail.interpolated, tail.shares
    if result.shortfall and not tail.is_exact and np.isfinite(result.value) and (spread := weights @ deviations**2):
        # This is the regression estimator, with f as the auxiliary variable whose mean is known.
        weights = weights * (1 + deviations * (result.value - weights @ tail.interpolated) / spread)
    means = Contributions({name: float(weights @ column) for name, column in tail.responses.items()})
    means.exact = tail.is_exact and not np.isnan(list(means.values())).any()
    return means


def parts_of_a_shortfall(result: Record) -> Contributions:
    """Return the contributions to a shortfall of a model with several responses, or else an empty dict."""
    has_parts = result.shortfall and len(result.responses or ()) > 1 and result.status != "refuted"
    return contributions_of(result) if has_parts and _can_be_simulated(result) else Contributions()


def entries_of(result: Record) -> dict[str, float]:
    """Return the share of the tail in which each entry of an array attains the formula's maximum or minimum.

    In an event, an entry counts only where a comparison that uses its array is true.
    """
    if not (formula := result.parsed) or not formula.whole_arrays:
        raise ValueError('Only a formula that takes an array whole has entries, as "max(y) > 3" does.')
    tail, problem, shares = _tail_of(result), problem_of(result), Counter[str]()
    columns = {output: _entries_of(output, tail.responses) for output in formula.outputs}
    leaves = problem.leaves(tail.points, [_extreme(output, own)[1] for output, (_, own) in columns.items()])
    for output in (output for output in formula.outputs if output.args):
        names, entries = columns[output]
        own = [value_of(each, leaves) > 0 for each in formula.root.branches if output in each.outputs]
        caused = tail.shares * (np.any(own, axis=0) | (not formula.root.is_event))
        shares.update(dict(zip(names, np.bincount(_extreme(output, entries)[0], caused).tolist(), strict=False)))
    return {name: share for name, share in shares.most_common() if share}


def entries_in_brief(result: Record) -> dict[str, float]:
    """Return the shares of an array's entries if the result's formula takes one whole, or else an empty dict."""
    has_entries = (formula := result.parsed) and formula.whole_arrays and result.status != "refuted"
    return entries_of(result) if has_entries and _can_be_simulated(result) else {}


def _can_be_simulated(result: Record) -> bool:
    is_one_question = not (result.curves or result.chosen)
    return is_one_question and result.law is not None and len(result.values) > 1 and problem_of(result).law.has_draws


def scenarios_of(result: Record) -> list[Scenario]:
    """Return the rows of the result's table that lie in the tail, the most extreme first."""
    if result.samples is None:
        raise ValueError("Only a table of samples has scenarios. For any other distribution, see design_points().")
    tail, numbers = _tail_of(result), getattr(result.law, "row_numbers", None)
    labels = getattr(result.law, "labels", None) or {}
    return [
        Scenario(
            row if numbers is None else numbers[row],
            ", ".join(texts[row] for texts in labels.values()) if labels else None,
            float(tail.values[k]),
            bool(tail.is_called[k]),
            float(tail.masses[k]),
            float(tail.shares[k]),
            result.inputs(tail.points[k]),
            {name: float(column[k]) for name, column in tail.responses.items()},
        )
        for k, row in enumerate(tail.rows.tolist())
    ]


def problem_of(result: Record) -> Problem:
    """Return the result's problem, with its slopes only if they were stated and hold on the whole box."""
    if result.law is None:
        raise ValueError(
            "This result was loaded from a file that cannot hold its distribution. Use rebound(law=...) first."
        )
    problem = result.problem(result.question, result.law, None, None, KRIGING.own_tail_mass)
    is_inside = (just_below(result.box[0]) <= problem.box[0]).all() and (problem.box[1] <= result.box[1]).all()
    is_stated = result.guarantee != "none" and result.lipschitz is not None
    return result.problem(result.question, result.law, result.lipschitz) if is_stated and is_inside else problem


def row_values(result: Record, problem: Problem) -> RowValues:
    """Return bounds on f at each row of the problem's table, from its own call and from any stated slopes."""
    evaluations, rows, points = Evaluations(problem, result.table()), problem.law.rows, problem.completed(result.points)
    (outcomes := Outcomes(evaluations)).add(points, result.values)
    low, called, high = bounds_at_called_rows(outcomes, rows)
    if problem.constant is not None and (is_open := np.isnan(called)).any():
        (evidence := Evidence(evaluations)).add(*problem.in_domain(points, result.values))
        below, above = (UpperEnvelope.of(problem.on_cells, sign, evidence.cones(1.0)) for sign in (-1, 1))
        low[is_open], high[is_open] = -below(rows[is_open]), above(rows[is_open])
    return RowValues(low, called, high)


def _tail_of(result: Record) -> _Tail:
    """Return the tail of a table from all its rows, and that of any other distribution by simulation."""
    if not len(result.values):
        raise ValueError("No call has succeeded, so nothing is known of the tail.")
    problem, question = problem_of(result), result.question
    law, interpolant = problem.law, _Interpolant(result, problem)

    def predicted(x: Floats) -> Floats:
        found = np.split(interpolant(x, np.hstack(parts)), np.cumsum([each.shape[1] for each in parts]), axis=1)
        outputs = [_extreme(output, own)[1] for output, own in zip(problem.outputs, found, strict=False)]
        return np.nan_to_num(value_of(problem.root, problem.leaves(x, outputs)))

    # The maximum of an array has kinks, so the entries that attain it at some call are interpolated instead.
    parts, is_exact = [own[:, None] for own in result.outputs.T], False
    for k, output in ((k, output) for k, output in enumerate(problem.outputs) if output.args):
        entries = _entries_of(output, result.responses or {})[1]
        parts[k] = entries[:, np.unique(_extreme(output, entries)[0])]
    if law.has_normal_scores:
        z, values, masses, *_ = subset_simulation(
            law, lambda z: predicted(law.to_inputs(z)), question, DRAWS, np.random.default_rng(0)
        )
        points = law.to_inputs(z)
    elif law.samples is None:
        if reason := problem.why_no_draws():
            raise ValueError(reason)
        points = law.draw(np.random.default_rng(0), 10 * DRAWS)
        values, masses = predicted(points), np.full(len(points), 1 / len(points))
    else:
        points, masses, known = law.rows, law.row_masses[1], row_values(result, problem)
        values, is_open = known.called.copy(), np.isnan(known.called)
        values[is_open] = predicted(points[is_open]).clip(known.low[is_open], known.high[is_open])
        has_errors = result.rounding > 0 or any(each.f_error for each in problem.accuracies.values())
        is_exact = result.status != "refuted" and not has_errors and _is_settled(problem, known)
    side, shares = question.failing_side or 1, _shares(question, values, masses)
    rows = np.flatnonzero(shares)[np.argsort(-side * values[shares > 0], kind="stable")]
    places = {key: k for k, key in enumerate(row_keys(result.points))}
    keys = row_keys(problem.lattice.written(points[rows])[:, : problem.model_inputs])
    calls, columns = (
        np.array([places.get(key, -1) for key in keys], int),
        result.responses or {THE_NUMBER: result.values},
    )
    table = np.column_stack(list(columns.values()))
    at_points = np.where(calls[:, None] >= 0, table[calls], interpolant(points[rows], table))
    responses = dict(zip(columns, at_points.T, strict=True))
    interpolated = np.where(calls >= 0, values[rows], predicted(points[rows]))
    return _Tail(
        rows, points[rows], values[rows], interpolated, masses[rows], shares[rows], responses, calls >= 0, is_exact
    )


def _entries_of(output: Node, responses: dict[str, Floats]) -> tuple[list[str], Floats]:
    """Return the names of the responses that an output reads, and a column for each: one, or an array's entries."""
    names = elements_of(name_of(output), responses) if output.args else [name_of(output)]
    return names, np.column_stack([responses[name] for name in names])


def _extreme(output: Node, columns: Floats) -> tuple[Ints, Floats]:
    """Return, for each row of an output's columns, the column that gives the output and the output's value."""
    compared = value_of(output.args[0], {output.having("response")[0]: columns}) if output.args else columns
    chosen = compared.argmin(axis=1) if output.op == "smallest" else compared.argmax(axis=1)
    return chosen, compared[np.arange(len(chosen)), chosen]


def _shares(question: Question, values: Floats, masses: Floats) -> Floats:
    """Return each value's part of the tail. Values that equal the quantile share what is left of it."""
    if not question.level_is_unknown:
        inside = masses * question.in_tail(values, masses)
        return inside / (inside.sum() or 1)
    excess = (question.failing_side or 1) * (values - question.level_of(values, masses))
    beyond, at_the_edge = masses * (excess > 0), masses * (excess == 0)
    left = question.tail - beyond.sum()
    inside = beyond + (at_the_edge * left / at_the_edge.sum() if left > NEGLIGIBLE_SHARE * question.tail else 0)
    return inside / inside.sum()


def _is_settled(problem: Problem, known: RowValues) -> bool:
    """Return whether f was called at every row that may lie in the tail, and no error leaves a row's place in doubt."""
    question, (low, called, high) = problem.question, known
    least = most = question.level(np.nan)
    if question.level_is_unknown:
        # These bound the least extreme value that has a share of the tail, which the quantile itself may not have.
        alpha = question.nominal_cdf_level + (question.failing_side or 1) * NEGLIGIBLE_SHARE * question.tail
        least, most = QuantileBracket(problem.law.outside, (alpha, alpha)).bounds(low, high, problem.law.row_masses)
        at_the_edge = (low <= most) & (least <= high)
        is_in_doubt = at_the_edge.sum() > 1 and least < most
    else:
        at_the_edge = (low <= least) & (least < high)
        is_in_doubt = at_the_edge.any()
    beyond = high > least if (question.failing_side or 1) > 0 else low <= most
    return not is_in_doubt and not np.isnan(called[beyond | at_the_edge]).any()


class _Interpolant:
    """A polyharmonic spline with a linear part, through the calls in the tail and a spread of the rest."""

    def __init__(self, result: Record, problem: Problem) -> None:
        self._problem, question = problem, result.question
        depth = np.argsort(-(question.failing_side or 1) * result.values, kind="stable")
        self._calls = depth[np.unique((np.linspace(0, 1, MOST_CENTRES) ** 2 * (len(depth) - 1)).round().astype(int))]
        self._calls = depth if len(depth) <= MOST_CENTRES else self._calls
        centres = self._features(result.points[self._calls])
        spans = np.ptp(centres, axis=0)  # Dividing by these keeps the squares of tiny inputs from underflowing.
        self._origin, self._scale = (
            centres.mean(axis=0),
            np.where(spans > 0, (centres / np.where(spans > 0, spans, 1)).std(axis=0) * spans, np.inf),
        )
        self._centres = (centres - self._origin) / self._scale

    def _features(self, points: Floats) -> Floats:
        return self._problem.law.features(self._problem.completed(points))

    def __call__(self, points: Floats, columns: Floats) -> Floats:
        """Interpolate each of the `columns`, which have a row for each call and NaN where a call gave no value."""
        columns, z = columns[self._calls], (self._features(points) - self._origin) / self._scale
        found = np.full((len(z), columns.shape[1]), np.nan)
        patterns, which = np.unique(~np.isnan(columns), axis=1, return_inverse=True)
        for k, has_value in ((k, each) for k, each in enumerate(patterns.T) if each.any()):
            centres, own = self._centres[has_value], which.ravel() == k
            basis = _basis(centres, centres)
            system = np.vstack([basis, np.pad(basis[:, len(centres) :].T, ((0, 0), (0, z.shape[1] + 1)))])
            weights = np.linalg.lstsq(system, np.pad(columns[has_value][:, own], ((0, z.shape[1] + 1), (0, 0))))[0]
            for start in range(0, len(z), POINTS_AT_ONCE):
                found[start : start + POINTS_AT_ONCE, own] = (
                    _basis(z[start : start + POINTS_AT_ONCE], centres) @ weights
                )
        return found


def _basis(z: Floats, centres: Floats) -> Floats:
    """Return the spline's basis at the points `z`: the cubed distance to each centre, 1, and each coordinate."""
    return np.column_stack([cdist(z, centres) ** 3, np.ones(len(z)), z])
