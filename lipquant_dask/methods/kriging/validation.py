"""What was predicted of each call before it was made, and how that turned out.

A fit flatters itself. So each round's predictions go into the journal before its calls are made, and only their
errors say how far the next fit can be trusted.
"""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ...arrays import LARGEST, Floats, row_keys
from ..predictor.surface import Surface
from .simulation import DEVIATIONS

#: The errors that count are those of this part of the calls, the latest, or of so many.
RECENT, FEWEST_RECENT = 0.25, 10
#: The band should hold this part of them.
COVERED = 0.9
#: The factor on the deviations until there are errors enough.
UNTRIED = 2.0


class Predictions(NamedTuple):
    """One round's."""

    points: Floats
    #: Three rows: the prediction less one deviation, the prediction, and the prediction plus one.
    likely: Floats
    #: The `Surface.start` that made them.
    fit: Floats
    #: The question and the law whose answer these calls test, if they do; and the level that decided it.
    tests: str
    level: float


class Validation:
    """`records` are the `Predictions` for one response, as plain data."""

    def __init__(self, d: int, response: str | None) -> None:
        self._d, self._stream = d, f"kriging {response or ''}".strip()
        self.records: list[dict[str, Any]] = []
        self._rounds: list[Predictions] = []

    @property
    def fit(self) -> Floats | None:
        return self._rounds[-1].fit if self._rounds else None

    def recall(self, records: Sequence[Mapping[str, Any]]) -> None:
        """One that cannot be read is left out, since nothing but calls is lost by that."""
        for record in records:
            if record.get("stream") == self._stream:
                with contextlib.suppress(KeyError, TypeError, ValueError):
                    points = np.array(record["points"], float).reshape(-1, self._d)
                    likely = np.array(record["likely"], float).reshape(3, len(points))
                    fit = np.array(record["fit"], float)
                    self._keep(
                        Predictions(points, likely, fit, str(record["tests"]), float(record["level"])), record["index"]
                    )

    def add(self, surface: Surface, points: Floats, tests: str, level: float) -> None:
        likely = np.array([surface.shifted(points, deviations) for deviations in (-1, 0, 1)]).clip(-LARGEST, LARGEST)
        index = self.records[-1]["index"] + 1 if self.records else 0
        self._keep(Predictions(points, likely, surface.start.round(4), tests, level), index)

    def inflation(self, values: Mapping[bytes, float]) -> float:
        """The factor on the deviations with which the band would have held most of the recent values."""
        errors = np.concatenate([np.empty(0), *(_errors(each, values) for each in self._rounds)])
        errors = errors[~np.isnan(errors)][-max(int(RECENT * len(values)), FEWEST_RECENT) :]
        found = float(np.quantile(np.abs(errors), COVERED)) / DEVIATIONS if len(errors) else 0.0
        return min(max(found, 1.0 if len(errors) >= FEWEST_RECENT / 2 else UNTRIED), 1e12)

    def passed(self, name: str, values: Mapping[bytes, float]) -> int:
        """The latest calls that tested this answer, back to one that did not or that was on the unexpected side."""
        count = 0
        for each in reversed(self._rounds):
            wrong_side = (_values_of(each, values) > each.level) != (each.likely[1] > each.level)
            if each.tests != name or (wrong_side & (np.abs(_errors(each, values)) > 2 * DEVIATIONS)).any():
                break
            count += sum(key in values for key in row_keys(each.points))
        return count

    def _keep(self, predictions: Predictions, index: int) -> None:
        self._rounds.append(predictions)
        points, likely, fit, tests, level = predictions
        arrays = {"points": tuple(map(tuple, points.tolist())), "likely": tuple(likely.ravel().tolist())}
        others = {"fit": tuple(fit.tolist()), "tests": tests, "level": level}
        self.records.append({"stream": self._stream, "index": int(index), **arrays, **others})


def _values_of(predictions: Predictions, values: Mapping[bytes, float]) -> Floats:
    return np.array([values.get(key, np.nan) for key in row_keys(predictions.points)]).clip(-LARGEST, LARGEST)


def _errors(predictions: Predictions, values: Mapping[bytes, float]) -> Floats:
    """In deviations, with NaN where there is no value."""
    found, (low, guess, high) = _values_of(predictions, values), predictions.likely
    return (found - guess) / np.where(found > guess, high - guess, guess - low).clip(1e-50)
