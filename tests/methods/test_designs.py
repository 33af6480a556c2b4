"""Curves and optima, against closed forms."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import lipquant_dask as lq
from benchmarks.designs import CURVES, OPTIMA, run_curve, run_optimum

QUIET = {"progress": False}


def total(a, b):
    return a + b


def shifted(size):
    return {"a": stats.norm(-size, 0.6), "b": stats.norm(0, 0.8)}


def above_one(size):
    return stats.norm.sf(1 + size)


def never(**inputs):
    raise AssertionError("f was called.")


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    options = {"over": {"size": (0, 4)}, "rtol": 0.3, "at_most": 1e-3, "journal": tmp_path_factory.mktemp("j") / "j"}
    return lq.curve(total, shifted, 1, **options, **QUIET), options


def test_a_curve_holds_the_truth_at_and_between_its_nodes(whole):
    curve, sizes = whole[0], np.linspace(0, 4, 41)
    values, lower, upper = np.transpose(list(map(curve.at, sizes)))
    assert np.allclose(values, above_one(sizes), rtol=0.15, atol=0) and (upper - lower <= 0.3 * values).all()
    assert np.mean((lower <= above_one(sizes)) & (above_one(sizes) <= upper)) >= 0.9
    ((value, low, high),) = curve.crossings
    assert low <= stats.norm.isf(1e-3) - 1 <= high and low < value < high < low + 0.08
    assert (curve.status, curve.guarantee, curve.verdict) == ("resolved", "none", None)
    assert curve.checked >= 6 and curve.is_searched and curve.calls < 70
    with pytest.raises(ValueError, match="covers size from 0 to 4"):
        curve.at(4.01)


def test_a_curve_is_resumed_and_saved_unchanged(whole, tmp_path):
    curve, options = whole
    again = lq.curve(total, shifted, 1, **options, **QUIET)
    assert again.new_calls == 0 and again.estimates == curve.estimates
    curve.save(tmp_path / "curve.json")
    loaded = lq.Result.load(tmp_path / "curve.json")
    assert isinstance(loaded, lq.Curve) and repr(loaded) == repr(curve) and loaded.crossings == curve.crossings
    assert "It crosses 0.001 at about size = 2." in repr(curve) and "<table>" in curve._repr_html_()
    assert curve.plot().get_xlabel() == "size"


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "count"), [({"at_most": 0.05}, 2), ({"at_most": 0.9}, 0), ({"at_least": 0.3}, 2)])
def test_a_curve_may_cross_twice_or_never(limit, count):
    def law(centre):
        return {"a": stats.norm(centre, 0.6), "b": stats.norm(0, 0.8)}

    curve = lq.curve(total, law, "abs(f) < 1", over={"centre": (-5, 4)}, **limit, **QUIET)
    assert len(curve.crossings) == count
    if count:
        edge = optimize.brentq(lambda x: special.ndtr(1 - x) - special.ndtr(-1 - x) - max(limit.values()), 0, 5)
        assert [each.value for each in curve.crossings] == pytest.approx([-edge, edge], abs=0.09)


@pytest.mark.slow
def test_damage_states_share_their_calls_and_are_lognormal():
    def law(intensity):
        return {"pga": intensity, "record": stats.lognorm(0.3), "capacity": stats.lognorm(0.4)}

    def drift(pga, record, capacity):
        return pga * record / capacity

    curves = lq.curve(drift, law, [0.5, 1.0], over={"intensity": (0, 3)}, tol=0.05, budget=200, **QUIET)
    assert isinstance(curves, lq.Curves) and curves.calls == curves[1].calls < 150
    for curve, median in zip(curves, [0.5, 1.0], strict=True):
        fit = curve.fragility()
        assert (fit.median, fit.dispersion) == pytest.approx((median, 0.5), rel=0.06) and not fit.is_poor
    assert repr(curves).count("As a lognormal") == 2 and curves.plot().get_yscale() == "linear"


@pytest.mark.slow
def test_a_poor_lognormal_fit_says_so():
    def law(intensity):
        return {"a": intensity, "b": stats.norm(0, 3)}

    curve = lq.curve(total, law, 2, over={"intensity": (0.01, 8)}, tol=0.05, **QUIET)
    assert curve.fragility().is_poor and curve.fragility().misfit > 0.1


@pytest.mark.slow
def test_a_region_that_the_surrogate_misses_is_found():
    def f(a, b):
        return a + b + 10 * (b < -2.4)

    curve = lq.curve(f, shifted, 1, over={"size": (1, 4)}, rtol=0.5, budget=300, **QUIET)
    assert curve.at(4).value == pytest.approx(stats.norm.sf(3), rel=0.4)


@pytest.mark.slow
def test_crashes_count_along_a_curve():
    def f(a, b):
        return a + b if a + b < 0.5 else 1 / 0

    curve = lq.curve(f, shifted, 1, over={"size": (0, 2)}, rtol=0.5, budget=200, on_error="count", **QUIET)
    assert [curve.at(x).value for x in (0, 2)] == pytest.approx(stats.norm.sf([0.5, 2.5]), rel=0.35)
    with pytest.raises(lq.EvaluationError) as caught:
        lq.curve(f, shifted, 1, over={"size": (0, 2)}, rtol=0.5, **QUIET)
    assert isinstance(caught.value.partial, lq.Curve) and repr(caught.value.partial)


@pytest.mark.parametrize("how", [{"lipschitz": [1, 1], "budget": 60}, {"confidence": 0.999, "budget": 300}])
def test_a_guarantee_holds_at_each_listed_value_and_nowhere_else(how):
    curve = lq.curve(total, shifted, 1, over={"size": (-3, 1)}, at=[-3, -1, 1], at_most=0.2, **how, **QUIET)
    assert curve.guarantee == ("certain" if "lipschitz" in how else "confidence") and curve.calls <= how["budget"]
    assert all(found.lower <= above_one(size) <= found.upper for size, found in curve.estimates.items())
    assert curve.at(0.3)[1:] == (0, 1) and [each[1:] for each in curve.crossings] == [(-1, 1)]
    text = " ".join(repr(curve).split())
    assert "Nothing is guaranteed between" in text and ("by itself" in text) == ("confidence" in how)


def test_a_refuted_slope_leaves_no_bounds_on_a_curve():
    with pytest.raises(lq.LipschitzError) as caught:
        lq.curve(total, shifted, 1, over={"size": (-3, 1)}, at=[-1, 0], lipschitz=[0.1, 0.1], budget=40, **QUIET)
    assert not caught.value.partial.certified and caught.value.partial.at(0)[1:] == (0, 1)


def test_a_table_may_depend_on_a_parameter():
    rows = pd.DataFrame({"a": np.arange(10.0)})
    curve = lq.curve(total, lambda b: rows.assign(b=b), 9.5, over={"b": (1, 5)}, at=[1, 5], budget=20, **QUIET)
    assert [each.value for each in curve.estimates.values()] == pytest.approx([0.1, 0.5])


def two_sizes(p, q):
    return {"a": stats.norm(p, 0.1), "b": stats.norm(q, 0.1)}


def margins(a, b):
    return {"u": a + 2 * b, "v": 3 * a + b, "w": a}


OVER = {"p": (0, 3), "q": (0, 3)}


def test_the_cheapest_design_of_a_linear_programme(tmp_path):
    limits, options = (
        {"u < 3": 1e-3, "v < 4": 1e-2, "w > 2.5": 1e-3},
        {"over": OVER, "journal": tmp_path / "j", **QUIET},
    )
    best = lq.optimize(margins, two_sizes, limits, cost="p + q", **options)
    needed = [3 + 0.1 * 5**0.5 * stats.norm.isf(1e-3), 4 + 0.1 * 10**0.5 * stats.norm.isf(1e-2)]
    least = np.linalg.solve([[1, 2], [3, 1]], needed).sum()
    assert least <= best.cost < 1.01 * least and best.cost == sum(best.parameters.values()) and best.calls < 70
    assert best.passes and best.binding == ["u < 3", "v < 4"] and best.limits["u < 3"].checked >= 6
    found, (p, q) = best.limits["u < 3"], best.parameters.values()
    assert found.lower <= stats.norm.cdf(3, p + 2 * q, 0.1 * 5**0.5) <= found.upper <= 1e-3
    again = lq.optimize(margins, two_sizes, limits, cost=lambda q, p: p + q, **options)
    assert (again.new_calls, again.parameters) == (0, best.parameters)
    best.save(tmp_path / "best.json")
    assert repr(lq.Result.load(tmp_path / "best.json")) == repr(best) and best.plot().get_xscale() == "log"


@pytest.mark.slow
def test_with_no_passing_design_the_nearest_is_given():
    best = lq.optimize(margins, two_sizes, {"w < 1": 1e-3, "w > 1.4": 1e-3}, cost="p + q", over=OVER, **QUIET)
    assert not best.passes and best.verdict == "fails" and repr(best).startswith("NO DESIGN PASSES")
    assert best.parameters["p"] == pytest.approx(1.2, abs=0.02)


@pytest.mark.slow
def test_two_ways_to_fail_share_one_limit():
    best = lq.optimize(margins, two_sizes, {"u < 3 or v < 4": 1e-3}, cost="p + q", over=OVER, **QUIET)
    law = stats.multivariate_normal(cov=0.01 * np.array([[5, 5], [5, 10]]))

    def probability(x):
        u, v = 3 - x[0] - 2 * x[1], 4 - 3 * x[0] - x[1]
        return stats.norm.cdf(u, 0, 0.05**0.5) + stats.norm.cdf(v, 0, 0.1**0.5) - law.cdf([u, v])

    limit = {"type": "ineq", "fun": lambda x: math.log(1e-3 / probability(x))}
    least = optimize.minimize(sum, [1.3, 1.25], constraints=limit, options={"eps": 1e-3}).fun
    assert best.passes and probability(list(best.parameters.values())) <= 1e-3 and best.cost < 1.01 * least


@pytest.mark.slow
def test_a_spent_budget_claims_no_more_than_it_shows():
    best = lq.optimize(margins, two_sizes, {"u < 3": 1e-3}, cost="p + q", over=OVER, budget=4, **QUIET)
    assert (best.status, best.verdict, best.calls) == ("budget", "undecided", 4) and "UNDECIDED" in repr(best)


@pytest.mark.slow
def test_published_problems():
    curve, best = run_curve(CURVES["fragility-7d"], 0, rtol=0.4), run_optimum(OPTIMA["cantilever"], 0)
    assert curve["near"].all() and curve["crossing"] < 0.01 and curve["calls"] <= 100
    assert abs(best["cost"]) < 0.02 and best["use"] <= 1.1 and best["calls"] <= 100


@pytest.mark.slow
def test_an_optimum_may_be_submitted(client):
    def f(a, b):
        return a + 2 * b

    def law(p):
        return {"a": stats.norm(p, 0.1), "b": stats.norm(1, 0.1)}

    best = lq.submit(f, law, {"f < 3": 1e-3}, cost="p", over={"p": (0, 3)}, client=client).result(120)
    assert best.passes and best.parameters["p"] == pytest.approx(1 + 0.05**0.5 * stats.norm.isf(1e-3), abs=0.03)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"over": {"size": (2, 1)}}, "reversed"),
        ({"over": {"size": (1, 1)}}, "empty"),
        ({"over": {"size": (1, math.inf)}}, "finite"),
        ({"over": {"size": 3}}, "two numbers"),
        ({"over": {"height": (1, 2)}}, r"law takes \(size\)"),
        ({"law": shifted(1)}, "must be a function"),
        ({"law": lambda size: shifted(1)}, "does not depend on the parameter size"),
        ({"law": lambda size: {"a": stats.norm(0, 1.7 - size), "b": 1}}, "At size = .* not valid"),
        ({"law": lambda size: {"a": lq.law("normal", mean=0, std=size - 1.1), "b": 1}}, "At size = 1 .* not valid"),
        ({"law": lambda size: {"a": stats.norm(size), "b" if size < 1.9 else "c": 1}}, "inputs change"),
        ({"law": lambda size: [stats.norm(size)] * (2 + (size > 1.9)), "f": sum}, "inputs change"),
        ({"law": lambda size, x: shifted(size + x), "over": {"size": (1, 2), "x": (1, 2)}}, "over one parameter"),
        ({"event": "f > size"}, "'size' is a parameter"),
        ({"event": "f + 1"}, "comparison"),
        ({"event": ["f > 1", "f > 1"]}, "twice"),
        ({"event": {"f > 1": 0.1}, "at_most": 0.1}, "own limit"),
        ({"at": [0.5, 1.5]}, "from 1 to 2"),
        ({"method": "levels"}, "guarantee nothing"),
        ({"confidence": 0.9, "known": {"a": [0], "b": [0], "value": [0]}}, "known serves"),
    ],
)
def test_a_bad_curve_is_refused_before_any_call(changes, message):
    arguments = {"f": never, "law": shifted, "event": "f > 1", "over": {"size": (1, 2)}, "budget": 50}
    with pytest.raises((ValueError, TypeError), match=message):
        lq.curve(**arguments | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"confidence": 0.95}, "draws afresh"),
        ({"lipschitz": 1}, "No method guarantees"),
        ({"cost": "p + r"}, "'r' is none"),
        ({"cost": "3"}, "same for every design"),
        ({"cost": "log(p)"}, "one finite number"),
        ({"cost": lambda design: 1}, "by name"),
        ({"limits": {"f > 1": 5}}, "between 0 and 1"),
        ({"limits": "f > 1"}, "greatest probability"),
        ({"law": lambda p, q: pd.DataFrame({"a": [p, 9], "b": [q, 8]})}, "known map of normal"),
    ],
)
def test_a_bad_optimisation_is_refused_before_any_call(changes, message):
    arguments = {"f": never, "law": two_sizes, "limits": {"f > 1": 0.1}, "cost": "p + q", "over": OVER}
    with pytest.raises((ValueError, TypeError), match=message):
        lq.optimize(**arguments | changes)


def same(x):
    return x


def switched(k, x):
    return x + 2 * k


@pytest.mark.slow
@pytest.mark.parametrize(
    ("f", "law", "limits", "cost", "ends", "truth"),
    [
        (
            switched,
            lambda m: {"k": stats.bernoulli(m), "x": stats.norm()},
            {"f > 3.5": 1e-2},
            "-m",
            (0.01, 0.5),
            0.1467,
        ),
        (switched, lambda m: {"k": stats.binom(20, m), "x": stats.norm()}, {"f > 7": 1e-2}, "-m", (0.01, 0.5), None),
        (same, lambda m: {"x": stats.norm(4 - 6 * special.expit(5 * (m - 8)))}, {"f > 4": 1e-3}, "m", (0, 10), 8.012),
        (same, lambda m: {"x": stats.norm(min(4, 12 - 1.5 * m))}, {"f > 4": 1e-3}, "m", (0, 10), 7.393),
        (same, lambda m: {"x": stats.norm(-m)}, {"f > 0": 1e-3}, "m", (0, 1e4), 3.090),
        (lambda x, a: x / a, lambda m: {"x": stats.norm(1, 0.1), "a": m}, {"f > 1": 1e-3}, "m", (0.01, 1e5), 1.309),
    ],
)
def test_an_optimum_is_found_however_the_parameter_acts(f, law, limits, cost, ends, truth):
    counts = np.arange(21)
    truth = truth or optimize.brentq(
        lambda p: stats.binom.pmf(counts, 20, p) @ stats.norm.sf(7 - 2 * counts) - 0.01, 0, 1
    )
    best = lq.optimize(f, law, limits, cost=cost, over={"m": ends}, budget=150, **QUIET)
    safer = (best.parameters["m"] / truth - 1) * (1 if cost == "m" else -1)
    assert best.passes and 0 <= safer < (0.03 if cost == "m" else 0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "limit", "high", "truth"),
    [
        (lambda m: stats.norm(-m), 1e-3, 10, stats.norm.isf(1e-3)),
        (lambda m: stats.norm(-m), 1e-3, 1_000, stats.norm.isf(1e-3)),
        (lambda m: stats.norm(1 - m, 0.01), 1e-3, 3, 1 + 0.01 * stats.norm.isf(1e-3)),
        (lambda m: stats.uniform(m - 3, 2), 1e-3, 3, 1.002),
        (lambda m: stats.triang(0.5, m - 3, 2), 1e-4, 3, 1 + 2e-4**0.5),
    ],
)
def test_a_steep_curve_has_its_crossing_in_range(law, limit, high, truth):
    curve = lq.curve(same, lambda m: {"x": law(m)}, 0, over={"m": (0, high)}, at_most=limit, **QUIET)
    ((value, lower, upper),) = curve.crossings
    assert lower <= truth <= upper and law(value).sf(0) == pytest.approx(limit, rel=0.3)


def test_a_field_that_would_round_the_design_is_refused():
    program = lq.Command(["echo", "{{a:.1f}}", "{{b}}"], ["a", "b"])
    with pytest.raises(ValueError, match="field of a"):
        lq.curve(program, lambda a: {"a": a, "b": stats.norm()}, 1, over={"a": (1, 2)}, budget=20)


@pytest.mark.slow
def test_an_optimum_near_a_cost_of_zero():
    options = {"cost": "-s", "over": {"s": (-3, 3)}, "progress": False}
    best = lq.optimize(lambda x: x, lambda s: {"x": stats.norm(s)}, {"f > 3": 1e-3}, **options)
    assert best.passes and -0.2 < best.parameters["s"] <= 3 - stats.norm.isf(1e-3)


@pytest.mark.slow
def test_a_curves_summary_agrees_with_its_verdicts_and_says_when_it_is_unfinished():
    options = {"law": lambda s: {"x": stats.norm(s)}, "threshold": 3, "over": {"s": (-2, 4)}, "progress": False}
    sampled = str(lq.curve(lambda x: x, at_most=0.05, confidence=0.95, at=[-2, 4], budget=200, **options))
    assert "It is at most 0.05 for s = -2" in sampled and "0.0501" not in sampled
    cut_short, whole = (str(lq.curve(lambda x: x, at_most=1e-3, budget=n, **options)) for n in (12, 100))
    assert "UNFINISHED" in cut_short and "UNFINISHED" not in whole


def test_a_curves_response_that_could_be_a_name_or_a_formula():
    def f(x):
        return {"a": x, "b": x, "a-b": x + 9}

    options = {"over": {"s": (0, 1)}, "at": [0, 1], "confidence": 0.9, "budget": 20, "progress": False}
    with pytest.raises(ValueError, match="Write `a-b`, or a - b"):
        lq.curve(f, lambda s: {"x": stats.norm(s)}, 1, response="a-b", **options)
    assert lq.curve(f, lambda s: {"x": stats.norm(s)}, 1, response="`a-b`", **options).at(0).upper == 1


def test_a_function_that_updates_one_dict_for_each_design():
    inputs = {}

    def law(size):
        inputs["x"] = stats.uniform(size, 1)
        return inputs

    curve = lq.curve(lambda x: x, law, 1, over={"size": (0, 1)}, at=[0, 0.5, 1], lipschitz=1, tol=0.01, progress=False)
    assert all(curve.at(size).lower <= size <= curve.at(size).upper < size + 0.02 for size in (0, 0.5, 1))


def stop(travel):
    force = 1000 * max(0.0, travel - 11)
    return {"force": force, "stop force": force, "travel - force": 0.0}


def test_a_curve_of_a_formula_needs_to_know_whose_slopes_are_stated():
    def curve(**options):
        law = lambda scatter: {"travel": stats.norm(10, scatter)}  # noqa: E731
        return lq.curve(stop, law, 1, over={"scatter": (1, 2)}, at=[1, 2], budget=40, **QUIET | options)

    for lipschitz in 1, [1], {"travel": 1}:
        with pytest.raises(ValueError, match="could be that of force / 1000 or that of its responses"):
            curve(response="force / 1000", lipschitz=lipschitz)
    for response, lipschitz, gap in ("force / 1000", {"force / 1000": 1}, 2), ("stop force", 1000, 1.001):
        _, lower, upper = curve(response=response, lipschitz=lipschitz).at(2)
        assert 0.01 < lower <= stats.norm.sf(gap / 2) <= upper
    with pytest.raises(ValueError, match="'travel - force', which is also a formula"):
        curve(response="travel - force", confidence=0.9)


def test_a_curve_states_no_slope_along_a_constant_that_its_parameter_sets():
    law = lambda size: {"a": stats.uniform(), "b": size}  # noqa: E731
    curve = lq.curve(total, law, 1.5, over={"size": (1, 2)}, at=[1, 2], lipschitz=[1, 0], budget=20, **QUIET)
    assert "f does anything with b" in " ".join(str(curve).split())
