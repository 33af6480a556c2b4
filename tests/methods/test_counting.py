"""Failed calls that count as in the tail, and those that kriging meets far out."""

import math
import os
import signal
import sys
import time
from collections import Counter

import numpy as np
import pytest
from scipy import stats

import lipquant_dask as lq
from lipquant_dask.cluster.blame import Blame, Death
from lipquant_dask.errors import OWN_CAUSES

NORMAL = stats.norm()
LAW = [NORMAL] * 2
KRIGING = {"method": "kriging", "rtol": 0.4, "progress": False}
SAMPLING = {"confidence": 0.99, "budget": 400, "progress": False}


def collapsing(beyond):
    def model(x):
        if x[1] > beyond:
            raise RuntimeError("no convergence")
        return x[0]

    return model


def either(a, b):
    return 1 - NORMAL.cdf(a) * NORMAL.cdf(b)


def said(result):
    return " ".join(str(result).split())


@pytest.mark.slow
def test_kriging_counts_a_collapse_and_says_its_part(tmp_path):
    given = KRIGING | {"on_error": "count", "journal": tmp_path / "journal"}
    result, again = (lq.probability(collapsing(2.8), LAW, 3, **given) for _ in range(2))
    assert result.status == "rtol" and result.lower <= either(3, 2.8) <= result.upper
    assert result.failed_share == pytest.approx(NORMAL.sf(2.8) / either(3, 2.8), abs=0.08)
    assert f"about {result.failed_share:.0%} of it" in said(result)
    assert (again.new_calls, again.lower, again.upper) == (0, result.lower, result.upper)
    result.save(tmp_path / "result.json")
    loaded = lq.Result.load(tmp_path / "result.json")
    assert said(loaded) == said(result) and loaded.rebound(threshold=6).value == pytest.approx(NORMAL.sf(2.8), rel=0.3)
    with pytest.raises(ValueError, match="f would jump there"):
        result.rebound(lipschitz=1)


@pytest.mark.slow
def test_under_skip_kriging_says_what_the_answer_would_be_if_they_counted():
    result = lq.probability(collapsing(2.3), LAW, 3, on_error="skip", **KRIGING)
    assert result.lower <= NORMAL.sf(3) <= result.upper and result.failed_share is None
    assert result.if_counted == pytest.approx(either(3, 2.3), rel=0.5) and f"{result.if_counted:.3g}" in said(result)


@pytest.mark.slow
def test_a_far_call_that_fails_ends_the_run_only_if_its_mass_matters(tmp_path):
    def model(x):
        return collapsing(4.8)(x[:2])

    given = KRIGING | {"journal": tmp_path / "journal"}
    result, again = (lq.probability(model, [NORMAL] * 6, 3.5, **given) for _ in range(2))
    assert result.status == "rtol" and result.failures and result.lower <= NORMAL.sf(3.5) <= result.upper
    assert result.if_counted < 1.3 * result.value and (again.new_calls, again.value) == (0, result.value)
    with pytest.raises(lq.EvaluationError, match=r'(?s)no convergence.*change the answer.*on_error="count"'):
        lq.probability(collapsing(2.5), LAW, 4, **KRIGING)


def test_a_model_that_fails_at_the_median_ends_the_run_at_once():
    with pytest.raises(lq.EvaluationError) as error:
        lq.probability(collapsing(-1), LAW, 3, **KRIGING)
    assert error.value.partial.calls == 1


@pytest.mark.parametrize("below", [False, True])
def test_sampling_counts_a_failure_as_in_the_event(below):
    result = lq.probability(collapsing(1), LAW, -1 if below else 1, below=below, on_error="count", **SAMPLING)
    assert result.lower <= either(1, 1) <= result.upper < result.lower + 0.15
    assert result.failed_share == pytest.approx(NORMAL.sf(1) / either(1, 1), abs=0.15) and result.if_counted is None


def test_under_skip_sampling_says_what_the_answer_would_be_if_they_counted():
    result = lq.probability(collapsing(1), LAW, 1, on_error="skip", **SAMPLING)
    assert result.if_counted == pytest.approx(either(1, 1), abs=0.07) and "would be about" in said(result)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("options", [SAMPLING, pytest.param(KRIGING | {"rtol": 0.1}, marks=pytest.mark.slow)])
def test_a_quantile_counts_them_in_its_own_tail_which_they_may_fill(sign, options, tmp_path):
    alpha = 0.5 + 0.35 * sign
    result = lq.quantile(collapsing(1.5), LAW, alpha, on_error="count", **options)
    assert result.lower <= sign * NORMAL.ppf(0.85 / NORMAL.cdf(1.5)) <= result.upper < result.lower + 1
    filled = lq.quantile(collapsing(0.3), LAW, alpha, on_error="count", **options)
    near, far = (filled.lower, filled.upper)[::sign]
    assert filled.value == far == sign * math.inf and 1 < sign * near < math.inf and "100%" in said(filled)
    filled.save(tmp_path / "result.json")
    assert (loaded := lq.Result.load(tmp_path / "result.json")).lower == filled.lower and loaded.upper == filled.upper


def test_a_failure_that_serves_several_draws_must_repeat():
    dice, failed = [stats.randint(0, 3)], set()
    result = lq.probability(lambda x: 1 / int(x[0]), dice, 0.7, on_error="count", **SAMPLING)
    assert result.lower <= 2 / 3 <= result.upper < result.lower + 0.2

    def flaky(x):
        if x[0] not in failed and x[0] == 0:
            failed.add(x[0])
            raise RuntimeError("no licence")
        return 0.25

    result = lq.probability(flaky, [lq.Choice([0, 1], [9, 1])], 0.7, on_error="count", **SAMPLING)
    assert (result.failures, result.lower) == ((), 0)


@pytest.mark.parametrize("seed", range(3))
def test_failures_before_the_first_success_count_too(seed):
    law = [lq.Choice([0, 1], [9, 1])]
    result = lq.probability(lambda x: 1 / int(x[0]), law, 2, on_error="count", at_most=0.5, **SAMPLING | {"seed": seed})
    assert (result.verdict, result.calls, result.new_calls) == ("fails", 2, 2)


@pytest.mark.slow
def test_the_interval_covers_with_failures_that_count():
    options = SAMPLING | {"confidence": 0.8, "budget": 80, "on_error": "count"}
    results = [lq.probability(collapsing(1.5), LAW, 1.5, seed=seed, **options) for seed in range(20)]
    assert sum(each.lower <= either(1.5, 1.5) <= each.upper for each in results) >= 15


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"lipschitz": 1, "budget": 9}, "f would jump there"),
        ({"lipschitz": 1, **SAMPLING}, "f would jump there"),
        ({"budget": 9}, 'confidence=0.95 or method="kriging"'),
        ({"count_timeouts": True, **SAMPLING}, "and timeout"),
    ],
)
def test_it_is_refused_where_it_has_no_meaning(options, words):
    with pytest.raises(ValueError, match=words):
        lq.quantile(collapsing(1), LAW, 0.9, on_error="count", **options)
    with pytest.raises(ValueError, match="no tail"):
        lq.quantile(collapsing(1), LAW, 0.5, on_error="count", **SAMPLING)


def test_a_lost_worker_and_a_gap_in_known_never_count():
    blame = Blame()
    rulings = [blame.judge(b"x", Death(f"worker {k}"), begun_alone=True) for k in range(3)]
    assert rulings[-1].fault.cause not in OWN_CAUSES
    known = np.array([[0.1, 0.2], [0.3, 0.4]]), np.array([0.1, np.nan])
    result = lq.probability(collapsing(9), LAW, 1, on_error="count", known=known, **SAMPLING | {"budget": 20})
    assert len(result.failures) == 1 and not result.counts(result.failures[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("end", "options", "counts"),
    [
        (lambda: os.kill(os.getpid(), signal.SIGSEGV), {}, True),
        (lambda: os.kill(os.getpid(), signal.SIGKILL), {}, False),
        (lambda: bytes(2**60), {}, False),
        (lambda: time.sleep(9), {}, False),
        (lambda: time.sleep(9), {"count_timeouts": True}, True),
    ],
)
def test_only_the_models_own_failures_count(end, options, counts):
    options = SAMPLING | options | {"budget": 8, "on_error": "count", "timeout": 0.5}
    result = lq.probability(lambda x: end() if x[0] > 0.7 else 0.0, stats.uniform(), 1, **options)
    assert result.failures and {result.counts(each) for each in result.failures} == {counts}
    assert (result.value > 0) == counts


@pytest.mark.parametrize(("end", "counts"), [("exit(3)", True), ("import os; os.kill(os.getpid(), 9)", False)])
def test_a_program_that_is_ended_from_outside_does_not_count(end, counts):
    model = lq.Command([sys.executable, "-Sc", f"if {{{{x}}}} > 0.5: {end}\nprint(0)"], inputs=["x"])
    result = lq.probability(model, stats.uniform(), 1, on_error="count", **SAMPLING | {"budget": 8})
    assert result.failures and {result.counts(each) for each in result.failures} == {counts}


def test_true_and_false_are_values_only_where_they_cannot_mean_a_failure():
    result = lq.probability(lambda x: {"breaks": x[0] > 1, "load": x[0]}, LAW, 0.5, response="breaks", **SAMPLING)
    assert result.lower <= NORMAL.sf(1) <= result.upper < result.lower + 0.15 and not result.notes
    with pytest.raises(lq.EvaluationError, match="threshold such as"):
        lq.quantile(lambda x: x[:, 0] > 1, LAW, 0.9, vectorized=True, **SAMPLING)
    options = SAMPLING | {"budget": 40, "on_error": "count"}
    values = iter([1.0, 0.0, False] + [0.0] * 40)
    mixed = lq.probability(lambda x: next(values), LAW, 0.5, **options)
    assert len(mixed.failures) == 1 and not mixed.counts(mixed.failures[0])
    values = iter([False] + [0.0] * 40)
    with pytest.raises(ValueError, match="may have meant 0 or a failure"):
        lq.probability(lambda x: next(values), LAW, 0.5, **options)


def test_false_in_one_response_is_no_value_of_it_and_costs_no_other(tmp_path):
    def model(x):
        return {"a": x[0], "b": False if x[1] > 0.5 else 5 + x[0] / 10}

    options = SAMPLING | {"budget": 40, "on_error": "count"}
    assert lq.quantile(model, LAW, 0.1, response="a", **options).rebound(response="b").values.min() > 4
    first = lq.quantile(model, LAW, 0.1, response="b", journal=tmp_path / "journal", **options)
    second = lq.probability(model, LAW, 1, response="a", journal=tmp_path / "journal", **options)
    assert first.failures and first.failed_share is None and not second.failures and not second.new_calls


@pytest.mark.parametrize(
    ("returned", "counts"), [(None, True), (math.inf, True), (math.nan, True), (-math.inf, False), ("1.5", False)]
)
def test_what_cannot_be_read_or_is_infinitely_safe_does_not_count(returned, counts):
    options = SAMPLING | {"budget": 20, "on_error": "count"}
    result = lq.probability(lambda x: returned if x[1] > 0.5 else x[0], LAW, 9, **options)
    assert {result.counts(each) for each in result.failures} == {counts}


@pytest.mark.parametrize("on_error", ["skip", "count"])
def test_the_failures_of_a_model_that_was_since_mended_do_not_count(on_error, tmp_path):
    options = SAMPLING | {"budget": 60, "journal": tmp_path / "journal"}
    broken = lq.probability(collapsing(0.5), LAW, 2.5, on_error=on_error, **options)
    options |= {"on_error": "count", "same_model": True}
    mended, again = (lq.probability(collapsing(99), LAW, 2.5, **options) for _ in range(2))
    assert mended.new_calls >= len(broken.failures) > 0 and not mended.failures and not again.new_calls
    assert mended.lower <= NORMAL.sf(2.5) <= mended.upper


def test_nor_do_those_of_a_mistake_in_the_call(tmp_path):
    def model(x):
        return x[:, 0]

    options = SAMPLING | {"budget": 60, "journal": tmp_path / "journal", "on_error": "count"}
    with pytest.raises(lq.EvaluationError, match="all failed"):
        lq.probability(model, LAW, 2.5, **options)
    assert not lq.probability(model, LAW, 2.5, vectorized=True, **options).failures


def test_a_value_that_serves_several_draws_must_not_turn_into_a_failure():
    calls = Counter()

    def flaky(x):
        calls[x[0]] += 1
        return 1 / (calls[x[0]] != 2)

    with pytest.raises(lq.errors.NoiseError, match=r"gave 1\.0 and then failed"):
        lq.probability(flaky, [stats.randint(0, 2)], 3, on_error="count", **SAMPLING)


def test_advice_about_failures_can_be_followed():
    with pytest.raises(lq.EvaluationError) as error:
        lq.quantile(collapsing(0), LAW, 0.5, **SAMPLING)
    filled = lq.quantile(collapsing(0), LAW, 0.9, on_error="count", **SAMPLING | {"budget": 60})
    assert "count" not in str(error.value) and "rarer" not in filled.message


def test_a_model_that_has_one_value_or_fails_ends_the_run_too():
    with pytest.raises(lq.EvaluationError, match="no convergence"):
        lq.probability(lambda x: 0 * collapsing(1)(x), LAW, 3, **KRIGING)


@pytest.mark.parametrize(
    ("response", "side"),
    [("max(drift * z, sag)", 0), ("drift**z", 0), ("log(drift) + z", 1), ("z - sqrt(drift) / 1e9", -1)],
)
def test_an_infinite_response_has_a_side_only_if_it_makes_the_formula_infinite(response, side):
    law = {"a": stats.uniform(), "z": stats.uniform(-1, 1.1)}
    options = {"response": response, "confidence": 0.9, "budget": 30, "on_error": "skip", "progress": False}
    result = lq.quantile(lambda a: {"drift": math.inf if a > 0.7 else a, "sag": a / 2}, law, 0.6, **options)
    assert {each.side for each in result.failures} == {side}
