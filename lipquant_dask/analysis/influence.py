"""Where the tail is, which inputs drive it, and which broke its stated slopes.

These are estimates, and no bound rests on them.
"""

import itertools
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import LARGEST, Floats
from ..methods.kriging.kriging import Kriging
from ..methods.kriging.selection import fit_surface
from ..methods.kriging.simulation import simulate
from ..methods.kriging.validation import Validation
from ..problem.lipschitz import slope_range
from ..problem.subset_simulation import Tail
from ..record import DesignPoint, Influence, Record
from .design_points import regions

DRAWS = 40_000
#: Each input's law is cut at these ranks.
CUTS = special.ndtr(np.linspace(-3, 3, 13))
#: Nothing is said from fewer draws in the tail, or if the predictor's error is over this part of the values' spread.
FEWEST_IN_THE_TAIL, WORST_ERROR = 100, 0.4


class Analysis(NamedTuple):
    influences: tuple[Influence, ...] = ()
    design_points: tuple[DesignPoint, ...] = ()


@lru_cache(maxsize=1)
def analyse(result: Record) -> Analysis:
    """From a surface through the result's evaluations. It is empty where that cannot be trusted."""
    question, values = result.question, result.values.clip(-LARGEST, LARGEST)
    level = question.level(result.value)
    if result.law is None or len(values) < 10 or not abs(level) < LARGEST or values.min() == values.max():
        return Analysis()
    law, rng = result.problem(question, result.law, None, None, Kriging.own_tail_mass).law, np.random.default_rng(0)
    if not law.has_draws:
        return Analysis()
    plain = law.draw(rng, DRAWS)
    inputs, earlier = ~law.seeds | law.seeds.all(), Validation(len(result.names), result.response)
    earlier.recall(result.plans)
    if len(values) < len(result.names) + 10 and earlier.fit is None:
        return Analysis()
    surface = fit_surface(law, result.points, values, level, earlier.fit)
    if not np.median(np.abs(surface.left_out - values)) < WORST_ERROR * np.abs(values - np.median(values)).mean():
        return Analysis()
    tail = simulate(law, surface, question, DRAWS // 4, rng)
    sign = 1 if tail.mass @ (tail.guess > level) <= 0.5 else -1
    if np.count_nonzero(rare := (tail.guess > level) == (sign > 0)) < FEWEST_IN_THE_TAIL:
        return Analysis()
    weights, scores = tail.mass[rare] / tail.mass[rare].sum(), None if tail.scores is None else tail.scores[rare]
    tail = Tail(tail.z[rare], tail.guess[rare], weights, scores=scores)
    found = regions(law, tail, lambda x: sign * (surface.shifted(x, 0) - level), plain)
    named = (dict(itertools.compress(result.inputs(each.point).items(), inputs)) for each in found)
    return Analysis(
        tuple(sorted(itertools.compress(_influences(result, plain, tail), inputs), key=lambda each: -each.share)),
        tuple(DesignPoint(point, each.distance, each.share) for point, each in zip(named, found, strict=True)),
    )


def _influences(result: Record, plain: Floats, tail: Tail) -> list[Influence]:
    """An input's share is that of the divergence of its law in the tail from its own law.

    For a plane in normal inputs these are close to FORM's importance factors. They also see an input that drives the
    tail at both its ends.
    """
    divergences = np.array([_divergence(*columns, tail.mass) for columns in zip(plain.T, tail.z.T, strict=True)])
    usual, there = np.median(plain, axis=0), np.quantile(tail.z, 0.5, axis=0, weights=tail.mass, method="inverted_cdf")
    for axis in (axis for axis, texts in enumerate(result.choices) if texts):
        usual[axis], there[axis] = _commonest(plain[:, axis], None), _commonest(tail.z[:, axis], tail.mass)
    columns = (divergences / (divergences.sum() or 1)).tolist(), *(result.inputs(x).values() for x in (usual, there))
    return [Influence(*row) for row in zip(result.names, *columns, strict=True)]


def _commonest(column: Floats, weights: Floats | None) -> float:
    values, which = np.unique(column, return_inverse=True)
    return float(values[np.bincount(which, weights).argmax()])


def likeliest_misstated(result: Record) -> str | None:
    """For a refuted bound on each slope: the input whose mean slope lies furthest beyond its own, in words."""
    points, values = result.points, result.values
    if not isinstance(result.lipschitz, tuple) or len(values) <= len(result.names) + 1:
        return None
    spread = np.where(np.ptp(points, axis=0) > 0, points.std(axis=0), np.inf)
    slopes = np.linalg.lstsq((points - points.mean(axis=0)) / spread, values - values.mean())[0] / spread
    least, most = np.array([slope_range(entry) for entry in result.lipschitz]).T
    excess = np.maximum(least - slopes, slopes - most).clip(0) * points.std(axis=0)
    if not excess[k := int(excess.argmax())] > 0:
        return None
    return (
        f"The likeliest input is {result.names[k]}: over all the calls its mean slope is {slopes[k]:.3g}, and it was "
        f"stated to lie from {least[k]:g} to {most[k]:g}."
    )


def _divergence(plain: Floats, in_tail: Floats, weights: Floats) -> float:
    """Kullback and Leibler's, less what the noise of the draws would give."""
    few = len(np.unique(plain[:1_000])) < 30  # Then a rare value may lie beyond every rank that is cut at.
    cuts = np.unique(plain if few else np.quantile(plain, CUTS, method="inverted_cdf"))
    own = np.bincount(np.searchsorted(cuts, plain), minlength=len(cuts) + 1).clip(1) / len(plain)
    there = np.bincount(np.searchsorted(cuts, in_tail), weights, len(cuts) + 1)
    return max(float(special.rel_entr(there, own).sum() - len(cuts) / 2 * (weights @ weights)), 0.0)
