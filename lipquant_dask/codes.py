"""Texts and integers among the inputs. Points are arrays of doubles, so each text has a code of its own."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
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


@dataclass(frozen=True)
class Types:
    """What turns a point's doubles back into the values that were stated."""

    #: The inputs that are integers.
    counts: tuple[int, ...] = ()
    #: By input: the texts and the integers among its listed values, by the doubles that stand for them.
    listed: Mapping[int, Mapping[float, int | str]] = field(default_factory=dict)
    #: Of the counts: the seeds, and those that Python is given as true or false.
    seeds: tuple[int, ...] = ()
    booleans: tuple[int, ...] = ()

    def as_stated(self, k: int, x: float) -> float | str:
        """The value of input k. A count that was called between its values keeps its fraction."""
        return self.listed.get(k, {}).get(x, int(x) if k in self.counts and x.is_integer() else x)

    def is_text(self, k: int) -> bool:
        return isinstance(next(iter(self.listed.get(k, {}).values()), None), str)

    @property
    def has_text(self) -> bool:
        return any(map(self.is_text, self.listed))

    def file_names(self) -> list[str]:
        """The texts that look like one. A model depends on such a file, but not on which texts there are."""
        texts = {x for own in self.listed.values() for x in own.values() if isinstance(x, str)}
        return sorted(text for text in texts if "." in text or "/" in text)
