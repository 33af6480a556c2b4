"""The method that measures slopes, and tries to refute those that the user stated."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np

from ...bounds.evidence import Evidence
from ...common.arrays import Floats, holds_several_doubles, points_from_keys
from ...common.options import Options
from ...errors import LipschitzError
from ...problem.evaluations import Evaluations
from ...problem.lipschitz import slope_range
from ...problem.problem import Problem
from ..by_slopes import why_no_certain_bounds
from ..method import Method, MethodKind
from .proposals import Prospects, worthwhile
from .segments import Segments

#: A round adds this fraction of the calls so far, but at least this many calls.
GROWTH, FEWEST_IN_A_ROUND = 0.15, 6
#: At least these fractions of a round explore: in the first half of the budget, and in the second.
EXPLORING_FRACTIONS = 0.6, 0.15


def varying_inputs(problem: Problem) -> list[int]:
    """Return the model's inputs that take more than one value."""
    return np.flatnonzero(holds_several_doubles(*problem.box)[: problem.model_inputs]).tolist()


def measured(evaluations: Evaluations, points: Floats) -> tuple[Floats, Floats, dict[int, Segments]]:
    """Return those of the points at which an output has a value, those values, and the segments along each input."""
    problem, evidence = evaluations.problem, Evidence(evaluations)
    evidence.add(*problem.in_domain(points, evaluations.at(points)))
    points, values, sides = evidence.points, evidence.values, np.ptp(problem.box, axis=0)
    errors = evidence.value_errors(values)
    return points, values, {k: Segments.along(k, points, values, errors, sides[k]) for k in varying_inputs(problem)}


class Survey(Method):
    """The method that spends its budget on the slopes of the `outputs`, each of which is a problem with one output.

    It begins with the centre of the box and the middle of each face. Its calls depend only on its own earlier ones. But
    if stored calls refute the stated slopes, it traces that to one input. With `only_traces` it does nothing else.
    """

    def __init__(
        self, evaluations: Evaluations, options: Options, outputs: Sequence[Problem], only_traces: bool
    ) -> None:
        super().__init__(evaluations, options)
        self._outputs = [Evaluations(each, evaluations.table) for each in outputs]
        self._box, self._axes = outputs[0].box.copy(), varying_inputs(outputs[0])
        self._box[0] = np.nextafter(self._box[0], self._box[1])  # The box is open below.
        self._points = np.empty((0, outputs[0].d))
        #: This is an output with two calls that refute its stated slopes, while they differ in several inputs.
        self._refuted: tuple[Evaluations, LipschitzError] | None = None
        self._test(points_from_keys(evaluations.table.values, outputs[0].d))
        self.status = "exhausted" if only_traces and not self._refuted else None

    def tell(self, points: Floats, values: Floats) -> None:
        self._count(values)
        self._points = np.vstack([self._points, points[:, : self._points.shape[1]]])
        if self._refuted:
            self._narrow_the_refutation(self._points[-1])
        else:
            self._test(self._points)
        if self._calls >= self.stopping.budget:
            self._end("budget")

    def _end(self, status: str) -> None:
        if self._refuted:
            raise self._refuted[1]
        self.status = status

    def _test(self, points: Floats) -> None:
        """Compare the calls at these points with each output's stated slopes, and hold the first refutation."""
        for each in self._outputs:
            if not self._refuted and (error := _refutation(each, points)):
                self._hold(each, error)

    def _hold(self, output: Evaluations, error: LipschitzError) -> None:
        """Raise the error if it already shows which input is at fault, and otherwise keep it to be narrowed down."""
        if np.count_nonzero(np.subtract(*error.points)) <= 1 or not isinstance(output.problem.constant, tuple):
            raise error
        self._refuted = output, error

    def _narrow_the_refutation(self, between: Floats) -> None:
        """Go on with the half of the refuting step that refutes the slopes too. One must, since the bounds add up."""
        assert self._refuted is not None
        output, error = self._refuted
        halves = (_refutation(output, np.array([end, between])) for end in error.points)
        if not (half := next(filter(None, halves), None)):
            raise error
        self._hold(output, half)

    def ask(self, slots: int, count: int | None) -> Floats:
        rng, taken = np.random.default_rng(self._calls), set(self._evaluations.keys(self._points))
        wanted = max(int(GROWTH * self._calls), FEWEST_IN_A_ROUND) if self._calls else 2 * len(self._axes) + 1
        size = min(self._options.batch or slots * math.ceil(wanted / slots), self._calls_left)

        def fresh(proposals: Iterable[Floats], most: int) -> Iterator[Floats]:
            """Yield the uncalled points of the first proposals, about `most` of them."""
            first = len(taken)
            for points in itertools.islice(proposals, 50 * size):
                for point, key in zip(own := self._callable(points), self._evaluations.keys(own), strict=True):
                    yield from () if key in taken else [point]
                    taken.add(key)
                if len(taken) - first >= most:
                    return

        if self._refuted:
            start, end = self._refuted[1].points
            changed = np.flatnonzero(start != end)
            chosen = [np.where(np.isin(np.arange(len(start)), changed[::2]), end, start)]
        else:
            chosen = list(fresh(self._star(), size))
        if self._calls and not chosen:
            prospects = list(map(self._prospects, self._outputs))
            found = [x for p in prospects for x in (*p.halvings(), *p.across_jumps(), *p.steepest_places(rng))]
            exploring = EXPLORING_FRACTIONS[2 * self._calls > self.stopping.budget]
            chosen += fresh(worthwhile(found), size - int(exploring * size))
            chosen += fresh(prospects[0].explorations(rng), size - len(chosen)) if len(chosen) < size else []
        if not chosen:
            self._end("exhausted")
        points = np.reshape(chosen[: max(size, min(len(chosen), self._calls_left))], (-1, self._points.shape[1]))
        return self._problem.completed(points)

    def _star(self) -> Iterator[Floats]:
        """Yield the centre of the box, and then the middle of each face: first the upper ones."""
        centre = self._box.mean(axis=0)
        yield centre[None]
        for end, axis in itertools.product((1, 0), self._axes):
            yield np.where(np.arange(len(centre)) == axis, self._box[end], centre)[None]

    def _callable(self, points: Floats) -> Floats:
        """Return the points as the model can be given them. A table's slopes are measured between its rows too."""
        lattice, whole = self._problem.lattice, self._problem.completed(points)
        return (lattice.written(whole) if self._problem.law.samples else lattice.nearest(whole))[:, : points.shape[1]]

    def _prospects(self, output: Evaluations) -> Prospects:
        stated = output.problem.constant
        ranges = np.transpose(list(map(slope_range, stated))) if isinstance(stated, tuple) else np.nan * self._box
        return Prospects(*measured(output, self._points), self._box, ranges)


def _refutation(output: Evaluations, points: Floats) -> LipschitzError | None:
    """Return the error if the calls at these points contradict the output's stated slopes, and otherwise None."""
    try:
        if output.problem.constant is not None:
            Evidence(output).take(points, output.at(points))
    except LipschitzError as error:
        return error
    return None


def survey_of(outputs: Sequence[Problem], only_traces: bool = False) -> MethodKind:
    """Return a `MethodKind` whose method surveys the slopes of these outputs, and tests those that are stated."""
    build = partial(Survey, outputs=outputs, only_traces=only_traces)
    return MethodKind(
        build, why_no_certain_bounds, answers=False, uses_slopes=False, uses_any_point=False, overlaps=False
    )
