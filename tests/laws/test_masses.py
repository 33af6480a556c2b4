import mpmath
import numpy as np
import pytest
from scipy import stats

import lipquant_dask as lq
from lipquant_dask.laws.base import Law
from lipquant_dask.laws.conversion import as_law
from lipquant_dask.laws.table import Samples


def first(x):
    return x[0]


def run(law, alpha, f=first, **options):
    return lq.quantile(f, law, alpha, **{"lipschitz": 1, "budget": 2000, "progress": False} | options)


LAWS = {
    "normal": (stats.norm(3, 2), 0.975, 3 + 2 * 1.959963984540054),
    "newer normal": (stats.Normal(mu=3, sigma=2), 0.975, 3 + 2 * 1.959963984540054),
    "newer shifted": (2 * stats.Uniform(a=0, b=1) + 1, 0.25, 1.5),
    "mixture": (stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=4, b=5)]), 0.75, 4.5),
    "cauchy": (stats.cauchy(), 0.75, 1),
    "poisson": (stats.poisson(3), 0.9, 5),
    "poisson far out": (stats.poisson(3), 1 - 1e-12, 22),
    "shifted binomial": (stats.binom(10, 0.3, 0.1), 0.9, 5.1),
    "table": (stats.rv_discrete(values=([0.1, 0.5, 2], [0.25, 0.3, 0.45])), 0.5, 0.5),
    "histogram with a gap": (stats.rv_histogram(([1, 0, 1], [0, 1, 2, 3]), density=False), 0.75, 2.5),
    "single precision": (stats.uniform(np.float32(1000.5), np.float32(0.3)), 0.5, 1000.5 + float(np.float32(0.3)) / 2),
    "samples": (np.arange(1.0, 101), 0.95, 95),
    "one sample": (np.zeros((1, 1)), 0.5, 0),
}
if hasattr(stats, "Binomial"):
    LAWS["newer binomial"] = (stats.Binomial(n=10, p=0.3), 0.9, 5)


@pytest.mark.parametrize(("law", "alpha", "truth"), LAWS.values(), ids=LAWS)
@pytest.mark.parametrize("method", ["levels", "envelope"])
def test_one_input(law, alpha, truth, method):
    result = run(law, alpha, tol=1e-4, method=method)
    assert (result.status, result.certified) == ("tol", True)
    assert result.lower <= truth <= result.upper


@pytest.mark.parametrize("lipschitz", [5**0.5, [1, 2], [(1, 1), (-2, -2)]])
@pytest.mark.parametrize(("method", "budget"), [("levels", 30_000), ("envelope", 24)])
def test_correlated_normals(lipschitz, method, budget):
    law = stats.multivariate_normal([1, 2], [[4, -1.8], [-1.8, 1]])
    result = run(law, 0.99, lambda x: x[0] - 2 * x[1], lipschitz=lipschitz, method=method, budget=budget)
    truth = -3 + stats.norm.ppf(0.99) * (4 + 4 + 7.2) ** 0.5
    assert result.lower <= truth <= result.upper <= result.lower + 0.5


def test_a_correlation_within_rounding_of_one_keeps_its_spread():
    rho = 1 - 1e-15
    law = stats.multivariate_normal([0, 0], [[1, rho], [rho, 1]], allow_singular=True)
    result = run(law, 0.99, lambda x: x[0] - x[1], lipschitz=[(1, 1), (-1, -1)], budget=100)
    assert result.lower <= stats.norm.ppf(0.99) * (2 * (1 - rho)) ** 0.5 <= result.upper < 1e-5


def test_samples_give_their_own_quantile_and_say_so():
    rows = np.random.default_rng(0).normal(size=(5000, 3))
    rows[:, 2] = 7
    result = run(rows, 0.99, np.sum, lipschitz=2, tol=1e-6)
    assert result.status == "tol"
    assert result.lower <= np.sort(rows.sum(axis=1))[4949] <= result.upper
    assert "5,000 samples' own distribution" in " ".join(str(result).split())


@pytest.mark.parametrize("n", [1, 2, 7, 300])
def test_samples_are_counted_exactly(n):
    rng = np.random.default_rng(n)
    rows, corners = (rng.integers(0, 5, (n, 2)).astype(float), np.sort(rng.integers(-1, 5, (2, 200, 2)), axis=0))
    inside = ((rows > corners[0][:, None]) & (rows <= corners[1][:, None])).all(axis=2)
    np.testing.assert_array_equal(Samples(rows).masses(*corners.astype(float))[1], inside.sum(axis=1) / n)


class Triangle:
    """Density x + y on the unit square."""

    box = ([0, 0], [1, 1])

    def mass(self, lower, upper):
        return (upper - lower).prod(axis=1) * (lower + upper).sum(axis=1) / 2


@pytest.mark.parametrize(("method", "budget"), [("levels", 5000), ("envelope", 12)])
def test_a_callers_own_law(method, budget):
    result = run(Triangle(), 9 / 64, np.sum, lipschitz=2**0.5, method=method, budget=budget)
    assert result.lower <= 0.75 <= result.upper <= result.lower + 0.03  # P(x + y <= t) = t**3 / 3


def test_a_law_that_does_not_add_up_is_refused():
    class Wrong(Triangle):
        def mass(self, lower, upper):
            return (upper - lower).prod(axis=1) ** 2

    with pytest.raises(ValueError, match="does not add up"):
        run(Wrong(), 0.5)


@pytest.mark.parametrize(
    ("law", "cdf"),
    [
        (stats.norm(), mpmath.ncdf),
        (stats.expon(), lambda x: -mpmath.expm1(-x)),
        (stats.gamma(2.5), lambda x: mpmath.gammainc(2.5, 0, x, regularized=True)),
        (stats.beta(0.9, 3.5), lambda x: mpmath.betainc(0.9, 3.5, 0, x, regularized=True)),
        (stats.lognorm(0.5), lambda x: mpmath.ncdf(mpmath.log(x) / 0.5)),
        (stats.gumbel_r(), lambda x: mpmath.exp(-mpmath.exp(-x))),
        (stats.weibull_min(2), lambda x: -mpmath.expm1(-x * x)),
    ],
)
def test_masses_enclose_the_exact_ones(law, cdf):
    ours = as_law(law, 1e-15)
    edges = np.linspace(ours.lower[0], ours.upper[0], 82)[1:-1]
    least, _, most = ours.masses(edges[:-1, None], edges[1:, None])
    with mpmath.workdps(50):
        for a, b, low, high in zip(edges[:-1], edges[1:], least, most, strict=True):
            a, b = mpmath.mpf(a), mpmath.mpf(b)
            shift = 2 * 2.0**-52 * (abs(b) + float(ours.magnitude[0]))
            assert low <= cdf(b + shift) - cdf(a - shift)
            assert cdf(b - shift) - cdf(a + shift) <= high <= 1.000001 * low


class HiddenPeak(stats.rv_continuous):
    def _pdf(self, x):
        return (
            0.99 * np.exp(-x * x / 2) / 2.5066282746310002
            + 0.01 * np.exp(-(((x + 2) / 0.002) ** 2) / 2) / 0.005013256549262
        )


@pytest.mark.filterwarnings("ignore::scipy.integrate.IntegrationWarning")
@pytest.mark.parametrize(
    ("law", "threshold", "truth"),
    [
        (stats.poisson(1e8), 100050000.5, stats.poisson(1e8).pmf(np.arange(100050001, 100200000)).sum()),
        (stats.betabinom(20000, 1, 1), 19999.5, 1 / 20001),
        (stats.truncnorm(-1, -0.999, loc=1000, scale=1000), 0.5, 0.50012493744),
        (HiddenPeak(a=-8, b=8)(), 1, 0.99 * stats.norm.sf(1)),
    ],
    ids=["poisson", "betabinom", "far loc", "quadrature"],
)
def test_laws_whose_cdf_scipy_gets_wrong(law, threshold, truth):
    result = lq.probability(first, law, threshold, lipschitz=1, budget=40, progress=False)
    assert result.lower <= truth <= result.upper <= result.lower + 0.9


@pytest.mark.parametrize(
    ("law", "truth"), [(stats.pareto(0.05), 2**20), (np.array([1e-170, 2e-170, 3e-170, 1]), 2e-170)]
)
def test_cells_far_smaller_than_the_box(law, truth):
    result = run(law, 0.5, budget=3000)
    assert result.lower <= truth <= result.upper


@pytest.mark.parametrize("d", [1, 3])
def test_the_remembered_halves_of_a_table_hold_just_their_rows(d):
    rng = np.random.default_rng(d)
    rows = rng.normal(size=(400, d)).round(1)
    law = Samples(rows)
    for _ in range(3):  # Each descent meets some of the earlier boxes again.
        lower, upper = law.lower[None], law.upper[None]
        for _ in range(7):
            axis = rng.integers(d, size=len(lower))
            afresh = Law.halves(law, lower, upper, axis)
            lower, upper, mass = law.halves(lower, upper, axis)
            assert np.array_equal(mass, afresh[2])
            lower, upper, mass = lower[mass[1] > 0], upper[mass[1] > 0], mass[1][mass[1] > 0]
            inside = ((rows[:, None] > lower) & (rows[:, None] <= upper)).all(axis=2)
            assert np.array_equal(inside.mean(axis=0), mass)
            assert (inside.sum(axis=1) == 1).all()
