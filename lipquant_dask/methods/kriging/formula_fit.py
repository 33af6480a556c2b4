"""The surrogate of a formula: each model output is fitted in the model's inputs, and the formula is applied last."""

import copy
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...common.arrays import LARGEST, Floats
from ...problem.evaluations import Evaluations
from ...problem.formulas.arithmetic import value_of
from ...problem.formulas.balance import balanced
from ...problem.formulas.tree import CONNECTIVES, Node, split
from ...problem.problem import Problem
from ...problem.questions import Probability, Question
from ..predictor.classifier import Classifier
from .composite import Composite, FormulaGate, Part
from .mixture import Constant, Mixture, Regime
from .regimes import COUNTED, Regimes, min_ties_for_plateau, regimes_of
from .screening import Subspace
from .validation import Validation

#: A standard deviation is at least this fraction of a branch's spread, so that dividing by it is safe.
MIN_RELATIVE_STD = 1e-9
#: Up to this many branches each get a simulation of their own. The time for that grows as the square of their number.
MAX_BRANCHES = 6


class FormulaFit:
    """The fitted surrogate of a formula, with the interface that `Regimes` has for a single response.

    `calls` maps each evaluated point of the model to the formula's value, and `validations` has each output's own
    record of predictions. Each branch under the formula's outermost "and" or "or" becomes a regime, so that it gets a
    simulation of its own.
    """

    def __init__(
        self, evaluations: Evaluations, calls: Mapping[bytes, float], validations: Mapping[Node, Validation]
    ) -> None:
        problem = evaluations.problem
        self._problem, self._evaluations, self._validations = problem, evaluations, validations
        self.space, self.state = Subspace(problem.law, np.ones(problem.d, bool)), dict[str, Any]()
        keys = sorted(calls)
        points, told = evaluations.points_of(keys), np.array([calls[key] for key in keys])
        good, outputs = np.isfinite(told), evaluations.outputs_at(points).T
        self._leaves = self._problem.leaves(self._problem.scattered(points[good], 1), outputs[:, good])
        self._level = problem.question.level_among(told[good])
        self.levels = {output: self._critical_value(output) for output in self._problem.outputs}
        self.fits: dict[Node, Regimes] = {}
        self._values: dict[Node, dict[bytes, float]] = {}
        for (output, level), column in zip(self.levels.items(), outputs, strict=True):
            own = problem.of_an_output(output).asking(Probability(level, below=problem.question.failing_side < 0))
            self._values[output] = values = dict(zip(keys, np.where(good, column, told).tolist(), strict=True))
            self.fits[output] = regimes_of(evaluations, own, values, validations[output])
        self._compose()

    def under(self, problem: Problem) -> "FormulaFit":
        """Return the surrogate of a part of the formula, or under another distribution, from the same fits."""
        other = copy.copy(self)
        other._problem, other.space = problem, Subspace(problem.law, np.ones(problem.d, bool))
        other.fits = {output: self.fits[output] for output in problem.root.outputs}
        other._compose()
        return other

    def _compose(self) -> None:
        """Build the formula's mixtures from the fits of its outputs."""
        first = next(iter(self.fits.values()))
        self.labels, self.skipped = first.labels, first.skipped
        infinite = [regime for label, regime in first.by_label.items() if label >= COUNTED]
        whole, branches, jumps = self._regimes()
        self.mixture = Mixture([*(branches if 0 < len(branches) <= MAX_BRANCHES else [whole]), *jumps, *infinite], 1.0)
        #: Real calls are compared with the whole formula, since a branch's regime has no value to compare.
        self.checked_mixture = Mixture([whole, *jumps, *infinite], 1.0)
        self.recent_errors = np.concatenate([fit.recent_errors for fit in self.fits.values()])

    @property
    def relative_error(self) -> float:
        """Return the largest relative leave-one-out error among the outputs' fits."""
        return max(fit.relative_error for fit in self.fits.values())

    def question_for(self, question: Question, values: Floats) -> Question:
        """Return the question unchanged. For a formula, `_shift_off_plateaus` deals with plateaus at the level."""
        return question

    def undersampled_gates(self, level: float, rounds: Sequence[tuple[Mapping[str, Any], int]]) -> list[Classifier]:
        """Return the outputs' classifiers that the formula uses, and whose regimes have too few calls to be located."""
        gates = []
        for output, fit in self.fits.items():
            own = [(each.state, len(each.points)) for each in self._validations[output].rounds]
            gates += fit.undersampled_gates(self.levels[output], own)
        return [gate for gate in gates if gate is self.skipped or gate in self.mixture.gates]

    def _regimes(self) -> tuple[Regime, list[Regime], list[Regime]]:
        """Return a regime for the whole formula, one for each of its branches, and one for each jump in an output.

        This also sets `checked_formula`. If the level is unknown, as for a quantile, there are no branches.
        """
        usual, branches = {output: self._output_surrogate(output, 0) for output in self.fits}, []
        if self._problem.question.level_is_unknown:
            whole = self._problem.root
            least = MIN_RELATIVE_STD * (float(np.nan_to_num(np.std(value_of(whole, self._leaves)))) or 1.0)
        else:
            tree = balanced(self._shift_off_plateaus(split(self._problem.root)), self._leaves, self._level)
            first, *others = tree.args if tree.op in CONNECTIVES else [tree]
            whole, sign, least = self._centred_on_level(tree), 1 if tree.op == "or" else -1, self._min_std
            branches = [Regime(Composite(self._centred_on_level(first), usual, least))]
            for each in others if sign > 0 else (Node("negative", (each,)) for each in others):
                branches.append(Regime(Constant(sign * LARGEST), FormulaGate(each, usual, MIN_RELATIVE_STD)))
        self.checked_formula: Node | None = whole
        likeliest = {output: self._output_surrogate(output, None) for output in self.fits}
        jumps = [
            Regime(
                Composite(whole, likeliest | {output: self._output_surrogate(output, label)}, least),
                fit.by_label[label].gate,
            )
            for output, fit in self.fits.items()
            for label in fit.by_label
            if 0 < label < COUNTED
        ]
        return Regime(Composite(whole, usual, least)), branches, jumps

    @property
    def _min_std(self) -> float:
        """Return the floor on the standard deviation, scaled by the size of the level."""
        return MIN_RELATIVE_STD * max(abs(self._level), 1.0)

    def _centred_on_level(self, node: Node) -> Node:
        """Rescale and shift an expression, so that it is above the question's level wherever it was positive."""
        size, level = Node("number", label=max(abs(self._level), 1.0)), Node("number", label=self._level)
        return Node("+", (Node("*", (node, size)), level))

    def _output_surrogate(self, output: Node, label: int | None) -> Part:
        """Return an output's surrogate in the regime `label`, or with None in the likeliest regime at each point."""
        fit, f_error = self.fits[output], self._problem.accuracies[output].f_error or 0.0
        labels = [each for each in fit.by_label if each < COUNTED] if label is None else [label]
        regimes = [fit.by_label[labels[0]]._replace(gate=None), *(fit.by_label[each] for each in labels[1:])]
        mixture = Mixture(regimes, fit.mixture.inflations[list(fit.by_label).index(labels[0])])

        def known_or_predicted(z: Floats, deviations: Floats) -> Floats:
            known = np.array([self._values[output].get(key, math.nan) for key in self._evaluations.keys(z)])
            return np.where(np.isfinite(known), known, mixture.shifted(z, deviations))

        # With discrete inputs, draws coincide with evaluated points. Use the known values there, since a fit to a few
        # points would treat them as noisy.
        is_discrete = self._problem.law.has_atoms[: self._problem.model_inputs].all()
        shifted = known_or_predicted if is_discrete else mixture.shifted
        return Part(
            shifted,
            partial(shifted, deviations=np.zeros(1)) if is_discrete else mixture,
            fit.surfaces[labels[0]],
            f_error,
        )

    def _shift_off_plateaus(self, node: Node) -> Node:
        """Shift each branch that is flat at the level, by half the distance to its nearest value across the level.

        On such a plateau, as where an excess is zero, the least error of a fit would cross the level.
        """
        if node.op in CONNECTIVES:
            return Node(node.op, tuple(map(self._shift_off_plateaus, node.args)))
        gaps = np.atleast_1d(value_of(node, self._leaves) - self._level)
        is_flat = np.abs(gaps) <= math.ulp(0.0)
        if is_flat.sum() < min_ties_for_plateau(self._problem):
            return node
        way = -1 if gaps[is_flat.argmax()] > 0 else 1
        beyond, others = way * gaps[~is_flat & (way * gaps > 0)], np.abs(gaps[~is_flat])
        nearest = beyond.min() if len(beyond) else others.min(initial=1.0)
        return Node("-", (node, Node("number", label=way * float(nearest) / 2)))

    def _critical_value(self, output: Node) -> float:
        """Estimate the value of this output, nearest its median, at which a branch of the formula reaches the level.

        Each branch is linearised, with all other outputs and inputs at their medians.
        """
        usual = {node: np.median(values) for node, values in self._leaves.items()}
        step, found = float(np.std(self._leaves[output])) or 1.0, []
        for branch in (each for each in split(self._problem.root).branches if output in each.outputs):
            here, there = (value_of(branch, usual | {output: usual[output] + x}) for x in (0, step))
            with np.errstate(all="ignore"):
                found.append(float(step * (self._level - here) / (there - here)))
        level = float(usual[output] + min(filter(math.isfinite, found), key=abs, default=0.0))
        return 0.0 if abs(level) < 1e-9 * step else level
