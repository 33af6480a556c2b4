"""The function of all the inputs that a formula makes of a model's responses."""

import copy
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, Self

import numpy as np
from scipy import special
from scipy.stats import qmc

from ..arrays import Floats, row_keys
from ..errors import FormulaError, Responses
from ..formulas.arithmetic import value_of
from ..formulas.formula import Formula, elements_of
from ..formulas.tree import Node
from ..laws.base import Law
from .accuracy import Accuracy
from .formula_slopes import Slopes, slopes_of
from .lipschitz import Constant, as_constant

#: The values of the formula's own inputs at which calls are taken as evaluations, and their spread in normal scores.
COMPLETIONS, WIDTH = 64, 2.0


class LimitState:
    """The model takes the first `count` inputs. The others are the formula's own.

    Attributes
    ----------
    root : Node
        The formula, or the part of it that this stands for.
    stated : dict
        The slopes of its parts.
    accuracy : dict
        That of each output.
    own_values : array
        Rows of values of its own inputs, which are spread out. The first is their median.
    """

    def __init__(
        self,
        formula: Formula,
        names: tuple[str, ...],
        count: int,
        readings: Sequence[Mapping[Node, Any]],
        accuracy: Mapping[Node, Accuracy],
    ) -> None:
        """`readings` are the ways to take what was stated of the slopes. There are none if nothing was."""
        self.formula, self.root, self.outputs, self.count = formula, formula.root, formula.outputs, count
        self.names, self.readings, self.accuracy = names, readings, dict(accuracy)
        self.stated: dict[Node, Constant] = {}
        #: The outputs of each call that gave them, by the model's point.
        self._rows: dict[bytes, Floats] = {}
        #: The names of each array's entries, and their values at each call.
        self._entry_names: dict[str, list[str]] = {}
        self._entries: dict[tuple[str, bytes], Floats] = {}

    def settle(self, law: Law) -> None:
        """Once the law is known. Where the slopes can be read in several ways, they are widened to hold for each."""
        self.d = d = len(law.seeds)
        if d != len(self.names):
            raise ValueError(
                f"The law has {d} input(s), and the model and the formula use {len(self.names)}, {self.names}. "
                f"Give it as a dict by name, or call the formula's own by their places: x{self.count + 1}."
            )
        for node in self.root.having("input"):
            if not law.numbers[node.label[1]]:
                raise self.formula.error(node.label[0], "A formula cannot use text or a seed.")
        self.own_values = _spread_out(law)[:, self.count :] if d > self.count else np.empty((1, 0))
        found, errors = [], []
        for reading in self.readings:
            try:
                stated = {part: as_constant(each, self._inputs_of(part)) for part, each in reading.items()}
            except ValueError as error:  # It has too many entries for that, or too few.
                errors.append(error)
            else:
                found.append((stated, self._slopes(stated, law.input_box())))
        if errors and not found:
            own = f" A response has no slope along {', '.join(self.names[self.count :])}." if d > self.count else ""
            raise ValueError(f"{errors[0]}{own}")
        self.is_widened = len(found) > 1
        if self.is_widened:
            hull = reduce(Slopes.hull, (slopes for _, slopes in found))
            self.stated = {self.root: Slopes(*(row[: self._inputs_of(self.root)] for row in hull)).constant}
        elif found:
            self.stated = found[0][0]

    def _inputs_of(self, part: Node) -> int:
        """How many its slopes are stated for."""
        return self.d if part.has_inputs_beyond(self.count) else self.count

    def _slopes(self, stated: Mapping[Node, Constant], box: Floats) -> Slopes:
        of_parts = {part: Slopes.of(each, self._inputs_of(part), self.d) for part, each in stated.items()}
        return slopes_of(self.root, of_parts, box)

    def constant_on(self, box: Floats) -> Constant | None:
        return self._slopes(self.stated, box).constant if self.stated else None

    def part(self, node: Node) -> Self:
        """It shares the calls."""
        part = copy.copy(self)
        part.root = node
        return part

    def hear(self, points: Floats, responses: Sequence[Responses]) -> None:
        """Of calls that gave all its outputs."""
        for key, each in zip(self.keys(points), responses, strict=True):
            for array in self.formula.whole_arrays:
                names = elements_of(array, each)
                if names != (usual := self._entry_names.setdefault(array, names)):
                    raise FormulaError(
                        f"{array} has {len(usual)} entries at one call, and {len(names)} at another. It must have the "
                        "same at each. If its length varies, have f return the maximum itself."
                    )
                self._entries[array, key] = np.array([each[name] for name in names])
            self._rows[key] = np.array(self.formula.row(each))

    def entries_at(self, points: Floats, array: str) -> Floats:
        return np.array([self._entries[array, key] for key in self.keys(points)])

    def keys(self, points: Floats) -> list[bytes]:
        """Those of the calls that they need."""
        return row_keys(points[:, : self.count])

    def outputs_at(self, points: Floats) -> Floats:
        """A column for each, with NaN where no call has given them."""
        nothing = np.full(len(self.outputs), np.nan)
        return np.reshape([self._rows.get(key, nothing) for key in self.keys(points)], (len(points), len(nothing)))

    def leaves(self, points: Floats, outputs: Any) -> dict[Node, Any]:
        """`outputs` has an entry for each."""
        inputs = {node: points[:, node.label[1]] for node in self.root.having("input")}
        return inputs | dict(zip(self.outputs, outputs, strict=True))

    def at(self, points: Floats, strictly: bool = True) -> Floats:
        """NaN where no call has given the outputs; or, unless `strictly`, where it has no value."""
        outputs = self.outputs_at(points)
        leaves, is_given = self.leaves(points, outputs.T), ~np.isnan(outputs).any(axis=1)
        values = np.where(is_given, value_of(self.root, leaves), np.nan)
        if strictly and (is_void := is_given & ~np.isfinite(values)).any():
            where = ", ".join(f"{node} = {x[is_void.argmax()]:.6g}" for node, x in leaves.items())
            raise FormulaError(f"{self.root} has no finite value at {where}. Guard against that, with max or abs.")
        return values

    def scattered(self, points: Floats, times: int) -> Floats:
        """Each so many times over, with values of the formula's own inputs that depend on the point alone."""
        firsts = np.array([int.from_bytes(key) % 61 for key in self.keys(points)], int)
        own = self.own_values[(firsts[:, None] + np.arange(times)).ravel() % len(self.own_values)]
        return np.hstack([points[:, : self.count].repeat(times, axis=0), own])


def _spread_out(law: Law) -> Floats:
    """Points in the box, of which the first is the median."""
    cube = qmc.Halton(len(law.lower), rng=0).random(COMPLETIONS)
    cube[0] = 0.5
    if law.has_normal_scores:
        return law.to_inputs(law.at_scores(WIDTH * special.ndtri(cube)))
    if not law.has_draws:
        return law.to_inputs(law.lower + cube * (law.upper - law.lower))
    draws = law.draw(np.random.default_rng(0), 1_000)
    return np.vstack([np.quantile(draws, 0.5, axis=0, method="lower"), draws[: COMPLETIONS - 1]])
