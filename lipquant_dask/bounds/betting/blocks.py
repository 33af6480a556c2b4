"""The records of the sampling method's blocks of draws, and the rules for which blocks can be scored.

A *block* is a batch of random draws of the inputs that share one sampling design. A *stream* is the sequence of blocks
for one seed and one input distribution. To *score* a block is to update the confidence interval with its values. A
point's *outcome* is the value of f there, or the failure of the call.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...common.arrays import Floats, points_from_keys, row_keys
from ...problem.evaluations import Evaluations
from ...problem.formulas.formula import name_of
from .block import GIVEN_INDEX, Block
from .given import given_block
from .interval import latest
from .outcomes import Outcomes
from .source import Source
from .stream import is_defined, name_by_draws, stream_name

#: The number of extra calls that check that f returns the same value at the same point.
REPEAT_CHECK_CALLS = 3
LAW_IS_CODE_NOTE = (
    "The distribution is code, so it is known only by a sample of its draws. After a change to it that such a sample "
    "may not show, use another seed, and not rebound."
)


class Blocks:
    """The blocks of one stream of draws: those loaded from earlier runs, and those added as this run draws them.

    Attributes
    ----------
    records : list of dict
        The blocks as plain data, for the journal and the result.
    blocks : list of Block
        The blocks that can be read from those records, in order.
    scores, repeats : int
        The number of draws that the blocks score, and how many of those fall on the point of an earlier draw.
    """

    def __init__(self, evaluations: Evaluations, outcomes: Outcomes, seed: int, response: str | None) -> None:
        problem, self._evaluations = evaluations.problem, evaluations
        self._problem, self._outcomes, self._seed, self._response = problem, outcomes, seed, response
        #: `stream` is the name under which blocks are recorded, and `source` is the name that seeds their draws.
        self._source = Source(problem)
        self.stream, self.source = stream_name(self._source.law, seed), name_by_draws(self._source.law, seed)
        self.records: list[dict[str, Any]] = []
        self._clear()

    def _clear(self) -> None:
        self.records.clear()
        self.blocks: list[Block] = []
        self.scores = self.repeats = self.next_index = self._free_block_count = 0
        #: For each block, `_points` holds the points to call, including the extra points that are not scored
        #: (`Block.helpers`), and `_calls` the cumulative number of calls.
        self._points: list[dict[bytes, Floats]] = []
        self._calls: list[int] = []
        self._draw_counts: Counter[bytes] = Counter()
        self._missing: dict[bytes, Floats] = {}
        #: These are the positions of the blocks in which one value serves several draws.
        self._blocks_reusing_values: set[int] = set()

    def take_in(self, records: Sequence[dict[str, Any]]) -> None:
        """Load the blocks from the records of earlier runs, skipping those of other seeds or input distributions."""
        for record in map(dict, latest(records, self.stream)):
            self._keep(_block_of(record), record)

    def follow(self, records: Sequence[dict[str, Any]]) -> None:
        """Load the later blocks of this stream, which were drawn for another question."""
        own_free_blocks = self._free_block_count
        self.take_in([each for each in records if each["kind"] == "block" and each["index"] >= self.next_index])
        self._free_block_count = own_free_blocks

    @property
    def notes(self) -> tuple[str, ...]:
        """Return a note for the result if the input distribution is identified only by a sample."""
        return () if is_defined(self._source.law) else (LAW_IS_CODE_NOTE,)

    def add(self, block: Block) -> None:
        """Store a block that this run has just drawn."""
        self._keep(record := self._source.to_record(block), record.as_plain_data())

    def _keep(self, block: Block | None, record: dict[str, Any]) -> None:
        """Store a record and its block, and update the counts of draws and the points that still need a call.

        `block` is None if it cannot be scored. Its record is still kept, and its index is not used again.
        """
        self.records.append(record)
        self.next_index = max(self.next_index, record["index"] + 1)
        if block is None:
            return
        block = self._source.to_score(block)
        draws = self._problem.to_call(block.draws.reshape(-1, self._problem.d))
        keys, known_before = row_keys(draws), len(self._draw_counts)
        self._draw_counts.update(keys)
        new = len(self._draw_counts) - known_before
        helpers = self._problem.completed(block.helpers.reshape(-1, block.helpers.shape[-1] or self._problem.d))
        every = np.vstack([helpers, draws[: 0 if len(block.given) else None]])
        points = dict(zip(row_keys(every), every, strict=True))
        if new < len(block) and not len(block.given):
            self._blocks_reusing_values.add(len(self.blocks))
        self.scores, self.repeats = self.scores + len(block), self.repeats + len(block) - new
        has_new_helper = any(x not in self._missing and x not in self._outcomes.by_point for x in row_keys(helpers))
        self._free_block_count = 0 if new or has_new_helper else self._free_block_count + 1
        self._calls.append(sum(self._calls[-1:]) + new + len(block.helpers))
        self._points.append(points)
        self._missing |= points
        self.blocks.append(block)

    def prepend_given_draws(self, points: Floats, values: Floats, further: int, firm: bool) -> None:
        """Make the user's own Monte Carlo draws the first block, since later designs may depend on them.

        `further` is the number of calls expected after the user's draws, and `firm` says whether the run is to end
        exactly there.
        """
        if self.given and np.array_equal(self.blocks[0].given[0], values, equal_nan=True):
            return
        own = {key for each in self._points for key in each}
        further += len(own & self._outcomes.by_point.keys())
        empty = Block(self.stream, GIVEN_INDEX, len(values) + further, firm, points, self._response)
        self._replace_user_draws(given_block(self._problem, empty, values, self._outcomes, own).as_plain_data())

    def withdraw_given(self) -> None:
        """Remove the block of the user's own Monte Carlo draws, if there is one."""
        if self.given:
            self._replace_user_draws({"kind": "given", "stream": self.stream, "index": GIVEN_INDEX})

    @property
    def given(self) -> int:
        """Return the number of the user's own Monte Carlo draws that are scored."""
        first = self.blocks[0] if self.blocks else None
        return (
            len(first) if first is not None and first.index == GIVEN_INDEX and first.response == self._response else 0
        )

    def _replace_user_draws(self, record: dict[str, Any]) -> None:
        """Replace the record of the user's own draws with `record`, and reload all the blocks."""
        others = [each for each in self.records if each["index"] != GIVEN_INDEX]
        self._clear()
        self.take_in([*others, record])

    def missing(self, k: int | None = None) -> dict[bytes, Floats]:
        """Return the points that have no outcome yet, by their keys: those of block `k`, or else of all blocks."""
        self._missing = {key: x for key, x in self._missing.items() if key not in self._outcomes.by_point}
        return self._missing if k is None else {key: x for key, x in self._missing.items() if key in self._points[k]}

    def ended(self) -> int:
        """Return the index of the first block that lacks an outcome, or the next index if all are complete."""
        return next((block.index for k, block in enumerate(self.blocks) if self.missing(k)), self.next_index)

    def scorable(self) -> int:
        """Return how many blocks, counted from the first, are complete and ready to be scored.

        If the field `ended` of a later block shows that a block was once complete, that block counts even if one of its
        values has since been lost.
        """
        sealed = max((block.ended for block in self.blocks), default=0)
        for k, block in enumerate(self.blocks):
            if self._awaits_repeat_check(k) or (block.index >= sealed and self.missing(k)):
                return k
        return len(self.blocks)

    def has_begun(self, k: int) -> bool:
        """Return whether block `k` exists and already has some values that may be scored."""
        return k < len(self.blocks) and not self._awaits_repeat_check(k) and len(self.missing(k)) < len(self._points[k])

    def calls_up_to(self, k: int) -> int:
        """Return the number of calls in the blocks up to and including block `k`."""
        return self._calls[k]

    def blocks_without_new_points(self) -> int:
        """Return how many of the latest blocks, in a row, brought no new point to call."""
        return self._free_block_count

    def head_start(self) -> int:
        """Return 1 if the only call so far is a trial call at the stream's first draw, and otherwise 0."""
        if self.next_index:
            return 0
        first = row_keys(self._problem.to_call(self._source.first_input(self._seed)))
        return int(list(self._outcomes.by_point) == first)

    def to_repeat(self, scored: int) -> Floats:
        """Return the points at which to check that f is deterministic, before block number `scored` can be scored."""
        if not self._awaits_repeat_check(scored) or self.missing(scored):
            return np.empty((0, self._problem.d))
        return points_to_repeat(self._reused_points(scored), self._evaluations)

    def _awaits_repeat_check(self, k: int) -> bool:
        """Return whether block `k` reuses a value, and so must wait until f has been seen to be deterministic.

        A reused failed call needs no such check, since it counts as the worst case.
        """
        is_unchecked = k in self._blocks_reusing_values and not is_seen_to_repeat(self._evaluations)
        return is_unchecked and bool(self.missing(k) or len(self._reused_points(k)))

    def _reused_points(self, k: int) -> Floats:
        """Return the points of block `k` whose values serve several draws, the most often drawn first."""
        keys = [key for key, count in self._draw_counts.most_common() if count > 1 and key in self._points[k]]
        points = points_from_keys(keys, self._problem.d)
        return points[~np.isnan(self._outcomes.at(points))]


def points_to_repeat(candidates: Floats, evaluations: Evaluations) -> Floats:
    """Return the points at which to check f for noise, from `candidates` in order of preference.

    A value from `known` may be rounded. If there is no other, one point is repeated, so that the new calls check each
    other.
    """
    own = candidates[[key not in evaluations.table.known for key in evaluations.keys(candidates)]]
    return np.resize(own if len(own) else candidates[0], (REPEAT_CHECK_CALLS, candidates.shape[1]))


def is_seen_to_repeat(evaluations: Evaluations) -> bool:
    """Return whether the table's records show that f has no noise: second calls gave the same outputs."""
    repeated = {name for record in evaluations.table.records_of("repeats") for name in record["responses"]}
    return repeated.issuperset(map(name_of, evaluations.problem.outputs))


def _block_of(record: dict[str, Any]) -> Block | None:
    """Return the block that a record describes, or None if the record is damaged and so is treated as lost."""
    try:
        return Block.of(record)
    except (TypeError, ValueError):
        return None
