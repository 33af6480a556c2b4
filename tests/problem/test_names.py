"""The law, the model and lipschitz are matched by name, and whatever has two readings is refused."""

import functools
import shutil
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lipquant_dask as lq
from lipquant_dask.ui.study.study import load_study

from ..conftest import DATA, ROOT

ROWS = pd.DataFrame(np.random.default_rng(0).random((9, 3)), columns=list("cab"))
U = stats.uniform()
LAWS = {
    "table": ROWS,
    "joint": lq.Joint(dict.fromkeys("cab", U), np.eye(3)),
    "tuple": namedtuple("Law", "c a b")(U, U, U),
}


def run(f, law, **options):
    usual = {"budget": 5} if "lipschitz" in options else {"confidence": 0.9, "budget": 5}
    return lq.quantile(f, law, 0.9, progress=False, **usual | options)


def g(a, b=0, c=0):
    return a + b + 10 * c


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(
    "f",
    [
        g,
        functools.cache(g),
        lambda a, b, c=0.0: g(a, b, c),
        lambda a=0, b=0, *, c=0: g(a, b, c),
        lambda a, b, **rest: g(a, b, **rest),
        functools.wraps(g)(lambda *arguments, **keywords: g(*arguments, **keywords)),
    ],
)
def test_a_parameter_that_the_law_names_is_given_its_input(f, law):
    result = run(f, LAWS[law])
    assert result.names == ("a", "b", "c")
    assert result.values == pytest.approx(result.points @ [1, 1, 10])


def test_a_certificate_counts_the_input_that_has_a_default():
    result = run(
        lambda a, b, c=0.0: g(a, b, c), ROWS, lipschitz={"a": (1, 1), "b": (1, 1), "c": (10, 10)}, method="envelope"
    )
    assert (result.lower, result.upper) == pytest.approx([g(**ROWS).max()] * 2, rel=1e-4)


@pytest.mark.parametrize(
    ("f", "law", "options", "note"),
    [
        (lambda a, b: a + b, ROWS, {}, "f is not given the distribution's c."),
        (functools.partial(lambda a, b, c: a + b, c=2), ROWS, {}, "f is not given the distribution's c."),
        (lambda Load, b, c: b, ROWS.rename(columns={"a": "load"}), {}, "taken as the same: load as Load."),
        (lambda a, b=0, c=0: a.sum(), [U] * 3, {}, "f was given all the inputs as one array, a."),
        (lambda a, b=2: b * np.sum(a), ROWS[["a", "b"]], {}, "f was given a, b one by one, by name,"),
    ],
)
def test_the_result_says_how_the_inputs_were_matched(f, law, options, note):
    assert any(note in said for said in run(f, law, **options).notes)


UNMATCHED = ROWS.rename(columns={"a": "A_mm", "b": "B_mm", "c": "C_mm"})
DATED = pd.Series([1.0, 2.0, 4.0], pd.date_range("2026-01-01", periods=3))


@pytest.mark.parametrize(
    ("f", "law", "options", "words"),
    [
        (lambda u, v, w: u, ROWS, {}, "lacks the input 'u'"),
        (lambda A, b, c: A, ROWS, {}, "lacks the input 'A'"),
        (lambda a, b, c: a, UNMATCHED.to_records(index=False), {}, "lacks the input 'a'"),
        (lambda a, b, c: a, pd.concat({"x": ROWS}, axis=1), {}, "lacks the input 'a'"),
        (lambda a, b, c: a, ROWS.set_axis([2, 0, 1], axis=1), {}, "lacks the input 'a'"),
        (lambda a, b, c: a, list(ROWS.to_dict("index").values()), {}, "one table of them"),
        (lambda a, b, gap=3: a, ROWS, {}, "its parameter gap keeps its default"),
        (g, ROWS, {"lipschitz": [1, 1, 10]}, "order a, b, c, or c, a, b"),
        (g, dict.fromkeys("cab", U), {"lipschitz": np.array([10, 1, 1])}, "order c, a, b, or a, b, c"),
        (g, dict.fromkeys("cab", U), {"known": (ROWS.values, g(**ROWS))}, "points of known could be in the order"),
        (g, dict.fromkeys("abc", U), {"known": (UNMATCHED, g(**ROWS))}, "lacks the input 'a'"),
        (g, dict.fromkeys("abc", U), {"lipschitz": UNMATCHED.max()}, "lacks the input 'a'"),
        (g, lq.Joint([U] * 3, ROWS.corr()), {}, "Give them as a dict by name"),
        (lambda a, b, c: a, lq.Joint([U] * 3, UNMATCHED.corr()), {}, "Give each one row"),
        (g, {"a": DATED, "b": DATED[::-1]}, {}, "different indexes"),
        (g, dict.fromkeys("ab", U), {"known": {"a": DATED, "b": DATED, "value": DATED[::-1]}}, "different indexes"),
        (g, dict.fromkeys("ab", U), {"known": ({"a": DATED, "b": DATED}, DATED[::-1])}, "different indexes"),
    ],
)
def test_what_has_two_readings_is_refused(f, law, options, words):
    with pytest.raises(ValueError, match=words):
        run(f, law, **options)


def test_rebound_refuses_a_list_that_could_be_in_two_orders(tmp_path):
    run(lambda a, b, c: g(a, b, c), ROWS, lipschitz={"a": 1, "b": 1, "c": 10}).save(tmp_path / "result.json")
    result = lq.Result.load(tmp_path / "result.json")
    for changes in ({"law": ROWS.values}, {"lipschitz": [2, 2, 20]}):
        with pytest.raises(ValueError, match="order a, b, c, or c, a, b"):
            result.rebound(**changes)
    assert result.rebound(law=ROWS, lipschitz=[10, 10, 10]).certified


def test_an_input_of_the_formula_alone_makes_a_second_order():
    law, options = {"strength": stats.uniform(2, 1), "load": U}, {"response": "strength - f", "method": "envelope"}
    with pytest.raises(ValueError, match="order load, strength, or strength, load"):
        run(lambda load: 100 * load, law, lipschitz=[1, 100], **options)
    result = run(lambda load: 100 * load, law, lipschitz={"strength": 1, "load": 100}, **options)
    assert result.lower <= -7.5 <= result.upper and "/dload| <= 100.0, |d(strength - f)/dstrength|" in str(
        result
    ).replace("\n", " ")


@pytest.mark.parametrize("asked", [{"threshold": 5, "response": "P"}, {"event": "P > 5"}, {"event": "P > 5 or T > 9"}])
def test_slopes_by_response_are_not_taken_for_inputs_that_differ_in_case(asked):
    def model(t, p):
        return {"T": 0.02 * p, "P": 7 * t}

    slopes, options = {"T": 0.02, "P": 7}, {"method": "envelope", "budget": 12, "progress": False}
    result = lq.probability(model, {"t": U, "p": U}, lipschitz=slopes, **asked, **options)
    for each in result, result.rebound(lipschitz=slopes):
        assert each.certified and each.lower <= 2 / 7 <= each.upper
        assert (each.lipschitz["P"] if each.formula else each.lipschitz) == 7


def test_a_number_is_no_entry_of_an_array_with_a_like_name():
    options = {"lipschitz": 1, "budget": 9, "progress": False}
    result = lq.probability(lambda x: {"T": np.array([20 + x[0], 30]), "T0": 5.0}, U, "min(T) < 10", **options)
    assert result.upper < 1e-9
    with pytest.raises(ValueError, match="'T' is no array"):
        lq.probability(lambda x: {"T": 20 + x[0], "T0": 5.0}, U, "min(T) < 10", **options)


def test_an_input_may_be_named_as_the_models_number_in_capitals():
    options = {"lipschitz": 1, "f_error": 1e-3, "budget": 12, "progress": False}
    result = lq.probability(lambda F: F, {"F": U}, "f > 0.5", **options)
    again = result.rebound(threshold=0.4)
    assert result.lower <= 0.5 <= result.upper and again.lower <= 0.6 <= again.upper and again.f_error == 1e-3


@pytest.mark.parametrize(("slip", "advice"), [(" OR ", "in lower case"), (" or sag > 14,5 or ", "decimal point")])
def test_a_slip_in_an_event_is_not_blamed_on_the_model(tmp_path, slip, advice):
    study, starter = tmp_path / "study.toml", ROOT / "lipquant_dask/ui/starter" / "rare"
    shutil.copy(starter / "model.py", tmp_path)
    study.write_text((starter / "study.toml").read_text().replace("strength or ", f"strength{slip}"))
    with pytest.raises(ValueError, match=f"line 6: .*{advice}"):
        load_study(study, {})


@pytest.mark.parametrize(
    "slopes",
    [
        pd.Series({"x2": 5, "x1": 1}),
        {"x2": 5, "x1": 1},
        pd.DataFrame({"x2": [-5, 5], "x1": [-1, 1]}, ["least", "most"]),
    ],
)
def test_inputs_with_no_names_are_x1_and_x2(slopes):
    assert np.abs(run(np.sum, [U] * 2, lipschitz=slopes).lipschitz).reshape(2, -1)[:, 0].tolist() == [1, 5]


@pytest.mark.parametrize(
    ("f", "law", "options"),
    [
        (lambda E, e: E + e, ROWS.rename(columns={"a": "E"}), {}),
        (lambda E, e: E + e, [U] * 2, {"lipschitz": {"E": 1, "x": 1}}),
        (lambda E, e: E + e, [U] * 2, {"known": {"E": [0.5], "value": [1]}}),
        (lambda a, b: a, ROWS.rename(columns={"a": 0}), {}),
    ],
)
def test_no_label_serves_two_inputs(f, law, options):
    with pytest.raises(ValueError, match=r"(lacks|no column for) the input"):
        run(f, law, **options)


def test_a_journal_is_not_of_the_same_f_given_other_parameters(tmp_path):
    run(g, {"a": U, "b": U}, journal=tmp_path / "j.jsonl")
    with pytest.raises(ValueError, match=r"was given \(a, b\), and is now given \(a, c\)"):
        run(g, {"a": U, "c": U}, journal=tmp_path / "j.jsonl")


@pytest.mark.parametrize("name", ["whole_point", "wrapped"])
def test_values_that_an_earlier_release_misread_are_not_used(tmp_path, monkeypatch, name):
    shutil.copytree(DATA / "misread", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    exec((tmp_path / "runs.py").read_text(), runs := {"__name__": "runs"})
    with pytest.raises(ValueError, match="The journal is of another model"):
        runs[name]()


def test_a_plain_reading_has_no_note():
    for f, law in [
        (functools.cache(g), dict.fromkeys("abc", U)),
        (lambda c, a, b: a, ROWS),
        (np.sum, ROWS),
        (lambda x: x[0], [U] * 3),
    ]:
        assert run(f, law, lipschitz=[10, 10, 10]).notes == ()


@pytest.mark.parametrize("f", [lambda a: a.max(), lambda a, **rest: a.max()])
def test_a_parameter_that_could_be_one_input_or_all_is_refused(f):
    with pytest.raises(ValueError, match="could be that one input, or an array of all"):
        lq.quantile(f, ROWS, 0.5, lipschitz=1, budget=9)
