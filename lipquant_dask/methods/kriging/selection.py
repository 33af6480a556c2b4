"""Model selection: find the transformations and the kernel under which the evaluations are likeliest."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...common.arrays import Floats
from ..predictor.kernel import COLD_START_STEPS, WARM_START_STEPS, Kernel, fit_hyperparameters
from ..predictor.scales import ArcsinhScale, FeatureScale, LogScale, ReciprocalScale, RobustScale, Scale
from ..predictor.surface import MAX_FIT_POINTS, Surface, TrainingData

#: The reported range counts the nugget as error, so the nugget must be able to become almost zero.
MIN_NUGGET = 1e-12
#: Inputs are scaled linearly up to this many spreads from their median, which a normal input never exceeds.
OUTLIER_SPREADS = 12
#: Trying every transformation is costly, so it is repeated only when the evaluations have grown by this factor.
RESTART_GROWTH = 1.3
#: Each nonzero coefficient of the kernel's linear combinations costs this much log likelihood, as in Akaike's
#: criterion. In many inputs they could otherwise fit anything.
COEFFICIENT_PENALTY = 1.0
#: A reciprocal scale predicts a pole, beyond which f is as good as infinite. Fewer values could favour it by chance.
MIN_VALUES_FOR_A_POLE = 10


class _Fit(NamedTuple):
    """One candidate model, with its penalised negative log posterior `loss`."""

    loss: float
    #: These are the keys of the transformations of the inputs and of the values.
    scales: tuple[int, int]
    kernel: Kernel


class Fitted(NamedTuple):
    """A fitted surface with its loss, by which fits to the same evaluations are compared."""

    surface: Surface
    #: This is the penalised negative log likelihood, in the units of the values themselves.
    loss: float


def fit_surface(
    features: Callable[[Floats], Floats],
    z: Floats,
    values: Floats,
    level: float,
    start: Floats | None,
    learns: bool = True,
    trend: Callable[[Floats], Floats] | None = None,
) -> Fitted:
    """Fit a Gaussian process, choosing the transformations of the inputs and values and the kernel by likelihood.

    `start` is an earlier `Surface.start`. It holds the number of evaluations at the last full search, the keys of the
    two transformations, whether the kernel is Gaussian, and the kernel's hyperparameters. If `learns` is false and
    `start` is usable, that kernel is kept unchanged and the loss is infinite. `trend` is as in `TrainingData`.
    """
    choices = scaled_data(features, z, values, level, trend)

    def fit(scales: tuple[int, int], kernel: Kernel, steps: int) -> _Fit:
        loss, learnt = fit_hyperparameters(*choices[scales].fit_subset, kernel, steps, MIN_NUGGET)
        loss += COEFFICIENT_PENALTY * np.count_nonzero(learnt.combinations)
        return _Fit(np.nan_to_num(loss - choices[scales].log_jacobian, nan=np.inf), scales, learnt)

    def initial_guesses(scales: tuple[int, int]) -> list[Kernel]:
        """Return the starting kernels: long length scales, short ones, and long ones with no linear combinations."""
        smooth, wavy = Kernel.initial_guesses(*choices[scales].fit_subset)
        return [smooth, wavy, smooth._replace(combinations=0 * smooth.combinations)]

    fits, count_at_restart = [], 0.0
    is_usable = start is not None and len(start) == 4 + len(initial_guesses((0, 0))[0].packed())
    if start is not None and is_usable and (scales := (int(start[1]), int(start[2]))) in choices:
        if not learns:
            return Fitted(Surface(choices[scales], Kernel.unpacked(start[4:], bool(start[3])), level, start), np.inf)
        fits = [fit(scales, Kernel.unpacked(start[4:], gaussian), WARM_START_STEPS) for gaussian in (False, True)]
        count_at_restart = start[0]
    if len(values) >= RESTART_GROWTH * count_at_restart:
        trials = [
            fit(scales, initial_guesses(scales)[-1]._replace(gaussian=True), 2 * WARM_START_STEPS) for scales in choices
        ]
        first, second = sorted(trials, key=lambda each: each.loss)[:2]
        fits += [fit(each.scales, each.kernel, COLD_START_STEPS) for each in (first, second)]
        fits += [fit(first.scales, guess, COLD_START_STEPS) for guess in initial_guesses(first.scales)]
        count_at_restart = len(values)
    best = min(fits, key=lambda each: each.loss)
    start = np.hstack([count_at_restart, best.scales, best.kernel.gaussian, best.kernel.packed()])
    return Fitted(
        Surface(choices[best.scales], best.kernel, level, start), best.loss * max(len(values) / MAX_FIT_POINTS, 1)
    )


def scaled_data(
    features: Callable[[Floats], Floats],
    z: Floats,
    values: Floats,
    level: float,
    trend: Callable[[Floats], Floats] | None,
) -> dict[tuple[int, int], TrainingData]:
    """Return the evaluations under each pair of transformations, by the keys of those of the inputs and the values."""
    pairs = itertools.product(input_scales(features(z)).items(), value_scales(values, level).items())
    return {
        (i, j): TrainingData(z, values, FeatureScale(of_inputs, features), of_values, trend)
        for (i, of_inputs), (j, of_values) in pairs
    }


def input_scales(z: Floats) -> dict[int, Scale]:
    """Return the candidate transformations of the inputs by key: linear, and logarithmic if any input allows it."""
    plain, logarithmic = RobustScale(z, OUTLIER_SPREADS), LogScale(z)
    return {0: plain, 1: logarithmic} if (logarithmic.columns & (np.ptp(z, axis=0) > 0)).any() else {0: plain}


def value_scales(values: Floats, level: float) -> dict[int, Scale]:
    """Return the candidate transformations of the values by key.

    They are linear and arcsinh, and also logarithmic and reciprocal if the values and the level all have one sign.
    """
    gaps = np.abs(values - level)
    scales: dict[int, Scale] = {
        0: RobustScale(values, outlying=1e6),
        1: ArcsinhScale(level, np.quantile(gaps[gaps > 0], 0.4)),
    }
    if LogScale(np.append(values, level)).columns:
        scales[2] = LogScale(np.append(values, level))
        scales |= {3: ReciprocalScale(np.append(values, level))} if len(values) >= MIN_VALUES_FOR_A_POLE else {}
    return scales
