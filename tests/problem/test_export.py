"""Whatever `export` writes comes back whole."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import lipquant_dask as lq
from lipquant_dask.common.text import as_cell, from_cell
from lipquant_dask.problem.matching.known import Model, as_known
from lipquant_dask.storage import journal as journal
from lipquant_dask.storage.tables.known import read_known
from lipquant_dask.ui.cli.export import as_csv

TEXTS = ["# 4", "#", " a", "a", "A", "a  b", "a b", "=x", "'=x", "x;-y", '"', "1,5", "total", "\N{MINUS SIGN}1", "-1"]


def f(x):
    return x[1] + len(x[0]) if x[1] < 0.8 else 1 / 0


def exported(folder, names, texts, responses):
    model = f if responses is None else lambda x: dict.fromkeys(responses, f(x))
    response, path = responses and responses[0], folder / "j.jsonl"
    options = {"confidence": 0.9, "budget": 3 * len(texts), "on_error": "skip", "progress": False}
    law = dict(zip(names, [lq.Choice(texts), stats.uniform()], strict=True))
    result = lq.quantile(model, law, 0.5, response=response, journal=path, **options)
    return result, as_csv(journal.stored(path), {}), Model(names, result.choices, np.full(2, np.nan), response, None)


def assert_whole(known, result):
    good = ~np.isnan(known.columns[result.response])
    np.testing.assert_equal(known.points[good], result.points)
    np.testing.assert_equal({k: y[good] for k, y in known.columns.items()}, result.responses or {None: result.values})
    assert [each for each in known.reasons if each[0]] == [(x.cause, x.message) for x in result.failures]


@pytest.mark.filterwarnings("ignore:The 'float_precision' argument")
@pytest.mark.parametrize(
    ("names", "responses"),
    [
        (("# kind", "value"), None),
        (("failure", "message"), ["value", "failure"]),
        (("=a", "1.5"), ["-b", "=a", "id", "message"]),
        (("E", "e"), ["line\nbreak", " padded ", "Unnamed: x"]),
    ],
)
def test_any_names_and_texts_come_back(tmp_path, names, responses):
    result, table, model = exported(tmp_path, names, TEXTS, responses)
    (tmp_path / "runs.csv").write_text(table, "utf-8-sig")
    assert_whole(as_known(read_known(tmp_path / "runs.csv", None, [], model, ()), model), result)
    assert_whole(as_known(pd.read_csv(io.StringIO(table), float_precision="round_trip"), model), result)


def test_a_choice_that_looks_like_a_comment_is_a_row_of_any_table(tmp_path):
    result, table, model = exported(tmp_path, ("size", "x"), ["# 4", "# 6"], None)
    (tmp_path / "runs.csv").write_text(f"Runs of May\n{table.replace(',', ';')}# 5 was not run\n")
    assert_whole(as_known(read_known(tmp_path / "runs.csv", None, [], model, ()), model), result)


@settings(max_examples=200)
@given(st.text(" \t\n;'\"=-a"))
def test_a_guarded_cell_is_no_formula_and_reads_back(text):
    assert from_cell(as_cell(text)) == text
    assert not any(part.lstrip(' "').startswith(("=", "-")) for part in as_cell(text).replace("\t", ";").split(";"))
