"""The recovery journal, which keeps the calls of a run that was given no journal.

The file remains only if the run ends without a result.
"""

import contextlib
import logging
import re
from collections.abc import Iterator
from typing import Any

from ..problem.formulas.formula import Wanted
from ..storage.journal import Journal
from ..storage.state import VARIABLE, new_journal
from .checks import ResponseIsAName

log = logging.getLogger("lipquant_dask")

#: The recovery journal is begun once the calls of f have taken this many seconds in all. A shorter run is cheap to
#: repeat.
WORTH_KEEPING_SECONDS = 3.0


class Recovery:
    """A context manager for a recovery journal. It deletes the file after a success, and names the file in any error.

    `model` is the description of f, and `names` are the names of its inputs, for the journal's header. `option` is the
    option to which the user can give the file.
    """

    def __init__(self, model: dict[str, Any], names: tuple[str, ...], wanted: Wanted, option: str) -> None:
        self._model, self._names, self._wanted, self._option = model, names, wanted, option
        self._journal: Journal | None = None

    def begin(self, lines: bytes) -> None:
        """Create the journal in the user's state folder, and write these first lines to it."""
        stem = re.sub(r"\W+", "", str(self._model.get("function", "")))[:40] or "model"
        with self._dropping_the_journal_on_disk_error():
            self._journal = Journal(new_journal("recovery", stem), self._model, self._names, False, self._wanted)
            self._journal.append(lines, sync=True)
            log.warning("Until this run ends, its calls are kept in %s.", self._journal.path)

    def append(self, lines: bytes, sync: bool) -> None:
        if self._journal:
            with self._dropping_the_journal_on_disk_error():
                self._journal.append(lines, sync)

    def __enter__(self) -> "Recovery":
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        if self._journal:
            self._journal.close()
            if error is None or isinstance(error, ResponseIsAName):
                self._journal.path.unlink(missing_ok=True)
            else:
                setting = f"{self._option}={str(self._journal.path)!r}"
                error.add_note(f"Finished calls are kept in a recovery journal. To resume, give {setting}.")

    @contextlib.contextmanager
    def _dropping_the_journal_on_disk_error(self) -> Iterator[None]:
        """Turn an `OSError` into a warning, and continue without the journal, since the user did not ask for one."""
        try:
            yield
        except OSError as error:
            log.warning("No recovery journal can be kept (%s). Give journal=, or set %s.", error, VARIABLE)
            if self._journal:
                self._journal.close()
            self._journal = None
