"""Bounds for many inputs, computed from the probability distribution of the Lipschitz cones.

A cone is the bound on f that one evaluation and the Lipschitz constant give. Its height is built from one term for each
of the d inputs. A `Partition` takes the worst case on each box, with all d terms at their worst at once, although the
spread of a sum of d independent terms grows only as sqrt(d). Here the terms' distributions are convolved instead. If
the input distribution is a table of samples, the cones are simply evaluated at its rows.
"""

from typing import NamedTuple

import numpy as np

from ...common.arrays import EPS, Floats, just_below
from ...problem.lipschitz import Lipschitz
from ...problem.problem import Problem
from ...problem.questions import Quantile
from ...problem.questions.bracket import LEAST
from ..evidence import Cones
from ..rows import Rows
from ..upper_envelope import UpperEnvelope
from .side import Side

#: With at least this many inputs, the convolution bounds are usually narrower than those of a `Partition`.
MANY_INPUTS = 5
#: These limit the cost for a table of samples, in evaluations of one cone at one row. The first is the limit per unit
#: of effort, and the second is the limit for a plot of the distribution function.
PAIRS_PER_EFFORT, PAIRS_PER_PLOT = 2e6, 100_000_000


class ConvolutionBounds(NamedTuple):
    """The lower and upper bounds on the answer that the convolution method gives."""

    lower: float
    upper: float
    #: This estimates how much of the width is discretization error, which more calls of f cannot remove.
    rounding: float = 0.0

    @property
    def width(self) -> float:
        return self.upper - self.lower


def has_convolution_bounds(problem: Problem) -> bool:
    """Return whether these bounds apply, which needs a product distribution or a table of samples.

    A distribution that the user defines need not be either.
    """
    return problem.law.is_product or problem.law.samples is not None


def convolution_bounds(problem: Problem, bound: Lipschitz, cones: Cones, effort: float) -> ConvolutionBounds:
    """Return both bounds on the answer, by convolution or from a table's rows. `effort` scales the time spent."""
    if problem.law.samples is not None:
        bracket = Rows(problem, bound, cones, PAIRS_PER_EFFORT * effort).bracket
        return ConvolutionBounds(bracket.lower, bracket.upper)
    lower, upper = (Side(problem, problem.question, bound, cones, sign, effort) for sign in (-1, 1))
    return ConvolutionBounds(lower.bound(), upper.bound(), lower.rounding + upper.rounding)


def one_convolution_bound(
    problem: Problem, cones: Cones, effort: float, sign: int, others: ConvolutionBounds
) -> ConvolutionBounds:
    """Return the bounds `others` with the upper bound recomputed, or the lower bound if `sign` is -1."""
    bound = Side(problem, problem.question, problem.on_cells, cones, sign, effort).bound()
    return others._replace(upper=bound) if sign > 0 else others._replace(lower=bound)


def cdf_bounds_by_convolution(
    problem: Problem, cones: Cones, levels: Floats, alpha: float, effort: float
) -> tuple[Floats, Floats]:
    """Return lower and upper bounds on P(f <= level), for each of the increasing `levels`.

    The bounds are tightest near the `alpha`-quantile.
    """
    law, bound, proved = problem.law, problem.on_cells, []
    # The event f > level is the same as -f <= the next double below -level.
    for sign, marks in ((1, levels), (-1, just_below(-levels[::-1]))):
        if law.samples is None:
            side = Side(problem, Quantile(alpha), bound, cones, sign, effort)
            proved.append(side.masses(np.append(marks, np.inf), LEAST)[:-1].cumsum() - law.doubt)
        else:
            some = slice(None, None, len(cones.z) * law.samples // PAIRS_PER_PLOT + 1)
            heights = UpperEnvelope.of(bound, sign, cones).take(some)(law.rows)
            order = np.argsort(heights)
            masses = np.append(0, law.row_masses[LEAST, order].cumsum()) * (1 - law.samples * EPS)
            proved.append(masses[np.searchsorted(heights[order], marks, "right")])
    return proved[0], 1 - proved[1][::-1]
