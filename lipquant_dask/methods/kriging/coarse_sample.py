"""The draws that checked a coarse model's answer, as a weighted sample of the inputs on which to estimate that of f.

A surrogate of the coarse model has an error of its own, which is often far larger than the discrepancy between the two
models. At these draws the coarse model's real values are known. So while f is called only there, the discrepancy alone
has to be learnt, at the price of the sample's own error. This is multifidelity importance sampling with a control
variate.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...common.arrays import Floats
from ...laws.base import Law
from ...laws.table import Samples
from .checking import CheckRound
from .correction import current_rounds, shares_of

#: A sample of fewer draws than this is not kept, since it cannot estimate its own error.
MIN_DRAWS = 100


class ImportanceSample(Samples):
    """Weighted draws that stand for the distribution `whole`. Unlike a table's rows, they have a sampling error."""

    def __init__(self, whole: Law, stored: Mapping[str, Sequence[float]]) -> None:
        super().__init__(np.reshape(stored["points"], (len(stored["weights"]), -1)), np.array(stored["weights"]))
        self.whole, self.seeds, self.choices = whole, whole.seeds, whole.choices
        self._rising = np.argsort(stored["predicted"], kind="stable")

    def design(self, count: int) -> Floats:
        """Return draws at evenly spaced ranks, from the one furthest from the tail to the one deepest in it."""
        return self.rows[self._rising[np.linspace(0, self.samples - 1, count).astype(int)]]


def sample_key(response: str | None, question: str) -> str:
    """Return the key of the sample for this response, and for the question and distribution of a `CheckRound`."""
    return f"{response} {question}"


def samples_in(records: Sequence[Mapping[str, Any]]) -> dict[str, dict[str, tuple[float, ...]]]:
    """Return the points and weights of a sample for each question that these records of a coarse model have checked."""
    rounds: dict[str, list[CheckRound]] = {}
    for record in (each for each in records if each["kind"] == "importance" and each["weights"]):
        drawn = CheckRound.of(record, len(record["points"]) // len(record["weights"]))
        rounds.setdefault(sample_key(record["response"], drawn.question), []).append(drawn)
    pooled = {key: _pooled(each) for key, each in rounds.items()}
    return {key: sample for key, sample in pooled.items() if len(sample.get("weights", ())) >= MIN_DRAWS}


def _pooled(rounds: list[CheckRound]) -> dict[str, tuple[float, ...]]:
    """Return the draws of the rounds that are not outdated, in their order, with weights that add up to 1."""
    last = rounds[-1]
    same_side = [each for each in rounds if each.side == last.side and not each.is_resampled]
    if not (rounds := current_rounds(same_side, last.summary, last.surrogate_error, None, False)):
        return {}
    shares = shares_of(np.array([len(x.weights) for x in rounds]), np.array([x.variances.sum() for x in rounds]))
    # The surrogate's tail probability is known twice: precisely from a long simulation, and roughly from these draws.
    # The weights are multiplied by the ratio of the two, which makes the surrogate a control variate.
    simulated = shares @ [each.summary.mass_above(each.level) for each in rounds]
    drawn = shares @ [each.weights @ (each.predicted > each.level) for each in rounds]
    weights = np.concatenate([share * each.weights for share, each in zip(shares, rounds, strict=True)])
    # Few draws lie far from the tail, so the weights' sum is inexact. The draws furthest from it absorb the error.
    order = np.argsort(-(predicted := np.concatenate([each.predicted for each in rounds])), kind="stable")
    cumulative = np.append((weights[order] * (simulated / drawn if drawn else 1)).cumsum()[:-1].clip(0, 1), 1)
    weights[order] = np.diff(cumulative, prepend=0)
    columns = {"points": np.vstack([each.points for each in rounds]), "weights": weights, "predicted": predicted}
    return {name: tuple(column[weights > 0].ravel().tolist()) for name, column in columns.items()}
