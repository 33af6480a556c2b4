"""Filling ``{{name}}`` in an input deck. All other braces, dollar signs and bytes are the deck's own."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

from ..text import decode

PLACEHOLDER = re.compile(rb"\{\{([^{}\n]{1,200})\}\}")


def fold(name: str) -> str:
    """A name without the differences that people do not see as differences."""
    return " ".join(unicodedata.normalize("NFKC", name).replace("\u200b", "").replace("\ufeff", "").split()).casefold()


def match(word: str, names: Sequence[str]) -> int | None:
    """The place of `word` in `names`: spelt just so, or else the only one that is so but for case and spaces."""
    if word.strip() in names:
        return names.index(word.strip())
    alike = [k for k, name in enumerate(names) if fold(name) == fold(word)]
    return alike[0] if len(alike) == 1 else None


def placeholders(template: bytes) -> list[str]:
    return [decode(word) for word in PLACEHOLDER.findall(template)]


def fill(template: bytes, names: Sequence[str], point: Sequence[float]) -> bytes:
    def value(found: re.Match[bytes]) -> bytes:
        k = match(decode(found[1]), names)
        return found[0] if k is None else repr(float(point[k])).encode()  # `repr` reads back bit for bit.

    return PLACEHOLDER.sub(value, template)
