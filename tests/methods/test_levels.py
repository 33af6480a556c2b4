"""What is particular to the paper's two algorithms."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats

import lipquant_dask as lq


def run(f=lambda x: x.sum(axis=1), d=2, alpha=0.9, law=None, **options):
    law = [stats.uniform()] * d if law is None else law
    return lq.quantile(f, law, alpha, vectorized=True, progress=False, **options)


def test_the_next_budget_is_exact():
    short = run(lipschitz=2, budget=100)
    assert str(short.next_budget) in short.message
    assert run(lipschitz=2, budget=short.next_budget - 1).calls == short.calls
    assert run(lipschitz=2, budget=short.next_budget).calls == short.next_budget


@pytest.mark.parametrize("lipschitz", [20, None])
def test_a_level_that_no_memory_holds_is_refused_before_any_call(lipschitz):
    with pytest.raises(ValueError, match=r"first level has more than the 10,000,000 .*envelope.*confidence.*kriging"):
        run(pytest.fail, d=20, lipschitz=lipschitz, budget=1e12)


@pytest.mark.parametrize("lipschitz", [9, None])
def test_a_later_level_that_no_memory_holds_ends_the_run(lipschitz):
    result = run(d=9, lipschitz=lipschitz, budget=1e12)
    assert (result.status, result.calls, result.next_budget) == ("size", 3**9, None) and "envelope" in result.message
    assert result.lower <= stats.irwinhall(9).ppf(0.9) <= result.upper


@pytest.mark.parametrize("d", [12, 45])
@pytest.mark.parametrize("known", [True, False])
def test_a_first_level_that_does_not_fit_is_not_built(d, known):
    tracemalloc.start()
    result = run(d=d, lipschitz=d if known else None, budget=1000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (result.calls, result.status) == (1, "budget")
    assert result.next_budget == pytest.approx(3**d * (1 if known else np.pi**2 / 6), rel=1e-5)
    assert peak < 20e6


def test_cells_of_no_mass_cost_nothing():
    diagonal = np.linspace(0, 1, 7)[:, None] * np.ones(12)
    result = run(law=diagonal, alpha=0.5, lipschitz=4, budget=200, tol=1e-3, method="levels", f_error=0)
    assert result.status == "tol"
    assert result.lower <= 6 <= result.upper
    assert result.history[1].calls == 3


def test_a_jump_between_neighbours_of_different_parents_is_found():
    """The step lies on an edge of level 1, so no parent and child straddle it; nor are all pairs compared."""
    with pytest.raises(lq.LipschitzError) as caught:
        run(lambda x: 1e-5 * (x[:, 0] > 1 / 3), d=1, lipschitz=1, f_error=0, budget=10**6)
    assert caught.value.partial.calls > 10_000
    assert caught.value.points.min() < 1 / 3 < caught.value.points.max()


def test_history_shows_each_candidates_fate():
    result = run(budget=5000)
    last = result.history[-1]
    assert [each.lipschitz for each in last.candidates[:3]] == pytest.approx(2**0.5 * 3.0 ** np.arange(3))
    assert [each.share for each in last.candidates[:3]] == [3039, 759, 337]
    assert all(each.fate == "retired" and each.calls <= each.share for each in last.candidates)
    assert result.history[1].candidates[0].fate == "live"
    assert last.saved >= sum(each.calls for each in last.candidates) - result.calls > 0
    assert "NOT CERTIFIED" in str(result)


@pytest.mark.parametrize("first_candidate", [None, 1])
def test_a_budget_of_millions_carries_few_candidates(first_candidate):
    result = run(lambda x: np.sin(x[:, 0]), d=1, budget=5_000_000, tol=1e-3, first_candidate=first_candidate)
    assert result.lower <= np.sin(0.9) <= result.upper
    assert max(len(each.candidates) for each in result.history) < 15


def test_an_unknown_constant_in_mixed_units_is_one_bound_for_each_input():
    law = [stats.uniform(2e11, 1e10), stats.uniform(0, 1e-3)]
    result = run(lambda x: (x[:, 0] - 2e11) / 1e10 + x[:, 1] * 1e3, law=law, budget=5000)
    assert result.lipschitz == pytest.approx((1e-10, 1e3))
    assert result.lower <= 2 - 0.2**0.5 <= result.upper <= result.lower + 0.03


@pytest.mark.parametrize("lipschitz", [1.5, None])
def test_a_journal_costs_no_call_where_the_box_differs_in_its_last_bits(tmp_path, lipschitz):
    def with_deviation(deviation):
        law = [stats.norm(0, deviation), stats.lognorm(deviation / 3)]
        return run(law=law, lipschitz=lipschitz, budget=900, journal=tmp_path / "j.jsonl")

    here, there = with_deviation(1), with_deviation(1 + 4e-16)
    assert (here.box != there.box).any() and here.calls > 50
    assert (there.calls, there.new_calls) == (here.calls, 0)
    assert (there.lower, there.upper) == pytest.approx((here.lower, here.upper), rel=1e-12)
