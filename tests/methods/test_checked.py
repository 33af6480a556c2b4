"""Kriging's estimate as real calls check it, against true values. No range here is given any slack."""

import json
import math

import numpy as np
import pytest
from scipy import stats

import lipquant_dask as lq
from benchmarks.hard import HARD
from benchmarks.rough import ROUGH
from benchmarks.systems import SYSTEMS
from lipquant_dask.methods.kriging.checking import CheckRound, Summary
from lipquant_dask.methods.kriging.correction import Correction, Draws

from ..conftest import lipquant

KRIGING = {"method": "kriging", "rtol": 0.4, "progress": False}
NORMAL = stats.norm()


def holds(result, truth):
    return result.lower <= truth <= result.upper


def said(result):
    return " ".join(str(result).split())


def wavy(x):
    """This has a ripple that no surrogate can learn from a few hundred calls."""
    return x[0] + 0.3 * math.sin(1e3 * x[1])


WAVY_TRUTH = NORMAL.sf(3 - 0.3 * np.sin(np.linspace(0, 2 * np.pi, 1_000, endpoint=False))).mean()


def rounds_with_a_poor_surrogate(f, rng, bandwidth, count=2_000):
    """The surrogate of f(x) is x itself, for an exponential x. The draws are uniform on [0, 12], and the level is 5."""
    grid = np.arange(0.0005, 20, 0.001)
    summary, x = Summary.of(grid, 0.001 * np.exp(-grid), 5.0, 0.0), rng.uniform(0, 12, count)
    drawn = CheckRound("", 1, 5.0, bandwidth, None, summary, 0.0, np.zeros(2), x[:, None], x, 12 * np.exp(-x) / count)
    return [Draws(drawn, f(x))]


@pytest.mark.parametrize(
    ("f", "truth"),
    [
        (lambda x: x + 0.5, math.exp(-4.5)),
        (lambda x: 0.8 * x, math.exp(-6.25)),
        (lambda x: np.floor(x), math.exp(-6)),
        (lambda x: np.where(x < 8, np.minimum(x, 5 - 1e-3 * (8 - x)), x), math.exp(-8)),
        (lambda x: np.where((x > 3) & (x < 3.5), 9.0, x), math.exp(-5) + math.exp(-3) - math.exp(-3.5)),
    ],
)
def test_the_correction_is_right_on_average_however_poor_the_surrogate_is(f, truth):
    rng = np.random.default_rng(0)
    found = np.array([Correction(rounds_with_a_poor_surrogate(f, rng, 0.2), False).probabilities() for _ in range(100)])
    assert found[:, 0].mean() == pytest.approx(truth, abs=3 * found[:, 0].std() / 10 + 0.01 * math.exp(-5))
    assert np.mean((found[:, 1] <= truth) & (truth <= found[:, 2])) >= 0.92


def test_the_range_is_that_of_the_manuals_formula():
    """The surrogate's tail probability is exp(-5), and f puts the draws between 4.5 and 5 into the tail too."""
    ((drawn, y),) = rounds = rounds_with_a_poor_surrogate(lambda x: x + 0.5, np.random.default_rng(2), 0.0)
    assert drawn.summary.masses.sum() == pytest.approx(1, rel=1e-6)
    terms = drawn.weights[(y > 5) & (drawn.predicted <= 5)]
    total = math.exp(-5) + terms.sum()
    error = 2.2 * np.linalg.norm(terms) / total
    expected = total * np.array([1, (1 - error / 2) ** 2, error + math.hypot(1, error)])
    assert Correction(rounds, False).probabilities() == pytest.approx(expected, rel=1e-5)


def test_the_correction_gives_a_quantile_and_a_shortfall():
    rounds = rounds_with_a_poor_surrogate(lambda x: 1.2 * x, np.random.default_rng(1), 0.2, 20_000)
    value, lower, upper = Correction(rounds, False).quantiles(math.exp(-5))
    assert lower <= 6 <= upper < lower + 0.3 and value == pytest.approx(6, abs=0.1)
    _, lower, upper = Correction(rounds, True).shortfalls(math.exp(-5))
    assert lower <= 7.2 <= upper < lower + 0.3


def test_the_summary_says_how_many_calls_checked_the_estimate_and_how_far_they_moved_it(tmp_path):
    given = KRIGING | {"budget": 200, "batch": 50, "journal": tmp_path / "journal"}
    result = lq.probability(wavy, [NORMAL] * 2, 3, **given)
    assert holds(result, WAVY_TRUTH) and result.guarantee == "none"
    assert 50 < result.checked < 200 and result.unchecked_value != result.value
    assert (
        f"{result.checked} calls checked the estimate, and moved it by {result.value / result.unchecked_value - 1:+.0%}"
        in said(result)
    )
    again = lq.probability(wavy, [NORMAL] * 2, 3, **given)
    assert (again.new_calls, again.value, again.lower, again.upper) == (0, result.value, result.lower, result.upper)


def test_each_draw_and_its_weight_are_in_the_journal_before_its_call(tmp_path):
    journal, recorded = tmp_path / "journal", []

    def model(x):
        lines = [json.loads(line) for line in journal.read_text().splitlines() if '"importance"' in line]
        recorded.append(any(repr(float(x[0])) in json.dumps(line) for line in lines))
        return x[0] + x[1]

    result = lq.probability(model, [NORMAL] * 2, 4, journal=journal, **KRIGING)
    assert sum(recorded) == result.checked >= 6


def test_a_round_counts_only_once_its_slowest_call_has_ended():
    campaign = lq.Campaign({"a": NORMAL, "b": NORMAL}, threshold=3, method="kriging", budget=300, batch=50)

    def tell(points):
        campaign.tell(points, [wavy([x["a"], x["b"]]) for x in points])

    for _ in range(3):
        tell(campaign.ask(50))
    before, points = campaign.result().checked, campaign.ask(50)
    tell([x for x in points if x["a"] <= 3])
    assert campaign.result().checked == before
    tell([x for x in points if x["a"] > 3])
    assert campaign.result().checked > before + 40


@pytest.mark.slow
@pytest.mark.parametrize(("name", "runs", "needed"), [("strips", 1, 1), ("plateau", 5, 4)])
def test_the_range_holds_where_no_surrogate_fits(name, runs, needed):
    """A likely range misses in about one run of twenty."""
    _, model, law, threshold, truth = HARD[name]
    results = [lq.probability(model, law, threshold, budget=1_500, batch=250, seed=k, **KRIGING) for k in range(runs)]
    assert sum(holds(each, truth) for each in results) >= needed
    assert all(each.upper < 2.5 * each.lower for each in results)


@pytest.mark.slow
def test_a_quantile_and_a_shortfall_are_checked_too():
    ripple, given = 0.3 * np.sin(np.linspace(0, 2 * np.pi, 1_000, endpoint=False)), {"budget": 400, "batch": 100}
    given |= KRIGING | {"rtol": None}
    quantile = lq.quantile(wavy, [NORMAL] * 2, 1 - WAVY_TRUTH, **given)
    assert quantile.checked > 150 and holds(quantile, 3) and quantile.upper - quantile.lower < 0.25
    excess = (NORMAL.pdf(3 - ripple) - (3 - ripple) * NORMAL.sf(3 - ripple)).mean()
    shortfall = lq.shortfall(lambda x: -wavy(x), [NORMAL] * 2, WAVY_TRUTH, **given)
    assert shortfall.checked > 150 and holds(shortfall, -3 - excess / WAVY_TRUTH)
    assert shortfall.upper - shortfall.lower < 0.25


def noisy(x):
    """The noise outweighs the input, so the tail of f is far heavier than that of its mean."""
    return x[0] + 1.5 * np.random.default_rng(int(x[2])).normal()


@pytest.mark.slow
def test_a_tail_that_noise_makes_is_found():
    law, std = [NORMAL, NORMAL, lq.Seed()], math.hypot(1, 1.5)
    result = lq.probability(noisy, law, 3 * std, at_most=3e-4, budget=200, **KRIGING)
    assert result.verdict != "holds" and holds(result, NORMAL.sf(3))
    for seed in range(3):
        assert holds(lq.quantile(noisy, law, NORMAL.cdf(3), budget=200, seed=seed, **KRIGING), 3 * std)
    assert holds(lq.shortfall(noisy, law, NORMAL.cdf(3), budget=200, **KRIGING), std * NORMAL.pdf(3) / NORMAL.sf(3))


@pytest.mark.slow
def test_a_response_that_levels_off_has_no_shortfall_beyond_its_ceiling():
    given = KRIGING | {"rtol": None, "at_most": 2.05, "budget": 100}
    result = lq.shortfall(lambda x: min(x[0], 2), [NORMAL] * 2, 0.999, **given)
    assert result.verdict != "fails" and holds(result, 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "budget", "seed"),
    [(ROUGH["second-mode-10d"], 400, 301), (SYSTEMS["two-loads-100d"], 300, 302), (ROUGH["cliff-8d"], 400, 603)],
)
def test_rounds_that_were_drawn_before_a_second_region_was_learnt_do_not_count(problem, budget, seed):
    """With these seeds the first checks are drawn from a surrogate whose mean has only one of two regions."""
    options = KRIGING | {"vectorized": True, "on_error": "count", "budget": budget, "seed": seed}
    result = lq.probability(problem.model, problem.law, problem.threshold, **options)
    assert result.status == "rtol" and holds(result, problem.probability)


@pytest.mark.slow
def test_a_last_fit_that_goes_wrong_does_not_overrule_the_checks():
    """With this seed the last fit puts the probability 400,000 times too high."""
    problem = HARD["two-branches"]
    result = lq.probability(problem.model, problem.law, 0, budget=400, seed=902, on_error="count", **KRIGING)
    assert holds(result, problem.probability) and result.value == pytest.approx(problem.probability, rel=0.5)


@pytest.mark.slow
def test_the_checks_of_a_distribution_with_another_rare_value_do_not_count(tmp_path):
    for p in 2e-5, 1e-6:
        law = [NORMAL, stats.bernoulli(p)]
        result = lq.probability(lambda x: x[0] + 6 * x[1], law, 5, journal=tmp_path / "journal", **KRIGING)
        assert holds(result, (1 - p) * NORMAL.sf(5) + p * NORMAL.cdf(1))


@pytest.mark.parametrize("alpha", [0.005, 0.995])
def test_the_quantile_of_a_table_is_the_right_row(alpha):
    rows = np.random.default_rng(0).normal(size=(1_000, 2))
    result = lq.quantile(np.sum, rows, alpha, **KRIGING)
    assert result.value == pytest.approx(np.sort(rows.sum(axis=1))[round(1_000 * alpha) - 1], abs=1e-3)


def test_a_range_is_not_a_point_while_rows_have_not_been_called():
    result = lq.probability(np.sum, np.random.default_rng(0).normal(size=(2_000, 2)), 30, budget=40, **KRIGING)
    assert (result.value, result.upper) == pytest.approx((0, 1 / 2_000))


def rare(p):
    return lq.Choice([0, 1], [1 - p, p])


@pytest.mark.parametrize("p", [1e-4, 1e-5])
def test_rare_values_are_found_together(p):
    result = lq.probability(np.sum, [rare(p)] * 3, 1.5, at_most=p**2, **KRIGING)
    assert result.value == pytest.approx(3 * p**2 * (1 - p) + p**3) and result.verdict == "fails"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "law", "threshold", "truth"),
    [
        (lambda x: x[:3].sum() + 0.01 * x[3], [*[rare(1e-4)] * 3, NORMAL], 1.5, stats.binom.sf(1, 3, 1e-4)),
        (np.sum, [rare(1e-4)] * 16, 1.5, stats.binom.sf(1, 16, 1e-4)),
        (
            lambda x: 4 * x[:2].sum() + x[2],
            [rare(1e-4), rare(1e-4), NORMAL],
            10,
            stats.binom.pmf([1, 2], 2, 1e-4) @ NORMAL.sf([6, 2]),
        ),
    ],
)
def test_rare_values_are_found_among_too_many_points_to_list(model, law, threshold, truth):
    result = lq.probability(model, law, threshold, budget=150, **KRIGING)
    assert holds(result, truth) and result.upper < 2 * result.lower


def test_a_probability_below_what_can_be_resolved_ends_the_run():
    result = lq.probability(np.sum, [NORMAL] * 2, 30, budget=300, **KRIGING)
    assert result.status == "precision" and result.calls < 40 and holds(result, NORMAL.sf(30 / 2**0.5))
    assert "beyond what the simulation can resolve" in said(result)


@pytest.mark.parametrize(
    ("model", "threshold"), [(lambda x: 1e300 * x[0], 3e300), (lambda x: {"a": 1e120 * x[0], "b": 3e120}, "a > b")]
)
def test_numbers_too_large_to_fit_are_refused(model, threshold):
    with pytest.raises(ValueError, match="in a larger unit"):
        lq.probability(model, [NORMAL] * 2, threshold, **KRIGING)


@pytest.mark.slow
def test_a_tail_with_no_mean_has_an_infinite_shortfall():
    result = lq.shortfall(lambda x: x[0], [stats.genpareto(1.1)], 0.99, budget=200, **KRIGING)
    assert result.value == result.upper == math.inf and "the shortfall is infinite" in said(result)


@pytest.mark.slow
def test_a_jump_on_a_few_rows_of_a_table_is_within_the_range():
    rows = np.random.default_rng(1).normal(size=(750, 5))

    def loss(x):
        return x[0] + x[1] + 20 * (x[3] > np.sort(rows[:, 3])[-4])

    worst = np.sort([loss(x) for x in rows])[::-1]
    result = lq.shortfall(loss, rows, 0.99, budget=300, **KRIGING)
    assert holds(result, (worst[:7].sum() + worst[7] / 2) / 7.5) and result.lower < result.upper


def test_a_model_with_few_points_is_exact_once_all_are_called():
    result = lq.probability(np.sum, [rare(0.01), lq.Choice([0, 1, 2], [4, 3, 3])], 2.5, **KRIGING)
    assert result.calls == 6 and (result.lower, result.upper) == pytest.approx((0.003, 0.003))


@pytest.mark.slow
def test_check_says_that_a_failed_trial_call_counts(tmp_path):
    (tmp_path / "model.py").write_text("def f(x):\n    raise RuntimeError('It collapsed.')\n")
    (tmp_path / "study.toml").write_text(
        'threshold = 3\nmethod = "kriging"\nbudget = 50\non_error = "count"\n[model]\nfunction = "model.py:f"\n'
        '[inputs.x]\nlaw = "normal"\nmean = 0\nstd = 1\n'
    )
    printed = lipquant("check", cwd=tmp_path).stdout
    assert "It collapsed." in printed and "counts as lying in the tail" in printed


def test_the_share_of_failed_calls_in_an_event_that_is_likelier_than_not():
    def f(x):
        return None if x[1] > 0.6 else x[0]

    result = lq.probability(
        f, [stats.uniform()] * 2, 0.7, on_error="count", method="kriging", budget=60, progress=False
    )
    assert result.failed_share == pytest.approx(0.4 / 0.58, abs=0.08)
