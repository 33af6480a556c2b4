"""The conversion of an error's partial result to the public classes, with a note on a refuted slope."""

import contextlib
from collections.abc import Iterator

from ..errors import LipschitzError
from ..storage.record import Record
from ..storage.several import Several, each_of
from .analysis.influence import describe_violated_slope
from .result import as_result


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
