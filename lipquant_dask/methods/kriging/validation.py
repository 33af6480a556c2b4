"""Out-of-sample validation: what the surrogate predicted for each call before it was made, and how that turned out.

A fit underestimates its error on its own training data. So each round's predictions go into the journal before its
calls are made, and only their errors say how far the next fit can be trusted.
"""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...common.arrays import LARGEST, Bools, Floats, row_keys

#: Only the latest errors calibrate the surrogate, since it changes as it learns. They are this fraction of the calls,
#: but at least this many.
RECENT_FRACTION, MIN_RECENT = 0.25, 10
#: Standard deviations are inflated until this fraction of the recent errors lies within this many of them.
TARGET_COVERAGE, COVERAGE_STDS = 0.9, 2.0
#: Standard deviations are multiplied by this cautious factor until there are enough errors to calibrate them.
DEFAULT_INFLATION = 2.0
#: A call is a surprise if it falls on a side of the level whose predicted probability was less than this.
SURPRISE_PROBABILITY = 0.005


class Predictions(NamedTuple):
    """What the surrogate predicted at one round's points, recorded before they were evaluated."""

    points: Floats
    #: The three rows are the main regime's prediction less one standard deviation, the prediction, and that plus one.
    likely: Floats
    #: `level` is the value of f that decided the answer, and `above` is each call's probability of exceeding it.
    level: float
    above: Floats
    #: These mark the calls that are so far out that they would spoil a fit, and those that may fail without ending the
    #: run.
    far: Bools
    may_fail: Bools
    #: This identifies the latest search for unseen regions: a key for its distribution and seed, and its reliability
    #: index.
    search: tuple[str, float]
    #: This is the `Regimes.state` of the fit that made the predictions.
    state: Mapping[str, Any]

    def values(self, values: Mapping[bytes, float]) -> Floats:
        """Return the observed value at each of this round's points, with NaN where there is none."""
        return np.array([values.get(key, np.nan) for key in row_keys(self.points)]).clip(-LARGEST, LARGEST)

    def chances(self, values: Mapping[bytes, float]) -> Floats:
        """Return the predicted probability of the side of the level on which each call fell, or NaN with no value."""
        found = self.values(values)
        return np.select([found > self.level, found <= self.level], [self.above, 1 - self.above], np.nan)


class Validation:
    """The history of one response's predictions, and the checks of the surrogate that follow from their errors.

    `rounds` has the `Predictions` of each round, and `records` has the same as plain data for the journal.
    """

    def __init__(self, d: int, response: str | None, records: Sequence[Mapping[str, Any]]) -> None:
        self._d, self._response = d, response
        self.records: list[dict[str, Any]] = []
        self.rounds: list[Predictions] = []
        self.take_in(records)

    def take_in(self, records: Sequence[Mapping[str, Any]]) -> None:
        """Load this response's predictions from the `records` of earlier runs, or of the run's other questions.

        A record that cannot be read is skipped, since that costs only some further calls.
        """
        for record in records:
            if record["kind"] == "predictions" and record.get("response") == self._response:
                with contextlib.suppress(KeyError, TypeError, ValueError):
                    index, predictions = int(record["index"]), self._read(record)
                    self.rounds.append(predictions)
                    self.records.append({**record, "index": index})

    @property
    def state(self) -> Mapping[str, Any]:
        """Return the latest fit's warm-start state, which is empty if there is none."""
        return self.rounds[-1].state if self.rounds else {}

    def add(self, predictions: Predictions) -> None:
        """Append one round's predictions to the history, and to the records for the journal."""
        index = self.records[-1]["index"] + 1 if self.records else 0
        plain = {
            key: tuple(x.ravel().tolist()) if isinstance(x, np.ndarray) else x
            for key, x in predictions._asdict().items()
        }
        self.rounds.append(predictions)
        self.records.append({"kind": "predictions", "response": self._response, "index": index, **plain})

    def recent_errors(self, values: Mapping[bytes, float], fraction: float = RECENT_FRACTION) -> Floats:
        """Return the errors of the latest `fraction` of the calls, in their predicted standard deviations."""
        errors = np.concatenate([np.empty(0), *(_standardised_errors(each, values) for each in self.rounds)])
        return errors[~np.isnan(errors)][-max(int(fraction * len(values)), MIN_RECENT) :]

    def inflation(self, values: Mapping[bytes, float]) -> float:
        """Return the factor by which the predicted standard deviations must grow to cover most recent errors."""
        errors = self.recent_errors(values)
        found = (
            max(
                float(np.quantile(np.abs(errors), TARGET_COVERAGE)) / COVERAGE_STDS,
                np.mean(errors.clip(-6, 6) ** 2) ** 0.5,
            )
            if len(errors)
            else 0.0
        )
        return min(max(found, 1.0 if len(errors) >= MIN_RECENT / 2 else DEFAULT_INFLATION), 1e12)

    def chances(self, values: Mapping[bytes, float]) -> dict[bytes, float]:
        """Return, by point, the predicted probability of the side of the level on which its call fell."""
        pairs = (zip(row_keys(each.points), each.chances(values).tolist(), strict=True) for each in self.rounds)
        return {key: chance for each in pairs for key, chance in each}

    def marked(self, field: str) -> set[bytes]:
        """Return the points for which the boolean `field` of their `Predictions` is true."""
        return {key for each in self.rounds for key in row_keys(each.points[getattr(each, field)])}

    def latest(self, count: int) -> set[bytes]:
        """Return the points of the latest rounds, taking whole rounds until there are `count` or none is left."""
        keys: set[bytes] = set()
        for each in reversed(self.rounds):
            keys.update(row_keys(each.points) if len(keys) < count else ())
        return keys

    def _read(self, record: Mapping[str, Any]) -> Predictions:
        """Parse one journal record."""
        points = np.array(record["points"], float).reshape(-1, self._d)
        rows = np.concatenate([record[key] for key in ("likely", "above", "far", "may_fail")], dtype=float).reshape(
            6, len(points)
        )
        search, state = (str(record["search"][0]), float(record["search"][1])), dict(record["state"])
        return Predictions(points, rows[:3], float(record["level"]), rows[3], rows[4] > 0, rows[5] > 0, search, state)


def _standardised_errors(predictions: Predictions, values: Mapping[bytes, float]) -> Floats:
    """Return the prediction errors in standard deviations, with NaN for far, failed or unpredicted calls."""
    found, (low, guess, high) = predictions.values(values), predictions.likely
    errors = (found - guess) / np.where(found > guess, high - guess, guess - low).clip(1e-50)
    return np.where((low < high) & ~predictions.far, errors, np.nan)
