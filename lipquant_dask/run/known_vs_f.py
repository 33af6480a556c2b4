"""Taking in the caller's known rows, and calling f at a few to see whether their values are its own."""

import math

import numpy as np

from ..arrays import REORDERING, Floats, row_keys
from ..bounds.known_points import CHECKS, is_short, known_errors, point_errors
from ..bounds.rounding import Rounding
from ..calls.backend import Backend
from ..errors import Failure, Responses
from ..formulas.formula import Formula, Wanted, entry_of
from ..journal.lines import Evaluations
from ..matching.known import Known
from ..problem.problem import Problem
from .journal_vs_f import telling_rows, values_at

#: With no slopes stated, f is taken to be at most so many times as steep as its known values show overall.
STEEPER = 30


def evaluations_of(known: Known, response: Wanted) -> Evaluations:
    found, keys = Evaluations(known.points.shape[1], response), row_keys(known.points)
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
        gaps: Responses = dict.fromkeys(map(str, known.columns), "")
        entries = {key: entry_of(gaps | found.responses.get(key, {}), response) for key in keys}
        found.values = {key: y if isinstance(y, float) else math.nan for key, y in entries.items()}
    for k, key in enumerate(keys):
        if math.isnan(found.values[key]):
            cause, message = known.reasons[k] if known.reasons else ("", "")
            point = tuple(known.points[k].tolist())
            found.failures[key] = Failure(point, cause or "value", message or "known has no value here")
    return found


def check_known(known: Known, response: str | None, problem: Problem, backend: Backend) -> str:
    """Raises if f differs from them. Returns a note for the result if the check could not be made."""
    values = known.columns[response]
    usable = np.flatnonzero(~np.isnan(values) & (problem.is_in_domain(known.points) | (not problem.law.has_masses)))
    if not len(usable):
        return "No row of known lies within the law's range, so none was checked against f."
    level = problem.question.level_among(values[usable])
    short = is_short(known.points, values)
    sources = [rows for rows in (usable[short[usable]], usable[~short[usable]]) if len(rows)]
    rows = np.concatenate([each[telling_rows(known.points[each], values[each], level)[:CHECKS]] for each in sources])
    points = problem.lattice.written(known.points[rows])
    new = values_at(points, names := list(known.columns), backend)
    if np.isnan(new[:, list(known.columns).index(response)]).all():
        return f"The rows of known could not be checked: f failed at the {len(rows)} that were tried."
    old = np.column_stack(list(known.columns.values()))[rows]
    moves = point_errors(problem, known.points, values)[rows] + np.abs(points - known.points[rows])
    columns = zip(known.columns.items(), new.T, strict=True)
    allowed = [
        _allowed(problem, known.points, column, rows, moves, fresh, name == response)
        for (name, column), fresh in columns
    ]
    excess = np.nan_to_num(np.abs(new - old) - np.transpose(allowed))
    if (excess <= 0).all():
        return ""
    k, j = np.unravel_index(excess.argmax(), excess.shape)
    if problem.constant is None and not np.array_equal(
        values_at(points, names, backend)[:, j], new[:, j], equal_nan=True
    ):
        return "The rows of known could not be checked, since f does not repeat its own values."
    name = list(known.columns)[j]
    raise ValueError(
        f"known is not of this f: at {known.points[rows[k]].tolist()} it has {f'{name} = ' if name else ''}"
        f"{float(old[k, j])!r}, where f gives {float(new[k, j])!r}. Check its response, its units and the order of its "
        "inputs. If its points or values were rounded, give all their digits, or state as f_error how far a value may "
        "be from f at its point as given."
    )


def _allowed(
    problem: Problem, points: Floats, values: Floats, rows: np.ndarray, moves: Floats, fresh: Floats, is_own: bool
) -> Floats:
    """The difference at these `rows` that rounding can explain: of the values, of `fresh` ones, and of the points."""
    f_error, printed, _ = problem.accuracy
    if is_own and f_error is not None:
        allowed = np.full(len(rows), 2 * f_error)
    else:
        (of_f := Rounding(printed)).see(points[rows], fresh := np.nan_to_num(fresh))
        allowed = known_errors(printed, points, values)[rows] + of_f.errors(fresh)
    if is_own and problem.constant is not None and not problem.open_ended:
        by_moves = problem.on_inputs.greatest_change(moves.T)
    else:
        spread = np.nanmax(values) - np.nanmin(values) or np.abs(values[rows])
        by_moves = STEEPER * spread * (moves / np.diff(problem.box, axis=0).clip(1e-300)).sum(axis=1).clip(max=1)
    return allowed + by_moves + REORDERING * np.abs(values[rows])
