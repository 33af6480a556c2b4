"""The maps from normal scores, and Pearson's correlations."""

import numpy as np
import pytest
from scipy import integrate, stats

import lipquant_dask as lq
from lipquant_dask.laws.conversion import as_law
from lipquant_dask.laws.serialization import from_spec, to_spec

from ..conftest import package

SCORES = np.random.default_rng(0).normal(size=(40_000, 4))


def pair(correlation):
    return [[1, correlation], [correlation, 1]]


@pytest.mark.parametrize(
    "law",
    [stats.poisson(3, loc=0.5), stats.binom(1, 1e-6), stats.rv_discrete(values=([0, 1, 7], [0.5, 1e-4, 0.4999]))],
)
def test_scores_give_a_discrete_law_its_own_atoms(law):
    u = np.linspace(-5.01, 5.01, 200_001)
    assert np.array_equal(as_law(law, 1e-15).at_scores(u[:, None])[:, 0], law.ppf(stats.norm.cdf(u)))


def test_scores_give_groups_of_inputs_their_laws():
    normal = stats.multivariate_normal([1, 2], [[1, 2], [2, 4]], allow_singular=True)
    x = as_law([normal, lq.Joint([stats.expon(), stats.uniform()], pair(0.7))], 1e-15).at_scores(SCORES)
    assert x.mean(axis=0) == pytest.approx([1, 2, 1, 0.5], abs=0.03)
    assert stats.spearmanr(x).statistic[[0, 1, 2], [1, 2, 3]] == pytest.approx([1, 0, 0.7], abs=0.02)


def test_nataf_agrees_with_the_formula_for_lognormals():
    joint = lq.Joint([stats.lognorm(0.5), stats.lognorm(1, scale=1e9)], pair(0.6), kind="pearson")
    exact = np.log1p(0.6 * np.sqrt(np.expm1(0.25) * np.expm1(1))) / 0.5
    for each in (joint, from_spec(to_spec(joint))):
        assert np.prod(each.dependent_scores(np.eye(2)), axis=1).sum() == pytest.approx(exact, abs=1e-4)


@pytest.mark.parametrize("laws", [[stats.poisson(1), stats.expon()], [stats.bernoulli(0.3), stats.bernoulli(0.5)]])
def test_draws_have_the_pearson_correlation(laws):
    draws = lq.Joint(laws, pair(-0.45), kind="pearson").rvs(100_000, 0)
    assert np.corrcoef(draws.T)[0, 1] == pytest.approx(-0.45, abs=0.008)


@pytest.mark.parametrize(
    ("law", "kind", "message"),
    [
        (stats.lognorm(1), "pearson", r"can only lie from -0\.368 to 1\.000"),
        (stats.cauchy(), "pearson", "too heavy"),
        (3.0, "pearson", "is constant"),
        (stats.norm(), "Pearsons", "Did you mean 'pearson'"),
    ],
)
def test_a_correlation_that_cannot_be_had_is_refused(law, kind, message):
    with pytest.raises(ValueError, match=message):
        lq.Joint([law, law], pair(-0.5), kind=kind)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Clayton", "Gumbel", "Student", "Min"])
def test_scores_give_openturns_copulas_their_dependence(name):
    ot = package("openturns")
    copula = (
        ot.StudentCopula(4, ot.CorrelationMatrix(pair(0.7))) if name == "Student" else getattr(ot, f"{name}Copula")(2)
    )
    law = as_law(ot.JointDistribution([ot.Exponential(1), ot.Normal(5, 1)], copula), 1e-15)
    x = law.at_scores(SCORES[:10_000, :2]) if law.has_normal_scores else law.draw(np.random.default_rng(0), 10_000)
    assert law.has_normal_scores or name == "Min"
    assert x.mean(axis=0) == pytest.approx([1, 5], abs=0.04)
    assert stats.kendalltau(*x.T).statistic == pytest.approx(copula.getKendallTau()[0, 1], abs=0.02)


@pytest.mark.parametrize(
    ("p", "q", "pearson"),
    [(0.5, 0.5, 0.97), (0.5, 0.5, 0.99), (0.5, 0.5, -0.999), (0.5, 0.5, 1), (0.01, 0.01, 0.98), (0.3, 0.4, 0.8)],
)
def test_two_switches_reach_their_pearson_correlation(p, q, pearson):
    joint = lq.Joint([stats.bernoulli(p), stats.bernoulli(q)], [[1, pearson], [pearson, 1]], kind="pearson")
    root = joint.dependent_scores(np.eye(2))
    a, b, angle = *stats.norm.isf([p, q]), np.arcsin(min((root @ root)[0, 1], 1))
    # Sheppard's formula for the covariance.
    covariance = integrate.quad(lambda t: np.exp((a * b * np.sin(t) - (a * a + b * b) / 2) / np.cos(t) ** 2), 0, angle)
    reached = covariance[0] / (2 * np.pi * (p * (1 - p) * q * (1 - q)) ** 0.5)
    assert reached == pytest.approx(pearson, abs=0.01 * (1 - abs(pearson)) + 1e-5)


def test_a_pearson_correlation_just_out_of_reach_is_refused():
    with pytest.raises(ValueError, match=r"to 0\.802"):
        lq.Joint([stats.bernoulli(0.3), stats.bernoulli(0.4)], [[1, 0.805], [0.805, 1]], kind="pearson")
