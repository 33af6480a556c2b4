"""What was predicted of each call before it was made, and how that turned out.

A fit flatters itself. So each round's predictions go into the journal before its calls are made, and only their
errors say how far the next fit can be trusted.
"""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...arrays import LARGEST, Bools, Floats, row_keys

#: The errors that count are those of this part of the calls, the latest, or of so many.
RECENT, FEWEST_RECENT = 0.25, 10
#: This part of them should be within so many deviations.
COVERED, DEVIATIONS = 0.9, 2.0
#: The factor on the deviations until there are errors enough.
UNTRIED = 2.0
#: A call is a surprise if it is on a side of the level that had less chance than this.
SURPRISING = 0.005
#: A count of calls is off if it is so many standard deviations from that expected.
MISCOUNT = 3.0


class Predictions(NamedTuple):
    """One round's."""

    points: Floats
    #: Three rows, by the usual regime's surface: its prediction less one deviation, the prediction, and that plus one.
    likely: Floats
    #: The level that decided the answer, and for each call the chance that f would be above it.
    level: float
    above: Floats
    #: Whether each call is so far out that it would spoil a fit, and whether it may fail without ending the run.
    far: Bools
    may_fail: Bools
    #: The question and the law whose answer these calls test, if they do; and that answer.
    tests: str
    answer: float
    #: The law and the seed of the latest search for unseen regions, and its index.
    search: tuple[str, float]
    #: The `Regimes.state` that made the predictions.
    state: Mapping[str, Any]

    def values(self, values: Mapping[bytes, float]) -> Floats:
        return np.array([values.get(key, np.nan) for key in row_keys(self.points)]).clip(-LARGEST, LARGEST)

    def chances(self, values: Mapping[bytes, float]) -> Floats:
        """Those that were given to the sides on which the calls fell, with NaN where there is no value."""
        found = self.values(values)
        return np.select([found > self.level, found <= self.level], [self.above, 1 - self.above], np.nan)


class Validation:
    """`records` are the `Predictions` for one response, as plain data."""

    def __init__(self, d: int, response: str | None) -> None:
        self._d, self._stream = d, f"kriging {response or ''}".strip()
        self.records: list[dict[str, Any]] = []
        self.rounds: list[Predictions] = []

    @property
    def state(self) -> Mapping[str, Any]:
        return self.rounds[-1].state if self.rounds else {}

    def recall(self, records: Sequence[Mapping[str, Any]]) -> None:
        """One that cannot be read is left out, since nothing but calls is lost by that."""
        for record in records:
            if record.get("stream") == self._stream:
                with contextlib.suppress(KeyError, TypeError, ValueError):
                    index, predictions = int(record["index"]), self._read(record)
                    self.rounds.append(predictions)
                    self.records.append({**record, "index": index})

    def add(self, predictions: Predictions) -> None:
        index = self.records[-1]["index"] + 1 if self.records else 0
        plain = {
            key: tuple(x.ravel().tolist()) if isinstance(x, np.ndarray) else x
            for key, x in predictions._asdict().items()
        }
        self.rounds.append(predictions)
        self.records.append({"stream": self._stream, "index": index, **plain})

    def inflation(self, values: Mapping[bytes, float]) -> float:
        """The factor on the deviations with which they would have held most of the recent errors of these values."""
        errors = np.concatenate([np.empty(0), *(_errors(each, values) for each in self.rounds)])
        errors = errors[~np.isnan(errors)][-max(int(RECENT * len(values)), FEWEST_RECENT) :]
        found = (
            max(float(np.quantile(np.abs(errors), COVERED)) / DEVIATIONS, np.mean(errors.clip(-6, 6) ** 2) ** 0.5)
            if len(errors)
            else 0.0
        )
        return min(max(found, 1.0 if len(errors) >= FEWEST_RECENT / 2 else UNTRIED), 1e12)

    def miscounts(self, values: Mapping[bytes, float]) -> dict[int, float]:
        """For each side of the level: the recent calls that fell there, over those expected to. Within chance, 1."""
        rows = [np.array([each.above, each.values(values) - each.level])[:, ~each.far] for each in self.rounds]
        above, excess = np.hstack([np.empty((2, 0)), *rows])[:, -max(int(RECENT * len(values)), 2 * FEWEST_RECENT) :]
        chances, outcomes = above[~np.isnan(excess)], excess[~np.isnan(excess)] > 0
        if abs(np.sum(outcomes - chances)) <= MISCOUNT * (chances @ (1 - chances) + 1) ** 0.5:
            return {1: 1.0, -1: 1.0}
        return {
            1: (outcomes.sum() + 0.1) / (chances.sum() + 0.1),
            -1: ((~outcomes).sum() + 0.1) / (np.sum(1 - chances) + 0.1),
        }

    def chances(self, values: Mapping[bytes, float]) -> dict[bytes, float]:
        """As `Predictions.chances`, by point."""
        pairs = (zip(row_keys(each.points), each.chances(values).tolist(), strict=True) for each in self.rounds)
        return {key: chance for each in pairs for key, chance in each}

    def marked(self, field: str) -> set[bytes]:
        """The points at which this field of their predictions is true."""
        return {key for each in self.rounds for key in row_keys(each.points[getattr(each, field)])}

    def latest(self, count: int) -> set[bytes]:
        """The points of the last rounds, at least so many."""
        keys: set[bytes] = set()
        for each in reversed(self.rounds):
            keys.update(row_keys(each.points) if len(keys) < count else ())
        return keys

    def passed(self, name: str, answer: float, tol: float, values: Mapping[bytes, float]) -> Bools:
        """Whether each was above the level, of the latest calls that tested this answer and brought no surprise."""
        sides: list[bool] = []
        for each in reversed(self.rounds):
            if each.tests != name or abs(each.answer - answer) > tol or (each.chances(values) < SURPRISING).any():
                break
            found = each.values(values)[~each.far]
            sides += (found[~np.isnan(found)] > each.level).tolist()
        return np.array(sides, bool)

    def _read(self, record: Mapping[str, Any]) -> Predictions:
        """Release 0.3.0 recorded only the points, the surface's predictions and the level."""
        points, level = np.array(record["points"], float).reshape(-1, self._d), float(record["level"])
        low, guess, high = likely = np.array(record["likely"], float).reshape(3, len(points))
        if "above" not in record:
            above, never = special.ndtr(2 * (guess - level) / (high - low).clip(1e-50)), np.zeros(len(points), bool)
            return Predictions(points, likely, level, above, never, never, "", 0.0, ("", 0.0), {})
        above, far, may_fail = np.array([record[key] for key in ("above", "far", "may_fail")], float).reshape(
            3, len(points)
        )
        search = str(record["search"][0]), float(record["search"][1])
        return Predictions(
            points,
            likely,
            level,
            above,
            far > 0,
            may_fail > 0,
            str(record["tests"]),
            float(record["answer"]),
            search,
            dict(record["state"]),
        )


def _errors(predictions: Predictions, values: Mapping[bytes, float]) -> Floats:
    """In deviations, with NaN where there is no value, or no surface had predicted it."""
    found, (low, guess, high) = predictions.values(values), predictions.likely
    errors = (found - guess) / np.where(found > guess, high - guess, guess - low).clip(1e-50)
    return np.where((low < high) & ~predictions.far, errors, np.nan)
