"""OpenTURNS' distributions as the kinds of law that the rest of the package knows."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
from scipy import special, stats

from ..arrays import Floats
from .definition import Definition, in_digits

#: The families whose distribution function is a formula. That of any other is integrated from its density.
FORMULAS = {"Arcsine", "Beta", "Burr", "Chi", "ChiSquare", "Exponential", "FisherSnedecor", "Frechet", "Gamma"}
FORMULAS |= {"Histogram", "InverseGamma", "Laplace", "Logistic", "LogNormal", "LogUniform", "Normal", "Rayleigh"}
FORMULAS |= {"Gumbel", "Trapezoidal", "Triangular", "TruncatedNormal", "Uniform", "WeibullMax", "WeibullMin"}
FORMULAS.add(IN_PYTHON := "PythonDistribution")
#: The families whose range says truly which of its ends are finite. That of 1 / U is flagged so, and ends at 1e12.
TRUE_RANGES = FORMULAS | {"Bernoulli", "Binomial", "Dirac", "FiniteDiscreteDistribution", "Geometric", "Hypergeometric"}
TRUE_RANGES |= {"Poisson", "Polya", "UserDefined", "ZipfMandelbrot"}
#: The classes that are made of marginals and a copula; and those whose word is taken that their inputs are independent.
JOINED = {"JointDistribution", "ComposedDistribution"}
PRODUCTS = JOINED | {"BlockIndependentDistribution", "IndependentCopula", "Normal"}
#: OpenTURNS ends an unbounded law where it has this much mass left, and may take its tails as zero beyond.
CUT_OFF = 1e-13
MOST_ATOMS = 1_000_000


def is_openturns(source: Any) -> bool:
    return not isinstance(source, type) and (hasattr(source, "computeCDF") or hasattr(source, "computeEmpiricalCDF"))


def descriptions(source: Any) -> list[str | None] | None:
    """The name of each input of a law that is or holds OpenTURNS', with None for one that was never named."""
    parts = source if isinstance(source, list | tuple) else getattr(source, "marginals", None)
    if is_openturns(source):
        return _described(source)
    if not isinstance(parts, list | tuple) or not any(map(is_openturns, parts)):
        return None
    return [name for part in parts for name in (_described(part) if is_openturns(part) else [None])]


def _described(law: Any) -> list[str | None]:
    """One that is written in Python may have no description."""
    return _named(law.getDescription()) if hasattr(law, "getDescription") else [None] * int(law.getDimension())


def input_names(f: Any) -> tuple[str, ...] | None:
    """Those of an OpenTURNS function."""
    names = _named(f.getInputDescription()) if hasattr(f, "getInputDescription") else [None]
    return None if None in names else tuple(filter(None, names))


def _named(description: Any) -> list[str | None]:
    """OpenTURNS makes up a letter and a count from 0. So X1 is a user's name unless there is an X0."""
    names = list(description)
    made_up = {f"{letter}{k}" for letter in "Xxv" if f"{letter}0" in names for k in range(len(names))}
    return [None if not name or name in made_up else name for name in names]


def _kind(law: Any) -> str:
    """The class behind a `Distribution`. One that is written in Python shows none."""
    implementation = law.getImplementation()
    return implementation.getClassName() if hasattr(implementation, "getClassName") else IN_PYTHON


def is_same_law(law: Any, other: Any) -> bool:
    """A copy of some of OpenTURNS' laws has other masses. Other laws are taken on trust."""
    parts, others = (x if isinstance(x, list | tuple) else getattr(x, "marginals", None) for x in (law, other))
    if not hasattr(law, "computeCDF"):
        holds_some = isinstance(parts, list | tuple) and any(map(_holds_one, parts[:1_000]))
        return not holds_some or all(map(is_same_law, parts or (), others or ()))
    return np.array_equal(_marks(law), _marks(other), equal_nan=True)


def _holds_one(part: Any) -> bool:
    return hasattr(part, "computeCDF") or hasattr(part, "marginals")


def _marks(source: Any) -> Floats:
    """Each marginal's distribution function and density, at its quartiles."""
    import openturns as ot

    law, marks = ot.Distribution(source), []
    for part in map(law.getMarginal, range(law.getDimension())):
        with contextlib.suppress(RuntimeError, TypeError):
            x = part.computeQuantile([0.25, 0.5, 0.75])
            marks += [np.ravel(x), np.ravel(part.computeCDF(x)), np.ravel(part.computePDF(x))]
    return np.array(marks)


def converted(source: Any) -> Any:
    """An array of samples, a list of marginals, SciPy's multivariate normal, or else what can only be drawn from."""
    import openturns as ot

    if not hasattr(source, "computeCDF"):
        return np.array(source)
    if isinstance(source, ot.SciPyDistribution):
        return [one_input(source)]
    law = ot.Distribution(source)
    kind, d = _kind(law), law.getDimension()
    if d == 1 or (kind in PRODUCTS and law.hasIndependentCopula()):
        return [one_input(law.getMarginal(j)) for j in range(d)]
    if kind == "Normal":
        return stats.multivariate_normal(np.array(law.getMean()), np.array(law.getCovariance()), allow_singular=True)
    return _dependent(law)


def _dependent(law: Any) -> Sampler:
    """The copula of any other kind of law is found by numerical inversion, which is too slow."""
    if _kind(law) in JOINED or law.isCopula() or law.isElliptical():
        # Some copulas have no conditional laws, and a singular one may have wrong ones.
        with contextlib.suppress(RuntimeError, TypeError):
            dependent, rng = Dependent(law), np.random.default_rng(0)
            mapped = dependent.dependent_scores(rng.normal(size=(500, law.getDimension())))
            drawn = special.ndtri(Sampler(law.getCopula()).rvs(500, rng).clip(1e-16, 1 - 1e-16))
            if np.abs(mapped.T @ mapped - drawn.T @ drawn).max() / 500 < 0.4:
                return dependent
    return Sampler(law)


def one_input(source: Any) -> Any:
    import openturns as ot

    if isinstance(source, ot.SciPyDistribution):
        return source._dist
    law = ot.Distribution(source)
    if law.getDimension() == 1 and law.isDiscrete():
        return _discrete(law)
    if law.getDimension() > 1:
        return _dependent(law)
    return Continuous(law) if law.isContinuous() else Sampler(law)


def _discrete(law: Any) -> Any:
    """A table of its atoms, if they can be listed."""
    ends, doubt = law.getRange(), 0.0
    try:
        atoms = np.unique(np.array(law.getSupport()))
        masses = _column(law.computePDF, atoms)
    except (RuntimeError, TypeError):  # Such a law's density is not to be trusted either.
        low, high = ends.getLowerBound()[0], ends.getUpperBound()[0]
        if not law.isIntegral() or high - low > MOST_ATOMS:
            return Sampler(law)
        atoms = np.arange(np.floor(low), np.ceil(high) + 1)
        masses, doubt = np.diff(_column(law.computeCDF, atoms), prepend=0).clip(0), CUT_OFF
    rows = np.unique(np.searchsorted(masses.cumsum(), np.linspace(0.01, 0.99, 30)).clip(max=len(atoms) - 1))
    if (gap := np.abs(_column(law.computeCDF, atoms[rows]) - masses.cumsum()[rows]).max()) > 1e-4:
        raise ValueError(
            f"The masses of this {_kind(law)} do not add up to its distribution function. OpenTURNS damages some laws "
            "when they are copied or pickled. Make it anew, or give its atoms as lq.Choice(values, weights)."
        )
    table = stats.rv_discrete(values=(atoms, masses / masses.sum()))
    cut_off = 0.0 if ends.getFiniteUpperBound()[0] else CUT_OFF
    table.stated_doubt = doubt + 2 * gap + 2 * abs(1 - masses.sum()) + cut_off
    table.stated_reach = _reach(law)
    return table


def _reach(law: Any) -> tuple[float, float]:
    """The ends beyond which a law of one input surely has no mass."""
    if _kind(law) == "TruncatedDistribution":
        # On a side that is not cut, it takes the whole law's range for its bound.
        whole, (low, high) = law.getImplementation().getDistribution(), _ends(law.getImplementation().getBounds())
        (least, most), stated = _reach(whole), _ends(whole.getRange())
        return low if low > stated[0] else least, high if high < stated[1] else most
    return _ends(law.getRange()) if _kind(law) in TRUE_RANGES else (-np.inf, np.inf)


def _ends(interval: Any) -> tuple[float, float]:
    low = interval.getLowerBound()[0] if interval.getFiniteLowerBound()[0] else -np.inf
    return low, interval.getUpperBound()[0] if interval.getFiniteUpperBound()[0] else np.inf


def _column(function: Any, x: Any) -> Floats:
    return np.array(function(np.array(x, float).reshape(-1, 1))).reshape(np.shape(x))


class Sampler:
    def __init__(self, law: Any) -> None:
        self._law = law

    def rvs(self, size: int, random_state: np.random.Generator) -> Floats:
        """OpenTURNS has one generator for the whole process, which is put back as it was."""
        import openturns as ot

        state = ot.RandomGenerator.GetState()
        ot.RandomGenerator.SetSeed(int(random_state.integers(2**32)))
        try:
            rows = np.array(self._law.getSample(int(size)))
        finally:
            ot.RandomGenerator.SetState(state)
        return rows[:, 0] if rows.shape[1] == 1 else rows


class Dependent(Sampler):
    """Marginals joined by a copula."""

    doubt = 0.0
    copula_definition = None

    def __init__(self, law: Any) -> None:
        super().__init__(law)
        self.marginals = [law.getMarginal(j) for j in range(law.getDimension())]

    def dependent_scores(self, u: Floats) -> Floats:
        """By the inverse of Rosenblatt's transformation."""
        import openturns as ot

        ranks = ot.Function(ot.InverseRosenblattEvaluation(self._law.getCopula()))(ot.Sample(u))
        return special.ndtri(np.array(ranks).clip(1e-16, 1 - 1e-16))


class Continuous(Sampler):
    """One input, with the methods of SciPy's distributions."""

    def __init__(self, law: Any) -> None:
        super().__init__(law)
        self._support, self.stated_reach, self.stated_doubt = _ends(law.getRange()), _reach(law), CUT_OFF
        self.integrates = _kind(law) not in FORMULAS

    def rvs(self, size: int, random_state: np.random.Generator) -> Floats:
        """A law that is written in Python may draw from a generator of its own."""
        return self.ppf(random_state.random(size)) if _kind(self._law) == IN_PYTHON else super().rvs(size, random_state)

    @property
    def definition(self) -> Definition:
        kind = _kind(self._law)
        return [kind, in_digits(self._law.getParameter())] if kind in FORMULAS - {IN_PYTHON} else [None]

    def support(self) -> tuple[float, float]:
        return self._support

    def pdf(self, x: Any) -> Floats:
        return _column(self._law.computePDF, x)

    def cdf(self, x: Any) -> Floats:
        return _column(self._law.computeCDF, x)

    def sf(self, x: Any) -> Floats:
        return _column(self._law.computeComplementaryCDF, x)

    def ppf(self, mass: Any, from_above: bool = False) -> Floats:
        masses = np.ravel(mass).tolist()
        return np.array(self._law.computeQuantile(masses, from_above) if masses else []).reshape(np.shape(mass))

    def isf(self, mass: Any) -> Floats:
        return self.ppf(mass, from_above=True)
