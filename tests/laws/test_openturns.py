"""OpenTURNS' distributions as laws, against the real package."""

import pickle

import numpy as np
import pytest
from scipy import stats

import lipquant_dask as lq
from lipquant_dask.laws.openturns_adapter import is_same_law

from ..conftest import package

pytestmark = pytest.mark.slow
LAWS = {
    "Normal(300, 30)": stats.norm(300, 30),
    "LogNormal(1, 0.5)": stats.lognorm(0.5, scale=np.e),
    "Beta(0.5, 3, 1, 2)": stats.beta(0.5, 3, 1, 1),
    "WeibullMin(2, 1.5)": stats.weibull_min(1.5, scale=2),
    "Student(3.0, 0.0, 1.0)": stats.t(3),
    "ParametrizedDistribution(GammaMuSigma(4, 2, 0))": stats.gamma(4),
    "TruncatedDistribution(Gumbel(1, 0), Interval(-1.0, 40.0))": None,
    "Exponential(1) + Exponential(2)": stats.exponweib(2, 1),
    "Poisson(3)": stats.poisson(3),
}


@pytest.fixture(scope="module")
def ot():
    return package("openturns")


def run(f, law, alpha, **options):
    return lq.quantile(f, law, alpha, **{"budget": 300, "progress": False} | options)


@pytest.mark.parametrize("text", LAWS)
@pytest.mark.parametrize("alpha", [0.02, 0.999])
def test_one_input_is_certified(ot, text, alpha):
    cut = stats.gumbel_r.cdf(-1)
    truth = LAWS[text].ppf(alpha) if LAWS[text] else stats.gumbel_r.ppf(cut + alpha * (1 - cut))
    result = run(lambda x: x[0], eval(text, vars(ot)), alpha, lipschitz=1, tol=1e-6)
    assert result.certified
    assert result.lower <= truth <= result.upper <= result.lower + (0.2 if "+" in text else 1e-3)
    assert result.status != "tail_mass" or "+" not in text


def test_independent_inputs_and_correlated_normals_are_certified(ot, tmp_path):
    correlation = ot.CorrelationMatrix(2, [1, 0.6, 0.6, 1])
    for law, spread in (
        (ot.JointDistribution([ot.Normal(), ot.Normal()]), 2),
        ([ot.Normal(), stats.norm(), 0], 2),
        (ot.Normal([0, 0], [1, 1], correlation), 3.2),
    ):
        result = run(sum, law, 0.9, lipschitz=2, budget=4000)
        assert result.certified
        assert result.lower <= stats.norm.ppf(0.9) * spread**0.5 <= result.upper < result.lower + 1.5
        result.save(tmp_path / "r.json")
        assert lq.Result.load(tmp_path / "r.json").upper == result.upper


def test_a_copula_needs_confidence_and_leaves_the_generator_alone(ot, client):
    law = ot.JointDistribution([ot.Uniform(0, 1)] * 2, ot.ClaytonCopula(2))
    for dependent in (law, ot.Student(3.0, 2)):
        with pytest.raises(ValueError, match="Give confidence"):
            run(max, dependent, 0.5, lipschitz=1)
    ot.RandomGenerator.SetSeed(1)
    expected = ot.RandomGenerator.Generate()
    ot.RandomGenerator.SetSeed(1)
    result = run(max, law, 0.5, confidence=0.99)
    assert ot.RandomGenerator.Generate() == expected
    assert result.lower <= 2.5**-0.5 <= result.upper < 0.5**0.5  # C(t, t) = (2 / t^2 - 1)^(-1/2)
    assert result.rebound().upper == result.upper
    assert lq.submit(max, law, 0.5, confidence=0.99, budget=20, client=client).result().calls == 20


def test_inputs_are_matched_by_their_description(ot):
    law = ot.JointDistribution([ot.Uniform(10, 11), ot.Uniform(0, 1)])
    law.setDescription(["b", "a"])
    for given in (law, law.getSample(200)):
        result = run(
            lq.Command(["echo", "{{b}} x {{a}}"], ["a", "b"], pattern=r"x (\S+)"),
            given,
            0.5,
            lipschitz={"a": 1, "b": 0},
            budget=9,
        )
        truth = 0.5 if given is law else np.sort(np.array(given)[:, 1])[99]
        assert result.lower <= truth <= result.upper < 2


@pytest.mark.parametrize("names", [("a", "b"), ("x", "y"), ("X1", "X2")])
def test_no_description_is_passed_over(ot, names):
    first, second, nameless = ot.Uniform(0, 1), ot.Uniform(10, 11), ot.Uniform(10, 11)
    first.setDescription(names[:1])
    second.setDescription(names[1:])
    f = ot.SymbolicFunction(list(names), [names[0]])
    for law in (ot.JointDistribution([second, first]), [second, first], [first, nameless]):
        assert run(f, law, 0.5, lipschitz=1, budget=9).value == 0.5
    for law in ([nameless, first], lq.Joint([second, first], np.eye(2))):
        with pytest.raises(ValueError, match="in the model's order"):
            run(f, law, 0.5, confidence=0.9)


def test_a_copy_that_is_another_law_is_not_used(ot):
    law = ot.DiscreteCompoundDistribution(ot.Poisson(2), ot.Poisson(3))
    result = run(sum, law, 0.9, lipschitz=1, budget=40)
    assert result.lower <= 12 <= result.upper < result.lower + 1
    damaged = pickle.loads(pickle.dumps(law))
    if damaged.computePDF(8) != law.computePDF(8):
        assert not is_same_law([1, law], [1, damaged])
        with pytest.raises(ValueError, match="copied or pickled"):
            run(sum, damaged, 0.9, lipschitz=1)


def test_laws_that_are_written_in_python_or_list_no_atoms(ot):
    class Wedge(ot.PythonDistribution):
        def getRange(self):
            return ot.Interval(0, 1)

        def computeCDF(self, x):
            return min(max(x[0], 0), 1) ** 2

    gamma = ot.SciPyDistribution(stats.gamma(2))
    for law, truth in [
        (Wedge(1), 0.9**0.5),
        (ot.JointDistribution([ot.Distribution(Wedge(1)), ot.Dirac(0)]), 0.9**0.5),
        (gamma, stats.gamma(2).ppf(0.9)),
        (ot.Distribution(gamma), stats.gamma(2).ppf(0.9)),
        (ot.Distribution(ot.SciPyDistribution(stats.poisson(2))), 4),
        (ot.MaximumDistribution([ot.Poisson(2), ot.Poisson(3)]), 5),
    ]:
        result = run(sum, law, 0.9, lipschitz=1, budget=60)
        assert result.lower <= truth <= result.upper < result.lower + 0.01
    sampled = run(sum, ot.Distribution(gamma), 0.5, confidence=0.99, budget=16)
    assert sampled.lower <= stats.gamma(2).median() <= sampled.upper
