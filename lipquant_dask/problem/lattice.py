"""The points at which f can be called. Each is recorded, and bounded from, just as the model saw it."""

import itertools
import math
import sys

import numpy as np

from ..arrays import EPS, Bools, Floats
from ..fields import Formats, field, is_held, rounded
from ..laws.base import Law


class Lattice:
    """`formats` are those of a deck's fields. With `discrete`, a discrete input takes only its law's own values."""

    def __init__(self, law: Law, formats: Formats = (), discrete: bool = False) -> None:
        if discrete and not law.has_atoms.any():
            raise ValueError("discrete is set, but no input has a discrete law of SciPy's or OpenTURNS', or a table.")
        self._law, self._box, self.formats, self.discrete = law, law.input_box(), formats, discrete
        #: For each input that is rounded: the least and the greatest value in the box that its fields can hold.
        self._ends = {
            axis: (_inwards(low, +1, codes), _inwards(high, -1, codes))
            for axis, (codes, (low, high)) in enumerate(zip(formats, self._box.T.tolist(), strict=False))
            if codes
        }

    def check_fields(self, names: tuple[str, ...]) -> None:
        for axis, (least, greatest) in self._ends.items():
            name, codes, (low, high) = names[axis], self.formats[axis], self._box[:, axis]
            if least > greatest or (least == greatest and self._law.axes is None and self._law.varies[axis]):
                span = f"from {low:.6g} to {high:.6g}" if high - low > 4 * EPS * abs(high) else f"of {float(high)!r}"
                raise ValueError(f"{{{{{name}:{codes[0]}}}}} has too few digits for values {span}. Give it more.")
            for code, number in itertools.product(codes, [greatest, *np.linspace(least, greatest, 997).tolist()]):
                field(number, code, name)

    def check_atoms(self, names: tuple[str, ...]) -> None:
        """An end of a discrete law has mass, and only finite slopes can allow for its being moved inwards."""
        for axis, ends in self._ends.items() if self._law.is_product else ():
            for atom, end in zip(self._box[:, axis].tolist(), ends, strict=True) if self._law.has_atoms[axis] else ():
                if rounded(atom, codes := self.formats[axis]) != rounded(end, codes):
                    placeholder = f"{{{{{names[axis]}:{codes[0]}}}}}"
                    raise ValueError(
                        f"{placeholder} cannot hold the value {atom:.15g} of its law. Give it more digits."
                    )

    def whole_inputs(self) -> Bools:
        """With `discrete`, those that seem to be counts. A rare value may yet have a fraction."""
        if not self.discrete:
            return np.zeros(self._box.shape[1], bool)
        return self._law.has_atoms & (self._law.draw(np.random.default_rng(0), 1000) % 1 == 0).all(axis=0)

    def nearest(self, x: Floats) -> Floats:
        """What to call in place of points that a method has chosen in the box."""
        # The first double beyond an open end at zero is subnormal, which many programs cannot read.
        low, high = self._box
        x = np.where((x != 0) & (np.abs(x) < sys.float_info.min), np.where(low == 0, EPS * high, 0.0), x)
        return self.written(self.at_atoms(x))

    def at_atoms(self, x: Floats) -> Floats:
        return self._law.nearest_atoms(x) if self.discrete else x

    def written(self, x: Floats) -> Floats:
        """As the fields hold them. A value within the box stays within it."""
        x = x.copy() if self._ends else x
        for axis, ends in self._ends.items():
            inside = (self._box[0, axis] <= x[:, axis]) & (x[:, axis] <= self._box[1, axis])
            column = np.array([rounded(number, self.formats[axis]) for number in x[:, axis].tolist()])
            x[:, axis] = np.where(inside, column.clip(*ends), column) + 0.0
        return x


def _inwards(end: float, direction: int, codes: tuple[str, ...]) -> float:
    """The first number from `end` on, in this direction, that the codes write exactly."""
    if abs(end) < sys.float_info.min:
        return 0.0
    if direction * (rounded(end, codes) - end) < 0 and is_held(end, codes):
        return math.nextafter(end, math.inf) if direction > 0 else end  # The box is open below.
    step = math.ulp(end)
    found = rounded(end, codes)
    while direction * (found - end) < 0:
        found, step = rounded(end + direction * step, codes), 2 * step
    return found
