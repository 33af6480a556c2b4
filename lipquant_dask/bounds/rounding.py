"""Infer the precision of values from their digits, to bound their error when the caller states no `f_error`.

Values that were printed, or held in single precision, are short: they have few digits in base 10 or in base 2. A format
keeps a fixed number either of significant digits or of places after the point, and it may truncate rather than round.
So each value's error bound is one unit in the last place, under whichever of those two formats is coarser. The formats
are taken to have the most digits, and the finest place, that any value shows. Further values can only reveal more
digits. A few long values, such as a cap on a rounded f, are left out if most values are short.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from ..common.arrays import Floats
from ..common.digits import MOST_DIGITS, MOST_PRINTED_DIGITS, SINGLE_BITS, binary_digits, decimal_digits, digits_of

#: Values that may have few digits by accident are taken to have at least this many, the default of C's %g.
USUAL_DIGITS = 6
#: This many values reveal the number of digits of their format, since each ends in a zero only by chance.
ENOUGH_VALUES = 10
#: After this many different long values, the source is taken as exact and its values are no longer examined.
ENOUGH_LONG_VALUES = 100
NO_POINTS = np.zeros(0)


@dataclass
class _Format:
    """The greatest number of significant digits, and the finest place, that any value has shown in one base."""

    base: int
    digits: int = 1
    place: int | None = None

    def see(self, digits: int, leading_place: int) -> None:
        """Record a value with this many `digits`, of which the first has the exponent `leading_place`."""
        last_place = leading_place - digits + 1
        self.digits = max(self.digits, digits)
        self.place = last_place if self.place is None else min(self.place, last_place)

    def units(self, values: Floats, least_digits: int | None) -> Floats:
        """Return one unit in the last place of each value.

        If `least_digits` is given, assume a format with at least that many significant digits, and not one of fixed
        places.
        """
        with np.errstate(divide="ignore"):
            leading = np.floor(np.log(np.abs(values)) / math.log(self.base) + 1e-13)
        if least_digits:
            return self.base ** (leading - max(self.digits, least_digits) + 1)
        return self.base ** np.maximum(leading - self.digits + 1, self.place or 0)


@dataclass
class _Digits:
    """The decimal and the binary format that some values show. Up to `most_digits` decimal digits count as short."""

    most_digits: int
    decimal: _Format = field(default_factory=lambda: _Format(10))
    binary: _Format = field(default_factory=lambda: _Format(2))

    @property
    def are_decimal(self) -> bool:
        """Return whether the values have so few decimal digits that they appear to be rounded in base 10."""
        return self.decimal.digits <= self.most_digits

    @property
    def are_long(self) -> bool:
        """Return whether the values have too many digits to have been printed or held in single precision."""
        return not self.are_decimal and self.binary.digits > SINGLE_BITS

    def see(self, value: float) -> None:
        """Record how many decimal digits and how many bits one non-zero value has."""
        digits, place = decimal_digits(value)
        self.decimal.see(digits, place)
        # A single-precision number may have been printed in decimal and read back as a double, which then has more
        # significant bits than the original had.
        single = float(np.float32(value)) if 1e-37 < abs(value) < 1e38 else value
        was_single = digits <= MOST_PRINTED_DIGITS and abs(single - value) <= 10.0 ** (place - digits + 1) / 2
        self.binary.see(*binary_digits(single if was_single else value))


class Rounding:
    """The precision inferred so far from the values of one source.

    `printed` says that the values were read from text, so that having few digits is no accident. An exact f gives short
    values at short inputs too. Those still count as rounded if a call at a longer input can show them to be exact,
    which it cannot if all inputs are discrete. Then `atoms` has some of the points that they can take. Zeros show no
    digits, so while the first few values are all 0, their error is taken as `error_of_zero`.
    """

    def __init__(self, printed: bool, atoms: Floats | None = NO_POINTS, error_of_zero: float = 1.0) -> None:
        self._error_of_zero = error_of_zero
        self._printed, self._are_discrete = printed, atoms is not None
        self._of_all, self._of_short = (_Digits(MOST_PRINTED_DIGITS if printed else MOST_DIGITS) for _ in range(2))
        #: This is the one of those two from which the errors are inferred.
        self._shown = self._of_all
        #: These are the different values that are long, and those that are short although their inputs are long.
        self._long_values, self._short_values = set[float](), set[float]()
        self._count, self._examples = 0, set[float]()
        self._input_digits = 0 if atoms is None else max(map(digits_of, atoms.ravel().tolist()), default=0)

    @property
    def exact(self) -> bool:
        """Return whether the values have too many digits to have been printed or held in single precision."""
        return self._shown.are_long

    @property
    def digits(self) -> int:
        return self._shown.decimal.digits

    @property
    def settled(self) -> bool:
        """Return whether further values are unlikely to show more digits."""
        will_lengthen = self._has_short_inputs and not (self._printed or self._are_discrete)
        return self.exact or (self._count >= ENOUGH_VALUES and not will_lengthen)

    @property
    def _has_short_inputs(self) -> bool:
        """Return whether no input has more digits than the values, so that even an exact f may give such values."""
        return self._input_digits <= min(self._shown.decimal.digits + 1, MOST_DIGITS)

    def see(self, points: Floats, values: Floats) -> bool:
        """Update the precision with more values, and return whether earlier values now need a larger error bound."""
        earlier = np.array(list(self._examples))
        before = self.errors(earlier)
        for point, value in zip(points, map(float, values), strict=True):
            if len(self._long_values) >= ENOUGH_LONG_VALUES:
                break
            self._count += 1
            if self._input_digits <= MOST_DIGITS:
                self._input_digits = max(self._input_digits, *(decimal_digits(x)[0] for x in point.tolist()))
            if len(self._examples) < 2:
                self._examples.add(value)
            if value:
                self._see_digits(point, value)
        self._choose_the_formats()
        return bool((self.errors(earlier) > before).any())

    def errors(self, values: Floats) -> Floats:
        """Return a bound on the rounding error of each value, or zero where the values are taken as exact."""
        errors = np.zeros(len(values))
        if self.exact or not self._count:
            return errors
        is_no_accident = self._printed or not (self._are_discrete and self._has_short_inputs)
        is_always_zero = self._examples == {0.0} and self._count >= ENOUGH_VALUES and not self._printed
        if is_always_zero or (len(self._examples) > 1 and not is_no_accident and self.digits < USUAL_DIGITS - 1):
            return errors
        if self._examples == {0.0} and self._count < ENOUGH_VALUES and is_no_accident:
            return errors + self._error_of_zero
        if self._shown.are_decimal:
            errors = self._shown.decimal.units(values, None if is_no_accident else USUAL_DIGITS)
        if self._shown.binary.digits <= SINGLE_BITS:
            errors = np.maximum(errors, self._shown.binary.units(values, None if is_no_accident else SINGLE_BITS))
        return errors

    def errors_at_usual_digits(self, values: Floats) -> Floats:
        """Return error bounds for numbers that may be short by accident, assuming at least `USUAL_DIGITS` digits."""
        return self._shown.decimal.units(values, USUAL_DIGITS) if self._shown.are_decimal else self.errors(values)

    def _see_digits(self, point: Floats, value: float) -> None:
        """Record the digits of one non-zero value, and whether it is evidence for or against rounding."""
        self._of_all.see(value)
        (own := _Digits(self._of_all.most_digits)).see(value)
        if own.are_long:
            self._long_values.add(value)
        elif any(digits_of(x) > min(own.decimal.digits + 3, MOST_DIGITS) for x in point.tolist()):
            self._of_short.see(value)
            if len(self._short_values) < ENOUGH_LONG_VALUES:
                self._short_values.add(value)

    def _choose_the_formats(self) -> None:
        """Use the formats of the short values alone if they outnumber the long ones, and otherwise those of all."""
        short = self._of_short
        # A value with no more places after the point than the short ones is long only because it is large.
        for value in list(self._long_values) if self._short_values and short.are_decimal else ():
            if round(value, -(short.decimal.place or 0)) == value:
                self._long_values.remove(value)
                short.decimal.digits = short.most_digits = max(short.most_digits, digits_of(value))
                short.binary.see(*binary_digits(value))
        are_mostly_short = len(self._short_values) > max(len(self._long_values), 1)
        self._shown = self._of_short if self._of_all.are_long and are_mostly_short else self._of_all
