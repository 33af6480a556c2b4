"""The choice of the variant of the envelope method that suits a problem."""

from ...bounds.extent import has_no_ceiling
from ...common.options import Options
from ...problem.evaluations import Evaluations
from ...problem.formulas.tree import CONNECTIVES, split
from ...problem.problem import Problem
from ..by_slopes import why_no_certain_bounds
from ..method import Method, MethodKind
from .envelope import Envelope
from .quantile_verdict import QuantileVerdict
from .shortfall import ShortfallEnvelope
from .system import System


def _build(evaluations: Evaluations, options: Options) -> Method:
    """Create the variant for an expected shortfall, a quantile with a limit, an and/or event, or any other problem."""
    problem = evaluations.problem
    if problem.question.needs_its_whole_tail:
        return ShortfallEnvelope(evaluations, options)
    if problem.question.level_is_unknown:
        return (QuantileVerdict if options.limits else Envelope)(evaluations, options)
    tree = split(problem.root, problem.stated)
    return System(evaluations, options, tree) if tree.op in CONNECTIVES else Envelope(evaluations, options)


def _check_stopping(problem: Problem, options: Options) -> None:
    """Raise if there is no budget and one bound on a shortfall must stay infinite, so that the run could not end."""
    question = problem.question
    if options.budget is None and question.needs_its_whole_tail and has_no_ceiling(problem, question.failing_side):
        raise ValueError(
            "One bound on the shortfall will be infinite, since nothing limits f outside the distribution's box. "
            "State f_range, or with finite slopes and a distribution that has a mean, slopes_everywhere. "
            "Or give a budget, for the other bound alone."
        )


ENVELOPE = MethodKind(_build, why_no_certain_bounds, check_stopping=_check_stopping)
