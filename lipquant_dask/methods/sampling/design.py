"""The design of the next block of draws, plain or stratified by a surrogate, from the earlier blocks and values.

A *block* is a batch of random draws of the inputs that share one sampling design. In a *plain* block, f is called at
every draw. The *level* is the value of f that decides the answer: the threshold, or the estimated quantile. A *verdict*
is a decision on whether the answer meets the user's limit. A *margin* is the distance, in probability, that is expected
between a confidence bound and the true answer.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import stats

from ...bounds.betting.block import Block
from ...bounds.betting.outcomes import Outcomes
from ...bounds.betting.source import Source
from ...bounds.betting.stream import digest_of, draw_in_strata, first_draw, generator
from ...common.arrays import Floats, row_keys
from ...problem.evaluations import Evaluations
from ...problem.problem import Problem
from ...problem.questions.limit import Limit
from . import allocation
from .estimate import EstimatedInterval
from .settling import settling_points
from .stratification import Stratification, rounded_to_spread
from .surrogate import Surrogate

#: With no stated slopes, the surrogate is used only once it explains this fraction of the variance of values that it
#: was not fitted to.
MIN_EXPLAINED_VARIANCE = 0.25
#: Stratified sampling is used only if its margins, with no further learning, are under this multiple of the margins of
#: plain sampling.
MAX_MARGIN_RATIO = 1.1
#: For a verdict, stratified sampling is used if the surrogate's predicted tail has over this fraction of the
#: probability that the limit allows.
MIN_TAIL_FRACTION = 0.05
#: The maximum number of draws that are generated at a time, and the maximum for each call of f.
DRAWS_AT_ONCE, MOST_DRAWS = 30_000, 3 * allocation.MOST_DRAWS


def next_block(
    evaluations: Evaluations,
    empty: Block,
    size: int,
    earlier: Sequence[Block],
    source: str,
    outcomes: Outcomes,
    interval: EstimatedInterval,
) -> Block:
    """Return the block `empty`, which has all its fields but the draws, filled with draws for up to `size` calls.

    `earlier` holds the preceding blocks, some of which `interval` already includes. `source` is the name that seeds the
    draws.
    """
    problem = evaluations.problem
    first = first_draw(law := Source(problem), source)
    if not empty.index and outcomes.by_point.keys() <= set(row_keys(problem.to_call(law.inputs(first)))):
        others = law.draw(generator(source, 0, "", "stream"), size)[1:]
        return replace(empty, draws=np.vstack([first, others]))
    points, values = outcomes.successes()
    # A coarse model's points influence the design too, and an earlier run may have drawn them from this same stream.
    seen = digest_of(points, *(np.array(each["points"]) for each in evaluations.table.records_of("coarse")))
    rng, trial_rng = (generator(source, empty.index, seen, use) for use in ("stream", "trial"))
    if np.isfinite(values).sum() < problem.model_inputs + 5:
        return replace(empty, draws=law.draw(rng, size))

    own = [block for block in earlier if block.response == empty.response]
    start = next((block.fit for block in reversed(own) if len(block.fit)), None)
    surrogate = Surrogate(evaluations, points, values, _current_level(problem, interval, values), start, trial_rng)
    block, tests = replace(empty, fit=surrogate.fit.round(3)), _out_of_sample_tests(own, outcomes, surrogate)
    design = _choose_stratification(
        problem, block, earlier, surrogate, tests, outcomes.largest_error, interval, trial_rng
    )
    if design is None:
        block = replace(block, draws=law.draw(rng, size))
    else:
        helpers = settling_points(problem, surrogate, design, interval.signs, block.horizon, size // 2, trial_rng)
        block = _stratified(problem, replace(block, helpers=helpers), design, size - len(helpers), rng)
    spread = float(np.subtract(*np.quantile(surrogate.values / 2, [0.9, 0.1])))
    guesses = surrogate.guess(problem.lattice.written(law.inputs(block.draws)))
    return replace(block, predictions=rounded_to_spread(guesses, spread, 3))


def _choose_stratification(
    problem: Problem,
    block: Block,
    earlier: Sequence[Block],
    surrogate: Surrogate,
    tests: list[tuple[Floats, Floats]],
    largest_error: float,
    interval: EstimatedInterval,
    rng: np.random.Generator,
) -> Stratification | None:
    """Return the strata and their probabilities of a call, or None if plain sampling is expected to do better."""
    if uses_slopes := problem.constant is not None:
        surrogate.choose_cones(rng)
    elif _predictive_skill(surrogate, tests) <= MIN_EXPLAINED_VARIANCE:
        return None
    calls = block.horizon + sum(map(len, earlier))
    last_error = float(np.quantile(np.abs(np.subtract(*tests[-1])), 0.8)) if tests else 0.0
    slack = largest_error if uses_slopes else 0.0
    design = Stratification(problem, surrogate, calls, uses_slopes, rng, slack, last_error)
    in_strata = block.horizon + sum(len(each) for each in earlier if each.strata and each.response == block.response)
    margins = design.allocate(interval.signs_for(design.answer), -math.log(interval.risk), in_strata)
    if interval.limit:
        return design if _predicts_both_sides(problem, design, interval.limit) else None
    return design if _beats_plain_sampling(problem, design, margins, interval, calls) else None


def _stratified(problem: Problem, block: Block, design: Stratification, size: int, rng: np.random.Generator) -> Block:
    """Return `block` filled by stratified sampling: draws are made until `size` of them are selected for a call."""
    strata, source = design.strata, Source(problem)
    per_call = len(design.trials) / max(float(strata.expected @ strata.all_chances), 1e-9)
    lots, most = itertools.repeat(int(np.clip(size * per_call / 4, 500, DRAWS_AT_ONCE))), MOST_DRAWS * size
    drawn = draw_in_strata(
        source, lambda rows: design.stratum_of(source.inputs(rows)), strata.all_chances, size, lots, most, rng
    )
    return replace(block, strata=strata, question=problem.question.name(""), **drawn._asdict())


def _current_level(problem: Problem, interval: EstimatedInterval, values: Floats) -> float:
    """Return the best current guess of the value of f that decides the answer: the threshold, or the quantile.

    A quantile that lies among the failed calls is infinite, and the nearest finite value stands for it.
    """
    question, estimate, finite = (
        problem.question,
        interval.estimate.answer(problem.question),
        values[np.isfinite(values)],
    )
    level = question.level_among(values, "inverted_cdf") if math.isnan(estimate) else question.level(estimate)
    return float(np.nan_to_num(level, posinf=finite.max(), neginf=finite.min()))


def _out_of_sample_tests(
    blocks: Sequence[Block], outcomes: Outcomes, surrogate: Surrogate
) -> list[tuple[Floats, Floats]]:
    """Return the observed values and the predictions made beforehand, for each block that has over three such pairs."""
    tests = []
    for block in (block for block in blocks if len(block.predictions)):
        values = surrogate.to_prediction_scale(block.draws, outcomes.at_draws(block.draws)[0])
        if np.count_nonzero(good := ~np.isnan(values)) > 3:
            tests.append((values[good], block.predictions[good]))
    return tests


def _predictive_skill(surrogate: Surrogate, tests: list[tuple[Floats, Floats]]) -> float:
    """Estimate the fraction of the variance of new values that the surrogate will explain.

    A fit's own leave-one-out score is optimistic, so the estimate rests mostly on how earlier fits did on later blocks.
    """
    skill = _explained_variance(*surrogate.left_out()) - 0.7
    for test in tests:
        skill = (skill + _explained_variance(*test)) / 2
    return skill


def _explained_variance(values: Floats, predicted: Floats) -> float:
    """Return a robust R squared of the predictions, computed from mean absolute errors."""
    spread, error = np.abs(values - np.median(values)).mean(), np.abs(values - predicted).mean()
    return 1 - min(error / spread, 1.25) ** 2 if spread else 0.0


def _predicts_both_sides(problem: Problem, design: Stratification, limit: Limit) -> bool:
    """Return whether the surrogate puts enough pilot draws on each side of the level for strata to help a verdict.

    If hardly any draw is beyond the level, every call would fall on one side anyway.
    """
    question = problem.question
    above = float(np.mean(design.prediction.guess > question.level(limit.under)))
    return min(above, 1 - above) > MIN_TAIL_FRACTION * question.tail_at(limit.under)


def _beats_plain_sampling(
    problem: Problem, design: Stratification, margins: dict[int, float], interval: EstimatedInterval, calls: int
) -> bool:
    """Return whether these `margins` of stratified sampling compete with those of order statistics from as many calls.

    Where order statistics give a finite bound on a quantile, the stratified margin must also be well under the tail's
    mass, so that the stratified bound is finite too.
    """
    alpha = problem.question.rank_among(design.prediction.guess)
    ours = theirs = 0.0
    for sign, margin in margins.items():
        m = 1 - alpha if sign > 0 else alpha
        # Plain sampling's bound is the order statistic of this rank from the top, and `plain` is about its margin.
        rank = stats.binom.ppf(interval.risk, calls, m)
        if problem.question.level_is_unknown and rank and margin > 0.75 * m:
            return False
        plain = m - (rank - 1 / 3) / (calls + 1 / 3) if rank else -math.log(interval.risk) / calls
        ours, theirs = ours + margin, theirs + plain
    return ours < MAX_MARGIN_RATIO * theirs
