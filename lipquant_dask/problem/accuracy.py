"""What is known of how exact f's values are, before any is seen."""

from typing import NamedTuple

from ..arrays import Floats


class Accuracy(NamedTuple):
    #: The stated bound on each value's error. With None, the digits that the values show are allowed for.
    f_error: float | None = None
    #: Whether the values were read from a program's output.
    printed: bool = False
    #: The points and values that came from the caller and not from f. They may have fewer digits than f's.
    known: tuple[Floats, Floats] | None = None
