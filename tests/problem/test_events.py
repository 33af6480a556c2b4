"""Events and formulas by each method, against their true answers."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lipquant_dask as lq
from benchmarks.search import trial_with_a_limit
from benchmarks.systems import SYSTEMS
from lipquant_dask.bounds import boole, joint_gauge, propagation

from ..conftest import lines_of, unseen

LAW = {"strength": stats.norm(3, 0.5), "a": stats.norm(), "b": stats.norm()}
EVENT = "stress > strength or gain < 3.1"
SLOPES = {"stress": [(0.9, 1.1)] * 2, "gain": {"b": (-0.045, -0.035), "a": (0.035, 0.045)}}
#: The two comparisons are independent.
OF_EACH = {"gain < 3.1": stats.norm.sf(2.5 / 2**0.5), "stress > strength": stats.norm.sf(2)}
TRUTH = 1 - np.prod(1 - np.array(list(OF_EACH.values())))
METHODS = {
    "envelope": {"lipschitz": SLOPES, "budget": 8, "batch": 4},
    "levels": {"lipschitz": SLOPES, "budget": 100, "method": "levels"},
    "sampling": {"confidence": 0.99, "budget": 80},
    "kriging": {"method": "kriging", "budget": 20},
}
QUIET = {"progress": False}


def model(a, b):
    return {"stress": a + b, "gain": 3.2 + 0.04 * (a - b)}


@pytest.mark.parametrize(("method", "width"), [("envelope", 0.02), ("levels", 1), ("sampling", 0.2), ("kriging", 0.02)])
def test_each_method_answers_and_its_journal_serves_another_event(method, width, tmp_path):
    options = METHODS[method] | QUIET | {"journal": tmp_path / "j.jsonl"}
    result = lq.probability(model, LAW, EVENT, **options)
    assert result.lower <= TRUTH <= result.upper < result.lower + width
    assert (result.names, result.formula_inputs, result.points.shape[1]) == (("a", "b"), ("strength",), 2)
    calls = [line for line in map(json.loads, lines_of(options["journal"])) if "x" in line]
    assert len({tuple(line["x"]) for line in calls}) == len(calls) == result.calls
    assert all(len(line["x"]) == 2 and list(line["responses"]) == ["stress", "gain"] for line in calls)

    if method != "levels":
        weaker, truth = LAW | {"strength": stats.norm(2, 0.5)}, stats.norm.sf(2 / 1.5)
        again = lq.probability(model, weaker, "strength < stress", **options)
        assert again.new_calls == 0
        result.save(tmp_path / "result.json")
        for each in again, lq.Result.load(tmp_path / "result.json").rebound(event="strength < stress", law=weaker):
            assert each.guarantee == result.guarantee
            assert each.lower <= truth <= each.upper < each.lower + 2 * width


@pytest.mark.parametrize("method", [pytest.param("envelope", marks=pytest.mark.slow), "kriging"])
def test_each_comparison_has_its_own_probability_and_design_point(method):
    result = pickle.loads(pickle.dumps(lq.probability(model, LAW, EVENT, **METHODS[method] | QUIET | {"budget": 16})))
    first, second = result.comparisons()
    for each, (text, truth) in zip((first, second), OF_EACH.items(), strict=True):
        assert each.text == text
        assert each.lower <= truth <= each.upper < 1.5 * each.lower
    assert second.design_point.point == pytest.approx({"a": 4 / 3, "b": 4 / 3, "strength": 8 / 3}, abs=0.1)


@pytest.mark.parametrize("method", METHODS)
def test_a_quantile_of_a_formula(method):
    result = lq.quantile(model, LAW, 0.2, response="strength - stress", **METHODS[method] | QUIET)
    assert 3 + 1.5 * stats.norm.ppf(0.2) == pytest.approx(result.value, abs=0.3)
    assert result.lower <= 3 + 1.5 * stats.norm.ppf(0.2) <= result.upper < result.lower + 5


@pytest.mark.slow
def test_ten_calls_certify_two_limits_on_a_sum_of_eight():
    event, truth = f"not {-5 * 8**0.5} <= f <= {4.5 * 8**0.5}", stats.norm.sf(4.5) + stats.norm.sf(5)
    result = lq.probability(np.sum, [stats.norm()] * 8, event, lipschitz=[(1, 1)] * 8, budget=2, batch=2, **QUIET)
    assert result.lower <= truth <= result.upper <= 1.3 * result.lower


def printed_difference():
    """Each response has been rounded by almost half a unit, in opposite ways. Their difference shows no rounding."""
    law, slopes = {"x": stats.uniform()}, {"a": [(1, 1)], "b": [(0, 0)]}

    def f(x):
        return {"a": x + 0.0049, "b": -0.0049}

    errors = {"a": 0.005, "b": 0.005}
    result = lq.probability(f, law, "7 * (a - b) > 3.5", lipschitz=slopes, f_error=errors, budget=3, **QUIET)
    assert result.lower <= 0.5 <= result.upper


def test_the_errors_of_all_responses_are_allowed_for(monkeypatch):
    printed_difference()
    true = propagation.propagated
    monkeypatch.setattr(propagation, "propagated", lambda *given: 0.97 * true(*given))
    with pytest.raises(AssertionError):
        printed_difference()


def test_rounding_that_a_formula_hides_is_allowed_for():
    def f(x):
        return {"a": np.floor(100 * x) / 100}

    result = lq.quantile(f, {"x": stats.uniform()}, 0.5, response="a / 7", lipschitz={"a": [(1, 1)]}, budget=4, **QUIET)
    assert result.lower <= 0.5 / 7 <= result.upper
    assert result.rounding


def overlapping_limits():
    options = {"lipschitz": [(1, 1)] * 6, "f_error": 0, "budget": 1} | QUIET
    result = lq.probability(np.sum, [stats.norm()] * 6, "f > -1 or f < 1", **options)
    assert result.lower <= 1
    result = lq.probability(np.sum, [stats.norm()] * 6, "f > 4 or f > 5", **options)
    assert result.lower <= stats.norm.sf(4 / 6**0.5) <= result.upper


@pytest.mark.slow
def test_limits_that_overlap_do_not_add(monkeypatch):
    overlapping_limits()
    monkeypatch.setattr(boole, "_are_disjoint", lambda *_: True)
    with pytest.raises((AssertionError, lq.LipschitzError)):
        overlapping_limits()


@pytest.mark.parametrize(("event", "truth"), [("f >= 2", 0.5), ("f > 2", 0.25), ("f == 2", 0.25), ("not f > 2", 0.75)])
def test_ties_are_counted_as_written(event, truth):
    result = lq.probability(
        lambda x: np.floor(4 * x[:, 0]), stats.uniform(), event, confidence=0.99, budget=16, vectorized=True, **QUIET
    )
    assert np.array_equal(result.values > 0, [eval(event, {"f": y}) for y in result.responses["f"]])
    assert result.lower <= truth <= result.upper


def test_a_response_refutes_its_own_slopes_though_the_formula_does_not():
    def f(x):
        return {"a": 5 * x, "b": 5 * x}

    with pytest.raises(lq.LipschitzError, match="other inputs fixed, a goes from") as caught:
        lq.probability(f, {"x": stats.uniform()}, "a - b > x - 0.5", lipschitz={"a": 1, "b": 1}, budget=9, **QUIET)
    assert not caught.value.partial.certified


def test_slopes_that_can_be_read_in_two_ways_hold_for_both():
    for constant in 1, 3:
        result = lq.quantile(
            lambda x: {"a": x[0]}, stats.uniform(), 0.3, response="3 * a", lipschitz=constant, budget=5, **QUIET
        )
        assert result.lipschitz["3 * a"] == pytest.approx(3 * constant)
        assert result.lower <= 0.9 <= result.upper
        assert "either way" in " ".join(result.notes)


def test_a_product_takes_slopes_of_its_own():
    law, options = {"x": stats.uniform(), "k": stats.uniform()}, QUIET | {"budget": 12, "batch": 6}
    with pytest.raises(ValueError, match=r"lipschitz=\{'f \* k'"):
        lq.probability(lambda x: x, law, "f * k > 0.25", lipschitz={"f": 1}, **options)
    result = lq.probability(lambda x: x, law, "f * k > 0.25", lipschitz={"f*k": [(0, 1), (0, 1)]}, **options)
    assert result.lower <= 0.75 + np.log(0.25) / 4 <= result.upper < result.lower + 0.25


@pytest.mark.parametrize("wrap", [lambda y: y, lambda y: {"y": y, "field": np.zeros(1_000)}])
def test_an_array_is_taken_whole(wrap):
    def f(x):
        return wrap(x[0] * np.linspace(-2, 1, 50))

    result = lq.probability(f, stats.uniform(), "max(abs(y)) > 1.5", lipschitz={"y": 2}, budget=6, **QUIET)
    assert result.lower <= 0.25 <= result.upper < result.lower + 0.1
    assert len(result.responses) <= 51
    assert result.rebound(event="max(y) > 0.5").value == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("name", ["a-b", "u(1)", "max(y)", "peak stress", "x1/2", "p>q", "1"])
@pytest.mark.parametrize("has_a_journal", [False, True])
def test_a_response_whose_name_looks_like_a_formula_is_that_response(name, has_a_journal, tmp_path):
    calls, options = [], QUIET | {"lipschitz": 1, "budget": 9, "journal": tmp_path / "j" if has_a_journal else None}

    def f(x):
        return {name: x[0], "a": 5.0, "b": 1.0}

    result = lq.quantile(
        f if has_a_journal else lambda x: calls.append(1) or f(x), stats.uniform(), 0.3, response=name, **options
    )
    plain = lq.quantile(lambda x: x[0], stats.uniform(), 0.3, **options | {"journal": None})
    assert (result.lower, result.upper, result.method, result.formula) == (plain.lower, plain.upper, "levels", None)
    assert has_a_journal or len(calls) == result.new_calls == plain.calls


@pytest.mark.parametrize(
    ("f", "event", "words", "calls"),
    [
        (model, "stress > strenght", "f does not take 'strength'", 0),
        (model, "stres > strength", "Did you mean 'stress'", 1),
        (lambda a, b: a, "stress > strength", "Call the model's number f", 1),
        (lambda a, b: {"d": [a, b]}, "d > strength", r"as in max\(d\)", 1),
        (model, "strength > 3", "names no response", 0),
        (model, "stress - 3", "An event is a comparison", 0),
        (model, "log(stress - 9) > strength", "no finite value at", 16),
        (lambda x: {"stress": x.sum()}, EVENT, "f.input_names", 0),
        (lambda a, b: {"stress": a, "strength": b}, "stress > strength", "both an input and a response", 1),
    ],
)
def test_a_mistake_is_named_as_soon_as_it_can_be(f, event, words, calls):
    with pytest.raises(ValueError, match=words) as caught:
        lq.probability(f, LAW, event, confidence=0.9, budget=50, on_error="skip", **QUIET)
    assert getattr(caught.value, "partial", None) is None if not calls else caught.value.partial.calls == calls


def test_a_call_fails_if_any_response_that_is_needed_does():
    def f(a, b):
        return model(a, b) | ({"gain": np.nan} if a > 1 else {})

    result = lq.probability(
        f, LAW, "stress > 99 * strength or gain < 0", confidence=0.99, budget=100, on_error="count", **QUIET
    )
    assert 0.03 < result.lower <= stats.norm.sf(1) <= result.upper
    assert not result.rebound(event="stress > 1").failures


def test_known_rows_serve_and_must_hold_all_of_an_array():
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 2)), columns=["a", "b"])
    rows = rows.assign(**model(rows.a, rows.b))
    result = lq.probability(model, LAW, EVENT, lipschitz=SLOPES, known=rows, budget=20, **QUIET)
    assert (result.new_calls, len(result.known_rows)) == (0, 20)
    assert result.lower <= TRUTH <= result.upper < 0.08
    with pytest.raises(ValueError, match="have no 'y3'"):
        lq.probability(
            lambda a, b: (a, b, -9), LAW, "max(y) > strength", known=rows.assign(y1=rows.a, y2=rows.b), budget=20
        )


def test_slopes_that_may_be_a_responses_do_not_certify_its_square():
    with pytest.raises(ValueError, match=r"lipschitz=\{'a \*\* 2'"):
        lq.probability(
            lambda x: {"a": 100 + x[0]}, stats.uniform(), 10_002, response="a**2", lipschitz=1, budget=9, **QUIET
        )


@pytest.mark.parametrize("same_model", [False, True])
def test_stored_calls_must_have_every_entry_of_an_array(same_model, tmp_path):
    options = QUIET | {"lipschitz": {"y": 1}, "budget": 3, "journal": tmp_path / "j", "same_model": same_model}
    others = unseen(entries=[0.5])

    def f(x):
        return [x[0], *others.entries]

    lq.probability(f, stats.uniform(), "max(y) > 0.9", **options)
    others.entries.append(0.1)
    with pytest.raises(ValueError, match="have no 'y3'"):
        lq.probability(f, stats.uniform(), "max(y) > 0.9", **options)
    with pytest.raises(ValueError, match="same at each"):
        lq.probability(lambda x: x.repeat(2 + int(9 * x[0])), stats.uniform(), "max(y) > 0.9", budget=9, **QUIET)


@pytest.mark.parametrize(
    "options", [{"lipschitz": {"y": 1}, "budget": 20, "batch": 10}, {"confidence": 0.95, "budget": 300}]
)
def test_each_entry_of_an_array_is_judged_by_its_own_digits(options):
    result = lq.probability(
        lambda x: [round(x[0], 1), 0.7 - x[0] / np.pi], stats.uniform(), "max(y) > 0.91", **options, **QUIET
    )
    assert result.lower <= 0.09 <= result.upper


def test_slopes_along_a_formulas_own_input_hold_only_on_their_box():
    text, law = "f * max(s, 10 * s - 54)", {"x": stats.uniform(), "s": stats.norm()}
    result = lq.quantile(
        lambda x: 1.0, law, 0.9, response=text, lipschitz={text: [(0, 0), (1, 1)]}, f_error=0, budget=1, **QUIET
    )
    assert result.certified
    assert not result.rebound(alpha=1 - 1e-10).certified


def test_a_new_f_error_reaches_the_callers_own_draws(tmp_path):
    x, options = np.random.default_rng(0).random(400), QUIET | {"confidence": 0.95, "journal": tmp_path / "j"}

    def ask(event="f > 0.9", **more):
        return lq.probability(lambda x: x[0], stats.uniform(), event, **options, **more)

    assert ask(known=(x, x), known_drawn=True, budget=400).upper < 0.2
    assert ask(f_error=0.3, budget=16).upper >= 0.4
    with pytest.raises(ValueError, match="names no input"):
        ask("f > x1", known=(x, x), known_drawn=True, budget=400)


def test_the_slopes_of_a_name_are_not_taken_for_those_of_a_formula():
    result = lq.quantile(
        lambda x: {"a": x[0], "b": 0.0, "a-b": 1.0},
        stats.uniform(),
        0.5,
        response="a-b",
        lipschitz=0.1,
        budget=3,
        **QUIET,
    )
    assert not result.rebound(event="a - b > 0.1").certified


@pytest.mark.parametrize(
    ("event", "truth"), [("p > 1.5 or never > 0", 0.125), ("flag == 1", 0.2), ("p > 1.5 and never <= 0", 0.125)]
)
@pytest.mark.slow
def test_kriging_takes_a_response_that_is_flat_at_its_limit(event, truth):
    def f(a, b):
        return {"p": a + b, "never": 0.0, "flag": float(a > 0.8)}

    result = lq.probability(
        f, dict.fromkeys("ab", stats.uniform()), event, method="kriging", budget=30, batch=10, **QUIET
    )
    assert result.value == pytest.approx(truth, rel=0.25)


@pytest.mark.parametrize(
    ("case", "stresses"),
    [(0, [2.0]), (lq.Choice(["0", "1", "2"]), [1.0, 2.0, 3.0]), (stats.randint(0, 4), [2.8, 1.5, 2.9, 0.2])],
)
def test_kriging_takes_a_few_load_cases_at_their_values(case, stresses, tmp_path):
    law, options = {"case": case, "strength": stats.norm(5)}, {"method": "kriging", "journal": tmp_path / "j", **QUIET}
    first, again = (
        lq.probability(lambda case: {"stress": stresses[int(case)]}, law, "stress > strength", budget=30, **options)
        for _ in range(2)
    )
    truth = stats.norm(5).cdf(stresses).mean()
    assert (first.status, first.calls, again.new_calls) == ("exhausted", len(stresses), 0)
    for result in first, again:
        assert result.lower < truth < result.upper < 1.5 * truth and result.value == pytest.approx(truth, rel=0.15)


def test_a_formula_has_the_last_inputs_of_a_law_with_no_names():
    law = stats.multivariate_normal([0, 1], [[1, 0.5], [0.5, 1]])

    def f(x):
        return x[0]

    f.input_names = ["load"]
    result = lq.probability(f, law, "f > x2", lipschitz=[(1, 1)], budget=2, **QUIET)
    assert result.lower <= stats.norm.sf(1) <= result.upper < 0.2


def test_a_short_array_is_kept_for_a_later_formula():
    result = lq.probability(
        lambda x: {"p": x[0], "d": [x[0], 0.75]}, stats.uniform(), "p > 0.5", confidence=0.9, budget=16, **QUIET
    )
    assert result.rebound(event="max(d) > 0.4").lower > 0.7


def test_a_dict_by_input_stays_so_though_a_response_has_an_inputs_name():
    options = QUIET | {"response": "x1", "lipschitz": {"x1": 1, "x2": 9}, "budget": 9}
    assert lq.quantile(lambda x: {"x1": x @ [1, 9]}, [stats.uniform()] * 2, 0.5, **options).lipschitz == (1, 9)


def test_noise_is_seen_in_a_response_that_the_formula_hides():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="does not repeat"):
        lq.probability(
            lambda x: {"a": x[0], "b": rng.normal()},
            stats.binom(3, 0.5),
            "a > 1 or b > 99",
            confidence=0.9,
            budget=30,
            **QUIET,
        )


@pytest.mark.slow
def test_calls_overlap_on_workers_and_a_run_can_be_submitted(client):
    def f(a, b):
        return {"stress": a + b, "gain": 3.2 + 0.04 * (a - b)}

    result = lq.submit(f, LAW, event=EVENT, method="kriging", at_most=0.2, client=client).result(120)
    assert (result.verdict, result.calls) == ("holds", len(np.unique(result.points, axis=0)))


@pytest.mark.parametrize("seed", [1, 4, 9, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(10, 16))])
def test_random_events_and_verdicts_at_the_truth(seed):
    assert trial_with_a_limit(seed)[1]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["roof-truss", "two-of-three-6d"])
def test_kriging_on_systems(name):
    system = SYSTEMS[name]
    result = lq.probability(
        system.model, system.law, system.event, method="kriging", rtol=0.4, vectorized=True, **QUIET
    )
    assert result.value == pytest.approx(system.probability, rel=0.15)
    assert result.status == "rtol"
    assert result.calls < 100


def worst_functions():
    """Both responses are known at three points. Between them each may be as low or as high as its slopes allow."""
    x, grid = np.array([1, 3, 5]) / 6, np.linspace(0, 1, 400_001)
    options = QUIET | {"lipschitz": {"a": 3, "b": 3}, "known": {"x": x, "a": x, "b": 1 - x}, "budget": 3, "f_error": 0}
    result = lq.probability(lambda x: {"a": x, "b": 1 - x}, {"x": stats.uniform()}, "a > 0.7 or b > 0.75", **options)
    reach, y = 3 * np.abs(grid - x[:, None]), np.array([x - 0.7, 0.25 - x])[:, :, None]
    least, most = (np.mean(each.max(axis=0) > 0) for each in ((y - reach).max(axis=1), (y + reach).min(axis=1)))
    assert result.lower <= least + 2e-5
    assert most - 2e-5 <= result.upper


@pytest.mark.parametrize(("row", "way"), [(0, 1), (3, -1)])
def test_a_joint_interval_narrowed_by_a_hundredth_is_seen(monkeypatch, row, way):
    def narrowed(tree, leaves):
        ends = true(tree, leaves).copy()
        ends[row] += way * (ends[3] - ends[0]) / 100
        return ends

    worst_functions()
    true = joint_gauge.value_of
    monkeypatch.setattr(joint_gauge, "value_of", narrowed)
    with pytest.raises(AssertionError):
        worst_functions()
