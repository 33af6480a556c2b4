"""Error bounds for the evaluations that the caller supplies in `known`.

The numbers in such a table are accurate only to their last digit. So a value may be rounded, and may also belong to a
point slightly different from the one listed. A number or row is called short if it has few significant digits.
"""

import numpy as np
from scipy import stats

from ..common.arrays import EPS, Bools, Floats, Ints, holds_several_doubles
from ..common.digits import digits_of, last_place_of
from ..problem.problem import Problem
from .rounding import USUAL_DIGITS, Rounding

#: An input with at least this many distinct values reveals its printed precision, unless they are evenly spaced.
ENOUGH_VALUES = 5
#: A number is short if it has at most this many digits, which a computed double does about once in a million times.
SHORT = 9
#: To check `known`, f is called again at this many of the short rows, and at this many of the other rows.
CHECKS = 3
#: A group of numbers is taken to have a coarser precision than the rest if the probability that so many would be so
#: short by chance is under this significance level.
UNLIKELY = 1e-4


def is_short(points: Floats, values: Floats) -> Bools:
    """Return a mask of the rows in which every number has at most `SHORT` significant digits.

    If other rows have more digits, these rows are taken to come from another source.
    """
    rows = np.column_stack([points, np.nan_to_num(values)]).tolist()
    return np.array([all(digits_of(number) <= SHORT for number in row) for row in rows], bool)


def _short_rows_are_all_checked(short: Bools) -> bool:
    """Return whether the rows with few digits are so few, among longer rows, that f is called to check each.

    Such rows, like the centre of a box, are taken to be short by accident. If they were in fact rounded, the new calls
    of f reveal the rounding.
    """
    return 0 < int(short.sum()) <= CHECKS and not short.all()


def _printed_precision(numbers: Floats) -> Rounding:
    """Return the precision that these numbers show, assuming that they were read from text."""
    (rounding := Rounding(printed=True)).see(numbers[:, None], numbers)
    return rounding


def last_digits(numbers: Floats, accidents: int = CHECKS) -> Floats:
    """Return one unit in the last printed place of each number.

    If tables of several precisions were joined, the numbers from each table keep that table's precision. Up to
    `accidents` different numbers may be short by accident.
    """
    distinct, which = np.unique(numbers, return_inverse=True)
    errors, own, rows = np.zeros(len(distinct)), np.array(list(map(last_place_of, distinct))), np.arange(len(distinct))
    factors = 10.0 ** np.arange(1, 16)
    while len(rows):
        errors[rows] = np.maximum(errors[rows], _printed_precision(distinct[rows]).errors(distinct[rows]))
        coarser = own[rows] / np.maximum(errors[rows], 10 * EPS * np.abs(distinct[rows]) + 1e-290) * (1 + 1e-9)
        counts = np.count_nonzero(coarser >= factors[:, None], axis=1)
        are_too_many = (stats.binom.sf(counts - 1, len(rows), 1 / factors) < UNLIKELY) & (counts > accidents)
        rows = rows[coarser >= factors[are_too_many & (counts < len(rows))].min(initial=np.inf)]
    return errors[which]


def rows_with_odd_digits(values: Floats) -> Ints:
    """Return a row for each of the few values that are much shorter than the rest, and so may or may not be rounded."""
    rows = np.flatnonzero(np.isfinite(values))
    rows = rows[last_digits(values[rows], accidents=0) > last_digits(values[rows])]
    return rows[np.unique(values[rows], return_index=True)[1]]


def known_errors(printed: bool, points: Floats, values: Floats) -> Floats:
    """Return a bound on the rounding error of each supplied value, inferred from the digits that the values show.

    The precision is also inferred separately for the short rows and for the others, and the larger bound is taken.
    """
    errors, short, good = np.zeros(len(values)), is_short(points, values), ~np.isnan(values)
    errors[good] = last_digits(values[good])
    for rows, is_printed in ((short & good, printed or not _short_rows_are_all_checked(short)), (~short & good, True)):
        (rounding := Rounding(is_printed)).see(points[rows], values[rows])
        errors[rows] = np.maximum(errors[rows], rounding.errors(values[rows]))
    return errors


def point_errors(problem: Problem, points: Floats, values: Floats) -> Floats:
    """Return a bound on how far each listed coordinate may be from the point where f was really called.

    The bounds are zero if `f_error` is stated, because that error applies at the points as listed.
    """
    errors, short = np.zeros(points.shape), is_short(points, values)
    for rows in (short, ~short) if problem.accuracy.f_error is None else ():
        if rows.any():
            check_shows_rounding = _short_rows_are_all_checked(short) or _most_digits(values[rows]) >= USUAL_DIGITS - 1
            errors[rows] = _coordinate_errors(problem, points[rows], values[rows], check_shows_rounding)
    return errors


def _coordinate_errors(problem: Problem, points: Floats, values: Floats, check_shows_rounding: bool) -> Floats:
    """Return the error bound of each coordinate, for rows that were all written with the same precision.

    `check_shows_rounding` says that calling f again to check the values would reveal any rounding of points that look
    like the round numbers of a design of experiments.
    """
    errors, has_atoms = np.zeros(points.shape), problem.law.has_atoms
    atoms = problem.law.nearest_atoms(problem.completed(points)) if has_atoms.any() else points
    for axis, column in enumerate(points.T):
        if has_atoms[axis] and np.array_equal(atoms[:, axis], column):
            continue
        rounding, gaps = _printed_precision(column), np.diff(np.unique(column))
        units, is_even = last_digits(column), len(gaps) and np.ptp(gaps) <= 1e-9 * gaps.max()
        # Many rounded points can fill every multiple of their last digit, and so be evenly spaced without being a
        # designed grid. Under finite slopes, a design must therefore have a spacing wider than one unit in the last
        # digit.
        is_designed = is_even and (problem.open_ended or gaps[0] > 1.5 * units.max())
        if (len(gaps) + 1 >= ENOUGH_VALUES and not is_designed) or not (check_shows_rounding or problem.open_ended):
            errors[:, axis] = units
        elif not problem.open_ended or _seems_rounded(column, values, check_shows_rounding):
            errors[:, axis] = rounding.errors_at_usual_digits(column)
    # The model's input file may round more coarsely still. Then the error does not change what f receives.
    return errors * (problem.lattice.written(points + 0.4 * errors) != points)


def padded_to_all_inputs(problem: Problem, errors: Floats) -> Floats:
    """Pad `errors` with zero columns for the inputs that only the formula uses, which appear in no table."""
    return np.pad(errors, [(0, 0), (0, problem.d - errors.shape[1])])


def _most_digits(numbers: Floats) -> int:
    return max(map(digits_of, np.nan_to_num(numbers).tolist()))


def _seems_rounded(column: Floats, values: Floats, check_shows_rounding: bool) -> bool:
    """Return whether one input's values in `known` appear to have been rounded, rather than chosen as round numbers.

    A monotonicity bound cannot allow for any error in a point. So a few round numbers are taken as exact, unless the
    values of f have few digits too.
    """
    if (rounding := _printed_precision(column)).exact:
        return False
    if not check_shows_rounding:  # Here 0.3, 250 and 0.125 count as exact round numbers, and 4.91 counts as rounded.
        return rounding.digits >= USUAL_DIGITS - 1 or (rounding.digits > 2 and bool((column % 0.125).any()))
    return rounding.digits >= USUAL_DIGITS - 1 or USUAL_DIGITS - 1 <= _most_digits(values) <= USUAL_DIGITS + 2


def value_errors_from_points(problem: Problem, points: Floats, values: Floats) -> Floats:
    """Return the most that f can change at each supplied point through the rounding of its coordinates.

    With no Lipschitz bound the change cannot be known, and no guarantee depends on it, so zeros are returned. If a
    slope is unbounded, points that appear rounded raise `ValueError`.
    """
    if problem.constant is None:
        return np.zeros(len(points))
    errors = point_errors(problem, points, values)
    if problem.open_ended and (coarse := is_more_than_noise(errors, points)).any():
        row = int(coarse.any(axis=1).argmax())
        raise ValueError(
            f"The points of known, such as {points[row].tolist()}, have few digits and may have been rounded. Signs "
            "cannot allow for that. Give all their digits. Or, if f was called at just these points, state f_error: "
            "the error of the values, which may be 0."
        )
    return value_errors_from_moves(problem, points, errors)


def is_more_than_noise(moves: Floats, points: Floats) -> Bools:
    """Return whether each change of a coordinate is larger than rounding to a spreadsheet's 15 digits would explain."""
    return moves > 1e-13 * np.abs(points)


def value_errors_from_moves(problem: Problem, points: Floats, moves: Floats) -> Floats:
    """Return the most that f can change when the model's inputs at `points` change by up to `moves`.

    Raise ValueError if a slope is unbounded and a move is larger than rounding noise.
    """
    if problem.open_ended and is_more_than_noise(moves, points).any():
        raise ValueError(
            "Some inputs were rounded when they were told, and signs cannot allow for that. State finite slopes."
        )
    if problem.constant is None or problem.open_ended:
        return np.zeros(len(points))
    return problem.on_inputs.greatest_change(padded_to_all_inputs(problem, moves).T)


def treats_round_points_as_exact(problem: Problem, points: Floats, values: Floats) -> bool:
    """Return whether some supplied coordinate is treated as more accurate than its last digit suggests.

    That is so for the round points of a design of experiments, and for the values of a discrete distribution.
    """
    if problem.constant is None or problem.accuracy.f_error is not None or not len(points):
        return False
    shown, short = np.zeros(points.shape), is_short(points, values)
    varies = holds_several_doubles(*problem.box)[: points.shape[1]]
    for rows in (short, ~short):
        shown[rows] = np.column_stack([last_digits(column) for column in points[rows].T]) * varies
    return bool((point_errors(problem, points, values) < shown / 2 - 1e-13 * np.abs(points)).any())
