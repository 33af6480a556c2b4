"""The significant digits of one number, in base 10 and in base 2."""

import math

#: A value is taken as exact if it has more than MOST_DIGITS decimal digits, or MOST_PRINTED_DIGITS if it was read from
#: text, and more than SINGLE_BITS bits, which is the precision of a single-precision float.
MOST_DIGITS, MOST_PRINTED_DIGITS, SINGLE_BITS = 12, 15, 24


def decimal_digits(number: float) -> tuple[int, int]:
    """Return the number of significant decimal digits of `number`, and the exponent of the first.

    An error of an ulp or two after a short number is ignored, since a conversion of units may have caused that error.
    """
    mantissa, _, place = f"{abs(number):.14e}".partition("e")
    digits = len(mantissa.replace(".", "").rstrip("0"))
    if digits > MOST_DIGITS and float(f"{number:.14e}") != number:
        digits = 17
    return digits, int(place)


def digits_of(number: float) -> int:
    """Return the number of significant decimal digits of `number`."""
    return decimal_digits(number)[0]


def last_place_of(number: float) -> float:
    """Return one unit in the last significant decimal digit of `number`, or 0 if the number is 0."""
    digits, place = decimal_digits(number)
    return 10.0 ** (place - digits + 1) if number else 0.0


def binary_digits(number: float) -> tuple[int, int]:
    """Return the number of significant bits of `number`, and the exponent of the first."""
    fraction, exponent = math.frexp(abs(number))
    return fraction.as_integer_ratio()[0].bit_length(), exponent - 1


def error_by_own_digits(number: float) -> float:
    """Return a bound on a number's rounding error from its own digits alone. An indicator's values count as exact."""
    if number in (-1, 0, 1):
        return 0.0
    decimal = last_place_of(number) if digits_of(number) <= MOST_PRINTED_DIGITS else 0.0
    bits, place = binary_digits(number)
    # A number of one digit, such as a penalty of 1e30, is taken to have the right order of magnitude.
    unit = min(max(decimal, 2.0 ** (place - SINGLE_BITS + 1) * (bits <= SINGLE_BITS)), abs(number) / 2)
    return unit * (1 - 1e-15)  # No rounding moves a number by a whole unit, so 2 is known to exceed 1.
