"""Numbers written into the fields of a deck, with Python's format codes or as Nastran's compact reals."""

import re
import sys
from collections.abc import Iterator, Sequence
from typing import TypeAlias

#: For each input, the codes with which a model writes it. Those of an input at full precision are none.
Formats: TypeAlias = tuple[tuple[str, ...], ...]
#: The codes whose text reads back as the number: none with a fill, a separator, a percentage or another base.
CODE = re.compile(
    r"(?: ?[<>^](?![-+ ]?#?0))?[-+ ]?#?0?(?P<width>[1-9]\d{0,2})?(?:d|(?:\.\d\d?)?[eEfFgG]?)|[<>]?(?P<nastran>8|16)n"
)
#: Those that text can take: an alignment and a width.
TEXT_CODE = re.compile(r"[<>^]?(?:[1-9]\d{0,2})?")


def _width(code: str) -> int:
    found = CODE.fullmatch(code)
    return int(found["width"] or found["nastran"] or 0) if found else 0


def _text(number: float, code: str) -> str:
    if code.endswith("d"):
        return format(round(number), code)
    if code.endswith("n"):
        compact = next(text for text in _compact_reals(number, _width(code)) if len(text) <= _width(code))
        return compact.ljust(_width(code)) if code.startswith("<") else compact.rjust(_width(code))
    return _with_its_point(format(float(number), code), code)


def _with_its_point(text: str, code: str) -> str:
    """Fortran's F8.1 reads "       2" as 0.2, and YAML reads 1e-05 as text. JSON needs a digit after the point."""
    width, found = _width(code), re.fullmatch(r"([-+]?)(\d+)([eE].*)?", text.strip())
    if not found or not (width or found[3]):
        return text
    sign, digits, exponent = found.groups("")
    digits = digits.lstrip("0") or "0"
    point = ".0" if not width or len(sign + digits + exponent) + 2 <= width else "."
    text = sign + digits + point + exponent
    return text.ljust(width) if "<" in code else text.rjust(width)


def _compact_reals(number: float, width: int) -> Iterator[str]:
    """Its spellings, those with more digits first. Nastran needs no E, and lets the point stand anywhere."""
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
    """The nearest number that each of these codes writes exactly."""
    for code in codes:
        number = float(re.sub(r"(?<=[\d.])(?=[-+])", "e", _text(number, code)))
    return number


def is_held(number: float, codes: Sequence[str]) -> bool:
    """Whether these codes write it, but for such noise as ``np.arange`` leaves: 0.7999999999999999 is 0.8."""
    nearest = rounded(number, codes)
    # Such noise about zero is a short multiple of the spacing of doubles near 1, unlike a small number that is meant.
    is_noise = abs(number) < 1e-14 and number * 2**60 % 1 == 0
    return abs(nearest - number) <= 64 * sys.float_info.epsilon * abs(nearest) or (is_noise and not nearest)


def field(value: float | str, code: str, name: str) -> str:
    """With no code, a number is written so that it reads back bit for bit. An overflow would shift later fields."""
    if isinstance(value, str):
        if not TEXT_CODE.fullmatch(code):
            raise ValueError(
                f"{name} is text, so {{{{{name}:{code}}}}} can have only a width, as in {{{{{name}:<8}}}}."
            )
        text = format(value, code)
    else:
        text = str(value) if isinstance(value, int) and not code else _text(value, code)
    if len(text) > (_width(code) or len(text)):
        raise ValueError(
            f"{name} = {text.strip()} is too wide for its field {{{{{name}:{code}}}}}. Widen the field, give it "
            "fewer decimals or an exponent, or narrow the law."
        )
    return text
