"""This module says which numbers to read from a program's output, and how."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from ..common.text import read_bytes, with_unix_line_ends
from ..errors import UNREADABLE
from .files import MOST_BYTES, within
from .output import Reading, ReadingError, by_json_key, by_pattern, sole_number
from .program import STDOUT

#: An argument of this type is one text, or one text for each response.
Texts: TypeAlias = str | Mapping[str, str] | None
#: UTF-16 output begins like this. Read as UTF-8, its digits would stand apart, and a pattern could match just one.
UTF_16 = re.compile(rb"\xff\xfe|\xfe\xff|\x00?(?:[^\x00]\x00){2}")


def output_text(content: bytes) -> str:
    """Return a program's output as text. Bytes that are not UTF-8 become replacement characters."""
    return with_unix_line_ends(content.decode("utf-8-sig", errors="replace"))


class Reader(NamedTuple):
    output: str | None
    pattern: str | None
    json_key: str | None

    def read(self, directory: Path, decimal: str | None) -> Reading:
        path = directory / (self.output or STDOUT)
        try:
            if not path.exists():
                raise ReadingError("that file does not exist", "value")
            if UTF_16.match(content := read_bytes(path, MOST_BYTES, "output")):
                raise ValueError("it is in UTF-16. Have the program write UTF-8, or convert its output with iconv")
            text = output_text(content)
            if self.json_key is not None:
                return by_json_key(text, self.json_key, decimal)
            reading = sole_number(text, decimal) if self.pattern is None else by_pattern(text, self.pattern, decimal)
            # In an 8-bit code page, such a byte may be a dash or a no-break space.
            if reading.line[: reading.start].endswith("\ufffd") or re.match(r"\ufffd\d", reading.line[reading.end :]):
                raise ValueError(
                    f"in {reading.line.strip()!r:.80}, a byte that is not UTF-8 may be the number's sign or its "
                    "thousands separator. Have the program write UTF-8, or convert its output with iconv"
                )
            return reading
        except ValueError as error:
            message = f"in {self.output or 'its standard output'}: {str(error).rstrip('.')}"
            cause = error.cause if isinstance(error, ReadingError) else UNREADABLE
            raise ReadingError(message if "\n" in message else f"{message}.", cause) from None

    def check(self) -> None:
        if self.pattern is not None and self.json_key is not None:
            raise ValueError("Give pattern or json_key, not both.")
        try:
            if self.pattern is not None and re.compile(self.pattern).groups > 1:
                raise re.error("it has more than one group; write the others as (?:...)")
        except re.error as error:
            raise ValueError(f"pattern is not a usable regular expression: {error}.") from None
        if self.output is not None and not within(self.output):
            raise ValueError(f"output must name a file within the directory of a call, not {self.output!r}.")


def by_name(texts: Any, what: str) -> Texts:
    """Return the argument as one text or a dict by response. A list of JSON keys names each response by its key."""
    if what == "json_key" and isinstance(texts, Sequence) and not isinstance(texts, str):
        texts = {key: key for key in texts}
    if not isinstance(texts, Mapping) and not isinstance(texts, list | tuple):
        return texts
    if (
        not isinstance(texts, Mapping)
        or not texts
        or not all(isinstance(x, str) and x for x in (*texts, *texts.values()))
    ):
        raise TypeError(f"{what} must be one text, or a table with one for each response's name, not {texts!r:.80}.")
    return dict(texts)


def readers(output: Texts, pattern: Texts, json_key: Texts) -> dict[str | None, Reader]:
    """Return a reader for each response, or one with no name. A text that is not given by name applies to all."""
    tables = [each for each in (output, pattern, json_key) if isinstance(each, Mapping)]
    names: list[str | None] = [*dict.fromkeys(name for table in tables for name in table)] or [None]
    found = {
        name: Reader(
            *(each.get(name or "") if isinstance(each, Mapping) else each for each in (output, pattern, json_key))
        )
        for name in names
    }
    for name, reader in found.items():
        reader.check()
        # Most likely the response's name is misspelt in one table, and it would be read with no pattern.
        if reader.pattern is None and reader.json_key is None and (pattern or json_key):
            raise ValueError(f"The response {name!r} has an output, and no pattern or json_key. Give it one.")
    return found


def gradient_readers(
    of_values: Mapping[str | None, Reader], inputs: Sequence[str], pattern: Texts, json_key: Texts
) -> dict[str | None, dict[str, Reader]]:
    """Return, for each response that has a gradient, a reader of its derivative along each input."""
    if pattern is not None and json_key is not None:
        raise ValueError("Give gradient_pattern or gradient_key, not both.")
    what = "gradient_key" if pattern is None else "gradient_pattern"
    if (stated := by_name(json_key if pattern is None else pattern, what)) is None:
        return {}
    if any(each.pattern is None and each.json_key is None for each in of_values.values()):
        raise ValueError(f"With {what}, give pattern or json_key too, so that no derivative is read as the value.")
    if not isinstance(stated, Mapping) and len(of_values) > 1:
        raise ValueError(f"The program has several responses, so {what} must be a table with a text for each.")
    texts: dict[Any, str] = dict(stated) if isinstance(stated, Mapping) else dict.fromkeys(of_values, stated)
    found: dict[str | None, dict[str, Reader]] = {}
    for response, text in texts.items():
        if response not in of_values:
            raise ValueError(f"{what} names {response!r}, which is not one of the program's responses.")
        if not isinstance(text, str) or not re.search(r"\{\{(input|index)}}", text):
            raise ValueError(f"{what} must hold {{{{input}}}} or {{{{index}}}}, so that it differs between the inputs.")
        guarded = text if pattern is None else re.sub(r"(?<!\w)(?=\{\{input}})", r"(?<!\\w)", text)
        output, found[response] = of_values[response].output, {}
        for k, name in enumerate(inputs):
            # In a pattern, x1 must not match the beginning of x10, nor b the end of ab.
            words = (name, str(k)) if pattern is None else (rf"{re.escape(name)}(?!\w)", rf"(?<!\d){k}(?!\d)")
            own = guarded.replace("{{index}}", words[1]).replace("{{input}}", words[0])
            found[response][name] = reader = Reader(output, *((None, own) if pattern is None else (own, None)))
            reader.check()
    return found
