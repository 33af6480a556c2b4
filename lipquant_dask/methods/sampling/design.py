"""Designing and drawing the next block, from the earlier records and the values at hand."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import stats

from ...arrays import LARGEST, Floats, row_keys
from ...bounds.betting.block import Block
from ...bounds.betting.outcomes import Outcomes
from ...bounds.betting.source import Source
from ...bounds.betting.stream import digest_of, draw_in_strata, first_draw, generator
from ...problem.problem import Problem
from ...questions.limit import Limit
from . import allocation
from .estimate import EstimatedInterval
from .formula_surrogate import FormulaSurrogate
from .settling import settling_points
from .stratification import Stratification, shortened
from .surrogate import Surrogate

#: The predictor is used once it has explained this part of the variance of values that it had not seen.
SKILL = 0.25
#: And then only if its margins, with no further learning, are under so many times plain sampling's.
PROMISE = 1.1
#: For a verdict it is used instead if it puts over this part of the limit's mass in the tail.
HARDLY = 0.05
#: Draws are made so many at a time, at most; and so many for each call, at most.
DRAWS_AT_ONCE, MOST_DRAWS = 30_000, 3 * allocation.MOST_DRAWS


def next_block(
    problem: Problem,
    empty: Block,
    size: int,
    earlier: Sequence[Block],
    source: str,
    outcomes: Outcomes,
    interval: EstimatedInterval,
) -> Block:
    """`empty` has all but the draws. `earlier` are the blocks before it, of which `interval` has scored some."""
    first = first_draw(law := Source(problem), source)
    if not empty.index and outcomes.by_point.keys() <= set(row_keys(problem.to_call(law.inputs(first)))):
        others = law.draw(generator(source, 0, "", "stream"), size)[1:]
        return replace(empty, draws=np.vstack([first, others]))
    points, values = outcomes.successes()
    rng, trial_rng = (generator(source, empty.index, digest_of(points), use) for use in ("stream", "trial"))
    if len(values) < problem.model_inputs + 5:
        return replace(empty, draws=law.draw(rng, size))

    own = [block for block in earlier if block.response == empty.response]
    start = next((block.fit for block in reversed(own) if len(block.fit)), None)
    limits = _limits(problem, values)
    level = _level(problem, interval, values.clip(*limits))
    if not problem.limit_state:
        surrogate = Surrogate(problem, points, values.clip(*limits), np.clip(level, *limits), start)
    elif np.isfinite(values).sum() < problem.model_inputs + 5:
        return replace(empty, draws=law.draw(rng, size))
    else:
        surrogate = FormulaSurrogate(problem, points, values, np.clip(level, *limits), start, trial_rng)
    block, tests = replace(empty, fit=surrogate.fit.round(3)), _tests(own, outcomes, surrogate, limits)
    design = _design(problem, block, earlier, surrogate, tests, outcomes.largest_error, interval, trial_rng)
    if design is None:
        block = replace(block, draws=law.draw(rng, size))
    else:
        helpers = settling_points(problem, surrogate, design, interval.signs, block.horizon, size // 2, trial_rng)
        block = stratified(problem, replace(block, helpers=helpers), surrogate, design, size - len(helpers), rng)
    spread = float(np.subtract(*np.quantile(surrogate.values / 2, [0.9, 0.1])))
    guesses = surrogate.guess(problem.lattice.written(law.inputs(block.draws)))
    return replace(block, predictions=shortened(guesses, spread, 3))


def _design(
    problem: Problem,
    block: Block,
    earlier: Sequence[Block],
    surrogate: Surrogate,
    tests: list[tuple[Floats, Floats]],
    largest_error: float,
    interval: EstimatedInterval,
    rng: np.random.Generator,
) -> Stratification | None:
    """None where plain sampling promises more."""
    if uses_slopes := problem.constant is not None:
        surrogate.choose_cones(rng)
    elif _skill(surrogate, tests) <= SKILL:
        return None
    calls = block.horizon + sum(map(len, earlier))
    last_error = float(np.quantile(np.abs(np.subtract(*tests[-1])), 0.8)) if tests else 0.0
    slack = largest_error if uses_slopes else 0.0
    design = Stratification(problem, surrogate, calls, uses_slopes, rng, slack, last_error)
    in_strata = block.horizon + sum(len(each) for each in earlier if each.strata and each.response == block.response)
    margins = design.allocate(interval.signs_for(design.answer), -math.log(interval.risk), in_strata)
    if interval.limit:
        return design if _may_fail(problem, design, interval.limit) else None
    return design if _beats_plain_sampling(problem, design, margins, interval, calls) else None


def stratified(
    problem: Problem,
    block: Block,
    surrogate: Surrogate,
    design: Stratification,
    size: int,
    rng: np.random.Generator,
    lots: Sequence[int] = (),
    most: int = 0,
) -> Block:
    """The block with the stream up to its `size`-th call. `lots` and `most` say how an earlier release drew it."""
    strata, source = design.strata, Source(problem)
    per_call = len(design.trials) / max(float(strata.expected @ strata.all_chances), 1e-9)
    drawn = draw_in_strata(
        source,
        lambda rows: surrogate(source.inputs(rows)).strata(strata.edges, design.open_range, strata.slack),
        strata.all_chances,
        size,
        lots or itertools.repeat(int(np.clip(size * per_call / 4, 500, DRAWS_AT_ONCE))),
        most or MOST_DRAWS * size,
        rng,
    )
    return replace(block, strata=strata, **drawn._asdict())


def _limits(problem: Problem, values: Floats) -> tuple[float, float]:
    """The predictor takes a failure that counts as a value a little beyond the level and all the others."""
    if not np.isinf(values).any():
        return -math.inf, math.inf
    finite = np.append(values, problem.question.level(np.nan))
    finite = finite[np.isfinite(finite)].clip(-LARGEST, LARGEST)
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
    return low - ((high - low) / 10 or 1), high + ((high - low) / 10 or 1)


def _level(problem: Problem, interval: EstimatedInterval, values: Floats) -> float:
    """The value of f that decides the answer, so far as it is known."""
    question, estimate = problem.question, interval.estimate.answer(problem.question)
    return question.level_among(values, "inverted_cdf") if math.isnan(estimate) else question.level(estimate)


def _tests(
    blocks: Sequence[Block], outcomes: Outcomes, surrogate: Surrogate, limits: tuple[float, float]
) -> list[tuple[Floats, Floats]]:
    """For each block that shows how its fit did: the values at its calls, and what had been predicted there."""
    tests = []
    for block in blocks:
        if len(block.predictions):
            values = surrogate.on_its_scale(block.draws, outcomes.at_draws(block.draws)[0], limits).clip(
                -LARGEST, LARGEST
            )
            if np.count_nonzero(good := ~np.isnan(values)) > 3:
                tests.append((values[good], block.predictions[good]))
    return tests


def _skill(surrogate: Surrogate, tests: list[tuple[Floats, Floats]]) -> float:
    """A fit flatters itself, so it is judged mostly by how the earlier ones did."""
    skill = _explained(*surrogate.left_out()) - 0.7
    for test in tests:
        skill = (skill + _explained(*test)) / 2
    return skill


def _explained(values: Floats, predicted: Floats) -> float:
    """Robustly, the part of the variance that the predictions explain."""
    spread, error = np.abs(values - np.median(values)).mean(), np.abs(values - predicted).mean()
    return 1 - min(error / spread, 1.25) ** 2 if spread else 0.0


def _may_fail(problem: Problem, design: Stratification, limit: Limit) -> bool:
    """For a verdict. Where hardly a draw is beyond the level, every call would be on one side anyway."""
    question = problem.question
    above = float(np.mean(design.prediction.guess > question.level(limit.under)))
    return min(above, 1 - above) > HARDLY * question.tail_at(limit.under)


def _beats_plain_sampling(
    problem: Problem, design: Stratification, margins: dict[int, float], interval: EstimatedInterval, calls: int
) -> bool:
    """Where order statistics give a bound, the margin must also be well inside the tail, so that ours is finite too."""
    alpha = problem.question.rank_among(design.prediction.guess)
    ours = theirs = 0.0
    for sign, margin in margins.items():
        m = 1 - alpha if sign > 0 else alpha
        # Their bound is the value of this rank from the top, with about this margin.
        rank = stats.binom.ppf(interval.risk, calls, m)
        if problem.question.seeks_its_level and rank and margin > 0.75 * m:
            return False
        plain = m - (rank - 1 / 3) / (calls + 1 / 3) if rank else -math.log(interval.risk) / calls
        ours, theirs = ours + margin, theirs + plain
    return ours < PROMISE * theirs
