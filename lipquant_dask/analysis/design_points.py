"""The likeliest point of each region of a predicted tail: the nearest to the origin, in normal scores."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from ..arrays import Bools, Floats
from ..laws.base import Law
from ..methods.kriging.scores import inputs_at, stepped
from ..problem.subset_simulation import Tail

#: At most so many regions are looked for, and one with less than this part of the tail is left out.
MOST_REGIONS, LEAST_SHARE = 8, 0.03
#: A design point accounts for the draws that lie at least this part as far along its direction.
BEHIND = 0.8
#: Two are the same if the cosine of their angle is above this.
ALIKE = 0.9
STEP = 0.02


class Region(NamedTuple):
    point: Floats
    distance: float
    share: float


def regions(law: Law, tail: Tail, excess: Callable[[Floats], Floats], plain: Floats) -> list[Region]:
    """`tail` has only the draws at which `excess` is positive, with masses that sum to 1. The largest comes first."""
    u = _scores_by_rank(tail.z, plain) if tail.scores is None else tail.scores
    left, norms, found = np.ones(len(u), bool), np.linalg.norm(u, axis=1), list[tuple[Floats, Floats]]()
    for _ in range(MOST_REGIONS):
        if tail.mass @ left < LEAST_SHARE:
            break
        nearest = np.flatnonzero(left)[norms[left].argmin()]
        scores, point = u[nearest], tail.z[nearest]
        if tail.scores is not None:
            scores = _towards_the_origin(scores, lambda u: excess(inputs_at(law, u)), ~stepped(law))
            point = inputs_at(law, scores[None])[0]
        left &= (u @ scores < BEHIND * scores @ scores) & (u @ u[nearest] < BEHIND * norms[nearest] ** 2)
        is_new = not any(
            np.allclose(point, other, 0, 0.02 * np.where(law.has_atoms, 0, plain.std(axis=0))) for _, other in found
        )
        if is_new and all(
            scores @ other < ALIKE * np.linalg.norm(scores) * np.linalg.norm(other) for other, _ in found
        ):
            found.append((scores, point))
    centres = np.array([scores for scores, _ in found])
    owners = (u @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1)
    shares = np.bincount(owners, tail.mass, len(found))
    return [
        Region(found[k][1], float(np.linalg.norm(centres[k])), float(shares[k]))
        for k in np.argsort(-shares)
        if shares[k] >= LEAST_SHARE
    ]


def _towards_the_origin(start: Floats, excess: Callable[[Floats], Floats], free: Bools) -> Floats:
    """FORM's search on the predictor, along the `free` scores."""
    steps = STEP * np.eye(len(start))[free]

    def whole(part: Floats) -> Floats:
        return np.where(free, 0, start) + part @ steps / STEP

    def slopes(part: Floats) -> Floats:
        return (excess(whole(part) + steps) - excess(whole(part) - steps)) / (2 * STEP)

    if not free.any() or not 0 < (unit := float(np.linalg.norm(slopes(start[free])))) < np.inf:
        return start
    on_the_tail = {"type": "ineq", "fun": lambda x: excess(whole(x)[None]) / unit, "jac": lambda x: slopes(x) / unit}
    found = optimize.minimize(
        lambda x: (x @ x / 2, x), start[free], jac=True, method="SLSQP", constraints=on_the_tail, tol=1e-5
    )
    is_better = excess(whole(found.x)[None])[0] / unit > -STEP and found.fun < start[free] @ start[free] / 2
    return whole(found.x) if is_better else start


def _scores_by_rank(x: Floats, plain: Floats) -> Floats:
    """For a law that has none of its own: those of the Gaussian copula that fits its `plain` draws."""

    def scores(rows: Floats) -> Floats:
        pairs = zip(np.sort(plain, axis=0).T, rows.T, strict=True)
        ranks = [np.searchsorted(own, column) + np.searchsorted(own, column, "right") + 1 for own, column in pairs]
        return special.ndtri(np.transpose(ranks) / (2 * len(plain) + 2))

    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(scores(plain).T)))
    return scores(x) @ axes / np.sqrt(variances.clip(1e-3))
