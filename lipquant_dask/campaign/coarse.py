"""The option `coarse`: the run of a cheaper model, or the reading of earlier values, and the record that holds them.

The coarse model's calls have a journal of their own. The run of f keeps only a record of their values, from which its
surrogate takes a trend. No bound rests on them.
"""

import contextlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..common.arrays import points_from_keys
from ..common.options import Options
from ..methods.kriging.coarse_sample import samples_in
from ..problem.formulas.formula import THE_NUMBER, wanted_for
from ..problem.formulas.tree import Node
from ..problem.table import CallTable
from ..storage import journal, results
from ..storage.lines import OPENING
from ..storage.record import Record
from ..storage.several import Several, each_of

#: The coarse model's calls are made in about this many rounds, since they are cheap and each round needs a fit.
ROUNDS = 10
#: Its answer is this many times as precise as the one asked of f, so that its surrogate adds little error.
PRECISION_FACTOR = 3


class CoarseValues(NamedTuple):
    """The calls of a coarse or an earlier model, with the names of its inputs."""

    names: Sequence[str]
    table: CallTable

    @classmethod
    def of(cls, source: Any) -> "CoarseValues":
        """Return the calls of a result, or of the journal or the saved result at a path."""
        if isinstance(source, str | os.PathLike):
            if not (path := Path(source).expanduser()).is_file():
                raise ValueError(f"coarse must be a function, a result or a file, and {str(path)!r} does not exist.")
            if path.read_bytes().startswith(OPENING):
                header, table, _ = journal.stored(path)
                return cls(header["inputs"], table)
            source = results.load(path)
        if not isinstance(source, Record | Several):
            raise TypeError(f"coarse must be a function, a result, or the path of a journal, not {source!r:.80}.")
        return cls((first := each_of(source)[0]).names, first.table())

    def record_for(self, names: Sequence[str], outputs: Sequence[Node]) -> dict[str, Any]:
        """Return the record of the values of these `outputs`, with the inputs in the order of f's `names`."""
        table, own = self.table, list(self.names)
        if len(own) != len(names) or (set(own) != set(names) and not _are_numbered(own) and not _are_numbered(names)):
            raise ValueError(f"The coarse model takes {', '.join(own):.200}, and f takes {', '.join(names):.200}.")
        columns = {}
        for output in outputs:
            is_unnamed = str(output) == THE_NUMBER and not table.names
            if not (values := table.values_of(None if is_unnamed else wanted_for(output))):
                gives = ", ".join(table.names) or "one number"
                raise ValueError(f"The coarse model has no value of {output}. It gives {gives:.200}.")
            columns[str(output)] = values
        keys = sorted(set.intersection(*map(set, columns.values())))
        order = list(map(own.index, names)) if set(own) == set(names) else list(range(len(own)))
        return {
            "kind": "coarse",
            "calls": len(table.keys),
            "points": tuple(np.ravel(points_from_keys(keys, table.d)[:, order]).tolist()),
            "outputs": {name: tuple(values[key] for key in keys) for name, values in columns.items()},
            "samples": samples_in(table.records) if order == sorted(order) else {},
            "searches": dict(sorted(tuple(each["search"]) for each in table.records_of("predictions"))),
        }


def _are_numbered(names: Sequence[str]) -> bool:
    return list(names) == [f"x{k + 1}" for k in range(len(names))]


def coarse_journal_beside(journal: Path) -> Path:
    return journal.with_suffix(f".coarse{journal.suffix}")


def options_for_the_coarse_model(options: Options) -> Options:
    """Return the options with which kriging asks the coarse model the same question, to place its calls well."""
    tol, rtol = (each and each / PRECISION_FACTOR for each in (options.tol, options.rtol))
    budget = options.coarse_budget or 0
    of_f = "lipschitz", "confidence", "known", "coarse", "coarse_budget", "side", "known_drawn", "gradient"
    return replace(
        options,
        **{name: getattr(Options, name) for name in of_f},
        method="kriging",
        budget=budget,
        batch=max(budget // ROUNDS, 10),
        tol=tol,
        rtol=rtol,
        on_error="skip",
        count_timeouts=False,
        journal=options.journal and str(coarse_journal_beside(Path(options.journal))),
    )


@contextlib.contextmanager
def blaming_the_coarse_model(options: Options) -> Iterator[None]:
    """Add a note to any error, whose own message speaks of f. Its partial result is dropped, since it is not of f."""
    try:
        yield
    except BaseException as error:
        vars(error).pop("partial", None)
        whose = f", whose journal is {options.journal}" if options.journal else ""
        error.add_note(f"This concerns the coarse model{whose}. This run has not called f.")
        raise
