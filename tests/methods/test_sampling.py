"""Bounds that hold with a stated confidence."""

import io
import itertools
import json
import math
import shutil

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import lipquant_dask as lq
from benchmarks import traps
from benchmarks.black_boxes import BLACK_BOXES
from lipquant_dask.bounds.betting import stakes
from lipquant_dask.campaign.job import Job
from lipquant_dask.cluster.placement import run_job
from lipquant_dask.common.options import Options
from lipquant_dask.methods.predictor import Predictor
from lipquant_dask.methods.probe import probe_for
from lipquant_dask.methods.sampling.with_slopes import SAMPLING
from lipquant_dask.problem.questions import Quantile

from ..conftest import ROOT, lines_of, lipquant, strict_json

SQUARE = [stats.uniform()] * 2
TRUTH = 2 - 0.2**0.5


def plane(x):
    return x[0] + x[1]


def run(f=plane, law=SQUARE, alpha=0.9, **options):
    return lq.quantile(f, law, alpha, **{"confidence": 0.99, "budget": 120, "progress": False} | options)


def answer(result):
    return result.value, result.lower, result.upper, result.calls, result.status


@pytest.fixture(scope="module")
def result():
    return run()


@pytest.mark.slow
def test_coverage():
    """Each way of running meets three of the functions. The benchmark has every pair."""
    cases = list(zip(3 * traps.WAYS, itertools.cycle(traps.TRAPS), itertools.count()))
    assert sum(traps.misses(name, way, seed, 60) for way, name, seed in cases) <= (1 - traps.CONFIDENCE) * len(cases)


@pytest.mark.slow
def test_coverage_under_a_biased_predictor_rests_on_the_weight_of_one_over_the_chance(monkeypatch):
    def count():
        return sum(traps.misses("smooth", "plain", seed) for seed in range(8))

    monkeypatch.setattr(Predictor, "__call__", lambda self, z: z.sum(axis=1) - 0.25)
    assert count() <= 3
    true = stakes.log_factors
    monkeypatch.setattr(stakes, "log_factors", lambda stake, chance, credit: true(stake, 0 * chance + 1, credit))
    assert count() >= 7


def test_the_invariants(result):
    assert (result.method, result.confidence, result.certified, result.guarantee) == (
        "sampling",
        0.99,
        False,
        "confidence",
    )
    assert len(np.unique(result.points, axis=0)) == result.calls == result.new_calls == 120
    assert all(each.lower <= TRUTH <= each.upper and each.lower <= each.value <= each.upper for each in result.history)
    assert [each.lower for each in result.history] == sorted(each.lower for each in result.history)
    assert [-each.upper for each in result.history] == sorted(-each.upper for each in result.history)
    assert answer(run()) == answer(result) != answer(run(seed=1))


@pytest.mark.slow
def test_twenty_inputs_take_far_fewer_calls_than_plain_sampling():
    problem = BLACK_BOXES["sum-20d"]
    result = run(problem.model, problem.law, problem.alpha, confidence=0.95, budget=400, vectorized=True)
    assert result.lower <= problem.quantile <= result.upper < result.lower + 1.7  # Order statistics give about 2.6.


@pytest.mark.parametrize("garbage", [np.nan, np.inf, 0])
def test_a_garbage_predictor_leaves_the_bounds_true(monkeypatch, garbage):
    monkeypatch.setattr(Predictor, "__call__", lambda self, z: np.sin(1e4 * z[:, 0]) + garbage)
    assert (result := run()).lower <= TRUTH <= result.upper


@pytest.mark.parametrize(("side", "words"), [("upper", "is at most"), ("lower", "is at least")])
def test_one_side_takes_all_the_risk(side, words):
    result = run(side=side, tol=0.15, budget=None)
    assert (result.status, math.isinf(result.lower if side == "upper" else result.upper)) == ("tol", True)
    assert result.lower <= TRUTH <= result.upper
    assert words in str(result)


def test_a_probability_and_a_low_quantile():
    result = lq.probability(plane, SQUARE, 1.5, confidence=0.99, tol=0.05, progress=False)
    assert result.status == "tol"
    assert result.lower <= 0.125 <= result.upper <= result.lower + 0.05
    assert (low := run(alpha=0.1)).lower <= 2 - TRUTH <= low.upper < 0.6


def test_f_error_and_visible_rounding_widen_the_bounds():
    assert (off := run(lambda x: x[0] + 0.2, f_error=0.2)).lower <= 0.9 <= off.upper
    assert (cut := run(lambda x: np.float32(1e5 + x[0] / 1000))).lower <= 1e5 + 0.0009 <= cut.upper
    count = lq.probability(lambda x: int(x[0] > 0.8), SQUARE, 0.5, confidence=0.99, budget=150, progress=False)
    assert 0.05 < count.lower <= 0.2 <= count.upper < 0.4


def test_rounding_that_shows_late_is_allowed_for_from_the_start():
    result = run(lambda x: round(0.004 + max(x[0] - 0.98, 0) * 50, 2), alpha=0.5, budget=250, seed=1)
    assert not result.values[:16].any()
    assert result.lower <= 0.004 <= result.upper
    assert result.history[0].confidence is None
    assert all(each.lower <= 0.004 <= each.upper for each in result.history if each.confidence)


def test_a_finite_law_is_drawn_from_after_its_points_run_out():
    result = run(sum, stats.randint(0, 5), 0.99, budget=2000)
    assert (result.status, result.calls, result.lower, result.upper) == ("exhausted", 5, 4, 4)


def test_every_block_serves_another_question_and_survives_new_known_values(tmp_path):
    options = {"law": [stats.norm()] * 2, "lipschitz": "increasing", "journal": tmp_path / "j.jsonl", "budget": 90}
    first = run(alpha=0.999, **options)
    assert first.rebound(alpha=0.99, f_error=1e-6).plans == first.plans
    assert run(alpha=0.9, known=([[0.1, 0.2]], [0.1 + 0.2]), **options).plans[:-1] == first.plans


@pytest.mark.slow
def test_a_run_that_is_cut_anywhere_resumes_to_the_same_result(result, tmp_path):
    journal = tmp_path / "journal.jsonl"
    assert answer(run(journal=journal)) == answer(result)
    lines = lines_of(journal)
    for kept in (10, 70, len(lines)):
        journal.write_text("\n".join([*lines[:kept], ""]))
        again = run(journal=journal)
        assert answer(again) == answer(result)
        assert again.new_calls == sum('"x"' in line for line in lines[kept:])
        assert lines_of(journal)[-1].startswith(lines[-1][:60])
    more = run(journal=journal, budget=200)
    assert (more.new_calls, more.history[: len(result.history)]) == (80, result.history)
    assert more.upper - more.lower < result.upper - result.lower
    other = run(journal=journal, budget=200, alpha=0.8, confidence=0.95)
    assert other.new_calls == 0
    assert other.lower <= 2 - 0.4**0.5 <= other.upper < other.lower + 0.4


def test_mended_failures_are_scored_and_cost_nothing_else(tmp_path):
    def f(x):
        return math.nan if broken and x[0] > 0.9 else plane(x)

    options, broken = {"journal": tmp_path / "journal.jsonl", "on_error": "skip", "same_model": True}, True
    first, broken = run(f, **options), False
    mended = run(f, retry_failed=True, **options)
    assert (mended.new_calls, mended.failures) == (len(first.failures), ())
    assert mended.lower <= TRUTH <= mended.upper < first.upper
    assert answer(run(f, **options)) == answer(mended)


def test_values_from_the_same_seed_get_a_stream_of_their_own(result):
    second = run(known=(result.points, result.values), budget=200)
    assert (second.new_calls, second.calls) == (80, 200)
    assert "only guide" in run(known=(result.points, result.values)).message


def test_rebound_save_and_load(result, tmp_path):
    result.save(tmp_path / "result.json")
    loaded = lq.Result.load(tmp_path / "result.json")
    assert (loaded.plans, loaded.history) == (result.plans, result.history)
    assert answer(loaded.rebound())[:3] == answer(result)[:3]
    chance = loaded.rebound(threshold=1.5)
    assert chance.confidence == 0.99
    assert 0 < chance.lower <= 0.125 <= chance.upper < 0.3
    certain = loaded.rebound(lipschitz="increasing")
    assert (certain.guarantee, certain.confidence) == ("certain", None)
    assert certain.lower <= TRUTH <= certain.upper
    with pytest.raises(ValueError, match="from another distribution"):
        loaded.rebound(law=[stats.norm()] * 2)


def test_version_2_files_open(tmp_path):
    data = ROOT / "tests" / "data"
    stored = lq.Result.load(data / "version-2.result.json")
    assert (stored.confidence, stored.lipschitz, stored.calls) == (0.99, ((0, math.inf),) * 2, 40)
    again = run(journal=shutil.copy(data / "version-2.journal.jsonl", tmp_path), budget=40, same_model=True)
    assert (again.new_calls, sorted(again.values)) == (0, sorted(stored.values))


class Triangle:
    def rvs(self, size, random_state):
        return np.sort(random_state.random((size, 2)), axis=1)


class OnlyDensity(stats.rv_continuous):
    def _pdf(self, x):
        return 2 * x


RHO = 2 * math.sin(math.pi / 6 * 0.6)
KDE = stats.Mixture([stats.Normal(mu=m, sigma=1) for m in (-1, 1)])
JOINT = lq.Joint([stats.norm(), stats.lognorm(1)], [[1, 0.6], [0.6, 1]])
DRAWN = {
    "rvs": (Triangle(), lambda x: x[1], 0.9**0.5),
    "rvs beside SciPy": ([stats.norm(), Triangle()], lambda x: x[2], 0.9**0.5),
    "kde": (stats.gaussian_kde([[-1.0, 1]], 0.5**0.5), sum, KDE.icdf(0.9)),
    "dirichlet": (stats.dirichlet([1, 2, 3]), lambda x: x[0], stats.beta(1, 5).ppf(0.9)),
    "t": (stats.multivariate_t([0, 0], df=3), lambda x: x[0], stats.t(3).ppf(0.9)),
    "normal": (stats.multivariate_normal([1, 0], [[1, 0.8], [0.8, 1]]), sum, stats.norm(1, 3.6**0.5).ppf(0.9)),
    "joint": (JOINT, lambda x: x[0] + np.log(x[1]), stats.norm(0, (2 + 2 * RHO) ** 0.5).ppf(0.9)),
    "newer": (stats.Normal(mu=3, sigma=2), sum, stats.norm(3, 2).ppf(0.9)),
    "only a density": (OnlyDensity(a=0, b=1)(), sum, 0.9**0.5),
    "shifted counts": (stats.binom(10, 0.3, 0.25), sum, 5.25),
    "samples": (np.linspace(0.001, 1, 1000), sum, 0.9),
    "an angle": (stats.vonmises(4, loc=3, scale=20), sum, stats.vonmises(4, loc=3, scale=20).ppf(0.9)),
    "heavy": ([stats.cauchy()] * 2, sum, stats.cauchy(0, 2).ppf(0.9)),
}


@pytest.mark.parametrize(("law", "f", "truth"), DRAWN.values(), ids=DRAWN)
def test_any_law_that_can_be_drawn_from(law, f, truth):
    result = run(f, law, budget=90)
    assert -math.inf < result.lower <= truth <= result.upper < math.inf


def test_a_joint_law_has_its_rank_correlations_and_is_saved(tmp_path):
    law = lq.Joint(
        [stats.expon(), stats.beta(2, 5), stats.norm()], ranks := [[1, 0.6, 0], [0.6, 1, -0.3], [0, -0.3, 1]]
    )
    rows = law.rvs(100_000, 0)
    np.testing.assert_allclose(stats.spearmanr(rows).statistic, ranks, atol=0.008)
    assert stats.kstest(rows[:, 1], stats.beta(2, 5).cdf).pvalue > 1e-3
    run(law=law, budget=20).save(tmp_path / "result.json")
    np.testing.assert_array_equal(lq.Result.load(tmp_path / "result.json").law.rvs(5, 1), law.rvs(5, 1))
    for bad, message in (
        (np.ones((2, 2)), "shape"),
        (np.triu(ranks), "symmetric"),
        (1.9 * np.eye(3) - 0.9, "No Gaussian"),
    ):
        with pytest.raises(ValueError, match=message):
            lq.Joint(law.marginals, bad)


def test_draws_that_ignore_their_seed_are_refused():
    class Stubborn:
        def __init__(self, seed):
            self.seed = seed

        def rvs(self, size, random_state):
            return np.random.default_rng(self.seed).random(size)

    for seed in (None, 7):
        with pytest.raises(ValueError, match="all its randomness"):
            run(law=Stubborn(seed))


def test_a_tail_beyond_the_budget_is_named():
    result = run(alpha=0.9999, budget=40)
    assert result.upper == math.inf
    assert "rarer than this budget can see" in result.message
    rare = lq.probability(plane, SQUARE, 1.999, confidence=0.95, budget=40, progress=False)
    assert "rarer than this budget can see" in rare.message


@pytest.mark.parametrize(("side", "needed"), [("upper", 59), ("both", 72)])
def test_the_advice_names_the_calls_that_suffice(side, needed):
    options = {"alpha": 0.95, "confidence": 0.95, "side": side}
    assert f"needs {needed} calls" in run(budget=needed - 1, **options).message
    enough = run(budget=needed, **options)
    assert enough.upper == enough.values.max()
    assert "needs" not in lq.probability(plane, SQUARE, -1, confidence=0.95, budget=40, progress=False).message


@pytest.mark.parametrize("budget", [59, 75, 95, 130])
def test_a_perfect_predictor_does_not_cost_the_bound_that_order_statistics_give(budget):
    result = run(alpha=0.95, confidence=0.95, side="upper", budget=budget)
    assert result.upper < 2


def test_a_trial_call_is_the_first_of_the_stream(tmp_path):
    options = {"confidence": 0.95, "side": "upper", "budget": 59, "seed": 4, "journal": tmp_path / "j.jsonl"}
    job = Job(plane, SQUARE, Quantile(0.95), Options.of(options))
    job.instead = probe_for(SAMPLING, job.options.seed)
    assert run_job(job).calls == 1
    after = run(alpha=0.95, **options)
    assert (after.new_calls, after.upper) == (58, run(alpha=0.95, **options | {"journal": None}).upper)
    assert after.upper < 2


@pytest.mark.slow
def test_monte_carlo_runs_give_their_interval_with_no_call_and_new_calls_narrow_it(tmp_path):
    points = np.random.default_rng(0).random((500, 2))
    options = {"known": (points, points.sum(axis=1)), "known_drawn": True, "confidence": 0.95}
    alone = run(budget=500, journal=tmp_path / "j.jsonl", **options)
    theirs = stats.quantile_test(points.sum(axis=1), p=0.9).confidence_interval(0.95)
    assert (alone.new_calls, alone.lower, alone.upper) == (0, theirs.low, theirs.high)
    assert answer(alone.rebound())[:3] == answer(alone)[:3]
    for more in (run(budget=700, **options), run(budget=700, journal=tmp_path / "j.jsonl", **options)):
        assert more.new_calls == 200
        assert more.lower <= TRUTH <= more.upper < more.lower + 0.8 * (alone.upper - alone.lower)
    assert run(budget=200, journal=tmp_path / "j.jsonl", confidence=0.95).upper == more.upper


def test_known_drawn_is_in_the_summary_and_can_be_withdrawn(tmp_path):
    points = np.random.default_rng(0).random((100, 2))
    options = {"known": (points, points.sum(axis=1)), "budget": 100, "journal": tmp_path / "j.jsonl"}
    assert "100 earlier runs" in " ".join(str(run(known_drawn=True, **options)).split())
    assert run(**options).upper == math.inf
    assert run(journal=tmp_path / "j.jsonl", budget=1).known_drawn == 0


def test_rounding_that_shows_late_counts_for_known_draws_too():
    points = np.random.default_rng(0).uniform(0, 3.4, (130, 1))
    options = {"known": (points, points[:, 0].round()), "known_drawn": True, "budget": 140}
    result = run(lambda x: x[0], stats.uniform(0, 3.4), 0.95, **options)
    assert result.lower <= 3.23 <= result.upper


def test_rows_that_cannot_be_fresh_draws_are_refused(result, tmp_path):
    points = np.random.default_rng(0).random((200, 2)) ** [1, 2]
    with pytest.raises(ValueError, match="input 2 does not follow"):
        run(known=(points, points.sum(axis=1)), known_drawn=True, budget=200)
    with pytest.raises(ValueError, match="goes with known"):
        run(known_drawn=True)
    first = run(budget=30, journal=tmp_path / "j.jsonl")
    with pytest.raises(ValueError, match="scored already"):
        run(known=(first.points, first.values), known_drawn=True, journal=tmp_path / "j.jsonl")


@pytest.mark.parametrize(
    ("f", "options", "status"),
    [
        (lambda x: round(x[0] + 1, 1), {}, "f_error"),
        (lambda x: x[0] + 1, {"f_error": 0.1, "threshold": 1.5}, "f_error"),
        (lambda x: math.nan if x[1] < 0.15 else x[0] + 1, {}, "failures"),
        (lambda x: math.nan if x[1] < 0.06 else x[0] + 1, {}, "failures"),
    ],
)
@pytest.mark.slow
def test_a_tol_that_is_out_of_reach_ends(f, options, status):
    ask, level, truth = (lq.probability, 1.5, 0.5) if "threshold" in options else (lq.quantile, 0.9, 1.9)
    usual = {"confidence": 0.99, "tol": 0.01, "on_error": "skip", "progress": False}
    result = ask(f, SQUARE, level, f_error=options.get("f_error"), **usual)
    assert (result.status, result.calls < 5_000) == (status, True)
    assert result.lower <= truth <= result.upper


@pytest.mark.parametrize("huge", [1, -1])
@pytest.mark.parametrize("part", [0.03, 0.3])
@pytest.mark.slow
def test_the_largest_double_is_a_value_like_any_other(tmp_path, huge, part):
    def f(x):
        return np.nan_to_num(huge * np.inf) if x[1] < part else x[0]

    truth = (0.9 - part * (huge < 0)) / (1 - part)
    for budget in (80, 140):
        result = run(f, budget=budget, journal=tmp_path / "j.jsonl")
        assert result.lower <= (truth if truth < 1 else np.finfo(float).max) <= result.upper
        assert "lies in" in str(result)


def test_the_bars_of_the_distribution_plot_are_the_intervals_of_rebound(result):
    ax = result.plot("distribution", Figure().subplots())
    bars = {float(bar[0, 1]): bar[:, 0].tolist() for bar in ax.collections[0].get_segments()}
    assert bars[0.5] == [(median := result.rebound(alpha=0.5)).lower, median.upper]
    assert all(words in str([text.get_text() for text in ax.get_legend().texts]) for words in ("by itself", "no guar"))


@pytest.mark.slow
def test_signs_narrow_both_ends_of_a_probability():
    law = lq.Joint(SQUARE, np.eye(2))  # It has no certain bounds to fall back on.
    result = lq.probability(plane, law, 1, lipschitz="increasing", confidence=0.99, budget=100, progress=False)
    assert 0.45 < result.lower <= 0.5 <= result.upper < 0.55


@pytest.mark.slow
def test_signs_narrow_the_interval_and_can_be_refuted():
    free, signed = run(budget=250), run(budget=250, lipschitz="increasing")
    assert signed.lower <= TRUTH <= signed.upper < signed.lower + (free.upper - free.lower) / 2
    with pytest.raises(lq.LipschitzError) as caught:
        run(lipschitz=["increasing", "decreasing"])
    assert caught.value.partial.guarantee == "none"


def test_every_form_shows_the_third_state(result):
    for text in (str(result), result._repr_html_()):
        assert "With 99% confidence" in text
        assert "ertified" not in text.lower()
    for kind in ("bounds", "points", "distribution"):
        ax = result.plot(kind, Figure().subplots())
        assert ax.get_title("left").startswith("With 99% confidence")
        ax.figure.savefig(io.BytesIO())
    with pytest.raises(ValueError, match="finite slopes"):
        result.plot("constant")


@pytest.mark.slow
def test_on_dask_and_submitted(client):
    def f(x):
        return x[0] + x[1]

    here = run(f, budget=48, batch=8)
    assert answer(run(f, budget=48, batch=8, client=client)) == answer(here)
    away = lq.submit(f, SQUARE, 0.9, confidence=0.99, budget=48, batch=8, client=client)
    assert answer(away.result()) == answer(here)
    assert away.status().progress.confidence == 0.99


@pytest.mark.slow
def test_a_study_with_correlation_and_signs(tmp_path):
    inputs = "".join(
        f'[inputs.{x}]\nlaw = "normal"\nmean = 0\nstd = 1\nlipschitz = {y}\n'
        for x, y in (("a", '"increasing"'), ("b", "[0.5, inf]"))
    )
    top = 'model = "m.py:f"\nalpha = 0.9\nbudget = 80\ncorrelation = [["b", "a", 0.6]]\n'
    (tmp_path / "study.toml").write_text(top + inputs)
    (tmp_path / "m.py").write_text("def f(a, b):\n    return a + b")
    assert "Give confidence" in lipquant("run", cwd=tmp_path, code=2).stderr
    flags = "--confidence", 0.99, "--seed", 3
    assert "99% confidence" in lipquant("check", *flags, cwd=tmp_path).stdout
    found = strict_json(lipquant("run", "--json", *flags, cwd=tmp_path).stdout)
    assert (found["guarantee"], found["confidence"], found["certified"], found["calls"]) == (
        "confidence",
        0.99,
        False,
        80,
    )
    assert found["lower"] <= DRAWN["joint"][2] <= found["upper"]
    assert json.loads(lipquant("status", "--json", *flags, cwd=tmp_path).stdout)["progress"]["upper"] == found["upper"]
    lipquant("report", *flags, cwd=tmp_path)
    page = (tmp_path / "study.html").read_text()
    assert all(
        words in page for words in ("With 99% confidence", "rank correlation 0.6 with b", "f never falls with a")
    )


def test_the_result_says_where_short_values_are_taken_as_exact():
    def said(f, **options):
        result = lq.quantile(f, stats.uniform(0, 9), 0.5, confidence=0.9, budget=9, progress=False, **options)
        return "taken as exact" in " ".join(str(result).split())

    assert (said(np.floor), said(np.floor, f_error=0), said(np.sqrt)) == (True, False, False)


@pytest.mark.slow
def test_blocks_for_other_questions_do_not_stall_an_interval(tmp_path):
    def f(x):
        return x[0] + np.sin(x[1]) + 0.5 * np.hypot(x[2], 1)

    options = {"lipschitz": [(0.5, 1.5), (-1, 1), (-0.5, 0.5)], "confidence": 0.95, "tol": 0.1, "budget": 1_500}
    for alpha in 0.5, 0.9, 0.99:
        result = lq.quantile(f, [stats.norm()] * 3, alpha, journal=tmp_path / "j.jsonl", progress=False, **options)
        assert result.status == "tol"
