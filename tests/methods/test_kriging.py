"""The kriging method, against true values."""

import time

import numpy as np
import pytest
from scipy import stats

import lipquant_dask as lq
from benchmarks.black_boxes import RELIABILITY

from ..conftest import lipquant, package, strict_json

KRIGING = {"method": "kriging", "progress": False}
QUIET = KRIGING | {"vectorized": True}
NORMALS = [stats.norm(10, 2), stats.norm()]
#: P(plane > 3) under NORMALS.
TRUTH = stats.norm.sf(3)


def plane(x):
    return (0.6 * (x[..., 0] - 10) / 2) + 0.8 * x[..., 1]


def total(x):
    return x.sum(axis=-1)


def is_good(result, truth):
    return result.lower <= truth <= result.upper and abs(result.value / truth - 1) < 0.2


@pytest.fixture(scope="module")
def result():
    return lq.probability(plane, NORMALS, 3, rtol=0.4, **QUIET)


def test_it_stops_on_rtol_and_says_that_it_has_no_guarantee(result):
    assert (result.status, result.guarantee, result.certified) == ("rtol", "none", False)
    assert is_good(result, TRUTH) and result.calls < 35 and result.upper - result.lower <= 0.4 * result.value
    for text in (str(result), result._repr_html_()):
        assert "an unseen region of failure can make this wrong" in " ".join(text.split())


def test_the_reliability_index_the_design_point_and_the_shares_are_forms(result):
    index, (design,) = result.reliability_index, result.design_points()
    assert index.lower < 3 < index.upper < index.lower + 0.15 and index.value == pytest.approx(3, abs=0.05)
    assert design.point == pytest.approx({"x1": 13.6, "x2": 2.4}, abs=0.02) and "Estimated" in repr(design)
    assert {each.name: each.share for each in result.influence()} == pytest.approx({"x1": 0.36, "x2": 0.64}, abs=0.01)


def test_its_calls_serve_other_questions_and_a_certificate(result, tmp_path):
    result.save(tmp_path / "result.json")
    result = lq.Result.load(tmp_path / "result.json")
    assert is_good(result.rebound(alpha=1e-4), stats.norm.ppf(1e-4))
    assert is_good(result.rebound(threshold=-2, below=True), stats.norm.sf(2))
    assert is_good(result.rebound(law=[stats.norm(10, 2), stats.norm(1)]), stats.norm.sf(2.2))
    certain = result.rebound(lipschitz=[(0.29, 0.31), (0.79, 0.81)])
    assert certain.guarantee == "certain" and is_good(certain, TRUTH) and "unseen" not in str(certain)
    assert certain.rebound(alpha=0.99).certified


def test_a_journal_stops_where_the_run_did_and_serves_the_other_methods(tmp_path):
    given = {"journal": tmp_path / "journal", "vectorized": True, "progress": False}
    short = lq.probability(plane, NORMALS, 3, method="kriging", budget=12, seed=3, **given)
    whole, again = (lq.probability(plane, NORMALS, 3, method="kriging", rtol=0.4, seed=3, **given) for _ in range(2))
    assert (short.status, whole.status, whole.new_calls) == ("budget", "rtol", whole.calls - 12)
    assert (again.new_calls, again.value, again.lower, again.upper) == (0, whole.value, whole.lower, whole.upper)
    sampled = lq.probability(plane, NORMALS, 3, confidence=0.95, budget=whole.calls + 16, **given)
    assert sampled.new_calls == 16 and 'method="kriging"' in sampled.message


def test_known_values_alone_do_not_stop_it_and_its_tests_find_a_region_that_they_hide():
    def two_modes(x):
        return np.maximum(x[:, 0], -4 * x[:, 1] - 9)

    points = np.random.default_rng(0).uniform([-2, -1.5], [4, 2], (30, 2))
    result = lq.probability(two_modes, [stats.norm()] * 2, 3, rtol=0.5, known=(points, two_modes(points)), **QUIET)
    assert is_good(result, 2 * TRUTH)
    found = sorted(tuple(each.point.values()) for each in result.design_points())
    assert np.array(found) == pytest.approx(np.array([[0, -3], [3, 0]]), abs=0.5)


@pytest.mark.parametrize(
    ("law", "truth"),
    [
        (stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]]), stats.norm.sf(6 / 3**0.5)),
        (lq.Joint([stats.norm(), stats.norm()], [[1, 0.5], [0.5, 1]], kind="pearson"), stats.norm.sf(6 / 3**0.5)),
        ([stats.poisson(0.5), stats.norm(), 0.0], stats.poisson(0.5).expect(lambda k: stats.norm.sf(6 - k))),
    ],
)
def test_any_law_with_normal_scores_will_do(law, truth):
    result = lq.probability(total, law, 6, rtol=0.5, **QUIET)
    assert is_good(result, truth) and result.draws is None


@pytest.mark.slow
def test_a_copula_of_openturns_will_do():
    ot = package("openturns")
    law = ot.JointDistribution([ot.Uniform(0, 1)] * 2, ot.ClaytonCopula(2))
    result = lq.probability(lambda x: x.max(axis=1), law, 0.01, below=True, rtol=0.4, **QUIET)
    assert is_good(result, law.computeCDF([0.01, 0.01]))


def test_a_table_is_exact_for_its_rows_and_says_where_they_end():
    rows = np.random.default_rng(0).normal(size=(5_000, 2))
    result = lq.probability(total, rows, 3.5, rtol=0.4, **QUIET)
    assert result.value == pytest.approx(np.mean(total(rows) > 3.5))
    assert "no tail rarer than about 0.0002" in " ".join(str(result).split())
    assert {tuple(x) for x in result.points} <= {tuple(x) for x in rows}


@pytest.mark.slow
def test_plain_draws_go_as_far_as_they_reach():
    law = stats.multivariate_t([0, 0], df=1e6)
    assert is_good(lq.probability(total, law, 3 * 2**0.5, rtol=0.4, **QUIET), TRUTH)
    beyond = lq.probability(total, law, 6 * 2**0.5, rtol=0.4, **QUIET)
    assert (beyond.status, beyond.lower) == ("precision", 0) and 1e-9 < beyond.upper < 1e-4
    assert "plain draws show no tail rarer than" in " ".join(str(beyond).split())


def test_a_limit_state_keeps_its_digits():
    result = lq.probability(total, stats.norm(), stats.norm.ppf(1e-12), below=True, rtol=0.5, **QUIET)
    assert is_good(result, 1e-12)


def test_a_likely_event_is_one_less_a_rare_one():
    result = lq.probability(plane, NORMALS, 3, below=True, tol=0.4 * TRUTH, **QUIET)
    assert result.status == "tol" and result.lower <= 1 - TRUTH <= result.upper


def test_an_excess_that_is_flat_at_the_threshold_is_not_taken_for_failure():
    result = lq.probability(lambda x: np.maximum(total(x) - 2, 0), stats.norm(), 0, rtol=0.4, budget=60, **QUIET)
    assert is_good(result, stats.norm.sf(2))


def test_what_cannot_fail_or_never_varies_ends():
    safe = lq.probability(total, [stats.uniform()] * 2, 3, rtol=0.4, **QUIET)
    assert (safe.status, safe.value) == ("precision", 0) and safe.upper < 1e-12 and safe.calls < 30
    flat = lq.probability(lambda x: 0 * total(x), NORMALS, 3, budget=30, **QUIET)
    assert (flat.status, flat.lower, flat.upper) == ("budget", 0, 1)
    assert lq.probability(total, [stats.norm()] * 2, 3, budget=3, **QUIET).upper == 1
    dice = lq.probability(total, [stats.randint(0, 2)] * 2, 1.5, budget=30, **QUIET)
    assert (dice.status, dice.calls) == ("exhausted", 4) and is_good(dice, 0.25)


def test_failed_calls_and_other_responses():
    def model(x):
        if x[1] < -1:
            raise RuntimeError("diverged")
        return {"plane": plane(x), "second": x[0]}

    result = lq.probability(model, NORMALS, 3, response="plane", on_error="skip", rtol=0.4, **KRIGING)
    assert (
        is_good(result, TRUTH) and 0 < len(result.failures) < 25 and "guess stands in" in " ".join(str(result).split())
    )
    assert is_good(result.rebound(response="second", threshold=16), TRUTH)


def test_slopes_are_said_to_be_unused():
    result = lq.probability(total, stats.norm(), 3, lipschitz=1, budget=4, **QUIET)
    assert result.guarantee == "none" and "no use of lipschitz" in " ".join(str(result).split())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["RP31", "RP33", "RP111"])
def test_reference_problems(name):
    problem = RELIABILITY[name]
    result = lq.probability(problem.model, problem.law, 0, rtol=0.4, budget=300, **QUIET)
    assert result.status == "rtol" and result.value == pytest.approx(problem.probability, rel=0.2)


@pytest.mark.slow
def test_calls_overlap_on_dask_and_in_a_submitted_run(client, tmp_path):
    def slow(x):
        time.sleep(0.3 + 0.3 * (x[0] % 1))
        return 0.6 * (x[0] - 10) / 2 + 0.8 * x[1]

    given = {"rtol": 0.4, "client": client, "journal": tmp_path / "journal", **KRIGING}
    result = lq.probability(slow, NORMALS, 3, **given)
    assert result.status == "rtol" and is_good(result, TRUTH)
    assert lq.probability(slow, NORMALS, 3, **given).new_calls == 0
    submitted = lq.submit(slow, NORMALS, threshold=-3, below=True, method="kriging", rtol=0.4, client=client)
    assert is_good(submitted.result(120), TRUTH)


@pytest.mark.slow
def test_a_study_with_a_deck_from_check_to_report(tmp_path):
    (tmp_path / "deck.py").write_text("print({{r:9.5f}} - {{s:9.5f}} + 0 * {{idle:9.5f}})")
    inputs = [("idle", 1), ("r", 9), ("s", 5)]
    (tmp_path / "study.toml").write_text(
        'threshold = 0\nbelow = true\nmethod = "kriging"\nrtol = 0.4\nseed = 2\ncorrelation_kind = "Pearson"\n'
        'correlation = [["r", "s", 0.5]]\n[model]\ncommand = ["python", "deck.py"]\ntemplates = ["deck.py"]\n'
        + "".join(f'[inputs.{name}]\nlaw = "normal"\nmean = {mean}\nstd = 1\n' for name, mean in inputs)
    )
    assert "no guarantee" in lipquant("check", cwd=tmp_path).stdout
    answer = strict_json(lipquant("run", "--json", cwd=tmp_path).stdout)
    assert (
        answer["status"] == "rtol" and answer["reliability_index"]["lower"] < 4 < answer["reliability_index"]["upper"]
    )
    assert "finished" in lipquant("status", cwd=tmp_path).stdout
    lipquant("report", cwd=tmp_path)
    page = (tmp_path / "study.html").read_text()
    for text in ("unseen region", "The reliability index is about", "Pearson correlation 0.5", "<td>r</td><td>7</td>"):
        assert text in page
