"""A coarse model: it saves calls of f, and the answer is about f whatever it says."""

import json
import os

import numpy as np
import pytest
from scipy import integrate, special, stats

import lipquant_dask as lq

from ..conftest import lipquant

QUIET = {"progress": False}
KRIGING = QUIET | {"method": "kriging", "rtol": 0.4}
PLANE = [stats.norm()] * 2


def wavy(x):
    return x[0] + 0.5 * np.sin(3 * x[1])


def beyond(threshold):
    return integrate.quad(lambda u: stats.norm.pdf(u) * special.ndtr(0.5 * np.sin(3 * u) - threshold), -9, 9)[0]


@pytest.mark.parametrize("coarse", [lambda x: 0.8 * wavy(x) + 0.1, lambda x: -wavy(x), lambda x: x[1], lambda x: 1.0])
def test_the_answer_is_about_f_whatever_the_coarse_model(coarse):
    result = lq.probability(wavy, PLANE, 3.5, coarse=coarse, coarse_budget=60, **KRIGING)
    assert result.lower <= beyond(3.5) <= result.upper and result.checked >= 6
    assert result.values == pytest.approx(wavy(result.points.T)) and 0 < result.coarse_calls <= 60
    assert f"its {result.calls} calls. The {result.coarse_calls} calls of a coarse" in " ".join(str(result).split())


def test_a_coarse_model_saves_the_calls_that_many_inputs_need():
    weights = np.linspace(1, 2, 40) / np.linalg.norm(np.linspace(1, 2, 40))
    options = KRIGING | {"law": [stats.norm()] * 40, "threshold": 3.5}
    aided = lq.probability(
        lambda x: x @ weights, coarse=lambda x: 0.9 * x @ weights - 0.1, coarse_budget=200, **options
    )
    assert aided.lower <= special.ndtr(-3.5) <= aided.upper and aided.calls <= 50


def rough(x):
    return x[0] + 0.1 * np.sin(9 * x[1:]).sum(axis=0)


def rough_beyond(threshold):
    """The exact probability, since the sines of normal inputs are as good as those of uniform angles."""
    noise = 0.1 * np.sin(np.random.default_rng(0).uniform(0, 2 * np.pi, (200_000, 9))).sum(axis=1)
    return special.ndtr(noise - threshold).mean()


ROUGH = {"law": [stats.norm()] * 10, "coarse": rough, "coarse_budget": 1_000, "budget": 200, "seed": 5}


@pytest.mark.slow
def test_the_real_coarse_values_serve_where_no_surrogate_could(tmp_path):
    options = ROUGH | KRIGING | {"threshold": 4, "journal": tmp_path / "j.jsonl"}
    first, again = (lq.probability(lambda x: 1.1 * rough(x) + 0.2, **options) for _ in range(2))
    assert first.lower <= rough_beyond(3.8 / 1.1) <= first.upper and first.calls <= 60 and first.status == "rtol"
    # The sample's own error stays in the range, though f is an exact line in the coarse model.
    assert first.upper / first.lower > 1.2
    assert (again.new_calls, again.value, again.upper) == (0, first.value, first.upper)
    first.save(tmp_path / "r.json")
    assert lq.Result.load(tmp_path / "r.json").rebound().value == pytest.approx(first.value, rel=0.01)


@pytest.mark.slow
def test_a_quantile_on_the_coarse_models_sample():
    result = lq.quantile(lambda x: 2 * rough(x) + 1, alpha=0.999, method="kriging", tol=0.3, **ROUGH, **QUIET)
    assert rough_beyond((result.upper - 1) / 2) <= 1e-3 <= rough_beyond((result.lower - 1) / 2) and result.calls <= 60


@pytest.mark.slow
def test_the_sample_is_given_up_if_f_fails_where_the_coarse_model_does_not():
    result = lq.probability(lambda x: max(rough(x), -x[1]), threshold=3.5, **ROUGH, **KRIGING)
    assert result.lower <= rough_beyond(3.5) + special.ndtr(-3.5) <= result.upper and result.calls > 60
    assert (result.points[:, 1] < -3.5).sum() >= 10


def test_the_journals_are_apart_and_a_rerun_calls_neither_model(tmp_path):
    options = KRIGING | {"coarse": lambda x: wavy(x) + 0.1, "coarse_budget": 60, "journal": tmp_path / "j.jsonl"}
    first = lq.probability(wavy, PLANE, 3.5, **options)
    for name, shift, count in ("j.jsonl", 0, first.calls), ("j.coarse.jsonl", 0.1, first.coarse_calls):
        calls = [line for line in map(json.loads, (tmp_path / name).read_text().splitlines()) if "x" in line]
        assert len(calls) == count and all(line["y"] == wavy(line["x"]) + shift for line in calls)
    again = lq.probability(wavy, PLANE, 3.5, **options)
    assert (again.new_calls, again.coarse_calls, again.value) == (0, first.coarse_calls, first.value)


def test_an_earlier_models_result_or_journal_serves_with_its_inputs_in_any_order(tmp_path):
    law, journal = {"b": stats.norm(), "a": stats.norm()}, tmp_path / "old.jsonl"
    old = lq.probability(lambda b, a: wavy([a, b]) - 0.2, law, 3.5, journal=journal, **KRIGING)
    old.save(tmp_path / "old.json")
    results = [
        lq.probability(lambda a, b: wavy([a, b]), dict(reversed(law.items())), 3.5, coarse=source, **KRIGING)
        for source in (old, journal, str(tmp_path / "old.json"))
    ]
    assert len({each.value for each in results}) == 1 and results[0].lower <= beyond(3.5) <= results[0].upper
    assert results[0].coarse_calls == old.calls
    record = next(each for each in results[0].plans if each["kind"] == "coarse")
    assert wavy(np.reshape(record["points"], (-1, 2)).T) - 0.2 == pytest.approx(record["outputs"]["f"])
    with pytest.raises(ValueError, match="takes b, a, and f takes a, c"):
        lq.probability(lambda a, c: a, dict.fromkeys("ac", stats.norm()), 3.5, coarse=old, **KRIGING)


@pytest.mark.parametrize("coarse", [lambda x: wavy(x) + 0.5, lambda x: x[1]])
def test_a_confidence_holds_with_any_coarse_model(coarse):
    result = lq.probability(wavy, PLANE, 1.5, confidence=0.99, budget=80, coarse=coarse, coarse_budget=60, **QUIET)
    assert result.guarantee == "confidence" and result.calls == 80 and result.lower <= beyond(1.5) <= result.upper


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coarse": wavy}, "Give both"),
        ({"coarse_budget": 9}, "Give both"),
        ({"coarse": wavy, "coarse_budget": 9, "method": "envelope"}, "another method"),
        ({"coarse": "absent.jsonl"}, "does not exist"),
    ],
)
def test_a_coarse_model_that_cannot_serve_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        lq.probability(wavy, PLANE, 3.5, **KRIGING | options)


def test_an_error_of_the_coarse_model_says_whose_it_is():
    with pytest.raises(lq.EvaluationError, match="concerns the coarse model"):
        lq.probability(wavy, PLANE, 3.5, coarse=lambda x: 1 / 0, coarse_budget=60, **KRIGING)


@pytest.mark.slow
def test_a_curve_and_an_optimum_with_a_coarse_model_and_with_gradients():
    def law(size):
        return {"load": stats.norm(), "strength": stats.norm(size, 1)}

    unaided = lq.optimize(
        lambda load, strength: load - strength,
        law,
        {"f > 0": 1e-3},
        cost="size",
        over={"size": (2, 7)},
        budget=200,
        **QUIET,
    )
    aids = {"coarse": lambda load, strength: 1.1 * load - strength, "coarse_budget": 100}
    for f, own in (
        ((lambda load, strength: load - strength), aids),
        ((lambda load, strength: (load - strength, [1, -1])), {"gradient": True}),
    ):
        options, exact = QUIET | own | {"over": {"size": (2, 7)}, "budget": 200}, -(2**0.5) * special.ndtri(1e-3)
        curve = lq.curve(f, law, "f > 0", method="kriging", at_most=1e-3, **options)
        assert curve.crossings[0].value == pytest.approx(exact, abs=0.05)
        best = lq.optimize(f, law, {"f > 0": 1e-3}, cost="size", **options)
        assert best.passes and special.ndtr(-best.cost / 2**0.5) <= 1e-3
        assert best.cost == pytest.approx(unaided.cost, rel=0.005)


@pytest.mark.slow
def test_both_models_run_on_the_cluster_and_in_a_submitted_run(client, tmp_path):
    def on_a_worker(x, shift=0.0):
        (tmp_path / f"{shift} {os.getpid()}").touch()
        return x[0] + x[1] + shift

    options = {"method": "kriging", "rtol": 0.4, "client": client, "coarse_budget": 60, "same_model": True}
    options |= {"coarse": lambda x: on_a_worker(x, 0.1), "journal": tmp_path / "j.jsonl"}
    here = lq.probability(on_a_worker, PLANE, 5, **options, **QUIET)
    run = lq.submit(on_a_worker, PLANE, threshold=5, **options | {"journal": None, "same_model": False})
    for result in here, run.result(timeout=200):
        assert result.lower <= special.ndtr(-5 / 2**0.5) <= result.upper and result.coarse_calls
    run.forget()
    assert {path.name.split()[0] for path in tmp_path.glob("0.*")} == {"0.0", "0.1"}
    assert not list(tmp_path.glob(f"* {os.getpid()}"))


@pytest.mark.slow
def test_a_study_with_a_coarse_table(tmp_path):
    (tmp_path / "m.py").write_text("def fine(a, b):\n    return a + b\n\ndef rough(a, b):\n    return a + 0.9 * b\n")
    inputs = "".join(f'[inputs.{name}]\nlaw = "normal"\nmean = 0\nstd = 1\n' for name in "ab")
    head = 'model = "m.py:fine"\nthreshold = 5\nmethod = "kriging"\nrtol = 0.4\n'
    (tmp_path / "study.toml").write_text(f'{head}coarse_budget = 60\n[coarse]\nfunction = "m.py:rough"\n{inputs}')
    (tmp_path / "later.toml").write_text(f'{head}[coarse]\nvalues = "study.journal.coarse.jsonl"\n{inputs}')
    lipquant("check", "study.toml", cwd=tmp_path)
    for name in "study.toml", "later.toml":
        assert "coarse model only helped" in " ".join(lipquant("run", name, cwd=tmp_path).stdout.split())
    lipquant("report", "study.toml", cwd=tmp_path)
    assert "coarse model only helped" in next(tmp_path.glob("*.html")).read_text()


def test_an_earlier_run_with_the_same_seed_does_not_foresee_the_draws():
    law = stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]])
    options = QUIET | {"confidence": 0.9, "budget": 80}
    old = lq.probability(wavy, law, 1, **options)
    new = lq.probability(wavy, law, 1, coarse=old, **options)
    first_block = new.history[0].calls  # It is plain Monte Carlo, so no surrogate has a part in it.
    assert first_block < 30 and not set(map(tuple, old.points)) & set(map(tuple, new.points[first_block:]))
