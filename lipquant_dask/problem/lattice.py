"""Round points to those at which the model f can really be called.

A deck (the input file of a simulator) holds each number in a field of limited precision, and a discrete input may have
to take one of its atoms (the values with positive probability). Each point is stored, and used for bounds, exactly as
the model received it.

The *box* is the product of the inputs' finite ranges. It is open below and closed above.
"""

import itertools
import math
import sys

import numpy as np

from ..common.arrays import EPS, Bools, Floats
from ..common.fields import Formats, field, is_held, rounded
from ..laws.base import Law


class Lattice:
    """The set of points that the model can be given, with the methods that round other points to it.

    `formats` has the format codes with which each input is written to the model's input file. If `discrete` is true, a
    discrete input takes only the values that its distribution can take.
    """

    def __init__(self, law: Law, formats: Formats = (), discrete: bool = False) -> None:
        if discrete and not law.has_atoms.any():
            raise ValueError(
                "discrete is set, but no input has a discrete distribution of SciPy's or OpenTURNS', or a table."
            )
        self._law, self._box, self.formats, self.discrete = law, law.input_box(), formats, discrete
        self.keeps_to_atoms = discrete or law.samples is not None
        #: This maps each rounded input to the least and the greatest value in the box that its formats can write.
        self._writable_ranges = {
            axis: (_first_writable(low, +1, codes), _first_writable(high, -1, codes))
            for axis, (codes, (low, high)) in enumerate(zip(formats, self._box.T.tolist(), strict=False))
            if codes
        }

    def check_fields(self, names: tuple[str, ...]) -> None:
        """Raise `ValueError` if an input's format has too few digits, or too little width, for its range of values."""
        for axis, (least, greatest) in self._writable_ranges.items():
            name, codes, (low, high) = names[axis], self.formats[axis], self._box[:, axis]
            if least > greatest or (least == greatest and self._law.axes is None and self._law.varies[axis]):
                span = f"from {low:.6g} to {high:.6g}" if high - low > 4 * EPS * abs(high) else f"of {float(high)!r}"
                raise ValueError(f"{{{{{name}:{codes[0]}}}}} has too few digits for values {span}. Give it more.")
            for code, number in itertools.product(codes, [greatest, *np.linspace(least, greatest, 997).tolist()]):
                field(number, code, name)

    def check_atoms(self, names: tuple[str, ...]) -> None:
        """Raise `ValueError` if an input's format cannot write the least or the greatest value of a discrete input.

        Such a value has positive probability, and rounding would move it into the box. Only a finite Lipschitz bound
        can limit the resulting change in f.
        """
        for axis, ends in self._writable_ranges.items() if self._law.is_product else ():
            for atom, end in zip(self._box[:, axis].tolist(), ends, strict=True) if self._law.has_atoms[axis] else ():
                if rounded(atom, codes := self.formats[axis]) != rounded(end, codes):
                    placeholder = f"{{{{{names[axis]}:{codes[0]}}}}}"
                    raise ValueError(
                        f"{placeholder} cannot hold the value {atom:.15g} of its distribution. Give it more digits."
                    )

    def whole_inputs(self) -> Bools:
        """Return a mask of the discrete inputs that appear to take only integer values, judged from a sample.

        A rare value may still have a fractional part. The mask is all false unless `discrete` is set.
        """
        if not self.discrete:
            return np.zeros(self._box.shape[1], bool)
        return self._law.has_atoms & (self._law.draw(np.random.default_rng(0), 1000) % 1 == 0).all(axis=0)

    def nearest(self, x: Floats) -> Floats:
        """Return the points at which to call f, in place of the points `x` that a method has chosen in the box."""
        # The first double beyond an open end at zero is subnormal, which many programs cannot read.
        low, high = self._box
        x = np.where((x != 0) & (np.abs(x) < sys.float_info.min), np.where(low == 0, EPS * high, 0.0), x)
        return self.written(self.at_atoms(x))

    def at_atoms(self, x: Floats) -> Floats:
        """Return `x` with each discrete input moved to its nearest possible value, if `discrete` is set.

        For a table of samples, each point is always moved to the nearest row.
        """
        return self._law.nearest_atoms(x) if self.keeps_to_atoms else x

    def written(self, x: Floats) -> Floats:
        """Return `x` rounded as the model's input file writes it. A value within the box stays within it."""
        x = x.copy() if self._writable_ranges else x
        for axis, ends in self._writable_ranges.items():
            inside = (self._box[0, axis] <= x[:, axis]) & (x[:, axis] <= self._box[1, axis])
            column = np.array([rounded(number, self.formats[axis]) for number in x[:, axis].tolist()])
            x[:, axis] = np.where(inside, column.clip(*ends), column) + 0.0
        return x


def _first_writable(end: float, direction: int, codes: tuple[str, ...]) -> float:
    """Return the first number from `end` onwards, in this `direction`, that the format `codes` write exactly."""
    if abs(end) < sys.float_info.min:
        return 0.0
    if direction * (rounded(end, codes) - end) < 0 and is_held(end, codes):
        return math.nextafter(end, math.inf) if direction > 0 else end  # The box is open below.
    step = math.ulp(end)
    found = rounded(end, codes)
    while direction * (found - end) < 0:
        found, step = rounded(end + direction * step, codes), 2 * step
    return found
