"""Which inputs drive the tail, or broke their stated slopes. These are estimates, and no bound rests on them."""

from __future__ import annotations

import itertools
import math

import numpy as np
from scipy import special

from ..arrays import Floats
from ..bounds.subset_simulation import subset_simulation
from ..problem.lipschitz import slope_range
from ..record import Influence, Record
from .predictor import Predictor

DRAWS = 40_000
#: Each input's law is cut at these ranks.
CUTS = special.ndtr(np.linspace(-3, 3, 13))
#: Nothing is said from fewer draws in the tail, or if the predictor's error is over this part of the values' spread.
FEWEST_IN_THE_TAIL, WORST_ERROR = 200, 0.5


def influence(result: Record) -> list[Influence]:
    """The strongest first. An input's share is that of the divergence of its law in the tail from its own law.

    For a plane in normal inputs these are close to FORM's importance factors. They also see an input that drives the
    tail at both its ends.
    """
    question, values = result.question, result.values
    law, level = result.problem(question, result.law, None).law, question.level(result.value)
    if len(values) < len(result.names) + 10 or not math.isfinite(level):
        return []
    inputs = ~law.seeds | law.seeds.all()
    fit = Predictor(result.points[:, inputs], values, level)
    values, surface = fit.values, fit.surface
    if not np.median(np.abs(surface.left_out - values)) < WORST_ERROR * np.median(np.abs(values - np.median(values))):
        return []
    plain = law.draw(rng := np.random.default_rng(0), DRAWS)
    if law.has_normal_scores:
        z, guess, mass, *_ = subset_simulation(
            law, lambda z: surface(law.to_inputs(z)[:, inputs]), question, DRAWS // 2, rng
        )
        x = law.to_inputs(z)
    else:
        x, guess, mass = plain, surface(plain[:, inputs]), np.full(DRAWS, 1 / DRAWS)
    above = guess > level
    rare = above if mass @ above <= 0.5 else ~above
    if np.count_nonzero(rare) < FEWEST_IN_THE_TAIL:
        return []
    x, weights = x[rare], mass[rare] / mass[rare].sum()
    divergences = np.array([_divergence(*columns, weights) for columns in zip(plain.T, x.T, strict=True)])
    usual, there = np.median(plain, axis=0), np.quantile(x, 0.5, axis=0, weights=weights, method="inverted_cdf")
    rows = zip(
        result.names, (divergences / (divergences.sum() or 1)).tolist(), usual.tolist(), there.tolist(), strict=True
    )
    return sorted((Influence(*row) for row in itertools.compress(rows, inputs)), key=lambda each: -each.share)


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
    cuts = np.unique(np.quantile(plain, CUTS, method="inverted_cdf"))
    own = np.bincount(np.searchsorted(cuts, plain), minlength=len(cuts) + 1).clip(1) / len(plain)
    there = np.bincount(np.searchsorted(cuts, in_tail), weights, len(cuts) + 1)
    return max(float(special.rel_entr(there, own).sum() - len(cuts) / 2 * (weights @ weights)), 0.0)
