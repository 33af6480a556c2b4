"""The form of the envelope method that suits a problem."""

from ...options import Options
from ...problem.problem import Problem
from .envelope import Envelope
from .quantile_verdict import QuantileVerdict


class AnyEnvelope(Envelope):
    @classmethod
    def build(cls, problem: Problem, options: Options) -> Envelope:
        if options.limits and problem.question.seeks_its_level:
            return QuantileVerdict(problem, options)
        return Envelope(problem, options)
