"""Decides whether stored calls belong to the current model, and keeps the journal's description of the model.

The *journal* is the file that stores a run's calls. The *state* of a file or an environment variable is usually a
digest of its content. A `Change` is evidence that the model has changed, which may or may not be conclusive
(`is_certain`). A *detached* run is one that was submitted to a cluster.
"""

import contextlib
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ..errors import JournalError
from ..models.calls.parcel import Parcel, fingerprint
from ..models.reach import (
    EARLIER_RELEASE,
    MAX_FILE_NAMES,
    OPAQUE,
    UNSEEN_FILES,
    Change,
    Reach,
    change_between,
    record_after_run,
    resource_change,
)
from ..models.resources import ABSENT, UNLISTED, UNSTEADY, States, states_agree, states_of
from ..problem.table import CallTable
from ..storage import migration
from ..storage.journal import Journal
from .dependencies import Dependencies


class Provenance:
    """A description of the model's code, values and environment, taken before its first call.

    `given` describes how the model receives its inputs.
    """

    def __init__(self, f: Any, given: str, folder: Path) -> None:
        self._calling_convention, reach = given, Reach.of(f, given)
        #: This is the description of the model that the header of a journal records.
        self.model: dict[str, Any] = fingerprint(f) | {"reach": reach.record}
        self._root = str(f.folder if hasattr(f, "side_files") else folder)
        self._file_names = reach.file_names(self._root)
        self._variables = states_of((f"variable {word}" for word in os.environ.keys() & reach.words), self._root)
        #: This says whether the run has been submitted to a cluster, whose files and variables are not the user's.
        self.is_detached = False

    def dependencies(self, journal: str | None = None) -> Dependencies:
        """Return a new tracker of the files and environment variables that the model uses."""
        return Dependencies(self._root, self._variables if self.is_detached else None, journal)

    def mentions(self, dependencies: Dependencies) -> States:
        """Return a snapshot of each file whose name appears in the model's code.

        A detached run omits the files that the cluster lacks, since the user may have them.
        """
        states = dependencies.mentions(self._file_names)
        states |= {UNLISTED: UNSTEADY} if len(self._file_names) > MAX_FILE_NAMES else {}
        return {key: state for key, state in states.items() if not (self.is_detached and states_agree(state, ABSENT))}

    def change_since(
        self, header: dict[str, Any], stored: CallTable, look_at: Callable[[list[str]], States]
    ) -> tuple[Change | None, States]:
        """Return the strongest sign that the model has changed since these calls, or None, and the current states.

        The states are those of the files and variables that the calls used. `look_at` looks them up where f runs.
        """
        states = stored.dependencies
        changed = self.dependencies().changes(states, look_at)
        signs = [change_between(header["model"].get("reach"), self.model["reach"]), resource_change(states, changed)]
        signs.append(Change(UNSEEN_FILES) if UNLISTED in states else None)
        return max(filter(None, signs), key=lambda sign: sign.is_certain, default=None), states | changed

    def refuse_a_certain_change(self, header: dict[str, Any], stored: CallTable, path: Path) -> Change | None:
        """Raise if the model has certainly changed. Otherwise return any weaker sign of a change, or None.

        No worker is consulted, so a file or variable that only a worker could check is taken as unchanged.
        """
        states = stored.dependencies
        change = self.change_since(header, stored, lambda keys: {key: states[key] for key in keys})[0]
        if change and change.is_certain:
            raise refusal(change, path)
        return change

    def check_without_calls(self, header: dict[str, Any], stored: CallTable, path: Path) -> list[str]:
        """Raise if a change of the model shows without calling f. Return notes on what could not be checked."""
        change = self.refuse_a_certain_change(header, stored, path)
        if name := migration.edited_file(header["model"], Path(self._root)):
            change = Change(f"the file {name} has changed")
        if change and change.reason not in (OPAQUE, UNSEEN_FILES, EARLIER_RELEASE):
            raise JournalError(
                f"The journal {path} may be of another model: {change.reason}. Run the study to check it."
            )
        # A file or variable that is absent here may exist on the workers alone.
        change = change or self.change_since(header, stored, lambda keys: {})[0]
        return [f"The journal could not be checked against the model: {change.reason}."] if change else []

    @contextlib.contextmanager
    def recorded_in(self, journal: Journal, f: Any) -> Iterator[None]:
        """Write the model's description to the journal on entry. On exit, add f's changes to its own variables."""
        old, start = journal.model.get("reach"), self.model["reach"]
        journal.note_model(self.model | {"reach": record_after_run(old, start, start)})
        try:
            yield
        finally:
            with contextlib.suppress(OSError, JournalError):  # The run's own error is more informative.
                end = start if isinstance(f, Parcel) else Reach.of(f, self._calling_convention).record
                journal.note_model(self.model | {"reach": record_after_run(old, start, end)})


def refusal(change: Change, path: Path | None = None) -> JournalError:
    """Return the error that refuses a journal because the model has changed."""
    return JournalError(
        f"The journal {f'{path} ' if path else ''}is of another model: {change.reason}. The journal is untouched. To "
        "start afresh, move it away or name a new journal. If f's values have not changed, run once with "
        "same_model=True (--same-model)."
    )
