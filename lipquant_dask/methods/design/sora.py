"""The cheapest design that meets the limits by the surrogate, by sequential optimisation and reliability assessment.

A limit on an event's probability is a limit on a quantile of the event's *margin*, which is positive where the event
occurs. At the current design, subset simulation finds *particles* near that quantile. Their normal scores are then held
fixed, so that their mean margin is a smooth function of the design with the quantile's gradient, and SLSQP minimises
the cost under those constraints. The two steps alternate. See Du and Chen, "Sequential optimization and reliability
assessment method for efficient probabilistic design" (2004), whose most probable point the particles replace.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from ...common.arrays import Floats
from ...laws.base import Law
from ...laws.parametric import Design, Parametric
from ...problem.matching.parameters import Cost
from ...problem.questions import Quantile
from ...problem.subset_simulation import in_normal_scores
from ..kriging.mixture import Mixture
from ..kriging.scores import inputs_at

#: The subset simulation has this many draws at each level. The particles are every fourth of those nearest the
#: quantile.
DRAWS, PARTICLES = 1_000, 64
#: The margin's scale is its change with the reliability index, between this much less and this much more.
INDEX_STEP = 0.3
#: The two steps alternate at most this often, and end once no parameter moves by more than this fraction of its range.
MOST_CYCLES, CONVERGED = 6, 0.004
#: Each limit keeps the particles of this many cycles, which stops the design from alternating between failure modes.
KEPT_CYCLES = 3
#: Finite differences step by these fractions of a range: for the inputs of a particle, and for the constraints.
INPUT_STEP, CONSTRAINT_STEP = 0.01, 1e-3
#: Besides the current design, SLSQP starts from the best few of this many well-spread designs.
TRIAL_DESIGNS, FURTHER_STARTS = 64, 2
#: A shortfall of 1 in the reliability index costs as much as this many times the cost's own size. So a design that
#: meets the limits always wins, and otherwise the one with the least shortfall does.
PENALTY = 100.0
#: A design counts as meeting the limits if its reliability indices fall short by less than this.
NEGLIGIBLE_SHORTFALL = 2e-3


class Margin:
    """A continuous function of the inputs that is positive where the surrogate predicts an event.

    `noise` is the standard deviation of the part of the margin that no call can predict.
    """

    def __init__(self, mixture: Mixture, plain: Floats) -> None:
        self.mixture, self.noise = mixture, float(np.sqrt(np.median(mixture.processes[0].noise_variance(plain))))

    def __call__(self, z: Floats, hope: float = 0.0) -> Floats:
        """Return the margin at the points z, lowered by `hope` standard deviations of the surrogate's error."""
        (gaps, deviations), count = self.mixture.margins(z, 0.0), len(self.mixture.regimes)
        margin = gaps[0] - hope * np.sqrt((deviations[0] ** 2 - self.noise**2).clip(0))
        for own, gate in zip(gaps[1:count], gaps[count:], strict=True):
            margin = np.where(own > 0, margin.clip(np.minimum(own, gate)), margin.clip(None, np.maximum(own, -gate)))
        return margin


class Constraint(NamedTuple):
    """Particles of one event, with their inputs at the current design and those inputs' derivatives by its position."""

    event: int
    scores: Floats
    inputs: Floats
    slopes: Floats
    #: Adding this to the particles' mean margin gives the quantile.
    offset: float


class Solution(NamedTuple):
    """A design, with its cost and the shortfall of each event's reliability index, which is negative if it passes."""

    design: Design
    cost: float
    shortfalls: Floats

    @property
    def worst(self) -> float:
        """Return the greatest shortfall, or 0 if the design meets all the limits."""
        return worst if (worst := float(self.shortfalls.max())) > NEGLIGIBLE_SHORTFALL else 0.0


class Sora:
    """The optimisation on one fitted surrogate, which has a mixture for each event.

    `allowances` are added to the reliability indices that the `limits` require, and `bounds` has the lowest and the
    highest position that a design may have. The caller may change both.
    """

    def __init__(
        self, laws: Parametric, cost: Cost, mixtures: Sequence[Mixture], limits: Sequence[float], seed: int
    ) -> None:
        self._laws, self._space, self._cost, self._seed = laws, laws.space, cost, seed
        plain = laws.draw(np.random.default_rng(seed), 100)
        self.margins, self._indices = [Margin(each, plain) for each in mixtures], -special.ndtri(limits)
        self.allowances, self._scales = np.zeros(len(limits)), np.ones(len(limits))
        self._constraints: list[Constraint] = []
        self.bounds = np.outer([0.0, 1.0], np.ones(len(self._space.names)))
        self._position, self.cost_scale = np.full(len(self._space.names), 0.5), cost.spread

    def solve(self, start: Design) -> Solution:
        """Alternate the reliability assessment and the optimisation, beginning at the design `start`."""
        for cycle in range(MOST_CYCLES):
            self._assess_at(start)
            found = self.minimise(is_global=not cycle)
            if self._space.distance(found.design, start) < CONVERGED:
                break
            start = found.design
        return found

    def _assess_at(self, design: Design) -> None:
        """Find new particles for each event at this design, and linearise the inputs of all particles there."""
        law, self._position = self._laws.at(design), self._space.position_of(design)
        self.cost_scale = float(np.clip(abs(self._cost(design)), 0.02 * self._cost.spread, self._cost.spread))
        steps = np.diag(np.where(self._position > 0.5, -INPUT_STEP, INPUT_STEP))
        nearby = [self._space.design_at(self._position + step) for step in steps]
        steps = np.diag([self._space.position_of(each) - self._position for each in nearby])
        earlier, self._constraints = self._constraints, []
        for event, margin in enumerate(self.margins):
            quantile, particles = self._particles(event, law)
            kept = [(each.scores, each.offset) for each in earlier if each.event == event][1 - KEPT_CYCLES :]
            for scores, offset in (*kept, (particles, np.inf)):
                inputs = inputs_at(law, scores)
                slopes = np.array([inputs_at(self._laws.at(each), scores) - inputs for each in nearby])
                offset = min(offset, quantile - float(margin(inputs).mean()))
                self._constraints.append(Constraint(event, scores, inputs, slopes / steps[:, None, None], offset))

    def _particles(self, event: int, law: Law) -> tuple[float, Floats]:
        """Return the quantile of the event's margin that must not be positive, and normal scores near it."""
        margin, index = self.margins[event], self._indices[event]
        levels = [Quantile(min(special.ndtr(index + way * INDEX_STEP), 1 - 1e-15)) for way in (-1, 0, 1)]

        def with_noise(u: Floats) -> Floats:
            return margin(inputs_at(law, u[:, 1:])) + margin.noise * u[:, 0]

        rng = np.random.default_rng([self._seed, event])
        tail = in_normal_scores(len(law.lower) + 1, with_noise, levels[2 if index > 0 else 0], DRAWS, rng)
        below, quantile, above = map(tail.answer, levels)
        self._scales[event] = max((above - below) / (2 * INDEX_STEP), 1e-9)
        return quantile, tail.z[np.argsort(np.abs(tail.guess - quantile))[: 4 * PARTICLES : 4], 1:]

    def _shortfalls(self, positions: Floats, hope: float) -> Floats:
        """Return about how far the reliability index falls short, for each position (rows) and constraint (columns).

        Large shortfalls are compressed, since a margin may grow by orders of magnitude over the ranges.
        """
        columns = []
        for event, margin in enumerate(self.margins):
            own = [each for each in self._constraints if each.event == event]
            z = np.stack([x.inputs + np.tensordot(positions - self._position, x.slopes, 1) for x in own], axis=1)
            means = margin(z.reshape(-1, z.shape[-1]), hope).reshape(z.shape[:-1]).mean(axis=2)
            columns.append((means + [each.offset for each in own]) / self._scales[event] + self.allowances[event])
        return np.arcsinh(np.hstack(columns))

    def _costs(self, positions: Floats) -> Floats:
        return np.array([self._cost(self._space.values_at(each)) for each in positions]) / self.cost_scale

    def minimise(self, hope: float = 0.0, is_global: bool = False) -> Solution:
        """Return the cheapest design within `bounds` under the current constraints. `hope` is as in `Margin`."""

        def merits(positions: Floats) -> Floats:
            excess = self._shortfalls(positions, hope).max(axis=1) - NEGLIGIBLE_SHORTFALL / 2
            return self._costs(positions) + PENALTY * excess.clip(0)

        starts = self._position[None]
        if is_global:
            trials = self._space.spread(TRIAL_DESIGNS)
            starts = np.vstack([starts, trials[np.argsort(merits(trials))[:FURTHER_STARTS]]])
        starts = starts.clip(*self.bounds)
        ends = np.vstack([[self._descend(start, hope) for start in starts], starts])
        # Another start must gain more than SLSQP's own error, or equal optima would take turns.
        best = ends[(merits(ends) + 1e-3 * (np.arange(len(ends)) > 0)).argmin()]
        design, events = self._space.design_at(best), np.array([each.event for each in self._constraints])
        shortfalls = self._shortfalls(best[None], hope)[0]
        of_events = [shortfalls[events == event].max() for event in range(len(self.margins))]
        return Solution(design, self._cost(design), np.array(of_events))

    def _descend(self, start: Floats, hope: float) -> Floats:
        """Run SLSQP from one position. Its last variable is the greatest shortfall, which the penalty multiplies."""

        def with_steps(x: Floats) -> tuple[Floats, Floats]:
            steps = np.where(x[:-1] > 0.5, -CONSTRAINT_STEP, CONSTRAINT_STEP)
            return x[:-1] + np.vstack([0 * steps, np.diag(steps)]), steps

        def objective(x: Floats) -> tuple[float, Floats]:
            positions, steps = with_steps(x)
            costs = self._costs(positions)
            return costs[0] + x[-1], np.append((costs[1:] - costs[0]) / steps, 1.0)

        def slack(x: Floats) -> Floats:
            return x[-1] / PENALTY - self._shortfalls(x[None, :-1], hope)[0]

        def slopes_of_slack(x: Floats) -> Floats:
            positions, steps = with_steps(x)
            values = self._shortfalls(positions, hope)
            return np.column_stack([(values[0] - values[1:]).T / steps, np.full(values.shape[1], 1 / PENALTY)])

        found = optimize.minimize(
            objective,
            np.append(start, PENALTY * max(self._shortfalls(start[None], hope).max(), 0)),
            method="SLSQP",
            jac=True,
            bounds=[*self.bounds.T, (0, None)],
            constraints={"type": "ineq", "fun": slack, "jac": slopes_of_slack},
            options={"maxiter": 40, "ftol": 1e-5},
        )
        return found.x[:-1].clip(*self.bounds)

    def particles_at(self, event: int, design: Design) -> Floats:
        """Return the inputs that the event's latest particles have at this design."""
        latest = [each for each in self._constraints if each.event == event][-1]
        return inputs_at(self._laws.at(design), latest.scores)
