"""The level method on inputs whose default box is far wider than the region that matters."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import lipquant_dask as lq

T3 = stats.t(3)


def run(law=T3, **options):
    options = {"lipschitz": [1.5, 3], "budget": 1_000, "progress": False, "vectorized": True} | options
    return lq.quantile(lambda x: x[:, 0] + 2 * x[:, 1], [law] * 2, 0.99, **options)


@pytest.mark.parametrize("law", [T3, stats.lognorm(1)])
def test_the_default_is_as_narrow_as_a_tuned_box_and_stays_near_the_mass(law):
    def tail(t):
        return integrate.quad(lambda p: law.sf(t - 2 * law.isf(p)), 0, 1, points=[0.001, 0.005, 0.01, 0.02])[0] - 0.01

    result, tuned = run(law), [run(law, tail_mass=mass) for mass in (5e-3, 2e-3, 1e-3, 3e-4)]
    assert result.lower <= optimize.brentq(tail, 5, 50, xtol=1e-3) <= result.upper
    assert result.upper - result.lower < min(each.upper - each.lower for each in tuned)
    assert np.abs(result.points).max() < law.isf(1e-5) < result.box.max() / 2


@pytest.mark.parametrize("lipschitz", [[1.5, 3], None])
def test_a_larger_budget_uses_the_calls_of_a_smaller(lipschitz, tmp_path):
    short, long = (run(budget=n, lipschitz=lipschitz, journal=tmp_path / "j.jsonl") for n in (300, 3_000))
    assert long.calls - long.new_calls >= 0.95 * short.calls and long.upper - long.lower < short.upper - short.lower


def test_a_tolerance_is_met():
    result = run(budget=None, tol=0.5)
    assert result.status == "tol" and result.calls < 5_000


def test_the_message_names_the_box_or_the_method():
    assert "Leave tail_mass out" in run(tail_mass=1e-6).message
    assert "try tail_mass=" in run(tail_mass=5e-3).message
    assert 'method="envelope"' in run().message and "tail_mass" not in run().message


@pytest.mark.parametrize("method", ["levels", "envelope"])
@pytest.mark.parametrize(
    "law", [stats.beta(0.0175, 1.7325, 10, 10), stats.gamma(0.01, 10), stats.beta(1.7325, 0.0175, 5, 10)]
)
def test_a_distribution_whose_median_rounds_to_its_end(law, method):
    options = {"lipschitz": 1, "budget": 50, "method": method, "progress": False}
    found, level = (
        lq.probability(lambda x: x[0], law, 11, **options),
        lq.quantile(lambda x: x[0], law, 0.999, **options),
    )
    assert found.lower <= law.sf(11) <= found.upper < found.lower + 1e-3
    assert level.lower <= law.ppf(0.999) <= level.upper < level.lower + 0.1


@pytest.mark.parametrize("law", [stats.uniform(210e9, 2e-6), stats.expon(1e9, 1e-9), stats.pareto(1e18)])
def test_a_range_that_is_lost_in_rounding_is_refused(law):
    with pytest.raises(ValueError, match="as a constant"):
        lq.probability(lambda x: x[0], [stats.uniform(), law], 0.5, lipschitz=1, budget=9)
