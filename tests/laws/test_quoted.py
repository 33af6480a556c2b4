"""Laws by a median, a shift, two fractiles or unequal tolerances; and SciPy's laws at their ends."""

import re

import mpmath
import numpy as np
import pytest
from scipy import stats

import lipquant_dask as lq
from lipquant_dask.laws.conversion import as_law
from lipquant_dask.laws.scipy_adapter import Distribution

SHIFTED = ["lognormal", "weibull", "gamma"]


@pytest.mark.parametrize(
    ("name", "shift"),
    [*((x, 0) for x in ["normal", "gumbel", "gumbel_min"]), *((x, s) for x in SHIFTED for s in (0, 300))],
)
def test_fractiles_and_medians_are_met(name, shift):
    begins = {"shift": shift} if shift else {}
    assert lq.law(name, fractiles={"95%": 420, 0.05: 355}, **begins).cdf([355, 420]) == pytest.approx([0.05, 0.95])
    for spread in ({"std": 40}, {"std": 400}, *([] if shift else [{"cov": 0.2}, {"cov": 0.9}])):
        law = lq.law(name, median=380, **spread, **begins)
        assert law.median() == pytest.approx(380) and law.std() == pytest.approx(
            spread.get("std") or spread["cov"] * law.mean()
        )
        assert not shift or law.support()[0] == shift


def test_a_shift_is_where_the_law_begins():
    assert lq.law("weibull", shape=2.1, scale=1, loc=2).cdf(3) == pytest.approx(1 - np.exp(-1))
    assert lq.law("exponential", median=5, shift=2).cdf([2, 5]) == pytest.approx([0, 0.5])
    for name in SHIFTED:
        law = lq.law(name, mean=10, std=2, shift=4)
        assert (law.support()[0], law.mean(), law.std()) == pytest.approx((4, 10, 2))


@pytest.mark.parametrize("tolerance", ["+0.1/-0.02", "-0.02 / +0.1", "+1%/\N{MINUS SIGN}0.2%"])
def test_unequal_tolerances(tolerance):
    uniform, peaked, normal = (lq.law(x, nominal=10, tolerance=tolerance) for x in ("uniform", "triangular", "normal"))
    assert uniform.support() == pytest.approx((9.98, 10.1)) == peaked.support()
    assert (peaked.cdf(10), normal.mean(), normal.std()) == pytest.approx((1 / 6, 10.04, 0.02))


@pytest.mark.parametrize(
    ("name", "parameters", "words"),
    [
        ("uniform", {"nominal": 10, "tolerance": [0.1, 0.02]}, "with their signs"),
        ("uniform", {"nominal": 10, "tolerance": "0.1/0.02"}, "with their signs"),
        ("triangular", {"nominal": 10, "tolerance": "+0.1/+0.02"}, "cannot be the peak"),
        ("normal", {"fractiles": {0.05: 420, 0.95: 355}}, "rise together"),
        ("normal", {"fractiles": {5: 355, 95: 420}}, "probability below it"),
        ("lognormal", {"fractiles": {0.05: -1, 0.95: 3}}, "must be positive"),
        ("lognormal", {"median": 5, "cov": 0.1, "shift": 1}, "Give std"),
        ("normal", {"median": 5, "mean": 5, "std": 1}, "not both"),
        ("normal", {"loc": 5, "std": 1}, r"Unknown key 'loc'. A normal"),
        ("lognormal", {"mode": 5, "std": 1}, r"Unknown key 'mode'. These"),
        ("triang", {"c": 0.5, "low": 0.2}, "new ends or a cut"),
    ],
)
def test_what_is_unclear_is_refused_with_no_misleading_advice(name, parameters, words):
    with pytest.raises(ValueError, match=words):
        lq.law(name, **parameters)


@pytest.mark.parametrize(
    ("name", "shapes"),
    [("arcsine", {}), ("semicircular", {}), ("triang", {"c": 0.3}), ("trapezoid", {"c": 0.2, "d": 0.7})],
)
def test_ends_that_could_be_a_cut_are_refused_and_the_advice_gives_those_ends(name, shapes):
    with pytest.raises(ValueError, match="new ends or a cut") as caught:
        lq.law(name, low=-5, high=5, **shapes)
    loc, scale = map(float, re.findall(r"= (\S+) (?:and|in)", str(caught.value)))
    assert lq.law(name, loc=loc, scale=scale, **shapes).support() == (-5, 5)


def test_the_masses_of_the_semicircular_law_hold_near_its_ends():
    law, x = as_law(stats.semicircular(), 1e-9), 1 - np.geomspace(1e-13, 1e-3, 400)
    with mpmath.workdps(50):
        truth = [float((mpmath.acos(t) - t * mpmath.sqrt(1 - t * t)) / mpmath.pi) for t in map(mpmath.mpf, x)]
    for ends in ((x, np.ones(400)), (-np.ones(400), -x)):
        least, _, most = law.masses(*(end[:, None] for end in ends))
        assert (least <= truth).all() and (truth <= most).all()


@pytest.mark.parametrize("seed", range(5))
def test_the_empty_tail_of_a_histogram_may_have_no_mass(seed):
    counts = np.append(np.random.default_rng(seed).random(900), np.zeros(100))
    law = stats.rv_histogram((counts, np.linspace(0, 1, 1001)), density=False)
    assert lq.probability(np.sum, law, 0.95, lipschitz=1, budget=30, progress=False).lower == 0


def test_a_stable_law_is_drawn_as_scipy_draws_it(monkeypatch):
    monkeypatch.setattr("lipquant_dask.laws.scipy_adapter.Quadrature", lambda *_: None)  # It would take minutes.
    source = stats.levy_stable(1, 0.8, scale=10)
    ours = Distribution(source, "law").draw(np.random.default_rng(0), 4_000)
    assert np.median(ours) == pytest.approx(np.median(source.rvs(4_000, random_state=1)), abs=1.5)


def test_rtol_is_claimed_only_where_it_is_met_among_tiny_values():
    options = {"lipschitz": 1e-300, "rtol": 0.05, "budget": 60, "progress": False}
    result = lq.shortfall(lambda x: 1e-300 * x[0], stats.uniform(), 0.9, **options)
    assert result.lower <= 0.95e-300 <= result.upper
    assert (result.status == "rtol") == (result.upper - result.lower <= 0.05 * result.value)


@pytest.mark.parametrize("other", [stats.uniform(), stats.bernoulli(0.4)])
def test_a_rank_correlation_is_met_in_spite_of_ties(other):
    found = {
        kind: stats.spearmanr(lq.Joint([stats.poisson(1), other], [[1, 0.5], [0.5, 1]], kind).rvs(100_000, 0))[0]
        for kind in ("spearman", "untied")
    }
    assert found["spearman"] == pytest.approx(0.5, abs=0.01) and found["untied"] < 0.48


@pytest.mark.parametrize(
    ("tolerance", "ends"),
    [("+10%/-6%", (216.2, 253)), ("+10%/0", (230, 253)), ("\xb110%", (207, 253)), ("+/- 2", (228, 232))],
)
def test_a_tolerance_as_a_data_sheet_has_it(tolerance, ends):
    assert lq.law("uniform", nominal=230, tolerance=tolerance).support() == pytest.approx(ends)


def test_one_percent_sign_for_two_limits_is_refused():
    with pytest.raises(ValueError, match=r'"\+10%/-6%" if both'):
        lq.law("uniform", nominal=230, tolerance="+10/-6%")


@pytest.mark.parametrize("key", ["gsd", "s", "std_ln", "meanlog", "geomean"])
def test_no_parameter_of_a_logarithm_is_taken_for_a_misspelling(key):
    with pytest.raises(ValueError, match='use the distribution "lognorm"') as caught:
        lq.law("lognormal", median=100, **{key: 2})
    assert "Did you mean" not in str(caught.value)


@pytest.mark.parametrize("given", [{"mean": 66, "std": 18**0.5}, {"shape": 2, "scale": 3}, {"a": 2, "scale": 3}])
def test_a_gamma_law_takes_loc_in_each_form(given):
    assert lq.law("gamma", loc=60, **given).ppf(0.3) == pytest.approx(stats.gamma(2, 60, 3).ppf(0.3))
