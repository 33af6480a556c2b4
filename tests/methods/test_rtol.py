"""Stopping on a relative width."""

import pytest
from scipy import stats

import lipquant_dask as lq

QUIET = {"progress": False, "vectorized": True}
SQUARE = [stats.uniform()] * 2
METHODS = [
    {"lipschitz": [1, 1]},
    {},
    {"lipschitz": [1, 1], "method": "envelope"},
    {"lipschitz": ["increasing"] * 2},
    {"confidence": 0.99},
    {"confidence": 0.99, "lipschitz": [3, 3]},
]


def total(x):
    return x.sum(axis=1)


@pytest.mark.parametrize("options", METHODS)
def test_every_method_stops_on_rtol_alone_and_again_with_no_call(options, tmp_path):
    given = {"rtol": 0.6, "f_error": 0, "journal": tmp_path / "journal", **options, **QUIET}
    result = lq.probability(total, SQUARE, 1.3, **given)
    assert result.status == "rtol" and result.lower <= 0.245 <= result.upper
    assert 0.1 * result.value < result.upper - result.lower <= 0.6 * result.value
    assert lq.probability(total, SQUARE, 1.3, **given).new_calls == 0


@pytest.mark.slow
def test_rtol_is_a_part_of_the_size_of_a_negative_value():
    law = [stats.uniform(-50, 1)] * 6
    result = lq.quantile(total, law, 0.5, lipschitz=[(0.8, 1.2)] * 6, method="envelope", rtol=1e-3, **QUIET)
    assert result.status == "rtol" and result.lower <= -297 <= result.upper < result.lower + 0.2971


def test_the_first_tolerance_to_be_met_stops_the_run():
    assert lq.quantile(total, SQUARE, 0.5, lipschitz=[1, 1], tol=0.1, rtol=1e-9, **QUIET).status == "tol"
    assert lq.quantile(total, SQUARE, 0.5, lipschitz=[1, 1], tol=1e-9, rtol=0.1, **QUIET).status == "rtol"


def test_rtol_ends_where_the_value_is_zero():
    result = lq.probability(total, SQUARE, 5, lipschitz=[1, 1], rtol=0.1, **QUIET)
    assert result.upper < 1e-12 and result.calls < 10
