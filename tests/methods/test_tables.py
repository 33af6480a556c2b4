"""Exact answers on a table of scenarios, and what lies in its tail."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lipquant_dask as lq

from ..conftest import lipquant

ROWS, WEIGHTS = np.random.default_rng(0).standard_t(4, (750, 5)), np.array([1, 2, -1, 0.5, 3])
SLOPES = np.sort([0.5 * WEIGHTS, 1.5 * WEIGHTS], axis=0).T


def loss(x):
    return float(WEIGHTS @ (x + 0.4 * np.sin(x)))


def desks(x):
    parts = {"long": loss(x) + 2 * x[0], "hedge": -2 * x[0]}
    return {"book": sum(parts.values()), **parts}


def run(rows, alpha, f=loss, **options):
    """Return the result and the sorted values, after checking that f was called only at rows."""
    called = set()
    result = lq.quantile(lambda x: called.add(tuple(x)) or f(x), rows, alpha, progress=False, **options)
    assert called <= set(map(tuple, rows)) and result.calls == len(called)
    return result, sorted(map(f, rows))


@pytest.mark.parametrize(
    ("count", "alpha", "rank"), [(750, 0.99, 743), (500, 0.01, 5), (500, 0.99, 495), (100, 0.07, 7)]
)
def test_slopes_give_the_exact_row_in_few_calls(count, alpha, rank):
    result, values = run(ROWS[:count], alpha, lipschitz=SLOPES, budget=5_000)
    assert result.is_exact and result.lower <= result.value == values[rank - 1] <= result.upper and result.calls <= 150


def test_a_computed_level_holds_for_both_of_its_readings():
    result, values = run(ROWS[:6], 5 / 6, budget=6)
    assert (result.lower, result.upper) == (values[4], values[5])


@pytest.mark.parametrize("options", [{"method": "kriging"}, {"confidence": 0.95}, {}, {"method": "levels"}])
@pytest.mark.parametrize(("alpha", "rank"), [(0.99, 99), (0.999, 100)])
def test_a_budget_that_covers_the_table_gives_the_exact_row_with_no_slopes(options, alpha, rank):
    result, values = run(ROWS[:100], alpha, budget=100, **options)
    assert result.certified and result.confidence is None and result.lower == result.upper == values[rank - 1]
    assert result.rebound(threshold=values[89]).value == pytest.approx(0.1)
    assert result.rebound(shortfall=0.95).lower == pytest.approx(np.mean(values[95:]), rel=1e-12)
    assert not result.rebound(law=ROWS[:200], lipschitz=None).certified


@pytest.mark.parametrize("options", [{"confidence": 0.95}, {"method": "levels", "lipschitz": 40}, {"method": "levels"}])
def test_a_tolerance_never_takes_more_calls_than_rows(options):
    result, values = run(ROWS[:60], 0.9, tol=1e-6, **options)
    assert result.certified and result.lower <= values[53] <= result.upper <= result.lower + 1e-6


def test_a_table_is_not_finished_if_the_tolerance_is_met_early():
    result, values = run(ROWS, 0.5, confidence=0.99, tol=5, budget=750)
    assert result.calls < 200 and result.confidence == 0.99 and result.lower <= values[374] <= result.upper


def test_a_census_with_confidence_refuses_noise_and_allows_for_failures():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match=r"(?i)nois"):
        run(ROWS[:30], 0.5, lambda x: loss(x) + rng.normal(), confidence=0.9, budget=30)
    result, _ = run(ROWS[:30], 0.5, lambda x: math.nan if x[0] == ROWS[0, 0] else loss(x), budget=30, on_error="skip")
    assert result.certified and [result.lower, result.upper] == sorted(map(loss, ROWS[1:30]))[13:15]


def test_an_event_with_an_input_of_its_own_is_exact():
    table = pd.DataFrame({"load": ROWS[:200, 0].round(1), "strength": ROWS[:200, 1] + 2})
    result = lq.probability(
        lambda load: math.sinh(load[0] / 4), table, "f > strength", lipschitz=[9], budget=200, progress=False
    )
    assert result.is_exact and result.value == pytest.approx((np.sinh(table.load / 4) > table.strength).mean())
    assert result.calls <= table.load.nunique()


def test_kriging_takes_the_lesser_value_where_a_discrete_law_reaches_the_level():
    result = lq.quantile(
        lambda x: x[0] ** 0.5, [stats.randint(1, 11)], 0.9, method="kriging", budget=50, progress=False
    )
    assert result.value == 3


@pytest.mark.parametrize("slopes", [np.transpose([WEIGHTS, WEIGHTS]), SLOPES])
def test_the_influence_of_a_linear_f(slopes):
    result, _ = run(ROWS, 0.99, lambda x: float(WEIGHTS @ x), lipschitz=slopes, budget=200)
    variances = (WEIGHTS * ROWS.std(axis=0)) ** 2
    shares = [each.share for each in sorted(result.influence(), key=lambda each: each.name)]
    assert shares == pytest.approx(variances / variances.sum(), abs=0.03)


def test_an_empty_influence_gives_its_reason(caplog):
    assert run(ROWS, 0.99, lipschitz=50, budget=3)[0].influence() == ()
    assert "too few" in caplog.text


def test_the_parts_of_a_shortfall_are_exact_and_add_up(tmp_path):
    table = pd.DataFrame(ROWS, pd.date_range("2020-01-01", periods=750), list("abcde")).assign(
        name=[f"case {k}" for k in range(750)]
    )
    result = lq.shortfall(desks, table, 0.975, response="book", lipschitz=SLOPES, budget=750, progress=False)
    order = np.argsort([-loss(x) for x in ROWS])[:19]
    shares = np.append(np.ones(18), 0.75) / 18.75
    result.save(tmp_path / "r.json")
    for each in result, lq.Result.load(tmp_path / "r.json"), result.rebound(alpha=0.975):
        parts, rows = each.contributions(), each.scenarios()
        assert (
            parts.exact and "exact" in repr(parts) and parts["hedge"] == pytest.approx(shares @ (-2 * ROWS[order, 0]))
        )
        assert parts["long"] + parts["hedge"] == pytest.approx(result.value) == parts["book"]
        assert [x.row for x in rows] == order.tolist() and [x.share for x in rows] == pytest.approx(shares)
        assert rows[0].label == f"{table.index[order[0]]:%Y-%m-%d}, case {order[0]}" and rows[0].weight == 1 / 750
        assert rows[0].called and rows[0].value == desks(ROWS[order[0]])["book"]
    assert result.calls < 150


def test_estimated_parts_say_so_and_add_up():
    early = lq.shortfall(desks, ROWS, 0.9, response="book", lipschitz=SLOPES, budget=30, progress=False)
    assert not early.contributions().exact and not all(each.called for each in early.scenarios())

    def f(x):
        return {"book": x[0] + 2 * x[1], "a": x[0], "b": 2 * x[1]}

    result = lq.shortfall(f, [stats.norm()] * 2, 0.99, response="book", lipschitz=[1, 2], budget=20, progress=False)
    parts = result.contributions()
    assert not parts.exact and parts["a"] + parts["b"] == pytest.approx(result.value)
    assert parts["a"] == pytest.approx(stats.norm.pdf(stats.norm.ppf(0.99)) / 0.01 / 5**0.5, rel=0.1)
    with pytest.raises(ValueError, match="Only a table"):
        result.scenarios()


def test_weighted_scenarios_keep_their_rows_and_labels_when_others_are_dropped():
    table = pd.DataFrame({"id": [11, 12, 13, 14], "x": [5.0, math.nan, 1.0, 9.0], "p": [0.3, 0.1, 0.5, 0.1]})
    law = lq.Scenarios(table, weights="p", missing=[math.nan], labels="id")
    rows = lq.probability(lambda x: x[0], law, 4, budget=3, f_error=0, progress=False).scenarios()
    assert [(x.row, x.label, x.value) for x in rows] == [(3, "14", 9), (0, "11", 5)]
    assert [x.weight for x in rows] == pytest.approx([1 / 9, 3 / 9])


@pytest.mark.parametrize(
    "cells",
    [
        ["1.5", "2.5", "n/a"],
        ["1,5", "2,5", "3,5"],
        ["12 kN", "13 kN", "9 kN"],
        ["yes", "no", "no"],
        ["$1.50", "$2.00", "$3.10"],
    ],
)
def test_a_column_of_values_in_text_is_never_dropped_as_a_label(cells):
    with pytest.raises((ValueError, TypeError)):
        lq.quantile(np.sum, pd.DataFrame({"a": [1.0, 2, 3], "b": cells}), 0.5, budget=3, progress=False)


@pytest.mark.slow
def test_a_study_keeps_its_labels_in_export_and_in_the_report(tmp_path):
    table = pd.DataFrame(ROWS[:40, :2], columns=["a", "b"])
    table.insert(1, "day", pd.date_range("2020-01-01", periods=40).strftime("%d.%m.%Y"))
    table["event"] = ["=calm <b>"] + [f"Storm {k}" for k in range(39)]
    table.to_csv(tmp_path / "rows.csv", index=False)
    (tmp_path / "model.py").write_text("def f(a, b):\n    return a + 2 * b\n")
    study = 'model = "model.py:f"\nsamples = "rows.csv"\nalpha = 0.9\nbudget = 40\n'
    (tmp_path / "study.toml").write_text(study)
    assert "exact" in lipquant("run", cwd=tmp_path).stdout
    lipquant("export", "-o", "calls.csv", cwd=tmp_path)
    calls = pd.read_csv(tmp_path / "calls.csv", float_precision="round_trip").set_index("day").loc[table.day]
    assert calls.a.tolist() == table.a.tolist() and calls.event.iloc[0] == "'=calm <b>"
    lipquant("report", cwd=tmp_path)
    worst = table.loc[(table.a + 2 * table.b).idxmax()]
    assert f"<td>{worst.day}, {worst.event}</td>" in (tmp_path / "study.html").read_text()
    (tmp_path / "again.toml").write_text(study + 'known = "calls.csv"\n')
    assert "(0 new)" in lipquant("run", "again.toml", cwd=tmp_path).stdout


@pytest.mark.parametrize("alpha", [0.98, 0.02])
def test_a_tail_of_whole_rows_is_exact_without_the_row_before_it(alpha):
    result = lq.shortfall(desks, ROWS, alpha, response="book", lipschitz=SLOPES, budget=750, progress=False)
    assert result.contributions().exact and len(result.scenarios()) == 15


@pytest.mark.parametrize("seed", [0, 1, 3])
def test_several_levels_with_a_confidence_and_slopes_come_to_an_end(seed):
    rows, levels = np.random.default_rng(seed).normal(size=(100, 2)), [0.01, 0.95, 0.99]
    options = {"confidence": 0.95, "lipschitz": [1, 2], "budget": 50, "progress": False}
    results = lq.quantile(lambda x: x[0] + 2 * x[1], rows, levels, **options)
    for result, truth in zip(results, np.sort(rows @ [1, 2])[[0, 94, 98]], strict=True):
        assert result.lower <= truth <= result.upper


@pytest.mark.parametrize("method", ["envelope", "levels"])
def test_rows_that_equal_the_threshold_are_decided(method):
    rows = np.array([[i, j] for i in range(-3, 4) for j in range(-3, 4)], float)
    options = {"lipschitz": [1.1, 1.1], "method": method, "progress": False}
    result = lq.probability(lambda x: x[0] + x[1], rows, 0, budget=49, **options)
    assert result.is_exact and result.value == pytest.approx(21 / 49)
    assert lq.probability(lambda x: x[0] + x[1], rows, 0, at_most=0.45, **options).verdict == "holds"


@pytest.mark.parametrize("ask", [lq.quantile, lq.shortfall])
def test_an_answer_of_zero_is_exact(ask):
    result = ask(lambda x: max(x[0] - 6, 0), np.arange(100.0) % 10, 0.3, lipschitz=1, budget=100, progress=False)
    assert result.is_exact and abs(result.value) < 1e-300


def test_one_check_for_noise_serves_all_the_questions():
    calls = []
    lq.quantile(lambda x: calls.append(x) or x[0], ROWS[:100], [0.1, 0.5, 0.9], confidence=0.95, budget=100)
    assert len(calls) == 103


def test_a_level_in_single_precision_is_the_decimal_that_it_shows():
    result, values = run(ROWS[:200], np.float32(0.99), budget=200)
    assert result.lower == values[197] == result.upper


def test_a_computed_level_that_spans_two_rows_says_so():
    assert "If it is 0.01, write that" in run(ROWS[:200], 1 - 0.99, budget=200)[0].message


def test_a_column_of_text_that_f_takes_is_refused_by_name():
    table = pd.DataFrame({"a": [1.0, 2.0, 3.0], "material": ["steel", "brass", "tin"]})
    with pytest.raises(ValueError, match="text or dates in 'material'"):
        lq.quantile(lambda a, material: a, table, 0.5, budget=3)


def test_a_failed_question_and_a_missing_part_are_not_hidden():
    def f(x):
        return {"x": x[0], "y": x[1] if x[0] < 1 else math.nan}

    results = lq.quantile(f, ROWS[:50], 0.9, response=["x", "y"], budget=50, on_error="skip", progress=False)
    assert results.status == "failures" and f"{(ROWS[:50, 0] >= 1).sum()} failed" in repr(results)
    assert results[0].is_exact and not results[0].contributions().exact


@pytest.mark.parametrize("on_error", ["count", "skip"])
def test_infinite_estimates_are_saved(tmp_path, on_error):
    options = {"confidence": 0.95, "budget": 100, "on_error": on_error, "progress": False}
    result = lq.quantile(lambda a: a if a < 1 else math.nan, {"a": stats.norm()}, 0.9, **options)
    result.save(tmp_path / "result.json")
    loaded = lq.Result.load(tmp_path / "result.json")
    assert math.inf in (result.value, result.if_counted)
    assert (loaded.value, loaded.lower, loaded.if_counted) == (result.value, result.lower, result.if_counted)


LOADS = np.random.default_rng(0).normal([200, 1.25], [40, 0.1], (500, 2))


def life(x):
    """Below the endurance limit, the life is a huge number that lies far outside the tail."""
    return 1e20 if x[0] * x[1] < 240 else 1e6 * (240 / (x[0] * x[1])) ** 8


@pytest.mark.parametrize("budget", [20, 500])
def test_a_huge_value_outside_the_tail_neither_ends_the_run_nor_makes_it_exact(budget):
    result = lq.shortfall(life, LOADS, 0.05, lipschitz="decreasing", budget=budget, progress=False)
    truth = np.sort([life(x) for x in LOADS])[:25].mean()
    assert result.lower <= truth <= result.upper and result.is_exact == (budget == 500)
    assert not result.is_exact or result.value == pytest.approx(truth, rel=1e-10)


def test_estimated_contributions_agree_with_the_shortfall_where_the_interpolant_is_poor():
    options = {"lipschitz": "decreasing", "budget": 30, "progress": False}
    result = lq.shortfall(lambda x: 1e6 * (240 / (x[0] * x[1])) ** 12, LOADS, 0.05, **options)
    assert not (means := result.contributions()).exact and means["f"] == pytest.approx(result.value)


def test_contributions_are_not_exact_if_the_values_have_an_error():
    options = {"response": "book", "budget": 20, "progress": False}
    for f_error, is_exact in (0, True), (0.3, False):
        result = lq.shortfall(
            lambda x: {"book": x[0], "desk": 0}, np.arange(20.0)[:, None], 0.75, f_error=f_error, **options
        )
        assert result.contributions().exact == is_exact
