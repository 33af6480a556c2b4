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

from ...common.arrays import Floats, just_below
from ...laws.base import Law
from ...laws.parametric import Design, Parametric
from ...problem.matching.parameters import Cost
from ...problem.questions import Quantile
from ...problem.subset_simulation import in_normal_scores
from ..kriging.mixture import Mixture
from ..kriging.scores import inputs_at, stepped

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
TRIAL_DESIGNS, FURTHER_STARTS = 24, 2
#: SLSQP sees the inputs as linear in the parameters. Where a design's own distribution gives a shortfall that is
#: greater by this much, the step to it is shortened, by this many bisections.
LINEARISATION_ERROR, BISECTIONS = 0.1, 12
#: This many draws from the tail show how a change in the probabilities of discrete inputs changes the tail's.
TAIL_DRAWS = 300
#: A shortfall of 1 in the reliability index costs as much as this many times the cost's own size. So a design that
#: meets the limits always wins, and otherwise the one with the least shortfall does.
PENALTY = 100.0
#: Where the cost is near zero, `PENALTY` is too weak. So if SLSQP ends at a design that misses a limit, it runs again
#: with the cost multiplied by this factor.
LESSER_WEIGHT = 1e-3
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


class Particles(NamedTuple):
    """Normal scores near the quantile of one event's margin, which is their mean margin plus `offset`."""

    event: int
    scores: Floats
    offset: float


class Linearisation(NamedTuple):
    """All the particles' inputs at a design, and the derivatives by its parameters of those and of each event's index.

    Only the change of an index that comes from the probabilities of discrete inputs is counted there.
    """

    design: Design
    inputs: Floats
    of_inputs: Floats
    of_indices: Floats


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
        self.bounds = np.outer([0.0, 1.0], np.ones(len(self._space.names)))
        self._particles: list[Particles] = []
        #: These are the inputs of draws from each event's tail at the current design.
        self._tails: list[Floats] = []
        self._linear: Linearisation
        self.cost_scale = cost.spread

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
        """Find new particles for each event at this design, and linearise all particles there."""
        law, position = self._laws.at(design), self._space.position_of(design)
        self.cost_scale = float(np.clip(abs(self._cost(design)), 1e-4 * self._cost.spread, self._cost.spread))
        earlier, self._particles, self._tails = self._particles, [], []
        for event, margin in enumerate(self.margins):
            quantile, scores = self._simulate(event, law)
            kept = [each for each in earlier if each.event == event][1 - KEPT_CYCLES :]
            for each in (*kept, Particles(event, scores, np.inf)):
                offset = quantile - float(margin(inputs_at(law, each.scores)).mean())
                self._particles.append(each._replace(offset=min(each.offset, offset)))
        inputs = np.array([inputs_at(law, each.scores) for each in self._particles])
        self._linear = Linearisation(design, inputs, np.empty(0), np.empty(0))
        nearby = [
            self._space.design_at(position + step) for step in np.diag(np.where(position > 0.5, -1, 1) * INPUT_STEP)
        ]
        steps, (moved, indices) = np.diag(np.subtract(nearby, design)), zip(*map(self._under, nearby), strict=True)
        of_inputs, of_indices = (
            (np.array(moved) - inputs) / steps[:, None, None, None],
            np.array(indices) / steps[:, None],
        )
        self._linear = Linearisation(design, inputs, of_inputs, of_indices)

    def _simulate(self, event: int, law: Law) -> tuple[float, Floats]:
        """Return the quantile of the event's margin that must not be positive, and normal scores near it."""
        margin, index = self.margins[event], self._indices[event]
        levels = [Quantile(min(special.ndtr(index + way * INDEX_STEP), 1 - 1e-15)) for way in (-1, 0, 1)]

        def with_noise(u: Floats) -> Floats:
            return margin(inputs_at(law, u[:, 1:])) + margin.noise * u[:, 0]

        rng = np.random.default_rng([self._seed, event])
        tail = in_normal_scores(len(law.lower) + 1, with_noise, levels[2 if index > 0 else 0], DRAWS, rng)
        below, quantile, above = map(tail.answer, levels)
        self._scales[event], beyond = (
            max((above - below) / (2 * INDEX_STEP), 1e-9),
            tail.mass * (tail.guess >= quantile),
        )
        self._tails.append(inputs_at(law, tail.z[rng.choice(len(beyond), TAIL_DRAWS, p=beyond / beyond.sum()), 1:]))
        return quantile, tail.z[np.argsort(np.abs(tail.guess - quantile))[: 4 * PARTICLES : 4], 1:]

    def _under(self, design: Design) -> tuple[Floats, Floats]:
        """Return all the particles' inputs under this design's distribution, and a change of each reliability index.

        A discrete input is a step function of its normal score. So it keeps its values, and the change in their
        probabilities reweights the tail instead.
        """
        here, there = self._laws.at(self._linear.design), self._laws.at(design)
        inputs = np.array([inputs_at(there, each.scores) for each in self._particles])
        ratios, tails = np.ones((len(self._tails), TAIL_DRAWS)), np.array(self._tails)
        for axis in np.flatnonzero(stepped(here)).tolist() if here.has_independent_inputs else ():
            values = tails[:, :, axis].ravel()
            old, new = (law.marginal(axis, just_below(values), values) for law in (here, there))
            if old is not None and new is not None and old.all() and new.any():
                inputs[:, :, axis], ratios = self._linear.inputs[:, :, axis], ratios * (new / old).reshape(ratios.shape)
        probabilities = (special.ndtr(-self._indices) * ratios.mean(axis=1)).clip(1e-300, 1 - 1e-9)
        return inputs, -special.ndtri(probabilities) - self._indices

    def _shortfalls(self, inputs: Floats, gains: Floats, hope: float) -> Floats:
        """Return about how far the reliability index falls short, by design (rows) and set of particles (columns).

        `inputs` and `gains` have what `_under` returns for each design. Large shortfalls are compressed, since a margin
        may grow by orders of magnitude over the ranges.
        """
        events, means = np.array([each.event for each in self._particles]), np.empty(inputs.shape[:2])
        for event, margin in enumerate(self.margins):
            z = inputs[:, events == event]
            means[:, events == event] = margin(z.reshape(-1, z.shape[-1]), hope).reshape(z.shape[:-1]).mean(axis=2)
        quantiles = means + [each.offset for each in self._particles]
        return np.arcsinh(quantiles / self._scales[events] + (self.allowances - gains)[:, events])

    def _linearised(self, positions: Floats, hope: float) -> Floats:
        """Return the `_shortfalls` at these positions, with the inputs taken as linear in the parameters."""
        design, inputs, of_inputs, of_indices = self._linear
        steps = self._space.values_at(positions) - design
        return self._shortfalls(inputs + np.tensordot(steps, of_inputs, 1), steps @ of_indices, hope)

    def _solution_at(self, position: Floats, hope: float) -> Solution:
        """Return the design at this position. Its own distribution overrules the linearisation where they disagree."""
        design, events = self._space.design_at(position), np.array([each.event for each in self._particles])
        inputs, gains = self._under(design)
        own = self._shortfalls(inputs[None], gains[None], hope)[0]
        linear = self._linearised(position[None], hope)[0]
        shortfalls = np.where(np.abs(own - linear) > LINEARISATION_ERROR, own, linear)
        of_events = [shortfalls[events == event].max() for event in range(len(self.margins))]
        return Solution(design, self._cost(design), np.array(of_events))

    def _costs(self, positions: Floats) -> Floats:
        return np.array(list(map(self._cost, self._space.values_at(positions)))) / self.cost_scale

    def minimise(self, hope: float = 0.0, is_global: bool = False) -> Solution:
        """Return the cheapest design within `bounds` by the current particles. `hope` is as in `Margin`."""
        space = self._space

        def rank(found: Solution) -> tuple[float, float]:
            return round(found.worst, 2 if found.worst > LINEARISATION_ERROR else 4), found.cost

        starts = [self._solution_at(space.position_of(self._linear.design).clip(*self.bounds), hope)]
        if is_global:
            ends = [np.zeros(len(space.names)), np.ones(len(space.names)), *space.spread(TRIAL_DESIGNS)]
            starts += sorted((self._solution_at(each, hope) for each in ends), key=rank)[:FURTHER_STARTS]
        found = [self._solution_at(self._descend(space.position_of(each.design), hope), hope) for each in starts]
        safest = min(*found, *starts, key=rank)
        if not safest.worst and found[0].worst > LINEARISATION_ERROR:
            found.append(self._last_that_passes(safest, found[0], hope))
        # Another start must gain more than SLSQP's own error, or equal optima would take turns.
        best = min(*found, *starts, key=rank)
        is_as_good = rank(found[0])[0] <= rank(best)[0] and found[0].cost <= best.cost + 1e-3 * self.cost_scale
        return found[0] if is_as_good else best

    def _last_that_passes(self, passing: Solution, failing: Solution, hope: float) -> Solution:
        """Bisect the line between two designs, and return the design nearest the second that meets the limits."""
        near, far = map(self._space.position_of, (passing.design, failing.design))
        for _ in range(BISECTIONS):
            middle = self._solution_at(position := (near + far) / 2, hope)
            near, far, passing = (near, position, passing) if middle.worst else (position, far, middle)
        return passing

    def _descend(self, start: Floats, hope: float, weight: float = 1.0) -> Floats:
        """Run SLSQP from one position. Its last variable is the greatest shortfall, which the penalty multiplies."""

        def with_steps(x: Floats) -> tuple[Floats, Floats]:
            steps = np.where(x[:-1] > 0.5, -CONSTRAINT_STEP, CONSTRAINT_STEP)
            return x[:-1] + np.vstack([0 * steps, np.diag(steps)]), steps

        def objective(x: Floats) -> tuple[float, Floats]:
            positions, steps = with_steps(x)
            costs = weight * self._costs(positions)
            return costs[0] + x[-1], np.append((costs[1:] - costs[0]) / steps, 1.0)

        def slack(x: Floats) -> Floats:
            return x[-1] / PENALTY - self._linearised(x[None, :-1], hope)[0]

        def slopes_of_slack(x: Floats) -> Floats:
            positions, steps = with_steps(x)
            values = self._linearised(positions, hope)
            return np.column_stack([(values[0] - values[1:]).T / steps, np.full(values.shape[1], 1 / PENALTY)])

        found = optimize.minimize(
            objective,
            np.append(start, PENALTY * max(self._linearised(start[None], hope).max(), 0)),
            method="SLSQP",
            jac=True,
            bounds=[*self.bounds.T, (0, None)],
            constraints={"type": "ineq", "fun": slack, "jac": slopes_of_slack},
            options={"maxiter": 40, "ftol": 1e-5},
        )
        end, falls_short = found.x[:-1].clip(*self.bounds), found.x[-1] > PENALTY * NEGLIGIBLE_SHORTFALL
        return self._descend(end, hope, LESSER_WEIGHT) if falls_short and weight == 1 else end

    def particles_at(self, event: int, design: Design) -> Floats:
        """Return the inputs that the event's latest particles have at this design."""
        latest = [each for each in self._particles if each.event == event][-1]
        return inputs_at(self._laws.at(design), latest.scores)
