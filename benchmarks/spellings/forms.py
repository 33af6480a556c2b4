"""Each form of law, of model, of slopes and of earlier runs. A new way to state a problem belongs here."""

from __future__ import annotations

import json
from collections import Counter, namedtuple
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import lipquant_dask as lq

from .stated import ALPHA, ROWS, Stated

Parts = dict[str, Any]


def _named_tuple(parts: Parts) -> Any:
    return namedtuple("Parts", list(parts))(*parts.values())


def _identity(parts: Parts) -> pd.DataFrame:
    return pd.DataFrame(np.eye(len(parts)), list(parts), list(parts))


def _counted(columns: Parts, name: str, unit: float) -> Parts:
    """Return the distinct rows, with a column that says how often each occurs."""
    counts = Counter(zip(*columns.values(), strict=True))
    distinct = dict(zip(columns, map(list, zip(*counts, strict=True)), strict=True))
    return {name: [unit * count for count in counts.values()]} | distinct


def _with_dates(table: pd.DataFrame) -> pd.DataFrame:
    table.insert(1, "day", pd.date_range("2020-01-01", periods=len(table)))
    return table


def _with_a_gap(columns: Parts) -> Parts:
    return {name: [GAP if name == "b" else column[0], *column] for name, column in columns.items()}


#: From each input's law or column, by name. A form whose name begins with "plain" has no names.
LAWS: dict[str, Callable[[Parts], Any]] = {
    "plain list": lambda laws: list(laws.values()),
    "dict": dict,
    "named tuple": _named_tuple,
    "Series": pd.Series,
    "plain Joint": lambda laws: lq.Joint(list(laws.values()), np.eye(len(laws))),
    "Joint of a dict": lambda laws: lq.Joint(laws, _identity(laws).iloc[::-1, ::-1]),
}
TABLES: dict[str, Callable[[Parts], Any]] = {
    "plain array": lambda columns: np.column_stack(list(columns.values())),
    "DataFrame": pd.DataFrame,
    "structured array": lambda columns: pd.DataFrame(columns).to_records(index=False),
    "dict of columns": dict,
    "DataFrame with dates": lambda columns: _with_dates(pd.DataFrame(columns)),
    "named rows": lambda columns: list(pd.DataFrame(columns).itertuples(index=False)),
}
#: The code that marks a gap in a table of scenarios.
GAP = -99.99
#: A table's columns and keys, from columns in which a row may repeat.
WEIGHTED: dict[str, Callable[[Parts], tuple[Parts, Parts]]] = {
    "counts": lambda columns: (_counted(columns, "count", 1), {"weights": "count"}),
    "probabilities": lambda columns: (_counted(columns, "probability", 1 / ROWS), {"weights": "probability"}),
    "gaps": lambda columns: (_with_a_gap(columns), {"missing": [GAP]}),
    "weights and gaps": lambda columns: (_counted(_with_a_gap(columns), "w", 0.25), {"weights": "w", "missing": [GAP]}),
}
#: The parameters of `lq.law` for a positive law of SciPy's, from that law and its shift.
QUOTED: dict[str, Callable[[Any, float], Parts]] = {
    "mean": lambda law, shift: {"mean": law.mean(), "std": law.std(), "shift": shift},
    "median": lambda law, shift: {"median": law.median(), "std": law.std(), "loc": shift},
    "fractiles": lambda law, shift: {"fractiles": {"5%": law.ppf(0.05), "0.9": law.ppf(0.9)}, "shift": shift},
}
#: A uniform law's parameters, for a study or for `lq.law`, from its ends.
UNIFORMS: dict[str, Callable[[float, float], Parts]] = {
    "ends": lambda low, high: {"low": low, "high": high},
    "nominal": lambda low, high: {"nominal": (low + high) / 2, "tolerance": (high - low) / 2},
    "percentage": lambda low, high: {"nominal": (low + high) / 2, "tolerance": f"{100 * (high - low) / (high + low)}%"},
    "unequal": lambda low, high: {"nominal": low + 1, "tolerance": f"+{high - low - 1!r}/-1"},
    "cut": lambda low, high: {"loc": low, "scale": 20, "max": high},
}
#: From each input's range of slopes.
SLOPES: dict[str, Callable[[Parts], Any]] = {
    "list of ranges": lambda ranges: list(ranges.values()),
    "list of sizes": lambda ranges: [most for _, most in ranges.values()],
    "dict": lambda ranges: dict(reversed(ranges.items())),
    "named tuple": lambda ranges: _named_tuple(dict(reversed(ranges.items()))),
    "Series": lambda ranges: pd.Series({name: most for name, (_, most) in reversed(ranges.items())}),
    "rows": lambda ranges: pd.DataFrame(ranges).T.iloc[::-1],
    "columns": lambda ranges: pd.DataFrame(ranges).iloc[:, ::-1],
    "one number": lambda ranges: float(np.linalg.norm([most for _, most in ranges.values()])),
    "signs": lambda ranges: "increasing",
}
#: From the inputs' columns and the values.
KNOWN: dict[str, Callable[[Parts, np.ndarray], Any]] = {
    "pair": lambda columns, values: (list(zip(*columns.values(), strict=True)), values),
    "pair of frames": lambda columns, values: (pd.DataFrame(columns).iloc[:, ::-1], pd.Series(values)),
    "DataFrame": lambda columns, values: pd.DataFrame(columns | {"value": values}).iloc[:, ::-1],
    "dict": lambda columns, values: {"value": values} | columns,
}
#: The source of f, from its parameters. `body` takes them by name.
MODELS: dict[str, Callable[[list[str]], str]] = {
    "array": lambda names: f"def f(x):\n    return body({', '.join(f'{n}=x.T[{k}]' for k, n in enumerate(names))})",
    "parameters": lambda names: _def(names, ", ".join(names)),
    "keywords only": lambda names: _def(names, f"*, {', '.join(names)}"),
    "last has a default": lambda names: _def(names, f"{', '.join(names)}=0.0"),
    "first has none": lambda names: _def(names, _with_defaults(names)),
    "all have defaults": lambda names: _def(names, "=0.0, ".join(names) + "=0.0"),
    "the rest as **": lambda names: (
        f"def f({names[0]}, {names[1]}, **rest):\n    return body({_passed(names[:2])}, **rest)"
    ),
    "decorated": lambda names: "@passing_on\n" + _def(names, _with_defaults(names)),
    "partial": lambda names: _def(names, f"unit, {', '.join(names)}") + "\nf = functools.partial(f, 1)",
    "object": lambda names: _def(names, f"self, {_with_defaults(names)}") + "\nf = type('F', (), {'__call__': f})()",
}
#: These take just the inputs that they name.
BY_NAME = set(MODELS) - {"array", "the rest as **"}
#: The keys of a question with a formula, and its answer; from f's quantile and the mass above that.
FORMULAS: dict[str, Callable[[float, float], tuple[Parts, float]]] = {
    "response": lambda q, mass: ({"alpha": ALPHA, "response": "2 * f + 1"}, 2 * q + 1),
    "event": lambda q, mass: ({"event": f"not 0 < f <= {q!r}"}, mass),
    "event with an input of its own": lambda q, mass: ({"event": f"f > {q!r} or strength < 0.25"}, 0.25 + 0.75 * mass),
}
#: The manual's rule: with a law that has no names, these take one array.
NEED_NAMES = {"first has none", "all have defaults", "decorated", "object"}
PREAMBLE = """
import functools, json, os
import numpy as np

def passing_on(function):
    return functools.wraps(function)(lambda *arguments, **keywords: function(*arguments, **keywords))

def body(a=0.0, b=0.0, c=0.0, E=0.0, k=0.0):
    given = {{name: np.asarray(x).tolist() for name, x in locals().items()}}
    with open({log!r}, "a") as file:
        print(json.dumps(given), file=file)
    {aside}
    return {value}

"""


def _passed(names: list[str]) -> str:
    return ", ".join(f"{name}={name}" for name in names)


def _with_defaults(names: list[str]) -> str:
    return ", ".join([names[0], *(f"{name}=0.0" for name in names[1:])])


def _def(names: list[str], parameters: str) -> str:
    return f"def f({parameters}):\n    return body({_passed(names)})"


def source_of(stated: Stated, model: str, names: list[str], log: Path, response: str | None, aside: str) -> str:
    value = stated.formula() if response is None else f"{{{response!r}: {stated.formula()}, 'other': a}}"
    return PREAMBLE.format(log=str(log), aside=aside, value=value) + MODELS[model](names) + "\n"


#: A program that calls the same source, and is given each number as a deck would be.
PROGRAM = """
import sys
given = dict(argument.split("=", 1) for argument in sys.argv[1:])
y = float(body(**{{n: x if n == "k" and {has_text} else json.loads(x) for n, x in given.items()}}))
print({printed!r} % y)
"""
#: What the program prints, and the keys with which that is read.
OUTPUTS: dict[str, Parts] = {
    "%r": {},
    "3 iterations\n%r": {},
    "y = %r mm\nFinished with 0 warnings": {"pattern": r"y = (\S+)"},
    "Newton failed, trying a line search\n%r": {"failure_pattern": "giving up"},
    "The first mesh did not converge\ny = %r": {"failure_pattern": False},
}


def study_of(stated: Stated, names: list[str], keys: dict[str, Any], ranges: Parts | None, uniform: str | None) -> str:
    lines = [f"{key} = {json.dumps(value)}" for key, value in keys.items()]
    for name in names:
        lines.append(f"[inputs.{name}]")
        if name == "E":
            lines.append(f"value = {stated.constant!r}")
        elif name == "k":
            lines += ['law = "choice"', f"values = {json.dumps(stated.choice)}"]
        elif not stated.table:
            parameters = {"law": "uniform"} | UNIFORMS[uniform or "ends"](*stated.ranges[name])
            lines += [f"{key} = {json.dumps(value)}" for key, value in parameters.items()]
        if ranges:
            lines.append(f"lipschitz = {list(ranges[name])}")
    return "\n".join(lines)
