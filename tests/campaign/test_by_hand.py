"""Ask and tell, from Python and through files."""

import csv
import io
import json
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from scipy import stats

import lipquant_dask as lq
from lipquant_dask.campaign.campaign import Campaign, Reading
from lipquant_dask.campaign.inquiry import Inquiry
from lipquant_dask.common.arrays import points_from_keys
from lipquant_dask.common.options import Options
from lipquant_dask.methods.registry import METHODS
from lipquant_dask.models.calls.call import call
from lipquant_dask.problem.accuracy import Accuracy
from lipquant_dask.problem.problem import Problem
from lipquant_dask.problem.questions import Quantile
from lipquant_dask.problem.table import CallTable
from lipquant_dask.storage.journal import salvage, stored
from lipquant_dask.storage.several import Several
from lipquant_dask.ui.cli import by_hand, local
from lipquant_dask.ui.cli.arguments import parser
from lipquant_dask.ui.cli.export import as_csv

from ..conftest import lines_of, lipquant

SQUARE, SUM = {"a": stats.uniform(), "b": stats.uniform()}, stats.triang(0.5, 0, 2)


def f(a, b):
    return a + b


def finish(campaign, f=f, n=16):
    while points := campaign.ask(n):
        assert len(points) <= n
        campaign.tell(points, [f(**point) for point in points])
    return campaign.result()


def test_the_level_method_gives_what_a_run_gives():
    options = {"lipschitz": [1, 1], "tol": 0.02}
    told, run = (
        finish(lq.Campaign(SQUARE, alpha=0.99, **options)),
        lq.quantile(f, SQUARE, 0.99, progress=False, **options),
    )
    assert (told.status, told.calls, told.new_calls, told.history) == ("tol", run.calls, run.calls, run.history)
    assert told.certified and told.lower <= SUM.ppf(0.99) <= told.upper


@pytest.mark.parametrize(
    ("options", "truth"),
    [
        ({"alpha": 0.9, "budget": 100}, SUM.ppf(0.9)),
        ({"alpha": 0.9, "lipschitz": 1.5, "budget": 100}, SUM.ppf(0.9)),
        ({"threshold": 1.5, "lipschitz": "increasing", "budget": 20}, 0.125),
        ({"event": "f > 1.5 or f < 0.5", "lipschitz": {"f": 1.5}, "budget": 20}, 0.25),
        ({"shortfall": 0.875, "lipschitz": [1, 1], "budget": 20}, 5 / 3),
        ({"threshold": 1.5, "confidence": 0.99, "at_most": 0.6}, 0.125),
        ({"alpha": 0.6, "confidence": 0.99, "budget": 40}, SUM.ppf(0.6)),
        ({"threshold": 1.5, "method": "kriging", "budget": 20}, 0.125),
    ],
    ids=str,
)
def test_a_new_process_goes_on_whatever_part_was_told(tmp_path, options, truth):
    reopened, rng, called = (
        partial(lq.Campaign, SQUARE, journal=tmp_path / "j.jsonl", **options),
        np.random.default_rng(0),
        [],
    )
    assert reopened().result().status == "unfinished"
    while True:
        campaign = reopened()
        try:
            if not campaign.ask(12):
                break
        except lq.PendingError:
            assert campaign.pending
        some = list(rng.permutation(reopened().pending))[:9]
        campaign.tell(some, [f(**point) for point in some])
        called += some
    result = reopened().result()
    assert result.status != "unfinished" and result.lower <= truth <= result.upper < result.lower + 1.3
    assert len({tuple(point.values()) for point in called}) == len(called) <= options.get("budget", 100)


def test_waiting_does_not_look_like_the_end():
    campaign = lq.Campaign(SQUARE, alpha=0.9, lipschitz=2, budget=9)
    (centre,) = campaign.ask(5)
    with pytest.raises(lq.PendingError, match="the 1 that are pending"):
        campaign.ask(5)
    campaign.tell([centre], [1])
    assert [len(campaign.ask(5)), len(campaign.ask(5)), len(campaign.pending)] == [5, 3, 8]


def test_telling_the_low_values_first_gives_no_false_verdict():
    campaign = lq.Campaign(SQUARE, threshold=1, confidence=0.95, at_most=0.2, budget=200)
    low = [point for point in campaign.ask(200) if f(**point) <= 1]
    campaign.tell(low, [f(**point) for point in low])
    assert len(low) > 60 and campaign.result().verdict == "undecided" and campaign.result().upper > 0.5
    campaign.tell(rest := campaign.pending, [f(**point) for point in rest])
    assert campaign.result().verdict == "fails"


@pytest.mark.parametrize(
    ("change", "value", "message"),
    [
        ({"a": 0.123}, 1.0, "never asked for"),
        ({}, "1.0", "not one number"),
        ({}, True, "Give 1 or 0"),
        ({}, {"x": 1.0, "y": 2.0}, "Say which"),
        ({"a": 0.5, "b": 0.5}, 1.01, "1.0 was told for that point before"),
        ({"a": 0.5, "b": 0.5}, None, "is a failure, but 1.0"),
    ],
)
def test_a_refused_call_loses_nothing(tmp_path, change, value, message):
    campaign = lq.Campaign(SQUARE, alpha=0.9, lipschitz=2, budget=9, journal=tmp_path / "j.jsonl")
    campaign.tell(campaign.ask(), [1.0])
    points, before = campaign.ask(8), lines_of(tmp_path / "j.jsonl")
    with pytest.raises(ValueError, match=message):
        campaign.tell([points[0], points[1] | change], [f(**points[0]), value])
    assert (lines_of(tmp_path / "j.jsonl"), campaign.pending) == (before, points)
    campaign.tell([*points, {"a": 0.5, "b": 0.5}], [*(f(**point) for point in points), 1.0])
    assert (campaign.ask(), campaign.result().calls) == ([], 9)


@pytest.mark.parametrize("failure", [None, np.nan, RuntimeError("diverged")])
def test_a_failed_call_stays_pending_or_counts(failure):
    campaign = lq.Campaign(SQUARE, alpha=0.9, lipschitz=2, budget=9)
    with pytest.raises(lq.EvaluationError) as caught:
        campaign.tell(points := campaign.ask(), [failure])
    assert isinstance(caught.value.partial, lq.Result) and campaign.pending == points
    campaign.tell(points, [1.0])
    assert not finish(campaign).failures
    counting = lq.Campaign(SQUARE, threshold=5, confidence=0.99, budget=48, on_error="count")
    result = finish(counting, lambda a, b: failure if a > 0.5 else b, n=48)
    assert 0.2 < result.lower <= 0.5 <= result.upper


def test_texts_integers_responses_and_inputs_of_the_event():
    law = {"steel": lq.Choice(["a", "=b"]), "n": lq.Choice([1, 2]), "strength": stats.uniform(0, 4)}
    options = {"event": "stress > strength", "inputs": ["steel", "n"], "confidence": 0.99, "budget": 60}

    def model(steel, n):
        assert type(n) is int
        return {"stress": n * {"a": 1, "=b": 2}[steel], "sag": 0.0}

    result = finish(lq.Campaign(law, **options), model)
    assert result.calls == 4 and result.repeats and result.lower <= 9 / 16 <= result.upper < result.lower + 0.5
    noise = np.random.default_rng(0)
    with pytest.raises(ValueError, match="does not repeat"):
        finish(lq.Campaign(law, **options), lambda steel, n: {"stress": noise.random()})


def test_values_that_refute_the_slopes_are_kept(tmp_path):
    options = {"alpha": 0.9, "budget": 9, "journal": tmp_path / "j.jsonl"}
    with pytest.raises(lq.LipschitzError):
        finish(campaign := lq.Campaign(SQUARE, lipschitz=0.1, **options))
    assert (campaign.result().status, campaign.result().calls) == ("refuted", 9)
    assert lq.Campaign(SQUARE, lipschitz=2, **options).ask() == []


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ({"y": [1.0, 2.0, 3.0]}, "3 at another"),
        ({"y": [-1.0, -2.0]}, "no finite value"),
        ({"y": [1.0, 2.0], "a": 1.0}, "both an input"),
    ],
)
def test_a_value_that_the_formula_cannot_use_is_refused_before_it_is_stored(value, message):
    campaign = lq.Campaign(SQUARE, event="sqrt(max(y)) > a", confidence=0.9, budget=3)
    first, *others = campaign.ask(3)
    campaign.tell([first], [{"y": [1.0, 2.0]}])
    with pytest.raises(ValueError, match=message):
        campaign.tell(others[:1], [value])
    campaign.tell(others, [{"y": [1.0, 2.0]}] * 2)
    assert campaign.result().status == "budget"


def test_failures_alone_give_no_verdict(tmp_path):
    options = {"threshold": 1.5, "confidence": 0.95, "at_most": 0.2, "on_error": "count", "budget": 32}
    campaign = lq.Campaign(SQUARE, journal=tmp_path / "j.jsonl", **options)
    with pytest.raises(lq.EvaluationError, match="all failed"):
        campaign.tell(campaign.ask(16), [None] * 16)
    assert lq.Campaign(SQUARE, journal=tmp_path / "j.jsonl", **options).result().verdict == "undecided"
    campaign.tell(campaign.ask(), [1.0])
    assert campaign.result().verdict == "fails"


def test_pending_points_outlast_a_change_of_model_but_not_of_law(tmp_path):
    options = {"alpha": 0.5, "confidence": 0.9, "budget": 5, "journal": tmp_path / "j.jsonl"}
    points = lq.Campaign(SQUARE, **options).ask(5)
    with pytest.raises(ValueError, match="another model"):
        lq.Campaign({"c": SQUARE["a"], "b": SQUARE["b"]}, **options)
    assert lq.Campaign(SQUARE, **options).pending == points
    assert len(lq.Campaign(SQUARE | {"a": stats.norm()}, **options).ask(5)) == 5


def test_f_is_seen_to_repeat_three_times_even_one_point_at_a_time(tmp_path):
    options, called = {"threshold": 0.5, "confidence": 0.9, "budget": 20, "journal": tmp_path / "j.jsonl"}, []

    def model(a):
        called.append(a)
        return None if len(called) == 4 else a + 0.1

    campaign = lq.Campaign(law := {"a": stats.randint(0, 2)}, **options)
    while points := campaign.pending or campaign.ask():
        campaign.tell(points, [model(**point) for point in points])
    assert len(called) == 2 + 3 + 1 and lq.Campaign(law, **options).result().status == "exhausted"


def test_threads_may_share_a_campaign(tmp_path):
    campaign = lq.Campaign(SQUARE, threshold=1.5, confidence=0.99, budget=32, journal=tmp_path / "j.jsonl")

    def one_call(_):
        campaign.tell(points := campaign.ask(), [f(**points[0])])

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(one_call, range(32)))
    assert (campaign.result().status, campaign.result().calls) == ("budget", 32)
    with pytest.raises(TypeError, match="list of values"):
        campaign.tell([{}], {1.0})


def test_two_problems_share_one_table_and_one_batch():
    table, options, batches = CallTable(2), Options(tol=0.05, method="levels"), []
    problems = [Problem(Quantile(alpha), list(SQUARE.values()), 1.5, Accuracy()) for alpha in (0.5, 0.6)]
    campaign = Campaign(
        table,
        [Inquiry(each, METHODS["levels"], options, table) for each in problems],
        [Reading(("a", "b"))] * len(problems),
        Several,
    )
    while keys := campaign.advance(1, None):
        campaign.record(keys, [call(lambda x: x.sum(axis=1), points_from_keys(keys, 2), True, None)])
        batches.append(keys)
    results = campaign.final_results()
    assert all(each.lower <= SUM.ppf(each.alpha) <= each.upper <= each.lower + 0.05 for each in results)
    assert len(batches) == len(results[0].history) and sum(map(len, batches)) == len(table.values)
    assert len(table.values) < sum(each.history[-1].calls for each in results)
    with pytest.raises(AttributeError, match="never changes"):
        pickle.loads(pickle.dumps(problems[0])).domain = None


INPUTS = "".join(f'[inputs.{name}]\nlaw = "uniform"\nlow = 0\nhigh = 1\n' for name in SQUARE)


class Desk:
    """A study with no model, and the files that pass between it and a spreadsheet."""

    def __init__(self, folder, keys):
        self.study, self.path = folder / "study.toml", folder / "points.csv"
        self.study.write_text(keys + "\n" + INPUTS)

    def command(self, *words):
        args = parser().parse_args([words[0], str(self.study), *map(str, words[1:])])
        getattr(by_hand if words[0] in ("ask", "tell") else local, words[0])(args, out := io.StringIO())
        return out.getvalue()

    def ask(self, *flags):
        self.path.unlink(missing_ok=True)
        self.command("ask", "-o", self.path, *flags)
        return list(csv.DictReader(io.StringIO(self.path.read_text()))) if self.path.exists() else []

    def tell(self, rows, delimiter=",", decimal=".", encoding="utf-8"):
        with self.path.open("w", encoding=encoding, newline="") as file:
            cells = [list(rows[0]), *([str(x).replace(".", decimal) for x in row.values()] for row in rows)]
            csv.writer(file, delimiter=delimiter).writerows(cells)
        return self.command("tell", self.path)

    def result(self):
        args = parser().parse_args(["ask", str(self.study)])
        return lq.Result(**vars(by_hand.study_of(args).job.replay()))


def solved(row, places=17, column="value", f=f):
    a, b = (round(float(row[name]), places) for name in SQUARE)
    return row | {"a": a, "b": b, column: repr(f(a, b) + 1e-9 / 3)}


@pytest.mark.parametrize("saved_as", [(",", ".", "utf-8-sig"), (";", ",", "cp1252"), ("\t", ".", "utf-16")])
def test_a_spreadsheet_may_sort_round_and_convert_the_file(tmp_path, saved_as):
    desk = Desk(tmp_path, "alpha = 0.9\nlipschitz = [1, 1]\ntol = 0.1")
    while rows := desk.ask("-n", 500):
        desk.tell(sorted((solved(row, 4) | {"note": "café"} for row in rows), key=lambda row: row["value"]), *saved_as)
    result = desk.result()
    assert result.certified and result.lower <= SUM.ppf(0.9) <= result.upper <= result.lower + 0.1
    assert "either point" in " ".join(result.notes)


@pytest.mark.parametrize("question", ["threshold = 1.002", 'event = "2 * f > 2.004"'])
@pytest.mark.parametrize("f_error", ["", "f_error = 0"])
def test_the_bounds_allow_for_a_solver_that_ran_at_the_rounded_inputs(tmp_path, question, f_error):
    """The slopes are exact, so one call would decide all, and its rounding shifts the answer."""
    desk = Desk(tmp_path, f'{question}\nmethod = "envelope"\nbudget = 1\n{f_error}')
    desk.study.write_text(desk.study.read_text().replace("high = 1", "high = 1.008\nlipschitz = [1, 1]"))
    desk.tell([solved(row, 2) for row in desk.ask()])
    result, truth = desk.result(), stats.triang(0.5, 0, 2.016).sf(1.002)
    result.save(tmp_path / "result.json")
    for each in (result, lq.Result.load(tmp_path / "result.json").rebound()):
        assert each.lower <= truth <= each.upper < each.lower + 0.05
    with pytest.raises(ValueError, match="signs cannot allow"):
        result.rebound(lipschitz={"f": "increasing"})


def test_each_file_has_its_own_precision(tmp_path):
    desk = Desk(tmp_path, 'threshold = 1\nmethod = "envelope"\nlipschitz = [[1, 1], [1, 1]]\nbudget = 8')
    desk.tell([solved(row) for row in desk.ask("-n", 6)])
    desk.tell([row | {"value": f"{float(solved(row)['value']) + 0.004:.2f}"} for row in desk.ask()])
    assert desk.result().certified and desk.result().lower <= 0.5 <= desk.result().upper


def test_signs_survive_a_spreadsheet_but_not_coarser_rounding(tmp_path):
    desk = Desk(tmp_path, 'threshold = 1.5\nlipschitz = "increasing"\nbudget = 8')
    rows = desk.ask()
    with pytest.raises(ValueError, match="Signs of slopes cannot"):
        desk.tell([solved(row, 2) for row in rows])
    desk.tell([solved(row) | {name: f"{float(row[name]):.6g}" for name in SQUARE} for row in rows])
    assert desk.result().lower <= 0.125 <= desk.result().upper


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"id": 99}, "line 3 of .* was never asked for"),
        ({"id": 1}, "more than rounding"),
        ({"a": 0.0123}, "more than rounding"),
        ({"stress": "#N/A"}, "not a number"),
        ({"sag": ""}, "sag is empty"),
        ({"failure": "diverged"}, "both its values and a failure"),
        ({"failure": "no", "stress": "", "sag": ""}, "no reason for a failure"),
    ],
)
def test_a_bad_row_is_named_and_the_file_can_be_told_once_fixed(tmp_path, change, message):
    desk = Desk(tmp_path, 'event = "stress > 1.5 or sag > 0.9"\nconfidence = 0.9\nbudget = 16\non_error = "count"')
    rows = [solved(solved(row, column="stress"), column="sag", f=min) for row in desk.ask()]
    with pytest.raises(ValueError, match=message):
        desk.tell([rows[0], rows[1] | change, *rows[2:]])
    rows[5] |= {"sag": "", "failure": "the gauge broke"}
    assert "Stored 6 call(s). 10 row(s) are empty. 10 point(s) are pending" in desk.tell(
        [*rows[:6], *(row | {"stress": "", "sag": ""} for row in rows[6:])]
    )
    assert [row["id"] for row in desk.ask("--pending")] == [row["id"] for row in rows[6:]]
    assert "Stored 10 call(s). 6 row(s) were told before" in desk.tell(rows)
    with pytest.raises(ValueError, match="was told for that point before"):
        desk.tell([rows[0] | {"stress": 0.01}])
    (failure,) = desk.result().failures
    assert (failure.side, failure.message) == (1, "the gauge broke")


def test_every_entry_of_an_array_has_its_column(tmp_path):
    keys = 'event = "max(y) > 0.9"\nconfidence = 0.9\nbudget = 4'
    with pytest.raises(ValueError, match="column for each entry of y"):
        Desk(tmp_path, keys).ask()
    desk = Desk(tmp_path, keys + '\n[model]\nresponses = ["y[0]", "y[1]"]')
    rows = [row | {"y[0]": 0.11, "y[1]": 0.99} for row in desk.ask()]
    with pytest.raises(ValueError, match=r"no column 'y\[1\]'"):
        desk.tell([{name.replace("y[1]", "y_1"): x for name, x in row.items()} for row in rows])
    desk.tell(rows)
    assert desk.result().lower > 0.4


def test_a_response_with_another_decimal_mark_than_the_inputs_is_refused(tmp_path):
    desk = Desk(tmp_path, "threshold = 2\nconfidence = 0.9\nbudget = 4")
    with pytest.raises(ValueError, match="'1,234' may have decimals or thousands"):
        desk.tell([row | {"value": "1,234"} for row in desk.ask()], ";")
    desk.tell([row | {"value": "1.234"} for row in desk.ask("--pending")], ";", ",")
    assert desk.result().values.tolist() == [1.234] * 4


@pytest.mark.slow
def test_the_commands_as_typed(tmp_path):
    Desk(tmp_path, "alpha = 0.9\nlipschitz = 2\nbudget = 9")
    assert "lipquant ask" in lipquant("run", cwd=tmp_path, code=2).stderr
    for k in (1, 2):
        assert f"lipquant tell study.toml study.points-{k}.csv" in lipquant("ask", cwd=tmp_path).stdout
        assert "--pending" in lipquant("ask", cwd=tmp_path, code=6).stderr
        path = tmp_path / f"study.points-{k}.csv"
        assert "may hold values" in lipquant("ask", "-o", path, cwd=tmp_path, code=2).stderr
        rows = [solved(row) for row in csv.DictReader(io.StringIO(path.read_text()))]
        path.write_text("\n".join(",".join(map(str, row)) for row in [rows[0], *(row.values() for row in rows)]))
        lipquant("tell", path, cwd=tmp_path)
    assert "The run has ended" in lipquant("ask", cwd=tmp_path).stdout
    assert json.loads(lipquant("status", "--json", cwd=tmp_path).stdout)["state"] == "finished"
    assert "Certified" in lipquant("report", cwd=tmp_path).stdout


def test_a_response_that_is_told_later_is_kept_and_withdraws_a_failure():
    campaign = lq.Campaign(SQUARE, event="s > 2 and t > 0.5", confidence=0.95, budget=40, on_error="count")
    while points := campaign.ask(10):
        campaign.tell(points, [None if x["a"] > 0.7 else {"s": x["a"], "t": x["a"]} for x in points])
        campaign.tell(points, [{"s": x["a"], "t": np.nan if x["a"] > 0.7 else x["a"], "u": x["b"]} for x in points])
    result = campaign.result()
    assert result.lower == 0 and result.responses["u"] == pytest.approx(result.points[:, 1])


def test_a_table_that_may_be_exact_takes_no_rounded_input():
    table = {"a": np.random.default_rng(0).uniform(1, 9, 20)}
    campaign = lq.Campaign(table, threshold=7, budget=20)
    (point,) = campaign.ask()
    with pytest.raises(ValueError, match="never asked for"):
        campaign.tell([{"a": round(point["a"], 2)}], [point["a"]])
    campaign.tell([{"a": round(point["a"], 9)}], [point["a"]])


@pytest.mark.parametrize("places", [0, 1, 2])
def test_a_column_of_zeros_is_rounded(tmp_path, places):
    desk = Desk(tmp_path, "threshold = 0.001\nlipschitz = [0.004, 0]\nbudget = 30")
    while rows := desk.ask():
        desk.tell([row | {"value": f"{0.004 * float(row['a']):.{places}f}"} for row in rows])
    assert desk.result().lower <= 0.75 <= desk.result().upper


@pytest.mark.slow
def test_an_export_of_rounded_calls_is_refused_as_known(tmp_path):
    desk = Desk(tmp_path, 'threshold = 1\nmethod = "envelope"\nlipschitz = [[1, 1], [1, 1]]\nbudget = 4')
    desk.tell([solved(row, 2) for row in desk.ask()])
    lipquant("export", "-o", "calls.csv", cwd=tmp_path)
    (tmp_path / "later.toml").write_text('known = "calls.csv"\n' + (tmp_path / "study.toml").read_text())
    assert "told with rounded numbers" in lipquant("ask", "later.toml", cwd=tmp_path, code=2).stderr


def test_a_short_value_among_long_ones_is_rounded(tmp_path):
    desk = Desk(tmp_path, 'alpha = 0.5\nmethod = "envelope"\nlipschitz = [[1, 1], [0, 0]]\nbudget = 8\nbatch = 8')
    rows = [row | {"value": repr(float(row["a"]) + np.pi)} for row in desk.ask()]
    desk.tell([*rows[:-1], rows[-1] | {"value": f"{float(rows[-1]['value']):.1f}"}])
    assert len(rows) > 4 and desk.result().lower <= 0.5 + np.pi <= desk.result().upper


def test_calls_whose_record_of_rounding_was_lost_can_be_told_again(tmp_path):
    desk = Desk(tmp_path, 'threshold = 1\nmethod = "envelope"\nlipschitz = [[1, 1], [1, 1]]\nbudget = 4')
    desk.tell(rows := [solved(row, 2) for row in desk.ask()])
    before, journal = desk.result(), tmp_path / "study.journal.jsonl"
    journal.write_text(journal.read_text().replace('{"kind": "rounding"', "?"))
    assert salvage(journal)[0] == 0
    desk.tell(rows)
    assert (desk.result().lower, desk.result().upper) == (before.lower, before.upper)


def test_an_export_marks_the_values_that_were_told_with_fewer_digits(tmp_path):
    desk = Desk(tmp_path, 'alpha = 0.5\nmethod = "envelope"\nlipschitz = [60, 60]\nbudget = 9\nbatch = 6')
    for places in 1, 0:
        desk.tell([row | {"value": f"{100.3 + 30 * float(row['a']):.{places}f}"} for row in desk.ask()])
    lines = as_csv(stored(tmp_path / "study.journal.jsonl"), {}).splitlines()[1:]
    assert ["told rounded" in line for line in lines] == [False] * 6 + [True] * 3
