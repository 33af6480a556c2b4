"""The default journals of detached runs, which are kept in the workers' state folders.

Each driver writes a new journal. It begins as a copy of the longest that any worker has for the same request, so a run
that is submitted again resumes, whichever worker runs its driver.
"""

import contextlib
from pathlib import Path

from distributed import Client

from ..storage.access import cannot_open, is_being_written
from ..storage.state import VARIABLE, new_journal, state_folder
from .queries import ask_workers

#: The label from which `state_folder` names the folder that holds these journals.
PURPOSE = "submitted"


def begin(client: Client, key: str, inherits: bool) -> tuple[Path, list[str]]:
    """Create a journal on this worker, and return its path and a list with the name of any journal copied into it.

    With `inherits`, it starts as a copy of the longest journal that any worker has for the request `key`.
    """
    path, copies = new_journal(PURPOSE, key), [_largest_idle_journal(key)]
    copies += ask_workers(client, _largest_idle_journal, key).values()
    name, content = max(copies, key=lambda copy: len(copy[1])) if inherits else ("", b"")
    path.write_bytes(content)
    return path, [name] if content else []


def fetch(client: Client, names: list[str]) -> bytes:
    """Return the content of the longest of these journals on the workers that answer, or nothing if none has one."""
    return max([b"", *ask_workers(client, _longest, names).values()], key=len) if names else b""


def remove(client: Client, names: list[str]) -> None:
    """Remove these journals from the workers that answer."""
    ask_workers(client, _remove, names)


def why_journal_cannot_be_created() -> str | None:
    """Return why this machine cannot create a journal in its state folder, or None if it can."""
    try:
        new_journal(PURPOSE, "trial").unlink()
    except OSError as error:
        return (
            f"{cannot_open(Path(error.filename or state_folder(PURPOSE)), error)} Or set {VARIABLE} for the workers, "
            "name a journal that they share, or turn it off with journal=False."
        )
    return None


def _largest_idle_journal(key: str) -> tuple[str, bytes]:
    """Return the name and content of this machine's largest journal for `key` that is not in use, or empty values."""
    idle = [path for path in state_folder(PURPOSE).glob(f"{key}-*.jsonl") if not is_being_written(path)]
    with contextlib.suppress(OSError, ValueError):
        return (path := max(idle, key=lambda path: path.stat().st_size)).name, path.read_bytes()
    return "", b""


def _longest(names: list[str]) -> bytes:
    paths = (state_folder(PURPOSE) / Path(name).name for name in names)
    return max([b"", *(path.read_bytes() for path in paths if path.is_file())], key=len)


def _remove(names: list[str]) -> None:
    for name in names:
        (state_folder(PURPOSE) / Path(name).name).unlink(missing_ok=True)
