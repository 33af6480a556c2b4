"""The rules that end a run: its budget, its tolerance, and the tests of whether more calls can still help."""

import math

from ..common.options import Options
from ..problem.questions.limit import Limit
from .tolerance import Tolerance

#: With no stated Lipschitz constant, a run whose values show no slope makes at least this many calls before it stops,
#: since f may only seem constant. The tests for stalled progress also wait for this many calls.
FLAT_CALLS = 200
#: A run has stalled, and stops, when no number of further calls could reduce its width by more than this fraction.
STALL_FRACTION = 0.01

#: This has the sentence that explains why a run stopped, for each value of `status`.
REASONS = {
    "tol": "The bounds are within tol.",
    "rtol": "The bounds are within rtol.",
    "verdict": "The run stopped once the answer lay on one side of the limit.",
    "unproved": "Only a guessed Lipschitz constant would decide the limit, so there is no verdict.",
    "budget": "The budget is spent.",
    "size": "The next level has too many points to be held in memory.",
    "precision": "More calls cannot narrow the bounds: what is left is rounding, or an atom of f(X).",
    "tail_mass": "The mass outside the box keeps the bounds apart.",
    "f_error": "The error of the values keeps the bounds apart.",
    "failures": "Failed calls keep the bounds apart.",
    "exhausted": "The draws have ceased to bring new points.",
    "stopped": "The run was stopped on request.",
    "unfinished": "The run is unfinished.",
    "refuted": "The values refute the stated constant.",
    "rebound": "These bounds come from earlier evaluations, with no new call.",
}


class StoppingRule:
    """The budget and the tolerance of a run. `most_calls` is the budget if the user gave none."""

    def __init__(self, options: Options, most_calls: int) -> None:
        self.tolerance = Tolerance(options.tol, options.rtol, Limit.of(options.at_most, options.at_least))
        self.budget, self.has_no_budget = options.budget or most_calls, options.budget is None
        #: These are the number of calls and the width of the bounds when progress was last checked.
        self._checkpoint = 0, math.inf

    def is_stalled_by_failures(self, calls: int, failures: int, width: float) -> bool:
        """Return whether a run with failed calls and no budget has stalled.

        The estimate of the least attainable width does not allow for regions where f fails. So the run counts as
        stalled if four times as many calls as at the last checkpoint took less than a tenth off the width. Each such
        test sets a new checkpoint.
        """
        calls_then, width_then = self._checkpoint
        if not self.has_no_budget or not failures or calls < max(4 * calls_then, FLAT_CALLS):
            return False
        self._checkpoint = calls, width
        return 0.9 * width_then < width < math.inf


def is_near_its_floor(width: float, floor: float, rounding: float, tol: float | None) -> bool:
    """Return whether the `width` is so near `floor`, its least attainable value, that more calls would not pay."""
    if tol is None:
        negligible = STALL_FRACTION * width
    elif floor > (1 - STALL_FRACTION) * tol:
        negligible = width / 4  # `tol` is out of reach, and the last steps to the floor cost the most.
    else:
        negligible = 0.0
    return width < math.inf and width - floor <= max(negligible, 8 * rounding)
