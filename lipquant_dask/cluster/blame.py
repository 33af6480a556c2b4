"""Telling a point that kills its worker from workers that die anyway.

A worker's death is first held against nobody. A point that has been lost twice runs with no other call on its
worker, and only a death after it has begun there is a strike.
"""

from collections import Counter

#: The losses after which a point runs alone, and the strikes after which it is a failed call.
SUSPECT, GUILTY = 2, 3
#: Workers that reach a wall time all die at about one age, of at least so many seconds. Such a death is a weak strike.
SAME_AGE, SHORTEST_WALL_TIME, WEAK = 0.05, 20, 0.25


class Blame:
    """Points are known by their bytes."""

    def __init__(self) -> None:
        self._losses: Counter[bytes] = Counter()
        self._strikes: dict[bytes, float] = {}
        #: For each worker that has died: its age, and the points that it took with it.
        self._deaths: dict[str, tuple[float, set[bytes]]] = {}

    def is_suspect(self, point: bytes) -> bool:
        return self._losses[point] >= SUSPECT

    def convicts(self, point: bytes, worker: str, age: float | None, begun_alone: bool) -> bool:
        """Note that a point was lost with a worker."""
        self._losses[point] += 1
        self._deaths.setdefault(worker, (age or 0.0, set()))[1].add(point)
        if begun_alone:
            self._strikes[point] = self._strikes.get(point, 0) + (WEAK if self._is_wall_time(point, age or 0) else 1)
        return self._strikes.get(point, 0) >= GUILTY

    def _is_wall_time(self, point: bytes, age: float) -> bool:
        others = (other for other, points in self._deaths.values() if point not in points)
        return age >= SHORTEST_WALL_TIME and any(abs(other - age) <= SAME_AGE * age + 2 for other in others)
