"""What can be asked of f(X). Each question keeps its own rules."""

from typing import Any

from .probability import Event, Probability
from .quantile import Quantile
from .question import Question


def question_of(alpha: Any, threshold: Any, below: Any = False, event: Any = None) -> Question:
    """From the arguments of `submit` and `rebound`, or the keys of a study."""
    if sum(each is not None for each in (alpha, threshold, event)) != 1:
        raise ValueError("Give either alpha, for a quantile, or threshold or event, for a probability.")
    if threshold is None and Probability.of(0, below).below:
        mend = (
            "Write not before the event." if event else "For a quantile in the lower tail, give an alpha such as 0.01."
        )
        raise ValueError(f"below goes with threshold. {mend}")
    if event is None:
        return Probability.of(threshold, below) if alpha is None else Quantile.of(alpha)
    if not isinstance(event, str):
        raise TypeError(f'event must be a formula, as text, such as "stress > 300", not {event!r:.80}.')
    return Event(event=event)
