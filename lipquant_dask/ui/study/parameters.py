"""Reads a study's design parameters, and puts their values into the formulas that its inputs' tables hold.

A *study* is the TOML file that describes a run, and `top` is its top level.
"""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ...common.text import normal
from ...errors import FormulaError, suggestion
from ...laws.parametric import checked_range
from ...problem.formulas.arithmetic import value_of
from ...problem.formulas.formula import Formula
from ...problem.matching.parameters import LawOfParameters
from .inputs import Inputs, describe_distribution, inputs_of
from .keys import TOP_KEYS
from .section import Section

#: Under these keys of an input's table, text is never a formula.
TEXT_KEYS = "law", "lipschitz", "values"


class Parameters:
    """The tables [parameters.NAME] of a study: the `values` of one design, and the `ranges` that are given.

    `settings` are values from the command line, which replace the file's. Paths are relative to `folder`.
    """

    def __init__(self, top: Section, folder: Path, settings: Mapping[str, float]) -> None:
        self._top, self._folder, tables = top, folder, top.child("parameters")
        self.values: dict[str, float] = {}
        self.ranges: dict[str, tuple[float, float]] = {}
        for name in tables.names:
            (table := tables.child(name)).allow(["value", "range"], TOP_KEYS)
            if not math.isfinite(value := table.typed("value", float, math.nan)):
                raise table.error(
                    "A parameter needs a finite value, which is that of the design as it stands.", "value"
                )
            self.values[name] = float(value)
            if "range" in table.entries:
                with table.blame("range"):
                    self.ranges[name] = checked_range(name, table.entries["range"])
        for name in settings.keys() - self.values.keys():
            hint = suggestion(name, self.values) if self.values else f"Give it a table [parameters.{name}]."
            raise ValueError(f"--set names {name!r}, which is no parameter of the study. {hint}")
        #: This says whether the design is the one that the file states.
        self.are_as_stated = all(self.values[name] == value for name, value in settings.items())
        self.values |= settings
        self._formulas = self._formulas_in_inputs()
        for name in self.values.keys() - {x for each in self._formulas.values() for x in each.places}:
            raise tables.error(f'No input depends on {name}. Use it in a number of one, as in mean = "{name}".', name)

    def _formulas_in_inputs(self) -> dict[tuple[str, str], Formula]:
        """Return each formula of the parameters in the inputs' tables, by its input and its key."""
        formulas, has_tables = {}, self.values and isinstance(self._top.entries.get("inputs"), dict)
        for name in (inputs := self._top.child("inputs")).names if has_tables else ():
            for key, text in (table := inputs.child(name)).names.items():
                if not isinstance(text, str) or normal(key) in TEXT_KEYS or not any(map(str.isalpha, text)):
                    continue
                try:
                    formulas[name, key] = formula = Formula.of(text, list(self.values))
                    for word in formula.responses:
                        raise formula.error(word, f"{word!r} is no parameter. {suggestion(word, self.values)}")
                except FormulaError as error:
                    if normal(key) != "tolerance" or any(each in text for each in self.values):
                        raise table.error(str(error), key) from None
        return formulas

    def inputs(self, **changes: float) -> Inputs:
        """Return the study's inputs at the parameters' values, of which `changes` replace some."""
        if not self._formulas:
            return inputs_of(self._top, self._folder)
        values, written = self.values | changes, self._top.child("inputs")
        tables = {name: dict(table) for name, table in written.names.items()}
        for (name, key), formula in self._formulas.items():
            leaves = {node: values[node.label[0]] for node in formula.root.having("input")}
            tables[name][key] = float(value_of(formula.root, leaves))
        inputs = inputs_of(self._top.with_entry("inputs", tables), self._folder)
        has_formula = {name for name, _ in self._formulas}
        texts = zip(inputs.names, inputs.written, strict=True)
        return inputs._replace(
            written=[describe_distribution(written.child(x)) if x in has_formula else y for x, y in texts]
        )

    def law_over(self, varied: Sequence[str], names: tuple[str, ...]) -> LawOfParameters:
        """Return the distribution of the inputs with these `names`, as a function of the `varied` parameters."""
        return LawOfParameters.of(_LawOfAStudy(self, names), {name: self.ranges[name] for name in varied})

    def sentences(self, varied: Sequence[str]) -> list[str]:
        """Return a sentence that gives the values of the parameters that are not `varied`, if there are any."""
        fixed = [f"{name} = {x:.10g}" for name, x in self.values.items() if name not in varied]
        return [f"The design has {', '.join(fixed)}."] if fixed else []


class _LawOfAStudy:
    """A function of the parameters that returns the distribution of these inputs. It can be pickled."""

    def __init__(self, parameters: Parameters, names: tuple[str, ...]) -> None:
        self._parameters, self._names = parameters, names

    def __call__(self, /, **values: float) -> Any:
        return self._parameters.inputs(**values).in_order(self._names).law
