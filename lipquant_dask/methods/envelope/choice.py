"""The form of the envelope method that suits a problem."""

from ...formulas.tree import CONNECTIVES, split
from ...options import Options
from ...problem.problem import Problem
from ..method import Method
from .envelope import Envelope
from .quantile_verdict import QuantileVerdict
from .system import System


class AnyEnvelope(Envelope):
    @classmethod
    def build(cls, problem: Problem, options: Options) -> Method:
        if problem.question.seeks_its_level:
            return (QuantileVerdict if options.limits else Envelope)(problem, options)
        if (state := problem.limit_state) and (tree := split(state.root, state.stated)).op in CONNECTIVES:
            return System(problem, options, tree)
        return Envelope(problem, options)
