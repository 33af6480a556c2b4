"""What must hold of every method."""

import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import stats

import lipquant_dask as lq
from benchmarks.cases import Case

SQUARE = [stats.uniform()] * 2
SIZES = {"levels": {"budget": 300}, "envelope": {"budget": 12, "batch": 4}}
seeds = st.integers(10**6, 10**7)


@pytest.fixture(params=SIZES, scope="module")
def options(request):
    return {"method": request.param, "progress": False, **SIZES[request.param]}


def plane(x):
    return x[0] + x[1]


@settings(max_examples=40)
@given(seeds, st.booleans())
def test_bounds_are_true_and_only_shrink_within_the_budget(options, seed, probability):
    case, called = Case(seed), []
    result = case.run(probability, f=lambda x: called.append(tuple(x)) or case.f(x), **options)
    assert result.certified
    assert all(case.holds(result, each.lower, each.upper) for each in result.history)
    assert all(each.lower <= each.value <= each.upper for each in result.history)
    assert np.all(np.diff([(each.lower, -each.upper) for each in result.history], axis=0) >= 0)
    assert len(set(called)) == len(called) == result.calls <= options["budget"]
    assert (result.lower, result.upper) == (result.history[-1].lower, result.history[-1].upper)


def test_the_check_of_a_case_can_fail():
    """Bounds that lie wholly on one side of true ones must be refused."""
    for seed in range(30):
        result = (case := Case(seed)).run(budget=100)
        width = result.upper - result.lower or np.spacing(abs(result.upper))
        assert not case.holds(result, result.upper + width, result.upper + 2 * width)
        assert not case.holds(result, result.lower - 2 * width, result.lower - width)


@settings(max_examples=6)
@given(seeds, st.sampled_from([2.0**-40, 2.0**60]))
@pytest.mark.slow
def test_with_no_constant_scaling_f_scales_the_answer(options, seed, factor):
    case = Case(seed)
    plain = case.run(lipschitz=None, f_error=0, **options)
    scaled = case.run(f=lambda x: factor * case.f(x), lipschitz=None, f_error=0, **options)
    assert not plain.certified or plain.is_a_census
    np.testing.assert_array_equal(scaled.points, plain.points)
    assert scaled.value == pytest.approx(factor * plain.value, rel=1e-9, abs=1e-140)


@settings(max_examples=10)
@given(seeds)
@pytest.mark.slow
def test_uncertified_bounds_hold_for_any_f_within_the_constant_shown(options, seed):
    case = Case(seed)
    result = case.run(lipschitz=None, f_error=0, **options)
    assume(result.calls > 1 and not result.is_a_census)  # Neither one sample nor a whole table shows a slope.
    again = result.rebound(lipschitz=result.lipschitz)  # It raises if the values refute the constant.
    assert again.certified
    assert max(again.lower, result.lower) <= min(again.upper, result.upper)


@pytest.mark.parametrize("lipschitz", [1, None])
def test_constant_f(options, lipschitz):
    result = lq.quantile(lambda x: 7, SQUARE, 0.9, lipschitz=lipschitz, **options)
    assert result.lower <= result.value == 7 <= result.upper


@pytest.mark.parametrize("alpha", [1e-12, 1 - 1e-12])
def test_far_tails_converge(options, alpha):
    truth = stats.norm.ppf(alpha) if alpha < 0.5 else stats.norm.isf(1 - alpha)
    result = lq.quantile(lambda x: x[0], stats.norm(), alpha, lipschitz=1, **options | {"budget": 200, "tol": 1e-5})
    assert result.status == "tol"
    assert result.lower <= truth <= result.upper <= result.lower + 1e-5


@pytest.mark.parametrize(("law", "alpha", "truth"), [(stats.bernoulli(0.5), 0.5, 0), (stats.randint(0, 4), 0.75, 2)])
def test_alpha_at_a_jump_is_bounded_and_ends(options, law, alpha, truth):
    result = lq.quantile(lambda x: x[0], law, alpha, lipschitz=1, **options | {"budget": None, "tol": 1e-3})
    assert result.status == "precision"
    assert result.lower <= truth <= result.upper <= truth + 1.5


def test_running_out_of_doubles_is_a_status(options):
    result = lq.quantile(lambda x: x[0], stats.uniform(), 0.3, lipschitz=1.5, **options | {"budget": 10**6})
    assert result.status == "precision"
    assert result.lower <= 0.3 <= result.upper <= result.lower + 2e-11
    assert len(np.unique(result.points)) == result.calls < 400


def test_f_error_widens_the_bounds_by_just_that_much(options):
    """Every value is off the same way, so bounds that allowed any less would miss."""
    options = options | {"budget": 10**4}
    result = lq.quantile(lambda x: x[0] + 0.01, stats.uniform(), 0.3, lipschitz=1, f_error=0.01, **options)
    assert result.status == "f_error"
    assert 0.3 - 2e-4 < result.lower <= 0.3
    assert 0.32 <= result.upper < 0.32 + 2e-4


@pytest.mark.parametrize("lipschitz", [1.3, [1, 0.9], [(0, 2), (-2, 0.5)], [0, 3]])
def test_a_refuted_constant_raises(options, lipschitz):
    with pytest.raises(lq.LipschitzError) as caught:
        lq.quantile(plane, SQUARE, 0.9, lipschitz=lipschitz, **options)
    error = caught.value
    assert error.values.tolist() == [plane(x) for x in error.points]
    assert error.slope == pytest.approx(abs(np.diff(error.values)[0]) / math.dist(*error.points))
    assert not error.partial.certified
    mended = error.partial.rebound(lipschitz=2**0.5)
    assert mended.certified
    assert mended.lower <= 2 - 0.2**0.5 <= mended.upper


@pytest.mark.parametrize("lipschitz", [2**0.5, [1, 1], [(0, 1), (0.5, 1)]])
def test_probability(options, lipschitz):
    result = lq.probability(plane, SQUARE, 1.5, lipschitz=lipschitz, **options | {"budget": 10**4, "tol": 0.02})
    assert result.status == "tol"
    assert result.lower <= 0.125 <= result.upper <= result.lower + 0.02
    assert result.value == pytest.approx(0.125, abs=0.005)


def test_one_value_and_no_constant_bound_nothing(options):
    result = lq.quantile(plane, SQUARE, 0.9, **options | {"budget": 1})
    assert (result.lower, result.upper, result.lipschitz) == (-math.inf, math.inf, None)
    np.testing.assert_equal(result.value, math.nan if options["method"] == "levels" else 1)


def test_probability_with_no_constant(options):
    result = lq.probability(plane, SQUARE, 1.5, **options | {"budget": None, "tol": 0.05})
    assert (result.status, result.certified) == ("tol", False)
    assert result.lower <= 0.125 <= result.upper


def test_the_tail_mass_is_named_and_can_be_set(options):
    options = options | {"budget": None, "tol": 1e-4, "lipschitz": 1}
    coarse = lq.quantile(lambda x: x[0], stats.norm(), 0.9, tail_mass=1e-3, **options)
    fine = lq.quantile(lambda x: x[0], stats.norm(), 0.9, tail_mass=1e-8, **options)
    assert (coarse.status, fine.status) == ("tail_mass", "tol")
    assert "tail_mass" in coarse.message
    # f may be anything outside the box, so the bounds must allow for all that mass on either side.
    assert coarse.lower <= stats.norm.ppf(0.9 - 0.5e-3) < stats.norm.ppf(0.9 + 0.5e-3) <= coarse.upper


@pytest.mark.slow
def test_f_undefined_on_a_strip_across_the_level_set(options):
    def holed(x):
        return math.nan if abs(x[0] - 0.5) < 0.06 else plane(x)

    options = options | {"budget": 10 * options["budget"], "lipschitz": 2**0.5, "on_error": "skip"}
    result = lq.quantile(holed, SQUARE, 0.6, **options)
    assert result.certified
    assert result.lower <= 2 - 0.8**0.5 <= result.upper <= result.lower + 0.15
    assert {failure.cause for failure in result.failures} == {"value"}
    assert len(result.values) + len(result.failures) == result.calls <= options["budget"]


def test_a_tol_that_failures_put_out_of_reach_ends(options):
    options = {**options, "budget": None, "tol": 1e-6, "on_error": "skip"} | (
        {"batch": 200} if "batch" in options else {}
    )
    result = lq.quantile(
        lambda x: x[0] if abs(x[0] - 0.3) > 0.05 else None, stats.uniform(), 0.3, lipschitz=2, **options
    )
    assert result.status == "failures"
    assert result.lower <= 0.25 < 0.35 <= result.upper


def test_f_may_change_its_argument(options):
    def rude(x):
        x *= 2
        return x.sum() / 2

    result = lq.quantile(rude, SQUARE, 0.9, lipschitz=2, **options)
    np.testing.assert_allclose(result.points.sum(axis=1), result.values)
