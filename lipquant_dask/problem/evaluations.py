"""The values of a problem's function f, computed from the table of the model's calls.

Here f is a formula of the model's *responses* (the numbers that a call returns) and of the inputs. In the simplest case
f is one response. An *output* is a number that the formula takes from a call: one response, or the maximum or minimum
of an array of responses. A *key* is the bytes of a point's coordinates.
"""

import itertools
from typing import Self

import numpy as np

from ..common.arrays import Floats, points_from_keys, row_keys
from ..errors import FormulaError
from .formulas.arithmetic import value_of
from .formulas.formula import Formula, elements_of, name_of, output_value
from .formulas.tree import Node
from .problem import Problem
from .table import CallTable


class Evaluations:
    """The values of a problem's f, which are computed from the model's responses in the table of calls.

    A point has all the problem's inputs. One call of the model serves every point that agrees with it in the inputs
    that the model takes.

    Attributes
    ----------
    pending : dict
        The keys of the points that the method has asked for, and whose values it has not yet been told.
    """

    def __init__(self, problem: Problem, table: CallTable | None = None) -> None:
        self.problem, self.table = problem, table or CallTable(problem.model_inputs)
        self.pending: dict[bytes, None] = {}
        #: These cache each call's outputs, and the names of the entries of each array response.
        self._outputs: dict[bytes, list[float]] = {}
        self._entry_names: dict[str, list[str]] = {}

    def of(self, problem: Problem) -> Self:
        """Return the evaluations of another problem, which share this table of calls and these pending points."""
        other = type(self)(problem, self.table)
        other.pending = self.pending
        return other

    def keys(self, points: Floats) -> list[bytes]:
        """Return, for each point, the key of the model call that it needs."""
        return row_keys(points[:, : self.problem.model_inputs])

    def points_of(self, keys: list[bytes]) -> Floats:
        """Return the points of these model calls, with each input that only the formula uses set to its median."""
        return self.problem.completed(points_from_keys(keys, self.problem.model_inputs))

    def at(self, points: Floats, strictly: bool = True) -> Floats:
        """Return f at each point, or NaN where no call of the model has succeeded.

        If the model gave its outputs but the formula has no finite value, raise `FormulaError` unless `strictly` is
        false.
        """
        outputs, root = self.outputs_at(points), self.problem.root
        leaves, is_given = self.problem.leaves(points, outputs.T), ~np.isnan(outputs).any(axis=1)
        values = np.where(is_given, value_of(root, leaves), np.nan)
        if strictly and (is_void := is_given & ~np.isfinite(values)).any():
            where = ", ".join(f"{node} = {x[is_void.argmax()]:.6g}" for node, x in leaves.items())
            raise FormulaError(f"{root} has no finite value at {where}. Guard against that, with max or abs.")
        return values

    def outputs_at(self, points: Floats) -> Floats:
        """Return the model's outputs, with a row per point and a column per output, and NaN where there are none."""
        keys, table = self.keys(points), self.table
        if not isinstance(table.wanted, Formula):
            return np.fromiter(map(table.values.get, keys, itertools.repeat(np.nan)), float, len(keys))[:, None]
        for key in keys:
            if key not in self._outputs and key in table.values and not self.has_failed(key):
                self._outputs[key] = [output_value(node, table.responses[key]) for node in self.problem.outputs]  # type: ignore[misc]
        nothing = [np.nan] * len(self.problem.outputs)
        return np.reshape([self._outputs.get(key, nothing) for key in keys], (len(keys), len(nothing)))

    def has_failed(self, key: bytes) -> bool:
        """Return whether this call failed for this problem. It may have lacked only a response that another needs."""
        table, outputs = self.table, self.problem.outputs
        if key not in table.failures or not isinstance(table.wanted, Formula) or outputs == table.wanted.outputs:
            return key in table.failures
        return not all(isinstance(output_value(node, table.responses.get(key, {})), float | int) for node in outputs)

    def entries_at(self, points: Floats, array: str) -> Floats:
        """Return the entries of an array response, with a row for each point. Raise if their number varies."""
        rows = []
        for responses in map(self.table.responses_at, self.keys(points)):
            names = elements_of(array, responses)
            if names != (usual := self._entry_names.setdefault(array, names)):
                raise FormulaError(
                    f"{array} has {len(usual)} entries at one call, and {len(names)} at another. It must have the "
                    "same at each. If its length varies, have f return the maximum itself."
                )
            rows.append([responses[name] for name in names])
        return np.array(rows)

    def gradients_at(self, points: Floats, output: Node) -> Floats:
        """Return an output's gradient in the model's inputs at each point, or a row of NaN where none can be trusted.

        Gradients are trusted once they have passed their check, except those that an earlier check found wrong.
        """
        checks, gradients = self.table.records_of("gradient_check"), np.full((len(points), self.table.d), np.nan)
        if not any(each["fault"] is None and str(output) in each["confirmed"] for each in checks):
            return gradients
        wrong = {key for each in checks if each["fault"] for key in row_keys(np.array(each["points"]))}
        is_trusted = np.array([key not in wrong for key in self.keys(points)], bool)
        gradients[is_trusted] = self.unchecked_gradients_at(points[is_trusted], output)
        return gradients

    def unchecked_gradients_at(self, points: Floats, output: Node) -> Floats:
        """Return an output's gradient at each point as the model gave it, or a row of NaN where it gave none."""
        entries, d = (self._gradient_entry(key, output) for key in self.keys(points)), self.table.d
        return np.reshape([(np.nan,) * d if isinstance(each, str) else each for each in entries], (-1, d))

    def why_no_gradient(self, point: Floats, output: Node) -> str | None:
        """Return the reason why the call at this point has no gradient of the output, or None if it has one."""
        return entry if isinstance(entry := self._gradient_entry(self.keys(point[None])[0], output), str) else None

    def _gradient_entry(self, key: bytes, output: Node) -> tuple[float, ...] | str:
        """Return an output's gradient at one call, or why there is none. A maximum has that of the largest entry."""
        name, gradients = name_of(output), self.table.gradients.get(key, {})
        if output.args and gradients:
            value = output_value(output, responses := self.table.responses.get(key, {}))
            name = next((each for each in elements_of(name, responses) if responses[each] == value), name)
        return gradients.get(name, f"the gradient has no entry for {name}")

    def known(self, output: Node) -> tuple[Floats, Floats]:
        """Return the points of the earlier evaluations in the option `known`, and one output's values there."""
        values = [output_value(output, responses) for responses in self.table.known.values()]
        return points_from_keys(self.table.known, self.table.d), np.array(values, float)

    def rounded(self, output: Node) -> tuple[Floats, Floats, Floats]:
        """Return the successful calls that the user made by hand, and reported with rounded inputs or responses.

        The three arrays hold the points that were asked for, how far rounding moved each input, and a bound on the
        rounding error of this output.
        """
        table, name, found = self.table, name_of(output), dict[bytes, tuple[Floats, float]]()
        for record in table.records_of("rounding"):
            columns = [
                record["errors"][each]
                for each in (name, *elements_of(name, record["errors"]))
                if each in record["errors"]
            ]
            errors = np.max([np.zeros(len(record["points"])), *columns], axis=0)
            for key, moves, error in zip(row_keys(np.array(record["points"])), record["moves"], errors, strict=True):
                if key in table.values and key not in table.failures:
                    earlier = found.get(key, (np.zeros(table.d), 0.0))
                    found[key] = np.maximum(earlier[0], moves), max(earlier[1], error)
        all_moves = np.reshape([moves for moves, _ in found.values()], (-1, table.d))
        return points_from_keys(found, table.d), all_moves, np.array([error for _, error in found.values()])
