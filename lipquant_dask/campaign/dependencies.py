"""Tracks the files and environment variables that the model f has been seen to use, which are its *resources*.

Every call in a journal must have found each resource in the same *state*, which is usually a digest of its content. A
*loose* state may differ without proving that the model has changed. `models/resources.py` defines the states.

A resource's *key* is a text such as "file data/k.txt" or "variable GAIN". *Here* means the process that runs this code,
as opposed to the workers on which f runs.
"""

import os
from collections.abc import Callable, Iterable

from ..models.calls.backend import POLL_SECONDS, Backend, Relay, Sink
from ..models.calls.call import Outcome
from ..models.calls.observer import Trace
from ..models.resources import (
    ABSENT,
    CHANGING,
    OWN,
    UNLISTED,
    UNSTEADY,
    UPDATED,
    States,
    absolute_path,
    is_loose,
    key_of,
    loosely,
    states_agree,
    states_of,
)

#: At most this many resources are tracked. A model that uses more is treated as one that cannot be inspected.
MAX_RESOURCES = 10_000
#: Files with these suffixes are taken as logs, to which a program may append in some calls only.
LOG_SUFFIXES = (".log", ".out", ".err")


class Dependencies:
    """The states of the files and environment variables that f has used in a run.

    `root` is the model's folder. For a run that was submitted to a cluster, `stated` holds the states that the
    environment variables had in the submitting process.
    """

    def __init__(self, root: str, stated: States | None, journal: str | None = None) -> None:
        self._root, self._submitted_variables = root, stated
        self.states: States = {}
        #: These are the keys of all the resources that f has written, which may be too many to store.
        self._written = set[str]()
        self._journal = key_of("file", os.path.abspath(journal), root) if journal else None

    def here(self, keys: Iterable[str]) -> States:
        """Return the current states of these resources in the user's own environment."""
        states = states_of(keys, self._root)
        if self._submitted_variables is not None:
            states |= {key: self._submitted_variables.get(key, ABSENT) for key in states if key.startswith("variable")}
        return states

    def mentions(self, names: Iterable[str]) -> States:
        """Return the loose states of the files with these names, which appear in f's code or values.

        These files are tracked because compiled code could read them without Python noticing.
        """
        paths = (absolute_path(self._root, os.path.expanduser(name)) for name in names)
        keys = {key_of("file", path, self._root) for path in paths} - self._written - {self._journal or ""}
        return {key: loosely(state) for key, state in self.here(sorted(keys)).items()}

    def changes(self, stored: States, look_at: Callable[[list[str]], States]) -> States:
        """Return the new state of each resource that differs from its `stored` state.

        If a changed resource is absent here, or has a loose state, the function `look_at` gets its state where f runs.
        """
        changed = {key: x for key, x in self.here(stored).items() if not states_agree(x, stored[key])}
        if unsure := [key for key, x in changed.items() if (x == ABSENT or is_loose(x)) and stored[key] != UNSTEADY]:
            changed |= look_at(unsure)
        kept = {key: x for key, x in changed.items() if not states_agree(x, stored[key])}
        return {key: loosely(x) if is_loose(stored[key]) else x for key, x in kept.items()}

    def take_in(self, trace: Trace) -> States:
        """Merge in a call's trace, which lists the resources that the call used. Return the new or altered states.

        Raise if the state of a resource shows that the call ran a different model from the other calls.
        """
        self._written.update(trace.written)
        # A file that f writes and reads back may be a default that it writes only once, and that the user then edits.
        # A call that runs in a copy of the model's folder gives the full path of a file in the original.
        new = {
            key: UPDATED if is_read_back else OWN
            for as_traced, is_read_back in trace.written.items()
            for key in (as_traced, as_traced.replace(f" {os.path.join(self._root, '')}", " ", 1))
            if self.states.get(key, OWN) not in (OWN, UPDATED) and as_traced not in trace.read and key not in trace.read
        }
        for key, state in (trace.mentioned | trace.read).items():
            if (old := self.states.get(key)) in (state, UNSTEADY) or key == self._journal:
                continue
            # A file that each call saves again with the same content is an input, and not an output.
            if state == CHANGING and old != CHANGING and states_agree(old or trace.saved[key], trace.saved[key]):
                state = loosely(trace.saved[key])
                if old not in (None, OWN) and key not in self._written:
                    continue
            is_firm = not is_loose(state) and (key in trace.read or not key.endswith(LOG_SUFFIXES))
            if old == OWN or key in self._written:
                if key.startswith("variable"):  # Only the value from before f first set the variable is the user's.
                    new[key] = loosely(state) if old in (None, OWN) else old
                elif key in trace.read or (is_firm and state != CHANGING):  # This call found what another had left.
                    new[key] = UPDATED
                continue
            if is_firm:
                self._check(key, state, old, was_read=key in trace.read)
            is_first = old is None or (is_loose(old) and (is_firm or state == UPDATED or states_agree(old, state)))
            if len(self.states) + len(new) >= MAX_RESOURCES:
                key, state = UNLISTED, UNSTEADY
            new[key] = state if is_first else UNSTEADY
        new = {key: state for key, state in new.items() if self.states.get(key) != state}
        self.states |= new
        return new

    def _check(self, key: str, state: str, old: str | None, was_read: bool) -> None:
        """Raise if a call's `state` of this resource differs from an earlier call's (`old`), or from its state here."""
        if old is not None and old != CHANGING and not is_loose(old):
            hint = "" if was_read else " If it is a log of the program's, let its name end in .log."
            raise ValueError(
                f"Two calls found the {key} in different states, so their values are of different models. It was "
                f"changed during the run, or differs between workers. Restore it, or begin a new journal.{hint}"
            )
        if was_read and CHANGING not in (old, state) and self.here([key])[key] not in (ABSENT, state):
            raise ValueError(_worker_mismatch_message(key, state))

    def states_after_the_run(self, mentions: States) -> States:
        """Return the final states of the files that f updates, and of the `mentions` that changed unobserved.

        `mentions` holds the initial states of the files that f's code names.
        """
        updated = self.here(key for key, state in self.states.items() if state == UPDATED)
        unseen = [key for key, state in mentions.items() if self.states.get(key) == state]
        changed = [key for key, state in self.here(unseen).items() if not states_agree(state, mentions[key])]
        states = {key: OWN if states_agree(mentions[key], ABSENT) else UNSTEADY for key in changed}
        return states | {key: loosely(state) for key, state in updated.items()}


def _worker_mismatch_message(key: str, state: str) -> str:
    """Return the error message for a resource whose state where f ran differs from its state here."""
    found = "was missing" if state == ABSENT else "was not as it is here"
    advice = (
        "Set it for the workers before they start. Or, to use theirs, unset it here."
        if key.startswith("variable")
        else "Copy it to the workers, or list it under the files of a study."
    )
    return f"Where f ran, the {key} {found}, so that was another model. {advice}"


class DependencyCheckingBackend(Relay):
    """A backend that raises if a call finds a resource in an inconsistent state, and withholds that call's outcome.

    The callback `keep` stores new states before the outcomes that depend on them are passed on.
    """

    def __init__(self, backend: Backend, dependencies: Dependencies) -> None:
        super().__init__(backend)
        self._dependencies = dependencies
        self.keep: Callable[[States], None] = lambda states: None
        self._error: ValueError | None = None

    def collect(self, sink: Sink, seconds: float = POLL_SECONDS) -> None:
        super().collect(sink, seconds)
        self._raise_any_error()

    def tick(self, busy: int, slots: int) -> None:
        self._raise_any_error()
        super().tick(busy, slots)

    def record(self, outcomes: list[Outcome]) -> None:
        """Pass on the outcomes with consistent resources. Keep the first error for `collect` or `tick` to raise."""
        passed, new = [], States()
        for outcome in outcomes:
            try:
                new |= self._dependencies.take_in(outcome.trace) if outcome.trace else {}
                passed.append(outcome)
            except ValueError as error:
                self._error = self._error or error
        try:
            self.keep(new)
        finally:
            super().record(passed)

    def _raise_any_error(self) -> None:
        if self._error:
            raise self._error
