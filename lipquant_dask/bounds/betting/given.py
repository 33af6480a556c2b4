"""The user's own Monte Carlo runs (`known_drawn`), as the first block of draws for the confidence interval.

The rows are first tested for goodness of fit to the input distribution.
"""

from dataclasses import replace

import numpy as np
from scipy import stats

from ...common.arrays import Floats, row_keys
from ...problem.problem import Problem
from .block import Block
from .outcomes import Outcomes

#: The rows are refused if a goodness-of-fit test rejects the input distribution at this significance level.
SIGNIFICANCE_LEVEL = 1e-6
#: The size of the reference sample that the rows are compared with, and the fewest rows whose correlations are tested.
REFERENCE_DRAWS, FEWEST_ROWS = 20_000, 30


def given_block(problem: Problem, block: Block, values: Floats, outcomes: Outcomes, own: set[bytes]) -> Block:
    """Return `block`, which holds the user's draws, with their `values` and the errors allowed for those.

    Raise ValueError if the rows are plainly not fresh draws from the input distribution. `own` holds the keys of the
    points that the method has drawn itself.
    """
    points, draws = block.draws, problem.law.draw(np.random.default_rng(0), REFERENCE_DRAWS)
    if len(set(row_keys(draws))) == REFERENCE_DRAWS and not own.isdisjoint(row_keys(points)):
        raise ValueError("known holds calls that the journal has scored already. Leave those out, or known_drawn.")
    for axis, (theirs, true) in enumerate(zip(points.T, problem.lattice.written(draws).T, strict=True)):
        # A fixed or discrete input may have been written with fewer digits, so snap it to the nearest true value.
        places = np.unique(true)
        theirs = places[np.abs(theirs[:, None] - places).argmin(axis=1)] if len(places) < 200 else theirs
        if stats.ks_2samp(theirs, true, method="asymp").pvalue < SIGNIFICANCE_LEVEL / problem.d:
            raise ValueError(
                f"known_drawn says that the rows of known are draws from the distribution, but input {axis + 1} does "
                "not follow it. Check the distribution and the order of the columns, or leave known_drawn out."
            )
    _check_dependence(points, draws)
    return replace(block, given=np.array([values, outcomes.errors(values)]))


def _check_dependence(points: Floats, draws: Floats) -> None:
    """Raise if the rank correlation of two continuous inputs differs between `points` and the reference `draws`."""
    axes = [j for j, column in enumerate(draws.T) if len(np.unique(column)) > REFERENCE_DRAWS / 2]
    if len(axes) < 2 or len(points) < FEWEST_ROWS:
        return
    orders = np.sort(draws[:, axes], axis=0).T
    theirs, true = (
        np.transpose([np.searchsorted(order, x[:, j]) for order, j in zip(orders, axes, strict=True)]) / REFERENCE_DRAWS
        - 0.5
        for x in (points, draws)
    )
    mean = true.T @ true / REFERENCE_DRAWS
    error = np.sqrt(((true**2).T @ true**2 / REFERENCE_DRAWS - mean**2) * (1 / len(points) + 1 / REFERENCE_DRAWS))
    scores = np.triu(np.abs(theirs.T @ theirs / len(points) - mean) / error, 1)
    if scores.max() > stats.norm.isf(SIGNIFICANCE_LEVEL / len(axes) ** 2) + 1:
        i, j = np.unravel_index(scores.argmax(), scores.shape)
        raise ValueError(
            f"known_drawn says that the rows of known are draws from the distribution, but inputs {axes[i] + 1} and "
            f"{axes[j] + 1} do not have its correlation. Check the distribution, or leave known_drawn out."
        )
