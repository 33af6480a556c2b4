"""The numbers of the caller's table are right only to their last digit. So its values may be f's at other points."""

import numpy as np
from scipy import stats

from ..arrays import EPS, Bools, Floats, has_room
from ..problem.problem import Problem
from .rounding import USUAL_DIGITS, Rounding, digits_of, last_place_of

#: So many different values of an input show how it was written, unless they are a design.
ENOUGH_VALUES = 5
#: A computed number has so few digits only once in a million times.
SHORT = 9
#: f is called at so many of the short rows, and of the others, to check them.
CHECKS = 3
#: Numbers are from another source if so many would be as short by chance less often than this.
UNLIKELY = 1e-4


def is_short(points: Floats, values: Floats) -> Bools:
    """Whether each row shows few digits throughout. Among rows that do not, these came from another source."""
    rows = np.column_stack([points, np.nan_to_num(values)]).tolist()
    return np.array([all(digits_of(number) <= SHORT for number in row) for row in rows], bool)


def _are_all_checked(short: Bools) -> bool:
    """A few short rows among long ones, such as a box's centre, are short by accident. If not, the check shows it."""
    return 0 < int(short.sum()) <= CHECKS and not short.all()


def _shown(numbers: Floats) -> Rounding:
    (rounding := Rounding(printed=True)).see(numbers[:, None], numbers)
    return rounding


def last_digits(numbers: Floats) -> Floats:
    """A unit in the last place of each. Where tables of several precisions were joined, each keeps its own."""
    distinct, which = np.unique(numbers, return_inverse=True)
    errors, own, rows = np.zeros(len(distinct)), np.array(list(map(last_place_of, distinct))), np.arange(len(distinct))
    factors = 10.0 ** np.arange(1, 16)
    while len(rows):
        errors[rows] = np.maximum(errors[rows], _shown(distinct[rows]).errors(distinct[rows]))
        coarser = own[rows] / np.maximum(errors[rows], 10 * EPS * np.abs(distinct[rows]) + 1e-290) * (1 + 1e-9)
        counts = np.count_nonzero(coarser >= factors[:, None], axis=1)
        are_too_many = (stats.binom.sf(counts - 1, len(rows), 1 / factors) < UNLIKELY) & (counts > CHECKS)
        rows = rows[coarser >= factors[are_too_many & (counts < len(rows))].min(initial=np.inf)]
    return errors[which]


def known_errors(printed: bool, points: Floats, values: Floats) -> Floats:
    """The rounding that these values show. Short rows and long ones are also judged apart."""
    errors, short, good = np.zeros(len(values)), is_short(points, values), ~np.isnan(values)
    errors[good] = last_digits(values[good])
    for rows, is_printed in ((short & good, printed or not _are_all_checked(short)), (~short & good, True)):
        (rounding := Rounding(is_printed)).see(points[rows], values[rows])
        errors[rows] = np.maximum(errors[rows], rounding.errors(values[rows]))
    return errors


def point_errors(problem: Problem, points: Floats, values: Floats) -> Floats:
    """How far each coordinate may be from where f was called. A stated `f_error` holds at the points as given."""
    errors, short = np.zeros(points.shape), is_short(points, values)
    for rows in (short, ~short) if problem.accuracy.f_error is None else ():
        if rows.any():
            is_telling = _are_all_checked(short) or _most_digits(values[rows]) >= USUAL_DIGITS - 1
            errors[rows] = _from_one_source(problem, points[rows], values[rows], is_telling)
    return errors


def _from_one_source(problem: Problem, points: Floats, values: Floats, is_telling: bool) -> Floats:
    """`is_telling` says that the check of the values would show it if a design's round points had been rounded."""
    errors, has_atoms = np.zeros(points.shape), problem.law.has_atoms
    atoms = problem.law.nearest_atoms(problem.completed(points)) if has_atoms.any() else points
    for axis, column in enumerate(points.T):
        if has_atoms[axis] and np.array_equal(atoms[:, axis], column):
            continue
        rounding, gaps = _shown(column), np.diff(np.unique(column))
        units, is_even = last_digits(column), len(gaps) and np.ptp(gaps) <= 1e-9 * gaps.max()
        # Many rounded points fill the grid of their last place, and look like a design.
        is_designed = is_even and (problem.open_ended or gaps[0] > 1.5 * units.max())
        if (len(gaps) + 1 >= ENOUGH_VALUES and not is_designed) or not (is_telling or problem.open_ended):
            errors[:, axis] = units
        elif not problem.open_ended or _seem_rounded(column, values, is_telling):
            errors[:, axis] = rounding.errors_as_usual(column)
    # A deck's fields may round more coarsely still, and then f cannot tell the difference.
    return errors * (problem.lattice.written(points + 0.4 * errors) != points)


def for_all_inputs(problem: Problem, errors: Floats) -> Floats:
    """A formula's own inputs are in no table, and have no error."""
    return np.pad(errors, [(0, 0), (0, problem.d - errors.shape[1])])


def _most_digits(numbers: Floats) -> int:
    return max(map(digits_of, np.nan_to_num(numbers).tolist()))


def _seem_rounded(column: Floats, values: Floats, is_telling: bool) -> bool:
    """Signs can allow for no error at all. So a few round numbers count as meant, unless the values are short too."""
    if (rounding := _shown(column)).exact:
        return False
    if not is_telling:  # Then 0.3, 250 and 0.125 are round, and 4.91 is not.
        return rounding.digits >= USUAL_DIGITS - 1 or (rounding.digits > 2 and bool((column % 0.125).any()))
    return rounding.digits >= USUAL_DIGITS - 1 or USUAL_DIGITS - 1 <= _most_digits(values) <= USUAL_DIGITS + 2


def value_errors_from_points(problem: Problem, points: Floats, values: Floats) -> Floats:
    """How far that can move f. With no constant it cannot be known, and no bound rests on it."""
    if problem.constant is None:
        return np.zeros(len(points))
    errors = point_errors(problem, points, values)
    if not problem.open_ended:
        return problem.on_inputs.greatest_change(for_all_inputs(problem, errors).T)
    # Fifteen digits, as a spreadsheet keeps, are as good as all.
    if (coarse := errors > 1e-13 * np.abs(points)).any():
        row = int(coarse.any(axis=1).argmax())
        raise ValueError(
            f"The points of known, such as {points[row].tolist()}, have few digits and may have been rounded. Signs "
            "cannot allow for that. Give all their digits. Or, if f was called at just these points, state f_error: "
            "the error of the values, which may be 0."
        )
    return np.zeros(len(points))


def takes_round_points_as_meant(problem: Problem, points: Floats, values: Floats) -> bool:
    """Whether some input is allowed less than its last digit, as those of a design and a law's own values are."""
    if problem.constant is None or problem.accuracy.f_error is not None or not len(points):
        return False
    shown, short = np.zeros(points.shape), is_short(points, values)
    varies = has_room(*problem.box)[: points.shape[1]]
    for rows in (short, ~short):
        shown[rows] = np.column_stack([last_digits(column) for column in points[rows].T]) * varies
    return bool((point_errors(problem, points, values) < shown / 2 - 1e-13 * np.abs(points)).any())
