"""A run that could stop after one call must not take a rounded first value as exact."""

import numpy as np
import pytest
from scipy import stats

import lipquant_dask as lq
from lipquant_dask.common.digits import error_by_own_digits

GAP = {"a": stats.norm(10.0137, 0.003), "b": stats.norm(10, 0.003)}
ROWS = {name: law.rvs(500, random_state=k) for k, (name, law) in enumerate(GAP.items())}
OPTIONS = {"method": "envelope", "progress": False}


@pytest.mark.parametrize(("places", "budget"), [(1, 1), (1, 9), (2, 1), (2, 12)])
@pytest.mark.parametrize(
    ("law", "truth"),
    [(GAP, stats.norm(0.0137, 0.003 * 2**0.5).sf(0.02)), (ROWS, np.mean(ROWS["a"] - ROWS["b"] > 0.02))],
    ids=["normal", "table"],
)
def test_a_value_with_one_digit_is_rounded(law, truth, places, budget):
    options = OPTIONS | {"lipschitz": [(1, 1), (-1, -1)], "at_most": 0.02, "budget": budget}
    result = lq.probability(lambda a, b: round(a - b, places), law, 0.02, **options)
    assert result.lower <= truth <= result.upper and result.verdict != "holds"


@pytest.mark.parametrize("rounded", [lambda y: float(f"{y:.6g}"), lambda y: float(f"{y:.3g}"), np.float32])
def test_rounding_matters_though_it_is_small_beside_the_box(rounded):
    law = stats.pareto(1.5)
    result = lq.probability(lambda x: rounded(3.3 * x[0]), [law], 70, lipschitz=[(3.3, 3.3)], budget=1, **OPTIONS)
    assert result.lower <= law.sf(70 / 3.3) <= result.upper


def test_an_exact_f_is_not_held_back_by_a_round_grid():
    result = lq.quantile(sum, [stats.uniform(0, 27)] * 2, 0.5, lipschitz=[(1, 1)] * 2, tol=0.5, progress=False)
    assert result.status == "tol" and result.rounding == 0 and result.lower <= 27 <= result.upper


@pytest.mark.parametrize("law", [[stats.randint(0, 100_001)], np.arange(100_001.0)[:, None]], ids=["discrete", "table"])
def test_a_round_first_point_does_not_make_its_value_exact(law):
    options = {"lipschitz": "increasing", "at_least": 0.4995, "budget": 60, "progress": False}
    result = lq.probability(lambda x: float(round(x[0] ** 0.5)), law, 223.8, **options)
    assert result.lower <= np.mean(np.arange(100_001) > 223.8**2) <= result.upper


@pytest.mark.parametrize("rounded", [round, np.float32], ids=["whole", "single"])
def test_a_long_cap_does_not_make_rounded_values_exact(rounded):
    def f(x):
        return min(float(rounded(x[0])), 400 / 1.15)

    result = lq.quantile(f, [stats.norm(300, 20)], 0.9, lipschitz="increasing", budget=60, progress=False)
    assert result.rounding and result.lower <= stats.norm(300, 20).ppf(0.9) <= result.upper


@pytest.mark.parametrize("law", [stats.pareto(1.1), stats.cauchy()], ids=["pareto", "cauchy"])
def test_a_large_value_does_not_make_rounded_values_exact(law):
    result = lq.quantile(
        lambda x: round(0.8 * x[0], 2), [law], 0.999, lipschitz="increasing", budget=60, progress=False
    )
    assert result.lower <= 0.8 * law.ppf(0.999) <= result.upper and result.rounding == pytest.approx(0.01)


def test_two_plateaus_do_not_make_an_exact_f_rounded():
    options = {"lipschitz": "increasing", "tol": 1e-6, "progress": False}
    result = lq.quantile(lambda x: np.clip(x[0], -1, 1), [stats.norm()], 0.7, **options)
    assert result.status == "tol" and result.rounding == 0


def test_whole_numbers_at_the_rows_of_a_table_are_exact_only_for_an_indicator():
    rows = np.random.default_rng(0).normal(300, 10, (200, 1))
    options = {"budget": 200, "progress": False}
    result = lq.quantile(lambda x: round(x[0]), rows, 0.95, **options)
    assert not result.is_exact and result.lower <= np.sort(rows[:, 0])[189] <= result.upper
    result = lq.probability(lambda x: float(x[0] > 310), rows, 0.5, **options)
    assert result.is_exact and result.value == pytest.approx(np.mean(rows > 310))


@pytest.mark.parametrize("slopes", [[(1000, 1000)], [(990, 1010)], "increasing"], ids=str)
def test_a_first_value_of_zero_may_be_coarsely_rounded(slopes):
    options = {"method": "envelope", "lipschitz": slopes, "budget": 30, "progress": False}
    for alpha, limit in (0.99, 2356.3), (0.49, 10):
        result = lq.quantile(lambda x: round(1000 * x[0] + 40, -2), [stats.norm()], alpha, at_most=limit, **options)
        assert result.verdict != "holds" and result.lower <= stats.norm(40, 1000).ppf(alpha) <= result.upper


def test_a_response_is_rounded_though_another_of_the_call_has_no_value():
    def f(x):
        return {"drift": round(x[0], 2), "stress": np.nan if x[0] >= 0.015 else 100 * x[1]}

    rows = np.random.default_rng(0).random((200, 2)) * [0.03, 1]
    options = {"confidence": 0.95, "budget": 200, "on_error": "skip", "progress": False}
    result = lq.probability(f, rows, "drift > 0.018 or stress > 300", **options)
    assert result.lower <= np.mean(rows[:, 0] > 0.018) <= result.upper


@pytest.mark.parametrize(("event", "part"), [("2 * y > 4712.6", "y"), ("max(z) > 2356.3", "z")])
def test_a_first_value_of_zero_may_be_coarsely_rounded_in_a_formula(event, part):
    def f(x):
        return {"y": (y := round(1000 * x[0] + 40, -2)), "z": np.array([y, y])}

    options = {"lipschitz": {part: [(1000, 1000)]}, "at_most": 0.01, "budget": 30, "progress": False}
    result = lq.probability(f, [stats.norm()], event, **options)
    assert result.verdict != "holds" and result.lower <= stats.norm(40, 1000).sf(2356.3) <= result.upper


@pytest.mark.parametrize(
    ("number", "error"), [(0.02, 0.01), (312.0, 1), (1e30, 5e29), (float(np.float32(0.7)), 2**-24)]
)
def test_a_lone_value_is_allowed_a_whole_unit_of_its_last_place(number, error):
    assert error_by_own_digits(number) == pytest.approx(error, rel=1e-9, abs=0)


def test_a_first_zero_is_allowed_all_that_f_can_vary_over_the_box():
    options = {"method": "envelope", "lipschitz": 1000, "budget": 1, "progress": False}
    assert lq.quantile(lambda x: 0.0, [stats.uniform(0, 3)], 0.5, **options).rounding == pytest.approx(3000)
