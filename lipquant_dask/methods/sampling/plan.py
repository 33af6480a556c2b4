"""What is fixed before a block is drawn. The journal keeps it, so that a resumed run draws the same block."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...arrays import Floats
from ...laws.base import Law


@dataclass(frozen=True)
class Plan:
    #: Names the seed and the law; and the block's place in their stream.
    stream: str
    index: int
    #: The block may use the first `seen` successful evaluations, whose points have this `digest`.
    seen: int
    digest: str
    #: The calls to score; and the calls that were then expected from this block on, for which the stakes are sized.
    size: int
    horizon: int
    #: The value of f at which the predictor aims, if there is one yet, and whether the block trusts the predictor.
    level: float | None
    guided: bool
    #: The chance of a call, for a prediction in each stretch that `edges` cut out.
    edges: tuple[float, ...]
    chances: tuple[float, ...]
    #: A digest of the stated slopes, if they are used. Where they put f outside `settled`, it is not called.
    slopes: str | None
    settled: tuple[float, float] | None
    #: Further points to call, only for what they settle. They are not scored.
    helpers: tuple[tuple[float, ...], ...]
    #: The response whose values guide it.
    response: str | None = None
    #: Once it is drawn: how many draws were made at a time, and how many belong to it.
    lots: tuple[int, ...] = ()
    draws: int = 0

    def thinned(self, level: float | None) -> Plan:
        """For another response, which cannot work out these chances: just the calls that even the least would make."""
        least = min(self.chances) if self.settled is None else 0.0
        even: dict[str, Any] = {"edges": (), "chances": (least,), "slopes": None, "settled": None, "helpers": ()}
        return replace(self, level=level, horizon=self.horizon // 2 + 1, **even)

    def chance(self, guess: Floats, floor: Floats, ceiling: Floats) -> Floats:
        chance = np.array(self.chances)[np.searchsorted(self.edges, guess)]
        return chance if self.settled is None else chance * (ceiling >= self.settled[0]) * (floor <= self.settled[1])


def digest_of(*parts: Any) -> str:
    content = b"".join(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode() for part in parts)
    return hashlib.sha256(content).hexdigest()[:32]


def stream_name(law: Law, seed: int) -> str:
    """A law is known by some statistics of its draws."""
    rows = law.draw(np.random.default_rng(0), 5_000)
    marks = np.concatenate([rows[0], (rows / len(rows)).sum(axis=0), rows.min(axis=0), rows.max(axis=0)])
    return digest_of(seed, [f"{mark:.11e}" for mark in marks])


def generator(stream: str, index: int, digest: str, use: str) -> np.random.Generator:
    """A block's draws are seeded by the points that it may use, so none of those can have come from its draws."""
    return np.random.default_rng(int(digest_of(stream, index, digest, use), 16))
