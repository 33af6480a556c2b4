"""The surrogate of a coarse model, which serves the fit of f as a trend if the calls of f show that the two agree.

The fit of f is then a multiple of the trend plus a Gaussian process, the discrepancy, as in Kennedy and O'Hagan,
"Predicting the output from a complex computer code when fast approximations are available" (2000).
"""

import itertools
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ...common.arrays import Floats, row_keys
from ...laws.base import Law
from ...problem.evaluations import Evaluations
from ...problem.formulas.tree import Node
from ..predictor.kernel import Kernel, fit_isotropic
from ..predictor.scales import RobustScale
from ..predictor.surface import CENTRES, MAX_FIT_POINTS, Surface
from .coarse_sample import ImportanceSample, sample_key
from .gaps import MIN_DISTINCT_VALUES
from .screening import screen
from .selection import COEFFICIENT_PENALTY, MIN_NUGGET, Fitted, fit_surface, scaled_data

Trend = Callable[[Floats], Floats]

#: The surrogate of the coarse model is conditioned on up to this many of its calls.
MAX_CENTRES = 2_000
#: A call is left out if it lies this many times as far from the median as three quarters of the calls do. Such calls
#: come from searches for unseen regions, and would spoil the fit.
FAR_FACTOR = 1.4
#: A length scale for each input is tried only with more than this many calls for each.
CALLS_PER_LENGTH_SCALE = 3
#: The trend is used if it explains this fraction of the variance of f's values, and if the t statistic of its slope is
#: at least this. By chance, an unrelated model passes about once in a thousand times.
MIN_EXPLAINED, MIN_T_STATISTIC = 0.5, 5.0


def coarse_record(evaluations: Evaluations) -> Mapping[str, Any]:
    """Return the latest record of a coarse model's values, which is empty if there is none."""
    return next(reversed(evaluations.table.records_of("coarse")), {})


def coarse_sample(evaluations: Evaluations, response: str | None, question: str) -> ImportanceSample | None:
    """Return the sample with which the coarse model's run checked this question, unless one of its calls failed."""
    problem, samples = evaluations.problem, coarse_record(evaluations).get("samples", {})
    if not (stored := samples.get(sample_key(response, question))):
        return None
    sample = ImportanceSample(problem.law, stored)
    return None if any(np.isnan(coarse_values(evaluations, x, sample.rows)).any() for x in problem.outputs) else sample


def coarse_values(evaluations: Evaluations, output: Node, z: Floats) -> Floats:
    """Return the coarse model's `output` at the points z, with NaN where it has not been called."""
    record = coarse_record(evaluations)
    by_key = _by_key(record["points"], record["outputs"][str(output)])
    return np.array([by_key.get(key, np.nan) for key in evaluations.keys(z)])


@lru_cache(maxsize=8)
def _by_key(points: tuple[float, ...], outputs: tuple[float, ...]) -> dict[bytes, float]:
    return dict(zip(row_keys(np.reshape(points, (len(outputs), -1))), outputs, strict=True))


def coarse_trend(evaluations: Evaluations, output: Node, z: Floats, values: Floats) -> Trend | None:
    """Return the surrogate of the coarse model's `output`, or None unless it follows f's `values` at the points z.

    Under an `ImportanceSample`, the surrogate is needed only where the coarse model has no real value.
    """
    record, is_finite, problem = coarse_record(evaluations), np.isfinite(values), evaluations.problem
    if str(output) not in record.get("outputs", ()) or len(np.unique(values[is_finite])) < 3:
        return None
    own = tuple(problem.completed(np.zeros((1, problem.model_inputs)))[0, problem.model_inputs :])
    law = problem.law.whole if isinstance(problem.law, ImportanceSample) else problem.law
    surrogate = partial(_surrogate_of, law, own, record["points"], record["outputs"][str(output)])

    def real_where_known(z: Floats) -> Floats:
        real = coarse_values(evaluations, output, z)
        if (is_unknown := np.isnan(real)).any():
            real[is_unknown] = fitted(z[is_unknown]) if (fitted := surrogate()) else np.median(values[is_finite])
        return real

    if not (trend := surrogate() if law is problem.law else real_where_known):
        return None
    predicted, observed = (RobustScale(each)(each) for each in (trend(z[is_finite]), values[is_finite]))
    explained = np.corrcoef(predicted, observed)[0, 1] ** 2 if np.ptp(predicted) else 0.0
    is_significant = explained * (len(observed) - 2) >= MIN_T_STATISTIC**2 * (1 - explained)
    return trend if explained >= MIN_EXPLAINED and is_significant else None


@lru_cache(maxsize=8)
def _surrogate_of(
    law: Law, own: tuple[float, ...], points: tuple[float, ...], outputs: tuple[float, ...]
) -> Trend | None:
    """Fit the coarse model's `outputs` at the flattened `points`. `own` has values for a formula's own inputs."""
    x, values = np.reshape(points, (len(outputs), -1)), np.array(outputs)
    distances = np.linalg.norm(RobustScale(x)(x) * law.numbers[: x.shape[1]], axis=1)
    is_near = distances <= FAR_FACTOR * np.quantile(distances, 0.75)
    z, values = np.hstack([x, np.tile(own, (len(x), 1))])[is_near], values[is_near]
    if len(np.unique(values)) < MIN_DISTINCT_VALUES:
        return None
    level = float(np.median(values))
    kept = screen(law, z, values, level, []) & (np.arange(z.shape[1]) < z.shape[1] - len(own))
    return fit_sparingly(lambda x: law.features(x, kept), z, values, level, None, most_centres=MAX_CENTRES).surface


def fit_sparingly(
    features: Callable[[Floats], Floats],
    z: Floats,
    values: Floats,
    level: float,
    start: Floats | None,
    learns: bool = True,
    trend: Trend | None = None,
    most_centres: int = CENTRES,
) -> Fitted:
    """Fit as `fit_surface` does, but with one length scale for all inputs, unless the calls justify one for each.

    A discrepancy is fitted to far fewer calls than there may be inputs, and a length scale for each would overfit.
    """
    choices, fits = scaled_data(features, z, values, level, trend), []
    d, share = choices[0, 0].x.shape[1], max(len(values) / MAX_FIT_POINTS, 1)
    for (scales, data), gaussian in itertools.product(choices.items(), (False, True)):
        loss, kernel = fit_isotropic(*data.fit_subset, gaussian, MIN_NUGGET)
        fits.append((float(np.nan_to_num(loss - data.log_jacobian, nan=np.inf)), scales, kernel))
    loss, scales, kernel = min(fits, key=lambda each: each[0])
    own_start = np.hstack([0, scales, kernel.gaussian, kernel.packed()])
    if len(values) > CALLS_PER_LENGTH_SCALE * d:
        surface, free_loss = fit_surface(features, z, values, level, start, learns, trend)
        if (free_loss := free_loss / share + COEFFICIENT_PENALTY * (d - 1)) < loss:
            loss, own_start, scales = free_loss, surface.start, (int(surface.start[1]), int(surface.start[2]))
            kernel = Kernel.unpacked(own_start[4:], bool(own_start[3]))
    return Fitted(Surface(choices[scales], kernel, level, own_start, most_centres), loss * share)
