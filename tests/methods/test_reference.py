"""The problems with known quantiles and known costs."""

import numpy as np
import pytest

import lipquant_dask as lq
from benchmarks.problems import REFERENCE


def run(problem, **options):
    stated = {"lipschitz": problem.lipschitz, "vectorized": True, "progress": False}
    return lq.quantile(problem.model, problem.law, problem.alpha, **stated | options)


@pytest.mark.parametrize("problem", REFERENCE.values(), ids=REFERENCE)
def test_every_level_matches_the_table(problem):
    result = run(problem, budget=problem.levels[-1][0], f_error=0)
    rounding = 2e-14 * max(problem.levels[0][2], abs(problem.quantile))
    for level, (calls, value, width) in zip(result.history, problem.levels, strict=True):
        assert level.calls <= calls
        assert level.value == pytest.approx(value, rel=0, abs=rounding)
        # No narrower either: the paper's width is exactly twice the constant times the radius.
        assert level.upper - level.lower == pytest.approx(width, rel=0, abs=rounding)
        assert problem.holds(level.lower, level.upper)
    assert len(np.unique(result.points, axis=0)) == result.calls == result.new_calls


@pytest.mark.parametrize(("name", "figure"), [("paper-1d", 1.3503), ("paper-2d", 1.9553)])
@pytest.mark.parametrize("known", [True, False])
def test_the_papers_own_figures(name, figure, known):
    result = run(REFERENCE[name], budget=100_000, **({} if known else {"lipschitz": None}))
    assert round(result.value, 4) == figure
    assert result.certified is known


def test_candidates_count_from_zero():
    problem = REFERENCE["paper-2d"]
    result = run(problem, budget=1000, lipschitz=None, first_candidate=1)
    assert abs(result.value - problem.quantile) == pytest.approx(5.5e-4, abs=5e-6)


@pytest.mark.parametrize("name", ["paper-1d", "forrester", "paper-2d", "ridge-3d"])
@pytest.mark.slow
def test_the_envelope_method_needs_no_more_calls_than_its_limit(name):
    """The other five take too long here, and are in the benchmark."""
    problem = REFERENCE[name]
    result = run(problem, method="envelope", tol=problem.target["width"])
    assert result.status == "tol"
    assert result.upper - result.lower <= problem.target["width"] < result.history[-2].upper - result.history[-2].lower
    assert problem.holds(result.lower, result.upper)
    assert result.calls <= problem.target["most_envelope_calls"]
