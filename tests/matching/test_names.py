"""The law, the model and lipschitz are matched by name, and a reading that was not the only one is on the result."""

import functools
import shutil
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lipquant_dask as lq

from ..conftest import DATA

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
        (lambda a, b: a + b, ROWS, {}, "f is not given the law's c."),
        (functools.partial(lambda a, b, c: a + b, c=2), ROWS, {}, "f is not given the law's c."),
        (lambda u, v, w: u, ROWS, {}, "The law's c, a, b were taken, in that order, as u, v, w."),
        (lambda A, b, c: A, ROWS, {}, "taken as the same: a as A."),
        (lambda a, b=0, c=0: a.sum(), [U] * 3, {}, "f was given all the inputs as one array, a."),
        (lambda a, **rest: a.max(), ROWS, {}, "f was given all the inputs as one array, a."),
        (lambda a, b=2: b * np.sum(a), ROWS[["a", "b"]], {}, "f was given a, b one by one, by name,"),
        (g, ROWS, {"lipschitz": [1, 1, 10]}, "lipschitz were taken in the order a, b, c."),
        (g, dict.fromkeys("cab", U), {"lipschitz": [10, 1, 1]}, "lipschitz were taken in the order c, a, b."),
        (g, dict.fromkeys("cab", U), {"known": (ROWS.values, g(**ROWS))}, "known were taken in the order c, a, b."),
        (g, lq.Joint([U] * 3, ROWS.corr()), {}, "marginals were taken in the order a, b, c,"),
        (np.sum, lq.Joint([U, stats.poisson(1)], [[1, 0.5], [0.5, 1]]), {}, "correlations of x2 weaker than stated"),
    ],
)
def test_a_reading_that_was_not_the_only_one_is_on_the_result(f, law, options, note):
    assert any(note in said for said in run(f, law, **options).notes)


def test_rebound_says_in_which_order_it_took_a_list():
    result = run(lambda a, b, c: g(a, b, c), ROWS, lipschitz=[1, 1, 10])
    assert "law was taken in the order a, b, c." in (by_order := result.rebound(law=ROWS.values[:, [1, 2, 0]])).notes[1]
    assert by_order.rebound(law=ROWS).notes == result.notes
    assert result.rebound(lipschitz={"c": 10, "a": 1, "b": 1}).notes == ()
    assert result.rebound(lipschitz=[2, 2, 20]).notes == result.notes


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
