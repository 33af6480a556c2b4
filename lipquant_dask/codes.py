"""Text among the inputs. Points are arrays of doubles, so each text has a code, which depends on nothing else."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping
from typing import TypeAlias

#: For each input, the texts that it can be. Those of a number are none.
Choices: TypeAlias = tuple[tuple[str, ...], ...]
#: Each text, by its code.
Texts: TypeAlias = Mapping[float, str]


def code_of(text: str) -> float:
    """A whole number of fifteen digits. So a journal stays right when choices are added or put in another order."""
    return float(2**48 + int(hashlib.sha256(text.encode()).hexdigest()[:12], 16))


def texts_of(choices: Choices) -> dict[float, str]:
    return {code_of(text): text for own in choices for text in own}


def decoded(point: Iterable[float], texts: Texts) -> list[float | str]:
    return [texts.get(x, x) for x in point]


def file_names(texts: Texts) -> list[str]:
    """Those that look like one. A model depends on such a file, but not on which texts there are to choose from."""
    return sorted(text for text in texts.values() if "." in text or "/" in text)
