"""Laws as engineers quote them, in Python and in a study."""

import pickle

import mpmath
import numpy as np
import pytest
from scipy import stats

import lipquant_dask as lq
from lipquant_dask.laws.conversion import as_law
from lipquant_dask.ui.study.study import load_study

from ..conftest import strict_json


def in_a_study(folder, lines):
    (folder / f"{folder.name}.py").write_text("def f(x):\n    return x\n")
    (folder / "study.toml").write_text(f'model = "{folder.name}.py:f"\nalpha = 0.9\nbudget = 9\n[inputs.x]\n{lines}\n')
    return load_study(folder / "study.toml", {}).inputs.law[0]


@pytest.mark.parametrize("name", ["normal", "lognormal", "gumbel", "gumbel_min", "gamma", "weibull"])
@pytest.mark.parametrize(("spread", "std"), [({"std": 24}, 24), ({"cov": 0.08}, 24), ({"cov": "150%"}, 450)])
def test_moments_are_met(name, spread, std):
    law = lq.law(name, mean=300, **spread)
    assert (law.mean(), law.std()) == pytest.approx((300, std), rel=1e-11)


def test_the_two_gumbel_laws_lean_opposite_ways_and_a_negative_mean_has_a_cov():
    assert lq.law("gumbel", mean=-9, cov=0.1).stats("s") > 1 > -1 > lq.law("Gumbel min", mean=-9, cov=0.1).stats("s")


@pytest.mark.parametrize("tolerance", [0.5, "5%"])
def test_a_tolerance(tolerance):
    for name in "uniform", "triangular":
        assert lq.law(name, nominal=10, tolerance=tolerance).support() == (9.5, 10.5)
    assert lq.law("triangular", nominal=10, tolerance=tolerance).median() == 10
    assert lq.law("normal", nominal=10, tolerance=tolerance).std() == pytest.approx(0.5 / 3)
    assert lq.law("normal", nominal=10, tolerance=tolerance, low=9.5).support() == (9.5, np.inf)


#: With the whole law's distribution function.
CUTS = [
    ("exponential", {"mean": 2, "low": 1, "high": 7}, lambda x: -mpmath.expm1(-x / 2)),
    ("exponential", {"mean": 2, "low": 100}, lambda x: -mpmath.expm1(-x / 2)),
    ("gumbel_r", {"loc": 1e6, "high": 1e6 - 2}, lambda x: mpmath.exp(-mpmath.exp(1e6 - x))),
    ("cauchy", {"low": 0.3, "high": 0.30001}, lambda x: mpmath.atan(x) / mpmath.pi + 0.5),
    ("weibull", {"shape": 2, "scale": 1, "low": -5, "high": 1}, lambda x: -mpmath.expm1(-(max(x, 0) ** 2))),
]


@pytest.mark.parametrize(("name", "parameters", "cdf"), CUTS)
def test_the_masses_of_a_cut_law_enclose_the_true_ones(name, parameters, cdf):
    source = lq.law(name, **parameters)
    law, ranks = as_law(source, 1e-12), np.array([0, 1e-11, 1e-6, 0.2, 0.5, 0.9, 1 - 1e-6, 1 - 1e-11, 1])
    edges = source.ppf(ranks).clip(law.lower[0], law.upper[0])
    least, computed, most = law.masses(edges[:-1, None], edges[1:, None])
    with mpmath.workdps(80):
        marks = [cdf(mpmath.mpf(x)) for x in edges]
        total = cdf(mpmath.mpf(source.b)) - cdf(mpmath.mpf(source.a))
        true = np.array([float(each / total) for each in np.diff(marks)])
    assert (least <= true).all() and (true <= most).all() and (most - least).max() < 1e-6
    assert computed == pytest.approx(np.diff(ranks), abs=1e-8)
    assert stats.kstest(law.draw(np.random.default_rng(0), 2_000)[:, 0], source.cdf).pvalue > 1e-3


def test_a_cut_law_is_certified_saved_pickled_and_told_from_another(tmp_path):
    law = lq.law("lognormal", mean=1, cov=0.5, low=0.8)
    whole = law.whole
    truth = whole.isf(0.1 * whole.sf(0.8))
    result = lq.quantile(
        sum, [law, lq.law("normal", mean=0, std=1e-9, low=0)], 0.9, lipschitz=[1, 1], budget=60, progress=False
    )
    assert result.lower <= truth <= result.upper
    result.save(tmp_path / "result.json")
    strict_json((tmp_path / "result.json").read_text())
    assert lq.Result.load(tmp_path / "result.json").rebound(alpha=0.5).upper == result.rebound(alpha=0.5).upper
    others = [lq.law("lognormal", mean=1, cov=0.5, low=0.9), lq.law("lognormal", mean=1, cov=0.4, low=0.8), whole]
    definitions = [as_law(each, 1e-9).definition for each in (law, pickle.loads(pickle.dumps(law)), *others)]
    assert [each == definitions[0] for each in definitions] == [True, True, False, False, False]


def test_a_cut_law_can_be_correlated():
    parts = [lq.law("gamma", mean=1, cov=0.5, high=1.5), lq.law("gumbel_min", mean=0, std=1, low=-1)]
    draws = lq.Joint(parts, [[1, 0.5], [0.5, 1]], kind="pearson").rvs(20_000, 0)
    assert np.corrcoef(draws.T)[0, 1] == pytest.approx(0.5, abs=0.02)
    assert draws[:, 0].max() <= 1.5 and draws[:, 1].min() >= -1


def test_a_study_has_the_same_laws(tmp_path):
    law = in_a_study(tmp_path, 'Law = "Weibull"\nMean = 300\nCoV = "8 %"\nMIN = 250')
    assert as_law(law, 1e-9).definition == as_law(lq.law("weibull", mean=300, cov=0.08, low=250), 1e-9).definition


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ('law = "lognormal"\nmean = 3\ncov = 8', r'line 7.*percentage. For 8%, write 0.08 or "8%"'),
        ('law = "normal"\nmean = 0\ncov = 0.1', "part of mean, which is zero. Give std"),
        ('law = "normal"\nmean = 1\ncov = 0.1\nsd = 1', "std or cov, not both"),
        (
            'law = "normal"\nnominal = 1\nstd = 1',
            "does not go with .*mean .or median. and std .or cov.*; or nominal and tolerance",
        ),
        (
            'law = "lognormal"\nnominal = 1\ntolerance = 1',
            "line 6.*go with a uniform, a triangular or a normal distribution",
        ),
        (
            'law = "lognormal"\nmu = 1\nsigma = 1',
            r"'mu'. These .* A lognormal distribution takes mean .or median. and std .or cov., and may have shift, low",
        ),
        ('law = "poisson"\nmu = 3\nlow = 1', "line 7.*cut only a continuous distribution"),
        ('law = "choice"\nvalues = [1, 2]\nlow = 1', "cut only a continuous distribution"),
        ('law = "gamma"\nmaen = 3\nstd = 1', "Did you mean 'mean'"),
        ('law = "gamma"\nmean = 3\nstd = 1\nlipshitz = 1', "Did you mean 'lipschitz'"),
        ('law = "exponential"\nmean = 3\nhigh = -1', "no mass from -inf to -1"),
        ('law = "exponential"\nmean = 3\nlow = nan', "low must be a number"),
        ('law = "weibull"\nmean = 3\ncov = 1e-9', "Give its shape and scale"),
        ('law = "uniform"\nnominal = 3\ntolerance = "0,5%"', "a number or a percentage"),
        ("nominal = 3\ntolerance = 0.1", "Say what the tolerance means"),
        ("low = 3\nhigh = 4", "needs a law"),
        ('distribution = "normal"', "Did you mean 'law'"),
        ("value = 3\nlow = 1", "Unknown key 'low'. Choose from lipschitz"),
    ],
)
def test_a_wrong_key_gets_advice_that_helps(tmp_path, lines, message):
    with pytest.raises(ValueError, match=message):
        in_a_study(tmp_path, lines)


@pytest.mark.parametrize("cov", [2e-4, 0.01, 0.1, 0.2])
def test_a_weibull_shape_has_all_its_digits_at_a_small_cov(cov):
    with mpmath.workdps(50):
        shape = mpmath.mpf(lq.law("weibull", mean=50, cov=cov).args[0])
        assert abs(mpmath.sqrt(mpmath.gamma(1 + 2 / shape) / mpmath.gamma(1 + 1 / shape) ** 2 - 1) / cov - 1) < 3e-14


@pytest.mark.parametrize(
    ("name", "parameters"), [("t", {"df": 4}), ("student_t", {"df": 2.5}), ("beta", {"low": 2, "high": 20})]
)
def test_student_and_beta_by_mean_and_standard_deviation(name, parameters):
    built = lq.law(name, mean=7, std=1.5, **parameters)
    assert (built.mean(), built.std()) == pytest.approx((7, 1.5))


def test_pert_and_the_limits_of_student_and_beta():
    built = lq.law("pert", low=1, mode=2, high=7)
    assert built.mean() == pytest.approx(16 / 6) and built.var() == pytest.approx((16 / 6 - 1) * (7 - 16 / 6) / 7)
    assert lq.law("t", df=3).ppf(0.9) == stats.t(3).ppf(0.9) and lq.law("t", median=2, std=1, df=5).mean() == 2
    with pytest.raises(ValueError, match="above 2"):
        lq.law("t", mean=0, std=1, df=2)
    with pytest.raises(ValueError, match="must be under"):
        lq.law("beta", mean=0.5, std=0.5)


def test_the_t_copula_has_its_rank_correlation_and_its_joint_tails(tmp_path):
    matrix = [[1, 0.6], [0.6, 1]]
    draws = lq.Joint([stats.expon(), stats.norm()], matrix, copula="t", df=2).rvs(100_000, 0)
    assert stats.spearmanr(draws).statistic == pytest.approx(0.6, abs=0.008)
    assert stats.kstest(draws[:, 0], "expon").pvalue > 1e-3
    law = lq.Joint([stats.t(4)] * 2, matrix, "copula", copula="t", df=4)
    truth = stats.t(4, scale=3.2**0.5)  # That of the sum of a bivariate t.
    assert np.mean(law.rvs(100_000, 1).sum(axis=1) > truth.isf(0.01)) == pytest.approx(0.01, rel=0.1)
    lq.quantile(np.sum, law, 0.5, confidence=0.9, budget=20, progress=False).save(tmp_path / "r.json")
    assert lq.Result.load(tmp_path / "r.json").law.copula_definition == law.copula_definition
    for arguments in {"df": 4}, {"copula": "t"}, {"copula": "t", "df": 4, "kind": "pearson"}:
        with pytest.raises(ValueError, match="t copula"):
            lq.Joint([stats.norm()] * 2, matrix, **arguments)
