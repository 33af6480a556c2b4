"""Adapters from OpenTURNS distributions to the kinds of distribution that the rest of the package accepts."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
from scipy import special, stats

from ..common.arrays import Floats
from .definition import Definition, in_digits

#: The families whose cdf has a closed form. The cdf of any other is computed by integrating its density.
CLOSED_FORM_FAMILIES = {
    "Arcsine",
    "Beta",
    "Burr",
    "Chi",
    "ChiSquare",
    "Exponential",
    "FisherSnedecor",
    "Frechet",
    "Gamma",
}
CLOSED_FORM_FAMILIES |= {
    "Histogram",
    "InverseGamma",
    "Laplace",
    "Logistic",
    "LogNormal",
    "LogUniform",
    "Normal",
    "Rayleigh",
}
CLOSED_FORM_FAMILIES |= {
    "Gumbel",
    "Trapezoidal",
    "Triangular",
    "TruncatedNormal",
    "Uniform",
    "WeibullMax",
    "WeibullMin",
}
CLOSED_FORM_FAMILIES.add(IN_PYTHON := "PythonDistribution")
#: The families whose range reports correctly which of its ends are finite. Others may not: the range of 1 / U, for a
#: uniform U, is flagged as finite and ends at 1e12.
TRUSTED_RANGE_FAMILIES = CLOSED_FORM_FAMILIES | {
    "Bernoulli",
    "Binomial",
    "Dirac",
    "FiniteDiscreteDistribution",
    "Geometric",
    "Hypergeometric",
}
TRUSTED_RANGE_FAMILIES |= {"Poisson", "Polya", "UserDefined", "ZipfMandelbrot"}
#: The classes that are built from marginals and a copula, and those whose report of independent inputs is trusted.
JOINT_CLASSES = {"JointDistribution", "ComposedDistribution"}
PRODUCT_CLASSES = JOINT_CLASSES | {"BlockIndependentDistribution", "IndependentCopula", "Normal"}
#: OpenTURNS ends the range of an unbounded distribution where this much mass is left, and may take the rest as zero.
CUT_OFF_MASS = 1e-13
#: The widest range of integers that is tabulated from the cdf, to limit the cost. A wider distribution is only sampled.
MAX_ATOMS = 1_000_000


def is_openturns(source: Any) -> bool:
    """Return whether `source` is an OpenTURNS distribution or sample, without importing OpenTURNS."""
    return not isinstance(source, type) and (hasattr(source, "computeCDF") or hasattr(source, "computeEmpiricalCDF"))


def descriptions(source: Any) -> list[str | None] | None:
    """Return the input names of a distribution that is or contains an OpenTURNS object, and None for any other.

    In the list, None stands for an input that the user never named.
    """
    parts = source if isinstance(source, list | tuple) else getattr(source, "marginals", None)
    if is_openturns(source):
        return _names_of_inputs(source)
    if not isinstance(parts, list | tuple) or not any(map(is_openturns, parts)):
        return None
    return [name for part in parts for name in (_names_of_inputs(part) if is_openturns(part) else [None])]


def _names_of_inputs(law: Any) -> list[str | None]:
    """Return the input names of one OpenTURNS object. A distribution that is written in Python may have none."""
    return (
        _user_given_names(law.getDescription(), True)
        if hasattr(law, "getDescription")
        else [None] * int(law.getDimension())
    )


def input_names(f: Any) -> tuple[str, ...] | None:
    """Return the input names of an OpenTURNS function, or None unless f is one whose inputs the user all named."""
    names = _user_given_names(f.getInputDescription(), False) if hasattr(f, "getInputDescription") else [None]
    return None if None in names else tuple(filter(None, names))


def _user_given_names(description: Any, is_of_a_distribution: bool) -> list[str | None]:
    """Return the names in an OpenTURNS description, with None for each that OpenTURNS generated itself.

    It numbers all the inputs in order, from X0, x0 or v0. So a v0 beside other names is the user's, as an initial speed
    is. Only a distribution also gets X0, X1 and so on for those of its marginals that have no name, in any places.
    """
    names = list(description)
    numbered = [[f"{letter}{k}" for k in range(len(names))] for letter in "Xxv"]
    made_up = names if names in numbered else numbered[0] if is_of_a_distribution and "X0" in names else []
    return [None if not name or name in made_up else name for name in names]


def _class_name(law: Any) -> str:
    """Return the name of the class that implements an OpenTURNS distribution, or `IN_PYTHON` if it shows none."""
    implementation = law.getImplementation()
    return implementation.getClassName() if hasattr(implementation, "getClassName") else IN_PYTHON


def is_same_law(law: Any, other: Any) -> bool:
    """Return whether the copy `other` has the same probabilities as `law`, at a few test points.

    Copying changes some OpenTURNS distributions. A copy of any other kind of distribution is assumed to be right.
    """
    parts, others = (x if isinstance(x, list | tuple) else getattr(x, "marginals", None) for x in (law, other))
    if not hasattr(law, "computeCDF"):
        holds_some = isinstance(parts, list | tuple) and any(map(_may_hold_openturns, parts[:1_000]))
        return not holds_some or all(map(is_same_law, parts or (), others or ()))
    return np.array_equal(_fingerprint(law), _fingerprint(other), equal_nan=True)


def _may_hold_openturns(part: Any) -> bool:
    """Return whether `part` is an OpenTURNS distribution, or has marginals that might be."""
    return hasattr(part, "computeCDF") or hasattr(part, "marginals")


def _fingerprint(source: Any) -> Floats:
    """Return each marginal's quartiles, with its cdf and density there, as a fingerprint of the distribution."""
    import openturns as ot

    law, marks = ot.Distribution(source), []
    for part in map(law.getMarginal, range(law.getDimension())):
        with contextlib.suppress(RuntimeError, TypeError):
            x = part.computeQuantile([0.25, 0.5, 0.75])
            marks += [np.ravel(x), np.ravel(part.computeCDF(x)), np.ravel(part.computePDF(x))]
    return np.array(marks)


def converted(source: Any) -> Any:
    """Convert an OpenTURNS sample or distribution to a form that `as_law` accepts.

    That is an array of samples, a list of marginals, SciPy's multivariate normal, or else an object to draw from.
    """
    import openturns as ot

    if not hasattr(source, "computeCDF"):
        return np.array(source)
    if isinstance(source, ot.SciPyDistribution):
        return [convert_marginal(source)]
    law = ot.Distribution(source)
    kind, d = _class_name(law), law.getDimension()
    if d == 1 or (kind in PRODUCT_CLASSES and law.hasIndependentCopula()):
        return [convert_marginal(law.getMarginal(j)) for j in range(d)]
    if kind == "Normal":
        return stats.multivariate_normal(np.array(law.getMean()), np.array(law.getCovariance()), allow_singular=True)
    return _convert_dependent(law)


def _convert_dependent(law: Any) -> Sampler:
    """Wrap a multivariate distribution as a `Dependent` if its copula is usable, and else as a plain `Sampler`.

    Only the `JOINT_CLASSES`, copulas and elliptical distributions are tried. OpenTURNS finds the copula of any other by
    numerical inversion, which is too slow.
    """
    if _class_name(law) in JOINT_CLASSES or law.isCopula() or law.isElliptical():
        # Some copulas have no conditional distributions, and a singular one may have wrong ones. So the second moments
        # of the transformed scores are checked against those of direct draws.
        with contextlib.suppress(RuntimeError, TypeError):
            dependent, rng = Dependent(law), np.random.default_rng(0)
            mapped = dependent.dependent_scores(rng.normal(size=(500, law.getDimension())))
            drawn = special.ndtri(Sampler(law.getCopula()).rvs(500, rng).clip(1e-16, 1 - 1e-16))
            if np.abs(mapped.T @ mapped - drawn.T @ drawn).max() / 500 < 0.4:
                return dependent
    return Sampler(law)


def convert_marginal(source: Any) -> Any:
    """Convert an OpenTURNS distribution to one entry of a list of inputs. A multivariate one becomes a sampler."""
    import openturns as ot

    if isinstance(source, ot.SciPyDistribution):
        return source._dist
    law = ot.Distribution(source)
    if law.getDimension() == 1 and law.isDiscrete():
        return _convert_discrete(law)
    if law.getDimension() > 1:
        return _convert_dependent(law)
    return Continuous(law) if law.isContinuous() else Sampler(law)


def _convert_discrete(law: Any) -> Any:
    """Convert a discrete OpenTURNS distribution to a SciPy table of atoms, or to a sampler if they cannot be listed."""
    ends, doubt = law.getRange(), 0.0
    try:
        atoms = np.unique(np.array(law.getSupport()))
        masses = _apply_elementwise(law.computePDF, atoms)
    # The masses come from the cdf here, because the density of such a distribution is unreliable too.
    except (RuntimeError, TypeError):
        low, high = ends.getLowerBound()[0], ends.getUpperBound()[0]
        if not law.isIntegral() or high - low > MAX_ATOMS:
            return Sampler(law)
        atoms = np.arange(np.floor(low), np.ceil(high) + 1)
        masses, doubt = np.diff(_apply_elementwise(law.computeCDF, atoms), prepend=0).clip(0), CUT_OFF_MASS
    rows = np.unique(np.searchsorted(masses.cumsum(), np.linspace(0.01, 0.99, 30)).clip(max=len(atoms) - 1))
    if (gap := np.abs(_apply_elementwise(law.computeCDF, atoms[rows]) - masses.cumsum()[rows]).max()) > 1e-4:
        raise ValueError(
            f"The masses of this {_class_name(law)} do not add up to its distribution function. OpenTURNS damages "
            "some distributions when they are copied or pickled. Make it anew, or give its atoms as lq.Choice(values, "
            "weights)."
        )
    table = stats.rv_discrete(values=(atoms, masses / masses.sum()))
    cut_off = 0.0 if ends.getFiniteUpperBound()[0] else CUT_OFF_MASS
    table.stated_doubt = doubt + 2 * gap + 2 * abs(1 - masses.sum()) + cut_off
    table.stated_reach = _support_bounds(law)
    return table


def _support_bounds(law: Any) -> tuple[float, float]:
    """Return the ends beyond which a univariate distribution certainly has no mass."""
    if _class_name(law) == "TruncatedDistribution":
        # On a side that is not truncated, OpenTURNS reports the end of the parent's numerical range as the bound.
        whole, (low, high) = (
            law.getImplementation().getDistribution(),
            _interval_ends(law.getImplementation().getBounds()),
        )
        (least, most), stated = _support_bounds(whole), _interval_ends(whole.getRange())
        return low if low > stated[0] else least, high if high < stated[1] else most
    return _interval_ends(law.getRange()) if _class_name(law) in TRUSTED_RANGE_FAMILIES else (-np.inf, np.inf)


def _interval_ends(interval: Any) -> tuple[float, float]:
    """Return the ends of an OpenTURNS interval, with an infinity for each end that is not flagged as finite."""
    low = interval.getLowerBound()[0] if interval.getFiniteLowerBound()[0] else -np.inf
    return low, interval.getUpperBound()[0] if interval.getFiniteUpperBound()[0] else np.inf


def _apply_elementwise(function: Any, x: Any) -> Floats:
    """Apply an OpenTURNS function of one variable to each entry of x, and return an array of the same shape."""
    return np.array(function(np.array(x, float).reshape(-1, 1))).reshape(np.shape(x))


class Sampler:
    """An OpenTURNS distribution with SciPy's `rvs` method, so that it can be drawn from."""

    def __init__(self, law: Any) -> None:
        self._law = law

    def rvs(self, size: int, random_state: np.random.Generator) -> Floats:
        """Return `size` draws, seeded from `random_state`. OpenTURNS' process-wide generator is restored afterwards."""
        import openturns as ot

        state = ot.RandomGenerator.GetState()
        ot.RandomGenerator.SetSeed(int(random_state.integers(2**32)))
        try:
            rows = np.array(self._law.getSample(int(size)))
        finally:
            ot.RandomGenerator.SetState(state)
        return rows[:, 0] if rows.shape[1] == 1 else rows


class Dependent(Sampler):
    """An OpenTURNS distribution that consists of marginals joined by a copula."""

    doubt = 0.0
    copula_definition = None

    def __init__(self, law: Any) -> None:
        super().__init__(law)
        self.marginals = [law.getMarginal(j) for j in range(law.getDimension())]

    def dependent_scores(self, u: Floats) -> Floats:
        """Map independent standard normals to the inputs' normal scores, by the inverse Rosenblatt transformation."""
        import openturns as ot

        ranks = ot.Function(ot.InverseRosenblattEvaluation(self._law.getCopula()))(ot.Sample(u))
        return special.ndtri(np.array(ranks).clip(1e-16, 1 - 1e-16))


class Continuous(Sampler):
    """A continuous univariate OpenTURNS distribution, with the methods of a SciPy distribution."""

    def __init__(self, law: Any) -> None:
        super().__init__(law)
        self._support, self.stated_reach, self.stated_doubt = (
            _interval_ends(law.getRange()),
            _support_bounds(law),
            CUT_OFF_MASS,
        )
        self.integrates = _class_name(law) not in CLOSED_FORM_FAMILIES

    def rvs(self, size: int, random_state: np.random.Generator) -> Floats:
        """Return `size` draws.

        A distribution written in Python is sampled by inverting its cdf, since its own sampler may ignore the seed.
        """
        return (
            self.ppf(random_state.random(size))
            if _class_name(self._law) == IN_PYTHON
            else super().rvs(size, random_state)
        )

    @property
    def definition(self) -> Definition:
        kind = _class_name(self._law)
        return [kind, in_digits(self._law.getParameter())] if kind in CLOSED_FORM_FAMILIES - {IN_PYTHON} else [None]

    def support(self) -> tuple[float, float]:
        return self._support

    def pdf(self, x: Any) -> Floats:
        return _apply_elementwise(self._law.computePDF, x)

    def cdf(self, x: Any) -> Floats:
        return _apply_elementwise(self._law.computeCDF, x)

    def sf(self, x: Any) -> Floats:
        return _apply_elementwise(self._law.computeComplementaryCDF, x)

    def ppf(self, mass: Any, from_above: bool = False) -> Floats:
        masses = np.ravel(mass).tolist()
        return np.array(self._law.computeQuantile(masses, from_above) if masses else []).reshape(np.shape(mass))

    def isf(self, mass: Any) -> Floats:
        return self.ppf(mass, from_above=True)
