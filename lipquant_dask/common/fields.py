"""Writes numbers into the fields of a deck, which is the input file of an external program.

A field has a format code: one of Python's, or "8n" or "16n" for Nastran's compact real numbers.
"""

import re
import sys
from collections.abc import Iterator, Sequence
from typing import TypeAlias

#: This lists, for each input, the format codes with which the model writes it. The tuple of an input that is written at
#: full precision is empty.
Formats: TypeAlias = tuple[tuple[str, ...], ...]
#: This matches the format codes whose output can be read back as the number. It excludes those with a fill character, a
#: separator, a percentage or another base.
CODE = re.compile(
    r"(?: ?[<>^](?![-+ ]?#?0))?[-+ ]?#?0?(?P<width>[1-9]\d{0,2})?(?:d|(?:\.\d\d?)?[eEfFgG]?)|[<>]?(?P<nastran>8|16)n"
)
#: This matches the format codes that a text value can take: an alignment and a width.
TEXT_CODE = re.compile(r"[<>^]?(?:[1-9]\d{0,2})?")


def _field_width(code: str) -> int:
    """Return the number of characters that the format code specifies, or 0 if it specifies none."""
    found = CODE.fullmatch(code)
    return int(found["width"] or found["nastran"] or 0) if found else 0


def _format_number(number: float, code: str) -> str:
    if code.endswith("d"):
        return format(round(number), code)
    if code.endswith("n"):
        compact = next(
            text for text in _nastran_spellings(number, _field_width(code)) if len(text) <= _field_width(code)
        )
        return compact.ljust(_field_width(code)) if code.startswith("<") else compact.rjust(_field_width(code))
    return _with_decimal_point(format(float(number), code), code)


def _with_decimal_point(text: str, code: str) -> str:
    """Add a decimal point to a formatted number that lacks one, if it has a fixed width or an exponent.

    Without the point, Fortran's F8.1 reads "       2" as 0.2, and YAML reads 1e-05 as text. JSON needs a digit after
    the point, so a zero follows it where there is room.
    """
    width, found = _field_width(code), re.fullmatch(r"([-+]?)(\d+)([eE].*)?", text.strip())
    if not found or not (width or found[3]):
        return text
    sign, digits, exponent = found.groups("")
    digits = digits.lstrip("0") or "0"
    point = ".0" if not width or len(sign + digits + exponent) + 2 <= width else "."
    text = sign + digits + point + exponent
    return text.ljust(width) if "<" in code else text.rjust(width)


def _nastran_spellings(number: float, width: int) -> Iterator[str]:
    """Yield the ways to write the number as a Nastran real, those with more significant digits first.

    Nastran needs no E before the exponent, and lets the decimal point stand anywhere.
    """
    sign = "-" if number < 0 else ""
    for count in range(width - 1, 0, -1):
        mantissa, _, power = f"{abs(number):.{count - 1}e}".partition("e")
        digits, before = mantissa.replace(".", "").rstrip("0") or "0", int(power) + 1
        if before > 0:
            yield f"{sign}{digits[:before].ljust(before, '0')}.{digits[before:]}"
        else:
            yield f"{sign}.{'0' * -before}{digits}"
        for place in (1, 0, *range(2, len(digits) + 1)):
            yield f"{sign}{digits[:place]}.{digits[place:]}{before - place:+d}"


def rounded(number: float, codes: Sequence[str]) -> float:
    """Return the number as it reads back after being written with each of these format codes in turn."""
    for code in codes:
        number = float(re.sub(r"(?<=[\d.])(?=[-+])", "e", _format_number(number, code)))
    return number


def is_held(number: float, codes: Sequence[str]) -> bool:
    """Return whether these format codes write the number exactly, apart from floating-point noise.

    For example, ``np.arange`` may give 0.7999999999999999, which counts as 0.8.
    """
    nearest = rounded(number, codes)
    # Rounding noise near zero is a short multiple of the spacing of doubles near 1. An intended small number is not.
    is_noise = abs(number) < 1e-14 and number * 2**60 % 1 == 0
    return abs(nearest - number) <= 64 * sys.float_info.epsilon * abs(nearest) or (is_noise and not nearest)


def field(value: float | str, code: str, name: str) -> str:
    """Return the value of the input `name` as the text of a field with this format code.

    With an empty code, a number is written so that it reads back bit for bit. A value that is too wide raises
    `ValueError`, since it would shift the later fields.
    """
    if isinstance(value, str):
        if not TEXT_CODE.fullmatch(code):
            raise ValueError(
                f"{name} is text, so {{{{{name}:{code}}}}} can have only a width, as in {{{{{name}:<8}}}}."
            )
        text = format(value, code)
    else:
        text = str(value) if isinstance(value, int) and not code else _format_number(value, code)
    if len(text) > (_field_width(code) or len(text)):
        raise ValueError(
            f"{name} = {text.strip()} is too wide for its field {{{{{name}:{code}}}}}. Widen the field, give it "
            "fewer decimals or an exponent, or narrow the distribution."
        )
    return text
