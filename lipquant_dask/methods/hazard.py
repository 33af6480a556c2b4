"""Where f is likely to fail, judged by the calls that have."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ..arrays import Bools, Floats

#: A failure threatens all within so many times its distance to a success. Beyond that f may work again.
REACH = 1.5
#: There, a point is safe if its distance to a success is under this part of that to a failure. At 1, the calls would
#: halve the gap between the two, and every other one would fail.
CAUTION = 0.25
#: Beside the nearest failure, so many of those that reach furthest are looked at.
DEEPEST = 64
BISECTIONS = 7


class Hazard:
    """Distances are taken after multiplying by `weights`."""

    def __init__(self, succeeded: Floats, failed: Floats, weights: Floats) -> None:
        self._succeeded, self._weights = succeeded, weights
        self._trees = [KDTree(z * weights) for z in (succeeded, failed)] if len(failed) else []
        self._reach = REACH * self._trees[0].query(failed * weights)[0] if len(failed) else np.empty(0)

    def is_safe(self, z: Floats) -> Bools:
        if not self._trees:
            return np.ones(len(z), bool)
        (successes, failures), places = self._trees, z * self._weights
        (to_failure, nearest), deepest = failures.query(places), np.argsort(-self._reach)[:DEEPEST]
        near_a_deep_one = (cdist(places, failures.data[deepest]) < self._reach[deepest]).any(axis=1)
        threatened = (to_failure < self._reach[nearest]) | near_a_deep_one
        return ~threatened | (successes.query(places)[0] < CAUTION * to_failure)

    def avoided(self, z: Floats) -> Floats:
        """Each point, moved towards the nearest success until it is safe."""
        risky = ~self.is_safe(z)
        if not risky.any():
            return z
        unsafe, moved = z[risky], z.copy()
        safe = self._succeeded[self._trees[0].query(unsafe * self._weights)[1]]
        for _ in range(BISECTIONS):
            middle = safe / 2 + unsafe / 2
            passes = self.is_safe(middle)[:, None]
            safe, unsafe = np.where(passes, middle, safe), np.where(passes, unsafe, middle)
        moved[risky] = safe
        return moved
