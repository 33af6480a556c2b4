"""The `Results` of a run with several questions, and the conversion of plain results to the public classes."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from typing import Any

from ..errors import LipschitzError
from ..storage import results
from ..storage.record import Record
from ..storage.several import Answers, Several, each_of
from .analysis.influence import describe_violated_slope
from .display import several
from .result import Result


class Results(Several[Result]):
    """A sequence with one `Result` for each level, threshold or response, in the order asked.

    If `response` is a list too, all the levels of the first response come first. Printing the sequence gives one table.
    With `confidence`, each interval holds with that probability by itself, and not all of them together.

    Attributes
    ----------
    calls, new_calls : int
        The number of points that the whole run used, and the number of those at which this run called f.
    certified : bool
        Whether all the bounds are certain.
    verdict : {"holds", "fails", "undecided"} or None
        "holds" if every answer meets its limit, and "fails" if any does not.
    status : str
        Why the run stopped. Each result also has its own.
    """

    def __repr__(self) -> str:
        return several.summary(self)

    def _repr_html_(self) -> str:
        return several.html_summary(self)

    def plot(self, ax: Any = None) -> Any:
        """Plot one curve of the probability against the threshold, with all the answers marked, and return the axes.

        There is a panel for each of the first four responses.
        """
        from .display.plots import plot_several  # Matplotlib is an extra.

        return plot_several(self, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results, with their evaluations, as versioned JSON."""
        results.save(self, path)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Results:
        """Read results from a file that `save` wrote. The file of a single result gives a sequence of one."""
        return Results(Result(**vars(each)) for each in each_of(results.load(path)))


def as_result(answers: Answers) -> Result | Results:
    """Return the same fields as a `Result` or as `Results`, which add the methods that analyse, plot and save them."""
    converted = [Result(**vars(each)) for each in each_of(answers)]
    return Results(converted) if isinstance(answers, Several) else converted[0]


@contextlib.contextmanager
def with_partial_results() -> Iterator[None]:
    """Turn the attribute `partial` of an error that ends a run into a `Result`, or into `Results`.

    For a `LipschitzError`, also add a note that names the input whose stated slope is the likeliest to be wrong.
    """
    try:
        yield
    except BaseException as error:
        if type(partial := getattr(error, "partial", None)) in (Record, Several):
            vars(error)["partial"] = partial = as_result(vars(error)["partial"])
            suspects = map(describe_violated_slope, each_of(partial) if isinstance(error, LipschitzError) else ())
            if suspect := next(filter(None, suspects), None):
                error.__notes__ = [suspect, *getattr(error, "__notes__", [])]
        raise
