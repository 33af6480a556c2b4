"""Checks that a journal's values still belong to the model f, by calling f again at a few stored points.

The *journal* is the file that stores a run's calls. A *response* is a named number that f returns, and a *key* is the
bytes of a point's coordinates. The *level* is the value of f that decides the answer: the threshold, or the quantile.
"""

import logging
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from ..common.arrays import SUMMATION_RTOL, Floats, Ints, points_from_keys
from ..errors import Fault, JournalError
from ..models.calls.backend import Backend
from ..models.calls.call import Outcome
from ..models.resources import States
from ..problem.formulas.formula import Formula, Wanted, elements_of, entry_of
from ..problem.table import CallTable
from ..storage.lines import outcome_lines

log = logging.getLogger("lipquant_dask")

#: The check uses this many well separated points among those whose values are nearest the level, since the bounds
#: depend most on such points. It uses three more points elsewhere.
POINTS_NEAR_THE_ANSWER = 3
#: A response that the question does not need has no stated error, so its noise is measured as the difference between
#: two new calls. The response may differ from its stored value by this many times that noise.
NOISE_FACTOR = 4
#: The extreme values are checked for every response that the question needs, and for up to this many others. The limit
#: keeps the number of calls small.
MAX_OTHER_RESPONSES = 20


#: This maps the key of each point to a value.
Values: TypeAlias = dict[bytes, float]


class _OutcomeCollector(list[Outcome]):
    """A list that receives outcomes from a backend in place of the driver."""

    def record(self, outcomes: list[Outcome]) -> None:
        self.extend(outcomes)

    def tick(self, busy: int, slots: int) -> None:
        pass


def recheck_journal(
    stored: CallTable,
    asked: Values,
    level: float,
    errors: dict[Wanted, float],
    backend: Backend,
    doubt: str,
    gone: set[float],
) -> str:
    """Call f at a few stored points. Return a note for the result if it agrees, or raise `JournalError`.

    `asked` are the values that the question is about, `level` is the value that decides the answer, and `errors` has
    the stated error of each output that the question needs. `doubt` says why the model may have changed. `gone` are the
    codes of text inputs that f can no longer be given.

    Every stored response must agree, even one that is not needed now, since later runs will trust the whole journal.
    """

    def usable(values: Values) -> Values:
        """Return the values, omitting each point that has a text input which f can no longer be given."""
        return {key: y for key, y in values.items() if not gone or gone.isdisjoint(_points_from_keys([key])[0])}

    tables = {name: values for name in [*errors, *stored.names] if (values := usable(stored.values_of(name)))}
    if not tables:
        return f"No stored point is one that f can now be given, so none was checked, though {doubt}."
    others = [name for name in tables if name not in errors]
    keys = _informative_keys(usable(asked), level)
    for name in [*(name for name in errors if name in tables), *others[:: len(others) // MAX_OTHER_RESPONSES + 1]]:
        values = tables[name]
        is_covered = sum(key in values for key in keys) >= min(POINTS_NEAR_THE_ANSWER, len(values))
        keys += (
            [pick(values, key=values.__getitem__) for pick in (min, max)]
            if is_covered
            else _informative_keys(values, np.nan)
        )
    keys = list(dict.fromkeys(keys))
    if difference := _describe_mismatch(keys, tables, errors, backend):
        raise JournalError(
            f"The journal is of another model: {doubt}, and {difference}. The journal is untouched. To start afresh, "
            "move it away or name a new journal. If its values are still right to within f_error, run once with "
            "same_model=True (--same-model)."
        )
    note = f"The model may differ from the journal's: {doubt}. Called again at {len(keys)} stored points, f agreed."
    log.warning(note)
    return note


def check_arrays(formula: Formula, stored: CallTable, backend: Backend) -> None:
    """Raise unless the stored calls have every entry that f now returns in the arrays that the formula uses.

    A maximum over fewer entries could be too low. The check calls f at one stored point.
    """
    keys = list(stored.values_of(formula))[:1]
    for outcome in outcomes_at(_points_from_keys(keys), backend) if keys else ():
        if formula.row(fresh := (outcome.responses or [{}])[0]) is None:
            raise JournalError(
                f"The stored arrays could not be checked: f failed at {_points_from_keys(keys)[0].tolist()}."
            )
        for name in (name for array in formula.whole_arrays for name in elements_of(array, fresh)):
            if name not in stored.responses[keys[0]]:
                raise JournalError(
                    f"The calls of the journal or of known have no {name!r}, which f now gives and the formula takes. "
                    "Add that column, or begin anew without them."
                )


def name_unnamed_values(stored: CallTable, errors: dict[Wanted, float], backend: Backend) -> bytes:
    """Assign the values that were stored with no name to the requested response, if new calls of f agree.

    Such values come from a run in which f returned one number. Return the lines to append to the journal, or raise
    `JournalError`.
    """
    response, values = stored.wanted, stored.values_of(None)
    if response is None or not values:
        return b""
    if isinstance(response, Formula):
        raise JournalError("The journal's values have no name. Run it first with the response that they are.")
    if difference := _describe_mismatch(_informative_keys(values, np.nan), {response: values}, errors, backend):
        raise JournalError(
            f"The journal's values have no name, and are not those of {response!r}: {difference}. Run it first with "
            "the response that they are, or name a new journal."
        )
    log.warning("The journal's values had no name. Called again, f agreed that they are those of %r.", response)
    stored.put(values)
    for key, y in values.items():
        stored.put_responses(key, {response: y})
    outcomes = [Outcome(row, [y], 0.0, responses=[{response: y}]) for row, y in enumerate(values.values())]
    return outcome_lines(_points_from_keys(list(values)), outcomes, stored.texts)


def _describe_mismatch(
    keys: list[bytes], tables: dict[Wanted, Values], errors: dict[Wanted, float], backend: Backend
) -> str | None:
    """Call f at these points, and describe its largest difference from the stored values. Return None if it agrees."""
    points, names = _points_from_keys(keys), list(tables)
    old = np.array([[tables[name].get(key, np.nan) for name in names] for key in keys])
    new = values_at(points, names, backend)
    change = np.where(np.isnan(old), 0, np.abs(new - old) - SUMMATION_RTOL * np.abs(old))
    own, f_error = np.array([name in errors for name in names]), np.array([errors.get(name, 0.0) for name in names])
    # `f_error` excuses a difference only if f is noisy. If a second new call gives the same values as the first, f has
    # no noise, so the model has changed.
    if change.max() > 0 and (change <= 2 * f_error)[:, own].all():
        noise = np.nan_to_num(np.abs(values_at(points, names, backend) - new)).max(axis=0)
        change -= np.where(own, 2 * f_error * (noise > 0), NOISE_FACTOR * noise)
    if (change <= 0).all():
        return None
    k, j = np.unravel_index(np.argmax(change), change.shape)
    now = "fails" if np.isnan(new[k, j]) else f"gives {float(new[k, j])!r}"
    held = repr(float(old[k, j])) if names[j] is None else f"{names[j]} = {float(old[k, j])!r}"
    return f"at {points[k].tolist()} it holds {held} where f now {now}"


def values_at(points: Floats, names: Sequence[Wanted], backend: Backend) -> Floats:
    """Call f at these points, and return an array with a row for each point and a column for each named response."""
    return values_in(outcomes_at(points, backend), names)


def states_on_workers(backend: Backend, keys: list[str]) -> States:
    """Return the states of these files and variables on the workers, or an empty dict if f runs in this environment."""
    return backend.look_at(keys, _OutcomeCollector())


def outcomes_at(points: Floats, backend: Backend) -> list[Outcome]:
    """Call f at these points, and return the outcomes in the same order. The outcomes are not stored."""
    outcomes = _OutcomeCollector()
    backend.send(0, points)
    try:
        while sum(len(outcome.values) for outcome in outcomes) < len(points):
            backend.collect(outcomes)
    finally:
        backend.abandon(outcomes)
    return sorted(outcomes, key=lambda outcome: outcome.first_row)


def values_in(outcomes: list[Outcome], names: Sequence[Wanted]) -> Floats:
    """Return the outcomes' values, with a row for each point, a column for each response, and NaN for no value."""
    rows = []
    for outcome in outcomes:
        for k, y in enumerate(outcome.values):
            entries = [
                y if x is None else entry_of(outcome.responses[k] if outcome.responses else {}, x) for x in names
            ]
            rows.append([np.nan if isinstance(entry, Fault | None) else entry for entry in entries])
    return np.array(rows, float)


def _points_from_keys(keys: list[bytes]) -> Floats:
    return points_from_keys(keys, len(keys[0]) // 8)


def _informative_keys(values: Values, level: float) -> list[bytes]:
    """Return the keys of the points that `informative_rows` chooses among those with finite values."""
    if not (keys := [key for key, y in values.items() if np.isfinite(y)]):
        return []
    return [
        keys[row]
        for row in informative_rows(_points_from_keys(keys), np.array([values[key] for key in keys], float), level)
    ]


def informative_rows(points: Floats, values: Floats, level: float) -> Ints:
    """Return the indices of the rows at which it is most useful to call f again as a check.

    These are some rows with values near `level`, on which the bounds depend most; the rows with the least and the
    greatest value; and a row far from all those. If `level` is not finite, the median value is used in its place.
    """
    scaled = points / np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1)
    by_nearness = np.argsort(np.abs(values - (level if np.isfinite(level) else np.median(values))))
    rows = [by_nearness[0], values.argmin(), values.argmax()]
    near = by_nearness[: len(values) // 4 + POINTS_NEAR_THE_ANSWER]
    for among in [*[near] * (POINTS_NEAR_THE_ANSWER - 1), by_nearness]:
        distances = np.min([np.linalg.norm(scaled[among] - scaled[row], axis=1) for row in rows], axis=0)
        rows.append(among[distances.argmax()])
    return np.array(list(dict.fromkeys(rows)))
