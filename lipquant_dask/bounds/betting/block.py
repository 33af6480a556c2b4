"""The record of a block, which is a batch of random draws of the inputs that share one sampling design.

These records, and the values of f at their points, are all that is needed to compute the confidence interval. A *call*
is an evaluation of the model f, and the *surrogate* is a regression that predicts f. A *stream* is the sequence of
blocks for one seed and one input distribution.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from ...common.arrays import Floats, Ints

#: `Strata.errors` gives the quantiles of the surrogate's error at these standard normal scores.
ERROR_SCORES = np.linspace(-3, 3, 13)
#: The user's own Monte Carlo draws form a block with this index, so that they come before all others.
GIVEN_INDEX = -1


@dataclass(frozen=True, eq=False)
class Strata:
    """The stratified sampling design of one block of draws. All of it is fixed before the block is drawn.

    `edges` cut the values of f into bins. A draw's stratum is the bin of the value that the surrogate predicts for it.
    If `slopes` is set, two more sets of strata follow, for the draws at which the Lipschitz bound already proves f to
    be below, or above, the values that matter to the answer. f is never called at those draws. The first set bins the
    low draws by their upper bound on f, and the second bins the high draws by their lower bound.
    """

    edges: Floats
    #: This is the probability that f is called at a draw, for each bin.
    chances: Floats
    #: This counts the draws of a pilot sample that fell in each stratum, which estimates the strata's probabilities.
    expected: Ints
    #: `errors` has a row of quantiles of the surrogate's error for predictions near each value in `zones`. `seen` is
    #: the number of values of f from which those quantiles were estimated.
    zones: Floats
    errors: Floats
    seen: int
    #: `slopes` is a hash of the stated Lipschitz bound. Of the values of f from which the strata's bounds were derived,
    #: `largest` is the largest in magnitude, and `slack` is the error that was allowed for them.
    slopes: str | None = None
    largest: float = 0.0
    slack: float = 0.0

    def __len__(self) -> int:
        return len(self.expected)

    @property
    def all_chances(self) -> Floats:
        """Return the probability of a call in every stratum, which is 0 in those that the Lipschitz bound decides."""
        return np.pad(self.chances, (0, len(self) - len(self.chances)))

    @property
    def guesses(self) -> Floats:
        """Return the midpoint of each stratum's bin, or the finite edge of an unbounded bin."""
        ends = np.concatenate([self.edges[:1], self.edges, self.edges[-1:]])
        return np.resize(ends[1:] / 2 + ends[:-1] / 2, len(self))

    def ceilings(self, sign: int) -> Floats:
        """Return an upper bound on ``sign * f`` in each stratum, which is infinite where none is known."""
        ceilings = np.full((len(self) // len(self.chances), len(self.chances)), np.inf)
        if self.slopes and sign > 0:
            ceilings[1, :-1] = self.edges
        elif self.slopes:
            ceilings[2, 1:] = -self.edges
        return ceilings.ravel()


def _empty_array() -> Any:
    return np.empty(0, np.intp)


@dataclass(frozen=True, eq=False)
class Block:
    """A batch of random draws of the inputs, and the design that chose at which of them to call f.

    If `strata` is None, the block is plain Monte Carlo, and f is called at every draw.
    """

    #: `stream` identifies the seed and the input distribution, and `index` is the block's position in that stream.
    stream: str
    index: int
    #: `horizon` is the number of calls planned from this block on. `firm` says that the run was planned to end after
    #: exactly that many.
    horizon: int
    firm: bool
    #: These are the draws at which f is called, one per row, in the order in which they were drawn.
    draws: Floats
    #: This names the response of the model whose predictions define the strata.
    response: str | None = None
    #: All blocks with an index below this had finished their calls when this block was drawn.
    ended: int = 0
    strata: Strata | None = None
    #: This names the question for which the strata were designed.
    question: str | None = None
    #: `called` has the stratum of each call. `uncalled` counts, in each stratum, the draws at which f was not called.
    called: Ints = field(default_factory=_empty_array)
    uncalled: Ints = field(default_factory=_empty_array)
    #: `own` names the inputs that the model does not take, and that only the user's formula of its outputs uses.
    #: `scores` has a row for each of them, with its standard normal score at each call. See `Source`.
    own: Sequence[str] = ()
    scores: Floats = field(default_factory=_empty_array)
    #: f is called at these extra points only so that the Lipschitz bound decides more draws. They are not random draws,
    #: so the confidence interval does not count them.
    helpers: Floats = field(default_factory=_empty_array)
    #: If the caller made the draws and the calls, this has two rows: the values, and their error bounds.
    given: Floats = field(default_factory=_empty_array)
    #: `predictions` has the surrogate's prediction at each call, and `fit` has the parameters from which the
    #: surrogate's next fit starts. No bound depends on either.
    predictions: Floats = field(default_factory=_empty_array)
    fit: Floats = field(default_factory=_empty_array)

    def __len__(self) -> int:
        return len(self.draws)

    def as_plain_data(self) -> dict[str, Any]:
        """Return the block as a record for the journal, without most of its empty fields."""
        return {"kind": "given" if self.index == GIVEN_INDEX else "block", **_to_plain_data(self)}

    @classmethod
    def of(cls, record: Mapping[str, Any]) -> Block:
        """Return the block that `as_plain_data` turned into this `record`."""
        entries = _with_arrays(record)
        del entries["kind"]
        if "strata" in entries:
            entries["strata"] = Strata(**_with_arrays(entries["strata"]))
        return cls(**entries)


def _to_plain_data(value: Any) -> Any:
    """Return `value` in a form that JSON can store: dataclasses as dicts, arrays as tuples, and NaN as None."""
    if isinstance(value, Block | Strata):
        entries = ((each.name, _to_plain_data(getattr(value, each.name))) for each in fields(value))
        return {name: entry for name, entry in entries if entry not in (None, ()) or name == "draws"}
    if isinstance(value, np.ndarray):
        value = np.where(gaps, None, value) if (gaps := np.isnan(value)).any() else value  # type: ignore[call-overload]
        return tuple(map(tuple, value.tolist()) if value.ndim > 1 else value.tolist())
    return value


def _array(entry: Any) -> Any:
    """Return a stored list as an array, with null read as NaN.

    JSON has no NaN, so a failed call among the draws that the caller supplied is stored as null.
    """
    return array.astype(float) if (array := np.array(entry)).dtype == object else array


def _with_arrays(record: Mapping[str, Any]) -> dict[str, Any]:
    return {name: _array(entry) if isinstance(entry, tuple | list) else entry for name, entry in record.items()}
