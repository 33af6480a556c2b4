"""Input distributions that are functions of named parameters, such as a nominal size or the intensity of a load.

A *design* gives each parameter a value. Its *position* is the same point in the unit cube, to which the parameters'
ranges are scaled.
"""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import qmc

from ..common.arrays import Bools, Floats, holds_several_doubles
from .base import Law
from .conversion import as_law, marginals_in
from .definition import Definition

Design = tuple[float, ...]
#: The search for an optimum differentiates along every parameter, so it takes at most this many.
MOST_PARAMETERS = 30
#: A design's values are rounded to this many digits, so that they can be written down.
DESIGN_DIGITS = 6
#: A positive parameter's position follows its logarithm if its highest value is this many times its lowest.
LOGARITHMIC_RATIO = 30
#: Before any call, the distribution is checked at this many designs along each parameter, and at most at this many
#: corners of the ranges. Designs are compared by this many draws.
DESIGNS_ALONG_EACH, MOST_CORNERS, COMPARED_DRAWS = 17, 16, 64
#: The distributions of this many designs are kept, since building one tabulates its quantiles.
CACHED_LAWS = 300


@dataclass(frozen=True)
class DesignSpace:
    """The names of the parameters, and the lowest and the highest value of each."""

    names: tuple[str, ...]
    lows: Design
    highs: Design

    @classmethod
    def of(cls, over: Any) -> DesignSpace:
        """Return the space that the argument `over` states, after checking it."""
        if not isinstance(over, Mapping) or not over or not all(isinstance(name, str) for name in over):
            raise TypeError(f'over must give each parameter a range, as {{"size": (1, 2)}} does, not {over!r:.80}.')
        if len(over) > MOST_PARAMETERS:
            raise ValueError(f"A design may have {MOST_PARAMETERS} parameters at most, not {len(over):,}.")
        return cls(tuple(over), *zip(*itertools.starmap(checked_range, over.items()), strict=True))

    @property
    def centre(self) -> Design:
        return self.design_at(np.full(len(self.names), 0.5))

    def _on_their_scales(self, values: Design | Floats) -> Floats:
        return np.log(values, out=np.array(values, float), where=self._is_logarithmic)

    @property
    def _is_logarithmic(self) -> Bools:
        return np.greater(self.lows, 0) & np.greater_equal(self.highs, np.multiply(self.lows, LOGARITHMIC_RATIO))

    def values_at(self, positions: Floats) -> Floats:
        """Return the parameters' values at one position, or at each row of them, with no rounding."""
        low, high = map(self._on_their_scales, (self.lows, self.highs))
        scaled = low + positions * (high - low)
        return np.exp(scaled, out=scaled, where=self._is_logarithmic).clip(self.lows, self.highs)

    def rounded(self, values: Floats) -> Design:
        """Return the design with these values, each rounded relative to its own size or its range, if that is less."""
        design = []
        for x, low, high in zip(values.tolist(), self.lows, self.highs, strict=True):
            size = min(high - low, max(abs(x), 1e-9 * (high - low)))
            digits = DESIGN_DIGITS - math.floor(math.log10(size)) - 1
            nearest_end = min(low, high, key=lambda end: abs(end - x))
            design.append(nearest_end if abs(nearest_end - x) < 10.0**-digits else round(x, digits) + 0.0)
        return tuple(design)

    def design_at(self, position: Floats) -> Design:
        return self.rounded(self.values_at(position))

    def position_of(self, design: Design) -> Floats:
        own, low, high = map(self._on_their_scales, (design, self.lows, self.highs))
        return (own - low) / (high - low)

    def distance(self, design: Design, other: Design) -> float:
        """Return the greatest difference between two designs, as a fraction of a parameter's range."""
        return float(np.abs(self.position_of(design) - self.position_of(other)).max())

    def spread(self, count: int) -> Floats:
        """Return `count` well-spread positions."""
        return qmc.Halton(len(self.names), rng=0).random(count)

    def named(self, design: Design | Floats) -> dict[str, float]:
        return dict(zip(self.names, map(float, design), strict=True))

    def text(self, design: Design | Floats) -> str:
        """Return the design in words, such as "size = 1.9"."""
        return ", ".join(f"{name} = {x:.10g}" for name, x in self.named(design).items())


def checked_range(name: str, ends: Any) -> tuple[float, float]:
    """Return the range of a parameter as two floats, or raise unless it is finite and rises."""
    is_a_pair = isinstance(ends, tuple | list | np.ndarray) and len(ends) == 2
    if not is_a_pair or not all(isinstance(x, numbers.Real) and not isinstance(x, bool) for x in ends):
        raise TypeError(f"The range of {name} must be two numbers, its lowest and highest value, not {ends!r:.80}.")
    low, high = map(float, ends)
    if not math.isfinite(high - low):
        raise ValueError(f"The range of {name} must be finite, not from {low:g} to {high:g}.")
    if low > high:
        raise ValueError(f"The range of {name}, from {low:g} to {high:g}, is reversed. Give its lowest value first.")
    if high - low <= 1e-9 * abs(high):
        raise ValueError(f"The range of {name}, from {low:g} to {high:g}, is empty. Widen it, or fix that parameter.")
    return low, high


class Parametric(Law):
    """A distribution for each design in a `space`. As a `Law` of its own, it is a mixture over well-spread designs.

    `source_at` returns a design's distribution in any form that `as_law` accepts. The box covers every design that is
    checked, so an input that is a constant in each design varies here if a parameter sets it.
    """

    has_masses = False

    def __init__(self, source_at: Callable[[Design], Any], space: DesignSpace, tail_mass: float) -> None:
        self.space, self._source_at, self._tail_mass = space, source_at, tail_mass
        self._laws: dict[Design, Law] = {}
        self._centre = centre = self._built_at(space.centre)
        self.seeds, self.choices = centre.seeds, centre.choices
        #: These are the designs that are checked, and that make up the mixture.
        self.designs = list(map(space.design_at, _checked_positions(len(space.names))))
        self._members = list(map(self.at, self.designs))
        self._refuse_ignored_parameters()
        boxes = np.array([each.input_box() for each in self._members])
        self.lower, self.upper = boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)
        self.magnitude, self.outside = np.zeros(len(self.lower)), max(each.outside for each in self._members)
        #: This marks the inputs that are constants in each design, but differ between designs.
        self.is_set = holds_several_doubles(self.lower, self.upper) & ~holds_several_doubles(*centre.input_box())
        #: This has each input's distribution or constant at the centre, or None for a constant that a parameter sets.
        self.marginals = [
            None if self.is_set[k] else each for k, each in enumerate(marginals_in(source_at(space.centre)))
        ]

    def at(self, design: Design) -> Law:
        """Return the distribution of one design, or raise if it is invalid or has other inputs than the rest."""
        if design not in self._laws:
            law = self._built_at(design)
            if (law.choices, law.seeds.tolist()) != (self.choices, self.seeds.tolist()):
                raise changed_inputs(self.space, design, f"{len(law.choices)} input(s)", f"{len(self.choices)}")
            if len(self._laws) >= CACHED_LAWS:
                del self._laws[next(iter(self._laws))]
            self._laws[design] = law
        self._laws[design] = self._laws.pop(design)  # The least recently used then comes first.
        return self._laws[design]

    def _built_at(self, design: Design) -> Law:
        source = self._source_at(design)
        try:
            return as_law(source, self._tail_mass)
        except ValueError as error:
            raise invalid_law(self.space, design, error) from None

    def _refuse_ignored_parameters(self) -> None:
        """Raise if a parameter changes the distribution neither at the centre of the ranges, nor at another design."""

        def draws(position: Floats) -> bytes:
            return self.at(self.space.design_at(position)).draw(np.random.default_rng(0), COMPARED_DRAWS).tobytes()

        def moves(axis: int, base: Floats) -> bool:
            lines = np.where(np.arange(len(base)) == axis, np.linspace(0, 1, DESIGNS_ALONG_EACH)[:, None], base)
            return any(draws(position) != draws(lines[0]) for position in lines[:0:-1])

        for axis, name in enumerate(self.space.names):
            if not any(moves(axis, base) for base in (np.full(len(self.space.names), 0.5), *self.space.spread(1))):
                raise ValueError(
                    f"The distribution of the inputs does not depend on the parameter {name}. Use it in an input's "
                    "distribution, or as a constant input of f; or leave it out."
                )

    @property
    def each_has_normal_scores(self) -> bool:
        """Return whether every design's distribution is a known map of equally many standard normal variables."""
        return all(each.has_normal_scores and len(each.lower) == len(self._centre.lower) for each in self._members)

    @property
    def has_atoms(self) -> Bools:
        return self._centre.has_atoms & ~self.is_set

    @property
    def definition(self) -> Definition:
        return [part for each in self._members for part in each.definition]

    def masses(self, lower: Floats, upper: Floats) -> Floats:
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        counts = np.bincount(rng.integers(len(self._members), size=count))
        return rng.permutation(
            np.vstack([law.draw(rng, n) for law, n in zip(self._members, counts, strict=False) if n])
        )


def _checked_positions(count: int) -> Floats:
    """Return positions along each of `count` axes through the centre of the unit cube, and some of its corners."""
    steps = np.linspace(0, 1, DESIGNS_ALONG_EACH if count <= 2 else 5)
    lines = [np.where(np.arange(count) == axis, steps[:, None], 0.5) for axis in range(count)]
    corners = qmc.Sobol(count, rng=0).random(MOST_CORNERS).round()
    return np.unique(np.vstack([*lines, corners, np.zeros(count), np.ones(count)]), axis=0)


def invalid_law(space: DesignSpace, design: Design, error: Exception) -> ValueError:
    """Return the error for a design whose distribution is not valid."""
    advice = " Narrow the range to the designs at which it is." * (design != space.centre)
    return ValueError(f"At {space.text(design)} the distribution is not valid: {error}{advice}")


def changed_inputs(space: DesignSpace, design: Design, there: str, at_the_centre: str) -> ValueError:
    """Return the error for a design whose inputs differ from those at the centre of the ranges."""
    return ValueError(
        f"The inputs change with the parameters: at {space.text(design)} there are {there}, and at "
        f"{space.text(space.centre)} {at_the_centre}. Every design must have the same inputs, texts and seeds."
    )
