"""The names of the inputs, their order, and how f is given them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..laws.openturns_adapter import input_names
from ..problem.problem import Problem
from . import order, signature
from .labels import columns_of, labels_of_a_law, refuse_transposed, shares_a_name


class Inputs:
    """`function` is the model f itself, or the Python function that it holds.

    The attributes `law` and `lipschitz` are in the order of the inputs.
    """

    def __init__(self, f: Any, function: Any, law: Any, lipschitz: Any) -> None:
        self._function, self.given_law, self._given_lipschitz = function, law, lipschitz
        self._labels = labels = labels_of_a_law(law) or ()
        declared, is_a_dict = getattr(f, "input_names", None) or input_names(f), isinstance(law, Mapping)
        taken = None if declared or is_a_dict else signature.inputs_among(function, labels)
        are_names = all(labels) and (columns_of(law) is not None or len(set(labels)) == len(labels))
        self._names = tuple(declared or taken or (labels if are_names else ()))

        self.law = order.law_in_order(law, self._names, "The law")
        self.lipschitz = order.slopes_in_order(lipschitz, self._names)
        is_a_list = isinstance(self.lipschitz, list | tuple | np.ndarray)
        refuse_transposed(self.law, len(self._names or (self.lipschitz if is_a_list else ())))
        self._is_offered_names = bool(taken) or f is not function or (is_a_dict and not declared)
        #: Whether the function is called by name, though it could take one array and the law does not insist.
        self.could_be_an_array = bool(taken) and signature.takes_one_array(function)

    def names(self, d: int) -> tuple[str, ...]:
        """`d` is the law's count of them."""
        if self._names and len(self._names) != d:
            raise ValueError(
                f"The model has {len(self._names)} input(s), {self._names}, and the law has {d}. "
                "A parameter with a default is an input only if the law names it, as a dict does."
            )
        return self._names or order.default_names(d)

    def keywords(self, problem: Problem) -> tuple[str, ...] | None:
        """The parameter of the function that takes each input, unless it takes them as one array."""
        if self._is_offered_names or any(problem.law.choices):
            return signature.keywords(self._function, self.names(problem.d))
        return None

    def notes(self, problem: Problem, known: Any) -> list[str]:
        """Each reading that was taken where there was another."""
        names, keywords = self.names(problem.d), self.keywords(problem)
        parameters = signature.parameters(self._function)
        has_two_orders = order.is_in_another_order(names, self._labels)
        has_two_orders |= bool(keywords) and order.is_in_another_order(names, parameters)
        notes = order.notes_on_a_law(self.given_law, names) + order.notes_on_ties(problem, names)
        notes += order.notes_on_slopes(self._given_lipschitz, names, has_two_orders)
        notes += order.notes_on_points(known, names, has_two_orders)
        if self.could_be_an_array:
            notes.append(f"f was given {order.listing(names)} one by one, by name, and not as one array.")
        if keywords:
            return notes + order.notes_on_spelling(names, keywords)
        if self._has_room_for_each(parameters, names):
            notes.append(
                f"f was given all the inputs as one array, {parameters[0]}. For it to take them one by one, give the "
                "law as a dict by its parameters' names."
            )
        return notes

    def _has_room_for_each(self, parameters: Sequence[str], names: Sequence[str]) -> bool:
        """Whether a function that takes one array has parameters that may have been meant for single inputs."""
        if str(getattr(self._function, "__module__", "")).partition(".")[0] in ("numpy", "builtins") or not parameters:
            return False
        return len(parameters) >= len(names) > 1 or (
            shares_a_name(parameters, names) and max(len(parameters), len(names)) > 1
        )
