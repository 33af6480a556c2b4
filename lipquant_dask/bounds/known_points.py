"""The caller's known points may have been written with few digits, so that their values are f's at other points."""

from __future__ import annotations

import numpy as np

from ..arrays import Floats
from ..problem.problem import Problem
from .rounding import USUAL_DIGITS, Rounding, digits_of

#: So many different values of an input show how it was written, unless they are evenly spaced.
ENOUGH_VALUES = 5


def point_errors(problem: Problem, points: Floats) -> Floats:
    """How far each coordinate may be from where f was called. A stated `f_error` holds at the points as given."""
    errors = np.zeros(points.shape)
    if problem.accuracy.f_error is not None or not len(points):
        return errors
    atoms = problem.law.nearest_atoms(points)
    for axis, column in enumerate(points.T):
        if problem.law.has_atoms[axis] and np.array_equal(atoms[:, axis], column):
            continue
        rounding, gaps = Rounding(printed=True), np.diff(np.unique(column))
        rounding.see(points[:, :1], column)
        is_shown = len(gaps) + 1 >= ENOUGH_VALUES and np.ptp(gaps) > 1e-9 * gaps.max()
        if is_shown:
            errors[:, axis] = rounding.errors(column)
        elif not problem.open_ended or _seem_rounded(problem, rounding):
            errors[:, axis] = rounding.errors_as_usual(column)
    # A deck's fields may round more coarsely still, and then f cannot tell the difference.
    return errors * (problem.lattice.written(points + 0.4 * errors) != points)


def _seem_rounded(problem: Problem, rounding: Rounding) -> bool:
    """Signs can allow for no error at all. So a few round numbers count as meant, unless the values are short too."""
    values = problem.accuracy.known[1] if problem.accuracy.known else np.empty(0)
    most = max(map(digits_of, values.tolist()), default=0)
    return not rounding.exact and (rounding.digits >= USUAL_DIGITS - 1 or USUAL_DIGITS - 1 <= most <= USUAL_DIGITS + 2)


def value_errors_from_points(problem: Problem, points: Floats) -> Floats:
    """How far that can move f. With no constant it cannot be known, and no bound rests on it."""
    if problem.constant is None:
        return np.zeros(len(points))
    errors = point_errors(problem, points)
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
