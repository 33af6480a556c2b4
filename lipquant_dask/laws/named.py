"""Construction of a univariate distribution from its name and parameters, for study files and for Python alike."""

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from scipy import stats

from ..common.text import normal
from ..errors import nearest, suggestion
from .definition import scipy_family
from .families import DISCRETE_FAMILIES, FAMILIES
from .marginal_masses import as_marginal
from .quoted import mean_from_median, parse_fractiles, parse_tolerance, percentage
from .scipy_adapter import is_number
from .truncated import Truncated

#: Alternative names of families, each with the name that it has in `FAMILIES`.
FAMILY_ALIASES = {"log_normal": "lognormal", "gumbel_max": "gumbel", "student": "t", "student_t": "t"}
#: Alternative names of parameters, each with its standard name.
SYNONYMS = {"sd": "std", "standard_deviation": "std", "min": "low", "max": "high"}
SYNONYMS |= {"cv": "cov", "coefficient_of_variation": "cov"}
#: The parameters that must be positive, and those that give the ends of the range.
POSITIVE, ENDS = ("std", "cov", "shape", "scale"), ("low", "high")
#: The parameters whose value may be something other than a single number.
NON_SCALAR_PARAMETERS = ("values", "weights", "tolerance", "fractiles")
#: For each of these parameters, the alternative that may be given in its place.
ALTERNATIVES = {"std": "cov", "mean": "median"}
#: These are real parameter names in some convention, so none is reported as a misspelling of another name.
NOT_MISSPELLINGS = {"loc", "location", "mode", "median", "mu", "sigma", "var", "variance", "rate", "range", "skew"}


class ParameterError(ValueError):
    """An error in one parameter of a distribution. `key` is the parameter's name as the user wrote it."""

    def __init__(self, message: str, key: str | None = None) -> None:
        super().__init__(message)
        self.key = key


class Parameterization(NamedTuple):
    """One parameterization of a family: a function that builds it, with its required and optional parameters."""

    build: Callable[..., Any]
    needed: list[str]
    optional: list[str]
    is_continuous: bool

    @property
    def needs_truncation(self) -> bool:
        """Return whether `low` and `high` truncate the built distribution, instead of being its own parameters."""
        return self.is_continuous and "low" not in self.needed + self.optional

    @property
    def accepted(self) -> list[str]:
        """Return the names of all the parameters that a user may give with this parameterization."""
        own = self.needed + self.optional
        return [
            *own,
            *(ALTERNATIVES[key] for key in own if key in ALTERNATIVES),
            *(ENDS if self.needs_truncation else ()),
        ]

    def __str__(self) -> str:
        needed = _in_words([f"{key} (or {ALTERNATIVES[key]})" if key in ALTERNATIVES else key for key in self.needed])
        optional = _in_words([key for key in self.accepted if key not in (*self.needed, *ALTERNATIVES.values())])
        return f"{needed}, and may have {optional}" if needed and optional else needed or optional or "no parameter"


def law(name: str, /, **parameters: Any) -> Any:
    """Return the distribution of one input, from the same names and parameters as in a study file.

    Parameters
    ----------
    name : str
        "normal", "lognormal", "gumbel" (of maxima), "gumbel_min", "weibull" or "gamma", with `mean` or `median` and
        `std` or `cov`, or with two `fractiles`; "uniform", "triangular" or "normal", with `nominal` and `tolerance`;
        "t", with `mean`, `std` and `df`; "beta", with `mean`, `std`, `low` and `high`; "pert", with `low`, `mode`
        and `high`; any other name that a study accepts; or any name in ``scipy.stats``, with SciPy's parameters.
    **parameters
        `cov` is the coefficient of variation, std over the absolute mean. A tolerance is the half width of a uniform or
        triangular distribution, and three standard deviations of a normal one. Both may be percentages, such as "5%",
        and a tolerance may be asymmetric, as "+0.1/-0.02" is. `fractiles` are two quantiles, as in
        ``{0.05: 355, 0.95: 420}``. `shift` moves the start of a positive distribution away from 0. `low` and `high`
        truncate any continuous distribution, whose other parameters are those before the truncation.

    Returns
    -------
    A SciPy distribution, a `Choice` or a `Seed`.

    Examples
    --------
    >>> round(float(law("lognormal", mean=300, cov=0.08).std()), 6)
    24.0
    """
    forms = forms_of(name)
    is_shifted = any(
        "shift" in each.optional and parameters.keys() & {*each.accepted} - {"scale", *ENDS} for each in forms
    )
    synonyms = SYNONYMS | dict.fromkeys(("loc", "location") if is_shifted else (), "shift")
    keys = {synonyms.get(key, key): key for key in parameters}
    if len(keys) < len(parameters):
        raise ValueError("A parameter is given twice, under two names.")
    form = max(forms, key=lambda each: (len(keys.keys() & each.accepted), keys.keys() >= set(each.needed)))
    takes = f"A {normal(name)} distribution takes {'; or '.join(map(str, forms))}."
    for key in (key for key in keys if key not in form.accepted):
        raise ParameterError(f"{_explain_rejected_key(key, form, forms, list(keys))} {takes}", keys[key])
    if missing := [key for key in form.needed if key not in keys and ALTERNATIVES.get(key) not in keys]:
        raise ValueError(f"A {normal(name)} distribution needs {_in_words(missing)}. {takes}")
    given = _convert_parameters({key: parameters[written] for key, written in keys.items()}, keys, form)
    low, high = given.get("low", -math.inf), given.get("high", math.inf)
    if not low < high:
        raise ValueError("low must be less than high.")
    built = form.build(**{key: x for key, x in given.items() if not (key in ENDS and form.needs_truncation)})
    if form.needs_truncation and (math.isfinite(low) or math.isfinite(high)):
        if "loc" in form.optional and given.keys().isdisjoint(("loc", "scale")):
            _refuse_ambiguous_ends(built, low, high)
        built = Truncated(built, low, high)
    as_marginal(built, 1e-3, "The distribution")
    return built


def _refuse_ambiguous_ends(standard: Any, low: float, high: float) -> None:
    """Raise if `low` and `high` are ambiguous for a SciPy distribution that was given no `loc` or `scale`.

    If its standard support is bounded, they could be meant either to truncate that support or to replace it.
    """
    first, last = map(float, standard.support())
    if math.isfinite(first) and math.isfinite(last):
        scale = (high - low) / (last - first)
        ends = f"loc = {low - first * scale:.15g} and scale = {scale:.15g}" if math.isfinite(scale) else "loc and scale"
        raise ValueError(
            f"This distribution runs from {first:g} to {last:g}, so low and high could be new ends or a cut. For new "
            f"ends, give {ends} in their place. For a cut, add loc = 0."
        )


def forms_of(name: Any) -> list[Parameterization]:
    """Return every parameterization of the named family: this package's own first, and then SciPy's."""
    if not isinstance(name, str):
        raise TypeError(f'The name of a distribution is text, such as "normal", not {name!r:.80}.')
    own, forms = FAMILY_ALIASES.get(normal(name), normal(name)), []
    for build in FAMILIES.get(own, ()):
        parameters = inspect.signature(build).parameters.values()
        needed = [each.name for each in parameters if each.default is each.empty]
        forms.append(
            Parameterization(
                build, needed, [x.name for x in parameters if x.name not in needed], own not in DISCRETE_FAMILIES
            )
        )
    if family := scipy_family(own):
        shapes, is_continuous = (family.shapes or "").replace(",", " ").split(), isinstance(family, stats.rv_continuous)
        forms.append(Parameterization(family, shapes, ["loc", "scale"] if is_continuous else ["loc"], is_continuous))
    if not forms:
        raise ValueError(
            f"Unknown distribution {name!r}. {suggestion(own, [*FAMILIES, *filter(scipy_family, vars(stats))])}"
        )
    return forms


def _explain_rejected_key(key: str, form: Parameterization, forms: list[Parameterization], given: list[str]) -> str:
    """Return a message that explains why the chosen parameterization `form` does not accept the parameter `key`."""
    if any(key in each.accepted for each in forms):
        return f"{key} does not go with {_in_words([other for other in given if other in form.accepted])}."
    if key in ENDS:
        return "low and high cut only a continuous distribution."
    if key in ("nominal", "tolerance"):
        return "nominal and tolerance go with a uniform, a triangular or a normal distribution."
    if any(each.build is FAMILIES["lognormal"][0] for each in forms):
        # No similar name is suggested, since a key such as meanlog does not mean the same as mean.
        return (
            f"Unknown key {key!r}. These parameters are of the input itself. For those of its logarithm, use the "
            "distribution "
            '"lognorm", with the standard deviation of the logarithm as s and the median as scale.'
        )
    unused = [other for each in forms for other in each.accepted if other not in given]
    meant = key.lower() not in NOT_MISSPELLINGS and nearest(
        key, [*unused, *(word for word, other in SYNONYMS.items() if other in unused)]
    )
    return f"Unknown key {key!r}." + (f" Did you mean {SYNONYMS.get(meant, meant)!r}?" if meant else "")


def _convert_parameters(given: dict[str, Any], keys: dict[str, str], form: Parameterization) -> dict[str, Any]:
    """Validate the parameters, and convert them to those that ``form.build`` takes, such as `cov` to `std`.

    `keys` maps each standard name to the name that the user wrote, for error messages.
    """
    is_a_percentage = percentage(given.get("cov")) is not None
    given = given | ({"cov": percentage(given["cov"])} if is_a_percentage else {})
    for key, x in given.items():
        if key not in NON_SCALAR_PARAMETERS and not (
            is_number(x) and (math.isfinite(x) or (key in ENDS and math.isinf(x)))
        ):
            wanted = ' or a percentage, such as "5%"' if key == "cov" else ", without quotes"
            raise ParameterError(f"{key} must be a number{wanted}, not {x!r:.60}.", keys[key])
        if key in POSITIVE and not x > 0:
            raise ParameterError(f"{key} must be positive.", keys[key])
    given = {key: x if key in NON_SCALAR_PARAMETERS or isinstance(x, int) else float(x) for key, x in given.items()}
    for key, stand_in in ALTERNATIVES.items():
        if key in given and stand_in in given:
            raise ParameterError(f"Give {key} or {stand_in}, not both.", keys[stand_in])
    if (cov := given.get("cov", 0)) > 1 and not is_a_percentage:
        advice = f'For {cov:g}%, write {cov / 100:g} or "{cov:g}%". For {cov:g} times the mean, write "{100 * cov:g}%".'
        raise ParameterError(f"cov = {cov:g} may be meant as a percentage. {advice}", keys["cov"])
    for key, read in (
        ("tolerance", partial(parse_tolerance, nominal=given.get("nominal", 0))),
        ("fractiles", parse_fractiles),
    ):
        try:
            given |= {key: read(given[key])} if key in given else {}
        except ValueError as error:
            raise ParameterError(str(error), keys[key]) from None
    if "median" in given and form.build is FAMILIES["beta"][1]:
        raise ParameterError("A beta distribution takes its mean, and not its median.", keys["median"])
    if "median" in given:
        given["mean"] = mean_from_median(given.pop("median"), form.build, given)
    if "cov" in given:
        if not given["mean"]:
            raise ValueError("cov is here a part of mean, which is zero. Give std.")
        given["std"] = given.pop("cov") * abs(given["mean"])
    return given


def _in_words(words: list[str]) -> str:
    """Join the words into an English list, such as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
