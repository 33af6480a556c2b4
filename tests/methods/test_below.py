"""P(f <= threshold), against true values."""

import numpy as np
import pytest
from scipy import stats

import lipquant_dask as lq

QUIET = {"progress": False, "vectorized": True}


def total(x):
    return x.sum(axis=1)


@pytest.mark.parametrize(
    ("d", "options", "relative_width"),
    [
        (1, {"lipschitz": 1, "budget": 60}, 1e-3),
        (1, {"budget": 200}, 1e-2),
        (1, {"lipschitz": 1.5, "method": "envelope", "budget": 30}, 1e-3),
        (1, {"lipschitz": "increasing", "budget": 40}, 1e-2),
        (1, {"lipschitz": 1.5, "confidence": 0.95, "budget": 60}, 1e-2),
        (6, {"lipschitz": [(1, 1)] * 6, "method": "envelope", "budget": 1, "f_error": 0}, 0.5),
    ],
)
def test_a_rare_probability_keeps_its_digits(d, options, relative_width):
    threshold = stats.norm.ppf(1e-12) * d**0.5
    result = lq.probability(total, [stats.norm()] * d, threshold, below=True, tail_mass=1e-18, **options, **QUIET)
    assert result.lower <= 1e-12 * (1 + 1e-12) and result.upper >= 1e-12 * (1 - 1e-12)
    assert result.upper - result.lower < relative_width * 1e-12
    assert result.lower <= result.value <= result.upper and "P(f(X) <= -" in str(result)
    assert all(0 <= each.lower <= each.upper <= 1 for each in result.history)


@pytest.mark.parametrize("options", [{"lipschitz": 1, "f_error": 0, "discrete": True}, {"confidence": 0.99}])
def test_an_atom_at_the_threshold_counts_as_below(options):
    law = stats.randint(0, 4)
    result = lq.probability(total, law, 1, below=True, budget=300, **options, **QUIET)
    assert result.lower <= 0.5 <= result.upper < 0.76


@pytest.mark.parametrize(("side", "opposite"), [("upper", "lower"), ("lower", "upper"), ("both", "both")])
def test_sampling_bounds_the_side_that_was_asked_for(side, opposite):
    options = {"confidence": 0.95, "budget": 40, **QUIET}
    below = lq.probability(total, stats.uniform(), 0.3, below=True, side=side, **options)
    above = lq.probability(total, stats.uniform(), 0.3, side=opposite, **options)
    assert (below.lower, below.value, below.upper) == pytest.approx((1 - above.upper, 1 - above.value, 1 - above.lower))
    assert (below.lower > 0, below.upper < 1) == (side != "upper", side != "lower")


def test_rebound_and_a_saved_result_keep_the_side(tmp_path):
    result = lq.probability(total, [stats.uniform()] * 2, 0.5, below=True, lipschitz=[1, 1], budget=200, **QUIET)
    result.save(tmp_path / "result.json")
    result = lq.Result.load(tmp_path / "result.json")
    for again, truth in [
        (result, 0.125),
        (result.rebound(threshold=0.4), 0.08),
        (result.rebound(below=False), 0.875),
        (result.rebound(alpha=0.125), 0.5),
    ]:
        assert again.lower <= truth <= again.upper < again.lower + 0.15


def test_below_is_checked():
    with pytest.raises(TypeError, match="true or false"):
        lq.probability(np.sum, stats.norm(), 0, below="no", budget=5)
    with pytest.raises(ValueError, match="goes with threshold"):
        lq.submit(np.sum, stats.norm(), 0.1, below=True, budget=5)
