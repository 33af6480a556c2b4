"""Draws are scored only under the law that they came from, however that is spelt."""

import shutil

import numpy as np
import pytest
from scipy import stats

import lipquant_dask as lq
from lipquant_dask.bounds.betting.stream import is_defined, name_by_draws, stream_name
from lipquant_dask.laws.conversion import as_law

from ..conftest import DATA

U, OPTIONS = stats.uniform(), {"confidence": 0.95, "progress": False}


def switched(p):
    return lq.Joint([stats.bernoulli(p), U, U], np.eye(3))


def with_a_rare_row(x):
    rows = np.random.default_rng(0).random((100_000, 1))
    rows[1] = x
    return rows


def name(law):
    return stream_name(as_law(law, 1e-9), 0)


@pytest.mark.parametrize(
    "make",
    [
        switched,
        with_a_rare_row,
        lambda p: lq.Choice([0, 1], [1, p / 100]),
        lambda p: [stats.Binomial(n=1, p=p / 100) if hasattr(stats, "Binomial") else stats.poisson(p / 100)],
        lambda p: [stats.dirichlet([1, 2]), lq.Choice(["a", "b"], [1, p / 100])],
    ],
)
def test_laws_that_differ_where_draws_do_not_show_it_have_other_names(make):
    assert name_by_draws(as_law(make(1e-4), 1e-9), 0) == name_by_draws(as_law(make(5e-4), 1e-9), 0)
    assert name(make(1e-4)) == name(make(1e-4)) != name(make(5e-4))


def test_a_law_has_one_name_however_its_parameters_are_given():
    assert name(stats.gamma(2, 0, 1)) == name([stats.gamma(a=2.0, scale=1 + 2e-16)]) != name(stats.gamma(2, 0, 1.001))
    histogram, kde = stats.rv_histogram(np.histogram([1, 2, 4.0]), density=False), stats.gaussian_kde([1, 2, 4.0])
    for law in (histogram, kde, stats.Normal(mu=1, sigma=2), stats.multivariate_normal([0, 1]), [3, lq.Seed()]):
        assert is_defined(as_law(law, 1e-9))


@pytest.mark.slow
def test_a_rare_switch_that_becomes_likelier_does_not_keep_its_old_interval(tmp_path):
    def run(p, budget):
        options = OPTIONS | {"lipschitz": "increasing", "budget": budget, "journal": tmp_path / "j.jsonl"}
        return lq.probability(lambda x: 10 * x[0] + x[1] + x[2], switched(p), 5, **options)

    first, second = run(1e-4, 100), run(5e-4, 100)
    assert first.lower <= 1e-4 <= first.upper < 5e-4 and second.lower <= 5e-4 <= second.upper
    with pytest.raises(ValueError, match="from another distribution"):
        first.rebound(law=switched(5e-4))
    again = run(1e-4, 100)
    assert (again.lower, again.upper, again.notes) == (first.lower, first.upper, ())


def test_the_result_says_where_only_draws_name_the_law(tmp_path):
    assert "only by a sample" in lq.quantile(np.max, stats.dirichlet([1, 2]), 0.5, budget=9, **OPTIONS).notes[0]
    old = lq.Result.load(shutil.copy(DATA / "release-0.3.0" / "sampling.json", tmp_path))
    assert "An earlier release" in " ".join(old.rebound(law=old.law).notes)
