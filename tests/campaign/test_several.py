"""Several levels, thresholds and responses from one run."""

import json
import math
import pickle

import numpy as np
import pytest
from scipy import stats

import lipquant_dask as lq

from ..conftest import lipquant, strict_json

LAW, TRUTH, LEVELS = [stats.norm()] * 2, stats.norm(0, 5**0.5), [0.9, 0.5, 0.99]
METHODS = {
    "levels": {"lipschitz": [1, 2], "tol": 1.0},
    "envelope": {"lipschitz": [(0.8, 1.2), (1.8, 2.2)], "tol": 0.3, "method": "envelope"},
    "sampling": {"confidence": 0.999, "tol": 2.5},
    "kriging": {"method": "kriging", "tol": 0.3},
}


def plane(x):
    return x[0] + 2 * x[1]


def both(x):
    return {"sum": x[0] + 2 * x[1], "first": x[0]}


def run(f=plane, alpha=LEVELS, law=LAW, **options):
    return lq.quantile(f, law, alpha, **{"progress": False} | options)


@pytest.mark.parametrize(
    "method", ["levels", "envelope", *(pytest.param(x, marks=pytest.mark.slow) for x in ("sampling", "kriging"))]
)
def test_every_method_answers_each_level_and_resumes_with_no_call(method, tmp_path):
    called, options = [], METHODS[method] | {"journal": tmp_path / "j.jsonl", "same_model": True}
    results = run(lambda x: called.append(tuple(x)) or plane(x), **options)
    assert [each.alpha for each in results] == LEVELS and results.status == "tol"
    assert all(each.lower <= TRUTH.ppf(each.alpha) <= each.upper <= each.lower + options["tol"] for each in results)
    assert len(set(called)) == len(called) == results.calls == results[1].calls == len(results[2].points)
    again = run(**options)
    assert (again.new_calls, again.calls) == (0, results.calls)


def test_the_level_method_makes_one_batch_a_level_and_no_more_calls_than_three_runs(tmp_path):
    batches, options = [], METHODS["levels"] | {"vectorized": True}
    results = run(lambda x: plane(x.T), progress=batches.append, **options)
    apart = [run(lambda x: plane(x.T), x, journal=tmp_path / "j.jsonl", **options) for x in LEVELS]
    assert [(x.lower, x.upper) for x in results] == [(x.lower, x.upper) for x in apart]
    assert results.calls == sum(x.new_calls for x in apart) and len(batches) == max(len(x.history) for x in apart)


@pytest.mark.parametrize("method", ["levels", "envelope", "sampling", pytest.param("kriging", marks=pytest.mark.slow)])
def test_the_budget_is_for_the_whole_run(method):
    called, budget = [], 400 if method == "levels" else 40
    results = run(lambda x: called.append(1) or plane(x), **METHODS[method] | {"tol": 1e-6, "budget": budget})
    assert budget / 3 < len(called) == results.calls <= budget and results.status == "budget"
    assert method == "levels" or results.calls == budget


def test_a_batch_is_shared_among_the_questions():
    rounds = []
    run(**METHODS["envelope"] | {"tol": None, "budget": 16, "batch": 4}, progress=rounds.append)
    assert [each.calls for each in rounds] == [4, 8, 12, 16]


def test_thresholds_events_and_shortfalls():
    options = {"lipschitz": [(1, 1), (2, 2)], "budget": 6, "method": "envelope", "progress": False}
    for results in (
        lq.probability(plane, LAW, np.array([1, 3]), **options),
        lq.probability(plane, LAW, ["f > 1", "f > 3"], **options),
    ):
        assert all(x.lower <= TRUTH.sf(t) <= x.upper < 1.1 * x.lower for x, t in zip(results, (1, 3), strict=True))
    for each in lq.shortfall(plane, LAW, (0.9, 0.99), slopes_everywhere=True, **options):
        assert (
            each.lower
            <= TRUTH.std() * stats.norm.pdf(stats.norm.ppf(each.alpha)) / (1 - each.alpha)
            <= each.upper
            < math.inf
        )


def test_each_response_has_its_own_slopes_and_all_its_levels_in_turn():
    results = run(both, [0.5, 0.9], response=["first", "sum"], lipschitz={"sum": [1, 2], "first": [1, 0]}, tol=1)
    assert [(x.response, x.alpha) for x in results] == [("first", 0.5), ("first", 0.9), ("sum", 0.5), ("sum", 0.9)]
    truths = [0, stats.norm.ppf(0.9), 0, TRUTH.ppf(0.9)]
    assert all(x.lower <= truth <= x.upper for x, truth in zip(results, truths, strict=True))
    assert all((x.values == x.responses[x.response]).all() for x in results)


def test_entries_of_an_array_and_formulas_may_be_listed():
    def f(x):
        return {"y": [plane(x), x[0]]}

    results = run(f, 0.9, response=["y[1]", "y[0] - y[1]"], confidence=0.999, budget=60)
    assert all(x.lower <= k * stats.norm.ppf(0.9) <= x.upper for x, k in zip(results, (1, 2), strict=True))
    assert results.calls == results.new_calls == 60


def test_a_response_that_fails_costs_the_others_nothing():
    def f(x):
        return {"good": x[0], "bad": math.nan if x[1] > 0 else x[1]}

    good, bad = run(f, 0.8, response=["good", "bad"], confidence=0.99, budget=80, on_error="skip")
    assert not good.failures and len(good.values) == 80 and good.lower <= stats.norm.ppf(0.8) <= good.upper < math.inf
    assert 20 < len(bad.failures) < 60 and bad.upper == math.inf


def test_calls_for_one_question_refute_the_slopes_of_another():
    """The median of `steep` is met on the first levels, whose points do not show its spike."""

    def f(x):
        return {"flat": x[0], "steep": x[0] + 5 * (0.88 < x[0] < 0.92)}

    with pytest.raises(lq.LipschitzError) as caught:
        lq.probability(
            f,
            stats.uniform(),
            ["steep > 0.5", "flat > 0.9"],
            lipschitz={"flat": 1, "steep": 1},
            tol=1e-3,
            method="levels",
            progress=False,
        )
    assert isinstance(caught.value.partial, lq.Results) and not caught.value.partial[0].certified


def test_the_table_the_file_and_the_words_on_confidence(tmp_path):
    results = run(lambda x: 1e4 * (1.429 + plane(x) / 100), [0.5, 0.8, 0.5], confidence=0.95, budget=60, at_most=14_500)
    text = " ".join(repr(results).split())
    assert text.count("quantile of f(X)") == 3 and "e+" not in text and "<table>" in results._repr_html_()
    assert "by itself. All 2 hold together with at least 90%" in text and results[0].value == results[2].value
    results.save(tmp_path / "r.json")
    for again in (
        lq.Result.load(tmp_path / "r.json"),
        lq.Results.load(tmp_path / "r.json"),
        pickle.loads(pickle.dumps(results)),
    ):
        assert isinstance(again, lq.Results) and repr(again) == repr(results)
    assert (tmp_path / "r.json").read_text().count('"points"') == 1
    assert again[1].rebound(alpha=0.6).confidence == 0.95


def test_a_list_of_one_gives_a_sequence_and_bad_lists_are_refused():
    assert len(run(alpha=[0.9], lipschitz=3, budget=9)) == 1
    for alpha, words in ([], "empty list"), ([0.5, 90], "between 0 and 1"), ([[0.5]], "one number"):
        with pytest.raises((ValueError, TypeError), match=words):
            run(None, alpha, lipschitz=3, budget=9)


def test_a_campaign_by_hand_serves_several_levels():
    campaign = lq.Campaign(dict(zip("ab", LAW, strict=True)), LEVELS, **METHODS["envelope"])
    while points := campaign.ask(8):
        campaign.tell(points, [x["a"] + 2 * x["b"] for x in points])
    assert all(x.lower <= TRUTH.ppf(x.alpha) <= x.upper <= x.lower + 0.3 for x in campaign.result())


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_on_workers_and_submitted(method, client):
    def f(x):
        return x[0] + 2 * x[1]

    handle = lq.submit(f, LAW, LEVELS, client=client, **METHODS[method])
    for results in handle.result(300), run(f, client=client, **METHODS[method]):
        assert all(x.lower <= TRUTH.ppf(x.alpha) <= x.upper and x.status == "tol" for x in results)
    assert handle.status().saved


STUDY = """
model = "model.py:f"
alpha = [0.5, 0.9]
shortfall = 0.9
response = ["sum", "first"]
tol = 0.05
[responses.sum]
lipschitz = [[0.9, 1.1], [1.9, 2.1]]
[responses.first]
lipschitz = [[1, 1], [0, 0]]
alpha = 0.7
at_most = 0.5
""" + "".join(f'[inputs.{name}]\nlaw = "uniform"\nlow = 0\nhigh = 1\n' for name in "ab")


@pytest.mark.slow
def test_a_study_with_lists(tmp_path):
    (tmp_path / "model.py").write_text('def f(a, b):\n    return {"sum": a + 2 * b, "first": a}\n')
    (tmp_path / "study.toml").write_text(STUDY)
    assert "is valid" in lipquant("check", cwd=tmp_path).stdout
    found = strict_json(lipquant("run", "--json", "--save", "r.json", cwd=tmp_path, code=7).stdout)
    truths = [1.5, 3 - 0.4**0.5, 3 - 2 / 3 * 0.4**0.5, 0.7]
    assert all(x["lower"] <= truth <= x["upper"] for x, truth in zip(found["results"], truths, strict=True))
    assert found["verdict"] == "fails" and len(lq.Results.load(tmp_path / "r.json")) == 4
    assert "0.9 quantile of sum" in lipquant("status", cwd=tmp_path).stdout
    lipquant("report", cwd=tmp_path)
    page = (tmp_path / "study.html").read_text()
    assert page.count("<td>0.9 quantile of sum</td>") == 1 and "The probability against the threshold" in page
    assert "Each response over the tail" in page and "limit state" not in page and "FORM's" not in page
    flagged = lipquant("run", "--response", "sum", "--alpha", "0.2", "0.3,0.4", "study.toml", "--json", cwd=tmp_path)
    assert [x["alpha"] for x in json.loads(flagged.stdout)["results"]] == [0.2, 0.3, 0.4]
    assert "between 0 and 1" in lipquant("run", "--alpha", "0,99", cwd=tmp_path, code=2).stderr


def test_slopes_by_response_are_not_read_by_input_where_the_names_coincide():
    def step(x, y):
        return {"x": 10 * y, "y": 0.1 * x}

    law = {"x": stats.uniform(), "y": stats.uniform()}
    options = {"response": ["x", "y"], "budget": 30, "method": "envelope", "progress": False}
    with pytest.raises(ValueError, match="both an input and a response"):
        lq.probability(step, law, 8, lipschitz={"x": 10, "y": 0.1}, **options)
    first, _ = lq.probability(step, law, 8, lipschitz={"x": {"x": 0, "y": 10}, "y": {"x": 0.1, "y": 0}}, **options)
    assert first.certified and first.lower <= 0.2 <= first.upper < 0.3


@pytest.mark.parametrize("options", [{"lipschitz": {"s": [(1, 1)], "d": [(2, 2)]}}, {"confidence": 0.99}], ids=str)
def test_only_some_events_may_use_an_input_that_f_does_not_take(options):
    law, events = {"load": stats.uniform(), "cap": stats.uniform(0, 2)}, ["d <= 0.8", "s > cap"]
    results = lq.probability(lambda load: {"s": load, "d": 2 * load}, law, events, budget=60, progress=False, **options)
    for result, truth in zip(results, (0.4, 0.25), strict=True):
        assert result.lower <= truth <= result.upper < result.lower + 0.5
