"""This module reads, appends to and repairs the journal, which is the file that keeps every evaluation.

A journal has a header line, and then a line for each call and for each *record*, which is a fact about the run other
than a call. The header has the model's *fingerprint*, a dict that identifies the model by entries such as its name and
the digests of its files. The fingerprint's entry "reach" holds digests of the code and the values that the model uses.
"""

import contextlib
import io
import itertools
import json
import logging
import os
import re
import shlex
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import JournalError
from ..models.by_hand import MADE_BY_HAND
from ..models.reach import change_between, resource_change
from ..models.resources import UNSTEADY
from ..problem.formulas.formula import Wanted
from ..problem.table import CallTable
from . import migration
from .access import open_locked, sync_folder
from .lines import OPENING, call_lines, header_line, read_header, read_lines, record_lines
from .outputs import private_copy
from .record import Record

log = logging.getLogger("lipquant_dask")


class Contents(NamedTuple):
    """The header and the calls that have been read from a journal."""

    header: dict[str, Any]
    table: CallTable
    #: This is the length of the file without an incomplete last line.
    sound_bytes: int


def parse(content: bytes, path: Path, wanted: Wanted) -> Contents | None:
    """Return the journal's contents, or None if it is empty or ends within its header."""
    first, newline, rest = content.partition(b"\n")
    if not newline and OPENING.startswith(first[: len(OPENING)]):
        return None
    header, lines = read_header(first, str(path)), rest.split(b"\n")
    table = CallTable(header["d"], wanted)
    damaged = next(read_lines(lines, header, table), None)
    if damaged is None:
        return Contents(header, table, len(content))
    if any(line.strip() for line in lines[damaged + 1 :]):
        raise JournalError(
            f"The journal {path} is damaged at line {damaged + 2}, and has not been changed. To keep its "
            f"sound lines, run: lipquant salvage {shlex.quote(str(path))}"
        )
    return Contents(header, table, len(content) - len(b"\n".join(lines[damaged:])))


def read(path: Path, wanted: Wanted = None) -> Contents | None:
    """Return the journal's present contents. Reading needs no lock, since an incomplete last line is ignored."""
    return parse(path.read_bytes(), path, wanted) if path.exists() else None


def stored(path: Path, wanted: Wanted = None, may_be_empty: bool = False) -> Contents:
    """Return the contents of a journal that must exist and, unless `may_be_empty`, must hold at least one call."""
    contents = read(path, wanted) if path.is_file() else None
    if contents is None or not (contents.table.keys or may_be_empty):
        raise JournalError(
            f"There are no evaluations in a journal at {path}. Run the study first, with a journal. If it was "
            "submitted, collect its calls with lipquant result."
        )
    return contents


def declared(model: dict[str, Any]) -> dict[str, str]:
    """Return a model's fingerprint without its entry "reach", which holds the digests of its code and values."""
    return {key: value for key, value in model.items() if key != "reach"}


def differences(stored: dict[str, Any], model: dict[str, Any]) -> list[str]:
    """Return in words how two fingerprints differ. Files such as .DS_Store and comments in modules are ignored."""
    old, new, keys = declared(stored), declared(model), migration.comparable_keys(stored, model)
    before, now = (each.get("reach", {}).get("syntax", {}).items() for each in (stored, model))
    keys -= {key for key, _ in before & now}
    changed = (key for key in old | new if key in keys and old.get(key) != new.get(key))
    return [f"{key} was {old.get(key, 'absent')} and is now {new.get(key, 'absent')}" for key in changed]


def _is_same(stored: dict[str, Any], model: dict[str, Any]) -> bool:
    """Return whether nothing in the two fingerprints shows a change of model."""
    return not differences(stored, model) and not change_between(stored.get("reach"), model["reach"])


def check_model(
    header: dict[str, Any], model: dict[str, Any], names: tuple[str, ...], path: Path, same_model: bool = False
) -> None:
    """Raise unless the journal's header has these inputs in this order and, unless `same_model`, this model."""
    if header["d"] != len(names):
        raise JournalError(f"The journal {path} is of {header['d']} input(s), not {len(names)}. Name a new one.")
    if any(name in names and names.index(name) != k for k, name in enumerate(header["inputs"])):
        raise JournalError(
            f"The journal {path} has the inputs in the order {header['inputs']}. Restore it, or name a new journal."
        )
    if (changes := differences(header["model"], model)) and not same_model:
        raise JournalError(
            f"The journal {path} is of another model: {'; '.join(changes)}. To start afresh, move it away or "
            "name a new journal. If f's values have not changed, and no call that succeeded would now fail, run once "
            "with same_model=True (--same-model)."
        )


class Journal:
    """This class appends to a journal, and keeps it locked against other runs until it is closed."""

    def __init__(
        self, path: Path, model: dict[str, Any], names: tuple[str, ...], same_model: bool, wanted: Wanted = None
    ) -> None:
        self.path, self._wanted = path, wanted
        #: These are the latest fingerprint in the file, and the input names in its header.
        self.model, self.inputs = model, list(names)
        self.length, self._write_interrupted = 0, False
        with contextlib.ExitStack() as stack:
            self._file = stack.enter_context(open_locked(path, "a+b"))
            self.table = self._resume(model, names, same_model)
            self._closing = stack.pop_all()

    def append(self, lines: bytes, sync: bool) -> None:
        """Write these lines at the end of the file. With `sync`, flush them to disk and check for a second writer."""
        if self._write_interrupted:  # Ctrl-C or a full disk stopped the last write at an unknown byte.
            self.length = os.fstat(self._file.fileno()).st_size
        self._write_interrupted = True
        try:
            view = memoryview(lines)
            while view:
                view = view[self._file.write(view) :]
            if sync:
                os.fsync(self._file.fileno())
        except OSError as error:
            raise OSError(
                error.errno,
                f"Cannot write to the journal {self.path}: {error.strerror}. Make room on its disk, then run "
                "again to resume",
            ) from error
        self.length, self._write_interrupted = self.length + len(lines), False
        # Where locks hold only within a node, as on Lustre with localflock, a run on another node may hold the lock
        # too.
        if sync and (size := os.fstat(self._file.fileno()).st_size) != self.length:
            self.length = size
            raise JournalError(
                f"Another process has written to the journal {self.path}, though this run holds its lock. Let only "
                "one run use it: this file system's locks may not reach other machines."
            )

    @property
    def header(self) -> dict[str, Any]:
        return {"model": self.model, "inputs": self.inputs}

    def note_model(self, model: dict[str, Any]) -> None:
        """Append a line that replaces the journal's fingerprint with `model`, unless the two are equal."""
        if model != self.model:
            self.append(json.dumps({"model": model}).encode() + b"\n", sync=True)
            self.model = model

    def close(self) -> None:
        with self._closing, contextlib.suppress(OSError):
            os.fsync(self._file.fileno())

    def _resume(self, model: dict[str, Any], names: tuple[str, ...], same_model: bool) -> CallTable:
        """Read and return the stored calls, after checking the model and dropping an incomplete last line.

        The file is begun afresh if it is empty, or if it belongs to another model and has no value or pending point.
        """
        self._file.seek(0)
        content = self._file.read(os.fstat(self._file.fileno()).st_size and -1)
        contents = parse(content, self.path, self._wanted)
        # If a model never gave a value, its failed calls say nothing about the corrected model.
        has_work = contents and (contents.table.holds_a_number or contents.table.records_of("pending"))
        if contents is None or not (has_work or _is_same(contents.header["model"], model)):
            if content:
                self._file.truncate(0)
            self.append(header_line(len(names), model, names), sync=True)
            sync_folder(self.path)
            return CallTable(len(names), self._wanted)
        header, table, sound_bytes = contents
        self.length = sound_bytes
        check_model(header, model, names, self.path, same_model)
        if sound_bytes < len(content):
            log.warning("The last line of the journal %s was torn, and is dropped.", self.path)
            self._file.truncate(sound_bytes)
        elif not content.endswith(b"\n"):
            self.append(b"\n", sync=True)
        self.model, self.inputs = header["model"], header["inputs"]
        return table


def merge(path: Path, model: dict[str, Any], result: Record, its_journal: bytes = b"") -> None:
    """Add to a journal the calls and the records of `result` that the journal lacks.

    `its_journal` is the content of the journal of the result's own run, which may hold calls that it did not use.
    """
    new = result.table()
    if contents := parse(its_journal, path, result.wanted):
        own = contents.table.records  # These keep their order, since a later record may replace an earlier one.
        new.update(contents.table)
        new.records = own + [each for each in new.records if each not in own]
    _add_calls(path, model, result.names, new)


def merge_journal(path: Path, content: bytes, wanted: Wanted) -> None:
    """Add to a journal the calls and the records that it lacks of another journal, which has this `content`."""
    if other := parse(content, path, wanted):
        _add_calls(path, other.header["model"], tuple(other.header["inputs"]), other.table)


def _add_calls(path: Path, model: dict[str, Any], names: tuple[str, ...], new: CallTable) -> None:
    with contextlib.closing(Journal(path, model, names, False, new.wanted)) as journal:
        old = journal.table
        _check_merge(journal, model, new)
        # The rows of the option `known` are left out. They may have been rounded, and a journal cannot mark them so.
        keys = [
            key
            for key in new.values
            if key not in new.known and (key not in old.values or (key in old.failures and key not in new.failures))
        ]
        records = [record for record in new.records if record not in old.records]
        journal.append(record_lines(records) + call_lines(new, keys), sync=True)


def _check_merge(journal: Journal, model: dict[str, Any], new: CallTable) -> None:
    """Raise unless the journal and the `new` calls belong to the same model.

    If the model seems to have changed, the two must agree at their shared points. If it has certainly changed, the
    `new` calls must also include all of the journal's, which shows that their run accepted the journal.
    """
    old = journal.table
    signs = [
        change_between(journal.model.get("reach"), model["reach"]),
        resource_change(old.dependencies, new.dependencies),
    ]
    took_all = old.values_of(new.wanted).keys() <= new.values_of(new.wanted).keys()
    is_certain = any(sign.is_certain for sign in signs if sign)
    if any(signs) and ((is_certain and not took_all) or not _agrees(old, new)):
        raise JournalError(f"The journal {journal.path} may be of another model than this run's. Name a new journal.")
    if any(signs) and took_all:
        journal.note_model(model)


def _agrees(old: CallTable, new: CallTable) -> bool:
    """Return whether each response in `old` has points in common with `new`, and equal values at all of them."""
    for name in [None, *old.names]:
        before, now = old.values_of(name), new.values_of(name or new.wanted)
        shared = before.keys() & now.keys()
        if before and not (shared and all(before[key] == now[key] for key in shared)):
            return False
    return True


def salvage(path: Path) -> tuple[int, list[int], Path | None]:
    """Drop the damaged lines. Return the number of evaluations kept, the lines dropped, and the backup's path."""
    with open_locked(path, "r+b") as file:
        first, *lines = (content := file.read()).split(b"\n")
        header = read_header(first, str(path))
        table = CallTable(header["d"])
        damaged = set(read_lines(lines, header, table))
        if not damaged:
            return len(table.keys), [], None
        backup, added = private_copy(path, content, "damaged"), b""
        doubtful = [index for index in damaged if _may_hold_a_condition(lines[index])]
        if MADE_BY_HAND in header["model"]:  # The record of their rounding precedes the calls that were told together.
            for index in doubtful:
                calls = itertools.takewhile(lambda k: lines[k].startswith(b'{"x"'), range(index + 1, len(lines)))
                damaged.update(calls)
        elif doubtful:  # The next run finds this record missing, and so checks f at a few stored points.
            added = record_lines([{"kind": "dependencies", "states": {"record of the files that f uses": UNSTEADY}}])
        kept = [line for index, line in enumerate(lines) if index not in damaged and line.strip()]
        list(read_lines(kept, header, table := CallTable(header["d"])))
        sound = [first, *kept, added]
        file.seek(0)
        with io.BufferedWriter(file) as writer:
            writer.write(b"\n".join(sound))
            writer.truncate()
            os.fsync(writer.fileno())
    return len(table.keys), sorted(index + 2 for index in damaged), backup


def _may_hold_a_condition(line: bytes) -> bool:
    """Return whether a damaged line may have been a record of rounding or of dependencies, on which calls rely."""
    is_another = re.search(rb'"x": |"kind": "\w+"', line) and b"\0" not in line
    return not is_another or bool(re.search(rb'"(?:rounding|moves|dependencies|states)"', line))
