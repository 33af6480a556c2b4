"""A method that makes a single trial call, to show that the model runs."""

from functools import partial

from ..bounds.betting.source import Source
from ..common.arrays import Floats
from ..common.options import Options
from ..problem.evaluations import Evaluations
from .method import Method, MethodKind


class Probe(Method):
    """A method that calls f once, at the point where a real run would begin.

    That point is the centre of the input box or, if a `seed` is given, the sampling method's first draw for that seed.
    """

    def __init__(self, evaluations: Evaluations, options: Options, seed: int | None) -> None:
        super().__init__(evaluations, options)
        self._seed = seed

    def ask(self, slots: int, count: int | None) -> Floats:
        problem = self._problem
        if self._seed is not None:
            return problem.to_call(Source(problem).first_input(self._seed))
        return problem.points_at(problem.law.centre[None])

    def tell(self, points: Floats, values: Floats) -> None:
        self.status = "budget"


def probe_for(kind: MethodKind, seed: int) -> MethodKind:
    """Return a `MethodKind` whose method makes only the first call that a method of this `kind` would make."""
    build = partial(Probe, seed=seed if kind.draws_points else None)
    return MethodKind(build, kind.why_not, answers=False, uses_any_point=False, overlaps=False)
