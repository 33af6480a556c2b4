"""The expected shortfall, against true values."""

import numpy as np
import pytest
from scipy import stats

import lipquant_dask as lq
from benchmarks.search import trial_of_a_shortfall
from benchmarks.shortfall import Book
from lipquant_dask.bounds import extent
from lipquant_dask.laws.marginal_masses import as_marginal
from lipquant_dask.laws.overshoot import mean_overshoot
from lipquant_dask.problem.questions.shortfall import ShortfallBracket
from lipquant_dask.ui.study.study import load_study

from ..conftest import lipquant, package, strict_json

NORMAL = stats.norm.pdf(stats.norm.ppf(0.975)) / 0.025


def shortfall(f, law, alpha=0.975, **options):
    return lq.shortfall(f, law, alpha, **{"budget": 8, "batch": 4, "progress": False} | options)


def first(x):
    return x[0]


@pytest.mark.parametrize(("alpha", "truth"), [(0.75, (9 + 7 + 7 / 2) / 2.5), (0.9, 9), (0.25, (0 + 1 + 1 / 2) / 2.5)])
def test_atoms_and_ties_count_by_the_part_of_them_that_is_in_the_tail(alpha, truth):
    rows = np.array([0, 1, 1, 1, 2, 3, 7, 7, 7, 9.0])
    result = shortfall(first, rows, alpha, lipschitz=3, f_error=0, budget=20)
    assert result.lower <= truth <= result.upper < result.lower + 1e-12
    assert (result.status, result.value) == ("precision", pytest.approx(truth))


@pytest.mark.parametrize("slopes", [[(0.9, 1.1)], "increasing"])
def test_a_count_with_an_atom_at_the_quantile(slopes):
    result = shortfall(first, stats.binom(4, 0.5), 0.9, lipschitz=slopes, f_error=0, discrete=True)
    assert result.lower <= 3 + 1 / 1.6 <= result.upper < result.lower + 1e-9


@pytest.mark.parametrize("alpha", [0.9, 0.1])
def test_a_bounded_law(alpha):
    truth = 2 - 2 / 3 * 0.2**0.5 if alpha > 0.5 else 2 / 3 * 0.2**0.5
    result = shortfall(np.sum, [stats.uniform()] * 2, alpha, lipschitz=[(0.5, 1.5)] * 2, tol=0.05, budget=None)
    assert result.certified and result.status == "tol" and result.lower <= truth <= result.upper
    assert result.value == pytest.approx(truth, abs=0.004)


@pytest.mark.parametrize("d", [1, 6])
@pytest.mark.parametrize("side", [1, -1])
def test_an_unbounded_law_leaves_one_end_infinite_until_more_is_stated(d, side):
    options = {"lipschitz": [(1, 1)] * d, "budget": 1, "f_error": 0}
    result, truth = shortfall(np.sum, [stats.norm()] * d, 0.5 + 0.475 * side, **options), side * NORMAL * d**0.5
    near, far = (result.lower, result.upper)[::side]
    assert far == side * np.inf and 0 <= side * (truth - near) < 0.02
    assert "f_range" in result.message and "slopes_everywhere" in result.message
    stated = result.rebound(slopes_everywhere=True)
    assert stated.certified and stated.lower <= truth <= stated.upper < stated.lower + 0.04
    assert "outside the box" not in str(stated) and "infinite" not in str(stated)


def test_what_is_stated_stays_with_its_response_and_its_slopes(tmp_path):
    def f(x):
        return {"a": np.tanh(x[0]), "b": x[0]}

    result = shortfall(f, stats.norm(), response="a", lipschitz=1, f_range=(-np.inf, 1), slopes_everywhere=True)
    result.save(tmp_path / "result.json")
    strict_json((tmp_path / "result.json").read_text())
    loaded = lq.Result.load(tmp_path / "result.json")
    assert str(loaded) == str(result) and loaded.rebound(shortfall=0.9).f_range == (-np.inf, 1)
    assert not loaded.rebound(lipschitz=2).slopes_everywhere
    assert loaded.rebound(response="b", lipschitz=1).upper == np.inf
    quantile = loaded.rebound(alpha=0.975)
    assert quantile.shortfall is None and quantile.lower <= np.tanh(1.959964) <= quantile.upper
    assert quantile.rebound(shortfall=0.975, f_range=(-1, 1)).upper == pytest.approx(result.upper, abs=1e-3)


def check_the_worst_beyond_the_box():
    """A tenth of the tail is outside the box, where f is as high as its range, or its slopes, allow."""
    options = {"lipschitz": [(1, 1)], "tail_mass": 0.005, "budget": 1, "f_error": 0}
    capped = shortfall(first, stats.norm(), f_range=(-np.inf, 100), **options)
    edge = capped.box[1, 0]
    worst = (stats.norm.pdf(1.959964) - stats.norm.pdf(edge) + 100 * 0.005 - 1.959964 * 0.0025) / 0.025
    assert worst - 0.02 <= capped.upper < worst + 0.1
    assert shortfall(first, stats.pareto(1.2), slopes_everywhere=True, **options).upper >= 6 * 0.025 ** (-1 / 1.2)


def check_the_worst_in_the_box():
    """f(x) = x is known at three points. Between them it may be as low or as high as the slopes allow."""
    points, grid = np.array([1, 3, 5]) / 6, np.linspace(0, 1, 400_001)
    result = shortfall(first, stats.uniform(), 0.6, lipschitz=3, known=(points, points), budget=3)
    reach = 3 * np.abs(grid - points[:, None])
    envelopes = (points[:, None] - reach).max(axis=0), (points[:, None] + reach).min(axis=0)
    least, most = (np.sort(each)[240_000:].mean() for each in envelopes)
    assert least - 0.005 < result.lower <= least + 1e-5 and most - 1e-5 <= result.upper < most + 0.005


def check_by_law():
    result = shortfall(np.sum, [stats.norm()] * 6, lipschitz=[(1, 1)] * 6, slopes_everywhere=True, budget=1)
    assert result.lower <= NORMAL * 6**0.5 <= result.upper


def check_by_rows():
    result = shortfall(first, np.arange(1.0, 101), 0.9, lipschitz=[(1, 1)], f_error=0, budget=1)
    assert result.lower <= 95.5 <= result.upper


@pytest.mark.parametrize("check", [check_the_worst_beyond_the_box, check_the_worst_in_the_box, check_by_rows])
def test_the_bounds_hold_for_the_worst_functions(check):
    check()


@pytest.mark.parametrize("check", [check_the_worst_in_the_box, pytest.param(check_by_law, marks=pytest.mark.slow)])
@pytest.mark.parametrize("narrowed", [-1, 1])
def test_a_bound_narrowed_by_a_hundredth_is_seen(monkeypatch, check, narrowed):
    true = ShortfallBracket._quantile_and_mean

    def moved(self, way, ends, mass):
        tail = true(self, way, ends, mass)
        return tail._replace(mean=tail.mean * (1 - (way == narrowed) * way / 100))

    monkeypatch.setattr(ShortfallBracket, "_quantile_and_mean", moved)
    with pytest.raises((AssertionError, lq.LipschitzError)):  # Bounds that were tight now cross.
        check()


def test_the_dropped_mass_of_one_row_is_seen(monkeypatch):
    true = ShortfallBracket._quantile_and_mean
    monkeypatch.setattr(
        ShortfallBracket, "_quantile_and_mean", lambda self, way, y, m: true(self, way, y, m * (y < y.max()))
    )
    with pytest.raises(AssertionError):
        check_by_rows()


@pytest.mark.parametrize("fault", ["mass", "rise"])
def test_a_dropped_part_beyond_the_box_is_seen(monkeypatch, fault):
    if fault == "mass":
        true = ShortfallBracket.__init__
        monkeypatch.setattr(
            ShortfallBracket, "__init__", lambda self, law, q, x: true(self, law, q, x._replace(excess=0.99 * x.excess))
        )
    else:
        monkeypatch.setattr(extent, "_mean_rise_beyond", lambda problem, *_: 0 if problem.slopes_everywhere else np.inf)
    with pytest.raises(AssertionError):
        check_the_worst_beyond_the_box()


@pytest.mark.parametrize(
    ("law", "beyond"),
    [
        (stats.norm(), lambda x: stats.norm.pdf(x) - x * stats.norm.sf(x)),
        (stats.expon(0, 1e9), lambda x: 1e9 * np.exp(-x / 1e9)),
        (stats.pareto(1.5), lambda x: 2 * x**-0.5),
        (stats.poisson(3), lambda x: stats.poisson(3).sf(np.arange(x, 99)).sum()),
        (lq.law("exponential", mean=1, low=2), lambda x: np.exp(2 - x)),
    ],
)
def test_the_mean_distance_beyond_the_box_is_bounded(law, beyond):
    marginal = as_marginal(law, 1e-6, "law")
    assert 1 <= mean_overshoot(marginal, 1) / beyond(marginal.upper) < 20


@pytest.mark.parametrize("law", [stats.cauchy(), stats.pareto(1), stats.t(0.9), stats.levy(), stats.invweibull(0.5)])
def test_a_law_with_no_mean_gives_no_finite_bound(law):
    assert mean_overshoot(as_marginal(law, 1e-6, "law"), 1) == np.inf


def test_signs_need_a_range_since_f_may_have_no_mean_even_in_a_box():
    result = shortfall(lambda x: 1 / x[0], stats.uniform(), 0.9, lipschitz="decreasing")
    assert result.upper == np.inf and result.lower > 10 and "f_range, however wide" in result.message
    ranged = shortfall(first, stats.uniform(), 0.9, lipschitz="increasing", f_range=(-1e6, 1e6), budget=24)
    assert ranged.lower <= 0.95 <= ranged.upper < ranged.lower + 0.03


def test_values_beyond_the_range_refute_it():
    with pytest.raises(lq.LipschitzError, match="refute f_range") as caught:
        shortfall(first, stats.norm(), lipschitz=1, f_range=(-9, 1))
    assert not caught.value.partial.certified
    assert caught.value.partial.rebound(f_range=(-9, 9)).certified


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"confidence": 0.95}, 'no bounds with a confidence.* method="envelope" or method="kriging"'),
        ({"method": "levels", "batch": None}, "needs the whole tail"),
        ({"alpha": 0.5}, "neither tail"),
        ({"on_error": "count", "method": "kriging"}, "would make the shortfall infinite"),
        ({"lipschitz": 1, "budget": None, "tol": 0.1}, "State f_range"),
        ({"f_range": (2, 1)}, "in that order"),
        ({"f_range": 3}, "least, greatest"),
        ({"slopes_everywhere": "no"}, "true or false"),
    ],
)
def test_what_cannot_be_had_is_refused_before_any_call(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        shortfall(pytest.fail, stats.norm(), **options)


@pytest.mark.parametrize(("factor", "verdict"), [(1.1, "holds"), (0.9, "fails")])
def test_a_verdict_takes_few_calls(factor, verdict):
    book = Book(4, 2_000)
    result = book.run(at_most=factor * book.truth)
    assert (result.verdict, result.status) == (verdict, "verdict") and result.calls < 20


def test_a_table_becomes_exact_and_a_resumed_run_agrees(tmp_path):
    book = Book(4, 1_000)
    book.run(budget=12, journal=tmp_path / "journal.jsonl")
    result = book.run(budget=100, journal=tmp_path / "journal.jsonl")
    assert result.calls < 45 and result.upper - result.lower < 1e-11
    assert result.rebound().upper == pytest.approx(result.upper, abs=1e-11)


def test_a_formula_and_failed_calls():
    def f(x):
        assert not 0.8 < x[0] < 0.9
        return {"gain": x[0]}

    result = shortfall(
        f, stats.uniform(), 0.1, response="1 - 2 * gain", lipschitz={"gain": 1.5}, on_error="skip", budget=16
    )
    assert result.certified and result.lower <= -0.9 <= result.upper < result.lower + 0.1
    with pytest.raises(ValueError, match="Give f_range, and not slopes_everywhere"):
        result.rebound(slopes_everywhere=True)


@pytest.mark.parametrize("side", [1, pytest.param(-1, marks=pytest.mark.slow)])
def test_kriging_estimates_it(side):
    truth = side * np.exp(0.5) * stats.norm.cdf(1 - 1.959964) / 0.025
    options = {"method": "kriging", "rtol": 0.1, "budget": 60, "batch": 12}
    result = shortfall(lambda x: side * np.exp(x @ [0.6, 0.8]), [stats.norm()] * 2, 0.5 + 0.475 * side, **options)
    assert result.status == "rtol" and result.lower <= truth <= result.upper
    assert result.value == pytest.approx(truth, rel=0.03) and str(result).startswith("Estimate: The expected shortfall")


@pytest.mark.slow
def test_kriging_counts_a_jump_within_the_tail():
    truth = NORMAL + 10 * stats.norm.sf(2.5) / 0.025
    result = shortfall(lambda x: x[0] + 10 * (x[0] > 2.5), [stats.norm()] * 2, method="kriging", budget=90, batch=10)
    assert result.value == pytest.approx(truth, rel=0.08) and result.lower <= truth <= result.upper


@pytest.mark.slow
def test_a_book_of_scenarios():
    book = Book(10)
    hundred, estimate = book.run(budget=100), book.run(budget=100, method="kriging")
    assert hundred.upper - hundred.lower < 0.18 * book.truth
    assert estimate.value == pytest.approx(book.truth, rel=0.02)


@pytest.mark.parametrize("seed", [*range(2, 6), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 20))])
def test_random_problems(seed):
    assert trial_of_a_shortfall(seed)[1]


STUDY = """model = "{}.py:f"
response = "loss"
budget = 6
lipschitz = 1
{}
[inputs.x]
law = "normal"
mean = 0
std = 1
[responses.gain]
lipschitz = 1
{}
"""


def study(folder, top, own="", **flags):
    (folder / f"{folder.name}.py").write_text("def f(x):\n    return {'loss': min(x, 3.0), 'gain': x}\n")
    (folder / "study.toml").write_text(STUDY.format(folder.name, top, own))
    return load_study(folder / "study.toml", flags).job.problem


def test_a_studys_range_is_of_its_own_response(tmp_path, caplog):
    top = "shortfall = 0.975\nf_range = [-inf, 3]\nslopes_everywhere = true"
    assert study(tmp_path, top).f_range == (-np.inf, 3)
    other = study(tmp_path, top, response="gain")
    assert (other.f_range[1], other.slopes_everywhere) == (np.inf, False) and "is not used" in caplog.text
    assert study(tmp_path, top, "f_range = [-9, 9]", response="gain").f_range == (-9, 9)
    assert study(tmp_path, top, "alpha = 0.9", response="gain").question.fields["shortfall"] is None
    assert study(tmp_path, top, event="gain > 1").question.fields["shortfall"] is None
    for wrong, message in [
        ("alpha = 0.9\nshortfall = true", "line 6.*the level itself"),
        ("alpha = 0.9\nf_range = [0, 1]", "line 6.*go with shortfall"),
    ]:
        with pytest.raises(ValueError, match=message):
            study(tmp_path, wrong)


@pytest.mark.slow
def test_a_study_is_run_submitted_and_reported(tmp_path, client):
    study(tmp_path, "shortfall = 0.975\nf_range = [-inf, 3]\nat_most = 3.1")
    assert lipquant("run", cwd=tmp_path).stdout.startswith("HOLDS, for certain: the expected shortfall of loss above")
    lipquant("report", cwd=tmp_path)
    assert (
        "Is the expected shortfall of loss above its 0.975 quantile at most 3.1?"
        in (tmp_path / "study.html").read_text()
    )
    run = lq.submit(np.sum, stats.norm(), shortfall=0.975, slopes_everywhere=True, lipschitz=1, tol=0.01, client=client)
    assert run.result().lower <= NORMAL <= run.result().upper < NORMAL + 0.01


def test_a_range_of_f_is_not_carried_to_another_law():
    result = shortfall(first, stats.uniform(), lipschitz=1, f_range=(0, 1))
    wider = result.rebound(law=stats.uniform(0, 2), lipschitz=1, at_most=1.5)
    assert wider.lower <= 1.975 <= wider.upper and wider.verdict == "undecided"


@pytest.mark.slow
def test_the_end_of_an_openturns_range_is_trusted_only_where_it_is_the_laws():
    ot = package("openturns")
    doubled = ot.CompositeDistribution(ot.SymbolicFunction("x", "2 * x"), ot.Normal())
    for law in ot.Uniform(0, 1).inverse(), ot.Geometric(0.5), doubled, ot.TruncatedDistribution(doubled, 0.0):
        assert shortfall(first, law, lipschitz=1, slopes_everywhere=True).upper == np.inf
    for law in ot.Beta(), ot.Binomial(9, 0.5), ot.TruncatedDistribution(doubled, ot.Interval(-3.0, 3.0)):
        assert shortfall(first, law, lipschitz=1).upper < np.inf
    far = shortfall(lambda x: x[0] + 1e18 * (x[0] > 23.5), ot.Poisson(3), lipschitz=1, f_range=(0, 2e18))
    assert far.lower <= 1029431.67 <= far.upper < np.inf


@pytest.mark.slow
def test_a_few_values_beyond_a_kink_do_not_suggest_a_pole():
    def f(x):
        smooth = x.sum(-1) / 2 + 0.3 * (np.sin(5 * x[..., 0] * x[..., 1]) + np.sin(5 * x[..., 2] * x[..., 3]))
        return smooth + 20 * np.maximum(smooth - 3.6, 0)

    truth = np.sort(f(np.random.default_rng(0).normal(size=(2_000_000, 4))))[-20_000:].mean()
    result = lq.shortfall(f, [stats.norm()] * 4, 0.99, method="kriging", rtol=0.3, budget=80, seed=3, progress=False)
    assert result.lower <= truth <= result.upper < 100
