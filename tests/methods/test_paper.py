"""Both algorithms against a transcription of the paper's formulas over the whole grid of the unit cube."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

import lipquant_dask as lq


def centre(beta, k):
    return np.array([(2 * i + 1) / (2 * 3**k) for i in beta])


def children(cells):
    return {tuple(3 * i + s for i, s in zip(b, step, strict=True)) for b in cells for step in np.ndindex(*[3] * len(b))}


def level_values(f, d, k, live, before):
    """f^k: the true value on live cells, and the parent's on all others."""
    grid = itertools.product(range(3**k), repeat=d)
    return {b: f(centre(b, k)) if b in live else before[tuple(i // 3 for i in b)] for b in grid}


def estimate(values, live, alpha):
    """The inf form, for a uniform law, in exact arithmetic."""
    ordered = np.sort(list(values.values()))
    masses = {b: Fraction(int(np.searchsorted(ordered, values[b], "right")), len(values)) for b in live}
    return min(values[b] for b in live if masses[b] >= Fraction(alpha).limit_denominator(10**6))


def filtered(cells, values, q, constant, d, k):
    delta = math.sqrt(d) / 2 / 3**k
    return children({b for b in cells if abs(values[b] - q) <= 2 * constant * delta})


def algorithm_2_1(f, d, alpha, constant, budget):
    live, values, k, calls, rows = {(0,) * d}, {}, 0, 1, []
    while calls <= budget:
        values = level_values(f, d, k, live, values)
        q, radius = estimate(values, live, alpha), constant * math.sqrt(d) / 2 / 3**k
        rows.append((calls, q, q - radius, q + radius))
        live = filtered(live, values, q, constant, d, k)
        calls, k = calls + len(live) * (3**d - 1) // 3**d, k + 1
    return rows


def algorithm_3_1(f, d, alpha, budget):
    everyone = range(math.floor(math.sqrt(6 * budget) / math.pi))
    cells, calls = {j: {(0,) * d} for j in everyone}, dict.fromkeys(everyone, 1)
    active, values, k, estimates, called = set(everyone), {}, 0, [], set()
    while active:
        live = set().union(*cells.values())
        called |= {tuple(Fraction(2 * i + 1, 3**k) for i in b) for b in live}
        values = level_values(f, d, k, live, values)
        estimates.append((len(called), q := estimate(values, live, alpha)))
        for j in everyone:
            if j in active:
                following = filtered(cells[j], values, q, 3**j, d, k)
                calls[j] += len(following) * (3**d - 1) // 3**d
                if calls[j] > math.floor(6 * budget / (math.pi**2 * (j + 1) ** 2)):
                    active.remove(j)
            cells[j] = following if j in active else {tuple(3 * i + 1 for i in b) for b in cells[j]}
        k += 1
    return estimates


def wavy(seed, d):
    rng = np.random.default_rng(seed)
    frequency, phase, tilt = rng.uniform(1, 5, d), rng.uniform(0, 6), rng.uniform(-2, 2, d)
    constant = np.linalg.norm(frequency) + np.linalg.norm(tilt)
    return (lambda x: math.sin(x @ frequency + phase) + x @ tilt), constant, round(rng.uniform(0.05, 0.95), 3)


@pytest.mark.parametrize(("d", "budget"), [(1, 45), (2, 1500), (3, 800)])
@pytest.mark.parametrize("seed", range(4))
def test_known_constant(d, budget, seed):
    f, constant, alpha = wavy(seed, d)
    result = lq.quantile(f, [stats.uniform()] * d, alpha, lipschitz=constant, budget=budget, progress=False)
    ours = [(each.calls, each.value, each.lower, each.upper) for each in result.history]
    np.testing.assert_allclose(ours, algorithm_2_1(f, d, alpha, constant, budget), rtol=0, atol=1e-12)


@pytest.mark.parametrize(("d", "budget"), [(1, 40), (2, 400)])
@pytest.mark.parametrize("seed", range(8))
def test_unknown_constant(d, budget, seed):
    f, _, alpha = wavy(seed, d)
    result = lq.quantile(f, [stats.uniform()] * d, alpha, first_candidate=1, budget=budget, progress=False)
    ours = [(each.calls, each.value) for each in result.history]
    np.testing.assert_allclose(ours, algorithm_3_1(f, d, alpha, budget), rtol=0, atol=1e-12)


def test_a_tie_takes_the_inf_form():
    result = lq.quantile(lambda x: x[0], stats.uniform(), 1 / 3, lipschitz=1, budget=3, progress=False)
    assert result.value == pytest.approx(1 / 6)
    assert result.lower <= 1 / 3 <= result.upper
