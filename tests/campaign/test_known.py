"""Earlier runs, as people have them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lipquant_dask as lq
from lipquant_dask.ui.study.study import load_study

from ..conftest import lipquant, strict_json

SQUARE = {"a": stats.uniform(), "b": stats.uniform()}
POINTS = np.random.default_rng(0).random((12, 2))
RUNS = pd.DataFrame({"run": range(12), "b": POINTS[:, 1], "a": POINTS[:, 0], "total": POINTS.sum(axis=1)})
RUNS["gap"] = RUNS.a - RUNS.b


def both(a, b):
    return {"total": a + b, "gap": a - b}


def run(f=both, **options):
    given = {"lipschitz": [1, 1], "method": "envelope", "budget": 12, "response": "total", "progress": False}
    return lq.quantile(f, SQUARE, 0.5, **given | options)


def steep(**options):
    points = np.array([100.900413, 100.900687])
    known = [[float(f"{x:g}") for x in column] for column in (points, 1000 * (points - 100))]
    given = {"known": known, "method": "envelope", "budget": 2, "progress": False}
    return lq.quantile(lambda x: 1000 * (x[0] - 100), stats.uniform(100, 1), 0.9002, **given | options)


@pytest.mark.parametrize("same_model", [False, True])
def test_points_with_few_digits_are_allowed_for_or_refused(same_model):
    result = steep(lipschitz=[(999, 1001)], same_model=same_model)
    assert result.certified and 898 < result.lower <= 900.2 <= result.upper < 902
    with pytest.raises(ValueError, match="may have been rounded"):
        steep(lipschitz="increasing", same_model=same_model)
    with pytest.raises(ValueError, match="may have been rounded"):
        result.rebound(lipschitz="increasing")


def test_a_stated_f_error_is_for_the_points_as_they_are_given():
    with pytest.raises(ValueError, match="known is not of this f"):
        steep(lipschitz="increasing", f_error=1e-3)


def test_points_with_few_places_are_allowed_for():
    x = np.random.default_rng(0).random(8)
    known = x.round(2), x
    result = lq.quantile(np.sum, stats.uniform(), 0.5, lipschitz=[(1, 1)], known=known, method="envelope", budget=8)
    assert 0.48 < result.lower <= 0.5 <= result.upper < 0.52


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"known": (POINTS, RUNS.gap.to_numpy())}, "known is not of this f"),
        ({"known": (POINTS, 1.001 * RUNS.total), "lipschitz": None}, "known is not of this f"),
        ({"known": RUNS.assign(gap=-RUNS.gap)}, "it has gap = "),
        ({"known": RUNS.drop(columns="total")}, "none is named as the response 'total'"),
        ({"known": RUNS.drop(columns="a")}, "no column for the input 'a'"),
        ({"known": RUNS.assign(total=np.inf)}, "infinity"),
        ({"known": RUNS, "response": None}, "Name it 'value'"),
    ],
)
def test_values_of_another_f_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)


def test_a_series_named_as_another_response_is_refused_with_no_call():
    model = lq.Command(["false", "{{a}}{{b}}"], ["a", "b"], json_key=["total", "gap"])
    with pytest.raises(ValueError, match="named 'gap'"):
        run(model, known=(RUNS[["a", "b"]], RUNS.gap), same_model=True)


def test_the_check_is_made_once_for_a_journal_and_refuses_if_f_fails(tmp_path):
    def counted(a, b):
        with (tmp_path / "calls").open("a") as log:
            log.write(".")
        return both(a, b)

    for _ in range(2):
        assert run(counted, known=RUNS, journal=tmp_path / "j.jsonl").notes == ()
    assert (tmp_path / "calls").read_text() == "..."
    with pytest.raises(ValueError, match="nothing shows that the rows are its own"):
        run(lambda a, b: 1 / 0, known=RUNS)


def test_a_frame_gives_several_responses_and_failed_calls():
    runs = RUNS.astype({"total": "Float64"})
    runs.loc[3, "total"] = None
    result = run(known=runs)
    assert (result.new_calls, result.calls, [each.point for each in result.failures]) == (0, 12, [tuple(POINTS[3])])
    gap = result.rebound(response="gap", lipschitz=[1, 1])
    assert len(gap.known_rows) >= 11 and len(gap.values) == 12 and gap.lower <= 0 <= gap.upper
    assert not run(known=runs, retry_failed=True).failures


def test_a_failed_row_among_known_draws_counts_as_the_worst_case(tmp_path):
    x = np.random.default_rng(0).random(59)
    options = {"confidence": 0.95, "side": "upper", "budget": 59, "known_drawn": True, "progress": False}
    assert lq.quantile(np.sum, stats.uniform(), 0.95, known=(x, x), **options).upper == pytest.approx(x.max())
    for _ in range(2):
        known = x, np.where(x == x.min(), np.nan, x)
        assert (
            lq.quantile(np.sum, stats.uniform(), 0.95, known=known, journal=tmp_path / "j", **options).upper == np.inf
        )


STUDY = """
alpha = 0.5
budget = 30
confidence = 0.8
on_error = "skip"
response = "total"
model = "earlier_model.py:f"
[inputs.a]
law = "uniform"
low = 0
high = 1
[inputs.k]
value = 2
[inputs.wood]
law = "choice"
values = ["-oak, red", "ash", "total"]
"""
MODEL = """
def f(a, k, wood):
    if a > 0.9:
        raise RuntimeError('=no, "never"')
    return {"total": k * a + len(wood), "gap": a if a > 0.2 else float("nan")}
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(__import__("sys").modules, "earlier_model", raising=False)
    (tmp_path / "earlier_model.py").write_text(MODEL)
    (tmp_path / "study.toml").write_text(STUDY)
    (tmp_path / "again.toml").write_text('known = "runs.csv"' + STUDY)
    return tmp_path


def test_a_table_of_runs_is_read_as_samples_are(folder):
    (folder / "runs.csv").write_text(
        "Runs of May\nid;Wood;A;total;note\n1;ASH;0,5;4;ok\n2;ash;0,95;;\n3;ash;0,25;#N/A;\n"
    )
    study = load_study(folder / "again.toml", {})
    points, values = study.job.known.arrays()
    assert points[:, :2].tolist() == [[0.5, 2], [0.95, 2], [0.25, 2]] and np.array_equal(
        values, [4, np.nan, np.nan], True
    )
    assert "runs.csv: 3 rows are used, below the header in line 2." in study.inputs.account
    for table, message in [
        ("a,wood,total\n0.5,elm,4\n", "line 2, column 'wood': 'elm' is none of"),
        ("a,wood,total\n,ash,4\n", "line 2, column 'a'"),
        ("a,wood,total\n0.5,ash,oops\n", "line 2, column 'total'"),
        ("a,wood,stress\n0.5,ash,4\n", "none is named as the response"),
        ("id,a,wood,total\nx,0.5,ash,4\ny,0.25,ash,3.5\n,0.75,ash,7.5\n", "line 4 is set apart"),
    ]:
        (folder / "runs.csv").write_text(table)
        with pytest.raises(ValueError, match=message):
            load_study(folder / "again.toml", {})


@pytest.mark.slow
def test_what_export_writes_comes_back_unchanged(folder):
    lipquant("run", "--save", "first.json", cwd=folder)
    lipquant("export", "-o", "runs.csv", cwd=folder)
    assert "Run the study first" in lipquant("report", "again.toml", cwd=folder, code=2).stderr
    assert (
        strict_json(lipquant("run", "again.toml", "--json", "--save", "again.json", cwd=folder).stdout)["new_calls"]
        == 0
    )
    first, again = (lq.Result.load(folder / f"{name}.json") for name in ("first", "again"))
    np.testing.assert_equal((again.points, again.responses), (first.points, first.responses))
    assert first.failures and [(x.point, x.cause, x.message) for x in first.failures] == [
        (x.point, x.cause, x.message) for x in again.failures
    ]
    assert "30 rows are used" in (lipquant("report", "again.toml", cwd=folder) and (folder / "again.html").read_text())
    assert "finished" in lipquant("status", "again.toml", cwd=folder).stdout


def squares(x, y, **options):
    given = {"known": (x, y), "lipschitz": [(0, 2)], "method": "envelope", "budget": len(x), "progress": False}
    return lq.quantile(lambda x: x[0] ** 2, stats.uniform(), 0.89, **given | options)


def test_rounded_points_that_fill_their_grid_are_no_design():
    x = np.array([0.21, 0.32, 0.44, 0.53, 0.57, 0.68, 0.76, 0.86])
    result = squares(x.round(1), x * x)
    assert result.lower <= 0.89**2 <= result.upper


def test_short_rows_among_long_ones_are_judged_apart():
    x = (np.arange(20) + np.random.default_rng(0).random(20)) / 20
    y = x * x
    x[::2], y[::2] = x[::2].round(2), y[::2].round(2)
    result = squares(x, y)
    assert result.lower <= 0.89**2 <= result.upper
    with pytest.raises(ValueError, match="not of this f"):
        squares(np.append(x[1::2], 0.9), np.append(y[1::2], 0.80120401))


def test_whole_numbers_among_known_draws_are_not_taken_for_counts():
    x = np.random.default_rng(0).random(100)
    options = {"known": (x, (100 + 3 * x).round()), "known_drawn": True, "confidence": 0.95, "budget": 100}
    result = lq.quantile(lambda x: 100 + 3 * x[0], stats.uniform(), 0.7, **options)
    assert result.lower <= 102.1 <= result.upper


def test_known_draws_must_have_the_laws_correlation():
    x, law = np.random.default_rng(0).normal(size=(100, 2)), lq.Joint([stats.norm()] * 2, [[1, -0.9], [-0.9, 1]])
    with pytest.raises(ValueError, match="do not have its correlation"):
        lq.quantile(np.sum, law, 0.9, known=(x, x.sum(axis=1)), known_drawn=True, confidence=0.95, budget=100)


@pytest.mark.parametrize("exact_rows", [0, 300])
def test_the_values_of_a_table_are_right_only_to_their_last_digit(tmp_path, exact_rows):
    x = 10 * np.random.default_rng(0).random((1_000, 3))
    y = 1 + x[:, 0] / 200
    y[exact_rows:] = y[exact_rows:].round(2)
    options = {"confidence": 0.95, "budget": 1_000, "journal": tmp_path / "j.jsonl", "progress": False}
    known = {"known": (x if exact_rows else x.round(2), y), "known_drawn": True}
    for given in (known, {"budget": 1}):  # The second time the rows come from the journal.
        result = lq.quantile(lambda x: 1 + x[0] / 200, [stats.uniform(0, 10)] * 3, 0.86, **options | given)
        assert result.known_drawn == 1_000 and 1.02 < result.lower <= 1.043 <= result.upper < 1.07


@pytest.mark.parametrize("same_model", [False, True])
def test_a_few_rounded_rows_are_no_design(same_model):
    x = np.array([0.26, 0.94])
    result = squares(x.round(1), (x * x).round(2), same_model=same_model)
    assert result.lower <= 0.89**2 <= result.upper and result.notes == ()


def test_the_result_says_where_round_points_are_taken_as_meant():
    x = np.array([0.3, 0.9])
    result = lq.quantile(
        lambda x: x[0] / 7, stats.uniform(), 0.5, lipschitz=1, known=(x, x / 7), budget=2, method="envelope"
    )
    assert "round numbers" in result.notes[0] and "2 of the values are from known" in " ".join(str(result).split())


def test_under_signs_a_few_rows_that_are_short_throughout_are_refused_unless_they_are_round():
    x = np.array([0.125, 0.75])
    assert squares(x, (x * x).round(2), lipschitz="increasing").notes
    with pytest.raises(ValueError, match="may have been rounded"):
        squares(x + 0.006, (x * x).round(2), lipschitz="increasing")


def test_one_rounded_value_among_long_ones_is_not_taken_as_exact():
    points = np.linspace(0.01, 0.97, 40) ** 1.1
    values = 10 + np.sin(points)
    values[20] = round(values[20], 1)
    options = {"lipschitz": [(0, 1)], "method": "envelope", "budget": 3, "known": (points[:, None], values)}
    with pytest.raises(ValueError, match=r"known is not of this f: .* it has 10\.5,"):
        lq.quantile(lambda x: 10 + np.sin(x[0]), [stats.uniform()], 0.9, progress=False, **options)
    with pytest.raises(ValueError, match=r"10\.5 has fewer digits than the others"):
        lq.Campaign([stats.uniform()], alpha=0.9, **options)
    assert lq.Campaign([stats.uniform()], alpha=0.9, f_error=0.05, **options).result().certified


@pytest.mark.parametrize("value", ['"s"', '"2 * s"'])
def test_a_constant_that_a_parameter_sets_needs_a_column(tmp_path, value):
    inputs = f'[inputs.load]\nlaw = "uniform"\nlow = 0\nhigh = 1\n[inputs.size]\nvalue = {value}\n'
    head = 'known = "runs.csv"\nthreshold = 0.7\nbudget = 9\n[parameters.s]\nvalue = 2\nrange = [1, 2]\n'
    (tmp_path / "study.toml").write_text(head + inputs)
    (tmp_path / "runs.csv").write_text("load,value\n0.25,0.125\n0.75,0.375\n")
    with pytest.raises(ValueError, match="no column is named 'size'"):
        load_study(tmp_path / "study.toml", {}, needs_a_model=False).job  # noqa: B018
