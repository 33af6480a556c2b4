"""Derivatives by the inputs' moments, and the entries of an array that cause failure, against closed forms."""

import numpy as np
import pytest
from scipy import special, stats

import lipquant_dask as lq

KRIGED = {"method": "kriging", "progress": False}


def assert_agrees(found, answer, moments):
    """Compare with central differences of `answer`, a function of each input's mean and standard deviation."""
    for row, name in enumerate(moments):
        for column, (slope, error) in enumerate([found[name][2:4], found[name][4:6]]):
            step = 1e-5 * (np.arange(2 * len(moments)) == 2 * row + column).reshape(-1, 2)
            truth = (answer(list(moments.values()) + step) - answer(list(moments.values()) - step)) / 2e-5
            assert abs(slope - truth) <= error + 1e-6 * abs(truth) and error < 0.2 * abs(truth)


@pytest.mark.parametrize("event", ["f > strength", pytest.param("f <= strength", marks=pytest.mark.slow)])
def test_a_probability_of_lognormal_inputs(event):
    moments = {"load": (10, 2), "area": (2, 0.2), "strength": (12, 1.5)}
    law = {name: lq.law("lognormal", mean=mean, std=std) for name, (mean, std) in moments.items()}

    def answer(m):
        variances = np.log1p((m[:, 1] / m[:, 0]) ** 2)
        index = (np.log(m[:, 0]) - variances / 2) @ [1, -1, -1] / variances.sum() ** 0.5
        return special.ndtr(index if ">" in event else -index)

    found = lq.probability(lambda load, area: load / area, law, event, budget=50, **KRIGED).sensitivity()
    assert_agrees(found, answer, moments)
    assert next(iter(found)) == "strength" and found["load"][:2] == pytest.approx((10, 2)) and "+/-" in repr(found)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ask", "factor"), [(lq.quantile, stats.norm.isf(0.01)), (lq.shortfall, 100 * stats.norm.pdf(stats.norm.isf(0.01)))]
)
def test_a_level_of_correlated_normals(ask, factor):
    law = lq.Joint({"a": stats.norm(1, 2), "b": stats.norm(0, 1)}, [[1, 0.5], [0.5, 1]], kind="pearson")

    def answer(m):
        return m[:, 0] @ [1, 2] + factor * (m[0, 1] ** 2 + 4 * m[1, 1] ** 2 + 2 * m[0, 1] * m[1, 1]) ** 0.5

    found = ask(lambda a, b: a + 2 * b, law, 0.99, tol=0.1, **KRIGED).sensitivity()
    assert_agrees(found, answer, {"a": (1, 2), "b": (0, 1)})


@pytest.mark.slow
def test_certain_bounds_have_sensitivities_too_and_only_for_continuous_inputs():
    law = {"a": lq.law("weibull", mean=3, std=1), "n": stats.binom(1, 0.5), "c": 2.0}
    result = lq.probability(lambda a, n, c: a + n, law, 5, lipschitz=[2, 2, 0], method="envelope", budget=30)

    def answer(m):
        return lq.law("weibull", mean=m[0, 0], std=m[0, 1]).sf([4, 5]).mean()

    assert list(result.sensitivity()) == ["a"]
    assert_agrees(result.sensitivity(), answer, {"a": (3, 1)})


def test_too_few_calls_give_an_error_and_no_guess():
    with pytest.raises(ValueError, match="too few"):
        lq.probability(sum, [stats.norm()] * 2, 3, budget=5, **KRIGED).sensitivity()


@pytest.mark.parametrize(
    ("event", "tails"),
    [
        ("max(y) > 3", {"y[1]": stats.norm.sf(2.7), "y[0]": stats.norm.sf(3)}),
        ("min(y) < -3 or a > 3", {"y[0]": stats.norm.sf(3), "y[1]": stats.norm.sf(3.3), None: stats.norm.sf(3)}),
        ("max(abs(y)) > 3", {"y[1]": stats.norm.sf([2.7, 3.3]).sum(), "y[0]": 2 * stats.norm.sf(3)}),
    ],
)
def test_the_entries_that_cause_failure(event, tails):
    law = {"a": stats.norm(), "b": stats.norm(0.3)}
    result = lq.probability(lambda a, b: {"y": np.array([a, b, 0.3 * (a + b)])}, law, event, budget=20, **KRIGED)
    shares = {name: tail / sum(tails.values()) for name, tail in tails.items() if name}
    assert list(result.entries()) == list(shares) and result.entries() == pytest.approx(shares, abs=0.05)
