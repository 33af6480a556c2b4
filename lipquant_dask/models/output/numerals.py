"""Parsing numbers as programs print them, and detecting adjacent text that makes a number ambiguous.

A *run* is a stretch of digits with the signs and punctuation between them, such as ``5.50-117.90``. Its *fields* are
the parts between signs, colons and slashes. Commas may split a field further, or belong to one number.
"""

import itertools
import re

#: The characters that can only be thousands separators, and never decimal marks.
GROUPING = "'_\N{RIGHT SINGLE QUOTATION MARK}\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}"
RUN = rf"[-+]?\.?\d(?:\d|\.(?!\.)|[,:/{GROUPING}](?=\.?\d)|[eEdDqQ][-+]?(?=\d)|[-+](?=\.?\d))*"
NOT_A_NUMBER = r"[-+]?(?i:\b[qs]?nan[qs]?(?:\(\w*\))?|\binf(?:inity)?|1\.#[a-z]+\d*|\N{INFINITY})(?!\w)"
#: Matches the words and symbols that programs print in place of a missing value.
NO_VALUE = r"(?i:\b(?:n/?a|none|null|nil|undef(?:ined)?|missing|overflow|error|failed|diverged)\b)|[#?]{2,}"

# Fortran writes 1.0D+03, and drops the letter from an exponent of three digits: 1.0-100.
_BARE_EXPONENT = r"\d?\.\d+[-+]\d{3}"
_FIELD = re.compile(rf"[-+]?(?:{_BARE_EXPONENT}(?![\d.])|(?:[eEdDqQ][-+]|[^-+:/])+)")
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[ {other}{GROUPING}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        rf"(?:[eEdDqQ][-+]?\d+)?|[-+]?{_BARE_EXPONENT}",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
_THOUSANDS = re.compile(r"(?<![\w.,])[-+]?[1-9]\d{0,2}(?: \d{3})+(?:[.,]\d*)?(?![\d])")

_PREFIX = "[fpnu\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}mkKMGTUP]|(?i:meg|mil)"
_SUPERSCRIPT = "[\u00b9\u00b2\u00b3\u2070-\u207b]"
#: Patterns for text that makes a number ambiguous, each with its explanation. Those of the first table match the text
#: before the digits, up to and including the sign. Those of the second match the text after the number.
AMBIGUOUS_PREFIXES = {
    r"\d(?:\*?\^|\*\*)[({]?[-+]?$|\d\.? ?[eEdD](?: +[-+]?|[-+] *)$": "may be the exponent of the number before it",
    r"(?:\N{PLUS-MINUS SIGN}|\+/?-) *$|\.\d+\($": "may be the uncertainty of the number before it",
    r"(?:^|[=:(]) *- +$": "may or may not be negative",
    r"(?: |= )[<>\N{LESS-THAN OR EQUAL TO}\N{GREATER-THAN OR EQUAL TO}]=? *[-+]?$": "may be a limit, not a value",
}
AMBIGUOUS_SUFFIXES = {
    r" *[-+] *[\d.]+(?:[eE][-+]?\d+)?[ij]\b": "may be the real part of a complex number",
    rf"(?:{_PREFIX})(?:[VAFHWsS\u03a9]|Hz|[Oo]hms?)?(?![A-Za-z])": "has a suffix that may be a scale, or a unit",
    rf" ?[eEdD][-+ ] ?\d|[eE][-+]?$| *[x*\u00d7\u00b7] *10|\*?\^|\*\*\d|{_SUPERSCRIPT}": "may have an exponent",
    r"[ij]\b|[xX][0-9A-Fa-f]": "is complex or hexadecimal",
    r"\.?#[A-Za-z]{3}": "may stand for a NaN or an infinity",
    r"-(?:\s|$)": "may or may not be negative",
}


def fields(run: str) -> list[re.Match[str]]:
    """Split a stretch of digits and signs, such as ``5.50-117.90``, at signs, colons and slashes between numbers."""
    return list(_FIELD.finditer(run))


def readings(text: str, decimal: str | None) -> dict[str, float]:
    """Return the value of `text` under each decimal mark ("." or ",") with which it is one valid number.

    If `decimal` is given, only that mark is tried.
    """
    values = {}
    for mark in decimal or ".,":
        if _NUMBER[mark].fullmatch(text):
            plain = re.sub(rf"[^-+\deEdDqQ{mark}]", "", text).replace(",", ".")
            values[mark] = float(re.sub(r"[dDqQ]|(?<=\d)(?=[-+])", "e", plain))
    return values


def value_of(text: str, decimal: str | None) -> float:
    """Parse `text` as one number, and raise `ValueError` if it is not one or is ambiguous.

    Unless `decimal` gives the decimal mark, it is a point, and a number with a comma but no point is ambiguous.
    """
    values = readings(text, decimal)
    if not values:
        with_mark = f" with {decimal!r} as its decimal mark" if decimal else ""
        raise ValueError(f"the result is {text!r:.80}, not a finite number{with_mark}")
    if decimal:
        return values[decimal]
    if "." not in values or ("," in text and "." not in text):
        raise ValueError(
            f"in the number {text!r:.80} a comma or point may mark decimals or thousands, or part two numbers. "
            'Set decimal to "," or ".", or give a pattern'
        )
    return values["."]


def joins_across_comma(field: str, start: int, end: int, decimal: str | None) -> bool:
    """Return whether ``field[start:end]``, which is delimited by commas, may be part of a longer number."""
    starts = [0, *(comma.end() for comma in re.finditer(",", field[:start]))][-6:]
    ends = [*(end + comma.start() for comma in re.finditer(",", field[end:])), len(field)][:6]
    return any(readings(field[a:b], decimal) for a, b in itertools.product(starts, ends) if (a, b) != (start, end))


def doubts(line: str, start: int, end: int) -> list[tuple[re.Match[str], str]]:
    """Return each match of text beside the number ``line[start:end]`` that makes it ambiguous, with the reason."""
    digits = start + 1 if line[start] in "+-" else start
    found = [
        (re.compile(rule).search(line, max(start - 40, 0), digits), why) for rule, why in AMBIGUOUS_PREFIXES.items()
    ]
    found += [(re.compile(rule).match(line, end), why) for rule, why in AMBIGUOUS_SUFFIXES.items()]
    return [(place, why) for place, why in found if place]


def spaced_thousands(line: str, start: int, end: int) -> re.Match[str] | None:
    """Return the match of a longer number with spaces, such as 1 234.9, that may include ``line[start:end]``."""
    around = (group for group in _THOUSANDS.finditer(line) if group.start() <= start < group.end())
    return next((group for group in around if group.start() < start or end < group.end()), None)


def is_a_row_index(line: str, start: int) -> bool:
    """Return whether the number at `start` is an index, as after "step" or "node", and so is no part of the result."""
    return bool(re.search(r"(?i)\b(?:step|iter\w*|node|element|case|run|row|cycle|mode)$", line[:start].rstrip()))
