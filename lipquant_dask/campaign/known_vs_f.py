"""Converts the caller's earlier evaluations, `known`, and calls f at a few of them to check that they belong to f."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import pdist

from ..bounds.known_points import CHECKS, is_short, known_errors, point_errors, rows_with_odd_digits
from ..bounds.rounding import Rounding
from ..common.arrays import SUMMATION_RTOL, Floats, Ints, row_keys
from ..errors import MISSING, Failure, Fault, Responses
from ..models.calls.backend import Backend
from ..problem.formulas.formula import Formula, Wanted, elements_of, entry_of
from ..problem.matching.known import Known
from ..problem.problem import Problem
from ..problem.questions import Question
from ..problem.table import CallTable
from .journal_vs_f import MAX_OTHER_RESPONSES, informative_rows, values_at

#: With no stated Lipschitz constant, f is assumed to be at most this many times as steep as the steepest slope between
#: two known rows. That slope is likely to underestimate the true constant.
SLOPE_SAFETY_FACTOR = 3
#: The steepest slope is sought among at most this many rows, since the number of pairs grows quadratically.
MAX_ROWS_FOR_SLOPE = 1_000


def call_table_of(known: Known, response: Wanted) -> CallTable:
    """Return the known rows as a table of calls for this response. A row with no value becomes a failed call."""
    found, keys = CallTable(known.points.shape[1], response), row_keys(known.points)
    is_a_formula = isinstance(response, Formula)
    for name, column in known.columns.items():
        values: dict[bytes, float] = {}
        for key, point, y in zip(keys, known.points, column.tolist(), strict=True):
            if not math.isnan(y) and values.setdefault(key, y) != y:
                raise ValueError(
                    f"known gives two values at {point.tolist()}. Keep one, or give the points all their digits."
                )
        if name == response:
            found.values = {key: values.get(key, math.nan) for key in keys}
        for key, y in values.items() if name is not None and (is_a_formula or len(known.columns) > 1) else ():
            found.put_responses(key, {str(name): y})
    if is_a_formula:
        gaps: Responses = dict.fromkeys(map(str, known.columns), Fault(MISSING, ""))
        entries = {key: entry_of(gaps | found.responses.get(key, {}), response) for key in keys}
        found.values = {key: y if isinstance(y, float) else math.nan for key, y in entries.items()}
    for k, key in enumerate(keys):
        if math.isnan(found.values[key]):
            cause, message = known.reasons[k] if known.reasons else ("", "")
            point = tuple(known.points[k].tolist())
            found.failures[key] = Failure(point, cause or MISSING, message or "known has no value here")
    found.known = {key: dict(found.responses_at(key)) for key in found.values_of(response)}
    return found


def check_known(
    known: Known, asked: dict[bytes, float], outputs: dict[Wanted, Problem], problem: Problem, backend: Backend
) -> None:
    """Call f at a few informative rows of `known`, and raise if it differs by more than rounding or `f_error` allow.

    `asked` holds the values that the question is about, by point. `outputs` maps each output that the question needs to
    the problem that holds its Lipschitz constant and its accuracy.
    """
    own = {name: each for output, each in outputs.items() for name in _columns_for_output(output, known)}
    first = next(iter(outputs.values()))
    values = np.array([asked.get(key, np.nan) for key in row_keys(known.points)])
    usable = np.flatnonzero(np.isfinite(values) & (first.is_in_domain(known.points) | (not problem.law.has_masses)))
    if not len(usable):
        raise ValueError(
            "No row of known has a value within the range of the distribution. Check the units and the order of its "
            "inputs, or leave known out."
        )
    rows = _rows_to_check(known, values, usable, list(own) if len(outputs) > 1 else [], problem.question)
    odd = [x for name in own for x in rows_with_odd_digits(known.columns[name]) if x in usable]
    rows = np.array(list(dict.fromkeys([*rows, *odd])))
    points, names = first.lattice.written(known.points[rows]), list(known.columns)
    old, new = np.column_stack(list(known.columns.values()))[rows], values_at(points, names, backend)
    allowed = [
        _allowed_difference(own.get(name, first), known.points, column, rows, points, fresh, name in own)
        for (name, column), fresh in zip(known.columns.items(), new.T, strict=True)
    ]
    excess = np.nan_to_num(np.abs(new - old) - np.transpose(allowed))
    excess[np.isnan(new) & ~np.isnan(old) & [name in own for name in names]] = np.inf
    if (excess <= 0).all():
        return
    k, j = np.unravel_index(excess.argmax(), excess.shape)
    advice = (
        "Check its response, its units and the order of its inputs. If its points or values were rounded, give all "
        "their digits, or state as f_error how far a value may be from f at its point as given."
    )
    if np.isnan(new[k, j]) or values_at(points[[k]], names, backend)[0, j] != new[k, j]:
        advice = (
            "f fails there or is noisy, so nothing shows that the rows are its own. If they are, state same_model=True."
        )
    raise ValueError(
        f"known is not of this f: at {known.points[rows[k]].tolist()} it has {f'{names[j]} = ' if names[j] else ''}"
        f"{float(old[k, j])!r}, where f gives {float(new[k, j])!r}. {advice}"
    )


def refuse_odd_digits(known: Known, outputs: dict[Wanted, Problem]) -> None:
    """Raise if only a call of f could show whether a value of `known` is rounded. This is for a run with no model."""
    for output, problem in outputs.items():
        for name in _columns_for_output(output, known) if problem.accuracy.f_error is None else ():
            for row in rows_with_odd_digits(column := known.columns.get(name, np.zeros(0))):
                raise ValueError(
                    f"In known, the value {float(column[row])!r} has fewer digits than the others, and with no model "
                    "nothing shows whether it is rounded. State f_error, as 0 if all are exact, or leave that row out."
                )


def _columns_for_output(output: Wanted, known: Known) -> Sequence[str | None]:
    """Return the names of the columns of `known` from which this output is computed."""
    if isinstance(output, Formula):
        return elements_of(output.responses[0], list(map(str, known.columns)))
    return [output]


def _rows_to_check(known: Known, values: Floats, usable: Ints, names: list[str | None], question: Question) -> Ints:
    """Return the indices of the rows at which to call f.

    Rows that are printed with few digits may come from another source than the rest, so `informative_rows` chooses from
    each of the two groups separately. The rows with the least and the greatest value of each column in `names` are
    added.
    """
    level, is_rounded = question.level_among(values[usable]), np.zeros(len(values), bool)
    for name in names or list(known.columns)[:1]:
        is_rounded |= is_short(known.points, known.columns[name])
    sources = [rows for rows in (usable[is_rounded[usable]], usable[~is_rounded[usable]]) if len(rows)]
    rows = [row for each in sources for row in each[informative_rows(known.points[each], values[each], level)[:CHECKS]]]
    rows += [
        usable[pick(known.columns[name][usable])]
        for name in names[:MAX_OTHER_RESPONSES]
        for pick in (np.argmin, np.argmax)
    ]
    return np.array(list(dict.fromkeys(rows)))


def _allowed_difference(
    problem: Problem, points: Floats, values: Floats, rows: Ints, called: Floats, fresh: Floats, is_own: bool
) -> Floats:
    """Return, for each of `rows`, the largest acceptable difference between the known value and f's new value.

    The difference allows for `f_error` or the rounding of both values, and for the rounding of the points. `called` and
    `fresh` are the points and the values of the new calls. `is_own` says whether the question needs this column.
    """
    f_error, printed = problem.accuracy
    if is_own and f_error is not None:
        allowed = np.full(len(rows), 2 * f_error)
    else:
        (of_f := Rounding(printed)).see(points[rows], fresh := np.nan_to_num(fresh))
        allowed = known_errors(printed, points, values)[rows] + of_f.errors(fresh)
    moves = point_errors(problem, points, values)[rows] + np.abs(called - points[rows])
    if is_own and problem.constant is not None and not problem.open_ended:
        by_moves = problem.on_inputs.greatest_change(moves.T)
    else:
        sides = np.diff(problem.box, axis=0).clip(1e-300)
        steps = (moves / sides).sum(axis=1).clip(max=1)
        by_moves = (
            SLOPE_SAFETY_FACTOR * steps * (_steepest_slope(points, values, sides, steps.max()) or np.abs(values[rows]))
        )
    return allowed + by_moves + SUMMATION_RTOL * np.abs(values[rows])


def _steepest_slope(points: Floats, values: Floats, sides: Floats, step: float) -> float:
    """Return the steepest slope between two rows, in the 1-norm with the box scaled to the unit cube.

    Each point may be off by `step`, so twice that is added to each distance. The result is 0 if `step` is 0.
    """
    rows = np.flatnonzero(~np.isnan(values))
    rows = rows[:: len(rows) // MAX_ROWS_FOR_SLOPE + 1]
    if not step or len(rows) < 2:
        return 0.0
    with np.errstate(all="ignore"):
        distances = pdist((points[rows] - points[rows[0]]) / sides, "cityblock") + 2 * step
        return float(np.nan_to_num(pdist(values[rows, None], "cityblock") / distances).max())
