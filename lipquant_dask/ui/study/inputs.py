"""Reads a study's inputs: their names, their distribution, and the bounds on f's slopes along them.

A *study* is the TOML file that describes a run, and `top` is its top level.
"""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...common.text import are_two_symbols, match, normal
from ...errors import suggestion
from ...laws.copula import KINDS, Joint
from ...laws.scenarios import Scenarios
from ...problem.lipschitz import slope_range
from ...storage.tables.rows import Declared
from ...storage.tables.samples import MOST_INPUTS, read_samples
from .keys import TOP_KEYS, portable_path
from .laws import joined, law_of
from .section import Section


class Inputs(NamedTuple):
    """The inputs of a study, with their joint distribution `law`."""

    names: tuple[str, ...]
    law: Any
    #: `written` describes each input's distribution in the study's own words. `account` says how a table was read.
    written: list[str]
    account: list[str]
    #: This says whether any input has the distribution "integer".
    counts: bool
    constants: dict[str, float]

    def in_order(self, names: tuple[str, ...]) -> "Inputs":
        """Return only the inputs with these names, in this order."""
        if names == self.names:
            return self
        order, law = list(map(self.names.index, names)), self.law
        if isinstance(law, Joint):
            law = law.for_inputs(names)
        elif isinstance(law, Scenarios):
            law = Scenarios(law.table[:, order], law.weights, law.missing, law.labels)
        else:
            law = [law[k] for k in order]
        return self._replace(names=names, law=law, written=[self.written[k] for k in order])


def inputs_of(top: Section, folder: Path) -> Inputs:
    """Read the inputs from the study's [inputs] tables or from its table of samples. Paths are relative to `folder`."""
    if top.typed("decimal", str) not in (None, ".", ","):
        raise top.error('decimal must be "." or ",".', "decimal")
    if (kind := normal(top.typed("correlation_kind", str, "spearman"))) not in KINDS:
        raise top.error(f"correlation_kind cannot be {kind!r}. {suggestion(kind, KINDS)}", "correlation_kind")
    for key in ("correlation_kind", "copula", "copula_df"):
        if key in top.entries and "correlation" not in top.entries:
            raise top.error(f"{key} goes with correlation. Give that too, or leave it out.", key)
    copula = {"copula": normal(top.typed("copula", str, "gaussian")), "df": top.typed("copula_df", float)}
    if (copula["copula"] == "t") != (copula["df"] is not None):
        raise top.error('copula = "t" and copula_df, its degrees of freedom, go together. Give both.', "copula")
    listed = "samples" in top.entries and isinstance(top.entries.get("inputs"), list)
    names = top.typed("inputs", tuple) if listed else tuple(top.child("inputs").names)
    if len(names) > MOST_INPUTS:
        raise top.error(f"A study may have {MOST_INPUTS:,} inputs at most, not {len(names):,}.", "inputs")
    tables = _input_tables(top)
    constants = {name: _constant_value(table) for name, table in tables.items() if "value" in table.entries}
    if names and len(constants) == len(names):
        raise top.error("Every input is a constant. List at least one that varies.", "inputs")
    if "samples" in top.entries:
        return _inputs_from_samples(top, folder, names, constants)
    for key in top.entries.keys() & ({"weights", "lines"} | (set() if "known" in top.entries else {"missing"})):
        raise top.error(f"{key} goes with a table of samples. Give samples too, or leave it out.", key)
    if not names:
        raise top.error('Give each input a table such as [inputs.load] with its law, or samples = "table.csv".')
    laws = [constants[name] if name in constants else law_of(tables[name], TOP_KEYS) for name in names]
    counts = any(normal(table.entries.get("law", "")) == "integer" for table in tables.values())
    with top.blame("correlation"):
        law = joined(laws, names, top.entries.get("correlation"), kind, **copula)
    return Inputs(names, law, [describe_distribution(tables[name]) for name in names], [], counts, constants)


def lipschitz_of(top: Section, own: Section, names: tuple[str, ...], others: tuple[str, ...] = ()) -> Any:
    """Return the option `lipschitz` that the study states for one response, or None if it states none.

    `own` is the table [responses.NAME], which takes precedence over the inputs' tables and the top level. `others`
    are the inputs that only the formula uses, which need no bounds on their slopes.
    """
    tables = _input_tables(top)
    bounds = {name: table.entries["lipschitz"] for name, table in tables.items() if "lipschitz" in table.entries}
    if bounds and "lipschitz" in top.entries:
        raise top.error("Give lipschitz once at the top, or for each input, not both.", "lipschitz")
    if "lipschitz" in own.entries or not bounds:
        place = own if "lipschitz" in own.entries else top
        if not isinstance(stated := place.entries.get("lipschitz"), dict):
            return stated
        bounds, places = _match_to_inputs(stated, names + others, place), dict.fromkeys(names + others, place)
    else:
        places = tables
    names += others if bounds.keys() & others else ()
    bounds = {name: 0 for name, table in tables.items() if "value" in table.entries and name in names} | bounds
    pairs = []
    for name in names:
        with places[name].blame("lipschitz"):
            if name not in bounds:
                raise ValueError(
                    f'Each input needs its lipschitz, and {name} has none: "increasing", "decreasing", "unknown", a '
                    "bound on the size of the slope, or [least, greatest]. One constant for all inputs belongs at the "
                    "top of the file."
                )
            pairs.append(slope_range(bounds[name]))
    are_sizes = all(isinstance(x, int | float) for x in bounds.values())
    return bounds if are_sizes else dict(zip(names, pairs, strict=True))


def _match_to_inputs(stated: dict[str, Any], names: tuple[str, ...], place: Section) -> dict[str, Any]:
    """Return the stated slope bounds keyed by the exact names of the inputs. Raise for an unknown or repeated name."""
    bounds = {}
    for word, bound in stated.items():
        if (k := match(word, names)) is None or are_two_symbols(word, names[k]):
            raise place.error(f"lipschitz names {word!r}, which is no input. {suggestion(word, names)}", "lipschitz")
        if names[k] in bounds:
            raise place.error(f"lipschitz names {names[k]!r} twice, in different spellings.", "lipschitz")
        bounds[names[k]] = bound
    return bounds


def _input_tables(top: Section) -> dict[str, Section]:
    """Return the table [inputs.NAME] of each input, by name."""
    if not isinstance(top.entries.get("inputs"), dict):
        return {}
    inputs = top.child("inputs")
    return {name: inputs.child(name) for name in inputs.names}


def _constant_value(table: Section) -> float:
    """Return the validated `value` in the table of a constant input."""
    if "law" in table.entries:
        raise table.error("An input has a law or a value, not both.", "value")
    table.allow(["value", "lipschitz"], TOP_KEYS)
    if not math.isfinite(value := table.typed("value", float)):
        raise table.error("value must be finite.", "value")
    return value


def describe_distribution(table: Section) -> str:
    """Describe an input's distribution in the study's own words, and explain any tolerance that it states."""
    given = [f"{key} = {value}" for key, value in table.names.items() if key.lower() not in ("law", "lipschitz")]
    text = ", ".join([name := table.entries.get("law", "constant"), *given])
    if "tolerance" in table.entries:
        is_unequal, is_normal = "/" in str(table.entries["tolerance"]), normal(name) == "normal"
        if is_normal and is_unequal:
            text += " (each limit is three standard deviations from their middle)"
        elif not is_unequal:
            text += " (a tolerance is three standard deviations)" if is_normal else " (to either side)"
    return text


def _inputs_from_samples(top: Section, folder: Path, names: tuple[str, ...], constants: dict[str, float]) -> Inputs:
    """Return the inputs of a study whose distribution is a table of samples, with a column added for each constant."""
    if "correlation" in top.entries:
        raise top.error("A table of samples has its own correlations. Leave this key out.", "correlation")
    for table in _input_tables(top).values():
        table.allow(["lipschitz", "value"], TOP_KEYS)
    file = top.typed("samples", str)
    declared = Declared(_weights_column(top), missing_value_codes(top), _line_ranges(top))
    with top.blame("samples"):
        wanted = [name for name in names if name not in constants]
        columns, rows, weights, account, labels = read_samples(
            folder / portable_path(file), wanted, top.typed("decimal", str), declared
        )
    names = names or columns
    for k, name in enumerate(names):
        if name in constants:
            rows = np.insert(rows, k, constants[name], axis=1)
    written = [f"constant, value = {constants[name]}" if name in constants else f"a column of {file}" for name in names]
    return Inputs(
        names, Scenarios(rows, False if weights is None else weights, (), labels), written, account, False, constants
    )


def _weights_column(top: Section) -> str | bool | None:
    """Return the study's `weights`: the name of a column, False for no weights, or None if it is not stated."""
    if not isinstance(weights := top.entries.get("weights"), str | None) and weights is not False:
        raise top.error('weights must name a column, as in weights = "probability", or be false.', "weights")
    return weights


def missing_value_codes(top: Section) -> tuple[float | str, ...] | None:
    """Return the numbers and the texts that mark a missing value in the study's tables, or None if none are stated."""
    if (stated := top.entries.get("missing")) is None:
        return None
    codes = stated if isinstance(stated, list) else [stated]
    if not all(type(code) in (int, float, str) for code in codes):
        raise top.error('missing must list numbers or texts, as in missing = [-99.99, "NA"].', "missing")
    return tuple(codes)


def _line_ranges(top: Section) -> tuple[tuple[float, float], ...] | None:
    """Return the (first, last) ranges of lines to read from the table of samples, or None if none are stated."""
    if (stated := top.entries.get("lines")) is None:
        return None
    ranges = stated if isinstance(stated, list) and stated and isinstance(stated[0], list) else [stated]
    for each in ranges:
        is_a_pair = isinstance(each, list) and len(each) == 2 and all(type(x) in (int, float) for x in each)
        if not is_a_pair or not 1 <= each[0] <= each[1]:
            raise top.error("lines must be [first, last], as in lines = [1005, inf], or a list of such.", "lines")
    return tuple((first, last) for first, last in ranges)
