"""This module reads the tables of a TOML file, and gives each error its line number."""

from __future__ import annotations

import contextlib
import re
import tomllib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from ...common.text import match, normal, read_text, with_unix_line_ends
from ...errors import suggestion

MOST_BYTES = 2**20
#: Each pattern matches a common mistake in a line that TOML refuses, and its text says how to fix it.
COMMON_MISTAKES = {
    r"[\u201c\u201d\u2018\u2019]": 'Use plain quotes: "...".',
    r"=\s*[-+]?\d+,\d": "Write numbers with a decimal point and no commas.",
    r'"[^"]*\\': "Put text with backslashes in single quotes.",
    r"[=\[,]\s*[-+]?\.\d|\d\.(?!\d)": "A decimal point needs a digit on each side, as in 0.5.",
    r"=\s*(True|False|TRUE|FALSE)": "Write true and false in lower case.",
    r"=\s*[^\W\d]": 'Put text in quotes: "...".',
}


class StudyError(ValueError):
    """This error reports a mistake in a study, and where it is."""


class Section:
    """One table of a TOML file, which can report an error with its line number.

    `entries` has the table's keys in a normalised spelling, so that they match without regard to case. `names` has the
    keys as written, for a table whose keys are the user's own names, such as those of inputs.
    """

    def __init__(self, entries: Any, file: Path, lines: list[str], path: tuple[str, ...] = ()) -> None:
        self.file, self._lines, self._path = file, lines, path
        if not isinstance(entries, dict):
            raise self.error(f"This must be a table, as in [{'.'.join(path)}], not {entries!r:.60}.")
        self.names: dict[str, Any] = entries
        self.entries = {normal(key): value for key, value in entries.items()}

    @classmethod
    def read(cls, file: Path) -> Section:
        """Return the top-level table of a TOML file, or raise a `StudyError` with advice if the file is invalid."""
        # Word processors and web pages leave no-break spaces, which TOML refuses.
        text = with_unix_line_ends(read_text(file, MOST_BYTES, "study file")).replace("\xa0", " ")
        lines = text.split("\n")
        try:
            return cls(tomllib.loads(text), file, lines)
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            place = re.search(r"line (\d+)", str(error))
            line = lines[int(place[1]) - 1].strip() if place else ""
            fix = next(
                (f" {fix}" for mistake, fix in COMMON_MISTAKES.items() if re.search(mistake, line.partition("#")[0])),
                "",
            )
            if not (fix or line.isascii()):
                fix = " Put a name that is not plain ASCII in quotes, and save the file as UTF-8."
            raise StudyError(f"{file} is not valid TOML: {error}: {line!r:.120}.{fix}") from None

    def keep_case(self, keys: list[str]) -> None:
        """Rebuild `entries` so that each of these `keys` keeps the spelling given here, including its case.

        If two of the `keys` differ only in case, the file must spell them exactly.
        """
        self.entries = {}
        for written, value in self.names.items():
            place = match(written, keys)
            self.entries[normal(written) if place is None else keys[place]] = value

    def child(self, key: str) -> Section:
        """Return the nested table with this key, which is empty if the file has no such table."""
        entries = self.names[key] if key in self.names else self.entries.get(key, {})
        return Section(entries, self.file, self._lines, (*self._path, key))

    def with_entry(self, key: str, value: Any) -> Section:
        """Return a copy of the table in which this key has another value."""
        others = {name: x for name, x in self.names.items() if normal(name) != key}
        return Section(others | {key: value}, self.file, self._lines, self._path)

    def as_the_key(self, name: str, key: str) -> Section:
        """Return a table with the single entry `key`, whose value is that of this table's entry `name`."""
        return Section({key: self.names[name]}, self.file, self._lines, self._path)

    def allow(self, keys: Iterable[str], top_keys: Iterable[str] = ()) -> None:
        """Raise if the table repeats a key, or has one that is not in `keys`.

        If the unknown key is one of `top_keys`, the error says that it belongs at the top of the file.
        """
        keys = list(keys)
        if len(self.entries) < len(self.names):
            raise self.error("A key appears twice, in different spellings.")
        for key in self.entries:
            if key not in keys:
                misplaced = "It belongs at the top of the file, above the first [table]."
                unused = [each for each in keys if each not in self.entries]
                advice = suggestion(key, unused) if unused else "This table takes no further key."
                raise self.error(f"Unknown key {key!r}. {misplaced if key in top_keys else advice}", key)

    def typed(self, key: str, kind: type, default: Any = None) -> Any:
        """Return the entry `key`, or `default` if it is absent. Raise unless the entry is of this `kind`.

        `kind` is `str`, `float`, or `tuple` for a list of strings.
        """
        value = self.entries.get(key)
        if value is None:
            return default
        if kind is tuple and isinstance(value, str):
            value = [value]
        if kind is tuple and isinstance(value, list) and all(isinstance(item, str) for item in value):
            return tuple(value)
        if type(value) is kind or (kind is float and type(value) is int):
            return value
        wanted = {str: "text in quotes", float: "a number, without quotes", tuple: "a list of texts in quotes"}[kind]
        raise self.error(f"{key} must be {wanted}, not {value!r:.60}.", key)

    @contextlib.contextmanager
    def blame(self, key: str | None = None) -> Iterator[None]:
        """Add this table's and this key's location to any `ValueError` or `TypeError` that is raised within."""
        try:
            yield
        except StudyError:
            raise
        except (ValueError, TypeError) as error:
            raise self.error(str(error), key) from None

    def error(self, message: str, key: str | None = None) -> StudyError:
        """Return an error whose message begins with the file, the line and the table of this key."""
        line = self._line_of([*self._path, key] if key else list(self._path))
        table = f", in [{'.'.join(self._path)}]" if self._path else ""
        return StudyError(f"{self.file}{f', line {line}' if line else ''}{table}: {message}")

    def _line_of(self, keys: list[str]) -> int | None:
        """Return the line of a nested key. tomllib keeps no positions, so each part is searched for in turn."""
        number = None
        for key in keys:
            spelt = re.escape(normal(key)).replace("_", "[-_ ]")
            pattern = re.compile(rf"""(^|[\[{{,.])\s*["']?{spelt}["']?\s*[=.\]]""", re.IGNORECASE)
            later = range((number or 1) - 1, len(self._lines))
            number = next((k + 1 for k in later if pattern.search(self._lines[k].partition("#")[0])), number)
        return number
