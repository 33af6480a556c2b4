"""Gradients: their forms, their check, the surrogate that uses them, and the slopes that they refute."""

import csv
import io
import json
import sys

import numpy as np
import pytest
from scipy import special, stats

import lipquant_dask as lq
from lipquant_dask.methods.predictor import gradient_enhanced

from ..conftest import lipquant, package

QUIET = {"progress": False}
KRIGING = QUIET | {"method": "kriging", "rtol": 0.4, "gradient": True}
LAW = {"a": stats.norm(1, 0.1), "b": stats.uniform(0, 2), "c": stats.norm(5, 2)}
#: These options make a run that only checks the gradient, and calls f a few times.
BRIEF = QUIET | {"gradient": True, "confidence": 0.9, "budget": 6}


def value(a, b, c):
    return 20 * a * a + 3 * b - 0.5 * c


def slopes(a, b, c):
    return [40 * a, 3 + 0 * b, -0.5 + 0 * c]


def parabola(d):
    along, across = np.linalg.qr(np.random.default_rng(d).normal(size=(d, 2)))[0].T
    return lambda x: (x @ along + 0.1 * (x @ across) ** 2, along + 0.2 * (x @ across) * across)


@pytest.mark.parametrize("gaussian", [True, False])
def test_both_solvers_reproduce_the_values_and_the_gradients(monkeypatch, gaussian):
    u = np.random.default_rng(0).normal(size=(9, 3))
    values, gradients = np.sin(u).sum(axis=1), np.cos(u)
    gradients[4] = np.nan
    for rows in 1_000, 0:
        monkeypatch.setattr(gradient_enhanced, "MAX_ROWS_FACTORISED", rows)
        mean = gradient_enhanced.GradientEnhanced(u, values, gradients, gaussian, 1e-10)
        found = np.transpose([(mean(u + step) - mean(u - step)) / 2e-3 for step in 1e-3 * np.eye(3)])
        assert mean(u) == pytest.approx(values, abs=1e-3)
        assert np.delete(found - gradients, 4, axis=0) == pytest.approx(0, abs=3e-3)


@pytest.mark.parametrize("missing", [0, 0.3])
def test_a_rare_tail_in_80_inputs_takes_fewer_calls_than_inputs(missing):
    model = parabola(80)

    def f(x):
        y, gradient = model(x)
        return y, None if x[0] * 1e3 % 1 < missing else gradient

    result = lq.probability(f, [stats.norm()] * 80, 3.5, budget=200, **KRIGING)
    truth = stats.norm.expect(lambda u: special.ndtr(0.1 * u * u - 3.5))
    assert result.status == "rtol" and result.lower <= truth <= result.upper and not result.failures
    assert result.calls < 80 and np.isnan(result.gradients["f"]).any() == bool(missing)


@pytest.mark.parametrize(
    ("f", "options"),
    [
        (lambda x: (value(*x), slopes(*x)), {}),
        (lambda x: [value(*x), np.array([slopes(*x)])], {}),
        (lambda a, b, c: (value(a, b, c), dict(zip("cba", slopes(a, b, c)[::-1], strict=True))), {}),
        (lambda x: (value(*x.T), np.transpose(slopes(*x.T))), {"vectorized": True}),
        (lambda a, b, c: (value(a, b, c), dict(zip("abc", slopes(a, b, c), strict=True))), {"vectorized": True}),
        (lambda x: ({"g": x[0], "f": value(*x)}, {"f": slopes(*x)}), {"response": "`f`"}),
        (lambda x: ({"g": x[0], "f": value(*x)}, [[1, 0, 0], slopes(*x)]), {"response": "`f`"}),
        (lambda x: (value(*x), slopes(*x)), {"isolate": True}),
    ],
)
def test_each_form_of_a_gradient_is_kept(f, options, tmp_path):
    result = lq.probability(f, LAW, 25, **BRIEF, **options)
    result.save(tmp_path / "r.json")
    for each in result, lq.Result.load(tmp_path / "r.json"):
        assert each.gradients["f"] == pytest.approx(np.transpose(slopes(*result.points.T)))


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (lambda g: [g[0], -g[1], g[2]], r"along b\..*sign"),
        (lambda g: [g[0], g[2], g[1]], r"along (b\..*for c|c\..*for b) would fit"),
        (lambda g: [g[0] / 1000, g[1], g[2]], r"along a\..*0\.001 times"),
        (lambda g: [g[0], g[1], 1.5 * g[2]], r"along c\..*1\.5 times"),
        (lambda g: g[:2], "each of the 3 inputs"),
        (lambda g: [g[0], np.nan, g[2]], "no finite derivative along b"),
    ],
)
def test_a_wrong_gradient_is_refused_and_its_calls_are_kept(wrong, message):
    with pytest.raises(lq.GradientError, match=message) as caught:
        lq.probability(lambda x: (value(*x), wrong(slopes(*x))), LAW, 25, **KRIGING)
    assert 3 <= len(caught.value.partial.values) <= 12


def test_one_wrong_sign_among_60_inputs_is_named():
    weights = np.linspace(1, 2, 60)
    with pytest.raises(lq.GradientError, match="along x38"):
        lq.probability(
            lambda x: (x @ weights, np.where(np.arange(60) == 37, -1, 1) * weights), [stats.norm()] * 60, 40, **KRIGING
        )


@pytest.mark.parametrize(
    "f",
    [
        lambda x: (np.abs(np.sin(3 * x)).sum(), 3 * np.sign(np.sin(3 * x)) * np.cos(3 * x)),
        lambda x: (float(f"{1000 + value(*x):.4g}"), slopes(*x)),
        lambda x: (value(*x), 1.01 * np.array(slopes(*x))),
    ],
)
def test_kinks_printed_digits_and_an_inexact_adjoint_pass(f):
    assert [lq.probability(f, LAW, 25, **BRIEF | {"budget": n}).calls for n in (6, 40)] == [6, 40]


def test_a_corrected_gradient_is_checked_again_and_the_wrong_one_is_never_used(tmp_path):
    def run(sign, **options):
        def f(x):
            return value(*x), sign * np.array(slopes(*x))

        stated = [(0, 99), (2, 4), (-1, 0)]
        return lq.probability(f, LAW, 25, journal=tmp_path / "j.jsonl", lipschitz=stated, **BRIEF | options)

    with pytest.raises(lq.GradientError):
        run(-1, budget=30)
    assert run(1, same_model=True, budget=30).calls == 30
    assert run(1, budget=30).new_calls == 0


@pytest.mark.parametrize(
    ("stated", "message"), [([99, 2.9, 1], "along b"), ([99, 4, "increasing"], "along c"), (9, "length")]
)
def test_a_gradient_outside_the_stated_slopes_refutes_them(stated, message):
    with pytest.raises(lq.LipschitzError, match=f"gradient refutes.*{message}") as caught:
        lq.probability(lambda x: (value(*x), slopes(*x)), LAW, 25, lipschitz=stated, budget=9, gradient=True, **QUIET)
    assert not caught.value.partial.certified


def test_a_gradient_at_the_end_of_its_stated_range_refutes_nothing():
    options = {"lipschitz": [(0, 99), (3, 3), (-0.5, 0)], "budget": 9, "gradient": True}
    assert lq.probability(lambda x: (value(*x), slopes(*x)), LAW, 25, **options, **QUIET).certified


def test_a_maximum_over_an_array_and_a_formulas_own_input():
    def f(a, b):
        return {"y": [a + b, a + b - 1]}, {"y": [[1, 1], [1, 1]]}

    law = dict.fromkeys(["a", "b", "strength"], stats.norm())
    result = lq.probability(f, law, "max(y) > 6 + strength", **KRIGING)
    assert result.lower <= special.ndtr(-6 / 3**0.5) <= result.upper


def test_an_openturns_function_gives_its_own_gradient():
    ot = package("openturns")
    result = lq.probability(ot.SymbolicFunction(list("abc"), ["20 * a^2 + 3 * b - 0.5 * c"]), LAW, 25, **BRIEF)
    assert result.gradients["f"] == pytest.approx(np.transpose(slopes(*result.points.T)))
    with pytest.raises(ValueError, match="no gradient of its own"):
        lq.probability(ot.PythonFunction(3, 1, lambda x: [sum(x)]), list(LAW.values()), 25, **BRIEF)


@pytest.mark.parametrize(
    ("f", "law", "message"),
    [
        (sum, [stats.norm(), stats.poisson(3)], "x2 is not"),
        (sum, [stats.norm()], "not the pair"),
        (lq.Command(["echo", "{{a}}"], ["a"]), [stats.norm()], "gradient_pattern or gradient_key"),
    ],
)
def test_a_model_that_cannot_give_a_gradient_is_refused(f, law, message):
    with pytest.raises(ValueError, match=message):
        lq.probability(f, law, 1, **KRIGING)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prints", "keys"),
    [
        (
            "f'y = {x1 + 2 * x10}\\ndy/dx1 = 1\\ndy/dx10 = 2'",
            "pattern = '^y = (\\S+)'\ngradient_pattern = 'dy/d{{input}}\\W+(\\S+)'",
        ),
        ("json.dumps({'y': x1 + 2 * x10, 'g': [1, 2]})", "json_key = 'y'\ngradient_key = 'g.{{index}}'"),
    ],
)
def test_a_study_reads_a_programs_gradient_and_exports_it(tmp_path, prints, keys):
    (tmp_path / "solver.py").write_text(f"import json, sys\nx1, x10 = map(float, sys.argv[1:])\nprint({prints})\n")
    command = json.dumps([sys.executable, "solver.py", "{{x1}}", "{{x10}}"])
    inputs = "".join(f'[inputs.{name}]\nlaw = "normal"\nmean = 0\nstd = 1\n' for name in ("x1", "x10"))
    study = f'threshold = 7\nmethod = "kriging"\nrtol = 0.4\n[model]\ncommand = {command}\nfiles = ["solver.py"]\n'
    (tmp_path / "study.toml").write_text(f"{study}{keys}\n{inputs}")
    lipquant("check", cwd=tmp_path)
    result = json.loads(lipquant("run", "--json", cwd=tmp_path).stdout)
    assert result["lower"] <= special.ndtr(-7 / 5**0.5) <= result["upper"]
    lipquant("report", cwd=tmp_path)
    rows = list(csv.DictReader(io.StringIO(table := lipquant("export", cwd=tmp_path).stdout)))
    assert {(row["df/dx1"], row["df/dx10"]) for row in rows} == {("1.0", "2.0")} and len(rows) == result["calls"]
    (tmp_path / "runs.csv").write_text(table)
    (tmp_path / "study.toml").write_text(f'known = "runs.csv"\njournal = false\n{study}{keys}\n{inputs}')
    assert json.loads(lipquant("run", "--json", cwd=tmp_path).stdout)["calls"] >= len(rows)


def test_gradients_stay_with_their_points_when_another_response_has_failed():
    def f(x):
        return {"y": value(*x), "z": x[2] ** 2 if x[1] > 0.5 else None}, {"y": slopes(*x), "z": [0, 0, 2 * x[2]]}

    other = lq.probability(f, LAW, 40, response="y", **KRIGING).rebound(response="z", threshold=99)
    assert other.failures and other.gradients["z"][:, 2] == pytest.approx(2 * other.points[:, 2])


@pytest.mark.parametrize(
    ("f", "law"),
    [
        (lambda x: ((x**2 / (1 + x**2)).sum(), 2 * x / (1 + x**2) ** 2), [stats.lognorm(3)] * 3),
        *((lambda x: (x.sum() + np.floor(x).sum(), 1 + 0 * x), [stats.norm()] * d) for d in (2, 10, 40)),
        (lambda x: (float(np.float32(300 + 1e-3 * x.sum())), [1e-3] * 2), [stats.norm()] * 2),
        (lambda x: (round(1e-3 * np.exp(x[0]), 2), 1e-3 * np.exp(x)), [stats.norm()]),
    ],
)
def test_a_correct_gradient_is_never_refused(f, law):
    assert lq.probability(f, law, 2, **BRIEF | {"budget": 90}).calls == 90


@pytest.mark.parametrize("factor", [-1, 10])
def test_a_wrong_gradient_is_refused_under_a_skewed_law(factor):
    with pytest.raises(lq.GradientError, match="is wrong along"):
        lq.probability(lambda x: (np.log(x).sum(), factor / x), [stats.lognorm(2)] * 4, 9, **KRIGING)


def test_a_gradient_that_could_not_be_confirmed_is_not_used():
    def f(x):
        return max(x.sum() - 2.5, 0), -np.ones(2) * (x.sum() > 2.5)

    result = lq.probability(f, [stats.norm()] * 2, 1.5, budget=150, **KRIGING)
    assert "they were not used" in " ".join(str(result).split())
    assert result.lower <= special.ndtr(-4 / 2**0.5) <= result.upper


@pytest.mark.parametrize("on_error", ["raise", "skip"])
def test_a_call_of_the_check_may_fail(on_error):
    calls = []

    def f(x):
        calls.append(x)
        return (None if (x == calls[0]).all() else x.sum()), [1, 1]

    result = lq.probability(f, [stats.norm()] * 2, 2, **BRIEF | {"budget": 20, "on_error": on_error})
    assert result.calls == 20 and "not used" not in " ".join(str(result).split())


@pytest.mark.parametrize(
    ("f", "options"),
    [
        (lambda x: (x.sum(), [1.005, 1]), {}),
        (lambda x: (x.sum() + 1e-4 * np.sin(1e3 * x[0]), [1 + 0.1 * np.cos(1e3 * x[0]), 1]), {"f_error": 1e-4}),
    ],
)
def test_an_inexact_gradient_does_not_refute_true_slopes(f, options):
    options = options | {"lipschitz": [(0, 1)] * 2, "budget": 30, "gradient": True}
    assert lq.probability(f, [stats.uniform()] * 2, 1, **options, **QUIET).certified


def test_a_pattern_does_not_read_the_line_of_an_input_whose_name_ends_alike():
    command = ["printf", "y = {{b}}\\nb: 1\\nab: 0\\n# {{ab}}"]
    f = lq.Command(command, ["b", "ab"], pattern=r"y = (\S+)", gradient_pattern=r"{{input}}: (\S+)")
    assert f([0.5, 0.25]).gradient == {"b": 1, "ab": 0}
