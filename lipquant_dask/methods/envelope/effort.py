"""How much computation to spend on the bounds. Little is needed to choose points, and much only when the run may end.

*Work* is the cost of refining a partition into boxes, as `Partition.work` counts it. *Effort* sets the resolution of
the convolution bounds (`convolution_bounds`). Both approximate the bounds from the *exact envelopes*, which are the
tightest bounds on f that the evaluations and the Lipschitz bound allow. The *loss* is the width that the approximation
adds. A *verdict* is a proof that the answer lies on one side of the user's limit.
"""

import math

import numpy as np

from ...bounds.convolution.bounds import ConvolutionBounds, convolution_bounds, one_convolution_bound
from ...bounds.evidence import Cones
from ...bounds.partition import Partition
from ...laws.base import Law
from ...problem.problem import Problem
from ...problem.questions.limit import Limit

#: ROUND_WORK is the partition's work for each evaluation in an ordinary round, and FINAL_WORK is that in the last
#: round. MAX_WORK caps the total, which bounds the memory.
ROUND_WORK, FINAL_WORK, MAX_WORK = 1_000, 12_000, 24_000_000
#: The last round stops splitting boxes when further splitting could gain only this fraction of the width.
FINAL_SLACK = 3e-3
#: The loss after full refinement is only extrapolated, so refinement goes on if the width would be within `tol` with
#: only this fraction of that loss. This optimism saves short runs 5% of their calls.
OPTIMISM = 0.9
#: The approximate work for each box of a fine partition, which predicts how many boxes more work would add.
WORK_PER_BOX = 15
#: The effort on convolution bounds is multiplied by this for each further attempt to reach `tol` or a verdict.
EFFORT_GROWTH = 5
#: A verdict may use this many times the last round's effort, since it needs only one bound to move a little further.
VERDICT_EFFORT_FACTOR = 4
#: In a few inputs, the last round also tries convolution bounds if the partition's width exceeds this multiple of the
#: exact envelopes' width.
LOOSE_WIDTH_RATIO = 1.1


def round_effort(count: int) -> float:
    """Return the effort for convolution bounds in an ordinary round, which grows with the `count` of evaluations."""
    return min(0.4 + count / 300, 2)


def final_effort(count: int, law: Law) -> float:
    """Return the effort for convolution bounds in the last round, after `count` evaluations.

    More evaluations and more inputs need more boxes and longer grids.
    """
    for_cones = min(count / 200 + 0.1, max(count / 600, 1), 4)
    return max(min(law.dimension**3 / 22 * for_cones, 60 * min(for_cones, 1)), 3)


def work_for(count: int, d: int, each: int) -> int:
    """Return the work allowed on a partition for `count` evaluations in `d` inputs, at a rate of `each` apiece.

    In more dimensions, boxes approximate the boundary of the region that an evaluation decides less well, so a small
    number of evaluations gets extra work.
    """
    return min(each * (count + min(4 * count, 20 * 3 ** (d - 1), 600) + 5), MAX_WORK)


def finish(partition: Partition) -> None:
    """Refine the partition with the full work of a last round."""
    partition.refine(_final_work(partition), FINAL_SLACK)


def refine_towards_tol(partition: Partition, tol: float) -> float:
    """Split boxes for as long as the width `tol` seems within reach.

    Return an estimate of the width that the size of the boxes would still add after full refinement.
    """
    most = _final_work(partition)
    while True:
        (lower, upper), done = partition.sampled_bounds(), partition.work
        loss = max(partition.bracket.width - (upper - lower), 0) * _remaining_loss_fraction(partition, most)
        if upper - lower + OPTIMISM * loss > tol:
            return loss
        partition.refine(min(3 * done, most), FINAL_SLACK)
        if partition.width <= tol or not done < partition.work < most:
            return loss


def refine_towards_verdict(partition: Partition, is_last: bool = False) -> None:
    """Split boxes for as long as it seems that the bounds could come to lie on one side of the partition's limit.

    In the last round no call can help any more, so it is enough that the exact envelopes seem to lie on one side.
    """
    most, done = min(VERDICT_EFFORT_FACTOR * _final_work(partition), MAX_WORK), 0
    while partition.limit and not partition.side and done < partition.work < most:
        reached = np.array(partition.sampled_bounds())
        losses = (partition.bounds - reached) * _remaining_loss_fraction(partition, most)
        if not partition.limit.side(*(reached if is_last else reached + OPTIMISM * losses)):
            return
        partition.refine(min(3 * (done := partition.work), most), FINAL_SLACK)


def _remaining_loss_fraction(partition: Partition, work: float) -> float:
    """Estimate the fraction of the partition's loss that would remain once its total work reached `work`.

    The loss is proportional to the side of the boxes that lie along the limit-state surface.
    """
    growth = 1 + max(work - partition.work, 0) / WORK_PER_BOX / max(len(partition.boxes), 1)
    return growth ** (-1 / max(partition.law.dimension - 1, 1))


def convolve_towards_verdict(
    problem: Problem, cones: Cones, rough: ConvolutionBounds, reached: tuple[float, float], limit: Limit
) -> ConvolutionBounds:
    """Return convolution bounds, recomputed with more effort for as long as deciding `limit` seems within reach.

    `reached` estimates the bounds from the exact envelopes, which already lie on one side of the limit.
    """
    found, effort, most = (
        rough,
        round_effort(len(cones.z)),
        VERDICT_EFFORT_FACTOR * final_effort(len(cones.z), problem.law),
    )
    while effort < most and not limit.side(found.lower, found.upper):
        losses = np.subtract([found.lower, found.upper], reached) * (effort / most) ** (1 / 3)
        if not limit.side(*reached + OPTIMISM * losses):
            break
        effort = min(EFFORT_GROWTH * effort, most)
        found = one_convolution_bound(problem, cones, effort, -limit.side(*reached), found)
    return found


def convolve_towards_tol(
    problem: Problem, cones: Cones, rough: ConvolutionBounds, limit: float, tol: float
) -> ConvolutionBounds:
    """Return convolution bounds, recomputed with more effort for as long as the width `tol` seems within reach.

    `limit` is the width from the exact envelopes, which no effort can improve on. Here it is not the user's limit on
    the answer.
    """
    found, effort, most = rough, round_effort(len(cones.z)), final_effort(len(cones.z), problem.law)
    while effort < most and found.width > tol:
        # The loss falls about as the inverse cube root of the effort. Infinite bounds say nothing about it.
        loss = (found.width - limit) * (effort / most) ** (1 / 3) if found.width < math.inf else 0
        if limit + OPTIMISM * loss > tol:
            break
        effort = min(EFFORT_GROWTH * effort, most)
        found = convolution_bounds(problem, problem.on_cells, cones, effort)
    return found


def final_convolution_bounds(problem: Problem, cones: Cones) -> ConvolutionBounds:
    """Return the convolution bounds computed with the full effort of a last round."""
    return convolution_bounds(problem, problem.on_cells, cones, final_effort(len(cones.z), problem.law))


def _final_work(partition: Partition) -> int:
    """Return the total work allowed on this partition in a last round."""
    return work_for(len(partition.cones.values), partition.law.dimension, FINAL_WORK)
