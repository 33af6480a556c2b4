"""The points that would most improve the predictor's own answer."""

from __future__ import annotations

import numpy as np
from scipy import special

from ...arrays import Floats
from ...bounds.subset_simulation import Tail
from ..predictor.surface import Surface

#: The draws among which to choose the next points.
CANDIDATES = 700
#: The predictor's own doubt is multiplied by this, since it knows nothing of regions unlike those that it has seen.
HUMILITY = 2.0


def most_doubtful(
    tail: Tail, surface: Surface, level: float, count: int, pending: Floats, rng: np.random.Generator
) -> tuple[Floats, float]:
    """Points where most mass may be on the wrong side of `level`; and that mass, over the rarer side's."""
    rows = rng.permutation(len(tail.z))[: max(CANDIDATES, 2 * count)]
    gap, covariance = surface.doubts(np.vstack([tail.z[rows], pending]), level)
    mass, variance = (
        np.append(tail.mass[rows] * len(tail.z) / len(rows), np.zeros(len(pending))),
        np.diag(covariance).copy(),
    )

    def at_risk() -> Floats:
        return mass * special.ndtr(-np.abs(gap) / (HUMILITY * np.sqrt(variance.clip(1e-30))))

    above = float(tail.mass @ (tail.guess > level))
    doubt = float(at_risk().sum()) / max(min(above, 1 - above), 1e-300)
    chosen: list[int] = []
    directions = np.empty((0, len(gap)))
    for k in range(len(pending) + min(count, len(rows))):
        risk = at_risk() + 1e-100 * variance.clip(0)
        risk[chosen] = -1
        chosen.append(best := len(rows) + k if k < len(pending) else int(risk.argmax()))
        # Whatever its value, a call lessens the doubt about its neighbours.
        direction = (covariance[best] - directions[:, best] @ directions) / np.sqrt(max(variance[best], 1e-12))
        direction = direction.clip(-(most := np.sqrt(variance.clip(0))), most)  # Rounding must not make it grow.
        directions, variance = np.vstack([directions, direction]), variance - direction**2
    return tail.z[rows[chosen[len(pending) :]]], doubt if 0 < above < 1 else np.inf
