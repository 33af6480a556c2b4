"""Text files as people save them."""

from __future__ import annotations

import codecs
import hashlib
from pathlib import Path

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: Path, most: int, what: str) -> bytes:
    try:
        if not path.is_file():
            raise ValueError(f"The {what} {path} {'is not a file' if path.exists() else 'does not exist'}.")
        if path.stat().st_size > most:
            raise ValueError(f"The {what} {path} is larger than the limit of {most // 2**20} MiB.")
        return path.read_bytes()
    except OSError as error:
        raise ValueError(f"The {what} {path} cannot be read: {error.strerror}.") from None


def narrow(content: bytes) -> bytes:
    """The same text with ASCII as single bytes, no byte-order mark, and Unix line ends.

    An 8-bit code page is left as it is, since nothing in a file says which one it is.
    """
    wide = next((name for mark, name in MARKS.items() if content.startswith(mark)), None)
    even, odd = content[:2000:2].count(0), content[1:2000:2].count(0)
    if wide is None and max(even, odd) > len(content[:2000]) // 4:
        wide = "utf-16-be" if even > odd else "utf-16-le"
    if wide:
        content = content.decode(wide, errors="replace").encode()
    while content.startswith(codecs.BOM_UTF8):
        content = content[len(codecs.BOM_UTF8) :]
    return content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\x1a")


def decode(content: bytes) -> str:
    """UTF-8 if it is that, else Windows-1252. The choice affects no number, only names and comments."""
    content = narrow(content)
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
