"""The expected shortfall of a small book of options, over 10,000 scenarios for the next ten days.

Each scenario is a move of three shares. Think of `loss` as a slow pricer: the bounds take 150 calls, not 10,000.
"""

import numpy as np
from scipy import stats

import lipquant_dask as lq

SPOTS, VOLATILITIES = np.array([100.0, 50.0, 80.0]), np.array([0.2, 0.35, 0.25])
DAYS = 10
#: Each is a share's number, a quantity, 1 for a call or -1 for a put, a strike, and the years to expiry.
BOOK = [(0, 300, 1, 100, 0.5), (0, -400, -1, 95, 0.25), (1, -600, -1, 48, 0.5), (2, 200, 1, 75, 1), (2, -150, 1, 90, 1)]


def price(spot: float, volatility: float, kind: int, strike: float, years: float) -> float:
    """Black and Scholes's, with no interest."""
    spread = volatility * np.sqrt(years)
    d = np.log(spot / strike) / spread + spread / 2
    return kind * (spot * stats.norm.cdf(kind * d) - strike * stats.norm.cdf(kind * (d - spread)))


def worth(spots: np.ndarray, days: int) -> float:
    return sum(n * price(spots[k], VOLATILITIES[k], kind, strike, t - days / 250) for k, n, kind, strike, t in BOOK)


def loss(spots: np.ndarray) -> float:
    return worth(SPOTS, 0) - worth(spots, DAYS)


def slopes() -> np.ndarray:
    """A call's delta lies from 0 to 1 and a put's from -1 to 0, whatever the pricer. So each position has a range."""
    ranges = np.zeros((len(SPOTS), 2))
    for share, quantity, kind, _, _ in BOOK:
        ranges[share] += sorted([0, -quantity * kind])
    return ranges


if __name__ == "__main__":
    moves = stats.multivariate_t(np.zeros(3), 0.5 + 0.5 * np.eye(3), df=5).rvs(10_000, random_state=1)
    scenarios = SPOTS * np.exp(VOLATILITIES * np.sqrt(DAYS / 250 * 3 / 5) * moves)
    result = lq.shortfall(loss, scenarios, 0.975, lipschitz=slopes(), budget=150)
    print(result)
    print("\nThe value at risk, from the same calls:")
    print(result.rebound(alpha=0.975))
