"""Quoted cells that go on over several lines, as a spreadsheet writes a note with a line break."""

import csv
import re

import numpy as np

#: Stands for a line break within a cell. Python takes it for white space, and no table has it.
BREAK = "\x1e"
QUOTED = re.compile(rb'(?:^|(?<=[,;\t|])) *"(?:[^"]|"")*+"(?= *(?:[,;\t|]|$))|\n', re.MULTILINE)


def on_one_line(content: bytes) -> bytes:
    """Each row on one line. A line of only `BREAK` follows it for each break, so that all lines keep their numbers."""
    text = np.frombuffer(content, np.uint8)
    if b'"' not in content or not (np.flatnonzero(text == ord('"')).searchsorted(np.flatnonzero(text == 10)) % 2).any():
        return content
    breaks = 0

    def joined(found: re.Match[bytes]) -> bytes:
        nonlocal breaks
        if found[0] != b"\n":
            breaks += found[0].count(b"\n")
            return found[0].replace(b"\n", BREAK.encode())
        lines, breaks = f"\n{BREAK}" * breaks + "\n", 0
        return lines.encode()

    return QUOTED.sub(joined, content)


def leaves_a_quote_open(line: str, delimiter: str) -> bool:
    reader = csv.reader([line.strip(" \n"), ""], delimiter=delimiter, skipinitialspace=True)
    next(reader)
    return reader.line_num > 1
