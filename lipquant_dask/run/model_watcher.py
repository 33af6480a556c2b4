"""Keeps a journal's record of its model up to date while f runs."""

import contextlib
from pathlib import Path
from typing import Any

from ..calls.parcel import Parcel, fingerprint
from ..errors import JournalError
from ..journal.file import Journal
from ..models.reach import Reach
from ..record import Round, Watcher


class ModelWatcher(Watcher):
    """Looks at the model again at the end, and after the first call, in case the run is killed."""

    def __init__(self, journal: Journal, f: Any, reach: Reach, folder: Path) -> None:
        self._journal, self._f, self._folder = journal, f, folder
        stored = journal.model.get("reach")
        self._reach = reach.as_followed(stored) if stored and not reach.doubt(stored) else reach
        self._note()
        self._length, self._looked = journal.length, False

    def tick(self, now: Round) -> None:
        if not self._looked and self._journal.length > self._length:
            self._looked = True
            self._look(with_state=False)

    def close(self) -> None:
        with contextlib.suppress(OSError, JournalError):  # The run's own error says more.
            self._look(with_state=True)

    def _look(self, with_state: bool) -> None:
        if not isinstance(self._f, Parcel):  # Otherwise the model's files are on the submitter's disk.
            now = Reach.of(self._f, str(self._journal.path), self._folder)
            self._reach = self._reach.after_calls(now if with_state else Reach(self._reach.codes, now.files))
            self._note()

    def _note(self) -> None:
        self._journal.note_model(fingerprint(self._f) | {"reach": self._reach.stored()})
