"""An input's law from the parameters that engineers know, or from SciPy's."""

import difflib
import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from ..errors import suggestion
from ..laws.choice import Choice
from ..laws.copula import Joint
from ..laws.definition import named_family
from ..laws.marginal_masses import as_marginal
from ..laws.seed import Seed
from ..text import match
from .section import Section, normal

SYNONYMS = {"sd": "std", "standard_deviation": "std", "min": "low", "max": "high"}
POSITIVE = ("std", "shape", "scale")


def _normal(mean: float, std: float, low: float = -math.inf, high: float = math.inf) -> Any:
    if math.isinf(low) and math.isinf(high):
        return stats.norm(mean, std)
    return stats.truncnorm((low - mean) / std, (high - mean) / std, mean, std)


def _lognormal(mean: float, std: float) -> Any:
    spread = math.log1p((std / mean) ** 2)
    return stats.lognorm(math.sqrt(spread), 0, mean * math.exp(-spread / 2))


def _gumbel(mean: float, std: float) -> Any:
    scale = std * math.sqrt(6) / math.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def _integer(low: int, high: int) -> Any:
    if low % 1 or high % 1:
        raise ValueError("low and high must be whole numbers.")
    return stats.randint(int(low), int(high) + 1)


LAWS: dict[str, Callable[..., Any]] = {
    "normal": _normal,
    "lognormal": _lognormal,
    "gumbel": _gumbel,
    "uniform": lambda low, high: stats.uniform(low, high - low),
    "integer": _integer,
    "triangular": lambda low, mode, high: stats.triang((mode - low) / (high - low), low, high - low),
    "beta": lambda a, b, low=0, high=1: stats.beta(a, b, low, high - low),
    "gamma": lambda mean, std: stats.gamma((mean / std) ** 2, 0, std**2 / mean),
    "exponential": lambda mean: stats.expon(0, mean),
    "weibull": lambda shape, scale: stats.weibull_min(shape, 0, scale),
    "seed": Seed,
}


def law_of(section: Section, top_keys: list[str]) -> Any:
    written = section.typed("law", str)
    if written is None:
        if near := difflib.get_close_matches("law", section.entries.keys() - {"low"}, n=1):
            raise section.error(f"Unknown key {near[0]!r}. Did you mean 'law'?", near[0])
        raise section.error('The input needs a law, such as law = "normal", or a constant value.')
    name = normal(written).replace("log_normal", "lognormal")
    if name == "choice":
        return _choice(section, top_keys)
    forms = _forms(name)
    if not forms:
        choices = [*LAWS, "choice", *filter(named_family, vars(stats))]
        raise section.error(f"Unknown law {written!r}. {suggestion(name, choices)}", "law")
    if family := named_family(name):
        section.keep_case(_shapes(family))
    keys = [key for key in section.entries if key not in ("law", "lipschitz", *top_keys)]
    given = {SYNONYMS.get(key, key): section.typed(key, float) for key in keys}
    if len(given) < len(keys):
        raise section.error("A parameter is given twice, under two names.")
    build, needed, optional = max(forms, key=lambda form: len(given.keys() & {*form[1], *form[2]}))
    accepted = [*needed, *optional]
    section.allow(["law", "lipschitz", *accepted, *(key for key in SYNONYMS if SYNONYMS[key] in accepted)], top_keys)
    if missing := [key for key in needed if key not in given]:
        raise section.error(f"A {name} law needs {' and '.join(missing)}.", "law")
    with section.blame("law"):
        if any(not given.get(key, 1) > 0 for key in POSITIVE):
            raise ValueError(f"{next(key for key in POSITIVE if not given.get(key, 1) > 0)} must be positive.")
        if name in ("lognormal", "gamma", "exponential") and not given.get("mean", 1) > 0:
            raise ValueError(f"The mean of a {name} law must be positive.")
        if not given.get("low", -math.inf) < given.get("high", math.inf):
            raise ValueError("low must be less than high.")
        law = build(**given)
        as_marginal(law, 1e-3, "The law")
        return law


def _choice(section: Section, top_keys: list[str]) -> Choice:
    section.allow(["law", "lipschitz", "values", "weights"], top_keys)
    if "values" not in section.entries:
        raise section.error('A choice needs its values, such as values = ["steel", "brass"].', "law")
    with section.blame("values"):
        return Choice(section.entries["values"], section.entries.get("weights"))


def joined(laws: list[Any], names: tuple[str, ...], correlation: Any, kind: str) -> Any:
    """`correlation` is a matrix, a list of entries such as ["a", "b", 0.5], or None."""
    if correlation is None:
        return laws
    if not isinstance(correlation, list) or not all(isinstance(row, list) and row for row in correlation):
        raise ValueError('correlation must be a list of entries such as ["a", "b", 0.5], or a matrix.')
    if correlation and not isinstance(correlation[0][0], str):
        return Joint(laws, correlation, kind, names)
    matrix, pairs = np.eye(len(names)), set()
    for entry in correlation:
        if len(entry) != 3 or type(entry[2]) not in (int, float):
            raise ValueError(f'An entry of correlation must read ["a", "b", 0.5], not {entry!r:.80}.')
        first, second = (_place_of(name, names) for name in entry[:2])
        if first == second or frozenset((first, second)) in pairs:
            raise ValueError(f"{entry} repeats an input or a pair. Give each pair of two inputs once.")
        pairs.add(frozenset((first, second)))
        matrix[first, second] = matrix[second, first] = entry[2]
    return Joint(laws, matrix, kind, names)


def _place_of(name: Any, names: tuple[str, ...]) -> int:
    if (place := match(str(name), names)) is None:
        raise ValueError(f"There is no input {name!r}. {suggestion(name, names)}")
    return place


def _forms(name: str) -> list[tuple[Callable[..., Any], list[str], list[str]]]:
    """Each way to build the law, with the parameters that it needs and those that it may have."""
    forms = []
    if name in LAWS:
        parameters = inspect.signature(LAWS[name]).parameters.values()
        needed = [each.name for each in parameters if each.default is each.empty]
        forms.append((LAWS[name], needed, [each.name for each in parameters if each.name not in needed]))
    if family := named_family(name):
        optional = ["loc"] if isinstance(family, stats.rv_discrete) else ["loc", "scale"]
        forms.append((family, _shapes(family), optional))
    return forms


def _shapes(family: Any) -> list[str]:
    return (family.shapes or "").replace(",", " ").split()
