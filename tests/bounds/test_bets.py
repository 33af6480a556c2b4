"""The bets, exactly: on a finite law, every outcome can be listed."""

import numpy as np
import pytest
from scipy import stats

from lipquant_dask.bounds import bets
from lipquant_dask.bounds.interval import Interval, ceilings
from lipquant_dask.problem.accuracy import Accuracy
from lipquant_dask.problem.problem import Problem, Question


def outcomes(rng, atoms=5):
    """Each atom, called and not, with its probability. The guesses are random, and some chances are zero."""
    mass, y = rng.dirichlet(np.ones(atoms)), rng.integers(0, 4, atoms).astype(float)
    chance = rng.choice([0, 1e-3, 0.1, 0.7, 1], atoms)
    ceiling, value = y + rng.choice([0, 1, np.inf], atoms), y + rng.choice([0, 0, 0.5, np.inf], atoms)
    columns = chance, np.ones(atoms, bool), value, ceiling, rng.integers(-1, 5, atoms), *rng.random((2, atoms))
    block = bets.Block(*(np.tile(column, 2) for column in columns))._replace(called=np.repeat([True, False], atoms))
    probability = np.tile(mass, 2) * np.where(block.called, block.chance, 1 - block.chance)
    return block.take(probability > 0), probability[probability > 0], mass, y


@pytest.mark.parametrize("seed", range(200))
def test_each_factor_is_positive_and_has_a_mean_of_at_most_one(seed):
    block, probability, mass, y = outcomes(rng := np.random.default_rng(seed))
    for t in (0.5, 1, 2, 3):
        m = min(mass @ (y >= t), 0.999) * rng.choice([1, 0.5])
        for stake in (1e-3, 0.3, 50):
            factors = np.exp(bets.log_factors(block, t, bets.safe_stake(stake, m), m))
            assert factors.min() >= 0.99 * bets.LEAST_FACTOR
            assert probability @ factors <= 1 + 1e-12


@pytest.mark.parametrize("seed", range(60))
def test_the_bound_is_the_last_t_that_stands(seed):
    """The wealth at every half step, from its definition."""
    rng, bet = np.random.default_rng(seed), bets.QuantileBet(0.5, 0.1)
    grid, wealth, bound = np.arange(-2, 7, 0.5), 0.0, np.inf
    for least in (-np.inf, -1.0, 0.0):
        block, probability, _, _ = outcomes(rng)
        block = block.take(rng.choice(len(probability), 25, p=probability))
        bet.play(block, 0.3, least)
        wealth += np.array([bets.log_factors(block, t, 0.3, 0.5).sum() for t in grid])
        standing = grid[(wealth < np.log(10)) & (least <= grid) & (grid <= bound)]
        bound = least if not len(standing) else np.inf if standing[-1] == grid[-1] else standing[-1]
        assert bet.bound == bound


def test_the_bound_on_a_probability_is_where_the_wealth_reaches_its_goal():
    block, probability, _, _ = outcomes(rng := np.random.default_rng(3))
    block = block._replace(ceiling=np.where(block.chance < 0.5, 0, np.inf))
    block, bet = block.take(rng.choice(len(probability), 400, p=probability)), bets.ProbabilityBet(2.0, 0.05)
    bet.play(block, 0.1, 0.0)
    assert bet.bound < 1
    assert np.log1p(-0.1 * (bets.scores(block, 2.0, 0.1, 0) - bet.bound)).sum() == pytest.approx(np.log(20), abs=1e-5)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("lipschitz", [2, [(-1, 3), (0.5, 2)], [(1, np.inf), "decreasing"]])
def test_a_ceiling_is_the_highest_function_that_fits(lipschitz, sign):
    problem = Problem(Question(0.5), [stats.uniform()] * 2, lipschitz, Accuracy())
    rng = np.random.default_rng(0)
    points, values, draws = rng.random((9, 2)), rng.random(9), rng.uniform(0, 1.1, (200, 2))
    steps = draws[:, None] - points
    if lipschitz == 2:
        rises = 2 * np.linalg.norm(steps, axis=2)
    else:
        rises = (sign * steps[..., None] * problem.constant).max(axis=3).sum(axis=2)
    highest = np.where((draws <= 1).all(axis=1), (values + rises).min(axis=1), np.inf)
    found = ceilings(problem, sign, points, values, draws)
    assert (highest <= found).all()
    np.testing.assert_allclose(found, highest, rtol=0, atol=1e-12)


def calls_that_give_zero(count):
    zeros = np.zeros(count)
    return bets.Block(zeros + 1, zeros == 0, zeros, zeros + np.inf, zeros, zeros, zeros)


@pytest.mark.parametrize(("side", "risk"), [("both", 0.025), ("upper", 0.05)])
@pytest.mark.parametrize(("part", "upper"), [(0.999, np.inf), (1.001, 0)])
def test_a_quantile_is_bounded_just_when_the_wealth_reaches_one_over_the_risk(side, risk, part, upper):
    interval = Interval(Problem(Question(0.9), stats.uniform(), None, Accuracy()), 0.95, side)
    interval.play(1, calls_that_give_zero(50), stake=((part / risk) ** (1 / 50) - 1) / 0.1)
    assert interval.bounds == (-np.inf, upper)
