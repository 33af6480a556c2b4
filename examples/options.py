"""A book of options on three shares, held by two desks, over 2,000 scenarios for the next ten days.

`lipquant run options.toml` gives its value at risk at three levels, its expected shortfall and each desk's part of
that. Think of `losses` as a slow pricer: the answers are exact after a small part of the 2,000 calls. Run this file to
check them against a plain loop over all the scenarios.

The scenarios in options.csv are simulated: the shares' log returns have a multivariate t distribution with 5 degrees of
freedom and a correlation of 0.5. The dates only label them.
"""

import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy import stats

SPOTS, VOLATILITIES = {"oil": 100.0, "bank": 50.0, "tech": 80.0}, {"oil": 0.2, "bank": 0.35, "tech": 0.25}
DAYS = 10
#: Each position has a share, a quantity, 1 for a call or -1 for a put, a strike, and the years to expiry.
DESKS = {
    "trading": [
        ("oil", 300, 1, 100, 0.5),
        ("oil", -400, -1, 95, 0.25),
        ("bank", -600, -1, 48, 0.5),
        ("tech", 200, 1, 75, 1),
    ],
    "hedge": [("tech", -150, 1, 90, 1), ("oil", 150, -1, 90, 0.5)],
}


def price(spot: float, volatility: float, kind: int, strike: float, years: float) -> float:
    """Return the Black-Scholes price of an option, with no interest."""
    spread = volatility * np.sqrt(years)
    d = np.log(spot / strike) / spread + spread / 2
    return kind * (spot * stats.norm.cdf(kind * d) - strike * stats.norm.cdf(kind * (d - spread)))


def worth(desk: str, spots: dict[str, float], days: int) -> float:
    """Return the value of a desk's positions after this many trading days."""
    return sum(
        n * price(spots[x], VOLATILITIES[x], kind, strike, t - days / 250) for x, n, kind, strike, t in DESKS[desk]
    )


def losses(oil: float, bank: float, tech: float) -> dict[str, float]:
    """Return each desk's loss, and the book's, if the shares end at these prices."""
    parts = {
        desk: worth(desk, SPOTS, 0) - worth(desk, {"oil": oil, "bank": bank, "tech": tech}, DAYS) for desk in DESKS
    }
    return {"book": sum(parts.values()), **parts}


if __name__ == "__main__":
    study = Path(__file__).with_suffix(".toml")
    command = [sys.executable, "-m", "lipquant_dask", "run", str(study), "--json", "--journal", "options.journal.jsonl"]
    run = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    with study.with_suffix(".csv").open() as file:
        every = [losses(*(float(row[share]) for share in SPOTS)) for row in csv.DictReader(file)]
    every.sort(key=lambda each: each["book"])

    *quantiles, shortfall = run["results"]
    tail = every[round(shortfall["alpha"] * len(every)) :]
    means = {name: np.mean([each[name] for each in tail]) for name in tail[0]}
    rows = [
        (f"Value at risk at {x['alpha']}", x["value"], every[round(x["alpha"] * len(every)) - 1]["book"])
        for x in quantiles
    ]
    rows.append((f"Shortfall at {shortfall['alpha']}", shortfall["value"], means["book"]))
    rows += [(f"  of which {desk}", shortfall["contributions"][desk], means[desk]) for desk in DESKS]
    print(f"{'':24}{run['calls']:>6,} calls{len(every):>8,} calls")
    for name, ours, by_loop in rows:
        print(f"{name:24}{ours:12,.2f}{by_loop:14,.2f}")
        assert np.isclose(ours, by_loop, rtol=1e-9)
