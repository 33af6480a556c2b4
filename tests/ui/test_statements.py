"""A slope or a limit that a study states for one response or question must never serve another."""

import json
import shlex

import pytest

from ..conftest import lipquant

MODEL = 'def f(a): return {"T": 0.1 * a, "t": 1 + max(0, 10 * (a - 0.6)), "Sag": 0.1 * a, "sag": 1 + 9 * a**9}\n'
HEAD = 'model = "m.py:f"\nbudget = 30\n'
INPUT = '[inputs.a]\nlaw = "uniform"\nlow = 0\nhigh = 1\n'


def run(folder, study, *flags, code=0):
    (folder / "m.py").write_text(MODEL)
    (folder / "study.toml").write_text(HEAD + study)
    return lipquant("run", "--json", *flags, cwd=folder, code=code)


@pytest.mark.slow
@pytest.mark.parametrize(("stated", "asked"), [("T", "t"), ("Sag", "sag")])
def test_slopes_do_not_pass_to_a_response_that_differs_in_case(tmp_path, stated, asked):
    study = f'response = "{stated}"\nthreshold = 1.2\n{INPUT}[responses.{stated}]\nlipschitz = [0.1]\n'
    assert not json.loads(run(tmp_path, study, "--response", asked).stdout)["certified"]
    assert f"no entry for {asked}" in run(tmp_path, study, "--event", f"{asked} > 1.2", code=2).stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("top", "own", "flags"),
    [
        ("", "threshold = 0.0995\nat_most = 0.01", ["--alpha", "0.9"]),
        ("threshold = 1\nat_most = 0.01", "alpha = 0.9", []),
    ],
)
def test_a_limit_on_a_probability_is_not_applied_to_a_quantile(tmp_path, top, own, flags):
    found = run(tmp_path, f'response = "T"\n{top}\n{INPUT}[responses.T]\nlipschitz = [0.1]\n{own}\n', *flags)
    result = json.loads(found.stdout)
    assert result["verdict"] is None and result["lower"] <= 0.09 <= result["upper"] and "no verdict" in found.stderr


@pytest.mark.slow
def test_a_run_with_flags_prints_the_command_for_its_report(tmp_path):
    study = f'response = "T"\nalpha = 0.5\nlipschitz = 0.1\n{INPUT}'
    assert "same flags" not in run(tmp_path, study).stderr
    said = run(tmp_path, study, "--event", "T > 0.05", "--at-most", "0.1", code=7).stderr
    assert "FAILS" in lipquant(*shlex.split(said.split("flags: lipquant ")[1].splitlines()[0]), cwd=tmp_path).stdout


@pytest.mark.slow
def test_one_lipschitz_constant_does_not_serve_the_events_of_several_responses(tmp_path):
    found = run(tmp_path, f'event = ["T > 0.05", "t > 1.2"]\n{INPUT}lipschitz = 0.1\n', code=2)
    assert "several responses" in found.stdout + found.stderr


@pytest.mark.slow
def test_the_slopes_of_a_study_with_limits_stay_with_its_response(tmp_path):
    found = run(tmp_path, f'lipschitz = 0.1\n[limits]\n"T > 0.09" = 0.2\n{INPUT}', "--response", "t", "--alpha", "0.3")
    assert not json.loads(found.stdout)["certified"] and "is not used" in found.stderr
    assert "no entry for t" in lipquant("run", "--event", "t > 1.2", cwd=tmp_path, code=2).stderr


@pytest.mark.slow
@pytest.mark.parametrize(("event", "table"), [("2 * t > 1", "2 * t"), ("y[0] > 1", "y"), ("min(y) > 1", "y[0]")])
def test_an_error_that_the_formula_would_not_use_is_refused(tmp_path, event, table):
    study = f'event = "{event}"\nlipschitz = 10\n{INPUT}[responses."{table}"]\nf_error = 0.1\n'
    assert "f_error belongs to a response" in run(tmp_path, study, code=2).stderr


@pytest.mark.slow
def test_a_cheapest_design_takes_no_lower_limit(tmp_path):
    study = 'cost = "s"\n[limits]\n"t > 2" = 0.01\n[parameters.s]\nvalue = 1\nrange = [0.5, 1]\n'
    found = run(tmp_path, study + INPUT.replace("high = 1", 'high = "s"'), "--at-least", "0.1", code=2)
    assert "Leave at_least out" in found.stderr


@pytest.mark.slow
@pytest.mark.parametrize("question", ['response = "Sag"\nthreshold = 0.05', 'event = "Sag > 0.05"'])
def test_an_error_under_a_misspelt_response_is_refused(tmp_path, question):
    study = f"{question}\nlipschitz = 10\n{INPUT}[responses.Sga]\nf_error = 0.1\n"
    assert "'Sga', so that name may be misspelt" in run(tmp_path, study, code=2).stderr
    assert json.loads(run(tmp_path, study + "[responses.Sag]\nf_error = 0\n").stdout)["certified"]
