"""The precision that values show, which is allowed for where the caller states no `f_error`.

Values that were printed, or held in single precision, are short: in base 10 or in base 2. A format keeps either so
many digits or so many places, and it may cut rather than round. So each value is allowed one unit of the coarser
of the two, taking the most digits and the finest place that any value shows. More values can only show more.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats

#: A computed double that has more digits than this is taken as exact. So is a printed one beyond 15.
MOST_DIGITS, MOST_PRINTED_DIGITS, SINGLE_BITS = 12, 15, 24
#: Where short values may be an accident, they are taken to have at least the digits of C's %g.
USUAL_DIGITS = 6
#: So many values show a format's digits, since each ends in a zero only by chance.
ENOUGH_VALUES = 10


@dataclass
class _Format:
    """The most digits, and the finest place, seen in one base."""

    base: int
    digits: int = 1
    place: int | None = None

    def see(self, digits: int, leading_place: int) -> None:
        last_place = leading_place - digits + 1
        self.digits = max(self.digits, digits)
        self.place = last_place if self.place is None else min(self.place, last_place)

    def units(self, values: Floats, least_digits: int | None) -> Floats:
        """One unit in each value's last place. With `least_digits`, a format of fixed places is ruled out."""
        with np.errstate(divide="ignore"):
            leading = np.floor(np.log(np.abs(values)) / math.log(self.base) + 1e-13)
        if least_digits:
            return self.base ** (leading - max(self.digits, least_digits) + 1)
        return self.base ** np.maximum(leading - self.digits + 1, self.place or 0)


def _decimal_digits(number: float) -> tuple[int, int]:
    """Its significant digits and the place of the first. A change of units may have left an ulp or two behind them."""
    mantissa, _, place = f"{abs(number):.14e}".partition("e")
    digits = len(mantissa.replace(".", "").rstrip("0"))
    if digits > MOST_DIGITS and float(f"{number:.14e}") != number:
        digits = 17
    return digits, int(place)


def digits_of(number: float) -> int:
    return _decimal_digits(number)[0]


def last_place_of(number: float) -> float:
    """A unit of its own last digit."""
    digits, place = _decimal_digits(number)
    return 10.0 ** (place - digits + 1) if number else 0.0


def _binary_digits(number: float) -> tuple[int, int]:
    fraction, exponent = math.frexp(abs(number))
    return fraction.as_integer_ratio()[0].bit_length(), exponent - 1


class Rounding:
    """What values from one source have shown so far.

    `printed` says that they came as text, so that being short is no accident. `negligible` is the allowance that
    one short value alone does not earn.
    """

    def __init__(self, printed: bool, negligible: float = 0.0) -> None:
        self._printed, self._negligible = printed, negligible
        self._decimal, self._binary = _Format(10), _Format(2)
        self._count, self._examples, self._input_digits = 0, set[float](), 0

    @property
    def exact(self) -> bool:
        return not self._is_decimal and self._binary.digits > SINGLE_BITS

    @property
    def digits(self) -> int:
        return self._decimal.digits

    @property
    def settled(self) -> bool:
        """Whether further values are unlikely to show more digits."""
        return self.exact or self._count >= ENOUGH_VALUES

    @property
    def _is_decimal(self) -> bool:
        return self._decimal.digits <= (MOST_PRINTED_DIGITS if self._printed else MOST_DIGITS)

    def see(self, points: Floats, values: Floats) -> bool:
        """Take in more values. Returns whether those before them now need a larger allowance than they had."""
        earlier = np.array(list(self._examples))
        before = self.errors(earlier)
        for point, value in zip(points, map(float, values), strict=True):
            if self.exact:
                break
            self._count += 1
            if self._input_digits <= MOST_DIGITS:
                self._input_digits = max(self._input_digits, *(_decimal_digits(x)[0] for x in point.tolist()))
            if len(self._examples) < 2:
                self._examples.add(value)
            if value:
                self._see_digits(value)
        return bool((self.errors(earlier) > before).any())

    def errors(self, values: Floats) -> Floats:
        errors = np.zeros(len(values))
        if self.exact or not self._count:
            return errors
        # An exact f gives short values at short inputs, and one value again and again on a plateau.
        varied = len(self._examples) > 1
        shown = self._printed or (varied and self._input_digits > min(self._decimal.digits + 1, MOST_DIGITS))
        if varied and not shown and self._decimal.digits < USUAL_DIGITS - 1:
            return errors
        if self._is_decimal:
            errors = self._decimal.units(values, None if shown else USUAL_DIGITS)
        if self._binary.digits <= SINGLE_BITS:
            errors = np.maximum(errors, self._binary.units(values, None if shown else SINGLE_BITS))
        return errors * (errors > self._negligible) if self._count == 1 and not shown else errors

    def errors_as_usual(self, values: Floats) -> Floats:
        """For numbers that may be short by accident: as if they had at least the usual digits."""
        return self._decimal.units(values, USUAL_DIGITS) if self._is_decimal else self.errors(values)

    def _see_digits(self, value: float) -> None:
        digits, place = _decimal_digits(value)
        self._decimal.see(digits, place)
        # A number in single precision may since have been printed, with digits that it never had.
        single = float(np.float32(value)) if 1e-37 < abs(value) < 1e38 else value
        was_single = digits <= MOST_PRINTED_DIGITS and abs(single - value) <= 10.0 ** (place - digits + 1) / 2
        self._binary.see(*_binary_digits(single if was_single else value))
