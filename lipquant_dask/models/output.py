"""Reading one number from what a program wrote."""

from __future__ import annotations

import json
import re
from collections import deque

# Fortran writes 1.0D+03, and drops the letter from an exponent of three digits: 1.0-100.
NUMBER = r"[-+]?(?:\d*\.\d+[-+]\d{3}(?![\d.])|(?:\d+\.?\d*|\.\d+)(?:[eEdDqQ][-+]?\d+)?)"
# NaN, infinity and Fortran's stars count as numbers here. Otherwise a diverged run would be read as whatever
# number it printed before. Digits within a name, as in v(out2) or solver-39, do not count.
TOKEN = re.compile(
    rf"(?<![\w.])(?<![A-Za-z]-)(?:[-+]?(?:nanq?|inf(?:inity)?)\b|[-+]?1\.#[A-Z]+|{NUMBER})|(?<=[=:]) *\*{{3,}}",
    re.IGNORECASE | re.ASCII,
)


def number(text: str) -> float:
    if not re.fullmatch(NUMBER, text := text.strip(), re.ASCII):
        raise ValueError(f"the result is {text!r:.80}, not a finite number")
    return float(re.sub(r"[dDqQ]|(?<=\d)(?=[-+])", "e", text))


def last_number(text: str) -> float:
    text = text.replace("\N{MINUS SIGN}", "-")
    for found in deque(TOKEN.finditer(text), maxlen=1):
        if "." not in found[0] and re.search(r"(?<![\d.])\d+,$", text[max(found.start() - 40, 0) : found.start()]):
            raise ValueError(f"the last number, {found[0]}, may follow a decimal comma. Print a point, or give pattern")
        return number(found[0])
    raise ValueError("there is no number")


def by_pattern(text: str, pattern: str) -> float:
    """The last match's group, or the whole match if the pattern has none."""
    for found in deque(re.finditer(pattern, text, re.MULTILINE), maxlen=1):
        start, end = found.span(found.re.groups)
        # A pattern such as [\d.]+ would read 1.5D+03 as 1.5.
        if (whole := re.compile(NUMBER).match(text, max(start, 0))) and whole.end() > end:
            raise ValueError(f"pattern matches only {text[start:end]!r} of the number {whole[0]}. Use (\\S+)")
        return number(text[start:end])
    raise ValueError(f"nothing matches the pattern {pattern!r}")


def by_json_key(text: str, key: str) -> float:
    """The entry `key`, or a path such as ``results.0.peak``, of the JSON that is the text or its last line."""
    try:
        entry = json.loads(text)
    except ValueError:
        entry = json.loads(text.strip().rpartition("\n")[2])
    try:
        for step in [key] if isinstance(entry, dict) and key in entry else key.split("."):
            entry = entry[int(step) if isinstance(entry, list) else step]
    except (LookupError, TypeError, ValueError):
        raise ValueError(f"the JSON has no key {key!r}") from None
    return number(str(entry))
