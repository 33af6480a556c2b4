"""Among many inputs, the few that matter. The others count as noise."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ...arrays import Bools, Floats
from ...laws.base import Law
from ..predictor.scales import Robust
from .scores import inputs_at, widened
from .selection import value_scales

#: More numbers than this are screened, and at most so many are kept, unless all are.
MANY = 60
#: So many are kept for each regime, on whatever evidence, since a label tells little.
FOR_A_REGIME = 12
#: All are kept only if there are no more than this, beyond which a fit takes too long.
MOST = 300
#: A plane through them all is judged with the squares of up to so many.
CURVED = 3


class Subspace:
    """The inputs that are `kept`. Its `law` is theirs alone where that can be had, and else that of all."""

    def __init__(self, whole: Law, kept: Bools, narrows: bool = True) -> None:
        self.whole, self.kept = whole, kept
        self._part = None if kept.all() or not narrows else whole.part(kept)
        self.law = self._part or whole

    def narrowed(self, x: Floats) -> Floats:
        return x[:, self.kept] if self._part else x

    def spread_over_all(self, row: Floats) -> Floats:
        """With zeros for the other inputs."""
        whole = np.zeros(len(self.kept))
        whole[self.kept | (not self._part)] = row
        return whole

    def features(self, x: Floats) -> Floats:
        return self.law.features(x, self._part is not None or self.kept)

    def completed(self, x: Floats, width: float, rng: np.random.Generator) -> Floats:
        """With the other inputs drawn, from normal scores so many times as wide as their own."""
        if not self._part:
            return x
        scores = widened(self.whole, rng.normal(size=(len(x), len(self.whole.lower))), width)
        return self.whole.completed(self.kept, x, inputs_at(self.whole, scores))


def screen(law: Law, z: Floats, values: Floats, level: float, regimes: list[Bools]) -> Bools:
    """The inputs to keep: those that predict the values that are not NaN, or which calls are in each regime."""
    if np.count_nonzero(law.numbers & (np.ptp(z, axis=0) > 0)) <= MANY:
        return np.ones(z.shape[1], bool)
    x, good, kept = Robust(z)(z) * law.numbers, ~np.isnan(values), ~law.numbers
    if good.any() and np.ptp(values[good]):
        scales = value_scales(values[good], level).values()
        fits = [(_stepwise(x[good], each(values[good])), each.log_slopes(values[good]).sum()) for each in scales]
        kept |= min(fits, key=lambda fit: fit[0].criterion - 2 * fit[1])[0].inputs
    for labels in regimes:
        kept[np.argsort(-np.abs((labels - labels.mean()) @ x))[:FOR_A_REGIME]] = True
    kept[law.numbers.argmax()] |= not (kept & law.numbers).any()
    return kept


class _Choice(NamedTuple):
    criterion: float
    inputs: Bools


def _stepwise(x: Floats, y: Floats) -> _Choice:
    """Least squares on the inputs and their squares: forwards too far, then backwards."""
    (n, d), y = x.shape, y - y.mean()
    terms = np.hstack([x, x * x])
    terms -= terms.mean(axis=0)
    chosen, floor, choices = _forwards(terms, y, min(n // 3, MANY)), 1e-12 * (y @ y), []
    for count in range(len(chosen), -1, -1):
        inverse = np.linalg.pinv(terms[:, chosen].T @ terms[:, chosen], hermitian=True)
        slopes = inverse @ (y @ terms[:, chosen])
        squares = max(np.square(y - terms[:, chosen] @ slopes).sum(), floor)
        inputs = np.isin(np.arange(d), np.array(chosen, int) % d)
        choices.append((_criterion(y, squares, count, 2 * d), squares / (n - count - 1), inputs))
        if count:
            del chosen[int((slopes**2 / np.diag(inverse).clip(1e-300)).argmin())]
    criterion, variance, inputs = min(choices, key=lambda choice: choice[0])
    if d + 5 < n and d <= MOST:
        plane = np.linalg.qr(terms[:, :d])[0]
        left, curved = (each - plane @ (plane.T @ each) for each in (y, terms[:, d:]))
        curved = curved[:, _forwards(curved, left, min((n - d) // 20, CURVED))]
        squares, count = (
            max(np.square(left - curved @ np.linalg.lstsq(curved, left)[0]).sum(), floor),
            d + curved.shape[1],
        )
        if 2 * squares * n / (n - count - 1) ** 2 < variance:  # A fit to all would err less than half as much.
            return _Choice(min(criterion, _criterion(y, squares, count, count)), np.ones(d, bool))
    return _Choice(criterion, inputs)


def _criterion(y: Floats, squares: float, count: int, terms: int) -> float:
    """The extended Bayesian one (Chen and Chen), which also pays for the choice of so many of the terms."""
    left, choices = len(y) - 1 - count, -special.betaln(count + 1, terms - count + 1)
    return left * np.log(squares / left) + count * np.log(y @ y / max(count, 1)) + 2 * choices


def _forwards(terms: Floats, y: Floats, count: int) -> list[int]:
    """The terms in the order in which each explains most of what is left."""
    chosen, least = list[int](), 1e-9 * np.square(terms).sum(axis=0) + 1e-300
    for _ in range(count):
        sizes = np.einsum("ij,ij->j", terms, terms)
        gains = np.where(sizes > least, (y @ terms) ** 2 / np.maximum(sizes, least), 0)
        if not gains.max() > 0:
            break
        chosen.append(best := int(gains.argmax()))
        direction = terms[:, best] / np.sqrt(sizes[best])
        terms = terms - np.outer(direction, direction @ terms)
    return chosen
