"""Matching the parameters of a design to the user's functions of them: the input distribution, and the cost."""

import inspect
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from ...common.arrays import Floats
from ...common.signatures import signature_of
from ...errors import suggestion
from ...laws.parametric import Design, DesignSpace, Parametric, changed_inputs, invalid_law
from ..formulas.arithmetic import value_of
from ..formulas.formula import Formula
from .labels import labels_of_a_law
from .order import law_in_order, listing
from .tables import with_labels_set_aside

#: The cost is checked at this many designs before any call.
CHECKED_COSTS = 64


class LawOfParameters(NamedTuple):
    """The user's `function`, which takes the parameters by name and returns the distribution of the inputs."""

    function: Callable[..., Any]
    space: DesignSpace

    @classmethod
    def of(cls, function: Any, over: Any) -> "LawOfParameters":
        """Return the distribution over these ranges, or raise unless `function` takes just those parameters."""
        space = DesignSpace.of(over)
        if not callable(function) or hasattr(function, "rvs"):
            raise TypeError(
                f"law must be a function that returns the distribution, as in def law({', '.join(space.names)}): ..., "
                f"not {function!r:.60}."
            )
        try:
            (signature := signature_of(function)).bind(**space.named(space.centre))
        except TypeError as error:
            raise TypeError(f"law takes {signature}, and over gives it {listing(space.names)}: {error}.") from None
        return cls(function, space)

    def stated_at(self, design: Design) -> Any:
        """Return the distribution of one design, in the form in which the user states it."""
        try:
            return self.function(**self.space.named(design))
        except (ValueError, ArithmeticError) as error:
            raise invalid_law(self.space, design, error) from error

    def in_order(self, names: Sequence[str], tail_mass: float) -> Parametric:
        """Return the distributions of all designs, with their inputs in the order of `names`."""
        labels = labels_of_a_law(self.stated_at(self.space.centre)) or ()
        return Parametric(partial(self._in_order_at, names, labels), self.space, tail_mass)

    def _in_order_at(self, names: Sequence[str], labels: Sequence[str], design: Design) -> Any:
        law = self.stated_at(design)
        if {*(own := labels_of_a_law(law) or ())} != {*labels}:
            raise changed_inputs(self.space, design, listing(own) or "no names", listing(labels) or "no names")
        return law_in_order(with_labels_set_aside(law, names), names, "The distribution")


class Cost:
    """The cost of a design, from a formula of the parameters, or from a function that takes some of them by name.

    A formula may also use the parameters that are `fixed`.
    """

    def __init__(self, stated: Any, space: DesignSpace, fixed: Mapping[str, float]) -> None:
        self._space, self._stated, self._fixed = space, stated, dict(fixed)
        if isinstance(stated, str):
            self.text, self._formula = stated, Formula.of(stated, names := list({*space.names, *fixed}))
            for name in self._formula.responses:
                hint = suggestion(name, sorted(names))
                raise self._formula.error(
                    name, f"The cost is a formula of the parameters, and {name!r} is none. {hint}"
                )
            if self._formula.root.is_event:
                raise ValueError(f"The cost must be a number, and not a comparison: {stated}")
        elif callable(stated):
            self.text, self._taken = "the cost", _parameters_taken(stated, space.names)
        else:
            raise TypeError(f'cost must be a formula, such as "width * height", or a function, not {stated!r:.80}.')
        costs = [self(space.values_at(position)) for position in space.spread(CHECKED_COSTS)]
        #: This is about the difference between the greatest and the least cost in the ranges.
        self.spread = max(costs) - min(costs)
        if not self.spread:
            raise ValueError("The cost is the same for every design, so none is the cheapest. Have it use a parameter.")
        self(space.lows), self(space.highs)

    def __call__(self, design: Design | Floats) -> float:
        named = self._fixed | self._space.named(design)
        if isinstance(self._stated, str):
            root = self._formula.root
            cost: Any = value_of(root, {node: named[node.label[0]] for node in root.having("input")})
        else:
            cost = self._stated(**{name: named[name] for name in self._taken})
        cost = cost.item() if getattr(cost, "size", None) == 1 else cost
        if not isinstance(cost, numbers.Real) or not math.isfinite(cost):
            raise ValueError(f"The cost at {self._space.text(design)} is {cost!r:.60}. It must be one finite number.")
        return float(cost)


def _parameters_taken(cost: Callable[..., Any], names: Sequence[str]) -> list[str]:
    """Return the parameters that the cost function takes, or raise if it needs any other argument."""
    signature = signature_of(cost)
    takes_all = any(each.kind is inspect.Parameter.VAR_KEYWORD for each in signature.parameters.values())
    taken = [name for name in names if takes_all or name in signature.parameters]
    try:
        signature.bind(**dict.fromkeys(taken))
    except TypeError:
        raise TypeError(f"cost takes {signature}. It must take the parameters by name: {listing(names)}.") from None
    return taken
