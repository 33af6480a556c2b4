"""Reads each input's distribution from its table in a study, and the correlations between the inputs."""

from typing import Any

import numpy as np

from ...common.text import match
from ...errors import nearest, suggestion
from ...laws.copula import Joint
from ...laws.named import ParameterError, forms_of, law
from .section import Section


def law_of(section: Section, top_keys: list[str]) -> Any:
    """Return the distribution that an input's table states. `top_keys` are the keys of the file's top level."""
    if (name := section.typed("law", str)) is None:
        raise _missing_law_error(section)
    with section.blame("law"):
        accepted = [key for form in forms_of(name) for key in form.accepted]
    section.keep_case(list(dict.fromkeys(accepted)))
    # This refuses keys that belong at the top of the file, or appear twice. `law` validates the other keys.
    section.allow([key for key in section.entries if key not in top_keys or key in (*accepted, "lipschitz")], top_keys)
    parameters = {key: x for key, x in section.entries.items() if key not in ("law", "lipschitz")}
    for key in parameters:
        if nearest(key, ["lipschitz"]):
            raise section.error(f"Unknown key {key!r}. Did you mean 'lipschitz'?", key)
    with section.blame("values" if "values" in parameters else "law"):
        try:
            return law(name, **parameters)
        except ParameterError as error:
            raise section.error(str(error), error.key) from None


def _missing_law_error(section: Section) -> ValueError:
    """Return the error for an input's table that has no key `law`, with a hint at the likely mistake."""
    for key, value in section.entries.items():
        if key in ("distribution", "dist", "type") or (isinstance(value, str) and sorted(key) == sorted("law")):
            return section.error(f"Unknown key {key!r}. Did you mean 'law'?", key)
    if "tolerance" in section.entries:
        return section.error(
            'Say what the tolerance means: law = "uniform" or "triangular" keeps the input within it, and '
            'law = "normal" takes it as three standard deviations.'
        )
    return section.error('The input needs a law, such as law = "normal", or a constant value.')


def joined(laws: list[Any], names: tuple[str, ...], correlation: Any, kind: str, **copula: Any) -> Any:
    """Return the joint distribution of inputs with these marginals, or the list of marginals if they are independent.

    `correlation` is a matrix, a list of entries such as ["a", "b", 0.5], or None. `copula` has the arguments `copula`
    and `df` of a `Joint`.
    """
    if correlation is None:
        return laws
    if not isinstance(correlation, list) or not all(isinstance(row, list) and row for row in correlation):
        raise ValueError('correlation must be a list of entries such as ["a", "b", 0.5], or a matrix.')
    if correlation and not isinstance(correlation[0][0], str):
        return Joint(laws, correlation, kind, names, **copula)
    matrix, pairs = np.eye(len(names)), set()
    for entry in correlation:
        if len(entry) != 3 or type(entry[2]) not in (int, float):
            raise ValueError(f'An entry of correlation must read ["a", "b", 0.5], not {entry!r:.80}.')
        first, second = (_input_index(name, names) for name in entry[:2])
        if first == second or frozenset((first, second)) in pairs:
            raise ValueError(f"{entry} repeats an input or a pair. Give each pair of two inputs once.")
        pairs.add(frozenset((first, second)))
        matrix[first, second] = matrix[second, first] = entry[2]
    return Joint(laws, matrix, kind, names, **copula)


def _input_index(name: Any, names: tuple[str, ...]) -> int:
    if (place := match(str(name), names)) is None:
        raise ValueError(f"There is no input {name!r}. {suggestion(name, names)}")
    return place
