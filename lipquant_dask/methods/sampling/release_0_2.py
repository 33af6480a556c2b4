"""The plans of release 0.2.0, as blocks. Nothing else knows of them.

A plan did not hold its draws. It named the evaluations that its predictor was fitted to, by their count and digest,
so that the block could be drawn again. That is done here. Where it no longer gives the same calls, or for another
response, the block is thinned: each draw was called if a uniform number fell under its chance, so those whose numbers
fell under the least chance are calls made with that one chance for all.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Floats, row_keys
from ...bounds.betting import stream
from ...bounds.betting.block import Block
from ...bounds.betting.outcomes import Outcomes
from ...laws.base import Law
from ...laws.scipy_adapter import Unshuffled
from ...problem.problem import Problem
from .design import stratified
from .stratification import Stratification
from .surrogate import Surrogate


def is_plan(record: dict[str, Any]) -> bool:
    return "digest" in record


def stream_name(law: Law, seed: int) -> str:
    return stream.name_by_draws(law, seed, Unshuffled(np.random.PCG64(0)))


def converted(
    problem: Problem, records: Sequence[dict[str, Any]], outcomes: Outcomes, response: str | None, name: str
) -> dict[int, Block]:
    """By index. The blocks are in the stream of this `name`."""
    blocks: dict[int, Block] = {}
    fits: dict[bool, Floats | None] = {True: None, False: None}
    for plan in (record for record in records if is_plan(record) and "lots" in record):
        is_own = plan.get("response") == response
        helpers = np.reshape(plan["helpers"], (-1, problem.d)) if is_own else np.empty((0, problem.d))
        empty = Block(
            name, plan["index"], plan["horizon"], is_own, helpers[:0], response, plan["index"], helpers=helpers
        )
        points, values = _seen(problem, plan, outcomes)
        surrogate = None
        if plan["level"] is not None and len(values) >= problem.d + 5:
            level = plan["level"] if is_own else problem.question.level_among(values)
            surrogate = Surrogate(problem, points, values, level, fits[is_own], smooth=False)
            fits[is_own] = surrogate.fit
        block = _as_drawn(problem, plan, empty, surrogate) if is_own else None
        block = _thinned(problem, plan, replace(empty, firm=False), surrogate) if block is None else block
        if block is not None:
            blocks[plan["index"]] = block
    return blocks


def _generator(plan: dict[str, Any], use: str) -> np.random.Generator:
    return Unshuffled(stream.generator(plan["stream"], plan["index"], plan["digest"], use).bit_generator)


def _seen(problem: Problem, plan: dict[str, Any], outcomes: Outcomes) -> tuple[Floats, Floats]:
    """The first successes of f's own, with those of `known` or without. None, if neither has the plan's digest."""
    points, values = outcomes.arrays()
    known = set(row_keys(problem.accuracy.known[0])) if problem.accuracy.known else set()
    is_known = np.array([key in known for key in row_keys(points)], bool)
    own = np.flatnonzero(~is_known & ~np.isnan(values))[: plan["seen"]]
    for rows in (np.append(np.flatnonzero(is_known), own), own):
        rows = rows[np.lexsort(points[rows].T)]
        if stream.digest_of(points[rows]) == plan["digest"]:
            return points[rows], values[rows]
    return points[:0], values[:0]


def _as_drawn(problem: Problem, plan: dict[str, Any], empty: Block, surrogate: Surrogate | None) -> Block | None:
    if not plan["guided"]:
        return replace(empty, draws=_called(problem, plan, plan["chances"][0]))
    if surrogate is None or plan["slopes"] not in (None, *stream.slopes_names(problem)):
        return None
    rng = _generator(plan, "rehearsal")
    if plan["slopes"]:
        surrogate.choose_cones(rng)
    design = Stratification(problem, surrogate, plan["seen"] + plan["horizon"], bool(plan["slopes"]), rng)
    design.open_range = plan["settled"]
    edges = np.union1d(design.strata.edges, [*plan["edges"], *(plan["settled"] or ())])
    design.set_chances(edges, np.array(plan["chances"])[np.searchsorted(plan["edges"], [*edges, np.inf])])
    block = stratified(
        problem, empty, surrogate, design, plan["size"], _generator(plan, "stream"), plan["lots"], plan["draws"]
    )
    return block if len(block) + block.uncalled.sum() == plan["draws"] and len(block) <= plan["size"] else None


def _thinned(problem: Problem, plan: dict[str, Any], empty: Block, surrogate: Surrogate | None) -> Block | None:
    if plan["settled"] is not None:
        return None
    least, empty = min(plan["chances"]), replace(empty, horizon=max(plan["horizon"] // 2, plan["size"]))
    if surrogate is None or least == 1:
        return replace(empty, draws=_called(problem, plan, least))
    design = Stratification(problem, surrogate, plan["seen"] + plan["horizon"], False, _generator(plan, "rehearsal"))
    design.set_chances(design.strata.edges, np.full(len(design.strata.chances), least))
    return stratified(
        problem, empty, surrogate, design, plan["draws"], _generator(plan, "stream"), plan["lots"], plan["draws"]
    )


def _called(problem: Problem, plan: dict[str, Any], chance: float) -> Floats:
    """The draws that are called with one chance for all, which are as good as plain sampling."""
    one_stratum, chances, rng = (lambda x: np.zeros(len(x), np.intp)), np.array([chance]), _generator(plan, "stream")
    return stream.draw_in_strata(
        problem.law, one_stratum, chances, plan["draws"], plan["lots"], plan["draws"], rng
    ).draws
