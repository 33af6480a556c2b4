"""The caller's known points may have been written with few digits, so that their values are f's at other points."""

from __future__ import annotations

import numpy as np

from ..arrays import Bools, Floats
from ..problem.problem import Problem
from .rounding import USUAL_DIGITS, Rounding, digits_of

#: So many different values of an input show how it was written, unless they are a design.
ENOUGH_VALUES = 5
#: A computed number has so few digits only once in a million times.
SHORT = 9


def is_short(points: Floats, values: Floats) -> Bools:
    """Whether each row shows few digits throughout. Among rows that do not, these came from another source."""
    rows = np.column_stack([points, np.nan_to_num(values)]).tolist()
    return np.array([all(digits_of(number) <= SHORT for number in row) for row in rows], bool)


def point_errors(problem: Problem, points: Floats, values: Floats) -> Floats:
    """How far each coordinate may be from where f was called. A stated `f_error` holds at the points as given."""
    errors, short = np.zeros(points.shape), is_short(points, values)
    for rows in (short, ~short) if problem.accuracy.f_error is None else ():
        errors[rows] = _from_one_source(problem, points[rows], values[rows]) if rows.any() else 0
    return errors


def _from_one_source(problem: Problem, points: Floats, values: Floats) -> Floats:
    errors, has_atoms = np.zeros(points.shape), problem.law.has_atoms
    atoms = problem.law.nearest_atoms(points) if has_atoms.any() else points
    for axis, column in enumerate(points.T):
        if has_atoms[axis] and np.array_equal(atoms[:, axis], column):
            continue
        rounding, gaps = Rounding(printed=True), np.diff(np.unique(column))
        rounding.see(points[:, :1], column)
        units, is_even = rounding.errors(column), len(gaps) and np.ptp(gaps) <= 1e-9 * gaps.max()
        # Many rounded points fill the grid of their last place, and look like a design.
        is_designed = is_even and (problem.open_ended or gaps[0] > 1.5 * units.max())
        if len(gaps) + 1 >= ENOUGH_VALUES and not is_designed:
            errors[:, axis] = units
        elif not problem.open_ended or _seem_rounded(rounding, values):
            errors[:, axis] = rounding.errors_as_usual(column)
    # A deck's fields may round more coarsely still, and then f cannot tell the difference.
    return errors * (problem.lattice.written(points + 0.4 * errors) != points)


def _seem_rounded(rounding: Rounding, values: Floats) -> bool:
    """Signs can allow for no error at all. So a few round numbers count as meant, unless the values are short too."""
    most = max(map(digits_of, np.nan_to_num(values).tolist()))
    return not rounding.exact and (rounding.digits >= USUAL_DIGITS - 1 or USUAL_DIGITS - 1 <= most <= USUAL_DIGITS + 2)


def value_errors_from_points(problem: Problem, points: Floats, values: Floats) -> Floats:
    """How far that can move f. With no constant it cannot be known, and no bound rests on it."""
    if problem.constant is None:
        return np.zeros(len(points))
    errors = point_errors(problem, points, values)
    if not problem.open_ended:
        return problem.on_inputs.greatest_change(errors.T)
    # Fifteen digits, as a spreadsheet keeps, are as good as all.
    if (coarse := errors > 1e-13 * np.abs(points)).any():
        row = int(coarse.any(axis=1).argmax())
        raise ValueError(
            f"The points of known, such as {points[row].tolist()}, have few digits and may have been rounded. Signs "
            "cannot allow for that. Give all their digits. Or, if f was called at just these points, state f_error: "
            "the error of the values, which may be 0."
        )
    return np.zeros(len(points))


def known_errors(printed: bool, points: Floats, values: Floats) -> Floats:
    """The rounding that these values show. Short rows and long ones are also judged apart."""
    errors, short, good = np.zeros(len(values)), is_short(points, values), ~np.isnan(values)
    for rows in (good, short & good, ~short & good):
        (rounding := Rounding(printed)).see(points[rows], values[rows])
        errors[rows] = np.maximum(errors[rows], rounding.errors(values[rows]))
    return errors
