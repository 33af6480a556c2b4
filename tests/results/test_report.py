"""The report, and the numbers behind its plots."""

import itertools
import re
import subprocess
import sys
import tomllib
from dataclasses import replace
from html import unescape

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import lipquant_dask as lq
from lipquant_dask.results.analysis.exceedance import curves_of
from lipquant_dask.results.analysis.predictions import predictions_of
from lipquant_dask.results.analysis.replay import earlier_rounds
from lipquant_dask.results.display import report
from lipquant_dask.ui.cli.local import REPORT

from ..conftest import ROOT, lipquant

LAW = {"load": stats.norm(), "idle": stats.norm(), "heat": stats.norm()}


def plane(load, idle, heat):
    return 0.8 * load + 0.6 * heat


@pytest.fixture(scope="module")
def kriged(tmp_path_factory):
    """A run, and the same run opened again from its journal."""
    options = {"method": "kriging", "budget": 30, "journal": tmp_path_factory.mktemp("run") / "j", "progress": False}
    return [lq.probability(plane, LAW, 3, **options) for _ in range(2)]


def test_a_run_that_is_opened_again_has_its_history(kriged):
    first, again = kriged
    assert (again.new_calls, len(again.history)) == (0, 1)
    (estimate,) = again.plot("bounds", Figure().subplots()).lines
    calls = estimate.get_xdata()
    assert len(calls) > 3 and calls[0] == first.history[0].calls and calls[-2] == again.calls


def test_certain_bounds_of_earlier_rounds_hold_and_close_in(tmp_path):
    options = {"lipschitz": [1, 1], "method": "envelope", "budget": 24, "journal": tmp_path / "j", "progress": False}
    _, again = (lq.quantile(np.sum, [stats.uniform()] * 2, 0.92, **options) for _ in range(2))
    rounds = [standing for _, standing in earlier_rounds(again)]
    assert all(each.lower <= 1.6 <= each.upper for each in rounds)
    assert rounds[-1].upper - rounds[-1].lower < (rounds[0].upper - rounds[0].lower) / 2


def test_predictions_were_made_before_their_calls(kriged):
    first, again = (predictions_of(result)[None] for result in kriged)
    np.testing.assert_array_equal(first, again)
    values, low, guess, high = first
    assert 0 < len(values) <= kriged[0].calls - kriged[0].history[0].calls
    assert (low < guess).all() and (guess < high).all() and (guess != values).all()
    np.testing.assert_allclose(guess, values, atol=0.2)


def test_the_design_point_is_drawn_and_its_zero_is_a_zero(kriged):
    (point,) = kriged[0].design_points()
    assert point.point["idle"] == 0
    panel = kriged[0].plot("points", Figure().subplots())
    marks = {each.get_label(): each for each in [*panel.collections, *panel.lines]}
    np.testing.assert_allclose(marks["design point"].get_offsets(), [[2.4, 1.8]], atol=0.1)
    assert "limit state" in marks


def test_tick_labels_do_not_run_together():
    law = [stats.norm(2.1e11, 1e10), stats.norm(0.00125, 1e-5), stats.norm(123456, 10), stats.norm(-1e-7, 1e-9)]
    result = lq.quantile(lambda x: x[0], law, 0.9, confidence=0.9, budget=30, progress=False)
    figure = Figure(figsize=(11, 7.5), layout="constrained")
    panels = result.plot("points", figure.subplots(3, 3, sharex="col", sharey="row"))
    figure.draw_without_rendering()
    for panel in panels[-1]:
        least, most = panel.get_xlim()
        boxes = [
            each.get_window_extent() for each in panel.get_xticklabels() if least <= each.get_position()[0] <= most
        ]
        assert len(boxes) > 1 and not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))


@pytest.mark.parametrize(
    ("alpha", "options"),
    [
        (0.999, {"lipschitz": [(0.7, 0.9), (0, 0), (0.5, 0.7)], "method": "envelope", "budget": 8}),
        (0.1, {"confidence": 0.99, "budget": 60}),
    ],
)
def test_the_curve_against_the_threshold_holds_the_true_one(alpha, options):
    (curve,) = curves_of(lq.quantile(plane, LAW, alpha, progress=False, **options))
    truth, (lower, _, upper) = curve.side * stats.norm.isf(curve.masses), curve.thresholds
    assert curve.side == np.sign(alpha - 0.5)
    assert (lower <= truth).all() and (truth <= upper).all() and np.isfinite(upper - lower).any()


MARKUP = """<i>"&amp;'{{ 1 + 1 }}"""
OPENING = (
    '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
    '<meta name="viewport" content="width=device-width, initial-scale=1">'
    """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; """
    """style-src 'unsafe-inline'"><title>"""
)


@pytest.fixture(scope="module")
def with_markup():
    """A result with markup in an input's name, in a note and in the messages of 52 failed calls."""

    def f(x):
        if x[0] < 0.1:
            raise ValueError(f"message {MARKUP}")
        return x[0]

    options = {"confidence": 0.9, "budget": 40, "on_error": "skip", "progress": False}
    result = lq.quantile(f, [stats.uniform()], 0.5, **options)
    return replace(result, names=(f"name {MARKUP}",), notes=(f"note {MARKUP}",), failures=result.failures[:1] * 52)


def test_users_text_stays_text_in_the_report(with_markup):
    model = {"function": f"function {MARKUP}", f"file {MARKUP}": "0"}
    laws, digests = dict.fromkeys(with_markup.names, f"law {MARKUP}"), {f"journal {MARKUP}": "0"}
    page = report.page(with_markup, f"title {MARKUP}", model, laws, [f"account {MARKUP}"], digests)
    assert page.startswith(OPENING) and re.match(REPORT.opening, page.encode())
    assert "<i>" not in page
    for place in ("title", "name", "note", "message", "function", "file", "law", "account", "journal"):
        assert f"{place} {MARKUP}" in unescape(page)
    assert '<section class="long"><h2>Failed calls' in page and "<p>And 2 more.</p>" in page
    assert '<section class="short"><h2>The run' in page


def test_users_text_stays_text_in_a_notebook(with_markup):
    html = with_markup._repr_html_()
    assert "<i>" not in html and f"note {MARKUP}" in unescape(html)


def test_a_report_with_no_successful_call_says_so(with_markup):
    result = replace(with_markup, points=with_markup.points[:0], values=with_markup.values[:0])
    page = report.page(result, "", {}, dict.fromkeys(result.names, "uniform"), [], {})
    assert "<p>Too few calls have succeeded.</p>" in page and "<img" not in page
    assert page.count("<p>The calls so far do not show it") == 2


def test_every_template_is_package_data():
    package, settings = ROOT / "lipquant_dask", tomllib.loads((ROOT / "pyproject.toml").read_text())
    patterns = settings["tool"]["setuptools"]["package-data"]["lipquant_dask"]
    shipped = {path for pattern in patterns for path in package.glob(pattern)}
    assert set((package / "results/display/templates").iterdir()) <= shipped


@pytest.mark.parametrize(
    "arguments", [("-m", "lipquant_dask", "--help"), ("-c", "import lipquant_dask.results.result")]
)
def test_jinja_is_not_imported_until_html_is_written(arguments):
    run = subprocess.run([sys.executable, "-X", "importtime", *arguments], capture_output=True, text=True, check=True)
    assert "lipquant_dask" in run.stderr and "jinja2" not in run.stderr


def text_of(page):
    return unescape(re.sub(r"<[^>]*>", " ", page.read_text().partition("<body>")[2]))


@pytest.mark.slow
def test_the_starter_of_a_rare_failure_is_reported_as_an_estimate(tmp_path):
    lipquant("init", "--starter", "rare", cwd=tmp_path)
    assert re.search(r"f\(load = \S+, width = \S+, height = ", lipquant("check", "study.toml", cwd=tmp_path).stdout)
    assert lipquant("run", "study.toml", cwd=tmp_path).stdout.startswith("Estimate: ")
    lipquant("report", "study.toml", cwd=tmp_path)
    text = text_of(tmp_path / "study.html")
    assert text.index("What is P(stress") < text.index("Estimate: ") < text.index("What it rests on")
    assert "CERTIFIED" not in text and text.lower().count("no guarantee") == 1
    assert (tmp_path / "study.html").read_text().count("<img") == 4


@pytest.mark.slow
def test_the_starter_of_a_program_is_reported_in_plain_text(tmp_path):
    lipquant("init", "--starter", "program", cwd=tmp_path)
    lipquant("run", "study.toml", "--budget", "100", cwd=tmp_path)
    lipquant("report", "study.toml", "--budget", "100", cwd=tmp_path)
    text = text_of(tmp_path / "study.html")
    assert "python3 solver.py beam.inp" in text and r" TIP DEFLECTION = (\S+) " in text and '\\"' not in text
