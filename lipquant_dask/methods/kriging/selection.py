"""Model selection: the scales and the kernel under which the evaluations are likeliest."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...arrays import Floats
from ..predictor.kernel import COLD_STEPS, WARM_STEPS, Kernel, learn
from ..predictor.scales import Focus, Logarithmic, OfFeatures, Reciprocal, Robust, Scale
from ..predictor.surface import Data, Surface

#: A range counts the nugget as error, so it must be able to all but vanish.
LEAST_NUGGET = 1e-12
#: A rough f's noise is learnt from a few large errors, and so from as many evaluations as time allows.
LEARNT_FROM = 400
#: Inputs count in full up to so many spreads from the middle, which no normal one passes.
OUTLYING = 12
#: All scales are tried again whenever the evaluations have grown by this factor.
AFRESH = 1.3
#: By Akaike's criterion, what each entry of a kernel's combinations must gain. In many inputs they can fit anything.
PRICE = 1.0


class _Fit(NamedTuple):
    misfit: float
    #: The numbers of the scales of the inputs and of the values.
    scales: tuple[int, int]
    kernel: Kernel


class Fitted(NamedTuple):
    surface: Surface
    #: The negative logarithm of the likelihood, on the values' own scale.
    misfit: float


def fit_surface(
    features: Callable[[Floats], Floats],
    z: Floats,
    values: Floats,
    level: float,
    start: Floats | None,
    learns: bool = True,
) -> Fitted:
    """`start` is an earlier one's: the evaluations at the last fresh start, the two scales, the family and the kernel.

    Unless it `learns`, it keeps that kernel if it can.
    """
    pairs = itertools.product(_input_scales(features(z)).items(), value_scales(values, level).items())
    choices = {
        (i, j): Data(z, values, OfFeatures(of_inputs, features), of_values, LEARNT_FROM)
        for (i, of_inputs), (j, of_values) in pairs
    }

    def fit(scales: tuple[int, int], kernel: Kernel, steps: int) -> _Fit:
        misfit, learnt = learn(*choices[scales].to_learn_from, kernel, steps, LEAST_NUGGET)
        misfit += PRICE * np.count_nonzero(learnt.combinations)
        return _Fit(np.nan_to_num(misfit - choices[scales].log_jacobian, nan=np.inf), scales, learnt)

    def guesses(scales: tuple[int, int]) -> list[Kernel]:
        smooth, wavy = Kernel.guesses(*choices[scales].to_learn_from)
        return [smooth, wavy, smooth._replace(combinations=0 * smooth.combinations)]

    fits, fresh_at = [], 0.0
    is_usable = start is not None and len(start) == 4 + len(guesses((0, 0))[0].packed())
    if start is not None and is_usable and (scales := (int(start[1]), int(start[2]))) in choices:
        if not learns:
            return Fitted(Surface(choices[scales], Kernel.unpacked(start[4:], bool(start[3])), level, start), np.inf)
        fits = [fit(scales, Kernel.unpacked(start[4:], gaussian), WARM_STEPS) for gaussian in (False, True)]
        fresh_at = start[0]
    if len(values) >= AFRESH * fresh_at:
        trials = [fit(scales, guesses(scales)[-1]._replace(gaussian=True), 2 * WARM_STEPS) for scales in choices]
        first, second = sorted(trials, key=lambda each: each.misfit)[:2]
        fits += [fit(each.scales, each.kernel, COLD_STEPS) for each in (first, second)]
        fits += [fit(first.scales, guess, COLD_STEPS) for guess in guesses(first.scales)]
        fresh_at = len(values)
    best = min(fits, key=lambda each: each.misfit)
    start = np.hstack([fresh_at, best.scales, best.kernel.gaussian, best.kernel.packed()])
    return Fitted(
        Surface(choices[best.scales], best.kernel, level, start), best.misfit * max(len(values) / LEARNT_FROM, 1)
    )


def _input_scales(z: Floats) -> dict[int, Scale]:
    plain, logarithmic = Robust(z, OUTLYING), Logarithmic(z)
    return {0: plain, 1: logarithmic} if (logarithmic.columns & (np.ptp(z, axis=0) > 0)).any() else {0: plain}


def value_scales(values: Floats, level: float) -> dict[int, Scale]:
    gaps = np.abs(values - level)
    scales: dict[int, Scale] = {0: Robust(values, outlying=1e6), 1: Focus(level, np.quantile(gaps[gaps > 0], 0.4))}
    if Logarithmic(np.append(values, level)).columns:
        scales |= {2: Logarithmic(np.append(values, level)), 3: Reciprocal(np.append(values, level))}
    return scales
