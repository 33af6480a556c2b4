"""The names of the model's inputs, their order, and whether f takes them by name or as one array.

A *label* is the name that the input distribution gives to an input. A *formula* is the user's expression of the model's
responses and the inputs. A *study* is a TOML file that describes a run.
"""

import difflib
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ...common.text import match_each
from ...laws.conversion import as_law
from ...laws.openturns_adapter import input_names
from ..problem import Problem
from . import order, signature
from .labels import columns_of, labels_of_a_law, refuse_transposed, shares_a_name
from .parts import WIDENED, lipschitz_for_response, refuse_lists_of_slopes
from .tables import check_table, notes_on_labels, with_labels_set_aside


class Inputs:
    """The model's inputs, matched between the function's parameters and the names in the input distribution.

    `function` is the model f itself, or the Python function that f wraps. The attribute `law` is the distribution in
    the order of the inputs.

    `mentioned` are the names that a formula uses. Inputs among them that the model does not take are the formula's
    `own`, and come last. A study has already moved them to the end, and passes as `written` the order in which its file
    lists the inputs.
    """

    def __init__(
        self,
        f: Any,
        function: Any,
        law: Any,
        mentioned: Collection[str] = (),
        own: Sequence[str] = (),
        written: Sequence[str] = (),
    ) -> None:
        declared, is_a_dict = getattr(f, "input_names", None) or input_names(f), isinstance(law, Mapping)
        law = with_labels_set_aside(law, [*(declared or signature.parameters(function)), *mentioned])
        self._function, self.given_law = function, law
        labels = labels_of_a_law(law) or ()
        self.own, self._listings = tuple(own), [labels, written]
        if declared and shares_a_name(declared, labels):
            places = match_each(declared, labels)
            self.own = self.own or tuple(x for k, x in enumerate(labels) if x in mentioned and k not in places)
        elif not declared:
            self.own = signature.not_taken(
                function, labels, mentioned, "list those of its array: f.input_names = [...]"
            )
        self._labels = labels = tuple(label for label in labels if label not in self.own)
        taken = None if declared or is_a_dict else signature.inputs_among(function, labels)
        are_names = all(labels) and (columns_of(law) is not None or len(set(labels)) == len(labels))
        self._names = tuple(declared or taken or (labels if are_names else ()))

        if self._names and not labels and mentioned and not self.own:
            count = len(as_law(order.law_in_order(law, (), "The distribution"), 1e-3).seeds)
            unnamed = order.default_names(count)[len(self._names) :]
            self.own = unnamed if set(unnamed) <= set(mentioned) else ()
        self.law = order.law_in_order(law, self._names + self.own, "The distribution")
        check_table(law, self._names + self.own, takes_all=not (declared or taken))
        self._may_call_by_name = bool(taken) or f is not function or (is_a_dict and not declared)
        #: This is true if the function is given its inputs by name, although it could also take them as one array and
        #: the distribution is not a dict.
        self.could_be_an_array = bool(taken) and signature.takes_one_array(function)

    def names(self, d: int) -> tuple[str, ...]:
        """Return the names of the model's inputs. Raise unless their number is `d`, the number in the distribution."""
        if self._names and len(self._names) != d:
            raise ValueError(
                f"The model has {len(self._names)} input(s), {self._names}, and the distribution has {d}. "
                "A parameter with a default is an input only if the distribution names it, as a dict does."
            )
        return self._names or order.default_names(d)

    def slopes(self, lipschitz: Any, response: str | None, responses: Sequence[str]) -> Any:
        """Return the part of `lipschitz` that applies to one response, in the order of the inputs."""
        lipschitz = lipschitz_for_response(lipschitz, self._names, response, responses)
        is_a_list = isinstance(lipschitz, list | tuple | np.ndarray)
        refuse_transposed(self.law, len(self._names or (lipschitz if is_a_list else ())))
        return lipschitz

    def columns(self) -> dict[str, int]:
        """Return each input's column, by every name that a formula may use: the model's or the distribution's."""
        refuse_transposed(self.law, len(self._names + self.own))
        names = self._names + self.own or order.default_names(len(as_law(self.law, 1e-3).seeds))
        pairs = zip(self._labels, match_each(self._labels, names), strict=True)
        return {label: k for label, k in pairs if k is not None} | {name: k for k, name in enumerate(names)}

    def misspelt(self, names: Sequence[str]) -> list[tuple[str, str]]:
        """Return pairs (name, input) in which one of these `names` looks like a misspelling of an input.

        The only inputs considered are those for which the function has no parameter, although it takes others by name.
        """
        taken = signature.inputs_among(self._function, self._labels) or self._labels
        unused_inputs = [
            label for label, k in zip(self._labels, match_each(self._labels, taken), strict=True) if k is None
        ]
        unused_inputs = [label for label in unused_inputs if label in self._names]
        return [(name, label) for name in names for label in difflib.get_close_matches(name, unused_inputs, n=1)]

    def keywords(self, problem: Problem) -> tuple[str, ...] | None:
        """Return the function's parameter for each input, or None if it takes all the inputs as one array."""
        if self._may_call_by_name or any(problem.law.choices):
            return signature.keywords(self._function, self.names(problem.model_inputs))
        return None

    def other_orders(self) -> tuple[tuple[str, ...], ...]:
        """Return each order in which the distribution, the study or f lists the inputs, if it is not the order used."""
        parameters = signature.parameters(self._function) if self._may_call_by_name else []
        return order.other_orders(self._names + self.own, [*self._listings, parameters])

    def refuse_other_readings(self, problem: Problem, lipschitz: Any, known: Any) -> None:
        """Raise if the arguments are ambiguous.

        They are ambiguous if an unlabelled list could follow two orders of the inputs, if f's first parameter could be
        one input or the array of all, or if an unused entry of the distribution may be meant for an optional parameter
        of f.
        """
        names, orders, formula = self.names(problem.model_inputs), problem.other_orders, problem.formula
        refuse_lists_of_slopes(lipschitz, names + self.own, formula.responses if formula else (), orders)
        if isinstance(known, tuple | list) and len(known) == 2:
            advice = "Give them as a DataFrame, or as a dict of columns."
            order.refuse_ambiguous_unlabelled(known[0], names, orders, "The points of known", advice)
        first = [name for name in self._user_parameters[:1] if name.lower() != "x"]
        if len(names) > 1 and self._labels and shares_a_name(first, names) and not self.keywords(problem):
            raise ValueError(
                f"f's parameter {first[0]} could be that one input, or an array of all: {order.listing(names)}. "
                "For the one, leave the others out of the distribution. For all, rename the parameter to x."
            )
        unused = order.unused_labels(self.given_law, names + self.own)
        if unused and (defaults := signature.left_at_their_defaults(self._function, names)):
            raise ValueError(
                f"f is not given the distribution's {order.listing(unused)}, and its parameter {defaults[0]} keeps its "
                "default. If one is meant for the other, give them the same name. If not, leave what f does not take "
                "out of the distribution."
            )

    def notes(self, problem: Problem) -> list[str]:
        """Return the notes that tell the user, in the result, how the inputs were matched."""
        names, keywords = self.names(problem.model_inputs), self.keywords(problem)
        notes = order.notes_on_input_names(self.given_law, names + self.own)
        notes += notes_on_labels(self.given_law)
        notes += [WIDENED] if problem.is_widened else []
        if self.could_be_an_array:
            notes.append(f"f was given {order.listing(names)} one by one, by name, and not as one array.")
        if keywords:
            return notes + order.notes_on_spelling(names, keywords)
        if len(parameters := self._user_parameters) >= len(names) > 1:
            notes.append(
                f"f was given all the inputs as one array, {parameters[0]}. For it to take them one by one, give the "
                "law as a dict by its parameters' names."
            )
        return notes

    @property
    def _user_parameters(self) -> list[str]:
        """Return the function's parameter names, or none for NumPy's and built-in functions.

        The parameters of a function such as `np.sum` say nothing about the inputs.
        """
        is_library_function = str(getattr(self._function, "__module__", "")).partition(".")[0] in ("numpy", "builtins")
        return [] if is_library_function else signature.parameters(self._function)
