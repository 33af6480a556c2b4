"""The messages for values or gradients that refute a stated Lipschitz bound, with the inputs at fault."""

import math

import numpy as np
from scipy import linalg

from ..common.arrays import Floats, Ints, holds_several_doubles
from ..errors import LipschitzError
from ..problem.evaluations import Evaluations
from ..problem.lipschitz import slope_range
from ..problem.problem import Problem

#: A message shows both points in full if there are at most this many inputs.
FEW_INPUTS = 4
#: It names at most this many suspects, each of which has at least this posterior probability.
MOST_SUSPECTS, LEAST_PROBABILITY = 3, 0.05
#: The suspects are judged from at most this many of the latest calls.
MOST_CALLS = 300
#: A wrong slope is taken to be off by about this many times its stated size. The part of the values' variance that no
#: linear function explains is taken to be this fraction.
WRONG_BY, NONLINEAR_FRACTION = 2.0, 0.02
#: A derivative is taken to be right to within the first of these fractions of itself, since an adjoint is seldom exact,
#: and the second of the gradient's largest effect.
GRADIENT_RTOL, NEGLIGIBLE_EFFECT = 0.02, 1e-4
ADVICE = "State a wider bound or correct a sign, or set f_error if f's values are inexact."


def refutation_by(problem: Problem, points: Floats, values: Floats, pair: Ints, is_too_steep: bool) -> LipschitzError:
    """Return the error for the `pair` of rows with the steepest slope.

    If that slope is not itself too steep, the bounds that all the values give have crossed.
    """
    (a, b), (fa, fb), f = points[pair], values[pair].tolist(), problem.root
    if not is_too_steep:
        text = f"The values refute the stated lipschitz of {f}: the bounds that they give cross."
    elif len(changed := np.flatnonzero(a != b)) == 1:
        k, name = changed[0], problem.names[changed[0]]
        text = (
            f"The values refute the stated lipschitz along {name}. From {name} = {a[k]:.9g} to {b[k]:.9g}, with the "
            f"other inputs fixed, {f} goes from {fa!r} to {fb!r}. That is a slope of {(fb - fa) / (b[k] - a[k]):.6g}, "
            f"and {_stated_along(problem, k)} was stated."
        )
    else:
        where = [", ".join(f"{name} = {y:.9g}" for name, y in zip(problem.names, x, strict=False)) for x in (a, b)]
        calls = f"{f} is {fa!r} at {where[0]}, and {fb!r} at {where[1]}"
        calls = calls if len(a) <= FEW_INPUTS else f"{f} is {fa!r} at one call and {fb!r} at another"
        text = f"The values refute the stated lipschitz: {calls}. {_on_the_cause(problem, points, values, pair)}"
    error = LipschitzError(f"{text} {ADVICE}")
    error.points, error.values = points[pair], values[pair]
    error.slope = abs(fb - fa) / math.dist(a, b) if (a != b).any() else math.inf
    return error


def check_gradients(evaluations: Evaluations, points: Floats) -> None:
    """Raise `LipschitzError` if the model's gradient at one of these points lies outside an output's stated slopes.

    With `f_error`, the slopes are stated of a function that the model only approximates, and nothing is checked.
    """
    whole = evaluations.problem
    for output in whole.outputs if evaluations.table.gradients and (whole.constant is not None or whole.stated) else ():
        problem = whole.of_an_output(output, with_slopes=True)
        x, sides = points[:, : problem.d], np.ptp(problem.box, axis=0)
        gradients, varies = evaluations.gradients_at(x, output), holds_several_doubles(*problem.box)
        if (
            problem.constant is None
            or problem.f_error
            or not (is_checked := problem.is_in_domain(x) & ~np.isnan(gradients[:, 0])).any()
        ):
            continue
        x, gradients = x[is_checked], gradients[is_checked]
        if isinstance(problem.constant, tuple):
            least, most = np.transpose(list(map(slope_range, problem.constant)))
            excess = np.where(varies, np.maximum(least - gradients, gradients - most), 0) * sides
            effects = np.abs(gradients * sides)
            excess -= GRADIENT_RTOL * effects + NEGLIGIBLE_EFFECT * effects.max(axis=1, keepdims=True)
        else:
            excess = np.linalg.norm(gradients, axis=1, keepdims=True) - (1 + GRADIENT_RTOL) * problem.constant
        row, axis = divmod(int(excess.argmax()), excess.shape[1])
        if excess[row, axis] > 0:
            raise _refutation_by_a_gradient(evaluations, problem, x[row], gradients[row], axis)


def _refutation_by_a_gradient(
    evaluations: Evaluations, problem: Problem, x: Floats, gradient: Floats, axis: int
) -> LipschitzError:
    """Return the error for a gradient that is too steep: along this `axis`, or else for a Euclidean constant."""
    if isinstance(problem.constant, tuple):
        name, slope = problem.names[axis], float(gradient[axis])
        found = f"along {name}. At a call with {name} = {x[axis]:.9g}, the derivative of {problem.root} is {slope:.6g}"
    else:
        name, slope = problem.names[np.abs(gradient).argmax()], float(np.linalg.norm(gradient))
        found = f"of {problem.root}. At one call it has the length {slope:.6g}, most of all along {name}"
    stated = f"{_stated_along(problem, axis)} was stated"
    error = LipschitzError(f"The gradient refutes the stated lipschitz {found}, and {stated}. State a wider bound.")
    error.points, error.slope = np.array([x, x]), abs(slope)
    error.values = evaluations.outputs_at(error.points)[:, evaluations.problem.outputs.index(problem.root)]
    return error


def _stated_along(problem: Problem, axis: int) -> str:
    if not isinstance(problem.constant, tuple):
        return f"a size of at most {problem.constant:g}"
    return "{:g} to {:g}".format(*slope_range(problem.constant[axis]))


def _on_the_cause(problem: Problem, points: Floats, values: Floats, pair: Ints) -> str:
    """Return a sentence that gives the slope of the pair or, for slopes by input, names the likeliest inputs."""
    step, change = np.diff(points[pair], axis=0)[0], float(np.diff(values[pair])[0])
    if not isinstance(problem.constant, tuple) or not step.any():
        slope = abs(change) / np.linalg.norm(step) if step.any() else math.inf
        return f"That is a slope of {slope:.6g}, and {_stated_along(problem, 0)} was stated."
    chances = _suspicion(np.transpose(list(map(slope_range, problem.constant))), points, values, pair)
    suspects = [k for k in np.argsort(-chances)[:MOST_SUSPECTS] if chances[k] >= min(LEAST_PROBABILITY, chances.max())]
    listed = ", then ".join(f"{problem.names[k]} (stated: {_stated_along(problem, k)})" for k in suspects)
    doubt = "" if chances.max() > 0.9 else " The calls are too few to be sure. Measuring the slopes would show it."
    return f"The likeliest input at fault is {listed}.{doubt}"


def _suspicion(ranges: Floats, points: Floats, values: Floats, pair: Ints) -> Floats:
    """Return the posterior probability that each input is the one whose stated range of slopes is wrong.

    f is modelled as linear, with each slope drawn from its stated range, but for one that may be anything. An input is
    cleared if no slope of its own could explain the `pair`, since its stated range has no end on that side.
    """
    step, change = np.diff(points[pair], axis=0)[0], np.diff(values[pair])[0]
    with np.errstate(invalid="ignore"):
        rises = np.nan_to_num(ranges * step, nan=0.0, posinf=np.inf, neginf=-np.inf)
    side = 1 if change > rises.max(axis=0).sum() else -1
    could = (step != 0) & np.isfinite((side * rises).max(axis=0))
    rows = np.unique([*pair, *range(len(values))[-MOST_CALLS:]])
    spreads, size = points[rows].std(axis=0), values[rows].std() or 1.0
    x, y = (points[rows] - points[rows].mean(axis=0)) / np.where(spreads > 0, spreads, 1), values[rows] / size
    # An infinite end is replaced by a slope that, with the other inputs', would explain the values' spread.
    usual, scaled = 2 / math.sqrt(len(step)), ranges * np.where(spreads > 0, spreads, 1) / size
    other_ends = np.where(np.isfinite(scaled[::-1]), scaled[::-1], 0)
    scaled = np.where(np.isfinite(scaled), scaled, other_ends + usual * np.array([[-1], [1]]))
    residuals, linear = y - y.mean() - x @ scaled.mean(axis=0), x * np.ptp(scaled, axis=0) ** 2 / 12 @ x.T
    floor = NONLINEAR_FRACTION * (np.trace(linear) / len(x) + residuals.var()) + 1e-12
    solved = linalg.solve(linear + floor * np.eye(len(x)), x, assume_a="pos")
    prior = (WRONG_BY * np.abs(scaled).max(axis=0)) ** 2 + usual**2 / 16
    fits, norms = residuals @ solved, 1 + prior * np.einsum("ij,ij->j", x, solved)
    logs = np.where(could | ~could.any(), (prior * fits**2 / norms - np.log(norms)) / 2, -np.inf)
    chances = np.exp(logs - logs.max())
    return chances / chances.sum()
