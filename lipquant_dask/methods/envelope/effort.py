"""How hard to work on the partition. Little is needed to steer, and much only when the run may end."""

import math

import numpy as np

from ...bounds.by_law import ByLaw, bounds_by_law, one_bound_by_law
from ...bounds.evidence import Cones
from ...bounds.partition import Partition
from ...laws.base import Law
from ...problem.problem import Problem
from ...questions.limit import Limit

#: Work for each evaluation: in every round, and in the last. And the most in all, which bounds the memory.
ROUND_WORK, FINAL_WORK, MOST_WORK = 1_000, 12_000, 24_000_000
#: The last round stops splitting when the bounds are this near their limits, as a part of their width.
FINAL_SLACK = 3e-3
#: The loss is only extrapolated, so `tol` is tried for if this part of it would fit. Short runs save 5% of the calls.
OPTIMISM = 0.9
#: About the work that each box of a fine partition has cost, which tells how many boxes more work would buy.
WORK_PER_BOX = 15
#: The factor on the effort on bounds by law, each time that `tol` seems in reach.
MORE_EFFORT = 5
#: A verdict may have so many times the last round's effort, since it needs only one bound to go a little further.
FOR_A_VERDICT = 4
#: In a few inputs, those bounds are tried at the end if the partition's width is this many times its limit.
WORTH_A_TRY = 1.1


def round_effort(count: int) -> float:
    """On bounds by law, in every round. Rounds grow with the `count` of cones."""
    return min(0.4 + count / 300, 2)


def final_effort(count: int, law: Law) -> float:
    """More cones and more inputs need more boxes and longer grids. A table gets enough for all its rows."""
    for_cones = min(count / 200 + 0.1, max(count / 600, 1), 4)
    return 10_000 if law.samples else max(min(law.dimension**3 / 22 * for_cones, 60 * min(for_cones, 1)), 3)


def work_for(count: int, d: int, each: int) -> int:
    """In more dimensions boxes fit a cone's edge worse, so a few evaluations deserve more work each."""
    return min(each * (count + min(4 * count, 20 * 3 ** (d - 1), 600) + 5), MOST_WORK)


def finish(partition: Partition) -> None:
    partition.refine(_final_work(partition), FINAL_SLACK)


def try_for(partition: Partition, tol: float) -> float:
    """Split for as long as `tol` seems in reach. Returns the width that the boxes would still add at the end."""
    most = _final_work(partition)
    while True:
        (lower, upper), done = partition.sampled_bounds(), partition.work
        loss = max(partition.bracket.width - (upper - lower), 0) * _left_after(partition, most)
        if upper - lower + OPTIMISM * loss > tol:
            return loss
        partition.refine(min(3 * done, most), FINAL_SLACK)
        if partition.width <= tol or not done < partition.work < most:
            return loss


def try_to_decide(partition: Partition) -> None:
    """Split for as long as the verdict on its limit seems in reach."""
    most, done = min(FOR_A_VERDICT * _final_work(partition), MOST_WORK), 0
    while partition.limit and not partition.side and done < partition.work < most:
        reached = np.array(partition.sampled_bounds())
        losses = (partition.bounds - reached) * _left_after(partition, most)
        if not partition.limit.side(*reached + OPTIMISM * losses):
            return
        partition.refine(min(3 * (done := partition.work), most), FINAL_SLACK)


def _left_after(partition: Partition, work: float) -> float:
    """The part of the boxes' loss that would be left. It goes with the side of those that line the limit state."""
    growth = 1 + max(work - partition.work, 0) / WORK_PER_BOX / max(len(partition.boxes), 1)
    return growth ** (-1 / max(partition.law.dimension - 1, 1))


def try_to_decide_by_law(
    problem: Problem, cones: Cones, rough: ByLaw, reached: tuple[float, float], limit: Limit
) -> ByLaw:
    """Raise the effort for as long as the verdict seems in reach. The envelopes themselves have `reached` it."""
    found, effort, most = rough, round_effort(len(cones.z)), FOR_A_VERDICT * final_effort(len(cones.z), problem.law)
    while effort < most and not limit.side(found.lower, found.upper):
        losses = np.subtract([found.lower, found.upper], reached) * (effort / most) ** (1 / 3)
        if not limit.side(*reached + OPTIMISM * losses):
            break
        effort = min(MORE_EFFORT * effort, most)
        found = one_bound_by_law(problem, cones, effort, -limit.side(*reached), found)
    return found


def try_by_law_for(problem: Problem, cones: Cones, rough: ByLaw, limit: float, tol: float) -> ByLaw:
    """Raise the effort for as long as `tol` seems in reach. `limit` is the envelope's own width."""
    found, effort, most = rough, round_effort(len(cones.z)), final_effort(len(cones.z), problem.law)
    while effort < most and found.width > tol:
        # What the boxes add falls about as the cube root of the effort. Infinite bounds tell nothing of it.
        loss = (found.width - limit) * (effort / most) ** (1 / 3) if found.width < math.inf else 0
        if limit + OPTIMISM * loss > tol:
            break
        effort = min(MORE_EFFORT * effort, most)
        found = bounds_by_law(problem, problem.on_cells, cones, effort)
    return found


def finish_by_law(problem: Problem, cones: Cones) -> ByLaw:
    return bounds_by_law(problem, problem.on_cells, cones, final_effort(len(cones.z), problem.law))


def _final_work(partition: Partition) -> int:
    return work_for(len(partition.cones.values), partition.law.dimension, FINAL_WORK)
