"""Studies with parameters: one design, a curve and an optimum."""

import json
import sys

import pytest
from scipy import stats

from lipquant_dask.ui.study.study import load_study

from ..conftest import lipquant

MODEL = 'def f(load, area, factor):\n    return {"stress": factor * load / area, "sag": load / area**2}\n'
INPUTS = """
[parameters.size]
value = 1.2
range = [1, 2]
[parameters.safety]
value = 1
[inputs.load]
law = "normal"
mean = 10
std = 1
[inputs.area]
law = "uniform"
nominal = "size"
tolerance = "0.001%"
[inputs.factor]
value = "2 * safety - 1"
"""
CURVE = 'model = "bar.py:f"\ncurve = "size"\nresponse = "stress"\nthreshold = 8\nat_most = 1e-3\n' + INPUTS
OPTIMUM = 'model = "bar.py:f"\ncost = "safety * size ** 2"\n[limits]\n"stress > 8" = 1e-3\n"sag > 9" = 0.01\n' + INPUTS
NEEDED = stats.norm.isf(1e-3, 10) / 8


@pytest.fixture
def study(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())

    def write(text):
        (tmp_path / "bar.py").write_text(MODEL)
        (tmp_path / "study.toml").write_text(text)
        return tmp_path / "study.toml"

    yield write
    sys.modules.pop("bar", None)


def test_an_inputs_numbers_may_be_formulas(study):
    loaded = load_study(study(CURVE), {"set": {"safety": 3.0}})
    _, area, factor = loaded.job.problem.source
    assert (area.mean(), factor, loaded.job.options.method) == (pytest.approx(1.2), 5, "kriging")
    assert "The design has size = 1.2, safety = 3." in loaded.job.notes and "nominal = size" in loaded.inputs.written[1]


def test_the_limits_of_one_design_are_several_questions(study):
    requests = load_study(study(OPTIMUM), {"set": {"size": 1.5}}).job.requests
    assert [(x.problem.question.event, x.options.at_most) for x in requests] == [
        ("stress > 8", 1e-3),
        ("sag > 9", 0.01),
    ]


def test_stated_slopes_make_a_curve_certain_at_its_values(study):
    text = 'at = [1, 2]\nlipschitz = ["increasing", "decreasing", "increasing"]\n' + CURVE
    requests = load_study(study(text), {}).job.requests
    assert [x.problem.source[1].mean() for x in requests] == pytest.approx([1, 2])
    assert all(x.options.method == "envelope" and x.problem.constant is not None for x in requests)


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (CURVE.replace("[1, 2]", "[2, 1]"), {}, "line 9.*reversed"),
        (CURVE.replace('"size"\ntol', '"sise"\ntol'), {}, "'sise' is no parameter. Did you mean 'size'"),
        (CURVE.replace('"2 * safety - 1"', "1"), {}, "No input depends on safety"),
        (CURVE.replace("std = 1", 'std = "1.8 - size"'), {}, "At size = 1.81.* not valid"),
        (CURVE.replace("value = 1.2\n", ""), {}, "needs a finite value"),
        (CURVE.replace("threshold = 8", "alpha = 0.9"), {}, "about probabilities"),
        (CURVE, {"curve": "safety"}, "Give it a range"),
        (CURVE, {"set": {"height": 1}}, "no parameter of the study"),
        (CURVE, {"set": {"size": 1}, "curve": "size"}, "Leave one out"),
        ('cost = "size"\n' + CURVE, {}, "no curve"),
        ("threshold = 1\n" + OPTIMUM, {}, "Leave threshold out"),
        (OPTIMUM.replace("= 0.01", '= "1%"'), {}, "between 0 and 1"),
        (OPTIMUM, {"confidence": 0.95}, "draws afresh"),
    ],
)
def test_mistakes_are_named(study, text, flags, message):
    with pytest.raises(ValueError, match=message):
        load_study(study(text), flags)


@pytest.mark.slow
def test_a_curve_from_the_command_line(study, tmp_path):
    study(CURVE)
    assert "area: 0.99999 to 2.00002" in lipquant("check", cwd=tmp_path).stdout
    found = json.loads(lipquant("run", "--json", cwd=tmp_path).stdout)
    (crossing,) = found["crossings"]
    assert crossing["lower"] <= NEEDED <= crossing["upper"] and found["status"] == "resolved"
    status = lipquant("status", cwd=tmp_path).stdout
    assert "finished" in status and f"about size = {crossing['value']:.4g}" in status
    assert len(lipquant("export", cwd=tmp_path).stdout.splitlines()) == found["calls"] + 1
    lipquant("report", cwd=tmp_path)
    assert 'alt="Probability against the parameter"' in (tmp_path / "study.html").read_text()
    assert lipquant("run", "--set", "size=1.5", cwd=tmp_path, code=7).stdout.startswith("FAILS")
    assert lipquant("run", "--set", "size=1.7", cwd=tmp_path).stdout.startswith("HOLDS")


@pytest.mark.slow
def test_an_optimum_is_submitted_and_reported(study, tmp_path, client):
    study(OPTIMUM)
    scheduler = "--scheduler", client.scheduler.address
    lipquant("submit", *scheduler, "--name", "cheapest", cwd=tmp_path)
    found = json.loads(lipquant("result", "cheapest", *scheduler, "--wait", "--json", cwd=tmp_path).stdout)
    assert NEEDED <= found["parameters"]["size"] < 1.01 * NEEDED and found["verdict"] == "holds"
    assert [each["binds"] for each in found["limits"]] == [True, False]
    again = json.loads(lipquant("run", "--json", cwd=tmp_path).stdout)
    assert (again["new_calls"], again["parameters"]) == (0, found["parameters"])
    lipquant("report", cwd=tmp_path)
    assert "The limits at the chosen design" in (tmp_path / "study.html").read_text()


@pytest.mark.slow
def test_ask_repeats_its_flags_for_tell(study, tmp_path):
    study(OPTIMUM)
    asked = lipquant("ask", "--curve", "size", "--set", "safety=2", "-o", "p.csv", cwd=tmp_path).stdout
    assert asked.endswith("lipquant tell study.toml p.csv --set=safety=2.0 --curve=size\n")


def test_draws_for_one_design_are_not_taken_as_draws_for_another(study, tmp_path):
    (tmp_path / "runs.csv").write_text("load,area,factor,stress\n12,1.2,1,10\n")
    file = study('confidence = 0.9\nbudget = 50\nknown = "runs.csv"\nknown_drawn = true\n' + CURVE)
    assert load_study(file, {"set": {"size": 1.2}}).job.options.known_drawn
    with pytest.raises(ValueError, match="Leave known_drawn out"):
        load_study(file, {"set": {"size": 1.21}})
