"""The limit-state function: a user's formula of the model's responses and of the random inputs.

A formula may use inputs that the model does not take, such as a random capacity. These are called the formula's *own*
inputs. One model call gives the formula's value at any values of them. An *output* is a response that the formula uses,
or the maximum or minimum of an array of responses. A *part* is a subexpression of the formula.
"""

from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.stats import qmc

from ..common.arrays import Floats
from ..laws.base import Law
from .accuracy import Accuracy
from .formula_slopes import Slopes, slopes_of
from .formulas.formula import Formula
from .formulas.tree import Node
from .lipschitz import Constant, as_constant

#: Each model call can be paired with COMPLETIONS values of the inputs that only the formula uses, which gives more
#: evaluations at no cost. In standard normal space those values have the standard deviation SCORE_SPREAD, so that they
#: reach the tails.
COMPLETIONS, SCORE_SPREAD = 64, 2.0


class LimitState(NamedTuple):
    """A formula as the user stated it, with the slopes of its parts and the accuracy of its outputs."""

    formula: Formula
    #: These name all the inputs. The model takes the first `model_inputs` of them.
    names: tuple[str, ...]
    model_inputs: int
    #: These are the possible interpretations of the `lipschitz` argument, each of which maps parts of the formula to
    #: their Lipschitz bounds. There are none if the argument was not given.
    readings: Sequence[Mapping[Node, Any]]
    accuracies: dict[Node, Accuracy]
    #: This has each input's column by any other name that a formula may use for it.
    aliases: Mapping[str, int] = {}

    def parsed(self, text: str) -> Node:
        """Return another formula of the same inputs, with those spelt as in `names`."""
        columns = {**self.aliases, **{name: k for k, name in enumerate(self.names)}}
        return Formula.of(text, columns).root.with_inputs(self.names)

    def own_values(self, law: Law) -> Floats:
        """Return rows of well-spread values of the formula's own inputs, of which the first is their median.

        Raise if the formula does not fit the input distribution.
        """
        if (d := len(law.seeds)) != len(self.names):
            raise ValueError(
                f"The distribution has {d} input(s), and the model and the formula use {len(self.names)}, "
                f"{self.names}. Give it as a dict by name, or call the formula's own by their places: "
                f"x{self.model_inputs + 1}."
            )
        for node in self.formula.root.having("input"):
            if not law.numbers[node.label[1]]:
                raise self.formula.error(node.label[0], "A formula cannot use text or a seed.")
        return _space_filling_points(law)[:, self.model_inputs :] if d > self.model_inputs else np.empty((1, 0))

    def stated_slopes(self, box: Floats) -> tuple[dict[Node, Constant], bool]:
        """Return the stated Lipschitz bound of each part of the formula, and whether the bounds were widened.

        If `lipschitz` has several valid interpretations, the bounds are widened to hold for all of them.
        """
        found, errors, root = [], [], self.formula.root
        for reading in self.readings:
            try:
                stated = {part: as_constant(each, self._input_count(part)) for part, each in reading.items()}
            except ValueError as error:  # Under this interpretation, lipschitz has the wrong number of entries.
                errors.append(error)
            else:
                found.append((stated, self.slopes(root, stated, box)))
        if errors and not found:
            own = ", ".join(self.names[self.model_inputs :])
            raise ValueError(f"{errors[0]}{own and f' A response has no slope along {own}.'}")
        if len(found) < 2:
            return found[0][0] if found else {}, False
        hull = reduce(Slopes.hull, (slopes for _, slopes in found))
        return {root: Slopes(*(row[: self._input_count(root)] for row in hull)).constant}, True

    def slopes(self, node: Node, stated: Mapping[Node, Constant], box: Floats) -> Slopes:
        """Return a set that contains the gradient of `node` on `box`, given the `stated` bounds of its parts."""
        of_parts = {part: Slopes.of(each, self._input_count(part), len(self.names)) for part, each in stated.items()}
        return slopes_of(node, of_parts, box)

    def _input_count(self, part: Node) -> int:
        """Return the number of inputs for which the Lipschitz bound of the subexpression `part` is stated."""
        return len(self.names) if part.has_inputs_beyond(self.model_inputs) else self.model_inputs


def _space_filling_points(law: Law) -> Floats:
    """Return `COMPLETIONS` well-spread input points, of which the first is the median or the centre of the box."""
    cube = qmc.Halton(len(law.lower), rng=0).random(COMPLETIONS)
    cube[0] = 0.5
    if law.has_normal_scores:
        return law.to_inputs(law.at_scores(SCORE_SPREAD * special.ndtri(cube)))
    if not law.has_draws:
        return law.to_inputs(law.lower + cube * (law.upper - law.lower))
    draws = law.draw(np.random.default_rng(0), 1_000)
    return np.vstack([np.quantile(draws, 0.5, axis=0, method="lower"), draws[: COMPLETIONS - 1]])
