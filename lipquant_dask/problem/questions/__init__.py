"""The questions that can be asked about f(X): a quantile, a probability, or an expected shortfall."""

from typing import Any

from .probability import Event, Probability
from .quantile import Quantile
from .question import Question
from .shortfall import Shortfall

#: The first tuple lists the arguments that each select a question. The second lists those that state further
#: assumptions about f, which only a shortfall uses.
ASKING, OF_A_SHORTFALL = ("alpha", "threshold", "event", "shortfall"), ("f_range", "slopes_everywhere")


def question_of(
    alpha: Any = None,
    threshold: Any = None,
    below: Any = False,
    event: Any = None,
    shortfall: Any = None,
    f_range: Any = None,
    slopes_everywhere: Any = False,
) -> Question:
    """Build and validate the question from the arguments of `submit` or `rebound`, or from the keys of a study."""
    if isinstance(shortfall, bool):
        raise TypeError("shortfall is the level itself, in place of alpha, as in shortfall = 0.975.")
    if sum(each is not None for each in (alpha, threshold, event, shortfall)) != 1:
        raise ValueError(
            "Give either alpha, for a quantile; or threshold or event, for a probability; "
            "or shortfall, which is the level of an expected shortfall."
        )
    if threshold is None and Probability.of(0, below).below:
        advice = "Write not before the event." if event else "For the lower tail, give a level such as 0.01."
        raise ValueError(f"below goes with threshold. {advice}")
    if shortfall is not None:
        return Shortfall.of(shortfall, f_range, slopes_everywhere)
    if f_range is not None or slopes_everywhere is not False:
        raise ValueError("f_range and slopes_everywhere go with shortfall. No other question needs them.")
    if event is None:
        return Probability.of(threshold, below) if alpha is None else Quantile.of(alpha)
    if not isinstance(event, str):
        raise TypeError(f'event must be a formula, as text, such as "stress > 300", not {event!r:.80}.')
    return Event(event=event)


def listed(name: str, value: Any) -> list[Any] | None:
    """Return the entries of an argument that lists several levels, thresholds or responses, or None if it is single."""
    if not (isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) == 1):
        return None
    if not len(value):
        raise ValueError(f"{name} is an empty list. Give at least one.")
    return list(value)


def questions_of(**asked: Any) -> tuple[list[Question], bool]:
    """Return the questions that the arguments of `question_of` ask, and whether the run is to give a list of results.

    Each of the arguments in `ASKING` may be a list. Quantiles may go with shortfalls, and come first.
    """
    given = {name: listed(name, x) for name in ASKING if (x := asked.get(name)) is not None}
    if len(given) != 1 and list(given) != ["alpha", "shortfall"]:
        question_of(**asked)
    questions = []
    for name, entries in given.items():
        others = {key: x for key, x in asked.items() if key not in ASKING}
        if name == "alpha" and "shortfall" in given:
            others = {key: x for key, x in others.items() if key not in OF_A_SHORTFALL}
        questions += [question_of(**others, **{name: each}) for each in entries or [asked[name]]]
    return questions, len(given) > 1 or any(given.values())
