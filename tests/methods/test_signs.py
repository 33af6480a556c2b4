"""Certain bounds from signs alone, and the envelope method's estimate with no constant."""

import math

import numpy as np
import pytest
from scipy import stats

import lipquant_dask as lq
from benchmarks.black_boxes import RELIABILITY
from lipquant_dask.problem.accuracy import Accuracy
from lipquant_dask.problem.problem import Problem
from lipquant_dask.problem.questions import Quantile

SQUARE = [stats.uniform()] * 2


def run(f, law, alpha, lipschitz, **options):
    return lq.quantile(f, law, alpha, lipschitz=lipschitz, **{"budget": 30, "progress": False} | options)


@pytest.mark.parametrize(
    ("f", "law", "lipschitz", "truth", "width"),
    [
        (lambda x: np.exp(x[0]), stats.norm(), "increasing", math.exp(stats.norm.ppf(0.9)), 1e-3),
        (lambda x: -x[0] - np.pi * (x[0] > 0.0999), stats.uniform(), ["decreasing"], -0.1 - np.pi, 1e-3),
        (lambda x: x[0] - x[1], SQUARE, ["increasing", "decreasing"], 1 - 0.2**0.5, 0.15),
        (lambda x: x[0] + x[1], SQUARE, [(0.5, math.inf), 1.5], 2 - 0.2**0.5, 0.25),
        (lambda x: x[0] ** 3, stats.poisson(3), "increasing", 125, 1e-9),
        (lambda x: np.sqrt(x[0]), np.arange(1.0, 101), "increasing", 90**0.5, 0.06),
    ],
)
def test_signs_certify(f, law, lipschitz, truth, width):
    result = run(f, law, 0.9, lipschitz)
    assert (result.certified, result.method) == (True, "envelope")
    assert all(each.lower <= truth <= each.upper for each in result.history)
    assert result.upper - result.lower <= width


@pytest.mark.parametrize("question", [{"alpha": 0.3}, {"alpha": 0.8}, {"threshold": 0.2}])
def test_the_worst_monotone_functions_cannot_escape(question):
    points = np.random.default_rng(0).random((60, 2))
    values = points[:, 0] - points[:, 1] ** 2
    result = run(np.sum, SQUARE, 0.5, ["increasing", "decreasing"], known=(points, values), same_model=True).rebound(
        **question
    )
    grid = stats.qmc.Sobol(2, rng=0).random_base2(17)
    steps = (grid[:, None] - points) * [1, -1]
    lowest = np.where((steps >= 0).all(axis=2), values, -9).max(axis=1)
    highest = np.where((steps <= 0).all(axis=2), values, 9).min(axis=1)
    if "alpha" in question:
        least, most = (np.quantile(f, question["alpha"], method="inverted_cdf") for f in (lowest, highest))
    else:
        least, most = np.mean(lowest > 0.2) + 2e-4, np.mean(highest > 0.2) - 2e-4
    assert result.lower <= least < most <= result.upper
    assert result.upper - result.lower < 1.1 * (most - least)


def test_signs_leave_a_bound_infinite_until_a_call_lies_beyond_the_answer(tmp_path):
    result = run(np.sum, SQUARE, 0.9, "increasing", budget=1, f_error=0)
    assert (result.lower, result.upper) == (pytest.approx(1), math.inf)
    result.save(tmp_path / "result.json")
    assert lq.Result.load(tmp_path / "result.json").lipschitz == ((0, math.inf),) * 2
    assert "f never falls with x1" in " ".join(str(result).split())


def test_values_refute_a_sign():
    with pytest.raises(lq.LipschitzError) as caught:
        run(lambda x: np.sin(5 * x[0]), stats.uniform(), 0.9, "increasing")
    assert np.diff(caught.value.points[:, 0]) * np.diff(caught.value.values) < 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["RP107", "RP111"])
def test_an_estimate_of_one_in_a_million_with_no_constant(name):
    problem, options = RELIABILITY[name], {"method": "envelope", "batch": 20, "vectorized": True, "progress": False}
    result = lq.probability(problem.model, problem.law, problem.threshold, budget=120, **options)
    assert result.guarantee == "none"
    assert result.value == pytest.approx(problem.probability, rel=0.25)


@pytest.mark.parametrize("lipschitz", [None, 3])
def test_a_first_level_out_of_reach_points_to_confidence(lipschitz):
    result = run(np.sum, [stats.uniform()] * 8, 0.9, lipschitz, budget=300)
    assert "confidence=" in result.message
    assert math.isnan(result.value) == (lipschitz is None)


@pytest.mark.parametrize(("ends", "fall", "rise"), [((-2, np.inf), 0.8, np.inf), ((-np.inf, 3), np.inf, 1.2)])
def test_the_finite_end_of_a_range_counts_in_full(ends, fall, rise):
    bound = Problem(Quantile(0.5), stats.uniform(), [ends], Accuracy()).on_cells
    assert np.ravel(bound.over_boxes(*np.array([[[0.6]], [[0.9]], [[0.5]]]))) == pytest.approx([fall, rise], rel=1e-12)


def test_a_wrong_sign_is_named():
    with pytest.raises(lq.LipschitzError) as raised:
        lq.quantile(
            lambda x: x[0] - x[1] + x[2],
            [stats.uniform()] * 3,
            0.9,
            lipschitz="increasing",
            confidence=0.9,
            budget=60,
            progress=False,
        )
    assert "The likeliest input at fault is x2 " in str(raised.value)


def test_signs_in_many_inputs_give_at_least_the_bounds_of_the_worst_corners():
    signs, law = ["increasing", "decreasing"] * 4, [stats.uniform()] * 8
    result = lq.quantile(
        lambda x: x[::2].sum() - x[1::2].sum(), law, 0.5, lipschitz=signs, f_error=0, budget=3, progress=False
    )
    assert (result.lower, result.upper) == pytest.approx((-4, 4))
