"""Drawing the stream: independent draws from the law, each called with the chance of its stratum."""

import hashlib
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np

from ...arrays import Floats, Ints
from ...laws.base import Law
from ...laws.definition import in_digits
from ...problem.problem import Problem
from ..upper_envelope import UpperEnvelope


class Drawable(Protocol):
    def draw(self, rng: np.random.Generator, count: int) -> Floats: ...


def digest_of(*parts: Any) -> str:
    content = b"".join(part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode() for part in parts)
    return hashlib.sha256(content).hexdigest()[:32]


def stream_name(law: Law, seed: int) -> str:
    """The blocks that bear this name are scored. A law is known by its definition, and by its draws if that is code."""
    return digest_of(seed, *law.definition, "" if is_defined(law) else name_by_draws(law, seed))


def is_defined(law: Law) -> bool:
    return all(part is not None for part in law.definition)


def name_by_draws(law: Law, seed: int, rng: np.random.Generator | None = None) -> str:
    """It seeds the stream. Laws that differ only on a rare event may share it."""
    rows = law.draw(rng or np.random.default_rng(0), 5_000)
    marks = np.concatenate([rows[0], (rows / len(rows)).sum(axis=0), rows.min(axis=0), rows.max(axis=0)])
    return digest_of(seed, [f"{mark:.11e}" for mark in marks])


def slopes_names(problem: Problem) -> tuple[str, ...]:
    """The first is recorded: it outlasts a change in the last bits of the box. Up to release 0.3.0 the second was."""
    if problem.constant is None:
        return ()
    return digest_of(problem.constant, in_digits(problem.domain)), digest_of(problem.constant, problem.domain)


def generator(source: str, index: int, seen: str, use: str) -> np.random.Generator:
    """`seen` is a digest of the points that shaped the block, so none of those can have come from its draws."""
    return np.random.default_rng(int(digest_of(source, index, seen, use), 16))


def first_draw(law: Drawable, source: str) -> Floats:
    """A row with which the stream begins, if nothing else is known. A trial call there is not wasted."""
    return law.draw(generator(source, 0, "", "first"), 2)[:1]


class Drawn(NamedTuple):
    """These are fields of a `Block`."""

    draws: Floats
    called: Ints
    uncalled: Ints


def draw_in_strata(
    law: Drawable,
    stratum_of: Callable[[Floats], Ints],
    chances: Floats,
    calls: int,
    lots: Iterable[int],
    most: int,
    rng: np.random.Generator,
) -> Drawn:
    """Draw in `lots` up to the last of so many `calls`, or to the `most` draws."""
    draws, called, uncalled, total = [], np.empty(0, np.intp), np.zeros(len(chances), np.intp), 0
    for lot in lots:
        x = law.draw(rng, lot)
        strata = stratum_of(x)
        is_called = rng.random(lot) < chances[strata]
        end = min(int(np.searchsorted(is_called.cumsum(), calls - len(called))) + 1, most - total)
        x, strata, is_called = x[:end], strata[:end], is_called[:end]
        draws.append(x[is_called])
        uncalled += np.bincount(strata[~is_called], minlength=len(chances))
        called, total = np.append(called, strata[is_called]), total + len(x)
        if len(called) == calls or total == most:
            break
    return Drawn(np.vstack(draws), called, uncalled)


def strata_of(edges: Floats, guess: Floats, settled: Ints, limit: Floats) -> Ints:
    """`settled` is +1 where `limit` is at least f, -1 where it is at most f, and 0 where the draw may be called."""
    below, above = np.searchsorted(edges, limit), np.searchsorted(edges, limit, "right")
    bins = len(edges) + 1
    return np.where(settled == 0, np.searchsorted(edges, guess), np.where(settled > 0, bins + below, 2 * bins + above))


def writing_errors(problem: Problem, draws: Floats) -> Floats:
    """How far f at each draw can be from f at the point that the deck's fields hold.

    Without finite slopes nothing limits that, so the bounds are then for f at the rounded inputs, and say so.
    """
    if problem.constant is None or problem.open_ended:
        return np.zeros(len(draws))
    errors = problem.writing_errors(draws)
    return np.where((errors > 0) & ~problem.is_in_domain(draws), np.inf, errors) if errors.any() else errors


def ceilings(problem: Problem, sign: int, points: Floats, values: Floats, draws: Floats) -> Floats:
    """At least ``sign * f`` at each draw, given that it is at most `values` at `points`, which lie in the domain."""
    ceiling, inside = np.full(len(draws), np.inf), problem.is_in_domain(draws)
    ceiling[inside] = UpperEnvelope(problem.on_inputs, sign, points, values)(draws[inside])
    return ceiling
