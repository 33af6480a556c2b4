"""Sorting the calls into regimes, and fitting a surrogate to each.

A regime is a region in which f behaves in one way. A single smooth regression cannot represent a discontinuity, a
penalty value or a region of failed calls, so each of those gets its own regression (surface) and classifier (gate).
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...common.arrays import LARGEST, Bools, Floats, Ints, points_from_keys
from ...laws.base import Law
from ...problem.evaluations import Evaluations
from ...problem.formulas.tree import Node
from ...problem.problem import Problem
from ...problem.questions import Question
from ..predictor.classifier import Classifier
from ..predictor.scales import RobustScale
from ..predictor.surface import Surface
from .coarse import Trend, coarse_trend, fit_sparingly
from .gaps import HIGH, LOW, MIN_DISTINCT_VALUES, in_other_units, label_jumps
from .gradient_fit import fit_with_gradients, has_enough
from .mixture import Constant, Mixture, Regime
from .scores import inputs_at
from .screening import Subspace, screen
from .selection import OUTLIER_SPREADS, Fitted, fit_surface
from .validation import Validation

#: A call may belong to another regime if it lies more than this many standard deviations from the main surface.
OUTLIER_STDS = 5.0
#: In that test, a standard deviation is at least this fraction of the values' spread, so that a very close fit does not
#: take tiny errors for jumps.
MIN_RELATIVE_STD = 1e-4
#: Near a kink, a call moves to another regime if that regime predicts it with an error this many times smaller.
REASSIGN_ERROR_RATIO = 30
#: A split into regimes must gain this much log likelihood: a fixed penalty, and one for each call that it sets apart. A
#: split that falls short by `DISCARD_MARGIN` is not remembered for the next round.
SPLIT_PENALTY, PENALTY_PER_CALL, DISCARD_MARGIN = 12.0, 1.0, 30.0
#: In the likelihood of a constant regime, a repeated value is taken as predicted to within this fraction of the usual
#: spread.
REPEATED_VALUE_SPREAD = 1e-6
#: An unexpected regime is located well enough once it has two more calls than there are inputs, counting at most
#: `MAX_GATE_INPUTS` inputs. The attempt to locate it is given up after `GATE_PATIENCE` times as many calls.
MAX_GATE_INPUTS, GATE_PATIENCE = 40, 3
#: This fraction of the calls, the latest, is checked for jumps against a fit that leaves them out.
RECENT_FRACTION = 0.15
#: This many Monte Carlo draws estimate the median and the spread of the input distribution.
PILOT_DRAWS = 1_000
#: These are the regime labels of calls with no finite value: counted as in the tail, skipped, and counted as outside
#: the tail. They override the labels of jumps.
COUNTED, SKIPPED, SAFE = 3, 4, 5


class Calls(NamedTuple):
    """The evaluations to be sorted into regimes, with what is known of each."""

    z: Floats
    #: A failed call has NaN, or an infinity if it counts on one side. Infinities of the sign `failing_side` are in the
    #: tail.
    values: Floats
    failing_side: int
    #: `is_far` marks distant search points that fell on the predicted side, which would only spoil a regression.
    #: `is_recent` marks the latest calls.
    is_far: Bools
    is_recent: Bools
    min_ties_for_plateau: int
    #: A row of `gradients` is NaN if the call has none. `trend` is the surrogate of a coarse model that follows f.
    gradients: Floats
    trend: Trend | None


def min_ties_for_plateau(problem: Problem) -> int:
    """Return how many values must equal the level to show that f has a plateau there.

    If all inputs are discrete, one is enough, since each point has positive probability.
    """
    return 1 if problem.law.has_atoms.all() else 2


class Regimes:
    """The surrogate of one response: the calls sorted into regimes, with a regression and a classifier for each.

    `state` is plain data from which a fit is warm-started: pass an earlier fit's attribute `state`. If `inputs` is
    given, the fit uses only that many leading inputs, but still accepts points that have them all.

    Attributes
    ----------
    space : Subspace
        The inputs that screening kept.
    mixture : Mixture
        The fitted surrogate.
    labels : (n,) array
        Each call's regime, with 0 for the main one.
    skipped : Classifier or None
        A classifier that is positive where calls fail and are skipped.
    """

    #: This is the formula whose value `checked_mixture` predicts. It is None here, since this surrogate predicts f.
    checked_formula: Node | None = None

    def __init__(
        self, law: Law, calls: Calls, level: float, state: Mapping[str, Any], inputs: int | None = None
    ) -> None:
        self._calls, self._level, self._values = calls, level, calls.values.clip(-LARGEST, LARGEST)
        failures = np.select(
            [np.isnan(calls.values), calls.values == calls.failing_side * np.inf, np.isinf(calls.values)],
            [SKIPPED, COUNTED, SAFE],
        )
        self._has_value = failures == 0
        self._is_fitted = self._has_value & ~calls.is_far
        if not self._is_fitted.any():
            self._is_fitted = self._has_value
        jumps, usual = np.zeros_like(failures), self._values[_most_central(law, calls.z, self._has_value)]
        jumps[self._has_value] = label_jumps(self._values[self._has_value], usual, level)
        plain = np.where(self._is_fitted & (jumps == 0), self._values, np.nan)
        regimes = [jumps + failures == label for label in np.unique(jumps + failures) if label]
        needs_all_inputs = calls.trend is not None or has_enough(calls.gradients)
        kept = np.ones(calls.z.shape[1], bool) if needs_all_inputs else screen(law, calls.z, plain, level, regimes)
        kept[inputs or len(kept) :] = False
        self.space = Subspace(law, kept, narrows=inputs is None)
        self._z = self.space.narrowed(calls.z)
        self.state: dict[str, Any] = {"left out": np.packbits(~self.space.kept).tobytes().hex().rstrip("0")}
        self._previous_state = state if state.get("left out") == self.state["left out"] else {}

        by_units = np.zeros_like(jumps)
        by_units[self._is_fitted] = HIGH * in_other_units(self._values[self._is_fitted], level)
        jumps, surfaces = self._best_labelling(self._candidate_labels(jumps), by_units)
        self.labels = failures + self._label_far_calls(jumps, surfaces)
        for label in (label for label in (COUNTED, SAFE) if label in failures):
            surfaces[label] = Constant(float(self._values[failures == label][0]))
        fitted = [each for each in surfaces.values() if isinstance(each, Surface)]
        of_inputs, hints = self._gate_features(fitted), len(fitted)
        self._gates = gates = {int(k): self._fit_gate(k, of_inputs, hints) for k in np.unique(self.labels) if k > 0}
        self.surfaces = surfaces
        self.by_label = {label: Regime(surfaces[label], gates.get(label)) for label in surfaces}
        self.mixture, self.usual = Mixture(list(self.by_label.values()), 1.0), surfaces[0]
        self.skipped = gates.get(SKIPPED)
        #: These are the main surface's errors in the later half of the calls, in its inflated standard deviations.
        self.recent_errors = np.empty(0)

    @property
    def checked_mixture(self) -> Mixture:
        """Return the surrogate whose predictions real calls are compared with."""
        return self.mixture

    @property
    def relative_error(self) -> float:
        """Return the main surface's median leave-one-out error, as a fraction of the values' spread."""
        return 0.0 if isinstance(self.usual, Constant) else self.usual.relative_error

    def question_for(self, question: Question, values: Floats) -> Question:
        """Return the question to ask of the surrogate, with its threshold moved off any plateau of f."""
        return question.with_level_off_plateau(
            values[np.isfinite(values)].clip(-LARGEST, LARGEST), self._calls.min_ties_for_plateau
        )

    def undersampled_gates(self, level: float, rounds: Sequence[tuple[Mapping[str, Any], int]]) -> list[Classifier]:
        """Return the gates of unexpected regimes that have too few calls to be located.

        A regime is unexpected if one of its calls was skipped, or lies across `level` from the main surface. With few
        calls, it could be a small distant patch or a whole half-space. `rounds` has the `state` and the number of calls
        of each earlier round, so that a gate is given up once enough calls have been spent on it.
        """
        usual, needed = self.usual, min(self.space.law.dimension, MAX_GATE_INPUTS) + 2
        is_unexpected = (self.labels == SKIPPED) | ((usual(self._z) > level) != (self._values > level))
        return [
            gate
            for label, gate in self._gates.items()
            if (members := self.labels == label).sum() < needed
            and (members & is_unexpected).any()
            and sum(size for state, size in rounds if f"gate {label}" in state) < GATE_PATIENCE * needed
        ]

    def _warm_start(self, name: str) -> Floats | None:
        """Return the hyperparameters that the previous fit stored under this name, or None."""
        return np.array(self._previous_state[name], float) if name in self._previous_state else None

    def _candidate_labels(self, jumps: Ints) -> Ints:
        """Return candidate regime labels: the `jumps`, extended to other calls that seem not to be of the main regime.

        Those are recent or formerly separated calls that the main surface cannot predict when it is fitted without
        them, or that another regime predicts far better.
        """
        jumps, values = jumps * self._is_fitted, self._values
        to_check = self._calls.is_recent | np.isin(values, self._previous_state.get("apart", ()))
        to_check &= self._is_fitted & (jumps == 0)
        outliers, errors, misses = to_check, np.zeros(len(values)), np.zeros(len(values))
        while outliers.any():
            if not (usual := self._refit_with_old_kernel("usual", self._is_fitted & (jumps == 0) & ~outliers)):
                return jumps
            errors[outliers] = _standardised_errors(usual, self._z[outliers], values[outliers])
            misses[outliers] = np.abs(usual(self._z[outliers]) - values[outliers])
            if (still := outliers & (np.abs(errors) > OUTLIER_STDS)).sum() == outliers.sum():
                break
            outliers = still
        jumps = np.where(outliers, np.where(errors > 0, HIGH, LOW), jumps)
        for label in HIGH, LOW:
            if other := self._refit_with_old_kernel(f"regime {label}", jumps == label):
                jumps[to_check & (jumps == 0) & (REASSIGN_ERROR_RATIO * np.abs(other(self._z) - values) < misses)] = (
                    label
                )
        return jumps

    def _refit_with_old_kernel(self, name: str, rows: Bools) -> Surface | None:
        """Fit these rows with the kernel stored under `name`. Return None if there is none, or too few values."""
        if (start := self._warm_start(name)) is None or len(np.unique(self._values[rows])) < MIN_DISTINCT_VALUES:
            return None
        return self._surface_for(rows, start, learns=False).surface

    def _surface_for(self, rows: Bools, start: Floats | None, learns: bool = True) -> Fitted:
        """Fit a surface to these rows: with their gradients if they have enough, and else about the trend, if any."""
        z, values, gradients = self._z[rows], self._values[rows], self._calls.gradients[rows]
        if has_enough(gradients):
            return fit_with_gradients(self._pilot_draws, z, values, gradients, self._level, start, learns)
        fit = fit_sparingly if self._calls.trend else fit_surface
        return fit(self.space.features, z, values, self._level, start, learns, self._calls.trend)

    @cached_property
    def _pilot_draws(self) -> Floats:
        return self.space.law.draw(np.random.default_rng(0), PILOT_DRAWS)

    def _best_labelling(self, *labellings: Ints) -> tuple[Ints, dict[int, Surface | Constant]]:
        """Return the labelling of best penalised likelihood, which may be a single regime, with its surfaces."""
        fitted, whole = self._is_fitted, None
        useful = {each.tobytes(): each for each in labellings if each.any() and (fitted & (each == 0)).any()}
        if useful:
            loss, jumps, surfaces, self.state = min(
                map(self._fit_labelling, useful.values()), key=lambda split: split[0]
            )
            whole, misfit = self._fit(fitted, "whole")
            if (loss := loss - misfit) < DISCARD_MARGIN:
                self.state["apart"] = tuple(np.unique(self._values[jumps > 0]).tolist())
            if loss < 0 or isinstance(whole, Constant):
                return jumps, surfaces
            if loss >= DISCARD_MARGIN:
                self.state["usual"] = self.state["whole"]
        return 0 * labellings[0], {0: whole or self._fit(fitted, "usual")[0]}

    def _fit_labelling(self, jumps: Ints) -> tuple[float, Ints, dict[int, Surface | Constant], dict[str, Any]]:
        """Fit a surface to each regime of the labelling `jumps`, without changing `state`.

        Return the penalised negative log likelihood, the labels, the surfaces, and the `state` that would result.
        """
        before, self.state = self.state, dict(self.state)
        labels, counts = np.unique(jumps[self._is_fitted], return_counts=True)
        parts = {int(k): self._fit(self._is_fitted & (jumps == k), f"regime {k}" if k else "usual") for k in labels}
        cost = SPLIT_PENALTY + PENALTY_PER_CALL * counts[1:].sum() - special.xlogy(counts, counts / counts.sum()).sum()
        after, self.state = self.state, before
        loss = sum(misfit for _, misfit in parts.values()) + cost
        return loss, jumps, {label: surface for label, (surface, _) in parts.items()}, after

    def _fit(self, rows: Bools, name: str) -> tuple[Surface | Constant, float]:
        """Return a surface or a constant fitted to these rows, and its negative log likelihood.

        A surface's hyperparameters are stored in `state` under `name`.
        """
        values, distinct = self._values[rows], np.unique(self._values[rows])
        if len(distinct) < 2 or (
            len(distinct) < MIN_DISTINCT_VALUES and (name != "usual" or len(values) >= 3 * len(distinct))
        ):
            middle = float(np.quantile(values, 0.5, method="lower"))
            others = self._values[self._has_value & (self._values != middle)]
            spread = float(np.median(np.abs(others - middle))) if len(others) else 1.0
            return Constant(middle), len(values) * np.log(spread) + (len(values) - len(distinct)) * np.log(
                REPEATED_VALUE_SPREAD
            )
        start = self._warm_start(name if name in self._previous_state or name != "whole" else "usual")
        surface, misfit = self._surface_for(rows, start)
        self.state[name] = tuple(surface.start.round(4).tolist())
        return surface, misfit

    def _label_far_calls(self, jumps: Ints, surfaces: dict[int, Surface | Constant]) -> Ints:
        """Return the labels with each distant call put in the regime that predicts it best, or -1 if none is close."""
        far, labels = self._has_value & ~self._is_fitted, jumps.copy()
        if len(surfaces) > 1 and far.any():
            z, values = self._z[far], self._values[far]
            errors = np.abs([_standardised_errors(each, z, values) for each in surfaces.values()])
            labels[far] = np.where(
                errors.min(axis=0) < OUTLIER_STDS, np.array(list(surfaces))[errors.argmin(axis=0)], -1
            )
        return labels

    def _gate_features(self, fitted: list[Surface]) -> Callable[[Floats], Floats]:
        """Return the function that gives the classifiers' features: the inputs, and each surface's prediction.

        The predictions help because a model often jumps or fails where its response is large.
        """

        def columns(z: Floats) -> Floats:
            return np.column_stack([self.space.features(z), *(each.scaled(z) for each in fitted)])

        if not self.labels.any():
            return columns
        scale = RobustScale(columns(self._pilot_draws), OUTLIER_SPREADS)
        return lambda z: scale(columns(z))

    def _fit_gate(self, label: int, of_inputs: Callable[[Floats], Floats], hints: int) -> Classifier:
        """Fit the classifier that is positive in the regime `label`, and store its hyperparameters in `state`."""
        rows = ((self.labels <= label) | (label == SKIPPED)) & ((self.labels >= 0) | (label >= COUNTED))
        gate = Classifier(
            self._z[rows], self.labels[rows] == label, of_inputs, self._warm_start(f"gate {label}"), hints
        )
        self.state[f"gate {label}"] = tuple(gate.start.round(4).tolist())
        return gate


def regimes_of(
    evaluations: Evaluations, problem: Problem, values: Mapping[bytes, float], validation: Validation
) -> Regimes:
    """Fit `Regimes` to these evaluations, with standard deviations calibrated by the errors of earlier predictions.

    The `problem` is that of the `evaluations`, or of one output of their formula. The result does not depend on the
    order of the `values`.
    """
    keys, chances, far = sorted(values), validation.chances(values), validation.marked("far")
    z, y = problem.completed(points_from_keys(keys, problem.d)), np.array([values[key] for key in keys])
    recent = validation.latest(int(RECENT_FRACTION * len(keys)))
    is_recent = np.array([key in recent for key in keys])
    is_far = np.array([key in far and chances[key] > 0.5 for key in keys])
    finite = y[np.isfinite(y)].clip(-LARGEST, LARGEST)
    level = problem.question.with_level_off_plateau(finite, min_ties_for_plateau(problem)).level_among(finite)
    aids = evaluations.gradients_at(z, problem.root), coarse_trend(evaluations, problem.root, z[~is_far], y[~is_far])
    calls = Calls(z, y, problem.question.failing_side or 1, is_far, is_recent, min_ties_for_plateau(problem), *aids)
    inputs = problem.model_inputs if evaluations.problem.formula else None
    regimes = Regimes(problem.law, calls, level, validation.state, inputs)
    usual = {key: values[key] for key, label in zip(keys, regimes.labels, strict=True) if label == 0}
    regimes.mixture = Mixture(regimes.mixture.regimes, validation.inflation(usual))
    regimes.recent_errors = validation.recent_errors(usual, 0.5) / regimes.mixture.inflations[0]
    return regimes


def _most_central(law: Law, z: Floats, among: Bools) -> int:
    """Return the index of the point nearest the distribution's median, among the rows that `among` marks."""
    if law.has_normal_scores:
        median = inputs_at(law, np.zeros((1, len(law.lower))))
    else:
        median = np.median(law.draw(np.random.default_rng(0), PILOT_DRAWS), axis=0, keepdims=True)
    scale = RobustScale(features := law.features(z))
    return int(np.where(among, np.square(scale(features) - scale(law.features(median))).sum(axis=1), np.inf).argmin())


def _standardised_errors(surface: Surface | Constant, z: Floats, values: Floats) -> Floats:
    """Return how far the values lie above the surface's predictions, in standard deviations."""
    if isinstance(surface, Constant):
        return np.where(values == surface.value, 0, np.inf)
    gap, deviation = surface.margins(z, values)
    return -gap / np.hypot(deviation, MIN_RELATIVE_STD)
