"""The record of a model's code and values that a journal stores, and the tests of whether they have changed since."""

import itertools
import os
import re
import sys
from pathlib import Path
from typing import Any, NamedTuple

from .by_hand import ByHand
from .command import Command
from .digest import CODE, Digest
from .function import Function, NamedFunction
from .imports import texts_and_attributes
from .resources import ABSENT, States, is_loose, states_agree

#: Matches a string that may be the name of a file. Compiled code may open such a file without an `Observer` seeing it.
FILE_NAME = re.compile(r"[\w ./~+-]{0,300}[^\W\d][\w ./~+-]{0,100}\.[^\W\d]\w{0,7}")
#: Matches a string that may be the end of a computed file name, as "_v2.h5" is in f"{grade}_v2.h5".
ENDING = re.compile(r"(?:[_-][\w-]*)?\.[^\W\d]\w{1,7}")
#: The functions and methods that test whether a file exists, which raise no audit event.
EXISTENCE_TESTS = {"exists", "lexists", "isfile", "is_file"}
#: At most this many possible file names are checked. A model with more is treated as one that cannot be inspected.
MAX_FILE_NAMES = 400
OPAQUE = "it uses an object, a cache, a process or a server that cannot be seen into from here"
UNSEEN_FILES = "it may read files that are not listed with it"
EARLIER_RELEASE = "an earlier release recorded less of it"


class Change(NamedTuple):
    """A reason why the model may differ from the one that wrote a journal.

    Unless the change `is_certain`, it is settled by calling f again at stored points.
    """

    reason: str
    is_certain: bool = False


class Reach(NamedTuple):
    """A summary of the code and the values on which a model depends, for detecting that it has changed."""

    #: The summary as a journal stores it. Its "parts" map each function or variable to a list with one digest, or with
    #: several if f itself changes that part.
    record: dict[str, Any]
    #: The strings found in the model, which may include names of files and of environment variables.
    words: list[str]
    #: This is true if the code may test whether a file exists, so that any string may name a file that is absent.
    tests_for_files: bool

    @classmethod
    def of(cls, f: Any, given: str) -> "Reach":
        """Return the summary of the model f. `given` describes how f receives its inputs.

        For a `Command`, only the settings need recording here, since its fingerprint covers the rest.
        """
        walk = Digest([] if isinstance(f, Command | ByHand) else [f.function if isinstance(f, Function) else f])
        # The values of a study's function are not recorded: they follow from its source and the files that it reads, or
        # else vary by chance, as a timestamp does.
        is_from_study = isinstance(f, NamedFunction)
        parts = {name: [each] for name, each in walk.parts.items() if not is_from_study}
        loose = [name for name in parts if name in walk.with_installed_state and not name.startswith(CODE)]
        versions = walk.versions | ({"a setting of the command": repr(f.settings)} if isinstance(f, Command) else {})
        record: dict[str, Any] = {"parts": parts, "with_installed_state": loose, "versions": versions}
        words = set(re.findall(r"\w+", " ".join(walk.texts)))
        record["unread"] = [
            part for part, name in walk.attributes.items() if not (walk.may_read(name) or name in words)
        ]
        python = "" if isinstance(f, ByHand) else "{}.{}".format(*sys.version_info)
        is_opaque = walk.is_opaque or walk.has_warm_cache or walk.uses_a_process_pool or walk.may_reach_more
        record |= {"python": python, "is_opaque": is_opaque, "given": given}
        record |= {"syntax": f.syntax} if is_from_study else {}
        texts = [*walk.texts, *(f.types.file_names() if isinstance(f, Command | Function) else ())]
        names = set(walk.names)
        for own_texts, attributes in map(texts_and_attributes, f.sources if is_from_study else ()):
            texts, names = texts + own_texts, names | attributes
        texts += f.words() if isinstance(f, Command) else []
        return cls(record, list(dict.fromkeys(texts)), not names.isdisjoint(EXISTENCE_TESTS))

    def file_names(self, root: str) -> list[str]:
        """Return the strings in the model that look like names of files, alone and within each folder that it names.

        If a string may end a computed name, each file with that ending in those folders is listed. The list stops at
        one more than `MAX_FILE_NAMES`.
        """
        words = [word for word in self.words if 0 < len(word) < 400]
        names = list(filter(FILE_NAME.fullmatch, words))
        names += [word for word in words if self.tests_for_files and re.fullmatch(r"[\w/~+-]*\w", word)]
        # A string of several words may be the text of an input deck, so each of its words may name a file.
        tokens = dict.fromkeys(
            x for text in self.words if re.search(r"[\s=]", text) for x in re.findall(r"[\w./~+-]+", text)
        )
        names += [x for x in tokens if FILE_NAME.fullmatch(x) and os.path.isfile(os.path.join(root, x))]
        endings = tuple(filter(ENDING.fullmatch, words))
        # A string such as "data/steel_" may be the beginning of a computed name, and then it too names a folder.
        starts = dict.fromkeys([*words, *map(os.path.dirname, words if endings else ())] if names or endings else ())
        folders = [word for word in starts if word.strip("./") and os.path.isdir(os.path.join(root, word))]
        pairs = itertools.islice(itertools.product(["", *folders], names), MAX_FILE_NAMES + 1)
        paths = [os.path.join(folder, name) for folder, name in pairs]
        for folder in ["", *folders] if endings else ():
            entries = sorted(path.name for path in Path(root, folder).glob("*"))
            paths += [os.path.join(folder, name) for name in entries if name.endswith(endings) and name not in names]
        return paths[: MAX_FILE_NAMES + 1]


def change_between(old: dict[str, Any] | None, new: dict[str, Any]) -> Change | None:
    """Return how the model's record `new` differs from the journal's record `old`, or None if nothing differs.

    A part that only one record has needs no check, since it changes the digest of the part that refers to it.
    """
    if not old or "parts" not in old:
        return Change(EARLIER_RELEASE)
    if old["python"] != new["python"]:
        return Change("it runs in another version of Python")
    changed = [name for name, each in new["parts"].items() if each[0] not in old["parts"].get(name, each)]
    updated = [name for name, version in new["versions"].items() if old["versions"].get(name, version) != version]
    # A change is uncertain if it is in an attribute that the user's code never names, such as the budget among a
    # script's arguments, or if an updated package may explain it.
    unsure = [*new["unread"], *(new["with_installed_state"] if updated else [])]
    by_the_user = [name for name in changed if len(old["parts"][name]) == 1 and name not in unsure]
    if changed:
        name = max(by_the_user or changed, key=lambda name: (name.startswith(CODE), name != "f"))
        return Change(f"{name} has changed", bool(by_the_user))
    if old["given"] != new["given"]:
        return Change(f"it was given ({old['given']}), and is now given ({new['given']})")
    if updated:
        return Change(f"{updated[0]} has changed")
    return Change(OPAQUE) if new["is_opaque"] or old["is_opaque"] else None


def resource_change(old: States, new: States) -> Change | None:
    """Return a change in a file, program or variable that both `old` and `new` list, preferring a certain change."""
    changed = [key for key in new if key in old and not states_agree(old[key], new[key])]
    for key in sorted(changed, key=lambda key: is_loose(old[key], new[key])):
        how = "is missing" if states_agree(new[key], ABSENT) else "has changed"
        return Change(f"the {key} {how}", not is_loose(old[key], new[key]))
    return None


def record_after_run(old: dict[str, Any] | None, start: dict[str, Any], end: dict[str, Any]) -> dict[str, Any]:
    """Return the model's record to store after a run, from its records at the run's `start` and `end`.

    A part that f itself has changed, such as a counter or a cache, gets several digests.
    """
    parts = {}
    for name, now in (start["parts"] | end["parts"]).items():
        earlier = (old or {}).get("parts", {}).get(name, [])
        digests = [*earlier[: 2 * (len(earlier) > 1)], *start["parts"].get(name, [None]), *now]
        parts[name] = list(dict.fromkeys(digests))
    return start | {"parts": parts}
