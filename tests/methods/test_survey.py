"""Measured slopes, against those of known functions, and the refutation of stated ones."""

import math
import re
import tomllib

import numpy as np
import pytest
from scipy import stats

import lipquant_dask as lq
from benchmarks.measured_slopes import one_wrong_slope
from benchmarks.verdicts import PROBLEMS, QUIET
from lipquant_dask.storage import journal

from ..conftest import lipquant

RESERVOIR = {"level": stats.uniform(8, 14), "demand": stats.uniform(0, 1)}
CUBE = {name: stats.uniform(1, 1) for name in "abc"}


def reservoir(level, demand):
    return 0.4 * level - 1.5 * (level > 19.1) - 8 * demand


def power_law(a, b, c):
    return a**2 * b / c**3


def test_the_steepest_corners_are_found_and_the_pasted_slopes_hold(tmp_path):
    options = {"budget": 72, "journal": tmp_path / "j", "progress": False}
    found = lq.slopes(power_law, CUBE, **options)
    for name, truth in {"a": (1 / 4, 8), "b": (1 / 8, 4), "c": (-24, -3 / 16)}.items():
        assert found[name][:2] == pytest.approx(truth, abs=0.03 * np.abs(truth).max()) and not found[name].jumps
        assert found.lipschitz[name][0] < truth[0] and truth[1] < found.lipschitz[name][1]
    assert found.calls == 72 and "evidence and not proof" in repr(found)
    assert lq.slopes(power_law, CUBE, **options).new_calls == 0
    result = lq.probability(power_law, CUBE, 7, lipschitz=found.lipschitz, method="envelope", at_most=0.01, **options)
    assert (result.verdict, result.certified) == ("holds", True)


def test_a_jump_is_located_and_leaves_that_side_open():
    found = lq.slopes(reservoir, RESERVOIR, budget=60, progress=False)
    assert found["level"].jumps[0] == pytest.approx((19.1, -1.5), abs=0.03) and found["demand"][:2] == pytest.approx(
        (-8, -8)
    )
    assert (
        found.lipschitz["level"][0] == -math.inf
        and eval(repr(found).splitlines()[-1].partition("=")[2]) == found.lipschitz
    )


def test_a_wrong_sign_is_refuted_by_name():
    with pytest.raises(lq.LipschitzError, match="along level") as caught:
        lq.slopes(reservoir, RESERVOIR, budget=60, lipschitz={"level": "increasing", "demand": "decreasing"})
    assert min(caught.value.points[:, 0]) <= 19.1 < max(caught.value.points[:, 0]) and caught.value.partial.calls <= 60


def test_right_slopes_are_not_refuted_and_rounded_values_show_no_jump():
    found = lq.slopes(lambda a, b, c: round(a + 2 * b, 3), CUBE, budget=60, lipschitz=[1, 2, 0], progress=False)
    assert "do not refute" in " ".join(repr(found).split()) and not any(found[name].jumps for name in CUBE)
    assert [x for name in CUBE for x in found[name][:2]] == pytest.approx([1, 1, 2, 2, 0, 0], abs=0.01)


def test_several_responses_a_constant_and_failed_calls():
    def f(a, b, k):
        return {"u": k * a, "v": math.sqrt(1.9 - b)}

    law = {"a": CUBE["a"], "b": CUBE["b"], "k": 3}
    found = lq.slopes(f, law, budget=40, response=["u", "v"], on_error="skip", progress=False)
    assert found.by_response["u"]["a"][:2] == pytest.approx((3, 3)) and found.by_response["v"]["b"].greatest < -0.5
    assert found.lipschitz["u"]["k"] == (0, 0)


@pytest.mark.parametrize(
    ("options", "message"), [({}, "Give a budget"), ({"budget": 6}, "at least 7"), ({"tol": 1}, "apply")]
)
def test_a_survey_needs_a_budget_and_no_tolerance(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lq.slopes(power_law, CUBE, **options)


def test_one_wrong_slope_among_thirty_is_named_and_no_call_is_lost(tmp_path):
    is_named, calls = one_wrong_slope(0, journal=tmp_path / "j")
    assert is_named and calls == len(journal.stored(tmp_path / "j").table.keys) <= 10


def test_with_no_call_to_spare_the_likeliest_input_is_named():
    result = lq.quantile(
        lambda x: x.sum() - 9 * x[17], [stats.uniform()] * 30, 0.9, confidence=0.9, budget=40, progress=False
    )
    with pytest.raises(lq.LipschitzError, match="likeliest input at fault is x18 ") as caught:
        result.rebound(lipschitz=[(0.8, 1.2)] * 30)
    assert len(str(caught.value)) < 400


def test_the_error_is_short_in_many_inputs():
    with pytest.raises(lq.LipschitzError) as caught:
        lq.quantile(np.sum, [stats.uniform()] * 30, 0.9, lipschitz=[(0, 0.1)] * 30, method="envelope", budget=50)
    assert len(str(caught.value)) < 450


@pytest.mark.slow
def test_the_last_round_shows_a_verdict_that_the_calls_prove():
    """The usual effort of a last round leaves the upper bound at 0.0121."""
    problem = PROBLEMS["ridge-3d"]
    options = {"method": "envelope", "lipschitz": problem.lipschitz, "budget": 600, "at_most": 0.0118}
    assert lq.probability(problem.model, problem.law, 0.875472, **options, **QUIET).verdict == "holds"


STUDY = """
model = "model.py:f"
event = "u > strength or max(v) > 9"
budget = 1000
[inputs]
a = { law = "uniform", low = 0, high = 1 }
b_c = { law = "uniform", low = 0, high = 1 }
strength = { law = "uniform", low = 2.9, high = 4 }
"""


@pytest.mark.slow
def test_the_command_prints_lines_of_a_study(tmp_path):
    (tmp_path / "model.py").write_text('def f(a, b_c):\n    return {"u": a + 2 * b_c, "v": [3 * a, 4 * b_c]}\n')
    (tmp_path / "study.toml").write_text(STUDY)
    pasted = "[responses" + lipquant("slopes", cwd=tmp_path).stdout.partition("[responses")[2]
    assert tomllib.loads(pasted)["responses"]["u"]["lipschitz"]["a"] == pytest.approx([0.9, 1.1], abs=0.011)
    (tmp_path / "study.toml").write_text(STUDY + pasted)
    assert lipquant("run", "--at-most", "0.01", cwd=tmp_path).stdout.startswith("HOLDS, for certain")
    (tmp_path / "study.toml").write_text(STUDY + re.sub(r'"a" = \[.*?\]', '"a" = "decreasing"', pasted))
    assert "along a." in lipquant("slopes", cwd=tmp_path, code=4).stderr


@pytest.mark.slow
def test_check_tells_loading_from_calling(tmp_path):
    model = (
        "import functools, time\nload = functools.cache(lambda: time.sleep(3))\ndef f(a):\n    load()\n    return a\n"
    )
    (tmp_path / "model.py").write_text(model)
    study = 'model = "model.py:f"\nalpha = 0.9\nbudget = 100\n[inputs.a]\nlaw = "uniform"\nlow = 0\nhigh = 1\n'
    (tmp_path / "study.toml").write_text(study)
    for _ in range(2):
        output = lipquant("check", cwd=tmp_path).stdout
        assert "s to load" in output and " min " not in output.splitlines()[-1]
