"""Prepares each block from the evaluations before it: its predictor, its chances and its stakes."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...arrays import Floats, row_keys
from ...bounds.interval import Interval
from ...problem.problem import Problem
from .. import corners
from ..predictor import Predictor
from ..predictor.surface import Surface
from . import odds
from .guide import TRIAL_DRAWS, Guesses, Guide, Seen
from .odds import Wager
from .outlook import Outlook
from .plan import Plan

#: The predictor is used once it has explained this part of the variance of values that it had not seen.
SKILL = 0.25
#: The rehearsal's draws for each evaluation so far, and the fewest and the most.
REHEARSAL, LEAST_REHEARSAL, MOST_REHEARSAL = 40, 4_000, 100_000
#: The surprises expected in as many calls as have been made, where the predictor has never erred.
SURPRISES = 0.12
#: A helper is called if it is worth this many scored calls.
HELPER_WORTH = 1.5


class Designer:
    """For each block call `prepare`, `design` unless it has a plan already, `wagers`, and once it is drawn `settle`."""

    def __init__(self, problem: Problem, interval: Interval) -> None:
        self._problem, self._interval = problem, interval
        self._accounts = {sign: odds.Account(0.0, math.log(1 / interval.risk)) for sign in interval.signs}
        self._margins = dict.fromkeys(interval.signs, 0.0)
        #: The latest fit; and the latest for a block of this response's own, which every later run can repeat.
        self._surface: Surface | None = None
        self._own_surface: Surface | None = None
        self._skill, self._met = 0.0, set[bytes]()

    def prepare(self, seen: Seen, level: float | None, rng: np.random.Generator, plan: Plan | None, own: bool) -> Guide:
        """A `plan` of this response's `own` says whether to use a predictor."""
        problem, self._rng, self._count = self._problem, rng, len(seen.values)
        predictor = None
        if level is not None and self._count >= problem.d + 5:
            predictor = Predictor(*seen, level, previous=self._own_surface if own else self._surface)
            self._judge(predictor.surface, seen)
            self._own_surface = predictor.surface if own else self._own_surface
        use_slopes = problem.constant is not None if plan is None else plan.slopes is not None
        guided = (self._skill > SKILL or use_slopes) if plan is None or not own else plan.guided
        self._guide = guide = Guide(problem, seen, predictor if guided else None, level or 0.0)
        if guide.predictor is None:
            self._guesses = Guesses(*np.repeat([[0], [-np.inf], [np.inf]], LEAST_REHEARSAL, axis=1))
            self._values = self._blind_values(seen.values)
            return guide
        size = np.clip(max(REHEARSAL * self._count, 30 / problem.question.tail), LEAST_REHEARSAL, MOST_REHEARSAL)
        if use_slopes:
            guide.choose_cones(rng)  # First, so that the cones do not depend on the question.
        self._draws = problem.law.draw(rng, int(size))
        self._guesses = guide(self._draws)
        self._values = guide.simulate(self._guesses, rng)
        return guide

    def design(self, horizon: int, size: int) -> dict[str, Any]:
        """The fields of a `Plan` that say where to call f."""
        guide, accounts = self._guide, self._accounts
        if guide.predictor is None:
            # For a probability the stake is at most 1 on a draw, and the lower bound needs more on a call.
            chance = 1.0 if self._problem.question.alpha is not None else 0.02
            return {"guided": False, "edges": (), "chances": (chance,), "settled": None, "helpers": ()}
        for _ in range(2):  # The levels depend on the margins, and those on the chances.
            outlook = self._outlook()
            edges, (guess, floor, ceiling) = outlook.edges(), self._guesses
            settled = outlook.levels[-1], outlook.levels[1]
            is_open = (ceiling >= settled[0]) & (floor <= settled[1])
            strata = outlook.strata(np.where(is_open, np.searchsorted(edges, guess), len(edges) + 1), len(edges) + 2)
            strata = odds.Strata(strata.mass[:-1], {sign: rates[:-1] for sign, rates in strata.rates.items()})
            chances = odds.best_chances(strata, accounts, horizon)
            self._margins = {s: odds.best_stake(strata, chances, s, accounts[s], horizon)[2] for s in accounts}
        stated = self._problem.constant is not None
        return {
            "guided": True,
            "edges": tuple(edges.tolist()),
            "chances": tuple(chances.tolist()),
            "settled": settled if stated else None,
            "helpers": self._helpers(settled, is_open, horizon, size) if stated else (),
        }

    def wagers(self, plan: Plan) -> dict[int, Wager]:
        """The stakes are for the present question, which need not be the one for which the plan was made."""
        self._margins, wagers = dict.fromkeys(self._margins, 0.0), {}
        for _ in range(4):
            outlook = self._outlook()
            edges = np.union1d(outlook.edges(), plan.edges)
            count = len(edges) + 1
            chance = plan.chance(*self._guesses)
            strata = outlook.strata(np.where(chance > 0, np.searchsorted(edges, self._guesses.guess), count), count + 1)
            chances = np.append(np.array(plan.chances)[np.searchsorted(plan.edges, [*edges, np.inf])], 0)
            for sign, account in self._accounts.items():
                stake, cost, margin = odds.best_stake(strata, chances, sign, account, plan.horizon)
                self._margins[sign], wagers[sign] = margin, Wager(stake, cost, edges, strata.rates[sign])
        return wagers

    def rehearsed_quantile(self, alpha: float) -> float | None:
        """That of the last rehearsal, if it had a predictor."""
        return float(np.quantile(self._values, alpha)) if self._surface and self._guide.predictor else None

    def settle(self, wagers: dict[int, Wager], draws: int) -> None:
        for sign, wager in wagers.items():
            self._accounts[sign].total += wager.stake * draws
            self._accounts[sign].needed += wager.cost * draws

    def _outlook(self) -> Outlook:
        return Outlook(
            self._problem.question, self._guesses, self._values, self._margins, SURPRISES / (self._count + 30)
        )

    def _judge(self, surface: Surface, seen: Seen) -> None:
        """A fit flatters itself, so judge the last one by the values that came after it."""
        keys = row_keys(seen.points)
        fresh, self._met = np.array([key not in self._met for key in keys]), set(keys)
        if self._surface is not None and fresh.sum() > 3:
            self._skill = (self._skill + _explained(seen.values[fresh], self._surface(seen.points[fresh]))) / 2
        elif self._surface is None:
            self._skill = _explained(seen.values, surface.left_out) - 0.7
        self._surface = surface

    def _blind_values(self, values: Floats) -> Floats:
        """With no predictor only ranks matter, and for a probability how often the threshold has been passed."""
        ranks, threshold = (np.arange(LEAST_REHEARSAL) + 0.5) / LEAST_REHEARSAL, self._problem.question.threshold
        if threshold is None:
            return ranks
        passed = (np.count_nonzero(values > threshold) + 0.5) / (len(values) + 3)
        return np.where(ranks < passed, np.inf, -np.inf)

    def _helpers(
        self, levels: tuple[float, float], is_open: Any, horizon: int, most: int
    ) -> tuple[tuple[float, ...], ...]:
        """The margins go as the square of the sum of the roots of the open masses on the two sides, over the calls."""
        guide = self._guide
        assert guide.predictor is not None
        sides = {
            sign: self._draws[is_open & (sign * (self._guesses.guess - guide.level) < 0)] for sign in self._accounts
        }
        roots = {sign: math.sqrt(len(spots) / len(self._draws)) for sign, spots in sides.items()}
        found: list[tuple[float, tuple[float, ...]]] = []
        for sign, spots in sides.items():
            if len(spots := spots[:TRIAL_DRAWS]) < 20:
                continue
            error = np.median(np.abs(self._values - self._guesses.guess))
            level = levels[sign < 0] - sign * 2 * error
            points = corners.candidates(self._problem, guide.predictor, sign, level, spots, self._rng)
            points = self._problem.lattice.nearest(points)
            room = sign * (level - guide.predictor(points))
            covers = self._problem.on_inputs.rises_of(sign, points, spots) <= room[:, None]
            worth = np.full(len(spots), horizon * roots[sign] / sum(roots.values()) / len(spots))
            rows, gains = corners.greedy_cover(covers, worth, most, max(HELPER_WORTH, 1.5 * worth[0]))
            found += zip(gains.tolist(), map(tuple, points[rows].tolist()), strict=True)
        return tuple(point for _, point in sorted(found, reverse=True)[:most])


def _explained(values: Floats, predicted: Floats) -> float:
    """Robustly, the part of the variance that the predictions explain."""
    spread = np.abs(values - np.median(values)).mean()
    return (
        max(1 - float(np.nan_to_num(np.abs(values - predicted).mean() / spread, nan=1.0)) ** 2, -0.5) if spread else 0.0
    )
