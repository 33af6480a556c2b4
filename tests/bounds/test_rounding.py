"""Values that show few digits, with no `f_error` stated."""

import numpy as np
import pytest
from scipy import stats

import lipquant_dask as lq

pytestmark = pytest.mark.parametrize("method", ["levels", "envelope"])


def run(f, method, law=None, **options):
    options = {"lipschitz": 1, "budget": 30, "progress": False} | options
    return lq.quantile(f, law or stats.uniform(), 0.9, method=method, **options)


#: f, its constant, its true quantile, and the width that its digits allow.
ROUNDED = {
    "single, all equal": (lambda x: np.float32(100_001 + x[0] / 1000), 1e-3, 100_001.0009, 3),
    "single": (lambda x: np.float32(300 + x[0]), 1, 300.9, 1e-3),
    "single, shifted": (lambda x: float(np.float32(3e4 + x[0])) - 3e4, 1, 0.9, 0.02),
    "single, printed": (lambda x: float(f"{np.float32(3e4 + x[0]):.9g}"), 1, 30000.9, 0.02),
    "half": (lambda x: np.float16(20 + x[0]), 1, 20.9, 0.1),
    "%g": (lambda x: float(f"{101325 + x[0]:g}"), 1, 101325.9, 3),
    "%g, all equal": (lambda x: float(f"{101325 + x[0] / 10:g}"), 0.1, 101325.09, 3),
    "%g, in other units": (lambda x: float(f"{101325 + 9 * x[0]:g}") * 1e-3, 9e-3, 101.3331, 4e-3),
    "two places": (lambda x: round(x[0] / 7, 2), 1 / 7, 0.9 / 7, 0.04),
    "hundreds": (lambda x: round(1040 * x[0], -2), 1300, 936, 500),
    "cut, not rounded": (lambda x: int(11.1 * x[0]), 11.1, 9.99, 4.5),
}


@pytest.mark.parametrize(("f", "constant", "truth", "width"), ROUNDED.values(), ids=ROUNDED)
def test_visible_rounding_is_allowed_for(method, f, constant, truth, width, tmp_path):
    result = run(f, method, lipschitz=constant, budget=60)
    result.save(tmp_path / "result.json")
    for each in (result, lq.Result.load(tmp_path / "result.json").rebound()):
        assert each.certified
        assert each.lower <= truth <= each.upper <= each.lower + width
        assert "few digits" in " ".join(str(each).split())
    assert all(each.lower <= truth <= each.upper for each in result.history if each.certified)


def test_one_value_that_meets_tol_is_not_taken_as_exact(method):
    result = run(lambda x: np.float32(1e5 + x[0] / 1000), method, lipschitz=1e-3, tol=0.01)
    assert result.lower <= 1e5 + 0.0009 <= result.upper


def test_a_program_that_prints_six_digits(method):
    result = run(lq.Command(["awk", 'BEGIN {printf "%g", 101325 + {{x}}}'], ["x"]), method, budget=800)
    assert result.lower <= 101325.9 <= result.upper
    assert result.status == "f_error"
    assert "f_error=0" in result.message


def test_rounding_that_shows_only_after_cells_were_retired(method):
    """On this range the first levels' points are whole numbers, at which an exact f may well be short."""
    result = run(lambda x: round(x[0] / 40), method, stats.uniform(0, 162), lipschitz=0.1, budget=300, tol=3)
    assert result.lower <= 0.9 * 162 / 40 <= result.upper
    assert result.calls <= 300


def test_known_values_with_fewer_digits_than_f(method):
    points = np.random.default_rng(0).random(20)
    result = run(lambda x: x[0], method, known=(points, points.round(2)), budget=40)
    assert result.lower <= 0.9 <= result.upper
    assert result.rebound(alpha=0.5).lower <= 0.5


@pytest.mark.parametrize(("f", "truth"), [(lambda x: 6 * x[0], 5.4), (lambda x: np.clip(6 * x[0] - 4.9, 0, 1), 0.5)])
def test_an_exact_f_with_some_short_values_is_not_widened(method, f, truth):
    result = run(f, method, lipschitz=6, budget=200, tol=1e-9)
    assert (result.status, result.rounding) == ("tol", 0)
    assert result.lower <= truth <= result.upper


def test_a_stated_f_error_is_taken_at_its_word(method):
    result = run(lambda x: 7, method, lipschitz=0, f_error=0)
    assert result.upper - result.lower < 1e-13
    assert result.rebound(alpha=0.5).rounding == 0
