"""The record of a block of draws. With the values at its points, it is all that the bets need."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from ...arrays import Floats, Ints

#: The normal scores at which `Strata.errors` are given.
ERROR_SCORES = np.linspace(-3, 3, 13)


@dataclass(frozen=True, eq=False)
class Strata:
    """How a block sorts its draws. All of it is fixed before the block is drawn.

    `edges` cut the values of f into bins. A draw's stratum is the bin of its predicted value. With `slopes`, two more
    sets of strata follow, for the draws that they settle and that are never called: those whose ceiling lies in each
    bin, and those whose floor does.
    """

    edges: Floats
    #: The chance of a call in each bin.
    chances: Floats
    #: How many of some trial draws fell in each stratum.
    expected: Ints
    #: For predictions near each of `zones`, a row of quantiles of their error. It was judged on `seen` values.
    zones: Floats
    errors: Floats
    seen: int
    #: A digest of the stated slopes. And of the values behind the ceilings and floors: the largest in size, and what
    #: is allowed for their errors.
    slopes: str | None = None
    largest: float = 0.0
    slack: float = 0.0

    def __len__(self) -> int:
        return len(self.expected)

    @property
    def all_chances(self) -> Floats:
        return np.pad(self.chances, (0, len(self) - len(self.chances)))

    @property
    def guesses(self) -> Floats:
        """The middle of each stratum's bin."""
        ends = np.concatenate([self.edges[:1], self.edges, self.edges[-1:]])
        return np.resize(ends[1:] / 2 + ends[:-1] / 2, len(self))

    def ceilings(self, sign: int) -> Floats:
        """At least ``sign * f`` on each stratum."""
        ceilings = np.full((len(self) // len(self.chances), len(self.chances)), np.inf)
        if self.slopes and sign > 0:
            ceilings[1, :-1] = self.edges
        elif self.slopes:
            ceilings[2, 1:] = -self.edges
        return ceilings.ravel()


def _nothing() -> Any:
    return np.empty(0, np.intp)


@dataclass(frozen=True, eq=False)
class Block:
    """With no `strata` it is plain sampling: f is called at every draw."""

    #: Names the seed and the law; and the block's place in their stream.
    stream: str
    index: int
    #: The calls that were expected from this block on, and whether the run was to end just there.
    horizon: int
    firm: bool
    #: The draws at which f is called, as rows, in the order of the stream.
    draws: Floats
    #: The response that the strata predict.
    response: str | None = None
    #: All blocks before this index had ended when this one was drawn.
    ended: int = 0
    strata: Strata | None = None
    #: The stratum of each call; and in each stratum, the count of the draws that were not called.
    called: Ints = field(default_factory=_nothing)
    uncalled: Ints = field(default_factory=_nothing)
    #: A formula's own inputs, and a row of the calls' normal scores for each. See `Source`.
    own: Sequence[str] = ()
    scores: Floats = field(default_factory=_nothing)
    #: Further points to call, only for what they settle. They are not scored.
    helpers: Floats = field(default_factory=_nothing)
    #: Where the caller made the draws and the calls: the values, and what is allowed for their errors.
    given: Floats = field(default_factory=_nothing)
    #: No bound depends on these: the prediction at each call, and the numbers from which the next fit begins.
    predictions: Floats = field(default_factory=_nothing)
    fit: Floats = field(default_factory=_nothing)

    def __len__(self) -> int:
        return len(self.draws)

    def as_plain_data(self) -> dict[str, Any]:
        return _plain(self)

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> Block:
        entries = _with_arrays(record)
        if "strata" in entries:
            entries["strata"] = Strata(**_with_arrays(entries["strata"]))
        return cls(**entries)


def _plain(value: Any) -> Any:
    if isinstance(value, Block | Strata):
        entries = ((each.name, _plain(getattr(value, each.name))) for each in fields(value))
        return {name: entry for name, entry in entries if entry not in (None, ()) or name == "draws"}
    if isinstance(value, np.ndarray):
        value = np.where(gaps, None, value) if (gaps := np.isnan(value)).any() else value  # type: ignore[call-overload]
        return tuple(map(tuple, value.tolist()) if value.ndim > 1 else value.tolist())
    return value


def _array(entry: Any) -> Any:
    """JSON has no NaN, so a failed call among the caller's own draws has a null."""
    return array.astype(float) if (array := np.array(entry)).dtype == object else array


def _with_arrays(record: Mapping[str, Any]) -> dict[str, Any]:
    return {name: _array(entry) if isinstance(entry, tuple | list) else entry for name, entry in record.items()}
