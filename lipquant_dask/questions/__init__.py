"""What can be asked of f(X). Each question keeps its own rules."""

from typing import Any

from .probability import Probability
from .quantile import Quantile
from .question import Question


def question_of(alpha: Any, threshold: Any, below: Any = False) -> Question:
    """From the arguments of `submit` and `rebound`, the keys of a study, or the fields of a result."""
    if (alpha is None) == (threshold is None):
        raise ValueError("Give either alpha, for a quantile, or threshold, for a probability.")
    if alpha is not None and Probability.of(0, below).below:
        raise ValueError("below goes with threshold. For a quantile in the lower tail, give an alpha such as 0.01.")
    return Probability.of(threshold, below) if alpha is None else Quantile.of(alpha)
