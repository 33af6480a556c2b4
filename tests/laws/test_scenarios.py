"""Tables with weights and with gaps, from Python and from a study's file."""

import math
import re

import numpy as np
import pandas as pd
import pytest

import lipquant_dask as lq
from lipquant_dask.ui.study.study import load_study

QUIET = {"progress": False}


def loss(a, b):
    return a + 2 * b


def table_of(seed, count, d=2):
    """The rows with the greatest losses are the least likely."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.normal(size=(count, d)), columns=list("abcdef"[:d]))
    weights = np.exp(-loss(table.a, table.b) / 2) * rng.random(count)
    return table.assign(probability=weights / weights.sum())


def truths(table, alpha, threshold):
    order = np.argsort(values := loss(table.a, table.b).to_numpy())
    values, masses = values[order], table.probability.to_numpy()[order]
    quantile = values[np.searchsorted(masses.cumsum(), alpha)]
    return quantile, masses[values > threshold].sum(), quantile + masses @ (values - quantile).clip(0) / (1 - alpha)


METHODS = [
    ({"lipschitz": 2.3, "budget": 150}, 2),
    ({"lipschitz": 2.3, "budget": 60, "method": "envelope"}, 2),
    ({"lipschitz": [(0.9, 1.1), (1.9, 2.1), *[0] * 4], "budget": 30, "method": "envelope"}, 6),
    ({"confidence": 0.999, "budget": 200}, 2),
    pytest.param({"method": "kriging", "budget": 30}, 2, marks=pytest.mark.slow),
]


@pytest.mark.parametrize(("options", "d"), METHODS)
@pytest.mark.parametrize("count", [60, pytest.param(30_000, marks=pytest.mark.slow)])
def test_every_method_and_question_uses_the_weights(options, d, count, tmp_path):
    table = table_of(count, count, d)
    law, f = lq.Scenarios(table, weights="probability"), lambda x: loss(x[0], x[1])
    results = [lq.quantile(f, law, 0.9, **options, **QUIET), lq.probability(f, law, 0, **options, **QUIET)]
    if "method" in options:
        results.append(lq.shortfall(f, law, 0.9, **options, **QUIET))
    unweighted = truths(table.assign(probability=1 / count), 0.9, 0)
    for result, truth, other in zip(results, truths(table, 0.9, 0), unweighted, strict=False):
        slack = 1e-3 if result.is_kriged else 1e-12
        assert result.lower - slack <= truth <= result.upper + slack and not result.lower <= other <= result.upper
    results[0].save(tmp_path / "result.json")
    again = lq.Result.load(tmp_path / "result.json").rebound(threshold=0)
    assert again.lower - 1e-3 <= truths(table, 0.9, 0)[1] <= again.upper + 1e-3


def test_decimal_weights_that_reach_alpha_exactly_give_the_exact_quantile():
    law = lq.Scenarios([1.0, 2.0, 3.0, 4.0], [0.9, 0.05, 0.05, 0])
    result = lq.quantile(np.sum, law, 0.95, lipschitz=1, f_error=0, method="envelope", budget=9, **QUIET)
    assert (result.lower, result.upper) == pytest.approx((2, 2))


RETURNS = pd.DataFrame({"a": [1.5, -2.0, -99.99, 0.5, 3.0], "b": [1.0, 2.0, 3.0, math.nan, 4.0]})


@pytest.mark.parametrize(
    ("f", "law", "words"),
    [
        (loss, table_of(0, 9), "weights='probability'"),
        (np.sum, table_of(0, 9), "weights='probability'"),
        (loss, table_of(0, 9).rename(columns={"probability": "q"}), "weights='q'"),
        (loss, table_of(0, 9)[["a", "b"]].assign(Count=range(9)), "weights='Count'"),
        (loss, lq.Scenarios(table_of(0, 9)[:5], "probability"), "no scenario left out"),
        (loss, lq.Scenarios(table_of(0, 9), "chance"), "no column 'chance'"),
        (loss, lq.Scenarios(table_of(0, 9)[["a", "b"]], table_of(0, 9).probability[::-1]), "different indexes"),
        (loss, lq.Scenarios(np.eye(2), [1, -1]), "may be negative"),
        (loss, RETURNS.fillna(0), r"missing=\[-99.99\]"),
        (np.sum, RETURNS.fillna(0).to_numpy(np.float32), r"missing=\[-99.9"),
        (loss, lq.Scenarios(RETURNS, missing=[-99.99]), "must be finite"),
    ],
)
def test_weights_and_gaps_must_be_declared(f, law, words):
    with pytest.raises(ValueError, match=words):
        lq.quantile(f, law, 0.5, budget=3, **QUIET)


def test_a_declaration_settles_each():
    def rows(law):
        return lq.quantile(loss, law, 0.5, budget=3, **QUIET).rebound(alpha=0.6).samples

    assert rows(lq.Scenarios(RETURNS, missing=[-99.99, math.nan])) == 3
    assert rows(lq.Scenarios(RETURNS.fillna(0), missing=[])) == 5
    assert rows(lq.Scenarios(table_of(0, 9), weights=False)) == 9


def source_of(tmp_path, text, keys="", encoding="utf-8"):
    (tmp_path / "rows.csv").write_text(text, encoding)
    study = f'model.command = ["echo", "{{{{a}}}}"]\nalpha = 0.5\nbudget = 3\nsamples = "rows.csv"\n{keys}'
    (tmp_path / "study.toml").write_text(study)
    return load_study(tmp_path / "study.toml", {}).job.problem.source


@pytest.mark.parametrize(
    "text",
    [
        "a,probability\n1.5,0.125\n-99.99,0.5\n2.5,0.375\n",
        "Returns; -99,99 marks a gap\n\nA ;Probability\r\n1,5;0,125\r\n-99,99;0,5\r\n2,5;0,375\r\n;\r\n",
        "probability\ta\n12.5%\t1.5\n50%\t-99.990\n37.5%\t2.5\n",
        '"a";"probability"\n"1,5";"12,5 %"\n"NA";"50 %"\n"2,5";"37,5 %"\n',
        ",a,probability\n0,1.5,1.25e-1\n1,,0.5\n2,2.5,3.75E-01\n",
    ],
)
@pytest.mark.parametrize("chosen", ["", 'inputs = ["a"]'])
def test_weights_and_gaps_read_the_same_however_they_are_saved(tmp_path, text, chosen):
    law = source_of(tmp_path, text, f'weights = "probability"\nmissing = [-99.99, "NA", ""]\n{chosen}', "utf-16")
    assert (law.table.tolist(), law.weights.tolist()) == ([[1.5], [2.5]], [0.125, 0.375])


@pytest.mark.parametrize(
    ("text", "keys", "advice", "rows"),
    [
        ("a,probability\n1,0.25\n2,0.75\n", 'inputs = ["a"]', 'weights = "probability"', [1, 2]),
        ("a,probability\n1,0.25\n2,0.75\n", "", 'weights = "probability"', [1, 2]),
        ("a,share\n1,25%\n2,75%\n", 'inputs = ["a"]', 'weights = "share"', [1, 2]),
        ("Missing data are indicated by -9.\na\n1\n-9\n-12\n", "", "missing = [-9.0]", [1, -12]),
        ("a\n1\n-999\n2\n4\n", "", "missing = [-999.0]", [1, 2, 4]),
        ("a\n1\nNA\n2\n", "", 'missing = ["NA"]', [1, 2]),
        ("a\n9\n8\n# Adaptation terminated\n# 0.3\n1\n2\n# took 3 s\n", "", "lines = [6, inf]", [1, 2]),
    ],
)
def test_a_study_is_refused_with_the_line_that_settles_it(tmp_path, text, keys, advice, rows):
    with pytest.raises(ValueError, match=re.escape(advice)):
        source_of(tmp_path, text, keys)
    law = source_of(tmp_path, text, f"{advice}\n{keys}")
    assert getattr(law, "table", law)[:, 0].tolist() == rows


def test_a_gap_in_known_is_a_failed_call(tmp_path):
    (tmp_path / "runs.csv").write_text("a,value\n1,1\n2,-999\n-999,3\n")
    source_of(tmp_path, "a\n1\n2\n", 'known = "runs.csv"\nmissing = -999')
    known = load_study(tmp_path / "study.toml", {}).job.known
    assert (len(known.values), [each.point for each in known.failures.values()]) == (2, [(2,)])


@pytest.mark.parametrize("weights", [None, False, [1, 1, 1, 1]])
def test_a_table_with_no_labels_serves_a_formula(weights):
    law = lq.Scenarios([[1, 2], [3, 1], [2, 5], [-99.99, 1]], weights, missing=[-99.99])
    result = lq.probability(lambda a, b: a + b, law, "f > 3.5", lipschitz=[1, 1], budget=9, progress=False)
    assert (result.lower, result.upper) == pytest.approx((2 / 3, 2 / 3))


LOSSES, PARTS = [1.0, 5.0, 40.0, 100.0], [0.9, 0.07, 0.02, 0.01]


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame({"loss": LOSSES, "probability": ["90%", "7%", "2%", "1%"]}),
        pd.DataFrame({"loss": LOSSES, "probability": [0.9, 0.07, None, 0.01]}),
        pd.DataFrame({"loss": LOSSES, "probability": PARTS}).set_index("probability"),
        pd.DataFrame({"loss": LOSSES, "p": [0.9, 0.065, 0.02, 0.01]}),
        pd.DataFrame({"loss": LOSSES, "count": [90, 17, 2, 1]}),
        pd.Series([1, 1, 5]).value_counts(normalize=True),
    ],
)
@pytest.mark.parametrize("f", [lambda loss: loss, lambda x: x[0]])
def test_weights_in_any_place_must_be_declared(table, f):
    with pytest.raises(ValueError, match="looks like the weights"):
        lq.quantile(f, table, 0.95, lipschitz=1, budget=9)


@pytest.mark.parametrize(
    "stated",
    [
        lambda table: {"weights": table["weight"]},
        lambda table: {"weights": table["weight"].to_numpy() / 3},
        lambda table: {"table": table.assign(weight=["90%", "7%", "2%", "1%"]), "weights": "weight"},
        lambda table: {"table": table.assign(weight=[90, 7, 2, 9999]), "weights": "weight", "missing": [9999]},
    ],
)
def test_the_column_of_the_weights_is_no_input(stated):
    table = pd.DataFrame({"loss": LOSSES, "weight": PARTS})
    result = lq.quantile(np.sum, lq.Scenarios(**{"table": table} | stated(table)), 0.95, lipschitz=1, tol=1e-6)
    assert result.lower <= 5 <= result.upper < 5.001


@pytest.mark.parametrize(
    ("values", "missing", "advice"),
    [
        ([-999, 3, 5, 4, 9999], [-999], "[-999.0, 9999.0]"),
        ([-99, 3, 500, 40, 9000], None, "[-99.0]"),
        *(([code, 3, 5, 4, 6], None, f"[{code}]") for code in (99.0, -9.99, -8888.0, 65535.0)),
    ],
)
def test_each_code_for_a_gap_must_be_declared(values, missing, advice, tmp_path):
    with pytest.raises(ValueError, match=re.escape(f"missing={advice}")):
        lq.quantile(np.sum, lq.Scenarios({"a": values}, missing=missing), 0.5, lipschitz=1, budget=9)
    with pytest.raises(ValueError, match="may be a code for a gap"):
        source_of(tmp_path, "\n".join(map(str, ["a", *values])), f"missing = {missing}" if missing else "")


def test_a_weighted_table_is_no_sample_of_itself():
    rows = np.arange(40.0)[:, None] / 7
    law = lq.Scenarios(rows, np.linspace(1, 1.2, 40))
    result = lq.quantile(np.sum, law, 0.5, confidence=0.9, budget=40, known=(rows, rows[:, 0]), known_drawn=True)
    assert result.value == np.quantile(rows[:, 0], 0.5, weights=law.weights, method="inverted_cdf") > np.median(rows)
    assert result.certified


def test_the_weights_of_a_choice_are_not_paired_against_their_labels():
    with pytest.raises(ValueError, match="different indexes"):
        lq.Choice(pd.Series({"low": 1, "high": 40}), pd.Series({"high": 0.1, "low": 0.9}))


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        ("a,w\n1,90\n5,6\n40,3\n60,1\n3.0,100", 'weights = "w"', "may sum them up"),
        ("a,cumulative\n1,0.9\n5,0.96\n40,1", 'weights = "cumulative"', "not a cumulative one"),
        ("a,b\n1,2\n3,5\n\nb,a\n7,1\n9,4", "lines = [6, inf]", "header of another table"),
        ("# missing: -1 or -2\na\n1\n-1\n-2\n-7\n4", "missing = [-1]", r"missing = .-1, -2.0."),
        ("a,w\n1,90\n5,6\n40,9999\n60,1", 'weights = "w"', "code for a gap"),
    ],
)
def test_a_study_refuses_rows_that_are_no_scenarios(text, keys, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        source_of(tmp_path, text, keys)


@pytest.mark.parametrize(
    ("law", "words"),
    [
        (pd.DataFrame({"a": [1, 5, 2, 8]}, ["x", "y", "z", "Total"]), "labelled 'Total'"),
        (lq.Scenarios(np.array([5, 1]), pd.Series({1: 9, 5: 1})), "may be in another order"),
        (lq.Scenarios(pd.Series([5, 1]), pd.Series([0.03, 0.01], name="prob")), "no scenario left out"),
        (lq.Scenarios({"a": LOSSES, "w": [90, 6, 9999, 1]}, "w"), "code for a gap"),
        (pd.Series(PARTS, LOSSES, name="prob"), "looks like the weights"),
        (pd.DataFrame({"a": [1, 1, 5]}).groupby("a").size(), "looks like the weights"),
        (pd.DataFrame({"a": LOSSES, "share": PARTS}), "looks like the weights"),
    ],
)
def test_pandas_tables_with_another_reading_are_refused(law, words):
    with pytest.raises(ValueError, match=words):
        lq.quantile(np.sum, law, 0.5, lipschitz=1, budget=9)


@pytest.mark.parametrize("rows_known", [4, 30])
def test_the_rounding_of_known_values_is_not_taken_for_noise(rows_known):
    table = np.random.default_rng(0).normal(size=(30, 2))
    order = np.argsort(np.abs(table.sum(axis=1) - np.median(table.sum(axis=1))))
    known = table[order[:rows_known]], table[order[:rows_known]].sum(axis=1).round(2)
    options = {"confidence": 0.95, "budget": 60, "known": known, "progress": False}
    result = lq.quantile(lambda x: x.sum(), table, 0.5, **options)
    assert result.lower <= np.sort(table.sum(axis=1))[14] <= result.upper < result.lower + 0.1

    noise = np.random.default_rng(1)
    with pytest.raises(lq.errors.NoiseError):
        lq.quantile(lambda x: x.sum() + 1e-4 * noise.random(), table, 0.5, **options)
