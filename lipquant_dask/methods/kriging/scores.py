"""Helpers for normal scores: the standard normal coordinates in which kriging places its points."""

import numpy as np

from ...common.arrays import Bools, Floats, in_blocks
from ...laws.base import Law


def inputs_at(law: Law, scores: Floats) -> Floats:
    """Return the model's inputs at these standard normal scores."""
    return in_blocks(lambda u: law.to_inputs(law.at_scores(u)), scores)


def active_scores(law: Law) -> Bools:
    """Return a mask of the normal scores along which f can have a trend: those that vary and are not random seeds.

    If there are none, all are marked.
    """
    moves = law.varies & ~law.seeds[: len(law.lower)]
    return moves | ~moves.any()


def widened(law: Law, scores: Floats, widths: Floats | float) -> Floats:
    """Multiply the normal scores by `widths`, except those of fixed inputs and of random seeds.

    Seeds keep their distribution, since otherwise all would be drawn from the ends of their range.
    """
    return np.where(active_scores(law), np.reshape(widths, (-1, 1)) * scores, scores)


def stepped(law: Law) -> Bools:
    """Return a mask of the normal scores of discrete inputs, along which f is a step function with no gradient."""
    return (law.has_atoms & ~law.seeds)[: len(law.lower)] & law.varies
